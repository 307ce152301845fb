"""The optimum goal. Its error is the improvement on the incumbent that probably remains."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.adaptive import SingleTaskGoal
from redouble.orchestrator.goals.base import MIN_RUNS_FOR_BOUND, ErrorEstimate
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.optimum.acquisition import CandidatePool, build_candidate_pool
from redouble.orchestrator.goals.optimum.answer import OptimumAnswer
from redouble.orchestrator.goals.optimum.batch import categories
from redouble.orchestrator.goals.optimum.batch.selection import SearchBatch
from redouble.orchestrator.goals.optimum.incumbent import Incumbent, find_incumbent
from redouble.orchestrator.goals.optimum.problem import OptimisationProblem
from redouble.orchestrator.goals.optimum.result import Optimum, build_answer, build_optimum
from redouble.orchestrator.goals.optimum.run_statistics import (
    NoiseVerdict,
    detect_noise,
)
from redouble.orchestrator.goals.optimum.settings import OptimumSettings
from redouble.orchestrator.goals.variance_reduction import EXPLORING_FRACTION, MAX_CHEAP_RUNS
from redouble.orchestrator.runs import FloatArray, list_columns
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator
from redouble.simulators.inputs.units import Units

_ZERO_FRACTION = 1e-3  # of the objective's spread, which replaces an optimum near zero as the scale
_MAX_SEPARATE_OUTPUTS = 12
_MIN_GAIN_FRACTION = 1e-9  # of that spread; a smaller gain is a rounding error
_MARGIN = 0.1  # of the tolerance; a smaller gain is not worth a run
_EXPLORING_SDS = 3.0  # the factor on the surrogate's sds for exploration
_MIN_RUNS_PER_INPUT = 5  # before any error bound
_CONFIRMING_RUNS = 4  # or one for each input, over which a bound must have held
_GROWTH = (1 / 32, 1 / 8)  # a batch as a fraction of the earlier runs, without noise and with it
_MAX_BATCH_SIZE = 256
_NOISE_FRACTION = 0.5  # of a run's held-out variance, which remains once the run is observed
_MIN_FEASIBILITY = 0.01  # the probability that any design is feasible, below which a search stops


class OptimumGoal(SingleTaskGoal):
    goal_settings: OptimumSettings
    answer_class = OptimumAnswer
    has_spread_error = True
    seeks_extreme_value = True
    error_name = "remaining gain"
    caveat = "A narrow optimum far from every run can still have been missed."
    prefers_nested_points = True  # they identify the correlation of the tasks soonest
    compares_tasks = False

    def __init__(self, settings: Settings, tasks: tuple[str, ...]) -> None:
        super().__init__(settings, tasks)
        self.problem = OptimisationProblem.from_settings(**dict(self.goal_settings))
        # The model is selected for its accuracy at the best values. A reduced basis, which holds
        # many outputs or entries, selects its own warp.
        outputs = self.problem.outputs
        if len(outputs) <= _MAX_SEPARATE_OUTPUTS and sum("[" in name for name in outputs) <= 1:
            self.preferred_warp = "least" if self.problem.objective.sign > 0 else "greatest"

    @property
    def definition(self) -> object:
        return super().definition, self.problem

    def get_steering_output(self, simulator: Simulator) -> str | tuple[str, ...]:
        outputs = self.problem.outputs
        return outputs if outputs[1:] else outputs[0]

    def validate_settings(self, simulator: Simulator) -> None:
        if self.settings.output is not None:
            raise CampaignError(
                "`output` has no effect on an optimum, which its objective and its limits steer."
            )
        self.problem.check(simulator.inputs, simulator.outputs)

    def get_validated_columns(self, fit: FitDiagnostics) -> list[int]:
        return list_columns(self.problem.outputs, fit.data.outputs)

    def estimate(self, fit: FitDiagnostics) -> ErrorEstimate:
        incumbent, pool = self._get_incumbent(fit), self._get_candidate_pool(fit)
        answer, spread = build_answer(incumbent), incumbent.objective.spread
        band = self._compute_zero_band(spread)
        scale = max(abs(incumbent.value), band, _MIN_GAIN_FRACTION * spread)
        gain = bound = None
        if incumbent.is_safe:
            gain, answer.gain = pool.mean_gain, pool.gain_bound * fit.unit
            bound = self._confirm_bound(fit, answer)
        else:
            answer.chance = pool.mean_gain
            answer.objection = "No tolerance is claimed until a design surely meets the limits."
        levels = self._list_levels(fit)
        if unexplored := [level.name for level in levels if level.lacks_runs]:
            bound = None
            if incumbent.is_safe:
                answer.objection = (
                    "No tolerance is claimed until each category has enough runs of its own. "
                    f"These lack runs: {format_names(unexplored)}."
                )
            else:
                answer.chance = 1.0
        elif bound is not None:
            bound = max([bound, *(level.gain for level in levels)])
        elif answer.chance < _MIN_FEASIBILITY:
            answer.chance = max([answer.chance, *(level.gain for level in levels)])
        if (verdict := self._detect_noise(fit)).is_noisy and not incumbent.space.uncertain:
            answer.warnings.append(
                f"The runs count as noisy, because {verdict.cause}. So the answer is the "
                "surrogate's prediction, and not the best run, whose value includes its noise."
            )
        elif self._is_noise_suspected(fit):
            answer.warnings.append(
                "The runs look noisy, and then the best of them may only be the luckiest. If they "
                "are, state their `noise` in the model's settings."
            )
        return ErrorEstimate(
            error=gain and gain / scale,
            bound=bound and bound / scale,
            scale=scale * fit.unit,
            output_sd=spread * fit.unit,
            noise=0.0,
            spread_error=gain and gain / spread,
            spread_bound=bound and bound / spread,
            answer=answer,
        )

    def choose_initial_sizes(self, usual: list[int], costs: Sequence[float]) -> list[int]:
        """Move part of the initial design to the tasks that are much cheaper than the target."""
        is_cheap = [MAX_CHEAP_RUNS * cost <= costs[self.target] for cost in costs]
        if not any(is_cheap):
            return usual
        return [2 * n if cheap else n // 2 for n, cheap in zip(usual, is_cheap, strict=True)]

    def propose_batch(
        self, fit: FitDiagnostics, workers: int, budget_left: float | None
    ) -> tuple[Sequence[FloatArray], str] | None:
        if not self._has_initial_design(fit):
            return None
        incumbent = self._get_incumbent(fit)
        budget = self.get_batch_budget(fit, budget_left)
        target_runs = _GROWTH[incumbent.row is None] * self._count_equivalent_runs(fit, budget)
        workers, space = max(workers, 1), incumbent.space
        size = min(workers * math.ceil(max(int(target_runs), 1) / workers), _MAX_BATCH_SIZE)
        existing = [
            space.centre_cells(space.inputs.to_unit(fit.state.get_points(task, used)))
            for task, samples in enumerate(fit.state.samples)
            for used in [samples.index[samples.status != Status.UNUSED]]
        ]
        batch = SearchBatch(incumbent, budget, existing)
        if self._is_noise_suspected(fit):
            batch.add_replicate(self._detect_noise(fit).replicated_rows)
        allowed, rng = self._get_allowed_gain(incumbent), self.create_rng(fit, 2)
        build_pool = partial(build_candidate_pool, incumbent, rng, min_size=size)
        pool = self._get_candidate_pool(fit)
        if 2 * size > len(pool.designs):
            pool = build_pool(_MARGIN * allowed)
        is_converged = incumbent.is_safe and pool.gain_bound <= _MARGIN * allowed
        self._add_level_runs(fit, batch, size - len(batch.tasks))
        if not batch.exploring_count or len(batch.tasks) < size:
            min_gain = np.inf if is_converged else _MARGIN**3 * allowed
            batch.fill(size, pool, partial(build_pool, allowed, _EXPLORING_SDS), min_gain)
        return batch.points, batch.describe()

    def detect_stagnation(self, state: CampaignState, allowed: float) -> str | None:
        runs, patience = sum(state.rounds[-1].runs), 2 * _get_min_runs(len(state.manifest.inputs))
        recent = self._list_answers_since(state, runs - patience // 2)
        if runs >= patience and recent and all(a.chance < _MIN_FEASIBILITY for a in recent):
            return (
                "No design was found that meets every limit, and the surrogate gives one a chance "
                f"of under {_MIN_FEASIBILITY:.0%}. Relax a limit or widen a range, or set "
                "stop_on_noise to false to search on."
            )
        return super().detect_stagnation(state, allowed)

    def infer_absolute_tolerance(self, last: Round) -> float | None:
        band = self._compute_zero_band(last.output_deviation)
        answer = OptimumAnswer.find_in_round(last)
        return band if answer and abs(answer.value) <= band else None

    def build_result(self, fit: FitDiagnostics) -> Optimum:
        answer = OptimumAnswer.from_round(fit.state.rounds[-1])
        return build_optimum(answer, fit.models, self.problem, self.target)

    def get_error_unit(self, units: Units, output: str) -> str:
        return units.get_unit(self.problem.objective.output)

    def describe_answer(self, last: Round, units: Units) -> dict[str, str]:
        return OptimumAnswer.from_round(last).describe(units)

    def describe_subject(self, outputs: Sequence[str]) -> str:
        return super().describe_subject([self.problem.objective.output])

    def build_artifacts(
        self, fit: FitDiagnostics, conclusion: Callable[[], Any] | None
    ) -> ReportArtifacts:
        from redouble.orchestrator.goals.optimum.plots import build_artifacts

        rounds = [
            summary
            for summary, start in zip(fit.state.rounds, fit.state.round_starts, strict=True)
            if start
            and start.settings.goal == self.name
            and OptimumGoal(start.settings, self._tasks).definition == self.definition
        ]
        in_seconds = fit.state.start.costs is None
        return build_artifacts(rounds, self.problem, fit.models, self.target, in_seconds)

    def _get_initial_run_count(self, fit: FitDiagnostics) -> int:
        return max(MIN_RUNS_FOR_BOUND // 2, fit.model.dimension + 2)

    def _get_incumbent(self, fit: FitDiagnostics) -> Incumbent:
        return fit.get_cached((self.definition, Incumbent), partial(self._find_incumbent, fit))

    def _find_incumbent(self, fit: FitDiagnostics) -> Incumbent:
        # Rounds with fewer runs are the same before and after this fit's round is journalled.
        count = sum(len(runs.indices) for runs in fit.data.runs)
        rounds = self.get_comparable_rounds(fit.state)
        earlier = [r for r in rounds if sum(r.sizes) + sum(r.extra_runs or ()) < count]
        is_noisy = bool(self._detect_noise(fit).is_noisy)
        arguments = fit.models, self.problem, self.target, self._list_failed_points(fit)
        return find_incumbent(
            *arguments,
            self.create_rng(fit, 0),
            is_noisy=is_noisy,
            prefers_run=not is_noisy,
            previous_inputs=OptimumAnswer.from_round(earlier[-1]).inputs if earlier else None,
        )

    def _detect_noise(self, fit: FitDiagnostics) -> NoiseVerdict:
        arguments = fit.models, self.problem, self.target, self._compute_allowed_gain
        return fit.get_cached(
            (self.definition, NoiseVerdict),
            partial(detect_noise, *arguments, is_seeded=bool(fit.state.start.seeded)),
        )

    def _get_candidate_pool(self, fit: FitDiagnostics) -> CandidatePool:
        incumbent = self._get_incumbent(fit)
        margin = _MARGIN * self._get_allowed_gain(incumbent)
        return fit.get_cached(
            (self.definition, margin),
            lambda: build_candidate_pool(incumbent, self.create_rng(fit, 1), margin),
        )

    def _list_levels(self, fit: FitDiagnostics) -> list[categories.CategoryLevel]:
        def build_levels() -> list[categories.CategoryLevel]:
            failed = self._list_failed_points(fit)[self.target]
            return categories.list_levels(self._get_incumbent(fit), failed, self.create_rng(fit, 3))

        return fit.get_cached((self.definition, categories.CategoryLevel), build_levels)

    def _add_level_runs(self, fit: FitDiagnostics, batch: SearchBatch, size: int) -> None:
        """Add the runs that the categories need: up to `size` once the shared model sees no gain.

        Until then they get `EXPLORING_FRACTION` of the runs, and no per-level model is fitted.
        """
        incumbent, pool = self._get_incumbent(fit), self._get_candidate_pool(fit)
        levels = self._list_levels(fit)
        covering = categories.propose_covering_points(levels, self.create_rng(fit, 4))
        shared_gain, min_gain, margin = pool.mean_gain, _MIN_FEASIBILITY, _MIN_FEASIBILITY
        if incumbent.is_safe:
            allowed, shared_gain = self._get_allowed_gain(incumbent), pool.gain_bound
            min_gain = max(allowed, _MARGIN**3 * incumbent.objective.spread)
            margin = _MARGIN * allowed
        if shared_gain > min_gain:
            first, last = (int(EXPLORING_FRACTION * (sum(fit.model.sizes) + n)) for n in (0, size))
            batch.add_exploring(covering, last - first)
        else:
            promising = categories.propose_promising_points(levels, max(margin, shared_gain))
            batch.add_exploring(chain(covering, promising), size)

    def _list_failed_points(self, fit: FitDiagnostics) -> list[FloatArray]:
        """Return each task's (k, d) points where a run failed or lacked a required output."""
        state, points = fit.state, []
        for task, samples in enumerate(state.samples):
            indices = np.array(sorted({*samples.errors, *samples.missing}), dtype=np.int64)
            values = samples.outputs[samples.get_rows(indices)][:, self.get_validated_columns(fit)]
            failed = state.get_points(task, indices[np.isnan(values).any(axis=1)])
            points.append(state.manifest.inputs.to_unit(failed))
        return points

    def _compute_zero_band(self, spread: float) -> float:
        """Return the magnitude below which a value counts as zero. It is then the allowed gain."""
        return (self.settings.tolerance or 0) * _ZERO_FRACTION * spread

    def _get_allowed_gain(self, incumbent: Incumbent) -> float:
        objective = incumbent.objective
        return self._compute_allowed_gain(incumbent.value, objective.spread, objective.unit)

    def _compute_allowed_gain(self, best_value: float, spread: float, unit: float) -> float:
        """Return the gain that may remain, in the model's unit. It is never below rounding."""
        size, band = abs(best_value), self._compute_zero_band(spread)
        relative = (self.settings.tolerance or 0) * min(size, spread)
        absolute = (self.settings.absolute_tolerance or 0) / unit
        return max(relative, absolute, band * (size <= band), _MIN_GAIN_FRACTION * spread)

    def _list_answers_since(self, state: CampaignState, runs: int) -> list[OptimumAnswer]:
        """Return the answers from the last round with at most `runs` runs on, if there is one."""
        rounds = self.get_comparable_rounds(state)
        indices = [index for index, summary in enumerate(rounds) if sum(summary.runs) <= runs]
        return list(map(OptimumAnswer.from_round, rounds[indices[-1] :])) if indices else []

    def _confirm_bound(self, fit: FitDiagnostics, answer: OptimumAnswer) -> float | None:
        """Return a bound on the gain that the last few runs confirm, in the model's unit.

        It is the largest |bound - improvement since| of their rounds, so an improvement beyond an
        earlier bound counts too.
        """
        counts = [int(np.isfinite(y).sum()) for y in fit.values]
        min_runs = _get_min_runs(fit.model.dimension)
        is_early = sum(counts) < min_runs or counts[self.target] < min_runs // 2
        if is_early or self._is_noise_suspected(fit):
            return None
        skipped = sum(samples.skipped_count for samples in fit.state.samples)
        count = sum(len(runs.indices) for runs in fit.data.runs) - skipped
        window = max(_CONFIRMING_RUNS, fit.model.dimension)
        recent, bounds = self._list_answers_since(fit.state, count - window), [answer.gain or 0.0]
        for earlier in recent:
            if earlier.gain is None:
                return None
            improvement = self.problem.objective.sign * (earlier.value - answer.value)
            bounds.append(abs(earlier.gain - improvement * (answer.index is not None)))
        return float(max(bounds)) / fit.unit if recent else None

    def _is_noise_suspected(self, fit: FitDiagnostics) -> bool:
        """Return whether the model fits noise at the best runs, and no test rules it out."""
        incumbent, verdict = self._get_incumbent(fit), self._detect_noise(fit)
        if incumbent.row is None or len(incumbent.ranked_runs) < MIN_RUNS_FOR_BOUND:
            return False
        if fit.data.manifest.is_discrete or verdict.is_noisy is False:
            return False
        if verdict.replicated_rows:
            return True
        rows = incumbent.ranked_runs[: MIN_RUNS_FOR_BOUND // 2]
        designs = incumbent.run_designs[rows].clip(0, 1)
        fraction = self._get_allowed_gain(incumbent) / incumbent.objective.spread
        for output_fit in map(fit.select_output, self.problem.outputs):
            variance = output_fit.model.predict(designs, self.target).variance
            held_out = output_fit.model.cross_validate(self.target).variance[rows]
            negligible = (_MARGIN * fraction * output_fit.compute_sd(self.target)) ** 2
            if np.mean(variance > np.maximum(_NOISE_FRACTION * held_out, negligible)) > 0.5:
                return True
        return False


def _get_min_runs(dimension: int) -> int:
    return max(MIN_RUNS_FOR_BOUND, _MIN_RUNS_PER_INPUT * dimension)


GOAL = OptimumGoal
