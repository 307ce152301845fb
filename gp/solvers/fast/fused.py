"""The likelihood's linear algebra, fused into two passes over memory.

This is the arithmetic of `LDLFactor`, with loop tiling: each tile of one task's frequencies is
finished while it is in the L1 cache. It needs a net, and at least LANES runs per task.

Arrays are flat. Block (a, b) of `spectra`, `blocks` and `adjoint` starts at offsets[a, b], and
task a of a row of `data` or `residuals` at starts[a].
"""

import numpy as np

from redouble.gp.compiled.jit import compiled, compiled_internal
from redouble.gp.compiled.simd import INTEGER_BITS, LANES, ONE_BITS, load, store, sum_lanes, zeros
from redouble.gp.design import DIGIT_MASK, DIGITS

_TILE_SIZE = 256


@compiled_internal
def _copy_affine(
    out: np.ndarray, source: np.ndarray, start: int, count: int, slope: float, constant: float
) -> None:
    for i in range(start, start + count, LANES):
        store(out, i, slope * load(source, i) + constant)


@compiled
def eliminate(
    sizes: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    spectra: np.ndarray,
    blocks: np.ndarray,
    residuals: np.ndarray,
    data: np.ndarray,
    scales: np.ndarray,
    constants: np.ndarray,
    noise: np.ndarray,
    quadratic: np.ndarray,
) -> float:
    """Write 1 / D and U to `blocks` and U^-H (data - means) to `residuals`; add to `quadratic`.

    Returns the log-determinant, or NaN unless every pivot is positive.
    """
    tasks, (rows, width) = len(sizes), data.shape
    mantissas, exponents, signs = zeros() + 1.0, zeros(), zeros()
    for k in range(tasks):
        count, pivots = min(sizes[k], _TILE_SIZE), offsets[k, k]
        for start in range(0, sizes[k], count):
            # Each entry is initialised just before the first task's elimination reads it.
            for a in range(tasks if k == 0 else 0):
                if start < sizes[a]:
                    length = min(count, sizes[a])
                    for b in range(a, tasks):
                        index, shift = offsets[a, b] + start, noise[a] if a == b else 0.0
                        _copy_affine(blocks, spectra, index, length, scales[a, b], shift)
                        if start == 0:
                            blocks[0, index] += constants[a, b]
                    for row in range(rows):
                        index = row * width + starts[a] + start
                        _copy_affine(residuals, data, index, length, 1.0, 0.0)
            for i in range(start, start + count, LANES):
                pivot = load(blocks, pivots + i)
                store(blocks, pivots + i, 1.0 / pivot)
                # Multiplying the pivots as mantissas and exponents saves a logarithm of each.
                product, signs = mantissas * pivot, signs | pivot
                exponent = ((product >> DIGITS) | INTEGER_BITS) - (2.0**DIGITS + 1023)
                exponents = exponents + exponent
                mantissas = (product & DIGIT_MASK) | ONE_BITS
            for a in range(k + 1, tasks):
                base, mask = offsets[k, a], sizes[a] - 1
                for b in range(tasks - 1, a - 1, -1):
                    source, target = offsets[k, b], offsets[a, b]
                    for i in range(start, start + count, LANES):
                        upper = load(blocks, base + i) * load(blocks, pivots + i)
                        index = target + (i & mask)
                        store(blocks, index, load(blocks, index) - upper * load(blocks, source + i))
                        if b == a:  # the block's last use
                            store(blocks, base + i, upper)
            for row in range(rows):
                source, sums = row * width + starts[k], zeros()
                if start == 0:  # the optimal means cancel frequency zero
                    residuals[row, starts[k]] = 0.0
                for i in range(start, start + count, LANES):
                    residual = load(residuals, source + i)
                    sums = sums + residual * residual * load(blocks, pivots + i)
                quadratic[row] += sum_lanes(sums)
                for a in range(k + 1, tasks):
                    base, target, mask = offsets[k, a], row * width + starts[a], sizes[a] - 1
                    for i in range(start, start + count, LANES):
                        update = load(blocks, base + i) * load(residuals, source + i)
                        index = target + (i & mask)
                        store(residuals, index, load(residuals, index) - update)
    if sum_lanes((signs & -(2**63)) | ONE_BITS) < LANES:
        return np.nan
    log_determinant, lanes = np.log(2.0) * sum_lanes(exponents), np.empty(LANES)
    store(lanes, 0, mantissas)
    for mantissa in lanes:
        log_determinant += np.log(mantissa)
    return log_determinant


