"""The solvers' interface, and the code that solvers and their losses share.

A solver conditions a Gaussian process on N runs of T tasks. K is the runs' covariance, noise
included. Each task has an unknown constant mean with a flat prior, and r is the values less their
task's mean. A task without runs has mean zero, and its caller supplies a prior. Values are
standardised, points are (m, d) in the unit cube, and all outputs share one K.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


@dataclass(frozen=True)
class Solution:
    """The terms of the posterior mean that depend on the values, for each output."""

    coefficients: list[np.ndarray]  # K^-1 (y - means), in the solver's own layout
    means: np.ndarray  # (T, outputs)
    quadratic: np.ndarray  # r' K^-1 r at the maximum-likelihood means, (outputs,)


class Solver(Protocol):
    """A factored Gram matrix. Variances allow for the task means being estimated."""

    def solve(self, values: Sequence[np.ndarray]) -> Solution:
        """Return the solution for each task's (n, outputs) `values`."""

    def mean(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, outputs) posterior mean."""

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) posterior variance."""

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        """Return the (m, other m) posterior covariance."""

    def integral_means(self, solution: Solution) -> np.ndarray:
        """Return the (T, outputs) posterior means of the tasks' integrals."""

    def integral_covariance(self) -> np.ndarray:
        """Return the (T, T) posterior covariance of the tasks' integrals."""

    def leave_one_out(self, solution: Solution, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return residuals (n, outputs) and their variances (n,), at the task's first n runs."""


class ExactSolver(Solver, Protocol):
    """A solver that also gives the marginal likelihood."""

    def log_determinant(self) -> float:
        """Return log |K|."""


def pad_failures(rows: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    """Return `rows` at the runs that `succeeded` (n,), and rows of NaN at the other runs."""
    padded = np.full((len(succeeded), *rows.shape[1:]), np.nan)
    padded[succeeded] = rows
    return padded


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Return (m,) integer labels of the `rows` of a matrix, which are equal for equal rows."""
    keys = np.ascontiguousarray(rows + 0.0).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(keys, return_inverse=True)[1]


def group_indices(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices of equal `labels` (m,), as an array (groups, size) for each size."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.argsort(labels, kind="stable")
    return [order[counts[labels[order]] == size].reshape(-1, size) for size in np.unique(counts)]


class Covariance(NamedTuple):
    """The separable covariance R x Q + noise of standardised outputs, or a gradient by it."""

    kernel: np.ndarray  # the input kernel's weights or length scales
    tasks: np.ndarray  # R, (T, T)
    noise: np.ndarray  # variances, (T,)


Loss = Callable[[Covariance], tuple[float, Covariance | None]]


def compute_data_misfit(
    quadratic: np.ndarray, count: int, free_scale: bool
) -> tuple[float, np.ndarray]:
    """Return the outputs' mean r' K^-1 r, and its derivative by each output's `quadratic` form.

    With `free_scale`, each output's K is first multiplied by its maximum-likelihood factor.
    """
    outputs = len(quadratic)
    if not free_scale:
        return float(quadratic.sum()) / outputs, np.full(outputs, 1 / outputs)
    variances = quadratic / count
    return count * (1 + float(np.log(variances).sum()) / outputs), 1 / (outputs * variances)
