"""Runs at the extremes of the inputs, which test a model before its tolerance is claimed.

Evenly spread runs rarely reach a corner or a tail, which is where a simulator most often changes
its behaviour. docs/methods/allocation.md has the method.
"""

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtr, ndtri

from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.registry import get_goal
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.inputs import Inputs

# The journal keeps these reasons, and they identify the rounds.
EXTREMES_REASON = "a check at the inputs' extremes"
FOLLOW_UP_REASON = "runs around the extremes that were mispredicted"

_MAX_RUNS = 256  # more runs miss a region of probability 0.01 with probability under 0.1
_MAX_BATCH_FRACTION = 0.25  # of the runs so far, for a batch above the minimum size
# Columns of the Hadamard matrices by order. The first ones give every combination of signs.
_COLUMN_ORDERS = {2: (0, 1), 4: (0, 1, 2, 3), 8: (0, 1, 2, 4, 7, 3, 5, 6)}
_NORMAL_SCORE = 2.2  # of each input; it keeps a run off the bounds of a range
_MIN_RADIUS = 3.1  # in normal scores; a half-space beyond it has the probability 0.001
_MAX_EXCESS_RADIUS = 2.5  # over that of a typical point, in unbounded inputs
_PROBE_COUNT = 4096
_MAX_EXCESS = 4.0  # the ratio of actual to predicted errors above which runs are mispredicted
_MAX_FOLLOWED_RUNS = 2
# On the normal scores of a mispredicted run: one point lies further in, and three beside it.
_FOLLOW_UP_FACTORS = np.vstack([np.full(4, 0.8), 0.95 + 0.35 * hadamard(4)[1:, ::-1]])


def compute_extreme_points(inputs: Inputs, gradient: FloatArray, pair_count: int) -> FloatArray:
    """Return (2 x pair_count, d) unit points, in mirrored pairs along orthogonal diagonals.

    The first pair follows the signs of the (d,) `gradient`, where the output is probably extreme.
    """
    dimension, distribution = len(gradient), inputs.distribution
    ranks = np.argsort(np.argsort(-np.abs(gradient), kind="stable"))
    columns = np.array(_COLUMN_ORDERS[pair_count])[ranks % pair_count]
    signs = hadamard(pair_count)[:, columns] * np.copysign(1, gradient)
    signs = np.stack([signs, -signs], axis=1).reshape(-1, dimension)
    score = max(_NORMAL_SCORE, _MIN_RADIUS / np.sqrt(dimension))
    unbounded_score = min(score, 1 + _MAX_EXCESS_RADIUS / np.sqrt(dimension))
    v = ndtr(signs * np.where(np.isinf(inputs.bounds).any(axis=1), unbounded_score, score))
    for index, count in inputs.categories.items():  # which have no extremes
        if count > 2:
            v[:, index] = ((np.arange(len(v)) + index) % count + 0.5) / count
    points = distribution.draw(v)
    is_replaced = ~distribution.is_feasible(points) | (distribution.rows is not None)
    if is_replaced.any():
        probes = distribution.sample_points(_PROBE_COUNT)
        points[is_replaced] = probes[((probes - 0.5) @ signs[is_replaced].T).argmax(axis=0)]
    return points


def choose_extreme_points(state: CampaignState, fit: FitDiagnostics) -> dict[int, FloatArray]:
    """Return (m, d) unit points by task, unless the claim has been tested at the extremes."""
    is_tested = any(summary.reason == EXTREMES_REASON for summary in state.rounds)
    if is_tested or state.claimed_round == len(state.rounds) or not fit.data.is_smooth:
        return {}
    goal, inputs, points = get_goal(state), state.manifest.inputs, {}
    fixed = goal.get_fixed_inputs(fit)
    for task in goal.targets:
        is_run = np.isfinite(fit.values[task])
        x, y = fit.points[task][is_run], fit.values[task][is_run]
        if not 0 < len(y) <= _MAX_RUNS:
            continue
        gradient = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0] * np.isnan(fixed[0])
        # A focused goal has explored already, so it needs fewer pairs.
        pair_counts = [n for n in _COLUMN_ORDERS if 2 * n <= _MAX_BATCH_FRACTION * len(y)]
        pair_count = max([4 if goal.covers_domain else 2, *pair_counts])
        new = compute_extreme_points(inputs, gradient, pair_count)
        values = fixed[np.linspace(0, len(fixed) - 1, len(new)).round().astype(int)]
        new = np.where(np.isnan(values), new, values)
        points[task] = _drop_duplicates(fit, task, new[inputs.distribution.is_feasible(new)])
    return points


def choose_follow_up_points(state: CampaignState, fit: FitDiagnostics) -> dict[int, FloatArray]:
    """Return (m, d) unit points by task, around any extreme runs that the model mispredicted."""
    last, distribution, points = state.rounds[-1], state.manifest.inputs.distribution, {}
    excess = last.check.excess if last.reason == EXTREMES_REASON and last.check else 0
    # A focused goal's acquisition function handles a misprediction that affects the answer.
    if excess <= _MAX_EXCESS or not get_goal(state).covers_domain or distribution.rows is not None:
        return {}
    factors = _FOLLOW_UP_FACTORS[:, np.arange(distribution.dimension) % len(_FOLLOW_UP_FACTORS)]
    for task, is_focused in enumerate(fit.is_focused):
        rows = np.flatnonzero(is_focused)
        errors = np.nan_to_num(np.abs(fit.compute_residuals(task)[rows]))
        order = np.argsort(-errors, kind="stable")[:_MAX_FOLLOWED_RUNS]
        rows = rows[order[errors[order] > errors.max(initial=0) / _MAX_EXCESS]]
        scores = ndtri(distribution.map_to_uniform(fit.points[task][rows]).clip(1e-12, 1 - 1e-12))
        v = ndtr(scores[:, None] * factors).reshape(-1, distribution.dimension)
        new = distribution.draw(v[distribution.is_accepted(v)])
        points[task] = _drop_duplicates(fit, task, new)
    return points


def _drop_duplicates(fit: FitDiagnostics, task: int, new: FloatArray) -> FloatArray:
    """Return the `new` unit points whose physical inputs repeat no earlier point or run."""
    inputs, existing = fit.data.manifest.inputs, fit.data.points[task]
    centred = inputs.to_unit(inputs.from_unit(np.vstack([existing.clip(0, 1), new]))).round(12)
    first_rows = np.unique(centred, axis=0, return_index=True)[1]
    return new[np.isin(len(existing) + np.arange(len(new)), first_rows)]
