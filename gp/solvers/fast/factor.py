"""The fill-free factorisation U^H D U of a transformed Gram matrix (docs/methods/fast-model.md).

It replaces the explicit inverse of Sorokin et al., Algorithm 3.1. Tasks are in order of decreasing
size. `Blocks` maps (a, b), a <= b, to a (1, n_a) array whose entry i is at row i and column
i mod n_b of that block. `Vectors` holds a (rows, n_a) array per task, a row per right-hand side.

Every argument of the compiled functions is a C-ordered (rows, 2^m) array, real or complex. A single
row is broadcast if it is read, and receives the sum over the rows if it is written.
"""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from redouble.gp.compiled.jit import compiled
from redouble.gp.solvers.fast.space import allocate_aligned

Blocks = dict[tuple[int, int], np.ndarray]
Vectors = list[np.ndarray]

_PIVOTS_PER_LOG = 8  # pivots multiplied together before one logarithm; safe from 1e-38 to 1e38
_PADDING = 72  # between blocks, whose lengths of 2^m would map them all to the same cache sets


def compute_row_dots(left: Vectors, right: Vectors, row_count: int) -> np.ndarray:
    """Return the real inner products (row_count,) of corresponding rows of `left` and `right`."""
    out = np.zeros(row_count)
    for u, v in zip(left, right, strict=True):
        _add_row_dots(u, v, out)
    return out


def subtract_outer(blocks: Blocks, left: Vectors, right: Vectors) -> None:
    """blocks -= left right^H, summed over the rows."""
    for (a, b), block in blocks.items():
        subtract_tiled(block, left[a], right[b], True)


class PackedBlocks:
    """`blocks` that are views of one `flat` row; block (a, b) starts at offsets[a, b]."""

    def __init__(self, sizes: Sequence[int], dtype: type) -> None:
        pairs = list(combinations_with_replacement(range(len(sizes)), 2))
        self.flat = allocate_aligned(1, sum(sizes[a] + _PADDING for a, _ in pairs), dtype)
        self.offsets = np.zeros((len(sizes), len(sizes)), dtype=np.int64)
        self.blocks: Blocks = {}
        offset = 0
        for a, b in pairs:
            self.offsets[a, b], self.blocks[a, b] = (
                offset,
                self.flat[:, offset : offset + sizes[a]],
            )
            offset += sizes[a] + _PADDING


class LDLFactor:
    """Fill `blocks` with a matrix, then call `decompose`. The storage is reused."""

    def __init__(self, sizes: Sequence[int], dtype: type) -> None:
        self.sizes, self._dtype, self._task_count = tuple(sizes), dtype, len(sizes)
        self.blocks = self.allocate_blocks()
        pairs = combinations(range(self._task_count), 2)
        self.upper = {(a, b): allocate_aligned(1, sizes[a], dtype) for a, b in pairs}
        self.inverse_pivots = [allocate_aligned(1, n) for n in sizes]

    def allocate_blocks(self) -> Blocks:
        return PackedBlocks(self.sizes, self._dtype).blocks

    def allocate_vectors(self, row_count: int) -> Vectors:
        return [allocate_aligned(row_count, n, self._dtype) for n in self.sizes]

    def decompose(self) -> float:
        """Factorise in place. Return the log-determinant, finite only if positive definite."""
        log_determinant = 0.0
        for k, inverse in enumerate(self.inverse_pivots):
            log_determinant += invert_pivots(self.blocks[k, k], inverse)
            for a in range(k + 1, self._task_count):
                np.multiply(self.blocks[k, a], inverse, out=self.upper[k, a])
                for b in range(a, self._task_count):
                    subtract_folded(self.blocks[a, b], self.upper[k, a], self.blocks[k, b])
        return log_determinant

    def solve_forward(self, vectors: Vectors) -> None:
        """Apply U^-H in place."""
        for (k, a), block in self.upper.items():
            subtract_folded(vectors[a], block, vectors[k])

    def solve_diagonal(self, vectors: Vectors, out: Vectors | None = None) -> Vectors:
        """Apply D^-1."""
        out = [np.empty_like(vector) for vector in vectors] if out is None else out
        for vector, inverse, target in zip(vectors, self.inverse_pivots, out, strict=True):
            np.multiply(vector, inverse, out=target)
        return out

    def solve_backward(self, vectors: Vectors) -> None:
        """Apply U^-1 in place."""
        for (k, a), block in reversed(self.upper.items()):
            subtract_tiled(vectors[k], block, vectors[a], False)

    def solve(self, vectors: Vectors) -> None:
        """Apply the matrix's inverse in place."""
        self.solve_forward(vectors)
        self.solve_backward(self.solve_diagonal(vectors, vectors))

    def invert(self, out: Blocks) -> None:
        """Write the inverse's entries on the sparsity pattern to `out`, which may be `blocks`."""
        for k in reversed(range(self._task_count)):
            self._reset_row(out, k, self.inverse_pivots[k])
            self._subtract_off_diagonal(out, k, self.upper, out)
            self._subtract_on_diagonal(out, k, self.upper, out)

    def invert_squared(self, inverse: Blocks, out: Blocks) -> None:
        """Write the squared inverse on the sparsity pattern to `out`; `inverse` is from `invert`.


        It is the derivative of the inverse of (matrix - t I) at t = 0, so this repeats
        `decompose` and `invert` by the product rule.
        """
        tangents, d_upper, d_pivots = out, {}, []
        for (a, b), block in tangents.items():
            block.fill(-1.0 if a == b else 0.0)
        for k, reciprocal in enumerate(self.inverse_pivots):
            d_pivots.append(-tangents[k, k].real * reciprocal**2)
            for a in range(k + 1, self._task_count):
                d_upper[k, a] = tangents[k, a] * reciprocal + self.blocks[k, a] * d_pivots[k]
                for b in range(a, self._task_count):
                    subtract_folded(tangents[a, b], d_upper[k, a], self.blocks[k, b])
                    subtract_folded(tangents[a, b], self.upper[k, a], tangents[k, b])
        for k in reversed(range(self._task_count)):
            self._reset_row(out, k, d_pivots[k])
            for subtract in (self._subtract_off_diagonal, self._subtract_on_diagonal):
                subtract(out, k, d_upper, inverse)
                subtract(out, k, self.upper, out)

    def _reset_row(self, out: Blocks, k: int, diagonal: np.ndarray) -> None:
        np.copyto(out[k, k], diagonal)
        for a in range(k + 1, self._task_count):
            out[k, a].fill(0)

    def _subtract_off_diagonal(self, out: Blocks, k: int, upper: Blocks, z: Blocks) -> None:
        for a in range(k + 1, self._task_count):
            for b in range(k + 1, self._task_count):
                subtract_tiled(out[k, a], upper[k, b], z[min(a, b), max(a, b)], b > a)

    def _subtract_on_diagonal(self, out: Blocks, k: int, upper: Blocks, z: Blocks) -> None:
        for b in range(k + 1, self._task_count):
            subtract_tiled(out[k, k], upper[k, b], z[k, b], True)

    def invert_upper_row(self, a: int) -> Vectors:
        """Return blocks (a, a), (a, a + 1)... of U^-1, which has the sparsity pattern of U."""
        row: Vectors = [np.ones((1, self.sizes[a]), self._dtype)]
        for k in range(a + 1, self._task_count):
            block = np.zeros_like(row[0])
            for b, row_block in enumerate(row, start=a):
                subtract_tiled(block, row_block, self.upper[b, k], False)
            row.append(block)
        return row

    def get_zero_frequency(self) -> tuple[np.ndarray, np.ndarray]:
        """Return U (T, T) and D (T,) at frequency zero, the only frequency of a constant."""
        upper = np.eye(self._task_count)
        for pair, block in self.upper.items():
            upper[pair] = block[0, 0].real
        return upper, np.array([1 / inverse[0, 0] for inverse in self.inverse_pivots])


