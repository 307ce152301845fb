"""Finds the columns of a table that are functions of others, and so are not independent inputs.

A fit would vary such a column independently over its whole range. The means, probabilities and
Sobol' indices would then describe impossible runs.
"""

import numpy as np
from scipy.spatial.distance import cdist

from redouble.orchestrator.runs import FloatArray

_MIN_LEVELS = 8  # with fewer, a column may be predicted by chance
_EXACT_FIT_ERROR = 1e-3
_MIN_CORRELATION = 0.3
_MIN_INDEPENDENT_ERROR = 0.7  # the relative error of predicting a column from the inputs
_OMITTED_ERROR_RATIO = 0.6  # of an output's leave-one-out errors, with and without a column
_FULL_RATIO_RUN_COUNT = 12  # with fewer, that ratio shrinks in proportion
_MIN_RUN_COUNT = 6  # with fewer, the leave-one-out errors are uninformative
_SMALL_TABLE_RUN_COUNT = 16
_MAX_RESULT_ERROR = 0.3  # the relative error of predicting an output from one column
_FALSE_POSITIVE_RATE = 0.01  # for a table of independent inputs
_MAX_ROWS = 160
_MAX_COLUMNS = 64
_LENGTH_SCALES = (1, 3, 10)  # in units of the points' root mean square distance from the centre
_RIDGES = (1e-9, 1e-6, 1e-3, 1e-1)


def compute_unexplained_fractions(x: FloatArray, is_category: np.ndarray) -> FloatArray:
    """Return (d,) the fraction of each column's sd that the preceding columns do not predict.

    The fraction is about 1 for an independent column of `x` (n, d), and 1 with too few data.
    """
    fractions = np.ones(x.shape[1])
    x = np.random.default_rng(0).permutation(np.unique(x, axis=0))
    ranks = [np.unique(column, return_inverse=True)[1] for column in x.T]
    for j in range(1, min(len(fractions), _MAX_COLUMNS)):
        if any(_is_relabelling(ranks[k], ranks[j]) for k in range(j)):
            fractions[j] = 0
            continue
        # Keep one row per value, or a held-out run would be predicted from its duplicate.
        rows = np.sort(np.unique(x[:, j], return_index=True)[1])[:_MAX_ROWS]
        has_few_values = len(rows) < _MIN_LEVELS
        if is_category[j] or len(x) < _MIN_LEVELS or len(rows) < 3:
            continue
        # With few values, detect only an exact sum or product, which duplicates cannot imitate.
        rows = np.arange(min(len(x), _MAX_ROWS)) if has_few_values else rows
        columns = [
            np.eye(ranks[k].max() + 1)[ranks[k][rows]] if is_category[k] else x[rows, k : k + 1]
            for k in range(j)
        ]
        length_scales = () if has_few_values else _LENGTH_SCALES
        fraction = _compute_loo_error(np.hstack(columns), x[rows, j], length_scales)
        fractions[j] = 1 if has_few_values and fraction > _EXACT_FIT_ERROR else fraction
    return fractions


def is_omitted_input(x: FloatArray, column: FloatArray, y: FloatArray) -> bool:
    """Return whether `column` (n, k) is independent of `x` (n, d), and explains much of `y`."""
    points = np.column_stack([x, column, y])
    points = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
    points = np.random.default_rng(0).permutation(points)[:_MAX_ROWS]
    if len(points) < _MIN_RUN_COUNT:
        return False
    x, extended, y = points[:, : x.shape[1]], points[:, :-1], points[:, -1]
    if _compute_loo_error(x, extended[:, x.shape[1]], _LENGTH_SCALES) < _MIN_INDEPENDENT_ERROR:
        return False
    column = extended[:, x.shape[1] :]
    # With few runs, a second result also seems independent, but predicts the output by itself.
    may_be_result = len(y) < _SMALL_TABLE_RUN_COUNT and len(np.unique(column, axis=0)) > len(y) / 2
    if may_be_result and _compute_loo_error(column, y, _LENGTH_SCALES) < _MAX_RESULT_ERROR:
        return False
    before, after = (_compute_loo_error(inputs, y, _LENGTH_SCALES) for inputs in (x, extended))
    max_ratio = _OMITTED_ERROR_RATIO * min(len(y) / _FULL_RATIO_RUN_COUNT, 1)
    return before > _EXACT_FIT_ERROR and after < max_ratio * before


def find_correlated_columns(x: FloatArray, is_category: np.ndarray) -> np.ndarray:
    """Return a (d,) mask of the columns with a large and significant Spearman correlation."""
    from scipy.stats import norm, rankdata  # slow to load

    x = np.unique(x, axis=0)
    ranks = rankdata(x, axis=0) - (len(x) + 1) / 2
    ranks *= ~is_category / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)
    correlation = np.abs(np.triu(ranks.T @ ranks, 1))
    pair_count = x.shape[1] * (x.shape[1] - 1) / 2
    threshold = norm.isf(_FALSE_POSITIVE_RATE / 2 / pair_count) / np.sqrt(max(len(x) - 1, 1))
    is_significant = correlation > max(threshold, _MIN_CORRELATION)
    return is_significant.any(axis=0) | is_significant.any(axis=1)


def _is_relabelling(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two rank columns are monotonically related, or have the same few groups."""
    level_count = first.max(initial=0) + 1
    if len(first) < _MIN_LEVELS or level_count < 2 or second.max() + 1 != level_count:
        return False
    if level_count < _MIN_LEVELS:
        pair_count = len(np.unique(first * level_count + second))
        return pair_count == level_count <= len(first) / 3
    return bool((first == second).all() or (first + second == level_count - 1).all())


def _compute_loo_error(x: FloatArray, y: FloatArray, length_scales: tuple[int, ...]) -> float:
    """Return the least leave-one-out error of several ridge regressions, relative to y's sd.

    The kernels are linear and Gaussian, on values and on logarithms. With A = (K + ridge I)^-1, the
    leave-one-out residual of run i is (A y)_i / A_ii (Rasmussen and Williams, 2006, eq. 5.12).
    """
    errors = []
    for transform in (np.asarray, _log_transform):
        z = _standardise(transform(x)) / np.sqrt(x.shape[1])
        target = _standardise(transform(y))
        r2 = cdist(z, z, "sqeuclidean")
        for kernel in (z @ z.T, *(np.exp(-r2 / (2 * length**2)) for length in length_scales)):
            eigenvalues, vectors = np.linalg.eigh(kernel + 1)
            for ridge in _RIDGES:
                inverse = 1 / (np.maximum(eigenvalues, 0) + ridge)
                residuals = vectors @ (inverse * (target @ vectors)) / (vectors**2 @ inverse)
                errors.append(float(np.sqrt(np.mean(residuals**2))))
    return min(errors)


def _log_transform(values: FloatArray) -> FloatArray:
    """Return `values` with log |value| in the columns that have a constant sign."""
    has_one_sign = (values > 0).all(axis=0) | (values < 0).all(axis=0)
    return np.log(np.abs(values), out=values.copy(), where=has_one_sign)


def _standardise(values: FloatArray) -> FloatArray:
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    sd = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(sd > 0, sd, 1)
