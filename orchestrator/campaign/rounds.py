"""A campaign's rounds: plan, dispatch, journal, refit, track."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from math import inf

from redouble.orchestrator.campaign.batch import Batch, build_failure_stop
from redouble.orchestrator.campaign.refit import refit, restore_last_fit
from redouble.orchestrator.campaign.speculation import SpeculativeScheduler
from redouble.orchestrator.data.importing.task_order import require_slowest_task_last
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.registry import create_goal, get_goal
from redouble.orchestrator.models.failure_codes import find_failure_codes
from redouble.orchestrator.planning.planner import (
    check_budget,
    check_max_samples,
    complete_first_round,
    limit_to_budget,
    plan_first_round,
    plan_next_round,
    plan_round,
    predict_next_tasks,
    validate_claim,
)
from redouble.orchestrator.planning.policies import POLICIES, Policy
from redouble.orchestrator.planning.stopping import (
    check_stopping_rule,
    get_tolerances,
    needs_validation,
)
from redouble.orchestrator.storage.records import (
    CLAIM_REASONS,
    Planned,
    Round,
    Started,
    Stopped,
    StopReason,
)
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.store import Store
from redouble.simulators.base import Simulator


class Loop:
    """Every decision depends only on the journal, so resuming does not change a campaign."""

    def __init__(
        self,
        store: Store,
        simulator: Simulator,  # only for its test sets and reference values
        policy: Policy | None,
        count_workers: Callable[[], int],
        track: Callable[[Round], None],
        compute_scope: Callable[[str], AbstractContextManager[object]],  # wraps fits and plans
        speculator: SpeculativeScheduler | None = None,
    ) -> None:
        self._store, self._state, self._simulator = store, store.state, simulator
        self._goal = get_goal(store.state)
        self._policy = policy or POLICIES[store.state.start.settings.policy]
        self._count_workers, self._track = count_workers, track
        self._compute_scope, self._speculator = compute_scope, speculator

    def run(self, open_batch: Callable[[], Batch] | None = None) -> Stopped | None:
        """Run rounds until the campaign stops.

        Without `open_batch` the user makes the runs, so return None as soon as some are pending.
        """
        while not (stop := self._plan_round()):
            if any(self._state.pending_counts):
                if open_batch is None:
                    return None
                with open_batch() as batch:
                    if self._speculator and self._speculator.is_open:
                        tasks = predict_next_tasks(self._state, self._fit, self._count_workers())
                        self._speculator.priority_tasks = tasks
                    for results in batch.dispatch():
                        batch.record_results(results)
                if batch.stop:
                    return batch.stop
            if self._needs_fit():
                if stop := self._check_failure_codes():
                    return stop
                self._refit()
        return stop

    def refit_if_stale(self) -> None:
        """Refit if the model is out of date, even in the middle of a batch."""
        if self._needs_fit():
            self._refit()

    def reopen_failures(self) -> None:
        """Make every failed point pending again."""
        state = self._state
        if failed_count := sum(state.failures):
            plan = plan_round(state, list(state.sizes), f"retry of {failed_count} failed runs")
            self._store.write(plan.model_copy(update={"retry_failed": True}))

    @cached_property
    def _fit(self) -> FitDiagnostics | None:
        return restore_last_fit(self._state)

    def _plan_round(self) -> Stopped | None:
        """Journal the next round's plan, unless a round is in progress, or else return a stop."""
        state = self._state
        if any(state.pending_counts) or self._needs_fit():
            return check_budget(state, list(state.pending_counts)) or check_max_samples(state)
        require_slowest_task_last(state)
        if stop := self._check_target_results() or self._check_failure_codes():
            return stop
        with self._compute_scope(f"round {len(state.rounds) + 1}: choosing the runs"):
            plan = self._choose_plan()
        if isinstance(plan, Planned):
            plan = limit_to_budget(state, plan)
        is_over_budget = isinstance(plan, Stopped) and plan.reason == StopReason.BUDGET
        if is_over_budget and self._collect_speculative_runs():
            plan = plan_round(state, list(state.sizes), "the runs that filled idle workers")
        if isinstance(plan, Stopped):
            return plan
        self._store.write(plan)
        return None

    def _choose_plan(self) -> Planned | Stopped:
        state = self._state
        if state.rounds and (stop := check_stopping_rule(state)):
            if stop.reason in CLAIM_REASONS and self._fit:
                return validate_claim(state, self._fit, stop)
            return stop
        if not any(state.sizes):
            return plan_first_round(state, self._count_workers())
        if plan := complete_first_round(state, self._count_workers):
            return plan
        if self._fit is None:
            raise RuntimeError("a stale model reached the planner")
        return plan_next_round(state, self._fit, self._policy, self._count_workers)

    def _collect_speculative_runs(self) -> bool:
        """Wait for the speculative runs, already paid for. Return whether a fit would gain runs."""
        if not (self._speculator and self._speculator.is_open):
            return False
        self._speculator.close(wait=True)
        is_used = not self._state.start.model.needs_whole_nets
        return is_used and self._state.outcomes != self._state.rounds[-1].outcomes

    def _refit(self) -> None:
        max_rounds = self._state.start.settings.max_rounds or inf
        if self._speculator and self._state.batches >= max_rounds:
            self._speculator.close(wait=False)  # no later fit would use the speculative runs
        description = f"round {len(self._state.rounds) + 1}: fitting the model"
        if not self._state.rounds:
            description += "; the first fit after an installation also compiles code"
        with self._compute_scope(description):
            previous = None if self._state.is_corrected else self._fit
            self._fit, summary = refit(
                self._state, previous, self._simulator, lambda: self._store.wall_seconds
            )
        self._store.write(summary)
        self._track(summary)

    def _needs_fit(self) -> bool:
        state = self._state

        def get_fit_settings(start: Started) -> object:
            goal = create_goal(start.settings, state.manifest.tasks)
            # Which of several outputs is the worst depends on the tolerances.
            limits = get_tolerances(start) if len(state.get_steering_names(start)) > 1 else None
            return start.model, start.steering_output, goal.definition, limits

        if any(map(state.find_missing_output, self._goal.targets)):
            return False
        if state.open_plan or state.refit_reason or state.fitted_start is None:
            return True
        last_round, old, new = state.rounds[-1], state.fitted_start, state.start
        if any(last_round.failures) and not old.models_failures:
            return True
        # A larger tolerance may be met by a round that skipped the holdout validation.
        if get_tolerances(old) != get_tolerances(new) and needs_validation(state, last_round):
            return True
        return last_round.sizes != state.sizes or get_fit_settings(old) != get_fit_settings(new)

    def _check_failure_codes(self) -> Stopped | None:
        """Return a stop if an output has a value that may mark a failed run."""
        state, start = self._state, self._state.start
        for code in find_failure_codes(state.build_observations(), start.execution["valid_values"]):
            is_steering = code.column in state.get_required_columns(start)
            if code.kind != "constant" or (self._goal.seeks_extreme_value and is_steering):
                question = code.describe(state.outputs, state.manifest.tasks)
                message = f"{question} Then run again; every run is saved."
                return Stopped(reason=StopReason.FAILURE_CODE, message=message)
        return None

    def _check_target_results(self) -> Stopped | None:
        state = self._state
        for task in self._goal.targets:
            if state.sizes[task] and (missing_output := state.find_missing_output(task)):
                failed_count = state.failures[task]
                if failed_count and not state.samples[task].get_indices(Status.OK).size:
                    return build_failure_stop(state, task, failed_count, failed_count)
                raise CampaignError(
                    f"No run of task {state.manifest.tasks[task]!r} has given the output "
                    f"{missing_output!r}, so there is nothing to fit."
                )
        return None
