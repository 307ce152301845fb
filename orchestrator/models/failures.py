"""Where runs fail: a classifier of the runs, and the probability of success that follows from it.

docs/methods/failed-runs.md has the method.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, ndtri

from redouble.orchestrator.models.discrete import count_points, list_points
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.runs import BoolArray, FloatArray, SuccessProbability

if TYPE_CHECKING:
    from redouble.gp.ensemble.boundary import Boundary

_MIN_PROBES, _MAX_PROBES, _PROBES_PER_RUN, _REPLICATE_COUNT = 2**12, 2**16, 16, 8
_MIN_SCATTERED_FAILURES = 12  # fewer could form a region that no test would detect
_SIGNIFICANCE = 0.05
_PROBIT_SLOPE = 1.7  # at which the logistic function matches the normal distribution


class FailureModel:
    """Classifies the runs that gave none of the outputs in `columns` against the other runs."""

    def __init__(self, data: FittedData, columns: Sequence[int]) -> None:
        self.data = data
        self._columns = list(columns)
        self._regions: dict[int, FailureRegion | None] = {}

    def has_failures(self, task: int) -> bool:
        has_points = self.data.runs[task].failed_x is not None
        return self.data.models_failures and bool(has_points or self._find_failed_rows(task).any())

    def get_region(self, task: int) -> FailureRegion | None:
        """Return None if the task has no failures, or if they are independent of the inputs."""
        if task not in self._regions:
            region = FailureRegion(self, task) if self.has_failures(task) else None
            self._regions[task] = None if region is None or region.is_scattered else region
        return self._regions[task]

    def get_regions(self, tasks: Sequence[int]) -> list[FailureRegion]:
        return list(filter(None, map(self.get_region, tasks)))

    def estimate_success(self, tasks: Sequence[int]) -> SuccessProbability | None:
        """Return the lowest among the tasks, or None if no task has a failure region."""
        estimates = (region.success_probability for region in self.get_regions(tasks))
        return min(estimates, key=lambda estimate: estimate.mean, default=None)

    def get_labelled_points(self, task: int) -> tuple[FloatArray, BoolArray]:
        """Return the task's (n, d) unit points, and whether the run at each failed."""
        runs, has_failed = self.data.runs[task], self._find_failed_rows(task)
        is_known = has_failed | np.isfinite(runs.values[:, self._columns]).any(axis=1)
        points, has_failed = self.data.points[task][is_known], has_failed[is_known]
        if runs.failed_x is not None:
            points = np.vstack([points, self.data.manifest.sampling_inputs.to_unit(runs.failed_x)])
            has_failed = np.append(has_failed, np.ones(len(runs.failed_x), dtype=bool))
        return points.clip(0, 1), has_failed

    def _find_failed_rows(self, task: int) -> BoolArray:
        runs = self.data.runs[task]
        if runs.has_failed is None:
            return np.zeros(len(runs.indices), dtype=bool)
        return runs.has_failed[:, self._columns].all(axis=1)


