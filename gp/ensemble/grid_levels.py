"""Detection of inputs on which the runs repeat a few levels, as in a grid or a sweep."""

from collections.abc import Sequence

import numpy as np


def find_grid_levels(x: np.ndarray, cells: Sequence[int]) -> dict[int, np.ndarray]:
    """Return the distinct values of each column of `x` (n, d) in which most points share a level.

    Leaving out one such point leaves its level in, so it does not test the error between levels.
    `cells` counts the values of each integer or category, and is 0 for a continuous input. A
    discrete input is omitted if the points cover at least half of its values.
    """
    points = np.unique(x, axis=0)
    levels = {}
    for axis, column in enumerate(points.T):
        values, counts = np.unique(column, return_counts=True)
        is_shared = 2 * counts[counts > 1].sum() > len(points)
        if is_shared and not 0 < cells[axis] <= 2 * len(values):
            levels[axis] = values
    return levels
