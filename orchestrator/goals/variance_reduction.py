"""Greedy batch acquisition: maximise the weighted reduction of posterior variance per unit cost.

A run gains the weighted fraction by which it lowers the target's variance at the candidates, which
a Gaussian process gives before the run is made (active learning Cohn; Cohn, 1996). Runs are chosen
one at a time, each conditioned on those before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from redouble.orchestrator.models.response import Response
from redouble.orchestrator.runs import FloatArray

EXPLORING_FRACTION = 0.25
MAX_CHEAP_RUNS = 4  # that may replace one run of the target
_MAX_GREEDY_RUNS = 512
_JITTER = 1e-6  # of a candidate's variance


@dataclass(frozen=True)
class WeightedCandidates:
    """Points at which the variance matters, which are also the candidates for runs."""

    points: FloatArray  # (m, d) on the unit cube
    weights: FloatArray  # (m,)
    has_maximin_runs: bool = False  # whether half of its runs maximise the distance to other runs


class BatchBudget(NamedTuple):
    costs: FloatArray  # (T,) each task's cost of a run
    capacities: np.ndarray  # (T,) the maximum number of new runs of each task
    max_cost: float


def select_batch(
    groups: Sequence[WeightedCandidates],
    response: Response,
    existing: Sequence[FloatArray],
    failed: FloatArray,
    budget: BatchBudget,
    size: int,
) -> list[FloatArray]:
    """Return each task's (m_t, d) points.

    Args:
        groups: the candidates for the answer, and those for exploration (a quarter of the batch).
        existing: each task's (n_t, d) runs, none of which is chosen again.
        failed: (k, d) points where runs failed. They count as observed, or they would attract runs.
        size: the batch costs about `size` runs of `response.task`, and has at least `size` runs.
    """
    costs, capacities, target = budget.costs, budget.capacities.copy(), response.task
    points = np.vstack([*(group.points for group in groups), failed])
    m, tasks = len(points), [task for task, n in enumerate(capacities) if n or task == target]
    joint, row_tasks = response.compute_correlation(points, tasks), np.repeat(tasks, m)
    noises, row_costs = 1 - np.diag(joint) + _JITTER, costs[row_tasks]
    efforts = np.clip(row_costs / costs[target], 1 / MAX_CHEAP_RUNS, 1)
    group_ends = np.cumsum([len(group.points) for group in groups])
    references = np.split(np.flatnonzero(row_tasks == target), group_ends)
    is_failed = np.tile(np.arange(m) >= m - len(failed), len(tasks))
    is_free = np.concatenate([_is_new(points, existing[task]) for task in tasks]) & ~is_failed

    def condition_on(candidate: int) -> None:
        column = joint[candidate] / np.sqrt(max(joint[candidate, candidate], 0) + noises[candidate])
        joint[:] -= np.outer(column.clip(-1, 1), column.clip(-1, 1))

    for candidate in np.flatnonzero(is_failed).tolist():
        condition_on(candidate)
    chosen: list[int] = []
    while (effort := efforts[chosen].sum()) < size:
        is_affordable = row_costs[chosen].sum() + row_costs <= budget.max_cost * (1 + 1e-9)
        if not (allowed := is_free & (capacities[row_tasks] > 0) & is_affordable).any():
            break
        group = int(effort >= (1 - EXPLORING_FRACTION) * size or not len(groups[0].points))
        if len(chosen) <= _MAX_GREEDY_RUNS:
            removed = joint[references[group]] ** 2 / (np.maximum(np.diag(joint), 0) + noises)
            gains = groups[group].weights @ np.minimum(removed, 1) * (costs[target] / row_costs)
        best = int(np.argmax(np.where(allowed, gains, -1)))
        # A model that treats an input as inactive would never explore along it.
        is_maximin = groups[1].has_maximin_runs and effort >= (1 - EXPLORING_FRACTION / 2) * size
        if is_maximin and len(open_rows := references[1][allowed[references[1]]]):
            runs = np.vstack([existing[target], failed, points[np.array(chosen, dtype=int) % m]])
            z, run_z = (ndtri(x.clip(1e-12, 1 - 1e-12)) for x in (points[open_rows % m], runs))
            best = int(open_rows[KDTree(run_z).query(z)[0].argmax()])  # maximin, in normal scores
        chosen.append(best)
        is_free[best] = False
        capacities[row_tasks[best]] -= 1
        if len(chosen) <= _MAX_GREEDY_RUNS:
            condition_on(best)
    rows = np.array(chosen, dtype=int)
    return [points[rows[row_tasks[rows] == task] % m] for task in range(len(capacities))]


def _is_new(points: FloatArray, existing: FloatArray) -> np.ndarray:
    """Return (m,) whether each point is neither in `existing` nor a repeat of an earlier row."""
    first = np.unique(np.vstack([existing, points]).round(13), axis=0, return_index=True)[1]
    return np.isin(len(existing) + np.arange(len(points)), first)
