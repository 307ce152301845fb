"""The dense solver: exact for any kernel on any points, in O(N^3) time and O(N^2) memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from redouble.gp.kernels.base import Kernel
from redouble.gp.linalg import factorise_with_jitter, map_chunks, orthonormalise, solve_lower
from redouble.gp.solvers.base import ExactSolver, Solution, group_indices, label_rows, pad_failures
from redouble.gp.tracing import NotExportableError, is_traced, trace_like

_CHUNK_ENTRIES = 2**21
_MAX_CACHED_ENTRIES = 2**18
_MAX_TRACED_RUNS = 4608  # an exported predictor has no other solver, and this one needs O(N^3) time
_CHUNK_POINTS = 512  # enough for BLAS, and with a few hundred runs they stay in the cache


class CholeskySolver(ExactSolver):
    """Factors K = L L', and removes the task means from L^-1 y by orthogonal projection.

    This is algorithm 2.1 of Rasmussen and Williams (2006), with the basis functions of section 2.7.

    Args:
        kernel: the prior covariance.
        points: each task's (n, d) points.
        noise: each task's (n,) noise variances. An infinite variance marks a failed run.
        tracer: a `Tracer` makes the factors traced, so that the solver predicts at traced points.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Sequence[np.ndarray],
        noise: Sequence[np.ndarray],
        tracer: Any = None,
    ) -> None:
        self._kernel, self._succeeded = kernel, [np.isfinite(variances) for variances in noise]
        is_success = np.concatenate(self._succeeded)
        counts = np.array([flags.sum() for flags in self._succeeded])
        if is_traced(tracer) and counts.sum() > _MAX_TRACED_RUNS:
            raise NotExportableError(
                f"it has {counts.sum():,} runs, and the intervals of more than "
                f"{_MAX_TRACED_RUNS:,} need Redouble's own solvers"
            )
        self._x = trace_like(np.concatenate(points)[is_success], tracer)
        self._tasks = np.arange(len(counts)).repeat(counts)
        gram = kernel(self._x, self._tasks, self._x, self._tasks)
        self._factor = factorise_with_jitter(gram, np.concatenate(noise)[is_success])
        # A task without data has no constant: the caller supplies its mean.
        constants = np.eye(len(counts))[:, counts > 0]
        whitened = solve_lower(self._factor, constants[self._tasks])
        self._basis, self._means = orthonormalise(whitened, constants)  # (N, k) and (T, k)
        self._chunk_rows = max(1, _CHUNK_ENTRIES // max(len(self._tasks), 1))
        # Saves the second kernel evaluation when `mean` and `variance` get the same few points.
        self._cross_cache: tuple[tuple[bytes, int], np.ndarray] | None = None
        self._loo_cache: tuple[Solution, np.ndarray, np.ndarray] | None = None

    def _compute_cross(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, N) covariances with the runs."""
        if is_traced(x):
            return self._kernel(x, np.array([task]), self._x, self._tasks)
        entry, self._cross_cache, key = self._cross_cache, None, (x.tobytes(), task)
        if entry and entry[0] == key:
            return entry[1]
        cross = self._kernel(x, np.full(len(x), task), self._x, self._tasks)
        if cross.size <= _MAX_CACHED_ENTRIES:
            self._cross_cache = key, cross
        return cross

    def _split_rows(self, count: int) -> Iterator[slice]:
        step = self._chunk_rows
        return (slice(start, start + step) for start in range(0, count, step))

    def _project(
        self, cross: np.ndarray, means: np.ndarray, *, overwrite: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows whose products are the covariance that the runs remove and the means add."""
        explained = solve_lower(self._factor, cross.T, overwrite=overwrite).T
        return explained, means - explained @ self._basis

    def _compute_variance(
        self, x: np.ndarray, task: int, cross: np.ndarray, *, overwrite: bool = False
    ) -> np.ndarray:
        """Return the (m,) variances (Rasmussen and Williams, 2006, eq. 2.42)."""
        explained, added = self._project(cross, self._means[task], overwrite=overwrite)
        explained *= explained
        change = (added**2).sum(axis=1) - explained.sum(axis=1)
        return np.maximum(self._kernel.diagonal(x, np.full(len(x), task)) + change, 0)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor.diagonal()).sum())

    def solve(self, values: Sequence[np.ndarray]) -> Solution:
        parts = zip(values, self._succeeded, strict=True)
        y = np.concatenate([y[: len(is_success)][is_success] for y, is_success in parts])
        whitened = solve_lower(self._factor, y)
        projections = self._basis.T @ whitened
        residuals = whitened - self._basis @ projections
        coefficients = solve_lower(self._factor, residuals, transposed=True)
        return Solution([coefficients], self._means @ projections, (residuals**2).sum(axis=0))

    def mean(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        def compute_mean(x: np.ndarray) -> np.ndarray:
            mean = solution.means[task] + self._compute_cross(x, task) @ solution.coefficients[0]
            return mean.astype(float, copy=False)

        return map_chunks(compute_mean, x, min(self._chunk_rows, _CHUNK_POINTS))

    def gradient(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, d, outputs) gradient of the mean by `x`."""
        return self._kernel.gradient(x, task, self._x, self._tasks, solution.coefficients[0])

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        def compute_variance(x: np.ndarray) -> np.ndarray:
            return self._compute_variance(x, task, self._compute_cross(x, task))

        return map_chunks(compute_variance, x, self._chunk_rows)

    def predict_moments(
        self, solution: Solution, x: np.ndarray, task: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `mean` and `variance`, from one evaluation of the kernel."""

        def compute_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cross = self._kernel(x, np.full(len(x), task), self._x, self._tasks)
            mean = solution.means[task] + cross @ solution.coefficients[0]
            return mean, self._compute_variance(x, task, cross, overwrite=True)

        return map_chunks(compute_moments, x, min(self._chunk_rows, _CHUNK_POINTS))

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        tasks, other_tasks = np.full(len(x), task), np.full(len(other_x), other_task)
        covariance = self._kernel(x, tasks, other_x, other_tasks)
        for rows in self._split_rows(len(x)):
            left = self._project(self._compute_cross(x[rows], task), self._means[task])
            for columns in self._split_rows(len(other_x)):
                cross = self._compute_cross(other_x[columns], other_task)
                right = self._project(cross, self._means[other_task])
                covariance[rows, columns] += left[1] @ right[1].T - left[0] @ right[0].T
        return covariance

    def integral_means(self, solution: Solution) -> np.ndarray:
        cross = self._kernel.integrate(self._x, self._tasks)
        return solution.means + cross @ solution.coefficients[0]

    def integral_covariance(self) -> np.ndarray:
        explained, added = self._project(self._kernel.integrate(self._x, self._tasks), self._means)
        prior = self._kernel.integrate_twice()
        covariance = prior - explained @ explained.T + added @ added.T
        # The subtraction cannot resolve less than this.
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 1e-15 * prior.diagonal()))
        return covariance

    def leave_one_out(
        self, solution: Solution, task: int, *, whole_points: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Use eq. 5.12 of Rasmussen and Williams (2006), with the means projected out of K^-1.

        With `whole_points`, all the runs at one point, of any task, are left out together.
        """
        in_task, succeeded = self._tasks == task, self._succeeded[task]
        if whole_points:
            if self._loo_cache is None or self._loo_cache[0] is not solution:  # for all tasks
                moments = next(self.leave_groups_out(solution, [label_rows(self._x)]))
                self._loo_cache = solution, *moments
            _, residuals, variances = self._loo_cache
            residuals, variances = residuals[in_task], variances[in_task]
            return pad_failures(residuals, succeeded), pad_failures(variances, succeeded)
        units = solve_lower(self._factor, np.eye(len(in_task))[:, in_task])
        precision = ((units - self._basis @ (self._basis.T @ units)) ** 2).sum(axis=0)
        residuals = solution.coefficients[0][in_task] / precision[:, None]
        return pad_failures(residuals, succeeded), pad_failures(1 / precision, succeeded)

    def leave_groups_out(
        self, solution: Solution, groupings: Iterable[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the held-out residuals (N, outputs) and variances (N,) for each (N,) labelling.

        Runs with equal labels are left out together, in closed form (Dubrule, 1983).
        """
        inverse = lapack.dtrtri(self._factor, lower=1)[0]
        diagonal = np.einsum("ij,ij->j", inverse, inverse)
        # With the means projected out, inverse' inverse takes the place of K^-1.
        inverse -= self._basis @ (self._basis.T @ inverse)
        for labels in groupings:
            residuals, variances = np.empty_like(solution.coefficients[0]), np.empty(len(diagonal))
            for groups in group_indices(labels):
                columns = inverse.T[groups]
                precision = columns @ columns.swapaxes(1, 2)
                # Without this floor, a group that holds all of a task's runs would be singular.
                precision += 1e-14 * diagonal[groups][:, None] * np.eye(groups.shape[1])
                covariance = np.linalg.inv(precision)
                residuals[groups] = covariance @ solution.coefficients[0][groups]
                variances[groups] = np.abs(np.diagonal(covariance, axis1=1, axis2=2))
            yield residuals, variances
