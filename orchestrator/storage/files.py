"""Atomic, durable file writes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4


@contextmanager
def open_atomically(path: Path, *, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` on success. `path` is never partly written."""
    temporary_path = path.with_name(f".{uuid4().hex}.part")
    try:
        with open(
            os.open(temporary_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb"
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)
    sync_directory(path.parent)


def write_atomically(path: Path, content: bytes, *, mode: int = 0o666) -> None:
    with open_atomically(path, mode=mode) as file:
        file.write(content)


def sync_directory(directory: Path) -> None:
    """Make the entries of `directory` durable, if the file system supports syncing a directory."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
