"""Landmark registration (Kneip and Gasser, 1992) of a curve by its end, or by a peak or a front.

The coordinate t is scaled to run from 0 at a curve's first entry to 1 at its last. One model
predicts the *phase* T, which defines the warping function from t to the registered coordinate s:
s = t / T for an end, and logit(s) = logit(t) - T for a feature. The runs are registered by the
predicted phase, since the measured one is noisy and would make them rough in x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_ndtr, logit

import redouble
from redouble.gp.multioutput.caching import cache_by_task
from redouble.gp.results import FitReport, Prediction
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.outputs import Curve

_MIN_ENDS = 4  # runs that end early, at two or more entries
_MIN_EXPLAINED_FRACTION = 0.5  # of the phases' variance, by leave-one-out; else they are random
_MIN_CROSSING_FRACTION = 0.8  # of the runs, which must extrapolate to one final value
_MAX_EXTRAPOLATION = 1.5  # cells past a run's last entry
_CROSSING_ERROR = 0.1  # of the distance over which a run is extrapolated to the final value
_MIN_END_DISTANCE = 0.1  # cells; a run that ends nearer to its last entry needs no final value
_MIN_ENTRIES = 16  # on which a feature can be distinguished from the rest of a curve
_MIN_SCREENING_RUNS, _MAX_SCREENING_RUNS = 8, 128  # which show whether a feature moves
_MIN_SCREENING_GAIN = 2.0  # by which registration must shrink the residual of a few components
_JSON_NAN = -1

type Phases = tuple[FloatArray, FloatArray]  # (n,) each run's phase and its variance, or NaN


def _normalise_coordinates(curve: Curve, at: FloatArray) -> FloatArray:
    scale: Callable[..., FloatArray] = np.log if curve.log else np.asarray
    first, last = scale(curve.at[[0, -1]])
    return (scale(at) - first) / (last - first)


def _find_last_entries(values: FloatArray) -> np.ndarray:
    """Return the index (n,) of each run's last finite value; -1 if it has none."""
    return np.where(np.isfinite(values), np.arange(values.shape[1]), -1).max(axis=1, initial=-1)


def _interpolate(grid: FloatArray, values: FloatArray, t: FloatArray) -> FloatArray:
    """Evaluate the cubic spline through the finite `values` at `t`."""
    from scipy.interpolate import make_interp_spline

    indices = np.flatnonzero(np.isfinite(values))
    return make_interp_spline(grid[indices], values[indices], k=min(3, len(indices) - 1))(t)


def _find_crossings(grid: FloatArray, values: FloatArray) -> tuple[float, FloatArray]:
    """Return the runs' common final value, such as a cut-off voltage, and where each crosses it.

    The crossings (n,) are fractions of the cell after a run's last entry. Either may be NaN.
    """
    last, fractions = _find_last_entries(values), np.full(len(values), np.nan)
    rows = np.flatnonzero((last >= 0) & (last < len(grid) - 1))
    if len(rows) < _MIN_ENDS:
        return np.nan, fractions
    steps = np.linspace(0, _MAX_EXTRAPOLATION, 151)
    t = grid[last[rows], None] + np.diff(grid)[last[rows], None] * steps
    paths = np.array([_interpolate(grid, values[row], t[i]) for i, row in enumerate(rows)])
    step = np.median(paths[:, -1] - paths[:, 0]) / _MAX_EXTRAPOLATION
    paths *= np.sign(step)
    # The furthest of n last values falls short of the final one by about 1 / n of a step.
    final = paths[:, 0].max() + abs(step) / len(rows)
    crosses = (paths >= final).any(axis=1)
    if not step or crosses.mean() < _MIN_CROSSING_FRACTION:
        return np.nan, fractions
    fractions[rows[crosses]] = np.minimum(steps[(paths >= final).argmax(axis=1)], 1)[crosses]
    return float(np.sign(step) * final), fractions


