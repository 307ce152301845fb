"""Integrates the surrogate's shared errors out of a likelihood.

The residuals are r = F e + noise, with e standard normal and the noise's covariance C. So their
covariance is K = C + F F', and r' K^-1 r is the minimum of |e|^2 + (r - F e)' C^-1 (r - F e). This
is the Woodbury identity (Rasmussen and Williams, 2006, equations A.9 and A.10).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from redouble.orchestrator.goals.calibration.noise import ErrorCovariance
from redouble.orchestrator.runs import FloatArray

_TRUNCATED_FRACTION = 0.02  # of the shared errors' whitened variance, or of 1 if that is less


class Marginalised(NamedTuple):
    chi_square: FloatArray  # (m,) r' K^-1 r
    log_det: FloatArray  # (m,) of K
    shared: FloatArray  # (m, k) the most probable e, which is F' K^-1 r
    remainder: FloatArray  # (m, n) r - F e
    solve: Callable[[], FloatArray]  # returns (m, n) K^-1 r

    @property
    def log_likelihood(self) -> FloatArray:
        return -0.5 * (self.chi_square + self.log_det)


def solve_low_rank(
    residuals: FloatArray, factor: FloatArray, noise: ErrorCovariance
) -> Marginalised:
    """Marginalise (m, n) `residuals` under the (m, n, k) `factor` F."""
    _, n, k = factor.shape
    whitened, log_det = noise.whiten(np.dstack([residuals, factor]))
    r, f = whitened[:, :, 0], whitened[:, :, 1:]
    if k >= n:
        excess, correction = _solve_cholesky(f @ f.mT + np.eye(n), r)
        shared = np.matvec(f.mT, excess)
    else:
        shared, correction = _solve_cholesky(f.mT @ f + np.eye(k), np.matvec(f.mT, r))
        excess = r - np.matvec(f, shared)
    remainder = residuals - np.matvec(factor, shared)
    chi_square = np.vecdot(excess, excess) + np.vecdot(shared, shared)  # no term can cancel
    log_det += correction
    return Marginalised(chi_square, log_det, shared, remainder, _defer_solve(noise, remainder))


def solve_dense(
    residuals: FloatArray, factor: FloatArray, correlation: FloatArray, diagonal: FloatArray
) -> Marginalised:
    """Marginalise where C is the (n, n) `correlation` plus the (m, n) `diagonal`."""
    covariance = factor @ factor.mT + correlation
    np.einsum("mii->mi", covariance)[:] += diagonal
    solution, log_det = _solve_cholesky(covariance, residuals)
    shared, chi_square = np.matvec(factor.mT, solution), np.abs(np.vecdot(solution, residuals))
    remainder = residuals - np.matvec(factor, shared)
    return Marginalised(chi_square, log_det, shared, remainder, lambda: solution)


class FrozenCovarianceLikelihood:
    """For F = t F0, where only the scale t varies from point to point. A point then costs O(n k).

    F0 is rotated once, so that F0' C0^-1 F0 is diagonal under the anchor's noise C0. The e of any
    point is then found with the weights C0^-1, times a scalar. That is exact where C is a multiple
    of C0. Elsewhere the chi-square is too large, to second order in their difference.
    """

    def __init__(
        self, factor: FloatArray, diagonal: FloatArray, noise: ErrorCovariance, scale: float
    ) -> None:
        """Take the (n, k) F0, the (n,) independent variances, and the anchor's noise and t."""
        whitened = scale * noise.add_diagonal(scale**2 * diagonal).whiten(factor[None])[0][0]
        eigenvalues, rotation = np.linalg.eigh(whitened.T @ whitened)
        is_retained = np.cumsum(eigenvalues) > _TRUNCATED_FRACTION * min(eigenvalues.sum(), 1)
        self.variance = diagonal + np.vecdot(factor, factor)
        factor = factor @ rotation[:, is_retained]
        self.diagonal = np.maximum(self.variance - np.vecdot(factor, factor), diagonal)
        noise = noise.add_diagonal(scale**2 * self.diagonal)
        weights = noise.solve(factor[None])[0]
        eigenvalues, rotation = np.linalg.eigh(factor.T @ weights)
        self._eigenvalues = eigenvalues = eigenvalues.clip(0)
        self._factor, self._weights = factor @ rotation, weights @ rotation
        leverage = np.abs(self._factor * self._weights) @ (1 / (1 + eigenvalues)) + 1e-300
        self._leverage = leverage / leverage.sum() * noise.variances[0]
        # Correlated noise changes the precision of smooth errors, which a random probe measures.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(eigenvalues))
        self._probe = (self._factor @ (signs / np.sqrt(1 + scale**2 * eigenvalues)))[None, :, None]
        self._probe_norm = max(np.sum(noise.whiten(self._probe)[0] ** 2), 1e-300)

    def solve(self, residuals: FloatArray, t: FloatArray, noise: ErrorCovariance) -> Marginalised:
        """Marginalise at the (m, 1) scales `t`. `noise` must include t^2 `diagonal`."""
        if noise.markov_terms:
            probe = noise.whiten(np.broadcast_to(self._probe, (*residuals.shape, 1)))[0][:, :, 0]
            precision = np.vecdot(probe, probe)[:, None] / self._probe_norm
        else:
            precision = (1 / noise.variances) @ self._leverage[:, None]
        ratios = t**2 * precision * self._eigenvalues
        shared = t * precision * (residuals @ self._weights) / (1 + ratios)
        remainder = residuals - (t * shared) @ self._factor.T
        whitened, log_det = noise.whiten(remainder[:, :, None])
        chi_square = np.vecdot(whitened[:, :, 0], whitened[:, :, 0]) + np.vecdot(shared, shared)
        log_det += np.log1p(ratios).sum(axis=1)
        return Marginalised(chi_square, log_det, shared, remainder, _defer_solve(noise, remainder))


def _defer_solve(noise: ErrorCovariance, values: FloatArray) -> Callable[[], FloatArray]:
    return lambda: noise.solve(values[:, :, None])[:, :, 0]


def _solve_cholesky(matrices: FloatArray, right: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return (m, k) solutions and (m,) log determinants; NaN where a matrix is not finite."""
    k = right.shape[1]
    is_invalid = ~np.isfinite(np.einsum("mii->m", matrices))
    matrices[is_invalid] = np.eye(k)
    np.einsum("mii->mi", matrices)[:] *= 1 + 1e-12  # rounding must not make a matrix indefinite
    lower = np.linalg.cholesky(matrices)
    diagonals, solution = np.einsum("mii->mi", lower), right.copy()
    # NumPy has no stacked triangular solve.
    for i in range(k):
        solution[:, i] -= np.einsum("mj,mj->m", lower[:, i, :i], solution[:, :i])
        solution[:, i] /= diagonals[:, i]
    for i in reversed(range(k)):
        solution[:, i] /= diagonals[:, i]
        solution[:, :i] -= lower[:, i, :i] * solution[:, i, None]
    return solution, np.where(is_invalid, np.nan, 2 * np.log(diagonals).sum(axis=1))
