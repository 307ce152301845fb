"""Finds the rows of a table in a program's output, among log messages and other text."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import or_
from typing import NamedTuple

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dDqQ]|(?=[+-]\d{3}$))")
_SPACED_DECIMAL_COMMAS = re.compile(r"(?>[+-]?\d+(?:,\d+)?(?:[eEdD][+-]?\d+)?(?: +|$)){2,}")
_COMMENT = re.compile(r"[%!]|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's #DIV/0! is a bad cell
_SEPARATOR = re.compile(r"[-=_+|~:\s,;]*|\*{20,}")
_ONLY_NUMBERS = re.compile(r"[+-]?\.?\d[-+\d.eE \t,;]*")
_LOG_MESSAGE = re.compile(r"\W*(?:warn|note\b|info\b|debug\b)", re.IGNORECASE)
# What programs print in place of a number. Such a cell is invalid, but still belongs to a row.
_MISSING_VALUE = re.compile(r"\*+|#.+|n/?a|null|none|-+|[+-]?nan\S*|[+-]?1\.#\S+", re.IGNORECASE)


class PrintedRow(NamedTuple):
    """A line that is, or may be, a row of the table."""

    line: int  # from 0
    text: str
    header: Sequence[str] = ()
    is_ambiguous: bool = False

    def parse_cell(self, column: int | str) -> float:
        """Parse the cell in `column`: a name in the header, or an index from 1 or from -1."""
        cells = _split_cells(self.text)
        if isinstance(column, str):
            if column not in self.header:
                raise ValueError(f"its table has no column {column!r}")
            column = self.header.index(column) + 1
        if len(cells) == len(self.header) - 1 and self.text.endswith((",", ";")):
            cells.append("")
        if abs(column) > len(cells) or (self.header and len(cells) != len(self.header)):
            raise ValueError(
                f"the row {self.text[:80]!r} has {len(cells)} columns, which does not fit"
            )
        return parse_number(cells[column - (column > 0)])


def parse_number(text: str) -> float:
    """Parse a number as C, Python or Fortran prints it."""
    normalised = _FORTRAN_EXPONENT.sub("e", text.strip().replace("\u2212", "-"))
    with suppress(ValueError):
        if "_" not in normalised:
            return float(normalised)
    raise ValueError(f"{text[:60]!r} is not a number")


def iter_named_rows(lines: Sequence[str], column: str) -> Iterator[PrintedRow]:
    """Yield the rows of every table whose header names `column`."""
    table, has_rows = None, False
    for index, line in enumerate(map(_strip_line, lines)):
        if column in line and column in (header := _split_cells(line.lstrip("#%! "))):
            is_repeated = table is not None and header == table.header
            if is_repeated or not has_rows or not any(_mask_numeric(header)):
                table = _TableParser(header)
                continue
        if table is not None and (row := table.parse_line(index, line)):
            has_rows = True
            yield row
    if table is None:
        match = re.search(rf"(?<!\w){re.escape(column)}(?!\w)", "\n".join(lines), re.IGNORECASE)
        hint = f", though one has {match[0]!r}" if match and match[0] != column else ""
        raise ValueError(f"no line names a column {column!r}{hint}")


def iter_leading_rows(lines: Sequence[str]) -> Iterator[PrintedRow]:
    """Yield the rows at the start of `lines`, below an optional header, up to any other text."""
    heading: list[str] = []
    has_rows = False
    for index, line in enumerate(map(_strip_line, lines)):
        if _is_ignorable(line):
            continue
        if not _mask_numeric(cells := _split_cells(line))[0]:
            if has_rows:
                return
            heading.append(line)
            continue
        # If the requested table is empty, these rows belong to the next table.
        if not has_rows and not all(_is_header(text, len(cells)) for text in heading):
            raise ValueError(
                f"no rows follow the line that `after` matches. If {heading[-1][:80]!r} belongs to "
                "the table's heading, match that line"
            )
        has_rows = True
        yield PrintedRow(index, line)


def iter_numeric_rows(lines: Sequence[str]) -> Iterator[PrintedRow]:
    """Yield the lines that start with a number, except remarks such as "3 warnings"."""
    rows, masks = [], {}  # by line index, for rows with text in the second cell
    for index, line in enumerate(map(_strip_line, lines)):
        if _ONLY_NUMBERS.fullmatch(line):
            rows.append(PrintedRow(index, line))
        elif not _is_filler(line) and (numeric := _mask_numeric(_split_cells(line)))[0]:
            rows.append(PrintedRow(index, line))
            if not all(numeric[:2]):
                masks[index] = numeric
    numeric_count, mask_counts = len(rows) - len(masks), Counter(masks.values())
    for previous, row in zip([None, *rows], rows, strict=False):
        is_typical = row.line not in masks or mask_counts[masks[row.line]] > numeric_count
        if is_typical or not numeric_count:
            yield row
            continue
        cells = _split_cells(row.text)
        is_after_row = previous and previous.line == row.line - 1 and previous.line not in masks
        maybe_invalid = previous and is_after_row and len(cells) == len(_split_cells(previous.text))
        if numeric_count < 2 or maybe_invalid or not cells[0].isdecimal():
            yield row._replace(is_ambiguous=True)


class _TableParser:
    """Classifies the lines below a header, in order."""

    def __init__(self, header: list[str]) -> None:
        self.header = header
        self._row_mask: tuple[bool, ...] = ()  # which cells of the first row are numbers
        self._last_rows: list[str] = []  # the last two rows
        self._skipped: list[str] = []  # the lines since the last row
        self._has_ended = self._is_ambiguous = False

    def parse_line(self, index: int, line: str) -> PrintedRow | None:
        if self._has_ended:
            return None
        # A log may have millions of rows, so a numeric row is not split into cells.
        expects_number = self._row_mask[:1] == (True,) and not self._skipped
        is_numeric = expects_number and _ONLY_NUMBERS.fullmatch(line)
        kind = "row" if is_numeric else self._classify_line(line)
        self._has_ended = kind == "end"
        if kind in ("text", "end"):
            self._skipped.append(line)
            return None
        self._row_mask = self._row_mask or _mask_numeric(_split_cells(line))
        self._is_ambiguous |= kind == "ambiguous rest"
        if kind != "ambiguous":
            self._last_rows, self._skipped = [*self._last_rows[-1:], line], []
        return PrintedRow(index, line, self.header, self._is_ambiguous or kind == "ambiguous")

    def _classify_line(self, line: str) -> str:
        """Return "row", "text", "end", "ambiguous", or "ambiguous rest" if later rows are too."""
        if _is_filler(line) or not any(numeric := _mask_numeric(cells := _split_cells(line))):
            return "text"
        prose = [text for text in self._skipped if not _is_ignorable(text)]
        fits_header = len(cells) == len(self.header)
        if not self._row_mask:
            # One line of text right below the header may hold the units.
            content = [text for text in self._skipped if not (text and _SEPARATOR.fullmatch(text))]
            extra_prose = prose[1:] if prose[:1] == content[:1] else prose
            if not numeric[0]:
                return "row" if fits_header and not extra_prose and "=" not in cells else "text"
            if extra_prose and _is_header(extra_prose[-1], len(cells)):
                return "end"
            return "row" if fits_header or all(numeric) else "text"
        if not self._row_mask[0]:
            is_remark = "=" in cells or cells[0].endswith(":") > (":" in self._last_rows[-1])
            if not fits_header or is_remark:
                return "text"
            if prose and _is_header(prose[-1], len(cells)):
                return "end"
            return "ambiguous rest" if prose or "" in self._skipped else "row"
        if not numeric[0]:
            return "text"
        is_monotonic, is_next_step = self._classify_trend(cells[0])
        if not all(numeric) and numeric != self._row_mask:
            continues_table = fits_header and not self._skipped and is_monotonic is not False
            if continues_table and sum(numeric) > 1:
                return "row"
            return "ambiguous" if continues_table or is_next_step else "text"
        if not prose:
            titles = [text.lstrip("#%! ") for text in self._skipped if _COMMENT.match(text)]
            is_new_table = titles and _is_header(titles[-1], len(cells)) and not is_monotonic
            return "ambiguous rest" if is_new_table else "row"
        if not fits_header:
            return "end"
        if _is_header(prose[-1], len(cells)):
            shares_first_column = _split_cells(prose[-1])[0] == self.header[0]
            return "ambiguous rest" if is_next_step and not shares_first_column else "end"
        if is_monotonic:
            return "row"
        has_title = "" in self._skipped and not re.search(r"\d", prose[-1])
        return "end" if has_title else "ambiguous rest"

    def _classify_trend(self, cell: str) -> tuple[bool | None, bool]:
        """Return whether the first column keeps its direction (None if unknown) and step size."""
        try:
            first, second = (parse_number(_split_cells(row)[0]) for row in self._last_rows)
            step, last_step = parse_number(cell) - second, second - first
        except ValueError:
            return None, False
        return step * last_step > 0, abs(step - last_step) < 1e-3 * abs(last_step)


def _strip_line(line: str) -> str:
    return line.strip(" \f") if line.strip() else ""


def _is_filler(line: str) -> bool:
    return bool(_SEPARATOR.fullmatch(line) or _COMMENT.match(line))


def _is_ignorable(line: str) -> bool:
    return bool(_is_filler(line) or _LOG_MESSAGE.match(line))


def _is_header(line: str, width: int) -> bool:
    return len(cells := _split_cells(line)) == width and not any(_mask_numeric(cells))


def _split_cells(line: str) -> list[str]:
    """Split `line` into cells, and convert unambiguous decimal commas to points."""
    delimiter = next((char for char in ";\t," if char in line.strip()), None)
    if delimiter is None or _SPACED_DECIMAL_COMMAS.fullmatch(line):
        return line.replace(",", ".").split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error})") from None
    cells = [cell.strip() for cell in cells[: len(cells) - (not cells[-1].strip())]]
    return cells if delimiter == "," else [re.sub(r"(?<=\d),(?=\d)", ".", cell) for cell in cells]


def _mask_numeric(cells: list[str]) -> tuple[bool, ...]:
    """Return whether each cell is a number or, in a row with numbers, a missing value."""
    numeric = []
    for cell in cells:
        try:
            parse_number(cell)
            numeric.append(True)
        except ValueError:
            numeric.append(False)
    if any(numeric) or (len(cells) > 1 and all(set(cell) == {"*"} for cell in cells)):
        missing = [bool(_MISSING_VALUE.fullmatch(cell)) for cell in cells]
        # A dash or a star before words is a bullet.
        missing[0] &= all(map(or_, numeric, missing, strict=True))
        return tuple(map(or_, numeric, missing, strict=True))
    return tuple(numeric) or (False,)
