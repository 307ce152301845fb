"""The adaptive policy's cost to reach an error, versus fine runs only and double-all."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.accuracy.tables import compute_geometric_mean, format_by_problem_set
from experiments.allocation import (
    compute_rms_curve,
    interpolate_cost,
    interpolate_errors,
    run_until_cost,
)
from experiments.formatting import format_number, format_numbers, format_table
from experiments.problems.catalogue import format_label, load_problem
from experiments.trials import get_trial_path, load_or_measure, open_study_directory
from redouble import Simulator
from redouble.simulators.base import RecordedDesign

# Costs are counted in fine runs.
_BUDGETS = (32, 64)  # the baselines' errors at these costs are the target errors
_MAX_COST = 96  # where the policy's campaign ends
_PLANS = ("policy", "fine alone", "double all")

ErrorCurve = tuple[np.ndarray, np.ndarray]  # costs, and the true errors at them


class CostRatio(NamedTuple):
    value: float
    is_reached: bool  # if not, the policy's campaign ended first, and the value is a lower bound

    def __str__(self) -> str:
        return f"{'' if self.is_reached else 'over '}{format_number(self.value)}"


class ReplaySimulator(Simulator):
    """A problem's last tasks, restricted to the other parts' points, whose runs are cached."""

    vectorised = True

    def __init__(self, name: str, seed: int, task_count: int) -> None:
        self._source = source = load_problem(name).simulator
        costs = np.array(source.costs)[-task_count:]
        super().__init__(
            inputs=source.inputs, tasks=source.tasks[-task_count:], costs=costs / costs[-1]
        )
        sizes = 2 ** np.ceil(np.log2(_MAX_COST * costs[-1] / costs)).astype(int)
        self._design = RecordedDesign(
            load_problem(name).get_shifts(seed)[-task_count:], tuple(sizes.tolist())
        )

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._source.evaluate(x, task)

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray] | None:
        return self._source.test_set(task)

    def recorded_design(self) -> RecordedDesign:
        return self._design


def print_comparison(
    names: Sequence[str], seeds: Sequence[int], directory: Path | None, saved_only: bool
) -> None:
    def get_cache_path(name: str, plan: str, seed: int) -> Path | None:
        return get_trial_path(directory and directory / "policy", f"{name} {plan}", (), seed)

    def load_curve(name: str, plan: str, seed: int) -> ErrorCurve:
        metrics = load_or_measure(
            get_cache_path(name, plan, seed), partial(_run_campaign, name, plan, seed)
        )
        costs, errors = np.reshape(metrics, (2, -1))
        return costs, errors

    def is_saved(name: str, seed: int) -> bool:
        return all((path := get_cache_path(name, plan, seed)) and path.exists() for plan in _PLANS)

    budgets = [f"at {budget}: errors of {', '.join(_PLANS)}; cost ratio" for budget in _BUDGETS]
    print(format_table(["output", *budgets, "geometric mean"], []))
    cases = []
    for name in names:
        if not (
            selected_seeds := [seed for seed in seeds if not saved_only or is_saved(name, seed)]
        ):
            continue
        curves = [
            _average_curves([load_curve(name, plan, seed) for seed in selected_seeds])
            for plan in _PLANS
        ]
        ratios = [compute_cost_ratio(budget, curves[0], curves[1:]) for budget in _BUDGETS]
        cells = [
            format_numbers(float(interpolate_errors(budget, *curve)) for curve in curves)
            + f"; {ratio}"
            for budget, ratio in zip(_BUDGETS, ratios, strict=True)
        ]
        cases.append((name, (_average_ratios(ratios), name)))
        print(
            f"| {format_label(name)} | {' | '.join(cells)} | {_average_ratios(ratios)} |",
            flush=True,
        )
    print(f"\n{format_by_problem_set(cases, _summarise_ratios)}")


def compute_cost_ratio(
    budget: float, policy: ErrorCurve, baselines: Sequence[ErrorCurve]
) -> CostRatio:
    """Return the policy's cost over the best baseline's, for the baseline's error at `budget`."""
    # The margin keeps rounding from putting a level just below the curve that it came from.
    level = min(float(interpolate_errors(budget, *curve)) for curve in baselines) * (1 + 1e-9)
    baseline_cost = min(budget, *(interpolate_cost(level, *curve) for curve in baselines))
    policy_cost = interpolate_cost(level, *policy)
    return CostRatio(
        min(policy_cost, policy[0][-1]) / baseline_cost, bool(np.isfinite(policy_cost))
    )


def _run_campaign(name: str, plan: str, seed: int) -> list[float]:
    """Return each round's cost, followed by each round's true error."""
    simulator = ReplaySimulator(name, seed, task_count=1 if plan == "fine alone" else 2)
    max_cost = _MAX_COST if plan == "policy" else max(_BUDGETS)
    options = {"goal": "surrogate"} | ({"policy": "double-all"} if plan == "double all" else {})
    with open_study_directory(None) as directory:
        history = run_until_cost(simulator, directory, seed, max_cost, options)
    return [*history["cost"].tolist(), *history["true_error_fine"].tolist()]


def _average_curves(curves: Sequence[ErrorCurve]) -> ErrorCurve:
    """Return the RMS curve, up to the cost that every seed reached."""
    grid = np.unique(np.concatenate([costs for costs, _ in curves]))
    grid = grid[grid <= min(costs[-1] for costs, _ in curves)]
    return grid, compute_rms_curve([interpolate_errors(grid, *curve) for curve in curves])


def _average_ratios(ratios: Sequence[CostRatio]) -> CostRatio:
    return CostRatio(
        compute_geometric_mean(r.value for r in ratios), all(r.is_reached for r in ratios)
    )


def _summarise_ratios(cases: Sequence[tuple[CostRatio, str]]) -> dict[str, str]:
    worst, name = max(cases)
    return {
        "the policy's cost over the better plain plan's": str(
            _average_ratios([r for r, _ in cases])
        ),
        "the same, at worst": f"{worst} ({name})",
    }
