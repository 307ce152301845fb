"""Local Lagrange interpolation of a curve, through the nearest entries."""

import numpy as np

from redouble.orchestrator.runs import FloatArray

_NODE_COUNT = 6  # of the polynomial; two more measure its error
STENCIL_WIDTH = _NODE_COUNT + 2
_MAX_GAIN = 8.0  # the sum of absolute weights, above which an uneven grid gets a lower degree


def compute_stencils(grid: FloatArray, at: FloatArray) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Return the stencils of (n,) points `at` within an increasing or decreasing (p,) `grid`.

    Returns:
        The indices into `grid`, the weights that give each value, and the weights that give its
        error, all (n, STENCIL_WIDTH). The error is the change when the polynomial takes two more
        entries or, where there are no more, two fewer.
    """
    if len(grid) == 1:
        weights = np.tile(np.eye(STENCIL_WIDTH)[0], (len(at), 1))
        return np.zeros(weights.shape, dtype=int), weights, 0 * weights
    if grid[0] > grid[-1]:
        grid, at = -grid, -at
    cell = (np.searchsorted(grid, at, side="right") - 1).clip(0, len(grid) - 2)

    def find_first_node(count: int) -> np.ndarray:
        return (cell - (count - 1) // 2).clip(0, len(grid) - count)

    start = find_first_node(min(STENCIL_WIDTH, len(grid)))
    entries = np.minimum(start[:, None] + np.arange(STENCIL_WIDTH), len(grid) - 1)

    def compute_lagrange_weights(count: int) -> FloatArray:
        nodes = find_first_node(count)[:, None] + np.arange(count)
        basis = np.zeros(entries.shape)
        for j in range(count):
            others = grid[np.delete(nodes, j, axis=1)]
            ratios = (at[:, None] - others) / (grid[nodes[:, [j]]] - others)
            basis[np.arange(len(at)), nodes[:, j] - start] = ratios.prod(axis=1)
        return basis

    counts = sorted({min(count, len(grid)) for count in range(2, STENCIL_WIDTH + 1, 2)})
    weights = previous = compute_lagrange_weights(2)
    errors = 0 * weights  # two entries show nothing of the curvature
    is_active = np.ones(len(at), dtype=bool)
    for count in counts[1:]:
        higher = compute_lagrange_weights(count)
        gain = np.abs(higher).sum(axis=1)
        if count > _NODE_COUNT:  # an estimate of the error may be rougher than a value
            is_active &= (gain <= _MAX_GAIN**2) & (count == STENCIL_WIDTH)
        errors = np.where(is_active[:, None], higher - previous, errors)
        is_active &= (gain <= _MAX_GAIN) & (count <= _NODE_COUNT)
        weights = np.where(is_active[:, None], higher, weights)
        previous = higher
    fraction = (at - grid[cell]) / (grid[cell + 1] - grid[cell])
    on_entry = (fraction == 0) | (fraction == 1)
    weights[on_entry] = weights[on_entry].round()
    errors[on_entry] = 0
    return entries, weights, errors
