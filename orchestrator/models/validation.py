"""Tables of leave-one-out cross-validation."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from redouble.gp.results import Prediction
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.predictions import scale_prediction
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.outputs import Curve

_MAX_TABLE_ROWS = 2**17


def build_validation_table(
    models: ModelSet, columns: list[int], curve: Curve | None
) -> pd.DataFrame:
    """Return each run of one output or curve, with its leave-one-out prediction."""
    data = models.data
    row_count = len(columns) * sum(len(runs.indices) for runs in data.runs)
    subset = slice(None, None, -(-row_count // _MAX_TABLE_ROWS))
    frames = []
    for task, runs in enumerate(data.runs):
        if (result := _predict_leave_one_out(models, columns[subset], task)) is not None:
            actual, prediction = result
            index = np.repeat(runs.indices[: len(actual)], actual.shape[1])
            labels = {"task": data.manifest.tasks[task], "index": index}
            labels |= {"at": np.tile(curve.at[subset], len(actual))} if curve else {}
            values = actual, prediction.mean, *prediction.interval(0.95)
            pairs = zip(("actual", "predicted", "low", "high"), values, strict=True)
            frames.append(pd.DataFrame(labels | {name: array.ravel() for name, array in pairs}))
    if not frames:
        raise CampaignError("No task has two successful runs to cross-validate.")
    return pd.concat(frames, ignore_index=True).dropna()


def build_error_table(models: ModelSet, task: int) -> pd.DataFrame:
    """Return each output's leave-one-out error, and the coverage of its 95% intervals."""
    outputs, units = models.data.outputs, models.data.units
    if (result := _predict_leave_one_out(models, range(len(outputs)), task)) is None:
        raise CampaignError("The task needs two successful runs to cross-validate.")
    actual, prediction = result
    low, high = prediction.interval(0.95)
    is_known = np.isfinite(actual - prediction.mean)
    with warnings.catch_warnings(action="ignore"):  # of outputs that are constant or absent
        error = np.sqrt(np.nanmean(((actual - prediction.mean) / units) ** 2, axis=0))
        table = {
            "error": error * units,
            "spread_error": error / np.nanstd(actual / units, axis=0),
            "coverage": np.mean((low <= actual) & (actual <= high), axis=0, where=is_known),
        }
    return pd.DataFrame(table, index=pd.Index(outputs, name="output"))


def _predict_leave_one_out(
    models: ModelSet, columns: Sequence[int], task: int
) -> tuple[FloatArray, Prediction] | None:
    """Return a task's first (n, p) values and their predictions, or None if fewer than two."""
    model = models.get_model(columns)
    actual = models.data.runs[task].values[: model.sizes[task], columns]
    if np.isfinite(actual).any(axis=1).sum() < 2:
        return None
    prediction = scale_prediction(model.cross_validate(task), models.data.units[columns])
    return actual[: len(prediction.mean)], prediction
