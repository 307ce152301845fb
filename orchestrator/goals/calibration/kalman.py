"""Solves in linear time with the covariance of errors that are correlated along a curve.

Error i is h_i a_i + sqrt(d_i) e_i, where e is white noise, and a is a Markov process of unit
variance with correlation phi = exp(-gap / length) between neighbours. The Kalman filter (Kalman,
1960) applies their covariance's Cholesky factor L without forming it (Schweppe, 1965). With P the
variance of a_i given earlier errors, the innovation variance is S = h^2 P + d, the gain P h / S.
"""

import math

import numpy as np

from redouble.gp.compiled.jit import compiled

_LANE_COUNT = 4  # points that are filtered together, since a point's steps are sequential
_GAP_TOLERANCE = 1e-10  # a smaller relative difference between gaps is rounding error


@compiled
def run_kalman_filter(
    values: np.ndarray,
    diagonal: np.ndarray,
    loadings: np.ndarray,
    lengths: np.ndarray,
    order: np.ndarray,
    gaps: np.ndarray,
    curves: np.ndarray,
    solve: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the innovations of `values` or, with `solve`, (L L')^-1 values; and S (m, n).

    Args:
        values: (m, n, k).
        diagonal: (m, n) the d.
        loads: (m, n) the h.
        lengths: (m, c) each curve's.
        order: (n,) the errors' indices, sorted by series and then by coordinate.
        gaps: (n,) in that order, the distance to the previous error; infinite at a series' start.
        curves: (n,) in that order, the column of `lengths`.
        solve: whether to run the backward pass too.
    """
    m, n, k = values.shape
    result = np.empty_like(values)
    variances = np.empty((m, n))
    phis = np.empty((n, _LANE_COUNT))
    gains = np.empty((n, _LANE_COUNT))
    for first in range(0, m, _LANE_COUNT):
        lanes = min(_LANE_COUNT, m - first)
        states = np.zeros((lanes, k))
        state_variances = np.ones(lanes)
        for step in range(n):
            i = order[step]
            gap = gaps[step]
            is_new_gap = step == 0 or not abs(gap - gaps[step - 1]) <= _GAP_TOLERANCE * gap
            for lane in range(lanes):
                point = first + lane
                if is_new_gap or gap == np.inf:
                    phi = math.exp(-gap / lengths[point, curves[step]])
                else:
                    phi = phis[step - 1, lane]
                forecast_variance = phi * phi * state_variances[lane] + (1.0 - phi * phi)
                loading = loadings[point, i]
                variance = loading * loading * forecast_variance + diagonal[point, i]
                precision = 1.0 / variance
                gain = forecast_variance * loading * precision
                state_variances[lane] = forecast_variance * diagonal[point, i] * precision
                variances[point, i] = variance
                phis[step, lane] = phi
                gains[step, lane] = gain
                if k == 1:  # the usual case, in which a loop would cost more than its work
                    forecast = phi * states[lane, 0]
                    result[point, i, 0] = values[point, i, 0] - loading * forecast
                    states[lane, 0] = forecast + gain * result[point, i, 0]
                    continue
                for j in range(k):
                    forecast = phi * states[lane, j]
                    result[point, i, j] = values[point, i, j] - loading * forecast
                    states[lane, j] = forecast + gain * result[point, i, j]
        for lane in range(lanes * solve):
            point = first + lane
            state = np.zeros(k)
            for step in range(n - 1, -1, -1):
                i, gain = order[step], gains[step, lane]
                for j in range(k):
                    solved = result[point, i, j] / variances[point, i] + gain * state[j]
                    state[j] = phis[step, lane] * (state[j] - loadings[point, i] * solved)
                    result[point, i, j] = solved
    return result, variances
