"""Kriging on many runs, in time and memory about proportional to their number.

The process is split as f(x) = phi(x)' u + r(x). All runs inform the coefficients u, cell by cell,
as if r were independent between them. Given u, each cell predicts r from its patch: its own runs
and the nearest outside. A partition of unity blends the predictions (docs/methods/many-runs.md).
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from redouble.gp.compiled import lapack
from redouble.gp.compiled.threads import map_parallel
from redouble.gp.kernels.base import SumKernel
from redouble.gp.linalg import factorise_with_jitter
from redouble.gp.solvers.base import Solution, Solver, group_indices, label_rows, pad_failures
from redouble.gp.solvers.patches.cells import Cell, CellWeights, PartitionOfUnity, build_cells
from redouble.gp.solvers.patches.inducing import BasisMatrix, InducingBasis
from redouble.gp.solvers.patches.patch import KrigingTerms, Patch, PatchCache

# P by the run count N. A pass costs N P^2. Small N get a large P, to match the exact solver.
_PATCH_SIZES = {2**12: 2560, 2**13: 1792, 2**14: 1536, 2**17: 1280, 2**20: 1100}
_CORE_FRACTION = 0.47  # of a patch; without a halo, errors are several times larger
_HOLDOUT_SIZE = 8192  # runs of each task, which are enough to calibrate
_CHUNK_ENTRIES = 2**24
_BATCH_SIZE = 512  # points predicted from one patch at a time

_PATCH_CACHE = PatchCache()


@dataclass(frozen=True)
class PatchSolution(Solution):
    """`coefficients` holds each cell's kernel coefficients at its patch. `quadratic` is NaN."""

    inducing: list[np.ndarray]  # each cell's kernel coefficients at the inducing points
    u_mean: np.ndarray  # (M, outputs)
    values: np.ndarray  # (N, outputs), with replicates merged
    holdout: list[tuple[np.ndarray, np.ndarray]]  # each task's residuals and variances


def _cast_solution(solution: Solution) -> PatchSolution:
    assert isinstance(solution, PatchSolution)
    return solution


