"""Kriging's linear system, with the task means and the failed runs solved for exactly.

    K0 c + E' means = y at the runs that succeeded;   c = 0 at the others;   E c = sums

K0 leaves out the kernel's constant, which unknown means absorb, and E sums over each task. The
`constraint` argument imposes E c: it is the entries at frequency zero between D^-1 and U^-1.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from redouble.gp.compiled.threads import run_jobs
from redouble.gp.linalg import factorise_with_jitter
from redouble.gp.solvers.base import Covariance
from redouble.gp.solvers.fast.factor import Vectors, compute_row_dots
from redouble.gp.solvers.fast.gram import SpectralGram

# The failed runs' matrix is dense: at this count it takes 0.5 GiB and seconds to factorise.
MAX_FAILED_RUNS = 8192
_MAX_LEAVE_ONE_OUT_RUNS = 2048  # of a task, if any run failed
_CHUNK_ENTRIES = 2**16  # of the right-hand sides in one job, so that they stay in cache

Constraint = np.ndarray | float


class FailedRuns:
    """The failed runs' `indices` in each task. Each run is one indicator basis function."""

    def __init__(self, indices: Sequence[np.ndarray], sizes: Sequence[int]) -> None:
        self.indices, self._sizes = indices, sizes
        self._ends = np.cumsum([0, *map(len, indices)])
        self.count = int(self._ends[-1])
        if self.count > MAX_FAILED_RUNS:
            raise ValueError(
                f"{self.count} runs failed, and at most {MAX_FAILED_RUNS} can be marginalised. "
                "Narrow the inputs to where the simulator works."
            )

    def gather(self, vectors: Vectors) -> np.ndarray:
        """Return the entries (rows, count) of `vectors` at the failed runs."""
        parts = [rows[:, indices] for rows, indices in zip(vectors, self.indices, strict=True)]
        return np.concatenate(parts, axis=1)

    def scatter(self, entries: np.ndarray) -> Vectors:
        """Return vectors with `entries` (rows, count) at the failed runs, and 0 elsewhere."""
        vectors = [np.zeros((len(entries), n)) for n in self._sizes]
        for task, (rows, indices) in enumerate(zip(vectors, self.indices, strict=True)):
            rows[:, indices] = entries[:, self._ends[task] : self._ends[task + 1]]
        return vectors

    def build_indicators(self, rows: slice) -> Vectors:
        """Return a unit vector for each failed run in the slice `rows`."""
        first, last, _ = rows.indices(self.count)
        return self.scatter(np.eye(last - first, self.count, first))


def get_dc_terms(vectors: Vectors, row_count: int) -> np.ndarray:
    """Return each task's entries at frequency zero, (row_count, T)."""
    return np.array([vector[:, 0].real for vector in vectors]).reshape(len(vectors), row_count).T


