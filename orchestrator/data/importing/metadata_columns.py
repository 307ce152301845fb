"""Distinguishes metadata columns, such as run counters, from a simulator's inputs and outputs."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from redouble.orchestrator.data.importing.timestamps import is_timestamp_column
from redouble.orchestrator.data.tables.numbers import is_blank, is_number, parse_python_floats
from redouble.orchestrator.data.tables.run_tables import SAMPLE_COLUMNS, is_export
from redouble.orchestrator.data.tables.table import UserTable
from redouble.simulators.text import normalise_text

_NOUN = "run|case|trial|job|sample|eval|evaluation|sim|simulation|design|point|row|experiment|dp"
_ID_WORD = r"id|no\.?|nr\.?|num|number|index|idx|#"
_COUNTER_HEADING = re.compile(
    rf"{_NOUN}|(({_NOUN}|design ?point) ?)?({_ID_WORD})|.* id|design point|(run|std) ?order"
    r"|(random )?seed|unnamed: \d+|level 0"
)
_REMARK_HEADING = re.compile(
    r"notes?|comments?|remarks?|host ?(name)?|error message|traceback|system attrs .*"
)
_TIMER = re.compile(r"(wall|cpu|run|elapsed|solve|solver) ?(clock|time|seconds)( s)?|elapsed")
_RUN_NAME = re.compile(r"[^\W\d]|[/\\~]|\./|[0-9a-f]{8}")  # unlike a quantity, such as 5 mm
_RECORD_COLUMNS = ("seconds", "error", "origin")
_RECORD = "a record of the run"
_TIMING = "a date or a run's time"
_COUNTER = "a counter"
_MIN_RUN_COUNT = 6  # with fewer, any column may look like a counter


def find_metadata_columns(
    table: UserTable, columns: Sequence[str], inputs: Collection[str], outputs: Collection[str]
) -> dict[str, str]:
    """Return the metadata among `columns`, each with its guessed kind, or "" if it is certain.

    `inputs` and `outputs` are the columns that are known not to be metadata.
    """
    certain = {"", "task", *table.find_status_columns()}
    certain |= {*SAMPLE_COLUMNS, "origin", "run_origin"} if is_export(table) else set()
    kinds = {name: "" for name in columns if name in certain or name in table.handled_columns}
    cells = {name: table.read_strings(name) for name in columns if name not in kinds}
    tasks = table.read_strings("task") if "task" in table else [""] * len(table)
    # Redouble writes `_RECORD_COLUMNS` after the outputs, and inputs usually precede the outputs.
    last_output = max(map(table.find_column, outputs), default=-1)
    for name, texts in cells.items():
        if name in _RECORD_COLUMNS and table.find_column(name) > last_output:
            kinds[name] = _RECORD
        elif len(set(texts)) > 1 and (kind := _classify(name, texts, tasks, name in table.units)):
            kinds[name] = kind
        elif not outputs and len(set(texts)) == 1 and texts[0] and not is_number(texts[0]):
            kinds[name] = "a label"
    if "duration" in cells and _TIMING in kinds.values():  # a workbook has it as a number of days
        kinds["duration"] = _TIMING
    others = {name: texts for name, texts in cells.items() if name not in kinds}
    others = {name: texts for name, texts in others.items() if len(set(texts)) > 1}
    if not others:  # the only input may be called `number`, and the only output `error`
        excluded_kind = _COUNTER if outputs else _RECORD
        return {name: kind for name, kind in kinds.items() if kind != excluded_kind}
    loops = [*others.values(), *(table.read_strings(name) for name in inputs if name in table)]
    loops = [texts for texts in loops if 1 < len(set(texts)) <= len(texts) / 2]
    for name in list(others):
        if len(others) > 1 and _is_sweep_counter(others[name], loops):
            kinds[name] = _COUNTER
            del others[name]
    return kinds


def _classify(name: str, texts: list[str], tasks: list[str], has_unit: bool) -> str | None:
    words = normalise_text(name.replace("_", " "))
    non_blank = [text for text in texts if not is_blank(text)]
    has_numbers = any(map(is_number, non_blank))
    if _REMARK_HEADING.fullmatch(words) or (name == "error" and not has_numbers and "" in texts):
        return "remarks"
    if _TIMER.fullmatch(words) or is_timestamp_column(name, non_blank):
        return _TIMING
    is_distinct = not has_unit and len(set(zip(tasks, texts, strict=True))) > len(texts) / 2
    if is_distinct and _COUNTER_HEADING.fullmatch(words) and _parse_integers(non_blank) is not None:
        return _COUNTER
    if is_distinct and len(texts) >= _MIN_RUN_COUNT and not has_numbers and non_blank:
        is_name = all(map(_RUN_NAME.match, non_blank)) and len(set(non_blank)) > 0.9 * len(texts)
        return "the runs' names" if is_name or _COUNTER_HEADING.fullmatch(words) else None
    return None


def _parse_integers(texts: list[str]) -> np.ndarray | None:
    values = np.array(parse_python_floats(texts) or [np.nan])
    return values if np.isfinite(values).all() and (values == values.round()).all() else None


def _is_sweep_counter(texts: list[str], loops: list[list[str]]) -> bool:
    """Return whether `texts` number the runs of nested loops over the columns `loops`."""
    values = _parse_integers(texts)
    if values is None or len(values) < _MIN_RUN_COUNT or len(set(texts)) < len(texts):
        return False
    order = np.argsort(values)
    # Unit steps distinguish a counter from an integer input. Failed runs may leave gaps.
    if len(loops) < 2 or np.median(np.diff(values[order])) != 1:
        return False
    # The outermost loop takes each of its values once.
    return any(
        sum(loop[i] != loop[j] for i, j in pairwise(order)) == len(set(loop)) - 1 for loop in loops
    )
