"""A model's integrals and averages under a distribution that is not uniform on the unit cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from redouble.gp.results import Integral
from redouble.gp.sensitivity import Sensitivity, compute_sobol_indices
from redouble.orchestrator.models.view import ModelAdapter, OutputView
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs.distribution import Distribution

_PROBE_COUNT = 512
_MAX_COVARIANCE_ENTRIES = 2**23  # pairs of points, times the outputs
_REPLICATE_COUNT = 8
_INITIAL_NODE_COUNT = 2**12
_MAX_NODE_COUNT = 2**16
_NODES_PER_RUN = 256  # raises that limit for a large campaign
_QUADRATURE_FRACTION = 0.1  # of an integral's variance, below which no more nodes are added


class DistributionView(OutputView):
    """A view whose Sobol' indices are under `distribution`, which must have independent inputs."""

    def __init__(
        self, adapters: Sequence[ModelAdapter], distribution: Distribution, *, is_scalar: bool
    ) -> None:
        super().__init__(adapters, is_scalar=is_scalar)
        self._distribution = distribution

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        return compute_sobol_indices(
            lambda v: self.mean(self._distribution.draw(v), task), self.dimension
        )


class OnDesign(DistributionView):
    """A view of a model, such as the paper's, whose inputs are the design points before `draw`."""

    def _map_points(self, x: FloatArray) -> FloatArray:
        return self._distribution.map_to_uniform(np.atleast_2d(x))


class AveragedView(DistributionView):
    """`base`, with averages that are sums over the distribution's probe points.

    Their variances are taken to decay with more runs at the same rate as those of `base`.
    `is_sample` means that the distribution's rows are a sample, which adds a sampling variance.
    """

    def __init__(self, base: OutputView, distribution: Distribution, *, is_sample: bool) -> None:
        super().__init__(base.adapters, distribution, is_scalar=base.is_scalar)
        self._base = base
        self._is_sample = is_sample
        self._integrals: dict[tuple[float, ...], Integral] = {}
        self._mean_variances: dict[int, Any] = {}

    def integrate(self, weights: Sequence[float]) -> Integral:
        if (key := tuple(weights)) not in self._integrals:
            variance = self.compute_error_variance(weights)
            mean, quadrature_variance = self._compute_quadrature(weights, variance)
            self._integrals[key] = Integral(mean, variance + quadrature_variance)
        return self._integrals[key]

    def compute_weighted_mean(self, x: FloatArray, weights: Sequence[float]) -> FloatArray:
        """Return the weighted sum of the tasks' posterior means at (m, d) points."""
        tasks = np.flatnonzero(weights).tolist()
        return np.sum([weights[task] * self.mean(x, task) for task in tasks], axis=0)

    def _compute_quadrature(self, weights: Sequence[float], model_variance: Any) -> tuple[Any, Any]:
        """Return the mean, and its variance as estimated from consecutive blocks of the nodes."""
        if (rows := self._distribution.rows) is not None:
            blocks = np.array_split(rows, -(-len(rows) // _INITIAL_NODE_COUNT))
            values = [self.compute_weighted_mean(block, weights) for block in blocks]
            mean = _compute_nanmean(np.concatenate(values))
            row_variance = _compute_nanmean((values[0] - mean) ** 2)
            return mean, self._is_sample * row_variance / len(np.unique(rows, axis=0))
        node_count, tolerance = _INITIAL_NODE_COUNT, _QUADRATURE_FRACTION * model_variance
        max_count = max(_MAX_NODE_COUNT, _NODES_PER_RUN * sum(self.sizes))
        block_size = _INITIAL_NODE_COUNT // _REPLICATE_COUNT
        means: list[FloatArray] = []
        while True:
            x = self._distribution.sample_points(node_count)[block_size * len(means) :]
            means += [
                _compute_nanmean(self.compute_weighted_mean(block, weights))
                for block in np.array_split(x, len(x) // block_size)
            ]
            replicates = np.reshape(means, (_REPLICATE_COUNT, -1, *means[0].shape)).mean(axis=1)
            variance = replicates.var(axis=0, ddof=1) / _REPLICATE_COUNT
            if node_count >= max_count or not np.any(variance > tolerance):
                return replicates.mean(axis=0), variance
            node_count *= 2

    def compute_error_variance(self, weights: Sequence[float]) -> Any:
        """Return the posterior variance of the weighted tasks' average over the probe points."""
        max_pair_count = _MAX_COVARIANCE_ENTRIES / self.output_count
        count = min(_PROBE_COUNT, 2 ** int(np.log2(max_pair_count) / 2))
        x = self._distribution.sample_points(count)
        tasks = np.flatnonzero(weights).tolist()
        covariance = sum(
            weights[a] * weights[b] * self.covariance(x, a, x, b) for a in tasks for b in tasks
        )
        covariance = np.nan_to_num(covariance)
        pointwise = np.einsum("ii...->...", covariance) / count
        # Error that is uncorrelated between probes is taken to average over four points per run.
        floor = pointwise / max(count, 4 * sum(self.sizes))
        return np.maximum(np.mean(covariance, axis=(0, 1)) - pointwise / count, 0) + floor

    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> Any:
        if task not in self._mean_variances:
            variances = self.predict(
                self._distribution.sample_points(2 * _PROBE_COUNT), task
            ).variance
            self._mean_variances[task] = _compute_nanmean(variances)
        if tuple(sizes) == self.sizes:
            return self._mean_variances[task]
        future, current = (self._base.future_mean_variance(task, n) for n in (sizes, self.sizes))
        return self._mean_variances[task] * future / np.maximum(current, 1e-300)

    def future_integral_variance(self, weights: Sequence[float], sizes: Sequence[int]) -> Any:
        future = self._base.future_integral_variance(weights, sizes)
        current = self._base.future_integral_variance(weights, self.sizes)
        return self.integrate(weights).variance * future / np.maximum(current, 1e-300)


def _compute_nanmean(values: FloatArray) -> Any:
    """Average over the first axis, without NumPy's warning for an entry that is always NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