@compiled
def subtract_folded(out: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """out -= conj(u) * v, summed by index modulo out's length."""
    n = out.shape[1]
    for row in range(len(out)):
        target = out[row]
        for start in range(0, u.shape[1], n):
            left, right = u[0, start : start + n], v[row, start : start + n]
            for i in range(n):
                target[i] -= left[i].conjugate() * right[i]


@compiled
def subtract_tiled(out: np.ndarray, u: np.ndarray, v: np.ndarray, conjugate: bool) -> None:
    """out -= u * v, or u * conj(v), with v repeated to out's length."""
    n = v.shape[1]
    for row in range(len(v)):
        right, out_row, u_row = v[row], min(row, len(out) - 1), min(row, len(u) - 1)
        for start in range(0, out.shape[1], n):
            target, left = out[out_row, start : start + n], u[u_row, start : start + n]
            for i in range(n):
                target[i] -= left[i] * (right[i].conjugate() if conjugate else right[i])


@compiled
def add_tiled(out: np.ndarray, v: np.ndarray) -> None:
    """out += v, with v repeated to out's length."""
    n, right = v.shape[1], v[0]
    for start in range(0, out.shape[1], n):
        target = out[0, start : start + n]
        for i in range(n):
            target[i] += right[i]


@compiled
def fold(out: np.ndarray, v: np.ndarray, scale: float, constant: float) -> None:
    """out = constant + scale * v, summed by index modulo out's length."""
    n, target = out.shape[1], out[0]
    for i in range(n):
        target[i] = constant + scale * v[0, i]
    for start in range(n, v.shape[1], n):
        right = v[0, start : start + n]
        for i in range(n):
            target[i] += scale * right[i]


@compiled
def invert_pivots(pivots: np.ndarray, out: np.ndarray) -> float:
    """out = 1 / pivots. Return the sum of log(pivots), or NaN unless all are positive."""
    n, nonpositive_count, log_sum = pivots.shape[1], 0, 0.0
    for i in range(n):
        out[0, i] = 1 / pivots[0, i].real
        nonpositive_count += pivots[0, i].real <= 0
    group = min(n, _PIVOTS_PER_LOG)
    for start in range(0, n, group):
        product = 1.0
        for i in range(group):
            product *= out[0, np.uint64(start + i)]
        log_sum -= np.log(product)
    return np.nan if nonpositive_count else log_sum


@compiled
def _add_row_dots(u: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """out (rows,) += the real part of the sum of conj(u) * v along each row."""
    n = u.shape[1]
    for row in range(len(u)):
        left, right = u[row], v[row]
        # Four accumulators, so that consecutive additions do not depend on each other.
        sum0 = sum1 = sum2 = sum3 = 0.0
        for group in range(n // 4):
            sum0 += (left[4 * group].conjugate() * right[4 * group]).real
            sum1 += (left[4 * group + 1].conjugate() * right[4 * group + 1]).real
            sum2 += (left[4 * group + 2].conjugate() * right[4 * group + 2]).real
            sum3 += (left[4 * group + 3].conjugate() * right[4 * group + 3]).real
        for i in range(n - n % 4, n):
            sum0 += (left[i].conjugate() * right[i]).real
        out[row] += (sum0 + sum1) + (sum2 + sum3)
