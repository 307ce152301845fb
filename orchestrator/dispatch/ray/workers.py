"""Keeps as many actors alive as the work can use and the cluster can hold."""

import math
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import ray

from redouble.orchestrator.dispatch.ray.actor import ActorLocation, SimulatorActor
from redouble.orchestrator.dispatch.resources import (
    Amounts,
    ResourceRequest,
    allocate_actors,
    count_fitting,
)
from redouble.orchestrator.dispatch.serialization import WorkerPayload

Handler = Callable[[Future[Any]], None]
_NODE_REFRESH_SECONDS = 1.0
_STARVATION_SECONDS = 10.0
_MAX_FAILED_STARTS = 4
RAY_OOM_MESSAGE = (
    "The node is nearly out of memory, by the count of Ray's monitor, which includes other "
    "processes. Give each task its `memory`, use fewer workers, or start Ray with "
    "RAY_memory_monitor_refresh_ms=0."
)


class CallbackQueue:
    """Runs the handlers of completed Ray calls, one at a time, on the driver's thread.

    Unlike with `ray.wait`, the cost per call does not grow with the number of outstanding calls.
    """

    def __init__(self) -> None:
        self._completed: SimpleQueue[tuple[Handler, Future[Any]]] = SimpleQueue()

    def register(self, reference: Any, handler: Handler) -> None:
        reference.future().add_done_callback(lambda future: self._completed.put((handler, future)))

    def run_callbacks(self, timeout: float) -> None:
        """Wait up to `timeout` seconds for one call, then handle all that have completed."""
        with suppress(Empty):
            handler, future = self._completed.get(timeout=timeout)
            while True:
                handler(future)
                handler, future = self._completed.get_nowait()


@dataclass(eq=False)
class Worker:
    handle: Any  # of its actor
    request: ResourceRequest
    node: str = ""  # empty until it is ready
    log: Path = Path()


