"""A fitted surrogate, with the error diagnostics that its runs provide."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from redouble.gp.ensemble.grid_levels import find_grid_levels
from redouble.gp.results import Integral, Prediction
from redouble.orchestrator.models.discrete import count_cells
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs

if TYPE_CHECKING:
    from redouble.orchestrator.display.surrogate import Plottable  # loads matplotlib
    from redouble.orchestrator.models.model_set import ModelSet
    from redouble.orchestrator.models.response import Response

    class FittedSurrogate(Plottable, Protocol):
        """What a goal needs of a `Surrogate`, which itself calls the goals' estimators."""

        models: ModelSet

        def build_response(self) -> Response: ...


TINY = 1e-300
_ROUNDING_TOLERANCE = 8 * float(np.finfo(float).eps)
_MAX_DISCREPANCY_POINTS = 1024
# Independent random points fail each of the two uniformity tests with probability about 0.01.
_MAX_DISCREPANCY_RATIO = 4.5
_MIN_P_VALUE = 0.01


class FitDiagnostics:
    """The model and runs of one steering `output`, by default the first. It may be a curve.

    Values are in the model's `unit`, nearly always 1. A curve's `entries` are (n, k) per task, and
    its `values` and residuals are each run's root mean square over them.
    """

    def __init__(
        self, state: CampaignState, surrogate: FittedSurrogate, output: str | None = None
    ) -> None:
        self.state = state
        self.surrogate = surrogate
        self.models = surrogate.models
        self.data = self.models.data
        self.output = output or next(iter(self.data.steering_outputs))
        self.columns = self.data.steering_outputs[self.output]
        self.is_curve = isinstance(self.columns, range)
        self.model = self.models.get_averaged_view(self.columns)
        self.unit = float(self.data.units[np.min(self.columns)])
        self.entries = [
            runs.values[:n, self.columns] / self.unit
            for runs, n in zip(self.data.runs, self.model.sizes, strict=True)
        ]
        self.values = [compute_run_rms(y) for y in self.entries]
        self._loo_predictions: dict[int, Prediction | None] = {}
        self._cache: dict[object, Any] = {}

    @cached_property
    def other_fits(self) -> dict[str, FitDiagnostics]:
        """The fits of the other steering outputs."""
        names = [name for name in self.data.steering_outputs if name != self.output]
        return {name: FitDiagnostics(self.state, self.surrogate, name) for name in names}

    def select_output(self, output: str) -> FitDiagnostics:
        """Return the diagnostics of any steering `output`."""
        return self if output == self.output else self.other_fits[output]

    def get_cached[Value](self, key: object, compute: Callable[[], Value]) -> Value:
        """Return `compute()`, cached under `key` for the lifetime of this fit."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @cached_property
    def points(self) -> list[FloatArray]:
        """Each task's (n, d) points on the unit cube, in the order of `values`."""
        return [x[: len(y)] for x, y in zip(self.data.points, self.values, strict=True)]

    def get_physical_runs(self, task: int) -> tuple[FloatArray, FloatArray]:
        """Return the task's (n, d) points and (n,) `values` in physical units."""
        x = self.data.manifest.inputs.from_unit(self.points[task].clip(0, 1))
        return x, self.unit * self.values[task]

    def integrate(self, weights: Sequence[float]) -> Integral:
        return self.models.integrate(self.columns, weights)

    def predict_leave_one_out(self, task: int) -> Prediction | None:
        """Return leave-one-out predictions of the task's first runs; None if it has under two."""
        if task not in self._loo_predictions:
            is_enough = np.isfinite(self.values[task]).sum() >= 2
            self._loo_predictions[task] = self.model.cross_validate(task) if is_enough else None
        return self._loo_predictions[task]

    def compute_residuals(self, task: int) -> FloatArray:
        """Return the (n,) leave-one-out residuals, with NaN for runs that have none."""
        residuals = np.full(len(self.values[task]), np.nan)
        if (prediction := self.predict_leave_one_out(task)) is not None:
            n = len(prediction.mean)
            residuals[:n] = compute_run_rms(self.entries[task][:n] - prediction.mean)
        return residuals

    def compute_loo_error(self, task: int) -> float | None:
        size = compute_rms(self.values[task]) or 1.0
        return finite_or_none(compute_rms(self.compute_residuals(task)) / size)

    @cached_property
    def is_sequence(self) -> list[NDArray[np.bool_]]:
        """Each task's mask of successful runs in the contiguous prefix of its sequence."""
        return [
            (runs.indices[: len(y)] == np.arange(len(y))) & np.isfinite(y)
            for runs, y in zip(self.data.runs, self.values, strict=True)
        ]

    @cached_property
    def is_focused(self) -> list[NDArray[np.bool_]]:
        """Each task's mask of runs chosen by an acquisition function, which are a biased sample."""
        tasks = zip(self.data.runs, self.values, self.state.samples, strict=True)
        return [
            np.isin(runs.indices[: len(y)], samples.index[samples.is_focused])
            for runs, y, samples in tasks
        ]

    @cached_property
    def is_representative(self) -> list[NDArray[np.bool_]]:
        """Each task's mask of unbiased runs: the sequence, and extra runs if they are uniform."""
        masks = []
        for task, (sequence, y) in enumerate(zip(self.is_sequence, self.values, strict=True)):
            is_extra = ~sequence & ~self.is_focused[task] & np.isfinite(y)
            if is_extra.any():
                x = self.points[task]
                is_extra &= ((x >= 0) & (x <= 1)).all(axis=1)
                is_extra &= _is_uniform(x[is_extra], self.data.manifest.inputs)
            masks.append(sequence | is_extra)
        return masks

    def count_representative_runs(self, task: int) -> int:
        """Return the number of representative runs. A grid counts as its minimum level count."""
        x = self.points[task][self.is_representative[task]]
        levels = find_grid_levels(x, count_cells(self.data.manifest.inputs))
        return max(min([len(x), *map(len, levels.values())]), int(self.is_sequence[task].sum()))

    def get_sample_mask(self, task: int) -> NDArray[np.bool_]:
        """Return the mask of representative runs or, if there are none, of successful runs."""
        representative = self.is_representative[task]
        return representative if representative.any() else np.isfinite(self.values[task])

    def is_constant(self, task: int) -> bool:
        y = self.entries[task][np.isfinite(self.values[task])]
        if not len(y):
            return False
        spans, magnitudes = np.fmax.reduce(y) - np.fmin.reduce(y), np.fmax.reduce(np.abs(y))
        return not np.any(spans > _ROUNDING_TOLERANCE * magnitudes)

    def compute_sd(self, task: int) -> float:
        """Return the sample's standard deviation. A curve's is about its mean curve."""
        y = self.entries[task][self.get_sample_mask(task)]
        if not self.is_curve:
            return float(np.std(y))
        mean_curve = np.nansum(y, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1)
        return compute_rms(y - mean_curve)

    def compute_model_sizes(self, sequence_sizes: Sequence[int]) -> tuple[int, ...]:
        """Return the model's run counts if the sequences grew to `sequence_sizes`."""
        sizes = zip(self.data.runs, self.model.sizes, sequence_sizes, strict=True)
        return tuple(
            max(size, new_size + int(np.count_nonzero(runs.indices[:size] >= new_size)))
            for runs, size, new_size in sizes
        )

    def compute_test_error(self, simulator: Simulator, task: int) -> float | None:
        """Return the relative L2 error on the simulator's test set, if it has one."""
        if (test_set := simulator.test_set(simulator.tasks[task])) is None:
            return None
        x, outputs = test_set
        predicted = self.unit * self.model.mean(self.data.manifest.inputs.to_unit(x), task)
        return compute_relative_error(predicted, outputs[:, self.columns])


