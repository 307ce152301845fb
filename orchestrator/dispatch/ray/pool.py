"""The pool of Ray actors."""

import math
import os
import signal
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ray.cloudpickle import CloudPickler

from redouble.orchestrator.dispatch.allocation import SHUTDOWN_SECONDS_VARIABLE
from redouble.orchestrator.dispatch.evaluator import SLICE_SECONDS, SLOW_SECONDS, Evaluator, Outcome
from redouble.orchestrator.dispatch.pool import TICK_SECONDS, Pool
from redouble.orchestrator.dispatch.ray.calls import CallTracker
from redouble.orchestrator.dispatch.ray.connection import Connection
from redouble.orchestrator.dispatch.ray.workers import CallbackQueue, WorkerSet
from redouble.orchestrator.dispatch.resources import ResourceRequest, describe_shortfall
from redouble.orchestrator.dispatch.scheduling import Backlog, RunOrder
from redouble.orchestrator.dispatch.serialization import build_payload
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, IndexArray, Request
from redouble.orchestrator.settings import Execution
from redouble.simulators.base import Resources

_LONG_WAIT_SECONDS = 60.0
_DURATION_SAFETY_FACTOR = 1.1  # on the longest run so far, to predict the next one's end


class RayPool(Pool):
    """Gives each idle actor one chunk at a time, so that no point queues behind a slow one."""

    def __init__(
        self,
        evaluator: Evaluator,
        execution: Execution,
        notify: Callable[[str], None],
        connection: Connection,
    ) -> None:
        super().__init__(evaluator, execution, notify)
        simulator = evaluator.simulator
        self._resources = [
            ResourceRequest.from_resources(simulator.resources.get(task, Resources()))
            for task in simulator.tasks
        ]
        self._run_orders = [RunOrder() for _ in simulator.tasks]
        self._connection = connection
        self._callbacks = CallbackQueue()
        limits = [n for n in (execution.workers, simulator.max_concurrency) if n]
        payload = build_payload(evaluator, CloudPickler)  # it can pickle Ray's object references
        self._workers = WorkerSet(
            payload,
            self._callbacks,
            limit=min(limits, default=None),
            # A simulator that declares no resources may use every core.
            bind=bool(simulator.resources),
            on_error=self._fail_batch,
        )
        self._calls = CallTracker(
            self._workers,
            self._callbacks,
            record=self._record_or_hold,
            notify=self._notify_once,
            vectorised=simulator.vectorised,
            timeout=execution.timeout,
        )
        self._longest_run_seconds = [0.0 for _ in simulator.tasks]
        self._maintained_at = -math.inf
        self._no_node_since: dict[int, float] = {}  # by task, while no node can run it
        self._sentinel.start()

    def get_capacity(self, task: int) -> int:
        self._connection.wait()
        self._check_embedded_capacity()
        return self._workers.get_capacity(self._resources[task])

    def get_idle_capacity(self, task: int) -> int:
        is_blocked = self._draining or self._get_waiting() or self._is_paused()
        if is_blocked or not self._connection.wait(0):
            return 0
        return self._workers.count_available(self._resources[task]) * self._sizers[task].chunk_size

    def close(self) -> None:
        # Do this first, or a batch that ends later would call Ray, which then starts itself.
        self._calls.abandon()
        self._workers.close()
        super().close()

    def advance(self) -> list[Evaluations]:
        if not self._connection.wait(TICK_SECONDS):
            return []
        if time.monotonic() > self._maintained_at + TICK_SECONDS:
            self._maintain_workers()
        if not self._is_paused():
            self._dispatch()
        self._callbacks.run_callbacks(TICK_SECONDS)
        finished = self._calls.take_finished()
        finished += self._release_held_if_due(has_runs_in_flight=bool(self._calls))
        for block in finished:
            self._run_orders[block.task].observe(block)
        return finished

    def _start_batch(self) -> None:
        self._maintained_at = -math.inf
        self._no_node_since.clear()

    def _order_rows(self, request: Request) -> IndexArray:
        worker_count = self._workers.count_actors(self._resources[request.task])
        return self._run_orders[request.task].order_rows(request.x, worker_count)

    def _is_busy(self) -> bool:
        return bool(self._calls or self._held)

    def abandon(self) -> list[Evaluations]:
        # Long enough for a chunk of fast points to return its outcomes.
        deadline = time.monotonic() + 4 * SLICE_SECONDS
        while self._calls and time.monotonic() < deadline:
            self._callbacks.run_callbacks(SLICE_SECONDS)
        self._calls.abandon()
        return self._calls.take_finished() + super().abandon()

    def _record_or_hold(
        self, backlog: Backlog, rows: IndexArray, outcomes: Sequence[Outcome], started: float
    ) -> list[Evaluations]:
        """In a Slurm job, hold a run that had time to call `srun` until the next query."""
        if self._discard_if_signalled(backlog, rows, started):
            return []
        if self._allocation:
            # A vectorised call's seconds are divided among its points.
            aggregate: Any = np.sum if self._evaluator.simulator.vectorised else np.max
            seconds = max((float(aggregate(outcome.seconds)) for outcome in outcomes), default=0.0)
            longest = self._longest_run_seconds
            longest[backlog.task] = max(longest[backlog.task], seconds)
            if seconds > SLOW_SECONDS:
                self._add_held_chunk(backlog, rows, outcomes, started)
                return []
        return self._record_outcomes(backlog, rows, outcomes)

    def _dispatch(self) -> None:
        for backlog in self._get_waiting():
            if self._is_time_limit_near(backlog):
                self._request_requeue(backlog.task)
                return
            resources = self._resources[backlog.task]
            while backlog.waiting_count and (worker := self._workers.claim(resources)):
                rows = backlog.take_rows(self._workers.count_actors(resources))
                self._calls.send(worker, backlog, rows)

    def _is_time_limit_near(self, backlog: Backlog) -> bool:
        """Return whether `redouble slurm` might kill a run that started now, at the time limit.

        `ends_at` is infinite until a run has finished in this job, so every job makes progress.
        """
        if not self._allocation or SHUTDOWN_SECONDS_VARIABLE not in os.environ:
            return False
        deadline = self._allocation.ends_at - float(os.environ[SHUTDOWN_SECONDS_VARIABLE])
        seconds = max(self._longest_run_seconds[backlog.task], backlog.sizer.seconds_per_point or 0)
        return time.monotonic() + _DURATION_SAFETY_FACTOR * seconds > deadline

    def _request_requeue(self, task: int) -> None:
        """Stop as on the batch job's own warning: finish the runs in flight, and then exit."""
        self._notify_once(
            f"Another run of task {self._evaluator.simulator.tasks[task]!r} may not finish within "
            "the job's time limit. Stopping for a requeue, once the runs in flight have finished."
        )
        self.drain()
        os.kill(os.getpid(), signal.SIGUSR1)

    def _maintain_workers(self) -> None:
        self._check_embedded_capacity()
        waiting: Counter[ResourceRequest] = Counter()
        for backlog in self._get_waiting():
            waiting[self._resources[backlog.task]] += backlog.waiting_count
            self._check_wait(backlog.task)
        self._calls.check_deadlines()
        self._workers.rescale(waiting, may_grow=not self._connection.is_embedded)
        self._maintained_at = time.monotonic()

    def _check_embedded_capacity(self) -> None:
        """Raise before any run if a task does not fit an embedded Ray, which no node can join."""
        if self._connection.is_embedded:
            for task, resources in enumerate(self._resources):
                if not self._workers.get_capacity(resources):
                    raise CampaignError(self._describe_shortfall(task))

    def _check_wait(self, task: int) -> None:
        resources, timeout = self._resources[task], self._execution.node_wait
        if self._workers.get_capacity(resources):
            self._no_node_since.pop(task, None)
            is_starved = self._workers.get_starved_seconds(resources) > _LONG_WAIT_SECONDS
            if is_starved and not self._is_busy():
                self._notify_once(
                    "Waiting for workers: other jobs may hold the cluster's resources."
                )
            return
        shortfall = self._describe_shortfall(task)
        if time.monotonic() - self._no_node_since.setdefault(task, time.monotonic()) < timeout:
            self._notify_once(f"{shortfall} Waiting {timeout:g} s for one to join.")
        else:
            hint = "To wait longer for nodes, raise node_wait in [execution]."
            self._fail_batch(f"{shortfall} {hint}")

    def _describe_shortfall(self, task: int) -> str:
        name = self._evaluator.simulator.tasks[task]
        return describe_shortfall(name, self._resources[task], self._workers.nodes)
