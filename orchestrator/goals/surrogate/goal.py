"""The goal of predicting the targets at all inputs, measured by their maximum relative L2 error."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.goals.base import ErrorEstimate, Goal, Sizes, has_enough_samples
from redouble.orchestrator.goals.diagnostics import (
    TINY,
    FitDiagnostics,
    average_variance,
    compute_rms,
    compute_run_rms,
    find_max_error,
)
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator

_FIGURE_NAMES = ("surrogate", "surrogate_2")  # of the first steering outputs
_PROBE_COUNT = 1024
_NORMAL_ESS_FRACTION = 1 / 3
_MIN_ESS = 2
_MARGIN = 4  # empirical; `python -m experiments stopping` measures what it achieves


class SurrogateGoal(Goal):
    can_stagnate = True
    estimates_each_output = True
    supports_paper_model = True

    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        estimates = [_estimate_l2_error(fit, task) for task in self.targets]
        worst = max(estimates, key=lambda error: np.inf if error.bound is None else error.bound)
        # A target with a large offset can be the best on one scale and the worst on the other.
        widest = max(estimates, key=lambda error: error.spread_bound or error.spread_error or 0)
        spread_bound = None if worst.bound is None else widest.spread_bound
        return replace(worst, spread_error=widest.spread_error, spread_bound=spread_bound)

    def build_artifacts(
        self, fit: FitDiagnostics, get_result: Callable[[], Any] | None
    ) -> ReportArtifacts:
        from redouble.orchestrator.display.surface import plot_surface  # loads matplotlib

        task, point, figures = self.targets[-1], fit.surrogate.inputs.find_typical_point(), {}
        caption = "The prediction along the inputs that move it most."
        caption += " The others are at their medians." * (len(point) > 2)
        for name, view in zip(_FIGURE_NAMES, (fit, *fit.other_fits.values()), strict=False):
            if not (view.is_curve or view.is_constant(task)):  # every report draws its curves
                x, y = view.get_physical_runs(task)
                figure = plot_surface(fit.surrogate, self._tasks[task], view.output, point, x, y)
                figures[name] = caption, figure
        return ReportArtifacts(figures)

    def compute_true_error(self, fit: FitDiagnostics, simulator: Simulator) -> float | None:
        return find_max_error([fit.compute_test_error(simulator, task) for task in self.targets])

    def build_variance_function(self, fit: FitDiagnostics, last: Round) -> Callable[[Sizes], float]:
        predict = fit.model.future_mean_variance
        variance = cache(lambda task, sizes: average_variance(predict(task, sizes)))
        # Each target starts from its own squared relative error, so that units do not matter.
        return lambda sizes: sum(
            (last.cross_validation_errors[task] or 1.0) ** 2
            * variance(task, fit.compute_model_sizes(sizes))
            / current
            for task in self.targets
            if (current := variance(task, fit.model.sizes)) > 0
        )

    def explain_noise_limit(self, state: CampaignState, task: int, allowed: float) -> str | None:
        if (state.rounds[-1].cross_validation_errors[task] or 0) <= allowed:
            return None
        return "The error against its runs has stopped falling."


GOAL = SurrogateGoal


def _estimate_l2_error(fit: FitDiagnostics, task: int) -> ErrorEstimate:
    model, sample, residuals = fit.model, fit.get_sample_mask(task), fit.compute_residuals(task)
    y, has_bound = fit.values[task][sample], has_enough_samples(fit, task)
    if fit.is_constant(task):
        scale, bound = abs(float(y[0])) or 1, 0.0 if has_bound else None
        return ErrorEstimate.from_absolute(fit.unit, 0, bound, scale=scale, sd=0, noise=0)
    surface = model.mean(fit.data.manifest.inputs.distribution.sample_points(_PROBE_COUNT), task)
    # The error is the maximum of the posterior and the cross-validated RMS errors. The sequence is
    # also validated separately, since it covers regions that the other runs may miss.
    posterior_error = np.sqrt(average_variance(model.future_mean_variance(task, model.sizes)))
    loo_errors = (compute_rms(residuals[mask]) for mask in (sample, fit.is_sequence[task]))
    error = float(np.fmax.reduce([posterior_error, *loo_errors]))
    # If a few runs dominate the output or the error, the effective sample size is smaller.
    residuals = residuals[sample & np.isfinite(residuals)]
    output_ess = len(y) * _compute_ess_fraction(compute_run_rms(surface))
    residual_ess = len(residuals) * min(_compute_ess_fraction(residuals) / _NORMAL_ESS_FRACTION, 1)
    margin = 1 + _MARGIN / np.sqrt(max(min(output_ess, residual_ess), 1))
    bound = error * margin if has_bound and output_ess >= _MIN_ESS else None
    scale = max(min(compute_rms(y), compute_rms(surface)), TINY)
    sd, noise = fit.compute_sd(task), float(np.sqrt(average_variance(model.noise_variance[task])))
    return ErrorEstimate.from_absolute(fit.unit, error, bound, scale, sd, noise)


def _compute_ess_fraction(values: FloatArray) -> float:
    """Return the effective sample size of the weights `values**2`, as a fraction of their count."""
    size = compute_rms(values)
    return float(1 / np.mean((values / size) ** 4)) if size > 0 else 1.0
