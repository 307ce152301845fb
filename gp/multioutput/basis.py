"""The outputs as a sum of principal components (Higdon et al., 2008), and the fit of that sum.

    warp_o(y_o(x, t)) = centre[t, o] + sum_j score_j(x, t) loading[j, o] + the truncation error

The components are split into G groups. Each has one kernel, fitted to its pooled score.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from redouble.gp.ensemble.hyperparameters import MixtureFit
from redouble.gp.ensemble.regime_detection import read_fit
from redouble.gp.ensemble.search import OptimiserOptions
from redouble.gp.multioutput import constants
from redouble.gp.multioutput.caching import cache_by_task
from redouble.gp.multioutput.group import GroupData
from redouble.gp.multioutput.pilot import Pilot, compute_pilot_signal
from redouble.gp.multioutput.regimes import AnyGroup, build_group, fit_by_regime
from redouble.gp.multioutput.run_table import RunTable, compute_pca
from redouble.gp.multioutput.shared_kernel import SharedKernelFit, fit_shared_kernel
from redouble.gp.multioutput.warps import build_warps, can_warp_curves, unpack_warps
from redouble.gp.results import FitReport, compute_half_width
from redouble.gp.transforms import divide_or_zero
from redouble.gp.validation import check_vector

VERSION = 1


@dataclass(frozen=True)
class BasisFit:
    """The optimised parameters. With the runs, the rest of the model is linear algebra."""

    powers: np.ndarray  # (p,)
    pilot: MixtureFit
    pilot_limits: tuple[int, float]  # its block size and its jitter
    kernels: Sequence[SharedKernelFit]  # one for each group
    starts: Sequence[int]  # each group's first component

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "powers": self.powers.tolist(),
            "pilot": self.pilot.to_dict(),
            "pilot_limits": list(self.pilot_limits),
            "groups": [
                {"start": start, "given_share": fit.noise_factor, "guide": fit.fitted.to_dict()}
                for start, fit in zip(self.starts, self.kernels, strict=True)
            ],
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], table: RunTable) -> BasisFit:
        """Raise KeyError, TypeError or ValueError unless `document` is a model of `table`."""
        if document["version"] != VERSION:
            raise ValueError(f"their version is {document['version']!r}, not {VERSION}")
        groups, (block_size, jitter) = document["groups"], document["pilot_limits"]
        fits = [read_fit(group["guide"], table.inputs, table.task_count) for group in groups]
        factors = [float(group["given_share"]) for group in groups]
        return cls(
            check_vector("powers", document["powers"], table.y.shape[1], 0, 1),
            MixtureFit.from_dict(document["pilot"], table.inputs, table.task_count),
            (int(block_size), float(jitter)),
            list(map(SharedKernelFit, fits, factors, strict=True)),
            [int(group["start"]) for group in groups],
        )


@dataclass(frozen=True)
class BasisArrays:
    """The derived state, saved under these field names. Variances are on the warped scale."""

    warps: np.ndarray  # (5, p) see `unpack_warps`
    centres: np.ndarray  # (T, p)
    scores: np.ndarray  # (N, r)
    loadings: np.ndarray  # (r, p)
    weights: np.ndarray  # (r,) proportional to each component's weight in its pooled score
    truncation: np.ndarray  # (p,) the variance that no component explains
    signal: np.ndarray  # (N,) that the pilot was fitted to
    gap_scales: np.ndarray  # (p,) multiply the pilot's variance
    inflation: np.ndarray  # (T, p) multiplies a variance, since an imputed entry has no residual
    given: np.ndarray  # (N, G) the pooled scores' noise from the standard errors; or (N, 0)
    errors: np.ndarray  # (T, r, r) the components' error covariance, in units of the pooled sds
    widths: np.ndarray  # (T,) multiplies the components' sds at a point

    @classmethod
    def from_dict(cls, saved: Mapping[str, np.ndarray], table: RunTable) -> BasisArrays:
        arrays = cls(*(np.asarray(saved[field.name], float) for field in fields(cls)))
        if (shape := (len(arrays.scores), arrays.loadings.shape[1])) != table.y.shape:
            raise ValueError(f"the basis is for runs of shape {shape}, not {table.y.shape}")
        return arrays

    def select_group(self, table: RunTable, span: slice, index: int) -> GroupData:
        """Return the training data of group `index`, whose components are `span`."""
        scores = self.scores[:, span]
        weights = self.weights[span] / np.linalg.norm(self.weights[span])
        noise = table.split_by_task(self.given[:, index]) if self.given.size else None
        runs = table.build_runs(np.sum(scores * weights, axis=1))
        return GroupData(runs, table.split_by_task(scores), weights, noise)


@dataclass(frozen=True)
class VarianceForm:
    """The variances of k outputs on the warped scale, as a quadratic form in the G pooled sds."""

    diagonal: np.ndarray  # (G, k)
    pairs: tuple[np.ndarray, np.ndarray]  # the indices of the upper triangle
    coefficients: np.ndarray  # (pairs, k), doubled off the diagonal

    def evaluate(self, variances: np.ndarray) -> np.ndarray:
        """Return the outputs' (m, k) variances, from the (m, G) pooled `variances`."""
        sds, (first, second) = np.sqrt(variances), self.pairs
        return np.maximum(sds[:, first] * sds[:, second] @ self.coefficients, 0)


