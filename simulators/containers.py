"""Extracts the labelled columns of any library's table, records or arrays.

Exported predictors include this code, so it must run on Python 3.8.
"""

import dataclasses
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from redouble.simulators.errors import SetupError

Columns = list[tuple[Any, Any]]  # (label, values) pairs; a label may be repeated


def extract_columns(source: Any, names: Collection[str]) -> Columns | None:
    """Return the columns of `source`, or None if it has no labels.

    `names` are the expected labels. They determine which of an array's axes is the labelled one.
    """
    if _is_pandas(source, "DataFrame"):
        levels = [name for name in source.index.names if name and name not in source.columns]
        return [*((name, source.index.get_level_values(name)) for name in levels), *source.items()]
    if hasattr(source, "coords"):
        return _extract_xarray_columns(source, names)
    if _is_pandas(source, "Series") and source.dtype == object and len(source):
        return _extract_record_columns(source.tolist(), names) or list(source.items())
    if isinstance(source, Mapping) or _is_pandas(source, "Series"):
        return _align_series(list(source.items()))
    if hasattr(source, "_asdict"):
        return list(source._asdict().items())
    if dataclasses.is_dataclass(source):
        return [(field.name, getattr(source, field.name)) for field in dataclasses.fields(source)]
    if hasattr(source, "column_names") and hasattr(source, "column"):  # Arrow
        return [(label, source.column(k)) for k, label in enumerate(source.column_names)]
    fields = getattr(getattr(source, "dtype", None), "names", None)
    if (labels := fields or getattr(source, "columns", None)) is not None:
        return [(label, source[label]) for label in labels]
    if hasattr(source, "keys"):  # a database's row, or an .npz file
        return [(label, source[label]) for label in source.keys()]  # noqa: SIM118
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
        return _extract_arrow_columns(source, names)
    is_objects = isinstance(source, np.ndarray) and source.dtype == object and source.ndim == 1
    is_sequence = is_objects or isinstance(source, (list, tuple))
    return _extract_record_columns(source, names) if is_sequence else None


def split_quantity(values: Any) -> tuple[str | None, Any]:
    """Return the unit of a quantity or a list of quantities, and the magnitudes with their mask."""
    if _is_pandas(values, "Series", "Index"):
        is_quantity = hasattr(values.dtype, "units")
        values = values.array.quantity if is_quantity else values.to_numpy()
    elif hasattr(values, "coords"):
        values = values.data
    if isinstance(values, (list, tuple)) or getattr(values, "dtype", None) == np.dtype(object):
        return _split_quantities(values)
    unit = getattr(values, "units", None) or getattr(values, "unit", None)
    if unit is None or _is_pandas(values, "Timedelta", "Timestamp"):
        return None, values
    magnitudes = getattr(values, "magnitude", getattr(values, "value", values))
    return (None if str(unit) in ("", "dimensionless") else str(unit)), magnitudes


def fill_masked(values: Any) -> np.ndarray:
    """Return an array in which masked values are NaN or None, never the fill value."""
    if not np.ma.isMaskedArray(values):
        return np.asarray(values)
    if values.dtype.kind in "fiub":
        return np.ma.filled(values.astype(float), np.nan)
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def _is_pandas(value: Any, *classes: str) -> bool:
    """Check the type without importing pandas, which a worker may never need."""
    pandas = sys.modules.get("pandas")
    return any(isinstance(value, getattr(pandas, name, ())) for name in classes)


def _split_quantities(items: Any) -> tuple[str | None, Any]:
    if not np.iterable(items) or set(map(type, items)) <= {float, int, str, np.float64}:
        return None, items
    units, magnitudes = [], []
    for item in items:
        unit, values = split_quantity(item)
        is_missing = values is None or values is np.ma.masked or type(values).__name__ == "NAType"
        units += [] if is_missing or (isinstance(values, float) and np.isnan(values)) else [unit]
        magnitudes.append(
            np.nan if is_missing else fill_masked(values) if np.ndim(values) else values
        )
    if len(distinct := dict.fromkeys(units)) > 1:
        unit_list = ", ".join(unit or "no unit" for unit in distinct)
        raise SetupError(f"The values have different units ({unit_list}). Give plain numbers.")
    return next(iter(distinct), None), magnitudes


def _align_series(columns: Columns) -> Columns:
    """Reindex the columns that are Series to a common index, as a pandas join does."""
    indices = [values.index for _, values in columns if _is_pandas(values, "Series")]
    if all(index.equals(indices[0]) for index in indices):
        return columns
    first = indices[0]
    if not all(i.is_unique and len(i) == len(first) and i.isin(first).all() for i in indices):
        raise SetupError("The columns are Series with different indices. Make one table of them.")
    return [(k, v.reindex(first) if _is_pandas(v, "Series") else v) for k, v in columns]


def _extract_record_columns(records: Sequence[Any], names: Collection[str]) -> Columns | None:
    def is_unlabelled(item: Any) -> bool:
        is_array = type(item) is np.ndarray and not item.dtype.names
        return is_array or type(item) in (list, tuple, float, int, str, np.float64)

    if all(map(is_unlabelled, records)):
        return None
    rows = [None if is_unlabelled(item) else extract_columns(item, names) for item in records]
    labelled = [dict(row) for row in rows if row is not None]
    if not labelled:
        return None
    if len(labelled) < len(rows):
        raise SetupError("Some of the rows have labels and some have none. Label them all.")
    labels = dict.fromkeys(label for row in labelled for label in row)
    return [(label, [row.get(label) for row in labelled]) for label in labels]


def _extract_arrow_columns(source: Any, names: Collection[str]) -> Columns | None:
    import pyarrow as pa

    array = pa.chunked_array(
        source if hasattr(source, "__arrow_c_stream__") else [pa.array(source)]
    )
    is_table = pa.types.is_struct(array.type)
    return extract_columns(pa.Table.from_struct_array(array), names) if is_table else None


def _extract_xarray_columns(source: Any, names: Collection[str]) -> Columns | None:
    if hasattr(source, "data_vars"):
        # A dataset's variables are aligned by the names of their axes, whatever their order.
        variables = [source[name] for name in source.variables if name in names]
        axes = {axis: size for array in variables for axis, size in array.sizes.items()}
        return [
            (name, array.set_dims(axes).data.reshape(-1))
            for name, array in source.variables.items()
            if set(array.dims) <= set(axes)
        ]
    text_coords = [c for c in source.coords.values() if c.ndim == 1 and c.dtype.kind in "OU"]
    if not text_coords:
        return None
    axis = max(text_coords, key=lambda coord: len(set(coord.values.tolist()) & set(names)))
    labels = axis.values.tolist()
    if not set(labels) & set(names) and source.ndim == 2 and axis.dims[0] == source.dims[0]:
        return None  # the labels name the rows
    return [(label, source.isel({axis.dims[0]: k})) for k, label in enumerate(labels)]
