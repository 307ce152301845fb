"""The losses of Sorokin et al., eq. (3.3), at the optimal means of eq. (3.4), and their gradients.

`values` hold one row for each output, and each loss is an average over the outputs.
"""

import numpy as np
from scipy.linalg import solve_triangular

from redouble.gp.compiled.simd import LANES
from redouble.gp.linalg import factorise_with_jitter
from redouble.gp.solvers.base import Covariance, compute_data_misfit
from redouble.gp.solvers.fast import fused
from redouble.gp.solvers.fast.factor import PackedBlocks, Vectors, compute_row_dots, subtract_outer
from redouble.gp.solvers.fast.gram import BlockTerms, SpectralGram
from redouble.gp.solvers.fast.space import allocate_aligned
from redouble.gp.solvers.fast.system import FailedRuns


def _stack_real(vectors: Vectors) -> np.ndarray:
    """Return real rows whose dot products are the real inner products of `vectors`."""
    return np.concatenate([rows.view(float) for rows in vectors], axis=1)


def _combine_rows(weights: np.ndarray, vectors: Vectors) -> Vectors:
    return [(weights @ rows.view(float)).view(rows.dtype) for rows in vectors]


def _remove_means(vectors: Vectors) -> None:
    # After the forward solve, the optimal means cancel frequency zero and change nothing else.
    for rows in vectors:
        rows[:, 0] = 0


class MarginalLikelihood:
    """r' K^-1 r + log det K, on the runs that succeeded."""

    def __init__(
        self,
        gram: SpectralGram,
        values: Vectors,
        free_scale: bool,
        failures: FailedRuns | None = None,
    ) -> None:
        self._gram, self._free_scale, self._output_count = gram, free_scale, len(values[0])
        self._spectra = gram.transform(values)
        self._residuals = gram.factor.allocate_vectors(self._output_count)
        self._solved = gram.factor.allocate_vectors(self._output_count)
        self._run_count, self._indicators = sum(gram.sizes), None
        if failures is not None and failures.count:
            self._run_count -= failures.count
            self._indicators = gram.transform(failures.build_indicators(slice(None)))

    def __call__(self, covariance: Covariance) -> tuple[float, Covariance | None]:
        factor, residuals, solved = self._gram.factor, self._residuals, self._solved
        log_determinant = self._gram.decompose(covariance)
        if not np.isfinite(log_determinant):
            return np.nan, None
        for residual, spectrum in zip(residuals, self._spectra, strict=True):
            np.copyto(residual, spectrum)
        factor.solve_forward(residuals)
        _remove_means(residuals)
        adjoint = factor.blocks
        factor.invert(adjoint)
        if self._indicators is not None:
            log_determinant += self._remove_failures(self._indicators)
        factor.solve_diagonal(residuals, solved)
        quadratic = compute_row_dots(residuals, solved, self._output_count)
        misfit, row_weights = compute_data_misfit(quadratic, self._run_count, self._free_scale)
        factor.solve_backward(solved)
        sqrt_weights = np.sqrt(row_weights)[:, None]
        for rows in solved:
            rows *= sqrt_weights
        subtract_outer(adjoint, solved, solved)
        return misfit + log_determinant, self._gram.backpropagate(adjoint, covariance)

    def _remove_failures(self, indicators: Vectors) -> float:
        """Project `indicators` out of the residuals and the inverse; return log det (K^-1)_SS."""
        factor = self._gram.factor
        basis = [rows.copy() for rows in indicators]
        factor.solve_forward(basis)
        scaled = factor.solve_diagonal(basis)
        cholesky = factorise_with_jitter(_stack_real(scaled) @ _stack_real(basis).T)
        inverse = solve_triangular(cholesky, np.eye(len(cholesky)), lower=True)
        directions = _combine_rows(inverse, scaled)
        factor.solve_backward(directions)
        subtract_outer(factor.blocks, directions, directions)
        # The missing values are solved for together with the means.
        _remove_means(basis)
        weights, residuals = _stack_real(scaled), self._residuals
        gains = np.linalg.solve(weights @ _stack_real(basis).T, weights @ _stack_real(residuals).T)
        for residual, correction in zip(residuals, _combine_rows(gains.T, basis), strict=True):
            residual -= correction
        return 2 * float(np.log(cholesky.diagonal()).sum())


