"""Estimates from leave-one-out residuals by what factors a process's variances are wrong."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri, stdtrit

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.transforms import Warp
from redouble.gp.validation import check_vector

_TAIL_PROBES, _CLUSTER_PROBES = 16, 32
_MEDIAN_SQUARE = 0.4549  # of a standard normal
_JSON_KEYS = ("pointwise", "integral", "noise", "scatter", "least", "bias")  # in the fields' order


class Latent(Protocol):
    """A Gaussian process of the warped outputs, whose variances are not yet scaled."""

    runs: Sequence[Runs]
    warps: Mapping[int, Warp]  # of the tasks that it models

    @property
    def max_nodes(self) -> int:
        """The most points at which a quadrature may evaluate the mean."""

    def mean(self, x: np.ndarray, task: int) -> np.ndarray: ...

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray: ...

    def variance(self, x: np.ndarray, task: int) -> np.ndarray: ...

    def predict_moments(self, x: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `mean` and `variance`, from shared intermediate results if possible."""

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray: ...

    def predict_noise(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) variance of the learned noise."""

    def leave_one_out(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) leave-one-out residuals and their variances; NaN where undefined."""

    def get_optimism(self, task: int) -> float:
        """Return the factor by which the leave-one-out residuals understate new errors."""

    def has_exact_integral(self, task: int) -> bool:
        """Return whether the task's mean in `integrals` is exact."""

    @property
    def integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """The means (T,) and covariance (T, T)."""

    def build_controls(self, task: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        """Return control variates for the task's output, whose integrals are zero."""


def compute_student_factor(run_count: float) -> float:
    """Return the factor on a variance that makes a normal 95% interval as wide as Student's."""
    return float(stdtrit(max(run_count - 1, 1), 0.975) / ndtri(0.975)) ** 2


@dataclass(frozen=True)
class VarianceScaling:
    """Each field is (T,). The last two are in the output's units."""

    pointwise: np.ndarray  # multiplies a prediction's variance on the warped scale
    integral: np.ndarray  # multiplies an integral's variance
    noise_fraction: np.ndarray  # of the learned noise variance, which most runs show
    noise_sd: np.ndarray  # on the warped scale; the inverse warp is averaged over this noise
    min_integral_variance: np.ndarray
    square_bias: np.ndarray  # the squared mean of the leave-one-out errors

    def scale_integral_variance(self, task: int, variance: float) -> float:
        """Return the corrected `variance` of an integral. Both are in the output's units."""
        variance = max(self.integral[task] * variance, self.min_integral_variance[task])
        # The bias is measured too noisily to subtract, or to more than double the variance.
        return float(variance + min(self.square_bias[task], variance))

    def to_dict(self) -> dict[str, list[float]]:
        return {key: array.tolist() for key, array in zip(_JSON_KEYS, astuple(self), strict=True)}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], task_count: int) -> VarianceScaling:
        return cls(*(check_vector(key, document[key], task_count, 0) for key in _JSON_KEYS))

    @classmethod
    def build_identity(cls, task_count: int) -> VarianceScaling:
        return cls(*np.ones((3, task_count)), *np.zeros((3, task_count)))

    @classmethod
    def estimate(cls, latent: Latent, runs: Sequence[Runs]) -> VarianceScaling:
        """Estimate the scaling of `latent`. `runs` include the outliers, which `latent` omits."""
        fields = np.array(astuple(cls.build_identity(len(runs))))
        for task in latent.warps:
            fields[:, task] = _estimate_fields(latent, task, runs[task])
        return cls(*fields)


def _compute_tail_variance(latent: Latent, task: int) -> float:
    """Return the variance of the integral beyond the unbounded inputs' outermost runs.

    No held-out run validates the model there, and its errors there do not average out.
    """
    inputs, warp = latent.runs[task].inputs, latent.warps[task]
    if not len(axes := np.flatnonzero(~inputs.is_bounded)):
        return 0.0
    points = np.vstack([latent.runs[t].x[latent.runs[t].usable_rows] for t in latent.warps])
    probes, tails, weights = sample_sobol_points(len(inputs), _TAIL_PROBES), [], []
    for axis, side in itertools.product(axes, (1, -1)):
        mass = max(0.5 + (side * (points[:, axis] - 0.5)).min(), 0)
        x, u = probes.copy(), probes[:, axis]
        x[:, axis] = 0.5 + side * (mass * u**2 - 0.5)  # denser far out in the tail
        tails.append(x)
        weights.append(2 * mass * u / len(x))
    x = np.vstack(tails)
    sd = np.abs(warp.compute_derivative(latent.mean(x, task))) * np.sqrt(latent.variance(x, task))
    tail_sds = np.sum(weights * sd.reshape(len(tails), -1), axis=1)
    return float(np.sum((constants.TAIL_SD_FACTOR * tail_sds) ** 2))


def _estimate_fields(latent: Latent, task: int, all_runs: Runs) -> tuple[float, ...]:
    """Return the task's entry in each field of `VarianceScaling`."""
    runs, warp = latent.runs[task], latent.warps[task]
    residuals, variances = latent.leave_one_out(task)
    rows, count = runs.usable_rows[~np.isnan(residuals[runs.usable_rows])], len(runs.usable_rows)
    if constants.RUNS_PER_OUTLIER <= len(rows) <= constants.DENSE_RUNS:
        probe_variances = latent.variance(
            sample_sobol_points(len(runs.inputs), _CLUSTER_PROBES), task
        )
        is_isolated = variances[rows] >= constants.CLUSTER_VARIANCE_RATIO * np.median(
            probe_variances
        )
        if is_isolated.mean() < 0.5:  # errors inside clusters are unlike those over the cube
            rows, count = rows[is_isolated], int(is_isolated.sum())
    student_factor = compute_student_factor(count)
    if not len(rows):
        return student_factor, student_factor, 1, 0, 0, 0
    y, residuals, variances = runs.y[rows], residuals[rows], variances[rows]
    inflated = latent.get_optimism(task) * residuals
    ratio = np.sum(inflated**2 / variances) + constants.PRIOR_RUNS
    ratio /= len(rows) + constants.PRIOR_RUNS

    # If an outlier is real, it represents as much of the cube as any other run.
    min_variance = _compute_tail_variance(latent, task) * max(ratio, 1)
    if len(outliers := np.setdiff1d(all_runs.usable_rows, runs.usable_rows)):
        errors = all_runs.y[outliers] - warp.inverse(latent.mean(all_runs.x[outliers], task))
        min_variance = max(np.sum(errors**2) / count**2, min_variance)

    squares = residuals**2 / variances
    noise_fraction = min(np.median(squares) / _MEDIAN_SQUARE, squares.mean())
    stated_noise = np.nan_to_num(runs.noise[rows]) / warp.compute_derivative_at(y) ** 2
    noise = np.minimum(noise_fraction * latent.predict_noise(runs.x[rows], task) + stated_noise, 1)
    noise_sd = (
        0
        if warp.is_linear
        else math.sqrt(np.average(noise, weights=np.abs(warp.compute_derivative_at(y))))
    )
    square_bias = np.mean(warp.compute_errors(y, inflated)) ** 2 * len(rows) / count
    factor = ratio * student_factor
    return factor, factor, noise_fraction, noise_sd, min_variance, square_bias
