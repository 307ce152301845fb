"""Gaussian mixtures: the proposal distributions of the calibration and probability samplers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from redouble.orchestrator.runs import FloatArray

_EM_STEPS = 12


@dataclass(frozen=True)
class GaussianMixture:
    """K components in d dimensions."""

    weights: FloatArray  # (K,), summing to 1
    means: FloatArray  # (K, d)
    cholesky_factors: FloatArray  # (K, d, d) lower Cholesky factors of the covariances

    @classmethod
    def create_centred(cls, dimension: int, sd: float = 1.0) -> Self:
        """Return one isotropic component at the origin."""
        return cls(np.ones(1), np.zeros((1, dimension)), sd * np.eye(dimension)[None])

    @classmethod
    def create_isotropic(cls, means: FloatArray, sds: FloatArray) -> Self:
        """Return equally weighted isotropic components at the (K, d) `means`."""
        factors = sds[:, None, None] * np.eye(means.shape[1])
        return cls(np.full(len(means), 1 / len(means)), means, factors)

    @classmethod
    def blend(cls, *parts: tuple[float, GaussianMixture]) -> Self:
        """Combine (weight, mixture) pairs into one mixture."""
        weights = np.concatenate([weight * part.weights for weight, part in parts])
        means = np.concatenate([part.means for _, part in parts])
        factors = np.concatenate([part.cholesky_factors for _, part in parts])
        return cls(weights / weights.sum(), means, factors)

    @classmethod
    def fit(cls, points: FloatArray, max_components: int, rng: np.random.Generator) -> Self:
        """Fit (n, d) points, which may repeat, by EM steps (Dempster, Laird and Rubin, 1977)."""
        points, counts = np.unique(points, axis=0, return_counts=True)
        n, d = points.shape
        count = int(np.clip(n // (12 + d * (d + 3) // 2), 1, max_components))  # n >= parameters
        point_weights = counts * (n / counts.sum())
        floor = np.diag(1e-10 * points.var(axis=0) + 1e-24)
        responsibilities = np.eye(count)[_assign_clusters(points, count, rng)].T
        for _ in range(_EM_STEPS):
            mass = responsibilities * point_weights
            mass = mass[mass.sum(axis=1) >= min(2, n / 2)]
            totals = mass.sum(axis=1)
            means = mass @ points / totals[:, None]
            offsets = points - means[:, None]
            scatter = (offsets * mass[:, :, None]).transpose(0, 2, 1) @ offsets
            # One point's worth of the pooled covariance keeps a small component from collapsing.
            pooled = scatter.sum(axis=0) / n + floor
            covariances = (scatter + pooled) / (totals + 1)[:, None, None] + floor
            mixture = cls(totals / totals.sum(), means, np.linalg.cholesky(covariances))
            responsibilities = mixture.compute_responsibilities(points)[0]
        return mixture

    def widen(self, factor: float) -> GaussianMixture:
        """Multiply every component's sds by `factor`."""
        return GaussianMixture(self.weights, self.means, factor * self.cholesky_factors)

    def compute_responsibilities(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the components' responsibilities (K, n), and the log density (n,)."""
        whitened = (points - self.means[:, None]) @ self._inverse_factors
        terms = self._log_coefficients[:, None] - 0.5 * np.einsum("knd,knd->kn", whitened, whitened)
        peak = terms.max(axis=0)
        densities = np.exp(terms - peak)
        total = densities.sum(axis=0)
        return densities / total, peak + np.log(total)

    def compute_log_density(self, points: FloatArray) -> FloatArray:
        """Evaluate (n, d) points, up to the constant that gives N(0, I) the value -|z|^2 / 2."""
        return self.compute_responsibilities(points)[1]

    def from_unit(self, u: FloatArray) -> FloatArray:
        """Map (n, 1 + d) uniform numbers to (n, d) draws. The first picks the component."""
        components = np.searchsorted(np.cumsum(self.weights)[:-1], u[:, 0])
        noise = ndtri(u[:, 1:].clip(1e-16, 1 - 1e-16))
        return self.means[components] + self._scale_noise(components, noise)

    def propose_pcn(
        self, points: FloatArray, step_size: FloatArray, u: FloatArray, noise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return preconditioned Crank-Nicolson proposals (Cotter et al., 2013) and Hastings terms.

        With component k drawn by the (n,) uniform `u` from the responsibilities, and step size s,
        z' = mean_k + sqrt(1 - s^2) (z - mean_k) + s L_k noise. With s = 1, z' is drawn from the
        whole mixture instead, and so can change modes. Both leave the mixture invariant.
        """
        responsibilities, log_density = self.compute_responsibilities(points)
        responsibilities[:, step_size == 1] = self.weights[:, None]
        components = (np.cumsum(responsibilities, axis=0)[:-1] < u).sum(axis=0)
        centres, step_size = self.means[components], step_size[:, None]
        proposals = centres + np.sqrt(1 - step_size**2) * (points - centres)
        proposals += step_size * self._scale_noise(components, noise)
        return proposals, log_density - self.compute_log_density(proposals)

    def _scale_noise(self, components: np.ndarray, noise: FloatArray) -> FloatArray:
        scaled = np.empty_like(noise)
        for component in np.unique(components):
            rows = components == component
            scaled[rows] = noise[rows] @ self.cholesky_factors[component].T
        return scaled

    @cached_property
    def _inverse_factors(self) -> FloatArray:
        return np.ascontiguousarray(np.linalg.inv(self.cholesky_factors).transpose(0, 2, 1))

    @cached_property
    def _log_coefficients(self) -> FloatArray:
        diagonals = np.einsum("kii->ki", self.cholesky_factors)
        return np.log(self.weights) - np.log(diagonals).sum(axis=1)


def resample_systematically(
    weights: FloatArray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` indices, drawn in proportion to the (n,) weights (Kitagawa, 1996)."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    return np.searchsorted(cumulative, positions).clip(max=len(weights) - 1)


def _assign_clusters(points: FloatArray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return each point's nearest k-means++ seed (Arthur and Vassilvitskii, 2007)."""
    distances = [((points - points[rng.integers(len(points))]) ** 2).sum(axis=1)]
    while len(distances) < count:
        seed = resample_systematically(np.min(distances, axis=0), 1, rng)[0]
        distances.append(((points - points[seed]) ** 2).sum(axis=1))
    return np.argmin(distances, axis=0)
