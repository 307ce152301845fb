"""Tracks the chunks in flight on actors, and recovers them when an actor is late or lost."""

import heapq
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from itertools import count

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from redouble.orchestrator.dispatch.evaluator import (
    OOM_MESSAGE,
    SLICE_SECONDS,
    Outcome,
    count_points,
    skip_points,
)
from redouble.orchestrator.dispatch.ray.actor import LoggedChunk, read_log
from redouble.orchestrator.dispatch.ray.workers import (
    RAY_OOM_MESSAGE,
    CallbackQueue,
    Handler,
    Worker,
    WorkerSet,
    is_oom_kill,
)
from redouble.orchestrator.dispatch.scheduling import Backlog
from redouble.orchestrator.runs import Evaluations, IndexArray

_OVERDUE_SECONDS = 0.5
_LOG_TIMEOUT_SECONDS = 180.0  # longer than Ray takes to declare a silent node dead
_NODE_LOST = (ray.exceptions.NodeDiedError, ray.exceptions.TaskUnschedulableError)

RecordOutcomes = Callable[[Backlog, IndexArray, Sequence[Outcome], float], list[Evaluations]]


@dataclass(eq=False)
class _Call:
    worker: Worker
    backlog: Backlog
    rows: IndexArray  # the rows still in flight
    serial: int
    slot: int
    sent_at: float
    next_read_at: float  # when to read its log, if it is still in flight
    taken_count: int = 0  # outcomes already taken from the log
    lost_at: float | None = None
    timed_out: bool = False
    is_ray_oom_kill: bool = False  # Ray's memory monitor killed the actor


class CallTracker:
    def __init__(
        self,
        workers: WorkerSet,
        callbacks: CallbackQueue,
        *,
        record: RecordOutcomes,
        notify: Callable[[str], None],
        vectorised: bool,
        timeout: float | None,
    ) -> None:
        self._finished: list[Evaluations] = []
        self._workers = workers
        self._callbacks = callbacks
        self._record = record
        self._notify = notify
        self._vectorised = vectorised
        self._timeout = timeout
        self._read_log = ray.remote(num_cpus=0)(read_log)
        self._in_flight: set[_Call] = set()
        self._serials = count()
        self._free_slots: list[int] = []

    def __len__(self) -> int:
        return len(self._in_flight)

    def send(self, worker: Worker, backlog: Backlog, rows: IndexArray) -> None:
        slot = heapq.heappop(self._free_slots) if self._free_slots else len(self._in_flight)
        now, serial = time.monotonic(), next(self._serials)
        call = _Call(worker, backlog, rows, serial, slot, now, now + _OVERDUE_SECONDS)
        self._in_flight.add(call)
        reference = worker.handle.run.remote(serial, backlog.build_chunk(rows, slot))
        self._callbacks.register(reference, partial(self._on_return, call))

    def take_finished(self) -> list[Evaluations]:
        """Return the final outcomes since the last call."""
        finished, self._finished = self._finished, []
        return finished

    def check_deadlines(self) -> None:
        """Enforce the timeout, and free the points that wait on either side of a slow one."""
        now = time.monotonic()
        for call in list(self._in_flight):
            if call.lost_at is not None:
                if now > call.lost_at + _LOG_TIMEOUT_SECONDS:
                    self._handle_loss(call, None)
            elif self._timeout and now > call.sent_at + self._timeout + SLICE_SECONDS:
                call.timed_out = True
                self._workers.kill(call.worker)  # only a kill stops a running call
            elif len(call.rows) > 1 and not self._vectorised and now > call.next_read_at:
                call.next_read_at = float("inf")
                self._request_log(call, partial(self._on_overdue_log, call))

    def abandon(self) -> None:
        for call in list(self._in_flight):
            self._workers.kill(call.worker)
            self._remove_call(call)

    def _on_return(self, call: _Call, future: Future[list[Outcome]]) -> None:
        if call not in self._in_flight:
            return
        if future.exception() is None:
            self._workers.release(call.worker)
            self._remove_call(call)
            outcomes = skip_points(call.taken_count, future.result())
            self._finished += self._record(call.backlog, call.rows, outcomes, call.sent_at)
        else:
            call.lost_at = time.monotonic()
            call.is_ray_oom_kill = is_oom_kill(future.exception())
            self._workers.kill(call.worker)
            self._request_log(call, partial(self._on_crash_log, call))

    def _request_log(self, call: _Call, handler: Handler) -> None:
        strategy = NodeAffinitySchedulingStrategy(call.worker.node, soft=False)
        task = self._read_log.options(scheduling_strategy=strategy)
        self._callbacks.register(task.remote(call.worker.log, call.serial), handler)

    def _on_overdue_log(self, call: _Call, future: Future[LoggedChunk | None]) -> None:
        if call not in self._in_flight or future.exception() or (logged := future.result()) is None:
            return
        if logged.is_closed:
            self._take_outcomes(call, logged.outcomes)
        else:
            call.next_read_at = time.monotonic() + _OVERDUE_SECONDS

    def _take_outcomes(self, call: _Call, outcomes: list[Outcome]) -> None:
        """Record `outcomes`, and keep in flight only the rows that the actor was evaluating."""
        outcomes = skip_points(call.taken_count, outcomes)
        point_count = count_points(outcomes)
        finished, call.rows = call.rows[:point_count], call.rows[point_count:]
        call.taken_count += point_count
        if not self._vectorised:
            call.backlog.requeue(call.rows[1:])
            call.rows = call.rows[:1]
        self._finished += self._record(call.backlog, finished, outcomes, call.sent_at)

    def _on_crash_log(self, call: _Call, future: Future[LoggedChunk | None]) -> None:
        if call not in self._in_flight:
            return
        if (error := future.exception()) is None:
            self._handle_loss(call, future.result())
        elif isinstance(error, _NODE_LOST) or not _is_alive(call.worker.node):
            self._notify(f"Ray node {call.worker.node[:8]} was lost; its points will run again.")
            self._handle_loss(call, LoggedChunk([], is_started=False))
        else:
            self._handle_loss(call, None)

    def _handle_loss(self, call: _Call, logged: LoggedChunk | None) -> None:
        """Decide whether the loss of an actor counts as an attempt at its current point."""
        self._remove_call(call)
        if logged is not None and not logged.is_started:
            call.backlog.requeue(call.rows)
            return
        if logged is not None:
            self._take_outcomes(call, logged.outcomes)
        if not len(call.rows):
            return
        fault = logged.fault if logged else None
        if call.timed_out:
            cause = f"timed out after {self._timeout:g} s"
        elif fault:
            cause = f"crashed its worker: {fault}"
        elif call.is_ray_oom_kill:
            cause = f"its worker was killed for memory. {RAY_OOM_MESSAGE}"
        elif logged and logged.has_oom_kill:
            cause = f"its worker died. {OOM_MESSAGE}"
        else:
            cause = "its worker died: it was killed, ran out of memory, or the simulator exited"
        seconds = (call.lost_at or call.sent_at) - call.sent_at
        is_certain = call.timed_out or fault is not None
        self._finished += call.backlog.record_crash(call.rows, cause, seconds, is_certain)

    def _remove_call(self, call: _Call) -> None:
        self._in_flight.remove(call)
        heapq.heappush(self._free_slots, call.slot)


def _is_alive(node_id: str) -> bool:
    return any(node["NodeID"] == node_id and node["Alive"] for node in ray.nodes())
