"""Variance-based sensitivity indices, with intervals that include the surrogate's error.

Independent inputs get Sobol' indices. Dependent ones get Shapley effects (Owen, 2014): the variance
that an input explains beyond its predecessors, averaged over the permutations. An input i after the
set S explains c(S) - c(S and i), where c(S) = E Var(y | inputs in S) (Song et al., 2016).
"""

from collections.abc import Callable
from functools import partial
from itertools import permutations
from math import factorial

import numpy as np

from redouble.gp.sensitivity import bound_indices, estimate_sampling_error, sample_sobol_points
from redouble.orchestrator.models.conditional import ConditionalView, SuccessDistribution
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs.distribution import Distribution

_PROBE_COUNT = 256
_MAX_PERMUTATIONS = 120
_EVALUATION_BUDGET = 2**18  # in all, for one output
_MIN_POINTS = 2**9
_CONDITIONAL_POINT_COUNT = 2**13
_REPLICATE_COUNT = 8
_T_QUANTILE = 2.36  # Student's 97.5% quantile, for the mean of that many replicates


def compute_sensitivity(
    model: FittedModel, task: int, distribution: Distribution, *, overall: bool = False
) -> tuple[dict[str, FloatArray], float]:
    """Return a table's columns, (d,) or (d, outputs), and the error relative to the output's sd.

    The `overall` indices of a curve weight its entries by their variance.
    """
    if isinstance(model, ConditionalView):
        distribution = model.get_success_distribution(task) or distribution
    prediction = model.predict(distribution.sample_points(_PROBE_COUNT), task)
    mse, variances = np.nan_to_num([prediction.variance.mean(axis=0), prediction.mean.var(axis=0)])
    error = float(np.sqrt(mse.sum() / variances.sum())) if variances.sum() else 0.0
    errors = np.sqrt(mse / np.where(variances > 0, variances, np.inf))
    predict_mean = partial(model.mean, task=task)
    if distribution.is_independent:
        indices = vars(model.sensitivity(task))
        margins = dict.fromkeys(indices, estimate_sampling_error(indices["total"]))
    elif isinstance(distribution, SuccessDistribution) and distribution.base.is_independent:
        replicates = estimate_conditional_indices(predict_mean, distribution)
        indices = {name: values.mean(axis=0).clip(0, 1) for name, values in replicates.items()}
        margins = {name: _compute_margin(values) for name, values in replicates.items()}
    else:
        effects = estimate_shapley_effects(predict_mean, distribution, np.size(variances))
        indices = {"shapley": effects.mean(axis=0).clip(0, 1)}
        margins = {"shapley": _compute_margin(effects)}
    if overall and np.ndim(variances):
        weights, errors = variances / (variances.sum() or 1), np.array(error)
        indices = {name: np.nan_to_num(values) @ weights for name, values in indices.items()}
        margins = {name: np.nan_to_num(values) @ weights for name, values in margins.items()}
    columns = dict(indices)
    for name, values in indices.items():
        low, high = bound_indices(values, errors)
        columns[f"{name}_low"] = (low - margins[name]).clip(0, 1)
        columns[f"{name}_high"] = (high + margins[name]).clip(0, 1)
    return columns, error


def _compute_margin(replicates: FloatArray) -> FloatArray:
    return _T_QUANTILE * replicates.std(axis=0, ddof=1) / np.sqrt(_REPLICATE_COUNT)


def estimate_conditional_indices(
    function: Callable[[FloatArray], FloatArray], distribution: Distribution
) -> dict[str, FloatArray]:
    """Return replicates of the Sobol' indices of inputs that a region makes dependent.

    The definitions are those of Kucherenko, Tarantola and Annoni (2012): the first-order index of
    input i is 1 - c({i}) / Var y, and its total index is c(all but i) / Var y.
    """
    u = distribution.sample_points(_CONDITIONAL_POINT_COUNT)
    v = np.random.default_rng(0).permutation(sample_sobol_points(distribution.dimension, len(u)))
    y = function(u)

    def estimate_unexplained(fixed: np.ndarray) -> FloatArray:
        changes = np.nan_to_num(function(distribution.draw_conditional(u, fixed, v)) - y)
        return (changes**2 / 2).reshape(_REPLICATE_COUNT, -1, *y.shape[1:]).mean(axis=1)

    masks = np.eye(distribution.dimension, dtype=bool)
    variance = estimate_unexplained(np.zeros_like(masks[0]))
    variance = np.where(variance > (1e-13 * np.abs(y).max(axis=0)) ** 2, variance, np.inf)
    first_order = [np.isfinite(variance) - estimate_unexplained(mask) / variance for mask in masks]
    total = [estimate_unexplained(~mask) / variance for mask in masks]
    return {"first_order": np.stack(first_order, axis=1), "total": np.stack(total, axis=1)}


def estimate_shapley_effects(
    function: Callable[[FloatArray], FloatArray], distribution: Distribution, output_count: int = 1
) -> FloatArray:
    """Return (replicates, d) or (replicates, d, outputs) estimates, each of which sums to 1."""
    d = distribution.dimension
    is_exhaustive = factorial(d) <= _MAX_PERMUTATIONS
    max_count = _EVALUATION_BUDGET / (2**d if is_exhaustive else d) / np.sqrt(output_count)
    count = max(2 ** int(np.log2(max_count)), _MIN_POINTS)
    u, v = distribution.sample_points(count), sample_sobol_points(2 * d, count)[:, d:]
    if distribution.is_restricted or distribution.rows is not None:  # u and v do not form a net
        v = np.random.default_rng(0).permutation(v)
    else:
        u = distribution.draw(sample_sobol_points(2 * d, count)[:, :d])
    y = function(u)

    def compute_changes(rows: np.ndarray, fixed: frozenset[int]) -> FloatArray:
        """Return half the squared change at each point, whose mean is c(fixed)."""
        if len(fixed) == d:
            return 0 * y[rows]
        redrawn = distribution.draw_conditional(u[rows], np.isin(range(d), list(fixed)), v[rows])
        return (function(redrawn) - y[rows]) ** 2 / 2

    if is_exhaustive:
        plans = [(np.arange(count), [list(order) for order in permutations(range(d))])]
    else:  # a few points for each random order, which is enough since only the mean counts
        rng = np.random.default_rng(0)
        blocks = np.array_split(np.arange(count), 2 ** int(np.log2(_MAX_PERMUTATIONS)))
        orders = [rng.permutation(d).tolist() for _ in blocks[::2]]
        plans = [(rows, [orders[k // 2][:: (-1) ** k]]) for k, rows in enumerate(blocks)]
    gains = np.zeros((count, d, *y.shape[1:]))
    for rows, orders in plans:
        sets = {frozenset(order[:k]) for order in orders for k in range(d + 1)}
        changes_by_set = {fixed: compute_changes(rows, fixed) for fixed in sets}
        for order in orders:
            for k, j in enumerate(order):
                before, after = frozenset(order[:k]), frozenset(order[: k + 1])
                gains[rows, j] += (changes_by_set[before] - changes_by_set[after]) / len(orders)
    gains = gains.reshape(_REPLICATE_COUNT, -1, *gains.shape[1:]).mean(axis=1)
    totals = gains.sum(axis=1, keepdims=True)
    return gains / np.where(totals > (1e-13 * np.abs(y).max(axis=0)) ** 2, totals, np.inf)
