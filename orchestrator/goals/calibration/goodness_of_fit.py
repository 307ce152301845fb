"""The point that fits the measurements best, and tests of its residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import chdtrc

from redouble.orchestrator.goals.answer import StoredFloat
from redouble.orchestrator.goals.calibration.likelihood import Likelihood
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.noise import MIN_COORDINATE_COUNT
from redouble.orchestrator.runs import FloatArray

MIN_P_VALUE = 1e-3
MIN_RESIDUAL_COUNT = 8  # fewer cannot show a pattern
# The one-sided 1% level of the lag-1 autocorrelation, in its standard errors, and its minimum.
_MIN_CORRELATION_SCORE, _MIN_CORRELATION = 2.33, 0.1
_MIN_RESIDUAL_SIZE = 0.3  # in standard errors; smaller residuals are no sample of the errors


@dataclass(frozen=True)
class GoodnessOfFit:
    """How well the best point explains the measurements.

    Attributes:
        chi_square: with the measurements' errors, the surrogate's, and any discrepancy.
        degrees_of_freedom: the measurements, less the parameters that they constrain.
        p_value: the probability of so large a chi-square if the model and the errors were right.
        plain_chi_square: with the measurements' errors alone.
    """

    chi_square: StoredFloat
    degrees_of_freedom: int
    p_value: StoredFloat
    plain_chi_square: StoredFloat

    @property
    def is_acceptable(self) -> bool:
        """Whether the p-value is at least 0.001."""
        return self.p_value >= MIN_P_VALUE

    def __str__(self) -> str:
        p = f"= {self.p_value:.2g}" if self.p_value >= 1e-6 else "< 1e-6"
        degrees = f"{self.degrees_of_freedom} degree{'s' * (self.degrees_of_freedom != 1)}"
        digits = 1 if self.chi_square < 100 else 0
        return f"chi-square {self.chi_square:.{digits}f} on {degrees} of freedom (p {p})"


def find_best_point(likelihood: Likelihood, u: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Maximise the likelihood in the bounding box of samples `u` (Storn and Price, 1997)."""
    low, high = u.min(axis=0), u.max(axis=0)
    solution = differential_evolution(
        lambda points: (
            np.nan_to_num(-likelihood(points.T), nan=np.inf)
            + np.where(likelihood.parameters.compute_log_prior(points.T) > -np.inf, 0, np.inf)
        ),
        np.column_stack([low, np.maximum(high, np.nextafter(low, 2))]),
        init=u[np.argsort(-likelihood(u))[:64]],
        maxiter=60,
        tol=0,
        atol=0.01,
        recombination=0.9,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=rng,
    )
    return solution.x


def compute_goodness_of_fit(
    likelihood: Likelihood, u: FloatArray, best: FloatArray
) -> GoodnessOfFit:
    # The effective number of parameters (Spiegelhalter et al., 2002), taken at the best point.
    count = np.clip(2 * (likelihood(best[None])[0] - likelihood(u).mean()), 0, u.shape[1])
    freedom = max(len(likelihood.measurements) - round(float(count)), 1)
    chi_square = float(likelihood.compare(best).marginal.chi_square[0])
    p_value = float(chdtrc(freedom, chi_square))
    return GoodnessOfFit(chi_square, freedom, p_value, likelihood.compute_plain_chi_square(best))


def has_serial_correlation(measurements: Measurements, pulls: FloatArray) -> bool:
    """Return whether an output's (n,) standardised residuals are correlated along `at`."""
    for series in measurements.series.values():
        residuals = pulls[np.concatenate(series)]
        pair_count, total = len(residuals) - len(series), residuals @ residuals
        coordinate_count = max(len(np.unique(measurements.coordinates[rows])) for rows in series)
        if pair_count < MIN_RESIDUAL_COUNT or coordinate_count < MIN_COORDINATE_COUNT:
            continue
        threshold = max(_MIN_CORRELATION_SCORE / pair_count**0.5, _MIN_CORRELATION)
        lagged = sum(pulls[rows[1:]] @ pulls[rows[:-1]] for rows in series)
        if lagged > threshold * total and total > len(residuals) * _MIN_RESIDUAL_SIZE**2:
            return True
    return False
