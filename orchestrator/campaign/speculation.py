"""Implements `fill_idle`: idle workers run the next points of the sequences speculatively."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from redouble.orchestrator.campaign.batch import journal_results
from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.campaign.signals import Signals
from redouble.orchestrator.dispatch.pool import Pool
from redouble.orchestrator.planning.capacity import find_new_indices, get_max_size
from redouble.orchestrator.planning.planner import check_budget
from redouble.orchestrator.runs import Evaluations, Request
from redouble.orchestrator.storage.store import Store

# A sequence may extend to this multiple of its planned size, or to this many runs per worker.
# Otherwise a fast task would make a million runs while a slow task finishes its batch.
_MAX_GROWTH = 4
_MAX_RUNS_PER_WORKER = 32


class SpeculativeScheduler:
    """Starts runs ahead of the plan, once it has a pool. They are journalled like planned runs."""

    _pool: Pool

    def __init__(self, store: Store, signals: Signals, progress: Progress) -> None:
        self.priority_tasks: tuple[int, ...] = ()  # the tasks that are likely to be doubled next
        self._store, self._state = store, store.state
        self._signals, self._progress = signals, progress
        self.is_open = False
        self._is_writable = True

    def open(self, pool: Pool) -> None:
        self._pool, self.is_open = pool, True

    def fill_idle_workers(self) -> None:
        """Give every idle worker a point, if the budget covers it and the pending runs."""
        state = self._state
        if not self.is_open or not self._is_writable or self._signals.received:
            return
        # Without a budget, a run of any other task is better than an idle worker.
        other_tasks = () if state.start.settings.budget is not None else range(len(state.samples))
        for task in (*sorted(self.priority_tasks, key=self._compute_progress), *other_tasks):
            if idle_count := self._pool.get_idle_capacity(task):
                self._submit_runs(task, idle_count)

    @contextmanager
    def run_in_background(self) -> Iterator[None]:
        """Keep the workers busy from another thread, while the block fits or plans.

        Results are journalled at once, but applied to the state only after the block ends.
        """
        if not self.is_open:
            yield
            return
        journalled: list[Evaluations] = []
        errors: list[BaseException] = []
        has_ended = threading.Event()

        def serve() -> None:
            try:
                while not has_ended.is_set() and not self._pool.is_idle():
                    journalled.extend(self._write_results(self._pool.advance()))
                    self.fill_idle_workers()
            except BaseException as error:
                errors.append(error)

        self.fill_idle_workers()
        thread = threading.Thread(target=serve, name="fill idle workers", daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._signals.uninterruptible():
                has_ended.set()
                thread.join()
                self._apply(journalled)
        if errors:
            raise errors[0]

    def close(self, *, wait: bool) -> None:
        """Stop submitting. If `wait`, collect the runs in flight; otherwise cancel them."""
        if not self.is_open:
            return
        self.is_open = False
        self._pool.drain()
        while wait and not self._pool.is_idle() and not self._signals.must_abort:
            self._record(self._pool.advance())
        self._record(self._pool.abandon())
        if count := sum(len(samples.speculative_indices) for samples in self._state.samples):
            message = f"Ended {count} runs that had only been filling idle workers."
            self._progress.print_message(message)
        for samples in self._state.samples:
            samples.speculative_indices.clear()

    def _compute_progress(self, task: int) -> float:
        """Return the task's runs over its planned size, so that tasks advance in proportion."""
        samples = self._state.samples[task]
        return (samples.run_count + len(samples.speculative_indices)) / max(samples.size, 1)

    def _submit_runs(self, task: int, max_count: int) -> None:
        state, samples = self._state, self._state.samples[task]
        capacity = self._pool.get_capacity(task)
        max_size = max(_MAX_GROWTH * samples.size, _MAX_RUNS_PER_WORKER * capacity)
        # The paper's model uses only complete doublings, so the budget must cover a whole one.
        if needs_doubling := state.start.model.needs_whole_nets and state.start.settings.budget:
            max_size = 2 * samples.size
        indices = find_new_indices(state, task, min(max_size, get_max_size(state, task)))
        if not needs_doubling:
            indices = indices[:max_count]
        while len(indices) and not self._can_afford(task, len(indices)):
            indices = indices[: 0 if needs_doubling else len(indices) // 2]
        if len(indices := indices[:max_count]):
            samples.speculative_indices.update(indices.tolist())
            x, required = state.get_points(task, indices), state.get_required_columns(state.start)
            self._pool.add(Request(task, indices, x, required=required))

    def _can_afford(self, task: int, run_count: int) -> bool:
        state = self._state
        if state.start.settings.budget is None:
            return True
        counts = list(state.pending_counts)
        counts[task] += run_count
        return state.unit_costs is not None and check_budget(state, counts) is None

    def _write_results(self, results: list[Evaluations]) -> list[Evaluations]:
        blocks, is_writable = journal_results(self._store, results, self._signals, apply=False)
        self._is_writable &= is_writable
        return blocks

    def _record(self, results: list[Evaluations]) -> None:
        with self._signals.uninterruptible():
            self._apply(self._write_results(results))

    def _apply(self, blocks: list[Evaluations]) -> None:
        for block in blocks:
            self._state.apply(block)
