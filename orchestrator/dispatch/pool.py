"""The worker pool interface, with the logic that does not depend on Ray."""

import math
import resource
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from redouble.orchestrator.dispatch.allocation import Sentinel, get_own_allocation
from redouble.orchestrator.dispatch.evaluator import Evaluator, Outcome, count_points
from redouble.orchestrator.dispatch.scheduling import Backlog, ChunkSizer
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, IndexArray, Request
from redouble.orchestrator.settings import Execution
from redouble.orchestrator.storage.spool import UnconfirmedLog, UnconfirmedResult
from redouble.orchestrator.storage.store import Store

TICK_SECONDS = 0.1
OUTAGE_PAUSE_SECONDS = 1.0
OUTAGE_TIMEOUT_SECONDS = 30.0
SHORT_POLL_SECONDS = 5.0  # replaces poll_interval while a job is ending or a long run is held
_LONG_RUN_SECONDS = 300.0


class _HeldChunk(NamedTuple):
    """Finished runs that wait for the next query to Slurm. Times are on the monotonic clock."""

    backlog: Backlog
    rows: IndexArray
    outcomes: Sequence[Outcome]
    successes: list[Evaluations]  # as they are in the log of unconfirmed results
    started: float
    ended: float


class Pool(ABC):
    """Evaluates batches, retrying failures, until its `open_pool` block ends."""

    def __init__(
        self, evaluator: Evaluator, execution: Execution, notify: Callable[[str], None]
    ) -> None:
        self._evaluator = evaluator
        self._execution = execution
        self._notify = notify
        self._sizers = [
            ChunkSizer(vectorised=evaluator.simulator.vectorised, timeout=execution.timeout)
            for _ in evaluator.simulator.tasks
        ]
        self._backlogs: list[Backlog] = []
        self._draining = self._aborting = False
        self._error: CampaignError | None = None
        self._outage_start: float | None = None
        self._paused_until = 0.0
        self._sent_messages: set[str] = set()

        self._allocation = get_own_allocation()
        self._held: list[_HeldChunk] = []
        self._held_counts: Counter[Backlog] = Counter()
        self._held_points: set[tuple[int, int]] = set()  # task and index
        self._holds_long_run = False
        self._unconfirmed_log: UnconfirmedLog | None = None
        self._sentinel = Sentinel()
        self._signalled_at = -math.inf  # when the sentinel's signal was detected

    def evaluate(self, requests: Sequence[Request]) -> Iterator[list[Evaluations]]:
        """Yield final outcomes as soon as they exist, and an empty list periodically while none do.

        A worker gets new points only after the caller has consumed its last results. Points that
        `add` has started are not repeated, and those not in `requests` may continue afterwards.
        """
        self._draining = self._aborting = False
        self._error = self._outage_start = None
        added = [backlog for backlog in self._backlogs if backlog.unfinished_count]
        requests, awaited = _exclude_added(requests, added)
        batch = [self._create_backlog(request) for request in self._sort_by_cost(requests)]
        self._backlogs = [*batch, *added]
        self._start_batch()

        def is_done() -> bool:
            if self._draining:
                return not self._is_busy()
            return not awaited and not any(backlog.unfinished_count for backlog in batch)

        def is_remainder_held() -> bool:
            return awaited <= self._held_points and all(
                backlog.unfinished_count == self._held_counts[backlog] for backlog in batch
            )

        try:
            while not self._aborting and not is_done():
                results = self.advance()
                if self._held and is_remainder_held():
                    results += self._release_held()
                for block in results if awaited else ():
                    awaited -= {(block.task, index) for index in block.indices.tolist()}
                yield results
        finally:
            is_interrupted = self._aborting or self._draining or not is_done()
            final_results = self.abandon() if is_interrupted else []
        if final_results:
            yield final_results
        if self._error is not None and not self._aborting:
            raise self._error

    def add(self, request: Request) -> None:
        """Queue `request` behind the batch. Its outcomes come from `evaluate` or `advance`."""
        self._backlogs = [backlog for backlog in self._backlogs if backlog.unfinished_count]
        self._backlogs.append(self._create_backlog(request))

    def get_idle_capacity(self, task: int) -> int:
        """Return how many points of `task` the idle workers could take."""
        return 0

    def is_idle(self) -> bool:
        return not self._get_waiting() and not self._is_busy()

    def attach(self, store: Store) -> None:
        """Give the pool the campaign directory, for the work that must outlive the driver."""
        if self._allocation and not self._unconfirmed_log:
            self._unconfirmed_log = UnconfirmedLog(store.state)

    def delete_journalled_copies(self) -> None:
        """Call after journalling results, of which the pool may have kept a copy on the disk."""
        if self._unconfirmed_log:
            self._unconfirmed_log.delete_journalled()

    def close(self) -> None:
        self._sentinel.close()

    def abandon(self) -> list[Evaluations]:
        """Discard the points that are in flight or waiting, and return the finished results."""
        finished = self._release_held()
        if self._take_held() and self._unconfirmed_log:
            # Slurm is unreachable, so the log stays for the next driver to query.
            self._unconfirmed_log.start_new_file()
        self._backlogs = []
        return finished

    def drain(self) -> None:
        """Dispatch no more points: `evaluate` ends when the evaluations in flight have finished."""
        self._draining = True

    def abort(self) -> None:
        """Make `evaluate` yield the finished results and end. Evaluations in flight are lost."""
        self._aborting = True
        self._mark_log_aborted()

    @abstractmethod
    def get_capacity(self, task: int) -> int:
        """Return how many evaluations of `task` can currently run at once."""

    @abstractmethod
    def advance(self) -> list[Evaluations]:
        """Dispatch points, and return the first results, or none after about `TICK_SECONDS`."""

    def _start_batch(self) -> None:  # noqa: B027
        """Hook that is called after a batch's backlogs are created."""

    def _create_backlog(self, request: Request) -> Backlog:
        order = self._order_rows(request)
        return Backlog(request, order, self._execution, self._sizers[request.task])

    def _order_rows(self, request: Request) -> IndexArray:
        return np.arange(len(request.indices))

    def _is_busy(self) -> bool:
        return bool(self._held)

    def _get_waiting(self) -> list[Backlog]:
        backlogs = [] if self._draining else self._backlogs
        return [backlog for backlog in backlogs if backlog.waiting_count]

    def _notify_once(self, message: str) -> None:
        if message not in self._sent_messages:
            self._sent_messages.add(message)
            self._notify(message)

    def _is_paused(self) -> bool:
        return time.monotonic() < self._paused_until

    def _fail_batch(self, message: str) -> None:
        """Make `evaluate` raise CampaignError once the evaluations in flight have finished."""
        self._error = self._error or CampaignError(message)
        self.drain()

    def _record_outcomes(
        self, backlog: Backlog, rows: IndexArray, outcomes: Sequence[Outcome]
    ) -> list[Evaluations]:
        self._observe_outcomes(backlog, outcomes)
        return backlog.record_outcomes(rows, outcomes)

    def _observe_outcomes(self, backlog: Backlog, outcomes: Sequence[Outcome]) -> None:
        if outcomes and outcomes[-1].unavailable:
            self._record_outage(str(outcomes[-1].error))
        elif outcomes:
            self._outage_start = None
            backlog.sizer.observe(outcomes)

    def _discard_if_signalled(self, backlog: Backlog, rows: IndexArray, started: float) -> bool:
        """Requeue `rows` and return True if a job-wide signal arrived after `started`."""
        if signum := self._sentinel.detect_signal():
            self._signalled_at = time.monotonic()
            self._report_interruption(f"The scheduler has signalled this job ({signum.name}).")
            self._mark_log_aborted()
        if is_signalled := started < self._signalled_at:
            backlog.requeue(rows)
        return is_signalled

    def _report_interruption(self, cause: str) -> None:
        self._notify_once(
            f"{cause} The runs that were in flight may have stopped early, so they will be made "
            "again."
        )

    def _mark_log_aborted(self) -> None:
        if self._held and self._unconfirmed_log:
            self._unconfirmed_log.mark_aborted()

    def _add_held_chunk(
        self, backlog: Backlog, rows: IndexArray, outcomes: Sequence[Outcome], started: float
    ) -> None:
        """Keep outcomes until Slurm confirms that it did not signal their runs."""
        self._observe_outcomes(backlog, outcomes)
        rows, unstarted_rows = np.split(rows, [count_points(outcomes)])
        backlog.requeue(unstarted_rows)
        ended = time.monotonic()
        successes = backlog.list_successes(rows, outcomes)
        if self._allocation and self._unconfirmed_log:
            times = self._allocation.convert_to_slurm_clock(started, ended)
            for block in successes:
                result = UnconfirmedResult(self._allocation.job_id, *times, block)
                self._unconfirmed_log.append(result)
        self._held.append(_HeldChunk(backlog, rows, outcomes, successes, started, ended))
        self._held_counts[backlog] += len(rows)
        indices = backlog.build_chunk(rows).indices.tolist()
        self._held_points.update((backlog.task, index) for index in indices)
        self._holds_long_run |= ended - started > _LONG_RUN_SECONDS

    def _release_held_if_due(self, *, has_runs_in_flight: bool) -> list[Evaluations]:
        if self._unconfirmed_log:
            self._unconfirmed_log.flush()
        is_due = self._get_query_delay(has_runs_in_flight=has_runs_in_flight) <= 0
        return self._release_held() if is_due else []

    def _get_query_delay(self, *, has_runs_in_flight: bool) -> float:
        """Return the seconds until the next query to Slurm; infinite while no result is held."""
        if not self._allocation or not self._held:
            return math.inf
        interval = self._execution.poll_interval
        if self._draining and not has_runs_in_flight:
            interval = 0
        elif self._holds_long_run:
            interval = min(interval, SHORT_POLL_SECONDS)
        return self._allocation.queried_at + interval - time.monotonic()

    def _release_held(self) -> list[Evaluations]:
        """Query Slurm, and record each held run unless it was in flight during a signal."""
        if not self._allocation or not self._held:
            return []
        if log := self._unconfirmed_log:
            log.flush()
        if not self._allocation.refresh():
            return []
        finished, confirmed = [], []
        for backlog, rows, outcomes, successes, started, ended in self._take_held():
            if state := self._allocation.find_interruption(started, ended):
                self._report_interruption(f"Slurm has signalled this job ({state}).")
                backlog.requeue(rows)
            else:
                finished += backlog.record_outcomes(rows, outcomes)
                confirmed += successes
        if log:
            log.save_confirmed(confirmed)
            self._allocation.measure_clock_offset()
        return finished

    def _take_held(self) -> list[_HeldChunk]:
        held, self._held = self._held, []
        self._held_counts.clear()
        self._held_points.clear()
        self._holds_long_run = False
        return held

    def _record_outage(self, cause: str) -> None:
        now = time.monotonic()
        self._paused_until = now + OUTAGE_PAUSE_SECONDS
        if self._outage_start is None:
            self._outage_start = now
            self._notify(f"The simulator is unavailable, and will be tried again: {cause}")
        elif now > self._outage_start + OUTAGE_TIMEOUT_SECONDS:
            self._fail_batch(
                f"The simulator is still unavailable: {cause}\n"
                "Every finished run is saved; run again when it is back."
            )

    def _sort_by_cost(self, requests: Sequence[Request]) -> list[Request]:
        """Sort expensive tasks first, so that short runs fill the gaps at the batch's end."""
        for request in requests:
            sizer = self._sizers[request.task]
            if sizer.seconds_per_point is None:
                sizer.seconds_per_point = request.expected_seconds
        if all(request.expected_seconds is not None for request in requests):
            return sorted(requests, key=lambda request: -(request.expected_seconds or 0))
        # Without declared costs, assume that tasks are listed from coarse to fine.
        costs = self._evaluator.simulator.costs or range(len(self._sizers))
        return sorted(requests, key=lambda request: -costs[request.task])


