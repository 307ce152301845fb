"""Tempers an ensemble to the posterior, under an error model that the residuals do not reject."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from redouble.orchestrator.goals.calibration.goodness_of_fit import (
    GoodnessOfFit,
    compute_goodness_of_fit,
    find_best_point,
    has_serial_correlation,
)
from redouble.orchestrator.goals.calibration.likelihood import Likelihood
from redouble.orchestrator.goals.calibration.sampler import Progress, TemperedSMCSampler
from redouble.orchestrator.runs import FloatArray


@dataclass(frozen=True)
class TemperedEnsemble:
    likelihood: Likelihood
    sampler: TemperedSMCSampler
    path: list[FloatArray]  # (particles, parameters) normal scores, from prior to posterior
    rejected_fit: GoodnessOfFit | None = None  # with the given sd, if `likelihood` scales that


def temper_ensemble(
    likelihood: Likelihood, particle_count: int, rng: np.random.Generator, progress: Progress = None
) -> TemperedEnsemble:
    """If the best particle's residuals are serially correlated, also infer that correlation."""
    parameters, measurements, noise = (
        likelihood.parameters,
        likelihood.measurements,
        likelihood.noise,
    )
    log_density, update_anchor = likelihood.compute_log_posterior, likelihood.update_anchor
    sampler = TemperedSMCSampler(log_density, len(parameters), rng, progress, update_anchor)
    path = sampler.run_tempering(
        particle_count, parameters.draw_restricted_prior(particle_count, rng)
    )
    if measurements.series and not noise.is_correlated and measurements.correlation is None:
        u = ndtr(path[-1])
        pulls = likelihood.compare(u[likelihood(u).argmax()]).pulls[0]
        if has_serial_correlation(measurements, pulls):
            correlated = likelihood.replace_noise(correlated=True, sd_factor=noise.sd_factor)
            return temper_ensemble(correlated, particle_count, rng, progress)
    return TemperedEnsemble(likelihood, sampler, path)


def scale_rejected_errors(
    ensemble: TemperedEnsemble, rng: np.random.Generator, progress: Progress = None
) -> TemperedEnsemble:
    """If the chi-square test rejects the given sd, multiply that by the Birge (1932) ratio."""
    likelihood, u = ensemble.likelihood, ndtr(ensemble.path[-1])
    fit = compute_goodness_of_fit(likelihood, u, u[likelihood(u).argmax()])
    if not fit.is_acceptable:  # the best particle only bounds the chi-square
        fit = compute_goodness_of_fit(likelihood, u, find_best_point(likelihood, u, rng))
    if fit.is_acceptable or np.isnan(likelihood.measurements.sd).all():
        return ensemble
    ratio = float(np.sqrt(fit.chi_square / fit.degrees_of_freedom))
    scaled = likelihood.replace_noise(correlated=likelihood.noise.is_correlated, sd_factor=ratio)
    return replace(temper_ensemble(scaled, len(u), rng, progress), rejected_fit=fit)
