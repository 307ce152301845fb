"""Compiled loops for the input warp and the two correlation functions, and for their derivatives.

Both functions are made of e_l(s) = exp(-4^l s / 2) - 1 at a squared scaled distance s, for `LEVELS`
values of l. Each exponential is the fourth power of the one before, so all of them cost one series;
and each is kept as its difference from 1, which squaring neither blurs nor makes denormal.

Scaled coordinates come as `rows` (m, d) and `others` (n, d). `caps` (d,) bounds an input's squared
distance: that makes all the values of a categorical input equally far apart.

The loops are many and short, and padded to whole SIMD registers: one long loop would stall on its
data dependencies, and a scalar remainder would take as long as the rest.
"""

import math
from functools import partial

import numpy as np

from redouble.gp.compiled.jit import compiled, compiled_internal, compiled_sums

LEVELS = 6
_MAX_SQUARED_DISTANCE = 72.0  # beyond it, the correlation is below rounding error
_LANES = 8
_SERIES_THRESHOLD = 1e-4  # below which a warp's derivative is taken from its series
MAX_EXPONENT = 50.0

# LLVM inlines these; Numba's own inlining would take several times as long to compile.
_inlined = partial(compiled_internal, forceinline=True, fastmath={"contract"})


@compiled
def warp_inputs(
    t: np.ndarray, bend: np.ndarray, growth: np.ndarray, end: float, slopes: bool
) -> np.ndarray:
    """Apply `InputWarp` to `t` (m, a), giving (1, m, a). Bounded coordinates lie within ±`end`.

    With `slopes`, (4, m, a): the derivatives by `t`, `bend` and `growth` follow.
    """
    table = np.empty((4 if slopes else 1, *t.shape))
    for row in range(len(t)):
        for axis in range(t.shape[1]):
            coordinate, c, g = t[row, axis], bend[axis], growth[axis]
            clipped = min(max(coordinate, -end), end)
            rate = 1 / (1 + c * clipped)
            log_term = math.log1p(c * clipped) / c if c else clipped
            v = log_term + rate * (coordinate - clipped)
            expm1 = math.expm1(min(g * v, MAX_EXPONENT)) if g else 0.0
            table[0, row, axis] = value = expm1 / g if g else v
            if slopes:
                by_bend = clipped**2 * (2 / 3 * c * clipped - 0.5)
                if abs(c) > _SERIES_THRESHOLD:
                    by_bend = (clipped * rate - log_term) / c
                by_growth = v**2 * (0.5 + g * v / 3)
                if abs(g) > _SERIES_THRESHOLD:
                    by_growth = (v * (1 + expm1) - value) / g
                table[1, row, axis] = rate * (1 + expm1)
                by_bend -= clipped * rate**2 * (coordinate - clipped)
                table[2, row, axis] = by_bend * (1 + expm1)
                table[3, row, axis] = by_growth
    return table


@compiled
def compute_level_weights(shares: np.ndarray, smoothness: np.ndarray) -> np.ndarray:
    """Return (3, a, LEVELS): e_l's weights in the kernel, its decay and its d/d log smoothness."""
    weights = np.empty((3, len(shares), LEVELS))
    for axis in range(len(shares)):
        ratio, total, moment = 4.0 ** -smoothness[axis], 0.0, 0.0
        for level in range(LEVELS):
            total, moment = total + ratio**level, moment + level * ratio**level
        for level in range(LEVELS):
            weight = shares[axis] * ratio**level / total
            log_derivative = math.log(4) * smoothness[axis] * (moment / total - level)
            weights[0, axis, level] = weight
            weights[1, axis, level] = weight * 4.0**level
            weights[2, axis, level] = weight * log_derivative
    return weights


@_inlined
def _pad_count(count: int) -> int:
    return (count + _LANES - 1) // _LANES * _LANES


@_inlined
def _transpose_padded(rows: np.ndarray) -> np.ndarray:
    columns = np.zeros((rows.shape[1], _pad_count(len(rows))))
    for row in range(len(rows)):
        for axis in range(rows.shape[1]):
            columns[axis, row] = rows[row, axis]
    return columns


@_inlined
def _raise_level(term: float) -> float:
    term = term * term + (term + term)
    return term * term + (term + term)


@_inlined
def _sum_series(square: float) -> float:
    """Return e_0 at a sixteenth of the squared distance `square`, by its Taylor series."""
    x = min(square, _MAX_SQUARED_DISTANCE) * (-1 / 128)
    x2 = x * x
    high = (1 / 720 + x * (1 / 5040)) + x2 * (1 / 40320)
    return _raise_level(
        x + x2 * ((0.5 + x * (1 / 6)) + x2 * ((1 / 24 + x * (1 / 120)) + x2 * high))
    )


