"""How often the default model's 95% intervals cover the truth, on the last task."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from experiments.formatting import format_table
from experiments.problems import irregular, one_task, two_fidelity
from experiments.problems.catalogue import (
    UnitProblem,
    add_selection_arguments,
    format_label,
    load_problem,
    select_problems,
)
from experiments.trials import get_trial_path, load_or_measure

_SIZES: dict[str, list[tuple[int, ...]]] = {
    "rosenbrock": [(32, 16, 8), (64, 32, 16), (256, 128, 64)],
    "ackley": [(32, 8), (64, 16), (256, 64), (1024, 256)],
    "borehole": [(32, 8), (64, 16), (256, 64), (1024, 256)],
    "elliptic": [(64, 16, 4), (64, 32, 16), (512, 128, 32)],
    "oblique jump": [(64, 16), (128, 128)],
    "box jump": [(64, 16), (128, 128)],
    "kinks": [(64, 16), (128, 128)],
    "heavy tail": [(64, 16), (128, 128)],
    "30 inputs": [(64, 16), (128, 128)],
    "one input": [(16, 8), (64, 32)],
    **{name: [(32,), (128,)] for name in one_task.HELD_OUT},
    **{name: [(32,), (64,)] for name in irregular.HELD_OUT},
    **{name: [(32, 8), (64, 16)] for name in two_fidelity.HELD_OUT},
}
_REFERENCE_ERROR = 1e-7  # relative to the output's sd
_FIRST_SEED = 1000  # the model's constants were set on other shifts
_MIN_COVERAGE, _MAX_COVERAGE, _MAX_WIDTH = 0.88, 0.99, 4.0


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments calibration", description=__doc__)
    add_selection_arguments(parser, _SIZES, seed_count=50)
    parser.add_argument("--most-runs", type=int, default=2**20, help="leave out larger designs")
    parser.add_argument("--nested", action="store_true", help="give all tasks the same points")
    parser.add_argument("--dir", type=Path, help="cache of the results, for resuming")
    arguments = parser.parse_args(argv)
    directory = arguments.dir and arguments.dir / ("nested" if arguments.nested else "separate")
    cases = [
        (name, sizes)
        for name in select_problems(arguments, _SIZES)
        for sizes in _SIZES[name]
        if sum(sizes) <= arguments.most_runs
    ]

    def run_trials(name: str, sizes: tuple[int, ...]) -> np.ndarray:
        """Return the (seeds, metrics) results of one case."""
        metrics = [
            load_or_measure(
                get_trial_path(directory, name, sizes, seed),
                partial(_run_trial, load_problem(name), sizes, seed, arguments.nested),
            )
            for seed in range(_FIRST_SEED, _FIRST_SEED + arguments.seeds)
        ]
        return np.array(metrics)

    integral_headings = ["integrals covered", "median half-width / RMS error"]
    prediction_headings = ["test points covered", "cross-validated / true L2 error"]
    print(format_table(["problem", "n", *integral_headings, *prediction_headings], []))
    for name, sizes in cases:
        design = ", ".join(map(str, sizes))
        print(
            f"| {format_label(name)} | {design} | {_format_summary(run_trials(name, sizes))} |",
            flush=True,
        )
    print(
        f"\nBold misses a target: {_MIN_COVERAGE:.0%} of integrals, a width under "
        f"{_MAX_WIDTH:g}, {_MIN_COVERAGE:.0%} to {_MAX_COVERAGE:.0%} of test points."
    )


def _run_trial(
    problem: UnitProblem, sizes: tuple[int, ...], seed: int, nested: bool
) -> list[float]:
    design, task_values = problem.sample_runs(sizes, seed, nested=nested, scramble=True)
    model, values = problem.build_default_model(design, task_values), task_values[-1]
    model.fit()
    integral, (x, y) = model.integrate(), problem.test_sets[model.tasks - 1]
    predicted, leave_one_out = model.predict(x), model.cross_validate().mean
    low, high = predicted.interval()
    estimated_mse = np.mean((values[: len(leave_one_out)] - leave_one_out) ** 2)
    # The reference integral is itself an estimate, so smaller errors cannot be judged.
    resolution = _REFERENCE_ERROR * np.std(y)
    return [
        max(abs(integral.mean - problem.integral), resolution),
        max(integral.interval()[1] - integral.mean, resolution),
        float(np.mean((low <= y) & (y <= high))),
        float(np.sqrt(estimated_mse / np.mean((predicted.mean - y) ** 2))),
    ]


def _format_summary(trials: np.ndarray) -> str:
    errors, half_widths, coverages, ratios = np.transpose(trials)
    covered, coverage = np.mean(np.abs(errors) <= half_widths), coverages.mean()
    width = np.median(half_widths) / np.sqrt(np.mean(errors**2))
    cells = [
        (f"{covered:.0%}", covered >= _MIN_COVERAGE),
        (f"{width:.1f}", width < _MAX_WIDTH),
        (f"{coverage:.1%}", _MIN_COVERAGE <= coverage <= _MAX_COVERAGE),
        (f"{np.median(ratios):.2f}", True),
    ]
    return " | ".join(text if is_met else f"**{text}**" for text, is_met in cells)
