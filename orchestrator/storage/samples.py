"""Every task's runs and their outcomes, held in arrays."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from redouble.orchestrator.runs import (
    FIRST_EXTRA_INDEX,
    Evaluations,
    FloatArray,
    IndexArray,
    Observations,
)

SEQUENCE, FOCUSED = "sequence", "focused"  # the origins of a campaign's own runs


class Status(IntEnum):
    PENDING = 0
    OK = 1
    FAILED = 2
    DEFERRED = 3  # returned by ask, but the round does not wait for it
    UNUSED = 4  # not planned yet, skipped, or imported and then retracted


class TaskSamples:
    """One task's runs, one per row: first its sequence, where row equals index, then extra runs.

    Missing outputs are NaN. A row of the sequence can have an outcome before it is planned, if an
    idle worker ran it speculatively.
    """

    def __init__(self, dimension: int, width: int) -> None:
        self.size = 0  # the planned length of the sequence
        self.index: IndexArray = np.zeros(0, dtype=np.int64)
        self.status: NDArray[np.int8] = np.zeros(0, dtype=np.int8)
        self.x: FloatArray = np.empty((0, dimension))
        self.outputs: FloatArray = np.empty((0, width))
        self.deviations: FloatArray | None = None  # like `outputs`, once any run reports SDs
        self.seconds: FloatArray = np.empty(0)
        self.origin: NDArray[np.int32] = np.zeros(0, dtype=np.int32)  # an index into `origins`
        self.origins = [SEQUENCE, FOCUSED]
        self.errors: dict[int, str] = {}  # by index, in order of arrival
        self.missing: dict[int, str] = {}  # by index, why a successful run lacks some outputs
        self.ever_failed: set[int] = set()
        self.imported_failures: Sequence[Sequence[float]] = ()  # a fitted table's failed points
        self.speculative_indices: set[int] = set()  # in flight beyond `size`; not journalled
        self.withdrawn: dict[int, list[FloatArray]] = {}  # replaced or retracted outputs, by index
        # These two include runs that were later retried or retracted, whose cost was incurred.
        self.run_count = 0
        self.total_seconds = 0.0
        self.outcome_count = 0  # recorded so far; identifies the data of a fit
        self._arrival_order: IndexArray = np.zeros(0, dtype=np.int64)  # 0-based, by row
        self._sequence_rows = 0
        self._source_rows: list[tuple[IndexArray, IndexArray]] = []  # indices, and their rows

    @property
    def next_extra_index(self) -> int:
        return FIRST_EXTRA_INDEX + len(self.index) - self._sequence_rows

    @property
    def is_imported(self) -> NDArray[np.bool_]:
        return self.origin > self.origins.index(FOCUSED)

    @property
    def is_finished(self) -> NDArray[np.bool_]:
        return (self.status == Status.OK) | (self.status == Status.FAILED)

    @property
    def is_focused(self) -> NDArray[np.bool_]:
        return self.origin == self.origins.index(FOCUSED)

    @property
    def focused_count(self) -> int:
        return int(self.is_focused.sum())

    @property
    def skipped_count(self) -> int:
        return int((self.status[: self.size] == Status.UNUSED).sum())

    def get_rows(self, indices: ArrayLike) -> IndexArray:
        indices = np.asarray(indices, dtype=np.int64)
        return indices - (indices >= FIRST_EXTRA_INDEX) * (FIRST_EXTRA_INDEX - self._sequence_rows)

    def get_status(self, index: int) -> Status:
        if 0 <= index < self._sequence_rows or FIRST_EXTRA_INDEX <= index < self.next_extra_index:
            return Status(int(self.status[self.get_rows(index)]))
        return Status.UNUSED

    def describe_source(self, index: int) -> str | None:
        """Return the source of an imported run, such as "row 7 of runs.csv", or else None."""
        if not self.is_imported[row := self.get_rows(index)]:
            return None
        origin = self.origins[self.origin[row]]
        for indices, rows in reversed(self._source_rows):
            if index in indices:
                return f"row {rows[indices == index][0]} of {origin}"
        return origin

    def get_indices(self, status: Status) -> IndexArray:
        return self.index[self.status == status]

    def find_unused_indices(self, size: int) -> IndexArray:
        """Return the indices that growing to `size` would add, except finished or running ones."""
        unused = np.flatnonzero(self.status[: min(size, self._sequence_rows)] == Status.UNUSED)
        indices = np.append(unused[unused >= self.size], np.arange(self._sequence_rows, size))
        running = list(self.speculative_indices)
        return indices[~np.isin(indices, running)] if running else indices

    def grow(self, size: int, skipped: Sequence[int] = ()) -> None:
        if size > self.size:
            self._reserve_rows(size - 1)
            added = self.status[self.size : size]
            added[added == Status.UNUSED] = Status.PENDING
            self.status[list(skipped)] = Status.UNUSED
            self.size = size
            self.speculative_indices = {i for i in self.speculative_indices if i >= size}

    def add_focused(self, first_index: int, x: FloatArray) -> None:
        self._reserve_rows(first_index + len(x) - 1)
        rows = self.get_rows(first_index + np.arange(len(x)))
        self.status[rows], self.x[rows] = Status.PENDING, x

    def set_width(self, width: int) -> None:
        self.outputs = np.full((len(self.index), width), np.nan)

    def add(self, block: Evaluations) -> None:
        self._reserve_rows(last := int(block.indices.max()))
        if last >= FIRST_EXTRA_INDEX:
            in_sequence = block.indices < FIRST_EXTRA_INDEX
            self._reserve_rows(int(block.indices.max(where=in_sequence, initial=-1)))
        rows = self.get_rows(block.indices)
        if self.speculative_indices:
            self.speculative_indices.difference_update(block.indices.tolist())
        if block.replaces:
            self._withdraw(rows)
        else:
            self.seconds[rows] = block.seconds
        self.status[rows] = Status.OK
        self.x[rows] = block.x
        self._arrival_order[rows] = np.arange(self.outcome_count, self.outcome_count + len(rows))
        self.outcome_count += len(rows)
        if block.outputs.shape[1] == self.outputs.shape[1]:
            self.outputs[rows] = block.outputs
        if block.deviations is not None:
            if self.deviations is None:
                self.deviations = np.full_like(self.outputs, np.nan)
            self.deviations[rows] = block.deviations
        if self.errors or self.missing:
            for index in block.indices.tolist():
                self.errors.pop(index, None)
                self.missing.pop(index, None)
        self.missing.update(block.missing)
        if block.errors:
            failed = self.get_rows(list(block.errors))
            self.status[failed] = Status.FAILED
            self.errors.update(block.errors)
            self.ever_failed.update(block.errors)
        if block.origin is not None:
            if block.origin not in self.origins[2:]:
                self.origins.append(block.origin)
            self.origin[rows] = self.origins.index(block.origin, 2)
            if block.source_rows is not None:
                self._source_rows.append((block.indices, block.source_rows))
        elif not block.replaces:
            self.run_count += len(rows)
            self.total_seconds += float(np.nansum(block.seconds))

    def build_correction(
        self,
        task: int,
        rows: IndexArray,
        outputs: FloatArray,
        errors: Mapping[int, str] | None = None,
    ) -> Evaluations:
        """Return the record that replaces the outputs of `rows`, and changes nothing else."""
        deviations = None if self.deviations is None else self.deviations[rows]
        columns = self.index[rows], self.x[rows], outputs, self.seconds[rows]
        errors, incomplete = errors or {}, self.index[rows][np.isnan(outputs).any(axis=1)].tolist()
        missing = {i: self.missing[i] for i in incomplete if i in self.missing and i not in errors}
        return Evaluations(
            task, *columns, errors, missing=missing, deviations=deviations, replaces=True
        )

    def retract(self, index: int) -> None:
        """Withdraw the outcome of run `index`. A planned run becomes pending, any other unused."""
        rows = self.get_rows([index])
        self._withdraw(rows)
        self.errors.pop(index, None)
        self.missing.pop(index, None)
        if index < FIRST_EXTRA_INDEX:
            self.origin[rows] = self.origins.index(SEQUENCE)
        is_planned = index < self.size or self.origin[rows[0]] == self.origins.index(FOCUSED)
        self.status[rows] = Status.PENDING if is_planned else Status.UNUSED

    def defer_pending(self) -> None:
        self.status[self.status == Status.PENDING] = Status.DEFERRED

    def retract_failures(self) -> None:
        for index in list(self.errors):
            self.retract(index)

    def build_observations(self, size: int, outcome_count: int) -> Observations:
        """Return the first `size` sequence points and all other results, as of `outcome_count`."""
        has_result = np.isfinite(self.outputs).any(axis=1) & (self._arrival_order < outcome_count)
        keep = has_result | (self.index < size)
        values = self.outputs[keep]
        values[~has_result[keep]] = np.nan
        deviations = None
        if self.deviations is not None and np.isfinite(self.deviations[has_result]).any():
            deviations = np.where(has_result[keep, None], self.deviations[keep], np.nan)
        failed = ~keep & (self.status == Status.FAILED) & (self.index >= FIRST_EXTRA_INDEX)
        failed_x = np.vstack([self.x[failed], *self.imported_failures])
        has_failed = self._find_missing_outputs(has_result)[keep]
        return Observations(
            indices=self.index[keep],
            values=values,
            extra_x=self.x[keep & (self.index >= FIRST_EXTRA_INDEX)],
            deviations=deviations,
            failed_x=failed_x if len(failed_x) else None,
            has_failed=has_failed if has_failed.any() else None,
        )

    def _find_missing_outputs(self, has_result: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return (rows, outputs) flags of the outputs that a finished run should have given."""
        is_missing = np.isnan(self.outputs) & has_result[:, None]
        for origin in set(self.origin[self.is_imported].tolist()):
            is_from_origin = self.origin == origin  # whose table may lack a column altogether
            is_missing[is_from_origin] &= ~is_missing[is_from_origin & has_result].all(axis=0)
        is_missing[np.isin(self.index, list(self.ever_failed)) & ~has_result] = True
        return is_missing

    def get_run_seconds(self) -> FloatArray:
        """Return the run times, without imported runs.

        Failed runs end early, so they are included only if no run succeeded.
        """
        timed = np.isfinite(self.seconds) & ~self.is_imported
        succeeded = timed & (self.status == Status.OK)
        return self.seconds[succeeded if succeeded.any() else timed & self.is_finished]

    def compute_mean_seconds(self) -> float | None:
        return float(timed.mean()) if len(timed := self.get_run_seconds()) else None

    def _withdraw(self, rows: IndexArray) -> None:
        for row in rows[self.status[rows] == Status.OK]:
            self.withdrawn.setdefault(int(self.index[row]), []).append(self.outputs[row].copy())
        self.outputs[rows] = np.nan
        if self.deviations is not None:
            self.deviations[rows] = np.nan

    def _reserve_rows(self, index: int) -> None:
        if index >= self.next_extra_index:
            self._insert_rows(len(self.index), np.arange(self.next_extra_index, index + 1), FOCUSED)
        elif self._sequence_rows <= index < FIRST_EXTRA_INDEX:
            rows = 1 << index.bit_length()
            self._insert_rows(self._sequence_rows, np.arange(self._sequence_rows, rows), SEQUENCE)
            self._sequence_rows = rows

    def _insert_rows(self, row: int, indices: IndexArray, origin: str) -> None:
        def insert(array: NDArray[Any], fill: Any) -> NDArray[Any]:
            block = np.full((len(indices), *array.shape[1:]), fill, dtype=array.dtype)
            return np.concatenate([array[:row], block, array[row:]])

        self.index = insert(self.index, indices)
        self.status = insert(self.status, Status.UNUSED)
        self.origin = insert(self.origin, self.origins.index(origin))
        self._arrival_order = insert(self._arrival_order, 0)
        self.x = insert(self.x, np.nan)
        self.outputs = insert(self.outputs, np.nan)
        self.seconds = insert(self.seconds, np.nan)
        if self.deviations is not None:
            self.deviations = insert(self.deviations, np.nan)
