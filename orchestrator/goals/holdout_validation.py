"""Holdout validation of a model, which every claim of a tolerance requires."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from redouble.orchestrator.goals.diagnostics import (
    TINY,
    FitDiagnostics,
    compute_relative_error,
    compute_rms,
)
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.storage.records import HoldoutCheck

_MIN_RUNS = 4
_MAX_RUNS = 1024  # predicting a whole batch would cost O(N^2)
_MIN_P_VALUE = 0.01  # of the binomial test on the number of runs outside their 95% intervals
_ROUNDING_TOLERANCE = 1e-9  # relative; smaller errors are ignored
_Z_95 = 1.96


def validate_on_holdout(
    data: FittedData, models: ModelSet, columns: Sequence[int], tasks: Sequence[int]
) -> HoldoutCheck | None:
    """Validate `models` on the runs of `tasks` that only `data` has, and return the worst check."""
    checks = filter(None, (_validate_task(data, models, list(columns), task) for task in tasks))
    return max(checks, key=lambda check: (check.excess, check.error), default=None)


def _validate_task(
    data: FittedData, models: ModelSet, columns: list[int], task: int
) -> HoldoutCheck | None:
    runs, training, x = data.runs[task], models.data.runs[task], data.points[task]
    fitted = training.indices[np.isfinite(training.values[:, columns]).any(axis=1)]
    is_new = np.isfinite(runs.values[:, columns]).any(axis=1) & ~np.isin(runs.indices, fitted)
    is_new &= ((x >= 0) & (x <= 1)).all(axis=1)
    is_new &= data.manifest.inputs.distribution.is_feasible(x.clip(0, 1))
    rows = np.flatnonzero(is_new)[:_MAX_RUNS]
    if min(len(rows), len(fitted)) < _MIN_RUNS:
        return None
    model, units = models.get_model(columns), models.data.units[columns]
    y, prediction = runs.values[:, columns] / units, model.predict(x[rows], task)
    low, high = prediction.interval(0.95)
    errors = y[rows] - prediction.mean
    # The intervals exclude noise that the user gave, or that the paper's model learned.
    noise_sd = np.zeros(len(columns))
    if data.settings.noise is not None or not data.is_smooth:
        noise_sd = np.sqrt(model.noise_variance[task]) * units
    if runs.deviations is not None:
        run_sd = runs.deviations[rows][:, columns]
        noise_sd = np.where(np.isnan(run_sd), noise_sd, run_sd)
    magnitudes = np.fmax.reduce(np.abs(y), axis=0, initial=0)
    sd = np.where(errors > 0, high - prediction.mean, prediction.mean - low) / _Z_95
    sd = np.maximum(np.hypot(sd, noise_sd / units), _ROUNDING_TOLERANCE * magnitudes + TINY)
    scores = np.abs(errors) / sd
    if not (is_finite := np.isfinite(scores)).any():
        return None
    # Outputs are pooled relative to their magnitudes. A run counts by its fraction outside.
    is_one_curve = len({data.outputs[column].partition("[")[0] for column in columns}) == 1
    scales = np.maximum(magnitudes.max() if is_one_curve else magnitudes, TINY)
    rms_error = compute_rms(errors / scales)
    excess = rms_error / compute_rms((sd / scales)[is_finite])
    outside = round(len(rows) * float(np.mean(scores[is_finite] > _Z_95)))
    contradicts = bool(outside and bdtrc(outside - 1, len(rows), 0.05) < _MIN_P_VALUE)
    if contradicts:  # the intervals must then widen until they contain every run
        excess = max(excess, *(compute_rms(row) / _Z_95 for row in scores))
    return HoldoutCheck(
        runs=len(rows),
        error=min(rms_error / max(compute_rms(y / scales), TINY), 1e100),
        outside=outside,
        contradicts=contradicts,
        excess=min(max(excess, 1), 1e100),
    )


def compute_batch_error(
    fit: FitDiagnostics, previous: FitDiagnostics | None, task: int
) -> float | None:
    """Return the relative L2 error of the `previous` fit on the new runs of `task`."""
    if previous is None:
        return None
    y = fit.values[task]
    is_new = ~np.isin(fit.data.runs[task].indices[: len(y)], previous.data.runs[task].indices)
    rows = np.flatnonzero(is_new)[:_MAX_RUNS]
    if not len(rows):
        return None
    predicted = previous.model.mean(fit.points[task][rows].clip(0, 1), task)
    return compute_relative_error(predicted * (previous.unit / fit.unit), fit.entries[task][rows])


def fit_without_last_runs(data: FittedData, tasks: Sequence[int]) -> ModelSet:
    """Return new models for which the last runs of `tasks` are held out."""
    runs = list(data.runs)
    for task in tasks:
        task_runs = runs[task]
        if data.is_smooth:
            rows = np.flatnonzero(np.isfinite(task_runs.values).any(axis=1))
            in_sequence = rows[rows < len(task_runs.indices) - len(task_runs.extra_x)]
            rows = in_sequence if len(in_sequence) >= 4 * _MIN_RUNS else rows
            values = task_runs.values.copy()
            values[rows[3 * len(rows) // 4 :]] = np.nan
            runs[task] = replace(task_runs, values=values)
        else:  # the paper's model requires complete nets
            half = task_runs.net_size // 2
            indices, values = task_runs.indices[:half], task_runs.values[:half]
            runs[task] = replace(task_runs, indices=indices, values=values)
    return ModelSet(replace(data, runs=runs, hyperparameters=None, directory=None))
