"""The fast GP's speed, accuracy and memory, alone and versus fastgps on the same model."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import redouble
from experiments.formatting import format_table
from experiments.trials import get_peak_bytes
from redouble import FastMTGP, LatticeDesign, SobolDesign

SEED = 7
REPEATS = 2

Clock = Callable[[], float]


def generate_values(
    design: SobolDesign | LatticeDesign, sizes: Sequence[int], outputs: int = 1
) -> list[np.ndarray]:
    """Return the (n, outputs) values of smooth, correlated tasks in any dimension."""
    decay = 1 / np.arange(1, design.dimension + 1)
    return [
        np.sin((design.points(task, 0, n) @ decay)[:, None] + 0.1 * task + np.arange(outputs))
        for task, n in enumerate(sizes)
    ]


def build_model(
    design: SobolDesign | LatticeDesign, values: Sequence[np.ndarray], **options: Any
) -> FastMTGP:
    model = FastMTGP(design, **options)
    for task, y in enumerate(values):
        model.observe(task, y)
    return model


def measure_min_seconds(action: Callable[[], object], clock: Clock = time.perf_counter) -> float:
    """Return the minimum time of `REPEATS` calls, which excludes other load on the machine."""
    times = []
    for _ in range(REPEATS):
        start = clock()
        action()
        times.append(clock() - start)
    return min(times)


def measure_step_seconds(model: FastMTGP, steps: int, clock: Clock = time.perf_counter) -> float:
    """Return a fit's time per step, including set-up and the final solve but not compilation."""
    model.fit(max_steps=1)
    return measure_min_seconds(lambda: model.fit(max_steps=steps, tolerance=0), clock) / steps


_STEPS, _PEER_TIMED_STEPS = 100, 10
_POINTS, _PEER_TIMED_POINTS, _TEST_POINTS = 1024, 8, 128


