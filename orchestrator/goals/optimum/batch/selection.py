"""Greedy batch selection: the designs by improvement, then each run by information per cost."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist

from redouble.orchestrator.display.text import format_count
from redouble.orchestrator.goals.optimum.acquisition import CandidatePool
from redouble.orchestrator.goals.optimum.incumbent import Incumbent
from redouble.orchestrator.goals.optimum.robust_response import RobustResponse
from redouble.orchestrator.goals.optimum.run_statistics import REPLICATE_STEP
from redouble.orchestrator.goals.variance_reduction import (
    EXPLORING_FRACTION,
    MAX_CHEAP_RUNS,
    BatchBudget,
)
from redouble.orchestrator.runs import FloatArray

_RUN_SPACING = 1e-5  # the minimum distance on the cube from an earlier run
_BATCH_SPACING = 2e-3  # within a batch
_EXPLORING_SPACING = 0.05  # of an exploring run from every other run
_REPLICATE_SPACING = 0.05  # between two tests for noise
_MIN_DRAWS = 8  # with a gain; fewer cannot estimate the overlap with other designs' gains
_MIN_RELATIVE_COST = 0.05  # of a run to one of the target, since each also adds fitting time
_RUN_SCENARIOS = 16  # of each response, among which a design's run is chosen
_MAX_PENDING_RUNS = 32  # of the batch, on which the choice of a task and a scenario is conditioned
_JITTER = 1e-6  # of a run's variance


class _CandidateQueue:
    """A pool's designs by marginal gain: greedy q-EI (Wilson, Hutter and Deisenroth, 2018)."""

    def __init__(self, pool: CandidatePool, spacing: float) -> None:
        self.pool = pool
        self.spacing = spacing
        self.is_open = np.ones(len(pool.designs), dtype=bool)
        self._best_gains = np.zeros((len(pool.gains), 1))
        self._unexplained = np.ones(len(pool.designs))

    def find_best(self) -> tuple[int, float]:
        """Return the best open design's row and log improvement, which is -inf if none is open."""
        gains = self.pool.gains
        added = np.maximum(gains - self._best_gains, 0).sum(axis=0) / gains.sum(axis=0).clip(1e-300)
        fractions = np.where((gains > 0).sum(axis=0) >= _MIN_DRAWS, added, self._unexplained)
        scores = self.pool.log_improvements + np.log(fractions.clip(1e-12))
        scores = np.where(self.is_open, scores, -np.inf)
        return int(scores.argmax()), float(scores.max())

    def take(self, row: int) -> None:
        correlation = self.pool.correlation
        variances = np.diag(correlation).clip(1e-150)
        self._best_gains = np.maximum(self._best_gains, self.pool.gains[:, [row]])
        self._unexplained *= 1 - (correlation[row] ** 2 / variances / variances[row]).clip(0, 1)


