"""Inputs that are all integers or categories have finitely many points, and each may have a run."""

from collections.abc import Sequence
from math import prod

import numpy as np

from redouble.orchestrator.data.tables.numbers import is_same_result
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.distribution import JointDistribution

_MAX_LISTED_POINTS = 2**16


def count_cells(inputs: Inputs) -> list[int]:
    """Return the number of values of each integer or category, and 0 for a continuous input."""
    counts = inputs.integers | inputs.categories
    return [counts.get(j, 0) for j in range(len(inputs))]


def count_points(inputs: Inputs) -> int | None:
    """Return None if an input is continuous, or if the allowed points cannot be counted."""
    counts = count_cells(inputs)
    if not all(counts) or not isinstance(inputs.distribution, JointDistribution):
        return None
    if not inputs.require:
        return prod(counts)
    return None if (points := list_points(inputs)) is None else len(points)


def list_points(inputs: Inputs) -> FloatArray | None:
    """Return the (k, d) equally likely points of the distribution, or None if it has too many."""
    distribution = inputs.distribution
    if not all(count_cells(inputs)) or not isinstance(distribution, JointDistribution):
        return distribution.rows
    return distribution.list_feasible_points(_MAX_LISTED_POINTS)


def has_noise(data: FittedData, task: int) -> bool | None:
    """Return whether a task has stated noise or replicates that differ, or None if unknown."""
    if not data.outputs:
        return None
    runs = data.runs[task]
    columns = list(data.steering_columns)
    noise = data.settings.noise
    variance = noise.get(data.manifest.tasks[task]) if isinstance(noise, dict) else noise
    if variance or (runs.deviations is not None and (runs.deviations[:, columns] > 0).any()):
        return True
    cells, y = _get_cells_and_values(data, task, columns)
    _, first, cell_indices = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    first_values = y[first[cell_indices.ravel()]]
    is_different = np.abs(y - first_values) > 0
    if not all(map(is_same_result, first_values[is_different], y[is_different], strict=True)):
        return True
    return False if variance == 0 or len(first) < len(y) else None


def get_exhaustive_values(data: FittedData, task: int, column: int) -> FloatArray | None:
    """Return an output's (k,) values at all the listed points, if each has a noise-free run."""
    inputs = data.manifest.inputs
    count = count_points(inputs)
    if count is None or count > min(len(data.runs[task].indices), _MAX_LISTED_POINTS):
        return None
    cells, y = _get_cells_and_values(data, task, [column])
    is_inside = ((cells >= 0) & (cells < count_cells(inputs))).all(axis=1)
    is_inside &= inputs.distribution.is_feasible((cells + 0.5) / count_cells(inputs))
    distinct, first = np.unique(cells[is_inside], axis=0, return_index=True)
    if len(distinct) < count or has_noise(data, task):
        return None
    return y[is_inside][first, 0]


def _get_cells_and_values(
    data: FittedData, task: int, columns: Sequence[int]
) -> tuple[FloatArray, FloatArray]:
    """Return the (n, d) cells and the values of the n runs that gave any output in `columns`.

    A continuous input has no cells, and keeps its coordinate.
    """
    y = data.runs[task].values[:, columns]
    has_value = np.isfinite(y).any(axis=1)
    points = data.points[task][has_value]
    counts = np.array(count_cells(data.manifest.inputs))
    return np.where(counts > 0, np.floor(points * counts), points), y[has_value]
