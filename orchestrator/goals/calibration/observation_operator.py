"""The linear map from a surrogate's joint prediction of its outputs to the measurements."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from redouble.orchestrator.goals.calibration.measurements import OutputMatching
from redouble.orchestrator.runs import FloatArray

_MAX_COMMON_OUTPUTS = 64  # whose independent errors are shared by several measurements
_MAX_RANK = 1024  # of the shared errors, over all settings
_PROBE_COUNT = 32
_MIN_EIGENVALUE = 1e-3  # of the settings' correlation; a smaller component counts as independent


class FactoredPrediction(Protocol):
    """A prediction of p outputs, whose covariance is F F' with `variance` on its diagonal."""

    @property
    def mean(self) -> FloatArray: ...  # (m, p)

    @property
    def variance(self) -> FloatArray: ...  # (m, p)

    @property
    def factor(self) -> FloatArray: ...  # (m, p, k), the F


@dataclass(frozen=True)
class LowRankCovariance:
    """The surrogate's covariance of n measurements at m points, F F' + diag(diagonal)."""

    factor: FloatArray  # (m, n, k)
    diagonal: FloatArray  # (m, n)

    @property
    def variance(self) -> FloatArray:
        return self.diagonal + np.einsum("mnk,mnk->mn", self.factor, self.factor)

    def scale(self, scales: FloatArray) -> LowRankCovariance:
        """Return the covariance of the predictions times the (m, 1) `scales`."""
        if np.all(scales == 1):
            return self
        return LowRankCovariance(self.factor * scales[:, :, None], self.diagonal * scales**2)


@dataclass(frozen=True)
class VarianceRatioEstimator:
    """Estimates the ratio of the surrogate's variance to the anchor's, from a few outputs."""

    columns: list[int]
    weights: FloatArray  # (settings x columns,)
    constant: float  # the fraction that is due to interpolating curves

    def estimate_ratios(self, variances: FloatArray) -> FloatArray:
        """Return (m, 1) ratios, from the (m x settings, columns) variances."""
        return self.constant + variances.reshape(-1, len(self.weights)) @ self.weights[:, None]


