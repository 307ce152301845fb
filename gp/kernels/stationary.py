"""Squared-exponential and Matern kernels, with one length scale for each input.

With s^2 = sum_j ((x_j - z_j) / lengths_j)^2 and r = sqrt(2 nu) s,

    se          Q(x, z) = exp(-s^2 / 2)
    matern32    Q(x, z) = (1 + r) exp(-r),              nu = 3/2
    matern52    Q(x, z) = (1 + r + r^2 / 3) exp(-r),    nu = 5/2
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import erf

from redouble.gp.kernels.base import Kernel
from redouble.gp.linalg import compute_square_distances
from redouble.gp.tracing import trace_like

SMOOTHNESS = {"se": np.inf, "matern32": 1.5, "matern52": 2.5}

# The trapezoid rule in log G below; its error is under the rounding error.
_MIXTURE_NODES = np.arange(-26, 4.5, 0.25)


def evaluate_profile(name: str, squared: Any, library: ModuleType) -> tuple[Any, Any]:
    """Return the kernel at `squared` scaled distances, and -2 times its derivative in them.

    `library` is numpy or torch.
    """
    if name == "se":
        values = library.exp(-0.5 * squared)
        return values, values
    r = library.sqrt(2 * SMOOTHNESS[name] * squared)
    decay = library.exp(-r)
    if name == "matern32":
        return (1 + r) * decay, 3 * decay
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def expand_task_covariance(
    covariance: np.ndarray, tasks: np.ndarray, other_tasks: np.ndarray
) -> np.ndarray:
    """Return the (m, n) entries of the (T, T) `covariance`, as one row if `tasks` are all equal."""
    return covariance[:, other_tasks][tasks if np.diff(tasks).any() else tasks[:1]]


@dataclass(frozen=True)
class SeparableKernel(Kernel):
    """k((x, a), (z, b)) = R[a, b] Q(x, z), with the Q that `name` names."""

    name: str
    lengths: np.ndarray  # (d,)
    task_covariance: np.ndarray  # R, (T, T)

    def __call__(
        self, x: np.ndarray, tasks: np.ndarray, other_x: np.ndarray, other_tasks: np.ndarray
    ) -> np.ndarray:
        values = evaluate_profile(self.name, self._compute_square_distances(x, other_x), np)[0]
        values *= expand_task_covariance(trace_like(self.task_covariance, x), tasks, other_tasks)
        return values

    def _compute_square_distances(self, x: np.ndarray, other_x: np.ndarray) -> np.ndarray:
        return compute_square_distances(x / self.lengths, other_x / self.lengths, len(self.lengths))

    def diagonal(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        return self.task_covariance[tasks, tasks]

    def gradient(
        self,
        x: np.ndarray,
        task: int,
        other_x: np.ndarray,
        other_tasks: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        squared = self._compute_square_distances(x, other_x)
        derivatives = (
            evaluate_profile(self.name, squared, np)[1] * self.task_covariance[task, other_tasks]
        )
        gradient = np.tensordot(derivatives, other_x[:, :, None] * coefficients[:, None], 1)
        gradient -= x[:, :, None] * (derivatives @ coefficients)[:, None]
        return gradient / self.lengths[:, None] ** 2

    def _compute_mixture(self) -> list[tuple[float, np.ndarray]]:
        """Return the weights and sqrt(2) length scales of squared exponentials that sum to Q.

        A Matern kernel averages them over squared lengths G / nu, with G ~ Gamma(nu). Each is a
        product over the inputs, so it integrates in closed form.
        """
        if self.name == "se":
            return [(1.0, np.sqrt(2) * self.lengths)]
        nu, gamma = SMOOTHNESS[self.name], np.exp(_MIXTURE_NODES)
        weights = gamma**nu * np.exp(-gamma)
        widths = np.outer(np.sqrt(2 * gamma / nu), self.lengths)
        return list(zip(weights / weights.sum(), widths, strict=True))

    def integrate(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        total = np.zeros(len(x))
        for weight, width in self._compute_mixture():
            factors = np.sqrt(np.pi) / 2 * width * (erf(x / width) + erf((1 - x) / width))
            total += weight * factors.prod(axis=1)
        return self.task_covariance[:, tasks] * total

    def integrate_twice(self) -> np.ndarray:
        total = 0.0
        for weight, width in self._compute_mixture():
            factors = np.sqrt(np.pi) * width * erf(1 / width) + width**2 * np.expm1(-(width**-2))
            total += weight * factors.prod()
        return self.task_covariance * total


def compute_nugget(count: int) -> float:
    """Return a fraction of the prior variance above Cholesky's rounding error on `count` runs."""
    return 1e-14 * (count + 100)