class KrigingSystem:
    def __init__(
        self, gram: SpectralGram, covariance: Covariance, failed: Sequence[np.ndarray]
    ) -> None:
        self.gram, self.factor = gram, gram.factor
        self.failures = FailedRuns([failed[task] for task in gram.tasks], gram.sizes)
        while not np.isfinite(log_determinant := gram.decompose(covariance, with_constant=False)):
            if gram.nugget > 1:
                raise ValueError("These hyperparameters do not give a finite covariance.")
            gram.nugget *= 10
        upper, self.zero_pivots = self.factor.get_zero_frequency()
        # Row t is the `constraint` with which c sums to 1 over task t and to 0 over the others.
        self.unit_sums = (upper / np.sqrt(gram.sizes)).T
        self.log_determinant = log_determinant + np.log(gram.sizes / self.zero_pivots).sum()
        if self.failures.count:
            precision = self._solve_indicators(self.failures.gather, self.failures.count)
            self._cholesky = factorise_with_jitter(precision)
            self.log_determinant += 2 * np.log(self._cholesky.diagonal()).sum()

    def run_chunks(self, job: Callable[[slice], None], row_count: int, work_per_entry: int) -> None:
        """Run `job` on slices of `row_count` right-hand sides, in bounded memory."""
        entries = max(sum(self.gram.sizes), self.gram.space.design.dimension)
        step = max(1, _CHUNK_ENTRIES // entries)
        jobs = (partial(job, slice(start, start + step)) for start in range(0, row_count, step))
        run_jobs(jobs, row_count * entries * work_per_entry)

    def solve_forward(self, vectors: Vectors) -> Vectors:
        """Transform `vectors`, and apply U^-H."""
        spectra = self.gram.transform(vectors)
        self.factor.solve_forward(spectra)
        return spectra

    def solve_diagonal(self, forward: Vectors, constraint: Constraint = 0.0) -> Vectors:
        """Apply D^-1, and set frequency zero to `constraint` (rows, T)."""
        scaled = self.factor.solve_diagonal(forward)
        for k, rows in enumerate(scaled):
            rows[:, 0] = constraint[:, k] if isinstance(constraint, np.ndarray) else constraint
        return scaled

    def solve_backward(self, scaled: Vectors) -> Vectors:
        """Apply U^-1 in place, and transform back. This gives c as if no run had failed."""
        self.factor.solve_backward(scaled)
        return self.gram.inverse_transform(scaled)

    def _solve_indicators(self, select: Callable[[Vectors], np.ndarray], width: int) -> np.ndarray:
        """Return `select(c)`, (failed runs, width), for each failed run's indicator."""
        out = np.empty((self.failures.count, width))

        def solve_chunk(rows: slice) -> None:
            forward = self.solve_forward(self.failures.build_indicators(rows))
            out[rows] = select(self.solve_backward(self.solve_diagonal(forward)))

        self.run_chunks(solve_chunk, len(out), 8)
        return out

    def compute_failure_weights(self, forward: Vectors, constraint: Constraint) -> np.ndarray:
        """Finish a solve as if no run had failed, and return c there, (rows, failed runs)."""
        return self.failures.gather(self.solve_backward(self.solve_diagonal(forward, constraint)))

    def whiten(self, at_failures: np.ndarray) -> np.ndarray:
        """Return W for weights (rows, failed runs); W W' is the covariance that failures add."""
        return solve_triangular(self._cholesky, at_failures.T, lower=True, check_finite=False).T

    def impute(self, values: Vectors, constraint: Constraint = 0.0) -> Vectors:
        """Return `values` with the posterior means at the failed runs, where c then vanishes."""
        if not self.failures.count:
            return values
        # The second pass removes most of the rounding error of the first.
        for _ in range(2):
            weights = self.compute_failure_weights(self.solve_forward(values), constraint)
            change = cho_solve((self._cholesky, True), weights.T, check_finite=False).T
            values = [y - dy for y, dy in zip(values, self.failures.scatter(change), strict=True)]
        return values

    def sample_failed_residuals(self, normal: np.ndarray) -> Vectors:
        """Map `normal` (rows, failed runs) to draws of the failed runs' posterior residuals."""
        draws = solve_triangular(self._cholesky, normal.T, "T", lower=True, check_finite=False)
        return self.failures.scatter(draws.T)

    def solve(
        self, values: Vectors, constraint: Constraint = 0.0
    ) -> tuple[Vectors, np.ndarray, np.ndarray]:
        """Return c, the means (rows, T) and, for the default `constraint`, c' K0 c (rows,)."""
        rows = len(values[0])
        forward = self.solve_forward(self.impute(values, constraint))
        means = (get_dc_terms(forward, rows) - self.zero_pivots * constraint) @ self.unit_sums.T
        scaled = self.solve_diagonal(forward, constraint)
        quadratic = compute_row_dots(forward, scaled, rows)
        return self.solve_backward(scaled), means, quadratic

    def compute_precision_diagonal(self, a: int) -> np.ndarray:
        """Return dc_i / dy_i of the a-th largest task; with failed runs, only at its first runs."""
        n, space = self.gram.sizes[a], self.gram.space
        diagonal = np.zeros(n)
        for k, block in enumerate(self.factor.invert_upper_row(a), start=a):
            # The term of task k's pivots is equal at n_k consecutive points.
            size = self.gram.sizes[k]
            responses = space.adjoint_transform(block.reshape(-1, size).T.copy())[1:]
            inverse = self.factor.inverse_pivots[k][0, 1:, None]
            diagonal += np.repeat((np.abs(responses) ** 2 * inverse).sum(axis=0), size) / n
        if not self.failures.count:
            return diagonal
        n = min(n, _MAX_LEAVE_ONE_OUT_RUNS)
        whitened = self.whiten(self._solve_indicators(lambda vectors: vectors[a][:, :n], n).T)
        return np.maximum(diagonal[:n] - (whitened**2).sum(axis=1), 1e-16 * diagonal[:n])
