"""The likelihood of measurements y, given a surrogate's mean m(x) and covariance S(x):

    y ~ Normal(N m(x),  C + N^2 S(x) + diag(D N m(x))^2).

C is the measurements' covariance, N the normalisation and D the discrepancy (after Kennedy and
O'Hagan, 2001). S includes the error of interpolating a curve between its entries.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from redouble.gp.sensitivity import sample_sobol_points
from redouble.orchestrator.goals.calibration import marginal
from redouble.orchestrator.goals.calibration.measurements import Measurements, OutputMatching
from redouble.orchestrator.goals.calibration.noise import ErrorCovariance, NoiseModel
from redouble.orchestrator.goals.calibration.observation_operator import (
    FactoredPrediction,
    ObservationOperator,
)
from redouble.orchestrator.goals.calibration.parameters import (
    DISCREPANCY,
    NORMALISATION,
    CalibrationParameters,
    build_error_model,
)
from redouble.orchestrator.models.failures import FailureRegion
from redouble.orchestrator.models.landmarks import End
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.response import Response
from redouble.orchestrator.runs import FloatArray, list_columns

_CHUNK_ENTRIES = 2**20
_BLOCK_ENTRIES = 2**15  # of the arrays of a frozen covariance, so that they stay in the CPU cache
_MAX_EXACT_SIZE = 6000  # measurements times the rank of S; above it the shape of S is frozen
_ANCHOR_CANDIDATES = 16
_FEASIBILITY_PROBES = 1024
_MAX_FAILURE_FRACTION = 0.99  # of the prior; above it, too few particles start where runs succeed


@dataclass(frozen=True)
class Comparison:
    """The surrogate against n measurements at m points, in units of `NoiseModel.scales`."""

    residuals: FloatArray  # (m, n) measured minus predicted
    noise: FloatArray  # (m, n) the measurements' variances
    discrepancy: FloatArray  # (m, n) or (m, 1) variances
    diagonal: FloatArray  # (m, n) the surrogate's variances that are independent of the others
    compute_surrogate_variance: Callable[[], FloatArray]  # (m, n)
    marginal: marginal.Marginalised

    @property
    def pulls(self) -> FloatArray:
        """(m, n) standardised residuals, less what the surrogate's shared errors explain."""
        return self.marginal.remainder / np.sqrt(self.noise + self.diagonal + self.discrepancy)

    @property
    def scores(self) -> FloatArray:
        """(m, k + n) the log likelihood's change for one sd of each of the surrogate's errors."""
        return np.hstack([self.marginal.shared, np.sqrt(self.diagonal) * self.marginal.solve()])


