"""Finds the header, the units and the data among the rows of a text file or a sheet."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import median
from typing import IO, Any

import pandas as pd

from redouble.orchestrator.data.tables.headers import NameMatcher, parse_unit
from redouble.orchestrator.data.tables.numbers import NumberParser, is_number, parse_python_floats
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.data.tables.writing import unescape_formulas
from redouble.orchestrator.errors import CampaignError

HEADER_SEARCH_ROWS = 100
MAX_ROW_LENGTH = 2**22  # characters
MAX_COLUMNS = 2**16
PART_CELLS = 2**18
PART_LENGTH = 2 * MAX_ROW_LENGTH  # characters or bytes

_SEPARATORS = "\t,;| "  # a single column gets the first, which implies no decimal mark
_HORIZONTAL_RULE = re.compile(r"[-=:+]{3,}|-|")
_COMMENT_MARKERS = ("#", "%", "//", "!")
_COMMENT_PREFIX = re.compile(r'("?) *(#+|%+|//|!)')
_COMMENT = re.compile(r"##|(#|%+|//|!)(\s|$)")
# COMSOL's lines above its header, which may name an output and be as wide as a small table.
_COMSOL_PREAMBLE = re.compile(
    r"\W?% (Model|Version|Date|Table|Dimension|Nodes|Expressions|Description|Length unit)\b"
)
# Where to split aligned headings that contain spaces: before anything but a unit, at wide gaps, or
# at wide gaps and after a unit.
_HEADING_GAPS = tuple(map(re.compile, (r" +(?![ (\[])", r" {2,}", r" {2,}|(?<=[)\]]) ")))
_NUMBER_START = re.compile(r"[+-]?[0-9.,]")
_MAX_LISTED_ROWS = 3
_MAX_REFERENCE_CELLS = 1000
_MIN_LOST_DIGITS = 3
# A column with this many digits, or this many numbers of one format, was written by a program.
_MIN_PROGRAM_DIGITS, _MIN_FIXED_FORMAT_COUNT = 5, 8
_NEGLIGIBLE_LOSS = 1e-3  # of a column's range
_SHORT_ROW_ADVICE = "give it a separator for every column."

Cells = list[Any]  # text, or numbers from a workbook


@dataclass(frozen=True)
class Header:
    row: int  # from 1
    separator: str  # empty in a workbook
    cells: list[str]
    score: tuple[int, bool, bool]
    raw_cells: list[str] | None = None  # split like a data row, with any comment marker


def find_header(rows: Sequence[Cells], separator: str, names: NameMatcher | None) -> Header | None:
    """Return the first of the `rows` that match the most column `names`.

    If `names` is None, a header is a non-numeric row above a row with numbers.
    """
    best = None
    for row_number, cells in enumerate(rows, start=1):
        if len(cells) > MAX_COLUMNS:
            continue
        texts = list(map(str, cells))
        words = set(texts) - {""}
        if names is not None:
            match_count = len({names.match_heading(word)[0] for word in words} - {None})
        else:
            match_count = 0 if any(map(is_number, words)) else len(words)
        rows_below = (row for row in rows[row_number:] if match_count and len(row) == len(cells))
        has_data = any(is_number(str(cell)) for row in islice(rows_below, 4) for cell in row)
        # When it is split at spaces, a title such as "Results by load" matches a column too.
        score = (match_count, has_data, separator != " ")
        if match_count and (has_data or names is not None) and (best is None or score > best.score):
            best = Header(row_number, separator, texts, score)
    return best


def find_text_header(file: IO[str], names: NameMatcher | None, source: str) -> Header | None:
    """Return the header of delimited text, with its separator. Raise past a size limit."""
    lines = file.read(MAX_ROW_LENGTH).split("\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]
    if "% Model" in lines[0] and _COMSOL_PREAMBLE.match(lines[0]):
        lines = ["" if _COMSOL_PREAMBLE.match(line) else line for line in lines]
    # Without `names`, a title that is split at spaces would be mistaken for a header.
    has_delimiter = any(char in line for line in lines[-3:] for char in _SEPARATORS[:-1])
    headers = []
    for separator in _SEPARATORS[:-1] if names is None and has_delimiter else _SEPARATORS:
        unmarked = tuple(_strip_comment_marker(line, separator) for line in lines)
        for variant in dict.fromkeys((unmarked, tuple(lines))):
            rows = [_split_line(line, separator) for line in variant]
            rows = _rejoin_headings(variant, rows) if separator == " " else rows
            headers.append(find_header(rows, separator, names))
    if best := max(filter(None, headers), key=lambda h: (h.score, -h.row), default=None):
        return replace(best, raw_cells=_split_line(lines[best.row - 1], best.separator))
    longest = max(lines, key=len)
    if max(len(longest.split()) - 1, *map(longest.count, _SEPARATORS[:-1])) >= MAX_COLUMNS:
        raise CampaignError(f"{source} has over {MAX_COLUMNS:,} columns, the limit.")
    if len(longest) == MAX_ROW_LENGTH:
        raise _build_length_error(source)
    return None


def _build_length_error(source: str) -> CampaignError:
    return CampaignError(f"{source} has a row of over {MAX_ROW_LENGTH:,} characters, the limit.")


def _strip_comment_marker(line: str, separator: str) -> str:
    """Uncomment a header, as NumPy, COMSOL and Dakota write it. `%Cr,%Ni` has no marker."""
    if not (match := _COMMENT_PREFIX.match(line)):
        return line
    tail = line[match.end() :]
    return line if tail[:1].isalnum() and separator + match[0].strip() in line else match[1] + tail


def _rejoin_headings(lines: Sequence[str], rows: list[Cells]) -> list[Cells]:
    """Keep a heading such as `peak load (kN)` in one cell if the row then has the data's width."""
    widths = Counter(len(row) for row in rows[-5:] if any(map(is_number, row[-2:])))
    width = max(widths, key=widths.__getitem__, default=MAX_COLUMNS)

    def resplit_line(line: str, cells: Cells) -> Cells:
        gaps = _HEADING_GAPS if width < len(cells) <= MAX_COLUMNS else ()
        splits = (gap.split(line.strip()) for gap in gaps)
        return next((split for split in splits if len(split) == width), cells)

    return list(map(resplit_line, lines, rows, strict=True))