@_inlined
def _fill_axis_e0(
    centre: float, columns: np.ndarray, axis: int, cap: float, count: int, out: np.ndarray
) -> None:
    for index in range(count):
        out[index] = _sum_series(min((columns[axis, index] - centre) ** 2, cap))
    for index in range(count):
        out[index] = _raise_level(_raise_level(out[index]))


@_inlined
def _fill_radial_e0(
    point: np.ndarray, columns: np.ndarray, caps: np.ndarray, count: int, out: np.ndarray
) -> None:
    for index in range(count):
        out[index] = 0.0
    for axis in range(len(point)):
        centre, cap = point[axis], caps[axis]
        for index in range(count):
            out[index] += min((columns[axis, index] - centre) ** 2, cap)
    for index in range(count):
        out[index] = _sum_series(out[index])
    for index in range(count):
        out[index] = _raise_level(_raise_level(out[index]))


@_inlined
def _compute_levels(e0: float) -> tuple[float, ...]:
    e1 = _raise_level(e0)
    e2 = _raise_level(e1)
    e3 = _raise_level(e2)
    e4 = _raise_level(e3)
    return e0, e1, e2, e3, e4, _raise_level(e4)


@_inlined
def _load_weights(w: np.ndarray, k: int, a: int) -> tuple[float, ...]:
    """Return `w[k, a]` as a tuple, which stays in registers."""
    return w[k, a, 0], w[k, a, 1], w[k, a, 2], w[k, a, 3], w[k, a, 4], w[k, a, 5]


@_inlined
def _mix_levels(w: tuple[float, ...], e: tuple[float, ...]) -> float:
    return w[0] * e[0] + w[1] * e[1] + w[2] * e[2] + w[3] * e[3] + w[4] * e[4] + w[5] * e[5]


@_inlined
def _compute_decay(w: tuple[float, ...], e: tuple[float, ...]) -> float:
    """Return minus the derivative by half the squared distance."""
    return (w[0] + w[1] + w[2] + w[3] + w[4] + w[5]) + _mix_levels(w, e)


@_inlined
def _fill_row(
    point: np.ndarray,
    columns: np.ndarray,
    caps: np.ndarray,
    weights: np.ndarray,
    radial: bool,
    count: int,
    e0: np.ndarray,
    out: np.ndarray,
) -> None:
    for index in range(count):
        out[index] = 1.0
    for axis in range(1 if radial else len(point)):
        if radial:
            _fill_radial_e0(point, columns, caps, count, e0)
        else:
            _fill_axis_e0(point[axis], columns, axis, caps[axis], count, e0)
        w = _load_weights(weights, 0, axis)
        for index in range(count):
            out[index] *= 1.0 + _mix_levels(w, _compute_levels(e0[index]))


@compiled_sums
def compute_correlations(
    rows: np.ndarray,
    others: np.ndarray,
    caps: np.ndarray,
    weights: np.ndarray,
    radial: bool,
    lower: bool,
) -> np.ndarray:
    """Return the correlations (m, n); with `lower`, zero above the diagonal."""
    columns = _transpose_padded(others)
    correlations = np.zeros((len(rows), len(others)))
    e0 = np.empty(columns.shape[1])
    buffer = np.empty(columns.shape[1])
    for row in range(len(rows)):
        count = row + 1 if lower else len(others)
        _fill_row(rows[row], columns, caps, weights, radial, _pad_count(count), e0, buffer)
        for index in range(count):
            correlations[row, index] = buffer[index]
    return correlations


