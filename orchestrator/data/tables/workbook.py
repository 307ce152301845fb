"""Copies a workbook's visible sheets into files of JSON lines: a sheet's name, then its rows.

This script runs in a subprocess with resource limits. A file of a few kilobytes can make calamine
allocate any amount of memory, and calamine then aborts its process.
"""

import datetime
import json
import resource
import sys
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

MAX_BYTES = 768 * 2**20
MAX_SECONDS = 60
EXIT_UNREADABLE = 3  # the cause is printed on stdout
WARNINGS_FILE = "warnings.txt"  # one warning per line, to be prefixed with the workbook's name
UNCALCULATED = "#UNCALCULATED"  # replaces a formula whose stored result is absent or stale

_ERROR_MARKERS = (b' t="e"', b'value-type="error"')
_FORMULA_MARKERS = (b"<f>", b"<f ", b":f>", b":f ")
_TRUE = ("1", "true")
_STALE_MARKERS = tuple(f'sheetCalcPr fullCalcOnLoad="{value}"'.encode() for value in _TRUE)
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"

CellIndex = tuple[int, int]  # row and column, from 0
CellRange = tuple[CellIndex, CellIndex]  # first and last cell


@dataclass
class _Markup:
    """The properties of a sheet that calamine does not report."""

    uncalculated: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))  # by row
    merged: list[CellRange] = field(default_factory=list)


def _convert_cell(value: Any) -> str | float:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return str(value).strip()


def _contains_any(archive: zipfile.ZipFile, member: str, markers: tuple[bytes, ...]) -> bool:
    with archive.open(member) as file:
        blocks = iter(lambda: file.read(2**22), b"")
        return any(marker in block for block in blocks for marker in markers)


def _read_xlsx_markup(archive: zipfile.ZipFile) -> dict[str, _Markup]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    is_stale = any(
        options.get("fullCalcOnLoad") in _TRUE
        or options.get("calcCompleted", "1") not in _TRUE
        or (options.get("calcMode") == "manual" and options.get("calcOnSave", "1") not in _TRUE)
        for options in book.iterfind("{*}calcPr")
    )
    markups = {}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        member = "xl/" + targets.get(link, "").removeprefix("/").removeprefix("xl/")
        if member in archive.namelist() and _contains_any(archive, member, _FORMULA_MARKERS):
            is_marked = is_stale or _contains_any(archive, member, _STALE_MARKERS)
            with archive.open(member) as file:
                markups[sheet.get("name", "")] = _find_uncalculated(file, is_stale=is_marked)
    return markups


def _find_uncalculated(file: IO[bytes], *, is_stale: bool) -> _Markup:
    """Find formulas without a valid result. Libraries store none, 0 or a stale result."""
    markup, formulas = _Markup(), _Markup()
    has_nonzero_result = False
    for (row, column), result in _read_formula_results(file):
        formulas.uncalculated[row].append(column)
        if result is None:
            markup.uncalculated[row].append(column)
        else:
            has_nonzero_result |= result.strip() not in ("0", "0.0")
    # A spreadsheet program may save a library's zeros again, without the stale flag.
    return markup if has_nonzero_result and not is_stale else formulas


def _read_formula_results(file: IO[bytes]) -> Iterator[tuple[CellIndex, str | None]]:
    """Yield the index and the stored result of each cell that a formula fills."""
    row = -1
    arrays: list[CellRange] = []  # an array formula is stored only in its first cell
    for _, element in ElementTree.iterparse(file):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        arrays = [(first, last) for first, last in arrays if last[0] >= row]
        column = -1
        for cell in element.iterfind("{*}c"):
            column = _parse_reference(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            formula = cell.find("{*}f")
            if formula is not None and formula.get("t") == "array":
                corners = formula.get("ref", "A1").split(":")
                arrays.append((_parse_reference(corners[0]), _parse_reference(corners[-1])))
            if formula is not None or any(a[1] <= column <= b[1] for a, b in arrays):
                is_text = cell.get("t") in ("str", "inlineStr")
                yield (row, column), cell.findtext("{*}v") or ("" if is_text else None)
        element.clear()


def _parse_reference(reference: str) -> CellIndex:
    letters = reference.rstrip("0123456789")
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :]) - 1, column - 1


