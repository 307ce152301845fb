"""The goal of estimating the probability that an output is beyond a limit, to a relative error."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.display.text import format_event
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.adaptive import VarianceReductionGoal
from redouble.orchestrator.goals.base import MIN_RUNS_FOR_CONSTANT, ErrorEstimate
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.probability import importance_sampling as sampling
from redouble.orchestrator.goals.probability.answer import ProbabilityAnswer
from redouble.orchestrator.goals.probability.settings import ProbabilitySettings
from redouble.orchestrator.goals.probability.subset_simulation import MIN_PROBABILITY
from redouble.orchestrator.goals.variance_reduction import WeightedCandidates
from redouble.orchestrator.models.response import Limit, Response
from redouble.orchestrator.runs import FloatArray, to_names
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round
from redouble.simulators.base import Simulator
from redouble.simulators.inputs.units import Units

_SD_FACTOR = 1.5  # of the surrogate's sd, when runs are placed


class ProbabilityGoal(VarianceReductionGoal):
    goal_settings: ProbabilitySettings
    answer_class = ProbabilityAnswer
    is_conditional_on_success = True
    batch_description = "where the side of the limit is in doubt"

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        super().__init__(settings, tasks)
        self.limit = Limit.from_bounds(self.goal_settings.above, self.goal_settings.below)

    @property
    def definition(self) -> object:
        return super().definition, self.limit

    def validate_settings(self, simulator: Simulator) -> None:
        names = to_names(self.settings.output or simulator.steering_output)
        if names[1:] or (names and names[0] in simulator.curves):
            raise CampaignError(
                "A probability is of one number, so `output` must name one output, or one entry of "
                "a curve."
            )

    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        sampler = self._get_sampler(fit)
        estimate, response = sampler.estimate_probability(self.limit), sampler.response
        (low, high), p = estimate.interval(), estimate.mean
        scale = max(min(p, 1 - p), MIN_PROBABILITY)
        bound = max(high - p, p - low)
        rounds = fit.state.rounds
        previous = ProbabilityAnswer.find_in_round(rounds[-1]) if rounds else None
        if previous and previous.event == estimate.subject and response.exact_values is None:
            is_refuted = not previous.low <= p <= previous.high  # the surrogate was overconfident
            bound = max(bound, abs(p - previous.mean)) if is_refuted else bound
        # Showing that a limit is never passed takes as many runs as showing a constant output.
        is_observed = not estimate.warnings or sum(fit.model.sizes) >= MIN_RUNS_FOR_CONSTANT
        has_bound = is_observed and self.has_enough_samples(fit)
        has_bound = has_bound and not response.is_within_noise(self.limit.value)
        answer = ProbabilityAnswer(
            event=estimate.subject, mean=p, low=low, high=high, warnings=list(estimate.warnings)
        )
        if contradictions := response.count_contradictions(self.limit):
            has_bound = False
            answer.objection = (
                f"{contradictions} runs lie on a side of the limit where the model says that none "
                "can, so no tolerance is claimed."
            )
        if response.failure_region:
            overall = sampler.add_failure_bounds(estimate, self.limit)
            estimate = overall.where_runs_succeed
            answer.low, answer.high = overall.interval()
            answer.where_runs_succeed = list(estimate.interval())
            if has_bound:
                answer.surrogate_bound = bound / scale
            bound = max(bound, *np.abs(np.subtract(estimate.interval(), p)).tolist())
        return ErrorEstimate(
            error=float(np.ptp(estimate.interval(0.68))) / 2 / scale,
            bound=bound / scale if has_bound else None,
            scale=scale,
            output_sd=float(np.nanstd(fit.values[self.target])) * fit.unit,
            noise=0.0,
            answer=answer,
        )

    def explain_failure_limit(self, last: Round, allowed: float) -> str | None:
        answer = ProbabilityAnswer.find_in_round(last)
        surrogate_bound = answer.surrogate_bound if answer else None
        if surrogate_bound is None or surrogate_bound > allowed or last.error_bound is None:
            return None
        return (
            "Runs fail in a region, so the tolerance is not met. The surrogate is accurate enough, "
            "but the region's uncertain boundary leaves a relative error of up to "
            f"{last.error_bound:.2g} where runs succeed. To lower that, raise initial_samples."
        )

    def select_candidates(
        self, fit: FitDiagnostics, count: int
    ) -> tuple[Response, WeightedCandidates, WeightedCandidates]:
        sampler, rng = self._get_sampler(fit), self.create_rng(fit, 1)
        response = sampler.response
        rows, weights = sampler.select_uncertain_points(count, rng, _SD_FACTOR)
        weights *= sampler.compute_misclassification_probability(_SD_FACTOR)[rows]
        boundary = WeightedCandidates(sampler.get_points(rows), weights)
        wide_count = count // 2 + count - len(rows)
        points = sampling.sample_ball(response.distribution, sampler.mass, wide_count, rng)
        median, down, up = response.predict_bands(points)
        # The surrogate's tails are unreliable far from its runs, so these weights decay slowly.
        sd = (down + up).clip(1e-300)
        weights = sd / (sd + np.abs(median - self.limit.value))
        if response.failure_region:
            weights *= response.failure_region.predict_success_probability(points)
        return response, boundary, WeightedCandidates(points, weights, has_maximin_runs=True)

    def describe_answer(self, last: Round, units: Units) -> dict[str, str]:
        answer = ProbabilityAnswer.from_round(last)
        interval = answer.low, answer.high
        conditional, success = answer.where_runs_succeed or interval, last.success_probability
        text = sampling.describe_estimate(answer.mean, conditional, interval, success)
        return {"probability": f"{format_event(answer.event, units)} = {text}"}

    def build_artifacts(
        self, fit: FitDiagnostics, conclusion: Callable[[], Any] | None
    ) -> ReportArtifacts:
        from redouble.orchestrator.display.surface import plot_surface
        from redouble.orchestrator.goals.probability.plots import plot_probability_by_round

        state, surrogate = fit.state, fit.surrogate
        event = ProbabilityAnswer.from_round(state.rounds[-1]).event
        rounds = pd.DataFrame(
            {"round": summary.round, "runs": sum(summary.runs), **dict(answer)}
            for summary in state.rounds
            if (answer := ProbabilityAnswer.find_in_round(summary)) and answer.event == event
        )[["round", "runs", "event", "mean", "low", "high"]]
        figures = {}
        if len(rounds) > 1:
            figures["probability"] = (
                "The estimate after each round. Its interval includes the surrogate's error.",
                plot_probability_by_round(rounds, format_event(event, surrogate.units)),
            )
        x, y = fit.get_physical_runs(self.target)
        if not fit.is_constant(self.target):
            point, task = self._find_design_point(fit), self._tasks[self.target]
            caption = (
                " The others are as in the likeliest run that is beyond it, or else the nearest."
            )
            figures["limit"] = (
                "The prediction along the inputs that move it most, and the limit in red."
                + caption * (len(point) > 2),
                plot_surface(surrogate, task, fit.output, point, x, y, self.limit.value),
            )
        return ReportArtifacts(figures, {"probability": rounds})

    def _find_design_point(self, fit: FitDiagnostics) -> FloatArray:
        """Return the (d,) likeliest run beyond the limit or, if there is none, the nearest run."""
        x, y = fit.get_physical_runs(self.target)
        excess = self.limit.sign * (y - self.limit.value)
        distance = np.square(ndtri(fit.points[self.target].clip(1e-12, 1 - 1e-12))).sum(axis=1)
        if (is_beyond := excess > 0).any():
            return x[is_beyond][distance[is_beyond].argmin()]
        return x[np.nanargmax(excess)]

    def infer_absolute_tolerance(self, last: Round) -> float | None:
        # No relative tolerance can be met around zero.
        return 10 * MIN_PROBABILITY if last.scale <= MIN_PROBABILITY else None

    def build_result(self, fit: FitDiagnostics) -> sampling.Probability:
        sampler = self._get_sampler(fit)
        estimate = sampler.add_failure_bounds(sampler.estimate_probability(self.limit), self.limit)
        return replace(estimate, subject=format_event(estimate.subject, fit.surrogate.units))

    def _get_sampler(self, fit: FitDiagnostics) -> sampling.ImportanceSampler:
        def build_sampler() -> sampling.ImportanceSampler:
            precision = min(sampling.PRECISION, (self.settings.tolerance or 1) / 8)
            response, rng = fit.surrogate.build_response(), self.create_rng(fit, 0)
            return sampling.ImportanceSampler.from_limit(response, self.limit, rng, precision)

        return fit.get_cached(self.definition, build_sampler)


GOAL = ProbabilityGoal
