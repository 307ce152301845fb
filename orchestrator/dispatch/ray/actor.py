"""The long-lived process that holds a simulator, and its log of the current chunk.

A chunk's results return together. The log, a file on the actor's node, lets the driver recover the
finished results when a later point is slow or crashes the actor, and identifies that point.
"""

import faulthandler
import marshal
import os
import re
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray

from redouble.orchestrator.dispatch.evaluator import (
    SLICE_SECONDS,
    Chunk,
    Outcome,
    describe_error,
    merge_outcomes,
)
from redouble.orchestrator.dispatch.mpi import CpuBinding, confine_mpirun, confine_srun
from redouble.orchestrator.dispatch.ray.node import REAL_HOME
from redouble.orchestrator.dispatch.resources import (
    ResourceRequest,
    count_oom_kills,
    count_usable_cpus,
    limit_threads,
)
from redouble.orchestrator.dispatch.serialization import WorkerPayload

type ActorLocation = tuple[str, Path]  # the node id and the chunk log of a ready actor


class SimulatorActor:
    """Synchronous on purpose: simulators run on the main thread, as they would in a script."""

    def prepare(
        self, payload: WorkerPayload, request: ResourceRequest, bind: bool
    ) -> ActorLocation | str:
        """Load the simulator, or return why that failed. With `bind`, reserve exclusive CPUs."""
        if home := os.environ.pop(REAL_HOME, None):
            os.environ["HOME"] = home
        # Ray's handler raises SystemExit, which would pass for a failure of the simulator.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        faulthandler.disable()  # the log records a crash, in place of Ray's native stack trace
        for signum in (signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL, signal.SIGBUS):
            signal.signal(signum, signal.SIG_DFL)
        context = ray.get_runtime_context()
        session = Path(context.get_temp_dir(), context.get_session_name())
        path = session / f"redouble-{context.get_actor_id()}.chunk"
        # count_usable_cpus imports joblib, which an actor with one CPU need not wait for.
        cpus = min(int(request.cpus), count_usable_cpus()) if request.cpus >= 2 else 1
        self._binding = CpuBinding(cpus if bind and request.cpus == cpus else 0)
        limit_threads(max(1, cpus // request.ranks))
        confine_mpirun()
        confine_srun(cpus, self._binding.cpus, path.with_suffix(".hosts"))
        try:
            self._evaluator = payload.unpack()
        except (Exception, SystemExit) as error:
            return f"A worker on {socket.gethostname()} cannot load it: {describe_error(error)}"
        self._log = ChunkLog(path)
        return context.get_node_id(), path

    def run(self, serial: int, chunk: Chunk) -> list[Outcome]:
        started = time.monotonic()
        self._log.begin(serial, started)
        return self._evaluator.run(chunk, started, self._log.append)


class LoggedChunk(NamedTuple):
    """The contents of a chunk log."""

    outcomes: list[Outcome]  # of its first points
    is_started: bool = True
    is_closed: bool = False  # no point after the next one will be started
    fault: str | None = None  # the fatal signal, if the actor had one
    has_oom_kill: bool = False  # the kernel has killed a process for memory during the chunk


class ChunkLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        with suppress(OSError):
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
            faulthandler.enable(
                os.open(path.with_suffix(".fault"), flags, 0o600), all_threads=False
            )
            self._descriptor = os.open(path, flags, 0o600)

    def begin(self, serial: int, started: float) -> None:
        self._write((serial, started, count_oom_kills()), truncate=True)

    def append(self, outcome: Outcome) -> bool:
        """Log `outcome`. Return False if this write failed, so that the chunk must end here."""
        outputs, seconds, *fields = outcome
        return self._write((outputs.tobytes(), seconds.tobytes(), *fields))

    def _write(self, record: tuple[Any, ...], *, truncate: bool = False) -> bool:
        if self._descriptor is None:
            return True
        data = marshal.dumps(record)
        with suppress(OSError):
            if truncate:
                os.ftruncate(self._descriptor, 0)
            if os.write(self._descriptor, data) == len(data):
                return True
        self._descriptor = None  # the disk is full, and no log is better than a wrong one
        with suppress(OSError):
            self._path.unlink()
        return False


def read_log(path: Path, serial: int) -> LoggedChunk | None:
    """Read the log of chunk `serial` on the actor's node. Return None if there is no log."""
    # Taken before the read: an actor that starts a point later has seen a later time.
    now = time.monotonic()
    records = []
    try:
        with path.open("rb") as file, suppress(EOFError, ValueError):
            while True:
                records.append(marshal.load(file))
    except OSError:
        return None
    if not records or records[0][0] != serial:
        return LoggedChunk([], is_started=False)
    outcomes = []
    for outputs, packed_seconds, *fields in records[1:]:
        seconds = np.frombuffer(packed_seconds)
        outcomes.append(Outcome(np.frombuffer(outputs).reshape(len(seconds), -1), seconds, *fields))
    _, started, oom_kills = records[0]
    is_closed, has_oom_kill = now > started + SLICE_SECONDS, count_oom_kills() > oom_kills
    return LoggedChunk(merge_outcomes(outcomes), True, is_closed, _read_fault(path), has_oom_kill)


def _read_fault(path: Path) -> str | None:
    with suppress(OSError):
        report = path.with_suffix(".fault").read_text(errors="replace")
        if fatal := re.search(r"Fatal Python error: (.+)", report):
            location = re.search(r'File "(.+)", line (\d+)', report)
            return fatal[1] + (f" (line {location[2]} of {location[1]})" if location else "")
    return None
