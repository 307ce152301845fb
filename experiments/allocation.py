"""The adaptive policy's cost to reach the true errors of the double-all policy."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import qmc

from experiments.formatting import format_table
from experiments.problems.cached import CachedRuns
from experiments.problems.catalogue import (
    add_selection_arguments,
    format_label,
    load_simulator,
    select_problems,
)
from experiments.trials import open_study_directory
from redouble import Campaign, Simulator, load

_COOKIE_TEST_POINTS = 512


class CachedCookie(Simulator):
    """The cookie problem with a disk cache of its runs, and a test set for its finest task."""

    def __init__(self, cache: Path) -> None:
        self._cookie = cookie = load("cookie")
        super().__init__(inputs=cookie.inputs, tasks=cookie.tasks, costs=cookie.costs)
        self._runs = CachedRuns(cache, cookie.evaluate)

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._runs.evaluate(x, task)

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray] | None:
        return self._test_set if task == self.tasks[-1] else None

    def reference_integral(self, task: str) -> float | None:
        return self._cookie.reference_integral(task)

    @cached_property
    def _test_set(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.inputs.from_unit(qmc.Sobol(len(self.inputs), seed=1).random(_COOKIE_TEST_POINTS))
        return x, self.evaluate(x, self.tasks[-1])


class BoreholeWithNoiseTask(Simulator):
    """Borehole with its cheap task replaced by noise of the same size."""

    vectorised = True

    def __init__(self) -> None:
        self._borehole = borehole = load("borehole")
        super().__init__(inputs=borehole.inputs, tasks=("noise", "high"), costs=borehole.costs)

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        if task == "high":
            return self._borehole.evaluate(x, task)
        seeds = np.ascontiguousarray(x, dtype=float).view(np.uint32)
        return np.array([np.random.default_rng(seed).normal(75, 25, 1) for seed in seeds])

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray] | None:
        return self._borehole.test_set(task) if task == "high" else None

    def reference_integral(self, task: str) -> float | None:
        return self._borehole.reference_integral(task) if task == "high" else None


@dataclass(frozen=True)
class AllocationCase:
    build: Callable[[Path], Simulator]  # takes the study's directory
    max_size: int  # runs per task under the double-all policy
    cost_limit: float  # the adaptive campaign's final cost, as a multiple of the double-all cost


CASES = {
    "cookie": AllocationCase(lambda directory: CachedCookie(directory / "cookie.sqlite"), 256, 0.6),
    "rosenbrock": AllocationCase(lambda _: load("rosenbrock"), 64, 1.3),
    "ackley": AllocationCase(lambda _: load("ackley"), 256, 1.3),
    "borehole": AllocationCase(lambda _: load("borehole"), 256, 1.3),
    "elliptic": AllocationCase(lambda _: load("elliptic"), 256, 1.3),
    "noise": AllocationCase(lambda _: BoreholeWithNoiseTask(), 256, 1.3),
    "Currin": AllocationCase(lambda _: load_simulator("Currin"), 128, 1.3),
    "Park91A": AllocationCase(lambda _: load_simulator("Park91A"), 128, 1.3),
    "Hartmann3": AllocationCase(lambda _: load_simulator("Hartmann3"), 128, 1.3),
}


_GOALS = ("surrogate", "integral")
_MIN_COMPARED_SIZE = 32  # both policies share their first rounds
_ROUNDING_FLOOR = 1e-9  # errors below it are rounding, and say nothing about a policy


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments allocation", description=__doc__)
    add_selection_arguments(parser, CASES, seed_count=10)
    parser.add_argument("--goals", nargs="+", choices=_GOALS, default=_GOALS)
    parser.add_argument(
        "--largest", type=int, choices=(32, 64, 128, 256), default=256, help="runs a task, at most"
    )
    parser.add_argument("--dir", type=Path, help="directory of the campaigns, for resuming")
    arguments = parser.parse_args(argv)
    cost_headings = ["n: error of doubling everything, cost ratio", "geometric mean"]
    print(
        format_table(
            ["problem", "goal", *cost_headings, "last intervals that hold the integral"], []
        )
    )
    with open_study_directory(arguments.dir) as directory:
        for name in select_problems(arguments, CASES):
            size = min(CASES[name].max_size, arguments.largest)
            case = replace(CASES[name], max_size=size)
            _print_comparison(name, case, directory, arguments.goals, range(arguments.seeds))


def interpolate_cost(error: float, costs: np.ndarray, errors: np.ndarray) -> float:
    """Return the cost at which `errors` first reaches `error`, on log scales, or infinity."""
    reached = np.flatnonzero(errors <= error)
    if not len(reached):
        return np.inf
    if reached[0] == 0:
        return float(costs[0])
    bracket = [reached[0], reached[0] - 1]
    return float(np.exp(np.interp(np.log(error), np.log(errors[bracket]), np.log(costs[bracket]))))


def _print_comparison(
    name: str,
    case: AllocationCase,
    study_directory: Path,
    goals: Sequence[str],
    seeds: Sequence[int],
) -> None:
    simulator = case.build(study_directory)
    round_cost = sum(simulator.costs or ())
    limit = case.cost_limit * case.max_size * round_cost

    def run_campaigns(policy_name: str, max_cost: float, **options: object) -> list[pd.DataFrame]:
        directory = study_directory / f"{name}-{case.max_size}" / policy_name
        return [run_until_cost(simulator, directory, seed, max_cost, options) for seed in seeds]

    # The double-all policy ignores the goal, so one campaign serves both goals.
    baseline = run_campaigns("double-all", np.inf, policy="double-all", max_samples=case.max_size)
    sizes = baseline[0]["cost"].to_numpy() / round_cost
    grid = np.geomspace(baseline[0]["cost"].iloc[0], limit, 200)
    for goal in goals:
        histories = run_campaigns(goal, limit, goal=goal)
        curve = compute_rms_curve(
            [_interpolate_history(history, simulator, goal, grid) for history in histories]
        )
        levels = compute_rms_curve(
            [_compute_true_errors(history, simulator, goal) for history in baseline]
        )
        cells, ratios = [], []
        for n, level in zip(
            sizes[sizes >= _MIN_COMPARED_SIZE], levels[sizes >= _MIN_COMPARED_SIZE], strict=True
        ):
            # The baseline is also charged only the cost at which it first had this error.
            baseline_cost = interpolate_cost(level, sizes * round_cost, levels)
            ratios.append(interpolate_cost(level, grid, curve) / baseline_cost)
            cells.append(f"{n:.0f}: {level:.1e}, {ratios[-1]:.2f}")
        mean = np.exp(np.mean(np.log(ratios)))
        true_integral = simulator.reference_integral(simulator.tasks[-1])
        covered_count = sum(
            history.integral_low.iloc[-1] <= true_integral <= history.integral_high.iloc[-1]
            for history in histories
        )
        summary = f"{mean:.2f} | {covered_count} of {len(histories)}"
        print(f"| {format_label(name)} | {goal} | {'; '.join(cells)} | {summary} |", flush=True)


def run_until_cost(
    simulator: Simulator, parent_directory: Path, seed: int, max_cost: float, options: dict
) -> pd.DataFrame:
    """Run rounds until the cost reaches `max_cost`. A budget would change the policy's plans."""
    options = options | {"tolerance": None, "workers": 0, "tracking": False, "progress": False}
    directory = parent_directory / f"seed-{seed}"
    for n in count(1):
        result = Campaign(simulator, directory=directory, seed=seed, max_rounds=n, **options).run()
        if result.cost >= max_cost or result.stop_reason != "max_rounds":
            break
    return result.history


def _compute_true_errors(history: pd.DataFrame, simulator: Simulator, goal: str) -> np.ndarray:
    target = simulator.tasks[-1]
    if goal == "surrogate":
        errors = history[f"true_error_{target}"]
    else:
        errors = (history["integral"] / simulator.reference_integral(target) - 1).abs()
    return np.maximum(errors.to_numpy(), _ROUNDING_FLOOR)


def _interpolate_history(
    history: pd.DataFrame, simulator: Simulator, goal: str, grid: np.ndarray
) -> np.ndarray:
    return interpolate_errors(grid, history["cost"], _compute_true_errors(history, simulator, goal))


def interpolate_errors(grid: ArrayLike, costs: ArrayLike, errors: ArrayLike) -> np.ndarray:
    """Interpolate `errors` at the costs in `grid`, on log scales."""
    return np.exp(np.interp(np.log(grid), np.log(costs), np.log(errors)))


def compute_rms_curve(curves: list[np.ndarray]) -> np.ndarray:
    """Return the RMS over seeds, since a single integral's error is often near zero by chance."""
    return np.sqrt(np.mean(np.square(curves), axis=0))