def _is_uniform(x: FloatArray, inputs: Inputs) -> bool:
    """Test unit points for uniformity, by Kolmogorov-Smirnov per input and by joint discrepancy."""
    from scipy.stats import kstest, qmc  # slow to load, and most campaigns never get here

    rng, x = np.random.default_rng(0), np.unique(x, axis=0)
    if len(x) < 2 or inputs.distribution.is_restricted or inputs.distribution.rows is not None:
        return False
    x = inputs.distribution.map_to_uniform(x)
    for column, count in {**inputs.integers, **inputs.categories}.items():
        x[:, column] += (rng.random(len(x)) - 0.5) / count  # a value stands for its whole cell
    x, d = x.clip(0, 1), x.shape[1]
    if d * min(kstest(column, "uniform", method="asymp").pvalue for column in x.T) < _MIN_P_VALUE:
        return False
    x = rng.permutation(x)[:_MAX_DISCREPANCY_POINTS]
    # the mean centred L2 discrepancy of random points
    expected = ((5 / 4) ** d - (13 / 12) ** d) / len(x)
    return bool(qmc.discrepancy(x) <= _MAX_DISCREPANCY_RATIO * expected)


def compute_run_rms(values: FloatArray) -> FloatArray:
    """Return (n,) `values` unchanged, or each run's root mean square over (n, k) curve entries."""
    if values.ndim == 1:
        return values
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(values**2, axis=1) / np.sum(~np.isnan(values), axis=1))


def average_variance(variances: FloatArray | float) -> float:
    """Return a scalar variance unchanged, or the mean of a curve's variances, ignoring NaN."""
    return float(np.nanmean(variances) if np.ndim(variances) else variances)


def compute_rms(values: FloatArray) -> float:
    """Return the root mean square of the finite `values`, without overflow; NaN if none is."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return float("nan")
    scale = float(np.abs(finite).max())
    return scale * float(np.sqrt(np.mean((finite / scale) ** 2))) if scale else 0.0


def compute_relative_error(predicted: FloatArray, actual: FloatArray) -> float | None:
    """Return ||predicted - actual|| / ||actual|| over the successful runs."""
    size = max(compute_rms(actual), TINY)
    return finite_or_none(compute_rms(predicted - actual) / size)


def finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def find_max_error(errors: list[float | None]) -> float | None:
    """Return the maximum of `errors`, or None if any error is None."""
    return None if None in errors else max(error or 0.0 for error in errors)