def _read_ods_markup(file: IO[bytes]) -> dict[str, _Markup]:
    def get_count(element: ElementTree.Element, attribute: str) -> int:
        return max(int(element.get(f"{_ODS_TABLE}number-{attribute}", 1)), 1)

    markups = {}
    markup = _Markup()
    last_merge: dict[int, int] = {}  # by column, the index of its last merged range
    row = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag == f"{_ODS_TABLE}table":
            markups[element.get(f"{_ODS_TABLE}name", "")] = markup
            markup, last_merge, row = _Markup(), {}, 0
        elif element.tag == f"{_ODS_TABLE}table-row":
            column = 0
            for cell in element:
                height, width = get_count(cell, "rows-spanned"), get_count(cell, "columns-spanned")
                last = row + height - 1, column + width - 1
                # pandas writes spans that are too long, and that end at the next value.
                has_value = cell.tag.endswith("}table-cell") and cell.get(_ODS_TYPE)
                if has_value and column in last_merge:
                    first, (bottom, right) = markup.merged[last_merge[column]]
                    markup.merged[last_merge.pop(column)] = first, (min(bottom, row - 1), right)
                if last != (row, column):
                    last_merge[column] = len(markup.merged)
                    markup.merged.append(((row, column), last))
                if f"{_ODS_TABLE}formula" in cell.attrib and not (cell.get(_ODS_TYPE) or len(cell)):
                    markup.uncalculated[row].append(column)
                column += get_count(cell, "columns-repeated")
            row += get_count(element, "rows-repeated")
            element.clear()
    return markups


def _read_markup(path: str) -> tuple[dict[str, _Markup], list[str]]:
    """Return each sheet's markup, and the warnings about the whole workbook."""
    if not zipfile.is_zipfile(path) or path.lower().endswith(".xls"):
        return {}, []
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        sheets = [name for name in members if name.startswith(("xl/worksheets/", "content.xml"))]
        warnings = []
        if any(_contains_any(archive, member, _ERROR_MARKERS) for member in sheets):
            warnings.append("has cells with errors such as #DIV/0!. They count as blank.")
        if "content.xml" in members:
            with archive.open("content.xml") as file:
                return _read_ods_markup(file), warnings
        return _read_xlsx_markup(archive) if "xl/workbook.xml" in members else {}, warnings


def _read_rows(sheet: Any, markup: _Markup) -> Iterator[list[str | float]]:
    """Yield rows. A merged value fills all its rows, and text among numbers its columns too."""
    pending = sorted(markup.merged, reverse=True)
    merges: list[tuple[int, range, str | float]] = []  # last row, columns and value
    for row, values in enumerate(sheet.iter_rows() if sheet.height else ()):
        cells = list(map(_convert_cell, values))
        offset = sheet.end[1] + 1 - len(cells)  # calamine omits leading empty columns
        for column in markup.uncalculated.get(row, ()):
            if 0 <= column - offset < len(cells):
                cells[column - offset] = UNCALCULATED
        while pending and pending[-1][0][0] <= row:
            (_, first), (last_row, last) = pending.pop()
            if 0 <= first - offset < len(cells):
                columns = range(first - offset, min(last - offset + 1, len(cells)))
                merges.append((last_row, columns, cells[first - offset]))
        merges = [merge for merge in merges if merge[0] >= row]
        has_numbers = bool(merges) and not all(isinstance(cell, str) for cell in cells)
        for _, columns, value in merges:
            for column in columns if has_numbers and isinstance(value, str) else columns[:1]:
                cells[column] = value
        yield cells


def _copy_sheets(path: str, directory: Path) -> None:
    from python_calamine import CalamineWorkbook, MergedCellsNotSupported, SheetVisibleEnum

    book = CalamineWorkbook.from_path(path)
    markups, warnings = _read_markup(path)
    for index, metadata in enumerate(book.sheets_metadata):
        if metadata.visible == SheetVisibleEnum.Visible:
            markup = markups.get(metadata.name, _Markup())
            try:
                sheet = book.get_sheet_by_index(index, load_merged_cells=True)
                markup.merged = sheet.merged_cell_ranges
            except MergedCellsNotSupported:  # in an .ods file, whose markup has them already
                sheet = book.get_sheet_by_index(index, load_merged_cells=False)
            with (directory / f"{index:06}.jsonl").open("w") as file:
                print(json.dumps(metadata.name), file=file)
                for row in _read_rows(sheet, markup):
                    print(json.dumps(row), file=file)
    (directory / WARNINGS_FILE).write_text("\n".join(warnings))


def main() -> None:
    limits = {
        resource.RLIMIT_DATA: MAX_BYTES,
        resource.RLIMIT_FSIZE: MAX_BYTES,
        resource.RLIMIT_CPU: MAX_SECONDS,
        resource.RLIMIT_CORE: 0,
    }
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # a lower limit is already in place
            resource.setrlimit(kind, (limit, limit))
    try:
        _copy_sheets(sys.argv[1], Path(sys.argv[2]))
    except MemoryError:
        sys.exit(1)
    except Exception as error:
        print(ascii(str(error))[1:-1])
        sys.exit(EXIT_UNREADABLE)


if __name__ == "__main__":
    main()
