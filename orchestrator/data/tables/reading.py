"""Reads a user's table, whole or in parts: text, a workbook, Parquet, or an object in memory."""

import gzip
import io
import json
import os
import subprocess
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

import pandas as pd

from redouble.orchestrator.data.tables import workbook
from redouble.orchestrator.data.tables.headers import NameMatcher
from redouble.orchestrator.data.tables.numbers import NumberParser
from redouble.orchestrator.data.tables.parsing import (
    HEADER_SEARCH_ROWS,
    MAX_ROW_LENGTH,
    Header,
    TableParser,
    TextRows,
    find_header,
    find_text_header,
)
from redouble.orchestrator.data.tables.summary_rows import drop_summary_rows
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.data.tables.writing import PARQUET_SUFFIXES
from redouble.orchestrator.errors import CampaignError
from redouble.simulators.containers import extract_columns, fill_masked, split_quantity
from redouble.simulators.errors import SetupError
from redouble.simulators.text import WINDOWS_1252, detect_encoding

type TableSource = (
    str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, Any]]
)

MAX_FILE_BYTES = 512 * 2**20
MAX_ROWS = 4_000_000  # of a table that is read whole
MAX_CELLS = 20_000_000
MAX_STREAMED_ROWS = 1_000_000_000
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_DEFAULT_COLUMNS = ("task", "status", "seconds")  # matched in any case, even if not expected
_BLOCK_SIZE = 2**20


def read_table(source: TableSource, expected: Sequence[str] | None = None) -> UserTable:
    """Read a whole table. Show its `warnings` to the user.

    Args:
        source: a text, Parquet or workbook file ("-" is stdin, and "book.xlsx#Name" one sheet), or
            any library's table, a mapping of columns, a list of records or one record.
        expected: the columns that the caller may ask for. They distinguish the header from a title,
            and match whatever their case, spacing and unit. None accepts any names.

    Returns:
        The table, without its empty rows, truncated rows and summary rows.

    Example:
        >>> table = read_table({"Load [kN]": ["1,5", "2"]}, ["load"])
        >>> table.read_numbers(["load"]).tolist(), table.units
        ([[1.5], [2.0]], {'load': 'kN'})
    """
    ((table, _),) = _read_source(source, expected, whole=True)
    drop_summary_rows(table)
    return table


def read_parts(
    source: TableSource, expected: Sequence[str] | None = None
) -> Iterator[tuple[UserTable, float]]:
    """Yield a table in parts of a bounded size, each with the fraction of the file read.

    There is at least one part. A row that seems truncated is kept, with a warning.
    """
    return _read_source(source, expected, whole=False)


def _read_source(
    source: TableSource, expected: Sequence[str] | None, *, whole: bool
) -> Iterator[tuple[UserTable, float]]:
    if not isinstance(source, str | os.PathLike):
        yield _convert_object(source, expected or _DEFAULT_COLUMNS), 1.0
        return
    try:
        with ExitStack() as stack:
            yield from _FileReader(os.fspath(source), expected, stack, whole=whole).read_parts()
    except OSError as error:
        raise CampaignError(f"Cannot read {source}: {error.strerror or error}.") from None


def _convert_object(source: Any, expected: Sequence[str]) -> UserTable:
    units: dict[int, str] = {}
    try:
        if (columns := extract_columns(source, set(expected))) is None:
            frame = pd.DataFrame(source)
        else:
            arrays = []
            for index, (_, values) in enumerate(columns):
                unit, data = split_quantity(values)
                units |= {index: unit} if unit else {}
                arrays.append(data if isinstance(data, list) else fill_masked(data)[()])
            rows = None if any(map(pd.api.types.is_list_like, arrays)) else [0]
            frame = pd.DataFrame(dict(enumerate(arrays)), rows)
            frame.columns = pd.Index([label for label, _ in columns], tupleize_cols=False)
            if isinstance(source, pd.DataFrame) and not any(source.index.names):
                frame.index = source.index
    except SetupError as error:
        raise CampaignError(str(error)) from None
    except (ValueError, TypeError) as error:
        raise CampaignError(f"Expected a file's path or a table with columns: {error}") from None
    return UserTable(frame, expected, source="the table", units=units)


