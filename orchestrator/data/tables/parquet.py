"""Reads Parquet in parts of a bounded size, whatever the compression ratio."""

from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from redouble.orchestrator.data.tables.parsing import (
    MAX_COLUMNS,
    MAX_ROW_LENGTH,
    PART_CELLS,
    PART_LENGTH,
)

_MAX_TABLE_BYTES = 2**29  # of a table that is read whole


def read_frames(
    file: IO[bytes], check_size: Callable[[int, int], None], *, whole: bool
) -> Iterator[tuple[pd.DataFrame, float]]:
    """Yield at least one frame, with rows numbered from 1, and the fraction read so far.

    `check_size` first gets the file's row and cell counts. Raise ValueError past a limit.
    """
    metadata = pq.read_metadata(file)
    if metadata.num_columns > MAX_COLUMNS:
        raise ValueError(f"it has over {MAX_COLUMNS:,} columns.")
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    cell_counts = [sum(g.column(k).num_values for k in range(g.num_columns)) for g in groups]
    check_size(metadata.num_rows, sum(cell_counts))
    row_fractions = (  # each group's mean row size, as a fraction of a part
        max(count / PART_CELLS, group.total_byte_size / PART_LENGTH) / group.num_rows
        for group, count in zip(groups, cell_counts, strict=True)
        if group.num_rows
    )
    if (row_fraction := max(row_fractions, default=1.0)) > 1:
        raise ValueError("its rows are too long.")
    # Text stays dictionary-encoded until its size is known: many rows may share a long string.
    leaves = [metadata.schema.column(k) for k in range(metadata.num_columns)]
    text_paths = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    reader = pq.ParquetFile(file, read_dictionary=text_paths, buffer_size=2**16, pre_buffer=False)
    batches = reader.iter_batches(int(1 / row_fraction), use_threads=False)
    parts = (part for batch in batches for part in _decode_batch(batch))
    if whole or not metadata.num_rows:
        yield _convert_to_frame(_concatenate_parts(parts, reader.schema_arrow), 0), 1.0
        return
    row_count = 0
    for part in parts:
        yield _convert_to_frame(part, row_count), (row_count + len(part)) / metadata.num_rows
        row_count += len(part)


def _decode_batch(batch: pa.RecordBatch) -> Iterator[pa.Table]:
    max_row_length = sum(
        pc.max(pc.binary_length(column.dictionary)).as_py() or 0
        for column in batch.columns
        if pa.types.is_dictionary(column.type) and not pa.types.is_primitive(column.type.value_type)
    )
    if max_row_length > MAX_ROW_LENGTH:
        raise ValueError("its rows are too long.")
    step = PART_LENGTH // max(max_row_length, 1)
    for start in range(0, len(batch), step):
        yield pa.Table.from_batches([batch.slice(start, step)]).cast(_decode_schema(batch.schema))


def _decode_schema(schema: pa.Schema) -> pa.Schema:
    fields = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in schema
    ]
    return pa.schema(fields, schema.metadata)


def _concatenate_parts(parts: Iterator[pa.Table], schema: pa.Schema) -> pa.Table:
    tables, size = [_decode_schema(schema).empty_table()], 0
    for part in parts:
        tables.append(part)
        if (size := size + part.nbytes) > _MAX_TABLE_BYTES:
            raise ValueError(f"it unpacks to over {_MAX_TABLE_BYTES >> 20} MiB.")
    return pa.concat_tables(tables)


def _convert_to_frame(table: pa.Table, start: int) -> pd.DataFrame:
    """Convert `table` with the same dtypes for every part. NaN is a blank, as in pandas."""
    frame = table.to_pandas(
        ignore_metadata=True,
        use_threads=False,
        types_mapper=lambda dtype: None if pa.types.is_floating(dtype) else pd.ArrowDtype(dtype),
    )
    rows = np.arange(start, start + len(frame))
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, str) and index.startswith("__index_level_"):
            del frame[index]
        elif isinstance(index, dict) and index["name"] not in (None, *frame):
            # pandas keeps an evenly spaced index in the metadata alone.
            frame.insert(0, index["name"], index["start"] + index["step"] * rows)
    return frame.set_axis(rows + 1)
