"""Spool files for results that are not in the journal yet. The next driver recovers them.

Either the journal write failed, or Slurm has yet to confirm that the results are valid.
"""

import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import orjson

from redouble.orchestrator.runs import Evaluations
from redouble.orchestrator.storage.files import sync_directory, write_atomically
from redouble.orchestrator.storage.journal import encode_line
from redouble.orchestrator.storage.records import parse_record, serialise_record
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState

_ABORT_MARKER = b'{"aborted":true}'


class ResultSpool:
    """Buffers the journal lines of results that are not yet durable in the journal."""

    def __init__(self, campaign_id: str) -> None:
        self._prefix = _get_file_prefix(campaign_id)
        self._buffer = bytearray()
        self._paths: list[Path] = []

    def append(self, lines: bytes) -> None:
        self._buffer += lines

    def flush(self) -> None:
        """Move the buffer to a rescue file in the first writable spool directory, if any."""
        for directory in _iter_spool_directories() if self._buffer else ():
            with suppress(OSError):
                directory.mkdir(parents=True, exist_ok=True)
                self._paths.append(_write_lines(directory, self._prefix, self._buffer, 0o600))
                self._buffer.clear()
                return

    def discard(self) -> None:
        """Delete the buffer and the rescue files, once their lines are durable in the journal."""
        self._buffer.clear()
        while self._paths:
            with suppress(OSError):
                self._paths.pop().unlink()

    def detach(self) -> str:
        """Leave the results for the next driver, and return a message that says where they are."""
        self.flush()
        message = ""
        if self._paths:
            patterns = {str(path.with_name(f"{self._prefix}*.log")) for path in self._paths}
            message += (
                f" The results that did not fit are safe in {' and '.join(sorted(patterns))}. The "
                "next run on this machine takes them back; on another, first copy those files "
                "into the campaign directory."
            )
        if self._buffer:
            with suppress(OSError):
                print(self._buffer.decode(), file=sys.stderr)
            message += (
                " No other disk took the last results, so they are printed above. Save those "
                f"lines as {self._prefix}printed.log in the campaign directory."
            )
        self._buffer, self._paths = bytearray(), []
        return message


class UnconfirmedResult(NamedTuple):
    """Successful runs that Slurm may have signalled. Times are Unix seconds on Slurm's clock."""

    job_id: str
    began: float
    ended: float
    block: Evaluations


class UnconfirmedLog:
    """A driver's write-ahead log of the results that wait for its next query to Slurm.

    The driver also has them in memory, so an OSError loses only the protection against SIGKILL.
    """

    def __init__(self, state: CampaignState) -> None:
        self._state = state
        self._path: Path | None = None
        self._unwritten_lines: list[bytes] = []
        self._confirmed: dict[Path, Sequence[Evaluations]] = {}  # by rescue file

    def append(self, result: UnconfirmedResult) -> None:
        """Buffer `result` until the next `flush`."""
        block = orjson.Fragment(serialise_record(result.block, self._state.wall_seconds))
        self._unwritten_lines.append(orjson.dumps(result._asdict() | {"block": block}))

    def mark_aborted(self) -> None:
        """Record that the driver was asked to stop, which may mean that the job is ending."""
        self._unwritten_lines.append(_ABORT_MARKER)
        self.flush()

    def flush(self) -> None:
        if not self._unwritten_lines:
            return
        is_new = self._path is None
        self._path = self._path or self._state.directory / f"unconfirmed-{uuid4().hex[:8]}.jsonl"
        with suppress(OSError), self._path.open("ab") as file:
            # The first newline ends any line that a failed write has left incomplete.
            file.write(b"\n" + b"\n".join(self._unwritten_lines))
            file.flush()
            os.fsync(file.fileno())
            self._unwritten_lines.clear()
        if is_new:
            sync_directory(self._state.directory)

    def save_confirmed(self, blocks: Sequence[Evaluations]) -> None:
        """Replace the log by a rescue file of `blocks`, its results that were not signalled."""
        with suppress(OSError):
            if blocks:
                self._confirmed[write_rescue_file(self._state, blocks)] = blocks
        if path := self.start_new_file():
            with suppress(OSError):
                path.unlink()

    def start_new_file(self) -> Path | None:
        """Start a new log, and return the path of the previous one, which stays on the disk."""
        path, self._path, self._unwritten_lines = self._path, None, []
        return path

    def delete_journalled(self) -> None:
        """Delete each file of `save_confirmed` whose results have all reached the journal."""
        samples = self._state.samples
        for path, blocks in list(self._confirmed.items()):
            if all(
                samples[block.task].get_status(index) in (Status.OK, Status.FAILED)
                for block in blocks
                for index in block.indices.tolist()
            ):
                del self._confirmed[path]
                with suppress(OSError):
                    path.unlink()


def list_unconfirmed_logs(directory: Path) -> list[Path]:
    return sorted(directory.glob("unconfirmed-*.jsonl"))


def read_unconfirmed_log(path: Path) -> tuple[list[UnconfirmedResult], bool]:
    """Return the results, and whether the driver that wrote them was aborted."""
    lines, results = path.read_bytes().splitlines(), []
    for line in lines:
        with suppress(orjson.JSONDecodeError):  # an empty or torn line
            if "block" in (fields := orjson.loads(line)):
                results.append(
                    UnconfirmedResult(**fields | {"block": parse_record(fields["block"])})
                )
    return results, _ABORT_MARKER in lines


def write_rescue_file(state: CampaignState, blocks: Sequence[Evaluations]) -> Path:
    """Save `blocks` in the campaign directory, for the next `open_store` to recover."""
    lines = b"".join(encode_line(block, state.wall_seconds) for block in blocks)
    return _write_lines(state.directory, _get_file_prefix(state.manifest.id), lines, 0o666)


def find_rescue_files(campaign_id: str, directory: Path) -> Iterator[Path]:
    """Yield the rescue files. Outside `directory`, only files owned by this user are trusted."""
    for parent in (directory, *_iter_spool_directories()):
        for path in sorted(parent.glob(f"{_get_file_prefix(campaign_id)}*.log")):
            if parent == directory or path.lstat().st_uid == os.getuid():
                yield path


def _write_lines(directory: Path, prefix: str, lines: bytes | bytearray, mode: int) -> Path:
    path = directory / f"{prefix}{uuid4().hex[:8]}.log"
    write_atomically(path, bytes(lines), mode=mode)
    return path


def _get_file_prefix(campaign_id: str) -> str:
    return f"redouble-rescue-{campaign_id}-"


def _iter_spool_directories() -> Iterator[Path]:
    # The home directory comes first, because a cluster deletes a job's temporary directory.
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "redouble"
    with suppress(OSError):
        yield Path(tempfile.gettempdir())