def _split_line(line: str, separator: str) -> Cells:
    if line.count(separator) <= 4 * MAX_COLUMNS:
        with suppress(csv.Error):
            return next(_split_lines(iter([line]), separator), [])
    return []


def _split_lines(lines: Iterator[str], separator: str) -> Iterator[Cells]:
    if separator == " ":
        lines = map(str.strip, lines)
    for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
        trimmed = list(map(str.strip, cells))
        yield list(map(unescape_formulas, trimmed)) if "'" in "".join(cells) else trimmed


class TextRows:
    """The rows of delimited text below its header, each of a bounded length."""

    def __init__(self, file: IO[str], header: Header, source: str) -> None:
        self._file = file
        self._header = header
        self._source = source
        self._row_length = 0
        self.character_count = 0
        self.is_done = False
        self.is_unterminated = False  # the last line has no line end

    def __iter__(self) -> Iterator[Cells]:
        row_number = self._header.row
        lines = self._read_lines()
        for _ in islice(lines, row_number):
            self._row_length = 0
        try:
            for cells in _split_lines(lines, self._header.separator):
                row_number, self._row_length = row_number + 1, 0
                yield cells
        except csv.Error as error:
            raise CampaignError(
                f"Row {row_number + 1} of {self._source} is not valid CSV ({error}). Look for a "
                "stray quote, or for a row that was cut short."
            ) from None

    def _read_lines(self) -> Iterator[str]:
        while line := self._file.readline(MAX_ROW_LENGTH + 1):
            self.character_count += len(line)
            self._row_length += len(line)
            if self._row_length > MAX_ROW_LENGTH:
                raise _build_length_error(self._source)
            self.is_unterminated = not line.endswith(("\n", "\x1a")) and not line[-1].isspace()
            yield line.lstrip("\ufeff").removesuffix("\x1a")
        self.is_done = True


