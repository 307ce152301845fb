"""Distribution functions without SciPy, as piecewise Chebyshev series.

The pieces are halved until they agree with the function to about its own rounding.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import chebyshev

from redouble.gp.tracing import NotExportableError, trace_like
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.marginals import Marginal

if TYPE_CHECKING:
    from redouble.gp.ensemble.inputs import Axis

_TAIL_PROBABILITY = 2.0**-53
_DEGREE = 12
_NODES = chebyshev.chebpts2(2 * _DEGREE + 1)  # even nodes fit a series, and odd nodes check it
_TOLERANCE = 2.0**-40
_ROUNDING = 2.0**-48  # of a probability, and relative of an input
_MAX_PIECES = 8192


def evaluate_series(edges: np.ndarray, series: np.ndarray, x: Any) -> Any:
    """Return the values of a result of `tabulate_coordinate` at the traced (m,) `x`."""
    piece = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(series) - 1)
    low, high = (trace_like(edges, x).take(piece + side) for side in (0, 1))
    angle = np.arccos(np.clip(2 * (x - low) / (high - low) - 1, -1, 1))
    degrees = np.arange(_DEGREE + 1)
    coefficients = trace_like(series.ravel(), x).take(piece * len(degrees) + degrees)
    return (coefficients * np.cos(angle * degrees)).sum(axis=1)


def compute_normal_cdf(scores: Any) -> Any:
    """Return the standard normal distribution function of the traced (m,) `scores`."""
    return evaluate_series(*_tabulate_normal_cdf(), scores)


@cache
def _tabulate_normal_cdf() -> tuple[np.ndarray, np.ndarray]:
    inputs = Inputs({"score": {"distribution": "normal", "mean": 0, "sd": 1}})
    return tabulate_coordinate(inputs.marginals[0], None, "score")


def _find_range(marginal: Marginal) -> tuple[float, float]:
    """Return extreme quantiles, or less extreme ones for the few families where SciPy fails."""
    with suppress(ValueError, RuntimeError):
        low, high = marginal.frozen.ppf([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY])
        if -np.inf < low < high < np.inf:
            return low, high
    low, high = marginal.frozen.ppf([marginal.tail_mass, 1 - marginal.tail_mass])
    return low, high


def tabulate_coordinate(
    marginal: Marginal, axis: Axis | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the k + 1 edges of k pieces, and their (k, degree + 1) series.

    They map a physical input to the coordinate of `axis`, or without one to the unit interval.
    """
    coordinate: Callable[[np.ndarray], np.ndarray] = axis.transform if axis else np.asarray
    pending, edges, pieces = [_find_range(marginal)], [], list[np.ndarray]()
    while pending:
        low, high = pending.pop()
        x = low + (high - low) * (_NODES + 1) / 2
        u = marginal.to_unit(x).clip(0, 1)
        t = coordinate(u)
        rounding = np.abs(coordinate(np.minimum(u + _ROUNDING, 1)) - t)
        rounding += np.abs(coordinate(np.maximum(u - _ROUNDING, 0)) - t)
        width = (high - low) / max(abs(low), abs(high))
        tolerance = _TOLERANCE + rounding + np.ptp(t) * 2 * _ROUNDING / width
        if len(pieces) > _MAX_PIECES or not np.isfinite(t).all():
            raise NotExportableError(
                f"SciPy's distribution function of {name!r} is too rough to tabulate"
            )
        series = chebyshev.chebfit(_NODES[::2], t[::2], _DEGREE)
        if (
            np.all(np.abs(chebyshev.chebval(_NODES, series) - t) <= tolerance)
            or high - low < 1e-300
        ):
            edges.append(low)
            pieces.append(series)
        else:
            middle = low / 2 + high / 2
            pending += [(middle, high), (low, middle)]
    return np.array([*edges, high]), np.array(pieces)
