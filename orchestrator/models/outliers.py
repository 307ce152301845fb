"""Finds the suspect runs that a user should inspect (docs/methods/suspect-runs.md).

A suspect run is an outlier of the default model, or has a value that resembles a failure code.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from redouble.gp.ensemble.constants import OUTLIER_RATIO
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.failure_codes import find_failure_codes
from redouble.orchestrator.models.groups import OutputGroup
from redouble.orchestrator.runs import FloatArray, get_curve_columns
from redouble.orchestrator.settings import ModelSettings
from redouble.orchestrator.storage.records import OutlierRun

_MIN_RUNS = 12
_MAX_SCREENED_RUNS = 2**14  # beyond which screening takes longer than another kind's fit


def find_suspects(data: FittedData, groups: Iterable[OutputGroup]) -> tuple[OutlierRun, ...]:
    """Return the outliers in the outputs of `groups`, and the failure codes in every output."""
    suspects: dict[tuple[int, int], OutlierRun] = {}
    for suspect in _iter_failure_codes(data):
        suspects.setdefault((suspect.task, suspect.index), suspect)
    coded = {(suspect.task, suspect.output, suspect.value) for suspect in suspects.values()}
    for group in filter(None, map(_get_default_group, groups)):
        for suspect in _iter_outliers(group):
            if (suspect.task, suspect.output, suspect.value) not in coded:
                suspects.setdefault((suspect.task, suspect.index), suspect)
    return tuple(suspect for suspect in suspects.values() if suspect.value not in data.valid_values)


def _get_default_group(group: OutputGroup) -> OutputGroup | None:
    """Return the group with a default model, or None if it has too few or too many runs."""
    data = group.data
    counts = [len(runs.indices) for runs in data.runs]
    if group.is_empty or max(counts) < _MIN_RUNS:
        return None
    if data.is_smooth:
        return group
    if sum(counts) > _MAX_SCREENED_RUNS:
        return None
    settings = ModelSettings(noise=data.settings.noise)
    data = replace(data, settings=settings, selected_model=None, model_class=None)
    return OutputGroup(data, group.columns)


def _iter_outliers(group: OutputGroup) -> Iterator[OutlierRun]:
    data = group.data
    columns = list(group.columns)
    for task, runs in enumerate(data.runs):
        if not (rows := group.find_outliers(task)):
            continue
        y = data.get_scaled_values(task, columns)
        expected = group.outputs.cross_validate(task).mean.reshape(-1, len(columns))
        # Among many outputs, report that with the largest residual relative to its spread.
        spreads = np.fmax.reduce(np.abs(expected - np.nanmedian(expected, axis=0)), initial=1e-300)
        residuals = np.nan_to_num(np.abs(y - expected))
        thresholds = _compute_thresholds(data, columns, np.delete(residuals, rows, axis=0))
        for row in rows:
            if not (is_significant := residuals[row] >= thresholds).any():
                continue
            worst = int((is_significant * residuals[row] / spreads).argmax())
            column = columns[worst]
            yield OutlierRun(
                task=task,
                index=int(runs.indices[row]),
                output=data.outputs[column],
                value=runs.values[row, column],
                expected=expected[row, worst] * data.units[column],
            )


def _compute_thresholds(data: FittedData, columns: list[int], residuals: FloatArray) -> FloatArray:
    """Return the (p,) residuals below which an entry is typical of its curve's (n, p) others."""
    thresholds = np.zeros(len(columns))
    for curve in data.curves.values():
        in_curve = np.isin(columns, get_curve_columns(curve, data.outputs))
        thresholds[in_curve] = OUTLIER_RATIO * residuals[:, in_curve].max(initial=0)
    return thresholds


def _iter_failure_codes(data: FittedData) -> Iterator[OutlierRun]:
    for code in find_failure_codes(data.runs):
        yield OutlierRun(
            task=code.task,
            index=int(data.runs[code.task].indices[code.rows[0]]),
            output=data.outputs[code.column],
            value=code.value,
            expected=np.median(code.other_values),
            copies=len(code.rows),
        )