class _FileReader:
    """Reads one file once. `stack` closes whatever the reader opens."""

    def __init__(
        self, name: str, expected: Sequence[str] | None, stack: ExitStack, *, whole: bool
    ) -> None:
        path = Path("/dev/stdin" if name == "-" else os.path.expanduser(name))
        book, _, sheet = str(path).rpartition("#")
        has_sheet = book.lower().endswith(WORKBOOK_SUFFIXES) and not path.exists()
        self._path = Path(book) if has_sheet else path
        self._sheet = sheet if has_sheet else None
        self._expected = expected or _DEFAULT_COLUMNS
        self._matcher = None if expected is None else NameMatcher(expected)
        self._stack = stack
        self._whole = whole

    def read_parts(self) -> Iterator[tuple[UserTable, float]]:
        suffix = self._path.suffix.lower()
        if suffix == ".numbers":
            raise CampaignError(f"{self._path} cannot be read. Export it as .xlsx or CSV.")
        file = self._open_seekable()
        is_parquet = suffix in PARQUET_SUFFIXES or file.read(5) == b"PAR1\x15"
        file.seek(0)
        if suffix in WORKBOOK_SUFFIXES:
            return self._read_workbook()
        return self._read_parquet(file) if is_parquet else self._read_text(file)

    def _open_seekable(self) -> IO[bytes]:
        """Return a seekable file. A pipe or a gzip stream is copied to a temporary file."""
        file: Any = self._stack.enter_context(self._path.open("rb"))
        if file.peek(2)[:2] == b"\x1f\x8b":
            file = gzip.GzipFile(fileobj=file)
        elif self._path.is_file():
            self._check_size(self._path.stat().st_size)
            return file
        copy = self._stack.enter_context(TemporaryFile())  # noqa: SIM115
        try:
            while block := file.read(_BLOCK_SIZE):
                self._check_size(copy.tell() + copy.write(block))
        except EOFError, zlib.error:
            raise CampaignError(f"{self._path} is cut short or damaged.") from None
        copy.seek(0)
        return copy

    def _check_size(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise CampaignError(
                f"{self._path} is over {MAX_FILE_BYTES >> 20} MiB. Split it into parts."
            )

    def _check_count(self, rows: int, cells: int) -> None:
        limits = [(rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")]
        for count, limit, kind in limits if self._whole else [(rows, MAX_STREAMED_ROWS, "rows")]:
            if count > limit:
                raise CampaignError(f"{self._path} has over {limit:,} {kind}. Split it into parts.")

    def _build_header_error(self) -> CampaignError:
        names = "" if self._matcher is None else ", ".join(dict.fromkeys(self._expected))
        return CampaignError(
            f"{self._path} has no header row in its first {HEADER_SEARCH_ROWS} lines. "
            f"Name the columns{names and ', from: '}{names:.400}."
        )

    def _read_text(self, file: IO[bytes]) -> Iterator[tuple[UserTable, float]]:
        encoding = detect_encoding(file.read())
        file.seek(0)
        text = self._stack.enter_context(io.TextIOWrapper(file, encoding, "replace"))
        length, line_count, is_ascii = self._scan_text(text)
        warnings = []
        if encoding == WINDOWS_1252 and not is_ascii:
            warnings.append(
                f"{self._path} is not Unicode, so it was read as Windows-1252. If its letters "
                "come out wrong, save it as CSV UTF-8."
            )
        text.seek(0)
        header = find_text_header(text, self._matcher, str(self._path))
        if header is None and self._matcher is not None:  # the caller reports the missing columns
            text.seek(0)
            header = find_text_header(text, None, str(self._path))
        if header is None:
            raise self._build_header_error()
        # A cell with a value takes two characters. Empty ones are counted as the rows are read.
        row_count = line_count - header.row
        self._check_count(row_count, min(row_count * len(header.cells), length // 2))
        text.seek(0)
        rows = TextRows(text, header, str(self._path))
        parser = TableParser(
            iter(rows),
            header,
            self._expected,
            str(self._path),
            get_offset=lambda: rows.character_count,
            is_unterminated=lambda: rows.is_unterminated,
        )
        for table in parser.iterate_tables(self._check_count, warnings, whole=self._whole):
            yield table, 1.0 if rows.is_done else rows.character_count / length

    def _scan_text(self, text: IO[str]) -> tuple[int, int, bool]:
        """Return the character count, the line count, and whether `text` is all ASCII."""
        length, line_count, is_empty, is_ascii = 0, 0, True, True
        while block := text.read(_BLOCK_SIZE):
            if "\0" in block:
                raise CampaignError(f"{self._path} is not a text file.")
            length += len(block)
            line_count += block.count("\n")
            is_empty = is_empty and not block.lstrip("\ufeff").strip()
            is_ascii = is_ascii and block.isascii()
        if is_empty:
            raise CampaignError(f"{self._path} is empty.")
        return length, line_count, is_ascii

    def _read_workbook(self) -> Iterator[tuple[UserTable, float]]:
        directory = self._copy_sheets()
        path, name, header, warnings = self._choose_sheet(directory)
        for warning in (directory / workbook.WARNINGS_FILE).read_text().splitlines():
            warnings.append(f"{self._path} {warning}")
        file = self._stack.enter_context(path.open("rb"))
        rows = islice(self._read_sheet(file), header.row + 1, None)
        source = f"{self._path} (sheet {name!r})"
        parser = TableParser(rows, header, self._expected, source, get_offset=file.tell)
        for table in parser.iterate_tables(self._check_count, warnings, whole=self._whole):
            yield table, file.tell() / path.stat().st_size

    def _copy_sheets(self) -> Path:
        directory = Path(self._stack.enter_context(TemporaryDirectory(prefix="redouble-")))
        command = [sys.executable, "-P", workbook.__file__, str(self._path), str(directory)]
        process = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if process.returncode == workbook.EXIT_UNREADABLE:
            cause = process.stdout.strip()
            raise CampaignError(f"Cannot read {self._path} as a workbook: {cause}.")
        if process.returncode:
            raise CampaignError(
                f"{self._path} is damaged, or needs over {workbook.MAX_BYTES >> 20} MiB or "
                f"{workbook.MAX_SECONDS} s to open, the limits for a workbook. Delete any cell "
                "that lies far from the table, or save the sheet as CSV."
            )
        return directory

    def _read_sheet(self, file: IO[bytes]) -> Iterator[Any]:
        """Yield the sheet's name, and then its rows."""
        while line := file.readline(MAX_ROW_LENGTH):
            if not line.endswith(b"\n"):
                raise CampaignError(
                    f"{self._path} has a row of over {MAX_ROW_LENGTH:,} characters."
                )
            yield json.loads(line)

    def _choose_sheet(self, directory: Path) -> tuple[Path, str, Header, list[str]]:
        """Return the sheet that matches the most columns, with a warning if others match too."""
        matches, unmatched, titles = [], [], []
        for path in sorted(directory.glob("*.jsonl")):
            with path.open("rb") as file:
                name, *rows = islice(self._read_sheet(file), HEADER_SEARCH_ROWS + 1)
            titles.append(name)
            if self._sheet not in (None, name):
                continue
            if header := find_header(rows, "", self._matcher):
                matches.append((path, name, header))
            elif header := find_header(rows, "", None):
                unmatched.append((path, name, header))
        if self._sheet not in (None, *titles):
            raise CampaignError(f"{self._path} has no sheet {self._sheet!r}: {', '.join(titles)}.")
        if not (matches := matches or unmatched[:1]):  # the caller reports the missing columns
            raise self._build_header_error()
        matches.sort(key=lambda match: match[2].score, reverse=True)
        (path, name, header), *others = matches
        advice = f"Name the one to read, as in: {self._path}#{name}"
        if others and (self._matcher is None or others[0][2].score[0] == header.score[0]):
            listed = ", ".join(repr(title) for _, title, _ in matches)
            raise CampaignError(
                f"{self._path} has a table in each of the sheets {listed}. {advice}"
            )
        skipped = ", ".join(repr(title) for _, title, other in others if other.score[0] > 1)
        warnings = [f"Only the sheet {name!r} of {self._path} was read, not {skipped}."]
        return path, name, header, warnings if skipped else []

    def _read_parquet(self, file: IO[bytes]) -> Iterator[tuple[UserTable, float]]:
        import pyarrow as pa

        from redouble.orchestrator.data.tables.parquet import read_frames

        source, parser = str(self._path), NumberParser()
        try:
            for frame, fraction in read_frames(file, self._check_count, whole=self._whole):
                yield UserTable(frame, self._expected, source=source, parser=parser), fraction
        except (OSError, ValueError, pa.ArrowException) as error:
            raise CampaignError(f"Cannot read {self._path} as Parquet: {error}") from None
