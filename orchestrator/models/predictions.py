"""Predictions that are joined from several models, rescaled, or unbounded in a failure region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from redouble.gp.results import Prediction
from redouble.gp.transforms import Affine, TransformedPrediction
from redouble.gp.validation import require_memory
from redouble.orchestrator.runs import BoolArray, FloatArray, IndexArray

type Component = tuple[Prediction, IndexArray]  # with the indices of its outputs among all p


@dataclass(frozen=True)
class JointPrediction(Prediction):
    """The posterior of p outputs at m points.

    Attributes:
        mean: (m, p).
        variance: (m, p).
    """

    components: Sequence[Component] = field(repr=False)
    scales: FloatArray = field(repr=False)  # (p,) or (m, p) factors on the components' values
    is_unbounded: BoolArray | None = field(default=None, repr=False)  # (m, p)
    # Returns R (q, q), where R R' is the correlation between the q scalar components.
    estimate_correlation_root: Callable[[], FloatArray] | None = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[FloatArray, FloatArray]:
        limits = np.empty((2, *self.mean.shape))
        for component, indices in self.components:
            shape = 2, len(self.mean), len(indices)
            limits[:, :, indices] = np.reshape(component.interval(level), shape)
        low, high = limits * np.atleast_2d(self.scales)
        return _unbound_interval(low, high, self.is_unbounded)

    @property
    def factor(self) -> FloatArray:
        """F (m, p, k), such that F F' equals `covariance` off the diagonal."""
        factors = [(c.factor, indices) for c, indices in self.components if hasattr(c, "factor")]
        scalars = [pair for pair in self.components if pair[0].mean.ndim == 1]
        if self.estimate_correlation_root and len(scalars) > 1:
            sds = np.sqrt([component.variance for component, _ in scalars]).T
            indices = np.concatenate([index for _, index in scalars])
            factors.append((sds[:, :, None] * self.estimate_correlation_root(), indices))
        joined = np.zeros((*self.mean.shape, sum(factor.shape[2] for factor, _ in factors)))
        start = 0
        for factor, indices in factors:
            joined[:, indices, start : start + factor.shape[2]] = factor
            start += factor.shape[2]
        return joined if np.all(self.scales == 1) else joined * self.scales[..., None]

    @property
    def covariance(self) -> FloatArray:
        """(m, p, p) between the outputs at each point. It is 0 between a curve and other models."""
        point_count, output_count = self.mean.shape
        require_memory(
            8 * point_count * output_count**2,
            f"The covariance of {output_count} outputs at {point_count} points",
        )
        factor = self.factor
        covariance = factor @ factor.transpose(0, 2, 1)
        covariance[:, np.arange(output_count), np.arange(output_count)] = self.variance
        covariance[np.isnan(self.mean).all(axis=1)] = np.nan
        return covariance

    def output(self, column: int) -> Prediction:
        column = range(self.mean.shape[1])[column]
        prediction, indices = next(pair for pair in self.components if column in pair[1])
        if prediction.mean.ndim == 2:
            prediction = prediction.output(indices.tolist().index(column))
        prediction = scale_prediction(prediction, self.scales[..., column])
        if self.is_unbounded is None:
            return prediction
        return apply_failure_mask(prediction, self.is_unbounded[:, column])


@dataclass(frozen=True)
class _UnboundedPrediction(Prediction):
    base: Prediction
    is_unbounded: BoolArray

    def interval(self, level: float = 0.95) -> tuple[FloatArray, FloatArray]:
        return _unbound_interval(*self.base.interval(level), self.is_unbounded)


def join_predictions(components: Sequence[Component], output_count: int) -> JointPrediction:
    first = components[0][0]
    if len(components) == 1 and first.mean.ndim == 2:  # a long curve is not copied
        return JointPrediction(first.mean, first.variance, components, np.ones(output_count))
    mean, variance = np.empty((2, len(first.mean), output_count))
    for component, indices in components:
        mean[:, indices] = component.mean.reshape(len(mean), len(indices))
        variance[:, indices] = component.variance.reshape(len(mean), len(indices))
    return JointPrediction(mean, variance, components, np.ones(output_count))


def scale_prediction(prediction: Prediction, scale: Any) -> Prediction:
    """Return `prediction` times `scale`, which broadcasts. It is NaN outside the domain."""
    if np.all(scale == 1):
        return prediction
    with np.errstate(over="ignore", under="ignore"):
        mean, variance = prediction.mean * scale, prediction.variance * scale * scale
    if isinstance(prediction, JointPrediction):
        return replace(prediction, mean=mean, variance=variance, scales=prediction.scales * scale)
    transform = Affine(np.zeros_like(scale), np.asarray(scale))
    return TransformedPrediction(mean, variance, prediction, transform)


def apply_failure_mask(prediction: Prediction, is_failure: BoolArray) -> Prediction:
    """Make the variance and the interval infinite where `is_failure`, unless the mean is NaN."""
    if not is_failure.any():
        return prediction
    is_unbounded = is_failure.reshape(prediction.mean.shape) & ~np.isnan(prediction.mean)
    variance = np.where(is_unbounded, np.inf, prediction.variance)
    if isinstance(prediction, JointPrediction):
        return replace(prediction, variance=variance, is_unbounded=is_unbounded)
    return _UnboundedPrediction(prediction.mean, variance, prediction, is_unbounded)


def _unbound_interval(low: Any, high: Any, is_unbounded: Any) -> tuple[FloatArray, FloatArray]:
    if is_unbounded is None:
        return low, high
    return np.where(is_unbounded, -np.inf, low), np.where(is_unbounded, np.inf, high)
