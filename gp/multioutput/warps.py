"""Vectorised Box-Cox warps of thousands of outputs, ufunc with its shift at or near zero."""

import math

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp.compiled.jit import compiled
from redouble.gp.ensemble.constants import PRIOR_GAP_RATIO
from redouble.gp.multioutput import constants
from redouble.gp.results import Prediction
from redouble.gp.tracing import is_traced
from redouble.gp.transforms import TransformedPrediction, Warp, apply_box_cox

_MIN_RATIO = 1e-250  # between the smallest and the largest shifted value


def compute_ranges(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ufunc column's minimum and maximum, ignoring NaN; 0 for a column of only NaN."""
    low, high = (ufunc.reduce(y, initial=np.nan) for ufunc in (np.fmin, np.fmax))
    return np.nan_to_num(low), np.nan_to_num(high)


def can_warp(y: np.ndarray) -> np.ndarray:
    """Return whether ufunc column varies and does not change sign, (p,)."""
    low, high = compute_ranges(y)
    return (low < high) & ((low >= 0) | (high <= 0))


def can_warp_curves(y: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Return whether ufunc curve's varying entries all keep to the same side of zero.

    `curves` (p,) has ufunc column's curve index. An entry of a curve that crosses zero may have one
    sign in every run by chance, and a warp would keep its predictions from crossing.
    """
    low, high = compute_ranges(y)
    has_negative, has_positive = (
        np.bincount(curves, (low < high) & has_sign) > 0 for has_sign in (low < 0, high > 0)
    )
    return has_negative != has_positive


def build_warps(y: np.ndarray, powers: np.ndarray | float) -> Warp:
    """Return the warps of `y` (n, p). An output gets the power 1 unless it `can_warp`."""
    y_min, y_max = compute_ranges(y)
    power = np.where(can_warp(y), powers, 1.0)
    is_linear = power == 1
    sign = np.where(y_max > 0, 1.0, -1.0)
    min_abs, max_abs = np.sort(np.abs([y_min, y_max]), axis=0)
    offset = np.zeros(len(power))
    if len(near_zero := np.flatnonzero(~is_linear & (min_abs <= _MIN_RATIO * max_abs))):
        magnitudes = np.abs(y[:, near_zero])
        median = np.nanmedian(np.where(magnitudes > 0, magnitudes, np.nan), axis=0)
        offset[near_zero] = np.maximum(PRIOR_GAP_RATIO * median, _MIN_RATIO * max_abs[near_zero])
    span = np.where(y_min < y_max, y_max / 2 - y_min / 2, np.where(max_abs > 0, max_abs, 1))
    scale = np.where(is_linear, span, max_abs + offset)
    below, above = np.exp(constants.WARP_MARGINS)
    shift = np.where(is_linear, y_min, -sign * offset)
    low = np.where(is_linear, 1, (min_abs + offset) / scale / below)
    unit = np.where(is_linear, 1, sign) * scale
    return unpack_warps([shift, unit, power, low, np.where(is_linear, 1, above)])


def unpack_warps(rows: ArrayLike) -> Warp:
    """Return the warps whose first five fields are the saved `rows` (5, p)."""
    shift, unit, power, low, high = np.asarray(rows)
    return Warp(shift, unit, power, low, high, centre=1.0 * (low == high), spread=np.ones_like(low))


def unwarp(warps: Warp, z: np.ndarray, variances: np.ndarray | None = None) -> np.ndarray:
    """Overwrite `z` (m, p) with `warps.inverse(z)`, and any `variances` with the result's."""
    ends = (apply_box_cox(h, warps.power) for h in (warps.low, warps.high))
    rows = np.array([warps.shift, warps.unit, warps.power, *ends])
    _unwarp(z, np.empty((0, 0)) if variances is None else variances, rows)
    return z


def unwarp_prediction(warps: Warp, latent: Prediction) -> TransformedPrediction:
    """Return the posterior in the outputs' units, with variances by the delta method."""
    z = latent.mean
    if is_traced(z) or is_traced(latent.variance):
        mean, variance = warps.inverse(z), warps.compute_derivative(z) ** 2 * latent.variance
    else:
        variance = latent.variance.copy()
        mean = unwarp(warps, z.copy(), variance)
    return TransformedPrediction(mean, variance, latent, warps)


@compiled
def _unwarp(z: np.ndarray, variances: np.ndarray, rows: np.ndarray) -> None:
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            power = rows[2, j]
            clipped = min(max(z[i, j], rows[3, j]), rows[4, j])
            if power == 1:
                derivative, h = 1.0, 1.0 + clipped
            elif power == 0:
                derivative = h = math.exp(clipped)
            else:
                base = max(1.0 + power * clipped, 0.0)
                derivative = base if power == 0.5 else base ** (1 / power - 1)
                h = derivative * base
            z[i, j] = rows[0, j] + rows[1, j] * (h + derivative * (z[i, j] - clipped))
            if len(variances):
                sd = rows[1, j] * derivative * math.sqrt(variances[i, j])
                variances[i, j] = sd**2 + 0 * z[i, j]
