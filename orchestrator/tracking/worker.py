"""The tracking process: follows one campaign directory for as long as its driver lives.

Threads do the work, since any call into MLflow can block. The main thread only reads from the
driver and enforces the deadlines.
"""

import os
import select
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from redouble.orchestrator.tracking import tracker
from redouble.orchestrator.tracking.location import Location, describe_cause, resolve_location
from redouble.orchestrator.tracking.tracker import Command

if TYPE_CHECKING:
    from redouble.orchestrator.tracking.mirror import Mirror

_IDLE_RATIO = 10  # keeps this process under a tenth of a core, however large the journal
_MIN_IDLE_SECONDS = 1.0
_RETRY_SECONDS = 10.0
_REFRESH_SECONDS = 30.0  # without an update from the driver; also the minimum between artifacts
_POLL_SECONDS = 0.05


class ServerTimer:
    """Sums the server's response times since `start`, and the whole of any pending request.

    So a server that has long been unresponsive gets no additional time.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._request_starts: dict[int, float] = {}  # by thread
        self.start()

    def start(self) -> None:
        self._started_at = self._clock()
        self._elapsed = 0.0
        self._timeout = tracker.SLOW_SERVER_TIMEOUT

    @contextmanager
    def time_request(self) -> Iterator[None]:
        thread = threading.get_ident()
        start = self._request_starts[thread] = self._clock()
        try:
            yield
            if self._clock() - start < tracker.FAST_LATENCY:
                self._timeout = tracker.FAST_SERVER_TIMEOUT
        finally:
            del self._request_starts[thread]
            self._elapsed += self._clock() - max(start, self._started_at)

    @property
    def is_expired(self) -> bool:
        now = self._clock()
        pending = now - min(list(self._request_starts.values()), default=now)
        return self._elapsed + pending > self._timeout


class _Worker:
    def __init__(self, directory: Path, location: Location, scratch: Path) -> None:
        self._directory = directory
        self._location = location
        self._scratch = scratch
        self._updated = threading.Event()
        self._stopping = threading.Event()
        self._progress_lock = threading.Lock()
        self._artifact_lock = threading.Lock()
        self._timer = ServerTimer()
        self._has_updates = False
        self._is_complete = False

    def run(self) -> bool:
        """Mirror the campaign until it ends, and return whether the run is complete."""
        threading.Thread(target=self._sync_periodically, daemon=True).start()
        abort = self._wait_for_stop() is Command.ABORT
        if not self._has_updates:
            return False
        self._stopping.set()
        self._timer.start()
        final_sync = threading.Thread(target=self._finish, args=[abort], daemon=True)
        final_sync.start()
        deadline = time.monotonic() + (tracker.ABORT_TIMEOUT if abort else tracker.FINISH_TIMEOUT)
        while final_sync.is_alive() and time.monotonic() < deadline:
            if self._location.database is None and self._timer.is_expired:
                _send_message(tracker.FAILED, "the server is slow to answer")
                break
            if _read_commands(_POLL_SECONDS) is None:
                deadline = min(deadline, time.monotonic() + tracker.ABORT_TIMEOUT)
                final_sync.join(_POLL_SECONDS)
        return self._is_complete

    @cached_property
    def _mirror(self) -> Mirror:
        from redouble.orchestrator.tracking.mirror import Mirror

        return Mirror(
            self._directory,
            self._location,
            self._scratch,
            timing=self._timer.time_request,
            notify=partial(_send_message, tracker.NOTE),
        )

    def _wait_for_stop(self) -> Command:
        while (commands := _read_commands(0.5)) is not None:
            if Command.UPDATE in commands:
                self._has_updates = True
                self._updated.set()
            for command in (Command.ABORT, Command.FINISH):
                if command in commands:
                    return command
        return Command.ABORT

    def _sync_periodically(self) -> None:
        # Until the first update, the driver may still fail to lock the directory.
        with self._progress_lock, suppress(Exception):  # the next sync reports the same error
            self._mirror.prefetch_journal()
        self._updated.wait()
        artifacts_due = time.monotonic() + _REFRESH_SECONDS
        while not self._stopping.is_set():
            self._updated.clear()
            try:
                delay = max(_MIN_IDLE_SECONDS, self._log_progress())
                if not self._stopping.is_set():
                    self._mirror.import_plotting()
                if time.monotonic() > artifacts_due and not self._stopping.is_set():
                    artifacts_due = time.monotonic() + _REFRESH_SECONDS + self._log_artifacts()
            except Exception as error:
                delay = _RETRY_SECONDS
                if not self._stopping.is_set():
                    _send_message(tracker.FAILING, describe_cause(error))
            self._stopping.wait(delay)
            self._updated.wait(_REFRESH_SECONDS)

    def _finish(self, abort: bool) -> None:
        try:
            self._log_progress()
            if not abort:
                self._log_artifacts()
            self._is_complete = True
        except Exception as error:
            _send_message(tracker.FAILED, describe_cause(error))

    def _log_progress(self) -> float:
        """Return the seconds to idle afterwards, as `_log_artifacts` does."""
        with self._progress_lock:
            mirror = self._mirror
            start = time.thread_time()
            mirror.log_progress()
            return _IDLE_RATIO * (time.thread_time() - start)

    def _log_artifacts(self) -> float:
        with self._artifact_lock:
            start = time.thread_time()
            self._mirror.log_artifacts()
            return _IDLE_RATIO * (time.thread_time() - start)


_DRIVER_PID = os.getppid()


def _read_commands(timeout: float) -> list[Command] | None:
    """Return None if the driver has exited. Its forked children may still hold the pipe open."""
    if select.select([sys.stdin], [], [], timeout)[0]:
        return [Command(bytes([code])) for code in os.read(sys.stdin.fileno(), 4096)] or None
    return [] if os.getppid() == _DRIVER_PID else None


def _send_message(kind: str, cause: str) -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), f"\n{kind} {cause}\n".encode(errors="replace"))


def main() -> None:
    # A batch system signals every process of a job. This one ends when its driver does.
    for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(signum, signal.SIG_IGN)
    scratch = Path(tempfile.mkdtemp(prefix="redouble-"))
    is_complete = _Worker(Path(sys.argv[1]), resolve_location(None), scratch).run()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0 if is_complete else 1)  # a thread may be blocked in a call


if __name__ == "__main__":
    main()
