"""A campaign's convergence status, cost and recommended next step, as text."""

import zlib
from collections.abc import Callable
from datetime import UTC, datetime
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Self

from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.display.text import format_cost, format_duration
from redouble.orchestrator.goals.registry import get_fitted_goal
from redouble.orchestrator.planning import summary
from redouble.orchestrator.planning.capacity import is_complete
from redouble.orchestrator.planning.result_warnings import describe_subject
from redouble.orchestrator.planning.stopping import (
    explain_unreachable,
    format_tolerance,
    get_allowed_error,
)
from redouble.orchestrator.result import Result
from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.storage.lock import find_live_holder
from redouble.orchestrator.storage.records import StopReason
from redouble.orchestrator.storage.state import CampaignState


class Phase(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"  # for results from tell
    FINISHED = "finished"
    FAILED = "failed"
    INTERRUPTED = "interrupted"


_ABNORMAL_PHASES = {
    StopReason.FAILURES: Phase.FAILED,
    StopReason.ERROR: Phase.FAILED,
    StopReason.FAILURE_CODE: Phase.FAILED,
    StopReason.INTERRUPTED: Phase.INTERRUPTED,
}
_NEXT_STEPS = {
    StopReason.TOLERANCE: "Use the {goal}, or run again with a lower tolerance to refine it.",
    StopReason.BUDGET: "Raise the budget and run again.",
    StopReason.MAX_ROUNDS: "Raise max_rounds and run again.",
    StopReason.EXHAUSTED: "Accept this error, or raise max_samples if more points can be run.",
    StopReason.NOISE: "Accept this error, or make the simulator less noisy in a new campaign.",
    StopReason.STALLED: "Accept this error, or try another model or warp on the same runs.",
    StopReason.FAILURES: "Fix the cause of the failures, then run with --retry-failed.",
    StopReason.FAILURE_REGION: "For an answer over all inputs, fix the simulator "
    "where it fails, then run with --retry-failed.",
    StopReason.FAILURE_CODE: "Add the value to failure_values or valid_values, and run again.",
    StopReason.POLICY: "Run again with another policy to go further.",
    StopReason.FITTED: "Use the surrogate. To bound its error, add runs with redouble ask.",
    StopReason.ERROR: "Fix the cause and run again. No finished run is repeated.",
}


class Review:
    """A summary of a campaign for its reports. All text is plain, without markup."""

    def __init__(self, state: CampaignState, *, has_driver: bool) -> None:
        self.state = state
        self.result = Result(state)
        self.warnings = self.result.warnings
        self.in_seconds = state.start.costs is None
        self.goal = get_fitted_goal(state)
        self.is_table_fit = self.result.stop_reason == StopReason.FITTED  # no new runs
        self.is_complete = self.result.stop_reason == StopReason.EXHAUSTED and is_complete(state)
        has_tolerance = state.rounds and not self.is_table_fit and not self.is_complete
        self.tolerance = get_allowed_error(state) if has_tolerance else None
        self.finished_counts = state.finished_counts
        if state.stopped:
            self.phase = _ABNORMAL_PHASES.get(state.stopped.reason, Phase.FINISHED)
        elif state.start.external:
            self.phase = Phase.WAITING
        else:
            self.phase = Phase.RUNNING if has_driver else Phase.INTERRUPTED

    @classmethod
    def read(
        cls, directory: Path, reader: Callable[[Path], CampaignState] = CampaignState.read
    ) -> Self:
        # Check before and after the read, so that a driver that starts or exits counts as live.
        had_driver = find_live_holder(directory) is not None
        state = reader(directory)
        return cls(state, has_driver=had_driver or find_live_holder(directory) is not None)

    @property
    def has_ended(self) -> bool:
        return self.phase not in (Phase.RUNNING, Phase.WAITING)

    @property
    def outcome(self) -> str:
        """A short status by which MLflow runs can be filtered."""
        if self.phase is not Phase.FINISHED:
            return self.phase.value
        if self.result.stop_reason == StopReason.TOLERANCE:
            return "converged"
        if self.result.stop_reason == StopReason.FAILURE_REGION:
            return "limited by failed runs"
        return "not converged" if self.tolerance else "finished"

    @property
    def headline(self) -> str:
        if self.is_table_fit:
            return "Fitted to existing runs"
        if self.is_complete:
            return "Every point has been run"
        if self.outcome == "finished":
            return "Finished, with no tolerance to meet"
        return "Waiting for results" if self.phase is Phase.WAITING else self.outcome.capitalize()

    @property
    def explanation(self) -> str:
        state = self.state
        if state.stopped:
            message = state.stopped.message
        elif self.phase is Phase.INTERRUPTED:
            message = "The driver was killed. Every finished run is saved."
        else:
            pending = sum(state.pending_counts)
            message = f"Round {len(state.rounds) + 1} has {pending:,} runs to go."
            message = message if pending else "The model is being fitted."
        if self.outcome == "converged" or self.is_complete or self.result.error is None:
            return message
        suffix = f", against a tolerance of {format_tolerance(state)}" if self.tolerance else ""
        subject = f"The {self.goal.error_name} for {describe_subject(state)}"
        return f"{message} {subject} is {summary.describe_error(state)}{suffix}."

    @property
    def cost_summary(self) -> str:
        if self.is_table_fit and not self.result.cost:
            return f"no simulator time, and {format_duration(self.state.wall_seconds)} for the fit"
        budget = self.state.start.settings.budget
        limit = "" if budget is None else f" (the budget is {self._format_cost(budget)})"
        return (
            f"{self._format_cost(self.result.cost)}{limit} for {sum(self.finished_counts):,} runs, "
            f"in {format_duration(self.state.wall_seconds)} of wall time"
        )

    @property
    def next_step(self) -> str:
        reason = self.result.stop_reason
        if advice := explain_unreachable(self.state):
            return advice
        if self.phase is Phase.RUNNING:
            step = "Let it run."
        elif self.phase is Phase.WAITING:
            step = "Run the points from redouble ask, and give the results to redouble tell."
        elif reason is None or self.phase is Phase.INTERRUPTED:
            step = "Run it again to continue."
        elif self.is_complete:
            step = "Use the runs. No point is left to try."
        elif reason == StopReason.STALLED and self.result.error is None:
            step = "Change what is asked, and run again. Every run is kept."
        else:
            step = _NEXT_STEPS[reason].format(goal=self.goal.name)
        if self.tolerance and (further_cost := self.result.further_cost):
            estimate = self._format_cost(float(f"{further_cost:.2g}"))
            step += f" Reaching the tolerance should take roughly {estimate} more."
        return step

    @property
    def answer_rows(self) -> list[tuple[str, str]]:
        """(label, value) pairs that state the goal's result."""
        return _capitalise_labels(summary.summarise_answer(self.state) if self.state.rounds else {})

    @property
    def validation_rows(self) -> list[tuple[str, str]]:
        return _capitalise_labels(
            summary.summarise_validation(self.state) if self.state.rounds else {}
        )

    @property
    def history_rows(self) -> list[tuple[str, str]]:
        state, subject = self.state, describe_subject(self.state)
        facts = {
            "goal": f"the {self.goal.name} of {state.manifest.simulator}, for {subject}",
            **summary.summarise_runs(state),
            "cost": self.cost_summary,
        }
        if plan := state.open_plan:
            facts[f"round {plan.round}, unfinished"] = plan.reason
        return _capitalise_labels(facts)

    @property
    def facts(self) -> list[tuple[str, str]]:
        return [*self.answer_rows, *self.validation_rows, *self.history_rows]

    @cached_property
    def end_time(self) -> datetime | None:
        if self.state.stopped:
            return self.state.stopped.time
        if self.phase is not Phase.INTERRUPTED:
            return None
        return datetime.fromtimestamp((self.state.directory / JOURNAL_FILE).stat().st_mtime, UTC)

    @property
    def fingerprint(self) -> str:
        """A hash that changes when the report would, ignoring wall time and a batch's progress."""
        state = self.state
        ending = self.has_ended and (self.finished_counts, state.stopped and self.explanation)
        progress = len(state.rounds), self.outcome, ending or None
        key = *progress, state.start.settings, state.start.version, load_units(state)
        return f"{zlib.crc32(repr(key).encode()):08x}"

    def _format_cost(self, cost: float) -> str:
        unit = "of simulator time" if self.in_seconds else "cost units"
        return f"{format_cost(cost, self.in_seconds)} {unit}"


def _capitalise_labels(facts: dict[str, str]) -> list[tuple[str, str]]:
    return [(label[0].upper() + label[1:], text) for label, text in facts.items()]
