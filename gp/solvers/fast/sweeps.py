"""Compiled loops for the product kernel Q0 along a task's sequence, and for their adjoints.

Nothing of size n x d need be stored. Point i of a sequence is the sum, in its group, of point
i mod BLOCK and of the first point of i's block, so `sequence` gives any difference:

    is_net                     whether the group is XOR, and not addition modulo 1
    first_block (2, d, BLOCK)  its digits, then their `spread_digits`, both as floats + 1
    starts (blocks, d)         the digits of each block's first point
    origins (m, d)             the task's shift minus each other point

A fit evaluates the same columns at every step. Reading a point's four kernels from a table in the
CPU cache is twice as fast as computing them. Q0 is eq. (2.4) of Sorokin et al., minus its constant.

Several threads may run a `*_segments` function at once. Each claims the next segment
through the `progress` counters, without the GIL, and returns whether every segment is finished.
"""

import numpy as np

from redouble.gp.compiled.jit import compiled, compiled_internal
from redouble.gp.compiled.simd import LANES, fetch_add, load, store, sum_lanes, zeros
from redouble.gp.design import DIGIT_MASK
from redouble.gp.kernels.product import (
    ORDER_COUNT,
    accumulate_gradient,
    compiled_spread,
    evaluate_kernels,
    multiply_factor,
)

Tables = tuple[bool, np.ndarray, np.ndarray, np.ndarray]

BLOCK = 256
SEGMENT = 2 * BLOCK  # the points that a thread claims at a time

_CLAIMED, _FINISHED = 0, 1
_MAX_POLLS = 20_000  # about 0.1 ms: long enough for a running thread to finish its segment


@compiled_internal
def _add_digits(is_net: bool, start: int, origin: int) -> int:
    return start ^ origin if is_net else (start + origin) & DIGIT_MASK