class WorkerSet:
    """Actors persist between batches, unless a task with another request needs their resources."""

    def __init__(
        self,
        payload: WorkerPayload,
        callbacks: CallbackQueue,
        *,
        limit: int | None,
        bind: bool,
        on_error: Callable[[str], None],
    ) -> None:
        self._payload = payload
        self._actor_class = ray.remote(SimulatorActor)
        self._callbacks = callbacks
        self._limit = limit or math.inf
        self._bind = bind
        self._on_error = on_error
        self._all: dict[ResourceRequest, set[Worker]] = defaultdict(set)
        self._idle: dict[ResourceRequest, list[Worker]] = defaultdict(list)
        self._busy: Counter[ResourceRequest] = Counter()
        self._allocated: Counter[ResourceRequest] = Counter()
        self._starved_since: dict[ResourceRequest, float] = {}
        self._failed_starts = 0
        self._nodes: list[Amounts] = []
        self._refreshed_at = -math.inf

    @property
    def nodes(self) -> list[Amounts]:
        if time.monotonic() > self._refreshed_at + _NODE_REFRESH_SECONDS:
            self._nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
            self._refreshed_at = time.monotonic()
        return self._nodes

    def get_capacity(self, request: ResourceRequest) -> int:
        return int(min(sum(count_fitting(request, node) for node in self.nodes), self._limit))

    def count_available(self, request: ResourceRequest) -> int:
        """Return how many more actors with `request` could run beside the busy ones."""
        demands = [*self._busy.items(), (request, sys.maxsize)]
        allocated = allocate_actors(self.nodes, demands, self._limit)
        return max(allocated[request] - self._busy[request], 0)

    def count_actors(self, request: ResourceRequest) -> int:
        return len(self._all[request])

    def get_starved_seconds(self, request: ResourceRequest) -> float:
        """Return how long the points of `request` have waited with no actor ready."""
        return time.monotonic() - self._starved_since.get(request, math.inf)

    def rescale(self, waiting: Mapping[ResourceRequest, int], *, may_grow: bool) -> None:
        """Start and retire actors, given the counts of `waiting` points, most urgent first."""
        self._starved_since = {
            request: self._starved_since.get(request, time.monotonic())
            for request in waiting
            if not self._idle[request] and not self._busy[request]
        }
        needed = {request: n + self._busy[request] for request, n in waiting.items()}
        demands = [(request, n) for request, n in self._busy.items() if request not in waiting]
        demands += needed.items()
        # Idle actors stay, unless they may be preventing Ray from placing the needed ones.
        if all(self.get_starved_seconds(request) < _STARVATION_SECONDS for request in waiting):
            demands += [(request, len(workers)) for request, workers in self._all.items()]
        self._allocated = allocate_actors(self.nodes, demands, self._limit)
        if may_grow:
            self._add_autoscaler_demand(needed)
        for request in list(self._all):
            self._retire_excess(request)
        for request in waiting:
            headroom = self._limit - sum(map(len, self._all.values()))
            for _ in range(
                int(min(self._allocated[request] - self.count_actors(request), headroom))
            ):
                self._start(request)

    def claim(self, request: ResourceRequest) -> Worker | None:
        """Return an idle actor, which is busy until it is released or killed."""
        if not self._idle[request] or self._busy[request] >= self._allocated[request]:
            return None
        self._busy[request] += 1
        return self._idle[request].pop()

    def release(self, worker: Worker) -> None:
        if worker in self._all[worker.request]:
            self._busy[worker.request] -= 1
            self._idle[worker.request].append(worker)

    def kill(self, worker: Worker) -> None:
        if worker not in self._all[worker.request]:
            return
        self._all[worker.request].remove(worker)
        if worker in self._idle[worker.request]:
            self._idle[worker.request].remove(worker)
        elif worker.node:
            self._busy[worker.request] -= 1
        ray.kill(worker.handle)

    def close(self) -> None:
        for workers in self._all.values():
            for worker in list(workers):
                self.kill(worker)

    @cached_property
    def _payload_reference(self) -> Any:
        return ray.put(self._payload)

    def _add_autoscaler_demand(self, needed: Mapping[ResourceRequest, int]) -> None:
        """Signal demand to an autoscaler through pending actors: one, or up to `workers`."""
        for request, n in needed.items():
            if math.isfinite(self._limit):
                headroom = int(self._limit) - self._allocated.total()
                self._allocated[request] += max(0, min(n - self._allocated[request], headroom))
            elif not self.get_capacity(request):
                self._allocated[request] = 1

    def _retire_excess(self, request: ResourceRequest) -> None:
        if (excess := self.count_actors(request) - self._allocated[request]) > 0:
            starting = [worker for worker in self._all[request] if not worker.node]
            for worker in [*starting, *self._idle[request]][:excess]:
                self.kill(worker)

    def _start(self, request: ResourceRequest) -> None:
        try:
            handle = self._actor_class.options(
                num_cpus=request.cpus,
                num_gpus=request.gpus,
                memory=request.memory or None,
                resources=dict(request.custom),
                enable_task_events=False,
            ).remote()
        except ValueError as error:
            self._on_error(f"Ray refuses the resources of a task: {error}")
            return
        worker = Worker(handle, request)
        self._all[request].add(worker)
        prepared = handle.prepare.remote(self._payload_reference, request, self._bind)
        self._callbacks.register(prepared, partial(self._on_prepared, worker, self._failed_starts))

    def _on_prepared(
        self, worker: Worker, failed_starts: int, future: Future[ActorLocation | str]
    ) -> None:
        if worker not in self._all[worker.request]:
            return
        if (error := future.exception()) is not None:
            self.kill(worker)
            # Actors started together count once, since one lost node can take them all.
            self._failed_starts = min(self._failed_starts, failed_starts) + 1
            if self._failed_starts >= _MAX_FAILED_STARTS:
                hint = f"Is Redouble installed on every node? Ray says: {error}"
                cause = RAY_OOM_MESSAGE if is_oom_kill(error) else hint
                self._on_error(f"Workers keep dying before their first evaluation. {cause}")
        elif isinstance(location := future.result(), str):
            self.kill(worker)
            self._on_error(f"The simulator did not reach the workers. {location}")
        else:
            self._failed_starts = 0
            worker.node, worker.log = location
            self._idle[worker.request].append(worker)


def is_oom_kill(error: BaseException | None) -> bool:
    """Return whether Ray's memory monitor killed an actor. Ray reports that in two ways."""
    return isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error)
