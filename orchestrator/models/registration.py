"""The model of a curve with a landmark: a reduced basis of the registered runs, mapped back."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from redouble.gp.multioutput.caching import cache_by_task
from redouble.gp.results import FitReport, Integral, Prediction, compute_half_width, merge_reports
from redouble.gp.sensitivity import Sensitivity, compute_sobol_indices
from redouble.gp.tracing import is_traced, trace_like
from redouble.gp.transforms import Clipping, TransformedPrediction
from redouble.orchestrator.models.factory import FittedData, build_reduced_model
from redouble.orchestrator.models.landmarks import LANDMARKS, Landmark
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.outputs import Curve

if TYPE_CHECKING:
    from redouble.gp.multioutput.model import ReducedMTGP, ReducedOutputs

_STENCIL_SIZE = 4
_REPLICATES, _NODE_COUNT = 8, 1024  # of the quadrature
_DIFFERENCE_STEP = 1e-7


def detect_landmark(data: FittedData, curve: Curve, columns: Sequence[int]) -> Landmark | None:
    """Return the first landmark that passes its screening, not yet fitted."""
    landmarks = (kind(data, curve, columns) for kind in LANDMARKS)
    return next((landmark for landmark in landmarks if landmark.is_candidate()), None)


class CurveModel:
    """The model of one curve, with the methods of `ReducedMTGP`.

    The runs are registered only if the inputs explain a landmark, and the error then falls.
    """

    def __init__(self, data: FittedData, curve: Curve, columns: Sequence[int]) -> None:
        self._data, self._curve, self._columns = data, curve, list(columns)
        self.dimension = len(data.manifest.inputs)
        self._fit: tuple[Landmark | None, ReducedMTGP] | None = None

    def fit(self, **options: Any) -> FitReport:
        start, reports = time.perf_counter(), []
        candidates: list[Landmark | None] = [None]
        if landmark := detect_landmark(self._data, self._curve, self._columns):
            reports += landmark.fit(options)
            if landmark.is_explained:
                candidates = [landmark, landmark.drop_registration()]
        fits = [(candidate, self._build_basis(candidate)) for candidate in candidates]
        reports += [basis.fit(**options) for _, basis in fits]
        self._fit = min(fits, key=self._compute_validation_error) if fits[1:] else fits[0]
        vars(self).pop("outputs", None)
        return merge_reports(reports, time.perf_counter() - start)

    def _get_fit(self) -> tuple[Landmark | None, ReducedMTGP]:
        if self._fit is None:
            self.fit()
        assert self._fit is not None
        return self._fit

    @cached_property
    def outputs(self) -> RegisteredOutputs | ReducedOutputs:
        return self._build_outputs(*self._get_fit())

    def hyperparameters(self) -> dict[str, Any]:
        landmark, basis = self._get_fit()
        return basis.hyperparameters() | ({landmark.name: landmark.to_dict()} if landmark else {})

    def arrays(self) -> dict[str, np.ndarray]:
        return self._get_fit()[1].arrays()

    def restore(
        self, hyperparameters: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
    ) -> None:
        landmark = None
        for kind in LANDMARKS:
            if saved := hyperparameters.get(kind.name):
                landmark = kind(self._data, self._curve, self._columns).restore(saved)
        self._fit = landmark, self._build_basis(landmark)
        self._fit[1].restore(hyperparameters, arrays)

    def _compute_validation_error(self, fit: tuple[Landmark | None, ReducedMTGP]) -> float:
        outputs, units = self._build_outputs(*fit), self._data.units[self._columns]
        errors = [
            (outputs.cross_validate(task).mean - values / units).ravel()
            for task, runs in enumerate(self._data.runs)
            if np.isfinite(values := runs.values[:, self._columns]).any()
        ]
        return float(np.nansum(np.concatenate(errors) ** 2))

    def _build_basis(self, landmark: Landmark | None) -> ReducedMTGP:
        if landmark is None or not landmark.is_registered:
            return build_reduced_model(self._data, self._columns)
        phases = [landmark.mean(x, task) for task, x in enumerate(self._data.points)]
        return build_reduced_model(
            self._data, self._columns, lambda task, y: landmark.register(y, phases[task])
        )

    def _build_outputs(
        self, landmark: Landmark | None, basis: ReducedMTGP
    ) -> RegisteredOutputs | ReducedOutputs:
        if landmark is None:
            return basis.outputs
        # Resampling overshoots a bound, so the bounds come from the original runs and apply last.
        clipping = build_reduced_model(self._data, self._columns).clipping
        columns = np.arange(len(self._columns))
        return RegisteredOutputs(basis.outputs.drop_clipping(), landmark, clipping, columns)


class _CubicResampler:
    """Interpolates m curves on a (p,) `grid` at the (m, q) positions `s`, by Lagrange cubics.

    Beyond the grid, a curve is extrapolated linearly.
    """

    def __init__(self, grid: FloatArray, s: FloatArray) -> None:
        def look_up(table: FloatArray, indices: np.ndarray) -> FloatArray:
            return trace_like(table, indices).take(indices)

        clipped = np.minimum(s, 1)
        cell = (np.searchsorted(grid, clipped, side="right") - 1).clip(0, len(grid) - 2)
        first = (cell - 1).clip(0, len(grid) - _STENCIL_SIZE)
        nodes = np.lib.stride_tricks.sliding_window_view(grid, _STENCIL_SIZE)
        divisors = (nodes[:, :, None] - nodes[:, None] + np.eye(_STENCIL_SIZE)).prod(axis=2).T
        a, b, c, d = (clipped - look_up(grid, first + j) for j in range(_STENCIL_SIZE))
        terms = zip((b * c * d, a * c * d, a * b * d, a * b * c), divisors, strict=True)
        self._weights = [product / look_up(divisor, first) for product, divisor in terms]
        self._cell, self._first, self._offset = cell, first, len(grid) * np.arange(len(s))[:, None]
        self._width = look_up(np.diff(grid), cell)
        self._fraction = (clipped - look_up(grid, cell)) / self._width
        excess = (s - clipped) / self._width
        self._weights[-1] += excess
        self._weights[-2] -= excess

    def _take(self, values: FloatArray, entries: np.ndarray) -> FloatArray:
        if is_traced(values) or is_traced(entries):
            return np.take_along_axis(values, entries, axis=1)
        flat = values.reshape(len(values) * values.shape[1], *values.shape[2:])
        return flat.take(self._offset + entries, axis=0)

    def __call__(self, values: FloatArray) -> FloatArray:
        """Resample `values` from (m, p, ...) to (m, q, ...)."""
        axes = (..., *[None] * (values.ndim - 2))
        total = self._weights[0][axes] * self._take(values, self._first)
        for j in range(1, _STENCIL_SIZE):
            total += self._weights[j][axes] * self._take(values, self._first + j)
        return total

    def resample_linearly(self, values: FloatArray) -> FloatArray:
        """Keep positive (m, p) `values` positive, and constant beyond the grid."""
        left, right = (self._take(values, self._cell + j) for j in (0, 1))
        return left + self._fraction * (right - left)

    def differentiate(self, values: FloatArray) -> FloatArray:
        return (self._take(values, self._cell + 1) - self._take(values, self._cell)) / self._width


@dataclass(frozen=True)
class _IdentityResampler:
    """Selects the grid's own `columns`, so that an entry without runs does not spread its NaN."""

    columns: np.ndarray

    def __call__(self, values: FloatArray) -> FloatArray:
        return values[:, self.columns]

    resample_linearly = __call__

    def differentiate(self, values: FloatArray) -> FloatArray:
        return np.zeros((len(values), len(self.columns)))


