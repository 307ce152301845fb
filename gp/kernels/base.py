"""The kernel protocols that the solvers on scattered points require."""

from typing import Protocol

import numpy as np


class Kernel(Protocol):
    """The prior covariance k((x, a), (z, b)) of task a at point x with task b at point z.

    Points are (m, d) in the unit cube, and `tasks` (m,) gives each point's task, out of T. Several
    threads may call a kernel at once.
    """

    def __call__(
        self, x: np.ndarray, tasks: np.ndarray, other_x: np.ndarray, other_tasks: np.ndarray
    ) -> np.ndarray:
        """Return a newly allocated (m, other m) covariance matrix."""

    def diagonal(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        """Return the (m,) variances."""

    def integrate(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        """Return the (T, m) covariances of each task's integral over the cube with the values."""

    def integrate_twice(self) -> np.ndarray:
        """Return the (T, T) covariance of the tasks' integrals."""

    def gradient(
        self,
        x: np.ndarray,
        task: int,
        other_x: np.ndarray,
        other_tasks: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        """Return the (m, d, k) gradient in `x` of the matrix times (other m, k) `coefficients`."""


class SumKernel(Kernel, Protocol):
    """k((x, a), (z, b)) = sum_s L[a, s] L[b, s] k_s(x, z), over T independent sources s.

    The task index T + s denotes source s itself, so L = `loadings` is (2 T, T).
    """

    loadings: np.ndarray
    volume: float  # of the region that the integrals cover

    def compute_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return (m, d) coordinates, each increasing in its input and scaled by its relevance."""

    def differentiate_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return the (m, d) derivatives of the coordinates, each with respect to its own input."""

    def restrict_to_box(self, low: np.ndarray, high: np.ndarray) -> SumKernel:
        """Return this kernel with integrals over only `low` <= coordinates < `high`, each (d,)."""
