"""Compares a table of results with the journal to find the new ones, without writing."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from redouble.orchestrator.campaign.ask_tell.matching import Matcher
from redouble.orchestrator.campaign.ask_tell.rows import Row, read_results, read_rows
from redouble.orchestrator.data.tables.numbers import is_same_result
from redouble.orchestrator.data.tables.reading import TableSource
from redouble.orchestrator.data.tables.units import (
    get_declared_units,
    load_units,
    reject_rescaled_outputs,
)
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, FloatArray
from redouble.orchestrator.storage.records import Started
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState


@dataclass(frozen=True)
class NewResults:
    """What a table adds to a campaign."""

    blocks: list[Evaluations]
    repeated: int  # rows that are already recorded
    blank: int
    unfinished: int  # rows with an incomplete result, which stay pending
    warnings: list[str]
    units: dict[str, str]  # by column: the campaign's, and those that the table adds


def read_new_results(
    source: TableSource, state: CampaignState, start: Started, *, replace: bool = False
) -> NewResults:
    """Validate the whole table. Raises CampaignError, with the row number, for an invalid row."""
    return _JournalComparison(source, state, start, replace).find_new_results()


class _JournalComparison:
    def __init__(
        self, source: TableSource, state: CampaignState, start: Started, replace: bool
    ) -> None:
        self._state = state
        self._table, self._names = read_results(source, state)
        self._quantities = (*self._names.inputs, *self._names.outputs)
        self._known_units = load_units(state)
        self._units = self._table.merge_units(self._known_units, self._quantities)
        failure_values, required = (
            start.execution["failure_values"],
            state.get_required_columns(start),
        )
        self._rows = read_rows(
            self._table,
            self._names,
            state.manifest,
            failure_values,
            required,
            allow_partial=replace,
        )
        self._replace = replace
        self._matcher = Matcher(state, self._table, self._rows.finished)
        self._new_rows: list[dict[int, int]] = [{} for _ in state.samples]  # row number by index
        self._rerounded_count = self._retold_count = 0

    def find_new_results(self) -> NewResults:
        rows, matcher = self._rows, self._matcher
        points = zip(matcher.tasks.tolist(), matcher.indices.tolist(), strict=True)
        for number, (task, index) in enumerate(points):
            if self._is_new(rows.finished[number], task, index):
                matcher.reject_coarse_rounding(number)
                self._new_rows[task][index] = number
        tasks = range(len(self._new_rows))
        blocks = [block for task in tasks for block in self._build_blocks(task)]
        # Results without a unit are in the declared one, as in the DataFrame that `ask` returns.
        stated = self._table.merge_units(get_declared_units(self._state), self._quantities)
        added = [block for block in blocks if not block.replaces]
        reject_rescaled_outputs(self._state, added, self._known_units, stated, self._table.source)
        repeated = len(rows.finished) - sum(map(len, self._new_rows))
        unfinished = len(rows.unfinished) + self._table.truncated_row_count
        warnings = self._list_warnings()
        return NewResults(blocks, repeated, rows.blank, unfinished, warnings, self._units)

    def _is_new(self, row: Row, task: int, index: int) -> bool:
        samples = self._state.samples[task]
        run = f"index {index} of task {self._state.manifest.tasks[task]!r}"
        if index in self._new_rows[task]:
            earlier = self._rows.finished[self._new_rows[task][index]]
            if earlier.cause is not None:
                return row.cause is None
            context = f"{run} is also in row {self._table.frame.index[earlier.position]}"
            if conflict := self._find_conflict(row, earlier.outputs, context):
                raise self._table.build_error(row.position, conflict)
            return False
        status, withdrawn = samples.get_status(index), samples.withdrawn.get(index, [])
        was_withdrawn = any(not self._find_conflict(row, old, run) for old in withdrawn)
        if status != Status.OK:
            if row.cause is None and not row.is_filled.all():
                cause = f"{run} has no result to correct, so it needs every output."
                raise self._table.build_error(row.position, cause)
            if status == Status.FAILED and (row.cause or (was_withdrawn and not self._replace)):
                return False
            self._retold_count += was_withdrawn
            return True
        recorded = samples.outputs[samples.get_rows(index)]
        conflict = self._find_conflict(row, recorded, f"{run} is already recorded")
        # An old file may still list a failure that has since succeeded, or a corrected value.
        is_old_failure = row.cause is not None and index in samples.ever_failed
        if conflict is None or (is_old_failure and not self._replace):
            return False
        if not self._replace and not was_withdrawn:
            raise self._table.build_error(
                row.position,
                f"{conflict} If this is a correction, tell it with --replace, or replace=True. "
                "To have the run made again, use `redouble retract`.",
            )
        return self._replace

    def _find_conflict(self, row: Row, recorded: FloatArray, context: str) -> str | None:
        if row.cause is not None:
            return f"this run failed, but {context} with a result."
        for column in np.flatnonzero(row.is_filled):
            old, new = float(recorded[column]), float(row.outputs[column])
            if np.isnan(old) != np.isnan(new) or not (np.isnan(old) or is_same_result(old, new)):
                return f"{self._names.outputs[column]!r} is {new!r}, but {context} with {old!r}."
        filled = row.is_filled
        is_exact = np.array_equal(recorded[filled], row.outputs[filled], equal_nan=True)
        self._rerounded_count += not is_exact
        return None

    def _build_blocks(self, task: int) -> Iterator[Evaluations]:
        """Yield a block of the task's new outcomes, and then a block of its corrections."""
        samples = self._state.samples[task]
        for replaces in (False, True):
            # An imported run costs nothing, even when it is told again after a retraction.
            chosen = sorted(
                (index, number)
                for index, number in self._new_rows[task].items()
                if replaces == (samples.get_status(index) in (Status.OK, Status.UNUSED))
            )
            if not chosen:
                continue
            indices, numbers = zip(*chosen, strict=True)
            rows = [self._rows.finished[number] for number in numbers]
            outputs = np.array([row.outputs for row in rows])
            sds = np.array([row.sds for row in rows])
            if replaces:
                stored = samples.get_rows(indices)
                blank = np.array([~row.is_filled & (row.cause is None) for row in rows])
                outputs[blank] = samples.outputs[stored][blank]
                if samples.deviations is not None:
                    sds = np.where(np.isnan(sds), samples.deviations[stored], sds)
            yield Evaluations(
                task=task,
                indices=np.array(indices, dtype=np.int64),
                x=self._matcher.x[list(numbers)],
                outputs=outputs,
                seconds=np.array([row.seconds for row in rows]),
                errors={i: row.cause for i, row in zip(indices, rows, strict=True) if row.cause},
                deviations=sds if np.isfinite(sds).any() else None,
                replaces=replaces,
            )

    def _list_warnings(self) -> list[str]:
        near_matches = self._table.describe_near_matches([*self._names.inputs, "seconds"])
        warnings = self._table.warnings + near_matches
        if any((samples.status == Status.OK).any() for samples in self._state.samples):
            warnings += [
                f"{name!r} is in {self._units[name]} here, and earlier results gave no unit. Units "
                "are never converted, so check that they were in the same one."
                for name in self._names.outputs
                if name in self._units and not self._known_units.get_unit(name)
            ]
        if count := self._retold_count:
            warnings.append(
                f"{count} rows give again a value that was retracted. They are recorded, so "
                "check that they are from new runs."
            )
        if count := self._rerounded_count:
            warnings.append(f"{count} rows repeat a result with other rounding; the first stays.")
        if unfinished := self._rows.unfinished:
            suffix = f", like {len(unfinished) - 1} more," if unfinished[1:] else ""
            warnings.append(
                f"{self._table.describe_row(unfinished[0])}{suffix} is left pending: it lacks an "
                "output, or its status says that it is still to finish."
            )
        return warnings


def reject_untold_results(path: Path, directory: Path) -> None:
    """Raise unless `path` is absent, empty, or a batch whose results are all recorded."""
    if not path.is_file() or not path.stat().st_size:
        return
    state = CampaignState.read(directory)
    try:
        new = read_new_results(path, state, state.start)
    except CampaignError as error:
        raise CampaignError(
            f"{path} was not replaced, because it may hold results that were never told. Delete "
            f"it, or choose another name. It does not read as a batch of this campaign:\n{error}"
        ) from None
    # A failure that is being retried is not a new result.
    if new.unfinished or any(
        index not in block.errors or index not in state.samples[block.task].ever_failed
        for block in new.blocks
        for index in block.indices.tolist()
    ):
        raise CampaignError(
            f"{path} was not replaced, because it holds results that have not been told. "
            "Tell it first, or choose another name."
        )