@dataclass(eq=False)
class Likelihood:
    """It is zero in the `failure_regions`, unless they cover nearly all of the prior."""

    predict: Callable[[FloatArray], FactoredPrediction]  # `matching.outputs`, at (m, d) unit points
    measurements: Measurements
    matching: OutputMatching
    parameters: CalibrationParameters
    noise: NoiseModel = None  # type: ignore[assignment]  # by default, independent errors
    units: FloatArray | None = None  # (p,) predictions are multiples of them
    # An output by name, for its errors' correlation between points; by default that is 1.
    get_response: Callable[[str], Response] | None = None
    # The (m x settings,) log probability that the curves extend as far as they were measured.
    log_survival: Callable[[FloatArray], FloatArray] | None = None
    # The mean, and the variance of a few outputs, faster than `predict`.
    predict_partial: Callable[..., tuple[FloatArray, FloatArray]] | None = None
    # Those of the measured outputs, each with the settings in which its outputs were measured.
    failure_regions: Mapping[FailureRegion, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.noise = self.noise or NoiseModel(self.measurements)
        self.response: Response | None = None  # of the output with the largest relative variance
        self.worst_setting = 0  # in which that output has it
        settings = self.measurements.setting_indices
        self._operator = ObservationOperator(self.matching, settings, self.noise.scales, self.units)
        self._frozen: marginal.FrozenCovarianceLikelihood | None = None
        self._chunk_size = 0  # until there is an anchor

    @classmethod
    def from_models(
        cls, models: ModelSet, task: int, measurements: Measurements, **options: Any
    ) -> Self:
        data = models.data
        matching = measurements.match_outputs(data.outputs, data.curves, data.stated_units)
        logarithmic = [name for name, curve in data.curves.items() if curve.log]
        noise, parameters = build_error_model(
            measurements, data.manifest.inputs, logarithmic, **options
        )
        columns = list_columns(matching.outputs, data.outputs)
        get_view = partial(models.get_view, extrapolate=True)
        model, ends = get_view(columns), models.find_ends(columns)
        return cls(
            partial(model.predict_jointly, task=task),
            *(measurements, matching, parameters, noise, data.units[columns]),
            get_response=lambda name: Response(name, get_view(data.outputs.index(name)), task),
            log_survival=partial(_compute_log_survival, ends, task, measurements) if ends else None,
            predict_partial=partial(model.predict_partial_variance, task=task),
            failure_regions={
                region: np.unique(measurements.setting_indices[is_affected])
                for region, indices in models.output_regions.get_regions(columns, task).items()
                if (is_affected := np.isin(matching.nearest_columns, indices)).any()
            },
        )

    def replace_noise(self, *, correlated: bool, sd_factor: float) -> Self:
        noise = NoiseModel(self.measurements, correlated, self.noise.logarithmic, sd_factor)
        old = self.parameters
        arguments = old.inputs, old.fixed, *old.factor_options
        parameters = CalibrationParameters(
            *arguments, conditions=old.conditions, noise_priors=noise.priors
        )
        return replace(self, parameters=parameters, noise=noise)

    def __call__(self, u: FloatArray) -> FloatArray:
        """Return the (m,) log likelihood, up to a constant, at (m, parameters) unit points."""
        values = self.evaluate_unconstrained(u)
        if self.failure_regions and self.is_feasible:
            values[self.find_failures(u)] = -np.inf
        return values

    def evaluate_unconstrained(self, u: FloatArray) -> FloatArray:
        """Return the (m,) log likelihood, with the surrogate's extrapolation where runs fail."""
        values = self.map_comparisons(u, lambda comparison: comparison.marginal.log_likelihood)
        if self.log_survival is not None:
            x = self.parameters.to_model_points(u)
            values += self.log_survival(x).reshape(len(u), -1).sum(axis=1)
        return values

    def compute_log_posterior(self, u: FloatArray) -> FloatArray:
        return self(u) + self.parameters.compute_log_prior(u)

    @cached_property
    def is_feasible(self) -> bool:
        """Whether runs succeed for some parameters. If not, later runs may find some."""
        if not self.failure_regions:
            return True
        u = self.parameters.draw_restricted_prior(_FEASIBILITY_PROBES, np.random.default_rng(0))
        u = sample_sobol_points(len(self.parameters), _FEASIBILITY_PROBES) if u is None else u
        return bool(self.find_failures(u).mean() <= _MAX_FAILURE_FRACTION)

    def find_failures(self, u: FloatArray) -> np.ndarray:
        """Return (m,) flags of the points at which a run is expected to fail in some setting."""
        x = self.parameters.to_model_points(u).reshape(len(u), self.parameters.setting_count, -1)
        flags = [
            region.predict_failure(x[:, settings].reshape(-1, x.shape[2])).reshape(len(u), -1)
            for region, settings in self.failure_regions.items()
        ]
        return np.any(np.hstack(flags), axis=1)

    def map_comparisons(
        self, u: FloatArray, function: Callable[[Comparison], FloatArray]
    ) -> FloatArray:
        """Concatenate the results of `function` over all points, in chunks of a bounded size."""
        with np.errstate(all="ignore"):  # far from the data a prediction may overflow
            return np.concatenate(list(map(function, self._iterate_comparisons(u))))

    def compare(self, point: FloatArray) -> Comparison:
        return next(self._iterate_comparisons(point[None]))

    def update_anchor(self, u: FloatArray) -> bool:
        """Choose the anchor among the well-fitting `u`. Return whether the likelihood has changed.

        The anchor has their median variance. It sets the correlation of the surrogate's errors
        between settings and, with many measurements, the shape of their covariance.
        """
        u, operator = u[:: -(-len(u) // _ANCHOR_CANDIDATES)], self._operator
        with np.errstate(all="ignore"):
            joint = self.predict(self.parameters.to_model_points(u))
            log_variances = np.log(operator.approximate_variances(joint) + 1e-300).mean(axis=1)
            u = u[[np.argsort(log_variances)[np.isfinite(log_variances).sum() // 2]]]  # NaN last
            x, factors = self.parameters.to_model_points(u), self.parameters.get_factors(u)
            joint = self.predict(x)
            _, noise, discrepancy = self._compute_residuals(joint.mean, factors)
            if self.get_response is not None:
                ratios = operator.approximate_variances(joint) / noise.variances
                row = np.argmax(np.nan_to_num(ratios))
                self.worst_setting = int(self.measurements.setting_indices[row])
                name = self.matching.outputs[self.matching.nearest_columns[row]]
                self.response = response = self.get_response(name)
                if len(x) > 1:
                    operator.set_correlation(response.compute_correlation(x, [response.task]))
            errors = operator.compute_covariance(joint)
        _, n, k = errors.factor.shape
        is_dense = self.measurements.correlation is not None
        is_finite = np.isfinite(errors.variance).all() and np.isfinite(noise.variances).all()
        self._frozen = None
        if n * k > _MAX_EXACT_SIZE and is_finite and not is_dense:
            noise, scale = noise.add_diagonal(discrepancy), factors[NORMALISATION]
            self._frozen = marginal.FrozenCovarianceLikelihood(
                errors.factor[0], errors.diagonal[0], noise, scale.item()
            )
            precisions = 1 / (noise.variances + errors.scale(scale).variance)[0]
            self._ratio_estimator = operator.build_ratio_estimator(joint, precisions)
        width = max(n, joint.mean.size) * (1 if self._frozen else max(k, n * is_dense, 1))
        self._chunk_size = max(_CHUNK_ENTRIES // width, 1)
        return self._frozen is not None or self.parameters.setting_count > 1

    def estimate_interpolation_variances(self, point: FloatArray) -> FloatArray:
        """Return the (n,) part of the surrogate's variance that is due to interpolating curves."""
        joint = self.predict(self.parameters.to_model_points(point[None]))
        return self._operator.estimate_interpolation_variances(joint)[0]

    def compute_plain_chi_square(self, point: FloatArray) -> float:
        """Return the chi-square under the measurements' errors alone."""
        comparison = self.compare(point)
        residuals, correlation = comparison.residuals, self.measurements.correlation
        if correlation is not None:
            return float(residuals[0] @ np.linalg.solve(correlation, residuals[0]))
        factors = self.parameters.get_factors(point[None])
        noise = self.noise.build_covariance(comparison.noise, factors)
        return float(np.sum(noise.whiten(residuals[:, :, None])[0] ** 2))

    def _compute_residuals(
        self, outputs: FloatArray, factors: Mapping[str, FloatArray]
    ) -> tuple[FloatArray, ErrorCovariance, FloatArray]:
        """Return the residuals, the measurements' covariance and the discrepancy's variances."""
        means, fraction = self._operator.compute_means(outputs), factors[DISCREPANCY]
        if NORMALISATION in self.parameters.priors.names:
            means *= factors[NORMALISATION]
        noise = self.noise.build_covariance(self.noise.compute_variances(means, factors), factors)
        discrepancy = (fraction * means) ** 2 if fraction.any() else fraction
        return self.measurements.values / self.noise.scales - means, noise, discrepancy

    def _iterate_comparisons(self, u: FloatArray) -> Iterator[Comparison]:
        if not self._chunk_size:
            self.update_anchor(u)
        for chunk in np.split(u, range(self._chunk_size, len(u), self._chunk_size)):
            x, factors = self.parameters.to_model_points(chunk), self.parameters.get_factors(chunk)
            if self._frozen is None:
                yield self._compare_exactly(x, factors)
            else:
                yield from self._compare_frozen(self._frozen, x, factors)

    def _compare_exactly(self, x: FloatArray, factors: Mapping[str, FloatArray]) -> Comparison:
        joint = self.predict(x)
        residuals, noise, discrepancy = self._compute_residuals(joint.mean, factors)
        errors = self._operator.compute_covariance(joint).scale(factors[NORMALISATION])
        diagonal = errors.diagonal + discrepancy
        if (correlation := self.measurements.correlation) is not None:
            result = marginal.solve_dense(residuals, errors.factor, correlation, diagonal)
        else:
            result = marginal.solve_low_rank(residuals, errors.factor, noise.add_diagonal(diagonal))
        variances = noise.variances, discrepancy, errors.diagonal
        return Comparison(residuals, *variances, lambda: errors.variance, result)

    def _compare_frozen(
        self,
        frozen: marginal.FrozenCovarianceLikelihood,
        x: FloatArray,
        factors: Mapping[str, FloatArray],
    ) -> Iterator[Comparison]:
        columns = self._ratio_estimator.columns
        if self.predict_partial:
            outputs, probed = self.predict_partial(x, places=columns)
        else:
            outputs, probed = (joint := self.predict(x)).mean, joint.variance[:, columns]
        ratios = factors[NORMALISATION] ** 2 * self._ratio_estimator.estimate_ratios(probed)
        size, count = (
            max(_BLOCK_ENTRIES // len(self.measurements), 8),
            self.parameters.setting_count,
        )
        for start in range(0, len(ratios), size):
            rows = slice(start, start + size)
            residuals, noise, discrepancy = self._compute_residuals(
                outputs[start * count : (start + size) * count],
                {name: values[rows] for name, values in factors.items()},
            )
            diagonal = ratios[rows] * frozen.diagonal
            total = noise.add_diagonal(diagonal + discrepancy if discrepancy.any() else diagonal)
            result = frozen.solve(residuals, np.sqrt(ratios[rows]), total)
            variance = partial(np.multiply, ratios[rows], frozen.variance)
            yield Comparison(residuals, noise.variances, discrepancy, diagonal, variance, result)


def _compute_log_survival(
    ends: Sequence[End], task: int, measurements: Measurements, x: FloatArray
) -> FloatArray:
    """Return the log probability that no curve ends before its last measurement."""
    total, settings = np.zeros(len(x)), measurements.setting_indices
    for end in ends:
        last = np.full(settings.max() + 1, np.nan)
        for rows in measurements.series[end.curve.name]:
            row = rows[-1] if end.curve.at[0] < end.curve.at[-1] else rows[0]
            last[settings[row]] = measurements.coordinates[row]
        at = np.resize(last, len(x))
        is_measured = np.isfinite(at)
        total[is_measured] += end.compute_log_survival(x[is_measured], task, at[is_measured])
    return total
