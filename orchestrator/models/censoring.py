"""Censored or discrete outputs: an overflow that is mostly zero, a clipped signal, a count, a flag.

A smooth mean oscillates about a tied value, so it cannot tell on which side of it a point lies. A
model with regimes can. For the others, the signed distance to the step at the limit is modelled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from redouble.gp.ensemble.grid_levels import find_grid_levels
from redouble.orchestrator.models.discrete import count_cells
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.settings import ModelSettings

_MIN_TIES = 3  # at distinct points
_MIN_TIED_FRACTION = 0.05
IMPUTED_MARGIN_SDS = 2  # by which an imputed value lies on its known side of the limit


@dataclass(frozen=True)
class Plateaus:
    """The values at which many runs of one output and task are tied."""

    floor: float = -np.inf
    ceiling: float = np.inf
    steps: FloatArray | None = None  # all its values in increasing order, if most runs are tied

    @classmethod
    def from_runs(cls, data: FittedData, task: int, column: int) -> Plateaus | None:
        inputs, y = data.manifest.inputs, data.runs[task].values[:, column]
        if data.manifest.is_discrete:  # whose runs tie whenever they repeat a point
            return None
        cells = inputs.to_unit(inputs.from_unit(data.points[task].clip(0, 1)))
        rows = np.unique(np.column_stack([cells, y])[np.isfinite(y)], axis=0)
        values, counts = np.unique(rows[:, -1], return_counts=True)
        if len(values) < 2:
            return None
        is_tied = counts >= max(_MIN_TIES, _MIN_TIED_FRACTION * len(rows))
        grid = find_grid_levels(rows[:, :-1], count_cells(inputs))
        inner_counts = counts[1:-1]
        if grid:  # a smooth function also ties on a grid, but along at most one line
            is_tied &= counts > len(rows) / min(map(len, grid.values()))
            has_steps = len(values) == 2 and is_tied.any()
        elif len(inner_counts):
            has_steps = 2 * inner_counts[inner_counts > 1].sum() > inner_counts.sum()
        else:
            has_steps = counts.min() > 1
        if has_steps:
            return cls(steps=values)
        ends = np.where(is_tied[[0, -1]], values[[0, -1]], [-np.inf, np.inf])
        floor, ceiling = ends.tolist()
        return cls(floor, ceiling) if np.isfinite(ends).any() else None

    def snap_values(self, values: FloatArray) -> FloatArray:
        """Return the nearest values that the output can take."""
        if self.steps is None:
            return values.clip(self.floor, self.ceiling)
        is_inside = (values > self.steps[0]) & (values < self.steps[-1])
        indices = np.searchsorted((self.steps[1:] + self.steps[:-1]) / 2, values)
        is_near = np.abs(values - self.steps[indices]) <= np.diff(self.steps).min()
        return np.where(is_inside | is_near, self.steps[indices], values)


def fit_signed_distance(data: FittedData, column: int, step: float) -> FittedModel:
    """Return a model that is positive where the output exceeds `step`. Runs lie on both sides."""
    distances = [np.full(len(x), np.nan) for x in data.points]
    for x, runs, task_distances in zip(data.points, data.runs, distances, strict=True):
        is_above, is_below = runs.values[:, column] > step, runs.values[:, column] < step
        if is_above.any() and is_below.any():
            task_distances[is_above] = compute_distances(x[is_above], x[is_below])
            task_distances[is_below] = -compute_distances(x[is_below], x[is_above])
    return fit_values(data, distances, [np.abs(y) / IMPUTED_MARGIN_SDS for y in distances])


def compute_distances(x: FloatArray, others: FloatArray) -> FloatArray:
    """Return the (m,) distance from each point to the nearest of `others`."""
    return KDTree(others).query(x)[0].clip(1e-12)


def fit_values(
    data: FittedData, values: Sequence[FloatArray], deviations: Sequence[FloatArray]
) -> FittedModel:
    """Return a model of each task's (n,) `values` at its runs, with those standard errors."""
    scalar_data = data.with_scalar_output(values, deviations, ModelSettings(warp="none"))
    return ModelSet(scalar_data).get_model(0)