class TableParser:
    """Converts the rows below a header into tables of a bounded size.

    `get_offset` returns the number of characters read so far, and `is_unterminated` whether the
    last line read has no line ending.
    """

    def __init__(
        self,
        rows: Iterator[Cells],
        header: Header,
        expected: Sequence[str],
        source: str,
        *,
        get_offset: Callable[[], int],
        is_unterminated: Callable[[], bool] = bool,
    ) -> None:
        self._header = header
        self._expected = expected
        self._source = source
        self._get_offset = get_offset
        self._is_unterminated = is_unterminated
        self._parser = NumberParser(header.separator)
        self._units: dict[int, str] = {}
        self._last_row = header.row
        self._rows = self._consume_unit_rows(self._filter_data_rows(rows))

    def iterate_tables(
        self, check_size: Callable[[int, int], None], warnings: list[str], *, whole: bool
    ) -> Iterator[UserTable]:
        """Yield at least one table. The first table starts with the file's `warnings`.

        `check_size` gets the running row and cell counts, and may raise. If `whole`, yield one
        table without the truncated rows. Parts keep them, with a warning.
        """
        width = len(self._header.cells)
        step = max(PART_CELLS // width, 1)
        part: dict[int, Cells] = {}
        row_count, end_offset = 0, self._get_offset() + PART_LENGTH
        for row_count, (number, cells) in enumerate(self._rows, start=1):
            if not whole and part and (len(part) >= step or self._get_offset() > end_offset):
                yield self._build_table(part, warnings, is_last=False, whole=whole)
                part, warnings, end_offset = {}, [], self._get_offset() + PART_LENGTH
            part[number] = cells
            if row_count % step == 0:
                check_size(row_count, row_count * width)
        check_size(row_count, row_count * width)
        yield self._build_table(part, warnings, is_last=True, whole=whole)

    def _filter_data_rows(self, rows: Iterator[Cells]) -> Iterator[tuple[int, Cells]]:
        """Yield rows no wider than the header, with their spreadsheet row numbers."""
        header, width = self._header, len(self._header.cells)
        for row_number, cells in enumerate(rows, start=header.row + 1):
            self._last_row = row_number
            if cells == header.raw_cells or (cells and _is_comment(cells, header)):
                continue
            if len(cells) != width:
                # Space-separated text cannot show an empty cell, so a short row may be shifted.
                if any(cells[width:]) or (header.separator == " " and 0 < len(cells) < width):
                    raise CampaignError(
                        f"Row {row_number} of {self._source} has {len(cells)} cells, and the "
                        f"header has {width}. A value that holds {header.separator!r} needs quotes."
                    )
                cells = cells[:width]
            # Concatenated files repeat their header.
            if cells.count("") < len(cells) and cells != header.cells:
                yield row_number, cells

    def _consume_unit_rows(self, rows: Iterator[tuple[int, Cells]]) -> Iterator[tuple[int, Cells]]:
        """Read a rule and a row of units below the header, and return the remaining rows."""
        first_rows, skipped = list(islice(rows, 4)), []
        for index, (_, cells) in enumerate(first_rows[:2]):
            texts = list(map(str, cells))
            units = {
                k: parse_unit(text)
                for k, text in enumerate(texts)
                if text not in ("", "-", self._header.cells[k])  # a heading may span both rows
            }
            rows_below = [row for _, row in first_rows[index + 1 :]]
            cells_below = (str(row[k]) for row in rows_below for k in units if k < len(row))
            if all(map(_HORIZONTAL_RULE.fullmatch, texts)):
                skipped.append(cells)
            elif all(units.values()) and any(map(is_number, cells_below)):
                self._units = {k: unit for k, unit in units.items() if unit}
                skipped.append(cells)
            else:
                break
        return (row for row in chain(first_rows, rows) if row[1] not in skipped)

    def _build_table(
        self, rows: dict[int, Cells], file_warnings: list[str], *, is_last: bool, whole: bool
    ) -> UserTable:
        header = self._header.cells
        is_unterminated = is_last and self._is_unterminated() and self._last_row in rows
        truncated, is_ambiguous = _find_truncated_rows(rows, header, is_unterminated)
        warnings = file_warnings + [
            f"Row {row} of {self._source} seems to be cut short: it ends in "
            f"{rows[row][-1]!r:.40}. {'It is left out. ' if whole else ''}If it is whole, "
            + ("end it with a line break." if len(rows[row]) == len(header) else _SHORT_ROW_ADVICE)
            for row in truncated[:_MAX_LISTED_ROWS]
        ]
        if unlisted_count := len(truncated[_MAX_LISTED_ROWS:]):
            warnings.append(f"{unlisted_count} more rows of {self._source} seem to be cut short.")
        if is_ambiguous and whole:
            raise CampaignError(
                f"Row {self._last_row} of {self._source} may be cut short: it has no line "
                f"break, and its last value, {rows[self._last_row][-1]}, has fewer digits than "
                "the rest of its column. If it is whole, end it with a line break. Otherwise "
                "delete it."
            )
        for row in truncated if whole else ():
            del rows[row]
        for cells in rows.values():
            cells += [""] * (len(header) - len(cells))
        frame = pd.DataFrame(list(rows.values()), list(rows), header, dtype=object)
        table = UserTable(
            frame, self._expected, source=self._source, parser=self._parser, units=self._units
        )
        table.warnings, table.truncated_row_count = warnings, len(truncated) if whole else 0
        return table


def _is_comment(cells: Cells, header: Header) -> bool:
    """Return whether a row is a comment. A full-width row is data, even if it starts "# 3"."""
    if not header.separator or not cells[0].startswith((*_COMMENT_MARKERS, "```")):
        return False
    is_irregular = len(cells) != len(header.cells) or header.separator == " "
    return is_irregular and (_COMMENT.match(cells[0]) is not None or len(cells) == 1)


def _find_truncated_rows(
    rows: dict[int, Cells], header: list[str], is_unterminated: bool
) -> tuple[list[int], bool]:
    """Return the numbers of the truncated rows, and whether the last row is ambiguous.

    People and some programs omit trailing empty cells, so a short row counts as truncated only if
    the file ends inside it, or if as many full rows have a value in its last column.
    """
    width, named_width = len(header), max(k + 1 for k, cell in enumerate(header) if cell)
    max_short_width = min(width - 1, named_width)
    short_rows = {n: row for n, row in rows.items() if len(row) <= max_short_width}
    truncated = set()
    for length in set(map(len, short_rows.values())):
        candidates = [n for n, row in short_rows.items() if len(row) == length and row[-1] != ""]
        full_count = sum(len(cells) == width and cells[length - 1] != "" for cells in rows.values())
        if full_count >= len(candidates):
            truncated |= {n for n in candidates if _NUMBER_START.match(rows[n][-1])}
    is_ambiguous = False
    if is_unterminated:
        last = next(reversed(rows))
        cell, is_truncated = rows[last][-1], False
        if last in short_rows:
            is_truncated = bool(_NUMBER_START.match(cell))
        elif len(rows[last]) <= named_width and is_number(cell):
            column = [row[-1] for n, row in rows.items() if n != last and len(row) == width]
            references = list(filter(is_number, column[-_MAX_REFERENCE_CELLS:]))
            is_truncated, is_ambiguous = _detect_truncation(cell, references)
        if is_truncated:
            return sorted({*truncated, last}), False
    return sorted(truncated), is_ambiguous


def _detect_truncation(cell: str, references: list[str]) -> tuple[bool, bool]:
    """Return whether `cell` is truncated, and whether it may be, given its column's cells."""
    if not references:
        return False, False
    integer_digits, digits, exponent = _count_digits(cell)
    integer_counts, counts, exponents = zip(*map(_count_digits, references), strict=True)
    if exponent < min(exponents):
        return len(references) > 1, True
    if exponent:
        return False, False
    # Truncation after the decimal mark keeps the magnitude, so 0.25 is no truncated 1445.856.
    fits_column = integer_digits == digits or integer_digits in integer_counts
    is_truncated = fits_column and digits <= min(counts) - _MIN_LOST_DIGITS
    decimals = {total - integer for total, integer in zip(counts, integer_counts, strict=True)}
    is_fixed_format = len(decimals) == 1 and len(references) >= _MIN_FIXED_FORMAT_COUNT
    if not is_fixed_format and median(counts) < _MIN_PROGRAM_DIGITS:
        return is_truncated, False
    is_short = digits < min(counts) or digits <= median(counts) - _MIN_LOST_DIGITS
    is_short |= is_fixed_format and digits - integer_digits < min(decimals)
    values = parse_python_floats(text.replace(",", ".") for text in (cell, *references)) or [0.0]
    has_decimal_mark = not cell.lstrip("+-").isdigit()
    max_loss = 10.0 ** (integer_digits - digits) if has_decimal_mark else math.inf
    return is_truncated, is_short and max_loss > _NEGLIGIBLE_LOSS * (max(values) - min(values))


def _count_digits(text: str) -> tuple[int, ...]:
    """Return the digit counts of a number's integer part, mantissa and exponent."""
    mantissa, _, exponent = text.lower().replace("d", "e").partition("e")
    integer = mantissa.replace(",", ".").rsplit(".", 1)[0]
    return tuple(sum(map(str.isdigit, part)) for part in (integer, mantissa, exponent))