class SearchBatch:
    """The runs of one batch, none of which repeats a task's (n, d) points in `existing`."""

    def __init__(
        self, incumbent: Incumbent, budget: BatchBudget, existing: Sequence[FloatArray]
    ) -> None:
        self._incumbent, self._budget, self._existing = incumbent, budget, existing
        self._relative_costs = budget.costs / budget.costs[incumbent.task]
        self.tasks: list[int] = []  # of each run
        self.points = [x[:0] for x in existing]  # each task's (m, d)
        self.exploring_count = 0

    def describe(self) -> str:
        count, exploring_count = len(self.tasks), self.exploring_count
        if exploring_count == count:
            return format_count(count, "exploring run")
        aim = "a better design is likely" if self._incumbent.is_safe else "the limits may be met"
        exploring = f", {exploring_count} of them exploring" if exploring_count else ""
        return f"{format_count(count, 'run')} where {aim}{exploring}"

    def add_replicate(self, replicated_rows: Sequence[int]) -> None:
        """Add a near replicate of a good run, whose result then measures the noise.

        The first is at the best run. Later ones avoid `replicated_rows` and the inputs' bounds,
        so that two pairs cannot straddle the same jump.
        """
        incumbent = self._incumbent
        space, designs = incumbent.space, incumbent.run_designs
        steps = REPLICATE_STEP * np.eye(len(space.chosen))[space.is_continuous]
        centres = designs[incumbent.ranked_runs]
        if replicated_rows:
            is_interior = np.abs(centres[:, space.is_continuous] - 0.5) < 0.5 - REPLICATE_STEP
            is_far = cdist(centres, designs[list(replicated_rows)]) > _REPLICATE_SPACING
            centres = centres[is_interior.all(axis=1) & is_far.all(axis=1)]
        for centre in centres if incumbent.task in self._list_open_tasks() else ():
            x = centre + np.vstack([steps, -steps])
            is_new = cdist(x, designs, "chebyshev").min(axis=1) > REPLICATE_STEP / 2
            is_inside = ((x >= 0) & (x <= 1)).all(axis=1)
            if len(x := x[is_new & is_inside & space.is_allowed(x.clip(0, 1))]):
                return self._add_run(incumbent.task, x[0], explores=False)

    def add_exploring(self, points: Iterator[FloatArray], count: int) -> None:
        """Add up to `count` of the (d,) points as runs of the target task, without repeats."""
        task, size = self._incumbent.task, len(self.tasks) + count
        while len(self.tasks) < size and task in self._list_open_tasks():
            if (point := next(points, None)) is None:
                return
            if self._is_new(point[None], task, _BATCH_SPACING).item():
                self._add_run(task, point, explores=True)

    def fill(
        self, size: int, pool: CandidatePool, explore: Callable[[], CandidatePool], min_gain: float
    ) -> None:
        """Add runs until there are `size`, and then cheap runs for as long as they are best.

        Every fourth run is from the pool that `explore` builds, as are all once no design in `pool`
        has `min_gain`.
        """
        exploiting = _CandidateQueue(pool, _BATCH_SPACING)
        get_exploring = cache(lambda: _CandidateQueue(explore(), _EXPLORING_SPACING))
        min_score = np.log(min_gain) if self._incumbent.is_safe else -np.inf
        efforts = self._relative_costs.clip(1 / MAX_CHEAP_RUNS, 1)
        while (count := len(self.tasks)) < MAX_CHEAP_RUNS * size and self._list_open_tasks():
            if count >= size and sum(efforts[self.tasks]) >= size:
                return
            is_due = count < size and (count + 1) * EXPLORING_FRACTION >= self.exploring_count + 1
            explores = is_due or exploiting.find_best()[1] <= min_score
            explores = explores and get_exploring().find_best()[1] != -np.inf
            queue = get_exploring() if explores else exploiting
            row, score = queue.find_best()
            if score == -np.inf:
                return
            if (run := self._select_run(queue, row)) is None:
                queue.is_open[row] = False
            elif run[0] == self._incumbent.task and count >= size:
                return  # this run can wait for the results of the cheap runs
            else:
                self._add_run(*run, explores=explores)
                queue.take(row)

    def _add_run(self, task: int, point: FloatArray, *, explores: bool) -> None:
        self.tasks.append(task)
        self.points[task] = np.vstack([self.points[task], point])
        self.exploring_count += explores

    def _list_open_tasks(self) -> list[int]:
        """Return the tasks that have the capacity and the budget for another run."""
        (costs, capacities, max_cost), target = self._budget, self._incumbent.task
        remaining = max_cost * (1 + 1e-9) - sum(costs[self.tasks])
        is_open = (costs <= remaining) & (capacities > list(map(len, self.points)))
        if self._incumbent.row is not None:  # the answer is a run, so a target run must follow
            is_target = np.arange(len(costs)) == target
            is_open &= is_open[target] & (is_target | (costs + costs[target] <= remaining))
        return np.flatnonzero(is_open).tolist()

    def _select_run(self, queue: _CandidateQueue, row: int) -> tuple[int, FloatArray] | None:
        """Return the task and the point, or None if every run of the design would be a repeat."""
        incumbent, tasks = self._incumbent, self._list_open_tasks()
        is_run = incumbent.row is not None
        # A predicted incumbent's own value may be what is uncertain.
        designs = queue.pool.designs[[row] if is_run else [row, 0]]
        scenarios = np.vstack([q.scenarios[:_RUN_SCENARIOS] for q in incumbent.responses])
        points = incumbent.space.build_points(designs, np.unique(scenarios, axis=0))
        is_free = np.array([self._is_new(points, task, queue.spacing) for task in tasks])
        for task, mask in zip(tasks, is_free, strict=True):
            is_screened = task == incumbent.task and not incumbent.space.uncertain  # by the pool
            if incumbent.failure and mask.any() and not is_screened:
                mask[incumbent.failure.model.mean(points, task) >= 0] = False
        if not (is_free[tasks.index(incumbent.task)] if is_run else is_free).any():
            return None
        values, weights = np.zeros(is_free.shape), queue.pool.weights[:, row]
        if is_free.size > 1:
            for q, weight in zip(incumbent.responses, weights, strict=True):
                if weight > 1e-3 * weights.sum() and q is not incumbent.failure:
                    values += weight * self._compute_variance_reduction(q, designs, points, tasks)
            values /= max(weights.sum(), 1 if is_run else 1e-300)
        if is_run:
            values[tasks.index(incumbent.task)] = 1
        values /= self._relative_costs[tasks].clip(_MIN_RELATIVE_COST)[:, None]
        task_index, index = divmod(int(np.where(is_free, values, -1).argmax()), len(points))
        return tasks[task_index], points[index]

    def _is_new(self, points: FloatArray, task: int, spacing: float) -> np.ndarray:
        """Return (m,) whether each point meets `require` and is far enough from the task's runs."""
        run_spacing = spacing if spacing == _EXPLORING_SPACING else _RUN_SPACING
        is_new = (cdist(points, self._existing[task]) > run_spacing).all(axis=1)
        is_new &= (cdist(points, self.points[task]) > spacing).all(axis=1)
        return np.asarray(is_new & self._incumbent.space.inputs.distribution.is_feasible(points))

    def _compute_variance_reduction(
        self, response: RobustResponse, designs: FloatArray, points: FloatArray, tasks: list[int]
    ) -> FloatArray:
        """Return (tasks, m) the fraction of the response's variance that each run would remove.

        For a predicted objective, it is the variance of the difference between the two `designs`.
        """
        target = response.task
        signs = [1.0, -1.0][: len(designs) if response is self._incumbent.objective else 1]
        scenarios = response.scenarios[: 2 * _RUN_SCENARIOS]
        x0 = response.space.build_points(designs[: len(signs)], scenarios)
        contrast = np.repeat(signs, len(scenarios))
        groups = [np.vstack([points, self.points[t][-_MAX_PENDING_RUNS:]]) for t in tasks]
        pairs = list(zip(groups, tasks, strict=True))
        joint = np.block([[response.covariance(x, a, y, b) for y, b in pairs] for x, a in pairs])
        cross = np.concatenate([contrast @ response.covariance(x0, target, x, t) for x, t in pairs])
        totals = np.concatenate([response.model.predict(x, t).variance for x, t in pairs])
        noises = (totals - np.diag(joint)).clip(0) + _JITTER * totals + 1e-300
        is_chosen = np.concatenate([np.arange(len(x)) >= len(points) for x in groups])
        for k in np.flatnonzero(is_chosen):
            gain = joint[k] / (max(joint[k, k], 0) + noises[k])
            cross, joint = cross - cross[k] * gain, joint - np.outer(gain, joint[k])
        variance = max(contrast @ response.covariance(x0, target, x0, target) @ contrast, 1e-300)
        with np.errstate(all="ignore"):
            fractions = cross**2 / (np.diag(joint).clip(0) + noises) / variance
        return np.nan_to_num(fractions[~is_chosen]).clip(0, 1).reshape(len(tasks), -1)
