"""journal.log: an append-only file with one checksummed JSON record per line."""

import codecs
import errno
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.files import sync_directory
from redouble.orchestrator.storage.records import Record, parse_record, serialise_record

JOURNAL_FILE = "journal.log"
TORN_FILE = "journal.torn"
_PREFIX_LENGTH = len("01234567 ")
_MAX_MERGED_POINTS = 4096
_SYNC_INTERVAL_SECONDS = 0.05


def encode_line(record: Record, wall_seconds: float) -> bytes:
    payload = serialise_record(record, wall_seconds)
    return b"%08x %b\n" % (zlib.crc32(payload), payload)


def _parse_payload(line: bytes) -> bytes | None:
    line = line.removeprefix(codecs.BOM_UTF8)  # an editor may add one during a manual repair
    payload = line[_PREFIX_LENGTH:].rstrip(b"\r\n")
    return payload if payload and line[:_PREFIX_LENGTH] == b"%08x " % zlib.crc32(payload) else None


def _is_corrupt(line: bytes) -> bool:
    return bool(line.strip()) and _parse_payload(line) is None


class JournalReader:
    """Iterates over a journal's records. Skips a torn last line; other corruption raises."""

    def __init__(self, path: Path, start: int = 0) -> None:
        """Read from the byte offset `start`, which is the `intact_bytes` of an earlier reader."""
        self._path = path
        self.intact_bytes = start
        self.wall_seconds = 0.0

    def __iter__(self) -> Iterator[Record]:
        try:
            yield from self._iter_records()
        except OSError as error:
            raise CampaignError(f"Cannot read {self._path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise CampaignError(
                f"{self._path} has a record that this Redouble does not understand. If a newer "
                f"one wrote it, upgrade. The cause: {error!s:.300}"
            ) from None

    def _iter_records(self) -> Iterator[Record]:
        # Slow simulators write one line per point. Merging a task's lines before building arrays
        # keeps a journal of a million lines fast to read.
        merged: dict[int, dict[str, Any]] = {}
        for document in self._iter_documents():
            self.wall_seconds = document["wall"]
            is_error_free = document["kind"] == "evaluations" and not document["errors"]
            if not is_error_free or "sd" in document or "missing" in document:
                yield from map(parse_record, (*merged.values(), document))
                merged.clear()
                continue
            block = merged.setdefault(document["task"], document)
            if block is not document:
                for column in ("indices", "x", "outputs", "seconds"):
                    block[column] += document[column]
            if len(block["indices"]) >= _MAX_MERGED_POINTS:
                yield parse_record(merged.pop(document["task"]))
        yield from map(parse_record, merged.values())

    def _iter_documents(self) -> Iterator[dict[str, Any]]:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self.intact_bytes)
            for line in file:
                if (payload := _parse_payload(line)) is not None:
                    yield orjson.loads(payload)
                elif line.strip():
                    # A line without a newline may be one that a live driver is still writing.
                    if line.endswith(b"\n") and any(map(bytes.strip, file)):
                        raise self._build_corruption_error()
                    return
                self.intact_bytes += len(line)

    def _build_corruption_error(self) -> CampaignError:
        with self._path.open("rb") as file:
            lines = enumerate(file, start=1)
            first, *others = (number for number, line in lines if _is_corrupt(line))
        numbers = ", ".join(map(str, others[:20])) + (", ..." if len(others) > 20 else "")
        return CampaignError(
            f"Line {first} of {self._path} is damaged: its checksum does not match. "
            + (f"Also damaged: line {numbers}. " if others else "")
            + "Nothing was changed. Restore the file from a backup, or delete each damaged line; "
            "evaluations that it held are then run again."
        )


class JournalWriter:
    """Appends to a journal. After a failed write, the bytes stay in `backlog` for a retry."""

    def __init__(self, path: Path, intact_bytes: int) -> None:
        self._path = path
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._size = intact_bytes
        self._unfinished_bytes = 0  # may lie beyond `_size` in the file
        self._last_sync_time = 0.0
        self._unsynced = bytearray()
        self.backlog = b""
        self.last_error: OSError | None = None
        self.torn_bytes = self._move_torn_tail(path.with_name(TORN_FILE))
        if self._size and os.pread(self._descriptor, 1, self._size - 1) != b"\n":
            self._size += os.pwrite(self._descriptor, b"\n", self._size)
        sync_directory(path.parent)

    @property
    def is_durable(self) -> bool:
        return not self.backlog and not self._unsynced

    def append(self, lines: bytes, *, force_sync: bool) -> None:
        """Write `lines`, to survive a killed process, and fsync them, to survive a machine crash.

        Without `force_sync`, the fsync may wait for a later call: it can cost more than the runs.
        """
        self.backlog += lines
        try:
            if not self.is_durable:
                self._check_file_unchanged()
                self._write_backlog()
                if force_sync or time.monotonic() > self._last_sync_time + _SYNC_INTERVAL_SECONDS:
                    self._sync()
            self.last_error = None
        except OSError as error:
            self.last_error = error

    def discard_backlog(self) -> None:
        self.backlog = b""

    def close(self) -> None:
        with suppress(OSError):
            os.close(self._descriptor)

    def _check_file_unchanged(self) -> None:
        """Raise OSError if the file was unlinked, or another process has written to it."""
        stat = os.fstat(self._descriptor)
        # Some file systems always report st_nlink == 0, so compare with the path as well.
        if stat.st_nlink == 0 and not os.path.samestat(stat, self._path.stat()):
            raise OSError(errno.ESTALE, "it was replaced while the campaign ran")
        if not self._size <= stat.st_size <= self._size + self._unfinished_bytes:
            raise OSError(errno.ESTALE, "another program changed it while the campaign ran")

    def _write_backlog(self) -> None:
        written, self._unfinished_bytes = 0, len(self.backlog)
        try:
            while written < len(self.backlog):
                remainder = memoryview(self.backlog)[written:]
                written += os.pwrite(self._descriptor, remainder, self._size + written)
        except OSError:
            self._truncate()
            raise
        self._unsynced += self.backlog
        self._size, self._unfinished_bytes, self.backlog = self._size + written, 0, b""

    def _sync(self) -> None:
        try:
            os.fsync(self._descriptor)
        except OSError:
            # NFS reports a full disk only here, so the earlier writes did not happen.
            self._unfinished_bytes = len(self._unsynced)
            self._size -= self._unfinished_bytes
            self.backlog, self._unsynced = bytes(self._unsynced), bytearray()
            self._truncate()
            raise
        self._unsynced.clear()
        self._last_sync_time = time.monotonic()

    def _truncate(self) -> None:
        with suppress(OSError):
            os.ftruncate(self._descriptor, self._size)
            self._unfinished_bytes = 0

    def _move_torn_tail(self, torn_path: Path) -> int:
        torn_bytes = os.fstat(self._descriptor).st_size - self._size
        if torn_bytes > 0:
            with suppress(OSError), torn_path.open("ab") as file:
                file.write(os.pread(self._descriptor, torn_bytes, self._size) + b"\n")
            os.ftruncate(self._descriptor, self._size)
        return torn_bytes