class FailureRegion:
    """One task's probability of success at each point, calibrated on held-out runs."""

    def __init__(self, model: FailureModel, task: int) -> None:
        self._model = model
        self.inputs = model.data.manifest.inputs
        self._points, self._has_failed = model.get_labelled_points(task)

    @cached_property
    def boundary(self) -> Boundary:
        """The classifier, whose labels are true where runs fail."""
        from redouble.gp.ensemble.boundary import Boundary
        from redouble.gp.ensemble.inputs import Domain

        inputs = self._model.data.manifest.sampling_inputs
        domain = Domain.build(len(inputs), inputs.distributions, inputs.integers, inputs.categories)
        return Boundary(domain, self._points, np.zeros(len(self._points)), self._has_failed)

    def predict_failure(self, u: FloatArray) -> BoolArray:
        """Return whether a run is more likely to fail than not, at each of (m, d) unit points."""
        return self.boundary.predict_labels(u.clip(0, 1), 0)

    def predict_success_probability(self, u: FloatArray) -> FloatArray:
        scores = self.boundary.predict_scores(u.clip(0, 1), 0)
        slope, intercept = self._calibration[0]
        probability = expit(-(slope * scores + intercept))
        if count_points(self.inputs) is not None:  # a discrete point that was run is known
            cells = [self.inputs.from_unit(x).tolist() for x in (self._points, u.clip(0, 1))]
            success_by_cell = dict(zip(map(tuple, cells[0]), 1.0 - self._has_failed, strict=True))
            pairs = zip(map(tuple, cells[1]), probability, strict=True)
            return np.array([success_by_cell.get(cell, predicted) for cell, predicted in pairs])
        return probability

    @cached_property
    def probes(self) -> tuple[FloatArray, FloatArray]:
        """(m, d) points of the inputs' distribution, and their probability of success."""
        count = np.clip(_PROBES_PER_RUN * len(self._points), _MIN_PROBES, _MAX_PROBES)
        points = list_points(self.inputs)
        if points is None:
            points = self.inputs.distribution.sample_points(1 << int(count - 1).bit_length())
        return points, self.predict_success_probability(points)

    @cached_property
    def success_probability(self) -> SuccessProbability:
        probability = self.probes[1]
        mean = float(probability.mean())
        margin = ndtri(0.975) * np.sqrt(self.compute_variance(np.ones_like(probability)))
        return SuccessProbability(mean, max(mean - float(margin), 0), min(mean + float(margin), 1))

    def compute_variance(self, values: FloatArray, *, with_quadrature: bool = True) -> FloatArray:
        """Return the variance of E[values x success] that the unknown boundary causes.

        `values` is (m,) or (m, outputs) at the first m `probes`. The uncertain band counts as one
        independent patch for each run in it. With few failures the band itself is poorly known,
        so the variance of `PSEUDO_RUNS` more misclassified runs is added.
        """
        from redouble.gp.ensemble.boundary import PSEUDO_RUNS

        probability = self.probes[1][: len(values)]
        uncertainty = probability * (1 - probability)
        band_moment = uncertainty @ values**2
        variance = self._patch_probability * band_moment / len(values)
        if total := uncertainty.sum():
            variance += PSEUDO_RUNS * band_moment / total / len(self._points) ** 2
        if with_quadrature and list_points(self.inputs) is None:
            blocks = np.array_split((values.T * probability).T, _REPLICATE_COUNT)
            means = np.array([block.mean(axis=0) for block in blocks])
            variance = variance + means.var(axis=0, ddof=1) / _REPLICATE_COUNT
        return variance

    def compute_band_sd(self, uncertainty: float) -> float:
        """Return the sd of the successful part of an event, given its integral of p (1 - p)."""
        return float(np.sqrt(min(self._patch_probability, 4 * uncertainty) * uncertainty))

    @cached_property
    def _patch_probability(self) -> float:
        probability, run_count = self.probes[1], self._calibration[1]
        if self._model.data.manifest.under:  # the runs may be sparse under this distribution
            run_count = min(run_count, 1)
        return float(np.mean(probability * (1 - probability))) / run_count

    @cached_property
    def is_scattered(self) -> bool:
        """Whether many runs failed, and neither the classifier nor any input predicts which."""
        count = self._has_failed.sum()
        if min(count, len(self._has_failed) - count) < _MIN_SCATTERED_FAILURES:
            return False
        features = np.hstack([self._points, np.abs(self._points - 0.5)])
        scores = self.boundary.held_out_scores
        limit = -ndtri(_SIGNIFICANCE / (2 * features.shape[1]))
        return bool(
            np.abs(_compute_association(features, self._has_failed)).max() < limit
            and _compute_association(scores[:, None], self._has_failed) < -ndtri(_SIGNIFICANCE)
        )

    @cached_property
    def _calibration(self) -> tuple[FloatArray, float]:
        """The slope and intercept of Platt (1999) scaling, and the band's effective run count."""
        from scipy.optimize import minimize

        scores = self.boundary.held_out_scores
        features, labels = np.column_stack([scores, np.ones(len(scores))]), self._has_failed
        prior_mean = np.array([_PROBIT_SLOPE, 0])  # of a normal prior with unit variances

        def compute_loss(weights: FloatArray) -> tuple[float, FloatArray]:
            logits, offset = features @ weights, weights - prior_mean
            loss = np.sum(np.logaddexp(0, logits) - labels * logits) + np.sum(offset**2) / 2
            return loss, (expit(logits) - labels) @ features + offset

        bounds = [(0, None), (None, None)]
        weights = minimize(compute_loss, prior_mean, jac=True, bounds=bounds).x
        probability = expit(features @ weights)
        return weights, max(float(probability @ (1 - probability)), 0.25)


def _compute_association(features: FloatArray, labels: BoolArray) -> FloatArray:
    """Return each column's correlation with `labels`, as a z-score under independence."""
    centred = features - features.mean(axis=0)
    scale = np.linalg.norm(centred, axis=0) * labels.std()
    return (labels - labels.mean()) @ centred / np.where(scale > 0, scale, np.inf)
