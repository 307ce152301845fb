"""Predicts many related outputs, and the covariance between them, from a reduced basis.

With d_g(x) the sd of group g's pooled score, the errors of the components have the covariance
D(x) C D(x), where the diagonal D repeats d_g for each of the group's components, and C is estimated
from leave-one-out residuals. With the loadings V, the warped outputs have the covariance V'DCDV.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.ensemble import quadrature
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.regimes import AnyModel
from redouble.gp.ensemble.search import OptimiserOptions
from redouble.gp.linalg import factorise_with_jitter
from redouble.gp.multioutput import basis, constants
from redouble.gp.multioutput.basis import BasisArrays, BasisFit, ReducedBasis, VarianceForm
from redouble.gp.multioutput.bounds import detect_clipping
from redouble.gp.multioutput.caching import cache_by_task
from redouble.gp.multioutput.regimes import RegimeGroup
from redouble.gp.multioutput.run_table import RunTable
from redouble.gp.multioutput.warps import unwarp, unwarp_prediction
from redouble.gp.results import FitReport, Integral, Prediction, merge_reports
from redouble.gp.sensitivity import (
    Sensitivity,
    estimate_sobol_indices,
    generate_swapped_points,
    sample_sobol_points,
)
from redouble.gp.transforms import Clipping, TransformedPrediction, divide_or_zero

_PROBE_COUNT = 512
_SENSITIVITY_CHUNK = 256  # outputs at a time
_POWERS = {"auto": constants.POWERS, "log": (0.0,), None: (1.0,)}


@dataclass(frozen=True)
class LatentPrediction(Prediction):
    """The normal posterior of the warped outputs, whose covariance factor is computed on demand."""

    compute_factor: Callable[[], np.ndarray] = field(repr=False)

    @property
    def factor(self) -> np.ndarray:
        return self.compute_factor()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"compute_factor": partial(np.array, self.factor)}

    def output(self, column: int) -> LatentPrediction:
        moments = self.mean[:, column], self.variance[:, column]
        return LatentPrediction(*moments, lambda: self.factor[:, [column]])


class ReducedMTGP:
    """A multitask Gaussian process for the entries of curves and fields.

    Its `outputs` have the methods of `SmoothMTGP`, always with a last axis of outputs, and do not
    validate their arguments. It is fitted on first use, unless it has been restored.

    Args:
        points: each task's, (n, d), on the unit cube.
        values: each task's, (n, p). NaN marks a missing entry.
        sds: each task's standard errors, (n, p) with NaN where not known, or None.
        curves: (p,) labels, equal for the entries of one curve. By default there is one curve.
        warp, distributions, integers, categories: as for `SmoothMTGP`.

    Example:
        >>> x, t = np.random.default_rng(0).random((24, 1)), np.linspace(0, 1, 50)
        >>> model = ReducedMTGP([x], [np.sin(3 * x + t)]).outputs
        >>> print(model.mean(np.array([[0.5]]))[0, [0, -1]].round(3), np.sin([1.5, 2.5]).round(3))
        [0.997 0.598] [0.997 0.598]
    """

    def __init__(
        self,
        points: Sequence[np.ndarray],
        values: Sequence[np.ndarray],
        sds: Sequence[np.ndarray | None] | None = None,
        *,
        curves: Sequence[int] | None = None,
        warp: str | None = "auto",
        distributions: Sequence[Any] | None = None,
        integers: Mapping[int, int] | None = None,
        categories: Mapping[int, int] | None = None,
    ) -> None:
        self.dimension, self.tasks = points[0].shape[1], len(points)
        self.sizes = tuple(map(len, values))
        self._powers = _POWERS[warp]
        labels = np.zeros(values[0].shape[1]) if curves is None else curves
        self._curves = np.unique(labels, return_inverse=True)[1]
        self._input_options = (distributions, integers, categories)
        self._succeeded = [~np.isnan(y).all(axis=1) for y in values]
        rows = np.concatenate(self._succeeded)
        if not rows.any():
            raise ValueError("There is nothing to fit: no successful run has been observed.")
        errors = None
        if sds is not None and any(sd is not None and np.any(sd > 0) for sd in sds):
            pairs = zip(sds, values, strict=True)
            errors = np.concatenate([y * np.nan if sd is None else sd for sd, y in pairs])[rows]
        self._runs = (
            np.concatenate(points)[rows],
            np.repeat(np.arange(self.tasks), self.sizes)[rows],
            np.concatenate(values)[rows],
            errors if errors is not None and np.any(errors > 0) else None,
        )

    def _build_table(self, scales: Sequence[str] | None = None) -> RunTable:
        inputs = Domain.build(self.dimension, *self._input_options, scales)
        return RunTable(inputs, self.tasks, *self._runs)

    @cached_property
    def clipping(self) -> list[Clipping]:
        """Each task's floors and ceilings. They follow from the runs, with no fit."""
        table = self._build_table()
        return [detect_clipping(table, self._curves, task) for task in range(self.tasks)]

    @limit_blas_threads
    def fit(self, *, max_steps: int = 400, tolerance: float = 1e-3) -> FitReport:
        """Choose the warps and the basis, and fit each group of components from a cold start."""
        start = time.perf_counter()
        options = OptimiserOptions.from_limits(max_steps, tolerance)
        fitted, reports = basis.fit_basis(self._build_table(), self._powers, self._curves, options)
        self.outputs = ReducedOutputs(fitted, self._succeeded, self.clipping)
        return merge_reports(reports, time.perf_counter() - start)

    @cached_property
    def outputs(self) -> ReducedOutputs:
        """The fitted model of all the outputs, which `fit` and `restore` assign."""
        self.fit()
        return self.outputs

    def hyperparameters(self) -> dict[str, Any]:
        """Return the optimised parameters, ready for JSON."""
        fitted = self.outputs.basis
        return fitted.fit.to_dict() | {"scales": fitted.table.inputs.scales}

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the rest of the state, which follows from the runs and `hyperparameters`."""
        return vars(self.outputs.basis.arrays).copy()

    @limit_blas_threads
    def restore(
        self, hyperparameters: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """Load the fit of a model of the same runs. If `arrays` is None, they are recomputed."""
        try:
            table = self._build_table(list(hyperparameters["scales"]))
            fit = BasisFit.from_dict(hyperparameters, table)
            if arrays is None:
                fitted = basis.rebuild_basis(table, fit, self._powers)
            else:
                fitted = ReducedBasis(table, fit, BasisArrays.from_dict(arrays, table))
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"These hyperparameters are not this model's: {cause}.") from None
        self.outputs = ReducedOutputs(fitted, self._succeeded, self.clipping)


class ReducedOutputs:
    """The outputs `columns` of a fitted `basis`, clipped by each task's `clipping` of all outputs.

    `succeeded` marks each task's runs that are in the basis.
    """

    def __init__(
        self,
        basis: ReducedBasis,
        succeeded: Sequence[np.ndarray],
        clipping: Sequence[Clipping],
        columns: np.ndarray | slice = slice(None),
    ) -> None:
        self.basis, self._succeeded, self._columns = basis, succeeded, columns
        self._full_clipping = clipping
        self._clipping = [transform.select(columns) for transform in clipping]
        table, arrays = basis.table, basis.arrays
        self.dimension, self.tasks = table.x.shape[1], table.task_count
        self.sizes = tuple(map(len, succeeded))
        self._warps = basis.warps.select(columns)
        self._centres, self._loadings = arrays.centres[:, columns], arrays.loadings[:, columns]
        self._truncation = arrays.truncation[columns]
        self._is_missing = np.isnan(table.y[:, columns])
        self._has_gaps = bool(np.any(self._is_missing.any(axis=0) & self._loadings.any(axis=0)))
        observed = np.unique(table.tasks)  # a task without runs is predicted as the nearest one
        self._sources = observed[np.abs(np.arange(self.tasks)[:, None] - observed).argmin(axis=1)]
        self._last_selection: tuple[tuple[int, ...], ReducedOutputs] | None = None

    def select(self, columns: Sequence[int]) -> ReducedOutputs:
        """Return the model of the outputs `columns`, which is faster if they are few."""
        indices = np.arange(self.basis.table.y.shape[1])[self._columns][list(columns)]
        return ReducedOutputs(self.basis, self._succeeded, self._full_clipping, indices)

    def drop_clipping(self) -> ReducedOutputs:
        return ReducedOutputs(self.basis, self._succeeded, [Clipping()] * self.tasks, self._columns)

    def resolve_task(self, task: int | None) -> int:
        return self.tasks - 1 if task is None else task

    def _stack_groups(self, compute: Callable[[AnyModel], Any], *shape: int) -> np.ndarray:
        """Return `compute` of each group's pooled model, as an array (*shape, G)."""
        stacked = np.empty((*shape, len(self.basis.groups)))
        for index, group in enumerate(self.basis.groups):
            stacked[..., index] = compute(group.mixture)
        return stacked

    def _predict_scores(self, x: np.ndarray, task: int) -> list[np.ndarray]:
        return [group.mean(x, self._sources[task]) for group in self.basis.groups]

    def _predict_components(self, x: np.ndarray, task: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each group's scores, and the pooled variances (m, G)."""
        pairs = [group.predict(x, task, self._sources[task]) for group in self.basis.groups]
        variances = np.column_stack([np.zeros((len(x), 0)), *(variance for _, variance in pairs)])
        return [scores for scores, _ in pairs], variances

    def _reconstruct(self, scores: Sequence[np.ndarray], task: int, row_count: int) -> np.ndarray:
        """Return the warped outputs (`row_count`, p) that have each group's `scores`."""
        z = np.column_stack([np.zeros((row_count, 0)), *scores]) @ self._loadings
        z += self._centres[task]
        return z

    def _predict_latent(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._reconstruct(self._predict_scores(x, task), task, len(x))

    def _compute_mean(self, scores: Sequence[np.ndarray], task: int, row_count: int) -> np.ndarray:
        z = self._reconstruct(scores, task, row_count)
        return self._clipping[task].inverse(unwarp(self._warps, z))

    def _compute_error_scales(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, p) factors from errors on the warped scale to errors of the outputs."""
        scales = self._warps.compute_derivative(self._predict_latent(x, task))
        if self._clipping[task].limits is None:
            return scales
        return scales * self.predict(x, task).error_scale

    def _inflate_loadings(self, task: int) -> np.ndarray:
        return self._loadings * np.sqrt(self.basis.arrays.inflation[task, self._columns])

    @cache_by_task
    def _get_form(self, task: int) -> VarianceForm:
        return self.basis.build_form(self._sources[task], self._inflate_loadings(task))

    def _compute_residual_variance(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the variance from the truncation and the missing entries, (m, p) or (p,)."""
        if not self._has_gaps:
            return self._truncation
        variance = self.basis.pilot.compute_gap_variance(x, self._sources[task], self._is_missing)
        return self._truncation + self.basis.arrays.gap_scales[self._columns] * variance

    @cache_by_task
    def _get_unit_factors(self, task: int) -> np.ndarray:
        """Return each group's term (G, p, k) of the covariance factor, at a pooled sd of 1."""
        run_count, output_count = self.basis.table.y.shape
        # With more outputs than runs, a new error need not lie in the span of the basis. So the
        # smaller half of the components give its magnitude, but not its direction.
        rank = run_count // 2 if output_count >= run_count else None
        root = factorise_with_jitter(self.basis.arrays.errors[self._sources[task]].copy())[:, :rank]
        loadings = self._inflate_loadings(task)
        return np.array([loadings[span].T @ root[span] for span in self.basis.spans])

    def _build_prediction(
        self, z: np.ndarray, pooled_variances: np.ndarray, residual_variance: np.ndarray, task: int
    ) -> TransformedPrediction:
        pooled_variances = pooled_variances * self.basis.arrays.widths[task] ** 2
        variance = self._get_form(task).evaluate(pooled_variances)
        variance += residual_variance

        def compute_factor() -> np.ndarray:
            if not self.basis.spans:
                return np.zeros((*z.shape, 0))
            return np.tensordot(np.sqrt(pooled_variances), self._get_unit_factors(task), axes=1)

        latent = LatentPrediction(z, variance, compute_factor)
        return self._clipping[task].clip_prediction(unwarp_prediction(self._warps, latent))

    def _predict_from_components(
        self, x: np.ndarray, task: int, scores: Sequence[np.ndarray], variances: np.ndarray
    ) -> TransformedPrediction:
        z = self._reconstruct(scores, task, len(x))
        return self._build_prediction(z, variances, self._compute_residual_variance(x, task), task)

    @limit_blas_threads
    def mean(self, x: np.ndarray, task: int | None = None) -> np.ndarray:
        """Return the mean (m, p). For a warped output, it is the posterior median."""
        task = self.resolve_task(task)
        return self._compute_mean(self._predict_scores(x, task), task, len(x))

    @limit_blas_threads
    def predict(self, x: np.ndarray, task: int | None = None) -> TransformedPrediction:
        """Return the posterior. Its variance includes learned noise, but not the given errors."""
        task = self.resolve_task(task)
        return self._predict_from_components(x, task, *self._predict_components(x, task))

    @limit_blas_threads
    def predict_partial_variance(
        self, x: np.ndarray, task: int, columns: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean (m, p), and the variance of only `columns`, far faster than `predict`."""
        if self._last_selection is None or self._last_selection[0] != tuple(columns):
            self._last_selection = tuple(columns), self.select(columns)
        scores, variances = self._predict_components(x, task)
        selected = self._last_selection[1]._predict_from_components(x, task, scores, variances)
        return self._compute_mean(scores, task, len(x)), selected.variance

    @limit_blas_threads
    def gradient(self, x: np.ndarray, task: int | None = None) -> np.ndarray:
        """Return the gradient of the mean, (m, d, p)."""
        task = self.resolve_task(task)
        parts = [group.gradient(x, self._sources[task]) for group in self.basis.groups]
        gradient = np.concatenate([np.zeros((*x.shape, 0)), *parts], axis=2) @ self._loadings
        z = self._predict_latent(x, task)
        gradient *= self._warps.compute_derivative(z)[:, None]
        if self._clipping[task].limits is not None:
            gradient *= self._clipping[task].compute_derivative(unwarp(self._warps, z))[:, None]
        return gradient

    @limit_blas_threads
    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        """Return each output's covariance (m, other m, p), with the correlation of its groups."""

        def compute_scales(x: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
            form = self._get_form(task)
            weights = np.sqrt(form.diagonal)
            variances = self._stack_groups(lambda model: model.predict(x, task).variance, len(x))
            sd = self.basis.arrays.widths[task] * np.sqrt(form.evaluate(variances))
            uncorrelated_sd = np.maximum(np.sqrt(variances @ weights**2), 1e-300)
            return weights, self._compute_error_scales(x, task) * sd / uncorrelated_sd

        weights, scales = compute_scales(x, task)
        other_weights, other_scales = compute_scales(other_x, other_task)
        pooled = self._stack_groups(
            lambda model: model.covariance(x, task, other_x, other_task), len(x), len(other_x)
        )
        return pooled @ (weights * other_weights) * scales[:, None] * other_scales

    @limit_blas_threads
    def cross_validate(self, task: int | None = None, *, with_gaps: bool = False) -> Prediction:
        """Return the leave-one-out predictions; NaN at missing entries, unless `with_gaps`."""
        task = self.resolve_task(task)
        succeeded, rows = self._succeeded[task], self.basis.table.tasks == task
        residuals, pooled_variances = self.basis.get_residuals(task)
        mean = np.full((len(succeeded), self._loadings.shape[1]), np.nan)
        variances = np.full((len(succeeded), pooled_variances.shape[1]), np.nan)
        if rows.sum() > 1:
            z = self._reconstruct([self.basis.arrays.scores[rows] - residuals], task, rows.sum())
            mean[succeeded] = z if with_gaps else np.where(self._is_missing[rows], np.nan, z)
            variances[succeeded] = pooled_variances
        return self._build_prediction(mean, variances, self._truncation, task)

    def list_outliers(self, task: int | None = None) -> list[int]:
        """Return the indices of the task's runs that are outliers in some group of components."""
        task = self.resolve_task(task)
        rows = {row for group in self.basis.groups for row in group.find_outliers(task).tolist()}
        return np.flatnonzero(self._succeeded[task])[sorted(rows)].tolist()

    @cache_by_task
    def _get_averages(self, task: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean squared error scale, component variance and residual variance, (p,)."""
        x, weights = quadrature.sample_nodes(self.basis.table.inputs, _PROBE_COUNT)
        weights = weights / weights.sum()
        squares = self._compute_error_scales(x, task) ** 2
        residual = weights @ (squares * self._compute_residual_variance(x, task))
        return weights @ squares, weights @ self.predict(x, task).variance - residual, residual

    def _project_residual_variance(self, task: int, sizes: Sequence[int]) -> np.ndarray:
        """Return the mean residual variance at `sizes` runs, assuming that it falls as 1 / n."""
        return self._get_averages(task)[2] * (max(self.sizes[task], 1) / max(sizes[task], 1))

    def _combine_variances(self, method: str, task: int, *arguments: Any) -> np.ndarray:
        """Return the warped outputs' variances (p,) from a scalar `method` of the pooled models."""
        variances = self._stack_groups(methodcaller(method, task, *arguments), 1)
        return self._get_form(task).evaluate(variances)[0]

    @limit_blas_threads
    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> np.ndarray:
        """Return the variance (p,) averaged over the cube, once the tasks have `sizes` runs."""
        variance = self._get_averages(task)[1]
        if (added := np.subtract(sizes, self.sizes)).any():
            current = self._combine_variances("future_mean_variance", task, 0 * added, None)
            future = self._combine_variances("future_mean_variance", task, added, None)
            variance = variance * future / np.maximum(current, 1e-300)
        return variance + self._project_residual_variance(task, sizes)

    @property
    @limit_blas_threads
    def noise_variance(self) -> np.ndarray:
        """(T, p), averaged over the cube."""
        noise = [self._combine_variances("noise_variance", task) for task in range(self.tasks)]
        return np.multiply([self._get_averages(task)[0] for task in range(self.tasks)], noise)

    @cache_by_task
    def _get_integrals(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrals (p,) of the mean, and their quadrature variances."""
        parts = [group.compute_exact_integrals(self._sources[task]) for group in self.basis.groups]
        exact = [part[None] for part in parts if part is not None]
        z_integral = self._reconstruct(exact, task, 1)[0] if len(exact) == len(parts) else None
        warps, clip = self._warps, self._clipping[task].inverse
        if z_integral is not None and warps.is_linear and self._clipping[task].limits is None:
            return warps.inverse(z_integral), 0 * z_integral
        # The warped mean, whose integral is known, is the control variate.
        coefficient = np.sign(warps.unit) * np.sqrt(self._get_averages(task)[0])
        noise_sd = np.sqrt(self._combine_variances("noise_variance", task))
        replicates, node_count = constants.QUADRATURE_SHAPE
        x, weights = quadrature.sample_nodes(self.basis.table.inputs, replicates * node_count)
        estimates = []
        for rows in np.array_split(np.arange(len(x)), replicates):
            z = self._predict_latent(x[rows], task)
            y = clip((warps.inverse(z - noise_sd) + warps.inverse(z + noise_sd)) / 2)
            y -= 0 if z_integral is None else coefficient * (z - z_integral)
            estimates.append(weights[rows] @ y / weights[rows].sum())
        return clip(np.mean(estimates, axis=0)), np.var(estimates, axis=0, ddof=1) / replicates

    @limit_blas_threads
    def integrate(self, weights: Sequence[float]) -> Integral:
        """Return the sum (p,) of the tasks' integrals over the cube, with `weights` (T,)."""
        tasks = np.flatnonzero(weights).tolist()
        mean = sum(weights[task] * self._get_integrals(task)[0] for task in tasks)
        return Integral(mean, self.future_integral_variance(weights, self.sizes))

    @limit_blas_threads
    def future_integral_variance(
        self, weights: Sequence[float], sizes: Sequence[int]
    ) -> np.ndarray:
        """Return the variance (p,) of `integrate(weights)` once the tasks have `sizes` runs."""
        tasks, added = np.flatnonzero(weights).tolist(), np.subtract(sizes, self.sizes)
        pooled = self._stack_groups(
            lambda model: model.integral_covariance(tasks, added), len(tasks), len(tasks)
        )
        variances = np.maximum(np.einsum("ttg->tg", pooled), 1e-300)
        sds, total = [], np.zeros(1)
        for task, variance in zip(tasks, variances, strict=True):
            form = self._get_form(task)
            terms = variance[:, None] * form.diagonal
            terms *= form.evaluate(variance[None]) / np.maximum(terms.sum(axis=0), 1e-300)
            sds.append(weights[task] * np.sqrt(self._get_averages(task)[0] * terms))
            # The error at missing entries does not average out, since no run offsets it.
            residual = self._get_integrals(task)[1] + self._project_residual_variance(task, sizes)
            total = total + weights[task] ** 2 * residual
        correlation = pooled / np.sqrt(variances)[:, None] / np.sqrt(variances)
        return total + np.maximum(np.einsum("agp,abg,bgp->p", sds, correlation, sds), 0)

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        """Return the Sobol' indices (d, p) of the mean."""
        task, columns, parts = self.resolve_task(task), range(self._loadings.shape[1]), []
        point_sets = generate_swapped_points(self.dimension)
        scores = [(self._predict_scores(x, task), task, len(x)) for x in point_sets]
        for start in columns[::_SENSITIVITY_CHUNK]:
            chunk = self.select(columns[start : start + _SENSITIVITY_CHUNK])
            parts.append(estimate_sobol_indices(chunk._compute_mean(*args) for args in scores))
        first_order = np.hstack([part.first_order for part in parts])
        return Sensitivity(first_order, np.hstack([part.total for part in parts]))

    @property
    def task_correlation(self) -> np.ndarray:
        """(T, T) between the tasks' standardised means, over the cube and the outputs."""
        if self.tasks == 1:
            return np.ones((1, 1))
        x = sample_sobol_points(self.dimension, _PROBE_COUNT)
        z = np.nan_to_num([self._predict_latent(x, task) for task in range(self.tasks)])
        z = divide_or_zero(z - z.mean(1, keepdims=True), np.linalg.norm(self._loadings, axis=0))
        covariance = np.tensordot(z, z, axes=((1, 2), (1, 2)))
        sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlation = np.clip(covariance / sds / sds[:, None], -1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def description(self) -> str:
        powers, groups = self.basis.warps.power, self.basis.groups
        phrases = [f"{len(powers)} outputs in {len(self.basis.arrays.weights)} components"]
        phrases.append(f"{len(self.basis.spans)} kernel{'s' * (len(self.basis.spans) != 1)}")
        for name, power in (("log", 0.0), ("square-root", 0.5)):
            if count := np.sum(powers == power):
                phrases.append(f"{name} warp on {count}")
        if groups and isinstance(groups[-1], RegimeGroup):
            phrases.append(f"{groups[-1].fitted.regime_count} regimes")
        return ", ".join(phrases)