@compiled_sums
def compute_derivative_products(
    rows: np.ndarray,
    warp_derivatives: np.ndarray,
    caps: np.ndarray,
    weights: np.ndarray,
    radial: bool,
    gram: np.ndarray,
    precision: np.ndarray,
    solved: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return trace(P dK) (5, d) and dK @ solved (5, d, n), from the lower triangles of K and P.

    The derivatives are by each input's log length scale, log share, log smoothness, bend and
    growth; `warp_derivatives` (2, n, d) are those of `rows` by the last two. A radial K has no
    shares, and its one smoothness is at input 0.
    """
    columns = _transpose_padded(rows)
    bends = _transpose_padded(warp_derivatives[0])
    growths = _transpose_padded(warp_derivatives[1])
    dimension, width = columns.shape
    traces = np.zeros((5, dimension))
    products = np.zeros((5, dimension, width))
    e0, decay, dk = np.empty(width), np.empty(width), np.zeros((5, width))
    gram_row, p, alpha, mask = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for row in range(1, len(rows)):
        # These four stay zero from the diagonal on, which masks the padding.
        count, row_alpha = _pad_count(row), solved[row]
        for index in range(row):
            gram_row[index], p[index] = gram[row, index], precision[row, index]
        alpha[row - 1], mask[row - 1] = solved[row - 1], 1.0
        for axis in range(dimension):
            centre, cap = columns[axis, row], caps[axis]
            if not radial or axis == 0:
                w = _load_weights(weights, 0, axis)
                w_decay = _load_weights(weights, 1, axis)
                w_smoothness = _load_weights(weights, 2, axis)
                if radial:
                    _fill_radial_e0(rows[row], columns, caps, count, e0)
                    for index in range(count):
                        e = _compute_levels(e0[index])
                        decay[index] = mask[index] * _compute_decay(w_decay, e)
                        dk[2, index] = mask[index] * _mix_levels(w_smoothness, e)
                else:
                    _fill_axis_e0(centre, columns, axis, cap, count, e0)
                    for index in range(count):
                        e = _compute_levels(e0[index])
                        factor = _mix_levels(w, e)
                        cofactor = gram_row[index] / (1.0 + factor)
                        decay[index] = cofactor * _compute_decay(w_decay, e)
                        dk[1, index] = cofactor * factor
                        dk[2, index] = cofactor * _mix_levels(w_smoothness, e)
            bend, growth = bends[axis, row], growths[axis, row]
            for index in range(count):
                offset = columns[axis, index] - centre
                dk[0, index] = decay[index] * min(offset * offset, cap)
                e0[index] = decay[index] * offset  # reused as a buffer
            for index in range(count):
                dk[3, index] = e0[index] * (bend - bends[axis, index])
            for index in range(count):
                dk[4, index] = e0[index] * (growth - growths[axis, index])
            for kind in range(5):
                if radial and (kind == 1 or (kind == 2 and axis)):
                    continue
                trace, total = 0.0, 0.0
                for index in range(count):
                    trace += dk[kind, index] * p[index]
                    total += dk[kind, index] * alpha[index]
                    products[kind, axis, index] += dk[kind, index] * row_alpha
                products[kind, axis, row] += total
                traces[kind, axis] += 2 * trace
    return traces, products[:, :, : len(rows)]


@compiled_sums
def compute_gradient(
    rows: np.ndarray,
    others: np.ndarray,
    caps: np.ndarray,
    weights: np.ndarray,
    radial: bool,
    coefficients: np.ndarray,
) -> np.ndarray:
    """Return the gradient (m, d) of `compute_correlations(...) @ coefficients` by `rows`."""
    columns = _transpose_padded(others)
    gradients = np.empty(rows.shape)
    width = columns.shape[1]
    e0, gram_row, decay = np.empty(width), np.empty(width), np.empty(width)
    for row in range(len(rows)):
        _fill_row(rows[row], columns, caps, weights, radial, width, e0, gram_row)
        for axis in range(rows.shape[1]):
            centre, total = rows[row, axis], 0.0
            if not radial:
                _fill_axis_e0(centre, columns, axis, caps[axis], width, e0)
            if not radial or axis == 0:
                w, w_decay = _load_weights(weights, 0, axis), _load_weights(weights, 1, axis)
                for index in range(width):
                    e = _compute_levels(e0[index])
                    cofactor = 1.0 if radial else gram_row[index] / (1.0 + _mix_levels(w, e))
                    decay[index] = cofactor * _compute_decay(w_decay, e)
            for index in range(len(others)):
                total += coefficients[index] * decay[index] * (columns[axis, index] - centre)
            gradients[row, axis] = total
    return gradients


@compiled_sums
def integrate_levels(
    points: np.ndarray, nodes: np.ndarray, weights: np.ndarray, cap: float
) -> np.ndarray:
    """Return each e_l in one input, integrated by a quadrature rule, (m, LEVELS)."""
    integrals = np.empty((len(points), LEVELS))
    e0 = np.empty(len(nodes))
    columns = nodes.reshape(1, -1)
    for row in range(len(points)):
        _fill_axis_e0(points[row], columns, 0, cap, len(nodes), e0)
        s0, s1, s2, s3, s4, s5 = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for index in range(len(nodes)):
            e, w = _compute_levels(e0[index]), weights[index]
            s0, s1, s2 = s0 + w * e[0], s1 + w * e[1], s2 + w * e[2]
            s3, s4, s5 = s3 + w * e[3], s4 + w * e[4], s5 + w * e[5]
        for level, total in enumerate((s0, s1, s2, s3, s4, s5)):
            integrals[row, level] = total
    return integrals
