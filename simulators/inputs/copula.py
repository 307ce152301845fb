"""The Gaussian copula that gives marginals specified Pearson correlations (Nataf's model).

Write a standardised input as sum_k a_k H_k(z), in orthonormal Hermite polynomials of its normal
score. If two scores have the correlation r, the inputs have sum_k a_k b_k r^k, by Mehler's formula.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from redouble.simulators.errors import SetupError, require_known
from redouble.simulators.inputs.marginals import Marginal

Correlations = tuple[tuple[str, str, float], ...]

_SCORES = np.linspace(-8, 8, 801)
_DEGREE = 80
_MIN_EIGENVALUE = 1e-6
_PROJECTION_COUNT = 200
_DECIMALS = 3  # of a suggested correlation
_MAX_SUGGESTIONS = 20


def read_correlations(entries: Any, names: Sequence[str]) -> Correlations:
    """Return each pair once, in the inputs' order, omitting zero correlations."""
    example = 'such as [("load", "wind", 0.5)]'
    if entries is None:
        return ()
    if not isinstance(entries, list | tuple):
        raise SetupError(f"`correlations` is a list, {example}, not {entries!r:.100}.")
    by_pair: dict[tuple[int, int], float] = {}
    for entry in entries:
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise SetupError(f"A correlation is two names and a number, {example}: {entry!r:.100}.")
        *pair, value = entry
        require_known("input", pair, names, "the correlations")
        if isinstance(value, bool) or not isinstance(value, Real) or not -1 <= float(value) <= 1:
            raise SetupError(f"A correlation is a number from -1 to 1, not {value!r}.")
        i, j = sorted(map(names.index, pair))
        if i == j:
            raise SetupError(f"A correlation needs two different inputs, not {pair[0]!r} twice.")
        if by_pair.setdefault((i, j), float(value)) != value:
            raise SetupError(f"There are two correlations of {names[i]!r} and {names[j]!r}.")
    return tuple((names[i], names[j], r) for (i, j), r in sorted(by_pair.items()) if r)


def fit_score_correlation(
    correlations: Correlations, names: Sequence[str], marginals: Sequence[Marginal]
) -> np.ndarray:
    """Return the normal scores' (d, d) correlations, or raise with the nearest feasible set."""
    from scipy.optimize import brentq

    indices = sorted({names.index(name) for entry in correlations for name in entry[:2]})
    series = {j: _expand_in_hermite(names[j], marginals[j]) for j in indices}

    def compute_pearson(r: float, i: int, j: int, target: float = 0.0) -> float:
        return float(np.polynomial.polynomial.polyval(r, series[i] * series[j])) - target

    matrix, causes = np.eye(len(names)), []
    for first, second, value in correlations:
        i, j = names.index(first), names.index(second)
        low, high = compute_pearson(-1, i, j), compute_pearson(1, i, j)
        if low < value < high:
            matrix[i, j] = matrix[j, i] = brentq(compute_pearson, -1, 1, (i, j, value), xtol=1e-14)
        else:
            matrix[i, j] = matrix[j, i] = math.copysign(1, value)
            causes.append(f"that of {first!r} and {second!r} lies between {low:.3f} and {high:.3f}")
    block = np.ix_(indices, indices)
    if not causes and np.linalg.eigvalsh(matrix[block])[0] > _MIN_EIGENVALUE:
        return matrix
    # The margin keeps the matrix positive definite when the suggestion is rounded.
    matrix[block] = _find_nearest_correlation(matrix[block], 2 * len(indices) * 10.0**-_DECIMALS)
    nearest = [
        (names[i], names[j], value)
        for i, j in combinations(indices, 2)
        if (value := math.trunc(compute_pearson(matrix[i, j], i, j) * 10**_DECIMALS))
    ]
    suggested = [(a, b, value / 10**_DECIMALS) for a, b, value in nearest[:_MAX_SUGGESTIONS]]
    cause = causes[0] if causes else "they contradict each other, as a pair that is left out has 0"
    raise SetupError(
        f"These marginals cannot have these correlations: {cause}. The nearest that they can have "
        f"are {suggested}{' and more' * (len(nearest) > len(suggested))}."
    )


def _expand_in_hermite(name: str, marginal: Marginal) -> np.ndarray:
    """Return the (degree + 1,) coefficients a_k, of which the first is 0."""
    from scipy.special import ndtr

    if marginal.value_count:
        raise SetupError(f"Only a continuous input can have a correlation, and {name!r} is not.")
    frozen = marginal.frozen
    if not (np.isfinite(marginal.support).all() or np.isfinite(frozen.var())):
        raise SetupError(f"The input {name!r} has no finite variance, and so no correlation.")
    tails = ndtr(-np.abs(_SCORES))
    if marginal.tail_mass > 2.0**-30:  # its quantile function fails beyond this
        tails = tails.clip(marginal.tail_mass)
    with np.errstate(all="ignore"):
        x = np.where(_SCORES < 0, frozen.ppf(tails), frozen.isf(tails))
    x = np.where(np.isfinite(x), x, marginal.from_unit(ndtr(_SCORES)))
    weights = np.exp(-0.5 * _SCORES**2)
    weights /= weights.sum()
    x = (x - weights @ x) / np.ptp(x)
    x /= np.sqrt(weights @ x**2)
    series, previous, current = np.zeros(_DEGREE + 1), np.zeros_like(x), np.ones_like(x)
    for k in range(1, _DEGREE + 1):
        following = (_SCORES * current - math.sqrt(k - 1) * previous) / math.sqrt(k)
        previous, current = current, following
        series[k] = weights @ (x * current)
    return series


def _find_nearest_correlation(matrix: np.ndarray, min_eigenvalue: float) -> np.ndarray:
    """Return the nearest correlation matrix, by alternating projections (Higham, 2002)."""
    correction = np.zeros_like(matrix)
    for _ in range(_PROJECTION_COUNT):
        values, vectors = np.linalg.eigh(matrix - correction)
        positive = (vectors * values.clip(min_eigenvalue)) @ vectors.T
        correction += positive - matrix
        matrix = positive - np.diag(positive.diagonal() - 1)
    sds = np.sqrt(positive.diagonal())
    return positive / sds / sds[:, None]
