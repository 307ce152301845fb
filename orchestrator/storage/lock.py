"""A lock that allows one driver per campaign directory.

On one host, flock is sufficient. Lustre and NFS are often mounted with locks that other hosts
do not see, so the holder also writes a heartbeat to the lock file.
"""

import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from uuid import uuid4

import psutil

from redouble.orchestrator.errors import CampaignError

LOCK_FILE = "lock"
HEARTBEAT_SECONDS = 1.0
HEARTBEAT_TIMEOUT_SECONDS = 10.0  # a holder that is observed to send none this long is dead
STALE_SECONDS = 600.0  # a holder whose last heartbeat is older is dead, without observation
_BRIEF_TIMEOUT_SECONDS = 600.0
_ANONYMOUS_TIMEOUT_SECONDS = 2.0  # the file is empty just after locking and before unlocking


@dataclass(frozen=True)
class LockHolder:
    """The process that is recorded in a lock file. The field names are the file's JSON keys."""

    host: str
    pid: int
    token: str
    heartbeat: float  # Unix time on the holder's clock
    brief: bool = False  # a short operation (ask or tell), which other processes wait for

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def is_local(self) -> bool:
        return self.host == socket.gethostname()

    def is_live_local_process(self) -> bool:
        if not self.is_local:
            return False
        try:
            process = psutil.Process(self.pid)
            reused_pid = process.create_time() > self.heartbeat + HEARTBEAT_TIMEOUT_SECONDS
            return not reused_pid and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False


def find_live_holder(directory: Path) -> LockHolder | None:
    """Return the live driver of `directory`, if any, without blocking or taking the lock."""
    holder = _read_holder(directory / LOCK_FILE)
    if holder is None or holder.is_live_local_process():
        return holder
    has_heartbeat = time.time() - holder.heartbeat < 6 * HEARTBEAT_TIMEOUT_SECONDS
    return holder if has_heartbeat and not holder.is_local else None


class _LockBusyError(Exception):
    def __init__(self, holder: LockHolder | None) -> None:
        self.holder = holder


class DirectoryLock:
    """Held from construction until `release`."""

    def __init__(
        self,
        directory: Path,
        *,
        brief: bool = False,
        notify: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._path = directory / LOCK_FILE
        self._brief = brief
        self._notify = notify
        self._token = uuid4().hex
        self._released = threading.Event()
        self._last_heartbeat_time = time.monotonic()
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._acquire_with_retries()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._thread = threading.Thread(target=self._run_heartbeat, daemon=True)
        self._thread.start()

    def is_held(self) -> bool:
        """Return False if another host took the lock over while this process was suspended."""
        is_recent = time.monotonic() - self._last_heartbeat_time < HEARTBEAT_TIMEOUT_SECONDS / 2
        return is_recent or self._has_own_token()

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(OSError):
            if self._has_own_token():
                os.ftruncate(self._descriptor, 0)
        with suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # a forked child may share it
        os.close(self._descriptor)

    def _acquire_with_retries(self) -> None:
        deadline, awaited_token = time.monotonic() + _ANONYMOUS_TIMEOUT_SECONDS, None
        while True:
            try:
                return self._try_acquire()
            except _LockBusyError as error:
                holder = error.holder
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            if holder and holder.brief and holder.token != awaited_token:
                if awaited_token is None:
                    self._notify(f"Waiting for {holder}, which is using {self._path.parent}.")
                deadline, awaited_token = time.monotonic() + _BRIEF_TIMEOUT_SECONDS, holder.token
            if (holder and not holder.brief) or time.monotonic() > deadline:
                raise CampaignError(
                    f"{self._path.parent} is in use by {holder or 'another driver'}. "
                    "Stop that one, or choose another directory."
                )
            time.sleep(0.1)

    def _try_acquire(self) -> None:
        has_flock = is_locked = False
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            has_flock = True
        except OSError as error:
            is_locked = isinstance(error, BlockingIOError)  # any other error: flock is unsupported
        previous = _read_holder(self._path)
        is_live_local = previous is not None and previous.is_live_local_process()
        # A dead driver's flock can persist, in a forked child or on an NFS server.
        if not has_flock and (is_live_local or (is_locked and previous is None)):
            raise _LockBusyError(previous)
        if previous and (is_live_local or not (has_flock and previous.is_local)):
            self._wait_for_heartbeat_timeout(previous)
        self._write_heartbeat()
        if previous or not has_flock:
            time.sleep(0.1)  # if two hosts take over simultaneously, the later write wins
        if not self._has_own_token():
            raise _LockBusyError(_read_holder(self._path))

    def _wait_for_heartbeat_timeout(self, previous: LockHolder) -> None:
        if time.time() - previous.heartbeat > STALE_SECONDS:
            return
        if not previous.brief:
            self._notify(f"The lock names {previous}. Checking that it has stopped.")
        deadline = time.monotonic() + HEARTBEAT_TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if (current := _read_holder(self._path)) != previous:
                raise _LockBusyError(current)

    def _run_heartbeat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS) and self._has_own_token():
            with suppress(OSError):
                self._write_heartbeat()

    def _write_heartbeat(self) -> None:
        host, pid = socket.gethostname(), os.getpid()
        holder = LockHolder(host, pid, self._token, time.time(), self._brief)
        # With a fixed length, one write overwrites the previous one, even on a full disk.
        os.pwrite(self._descriptor, json.dumps(asdict(holder)).ljust(511).encode() + b"\n", 0)
        os.fsync(self._descriptor)
        self._last_heartbeat_time = time.monotonic()

    def _has_own_token(self) -> bool:
        if holder := _read_holder(self._path):
            return holder.token == self._token
        try:
            return self._path.stat().st_size > 0  # empty: another driver took and released it
        except OSError:
            return True


def _read_holder(path: Path) -> LockHolder | None:
    try:
        return LockHolder(**json.loads(path.read_bytes().partition(b"\n")[0]))
    except OSError, ValueError, TypeError:
        return None
