"""Checks of a posterior: the fit, outliers, the prior's bounds and the surrogate's error."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from redouble.orchestrator.goals.calibration.goodness_of_fit import (
    MIN_P_VALUE,
    MIN_RESIDUAL_COUNT,
    GoodnessOfFit,
)
from redouble.orchestrator.goals.calibration.likelihood import Likelihood
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.parameters import DISCREPANCY, NORMALISATION
from redouble.orchestrator.goals.calibration.posterior_shift import PosteriorShift, estimate_shift
from redouble.orchestrator.runs import FloatArray

INFEASIBLE_MESSAGE = (
    "Runs are expected to fail at nearly every value of the inferred parameters, so a posterior "
    "would rest on extrapolations. Remove the measurements whose conditions make runs fail, "
    "change `fixed`, or add successful runs there."
)
_MAX_OUTLIERS = 3
_RMS_RATIO, _GAP_RATIO = 6.0, 2.0  # of an outlier to the other residuals' RMS, and to their maximum
# The 10% quantile of the distance to a bound over its median is 0.2 where the density is flat at
# the bound, less where it peaks there, and 0.27 for a normal that is centred one sd inside.
_BOUND_RATIO, _BOUND_MEDIAN = 0.23, 0.3
_TAIL_PROBABILITY = 1e-3
_DOMINANT_FRACTION = 0.5
_MAX_EXIT_FRACTION = 0.04  # about that of a normal that is centred 1.5 sd from the failure region


@dataclass(frozen=True)
class PosteriorDiagnostics:
    shift: PosteriorShift
    interpolation_fraction: float  # of the surrogate's variance, due to interpolating curves
    is_sd_inferred: bool
    is_constrained: bool  # to where runs succeed
    needs_surrogate_error: bool  # to reconcile the predictions with the measurements
    warnings: list[str]


def diagnose_posterior(
    likelihood: Likelihood,
    u: FloatArray,  # (samples, parameters) all samples
    subset: FloatArray,  # a shuffled subset of `u`, at which the likelihood is evaluated
    best: FloatArray,
    fit: GoodnessOfFit,
    predictions: pd.DataFrame,
) -> PosteriorDiagnostics:
    shift, at_best = estimate_shift(likelihood, subset), likelihood.compare(best)
    variance = max(np.sum(at_best.compute_surrogate_variance() / at_best.noise), 1e-300)
    interpolation = np.sum(likelihood.estimate_interpolation_variances(best) / at_best.noise)
    fraction = float(np.nan_to_num(interpolation / variance))
    needs_surrogate_error = bool(
        fit.is_acceptable
        and not likelihood.parameters.get_factors(best[None])[DISCREPANCY].any()
        and chdtrc(fit.degrees_of_freedom, fit.plain_chi_square) < MIN_P_VALUE
    )
    # Pulls are reported under each given sd, without its `sd_factor`.
    factors = np.where(np.isnan(likelihood.measurements.sd), 1, likelihood.noise.sd_factor)
    pulls = factors * predictions["pull"].to_numpy()
    warnings = [
        *_check_fit(likelihood, fit, pulls, needs_surrogate_error),
        *check_outliers(likelihood.measurements, factors * at_best.pulls[0]),
        *_check_failure_regions(likelihood, subset),
        *_check_prior_bounds(likelihood, u),
        *_check_surrogate_variance(likelihood, predictions, shift, fraction),
    ]
    is_constrained = bool(likelihood.failure_regions) and likelihood.is_feasible
    flags = likelihood.noise.is_inferred, is_constrained, needs_surrogate_error
    return PosteriorDiagnostics(shift, fraction, *flags, warnings)


def _check_fit(
    likelihood: Likelihood, fit: GoodnessOfFit, pulls: FloatArray, needs_surrogate_error: bool
) -> Iterator[str]:
    if needs_surrogate_error:
        yield (
            "The data are fitted only within the surrogate's error: without it, the best "
            f"point's chi-square is {fit.plain_chi_square:.0f}, not {fit.chi_square:.0f}. It "
            "may be that no input fits. Run the simulator at the best point to find out."
        )
    if not fit.is_acceptable:
        worst = likelihood.measurements.describe_row(int(np.abs(pulls).argmax()))
        consequence = "The intervals may be too narrow"
        if (sd_factor := likelihood.noise.sd_factor) > 1:
            consequence = f"Every given sd is therefore multiplied by {sd_factor:.3g}"
        names = likelihood.parameters.priors.names
        unused = [name for name in (NORMALISATION, DISCREPANCY) if name not in names]
        yield (
            f"No input fits the data: the best has {fit}, and misses {worst} by "
            f"{np.abs(pulls).max():.1f} standard errors. {consequence}. "
            "Check the measurements, their errors and the inputs' ranges"
            + (f", or infer a {' or a '.join(unused)}." if unused else ".")
        )


def check_outliers(measurements: Measurements, pulls: FloatArray) -> list[str]:
    """Warn of the few measurements whose (n,) standardised residuals far exceed all others."""
    order = np.argsort(-np.abs(pulls))
    sizes = np.abs(pulls[order])
    for count in range(min(_MAX_OUTLIERS, len(pulls) - MIN_RESIDUAL_COUNT + 1), 0, -1):
        rms = float(np.sqrt(np.mean(sizes[count:] ** 2)))
        # An inferred sd grows to cover an outlier, so only a given sd sets a minimum scale.
        scale = max(rms, float(np.isfinite(measurements.sd[order[count - 1]])))
        if sizes[count - 1] > max(_RMS_RATIO * scale, _GAP_RATIO * sizes[count]):
            names = " and ".join(
                f"{measurements.describe_row(row)}, which is {measurements.values[row]:g}"
                f" and is missed by {abs(pulls[row]):.1f} standard errors"
                for row in order[:count]
            )
            subject = "One measurement is" if count == 1 else f"{count} measurements are"
            return [
                f"{subject} far from all the rest: {names}. The others are typically missed by "
                f"{rms:.2g}. Check for a mistake, since one such value can move the posterior."
            ]
    return []


def _check_failure_regions(likelihood: Likelihood, u: FloatArray) -> Iterator[str]:
    if not likelihood.is_feasible:
        yield INFEASIBLE_MESSAGE
    elif likelihood.failure_regions and _compute_exit_fraction(likelihood, u) >= _MAX_EXIT_FRACTION:
        yield (
            "The posterior presses on the region where runs fail. Its intervals are cut off there, "
            "and the data may prefer values inside that region."
        )


def _compute_exit_fraction(likelihood: Likelihood, u: FloatArray) -> float:
    """Return the fraction of unconstrained Metropolis steps from `u` that end where runs fail.

    Steps are differences between the shuffled samples (ter Braak, 2006).
    """
    proposals = u + (np.roll(u, 1, axis=0) - np.roll(u, 2, axis=0)) / np.sqrt(u.shape[1])
    is_inside = (np.abs(proposals - 0.5) < 0.5).all(axis=1)
    if not is_inside.any():
        return 0.0
    after, before = (
        likelihood.evaluate_unconstrained(x) + likelihood.parameters.compute_log_prior(x)
        for x in (proposals[is_inside], u[is_inside])
    )
    acceptance = np.nan_to_num(np.exp(np.minimum(after - before, 0)))
    return acceptance @ likelihood.find_failures(proposals[is_inside]) / max(acceptance.sum(), 1)


def _check_prior_bounds(likelihood: Likelihood, u: FloatArray) -> Iterator[str]:
    bounds, tails, priors = [], [], likelihood.parameters.priors
    for j, name in enumerate(priors.names):
        # Either term of the noise may well be absent, and so may a discrepancy.
        if j in priors.integers or j in priors.categories or name in likelihood.noise.priors:
            continue
        for end, distance in zip(priors.bounds[j], (u[:, j], 1 - u[:, j]), strict=True):
            decile, median = np.quantile(distance, [0.1, 0.5])
            if (name, end) == (DISCREPANCY, 0):
                continue
            if not np.isfinite(priors.bounds[j]).all():
                tails += [name] * bool(median < _TAIL_PROBABILITY)
            elif median < _BOUND_MEDIAN and decile < _BOUND_RATIO * median:
                bounds.append(f"{name} at {end:g}")
    if bounds:
        yield (
            f"The posterior presses on a bound: {', '.join(bounds)}. The interval there is set by "
            "the range, and the data may prefer values beyond it."
        )
    if tails:
        yield (
            f"The posterior of {', '.join(tails)} lies in the far tail of its prior, so the two "
            "conflict, and the surrogate has few runs there."
        )


def _check_surrogate_variance(
    likelihood: Likelihood, predictions: pd.DataFrame, shift: PosteriorShift, interpolation: float
) -> Iterator[str]:
    """`interpolation` is the fraction of that variance that is due to interpolating curves."""
    if (fraction := shift.fractions.max()) > _DOMINANT_FRACTION:
        name = likelihood.parameters.priors.names[shift.fractions.argmax()]
        effect = f"causes {fraction:.0%} of the variance of {name}"
    elif (ratio := (predictions["surrogate_sd"] / predictions["sd"]).median()) > 1:
        effect = f"is typically {ratio:.2g} times the measurements'"
    else:
        return
    yield f"The surrogate's error {effect}. " + (
        "Most of it lies between the curve's entries, so more runs will not help. Store the curve "
        "where it was measured, or at more points."
        if interpolation > _DOMINANT_FRACTION
        else "More runs in the posterior would sharpen the answer: a campaign with "
        'goal = "calibration" makes them.'
    )
