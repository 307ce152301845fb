"""Estimates how far the surrogate's error shifts a posterior.

An error e(x) in the predictions, in its own sds, changes the log likelihood by s(x)' e(x). To first
order that shifts the posterior mean of any g by cov(g, s'e). If e has the correlation rho between
two points, the shift's variance is the mean of g(x) g(x') rho(x, x') s(x)' s(x') over pairs of
samples, where g is centred.
"""

from dataclasses import dataclass

import numpy as np

from redouble.orchestrator.goals.calibration.likelihood import Likelihood
from redouble.orchestrator.runs import FloatArray

_SAFETY_FACTOR = 2.0  # the bound over the root mean square shift
_MAX_PAIRED_SAMPLES = 512


@dataclass(frozen=True)
class PosteriorShift:
    fractions: FloatArray  # of each parameter's variance, if e is the same all over the posterior
    bound: float  # on the shift of any parameter's mean or width, in its posterior sds


def estimate_shift(likelihood: Likelihood, u: FloatArray) -> PosteriorShift:
    """Estimate the shift from (m, parameters) posterior samples."""
    scores = likelihood.map_comparisons(u, lambda comparison: comparison.scores)
    parameters = likelihood.parameters
    x = _standardise(parameters.priors.from_unit(u))
    centred = scores - scores.mean(axis=0)
    sampling_noise = (x**2).T @ (centred**2).sum(axis=1) / len(u) ** 2
    fractions = (((x.T @ centred / len(u)) ** 2).sum(axis=1) - sampling_noise).clip(0, 1)
    # However e varies, and whatever g is, the shift is at most this (Cauchy-Schwarz).
    upper_bound = float(np.sqrt((scores**2).sum(axis=1).mean()))
    if (response := likelihood.response) is None:
        return PosteriorShift(fractions, upper_bound)
    u, x, scores = (array[:_MAX_PAIRED_SAMPLES] for array in (u, x, scores))
    g = np.hstack([x, x**2 / 2])  # the means of the second half measure the widths
    g -= g.mean(axis=0)
    points = parameters.to_model_points(u)[likelihood.worst_setting :: parameters.setting_count]
    correlation = response.compute_correlation(points, [response.task])
    np.fill_diagonal(correlation, 1)
    products = scores @ scores.T
    # The model's own rho may be wrong, and an interpolation's error is the same everywhere.
    sums = [np.sum(g * (pairs @ g), axis=0).max() for pairs in (products * correlation, products)]
    rms_shift = float(np.sqrt(max(*sums, 0))) / len(u)
    return PosteriorShift(fractions, min(upper_bound, _SAFETY_FACTOR * rms_shift))


def _standardise(x: FloatArray) -> FloatArray:
    x = x - x.mean(axis=0)
    x /= np.abs(x).max(axis=0).clip(1e-300)  # a square could overflow
    return x / x.std(axis=0).clip(1e-300)
