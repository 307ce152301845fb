"""The driver's handle on the process that mirrors its campaign into MLflow, and their protocol."""

import os
import shlex
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from pathlib import Path
from threading import Thread

from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.tracking.location import (
    DEFAULT_DATABASE,
    URI_VARIABLE,
    Location,
    read_location,
    resolve_location,
    strip_credentials,
    write_link,
)

ABORT_TIMEOUT = 4.0  # seconds, like those below; after an interruption or the driver's death
# At the end, for a remote store. Rendering the plots is not counted.
SLOW_SERVER_TIMEOUT = 3.0
FAST_SERVER_TIMEOUT = 15.0  # for the uploads, once the server has replied within FAST_LATENCY
FAST_LATENCY = 0.2
FINISH_TIMEOUT = 120.0  # at the end, for everything

# The first words of the tracking process's lines. The rest of a line is the cause.
FAILING = "redouble:failing"
FAILED = "redouble:gave-up"
NOTE = "redouble:note"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MAX_STARTS = 3
_PREFETCH_BYTES = 2**24


class Command(Enum):
    """One byte on the tracking process's standard input."""

    UPDATE = b"u"
    FINISH = b"f"
    ABORT = b"h"  # record the metrics and the status, and leave out the artifacts


class Tracker:
    """Keeps a campaign's MLflow run up to date from another process, which reads the journal.

    This isolates the driver from MLflow's import time, network calls and global state.
    """

    def __init__(self, directory: Path, tracking: bool | str, *, notify: Callable[[str], None]):
        uri = None if isinstance(tracking, bool) else os.fspath(tracking or "")
        self._location = resolve_location(directory, uri) if tracking else None
        self._directory = directory
        self._notify = notify
        self._process: subprocess.Popen[bytes] | None = None
        self._reader: Thread | None = None
        self._start_count = 0
        self._last_error = ""
        self._has_updates = False
        with suppress(OSError):
            if self._location and (directory / JOURNAL_FILE).stat().st_size > _PREFETCH_BYTES:
                self._start_process(self._location)  # reads the journal while the driver does

    @property
    def is_enabled(self) -> bool:
        return self._location is not None

    def update(self) -> None:
        """Signal that the journal has grown. This never blocks or raises."""
        if self._location is None:
            return
        if not self._has_updates and str(read_location(self._directory)) != str(self._location):
            write_link(self._directory, self._location)
        self._has_updates = True
        has_ended = self._process is None or self._process.poll() is not None
        if has_ended and self._start_count < _MAX_STARTS:
            self._kill_process()
            self._start_process(self._location)
        self._send_command(Command.UPDATE)

    def close(self, *, abort: bool) -> None:
        """Wait for the run to be completed, within the timeouts above, and end the process."""
        if self._process is None:
            return
        self._send_command(Command.ABORT if abort else Command.FINISH)
        timeout = ABORT_TIMEOUT if abort else FINISH_TIMEOUT
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout + 1)
        finally:
            is_complete = self._process.poll() == 0
            self._kill_process()
        if self._has_updates and not is_complete:
            cause = f" ({self._last_error})" if self._last_error else ""
            command = shlex.join(["redouble", "sync", _shorten_path(self._directory)])
            self._notify(
                f"The MLflow run at {self._location} is incomplete{cause}. The journal has "
                f"everything: the next run fills it in, and so does: {command}"
            )

    def get_ui_command(self) -> str | None:
        """Return the shell command that opens this campaign's store from the working directory."""
        if self._location is None:
            return None
        is_default = self._location == Location.from_database(DEFAULT_DATABASE)
        if is_default and not os.environ.get(URI_VARIABLE):
            return "redouble ui"
        return shlex.join(["redouble", "ui", _shorten_path(self._directory)])

    def _start_process(self, location: Location) -> None:
        self._start_count += 1
        environment = {
            **os.environ,
            **dict.fromkeys(_THREAD_VARIABLES, "1"),
            URI_VARIABLE: location.uri,  # not an argument, which other users could read
        }
        # -P keeps the user's modules in the working directory from shadowing a library.
        command = [sys.executable, "-P", "-m", "redouble.orchestrator.tracking.worker"]
        try:
            self._process = subprocess.Popen(
                [*command, self._directory],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=True,  # outlives a Ctrl-C long enough to record it
            )
        except OSError as error:
            self._notify(f"Cannot start logging to MLflow: {error}. The campaign goes on.")
            return
        self._reader = Thread(target=self._read_messages, args=[self._process], daemon=True)
        self._reader.start()

    def _send_command(self, command: Command) -> None:
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError):
                os.set_blocking(self._process.stdin.fileno(), False)
                os.write(self._process.stdin.fileno(), command.value)

    def _read_messages(self, process: subprocess.Popen[bytes]) -> None:
        has_warned = False
        for line in process.stdout or ():
            kind, _, text = line.decode(errors="replace").strip().partition(" ")
            if kind == NOTE:
                self._notify(text)
            elif kind in (FAILING, FAILED):
                self._last_error = text
            elif kind.endswith("Error:"):  # the end of a traceback
                self._last_error = strip_credentials(text)
            if kind == FAILING and not has_warned:
                has_warned = True
                self._notify(
                    f"Cannot log to MLflow at {self._location} ({text}). The campaign goes on."
                )

    def _kill_process(self) -> None:
        if self._process is not None:
            with self._process as process:
                process.kill()
                if self._reader is not None:
                    self._reader.join(1)
            self._process = None


def _shorten_path(directory: Path) -> str:
    with suppress(ValueError, OSError):
        relative = str(directory.relative_to(Path.cwd()))
        return f"./{relative}" if relative.startswith("-") else relative
    return str(directory)
