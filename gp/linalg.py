"""Matrix factorisations, triangular solves, distances and chunking. See `tracing` for tracers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, blas, cho_solve, cholesky, lapack
from scipy.spatial.distance import cdist

from redouble.gp.tracing import Tracer, is_traced, trace_like

type Indices = np.ndarray | slice

_CHUNK_ROWS = 2**15


def map_chunks(compute: Callable[[np.ndarray], Any], x: np.ndarray, size: int = _CHUNK_ROWS) -> Any:
    """Apply `compute`, which returns an array or a tuple of them, to `size` rows of `x` at once."""
    if len(x) <= size:
        return compute(x)
    chunks = [compute(x[start : start + size]) for start in range(0, len(x), size)]
    if isinstance(chunks[0], tuple):
        return tuple(map(np.concatenate, zip(*chunks, strict=True)))
    return np.concatenate(chunks)


def factorise_with_jitter(matrix: Any, noise: np.ndarray | None = None) -> np.ndarray:
    """Return the lower Cholesky factor of the (n, n) `matrix` plus the (n,) diagonal `noise`.

    The noise is added in place, as is a growing jitter if rounding made the matrix indefinite.
    A traced `matrix` needs `noise`, whose length gives its size.
    """
    if is_traced(matrix):
        # The triangles differ by rounding, and exported intervals are defined by the upper one.
        return matrix.record("root", matrix.T, noise)
    if noise is not None:
        matrix.flat[:: len(matrix) + 1] += noise
    jitter = 1e-15
    while True:
        try:
            return cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            if jitter > 1:
                raise
            matrix.flat[:: len(matrix) + 1] *= 1 + jitter
            jitter *= 10


def compute_pivoted_root(covariance: np.ndarray) -> np.ndarray:
    """Return R (m, rank) with R R' = `covariance`, which may be singular or slightly indefinite."""
    factor, order, rank, _ = lapack.dpstrf(covariance, lower=1)
    root = np.empty((len(covariance), rank))
    root[order - 1] = np.tril(factor)[:, :rank]
    return root


def solve_lower(
    factor: Any, columns: np.ndarray, *, transposed: bool = False, overwrite: bool = False
) -> np.ndarray:
    """Return L^-1 `columns`, or L'^-1 `columns`, (n, k), for the lower triangular `factor` L."""
    if is_traced(factor):
        assert not transposed
        return factor.record("whiten", factor, columns.T).T
    if not columns.size:
        return columns
    if columns.shape[1] == 1:
        return blas.dtrsv(factor, columns[:, 0], lower=1, trans=transposed)[:, None]
    return blas.dtrsm(1.0, factor, columns, lower=1, trans_a=transposed, overwrite_b=overwrite)


def invert_covariance(matrix: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
    """Return the inverse of `matrix` plus the diagonal `noise`. `matrix` is overwritten."""
    factor = factorise_with_jitter(matrix, noise)
    if noise is None or not is_traced(factor):
        return cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
    indices = trace_like(np.arange(len(noise)), factor)
    inverse_factor = solve_lower(factor, indices == indices.T)
    return inverse_factor.T @ inverse_factor


def orthonormalise(columns: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the (n, k) `columns` = Q R, return Q and `targets` R^-1 for the (T, k) `targets`."""
    if not is_traced(columns):
        basis, triangle = np.linalg.qr(columns)
        return basis, targets @ np.linalg.inv(triangle)
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for index in range(targets.shape[1]):  # modified Gram-Schmidt
        column, target = columns[:, [index]], targets[:, [index]]
        for previous_column, previous_target in pairs:
            overlap = previous_column.T @ column
            column, target = column - overlap * previous_column, target - overlap * previous_target
        norm = np.sqrt(column.T @ column)
        pairs.append((column / norm, target / norm))
    return np.hstack([pair[0] for pair in pairs]), np.hstack([pair[1] for pair in pairs])


def compute_square_distances(x: np.ndarray, other_x: np.ndarray, dimension: int) -> np.ndarray:
    """Return the (m, n) squared distances between (m, `dimension`) and (n, `dimension`) points."""
    if not is_traced(x):
        return cdist(x, other_x, "sqeuclidean")
    other_x = trace_like(other_x, x)
    terms = [(x[:, [axis]] - other_x[:, [axis]].T) ** 2 for axis in range(dimension)]
    return sum(terms[1:], terms[0])


def add_block(
    total: Any, block: Any, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> np.ndarray:
    """Add `block` to the `rows` and `columns` of `total`, a matrix of `shape` or None for zeros."""
    if isinstance(block, Tracer):
        block = _scatter_columns(_scatter_columns(block, columns, shape[1]).T, rows, shape[0]).T
        return block if total is None else total + block
    if total is None:
        if block.shape == shape:
            return block
        total = np.zeros(shape, dtype=block.dtype)
    if isinstance(rows, slice) or isinstance(columns, slice):
        total[rows, columns] += block
    else:
        total[np.ix_(rows, columns)] += block
    return total


def _scatter_columns(block: Any, columns: Indices, count: int) -> Any:
    """Return a matrix of `count` columns, which are zero except for `block` at `columns`."""
    is_filled = np.zeros(count, dtype=bool)
    is_filled[columns] = True
    if is_filled.all():
        return block
    return block[:, np.maximum(is_filled.cumsum() - 1, 0)] * is_filled
