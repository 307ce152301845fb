"""The fast Walsh-Hadamard transform (Fino and Algazi, 1976)."""

import numpy as np

from redouble.gp.compiled.jit import compiled, compiled_internal
from redouble.gp.compiled.simd import LANES, hadamard, load, store

_BASE_SIZE = 4 * LANES
# Stages are finished within tiles that fit the L1 cache, and then the L2 cache.
_TILE_SIZES = (2**11, 2**15)


@compiled_internal
def _apply_stages(out: np.ndarray, start: int, length: int, stride: int) -> None:
    """Apply the butterflies of width `stride` and up within one tile, two stages at a time."""
    while 4 * stride <= length:
        for group in range(start, start + length, 4 * stride):
            for i in range(group, group + stride, LANES):
                a, b = load(out, i), load(out, i + stride)
                c, d = load(out, i + 2 * stride), load(out, i + 3 * stride)
                store(out, i, (a + b) + (c + d))
                store(out, i + stride, (a - b) + (c - d))
                store(out, i + 2 * stride, (a + b) - (c + d))
                store(out, i + 3 * stride, (a - b) - (c - d))
        stride *= 4
    if stride < length:
        for i in range(start, start + stride, LANES):
            a, b = load(out, i), load(out, i + stride)
            store(out, i, a + b)
            store(out, i + stride, a - b)


@compiled_internal
def _transform_short_rows(source: np.ndarray, out: np.ndarray) -> None:
    rows, n = source.shape
    for row in range(rows):
        for i in range(n):
            out[row, i] = source[row, i]
        stride = 1
        while stride < n:
            for i in range(n):
                if not i & stride:
                    a, b = out[row, i], out[row, i + stride]
                    out[row, i], out[row, i + stride] = a + b, a - b
            stride *= 2


@compiled
def apply_walsh_transform(source: np.ndarray, out: np.ndarray) -> None:
    """Write the unnormalised transform of each C-ordered row (rows, 2^m). `out` may be `source`."""
    rows, n = source.shape
    if n < _BASE_SIZE:
        _transform_short_rows(source, out)
        return
    l1_tile, l2_tile = min(n, _TILE_SIZES[0]), min(n, _TILE_SIZES[1])
    for start in range(0, rows * n, l1_tile):
        end = start + l1_tile
        for i in range(start, end, _BASE_SIZE):
            a, b = hadamard(load(source, i)), hadamard(load(source, i + LANES))
            c, d = hadamard(load(source, i + 2 * LANES)), hadamard(load(source, i + 3 * LANES))
            store(out, i, (a + b) + (c + d))
            store(out, i + LANES, (a - b) + (c - d))
            store(out, i + 2 * LANES, (a + b) - (c + d))
            store(out, i + 3 * LANES, (a - b) - (c - d))
        _apply_stages(out, start, l1_tile, min(n, _BASE_SIZE))
        if end % l2_tile == 0:
            _apply_stages(out, end - l2_tile, l2_tile, l1_tile)
        if end % n == 0:
            _apply_stages(out, end - n, n, l2_tile)
