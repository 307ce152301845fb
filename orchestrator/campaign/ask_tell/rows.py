"""The rows of the table that `ask` writes and `tell` reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from redouble.orchestrator.data.tables.numbers import is_blank
from redouble.orchestrator.data.tables.reading import TableSource, read_table
from redouble.orchestrator.data.tables.run_tables import (
    SAMPLE_COLUMNS,
    ColumnNames,
    assign_column_names,
    is_export,
    list_expected_columns,
    normalise_columns,
)
from redouble.orchestrator.data.tables.scheduler_formats import FAILURE_WORDS, RunState
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.manifest import Manifest
from redouble.orchestrator.storage.state import CampaignState

_MAX_UNNAMED_OUTPUTS = 4096


def build_pending_frame(state: CampaignState) -> pd.DataFrame:
    """Return one row per pending point, with empty cells for its results."""
    names = assign_column_names(state.manifest.inputs.names, state.outputs or ("y",))
    requests, tasks = state.list_pending(), state.manifest.tasks
    x = np.concatenate([np.empty((0, len(names.inputs))), *(request.x for request in requests)])
    # Status follows the outputs, so an unquoted decimal comma gives an invalid status.
    return pd.DataFrame(
        {
            "task": [tasks[request.task] for request in requests for _ in request.indices],
            "index": np.concatenate([np.empty(0, int), *(request.indices for request in requests)]),
            **dict(zip(names.inputs, state.manifest.inputs.decode(x).values(), strict=True)),
            **dict.fromkeys(names.outputs, np.nan),
            "status": "",
            "seconds": np.nan,
        }
    )


def read_results(source: TableSource, state: CampaignState) -> tuple[UserTable, ColumnNames]:
    """Return the user's table, and the names of its input and output columns."""
    inputs = state.manifest.inputs.names
    outputs = state.outputs or ("y", *(f"y{column}" for column in range(_MAX_UNNAMED_OUTPUTS)))
    names = assign_column_names(inputs, outputs)
    table = read_table(source, list_expected_columns(inputs, outputs))
    # Input columns are optional. If one is absent, or `task` is present, `index` is the run index.
    has_inputs = "task" not in table and all(name in table for name in inputs)
    reserved = SAMPLE_COLUMNS if is_export(table) else () if has_inputs else inputs
    normalise_columns(table, inputs, outputs, reserved)
    coordinates = [coordinate for coordinate, _ in state.manifest.curve_axes.values()]
    table.check_coordinate_units(coordinates, state.manifest.units)
    if not state.outputs:  # the first results fix the number of outputs, as in `run`
        numbered = tuple(takewhile(table.__contains__, names.outputs[1:]))
        names = ColumnNames(names.inputs, numbered or names.outputs[:1])
    return table, names


@dataclass(frozen=True)
class Row:
    """A finished run, parsed from the table."""

    position: int  # in the table
    task: int | None  # None if the table omits it; likewise `index`
    index: int | None
    x: FloatArray  # (d,), NaN where not given
    outputs: FloatArray  # (outputs,), NaN where there is no number
    is_filled: NDArray[np.bool_]  # (outputs,), false where a correction leaves a cell blank
    sds: FloatArray  # (outputs,), the standard errors
    seconds: float
    cause: str | None  # None unless the run failed


@dataclass(frozen=True)
class Rows:
    finished: list[Row]
    blank: int
    unfinished: list[int]  # positions of rows that hold part of a result


def read_rows(
    table: UserTable,
    names: ColumnNames,
    manifest: Manifest,
    failure_values: Sequence[float],
    required: Sequence[int],
    *,
    allow_partial: bool,
) -> Rows:
    """Parse the table. Raises CampaignError, with the row number, for an invalid cell.

    A run has failed if it gives no `required` output. `allow_partial` permits blank outputs.
    """
    optional = ("index", "seconds", *names.inputs, *filter(None, names.standard_errors))
    present = [name for name in names.outputs if name in table] if allow_partial else ()
    numeric_names = [*(present or names.outputs), *(name for name in optional if name in table)]
    values = table.read_numbers(
        numeric_names,
        nan_words=FAILURE_WORDS,
        durations=["seconds"],
        inputs=manifest.inputs,
        input_columns=names.inputs,
    )
    columns = dict(zip(numeric_names, values.T, strict=True))
    nan_column = np.full(len(table), np.nan)
    indices = columns.get("index", nan_column)
    seconds = columns["seconds"] if "seconds" in table else table.read_elapsed_seconds()
    x, outputs, sds = (
        np.column_stack([columns.get(name, nan_column) for name in group])
        for group in (names.inputs, names.outputs, names.standard_errors)
    )
    texts = [
        table.read_strings(name) if name in columns else [""] * len(table) for name in names.outputs
    ]
    filled = np.array([[not is_blank(cell) for cell in column] for column in texts], dtype=bool).T
    unusable = filled & (~np.isfinite(outputs) | np.isin(outputs, failure_values))
    outputs[unusable] = np.nan
    fatal = np.zeros_like(unusable)
    fatal[:, required] = unusable[:, required].all(axis=1, keepdims=True)
    is_complete = np.any(filled, axis=1) if allow_partial else np.all(filled, axis=1)
    row_tasks = table.match_labels("task", manifest.tasks) if "task" in table else None
    errors = table.read_strings("error") if "error" in table else [""] * len(table)

    finished, unfinished = [], []
    for row, (status, word) in enumerate(table.read_statuses()):
        cause = None
        if status is RunState.FAILED:
            cause = errors[row] or f"told as {word.lower()}"
            outputs[row] = np.nan
        elif status is RunState.WAITING or not (fatal[row].any() or is_complete[row]):
            if status is RunState.SUCCEEDED or filled[row].any() or not is_blank(errors[row]):
                unfinished.append(row)
            continue
        elif fatal[row].any():
            column = int(fatal[row].argmax())
            cause = errors[row] or f"told {names.outputs[column]} = {texts[column][row]}"
        if seconds[row] < 0 or np.isinf(seconds[row]):
            raise table.build_error(row, f"a run cannot take {seconds[row]:g} seconds.")
        if (sds[row] < 0).any() or np.isinf(sds[row]).any():
            raise table.build_error(row, "a standard error must be zero or more.")
        task = 0 if len(manifest.tasks) == 1 else row_tasks[row] if row_tasks else None
        index = _parse_index(table, row, indices[row])
        finished.append(
            Row(row, task, index, x[row], outputs[row], filled[row], sds[row], seconds[row], cause)
        )
    return Rows(finished, len(table) - len(finished) - len(unfinished), unfinished)


def _parse_index(table: UserTable, row: int, value: float) -> int | None:
    if np.isnan(value):
        return None
    if value < 0 or not value.is_integer():
        raise table.build_error(row, f"the index must be a whole number from 0, not {value:g}.")
    return int(value)
