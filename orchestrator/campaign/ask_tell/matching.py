"""Matches rows of results to the requested points, allowing for a spreadsheet's rounding."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from redouble.orchestrator.campaign.ask_tell.rows import Row
from redouble.orchestrator.data.tables.numbers import is_rounding
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState

_SINGLE_PRECISION = 2.0**-23
_MAX_MATCH_SHIFT = 0.05  # on the unit cube; beyond it, a rounded input is another point
_MAX_RECORDED_SHIFT = 1e-3
_NEIGHBOUR_COUNT = 8


class Matcher:
    """Matches rows by task and index, or else by their inputs. Given inputs must always agree."""

    def __init__(self, state: CampaignState, table: UserTable, rows: list[Row]) -> None:
        self._state, self._table, self._rows = state, table, rows
        self._inputs = state.manifest.inputs
        self._discrete = [*self._inputs.integers, *self._inputs.categories]
        # Retracted imported runs count too, so that they can be told again.
        self._indices = [
            runs.index[(runs.status != Status.UNUSED) | runs.is_imported] for runs in state.samples
        ]
        self._offsets = np.cumsum([0, *map(len, self._indices)])
        self._asked = np.concatenate([state.get_points(*pair) for pair in enumerate(self._indices)])
        self._told = np.array([row.x for row in rows]).reshape(len(rows), len(self._inputs))
        self._told_unit = self._inputs.to_unit(self._told)
        self._asked_unit = self._inputs.to_unit(self._asked)
        self.points = np.array([self._match_row(i) for i in range(len(rows))], dtype=np.int64)
        self.tasks = np.searchsorted(self._offsets, self.points, side="right") - 1
        self.indices = np.concatenate(self._indices)[self.points]
        self.x: FloatArray = self._asked[self.points]  # (rows, d), in full precision

    def reject_coarse_rounding(self, number: int) -> None:
        """Raise if a row's inputs are so rounded that the point of its run is ambiguous."""
        point = self.points[number]
        shifts = np.nan_to_num(np.abs(self._told_unit[number] - self._asked_unit[point]))
        if shifts.max() > _MAX_RECORDED_SHIFT:
            column = int(shifts.argmax())
            told, asked = self._told[number, column], self._asked[point, column]
            raise self._table.build_error(
                self._rows[number].position,
                f"{self._inputs.names[column]!r} is {told:g}, which is {asked:.10g} rounded by "
                f"{shifts.max():.2%} of its range. If the run was made at the asked point, delete "
                "the input columns: task and index are enough. If it was made at the rounded "
                "point, give it with --runs.",
            )

    def _match_row(self, number: int) -> int:
        row = self._rows[number]
        if row.task is None or row.index is None:
            return self._match_by_inputs(number)
        name, size = self._state.manifest.tasks[row.task], self._state.sizes[row.task]
        local_index = int(np.searchsorted(self._indices[row.task], row.index))
        if row.index not in self._indices[row.task][local_index : local_index + 1]:
            raise self._table.build_error(
                row.position,
                f"index {row.index} of task {name!r} has not been asked for"
                + (f"; so far its sequence runs from 0 to {size - 1}." if size else "."),
            )
        point = int(self._offsets[row.task]) + local_index
        if (mismatches := self._find_mismatches(number, point)).any():
            column = int(mismatches.argmax())
            told, asked = float(row.x[column]), float(self._asked[point, column])
            advice = (
                "If that is only rounding, delete the input columns: task and index are enough."
                if column not in self._discrete and np.isfinite(told) and is_rounding(told, asked)
                else "Runs must be made at the asked points. Is this another campaign's file? "
                "To use runs at other points, give them with --runs."
            )
            raise self._table.build_error(
                row.position,
                f"{self._inputs.names[column]!r} is {self._format_input(column, told)}, but index "
                f"{row.index} of task {name!r} was asked at {self._format_input(column, asked)}. "
                f"{advice}",
            )
        return point

    def _format_input(self, column: int, value: float) -> str:
        if labels := self._inputs.labels.get(self._inputs.names[column]):
            return repr(labels[int(value)])
        return f"{value:.0f}" if column in self._discrete else repr(value)

    def _match_by_inputs(self, number: int) -> int:
        row = self._rows[number]
        missing = "task" if row.task is None else "index"
        if not np.isfinite(row.x).all():
            cause = f"it needs its {missing}, or else every input, to say which run it is."
            raise self._table.build_error(row.position, cause)
        matches = [
            offset + index
            for task, (offset, tree) in enumerate(zip(self._offsets, self._trees, strict=False))
            if row.task in (None, task)
            for index in tree.query(self._told_unit[number], _NEIGHBOUR_COUNT, p=np.inf)[1]
            if index < tree.n
            and row.index in (None, self._indices[task][index])
            and not self._find_mismatches(number, offset + index).any()
        ]
        if len(matches) != 1:
            extent = "more than one" if matches else "no"
            cause = f"its inputs fit {extent} asked point. Give its {missing}."
            raise self._table.build_error(row.position, cause)
        return int(matches[0])

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(points) for points in np.split(self._asked_unit, self._offsets[1:-1])]

    def _find_mismatches(self, number: int, point: int) -> NDArray[np.bool_]:
        """Return a mask (d,) of the row's inputs that differ from `point` by more than rounding."""
        told, asked = self._told[number], self._asked[point]
        mismatches = np.abs(self._told_unit[number] - self._asked_unit[point]) > _MAX_MATCH_SHIFT
        mismatches |= np.isinf(told)
        mismatches[self._discrete] = told[self._discrete] != asked[self._discrete]
        inexact = np.abs(told - asked) > _SINGLE_PRECISION * np.abs(asked)
        for column in np.flatnonzero(inexact & ~mismatches):
            mismatches[column] = not is_rounding(told[column], asked[column])
        return mismatches & ~np.isnan(told)
