"""A campaign directory, open for writing."""

import errno
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations
from redouble.orchestrator.storage.journal import (
    JOURNAL_FILE,
    TORN_FILE,
    JournalReader,
    JournalWriter,
    encode_line,
)
from redouble.orchestrator.storage.lock import DirectoryLock
from redouble.orchestrator.storage.manifest import (
    FORMAT_VERSION,
    MANIFEST_FILE,
    Manifest,
    has_manifest,
    read_manifest,
    write_manifest,
)
from redouble.orchestrator.storage.records import Record
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.spool import ResultSpool, find_rescue_files
from redouble.orchestrator.storage.state import CampaignState

_FORCE_SYNC_SECONDS = 0.01  # a block of runs that took this long is synced immediately
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Store:
    """Writes records to the journal, and applies them to `state`."""

    def __init__(self, state: CampaignState, writer: JournalWriter, lock: DirectoryLock) -> None:
        self.state = state
        self._writer = writer
        self._lock = lock
        self._wall_origin = time.monotonic() - state.wall_seconds
        self._spool = ResultSpool(state.manifest.id)
        self._lost_lock = False

    @property
    def wall_seconds(self) -> float:
        """The total time that all drivers have spent on the campaign."""
        return time.monotonic() - self._wall_origin

    def write(self, record: Record) -> None:
        """Append `record` durably and apply it, or raise CampaignError."""
        self._migrate()
        self._append(encode_line(record, self.wall_seconds), force_sync=True)
        self.raise_if_unwritable()
        self.state.apply(record)

    def add_evaluations(self, blocks: Sequence[Evaluations], *, apply: bool = True) -> bool:
        """Append `blocks`. Return False if they were spooled instead: no new run should start.

        With `apply=False`, the caller must apply them to `state` before its next write.
        """
        self._migrate()
        wall_seconds = self.wall_seconds
        lines = b"".join(encode_line(block, wall_seconds) for block in blocks)
        is_costly = not all(block.seconds.sum() < _FORCE_SYNC_SECONDS for block in blocks)
        self._spool.append(lines)
        self._append(lines, force_sync=is_costly)
        for block in blocks if apply else ():
            self.state.apply(block)
        return not self._lost_lock and self._writer.last_error is None

    def raise_if_unwritable(self) -> None:
        """Retry any failed write. If it fails again, raise an error that locates the spooled
        results.
        """
        self._append(b"", force_sync=True)
        if self._lost_lock:
            message = "Another driver took over the directory while this one was frozen."
        elif error := self._writer.last_error:
            path = self.state.directory / JOURNAL_FILE
            message = f"Cannot write {path}: {error.strerror}."
            if error.errno in _DISK_FULL_ERRNOS:
                message += " Free some space and run again."
        else:
            return
        self._writer.discard_backlog()
        raise CampaignError(message + self._spool.detach())

    def recover_spooled_results(self, notify: Callable[[str], None]) -> None:
        for path in find_rescue_files(self.state.manifest.id, self.state.directory):
            for record in JournalReader(path):
                if isinstance(record, Evaluations):
                    self._recover_block(record)
            with suppress(OSError):  # recovery is idempotent
                path.unlink()
            notify(f"Took back the results that were rescued to {path}.")

    def amend_manifest(self, changes: Mapping[str, object]) -> None:
        state = self.state
        manifest = state.manifest.model_copy(update=changes)
        try:
            write_manifest(state.directory, manifest)
        except OSError as error:
            path = state.directory / MANIFEST_FILE
            raise CampaignError(f"Cannot write {path}: {error.strerror}.") from None
        state.manifest = manifest

    def _migrate(self) -> None:
        """Update `format_version` before the first new record, so that older readers reject it.

        A journal of one version is valid in the next, so this single atomic write is sufficient.
        """
        if self.state.manifest.format_version < FORMAT_VERSION:
            self.amend_manifest({"format_version": FORMAT_VERSION})

    def _append(self, lines: bytes, *, force_sync: bool) -> None:
        self._lost_lock = self._lost_lock or not self._lock.is_held()
        if not self._lost_lock:
            self._writer.append(lines, force_sync=force_sync)
        if self._lost_lock or self._writer.last_error:
            self._spool.flush()  # immediately: the runs in flight may outlast this process
        elif self._writer.is_durable:
            self._spool.discard()
        self.state.wall_seconds = self.wall_seconds

    def _recover_block(self, block: Evaluations) -> None:
        samples = self.state.samples[block.task]
        is_recorded = np.isin(block.indices, samples.get_indices(Status.OK))
        is_recorded |= np.isin(block.indices, list(samples.errors.keys() & block.errors.keys()))
        # A result that was withdrawn after it was spooled must not be restored.
        for row, index in enumerate(block.indices.tolist()):
            withdrawn = samples.withdrawn.get(index, ())
            for outputs in withdrawn:
                is_recorded[row] |= np.array_equal(block.outputs[row], outputs, equal_nan=True)
        if not is_recorded.all():
            self.write(block.select(~is_recorded))


@contextmanager
def open_store(
    directory: Path,
    *,
    create: Callable[[], Manifest] | None,
    notify: Callable[[str], None],
    brief: bool = False,
) -> Iterator[Store]:
    """Lock and read the campaign in `directory`. `create` builds the manifest if there is none.

    With `brief`, other processes wait for the lock instead of failing.
    """
    with ExitStack() as stack:
        try:
            if create is None:
                read_manifest(directory)  # fail before creating anything
            directory.mkdir(parents=True, exist_ok=True)
            lock = DirectoryLock(directory, brief=brief, notify=notify)
            stack.callback(lock.release)
            if create is not None and not has_manifest(directory):
                if (directory / JOURNAL_FILE).exists():
                    raise CampaignError(
                        f"{directory} has a journal but no {MANIFEST_FILE}. "
                        "Restore that file, or choose another directory."
                    )
                write_manifest(directory, create())
            state = CampaignState.read(directory)
            writer = JournalWriter(directory / JOURNAL_FILE, state.journal_bytes)
        except OSError as error:
            raise CampaignError(
                f"Cannot use {directory} as a campaign directory: {error.strerror}."
            ) from None
        stack.callback(writer.close)
        if writer.torn_bytes:
            notify(f"The journal's last line was torn; it is set aside in {TORN_FILE}.")
        store = Store(state, writer, lock)
        store.recover_spooled_results(notify)
        yield store
