"""A model's averages over the region of the inputs in which runs succeed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redouble.gp.display import Summary
from redouble.gp.results import Integral
from redouble.gp.sensitivity import Sensitivity
from redouble.orchestrator.models.averages import AveragedView
from redouble.orchestrator.models.domain import OutputRegions
from redouble.orchestrator.models.failures import FailureModel, FailureRegion
from redouble.orchestrator.models.view import OutputView
from redouble.orchestrator.runs import FloatArray, SuccessProbability
from redouble.simulators.inputs.distribution import Distribution

_MAX_REDRAWS = 4  # of rejection sampling, after which a point stays as it is


class SuccessDistribution(Distribution):
    """The inputs' distribution without the region where runs are predicted to fail.

    It is for averages over probe points, and not for drawing runs.
    """

    is_restricted = True

    def __init__(self, region: FailureRegion) -> None:
        self.base = region.inputs.distribution
        self.dimension = self.base.dimension
        self._region = region

    def draw(self, v: np.ndarray) -> np.ndarray:
        return self.base.draw(v)

    def is_feasible(self, u: np.ndarray) -> np.ndarray:
        return ~self._region.predict_failure(u)

    def sample_points(self, count: int) -> np.ndarray:
        points, probability = self._region.probes
        points = points[probability >= min(0.5, np.median(probability))]
        return points[np.arange(count) % len(points)]

    def draw_conditional(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        drawn, rng = u.copy(), np.random.default_rng(0)
        pending = np.arange(len(u))
        for _ in range(_MAX_REDRAWS):
            candidates = self.base.draw_conditional(u[pending], is_fixed, v)
            is_allowed = self.is_feasible(candidates)
            drawn[pending[is_allowed]] = candidates[is_allowed]
            if not len(pending := pending[~is_allowed]):
                break
            v = rng.random((len(pending), self.dimension))
        return drawn


class ConditionalView(OutputView):
    """`base`, with averages that are conditional on success for each task with a failure region.

    `gap_sds` has, for each task, the sd that extrapolating curves' missing entries adds.
    """

    def __init__(self, base: OutputView, failures: FailureModel, gap_sds: Sequence[Any]) -> None:
        super().__init__(base.adapters, is_scalar=base.is_scalar)
        self._base = base
        self._failures = failures
        self._gap_sds = gap_sds
        self._region_views: dict[FailureRegion, AveragedView] = {}
        self._moments: dict[tuple[float, ...], tuple[Any, Any, Any]] = {}

    def integrate(self, weights: Sequence[float]) -> Integral:
        gap_variance = self._compute_gap_variance(weights)
        if not self._get_regions(weights):
            integral = self._base.integrate(weights)
            return Integral(integral.mean, integral.variance + gap_variance)
        mean, model_variance, boundary_variance = self._compute_moments(weights)
        return Integral(mean, model_variance + boundary_variance + gap_variance)

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        return self._base.sensitivity(task)

    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> Any:
        region = self._failures.get_region(task)
        view = self._get_region_view(region) if region else self._base
        return view.future_mean_variance(task, sizes)

    def future_integral_variance(self, weights: Sequence[float], sizes: Sequence[int]) -> Any:
        future = self._base.future_integral_variance(weights, sizes)
        gap_variance = self._compute_gap_variance(weights)  # more runs do not fill a region
        if not self._get_regions(weights):
            return future + gap_variance
        _, model_variance, boundary_variance = self._compute_moments(weights)
        current = self._base.future_integral_variance(weights, self.sizes)
        growth = np.divide(sizes, np.maximum(self.sizes, 1))[np.flatnonzero(weights)].min()
        future = model_variance * future / np.maximum(current, 1e-300)
        return future + boundary_variance / growth + gap_variance

    def get_success_distribution(self, task: int) -> SuccessDistribution | None:
        """Return None if the task has no failure region."""
        region = self._failures.get_region(task)
        return SuccessDistribution(region) if region else None

    def _compute_gap_variance(self, weights: Sequence[float]) -> Any:
        tasks = np.flatnonzero(weights).tolist()
        return sum((weights[task] * self._gap_sds[task]) ** 2 for task in tasks)

    def _get_regions(self, weights: Sequence[float]) -> list[FailureRegion]:
        return self._failures.get_regions(np.flatnonzero(weights).tolist())

    def _get_region_view(self, region: FailureRegion) -> AveragedView:
        if region not in self._region_views:
            view = AveragedView(self._base, SuccessDistribution(region), is_sample=False)
            self._region_views[region] = view
        return self._region_views[region]

    def _compute_moments(self, weights: Sequence[float]) -> tuple[Any, Any, Any]:
        """Return the conditional mean, and its variances from the model and from the boundary."""
        if (key := tuple(weights)) not in self._moments:
            regions = self._get_regions(weights)
            first = min(regions, key=lambda region: len(region.probes[0]))
            view, (points, success) = self._get_region_view(first), first.probes
            for region in regions:  # every weighted task must succeed
                success = np.minimum(success, region.probes[1][: len(points)])
            values = view.compute_weighted_mean(points, weights)
            with np.errstate(invalid="ignore"):  # a curve counts only where it has a value
                probability = success @ np.isfinite(values) / len(points)
                mean = success @ np.nan_to_num(values) / len(points) / probability
                deviations: FloatArray = np.nan_to_num((values - mean) / probability)
            self._moments[key] = (
                mean,
                view.compute_error_variance(weights),
                sum(region.compute_variance(deviations) for region in regions),
            )
        return self._moments[key]


def estimate_gap_sd(
    failures: FailureModel, output_regions: OutputRegions, columns: int | Sequence[int], task: int
) -> Any:
    """Return the (p,) sds that missing entries add to the integrals of the curves in `columns`.

    Where runs give other entries but not this one, no run validates the model. So the entry's
    mean there is taken to be uncertain by the whole range of its values.
    """
    if isinstance(columns, int):
        return 0.0
    data, fractions = failures.data, np.zeros(len(columns))
    indices = np.flatnonzero(np.isin(columns, list(data.curve_by_column)))
    if not (regions := output_regions.get_regions(np.take(columns, indices).tolist(), task)):
        return fractions
    success = failures.estimate_success([task])
    for region, covered in regions.items():
        fraction = (success.mean if success else 1) - region.success_probability.mean
        fractions[indices[covered]] = max(fraction, 0)
    values = np.vstack([runs.values[:, columns] for runs in data.runs]) / data.units[columns]
    return fractions * np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))


@dataclass(frozen=True)
class ConditionalIntegral(Integral):
    """An output's mean over the region in which runs succeed. The unconditional mean is unknown.

    Attributes:
        success_probability: that region's probability, with `mean`, `low` and `high` (95%).
    """

    success_probability: SuccessProbability

    def _build_summary(self) -> Summary:
        summary = super()._build_summary()
        return replace(summary, title=f"{summary.title}, {self.success_probability.describe()}")
