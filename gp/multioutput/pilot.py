"""One kernel for all outputs: a preliminary model that prepares the runs for the basis.

It chooses the outputs' powers, imputes missing entries, and estimates the correlation of the
outputs' errors. With P the runs' precision matrix, run i's leave-one-out residual is (P z)_i / P_ii
(Dubrule, 1983), and the missing entries M of z have the mean -P_MM^-1 P_MO z_O given the rest O.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve

from redouble.gp.ensemble.hyperparameters import MixtureFit
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.linalg import factorise_with_jitter, invert_covariance, solve_lower
from redouble.gp.multioutput import constants
from redouble.gp.multioutput.run_table import RunTable, average_columns, compute_pca
from redouble.gp.multioutput.shared_kernel import compute_task_scales, get_chain
from redouble.gp.multioutput.warps import build_warps, can_warp, can_warp_curves, compute_ranges
from redouble.gp.solvers.base import label_rows
from redouble.gp.tracing import is_traced, trace_like
from redouble.gp.transforms import divide_or_zero


def compute_pilot_signal(table: RunTable, powers: Sequence[float]) -> np.ndarray:
    """Return the pooled score (N,) of the most complete outputs; NaN where any is missing.

    The outputs are warped by the element of `powers` that minimises their skewness.
    """
    candidates = [table.standardise(build_warps(table.y, p).forward(table.y))[0] for p in powers]
    z = min(candidates, key=lambda z: np.abs(average_columns(z * z * z)).mean())
    is_missing = np.isnan(z)
    order = np.flatnonzero(average_columns(z**2) > 0)
    order = order[np.argsort(is_missing[:, order].sum(axis=0), kind="stable")]
    if not len(order):
        return np.zeros(len(z))
    complete_counts = np.sum(~np.logical_or.accumulate(is_missing[:, order], axis=1), axis=0)
    z = z[:, order[complete_counts >= constants.MIN_COMPLETE_FRACTION * complete_counts[0]]]
    rows, signal = ~np.isnan(z).any(axis=1), np.full(len(z), np.nan)
    scores, loadings = compute_pca(z[rows])
    signal[rows] = scores @ np.sqrt(np.mean(loadings**2, axis=1))
    return signal


def _find_gap_patterns(is_missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each set of rows that are missing together, and the columns that have this pattern."""
    if len(columns := np.flatnonzero(is_missing.any(axis=0))):
        labels = label_rows(np.packbits(is_missing[:, columns], axis=0).T.astype(float))
        order = np.argsort(labels, kind="stable")
        for group in np.split(columns[order], np.flatnonzero(np.diff(labels[order])) + 1):
            yield np.flatnonzero(is_missing[:, group[0]]), group


def _impute_block(z: np.ndarray, is_missing: np.ndarray, precision: np.ndarray) -> np.ndarray:
    if not is_missing.any():
        return z
    z = np.where(is_missing, 0, z)
    alpha = precision @ z
    for rows, columns in _find_gap_patterns(is_missing):
        root, block = factorise_with_jitter(precision[rows][:, rows]), np.ix_(rows, columns)
        z[block] = -cho_solve((root, True), alpha[block], check_finite=False)
    return z


