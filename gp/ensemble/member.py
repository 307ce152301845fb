"""One member of the ensemble: a latent Gaussian process, transformed to the output's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from redouble.gp.ensemble import quadrature
from redouble.gp.ensemble.variance_scaling import Latent, VarianceScaling
from redouble.gp.linalg import map_chunks
from redouble.gp.tracing import map_stacked
from redouble.gp.transforms import Warp

_SIGMA_POINT = math.sqrt(3)  # the outer nodes of the three-point Gauss-Hermite rule weigh 1/6 each
_PROBE_COUNT = 512
_QUADRATURE_FRACTION = 0.1  # of an integral's variance, below which no more nodes are added


@dataclass(frozen=True)
class WarpedNormal:
    """A member's predictive distribution at m points, which is normal on the warped scale."""

    warp: Warp
    mean: np.ndarray  # in the output's units
    latent_mean: np.ndarray
    latent_sd: np.ndarray

    def quantile(self, score: float) -> np.ndarray:
        return self.warp.compute_quantile(self.latent_mean, self.latent_sd, score)

    @cached_property
    def sd_ratio(self) -> np.ndarray:
        """The sd in the output's units over `latent_sd`, with the sign of the warp's derivative."""
        if self.warp.is_linear:
            return self.warp.compute_derivative(self.latent_mean)
        z, step = self.latent_mean, np.maximum(_SIGMA_POINT * self.latent_sd, 1e-6)
        median, upper, lower = map_stacked(self.warp.inverse, [z, z + step, z - step])
        ratio = np.hypot(upper - median, lower - median) / (math.sqrt(2) * step)
        return np.sign(self.warp.unit) * ratio

    @property
    def variance(self) -> np.ndarray:
        return (self.sd_ratio * self.latent_sd) ** 2


class _Averages(NamedTuple):
    """Averages over the cube, in the output's units."""

    variance: float
    noise: float
    square_derivative: float  # (dy / dz)^2, weighted by the latent variance


class Member:
    """All results are in the units of the runs."""

    def __init__(self, latent: Latent, scaling: VarianceScaling) -> None:
        self.latent, self.scaling = latent, scaling
        self._averages: dict[int, _Averages] = {}
        self._integrals: dict[int, tuple[float, float, float]] = {}

    def _average_over_noise(
        self, function: Callable[[np.ndarray], np.ndarray], z: np.ndarray, task: int
    ) -> np.ndarray:
        """Return E[function(z + noise)]. Without this, the mean under a log warp is too low."""
        if not (step := _SIGMA_POINT * self.scaling.noise_sd[task]):
            return function(z)
        centre, upper, lower = map_stacked(function, [z, z + step, z - step])
        return centre + ((upper - centre) + (lower - centre)) / 6

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        z = self.latent.mean(x, task)
        return self._average_over_noise(self.latent.warps[task].inverse, z, task)

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        z = self.latent.mean(x, task)
        derivative = self._average_over_noise(self.latent.warps[task].compute_derivative, z, task)
        return derivative[:, None] * self.latent.gradient(x, task)

    def _unwarp_mean(self, z: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the output's mean for the latent mean `z`, and the warped mean less `z`."""
        warp = self.latent.warps[task]
        mean = self._average_over_noise(warp.inverse, z, task)
        return mean, warp.forward(mean) - z if self.scaling.noise_sd[task] else np.zeros_like(z)

    def _unwarp(self, z: np.ndarray, variance: np.ndarray, task: int) -> WarpedNormal:
        mean, shift = self._unwarp_mean(z, task)
        variance = self.scaling.pointwise[task] * variance + shift**2
        return WarpedNormal(self.latent.warps[task], mean, z, np.sqrt(variance))

    def predict(self, x: np.ndarray, task: int, variance: np.ndarray | None = None) -> WarpedNormal:
        """Return the distribution at `x`. A `variance` (m,) replaces the latent variance."""
        if variance is None:
            z, latent_variance = map_chunks(partial(self.latent.predict_moments, task=task), x)
            return self._unwarp(z, latent_variance, task)
        return self._unwarp(map_chunks(partial(self.latent.mean, task=task), x), variance, task)

    def compute_latent_covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        covariance = self.latent.covariance(x, task, other_x, other_task)
        covariance *= math.sqrt(self.scaling.pointwise[task] * self.scaling.pointwise[other_task])
        if task == other_task and self.scaling.noise_sd[task]:
            shifts = (self._unwarp_mean(self.latent.mean(p, task), task)[1] for p in (x, other_x))
            covariance += np.outer(*shifts)
        return covariance

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        ratios = self.predict(x, task).sd_ratio, self.predict(other_x, other_task).sd_ratio
        return np.outer(*ratios) * self.compute_latent_covariance(x, task, other_x, other_task)

    def cross_validate(self, task: int, y: np.ndarray) -> WarpedNormal:
        """Return the leave-one-out predictions. `y` (n,) includes the values of the outliers."""
        runs, warp = self.latent.runs[task], self.latent.warps[task]
        residuals, variances = self.latent.leave_one_out(task)
        z = warp.forward(runs.y) - self.latent.get_optimism(task) * residuals
        if len(outliers := np.flatnonzero(np.isnan(runs.y) & ~np.isnan(y))):
            z[outliers] = self.latent.mean(runs.x[outliers], task)
            stated_noise = (
                np.nan_to_num(runs.noise[outliers]) / warp.compute_derivative(z[outliers]) ** 2
            )
            variances[outliers] = self.latent.variance(runs.x[outliers], task) + stated_noise
        return self._unwarp(z, variances, task)

    @cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights for averages over the cube."""
        x, weights = quadrature.sample_nodes(self.latent.runs[0].inputs, _PROBE_COUNT)
        return x, weights / weights.sum()

    def compute_averages(self, task: int) -> _Averages:
        if task not in self._averages:
            x, weights = self.probes
            z, variance = self.latent.predict_moments(x, task)
            warp, noise = self.latent.warps[task], self.latent.predict_noise(x, task)
            squares = weights * self._average_over_noise(warp.compute_derivative, z, task) ** 2
            self._averages[task] = _Averages(
                float(weights @ self._unwarp(z, variance, task).variance),
                float(squares @ noise * self.scaling.noise_fraction[task]),
                float(squares @ variance / max(weights @ variance, 1e-300)),
            )
        return self._averages[task]

    def integrate(self, task: int) -> tuple[float, float, float]:
        """Return the mean, the factor on the latent integral's sd, and the quadrature variance."""
        if task in self._integrals:
            return self._integrals[task]
        latent, warp = self.latent, self.latent.warps[task]
        means, covariance = latent.integrals
        square_derivative = (warp.unit * warp.spread) ** 2
        if not warp.is_linear:
            square_derivative = self.compute_averages(task).square_derivative
        latent_variance = max(covariance[task, task], 1e-300)
        variance = self.scaling.scale_integral_variance(task, square_derivative * latent_variance)
        factor = math.copysign(math.sqrt(variance) / math.sqrt(latent_variance), warp.unit)
        if warp.is_linear and latent.has_exact_integral(task):
            mean, quadrature_variance = float(warp.inverse(means[task])), 0.0
        else:
            mean, quadrature_variance = quadrature.integrate(
                partial(self.mean, task=task),
                None if warp.is_linear else warp.shift,
                latent.build_controls(task),
                latent.runs[0].inputs,
                target_variance=_QUADRATURE_FRACTION * variance,
                max_nodes=latent.max_nodes,
            )
        return self._integrals.setdefault(task, (mean, factor, quadrature_variance))
