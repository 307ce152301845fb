"""Detection of an output's regimes from its values, and their check by cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from redouble.gp.design import Design
from redouble.gp.ensemble import constants, outliers
from redouble.gp.ensemble.candidates import TaskFitter
from redouble.gp.ensemble.gate import Gate
from redouble.gp.ensemble.hyperparameters import MixtureFit, fit_smooth
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.regimes import AnyModel, Range, RegimeModel, get_first_range
from redouble.gp.ensemble.search import OptimiserOptions, compute_rms
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.protocol import Options
from redouble.gp.results import FitReport, merge_reports
from redouble.gp.validation import check_vector

type AnyFit = MixtureFit | RegimeFit


@dataclass(frozen=True)
class RegimeFit:
    """A fit of two regimes, either of which may be split again."""

    ranges: Sequence[Range | None]  # of each task's second regime; None if the task has only one
    fits: Sequence[AnyFit]
    gate_parameters: np.ndarray | None = None

    @property
    def unit(self) -> float:
        return self.fits[0].unit

    def covers_tasks(self, runs: Sequence[Runs]) -> bool:
        pairs = zip(self.fits, partition_runs(runs, self.ranges), strict=True)
        return all(fit.covers_tasks(regime_runs) for fit, regime_runs in pairs)

    def build_model(
        self, runs: Sequence[Runs], design: Design | None, options: Options
    ) -> RegimeModel:
        pairs = zip(self.fits, partition_runs(runs, self.ranges), strict=True)
        models = [fit.build_model(regime_runs, design, options) for fit, regime_runs in pairs]
        return _join_models(runs, self.ranges, models, self.gate_parameters)

    @property
    def regime_count(self) -> int:
        return sum(fit.regime_count if isinstance(fit, RegimeFit) else 1 for fit in self.fits)

    def describe(self) -> list[str]:
        phrases = [phrase for phrase in self.fits[0].describe() if not phrase.endswith("regimes")]
        return [*phrases, f"{self.regime_count} regimes"]

    def to_dict(self) -> dict[str, Any]:
        parameters = self.gate_parameters
        return {
            "ranges": [
                ends and [end if np.isfinite(end) else None for end in ends] for ends in self.ranges
            ],
            "regimes": [fit.to_dict() for fit in self.fits],
            "gate": None if parameters is None else parameters.tolist(),
        }


def read_fit(document: Mapping[str, Any], inputs: Domain, task_count: int) -> AnyFit:
    """Invert `to_dict`. Raise KeyError, TypeError or ValueError for another model's document."""
    if "regimes" not in document:
        return MixtureFit.from_dict(document, inputs, task_count)

    def read_range(low: float | None, high: float | None) -> Range:
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)

    ranges = [ends and read_range(*ends) for ends in document["ranges"]]
    if len(ranges) != task_count:
        raise ValueError(f"they are for {len(ranges)} tasks, not {task_count}")
    first, second = (read_fit(regime, inputs, task_count) for regime in document["regimes"])
    gate = document["gate"]
    return RegimeFit(ranges, (first, second), gate and check_vector("gate", gate, None, -100, 100))


def _is_in_range(y: np.ndarray, value_range: Range | None) -> np.ndarray:
    low, high = value_range or (np.inf, -np.inf)
    return (low <= y) & (y <= high)


def partition_runs(runs: Sequence[Runs], ranges: Sequence[Range | None]) -> list[list[Runs]]:
    """Return the runs of each regime, with NaN for the values of the other."""
    first, second = [], []
    for task_runs, value_range in zip(runs, ranges, strict=True):
        is_second = _is_in_range(task_runs.y, value_range)
        first.append(replace(task_runs, y=np.where(is_second, np.nan, task_runs.y)))
        second.append(replace(task_runs, y=np.where(is_second, task_runs.y, np.nan)))
    return [first, second]


def _join_models(
    runs: Sequence[Runs],
    ranges: Sequence[Range | None],
    models: Sequence[AnyModel],
    gate_parameters: np.ndarray | None,
) -> RegimeModel:
    """Build the model. The gate omits the second regime's runs that clipping explains."""
    labels = []
    for task, (task_runs, value_range) in enumerate(zip(runs, ranges, strict=True)):
        is_second = _is_in_range(task_runs.y, value_range)
        clipped = np.full(len(task_runs.y), np.nan)
        means = models[0].mean(task_runs.x[is_second], task)
        clipped[is_second] = means.clip(*get_first_range(value_range))
        labels.append(np.where((clipped == task_runs.y) | (value_range is None), np.nan, is_second))
    return RegimeModel(runs, ranges, models, Gate(runs, labels, gate_parameters))


def _find_constant(y: np.ndarray, direction: int | None) -> Range | None:
    """Return the range of a value that far more runs have than rounding would explain."""
    values, counts = np.unique(y, return_counts=True)
    directions = (np.arange(len(values)) == len(values) - 1) * 1 - (np.arange(len(values)) == 0)
    index = int(np.argmax(counts if direction is None else counts * (directions == direction)))
    median_count = np.median(np.delete(counts, index))
    is_frequent = counts[index] >= constants.MIN_TIE_RATIO * median_count or len(values) == 2
    if counts[index] < 2 or not is_frequent or direction not in (None, directions[index]):
        return None
    value = float(values[index])
    return -np.inf if directions[index] < 0 else value, np.inf if directions[index] > 0 else value