class Pilot:
    """The process that was `fitted` to `signal` (N,), on random blocks of up to `block_size` runs.

    Each run's noise variance is at least `jitter` times its prior variance.
    """

    def __init__(
        self,
        table: RunTable,
        fitted: MixtureFit,
        signal: np.ndarray,
        block_size: int,
        jitter: float,
    ) -> None:
        self.table, self.signal, self._jitter = table, signal, jitter
        runs = fitted.mask_outliers(table.build_runs(signal))
        self._process = LatentPosterior(get_chain(fitted), runs)
        self._scales = compute_task_scales(self._process.chain, table.task_count)
        shuffled = np.random.RandomState(0).permutation(len(signal))
        self._blocks = np.array_split(shuffled, max(-(-len(signal) // block_size), 1))
        self._rows = self._blocks[0]

    def _compute_prior(self, x: np.ndarray, tasks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the prior covariance with the runs `rows`. Each task's mean has variance 1."""
        run_tasks = self.table.tasks[rows]
        covariance = self._process.kernel(x, tasks, trace_like(self.table.x[rows], x), run_tasks)
        is_same_task = trace_like(tasks[:, None], x) == run_tasks
        scales = trace_like(self._scales[tasks, None], x) * self._scales[run_tasks]
        return (covariance + is_same_task) * scales

    def _compute_gram(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior covariance (n, n) and the noise variances (n,) of the runs `rows`."""
        x, tasks, nugget = self.table.x[rows], self.table.tasks[rows], np.ones(len(rows))
        gram = self._compute_prior(x, tasks, rows)
        for task in self._process.chain:
            nugget[tasks == task] = self._process.compute_nugget(x[tasks == task], task)
        return gram, np.maximum(nugget * self._scales[tasks] ** 2, self._jitter * gram.diagonal())

    @cached_property
    def _precision(self) -> np.ndarray:
        return invert_covariance(*self._compute_gram(self._rows))

    def _get_precision(self, x: np.ndarray) -> np.ndarray:
        """Return `_precision`. For traced `x` it is traced, as it is far larger than the runs."""
        if not is_traced(x):
            return self._precision
        rows = self._rows
        gram = self._compute_prior(trace_like(self.table.x[rows], x), self.table.tasks[rows], rows)
        return invert_covariance(gram, self._compute_gram(rows)[1])

    def _compute_residuals(self, z: np.ndarray) -> np.ndarray:
        """Return the leave-one-out residuals of the first block's values `z`; NaN where `z` is."""
        precision, is_missing = self._precision, np.isnan(z)
        alpha = precision @ _impute_block(z, is_missing, precision)
        return np.where(is_missing, np.nan, alpha / precision.diagonal()[:, None])

    def choose_powers(self, curves: np.ndarray) -> np.ndarray:
        """Return each output's power (p,) by leave-one-out errors, one for each of the `curves`.

        Curves with equal warps need fewer components, so leaving the common power has a penalty.
        """
        y, block, losses, squares = self.table.y, self.table.y[self._rows], [], []
        ranges, is_varying = np.abs(build_warps(y, 1.0).unit), np.less(*compute_ranges(y))
        max_ranges = np.full(curves.max() + 1, np.finfo(float).tiny)
        np.maximum.at(max_ranges, curves, ranges * is_varying)
        weights = is_varying * ranges / max_ranges[curves]
        for power in constants.POWERS:
            warps = build_warps(y, power)
            z = warps.forward(block)
            standardised, scaling = self.table.standardise(z, self._rows)
            predicted = warps.inverse(z - scaling.scale * self._compute_residuals(standardised))
            errors = np.abs(block / ranges - predicted / ranges)
            rms = np.sqrt(average_columns(errors**2)) + 1e-150
            errors = np.maximum(errors, constants.MIN_ERROR_FRACTION * rms)
            loss = np.log(rms) + np.log(average_columns(errors) + 1e-150)
            loss += average_columns(np.log(errors))
            losses.append(np.bincount(curves, is_varying * loss / 3))
            squares.append(np.bincount(curves, (weights * rms) ** 2))
        # The loss weighs all entries equally, so a warp could gain in a tail and lose at the peak.
        is_allowed = np.sqrt(squares) <= constants.MAX_WARP_ERROR_RATIO * np.sqrt(squares[0])
        is_allowed[1:] &= can_warp_curves(y, curves)
        loss = np.where(is_allowed, losses, np.inf)
        penalised = loss.min(axis=0) + constants.POWER_PENALTY * np.bincount(curves, is_varying)
        common = np.minimum(loss, penalised).sum(axis=1).argmin()
        indices = np.where(loss[common] <= penalised, common, loss.argmin(axis=0))
        return np.where(can_warp(y), np.take(constants.POWERS, indices[curves]), 1.0)

    def estimate_scales(self, z: np.ndarray) -> np.ndarray:
        """Return the ratio (p,) of each output's covariance to the pilot's."""
        residuals = self._compute_residuals(z[self._rows])
        return average_columns(residuals**2 * self._precision.diagonal()[:, None])

    def impute(self, z: np.ndarray) -> np.ndarray:
        """Return `z` (N, p) with NaN predicted from other runs, and then from other outputs too.

        The empirical covariance of the runs joins the kernel, with more weight in each iteration.
        """
        sds, z = np.sqrt(self.estimate_scales(z)), z.copy()
        for rows in self._blocks:
            if (is_missing := np.isnan(z[rows])).any():
                gram, noise = self._compute_gram(rows)
                gram = gram + np.diag(noise)
                block = _impute_block(z[rows], is_missing, invert_covariance(gram.copy()))
                for ridge in constants.IMPUTATION_RIDGES:
                    scaled = divide_or_zero(block, sds)
                    covariance = ridge * gram + scaled @ scaled.T / z.shape[1]
                    block = _impute_block(block, is_missing, invert_covariance(covariance))
                z[rows] = block
        return z

    def compute_gap_variance(self, x: np.ndarray, task: int, is_missing: np.ndarray) -> np.ndarray:
        """Return the variance (m, p) that the missing entries (N, p) add to the prediction."""
        precision = self._get_precision(x)
        weights = precision @ self._compute_prior(x, np.full(len(x), task), self._rows).T
        variances, pattern_indices = [np.zeros(len(x))], np.zeros(is_missing.shape[1], dtype=int)
        for rows, columns in _find_gap_patterns(is_missing[self._rows]):
            root = factorise_with_jitter(precision[rows][:, rows], np.zeros(len(rows)))
            pattern_indices[columns] = len(variances)
            variances.append(np.sum(solve_lower(root, weights[rows]) ** 2, axis=0))
        return np.column_stack(variances)[:, pattern_indices]

    def project_noise(self, z: np.ndarray, sds: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the noise variances (N, G) of `z @ directions.T`, given the `sds` (N, p) of `z`.

        The errors of one run are assumed to be correlated as the leave-one-out residuals are.
        """
        errors = np.nan_to_num(self._compute_residuals(z[self._rows]))
        errors /= np.linalg.norm(errors, axis=1, keepdims=True) + 1e-150  # no run may dominate
        errors /= np.linalg.norm(errors, axis=0) + 1e-150
        shrinkage = 1 / len(errors)
        if errors.shape[1] < len(errors):
            errors = np.linalg.qr(errors, mode="r")
        variances = [
            (1 - shrinkage) * np.sum((terms @ errors.T) ** 2, 1) + shrinkage * np.sum(terms**2, 1)
            for terms in (sds * direction for direction in directions)
        ]
        return np.column_stack(variances)