def _exclude_added(
    requests: Sequence[Request], added: Sequence[Backlog]
) -> tuple[list[Request], set[tuple[int, int]]]:
    """Return `requests` without the points in `added`, and those points' (task, index) pairs."""
    remaining, in_progress = [], set()
    for request in requests:
        started = [other.get_unfinished_indices() for other in added if other.task == request.task]
        is_new = ~np.isin(request.indices, np.concatenate([[], *started]))
        in_progress |= {(request.task, index) for index in request.indices[~is_new].tolist()}
        if is_new.any():
            remaining.append(replace(request, indices=request.indices[is_new], x=request.x[is_new]))
    return remaining, in_progress


class InProcessPool(Pool):
    """Evaluates in the driver, which allows debugging. It cannot survive a crash or a hang."""

    def __init__(
        self,
        evaluator: Evaluator,
        execution: Execution,
        notify: Callable[[str], None],
        is_driver_signalled: Callable[[], bool],
    ) -> None:
        super().__init__(evaluator, execution, notify)
        self._is_driver_signalled = is_driver_signalled
        self._sentinel.start()

    def get_capacity(self, task: int) -> int:
        return 1

    def advance(self) -> list[Evaluations]:
        finished = []
        if self._is_paused() or not self._get_waiting():
            time.sleep(TICK_SECONDS)
        else:
            finished = self._run_chunk(self._get_waiting()[0])
        return finished + self._release_held_if_due(has_runs_in_flight=False)

    def _run_chunk(self, backlog: Backlog) -> list[Evaluations]:
        rows = backlog.take_rows(worker_count=1)
        child_usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        started = time.monotonic()
        with self._release_in_background() as released:
            outcomes = self._evaluator.run(backlog.build_chunk(rows), started)
        has_children = resource.getrusage(resource.RUSAGE_CHILDREN) != child_usage
        # A function without child processes is unaffected by a signal that the driver handled.
        is_exposed = has_children or not self._is_driver_signalled()
        if is_exposed and self._discard_if_signalled(backlog, rows, started):
            return released
        if self._allocation and has_children:
            self._add_held_chunk(backlog, rows, outcomes, started)
            return released
        return released + self._record_outcomes(backlog, rows, outcomes)

    @contextmanager
    def _release_in_background(self) -> Iterator[list[Evaluations]]:
        """Query Slurm on a timer during a run, which may last until the job is killed."""
        released: list[Evaluations] = []
        if not self._held:
            yield released
            return
        delay = min(self._get_query_delay(has_runs_in_flight=True), threading.TIMEOUT_MAX)
        timer = threading.Timer(delay, lambda: released.extend(self._release_held()))
        timer.start()
        try:
            yield released
        finally:
            timer.cancel()
            timer.join()
