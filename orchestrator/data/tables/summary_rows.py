"""Finds a table's summary rows, such as totals or the output of pandas' `describe`.

A label alone proves nothing: "max" may be a category, or the name of a run at a corner. So a row
must also hold the statistic that it is labelled with.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from redouble.orchestrator.data.tables.numbers import NumberParser, is_rounding
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.runs import FloatArray


def _compute_sds(values: FloatArray) -> FloatArray:
    return np.array([values.std(), values.std(ddof=1)])


# For each label pattern, the candidate values of that statistic of a column.
_STATISTICS: dict[str, Callable[[FloatArray], Any]] = {
    "totals?|sum|summe|gesamt|somme": lambda v: [v.sum(), v.mean()],
    "mean|average|avg|mittelwert|moyenne": lambda v: [v.mean()],
    "min|minimum|lowest": lambda v: [v.min()],
    "max|maximum|highest": lambda v: [v.max()],
    "median|50%": lambda v: [np.median(v)],
    "[0-9]{1,2}%|q[13]": lambda v: np.percentile(v, [1, 5, 10, 25, 75, 90, 95, 99]),
    "s(t|td|tandard)? ?d(ev|eviation)?( ?[sp])?|sigma|standardabweichung": _compute_sds,
    "var|variance": lambda v: _compute_sds(v) ** 2,
    "sem|s(td|tandard) ?err(or)?": lambda v: _compute_sds(v) / math.sqrt(len(v)),
    "range": lambda v: [np.ptp(v)],
    "count|n": lambda v: [len(v)],
    "summary|statistics|unique|top|freq|mode|skew(ness)?|kurt(osis)?|cv": lambda v: [],
}
_SUM = 0
_ORDER_STATISTICS = range(2, 6)  # which a run may equal by chance
_DISPERSIONS = range(6, 9)
_LABEL = re.compile(
    "(?:grand |overall |column |sub ?)?(?:"
    + "|".join(f"(?P<k{kind}>{words})" for kind, words in enumerate(_STATISTICS))
    + r")(?: values?| of .*| ?\(.*\))?"
)
_MAX_LABEL_LENGTH = 40
_MAX_BLOCKS = 200  # with more, the labels are categories
_MAX_LISTED_LABELS = 10


def drop_summary_rows(table: UserTable) -> None:
    """Remove the summary rows from a whole table, and add a warning."""
    frame, extra_indices = table.frame, table.extra_indices
    columns = [(None, frame.index, True)] + [
        (name, frame.iloc[:, k], k in extra_indices) for k, name in enumerate(table.columns)
    ]

    @cache
    def get_values() -> FloatArray:
        return np.column_stack([_coerce_numbers(cells.tolist()) for _, cells, _ in columns[1:]])

    summaries: dict[int, str] = {}
    for name, cells, is_extra in columns:
        labels = dict(_find_labels(cells.tolist() if cells.dtype.kind in "OU" else []))
        is_strict = name == "output" and not is_extra  # `total` may be a measured output
        for block, is_summary in _classify_blocks(table, labels, get_values, is_strict=is_strict):
            if is_summary:
                summaries |= {row: labels[row].text for row in block}
            elif is_extra:
                table.warnings.append(
                    f"{table.describe_row(block[0])} is labelled {labels[block[0]].text!r}, but "
                    "its values are not that statistic. It is kept, so delete it if it is a "
                    "summary."
                )
    if rows := sorted(summaries):
        listed = ", ".join(summaries[row] for row in rows[:_MAX_LISTED_LABELS])
        remainder = f", like {len(rows) - 1} more," if rows[1:] else ""
        table.warnings.append(
            f"{table.describe_row(rows[0])}{remainder} sums up the others, and is left out: "
            f"{listed}."
        )
        table.frame = table.frame.iloc[np.delete(np.arange(len(table)), rows)]


@dataclass(frozen=True)
class _Label:
    text: str
    kind: int  # the index in _STATISTICS


def _find_labels(cells: list[Any]) -> Iterator[tuple[int, _Label]]:
    for row, cell in enumerate(cells):
        is_word = isinstance(cell, str) and (cell[:1].isalpha() or cell.endswith("%"))
        if is_word and len(cell) <= _MAX_LABEL_LENGTH:
            words = re.sub(r"[\s._:=]+", " ", cell.lower()).strip()
            if match := _LABEL.fullmatch(words):
                yield row, _Label(cell, int(str(match.lastgroup)[1:]))


def _classify_blocks(
    table: UserTable,
    labels: dict[int, _Label],
    get_values: Callable[[], FloatArray],
    *,
    is_strict: bool,
) -> Iterator[tuple[list[int], bool]]:
    """Yield blocks of labelled rows, with True for a summary and False for a possible one."""
    segments = groupby(range(len(table)) if labels else (), labels.__contains__)
    blocks = [list(rows) for is_labelled, rows in segments if is_labelled]
    if not 0 < len(blocks) <= _MAX_BLOCKS or len(table) - len(labels) < 2:
        return
    values = get_values()
    runs = np.delete(values, list(labels), axis=0)
    label_counts = Counter(label.text for label in labels.values())
    start = 0
    for block in blocks:
        group = values[start : block[0]]  # the rows that a subtotal covers
        start = block[-1] + 1
        if len({labels[row].text for row in block}) < len(block):
            continue
        is_unique = all(label_counts[labels[row].text] == 1 for row in block)
        if any(
            _matches_statistic(labels[row].kind, values[row], data, is_strict=is_strict)
            for row in block
            for data in (runs, group)
            if is_unique or labels[row].kind not in _ORDER_STATISTICS
        ):
            yield block, True
        elif is_unique and start == len(table) and not is_strict:
            # The numbers may be stale or missing, but "mean" beside "std" does not label runs.
            has_dispersion = any(labels[row].kind in _DISPERSIONS for row in block)
            yield block, (has_dispersion and len(block) > 1) or bool(np.isnan(values[block]).all())


def _coerce_numbers(cells: list[Any]) -> FloatArray:
    """Convert `cells` to floats, with NaN for non-numeric cells."""
    values = np.full(len(cells), np.nan)
    parser = NumberParser()
    parser.infer_marks(cell for cell in cells if isinstance(cell, str))
    for row, cell in enumerate(cells):
        with suppress(ValueError, TypeError):
            values[row] = parser.parse(cell) if isinstance(cell, str) else cell
    return values


def _matches_statistic(kind: int, row: FloatArray, data: FloatArray, *, is_strict: bool) -> bool:
    """Return whether `row` is statistic `kind` of `data` in every varying column.

    For a sum, one column suffices. If `is_strict`, every column must match the first candidate.
    """
    statistic = list(_STATISTICS.values())[kind]
    matches = []
    for value, column in zip(row, data.T, strict=True):
        values = column[np.isfinite(column)]
        if np.isfinite(value) and len(values) > 1 and (np.ptp(values) or is_strict):
            # Any number could round to 0.5, so also bound the error by the column's range.
            tolerance = 0.02 * np.ptp(values)
            matches.append(
                [
                    math.isclose(value, exact, rel_tol=1e-9)
                    or (is_rounding(value, exact) and abs(value - exact) <= tolerance)
                    for exact in statistic(values)[: 1 if is_strict else None]
                ]
            )
    if kind == _SUM and not is_strict and any(match[0] for match in matches):
        return True
    return bool(matches) and all(map(any, matches))