type _Resampler = _CubicResampler | _IdentityResampler


@dataclass(frozen=True)
class RegisteredPrediction(Prediction):
    """The posterior of a curve, with amplitude and phase errors. It is NaN past a predicted end."""

    amplitude: Any = field(repr=False)  # the prediction of the registered curve
    resampler: _Resampler = field(repr=False)
    phase_error: FloatArray = field(repr=False)  # (m, q) the signed sd due to the phase; or NaN
    column: int | slice = slice(None)

    def interval(self, level: float = 0.95) -> tuple[FloatArray, FloatArray]:
        phase_width = compute_half_width(1.0, level) * self.phase_error
        widths = (np.abs(end - self.amplitude.mean) for end in self.amplitude.interval(level))
        below, above = (np.hypot(self.resampler.resample_linearly(w), phase_width) for w in widths)
        return self.mean - below[:, self.column], self.mean + above[:, self.column]

    @property
    def factor(self) -> FloatArray:
        phase = self.phase_error[:, :, None]
        factor = np.concatenate([self.resampler(self.amplitude.factor) + 0 * phase, phase], axis=2)
        return factor if isinstance(self.column, slice) else factor[:, [self.column]]

    def output(self, column: int) -> RegisteredPrediction:
        mean, variance = self.mean[:, column], self.variance[:, column]
        return replace(self, mean=mean, variance=variance, column=column)