@compiled
def substitute(
    sizes: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    spectra: np.ndarray,
    blocks: np.ndarray,
    residuals: np.ndarray,
    row_weights: np.ndarray,
    scales: np.ndarray,
    adjoint: np.ndarray,
    d_scales: np.ndarray,
    d_constants: np.ndarray,
    d_noise: np.ndarray,
) -> None:
    """After `eliminate`, backpropagate K^-1 - sum(row_weights c c'), as `SpectralGram` does.

    `blocks` becomes K^-1 on the sparsity pattern, `residuals` c, and `adjoint` d loss / d
    `spectra`.
    """
    tasks, (rows, width) = len(sizes), residuals.shape
    for k in range(tasks - 1, -1, -1):
        count, pivots = min(sizes[k], _TILE_SIZE), offsets[k, k]
        for start in range(0, sizes[k], count):
            stop = start + count
            for row in range(rows):
                base = row * width + starts[k]
                for i in range(start, stop, LANES):
                    store(residuals, base + i, load(residuals, base + i) * load(blocks, pivots + i))
                for a in range(k + 1, tasks):
                    upper, source, mask = offsets[k, a], row * width + starts[a], sizes[a] - 1
                    for i in range(start, stop, LANES):
                        update = load(blocks, upper + i) * load(residuals, source + (i & mask))
                        store(residuals, base + i, load(residuals, base + i) - update)
            # Row k of the inverse is kept in `adjoint` until row k of U has been read.
            for a in range(k + 1, tasks):
                target = offsets[k, a]
                for b in range(k + 1, tasks):
                    upper, source = offsets[k, b], offsets[min(a, b), max(a, b)]
                    mask = sizes[min(a, b)] - 1
                    for i in range(start, stop, LANES):
                        previous = zeros() if b == k + 1 else load(adjoint, target + i)
                        update = load(blocks, upper + i) * load(blocks, source + (i & mask))
                        store(adjoint, target + i, previous - update)
            for a in range(k + 1, tasks):
                base = offsets[k, a]
                for i in range(start, stop, LANES):
                    inverse = load(adjoint, base + i)
                    update = load(blocks, base + i) * inverse
                    store(blocks, pivots + i, load(blocks, pivots + i) - update)
                    store(blocks, base + i, inverse)
            for a in range(k, tasks):
                base, mask, multiplicity = offsets[k, a], sizes[a] - 1, 1.0 if a == k else 2.0
                for row in range(rows):
                    left, right = row * width + starts[k], row * width + starts[a]
                    weight = row_weights[row]
                    for i in range(start, stop, LANES):
                        previous = load(blocks, base + i) if row == 0 else load(adjoint, base + i)
                        outer = load(residuals, left + i) * load(residuals, right + (i & mask))
                        store(adjoint, base + i, previous - weight * outer)
                if start == 0:
                    d_constants[k, a] = multiplicity * adjoint[0, base]
                inner, trace, slope = zeros(), zeros(), multiplicity * scales[k, a]
                for i in range(start, stop, LANES):
                    entries = load(adjoint, base + i)
                    inner, trace = inner + entries * load(spectra, base + i), trace + entries
                    store(adjoint, base + i, slope * entries)
                d_scales[k, a] += multiplicity * sum_lanes(inner)
                d_noise[k] += sum_lanes(trace) if a == k else 0.0
            if k + 1 < tasks:
                source, mask = offsets[k + 1, k + 1], sizes[k + 1] - 1
                for i in range(start, stop, LANES):
                    next_diagonal = load(adjoint, source + (i & mask))
                    store(adjoint, pivots + i, load(adjoint, pivots + i) + next_diagonal)
