"""Warns of the limits of a grid or a one-at-a-time design, and suggests further runs."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from redouble.gp.ensemble.grid_levels import find_grid_levels
from redouble.orchestrator.display.text import format_names, format_point
from redouble.orchestrator.models.discrete import count_cells
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import FloatArray

_MIN_LEVELS = 5  # with fewer, at most two can be predicted from levels on both sides
_CANDIDATE_COUNT = 256
_SUGGESTION_COUNT = 3


def diagnose_grid(models: ModelSet, imported_counts: Sequence[int]) -> tuple[str, ...]:
    """Return a warning about the target task's runs, if most are imported and lie on a grid."""
    data, task = models.data, models.data.default_task
    runs, inputs = data.runs[task], data.manifest.inputs
    if 2 * imported_counts[task] <= len(runs.indices) or inputs.distribution.rows is not None:
        return ()
    x = data.points[task][np.isfinite(runs.values[:, data.steering_column])]
    levels = find_grid_levels(x, count_cells(inputs))
    levels = {j: values for j, values in levels.items() if j not in inputs.categories}
    if not levels:
        return ()
    names = {j: repr(inputs.names[j]) for j in levels}
    sentences = [
        f"The runs repeat a few levels of {format_names(list(names.values()))}, so the error was "
        "measured by leaving out whole levels."
    ]
    if coarse_names := [names[j] for j, values in levels.items() if len(values) < _MIN_LEVELS]:
        sentences.append(
            f"With under {_MIN_LEVELS} levels of {format_names(coarse_names)}, the table cannot "
            "tell what happens between them, and the intervals there may be too narrow."
        )
    if unpaired := _find_unvaried_pair(x, list(levels)):
        sentences.append(
            f"No run changes both {' and '.join(names[j] for j in unpaired)}, so the "
            "table cannot tell how they act together, and the intervals may be too narrow."
        )
    points = "; ".join(format_point(inputs.values_at(point)) for point in _suggest_runs(models))
    return (" ".join([*sentences, f"These new runs would help most: {points}."]),)


def _find_unvaried_pair(x: FloatArray, columns: list[int]) -> tuple[int, int] | None:
    """Return two inputs of which every run leaves at least one at its most common value."""
    is_varied = {}
    for j in columns:
        values, counts = np.unique(x[:, j], return_counts=True)
        is_varied[j] = x[:, j] != values[counts.argmax()]
    varied = [j for j in columns if is_varied[j].any()]
    pairs = combinations(varied, 2)
    return next(((i, j) for i, j in pairs if not (is_varied[i] & is_varied[j]).any()), None)


def _suggest_runs(models: ModelSet) -> FloatArray:
    """Return physical points that are chosen greedily to reduce the total posterior variance."""
    data, task = models.data, models.data.default_task
    inputs = data.manifest.inputs
    candidates = inputs.distribution.sample_points(_CANDIDATE_COUNT)
    model = models.get_model(data.steering_column)
    covariance = model.covariance(candidates, task, candidates, task)
    covariance /= np.abs(covariance).max() or 1
    chosen: list[int] = []
    for _ in range(_SUGGESTION_COUNT):
        factors = covariance / np.sqrt(covariance.diagonal().clip(1e-12))
        gains = (factors**2).sum(axis=0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        covariance = covariance - np.outer(factors[:, chosen[-1]], factors[:, chosen[-1]])
    return inputs.from_unit(candidates[chosen])
