"""The goal of estimating the output's mean over the input distribution, weighted over tasks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from redouble.orchestrator.data.tables.run_tables import build_history_frame
from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.goals.base import ErrorEstimate, Goal, Sizes, has_enough_samples
from redouble.orchestrator.goals.diagnostics import (
    TINY,
    FitDiagnostics,
    average_variance,
    compute_rms,
)
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator

_ZERO_INTEGRAL_SCALE = 0.1  # of the output's standard deviation


class IntegralGoal(Goal):
    estimates_each_output = True
    supports_paper_model = True
    is_conditional_on_success = True

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        super().__init__(settings, tasks)
        self.targets = tuple(task for task, weight in enumerate(self.weights) if weight)
        # One task's integral gains most from cheap runs at the same points, which give the bias.
        self.prefers_nested_points = len(settings.weights or ()) <= 1

    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        integral = fit.integrate(self.weights)
        low, high = integral.interval(0.95)
        mean, weights = compute_rms(np.atleast_1d(integral.mean)), np.abs(self.weights)
        varying = [task for task in self.targets if not fit.is_constant(task)]
        sd = float(sum(weights[task] * fit.compute_sd(task) for task in varying))
        half_widths = np.atleast_1d(np.maximum(high - integral.mean, integral.mean - low))
        error = bound = noise = 0.0
        if varying:
            error, bound = np.sqrt(average_variance(integral.variance)), compute_rms(half_widths)
            noise = float(np.sqrt(average_variance(weights**2 @ fit.model.noise_variance)))
        has_bound = all(has_enough_samples(fit, task) for task in self.targets)
        scale = max(mean, 1e-16 * sd, TINY if varying else 0) or 1
        return ErrorEstimate.from_absolute(
            fit.unit, error, bound if has_bound else None, scale, sd, noise
        )

    def build_artifacts(
        self, fit: FitDiagnostics, get_result: Callable[[], Any] | None
    ) -> ReportArtifacts:
        from redouble.orchestrator.display import plots, style  # load matplotlib

        summaries = self.get_comparable_rounds(fit.state)
        rounds = [summary.round for summary in summaries if summary.integral_interval]
        history = build_history_frame(fit.state)
        if len(history := history[history["round"].isin(rounds)]) < 2:
            return ReportArtifacts()
        subject = style.format_heading(fit.output, fit.surrogate.units)
        figure = style.draw_figure(lambda axes: plots.draw_integral_history(axes, history, subject))
        caption = "The estimate after each round. Each interval should hold the later estimates."
        return ReportArtifacts({"integral": (caption, figure)})

    def compute_true_error(self, fit: FitDiagnostics, simulator: Simulator) -> float | None:
        has_reference_output = fit.state.start.steering_output == simulator.steering_output
        if not has_reference_output or fit.is_curve or fit.other_fits:
            return None
        exact = 0.0
        for task in self.targets:
            if (reference := simulator.reference_integral(simulator.tasks[task])) is None:
                return None
            exact += self.weights[task] * reference
        return abs(fit.unit * fit.integrate(self.weights).mean / exact - 1) if exact else None

    def build_variance_function(self, fit: FitDiagnostics, last: Round) -> Callable[[Sizes], float]:
        return lambda sizes: average_variance(
            fit.model.future_integral_variance(self.weights, fit.compute_model_sizes(sizes))
        )

    def explain_noise_limit(self, state: CampaignState, task: int, allowed: float) -> str | None:
        run_count = (2 * state.rounds[-1].noise / allowed) ** 2
        if run_count <= min(state.start.size_limits[target] for target in self.targets):
            return None
        return f"Averaging it away would take {run_count:.2g} runs, more than max_samples."

    def infer_absolute_tolerance(self, last: Round) -> float | None:
        # No relative tolerance can be met around zero.
        if last.integral_interval and not last.worst_output:
            is_zero = last.integral_interval[0] <= 0 <= last.integral_interval[1]
        else:  # a curve, or an output other than that of `last.integral`
            is_zero = (last.error_bound or 0) >= 1
        scale = _ZERO_INTEGRAL_SCALE * last.output_deviation
        return (self.settings.tolerance or 0) * scale if is_zero else None


GOAL = IntegralGoal