class ReducedBasis:
    """A fitted model, from `fit_basis` or from saved state."""

    def __init__(self, table: RunTable, fit: BasisFit, arrays: BasisArrays) -> None:
        self.table, self.fit, self.arrays = table, fit, arrays
        self.warps = unpack_warps(arrays.warps)
        self.spans = _build_spans(fit.starts, len(arrays.weights))

    @cached_property
    def groups(self) -> list[AnyGroup]:
        groups: list[AnyGroup] = []
        for span, kernel in zip(self.spans, self.fit.kernels, strict=False):
            data = self.arrays.select_group(self.table, span, len(groups))
            groups.append(build_group(kernel, data, groups[-1] if groups else None))
        return groups

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(self.table, self.fit.pilot, self.arrays.signal, *self.fit.pilot_limits)

    @cache_by_task
    def get_residuals(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the components' leave-one-out residuals (n, r), and pooled variances (n, G)."""
        empty = np.zeros((np.sum(self.table.tasks == task), 0))
        pairs = [(empty, empty), *(group.compute_residuals(task) for group in self.groups)]
        residuals, variances = map(np.column_stack, zip(*pairs, strict=True))
        return residuals, variances

    def estimate_errors(self) -> ReducedBasis:
        """Set `errors` and then `widths` from the leave-one-out residuals, and return `self`."""
        tasks = range(self.table.task_count)
        self.arrays = replace(self.arrays, errors=np.array([*map(self._compute_covariance, tasks)]))
        self.arrays = replace(self.arrays, widths=np.array([*map(self._compute_width, tasks)]))
        return self

    def build_form(self, task: int, loadings: np.ndarray) -> VarianceForm:
        """Return the variance form of the outputs with these (r, k) `loadings`."""
        spans, errors = self.spans, self.arrays.errors[task]
        form = np.empty((len(spans), len(spans), loadings.shape[1]))
        for index, span in enumerate(spans):
            products = errors[:, span] @ loadings[span] * loadings
            form[index] = np.add.reduceat(products, self.fit.starts[: len(spans)])
        first, second = np.triu_indices(len(spans))
        coefficients = form[first, second] * np.where(first < second, 2, 1)[:, None]
        return VarianceForm(np.einsum("ggp->gp", form).copy(), (first, second), coefficients)

    def _compute_width(self, task: int) -> float:
        """Return the factor on the sds that gives 95% leave-one-out coverage, normal or not."""
        residuals, variances = self.get_residuals(task)
        if not self.spans or np.isfinite(residuals[:, 0]).sum() < constants.MIN_QUANTILE_RUNS:
            return 1.0
        columns = slice(None, None, -(-self.table.y.shape[1] // constants.MAX_QUANTILE_OUTPUTS))
        loadings = self.arrays.loadings[:, columns]
        with np.errstate(all="ignore"):
            errors = np.abs(residuals @ loadings)
            errors /= np.sqrt(self.build_form(task, loadings).evaluate(variances))
        is_known = np.isfinite(errors) & ~np.isnan(self.table.y[self.table.tasks == task, columns])
        if not is_known.any():
            return 1.0
        width = np.quantile(errors[is_known], 0.95) / compute_half_width(1.0, 0.95)
        return float(np.clip(width, *constants.WIDTH_RANGE))

    def _compute_covariance(self, task: int) -> np.ndarray:
        """Return the covariance (r, r) of the standardised residuals, shrunk towards a diagonal."""
        residuals, variances = self.get_residuals(task)
        errors, prior = np.zeros_like(residuals), np.zeros(residuals.shape[1])
        is_finite = np.isfinite(residuals).all(axis=1)
        run_count = is_finite.sum()
        for span, group, variance in zip(self.spans, self.groups, variances.T, strict=True):
            with np.errstate(all="ignore"):
                z = residuals[:, span] / np.sqrt(variance)[:, None]
            z[~is_finite | ~np.isfinite(z).all(axis=1)] = 0
            z[group.find_outliers(task)] = 0
            # The pooled variance is already scaled to its residuals, so those set the scale.
            rms = np.sqrt(np.sum((z @ group.weights) ** 2) / max(run_count, 1))
            errors[:, span] = z / rms if rms > 1e-6 else 0
            prior[span] = group.weights**2 * (constants.PRIOR_RUNS + run_count * (rms <= 1e-6))
        return (errors.T @ errors + np.diag(prior)) / (run_count + constants.PRIOR_RUNS)


def _build_spans(starts: Sequence[int], component_count: int) -> list[slice]:
    boundaries = [*(start for start in starts if start < component_count), component_count]
    return [slice(*pair) for pair in pairwise(boundaries)]


class _Decomposition:
    """The principal components of the runs, after warping by `powers` and imputation."""

    def __init__(self, pilot: Pilot, powers: np.ndarray) -> None:
        self._pilot, table = pilot, pilot.table
        self._warps = warps = build_warps(table.y, powers)
        self._z, scaling = table.standardise(warps.forward(table.y))
        self._sds = sds = scaling.scale
        is_missing = np.isnan(self._z)
        z = pilot.impute(self._z) if is_missing.any() else self._z
        scores, self._loadings = compute_pca(z)
        truncation = np.mean((z - scores @ self._loadings) ** 2, axis=0) * sds**2
        counts = np.array([np.sum(~mask, axis=0) for mask in table.split_by_task(is_missing)])
        sizes = np.bincount(table.tasks, minlength=table.task_count)[:, None]
        self.arrays = BasisArrays(
            warps=np.array([warps.shift, warps.unit, warps.power, warps.low, warps.high]),
            centres=scaling.offset,
            scores=scores,
            loadings=self._loadings * sds,
            weights=np.sqrt(np.mean(self._loadings**2, axis=1)),
            truncation=np.where(counts.max(axis=0) < 2, 1, truncation),  # one run has no variance
            signal=pilot.signal,
            gap_scales=pilot.estimate_scales(self._z) * sds**2 if is_missing.any() else 0 * sds,
            inflation=np.clip(sizes / np.maximum(counts, 1), 1, constants.MAX_INFLATION),
            given=np.zeros((len(z), 0)),
            errors=np.zeros(0),
            widths=np.ones(table.task_count),
        )

    def pool_noise(self, starts: Sequence[int]) -> BasisArrays:
        """Return `arrays` with the noise that the standard errors give each pooled score."""
        table, weights = self._pilot.table, self.arrays.weights
        if table.sds is None or not len(weights):
            return self.arrays
        sds = table.sds / np.abs(self._warps.compute_derivative(self._warps.forward(table.y)))
        sds = np.nan_to_num(divide_or_zero(sds, self._sds)).clip(0, 1e6)
        # A score is z @ loading / |loading|^2, and |loading|^2 is p weight^2.
        directions = [
            self._loadings[span].T @ (1 / weights[span]) / np.linalg.norm(weights[span])
            for span in _build_spans(starts, len(weights))
        ]
        noise = self._pilot.project_noise(self._z, sds, np.divide(directions, self._z.shape[1]))
        return replace(self.arrays, given=noise)


def rebuild_basis(table: RunTable, fit: BasisFit, powers: Sequence[float]) -> ReducedBasis:
    """Return the model of `fit`, with no optimisation. `powers` were the fit's candidates."""
    pilot = Pilot(table, fit.pilot, compute_pilot_signal(table, powers), *fit.pilot_limits)
    arrays = _Decomposition(pilot, fit.powers).pool_noise(fit.starts or [0])
    if len(arrays.weights) and not fit.kernels:
        raise ValueError(f"they have no group, but the runs have {len(arrays.weights)} components")
    return ReducedBasis(table, fit, arrays).estimate_errors()


def fit_basis(
    table: RunTable, powers: Sequence[float], curves: np.ndarray, options: OptimiserOptions
) -> tuple[ReducedBasis, list[FitReport]]:
    """Fit the pilot, and then one group after another until the remaining variance is negligible.

    `curves` (p,) has each output's curve index, and each curve takes one of `powers`.
    """
    signal = compute_pilot_signal(table, powers)
    may_warp = len(powers) > 1 and can_warp_curves(table.y, curves).any()
    needs_pilot = may_warp or table.sds is not None or np.isnan(table.y).any()
    pilot_kernel, report = fit_shared_kernel(
        table.build_runs(signal if needs_pilot else 0 * signal),  # a constant takes no time to fit
        None,
        replace(options, allows_networks=False),
        is_shared=True,
        max_runs=constants.MAX_PILOT_RUNS,
    )
    assert isinstance(pilot_kernel.fitted, MixtureFit)
    limits = constants.PILOT_BLOCK_SIZE, constants.PILOT_JITTER
    pilot, reports = Pilot(table, pilot_kernel.fitted, signal, *limits), [report]
    chosen_powers = pilot.choose_powers(curves) if may_warp else np.full(len(curves), powers[0])
    decomposition, starts = _Decomposition(pilot, chosen_powers), _choose_starts(table)
    arrays = decomposition.pool_noise(starts)
    variances, squared_error = arrays.weights**2, 0.0
    groups: list[AnyGroup] = []
    max_runs = max(constants.MAX_KERNEL_RUNS // table.task_count, constants.MAX_PILOT_RUNS)
    is_subsampled = table.task_count > 1 and np.bincount(table.tasks).max() > max_runs
    for index, span in enumerate(_build_spans(starts, len(variances))):
        if is_last := variances[span.start :].sum() < constants.TAIL_FRACTION * squared_error:
            starts, span = starts[: index + 1], slice(span.start, len(variances))
            arrays = decomposition.pool_noise(starts)
        data, previous = arrays.select_group(table, span, index), groups[-1] if groups else None
        is_shared = span.stop - span.start > 1
        # The first component has most of the error, so it gets the full search of a scalar output.
        is_leading = not (groups or is_shared or data.noise)
        fit_regime = partial(
            fit_shared_kernel,
            given_noise=data.noise,
            options=replace(options, allows_networks=is_leading),
            is_shared=is_shared,
            may_split=variances[span].sum() > constants.MIN_SPLIT_FRACTION * variances.sum(),
            warp="auto" if is_leading and len(powers) > 1 and np.all(chosen_powers == 1) else None,
            max_runs=max_runs if table.task_count > 1 else None,
        )
        kernel, report = fit_by_regime(fit_regime, data.runs, previous)
        rescale = bool(is_shared or is_subsampled or data.noise)  # else the fit's scaling holds
        groups.append(build_group(kernel, data, previous, rescale=rescale))
        reports.append(report)
        if is_last:
            break
        squared_error += variances[span].sum() * _compute_min_error(groups[-1])
    kernels = [group.kernel for group in groups]
    fit = BasisFit(chosen_powers, pilot_kernel.fitted, limits, kernels, starts[: len(groups)])
    basis = ReducedBasis(table, fit, arrays)
    basis.groups, basis.pilot = groups, pilot
    return basis.estimate_errors(), reports


def _choose_starts(table: RunTable) -> list[int]:
    """Return each group's first component. Groups grow geometrically, and more runs give fewer."""
    run_count = np.minimum(np.bincount(table.tasks), constants.MAX_KERNEL_RUNS).sum()
    group_count = int(np.clip(constants.GROUP_RUN_BUDGET // run_count, *constants.GROUP_RANGE))
    starts = np.ceil(np.geomspace(1, constants.MAX_GROUP_START, group_count - 1) - 1e-9)
    return [0, *np.unique(starts).astype(int).tolist()]


def _compute_min_error(group: AnyGroup) -> float:
    """Return the minimum over tasks of the pooled score's median squared leave-one-out error."""
    model = group.mixture
    errors = [runs.y - model.cross_validate(task).mean for task, runs in enumerate(model.runs)]
    return min((float(np.nanmedian(e**2)) for e in errors if np.isfinite(e).any()), default=0.0)