def _find_gap(y: np.ndarray, direction: int | None) -> Range | None:
    """Return the range beyond a gap in the values that is wide beside the spacing on each side."""
    y, count = np.sort(y), len(y)
    index = np.arange(1, count - 2)  # the gap is between y[index] and y[index + 1]
    steps = constants.GAP_NEIGHBOURS
    below, above = np.minimum(index, steps), np.minimum(count - 2 - index, steps)
    spacings = (y[index] - y[index - below]) / below, (y[index + 1 + above] - y[index + 1]) / above
    gaps = y[index + 1] - y[index]
    is_wide = gaps > constants.MIN_GAP_SPACINGS * np.maximum(*spacings)
    is_wide &= gaps > constants.MIN_GAP_FRACTION * np.ptp(y)
    if not is_wide.any() or direction == 0:
        return None
    last = int(index[np.argmax(gaps * is_wide)])
    is_upper = direction > 0 if direction else 2 * (last + 1) > count
    return (float(y[last + 1]), np.inf) if is_upper else (-np.inf, float(y[last]))


def _propose_range(runs: Runs, direction: int | None = None) -> Range | None:
    """Return a second regime's values: the top for the `direction` 1, and the bottom for -1."""
    y = runs.y[runs.usable_rows]
    if len(y) < constants.MIN_WARP_RUNS or not runs.varies:
        return None
    return _find_constant(y, direction) or _find_gap(y, direction)


def propose_ranges(runs: Sequence[Runs]) -> list[Range | None]:
    """Return each task's second regime. All lie at the same end as that of the last task."""
    last_range = next(filter(None, map(_propose_range, reversed(runs))), None)
    if last_range is None:
        return [None] * len(runs)
    direction = int(np.isinf(last_range[1])) - int(np.isinf(last_range[0]))
    return [_propose_range(task_runs, direction) for task_runs in runs]


def _contains_only_outliers(
    runs: Sequence[Runs],
    ranges: Sequence[Range | None],
    warp: str | None,
    optimiser: OptimiserOptions,
) -> bool:
    """Return whether each second regime is just a few outliers, which may be typing errors."""
    seconds = partition_runs(runs, ranges)[1]
    return all(
        second.varies
        and len(second.usable_rows) <= constants.MAX_OUTLIERS
        and set(second.usable_rows) <= set(outliers.screen_outliers(task_runs, warp, optimiser))
        for task_runs, second, value_range in zip(runs, seconds, ranges, strict=True)
        if value_range
    )


def _compute_gap(runs: Runs, value_range: Range | None) -> float:
    """Return the distance between the two regimes' values."""
    is_second = _is_in_range(runs.y, value_range)
    ends = [runs.y[is_second].min(), runs.y[is_second].max()]
    return float(np.nanmin(np.abs(runs.y[~is_second, None] - ends)))


def _is_continuous(first: AnyModel, runs: Runs, task: int, value_range: Range | None) -> bool:
    """Return whether the `first` regime's model predicts the second's runs across the gap."""
    is_second = _is_in_range(runs.y, value_range)
    y = runs.y[is_second]
    if not np.ptp(y):
        return False
    errors = np.abs(first.mean(runs.x[is_second], task) - y)
    return bool(np.median(errors) < _compute_gap(runs, value_range) / 2)


def fit_output(
    runs: Sequence[Runs],
    unit: float,
    warp: str | None,
    optimiser: OptimiserOptions,
    previous: AnyFit | None,
    max_splits: int = constants.MAX_SPLITS,
) -> tuple[AnyFit, AnyModel, FitReport]:
    """Fit one output, as several regimes if its runs support a split."""
    warm_start = previous if isinstance(previous, MixtureFit) else None
    fit_whole = cache(lambda: fit_smooth(runs, unit, warp, optimiser, warm_start))
    ranges = propose_ranges(runs) if max_splits else [None]
    if not any(ranges) or _contains_only_outliers(runs, ranges, warp, optimiser):
        return fit_whole()
    task = max(task for task, value_range in enumerate(ranges) if value_range)
    # If another task shows no such regime, it may be what predicts this one's runs.
    is_shared = all(ends or not r.varies for ends, r in zip(ranges, runs, strict=True))
    smooth_error = np.inf
    if is_shared:
        fitter = TaskFitter([runs[task].round_values()], warp, optimiser)
        smooth_error = min(compute_rms(c.loo_errors) for c in fitter.initial_candidates)
    max_run_error = smooth_error * np.sqrt(len(runs[task].usable_rows))
    if max_run_error < constants.MIN_GAP_FRACTION * _compute_gap(runs[task], ranges[task]):
        return fit_whole()  # as in a heavy tail, a smooth fit predicts the runs beyond the gap
    warm_starts = previous.fits if isinstance(previous, RegimeFit) else (None, None)
    outcomes = [
        fit_output(regime_runs, unit, warp, optimiser, start, max_splits - 1)
        for regime_runs, start in zip(partition_runs(runs, ranges), warm_starts, strict=True)
    ]
    fits, models, reports = zip(*outcomes, strict=True)
    model = _join_models(runs, ranges, models, None)

    def compute_rmse(model: AnyModel) -> float:
        return compute_rms(runs[task].y - model.cross_validate(task).mean / unit)

    limit = constants.REGIME_MARGIN * smooth_error if is_shared else compute_rmse(fit_whole().model)
    if compute_rmse(model) > limit or _is_continuous(models[0], runs[task], task, ranges[task]):
        return fit_whole()
    boundary = model.gate.boundary
    parameters = boundary.parameters if boundary.labels.any() else None
    report = replace(merge_reports(reports, 0.0), steps=optimiser.step_count)
    return RegimeFit(ranges, fits, parameters), model, report