class FusedLikelihood:
    """`MarginalLikelihood` without failed runs, several times faster. See `fused`."""

    @staticmethod
    def supports(gram: SpectralGram) -> bool:
        return gram.space.is_net and min(gram.sizes) >= LANES

    def __init__(self, gram: SpectralGram, values: Vectors, free_scale: bool) -> None:
        self._gram, self._free_scale = gram, free_scale
        spectra, sizes = gram.columns.spectra, np.array(gram.sizes)
        self._data, residuals = (allocate_aligned(len(values[0]), sizes.sum()) for _ in range(2))
        np.concatenate(gram.transform(values), axis=1, out=self._data)
        blocks, self._adjoint = (PackedBlocks(gram.sizes, float) for _ in range(2))
        layout = (sizes, spectra.offsets, sizes.cumsum() - sizes)
        self._workspace = (*layout, spectra.flat, blocks.flat, residuals)

    def __call__(self, covariance: Covariance) -> tuple[float, Covariance | None]:
        terms, quadratic = self._gram.evaluate(covariance), np.zeros(len(self._data))
        log_determinant = fused.eliminate(*self._workspace, self._data, *terms, quadratic)
        if np.isnan(log_determinant):
            return np.nan, None
        misfit, row_weights = compute_data_misfit(quadratic, self._data.shape[1], self._free_scale)
        d_terms = BlockTerms(*(np.zeros(term.shape) for term in terms))
        fused.substitute(*self._workspace, row_weights, terms.scales, self._adjoint.flat, *d_terms)
        gradient = self._gram.compute_gradient(covariance, d_terms, self._adjoint.blocks)
        return misfit + log_determinant, gradient


class GCVLoss:
    """N log of |K^-1 r|^2 / trace(K^-1)^2: the GCV loss, on the scale of a likelihood."""

    def __init__(self, gram: SpectralGram, values: Vectors) -> None:
        self._gram, self._output_count = gram, len(values[0])
        self._spectra = gram.transform(values)
        self._inverse, self._adjoint = gram.factor.allocate_blocks(), gram.factor.allocate_blocks()

    def __call__(self, covariance: Covariance) -> tuple[float, Covariance | None]:
        factor, run_count = self._gram.factor, sum(self._gram.sizes)
        if not np.isfinite(self._gram.decompose(covariance)):
            return np.nan, None
        solved = self._solve_with_optimal_means()
        squares = compute_row_dots(solved, solved, self._output_count)
        factor.invert(self._inverse)
        trace = sum(self._inverse[k, k].real.sum() for k in range(len(solved)))
        factor.invert_squared(self._inverse, self._adjoint)
        for block in self._adjoint.values():
            block *= 2 * run_count / trace
        row_weights = (run_count / self._output_count / squares)[:, None]
        solved_twice = [rows * row_weights for rows in solved]
        factor.solve(solved_twice)
        subtract_outer(self._adjoint, solved, solved_twice)
        subtract_outer(self._adjoint, solved_twice, solved)
        loss = run_count * (np.log(squares).mean() - 2 * np.log(trace))
        return float(loss), self._gram.backpropagate(self._adjoint, covariance)

    def _solve_with_optimal_means(self) -> Vectors:
        factor, tasks = self._gram.factor, len(self._gram.tasks)
        solved = [rows.copy() for rows in self._spectra]
        factor.solve_forward(solved)
        _remove_means(solved)
        factor.solve_backward(factor.solve_diagonal(solved, solved))
        # Changing the means moves the solution within the span of `basis`, which is zero except at
        # multiples of the smallest size.
        basis = factor.allocate_vectors(tasks)
        for k, rows in enumerate(basis):
            rows[k, 0] = 1
        factor.solve_backward(basis)
        step = factor.sizes[-1]
        basis = [np.ascontiguousarray(rows[:, ::step]) for rows in basis]
        span = _stack_real(basis)
        strided = _stack_real([np.ascontiguousarray(rows[:, ::step]) for rows in solved])
        gains = np.linalg.solve(span @ span.T, span @ strided.T)
        for rows, correction in zip(solved, _combine_rows(gains.T, basis), strict=True):
            rows[:, ::step] -= correction
        return solved
