"""The global part of the process: inducing-point basis functions, and the task means.

A source's basis functions are phi(x) = L^-1 k(Z, x), where Z are its inducing points and
L L' = k(Z, Z). Their coefficients are independent standard normals, and the residual process has
the covariance k(x, x') - phi(x)' phi(x').
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from redouble.gp.compiled import lapack
from redouble.gp.kernels.base import SumKernel

_CANDIDATE_COUNT = 2048
_BASIS_SIZE = 512  # of a source that loads on every run; one that loads on fewer gets more
_MAX_BASIS_SIZE = 1536  # per source, up to three tasks; more tasks divide three times this
_MIN_PIVOT = 1e-12  # of a source's variance: a smaller pivot would only add rounding error
_MAX_RESIDUAL_RATIO = 100.0  # of residual variance to noise, for a basis to be worth keeping


@dataclass(frozen=True)
class BasisMatrix:
    """The basis functions at n runs, (n, M), as a block of columns for each source.

    The runs are in order of their tasks, the largest first. Small tasks' sources are zero at most
    runs, so a block has only the last rows. The last block holds the tasks' indicators.
    """

    blocks: list[np.ndarray]

    @property
    def _starts(self) -> list[int]:
        return [len(self.blocks[-1]) - len(block) for block in self.blocks]

    def _split(self, array: np.ndarray, axis: int) -> list[np.ndarray]:
        return np.split(array, np.cumsum([block.shape[1] for block in self.blocks])[:-1], axis)

    def multiply(self, coefficients: np.ndarray) -> np.ndarray:
        """Return Phi times `coefficients` (M, k), as (n, k)."""
        out = np.zeros((len(self.blocks[-1]), coefficients.shape[1]))
        parts = zip(self._starts, self.blocks, self._split(coefficients, 0), strict=True)
        for start, block, part in parts:
            out[start:] += block @ part
        return out

    def project(self, columns: np.ndarray) -> np.ndarray:
        """Return Phi' times `columns` (n, k), as (M, k). Missing leading rows count as zeros."""
        counts = [min(len(block), len(columns)) for block in self.blocks]
        pairs = zip(self.blocks, counts, strict=True)
        return np.vstack([b[len(b) - n :].T @ columns[len(columns) - n :] for b, n in pairs])

    def add_gram(self, total: np.ndarray) -> None:
        """Add Phi' Phi to `total` (M, M)."""
        for block, columns in zip(self.blocks, self._split(total, 1), strict=True):
            if block.size:
                columns += self.project(block)

    def whiten(self, factor: np.ndarray) -> BasisMatrix:
        """Return L^-1 Phi, for the lower triangular `factor` L (n, n)."""
        pairs = zip(self._starts, self.blocks, strict=True)
        blocks = [lapack.whiten(factor[i:, i:], block.copy(order="F")) for i, block in pairs]
        return BasisMatrix(blocks)

    def select_rows(self, rows: np.ndarray) -> BasisMatrix:
        """Return the basis at the runs `rows`, which must be increasing."""
        pairs = zip(self._starts, self.blocks, strict=True)
        return BasisMatrix([np.asfortranarray(block[rows[rows >= i] - i]) for i, block in pairs])


class InducingBasis:
    """Selects each source's inducing points among the runs, by pivoted Cholesky factorisation.

    The basis pools noisy runs over the whole cube, and carries a small task's information to the
    patches with few of its runs. If neither is needed, it holds only the task means.
    """

    def __init__(
        self, kernel: SumKernel, x: np.ndarray, tasks: np.ndarray, noise: np.ndarray, count: int
    ) -> None:
        self._kernel, self._task_count = kernel, count
        self._indicators = np.eye(count)[:, np.bincount(tasks, minlength=count) > 0]
        self._sources: list[tuple[int, np.ndarray, np.ndarray]] = []  # index, points and L
        for source in range(count):
            if len(rows := np.flatnonzero(kernel.loadings[tasks, source])):
                relative_noise = noise[rows] / kernel.loadings[tasks[rows], source] ** 2
                self._select_points(source, x[rows], float(np.median(relative_noise)), len(x))
        self.x = np.vstack([x[:0], *(points for _, points, _ in self._sources)])
        ids = [np.full(len(points), count + source) for source, points, _ in self._sources]
        self.tasks = np.concatenate([tasks[:0], *ids])
        self.size = len(self.x) + self._indicators.shape[1]

    def _select_points(self, source: int, x: np.ndarray, noise: float, run_count: int) -> None:
        budget = int(_BASIS_SIZE * np.sqrt(run_count / len(x)))
        limit = min(budget, _MAX_BASIS_SIZE * 3 // max(self._task_count, 3))
        candidates = x[np.random.RandomState(0).permutation(len(x))[:_CANDIDATE_COUNT]]
        tasks = np.full(len(candidates), self._task_count + source)
        gram = self._kernel(candidates, tasks, candidates, tasks)
        tolerance = max(_MIN_PIVOT * gram.diagonal().max(), noise / len(x))
        if gram.diagonal().max() <= tolerance:
            return
        factor, order, rank, _ = dpstrf(gram.T, lower=1, tol=tolerance, overwrite_a=1)
        if (
            2 * len(x) > run_count
            and rank > limit
            and factor[limit, limit] ** 2 > _MAX_RESIDUAL_RATIO * noise
        ):
            return
        top = slice(min(rank, limit))
        self._sources.append((source, candidates[order[top] - 1], factor[top, top].copy(order="F")))

    def evaluate_at_runs(self, x: np.ndarray, tasks: np.ndarray) -> BasisMatrix:
        """Return the basis at runs that are sorted by task, the largest first."""
        blocks = []
        for source, points, factor in self._sources:
            start = np.append(self._kernel.loadings[tasks, source] != 0, True).argmax()
            ids = np.full(len(points), self._task_count + source)
            cross = self._kernel(points, ids, x[start:], tasks[start:])
            blocks.append(lapack.whiten_rows(factor, cross.T))
        return BasisMatrix([*blocks, np.asfortranarray(self._indicators[tasks])])

    def evaluate_functionals(self, cross: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the basis (M, k) under k linear functionals.

        `cross` (k, inducing points) holds their covariances with the inducing values, and `means`
        (k, T) their coefficients of the task means.
        """
        return np.vstack([self._whiten(cross.T), (means @ self._indicators).T])

    def unwhiten(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert basis `coefficients` (M, k) to kernel coefficients at `x` and means (T, k)."""
        kernel_part, means = np.split(coefficients, [len(self.x)])
        return self._whiten(kernel_part, transposed=True), self._indicators @ means

    def _whiten(self, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        out, start = np.array(columns, order="F"), 0
        for _, points, factor in self._sources:
            lapack.whiten(factor, out[start : start + len(points)], transposed=transposed)
            start += len(points)
        return out
