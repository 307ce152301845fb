"""Predictions at physical points, in the outputs' units and within the surrogate's domain."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from redouble.gp.results import Prediction
from redouble.orchestrator.data.tables.points import OutsideRangeWarning
from redouble.orchestrator.models.domain import describe_failures, describe_violations
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.predictions import (
    JointPrediction,
    apply_failure_mask,
    scale_prediction,
)
from redouble.orchestrator.models.view import OutputView
from redouble.orchestrator.runs import BoolArray, FloatArray

_FACE_MARGIN = 2.0**-30  # from the unit cube's faces, where a density may be zero or infinite
_USER_STACK_LEVEL = 4  # of the caller of the `Surrogate` method that calls a `PointQuery`


class PointQuery:
    """The outputs `columns` of one task at (m, d) physical `points`.

    A result is NaN outside the domain, and has an infinite variance where runs are expected to
    fail. Each of the two cases draws one `OutsideRangeWarning`.
    """

    def __init__(
        self, models: ModelSet, points: FloatArray, columns: int | Sequence[int], task: int
    ) -> None:
        self._models, self._points, self._columns, self._task = models, points, columns, task
        self._column_list = [columns] if isinstance(columns, int) else columns
        self._u = models.domain.map_to_unit(points)
        self._unit = float(models.data.units[self._column_list[0]])  # all of a curve's are equal

    def predict(self) -> Prediction:
        """Predict one output or curve."""
        mask = self._check_domain()
        prediction = self._models.get_model(self._columns).predict(self._u, self._task)
        scales = self._unit * (mask[:, None] if prediction.mean.ndim > 1 else mask)
        return apply_failure_mask(scale_prediction(prediction, scales), self._check_failures(mask))

    def predict_jointly(self) -> JointPrediction:
        """Predict any outputs, with a covariance between the scalar outputs of separate models."""
        mask, data, columns = self._check_domain(), self._models.data, self._column_list
        view = self._models.get_view(columns)
        estimate_root = partial(_estimate_correlation_root, view, data, columns, self._task)
        joint = view.predict_jointly(self._u, self._task)
        joint = replace(joint, estimate_correlation_root=estimate_root)
        prediction = scale_prediction(joint, np.outer(mask, data.units[columns]))
        return cast(JointPrediction, apply_failure_mask(prediction, self._check_failures(mask)))

    def predict_mean(self) -> FloatArray:
        mask = self._check_domain()
        self._check_failures(mask)
        return self._compute_mean(mask)

    def predict_masked_mean(self) -> FloatArray:
        """Return the mean, masked where runs are expected to fail, so that averages skip those."""
        mean = self._compute_mean(self._check_domain())
        is_failure = self.find_failures().reshape(mean.shape)
        return np.ma.masked_array(mean, is_failure) if is_failure.any() else mean

    def compute_gradient(self, models: ModelSet) -> FloatArray:
        """Return the (m, d) or (m, d, n) gradient of the mean of `models`, by the chain rule."""
        mask, inputs = self._check_domain(), models.data.manifest.inputs
        self._check_failures(mask)
        interior = self._u.clip(_FACE_MARGIN, 1 - _FACE_MARGIN)
        u = np.where(np.abs(self._u - 0.5) > 0.5, self._u, interior)
        x, densities = inputs.from_unit(interior), np.full(u.shape, np.nan)
        for index in set(range(len(inputs))) - inputs.integers.keys() - inputs.categories.keys():
            densities[:, index] = mask * inputs.distributions[index].pdf(x[:, index])
        gradient = models.get_model(self._columns).gradient(u, self._task)
        return (gradient.T * densities.T).T * self._unit

    def find_failures(self) -> BoolArray:
        """Return (m, outputs) flags of where runs are expected to fail."""
        return self._models.output_regions.find_failures(self._u, self._column_list, self._task)

    def _compute_mean(self, mask: FloatArray) -> FloatArray:
        mean = self._models.get_model(self._columns).mean(self._u, self._task)
        return (mean.T * (self._unit * mask)).T

    def _check_domain(self) -> FloatArray:
        """Warn of points outside the domain. Return (m,) factors that are NaN there, or else 1."""
        domain, points = self._models.domain, self._points
        if (is_outside := domain.find_outside(points)).any():
            message = describe_violations(domain.count_violations(points), len(points))
            warnings.warn(message, OutsideRangeWarning, stacklevel=_USER_STACK_LEVEL)
        return np.where(is_outside, np.nan, 1.0)

    def _check_failures(self, mask: FloatArray) -> BoolArray:
        """Return `find_failures()`, and warn of those points that are inside the domain."""
        is_failure = self.find_failures()
        if is_failure.any() and (count := np.sum(is_failure.any(axis=1) & ~np.isnan(mask))):
            message = describe_failures(int(count), len(mask))
            warnings.warn(message, OutsideRangeWarning, stacklevel=_USER_STACK_LEVEL)
        return is_failure


def _estimate_correlation_root(
    view: OutputView, data: FittedData, columns: Sequence[int], task: int
) -> FloatArray:
    """Return R (q, q), where R R' is the correlation of q scalar outputs' leave-one-out errors."""
    scores: list[Any] = []
    for prediction, (index, *_) in cast(JointPrediction, view.cross_validate(task)).components:
        if prediction.mean.ndim == 1:
            with np.errstate(all="ignore"):
                y = data.get_scaled_values(task, columns[index])[: len(prediction.mean)]
                score = (y - prediction.mean) / np.sqrt(prediction.variance)
            scores.append(np.where(np.isfinite(score), score, 0))
    unit_scores = scores / np.linalg.norm(scores, axis=1, keepdims=True).clip(1e-300)
    return np.linalg.qr(unit_scores.T, mode="r").T
