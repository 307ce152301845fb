"""The posterior in the user's units, from a solver that works on standardised outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from redouble.gp.protocol import Sizes
from redouble.gp.results import Integrals, Prediction
from redouble.gp.separable.scaling import compute_means, drop_failures, standardise
from redouble.gp.solvers.base import Covariance, ExactSolver, Solution
from redouble.gp.tracing import is_traced
from redouble.gp.transforms import Affine

_PROBE_RANGE = (16, 128)
_PROBE_BUDGET = 2**20  # probes times observations


def _sample_probes(dimension: int, count: int) -> np.ndarray:
    """Return a fixed Latin hypercube. On a net, all the probes would have the same variance."""
    random = np.random.RandomState(0)  # whose stream NumPy never changes
    cells = random.random_sample((count, dimension)).argsort(axis=0)
    return (cells + random.random_sample((count, dimension))) / count


@dataclass(eq=False, repr=False)
class SeparablePosterior:
    """A `FittedPosterior`, on runs that are standardised by their means and `scales`."""

    values: Sequence[np.ndarray]
    scales: np.ndarray  # (T, outputs); zero marks a constant
    prior: Covariance
    given_noise: np.ndarray  # (T,) NaN where the noise is learned
    build_solver: Callable[[Covariance, Sizes], ExactSolver]
    trace_solver: Callable[[Covariance, Sizes, Solution, Any], tuple[ExactSolver, Solution]]
    dimension: int

    def __post_init__(self) -> None:
        self.sizes, self._means = tuple(map(len, self.values)), compute_means(self.values)
        self._counts = np.array([len(y) for y in drop_failures(self.values)])
        self._failure_counts, self._is_varying = (
            self.sizes - self._counts,
            np.any(self.scales, axis=1),
        )
        self._future: tuple[Sizes, ExactSolver] | None = None
        self._mean_variances: dict[tuple[int, Sizes], float] = {}
        self._integral_covariances: dict[Sizes, np.ndarray] = {}

    def _mask_sizes(self, sizes: Sizes) -> Sizes:
        return tuple(np.where((sizes > self._failure_counts) & self._is_varying, sizes, 0).tolist())

    @cached_property
    def _solver(self) -> ExactSolver:
        return self.build_solver(self.prior, self._mask_sizes(self.sizes))

    def _get_solver(self, sizes: Sizes) -> ExactSolver:
        if sizes == self.sizes:
            return self._solver
        future = self._future
        if future is None or future[0] != sizes:
            self._future = future = None  # frees the last one before the next is built
            self._future = future = sizes, self.build_solver(self.prior, self._mask_sizes(sizes))
        return future[1]

    @cached_property
    def _solution(self) -> Solution:
        return self._solver.solve(standardise(self.values, self.scales))

    def rescale_to_data(self) -> np.ndarray:
        """Multiply each output's scales by their most likely factor, and return them."""
        ratios = self._solution.quadratic / self._counts[self._is_varying].sum()
        self.scales = self.scales * np.sqrt(np.where(ratios > 0, ratios, 1))
        del self._solution
        return self.scales

    def compute_loss(self) -> float:
        """Return r' K^-1 r + log det K in the user's units, averaged over the varying outputs."""
        outputs = self.scales.any(axis=0)
        if not outputs.any():
            return 0.0
        units = 2 * self._counts @ np.log(np.where(self.scales > 0, self.scales, 1))
        misfit = np.mean((self._solution.quadratic + units)[outputs])
        return float(misfit + self._solver.log_determinant())

    def _get_offset_variance(self, task: int, sizes: Sizes) -> np.ndarray:
        """Return the variance (outputs,) of the mean of a task without data; else zero."""
        if sizes[task] > self._failure_counts[task]:
            return np.zeros_like(self.scales[task])
        return self.scales[task] ** 2 + np.mean(self._means**2, axis=0)

    def _prepare_solver(self, x: np.ndarray) -> tuple[ExactSolver, Solution, np.ndarray]:
        """Return the solver and the solution that predict at `x`, and the points to give them."""
        if not is_traced(x):
            return self._solver, self._solution, x
        if not any(sizes := self._mask_sizes(self.sizes)):  # the posterior is constant
            return self._solver, self._solution, np.zeros((1, self.dimension))
        return *self.trace_solver(self.prior, sizes, self._solution, x), x

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        solver, solution, x = self._prepare_solver(x)
        return Affine(self._means[task], self.scales[task]).inverse(solver.mean(solution, x, task))

    def _unscale_variance(
        self, variance: np.ndarray | float, task: int, sizes: Sizes
    ) -> np.ndarray:
        scaled = np.multiply.outer(variance, self.scales[task] ** 2)
        return scaled + self._get_offset_variance(task, sizes)

    def predict(self, x: np.ndarray, task: int) -> Prediction:
        return Prediction(self.mean(x, task), self.future_variance(x, task, self.sizes))

    def future_variance(self, x: np.ndarray, task: int, sizes: Sizes) -> np.ndarray:
        if is_traced(x):
            solver, _, x = self._prepare_solver(x)
        else:
            solver = self._get_solver(sizes)
        return self._unscale_variance(solver.variance(x, task), task, sizes)

    def future_mean_variance(self, task: int, sizes: Sizes) -> np.ndarray:
        if (task, sizes) not in self._mean_variances:
            # The same probes for all sizes, so that differences between sizes are not noise.
            count = int(np.clip(_PROBE_BUDGET // max(sum(self.sizes), 1), *_PROBE_RANGE))
            variances = self._get_solver(sizes).variance(
                _sample_probes(self.dimension, count), task
            )
            self._mean_variances[task, sizes] = float(variances.mean())
        return self._unscale_variance(self._mean_variances[task, sizes], task, sizes)

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        covariance = self._solver.covariance(x, task, other_x, other_task)
        offset = self._get_offset_variance(task, self.sizes) * (task == other_task)
        return covariance[..., None] * (self.scales[task] * self.scales[other_task]) + offset

    def _compute_integral_means(self) -> np.ndarray:
        return Affine(self._means, self.scales).inverse(self._solver.integral_means(self._solution))

    def _compute_integral_covariance(self, sizes: Sizes) -> np.ndarray:
        if sizes not in self._integral_covariances:
            self._integral_covariances[sizes] = self._get_solver(sizes).integral_covariance()
        unscaled = self._integral_covariances[sizes]
        covariance = unscaled[..., None] * (self.scales[:, None] * self.scales[None])
        for task in range(len(sizes)):
            covariance[task, task] += self._get_offset_variance(task, sizes)
        return covariance

    def integrals(self) -> Integrals:
        covariance = self._compute_integral_covariance(self.sizes)
        return Integrals(self._compute_integral_means(), covariance)

    def compute_integral_mean(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._compute_integral_means()

    def future_integral_variance(self, weights: np.ndarray, sizes: Sizes) -> np.ndarray:
        covariance = self._compute_integral_covariance(sizes)
        return np.maximum(np.einsum("a,abo,b->o", weights, covariance, weights), 0)

    @property
    def task_correlation(self) -> np.ndarray:
        sds = np.sqrt(self.prior.tasks.diagonal())
        correlation = self.prior.tasks / np.outer(sds, sds)
        np.fill_diagonal(correlation, 1)
        return correlation

    @property
    def noise_variance(self) -> np.ndarray:
        noise = self.given_noise[:, None]
        return np.where(np.isnan(noise), self.prior.noise[:, None] * self.scales**2, noise)

    def cross_validate(self, task: int) -> Prediction:
        y = self.values[task]
        if self._counts[task] < 2:  # without its only run, nothing fixes the task's mean
            return Prediction(np.full_like(y, np.nan), np.full_like(y, np.nan))
        if not self._is_varying[task]:
            return Prediction(y.copy(), 0 * np.abs(y))
        residuals, variances = self._solver.leave_one_out(self._solution, task)
        mean = y[: len(residuals)] - self.scales[task] * residuals
        variance = self._unscale_variance(variances, task, self.sizes)
        return Prediction(mean, np.where(np.isnan(mean), np.nan, variance))