def _measure_ends(grid: FloatArray, values: FloatArray) -> Phases:
    """Return the runs' ends; NaN for a run that failed or reaches the last entry.

    An end lies in the cell after the last entry: at the crossing, or else uniformly distributed.
    """
    last, fractions = _find_last_entries(values), _find_crossings(grid, values)[1]
    widths = np.append(np.diff(grid), np.nan)[last]
    errors = np.hypot(_CROSSING_ERROR * fractions, 1 / max(np.isfinite(widths).sum(), 1))
    ends = grid[last] + widths * np.nan_to_num(fractions, nan=0.5)
    return ends, widths**2 * np.fmin(errors**2, 1 / 12)


class Landmark(ABC):
    """It has a `model` of the phase once fitted or restored. Predicted phases are (m, 1)."""

    name: ClassVar[str]  # its key among the saved hyperparameters
    oversampling: ClassVar[int] = 1  # the registered runs' entries for each of the curve's

    def __init__(self, data: FittedData, curve: Curve, columns: Sequence[int]) -> None:
        self.curve, self._points, self._inputs = curve, data.points, data.manifest.inputs
        self.grid = _normalise_coordinates(curve, curve.at)
        steps = np.arange((len(self.grid) - 1) * self.oversampling + 1) / self.oversampling
        self.knots = np.interp(steps, np.arange(len(self.grid)), self.grid)  # the grid of s
        self.is_registered = True  # whether s differs from t
        self._values = [runs.values[:, list(columns)] for runs in data.runs]

    @abstractmethod
    def is_candidate(self) -> bool:
        """Screen the runs cheaply, before any fit."""

    @abstractmethod
    def warp(self, t: FloatArray, phases: Any) -> Any:
        """Return the registered coordinates s, (m, q)."""

    @abstractmethod
    def differentiate_warp(self, t: FloatArray, phases: Any) -> Any:
        """Return ds / dT, (m, q)."""

    @abstractmethod
    def register(self, values: FloatArray, phases: FloatArray) -> FloatArray:
        """Resample the runs `values` (n, p) at s = `knots`; NaN where no entry is near."""

    @abstractmethod
    def _measure_phases(self) -> list[Phases]: ...

    def _clip_phases(self, phases: Any) -> Any:
        return phases

    def get_end(self, phases: Any) -> Any:
        return 1 + 0 * phases

    def drop_registration(self) -> Self | None:
        """Return the landmark that still applies if the runs are not registered."""
        return None

    def _set_phases(self, phases: list[Phases]) -> None:
        """Build a new `model` of each task's measured `phases`."""
        self._phases, inputs = phases, self._inputs
        self.model = redouble.SmoothMTGP(
            len(inputs),
            len(self._values),
            distributions=inputs.distributions,
            integers=inputs.integers,
            categories=inputs.categories,
        )
        for task, (values, variances) in enumerate(phases):
            if len(values):
                self.model.observe(task, values, self._points[task], noise=variances)

    def fit(self, options: Mapping[str, Any]) -> list[FitReport]:
        self._set_phases(self._measure_phases())
        return [self.model.fit(**options)]

    @property
    def is_explained(self) -> bool:
        """Whether the inputs predict the phase."""
        tasks = [task for task, (y, _) in enumerate(self._phases) if np.isfinite(y).sum() > 1]
        if not tasks:
            return False
        phases = np.concatenate([self._phases[task][0] for task in tasks])
        errors = phases - np.concatenate([self.model.cross_validate(task).mean for task in tasks])
        return bool(np.nanmean(errors**2) < (1 - _MIN_EXPLAINED_FRACTION) * np.nanvar(phases))

    def to_dict(self) -> dict[str, Any]:
        runs = [np.where(np.isnan(table), _JSON_NAN, table).tolist() for table in self._phases]
        return {"model": self.model.hyperparameters(), "rescales": self.is_registered, "runs": runs}

    def restore(self, saved: Mapping[str, Any]) -> Self:
        tables = (np.array(table, dtype=float) for table in saved["runs"])
        self._set_phases([tuple(np.where(table == _JSON_NAN, np.nan, table)) for table in tables])
        self.model.restore(saved["model"])
        self.is_registered = bool(saved["rescales"])
        return self

    def mean(self, x: FloatArray, task: int) -> FloatArray:
        return self._clip_phases(self.model.mean(x, task) if len(x) else np.zeros(0))[:, None]

    def predict(self, x: FloatArray, task: int) -> tuple[FloatArray, FloatArray]:
        """Return the phases, and the sds of the error that is not in the registered runs."""
        return self._compute_moments(self.model.predict(x, task), task)

    def cross_validate(self, task: int) -> tuple[FloatArray, FloatArray]:
        """Return `predict` at each of the task's runs, by leave-one-out where it is defined."""
        if not len(x := self._points[task]):
            return np.zeros((0, 1)), np.zeros((0, 1))
        if np.isfinite(self._phases[task][0]).sum() < 2:
            return self.predict(x, task)
        moments = self._compute_moments(self.model.cross_validate(task), task)
        return tuple(np.where(np.isfinite(moments).all(axis=0), moments, self.predict(x, task)))

    @cache_by_task
    def _get_variance_at_runs(self, task: int) -> float:
        x = self._points[task][np.isfinite(self._phases[task][0])]
        return float(np.median(self.model.predict(x, task).variance)) if len(x) else 0.0

    def _compute_moments(self, prediction: Prediction, task: int) -> tuple[FloatArray, FloatArray]:
        excess = np.maximum(prediction.variance - self._get_variance_at_runs(task), 0)
        return self._clip_phases(prediction.mean)[:, None], np.sqrt(excess)[:, None]