class ObservationOperator:
    """A prediction has a row for each setting of the conditions, at each of m points in turn.

    Measurement i was made under `settings[i]`, and is read in multiples of `scales[i]`. The
    outputs are predicted in multiples of `units`.
    """

    def __init__(
        self,
        matching: OutputMatching,
        settings: np.ndarray,
        scales: FloatArray,
        units: FloatArray | None,
    ) -> None:
        p, n = len(matching.outputs), len(settings)
        count = int(settings.max()) + 1
        ratios = (1.0 if units is None else units[matching.columns]) / scales[:, None]
        cells = settings[:, None] * p + matching.columns
        rows = np.broadcast_to(np.arange(n)[:, None], cells.shape)

        def to_sparse(weights: FloatArray) -> csr_array:
            used = weights != 0
            return csr_array((weights[used], (rows[used], cells[used])), shape=(n, count * p))

        self._settings = settings
        self._weights = to_sparse(matching.weights * ratios)
        self._variance_weights = to_sparse(matching.weights * ratios**2)
        self._error_weights = to_sparse(matching.error_weights * ratios)
        self._is_direct = self._weights.nnz == n
        self._is_in_order = np.array_equal(self._weights.indices, np.arange(count * p))
        self._setting_factor = np.ones((count, 1))  # of the errors' correlation between settings
        # Each series of measurements has an error of interpolation whose sign pattern is known.
        is_interpolated = matching.error_weights.any(axis=1)
        series = np.where(is_interpolated, matching.curve_indices + 1, 0)
        self._series_mask = series[:, None] == np.unique(series[is_interpolated])
        # An output's independent error is common to all measurements that use it. With too many
        # such outputs, each measurement takes it alone, once for each use, which is an upper bound.
        uses = np.bincount(matching.columns[matching.weights != 0], minlength=p)
        common = np.flatnonzero(uses > 1)
        self._common = common if len(common) <= _MAX_COMMON_OUTPUTS else common[:0]
        is_common = matching.columns[:, :, None] == self._common
        self._loadings = np.einsum("nj,njc->nc", matching.weights * ratios, is_common)
        unshared = np.abs(matching.weights) * ~is_common.any(axis=2)
        totals = np.bincount(cells.ravel(), unshared.ravel())
        self._diagonal_weights = to_sparse(unshared * totals[cells] * ratios**2)

    def set_correlation(self, correlation: FloatArray) -> None:
        """Set how the surrogate's errors are correlated between the settings."""
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        retained = np.flatnonzero(eigenvalues >= min(_MIN_EIGENVALUE, eigenvalues[-1]))[::-1]
        self._setting_factor = eigenvectors[:, retained] * np.sqrt(eigenvalues[retained].clip(0))

    def compute_means(self, outputs: FloatArray) -> FloatArray:
        """Return (m, n) means, from the outputs' means."""
        return self._apply(self._weights, outputs)

    def estimate_interpolation_variances(self, joint: FactoredPrediction) -> FloatArray:
        """Return (m, n) variances. The error counts once as shared, and once as independent."""
        return 2 * self._apply(self._error_weights, joint.mean) ** 2

    def approximate_variances(self, joint: FactoredPrediction) -> FloatArray:
        """Return (m, n) variances without the factor, by interpolating them like the mean."""
        variances = np.abs(self._apply(self._variance_weights, joint.variance))
        if self._error_weights.nnz:
            variances += self.estimate_interpolation_variances(joint)
        return variances

    def build_ratio_estimator(
        self, joint: FactoredPrediction, weights: FloatArray
    ) -> VarianceRatioEstimator:
        """Estimate the variances' sum with (n,) `weights`, relative to the anchor's `joint`."""
        parts = (abs(self._variance_weights).T @ weights) * joint.variance.ravel()
        interpolation = self.estimate_interpolation_variances(joint)[0] @ weights
        # Outputs are drawn in proportion to their parts, so their unweighted mean is unbiased.
        positions = (np.arange(_PROBE_COUNT) + 0.5) / _PROBE_COUNT * parts.sum()
        cells = np.searchsorted(np.cumsum(parts), positions).clip(max=len(parts) - 1)
        settings, columns = np.divmod(cells, joint.variance.shape[1])
        columns, inverse = np.unique(columns, return_inverse=True)
        fraction = parts.sum() / max(parts.sum() + interpolation, 1e-300)
        table = np.zeros((len(self._setting_factor), len(columns)))
        drawn = joint.variance.ravel()[cells].clip(1e-300)
        np.add.at(table, (settings, inverse), fraction / _PROBE_COUNT / drawn)
        return VarianceRatioEstimator(columns.tolist(), table.ravel(), 1 - fraction)

    def compute_covariance(self, joint: FactoredPrediction) -> LowRankCovariance:
        outputs = joint.factor
        diagonal = np.maximum(joint.variance - np.einsum("mpk,mpk->mp", outputs, outputs), 0)
        factor = self._apply(self._weights, outputs)
        if len(self._common):
            sd = np.sqrt(diagonal[:, self._common]).reshape(len(factor), -1, len(self._common))
            factor = np.concatenate([factor, sd[:, self._settings] * self._loadings], axis=2)
        diagonal = self._apply(self._diagonal_weights, diagonal)
        if len(self._setting_factor) > 1:
            rank = max(_MAX_RANK // max(factor.shape[2], 1), 1)
            loadings = self._setting_factor[self._settings, :rank]
            truncated = np.maximum(1 - (loadings**2).sum(axis=1), 0)
            diagonal += truncated * np.einsum("mnk,mnk->mn", factor, factor)
            factor = (factor[:, :, None] * loadings[:, :, None]).reshape(*diagonal.shape, -1)
        if self._error_weights.nnz:
            errors = self._apply(self._error_weights, joint.mean)
            factor = np.concatenate([factor, errors[:, :, None] * self._series_mask], axis=2)
            diagonal += errors**2
        return LowRankCovariance(factor, diagonal)

    def _apply(self, matrix: csr_array, values: FloatArray) -> FloatArray:
        """Map `values` (m x settings, p, ...) to (m, n, ...)."""
        n, cells = matrix.shape
        m, shape = len(values) // len(self._setting_factor), values.shape[2:]
        values = values.reshape(m, cells, *shape)
        if self._is_direct and matrix.nnz == n:
            selected = values if self._is_in_order else values.take(matrix.indices, axis=1)
            return selected * matrix.data.reshape(n, *[1] * len(shape))
        flat = np.moveaxis(values, 1, 0).reshape(cells, values.size // cells)
        return np.ascontiguousarray(np.moveaxis((matrix @ flat).reshape(n, m, *shape), 0, 1))
