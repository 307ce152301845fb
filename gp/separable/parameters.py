"""The optimiser's coordinates, and the covariance that they define.

R = B B' + diag is parameterised by angles: B[a, k] is tanh(angles[a, k]) times the standard
deviation of task a that the earlier columns do not explain, and the diagonal is the remainder.
Rprop moves each coordinate separately, and in these it can approach a correlation of one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from redouble.gp.separable.scaling import MIN_INFORMATIVE_RUNS
from redouble.gp.solvers.base import Covariance

_JITTER = 1e-12  # of each task's variance, which keeps R positive after rounding
_ANGLE_RANGE = (-14.0, 14.0)
_SATURATED_ANGLE = 20.0  # an angle whose tanh rounds to one
_LOG_SD_RANGE = (-15.0, 15.0)
_LOG_NOISE_RANGE = (-32.0, 12.0)
_INITIAL_NOISE = 1e-4
# How far below and above the cold start each part of the vector may begin.
_WARM_START_MARGINS = ((4.0, 1.0), (2.0, 2.0), (2.0, 2.0), (0.5, 0.5), (4.0, 4.0))


@dataclass(frozen=True)
class KernelRange:
    """Logarithms of the input kernel's parameters. Where `used` is false the parameter is zero."""

    start: np.ndarray
    low: float
    high: float
    used: np.ndarray


class Parameters:
    """One flat vector: kernel, angles, a common log sd, each task's offset, log noise."""

    _NAMES = ("log_kernel", "angles", "log_deviation", "log_task_deviations", "log_noise")

    def __init__(self, kernel: KernelRange, rank: int | None, learns_noise: np.ndarray) -> None:
        tasks = len(learns_noise)
        self._used, self._learns_noise = kernel.used, learns_noise
        # With one column fewer than tasks, B B' + diag is already any positive matrix.
        self._is_full_rank = rank is None or rank >= max(tasks - 1, 1)
        if rank is None or self._is_full_rank:
            angles = _SATURATED_ANGLE * np.eye(tasks, tasks - 1)
        else:
            # Unequal columns, since the gradient never separates equal ones.
            columns = np.arange(rank)
            angles = 0.5 * np.cos(np.outer(np.arange(tasks) + 0.4, columns) * np.pi / tasks)
        noise = np.full(tasks, np.log(_INITIAL_NOISE))
        parts = [kernel.start, angles, np.zeros(1), np.zeros(tasks), noise]
        self._shapes, self._lengths = [part.shape for part in parts], [part.size for part in parts]
        self._slices = list(starmap(slice, pairwise(np.cumsum([0, *self._lengths]).tolist())))
        self.start = np.concatenate([part.ravel() for part in parts])
        limits = (kernel.low, kernel.high), _ANGLE_RANGE, *[_LOG_SD_RANGE] * 2, _LOG_NOISE_RANGE
        self.low, self.high = np.repeat(limits, self._lengths, axis=0).T

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[span].reshape(self._shapes[i]) for i, span in enumerate(self._slices)]

    def find_free(self, counts: np.ndarray, *, common_scale: bool, task_scales: bool) -> np.ndarray:
        """Return a mask of the coordinates that are identifiable from each task's run `counts`."""
        free = np.zeros(len(self.start), dtype=bool)
        kernel, angles, log_sd, offsets, noise = self._split(free)
        is_informative = counts >= MIN_INFORMATIVE_RUNS
        kernel[:] = self._used
        angles[:] = is_informative[:, None] & (is_informative.sum() > 1)
        if self._is_full_rank:
            angles &= np.tril(np.ones_like(angles), k=-1) & is_informative[:-1]
        log_sd[:] = common_scale
        offsets[:] = is_informative & task_scales
        offsets[np.argmax(counts)] = False
        noise[:] = is_informative & self._learns_noise
        return free

    def clip_warm_start(self, vector: np.ndarray) -> np.ndarray:
        """Return the `vector` of a fit to fewer runs, clipped to where the loss is not flat.

        Few runs drive weights to zero, correlations to one or the noise to the whole variance,
        where the gradient vanishes.
        """
        below, above = np.repeat(_WARM_START_MARGINS, self._lengths, axis=0).T
        return np.clip(vector, self.start - below, self.start + above)

    def find_chains(self, free: np.ndarray) -> list[np.ndarray]:
        """Return each set of coordinates, in task order, that is optimised by its differences.

        Fine fidelities are nearly equal, so the loss lets their scales and angles move only
        together. Rprop, which steps in each coordinate separately, would converge slowly.
        """
        _, angles, _, offsets, _ = self._split(np.arange(len(free)))
        return [chain[free[chain]] for chain in (offsets, *angles.T) if free[chain].sum() > 1]

    def tie_noise(self, gradient: np.ndarray, free: np.ndarray) -> None:
        """Give every free noise the same gradient, so that they stay equal."""
        noise = self._slices[-1]
        gradient[noise] = gradient[noise].sum() * free[noise]

    def build_covariance(self, vector: np.ndarray, known_noise: np.ndarray) -> Covariance:
        return self.linearise(vector, known_noise)[0]

    def linearise(
        self, vector: np.ndarray, known_noise: np.ndarray
    ) -> tuple[Covariance, Callable[[Covariance], np.ndarray]]:
        """Return the covariance, and its vector-Jacobian product with respect to `vector`."""
        log_kernel, angles, log_sd, offsets, log_noise = self._split(vector)
        kernel = np.exp(log_kernel) * self._used
        sds = np.exp(log_sd + offsets)
        variances = sds * sds
        learned_noise = np.exp(log_noise) * variances * self._learns_noise
        tangents, secants = np.tanh(angles), 1 / np.cosh(angles)
        remaining_sds = secants.cumprod(axis=1) * sds[:, None]
        loadings = tangents * remaining_sds / secants
        tasks = (1 - _JITTER) * (loadings @ loadings.T)
        tasks.flat[:: len(tasks) + 1] = variances

        def pull_back(gradient: Covariance) -> np.ndarray:
            by_log_noise = gradient.noise * learned_noise
            by_offsets = 2 * ((gradient.tasks * tasks).sum(axis=1) + by_log_noise)
            off_diagonal = 2 * gradient.tasks
            off_diagonal.flat[:: len(tasks) + 1] = 0
            by_loadings = off_diagonal @ loadings
            terms = by_loadings * loadings
            tail_sums = terms[:, ::-1].cumsum(axis=1)[:, ::-1] - terms
            by_angles = by_loadings * secants * remaining_sds - tangents * tail_sums
            by_kernel = gradient.kernel * kernel
            parts = (by_kernel, by_angles, by_offsets.sum(), by_offsets, by_log_noise)
            return np.concatenate(parts, axis=None)

        return Covariance(kernel, tasks, learned_noise + known_noise), pull_back

    def to_dict(self, vector: np.ndarray) -> dict[str, Any]:
        parts = zip(self._NAMES, self._split(vector), strict=True)
        return {name: part.tolist() for name, part in parts}

    def parse_vector(self, document: Mapping[str, Any]) -> np.ndarray:
        parts = [np.array(document[name], dtype=float) for name in self._NAMES]
        for name, part, shape in zip(self._NAMES, parts, self._shapes, strict=True):
            if part.shape != shape or not np.all(np.abs(part) < 50):
                raise ValueError(f"{name} must be logarithms or angles of shape {shape}")
        return np.concatenate(parts, axis=None)
