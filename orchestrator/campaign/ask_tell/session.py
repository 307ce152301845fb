"""One ask or one tell, on an open campaign directory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from redouble.gp.display import Summarised, Summary
from redouble.orchestrator.campaign.ask_tell.new_results import NewResults, read_new_results
from redouble.orchestrator.campaign.ask_tell.rows import build_pending_frame
from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.campaign.refit import check_other_outputs
from redouble.orchestrator.campaign.rounds import Loop
from redouble.orchestrator.data.importing.simulator_inference import require_results
from redouble.orchestrator.data.tables.reading import TableSource
from redouble.orchestrator.data.tables.units import load_units, save_units
from redouble.orchestrator.display.text import format_count, format_names
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.registry import build_fitted_data, get_goal
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.outliers import find_suspects
from redouble.orchestrator.planning.policies import Policy
from redouble.orchestrator.planning.result_warnings import describe_outliers, get_outliers
from redouble.orchestrator.report.status import format_task_counts
from redouble.orchestrator.result import Result
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.records import (
    Deferred,
    ImportedFailures,
    Retracted,
    Started,
    Stopped,
    StopReason,
)
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store
from redouble.orchestrator.tracking import Tracker
from redouble.simulators.base import Simulator


@dataclass(frozen=True)
class Receipt(Summarised):
    """What `Campaign.tell` did with a table.

    Attributes:
        recorded: the new outcomes, failures included.
        failed: the failures among them.
        repeated: the rows that were already known.
        skipped: the rows without a complete result.
        pending: the points that `ask` would now give.
        stop_reason: why the campaign has stopped, or None while it continues.
        warnings: messages about the table, and about suspect runs (outliers).
        replaced: the results that were corrected.
    """

    recorded: int
    failed: int
    repeated: int
    skipped: int
    pending: int
    stop_reason: StopReason | None
    warnings: tuple[str, ...]
    replaced: int = 0

    def _build_summary(self) -> Summary:
        names = ("failed", "replaced", "repeated", "skipped")
        facts = [(name, f"{count:,}") for name in names if (count := getattr(self, name))]
        pending = f"{self.pending:,}"
        facts.append(("stopped", self.stop_reason) if self.stop_reason else ("pending", pending))
        return Summary(f"Recorded {format_count(self.recorded, 'run')}.", facts, (), self.warnings)


@dataclass
class Session:
    store: Store
    build_started: Callable[[], Started]  # this session's settings, given the current journal
    simulator: Simulator
    policy: Policy | None
    tracker: Tracker
    progress: Progress

    def ask(self, *, retry_failed: bool, skip_pending: bool) -> pd.DataFrame:
        if skip_pending:
            self._defer_pending()
        stop = self._advance(retry_failed=retry_failed, is_ask=True)
        frame = build_pending_frame(self.store.state)
        return frame.iloc[:0] if stop else frame

    def tell(self, source: TableSource, *, replace: bool) -> Receipt:
        state = self.store.state
        if not any(state.sizes) and not any(state.outcomes):
            raise CampaignError(f"Nothing has been asked in {state.directory} yet. Ask first.")
        try:
            new = read_new_results(source, state, self.build_started(), replace=replace)
        except CampaignError as error:
            raise CampaignError(f"{error}\nNothing was recorded.") from None
        if new.blocks:
            save_units(state, new.units)
        added = [block for block in new.blocks if not block.replaces]
        corrections = [block for block in new.blocks if block.replaces]
        self.store.add_evaluations(added)
        self.store.raise_if_unwritable()
        for block in corrections:
            self.store.write(block)
        recorded = sum(len(block.indices) for block in added)
        replaced = sum(len(block.indices) for block in corrections)
        failed = sum(len(block.errors) for block in added)
        skipped, warnings = new.blank + new.unfinished, list(new.warnings)
        untimed = sum(int(np.isnan(block.seconds).sum()) for block in added)
        if untimed and self.build_started().costs is None:
            warnings.append(
                f"The cost is in seconds, and {untimed} runs without seconds add nothing to it."
            )
        counts = {
            "of them failed": failed,
            "replaced": replaced,
            "already known": new.repeated,
            "left blank": skipped,
        }
        details = "".join(f", {count} {text}" for text, count in counts.items() if count)
        self.progress.print_message(f"Recorded {format_count(recorded, 'run')}{details}.")
        self.progress.print_warnings(warnings)
        round_count = len(state.rounds)
        stop = self._advance()
        if len(state.rounds) > round_count:
            warnings += describe_outliers(state, get_outliers(state))
        elif new.blocks and state.rounds:
            warnings += self._warn_of_outliers(new)
        return Receipt(
            recorded=recorded,
            failed=failed,
            repeated=new.repeated,
            skipped=skipped,
            pending=0 if stop else sum(state.pending_counts),
            stop_reason=stop.reason if stop else None,
            warnings=tuple(warnings),
            replaced=replaced,
        )

    def retract(self, task: int, index: int) -> None:
        samples, name = self.store.state.samples[task], self.store.state.manifest.tasks[task]
        if not isinstance(index, Integral) or isinstance(index, bool):
            raise CampaignError(f"A run's index must be a whole number, not {index!r}.")
        if samples.get_status(index) not in (Status.OK, Status.FAILED):
            raise CampaignError(f"Index {index} of task {name!r} has no outcome to retract.")
        self.store.write(Retracted(task=task, index=int(index)))
        is_pending = samples.get_status(index) == Status.PENDING
        self.progress.print_message(
            f"Retracted index {index} of task {name!r}." + " It is to be run again." * is_pending
        )
        self._advance()

    def fit(self, failed_points: Sequence[Sequence[Sequence[float]]]) -> Result:
        """Fit the runs so far, and plan none. `failed_points` are the table's failures, by task."""
        state, manifest = self.store.state, self.store.state.manifest
        output = state.get_steering_names(self.build_started())[0]
        require_results(state, len(manifest.tasks) - 1, output)
        units = load_units(state)
        ranges = (
            f"{units.format_heading(name)} "
            f"({', '.join(manifest.inputs.labels.get(name, ())) or f'{low:.4g} to {high:.4g}'})"
            for name, (low, high) in zip(manifest.input_names, manifest.inputs.bounds, strict=True)
        )
        outputs = [units.format_heading(name) for name in state.outputs]
        self.progress.print_message(f"Inputs: {', '.join(ranges)}.")
        self.progress.print_message(f"Outputs: {format_names(outputs)}.")
        if list(failed_points) != [samples.imported_failures for samples in state.samples]:
            self.store.write(ImportedFailures.model_validate({"x": failed_points}))
        self._advance(only_fit=True)
        return Result(state)

    def _defer_pending(self) -> None:
        state = self.store.state
        if not (pending := sum(state.pending_counts)):
            return
        targets = get_goal(state).targets
        # So that asking twice does not skip the next batch as well.
        has_results = state.outcomes != (state.rounds[-1].outcomes if state.rounds else None)
        if has_results and not any(map(state.find_missing_output, targets)):
            self.store.write(Deferred())
            message = f"Going on without {pending} runs. Tell them when they finish."
        else:
            message = "Nothing is skipped, because this batch has no results to go on with."
        self.progress.print_message(message)

    def _warn_of_outliers(self, new: NewResults) -> list[str]:
        """Warn of outliers among the `new` runs of an incomplete batch, and return the warnings."""
        state = self.store.state
        new_runs = {(block.task, index) for block in new.blocks for index in block.indices.tolist()}
        data = build_fitted_data(state, state.start)
        groups = [group for group in ModelSet(data).steering_groups if not group.is_reduced]
        outliers = [run for run in find_suspects(data, groups) if (run.task, run.index) in new_runs]
        self.progress.print_warnings(warnings := describe_outliers(state, outliers))
        return warnings

    def _advance(
        self, *, retry_failed: bool = False, only_fit: bool = False, is_ask: bool = False
    ) -> Stopped | None:
        """Refit and plan if the batch is complete. Repeating it adds nothing to the journal."""
        state, store = self.store.state, self.store
        started = self.build_started()
        if not state.starts or _dump_content(started) != _dump_content(state.start):
            store.write(started)
            self.tracker.update()
        loop = Loop(
            store,
            self.simulator,
            self.policy,
            count_workers=lambda: started.execution["workers"] or 1,
            track=lambda summary: self.progress.print_round(state, summary),
            compute_scope=self.progress.show_activity,
        )
        if retry_failed:
            loop.reopen_failures()
        if not any(state.pending_counts):
            self.tracker.update()  # MLflow loads while the model is fitted
        round_count = len(state.rounds)
        if state.is_corrected or only_fit:
            only_fit = only_fit or not (is_ask or any(state.sizes))  # only imported runs
            loop.refit_if_stale()
        if only_fit:
            message = f"Fitted {sum(state.finished_counts)} existing runs, and made no new one."
            stop: Stopped | None = Stopped(reason=StopReason.FITTED, message=message)
        elif (stop := loop.run()) is None and not started.external:
            message = "A result was corrected. Run again to continue."
            stop = Stopped(reason=StopReason.INTERRUPTED, message=message)
        has_refitted = len(state.rounds) > round_count
        if stop and (has_refitted or _dump_content(stop) != _dump_content(state.stopped)):
            store.write(check_other_outputs(state, stop, self.tracker, self.progress))
        elif stop is None and state.stopped:
            store.write(started)  # clears the previous stop reason
        if stop or has_refitted:
            self.tracker.update()
        if stop:
            self.progress.print_result(Result(state), self.tracker.get_ui_command())
        else:
            pending = format_task_counts(state.manifest.tasks, state.pending_counts)
            message = f"Round {len(state.rounds) + 1} waits for results: {pending}."
            self.progress.print_message(message)
        return stop


def get_default_costs(state: CampaignState, settings: Settings) -> tuple[float, ...] | None:
    """Return a cost of 1 per run, or None (cost in seconds) once every task has a timed run.

    With a budget the unit never switches to seconds, since that would change the budget's meaning.
    """
    in_seconds = bool(state.starts) and state.start.costs is None
    all_timed = all(samples.compute_mean_seconds() is not None for samples in state.samples)
    if in_seconds or (all_timed and settings.budget is None):
        return None
    return (1.0,) * len(state.samples)


def _dump_content(record: Started | Stopped | None) -> object:
    return record and record.model_dump(mode="json", exclude={"time", "suspects"})
