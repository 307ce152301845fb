"""The calibration goal, which chooses runs that reduce the error of the inputs' posterior.

Its error is how far the surrogate's error could move a posterior mean, in posterior sds.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from redouble.gp.display import format_estimate
from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.adaptive import VarianceReductionGoal
from redouble.orchestrator.goals.base import ErrorEstimate
from redouble.orchestrator.goals.calibration import tempering
from redouble.orchestrator.goals.calibration.answer import CalibrationAnswer
from redouble.orchestrator.goals.calibration.likelihood import Comparison, Likelihood
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.posterior import (
    MANY_MEASUREMENTS,
    MAX_EVALUATIONS,
    ConvergenceError,
    Posterior,
    build_posterior,
    calibrate,
)
from redouble.orchestrator.goals.calibration.sampler import MIN_EFFECTIVE_SAMPLES, Convergence
from redouble.orchestrator.goals.calibration.settings import CalibrationSettings
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.variance_reduction import WeightedCandidates
from redouble.orchestrator.models.response import Response
from redouble.orchestrator.runs import FloatArray, list_columns
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units

_PARTICLE_COUNT = 512
# A curve is too coarse if, in so many consecutive rounds, interpolation causes this much error.
_COARSE_ROUNDS, _COARSE_FRACTION = 3, 0.9


class CalibrationGoal(VarianceReductionGoal):
    goal_settings: CalibrationSettings
    answer_class = CalibrationAnswer
    batch_description = "in the posterior"
    error_name = "shift in posterior sds"

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        super().__init__(settings, tasks)
        if self.goal_settings.measurements is None:
            raise CampaignError("A calibration needs `measurements`: a table of output and value.")

    @property
    def definition(self) -> object:
        return super().definition, repr(self.goal_settings)  # NaN differs from itself

    def validate_settings(self, simulator: Simulator) -> None:
        if simulator.outputs is not None:
            measurements = self._read_measurements(simulator.inputs)
            measurements.match_outputs(simulator.outputs, simulator.curves, simulator.units)

    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        ensemble = self._get_ensemble(fit)
        # The tempered particles suffice for planning. No chains are run, so none can fail.
        posterior = self._create_posterior(fit, ensemble, run_chains=False)
        tolerance = self.settings.tolerance or self.goal_settings.default_tolerance or 0
        is_met = self.has_enough_samples(fit) and posterior.diagnostics.shift.bound <= tolerance
        if is_met:
            # But they can misjudge the weights of modes, so meeting the tolerance needs chains.
            posterior = self._create_posterior(fit, ensemble, run_chains=True)
        # The error is judged by the given sd, since the surrogate may be the cause of a misfit.
        shift = posterior.diagnostics.shift
        if not posterior.goodness_of_fit.is_acceptable:
            scaled = tempering.scale_rejected_errors(ensemble, self.create_rng(fit, 4))
            posterior = self._create_posterior(fit, scaled, run_chains=is_met)
        answer = CalibrationAnswer(
            **posterior.to_dict(),
            infers_sd=ensemble.likelihood.noise.is_inferred,
            between_entries=posterior.diagnostics.interpolation_fraction,
        )
        if not (is_converged := posterior.convergence.converged):
            answer.parameters = {}
            answer.sampler_error = posterior.convergence.describe_failure()
        is_valid = self.has_enough_samples(fit) and is_converged and ensemble.likelihood.is_feasible
        error, bound = float(np.sqrt(shift.fractions.max())), shift.bound if is_valid else None
        return ErrorEstimate(
            error=error, bound=bound, scale=1.0, output_sd=0.0, noise=0.0, answer=answer
        )

    def detect_stagnation(self, state: CampaignState, allowed: float) -> str | None:
        answer = CalibrationAnswer.find_in_round(state.rounds[-1])
        if answer and answer.sampler_error:
            return answer.sampler_error
        bounds = [
            summary.error_bound / (summary.check.excess if summary.check else 1)
            for summary in state.rounds[-_COARSE_ROUNDS:]
            if (answer := CalibrationAnswer.find_in_round(summary))
            and answer.between_entries > _COARSE_FRACTION
            and summary.error_bound
        ]
        if len(bounds) < _COARSE_ROUNDS or min(bounds) <= allowed:
            return super().detect_stagnation(state, allowed)
        return (
            f"The bound on the calibration's error is {state.rounds[-1].error_bound:.2g}, and more "
            f"runs will not bring it to {allowed:.3g}: it comes from reading a curve between its "
            "entries. Store the curve where it was measured, or at more points."
        )

    def get_validated_columns(self, fit: FitDiagnostics) -> list[int]:
        data = fit.data
        measurements = self._read_measurements(data.manifest.inputs)
        return list_columns(
            measurements.match_outputs(data.outputs, data.curves).outputs, data.outputs
        )

    def select_candidates(
        self, fit: FitDiagnostics, count: int
    ) -> tuple[Response, WeightedCandidates, WeightedCandidates]:
        ensemble = self._get_ensemble(fit)
        likelihood, path = ensemble.likelihood, list(map(ndtr, ensemble.path))
        rng = self.create_rng(fit, 1)
        # The surrogate's error may account for `chi_square`, so the true posterior may be anywhere
        # that the likelihood allows once it is tempered by as much. The last ensemble but one is
        # always taken, since it covers the posterior's tails.
        scores = likelihood.map_comparisons(path[-1], lambda part: (part.scores**2).sum(axis=1))
        betas, chi_square = np.array(ensemble.sampler.betas), scores.mean()
        level_count = max(int(np.sum(betas * (1 + chi_square) >= 1)), 2)
        near = rng.permutation(np.unique(np.vstack(path[-level_count:]), axis=0))[:count]
        wide = rng.permutation(np.vstack(path[:-1]))[: count // 2 + count - len(near)]
        assert likelihood.response is not None
        return (
            likelihood.response,
            _weigh_points(likelihood, near, lambda var, misfit: np.log1p(var)),
            # The fraction of the misfit that the surrogate's error could explain.
            _weigh_points(likelihood, wide, lambda var, misfit: (1 + misfit / var) ** -0.5),
        )

    def get_fixed_inputs(self, fit: FitDiagnostics) -> FloatArray:
        parameters = self._get_ensemble(fit).likelihood.parameters
        return parameters.to_model_points(np.full((1, len(parameters)), np.nan))

    def describe_answer(self, last: Round, units: Units) -> dict[str, str]:
        answer = CalibrationAnswer.from_round(last)
        lines = {
            f"posterior of {name}": format_estimate(
                row["50%"], row["5%"], row["95%"], 0.9, unit=units.get_unit(name)
            )
            for name, row in answer.parameters.items()
        }
        no_test = "the errors' size is inferred, so the chi-square is no test"
        return lines | {"best fit": no_test if answer.infers_sd else str(answer.goodness_of_fit)}

    def describe_subject(self, outputs: Sequence[str]) -> str:
        count = len((self.goal_settings.measurements or {})["value"])
        suffix = "" if self._tasks == ("default",) else f" of {super().describe_subject(())}"
        return f"{count} measurement{'s' * (count != 1)}{suffix}"

    def build_artifacts(
        self, fit: FitDiagnostics, conclusion: Callable[[], Any] | None
    ) -> ReportArtifacts:
        try:
            return ReportArtifacts() if conclusion is None else conclusion().build_artifacts()
        except ConvergenceError as error:
            warnings.warn(str(error), stacklevel=1)  # becomes a note in the report
            return ReportArtifacts()

    def build_result(self, fit: FitDiagnostics) -> Posterior:
        likelihood, rng = self._build_likelihood(fit), self.create_rng(fit, 3)
        return calibrate(likelihood, rng, data=fit.data, progress=sys.stderr.isatty())

    def _read_measurements(self, inputs: Inputs) -> Measurements:
        table = self.goal_settings.measurements or {}
        return Measurements.read(table, self.goal_settings.covariance, inputs=inputs.names)

    def _build_likelihood(self, fit: FitDiagnostics) -> Likelihood:
        measurements = self._read_measurements(fit.data.manifest.inputs)
        options = self.goal_settings.model_dump(exclude={"measurements", "covariance"})
        return Likelihood.from_models(fit.models, self.target, measurements, **options)

    def _get_ensemble(self, fit: FitDiagnostics) -> tempering.TemperedEnsemble:
        def create_ensemble() -> tempering.TemperedEnsemble:
            likelihood = self._build_likelihood(fit)
            is_slow = len(likelihood.measurements) > MANY_MEASUREMENTS
            particle_count = _PARTICLE_COUNT // 2 if is_slow else _PARTICLE_COUNT
            return tempering.temper_ensemble(likelihood, particle_count, self.create_rng(fit, 0))

        return fit.get_cached(self.definition, create_ensemble)

    def _create_posterior(
        self, fit: FitDiagnostics, ensemble: tempering.TemperedEnsemble, *, run_chains: bool
    ) -> Posterior:
        chains, convergence = ensemble.path[-1][None], Convergence(1.0, MIN_EFFECTIVE_SAMPLES, 0)
        if run_chains:
            chains, convergence = ensemble.sampler.run_chains(ensemble.path[-1], MAX_EVALUATIONS)
        return build_posterior(ensemble, ndtr(chains), convergence, self.create_rng(fit, 2))


def _weigh_points(
    likelihood: Likelihood, u: FloatArray, weight: Callable[[FloatArray, FloatArray], FloatArray]
) -> WeightedCandidates:
    """Assign the measured settings to the points `u` in rotation, and weight each point.

    `weight` takes the surrogate's variance under the point's setting, and the misfit under all.
    """
    count, rows = likelihood.parameters.setting_count, np.arange(len(u))
    is_member = likelihood.measurements.setting_indices[:, None] == np.arange(count)

    def compute_sums(comparison: Comparison) -> FloatArray:
        variances = (comparison.compute_surrogate_variance() / comparison.noise) @ is_member
        misfit = (comparison.residuals**2 / comparison.noise).sum(axis=1) / count
        return np.column_stack([variances, misfit])

    sums = likelihood.map_comparisons(u, compute_sums)
    settings = rows * max(count // len(u), 1) % count
    points = likelihood.parameters.to_model_points(u).reshape(len(u), count, -1)[rows, settings]
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(weight(sums[rows, settings], sums[:, -1]), posinf=0)
    return WeightedCandidates(points, weights)


GOAL = CalibrationGoal
