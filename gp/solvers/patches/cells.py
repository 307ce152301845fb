"""A k-d tree partition of the runs into cells, and smooth weights that blend the cells.

All points are in the kernel's coordinates z, in which correlation decreases with distance.
"""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from redouble.gp.compiled.jit import compiled

_MIN_RADIUS_FRACTION = 1e-2  # of a cell's extent, for when many runs lie on its faces


@dataclass(frozen=True)
class Cell:
    """A box from `low` to `high`, (d,). The outermost are infinite, so that cells fill space."""

    low: np.ndarray
    high: np.ndarray
    core: np.ndarray  # the runs inside, in increasing order
    halo: np.ndarray  # the nearest runs outside; with the core, they are the cell's patch
    radius: float  # the halo includes every run within this distance of the box


def build_cells(z: np.ndarray, cell_size: int, patch_size: int) -> list[Cell]:
    """Split the runs (N, d) along their axis of largest sd until a cell has at most `cell_size`."""
    ends = np.full(z.shape[1], np.inf)
    pending, cells = [(np.arange(len(z)), np.arange(0), -ends, ends)], []
    while pending:
        core, others, low, high = pending.pop()
        # A child's halo is searched for only in its parent's, so that the work is O(N log N).
        halo_size = max(patch_size, len(core) * patch_size // cell_size) - len(core)
        distances = _measure_distances(z, others, low, high)
        nearest = np.argsort(distances, kind="stable")[:halo_size]
        core_z, halo = z[core], others[nearest]
        extents = np.ptp(core_z, axis=0)
        if len(core) <= cell_size or not extents.any():
            radius = max(distances[nearest].max(initial=0), _MIN_RADIUS_FRACTION * extents.max())
            cells.append(Cell(low, high, core, halo, float(radius) or 1.0))
            continue
        axis = int(np.where(extents > 0, core_z.std(axis=0), -1).argmax())
        cell_count = -(-len(core) // cell_size)
        split = _find_split(core_z[:, axis], len(core) * (cell_count // 2) // cell_count)
        below, on_axis = core_z[:, axis] < split, np.arange(len(low)) == axis
        lower, upper = core[below], core[~below]
        pending.append((upper, np.append(halo, lower), np.where(on_axis, split, low), high))
        pending.append((lower, np.append(halo, upper), low, np.where(on_axis, split, high)))
    return cells


def _find_split(values: np.ndarray, rank: int) -> float:
    """Return the midpoint of the gap with about `rank` `values` below it. Ties stay together."""
    ordered = np.sort(values)
    gaps = np.flatnonzero(ordered[1:] > ordered[:-1]) + 1
    index = gaps[np.abs(gaps - rank).argmin()]
    below, above = ordered[index - 1], ordered[index]
    return float(max((below + above) / 2, np.nextafter(below, np.inf)))


@compiled
def _measure_distances(
    z: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    out = np.empty(len(rows))
    for i in range(len(rows)):
        row, squared_distance = rows[i], 0.0
        for axis in range(z.shape[1]):
            squared_distance += max(low[axis] - z[row, axis], z[row, axis] - high[axis], 0.0) ** 2
        out[i] = np.sqrt(squared_distance)
    return out


@compiled
def _smoothstep(t: float) -> tuple[float, float]:
    """Return the C2 quintic step from 0 at t = -1 to 1 at t = 1, and its log's derivative."""
    if t >= 1:
        return 1.0, 0.0
    s = (t + 1) / 2
    factor = 10 + s * (6 * s - 15)
    return s**3 * factor, 15 * (1 - s) ** 2 / (s * factor)


@compiled
def _compute_bumps(
    z: np.ndarray, lows: np.ndarray, highs: np.ndarray, radii: np.ndarray, gradient_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (cell, point) pairs (k, 2) within `radii`, their bumps and the logs' gradients."""
    hits = []
    for cell in range(len(radii)):
        for row in range(len(z)):
            for axis in range(z.shape[1]):
                outside = max(lows[cell, axis] - z[row, axis], z[row, axis] - highs[cell, axis])
                if outside >= (1 - 1e-9) * radii[cell]:
                    break
            else:
                hits.append((cell, row))
    pairs = np.empty((len(hits), 2), dtype=np.int64)
    bumps, gradients = np.empty(len(hits)), np.empty((len(hits), gradient_size))
    for pair in range(len(hits)):
        cell, row = hits[pair]
        pairs[pair, 0], pairs[pair, 1], bumps[pair] = cell, row, 1.0
        for axis in range(z.shape[1]):
            low_step, low_gradient = _smoothstep((z[row, axis] - lows[cell, axis]) / radii[cell])
            high_step, high_gradient = _smoothstep((highs[cell, axis] - z[row, axis]) / radii[cell])
            bumps[pair] *= low_step * high_step
            if axis < gradient_size:
                gradients[pair, axis] = (low_gradient - high_gradient) / radii[cell]
    return pairs, bumps, gradients


@dataclass(frozen=True)
class CellWeights:
    """One cell's blending weights at the k points within its radius."""

    cell: int
    rows: np.ndarray  # (k,) the points' indices
    weights: np.ndarray  # (k,)
    gradients: np.ndarray  # (k, d) of the weights with respect to z; (k, 0) unless requested


class PartitionOfUnity:
    """Weights that sum to one, each zero beyond its cell's radius (Shepard, 1968).

    A cell's weight is its bump over the sum of all bumps. The bump is the product over the faces
    of a smooth step in the distance inside that face, in units of the radius.
    """

    def __init__(self, cells: list[Cell]) -> None:
        fields = zip(*((cell.low, cell.high, cell.radius) for cell in cells), strict=True)
        self._boxes = [np.array(field) for field in fields]

    def compute_weights(self, z: np.ndarray, *, with_gradients: bool = False) -> list[CellWeights]:
        """Return the weights of each cell whose radius includes any of `z` (m, d), in order."""
        z = np.ascontiguousarray(z, dtype=float)
        pairs, bumps, log_gradients = _compute_bumps(z, *self._boxes, z.shape[1] * with_gradients)
        cells, rows = pairs.T
        weights = bumps / np.bincount(rows, bumps, len(z))[rows]
        average = np.zeros((len(z), log_gradients.shape[1]))
        np.add.at(average, rows, weights[:, None] * log_gradients)
        gradients = weights[:, None] * (log_gradients - average[rows])
        starts = np.flatnonzero(np.diff(cells, prepend=-1, append=-1))
        spans = starmap(slice, pairwise(starts))
        return [CellWeights(int(cells[s.start]), rows[s], weights[s], gradients[s]) for s in spans]