class PatchSolver(Solver):
    """An approximate solver, which equals the dense solver when there is one cell.

    With patches of P runs and M basis functions, a solve takes O(N (P + M)^2) time and a mean
    O(P + M) kernel values. Few factors are cached, so variances at points all over the cube, and
    the first integral, each take about as long as a solve.

    Args:
        kernel: the prior covariance.
        points: each task's points, (n, d).
        noise: each task's positive noise variances, (n,). Infinity marks a failed run.
        patch_size: P. By default it depends on the number of runs.
    """

    def __init__(
        self,
        kernel: SumKernel,
        points: Sequence[np.ndarray],
        noise: Sequence[np.ndarray],
        patch_size: int | None = None,
    ) -> None:
        self._kernel, self._succeeded = kernel, [np.isfinite(array) for array in noise]
        succeeded, counts = np.concatenate(self._succeeded), list(map(np.sum, self._succeeded))
        x, tasks = np.concatenate(points)[succeeded], np.arange(len(counts)).repeat(counts)
        self._run_tasks, self._run_noise = tasks, np.concatenate(noise)[succeeded]
        # Replicates act as one run at their weighted mean. The largest task comes first.
        z = kernel.compute_coordinates(x)
        sites, ranks = label_rows(z), np.argsort(np.argsort(np.negative(counts), kind="stable"))
        keys = ranks[tasks] * len(x) + sites
        _, first, self._merged = np.unique(keys, return_index=True, return_inverse=True)
        self._x, self._tasks, self._sites = x[first], tasks[first], sites[first]
        self._ranks = ranks[self._tasks]
        self._noise = 1 / np.bincount(self._merged, 1 / self._run_noise)
        if patch_size is None:
            knots = np.log2(list(_PATCH_SIZES)), list(_PATCH_SIZES.values())
            patch_size = int(np.interp(np.log2(len(first)), *knots))
        self._cells = build_cells(z[first], int(_CORE_FRACTION * patch_size), patch_size)
        self._partition = PartitionOfUnity(self._cells)
        self._inducing = InducingBasis(kernel, self._x, self._tasks, self._noise, len(counts))
        self._is_holdout = self._select_holdout()
        self._rows, self._cores = zip(*map(self._sort_patch, self._cells), strict=True)
        self._u_cholesky: np.ndarray | None = None
        self._cache_key = object()
        weakref.finalize(self, _PATCH_CACHE.evict, self._cache_key)

    def _select_holdout(self) -> np.ndarray:
        shuffled = np.random.RandomState(0).permutation(len(self._x))
        tasks = range(len(self._succeeded))
        chosen = [shuffled[self._tasks[shuffled] == task][:_HOLDOUT_SIZE] for task in tasks]
        return np.isin(self._sites, self._sites[np.concatenate(chosen)])

    def _sort_patch(self, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """Return the patch's runs sorted by task, each core first, and the core's positions."""
        rows = np.append(cell.core, cell.halo)
        order = np.argsort(self._ranks[rows], kind="stable")
        return rows[order], np.flatnonzero(order < len(cell.core))

    def _build_patch(self, rows: np.ndarray) -> Patch:
        x, tasks = self._x[rows], self._tasks[rows]
        basis = self._inducing.evaluate_at_runs(x, tasks)
        return Patch.from_runs(self._kernel, x, tasks, self._noise[rows], basis)

    def _get_patch(self, cell: int) -> Patch:
        return _PATCH_CACHE.get(self._cache_key, cell, partial(self._build_patch, self._rows[cell]))

    def _solve_u(self, y: np.ndarray) -> np.ndarray:
        """Return the posterior mean of u, (M, outputs), and store its precision's Cholesky factor.

        As in Vecchia (1988), a task's runs in a cell are conditioned only on u and the larger
        tasks' runs in the patch. Those are sorted first, so rows of L^-1 give the conditionals.
        """

        def whiten_cell(cell: int) -> tuple[BasisMatrix, np.ndarray]:
            rows, core = self._rows[cell], self._cores[cell]
            is_prefix = core[-1] < len(core)  # so that the rest of the patch is not needed
            patch = self._build_patch(rows[core]) if is_prefix else self._get_patch(cell)
            values = patch.whiten(y[rows[: len(patch.x)]])
            return patch.basis.whiten(patch.cholesky).select_rows(core), values[core]

        size = self._inducing.size
        precision = np.diag(1.0 * (np.arange(size) < len(self._inducing.x)))  # flat for the means
        rhs = np.zeros((size, y.shape[1]), order="F")
        for basis, values in map_parallel(whiten_cell, range(len(self._cells))):
            basis.add_gram(precision)
            rhs += basis.project(values)
        self._u_cholesky = factor = np.asfortranarray(factorise_with_jitter(precision))
        return lapack.whiten(factor, lapack.whiten(factor, rhs), transposed=True)

    def _whiten_u(self, u_weights: np.ndarray) -> np.ndarray:
        """Return W for weights (M, k) of u, where W' W is the covariance that u adds."""
        if self._u_cholesky is None:
            self._solve_u(np.zeros((len(self._x), 0)))
        assert self._u_cholesky is not None
        return lapack.whiten(self._u_cholesky, np.array(u_weights, order="F"))

    def solve(self, values: Sequence[np.ndarray]) -> PatchSolution:
        pairs = zip(values, self._succeeded, strict=True)
        runs = np.concatenate([y[: len(mask)][mask] for y, mask in pairs])
        y = np.zeros((len(self._x), runs.shape[1]))
        np.add.at(y, self._merged, runs * (self._noise[self._merged] / self._run_noise)[:, None])
        u_mean = self._solve_u(y)
        residuals, variances = np.full(y.shape, np.nan), np.full(len(y), np.nan)

        def solve_patch(cell: int) -> tuple[np.ndarray, np.ndarray]:
            patch = self._get_patch(cell)
            detrended = y[self._rows[cell]] - patch.basis.multiply(u_mean)
            alpha = patch.solve(detrended)
            for rows, *results in self._cross_validate(cell, patch, detrended):
                residuals[rows], variances[rows] = results
            return alpha, self._inducing.unwhiten(u_mean - patch.basis.project(alpha))[0]

        alphas, inducing = zip(*map_parallel(solve_patch, range(len(self._cells))), strict=True)
        errors = runs - y[self._merged] + residuals[self._merged]
        run_variances = np.maximum(variances - self._noise, 0)[self._merged] + self._run_noise
        holdout = []
        for task, mask in enumerate(self._succeeded):
            rows = self._run_tasks == task
            task_errors = pad_failures(errors[rows], mask)
            holdout.append((task_errors, pad_failures(run_variances[rows], mask)))
        means, quadratic = self._inducing.unwhiten(u_mean)[1], np.full(y.shape[1], np.nan)
        return PatchSolution(list(alphas), means, quadratic, list(inducing), u_mean, y, holdout)

    def _cross_validate(
        self, cell: int, patch: Patch, detrended: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the s runs at each of g points (g, s), and their holdout residuals and variances.

        A point's values become unknowns, in the patch and in the cell's term for u.
        `detrended` is y - Phi u.
        """
        rows, core = self._rows[cell], self._cores[cell]
        holdout = core[self._is_holdout[rows[core]]]
        if not len(holdout):
            return
        indicators = np.zeros((len(rows), len(holdout)), order="F")
        indicators[holdout, np.arange(len(holdout))] = 1
        lapack.whiten(patch.cholesky, indicators)
        in_core = indicators * np.isin(np.arange(len(rows)), core)[:, None]
        basis, detrended = patch.basis.whiten(patch.cholesky), patch.whiten(detrended)
        loads, gains = (self._whiten_u(basis.project(a)).T for a in (indicators, in_core))
        alpha, core_alpha = indicators.T @ detrended, in_core.T @ detrended
        for group in group_indices(self._sites[rows[holdout]]):
            precision, core_precision = (a.T[group] @ a.T[group].mT for a in (indicators, in_core))
            covariance, gains_t = np.linalg.inv(precision), gains[group].mT
            # The jitter is for a task's only point, without which its mean is undetermined.
            schur = core_precision * (1 + 1e-14 * np.eye(group.shape[1])) - gains[group] @ gains_t
            u_weights = covariance @ loads[group]
            leverage = u_weights @ gains_t
            correction = leverage @ np.linalg.inv(schur)
            u_variance = (u_weights**2).sum(axis=2) + np.abs((correction * leverage).sum(axis=2))
            residuals = covariance @ alpha[group] + correction @ core_alpha[group]
            yield rows[holdout[group]], residuals, np.linalg.diagonal(covariance) + u_variance

    def leave_one_out(
        self, solution: Solution, task: int, *, whole_points: Literal[True] = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Hold out all the runs at a point together. Runs outside the holdout sample get NaN."""
        return _cast_solution(solution).holdout[task]

    def _map_chunks(self, predict: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        step = _CHUNK_ENTRIES // max(self._inducing.size, 32 * x.shape[1])
        return np.concatenate([predict(x[i : i + step]) for i in range(0, len(x) or 1, step)])

    def _compute_blends(self, x: np.ndarray, *, with_gradients: bool = False) -> list[CellWeights]:
        return self._partition.compute_weights(
            self._kernel.compute_coordinates(x), with_gradients=with_gradients
        )

    def _evaluate_kernel(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_tasks: np.ndarray
    ) -> np.ndarray:
        return self._kernel(x, np.full(len(x), task), other_x, other_tasks)

    def _build_cell_mean(
        self, solution: Solution, x: np.ndarray, task: int
    ) -> Callable[[CellWeights], np.ndarray]:
        """Return a function from a cell's weights to its mean at their rows, (k, outputs)."""
        cross = self._evaluate_kernel(x, task, self._inducing.x, self._inducing.tasks)

        def predict_mean(blend: CellWeights) -> np.ndarray:
            rows, inducing = self._rows[blend.cell], _cast_solution(solution).inducing[blend.cell]
            runs, out = (self._x[rows], self._tasks[rows]), cross[blend.rows] @ inducing
            for i in range(0, len(out), _BATCH_SIZE):
                local = self._evaluate_kernel(x[blend.rows[i : i + _BATCH_SIZE]], task, *runs)
                out[i : i + _BATCH_SIZE] += local @ solution.coefficients[blend.cell]
            return out + solution.means[task]

        return predict_mean

    def mean(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        def blend_cells(x: np.ndarray) -> np.ndarray:
            out, blends = np.zeros((len(x), len(solution.quadratic))), self._compute_blends(x)
            means = map_parallel(self._build_cell_mean(solution, x, task), blends)
            for blend, mean in zip(blends, means, strict=True):
                out[blend.rows] += blend.weights[:, None] * mean
            return out

        return self._map_chunks(blend_cells, x)

    def gradient(self, solution: Solution, x: np.ndarray, task: int) -> np.ndarray:
        """Return the gradient of the mean with respect to the inputs, (m, d, outputs)."""

        def blend_cells(x: np.ndarray) -> np.ndarray:
            predict_mean = self._build_cell_mean(solution, x, task)
            jacobian, inducing = (
                self._kernel.differentiate_coordinates(x),
                _cast_solution(solution).inducing,
            )

            def predict_cell(blend: CellWeights) -> np.ndarray:
                rows = self._rows[blend.cell]
                local = self._kernel.gradient(
                    x[blend.rows],
                    task,
                    np.vstack([self._x[rows], self._inducing.x]),
                    np.append(self._tasks[rows], self._inducing.tasks),
                    np.vstack([solution.coefficients[blend.cell], inducing[blend.cell]]),
                )
                d_weights = (blend.gradients * jacobian[blend.rows])[:, :, None]
                mean = predict_mean(blend)[:, None]
                return blend.weights[:, None, None] * local + d_weights * mean

            out = np.zeros((*x.shape, len(solution.quadratic)))
            blends = self._compute_blends(x, with_gradients=True)
            for blend, gradient in zip(blends, map_parallel(predict_cell, blends), strict=True):
                out[blend.rows] += gradient
            return out

        return self._map_chunks(blend_cells, x)

    def _evaluate_basis(self, x: np.ndarray, task: int) -> np.ndarray:
        cross = self._evaluate_kernel(x, task, self._inducing.x, self._inducing.tasks)
        means = np.tile(np.eye(len(self._succeeded))[task], (len(x), 1))
        return self._inducing.evaluate_functionals(cross, means)

    def _krige(self, patch: Patch, x: np.ndarray, task: int, basis: np.ndarray) -> KrigingTerms:
        return patch.compute_terms(self._evaluate_kernel(x, task, patch.x, patch.tasks), basis)

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._map_chunks(partial(self._compute_variance, task=task), x)

    def _compute_variance(self, x: np.ndarray, task: int) -> np.ndarray:
        basis, blends = self._evaluate_basis(x, task), self._compute_blends(x)
        prior = self._kernel.diagonal(x, np.full(len(x), task))

        def predict_cell(blend: CellWeights) -> tuple[np.ndarray, np.ndarray]:
            patch, local, u_weights = self._get_patch(blend.cell), [], []
            for rows in np.array_split(blend.rows, -(-len(blend.rows) // _BATCH_SIZE)):
                terms = self._krige(patch, x[rows], task, basis[:, rows])
                local.append(prior[rows] - (terms.prior**2).sum(0) - (terms.explained**2).sum(0))
                u_weights.append(terms.basis_weights)
            return np.concatenate(local), np.hstack(u_weights)

        out, total = np.zeros(len(x)), np.zeros(basis.shape, order="F")
        predictions = map_parallel(predict_cell, blends)
        for blend, (local, u_weights) in zip(blends, predictions, strict=True):
            out[blend.rows] += blend.weights * np.maximum(local, 0)
            total[:, blend.rows] += blend.weights * u_weights
        return out + (self._whiten_u(total) ** 2).sum(axis=0)

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        """Points that share no patch are correlated only through u."""
        points, tasks = (x, other_x), (task, other_task)
        bases = [self._evaluate_basis(*side) for side in zip(points, tasks, strict=True)]
        blends = [{blend.cell: blend for blend in self._compute_blends(array)} for array in points]

        def predict_cell(cell: int) -> tuple[dict[int, np.ndarray], np.ndarray | None]:
            patch, local = self._get_patch(cell), None
            rows = {side: blends[side][cell].rows for side in (0, 1) if cell in blends[side]}
            terms = {
                side: self._krige(patch, points[side][index], tasks[side], bases[side][:, index])
                for side, index in rows.items()
            }
            if len(rows) == 2:
                others = other_x[rows[1]], np.full(len(rows[1]), other_task)
                prior = self._evaluate_kernel(x[rows[0]], task, *others)
                local = prior - terms[0].compute_reduction(terms[1])
            return {side: terms[side].basis_weights for side in terms}, local

        out, totals = np.zeros((len(x), len(other_x))), [np.zeros(array.shape) for array in bases]
        cells = sorted(blends[0] | blends[1])
        for cell, (u_weights, local) in zip(cells, map_parallel(predict_cell, cells), strict=True):
            for side, weights in u_weights.items():
                totals[side][:, blends[side][cell].rows] += blends[side][cell].weights * weights
            if local is not None:
                left, right = blends[0][cell], blends[1][cell]
                sqrt_weights = np.sqrt(np.outer(left.weights, right.weights))
                out[np.ix_(left.rows, right.rows)] += sqrt_weights * local
        return out + self._whiten_u(totals[0]).T @ self._whiten_u(totals[1])

    @cached_property
    def _cubature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The integrals' weights of the runs, (N, T), and of u, (M, T), and their covariance.

        Each cell's own mean is integrated over that cell. The cells' errors count as independent,
        except for u and for the noise of the runs that their patches share.
        """
        count = len(self._succeeded)

        def integrate_cell(cell: int) -> tuple[KrigingTerms, np.ndarray]:
            box = self._kernel.restrict_to_box(self._cells[cell].low, self._cells[cell].high)
            cross = box.integrate(self._inducing.x, self._inducing.tasks)[:count]
            basis = self._inducing.evaluate_functionals(cross, box.volume * np.eye(count))
            patch = self._get_patch(cell)
            terms = patch.compute_terms(box.integrate(patch.x, patch.tasks)[:count], basis)
            noise = terms.weights.T * self._noise[self._rows[cell]] @ terms.weights
            prior = box.integrate_twice()[:count, :count]
            return terms, prior - terms.compute_reduction(terms) - noise

        weights, u_weights = np.zeros((len(self._x), count)), np.zeros((self._inducing.size, count))
        covariance = np.zeros((count, count))
        parts = map_parallel(integrate_cell, range(len(self._cells)))
        for rows, (terms, local) in zip(self._rows, parts, strict=True):
            weights[rows] += terms.weights
            u_weights += terms.basis_weights
            covariance += local
        values, vectors = np.linalg.eigh(covariance)  # rounding may have left it indefinite
        whitened = self._whiten_u(u_weights)
        covariance = vectors * np.maximum(values, 0) @ vectors.T + whitened.T @ whitened
        return weights, u_weights, covariance + weights.T * self._noise @ weights

    def integral_means(self, solution: Solution) -> np.ndarray:
        (weights, u_weights, _), solved = self._cubature, _cast_solution(solution)
        return weights.T @ solved.values + u_weights.T @ solved.u_mean

    def integral_covariance(self) -> np.ndarray:
        return self._cubature[2].copy()
