"""The fast model's posterior on standardised outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from redouble.gp.design import Design, SobolDesign, generate_shifted_points, to_digits
from redouble.gp.protocol import Sizes
from redouble.gp.solvers.base import Covariance, ExactSolver, Solution
from redouble.gp.solvers.fast.factor import Vectors, compute_row_dots
from redouble.gp.solvers.fast.gram import SpectralGram
from redouble.gp.solvers.fast.space import SpectralSpace, pad_length
from redouble.gp.solvers.fast.sweeps import add_products
from redouble.gp.solvers.fast.system import KrigingSystem, get_dc_terms
from redouble.gp.validation import require_memory

_BATCH_SIZE = 1024  # points whose weights at the failed runs are held at once
_BATCH_ENTRIES = 2**23  # of the transformed covariances held at once


class _Functionals(NamedTuple):
    """Linear functionals of the process (values or integrals), one per row."""

    forward: Vectors  # the forward solve of their covariances with the runs
    constraint: np.ndarray  # (rows, T), which makes their weights unbiased


def build_gram(design: Design, sizes: Sizes, row_count: int) -> SpectralGram:
    """Build the Gram matrix, after checking the memory for `row_count` right-hand sides."""
    descending = sorted(sizes, reverse=True)
    entry_count = sum(n * (len(sizes) - k) for k, n in enumerate(descending))
    entry_bytes = 8 if isinstance(design, SobolDesign) else 16
    byte_count = entry_bytes * (6 * entry_count + 5 * row_count * sum(sizes))
    require_memory(byte_count, f"A model of sizes {sizes}")
    return SpectralGram(SpectralSpace(design, descending[0]), sizes)


def to_rows(values: Sequence[np.ndarray], tasks: Sequence[int]) -> Vectors:
    """Return the (n, outputs) `values` of `tasks` as right-hand sides, with 0 at failed runs."""
    return [np.ascontiguousarray(np.nan_to_num(values[task].T)) for task in tasks]


class FastSolver(ExactSolver):
    """The paper's solver, for R x Q0 on the first `sizes` points of each task of a design.

    For T tasks and N runs it takes O(T N (d + T + log N)) time, and F failed runs add
    O(F N (T + log N) + F^3). A prediction then takes O(N d) for its mean and O(N (d + T + log N))
    for its variance. Both are eq. (3.2) of Sorokin et al., with the task means integrated out.
    """

    def __init__(
        self,
        design: Design,
        prior: Covariance,
        sizes: Sizes,
        failed: Sequence[np.ndarray],
        loss: str = "mle",
    ) -> None:
        self._prior, self._loss = prior, loss
        gram = build_gram(design, sizes, 1)
        self._system = KrigingSystem(gram, prior, failed)
        self._space, self._tasks, self._sizes = gram.space, gram.tasks, gram.sizes
        self._tent_inverse = TentInverse(design, sizes) if design.tent else None
        origin = np.zeros((1, design.dimension), dtype=np.int64)
        self._scaled = prior.tasks / self._space.compute_columns(origin, prior.kernel, 1)[0, 0]
        # The weights for a task without runs sum to zero: the caller supplies its mean.
        self._unit_sums = np.zeros((len(sizes), len(self._tasks)))
        self._unit_sums[self._tasks] = self._system.unit_sums

    def _to_digits(self, x: np.ndarray, task: int) -> np.ndarray:
        return to_digits(self._tent_inverse.find_preimages(x, task) if self._tent_inverse else x)

    def _compute_columns(self, digits: np.ndarray, k: int) -> np.ndarray:
        origins = self._space.compute_origins(self._tasks[k], digits)
        return self._space.compute_columns(origins, self._prior.kernel, self._sizes[k])

    def log_determinant(self) -> float:
        # The system's value is for flat priors on the means; add the kernel's constant term.
        active = np.ix_(self._tasks, self._tasks)
        means = (self.integral_covariance() + self._scaled)[active]
        return float(self._system.log_determinant + np.linalg.slogdet(means)[1])

    def solve(self, values: Sequence[np.ndarray]) -> Solution:
        outputs = values[0].shape[1]
        means = np.zeros((len(values), outputs))
        if not self._tasks:
            return Solution([], means, np.zeros(outputs))
        coefficients, active_means, quadratic = self._system.solve(to_rows(values, self._tasks))
        # GCV's means minimise the coefficients' norm (Sorokin et al., eq. 3.4). A few large
        # coefficients near failed runs would dominate it, so then the likelihood's means stay.
        if self._loss == "gcv" and not self._system.failures.count:
            zeros = [np.zeros((len(self._tasks), n)) for n in self._sizes]
            basis, shifts, _ = self._system.solve(zeros, np.eye(len(self._tasks)))
            gains = np.linalg.lstsq(np.hstack(basis).T, np.hstack(coefficients).T, rcond=None)[0].T
            coefficients = [c - gains @ b for c, b in zip(coefficients, basis, strict=True)]
            active_means = active_means - gains @ shifts
        means[self._tasks] = active_means.T
        pairs = zip(coefficients, self._sizes, strict=True)
        padded = [np.pad(c, ((0, 0), (0, pad_length(n) - n))) for c, n in pairs]
        return Solution(padded, means, quadratic)

    def mean(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        out = np.tile(solution.means[task], (len(x), 1))
        scaled = [
            self._scaled[task, other] * coefficients
            for other, coefficients in zip(self._tasks, solution.coefficients, strict=True)
        ]

        def predict_chunk(rows: slice) -> None:
            digits = self._to_digits(x[rows], task)
            for k, coefficients in enumerate(scaled):
                add_products(self._compute_columns(digits, k), coefficients, out[rows])

        self._system.run_chunks(predict_chunk, len(x), x.shape[1])
        return out

    def _build_functionals(self, x: np.ndarray, task: int) -> _Functionals:
        digits, forward = self._to_digits(x, task), []
        for k, (other, n) in enumerate(zip(self._tasks, self._sizes, strict=True)):
            spectrum = self._space.transform(self._compute_columns(digits, k)[:, :n])
            spectrum *= self._scaled[task, other] / np.sqrt(n)
            forward.append(spectrum)
        self._system.factor.solve_forward(forward)
        return _Functionals(forward, np.tile(self._unit_sums[task], (len(x), 1)))

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        out = np.empty(len(x))
        step = _BATCH_SIZE if self._system.failures.count else max(len(x), 1)
        for start in range(0, len(x), step):
            out[start : start + step] = self._compute_variance(x[start : start + step], task)
        # Rounding leaves about 1e-16 of the prior variance, of either sign.
        return np.maximum(out, 0)

    def _compute_variance(self, x: np.ndarray, task: int) -> np.ndarray:
        system = self._system
        out = np.full(len(x), self._prior.tasks[task, task])
        at_failures = np.empty((len(x), system.failures.count))

        def predict_chunk(rows: slice) -> None:
            forward, constraint = self._build_functionals(x[rows], task)
            out[rows] -= compute_row_dots(forward, system.solve_diagonal(forward), len(constraint))
            constant = system.zero_pivots * constraint - 2 * get_dc_terms(forward, len(constraint))
            out[rows] += (constraint * constant).sum(axis=1)
            if system.failures.count:
                at_failures[rows] = system.compute_failure_weights(forward, constraint)

        system.run_chunks(predict_chunk, len(x), x.shape[1] + 4)
        if system.failures.count:
            out += (system.whiten(at_failures) ** 2).sum(axis=1)
        return out

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        out = np.empty((len(x), len(other_x)))
        step = max(1, _BATCH_ENTRIES // max(sum(self._sizes), _BATCH_ENTRIES // _BATCH_SIZE))
        other_digits = self._to_digits(other_x, other_task)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            digits, targets = self._to_digits(x[rows], task), self._build_functionals(x[rows], task)
            for other_start in range(0, len(other_x), step):
                columns = slice(other_start, other_start + step)
                others = self._build_functionals(other_x[columns], other_task)
                kernel = self._space.compute_kernel(
                    digits, other_digits[columns], self._prior.kernel
                )
                prior = self._scaled[task, other_task] * kernel
                out[rows, columns] = prior + self._compute_update(targets, others)
        return out

    def _compute_update(self, left: _Functionals, right: _Functionals) -> np.ndarray:
        """Return the posterior minus the prior covariance of `left` and `right`."""
        system = self._system
        update = (left.constraint * system.zero_pivots) @ right.constraint.T
        update -= left.constraint @ get_dc_terms(right.forward, len(right.constraint)).T
        update -= get_dc_terms(left.forward, len(left.constraint)) @ right.constraint.T
        for scaled, forward in zip(system.solve_diagonal(left.forward), right.forward, strict=True):
            update -= scaled.view(float) @ forward.view(float).T
        if system.failures.count:
            a, b = (system.whiten(system.compute_failure_weights(*side)) for side in (left, right))
            update += a @ b.T
        return update

    def integral_means(self, solution: Solution) -> np.ndarray:
        return solution.means

    def integral_covariance(self) -> np.ndarray:
        # Q0 integrates to zero, so the integrals are the means. This avoids the cancellation in
        # Theorem 3.5 of Sorokin et al.
        forward = self._system.factor.allocate_vectors(len(self._unit_sums))
        integrals = _Functionals(forward, self._unit_sums)
        covariance = self._compute_update(integrals, integrals)
        return (covariance + covariance.T) / 2

    def leave_one_out(self, solution: Solution, task: int) -> tuple[np.ndarray, np.ndarray]:
        k = self._tasks.index(task)
        precision = self._system.compute_precision_diagonal(k)
        return (solution.coefficients[k][:, : len(precision)] / precision).T, 1 / precision


class TentInverse:
    """Maps points of the unit cube to preimages under the tent transform.

    Each coordinate x has the preimages x / 2 and 1 - x / 2, and the posterior at either is valid.
    The preimage in the same half as a nearby run of the task is the best informed. At a run it is
    that run, so the mean interpolates.
    """

    def __init__(self, design: Design, sizes: Sizes) -> None:
        from scipy.spatial import KDTree

        self._neighbours = []
        for task in range(design.tasks):
            source = task if sizes[task] else int(np.argmax(sizes))
            n = max(sizes[source], 1)
            upper_half = generate_shifted_points(design, source, 0, n) > 0.5
            self._neighbours.append((KDTree(design.points(source, 0, n)), upper_half))

    def find_preimages(self, x: np.ndarray, task: int) -> np.ndarray:
        tree, upper_half = self._neighbours[task]
        nearest = tree.query(x, eps=1)[1]
        return np.where(upper_half[nearest], 1 - x / 2, x / 2)