class End(Landmark):
    """The point where a discharge or a trajectory stops. The phase is its coordinate t."""

    name = "end"

    def is_candidate(self) -> bool:
        """Return whether several runs stop before the last entry, and not all at the same one."""
        last = np.concatenate([_find_last_entries(values) for values in self._values])
        early = last[(last >= 0) & (last < len(self.grid) - 1)]
        return len(early) >= _MIN_ENDS and len(np.unique(early)) > 1

    def warp(self, t: FloatArray, phases: Any) -> Any:
        return t / phases

    def differentiate_warp(self, t: FloatArray, phases: Any) -> Any:
        return -(t / phases) / phases

    def _clip_phases(self, phases: Any) -> Any:
        return np.maximum(phases, self.grid[1] / 4)

    def get_end(self, phases: Any) -> Any:
        return phases

    def drop_registration(self) -> Self:
        """Keep the end, since an event may only truncate a curve that is otherwise unchanged."""
        truncation = copy(self)
        truncation.is_registered = False
        return truncation

    def register(self, values: FloatArray, phases: FloatArray) -> FloatArray:
        grid, registered = self.grid, np.full(values.shape, np.nan)
        final, fractions = _find_crossings(grid, values)
        for row, last in enumerate(_find_last_entries(values)):
            if last < 0:
                continue
            end, nodes, y = phases[row, 0], grid[: last + 1], values[row, : last + 1]
            width = grid[last + 1] - grid[last] if last + 1 < len(grid) else 1e-12
            t, distance = grid * end, (end - grid[last]) / width
            is_near = t <= grid[last] + _MAX_EXTRAPOLATION * width
            is_near &= np.interp(t, nodes, np.isnan(y)) == 0
            # A curve is often steepest at its end, where a spline alone would miss it.
            if np.isfinite(fractions[row]) and _MIN_END_DISTANCE < distance <= _MAX_EXTRAPOLATION:
                nodes, y = np.append(nodes, end), np.append(y, final)
            registered[row, is_near] = _interpolate(nodes, y, t[is_near])
        return registered

    def fit(self, options: Mapping[str, Any]) -> list[FitReport]:
        reports = super().fit(options)
        if self.is_explained and self._impute_censored_ends():
            self._set_phases(self._phases)
            reports.append(self.model.fit(**options))
        return reports

    def compute_log_survival(self, x: FloatArray, task: int, at: FloatArray) -> FloatArray:
        """Return the log probability that the curve at `x` reaches the (m,) coordinates `at`."""
        end, t = self.model.predict(x, task), _normalise_coordinates(self.curve, at)
        widths = np.interp(t, self.grid[1:], np.diff(self.grid))
        return log_ndtr((end.mean - t) / np.sqrt(end.variance + widths**2 / 12))

    def _measure_phases(self) -> list[Phases]:
        return [_measure_ends(self.grid, values) for values in self._values]

    def _impute_censored_ends(self) -> bool:
        """Impute E[T | T > 1] for complete runs that the model might end before 1; True if any."""
        from scipy.stats import truncnorm

        is_changed = False
        for task, (ends, variances) in enumerate(self._phases):
            rows = np.flatnonzero(_find_last_entries(self._values[task]) == len(self.grid) - 1)
            if len(rows):
                prediction = self.model.predict(self._points[task][rows], task)
                sd = np.sqrt(prediction.variance + (1 - self.grid[-2]) ** 2 / 12)
                z = np.minimum((1 - prediction.mean) / sd, 10)
                (mean, variance), is_uncertain = truncnorm.stats(z, np.inf), z > -2
                ends[rows[is_uncertain]] = (1 + sd * (mean - z))[is_uncertain]
                variances[rows[is_uncertain]] = (sd**2 * variance)[is_uncertain]
                is_changed |= bool(is_uncertain.any())
        return is_changed


