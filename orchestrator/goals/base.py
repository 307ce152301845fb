"""The interface of a goal: error estimation, acquisition of runs, and presentation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.errors import get_index
from redouble.orchestrator.goals.answer import GoalAnswer
from redouble.orchestrator.goals.diagnostics import (
    TINY,
    FitDiagnostics,
    find_max_error,
    finite_or_none,
)
from redouble.orchestrator.runs import FloatArray, SuccessProbability
from redouble.orchestrator.schema import get_goal_settings
from redouble.orchestrator.settings import ModelSettings, Settings, Warp
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator
from redouble.simulators.inputs.units import Units

MIN_RUNS_FOR_BOUND = 16  # successful runs in each target's sequence
MIN_RUNS_FOR_CONSTANT = 128  # they miss a region of 2.3% of the domain with probability 0.05

Sizes = tuple[int, ...]


@dataclass(frozen=True)
class ErrorEstimate:
    """An error relative to `scale`. `bound` is None while there are too few runs."""

    error: float | None
    bound: float | None
    scale: float
    output_sd: float
    noise: float
    # `error` and `bound` relative to the output's standard deviation, where that is defined.
    spread_error: float | None = None
    spread_bound: float | None = None
    answer: GoalAnswer | None = None

    @classmethod
    def from_absolute(
        cls, unit: float, error: float, bound: float | None, scale: float, sd: float, noise: float
    ) -> ErrorEstimate:
        """Build the estimate from absolute values, which are all in multiples of `unit`."""

        def divide(value: float | None, size: float) -> float | None:
            return finite_or_none(float(value) / size) if value is not None and size > 0 else None

        return cls(
            error=divide(error, scale),
            bound=divide(bound, scale),
            scale=scale * unit,
            output_sd=sd * unit,
            noise=min(noise / scale, 1 / TINY),
            spread_error=divide(error, sd),
            spread_bound=divide(bound, sd),
        )


class StagnationRule(NamedTuple):
    """An error has stagnated if it fell by under `min_reduction` while the runs quadrupled."""

    min_runs: int
    min_reduction: float  # relative


class Estimator(ABC):
    """Estimates the error of the answer, and whether more runs can reduce it."""

    can_stagnate = False  # whether a cross-validated error that stops falling ends the campaign
    seeks_extreme_value = False  # whether one wrong value can become the answer
    is_conditional_on_success = False  # whether a failure region changes what the answer means
    estimates_each_output = False  # whether every steering output has its own error estimate

    @abstractmethod
    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        """Estimate the goal's error from the campaign's runs."""

    @abstractmethod
    def compute_true_error(self, fit: FitDiagnostics, simulator: Simulator) -> float | None:
        """Return the error against the simulator's test set or reference, if it has either."""

    @abstractmethod
    def explain_noise_limit(self, state: CampaignState, task: int, allowed: float) -> str | None:
        """Return why the noise of `task` makes the `allowed` error unreachable, or None."""

    def detect_stagnation(self, state: CampaignState, allowed: float) -> str | None:
        """Return why the goal's error is unlikely to fall to `allowed`, or None."""
        return None

    def explain_failure_limit(self, last: Round, allowed: float) -> str | None:
        """Return why a failure region makes the `allowed` error unreachable, or None."""
        return None

    def get_validated_columns(self, fit: FitDiagnostics) -> list[int]:
        """Return the output columns whose predictions the estimate depends on."""
        return np.atleast_1d(fit.columns).tolist()

    def infer_absolute_tolerance(self, last: Round) -> float | None:
        """Return the absolute tolerance to use where the relative tolerance cannot apply."""
        return None


class AcquisitionStrategy(ABC):
    """Chooses the next runs: points from an acquisition function, or the best doubling."""

    compares_tasks = True  # whether a round also fits a single-fidelity model, as a baseline
    prefers_nested_points = False
    preferred_warp: Warp = "auto"  # which the default model uses, unless the user chose one
    supports_paper_model = False  # whether that model may be selected; it takes no focused runs

    def choose_initial_sizes(self, default_sizes: list[int], costs: Sequence[float]) -> list[int]:
        """Return each task's first batch size, given `costs` and no `initial_samples`."""
        return default_sizes

    def propose_batch(
        self, fit: FitDiagnostics, workers: int, budget_left: float | None
    ) -> tuple[Sequence[FloatArray], str] | None:
        """Return each task's (m, d) unit points for the next batch and a reason; None to double.

        With no points at all, the campaign stops for its budget or for max_samples.
        """
        return None

    def get_fixed_inputs(self, fit: FitDiagnostics) -> FloatArray:
        """Return the (k, d) unit values at which the answer needs the inputs; NaN for free ones."""
        return np.full((1, fit.model.dimension), np.nan)

    @abstractmethod
    def build_variance_function(self, fit: FitDiagnostics, last: Round) -> Callable[[Sizes], float]:
        """Return the goal's variance as a function of the task sizes, up to a constant factor."""

    def build_joint_variance_function(
        self, fit: FitDiagnostics, last: Round
    ) -> Callable[[Sizes], float]:
        """Return the weighted variance function of the outputs that miss their tolerance."""
        if not last.outputs:
            return self.build_variance_function(fit, last)
        terms = []
        for name, errors in last.outputs.items():
            if errors.shortfall is None or errors.shortfall > 1 or name == last.worst_output:
                variance = self.build_variance_function(fit.select_output(name), last)
                if (current := variance(last.sizes)) > 0:
                    weight = (errors.shortfall or errors.spread_error or 1) ** 2
                    terms.append((weight / current, variance))
        return lambda sizes: sum(weight * variance(sizes) for weight, variance in terms)


