"""The default model's relative L2 error versus that of fastgps, on the same points."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from experiments.formatting import format_table
from experiments.problems.catalogue import UnitProblem, load_problem, select_problems
from experiments.trials import get_trial_path, load_or_measure


@dataclass(frozen=True)
class FastgpsCase:
    sizes: tuple[int, ...]
    min_error_ratio: float | None = (
        None  # the target for the error of fastgps divided by Redouble's
    )
    max_error: float | None = None


CASES = {
    "borehole": FastgpsCase((1024, 256), min_error_ratio=15),
    "rosenbrock": FastgpsCase((1024, 512, 256), min_error_ratio=15),
    "elliptic": FastgpsCase((2048, 512, 128), min_error_ratio=2),
    "ackley": FastgpsCase((2048, 512), min_error_ratio=1 / 1.05),
    "oblique jump": FastgpsCase((1024, 256), min_error_ratio=1 / 1.05),
    "box jump": FastgpsCase((1024, 256), min_error_ratio=1 / 1.05),
    "qgp": FastgpsCase((1024, 1024, 1024), max_error=0.11),
    "kinks": FastgpsCase((512, 128)),
    "heavy tail": FastgpsCase((512, 128)),
    "30 inputs": FastgpsCase((512, 128)),
    "one input": FastgpsCase((32, 16)),
}


def print_comparison(arguments: argparse.Namespace) -> None:
    """Print the medians over seeds. The qgp case is skipped without `arguments.data`."""
    header = ["problem", "n", "fastgps", "ours", "ratio", "target", "met", "our fit, CPU s"]
    print(f"\n## fastgps\n\n{format_table(header, [])}")
    for name in select_problems(arguments, CASES):
        if name != "qgp" or arguments.data:
            print(_format_row(name, arguments), flush=True)


def _format_row(name: str, arguments: argparse.Namespace) -> str:
    case, problem = CASES[name], load_problem(name, arguments.data)

    def compute_median(measure: Callable[..., list[float]], directory: Path | None) -> np.ndarray:
        trials = [
            load_or_measure(
                get_trial_path(directory, name, case.sizes, seed),
                partial(measure, problem, case.sizes, seed),
            )
            for seed in range(1 if problem.simulator.recorded_design() else arguments.seeds)
        ]
        return np.median(trials, axis=0)

    (peer_error,) = compute_median(_measure_fastgps, arguments.cache / "fastgps")
    error, seconds = compute_median(
        _measure_redouble, arguments.dir and arguments.dir / "beside-fastgps"
    )
    target = verdict = ""
    if case.min_error_ratio:
        target, verdict = (
            f"ratio {case.min_error_ratio:.3g}",
            _format_verdict(peer_error / error >= case.min_error_ratio),
        )
    if case.max_error:
        target, verdict = f"error {case.max_error:g}", _format_verdict(error <= case.max_error)
    cells = [name, ", ".join(map(str, case.sizes)), f"{peer_error:.2e}", f"{error:.2e}"]
    return (
        f"| {' | '.join(cells)} | {peer_error / error:.3g} | {target} | {verdict} | {seconds:.1f} |"
    )


def _format_verdict(is_met: bool) -> str:
    return "yes" if is_met else "NO"


def _compute_error(problem: UnitProblem, mean: Callable[[np.ndarray, int], np.ndarray]) -> float:
    test_sets = problem.test_sets.items()
    return float(
        np.mean([np.linalg.norm(mean(x, t) - y) / np.linalg.norm(y) for t, (x, y) in test_sets])
    )


def _measure_redouble(problem: UnitProblem, sizes: tuple[int, ...], seed: int) -> list[float]:
    model = problem.build_default_model(*problem.sample_runs(sizes, seed))
    start = time.process_time()
    model.fit()
    seconds = time.process_time() - start
    return [_compute_error(problem, model.mean), seconds]


def _measure_fastgps(problem: UnitProblem, sizes: tuple[int, ...], seed: int) -> list[float]:
    from experiments.peers.fastgps_peer import FastgpsPeer

    peer = FastgpsPeer(*problem.sample_runs(sizes, seed))
    peer.fit()
    return [_compute_error(problem, peer.mean)]
