"""A patch's residual covariance R = K - Phi Phi', and its Cholesky factor."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from redouble.gp.compiled import lapack
from redouble.gp.kernels.base import Kernel
from redouble.gp.solvers.patches.inducing import BasisMatrix

_STRIP_ROWS = 128  # rows of the kernel at a time, so that only a triangle is evaluated
_JITTERS = (0.0, *10.0 ** np.arange(-13, 0))  # of the prior variance, if R is indefinite
_MAX_CACHE_BYTES = 600 * 2**20


@dataclass(frozen=True)
class KrigingTerms:
    """One patch's terms in the prediction of k linear functionals of the process."""

    prior: np.ndarray  # (inducing points, k): its Gram matrix is the basis's prior covariance
    explained: np.ndarray  # (n, k): its Gram matrix is the covariance that the runs explain
    weights: np.ndarray  # (n, k), of the runs' values in the prediction
    basis_weights: np.ndarray  # (M, k), of the basis's coefficients in the prediction

    def compute_reduction(self, other: KrigingTerms) -> np.ndarray:
        """Return the prior covariance (k, other k) that the basis and the runs account for."""
        return self.prior.T @ other.prior + self.explained.T @ other.explained


@dataclass(frozen=True)
class Patch:
    """n runs sorted by task, with their basis Phi and the lower Cholesky factor L of R."""

    x: np.ndarray
    tasks: np.ndarray
    basis: BasisMatrix
    cholesky: np.ndarray

    @classmethod
    def from_runs(
        cls, kernel: Kernel, x: np.ndarray, tasks: np.ndarray, noise: np.ndarray, basis: BasisMatrix
    ) -> Patch:
        factor = np.empty((len(x), len(x)), order="F")
        for jitter in _JITTERS:
            for i in range(0, len(x), _STRIP_ROWS):
                strip = slice(i, i + _STRIP_ROWS)
                factor.T[strip, i:] = kernel(x[strip], tasks[strip], x[i:], tasks[i:])
            factor[np.diag_indices(len(x))] += noise + jitter * factor.diagonal()
            for block in basis.blocks[:-1]:
                start = len(x) - len(block)
                lapack.subtract_outer_product(factor[start:, start:], block)
            if lapack.factorise(factor):
                return cls(x, tasks, basis, factor)
        raise np.linalg.LinAlgError("A patch's covariance is not positive definite.")

    @property
    def nbytes(self) -> int:
        return self.cholesky.nbytes + sum(block.nbytes for block in self.basis.blocks)

    def whiten(self, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return L^-1 or L'^-1 times `columns` (n, k), as a new array."""
        return lapack.whiten(self.cholesky, np.array(columns, order="F"), transposed=transposed)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return R^-1 times `columns` (n, k)."""
        return self.whiten(self.whiten(columns), transposed=True)

    def compute_terms(self, cross: np.ndarray, basis: np.ndarray) -> KrigingTerms:
        """Krige k functionals from their covariances `cross` (k, n) and their `basis` (M, k)."""
        inducing_count = len(basis) - self.basis.blocks[-1].shape[1]
        without_means = basis * (np.arange(len(basis)) < inducing_count)[:, None]
        explained = self.whiten(cross.T - self.basis.multiply(without_means))
        weights = self.whiten(explained, transposed=True)
        basis_weights = basis - self.basis.project(weights)
        return KrigingTerms(basis[:inducing_count], explained, weights, basis_weights)


class PatchCache:
    """A least-recently-used cache of patches, bounded in bytes, for all solvers together."""

    def __init__(self) -> None:
        self._patches: OrderedDict[tuple[object, int], Patch] = OrderedDict()
        self._lock = threading.RLock()  # a solver may be collected while this thread holds it

    def get(self, owner: object, cell: int, build: Callable[[], Patch]) -> Patch:
        with self._lock:
            patch = self._patches.pop((owner, cell), None)
        patch = patch or build()
        with self._lock:
            self._patches[owner, cell] = patch
            while sum(entry.nbytes for entry in list(self._patches.values())) > _MAX_CACHE_BYTES:
                self._patches.popitem(last=False)
        return patch

    def evict(self, owner: object) -> None:
        with self._lock:
            for key in [key for key in list(self._patches) if key[0] is owner]:
                self._patches.pop(key, None)
