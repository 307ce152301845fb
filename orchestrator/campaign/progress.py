"""Reports a running campaign on stderr."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import rich.progress

from redouble.orchestrator.display.terminal import Terminal
from redouble.orchestrator.display.text import format_duration
from redouble.orchestrator.goals.registry import get_goal
from redouble.orchestrator.planning.result_warnings import describe_outliers, describe_subject
from redouble.orchestrator.report.progress_lines import format_result_lines, format_round
from redouble.orchestrator.result import Result
from redouble.orchestrator.runs import FIRST_EXTRA_INDEX, Evaluations
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState


class Progress(Terminal):
    def __init__(self, *, enabled: bool) -> None:
        super().__init__(enabled=enabled)
        self._warned: set[str] = set()
        self._last_rate: float | None = None

    def print_start(self, state: CampaignState) -> None:
        run_count, name = sum(state.finished_counts), f"{state.manifest.name} in {state.directory}"
        heading = f"Continuing {name}, after {run_count} runs" if run_count else f"Starting {name}"
        self.print_message(heading, "bold")
        tasks = state.manifest.tasks
        goal = get_goal(state)
        task_text = "" if tasks == ("default",) else f"Tasks: {', '.join(tasks)}. "
        self.print_message(f"{task_text}Goal: the {goal.name} of {describe_subject(state)}.")
        if (count := sum(state.pending_counts)) and state.open_plan is None:
            self.print_message(f"{count} runs have no result in the journal, and are made again.")

    def print_round(self, state: CampaignState, summary: Round) -> None:
        self.print_message(format_round(state, summary))
        warnings = dict.fromkeys(describe_outliers(state, summary.suspects))
        self.print_warnings(warning for warning in warnings if warning not in self._warned)
        self._warned.update(warnings)

    def print_warnings(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.print_message(f"Warning: {warning}")

    def print_result(self, result: Result, ui_command: str | None) -> None:
        self.print_message(f"\n{result.message}", "bold")
        for line in format_result_lines(result):
            self.print_message(line)
        if ui_command:
            self.print_message(f"Review it with: {ui_command}")

    @contextmanager
    def show_batch(self, state: CampaignState) -> Iterator[Callable[[Sequence[Evaluations]], None]]:
        """Show a bar with an ETA. Yield a callback for new results, to be called when idle too."""
        counts = state.pending_counts
        # Weighting by cost keeps the ETA right when cheap and expensive runs are mixed.
        weights = state.unit_costs or (1.0,) * len(counts)
        total = sum(count * weight for count, weight in zip(counts, weights, strict=True))
        label = f"round {len(state.rounds) + 1}"
        start_time = time.monotonic()
        run_count, work, speculative_count = 0, 0.0, 0
        bar = rich.progress.Progress(
            rich.progress.TextColumn(label),
            rich.progress.BarColumn(),
            rich.progress.TextColumn("{task.description}"),
            console=self.console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=not self.console.is_terminal,
        )
        bar_id = bar.add_task("", total=total)

        def advance(blocks: Sequence[Evaluations]) -> None:
            nonlocal run_count, work, speculative_count
            for block in blocks:
                unplanned = block.indices[block.indices >= state.sizes[block.task]]
                speculative = int((unplanned < FIRST_EXTRA_INDEX).sum())
                speculative_count += speculative
                run_count += len(block.indices) - speculative
                work += (len(block.indices) - speculative) * weights[block.task]
            now = time.monotonic()
            rate = work / (now - start_time) if work else self._last_rate
            eta = f", ETA {format_duration(max(total - work, 0) / rate)}" if rate else ""
            text = f"{run_count}/{sum(counts)} runs{eta}"
            text += f", {speculative_count} ahead" if speculative_count else ""
            bar.update(bar_id, completed=work, description=text)
            if bar.disable:
                activity.text = f"{label}: {text}"

        with bar, self.show_activity("") as activity:
            advance([])
            yield advance
        if state.rounds:  # the first batch also waited for Ray to start
            self._last_rate = work / (time.monotonic() - start_time)