@dataclass(frozen=True)
class SpeedCase:
    problem: str
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.problem} {', '.join(map(str, self.sizes))}"

    def build_models(self) -> tuple[FastMTGP, Any]:
        from experiments.peers.fastgps_peer import FastgpsPeer

        simulator = redouble.load(self.problem)
        design = SobolDesign(len(simulator.inputs), len(self.sizes), seed=SEED)
        values = [
            simulator.evaluate(simulator.inputs.from_unit(design.points(task, 0, n)), name)[:, 0]
            for task, (name, n) in enumerate(zip(simulator.tasks, self.sizes, strict=True))
        ]
        # By default fastgps does not learn the noise.
        return build_model(design, values, noise=0), FastgpsPeer(design, values)

    def build_test_set(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        simulator = redouble.load(self.problem)
        x = np.random.default_rng(SEED).random((_POINTS, len(simulator.inputs)))
        return x, simulator.evaluate(simulator.inputs.from_unit(x), simulator.tasks[task])[:, 0]


CASES = (
    SpeedCase("rosenbrock", (32768, 16384, 8192)),
    SpeedCase("borehole", (4096, 4096)),
    SpeedCase("borehole", (32768, 32768)),
    SpeedCase("elliptic", (8192, 2048, 512)),
    SpeedCase("borehole", (8192, 32)),
    SpeedCase("elliptic", (8192, 512, 32)),
    SpeedCase("borehole", (32768, 32)),
)


def _select_cases(rows: Sequence[int] | None) -> Sequence[SpeedCase]:
    return CASES if rows is None else [CASES[row - 1] for row in rows]


def _measure_copy_seconds(sizes: Sequence[int]) -> float:
    """Return the time to copy the bytes that a step reads and writes, in an equal working set."""
    descending = sorted(sizes, reverse=True)
    blocks = sum(n * (len(sizes) - index) for index, n in enumerate(descending))
    columns, runs = blocks - sum(descending[1:]), sum(sizes)
    moved, resident = 7 * columns + 6 * blocks + 4 * runs, 2 * columns + 3 * blocks + 2 * runs
    source, target = np.ones((2, resident // 2))

    def copy_repeatedly() -> None:
        for _ in range(_STEPS):
            np.copyto(target, source)

    return measure_min_seconds(copy_repeatedly, time.process_time) / _STEPS * moved / resident


def _format_summary_rows(ratios: Sequence[Sequence[float]]) -> list[list[str]]:
    """Return the summary rows of a table in which each ratio follows its two times."""
    columns = list(zip(*ratios, strict=True))
    return [
        [name, *(cell for column in columns for cell in ("", "", f"{summary(column):.0f}"))]
        for name, summary in (("geometric mean", geometric_mean), ("worst", min))
    ]


def benchmark_step(rows: Sequence[int] | None) -> str:
    lines, ratios = [], []
    for case in _select_cases(rows):
        model, peer = case.build_models()
        seconds = measure_step_seconds(model, _STEPS, time.process_time)
        peer.fit(1)
        # fastgps evaluates the loss once more than it steps, which counts as a step.
        peer_seconds = measure_min_seconds(partial(peer.fit, _PEER_TIMED_STEPS), time.process_time)
        peer_seconds /= _PEER_TIMED_STEPS + 1
        ratios.append([peer_seconds / seconds])
        times = f"{1e3 * seconds:.2f}", f"{1e3 * peer_seconds:.0f}", f"{peer_seconds / seconds:.0f}"
        lines.append([str(case), *times, f"{1e3 * _measure_copy_seconds(case.sizes):.2f}"])
    header = ["case", "step, CPU ms", "fastgps", "ratio", "copying alone, CPU ms"]
    return format_table(header, lines + [[*line, ""] for line in _format_summary_rows(ratios)])


def _measure_prediction_seconds(case: SpeedCase) -> list[tuple[float, float]]:
    """Return (Redouble, fastgps) times for the mean and for the variance."""
    (model, peer), task = case.build_models(), len(case.sizes) - 1
    x = case.build_test_set(task)[0]
    peer_points, scale = x[:_PEER_TIMED_POINTS], _POINTS / _PEER_TIMED_POINTS
    model.fit(max_steps=_STEPS, tolerance=0)
    model.predict(peer_points)
    # Redouble's `predict` computes the mean as well as the variance.
    mean_seconds, variance_seconds = (
        measure_min_seconds(partial(method, x)) for method in (model.mean, model.predict)
    )
    peer.fit(_PEER_TIMED_STEPS)
    peer_mean, peer_variance = (
        scale * measure_min_seconds(partial(method, peer_points, task))
        for method in (peer.mean, peer.variance)
    )
    return [(mean_seconds, peer_mean), (variance_seconds, peer_variance)]


def benchmark_speed(rows: Sequence[int] | None) -> str:
    header = ["case"]
    for name in ("mean", "variance"):
        header += [f"{name}, ms", "fastgps, ms", "ratio"]
    lines, ratios = [], []
    for case in _select_cases(rows):
        timings = _measure_prediction_seconds(case)
        ratios.append([peer_seconds / seconds for seconds, peer_seconds in timings])
        lines.append([str(case)])
        for seconds, peer_seconds in timings:
            lines[-1] += [
                f"{1e3 * seconds:.2f}",
                f"{1e3 * peer_seconds:.0f}",
                f"{peer_seconds / seconds:.0f}",
            ]
    return format_table(header, lines + _format_summary_rows(ratios))


def _format_relative_error(predicted: np.ndarray, y: np.ndarray) -> str:
    return f"{np.linalg.norm(predicted - y) / np.linalg.norm(y):.2e}"


def benchmark_quality(rows: Sequence[int] | None) -> str:
    lines = []
    for case in _select_cases(rows):
        model, peer = case.build_models()
        losses = model.fit(max_steps=_STEPS, tolerance=0).loss, peer.fit_for_loss(_STEPS)
        test_sets = [case.build_test_set(task) for task in range(len(case.sizes))]
        x, y = (array[:_TEST_POINTS] for array in test_sets[-1])
        means = model.mean(x), peer.mean(x, len(test_sets) - 1)
        task_errors = (
            _format_relative_error(model.mean(x, t), y) for t, (x, y) in enumerate(test_sets)
        )
        lines.append(
            [str(case), *(f"{loss:.0f}" for loss in losses)]
            + [_format_relative_error(mean, y) for mean in means]
            + [", ".join(task_errors)]
        )
    errors = [f"error at {_TEST_POINTS} points", "fastgps", f"each task's at {_POINTS} points"]
    return format_table(["case", "loss", "fastgps", *errors], lines)


def benchmark_scaling() -> str:
    design, lines = SobolDesign(8, 2, seed=SEED), []
    for power in range(12, 22):
        total = 2**power
        model = build_model(design, generate_values(design, (total // 2,) * 2))
        seconds = measure_step_seconds(model, 100 if power < 19 else 30)
        lines.append([f"2^{power}", f"{1e3 * seconds:.2f}", f"{1e9 * seconds / total / power:.2f}"])
    return format_table(["N", "step, ms", "ns / (N log2 N)"], lines)


@dataclass(frozen=True)
class Variant:
    name: str
    sizes: tuple[int, ...] = (8192, 8192)
    dimension: int = 8
    design_class: type[SobolDesign | LatticeDesign] = SobolDesign
    loss: str = "mle"
    outputs: int = 1
    failing_below: float = 0.0  # in the first input


_VARIANTS = (
    Variant("the base"),
    Variant("d = 64", dimension=64),
    Variant("T = 10, 8192 each", sizes=(8192,) * 10),
    Variant("T = 10, 8192 halving to 16", sizes=tuple(8192 >> task for task in range(10))),
    Variant("45 outputs", outputs=45),
    Variant("lattice", design_class=LatticeDesign),
    Variant("GCV", loss="gcv"),
    Variant("8 failed runs", failing_below=4 / 8192),
    Variant("a region of 10% fails", failing_below=0.1),
)


def benchmark_variants() -> str:
    lines = []
    for variant in _VARIANTS:
        design = variant.design_class(variant.dimension, len(variant.sizes), seed=SEED)
        values = generate_values(design, variant.sizes, variant.outputs)
        for task, y in enumerate(values):
            y[design.points(task, 0, len(y))[:, 0] < variant.failing_below] = np.nan
        model = build_model(design, values, loss=variant.loss)
        fit_seconds = 100 * measure_step_seconds(model, 100)
        x = np.random.default_rng(SEED).random((1024, variant.dimension))
        prediction_seconds = [
            measure_min_seconds(partial(method, x)) for method in (model.mean, model.predict)
        ]
        lines.append(
            [variant.name, *(f"{seconds:.3f}" for seconds in (fit_seconds, *prediction_seconds))]
        )
    return format_table(["variant", "100 steps, s", "mean, s", "mean and variance, s"], lines)


def _measure_in_subprocess(sizes: tuple[int, ...], **environment: str) -> list[float]:
    """Return the CPU seconds and the peak GiB of `_fit_and_predict`."""
    output = subprocess.check_output(
        [sys.executable, "-m", __name__, *map(str, sizes)], env=os.environ | environment
    )
    return list(map(float, output.split()))


def _fit_and_predict(sizes: list[int]) -> None:
    design = SobolDesign(8, len(sizes), seed=SEED)
    values, start = generate_values(design, sizes), time.process_time()
    model = build_model(design, values)
    model.fit(max_steps=20, tolerance=0)
    model.predict(np.random.default_rng(SEED).random((64, 8)))
    model.integrals()
    print(time.process_time() - start, get_peak_bytes() / 2**30)


def benchmark_memory() -> str:
    lines = []
    for first, second in ((4, 4), (20, 4), (20, 20), (23, 23)):
        seconds, peak = _measure_in_subprocess((2**first, 2**second))
        lines.append([f"2^{first}, 2^{second}", f"{seconds:.0f}", f"{peak:.2f}"])
    return format_table(["n", "CPU s", "peak resident memory, GiB"], lines)


def benchmark_compilation() -> str:
    lines = []
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            start = time.time()
            seconds, _ = _measure_in_subprocess((256, 64), NUMBA_CACHE_DIR=cache)
            written = sum(path.stat().st_mtime >= start for path in Path(cache).rglob("*.nbc"))
            lines.append([name, f"{seconds:.1f}", str(written)])
    return format_table(["process", "import, fit and predict, CPU s", "functions compiled"], lines)


_PEER_SECTIONS = {"step": benchmark_step, "speed": benchmark_speed, "quality": benchmark_quality}
_STANDALONE_SECTIONS = {
    "scaling": benchmark_scaling,
    "variants": benchmark_variants,
    "memory": benchmark_memory,
    "compilation": benchmark_compilation,
}
_SECTIONS = [*_PEER_SECTIONS, *_STANDALONE_SECTIONS]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments gp-speed")
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"of {', '.join(_SECTIONS)} (default: all); the first three need fastgps",
    )
    parser.add_argument(
        "--cases", nargs="+", type=int, choices=range(1, 8), help="rows of those three to run"
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.sections) - set(_SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}; choose from {', '.join(_SECTIONS)}")
    for section in arguments.sections or _SECTIONS:
        if section in _PEER_SECTIONS and not find_spec("fastgps"):
            parser.error(f"{section} needs fastgps: install Redouble's 'peers' extra")
        text = (
            _STANDALONE_SECTIONS[section]()
            if section in _STANDALONE_SECTIONS
            else _PEER_SECTIONS[section](arguments.cases)
        )
        print(f"## {section.capitalize()}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    _fit_and_predict([int(size) for size in sys.argv[1:]])