@compiled
def fill_columns(
    sequence: Tables, weights: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """Write Q0 at points first..last-1 into `out` (m, n), whose n is at least LANES."""
    is_net, first_block, starts, origins = sequence
    dimension, n = len(weights), out.shape[1]
    count = min(n, BLOCK)
    for row in range(len(origins)):
        for begin in range(first, last, BLOCK):
            index = row * n + begin
            for i in range(0, count, LANES):
                store(out, index + i, zeros())
            for j in range(dimension):
                offset = _add_digits(is_net, starts[begin // BLOCK, j], origins[row, j])
                spread_offset = compiled_spread(offset)
                order_weights = weights[j, 0], weights[j, 1], weights[j, 2], weights[j, 3]
                for i in range(0, count, LANES):
                    digits = load(first_block, j * BLOCK + i)
                    spread = load(first_block, (dimension + j) * BLOCK + i)
                    kernels = evaluate_kernels(is_net, digits, spread, offset, spread_offset)
                    store(
                        out,
                        index + i,
                        multiply_factor(load(out, index + i), order_weights, kernels),
                    )


@compiled_internal
def _add_gradient(
    sequence: Tables,
    weights: np.ndarray,
    adjoint: np.ndarray,
    gradient: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Add to `gradient` (d, 4) the part from points first..last-1.

    `adjoint` (1, n) is d loss / d Q0, times Q0 + 1.
    """
    is_net, first_block, starts, origins = sequence
    dimension = len(weights)
    for begin in range(first, last, BLOCK):
        for j in range(dimension):
            offset = _add_digits(is_net, starts[begin // BLOCK, j], origins[0, j])
            spread_offset = compiled_spread(offset)
            order_weights = weights[j, 0], weights[j, 1], weights[j, 2], weights[j, 3]
            sums = zeros(), zeros(), zeros(), zeros()
            for i in range(0, BLOCK, LANES):
                digits = load(first_block, j * BLOCK + i)
                spread = load(first_block, (dimension + j) * BLOCK + i)
                kernels = evaluate_kernels(is_net, digits, spread, offset, spread_offset)
                sums = accumulate_gradient(sums, load(adjoint, begin + i), order_weights, kernels)
            for order in range(ORDER_COUNT):
                gradient[j, order] += sum_lanes(sums[order])


@compiled
def tabulate_kernels(sequence: Tables, table: np.ndarray) -> None:
    """Store the four kernels in `table` (blocks, d, 4 x BLOCK), for the first of `origins`."""
    is_net, first_block, starts, origins = sequence
    blocks, dimension, _ = table.shape
    for block in range(blocks):
        for j in range(dimension):
            offset = _add_digits(is_net, starts[block, j], origins[0, j])
            for i in range(0, BLOCK, LANES):
                digits = load(first_block, j * BLOCK + i)
                spread = load(first_block, (dimension + j) * BLOCK + i)
                kernels = evaluate_kernels(is_net, digits, spread, offset, compiled_spread(offset))
                index = ORDER_COUNT * ((block * dimension + j) * BLOCK + i)
                for order in range(ORDER_COUNT):
                    store(table, index + order * LANES, kernels[order])


@compiled
def add_products(columns: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out (m, outputs) += columns (m, n) @ coefficients (outputs, n).T, n a multiple of LANES.

    Unlike BLAS it starts no threads, and a row's result does not depend on the other rows.
    """
    rows, n = columns.shape
    tile_size = min(n, 4 * BLOCK)
    for begin in range(0, n, tile_size):
        for row in range(rows):
            for output in range(len(coefficients)):
                sums = zeros()
                for i in range(begin, begin + tile_size, LANES):
                    sums = sums + load(columns, row * n + i) * load(coefficients, output * n + i)
                out[row, output] += sum_lanes(sums)


@compiled_internal
def _fill_from_table(
    table: np.ndarray, weights: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    dimension = len(weights)
    for begin in range(first, last, BLOCK):
        for i in range(0, BLOCK, LANES):
            store(out, begin + i, zeros())
        for j in range(dimension):
            order_weights = weights[j, 0], weights[j, 1], weights[j, 2], weights[j, 3]
            for i in range(0, BLOCK, LANES):
                index = ORDER_COUNT * (begin * dimension + j * BLOCK + i)
                k1, k2 = load(table, index), load(table, index + LANES)
                k3, k4 = load(table, index + 2 * LANES), load(table, index + 3 * LANES)
                kernels = k1, k2, k3, k4
                store(out, begin + i, multiply_factor(load(out, begin + i), order_weights, kernels))


@compiled_internal
def _add_gradient_from_table(
    table: np.ndarray,
    weights: np.ndarray,
    adjoint: np.ndarray,
    gradient: np.ndarray,
    first: int,
    last: int,
) -> None:
    dimension = len(weights)
    for begin in range(first, last, BLOCK):
        for j in range(dimension):
            order_weights = weights[j, 0], weights[j, 1], weights[j, 2], weights[j, 3]
            sums = zeros(), zeros(), zeros(), zeros()
            for i in range(0, BLOCK, LANES):
                index = ORDER_COUNT * (begin * dimension + j * BLOCK + i)
                k1, k2 = load(table, index), load(table, index + LANES)
                k3, k4 = load(table, index + 2 * LANES), load(table, index + 3 * LANES)
                kernels = k1, k2, k3, k4
                sums = accumulate_gradient(sums, load(adjoint, begin + i), order_weights, kernels)
            for order in range(ORDER_COUNT):
                gradient[j, order] += sum_lanes(sums[order])


@compiled_internal
def _wait_for_segments(progress: np.ndarray, point_count: int) -> bool:
    polls = 0
    while polls < _MAX_POLLS and fetch_add(progress, _FINISHED, 0) < point_count:
        polls += 1
    return polls < _MAX_POLLS


@compiled
def evaluate_segments(
    sequence: Tables,
    table: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    progress: np.ndarray,
) -> bool:
    """Write Q0 into `values` (1, n). `table` holds the leading blocks' kernels."""
    n = values.shape[1]
    while True:
        first = fetch_add(progress, _CLAIMED, SEGMENT)
        if first >= n:
            return _wait_for_segments(progress, n)
        last = min(n, first + SEGMENT)
        if last <= len(table) * BLOCK:
            _fill_from_table(table, weights, values, first, last)
        else:
            fill_columns(sequence, weights, values, first, last)
        fetch_add(progress, _FINISHED, last - first)


@compiled
def differentiate_segments(
    sequence: Tables,
    table: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    adjoint: np.ndarray,
    gradients: np.ndarray,
    progress: np.ndarray,
) -> bool:
    """Add each segment's d loss / d `weights` to `gradients`. Overwrites `adjoint`."""
    n = values.shape[1]
    while True:
        first = fetch_add(progress, _CLAIMED, SEGMENT)
        if first >= n:
            return _wait_for_segments(progress, n)
        last, gradient = min(n, first + SEGMENT), gradients[first // SEGMENT]
        for i in range(first, last, LANES):
            store(adjoint, i, load(adjoint, i) * (load(values, i) + 1.0))
        if last <= len(table) * BLOCK:
            _add_gradient_from_table(table, weights, adjoint, gradient, first, last)
        else:
            _add_gradient(sequence, weights, adjoint, gradient, first, last)
        fetch_add(progress, _FINISHED, last - first)