class Presenter:
    """Presents the answer in the result, the report and MLflow."""

    answer_class: type[GoalAnswer] = GoalAnswer
    error_name = "relative error"
    caveat = ""  # a sentence that follows a claim of the tolerance
    # Whether the runs cover the input distribution, so that integrals and main effects are valid.
    covers_domain = True

    def build_result(self, fit: FitDiagnostics) -> Any:
        """Return the goal's own result, such as a posterior, if it has one."""
        return None

    def build_artifacts(
        self, fit: FitDiagnostics, get_result: Callable[[], Any] | None
    ) -> ReportArtifacts:
        """Return the report's first artifacts. `get_result` is None while the campaign runs."""
        return ReportArtifacts()

    def get_error_unit(self, units: Units, output: str) -> str:
        """Return the unit of the goal's absolute error."""
        return units.get_unit(output)

    def describe_answer(self, last: Round, units: Units) -> dict[str, str]:
        """Return the round's answer as labelled lines of text."""
        return {}


class Goal(Estimator, AcquisitionStrategy, Presenter):
    """The interface for the loop, the planner and the report, which never branch on `name`."""

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        self.settings = settings
        self.name = settings.goal
        self.goal_settings = get_goal_settings(self.name).from_settings(settings)
        self._tasks = tasks
        target_names = settings.targets or tasks[-1:]
        # The tasks whose accuracy counts, and every task's weight in the reported integral.
        self.targets = tuple(sorted({get_index("task", name, tasks) for name in target_names}))
        weights = [0.0] * len(tasks)
        for name, weight in (settings.weights or {tasks[self.targets[-1]]: 1.0}).items():
            weights[get_index("task", name, tasks)] = weight
        self.weights = tuple(weights)

    @property
    def definition(self) -> object:
        """A key that changes whenever the last round's estimate becomes invalid for this goal."""
        return self.name, self.targets, self.weights

    def get_comparable_rounds(self, state: CampaignState) -> list[Round]:
        """Return the rounds fitted for this goal, with the current model and steering output."""
        return [
            summary
            for summary, start in zip(state.rounds, state.round_starts, strict=True)
            if start is not None
            and (start.settings.goal, start.model) == (self.name, state.start.model)
            and start.steering_output == state.start.steering_output
            and type(self)(start.settings, state.manifest.tasks).definition == self.definition
        ]

    def has_stagnated(
        self,
        state: CampaignState,
        task: int,
        rule: StagnationRule,
        get_error: Callable[[Round], float | None] | None = None,
        window: int = 1,
    ) -> bool:
        """Return whether the minimum error of the last `window` rounds has stagnated for `task`."""
        get_error = get_error or (lambda summary: summary.cross_validation_errors[task])
        last, rounds = state.rounds[-1], self.get_comparable_rounds(state)
        earlier = [summary for summary in rounds if 4 * summary.runs[task] <= last.runs[task]]
        reference = get_error(earlier[-1]) if earlier else None
        if last.runs[task] < rule.min_runs or not (reference and get_error(last)):
            return False
        recent = [*rounds[-window:-1], last]
        error = min(get_error(summary) or np.inf for summary in recent)
        return error > (1 - rule.min_reduction) * reference

    def estimate_success(self, fit: FitDiagnostics) -> SuccessProbability | None:
        """Return the probability that a run succeeds, if a failure region limits the answer."""
        if not (self.covers_domain or self.is_conditional_on_success):
            return None
        return fit.models.estimate_success(fit.columns, self.targets)

    def estimate_model_error(self, fit: FitDiagnostics) -> float | None:
        """Return a cheap relative error, by which a round's models are compared."""
        if self.covers_domain:
            return self.estimate(fit).error
        return find_max_error([fit.compute_loo_error(task) for task in self.targets])

    def get_steering_output(self, simulator: Simulator) -> str | tuple[str, ...] | None:
        """Return the outputs that each round fits; None means the first output."""
        return self.settings.output or simulator.steering_output

    def select_model_settings(self, requested: ModelSettings) -> ModelSettings:
        """Return the settings for this goal. Stored ones may hold the warp of an earlier goal."""
        if requested.warp in ("none", "log"):
            return requested
        warp = self.preferred_warp if requested.is_ensemble else "auto"
        return requested.model_copy(update={"warp": warp})

    def validate_settings(self, simulator: Simulator) -> None:
        """Raise CampaignError if the goal's settings do not suit the simulator."""

    def describe_subject(self, outputs: Sequence[str]) -> str:
        """Return the subject of a message, such as "output 'drag' of task 'fine'"."""
        tasks = _format_labelled("task", [self._tasks[task] for task in self.targets])
        if outputs and self._tasks == ("default",):  # the user named no task
            return _format_labelled("output", outputs)
        return f"{_format_labelled('output', outputs)} of {tasks}" if outputs else tasks


def has_enough_samples(fit: FitDiagnostics, task: int) -> bool:
    """Return whether `task` has enough runs in its sequence for an error bound."""
    if fit.is_constant(task) and fit.is_representative[task].sum() < MIN_RUNS_FOR_CONSTANT:
        return False
    return bool(fit.is_sequence[task].sum() >= MIN_RUNS_FOR_BOUND)


def _format_labelled(kind: str, names: Sequence[str]) -> str:
    return f"{kind}{'s' * (len(names) > 1)} {format_names([repr(name) for name in names])}"
