"""Base classes of the goals whose later batches come from an acquisition function."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.base import MIN_RUNS_FOR_BOUND, Goal, Sizes, StagnationRule
from redouble.orchestrator.goals.diagnostics import FitDiagnostics, average_variance
from redouble.orchestrator.goals.variance_reduction import (
    BatchBudget,
    WeightedCandidates,
    select_batch,
)
from redouble.orchestrator.models.response import Response
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units

_MIN_BATCH_SIZE, _MAX_BATCH_SIZE, _MAX_WORKERS = 8, 256, 1024
_GROWTH = 0.25  # a batch's cost, as a fraction of the cost of all earlier runs
_MIN_CANDIDATES = 256
_MAX_FAILURES = 128  # the latest failed runs, which a batch avoids
_STAGNATION = StagnationRule(min_runs=256, min_reduction=0.25)


class SingleTaskGoal(Goal):
    """A goal that starts with Sobol' batches, and then chooses runs for one target task."""

    covers_domain = False
    has_spread_error = False

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        super().__init__(settings, tasks)
        if len(self.targets) > 1:
            raise CampaignError(f"The {self.name} is of one task, so `targets` must name only one.")
        if settings.spread_tolerance and not self.has_spread_error:
            raise CampaignError(
                f"spread_tolerance does not apply to the {self.name}: use tolerance."
            )
        (self.target,) = self.targets

    def detect_stagnation(self, state: CampaignState, allowed: float) -> str | None:
        # A single round's bound is unreliable while new runs still move the answer.
        if not self.has_stagnated(state, self.target, _STAGNATION, attrgetter("error_bound"), 2):
            return None
        bound = state.rounds[-1].error_bound
        return (
            f"The bound on the {self.name}'s error stayed at {bound:.2g} while the runs "
            "quadrupled, so more are unlikely to meet the tolerance. The output may be noisy, or "
            "jump. Raise the tolerance, or set stop_on_noise to false."
        )

    def compute_true_error(self, fit: FitDiagnostics, simulator: Simulator) -> float | None:
        return None

    def build_variance_function(self, fit: FitDiagnostics, last: Round) -> Callable[[Sizes], float]:
        compute_variance = partial(fit.model.future_mean_variance, self.target)
        return lambda sizes: average_variance(compute_variance(fit.compute_model_sizes(sizes)))

    def explain_noise_limit(self, state: CampaignState, task: int, allowed: float) -> str | None:
        return None

    def create_rng(self, fit: FitDiagnostics, stream: int) -> np.random.Generator:
        """Return a generator seeded from the journal, so that resuming is reproducible."""
        return np.random.default_rng([fit.data.manifest.seed, stream, *fit.model.sizes])

    def get_batch_budget(self, fit: FitDiagnostics, budget_left: float | None) -> BatchBudget:
        return BatchBudget(
            costs=np.array(fit.state.unit_costs or [1.0] * len(fit.values)).clip(1e-300),
            capacities=np.maximum(np.array(fit.state.start.size_limits) - fit.model.sizes, 0),
            max_cost=np.inf if budget_left is None else budget_left,
        )

    def _count_equivalent_runs(self, fit: FitDiagnostics, budget: BatchBudget) -> float:
        """Return the number of runs so far, where a cheaper task's count by their relative cost."""
        return float(fit.model.sizes @ np.minimum(budget.costs / budget.costs[self.target], 1))

    def _get_initial_run_count(self, fit: FitDiagnostics) -> int:
        return max(MIN_RUNS_FOR_BOUND, 2 * fit.model.dimension)

    def _has_initial_design(self, fit: FitDiagnostics) -> bool:
        """Return whether any task has enough space-filling runs to start the acquisition."""
        return max(
            map(fit.count_representative_runs, range(len(fit.values)))
        ) >= 0.75 * self._get_initial_run_count(fit)


class VarianceReductionGoal(SingleTaskGoal):
    """A goal whose runs maximise a weighted variance reduction per unit cost."""

    batch_description: str  # where the focused runs go, to follow "runs"

    @abstractmethod
    def select_candidates(
        self, fit: FitDiagnostics, count: int
    ) -> tuple[Response, WeightedCandidates, WeightedCandidates]:
        """Return the response, `count` candidates for the answer, and half as many to explore."""

    def get_error_unit(self, units: Units, output: str) -> str:
        return ""

    def propose_batch(
        self, fit: FitDiagnostics, workers: int, budget_left: float | None
    ) -> tuple[Sequence[FloatArray], str] | None:
        if not self._has_initial_design(fit):
            return None
        inputs, budget = fit.data.manifest.inputs, self.get_batch_budget(fit, budget_left)
        workers = min(max(workers, 1), _MAX_WORKERS)
        target_runs = _GROWTH * self._count_equivalent_runs(fit, budget)
        size = workers * math.ceil(np.clip(target_runs, _MIN_BATCH_SIZE, _MAX_BATCH_SIZE) / workers)
        response, *groups = self.select_candidates(fit, max(_MIN_CANDIDATES, size))
        groups = [_filter_feasible(candidates, inputs) for candidates in groups]
        existing = [inputs.to_unit(inputs.from_unit(x.clip(0, 1))) for x in fit.points]
        failed = np.vstack([x[np.isnan(y)] for x, y in zip(fit.points, fit.values, strict=True)])
        failed = failed[-_MAX_FAILURES:].clip(0, 1)
        points = select_batch(groups, response, existing, failed, budget, size)
        return (
            points,
            f"{sum(map(len, points))} runs {self.batch_description}, a quarter of them exploring",
        )

    def has_enough_samples(self, fit: FitDiagnostics) -> bool:
        """Return whether there are enough runs beyond the initial design to bound the error."""
        counts = [int(np.isfinite(y).sum()) for y in fit.values]
        is_enough = max(counts) >= 2 * self._get_initial_run_count(fit)
        return (
            is_enough
            and counts[self.target] >= MIN_RUNS_FOR_BOUND
            and self._has_initial_design(fit)
        )


def _filter_feasible(candidates: WeightedCandidates, inputs: Inputs) -> WeightedCandidates:
    """Return the `candidates` that meet `require`, with discrete inputs at their cell centres."""
    points = inputs.to_unit(inputs.from_unit(candidates.points))
    is_allowed = inputs.distribution.is_feasible(points)
    return replace(candidates, points=points[is_allowed], weights=candidates.weights[is_allowed])