class Feature(Landmark):
    """A peak or a front, at the centroid of the curve's squared derivative.

    The phase is the logit of that position, less the median over the runs. The warping function
    fixes both ends of the curve, so it is a shift in the middle, and a scaling near the start.
    """

    name = "feature"
    oversampling = 3  # or a steep front, mapped back, would not interpolate the runs

    def is_candidate(self) -> bool:
        """Return whether registration shrinks the residual of the first few components enough."""
        if len(self.grid) < _MIN_ENTRIES:
            return False
        task = int(np.argmax([np.isfinite(values).all(axis=1).sum() for values in self._values]))
        phases = self._measure_phases()[task][0]
        rows = np.flatnonzero(np.isfinite(phases))[:_MAX_SCREENING_RUNS]
        if len(rows) < _MIN_SCREENING_RUNS:
            return False
        values = self._values[task][rows] / np.abs(self._values[task][rows]).max()
        before, after = (
            np.linalg.norm(np.linalg.svdvals(y - y.mean(axis=0))[_MIN_SCREENING_RUNS // 2 :])
            for y in (values, self.register(values, phases[rows, None])[:, :: self.oversampling])
        )
        return bool(before > _MIN_SCREENING_GAIN * after)

    def warp(self, t: FloatArray, phases: Any) -> Any:
        return t / (t + np.exp(phases) * (1 - t))

    def differentiate_warp(self, t: FloatArray, phases: Any) -> Any:
        s = self.warp(t, phases)
        return s * (s - 1)

    def register(self, values: FloatArray, phases: FloatArray) -> FloatArray:
        registered = np.full((len(values), len(self.knots)), np.nan)
        for row in np.flatnonzero(np.isfinite(values).any(axis=1)):
            t = self.warp(self.knots, -phases[row])
            is_near = np.interp(t, self.grid, np.isnan(values[row])) == 0
            registered[row, is_near] = _interpolate(self.grid, values[row], t[is_near])
        return registered

    def _measure_phases(self) -> list[Phases]:
        """Return NaN for a run that is constant or has a missing entry."""
        midpoints, logits = (self.grid[1:] + self.grid[:-1]) / 2, []
        for values in self._values:
            with np.errstate(invalid="ignore"):
                steps = np.diff(values / np.abs(values).max(axis=1, keepdims=True))
                weights = steps**2 / np.diff(self.grid)
                logits.append(logit(weights @ midpoints / weights.sum(axis=1)))
        pooled = np.concatenate(logits)
        median = np.nanmedian(pooled) if np.isfinite(pooled).any() else 0
        return [(values - median, np.full(len(values), np.nan)) for values in logits]


LANDMARKS = (End, Feature)
