"""Writes a DataFrame as CSV or Parquet, at full precision and without spreadsheet formulas."""

import re
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import orjson
import pandas as pd

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.files import open_atomically

# A spreadsheet in another locale splits at semicolons or tabs, and then ignores the quotes.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"""(?='*[ "]*[=+\-@])"""  # a quote that opens a cell is dropped
_UNESCAPED = re.compile(_CELL_START + _FORMULA)
_ESCAPED = re.compile(f"{_CELL_START}'{_FORMULA}")
_SIGNED_NUMBER = re.compile(r"[+-]\d+([.,]\d*)?([eE][+-]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[,"\n]')
_PART_CELLS = 2**18
PARQUET_SUFFIXES = (".parquet", ".pq")


def escape_formulas(text: str) -> str:
    """Insert an apostrophe wherever a spreadsheet formula could begin."""
    return text if _SIGNED_NUMBER.fullmatch(text) else _UNESCAPED.sub("'", text)


def unescape_formulas(text: str) -> str:
    """Invert `escape_formulas`."""
    return _ESCAPED.sub("", text) if "'" in text else text


def encode_csv(frame: pd.DataFrame, *, header: bool = True) -> bytes:
    """Return UTF-8 CSV without the index. Floats keep every digit; missing values are empty."""
    columns = [_format_column(column) for _, column in frame.items()]
    rows = zip(*columns, strict=True)
    lines = chain([map(_format_field, frame.columns)] if header else [], rows)
    # A row of one empty cell needs its quotes, or it would be a blank line.
    text = "".join(f"{line}\n" if line else '""\n' for line in map(",".join, lines))
    return text.encode(errors="backslashreplace")


def _format_column(column: pd.Series) -> list[str]:
    if column.dtype == np.float64 and len(column):
        values = np.ascontiguousarray(column)
        # Ten times as fast as repr, with the same digits.
        texts = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode().split(",")
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            texts[row] = "" if np.isnan(values[row]) else str(values[row])
        return texts
    array = column.to_numpy(dtype=None if column.dtype.kind == "f" else object)
    cells = zip(array, column.isna().tolist(), strict=True)
    texts = ["" if is_missing else str(cell) for cell, is_missing in cells]
    fields = {text: _format_field(text) for text in set(texts)}
    return [fields[text] for text in texts]


def _format_field(value: object) -> str:
    # Readers end a row at a lone carriage return.
    text = escape_formulas(str(value).replace("\r\n", "\n").replace("\r", "\n"))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def check_destination(path: Path | None) -> None:
    """Raise unless `path` has a table's suffix, which no file of a campaign has."""
    if path is not None and path.suffix.lower() not in (".csv", *PARQUET_SUFFIXES):
        raise CampaignError(f"Cannot write {path}: the name must end in .csv or .parquet.")


def write_table(frame: pd.DataFrame, path: Path | None) -> None:
    """Replace `path` atomically, in the format of its suffix. None prints CSV on stdout."""
    step = max(_PART_CELLS // max(frame.shape[1], 1), 1)
    is_csv = path is None or path.suffix.lower() == ".csv"
    parts = (frame.iloc[start : start + step] for start in range(0, len(frame) or 1, step))
    write_parts(parts if is_csv else [frame], path)


def write_parts(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    """Write frames with the same columns like `write_table`, with one in memory at a time."""
    check_destination(path)
    if path is None:
        sys.stdout.flush()
        _write_csv(frames, sys.stdout.buffer)
        return
    write = _write_parquet if path.suffix.lower() in PARQUET_SUFFIXES else _write_csv
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open_atomically(path.resolve()) as file:
            write(frames, file)
    except OSError as error:
        raise CampaignError(f"Cannot write {path}: {error.strerror}.") from None


def _write_csv(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    for index, frame in enumerate(frames):
        file.write(encode_csv(frame, header=not index))
        file.flush()


def _write_parquet(frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    parts = (pa.Table.from_pandas(frame, preserve_index=False, nthreads=1) for frame in frames)
    first = next(parts)
    with pq.ParquetWriter(file, first.schema) as writer:
        for part in chain([first], parts):
            writer.write_table(part.cast(first.schema))
