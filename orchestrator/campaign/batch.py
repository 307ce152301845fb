"""Evaluates a round's pending points, journalling each result as it arrives."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from redouble.orchestrator.campaign.progress import Progress
from redouble.orchestrator.campaign.signals import Signals
from redouble.orchestrator.dispatch.allocation import select_valid_results
from redouble.orchestrator.dispatch.pool import Pool
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations
from redouble.orchestrator.storage.records import Stopped, StopReason
from redouble.orchestrator.storage.spool import (
    list_unconfirmed_logs,
    read_unconfirmed_log,
    write_rescue_file,
)
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store, open_store
from redouble.simulators.errors import NO_RETRY

# Below both counts a failure rate is too uncertain: at the default limit, 8 runs must have failed.
_MIN_RUN_COUNT = 15
_MIN_FAILURE_COUNT = 8


class Batch(ExitStack):
    """A round's pending runs. `stop` is set if too many failed; a signal only ends the batch."""

    def __init__(
        self,
        store: Store,
        pool: Pool,
        signals: Signals,
        progress: Progress,
        fill_idle_workers: Callable[[], None],
    ) -> None:
        super().__init__()
        self._fill_idle_workers = fill_idle_workers  # submits speculative runs to idle workers
        self._store, self._pool, self._signals, self._progress = store, pool, signals, progress
        self._planned = store.state.pending_counts
        self._done: Counter[int] = Counter()
        self._failed: Counter[int] = Counter()
        self._is_writable = True
        self._update_progress = self.enter_context(progress.show_batch(store.state))
        self.stop: Stopped | None = None

    def dispatch(self) -> Iterator[list[Evaluations]]:
        """Yield results as they arrive. A worker gets new points once its last are journalled."""
        for results in self._pool.evaluate(self._store.state.list_pending()):
            yield results
            if self._signals.must_abort:
                self._pool.abort()
            elif self.stop or self._signals.received or not self._is_writable:
                self._pool.drain()
            else:
                self._fill_idle_workers()
        self._store.raise_if_unwritable()

    def record_results(self, results: list[Evaluations]) -> None:
        state, done, failed = self._store.state, self._done, self._failed
        was_writable = self._is_writable
        with self._signals.uninterruptible():
            blocks, self._is_writable = journal_results(self._store, results, self._signals)
        self._pool.delete_journalled_copies()
        if was_writable and not self._is_writable:
            message = "The journal cannot be written. Finishing the runs in flight."
            self._progress.print_message(message)
        for block in blocks:
            done[block.task] += len(block.indices)
            failed[block.task] += len(block.errors)
        self._update_progress(blocks)
        for task in {block.task for block in blocks if block.errors}:
            # Failures return sooner than results, so runs in flight count as successes.
            in_flight = min(max(self._planned[task] - done[task], 0), self._pool.get_capacity(task))
            if not self.stop:
                self.stop = _check_failure_rate(state, task, failed[task], done[task], in_flight)


def journal_results(
    store: Store, results: list[Evaluations], signals: Signals, *, apply: bool = True
) -> tuple[list[Evaluations], bool]:
    """Append `results`. Return the journalled blocks, and whether the journal is still writable."""
    blocks = _enforce_width(results, len(store.state.outputs))
    if signals.must_abort:
        blocks = _drop_failures(blocks)
    return blocks, store.add_evaluations(blocks, apply=apply)


def recover_unconfirmed_results(directory: Path, notify: Callable[[str], None]) -> None:
    """Journal the valid results that awaited Slurm's confirmation when a driver died."""
    if not list_unconfirmed_logs(directory):
        return
    with open_store(directory, create=None, notify=notify) as store:
        for path in list_unconfirmed_logs(directory):  # again, now that the lock is held
            try:
                results, is_aborted = read_unconfirmed_log(path)
                valid = select_valid_results(results, is_aborted=is_aborted)
                if blocks := [result.block for result in valid]:
                    width = len(store.state.outputs)
                    write_rescue_file(store.state, _enforce_width(blocks, width))
                path.unlink()
            except OSError as error:
                raise CampaignError(f"Cannot recover {path}: {error.strerror}.") from None
            store.recover_spooled_results(notify)
            if len(valid) < len(results):
                notify(
                    f"Slurm may have signalled job {results[0].job_id} during its last runs. "
                    "They may have stopped early, so they will be made again."
                )


def build_failure_stop(state: CampaignState, task: int, failed: int, total: int) -> Stopped:
    """Return a stop that quotes the first of the task's latest `failed` errors."""
    index, cause = list(state.samples[task].errors.items())[-failed]
    return Stopped(
        reason=StopReason.FAILURES,
        message=f"{failed} of {total} runs of task {state.manifest.tasks[task]!r} failed. "
        f"The first, at index {index}:\n{cause}\n"
        "After a fix, run again with --retry-failed, or run(retry_failed=True).",
    )


def _check_failure_rate(
    state: CampaignState, task: int, failed_in_batch: int, done_in_batch: int, in_flight: int
) -> Stopped | None:
    """Return a stop if the task exceeds `max_failure_rate` in this batch or in the campaign."""
    rate = state.start.settings.max_failure_rate
    overall = (state.failures[task], state.finished_counts[task] - state.imported_counts[task])
    # One malformed result may be specific to its point; two, with no success, are a setup error.
    if rate < 1 and 2 <= overall[0] == overall[1]:
        causes = state.samples[task].errors.values()
        if all(NO_RETRY in cause for cause in causes):
            return build_failure_stop(state, task, overall[0], int(overall[1]))
    for failed, done in ((failed_in_batch, done_in_batch), overall):
        is_significant = failed > rate * _MIN_RUN_COUNT or failed >= _MIN_FAILURE_COUNT
        if is_significant and failed > rate * (done + in_flight):
            return build_failure_stop(state, task, failed, int(done))
    return None


def _drop_failures(blocks: list[Evaluations]) -> list[Evaluations]:
    """Drop failed runs, which stay pending: the driver's signal may have caused the failures."""
    successes = (block.select(~np.isin(block.indices, list(block.errors))) for block in blocks)
    return [block for block in successes if len(block.indices)]


def _enforce_width(blocks: list[Evaluations], width: int) -> list[Evaluations]:
    """Fail results that do not have `width` outputs. If `width` is 0, the first result sets it."""
    checked = []
    for block in blocks:
        if len(block.errors) < len(block.indices):
            width = width or block.outputs.shape[1]
            if block.outputs.shape[1] != width:
                causes = {
                    index: f"returned {row.tolist()}, where earlier runs gave {width} outputs"
                    for index, row in zip(block.indices.tolist(), block.outputs, strict=True)
                }
                empty = np.empty((len(block.indices), 0))
                block = replace(block, outputs=empty, errors={**causes, **block.errors})
        checked.append(block)
    return checked
