"""A local correction that makes the prediction pass through the outliers.

An outlier at t_i has the residual g_i given the other runs. Its cause is assumed to affect a point
with the probability

    p_i(t) = max(1 - |t - t_i|^2 / r_i^2, 0)^2,

where r_i is the distance to the nearest other run, which is unaffected. So the mean gains
g_i p_i, and the variance g_i^2 p_i (1 - p_i).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.linalg import compute_square_distances, map_chunks
from redouble.gp.sensitivity import sample_sobol_points

_NODE_COUNT = 2**14
_MAX_ENTRIES = 2**22  # of a temporary array


@dataclass(frozen=True)
class OutlierCorrection:
    """The correction for one task's k outliers."""

    inputs: Domain
    centres: np.ndarray  # (k, d) t_i
    square_radii: np.ndarray  # (k,)
    residuals: np.ndarray  # (k,) g_i, or (k, outputs)

    @classmethod
    def from_runs(cls, runs: Runs, indices: np.ndarray, residuals: np.ndarray) -> OutlierCorrection:
        """Correct the runs at `indices`, except any whose point another run shares."""
        squares = np.zeros(0)
        if len(indices):  # the nearest run is the run itself
            squares = KDTree(runs.t[runs.usable_rows]).query(runs.t[indices], [2])[0][:, 0] ** 2
        is_kept = squares > 0
        return cls(runs.inputs, runs.t[indices[is_kept]], squares[is_kept], residuals[is_kept])

    def _compute_sqrt_p(self, x: np.ndarray) -> np.ndarray:
        """Return the (m, k) square roots of p_i."""
        if not len(self.centres):
            return np.zeros((len(x), 0))
        t = self.inputs.transform(x)
        squares = compute_square_distances(t, self.centres, len(self.inputs))
        return np.maximum(1 - squares / self.square_radii, 0)

    def mean(self, x: np.ndarray) -> np.ndarray:
        size = _MAX_ENTRIES // max(len(self.centres), 1)
        return map_chunks(lambda x: self._compute_sqrt_p(x) ** 2 @ self.residuals, x, size)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of `mean`: (m, d), or (m, d, outputs)."""

        def compute_gradient(x: np.ndarray) -> np.ndarray:
            offsets = self.inputs.transform(x)[:, :, None] - self.centres.T
            by_t = -4 * (self._compute_sqrt_p(x) / self.square_radii)[:, None] * offsets
            return (self.inputs.differentiate(x)[:, :, None] * by_t) @ self.residuals

        return map_chunks(compute_gradient, x, _MAX_ENTRIES // max(self.centres.size, 1))

    def compute_root(self, x: np.ndarray) -> np.ndarray:
        """Return D (m, k), where D D' is the covariance."""
        p = self._compute_sqrt_p(x) ** 2
        return np.sqrt(p * (1 - p)) * self.residuals

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.sum(self.compute_root(x) ** 2, axis=1)

    @cached_property
    def averages(self) -> tuple[np.ndarray, np.ndarray]:
        """The averages of `mean` and of `variance` over the cube."""
        x = sample_sobol_points(len(self.inputs), _NODE_COUNT if len(self.centres) else 1)
        p = self._compute_sqrt_p(x) ** 2
        return p.mean(axis=0) @ self.residuals, (p * (1 - p)).mean(axis=0) @ self.residuals**2
