"""The textbook multitask Gaussian process, fitted by maximum likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from redouble.gp.kernels.stationary import SeparableKernel, compute_nugget
from redouble.gp.protocol import Options, Sizes
from redouble.gp.separable.fitter import Problem, SeparableFitter
from redouble.gp.separable.parameters import KernelRange
from redouble.gp.solvers.base import Covariance
from redouble.gp.solvers.cholesky import CholeskySolver

if TYPE_CHECKING:
    from redouble.gp.separable.rprop import Minimum


class DenseFitter(SeparableFitter):
    """`points(task, n)` gives a task's first n points, including those of future runs."""

    def __init__(
        self,
        points: Callable[[int, int], np.ndarray],
        dimension: int,
        kernel: str,
        options: Options,
    ) -> None:
        # Distances in the cube grow as the root of its dimension.
        start = np.full(dimension, np.log(0.3 * np.sqrt(dimension)))
        length_scales = KernelRange(start, -7.0, 9.0, np.ones(dimension, dtype=bool))
        super().__init__(dimension, options, length_scales)
        self._points, self._kernel = points, kernel

    @property
    def description(self) -> str:
        return f"dense {self._kernel} kernel, constant means"

    def _build_solver(
        self, covariance: Covariance, sizes: Sizes, tracer: Any = None
    ) -> CholeskySolver:
        points = [self._points(task, n) for task, n in enumerate(sizes)]
        run_count = sum(map(np.sum, self._find_successes(sizes)))
        noise = self._compute_noise(covariance, sizes, compute_nugget(run_count))
        kernel = SeparableKernel(self._kernel, covariance.kernel, covariance.tasks)
        return CholeskySolver(kernel, points, noise, tracer)

    def _optimise(self, problem: Problem, start: np.ndarray, max_steps: int) -> Minimum:
        from redouble.gp.separable.dense_loss import DenseLikelihood

        succeeded = self._find_successes(problem.sizes)
        points = [self._points(task, len(mask))[mask] for task, mask in enumerate(succeeded)]
        values = [y[: len(mask)][mask] for y, mask in zip(problem.values, succeeded, strict=True)]
        loss = DenseLikelihood(self._kernel, points, values, problem.has_free_scale)
        return self._minimise(loss, problem, start, max_steps)
