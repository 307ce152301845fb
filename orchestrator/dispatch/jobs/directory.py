"""The directory, on a shared file system, through which the driver and one job communicate."""

import fcntl
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from redouble.orchestrator.dispatch.evaluator import Outcome
from redouble.orchestrator.storage.files import write_atomically

JOBS_DIRECTORY = "jobs"
SCHEDULER_LOG = "scheduler.log"
_LOG_TAIL_BYTES = 2**14


class JobDirectory:
    """`jobs/NAME` in a campaign directory. One attempt at one run has one name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.script = path / "job.sh"
        self.log = path / "output.log"
        self.exit_file = path / "exit-code-"  # a prefix, followed by the job id
        self.cancel_file = path / "cancelled"  # by `redouble cancel`, or when it was refused
        self.interruption_file = path / "interrupted"  # holds the interrupting job state
        self.cluster_file = path / "cluster"
        self._spec_file = path / "run.json"
        self._claim_file = path / "started"
        self._result_file = path / "result.json"

    @classmethod
    def from_name(cls, campaign_directory: Path, name: str) -> JobDirectory:
        return cls(campaign_directory.absolute() / JOBS_DIRECTORY / name)

    def write_spec(self, spec: dict[str, Any], script: str) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_atomically(self._spec_file, json.dumps(spec).encode())
        write_atomically(self.script, os.fsencode(script))

    def read_spec(self) -> dict[str, Any]:
        return json.loads(self._spec_file.read_bytes())

    def is_for_other_python(self) -> bool:
        """Return whether the job's pickle holds bytecode that this interpreter must not run."""
        with suppress(OSError):
            return self.read_spec().get("python") != sys.implementation.cache_tag
        return False

    def read_cluster(self) -> str:
        return _read_tail(self.cluster_file)

    def has_other_owner(self) -> bool:
        with suppress(OSError):
            return self.script.stat().st_uid != os.geteuid()
        return False

    @contextmanager
    def open_receipt(self) -> Iterator[IO[str]]:
        """Open and lock the file for the submit command's output. It is empty until an attempt.

        The command inherits the lock with its stdout. So if a driver is killed while submitting,
        the next driver waits for that command, and then reads its output.
        """
        with (self.path / "receipt").open("a+", errors="replace") as file:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            yield file

    def claim(self, job_id: str) -> bool:
        """Return whether `job_id` is the first job to start here. No other may repeat the run."""
        with suppress(FileExistsError), self._claim_file.open("x") as file:
            file.write(job_id)
        return self.read_started_id() == job_id

    def read_started_id(self) -> str | None:
        return _read_tail(self._claim_file) or None

    def estimate_seconds(self) -> float:
        """Estimate the run time of a job that left no result, from its files' timestamps."""
        with suppress(OSError):
            last = max(file.stat().st_mtime for file in self.path.iterdir())
            return min(last, time.time()) - self._claim_file.stat().st_mtime
        return 0.0

    def write_result(self, outcome: Outcome) -> None:
        arrays = {"outputs": outcome.outputs.tolist(), "seconds": outcome.seconds.tolist()}
        write_atomically(self._result_file, json.dumps(outcome._asdict() | arrays).encode())

    def read_result(self) -> Outcome | None:
        with suppress(OSError, ValueError):
            if self._result_file.name in os.listdir(self.path):  # NFS caches a file's absence
                fields = json.loads(self._result_file.read_bytes())
                arrays = {name: np.array(fields[name], float) for name in ("outputs", "seconds")}
                return Outcome(**fields | arrays)
        return None

    def is_cancelled(self) -> bool:
        """Return whether the job was cancelled or refused before it had a successful result."""
        return self.cancel_file.exists() and not ((last := self.read_result()) and not last.error)

    def read_exit_code(self, job_id: str | None) -> int | None:
        text = _read_tail(Path(f"{self.exit_file}{job_id}"))
        return int(text) if text.isdecimal() else None

    def read_end_logs(self) -> str:
        """Return the interruption that the job recorded, and the scheduler's log of the job."""
        return f"{_read_tail(self.interruption_file)}\n{_read_tail(self.path / SCHEDULER_LOG)}"

    def read_output_tail(self) -> str:
        return " | ".join(_read_tail(self.log).splitlines()[-3:])[-400:]

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


def _read_tail(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - _LOG_TAIL_BYTES))
        return file.read().decode(errors="replace").strip()
    return ""