@dataclass(eq=False)
class RegisteredOutputs:
    """A `FittedModel` of a curve. Averages over the inputs count an entry only where it exists."""

    amplitude: ReducedOutputs  # the model of the registered curve
    landmark: Landmark
    clipping: Sequence[Clipping]  # each task's, of all the curve's entries
    columns: np.ndarray  # the entries to predict
    extrapolates: bool = False

    def __post_init__(self) -> None:
        model = self.amplitude
        self.dimension, self.tasks, self.sizes = model.dimension, model.tasks, model.sizes
        self._positions = self.landmark.grid[self.columns]
        self._clipping = [transform.select(self.columns) for transform in self.clipping]

    def select(self, columns: Sequence[int]) -> RegisteredOutputs:
        return replace(self, columns=self.columns[list(columns)])

    @property
    def extrapolated(self) -> RegisteredOutputs:
        """A copy that predicts values past an end."""
        return replace(self, extrapolates=True)

    def _build_resampler(self, phases: FloatArray) -> _Resampler:
        if not self.landmark.is_registered:
            return _IdentityResampler(self.columns)
        return _CubicResampler(self.landmark.knots, self.landmark.warp(self._positions, phases))

    def _build_mask(self, phases: FloatArray) -> FloatArray:
        """Return an additive mask (m, q): NaN past an end, and otherwise zero."""
        exists = self._positions <= self.landmark.get_end(phases)
        return np.where(np.logical_or(exists, self.extrapolates), 0, np.nan)

    def _build_prediction(
        self, amplitude: Prediction, phases: FloatArray, sds: FloatArray, mask: FloatArray
    ) -> RegisteredPrediction:
        """Map `amplitude` back, and propagate the phases' `sds` by the delta method."""
        resampler, landmark = self._build_resampler(phases), self.landmark
        warp_derivative = landmark.differentiate_warp(self._positions, phases)
        phase_error = resampler.differentiate(amplitude.mean) * warp_derivative * sds + mask
        mean = resampler(amplitude.mean) + mask
        variance = resampler.resample_linearly(amplitude.variance) + phase_error**2
        return RegisteredPrediction(mean, variance, amplitude, resampler, phase_error)

    def _predict_unclipped(self, x: FloatArray, task: int) -> RegisteredPrediction:
        (phases, sds), amplitude = self.landmark.predict(x, task), self.amplitude.predict(x, task)
        return self._build_prediction(amplitude, phases, sds, self._build_mask(phases))

    def mean(self, x: FloatArray, task: int | None = None) -> FloatArray:
        task = self.amplitude.resolve_task(task)
        phases = self.landmark.mean(x, task)
        mean = self._build_resampler(phases)(self.amplitude.mean(x, task))
        return self._clipping[task].inverse(mean + self._build_mask(phases))

    def predict(self, x: FloatArray, task: int | None = None) -> Prediction:
        task = self.amplitude.resolve_task(task)
        return self._clipping[task].clip_prediction(self._predict_unclipped(x, task))

    def cross_validate(self, task: int | None = None) -> Prediction:
        """Predict every entry of each run, even past the end that the other runs predict."""
        task = self.amplitude.resolve_task(task)
        phases, sds = self.landmark.cross_validate(task)
        amplitude = self.amplitude.cross_validate(task, with_gaps=True)
        prediction = self._build_prediction(amplitude, phases, sds, 0 * phases * self._positions)
        return self._clipping[task].clip_prediction(prediction)

    def gradient(self, x: FloatArray, task: int | None = None) -> FloatArray:
        task = self.amplitude.resolve_task(task)
        phases, gradient = self.landmark.mean(x, task), self.amplitude.gradient(x, task)
        gradient = self._build_resampler(phases)(gradient.mT).mT
        if self.landmark.is_registered:
            amplitude, step = self.amplitude.mean(x, task), _DIFFERENCE_STEP
            above, below = (self._build_resampler(phases + h)(amplitude) for h in (step, -step))
            by_phase = (above - below) / (2 * step)
            gradient += self.landmark.model.gradient(x, task)[:, :, None] * by_phase[:, None]
        if self._clipping[task].limits is not None:
            gradient *= self._clipping[task].compute_derivative(self.mean(x, task))[:, None]
        return gradient + self._build_mask(phases)[:, None]

    def covariance(
        self, x: FloatArray, task: int, other_x: FloatArray, other_task: int
    ) -> FloatArray:
        """Assume that amplitude errors are correlated as at the entry of the largest variance."""
        variances = self.amplitude.future_mean_variance(task, self.sizes)
        probe = self.amplitude.select([int(np.nanargmax(variances))])

        def compute_scales(x: FloatArray, task: int) -> tuple[FloatArray, FloatArray]:
            """Return the (m, q) factors on the errors of `probe`, and on those of the phase."""
            base = self._predict_unclipped(x, task)
            clipped = self._clipping[task].clip_prediction(base)
            scale = clipped.error_scale if isinstance(clipped, TransformedPrediction) else 1.0
            variance = base.resampler.resample_linearly(base.amplitude.variance)
            ratios = variance / probe.predict(x, task).variance.clip(1e-300) + 0 * base.phase_error
            phase_sd = np.sqrt(self.landmark.model.predict(x, task).variance.clip(1e-300))
            return scale * np.sqrt(ratios), scale * (base.phase_error / phase_sd[:, None])

        (a, b), (other_a, other_b) = compute_scales(x, task), compute_scales(other_x, other_task)
        phase = self.landmark.model.covariance(x, task, other_x, other_task)[:, :, None]
        amplitude = probe.covariance(x, task, other_x, other_task)
        return amplitude * a[:, None] * other_a + phase * b[:, None] * other_b

    def list_outliers(self, task: int | None = None) -> list[int]:
        return self.amplitude.list_outliers(task)

    @cache_by_task
    def _get_averages(self, task: int) -> FloatArray:
        """Return (3, q) the mean, variance and quadrature variance; NaN if no point has a value."""
        from redouble.gp.ensemble import quadrature

        x, weights = quadrature.sample_nodes(
            self.amplitude.basis.table.inputs, _REPLICATES * _NODE_COUNT
        )
        sums = []
        for rows in np.array_split(np.arange(len(x)), _REPLICATES):
            prediction = self.predict(x[rows], task)
            terms = np.isfinite(prediction.mean), prediction.mean, prediction.variance
            sums.append([weights[rows] @ np.nan_to_num(term) for term in terms])
        counts, means, variances = np.transpose(sums, (1, 0, 2))
        total = np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
        mean = means.sum(axis=0) / total
        quadrature_variance = np.sum((means - mean * counts) ** 2, axis=0) / total**2
        return np.array([mean, variances.sum(axis=0) / total, quadrature_variance])

    def _map_variances(self, variances: FloatArray, task: int) -> FloatArray:
        """Scale the curve's mean variance by the ratio of `variances` to that of `amplitude`."""
        current = self.amplitude.future_mean_variance(task, self.sizes)
        return np.nansum(variances) / max(np.nansum(current), 1e-300) * self._get_averages(task)[1]

    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> FloatArray:
        return self._map_variances(self.amplitude.future_mean_variance(task, sizes), task)

    @property
    def noise_variance(self) -> FloatArray:
        noise = self.amplitude.noise_variance
        return np.nan_to_num([self._map_variances(noise[task], task) for task in range(self.tasks)])

    def integrate(self, weights: Sequence[float]) -> Integral:
        tasks = np.flatnonzero(weights).tolist()
        mean = sum(weights[task] * self._get_averages(task)[0] for task in tasks)
        return Integral(mean, self.future_integral_variance(weights, self.sizes))

    def future_integral_variance(
        self, weights: Sequence[float], sizes: Sequence[int]
    ) -> FloatArray:
        """Assume that errors do not average out, since an entry may exist at few points."""
        tasks = np.flatnonzero(weights).tolist()
        variances = [self.future_mean_variance(t, sizes) + self._get_averages(t)[2] for t in tasks]
        return np.sum(np.abs(weights)[tasks, None] * np.sqrt(variances), axis=0) ** 2

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        """Return the Sobol' indices of the curve, taken as constant after an end."""
        task, landmark = self.amplitude.resolve_task(task), self.landmark

        def predict_padded(x: FloatArray) -> FloatArray:
            phases = landmark.mean(x, task)
            t = np.minimum(self._positions, landmark.get_end(phases))
            s = landmark.warp(t, phases) if landmark.is_registered else t
            mean = _CubicResampler(landmark.knots, s)(self.amplitude.mean(x, task))
            return self._clipping[task].inverse(mean)

        return compute_sobol_indices(predict_padded, self.dimension)

    @property
    def task_correlation(self) -> FloatArray:
        return self.amplitude.task_correlation

    @property
    def description(self) -> str:
        link = "rescaled to" if self.landmark.is_registered else "with"
        return f"{self.amplitude.description}, {link} its {self.landmark.name}"
