"""Converts a user's points to an array, for a simulator or for a surrogate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from redouble.simulators.containers import Columns, extract_columns, fill_masked, split_quantity
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs.encoding import InputSchema, encode_column, require_valid_values
from redouble.simulators.text import normalise_text


def read_points(
    x: Any,
    inputs: InputSchema,
    *,
    other_labels: bool = False,
    relabel: Callable[[Columns], Columns] = list,
) -> np.ndarray:
    """Return a new (m, d) float array in the inputs' order, with each category as its index.

    Args:
        x: an array, a single point, or any container whose labels are the inputs' names.
        inputs: a category is given as its label or, in unlabelled points, as its index.
        other_labels: whether to read labelled points by position if no label resembles an input's.
        relabel: applied to labelled columns before each input's column is looked up.
    """
    names = inputs.names
    is_matrix = type(x) is np.ndarray and x.dtype == np.float64 and x.shape[1:] == (len(names),)
    if is_matrix and not (inputs.integers or inputs.categories):  # as for each run of a campaign
        return x.copy()
    try:
        columns = extract_columns(x, names)
        if columns is not None and other_labels:
            labels = {normalise_text(str(label)) for label, _ in columns}
            columns = None if labels.isdisjoint(map(normalise_text, names)) else columns
        if columns is None:
            points = _read_positional(x, inputs)
        else:
            points = _read_named(relabel(columns), inputs)
    except SetupError:
        raise
    except (TypeError, ValueError) as error:
        raise SetupError(f"The points must be a table of numbers: {error}") from None
    shape = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] != len(names):
        raise SetupError(
            f"Expected points of shape (m, {len(names)}) for {', '.join(names)}; got {shape}."
        )
    for j in (*inputs.integers, *inputs.categories):
        require_valid_values(inputs, j, points[:, j])
    return points


def _read_positional(x: Any, inputs: InputSchema) -> np.ndarray:
    if not inputs.labels or getattr(x, "dtype", np.dtype(object)).kind not in "OU":
        return _read_floats(x, "The points")
    cells = np.array(_read_array(x, "The points") if hasattr(x, "dtype") else x, dtype=object)
    cells = cells.reshape(-1, 1) if len(inputs.names) == 1 else np.atleast_2d(cells)
    for j in inputs.categories if cells.shape[1:] == (len(inputs.names),) else ():
        is_label = np.array([isinstance(cell, str) for cell in cells[:, j]], dtype=bool)
        cells[is_label, j] = encode_column(inputs, inputs.names[j], cells[is_label, j])
    return _read_floats(cells, "The points")


def _read_named(columns: Columns, inputs: InputSchema) -> np.ndarray:
    arrays = []
    for name in inputs.names:
        matches = [values for label, values in columns if label == name]
        if len(matches) != 1:
            count = "more than one column" if matches else "no column"
            raise SetupError(f"The points have {count} for the input {name!r}.")
        if name in inputs.labels:
            array = encode_column(inputs, name, _read_array(matches[0], f"Input {name!r}").ravel())
        else:
            array = _read_floats(matches[0], f"Input {name!r}")
        if array.size != max(array.shape, default=1) and array.size:
            raise SetupError(f"Input {name!r} has shape {array.shape}. Flatten it with ravel().")
        arrays.append(array)
    return np.column_stack(np.broadcast_arrays(*_flatten_columns(arrays)))


def _flatten_columns(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Raise ValueError for a row and a column, which may be intended as a grid, not as pairs."""
    if len({array.shape for array in arrays if array.size > 1 and array.ndim > 1}) > 1:
        raise ValueError("its columns have different shapes.")
    return [array.ravel() for array in arrays]


def _read_array(values: Any, subject: str) -> np.ndarray:
    unit, magnitudes = split_quantity(values)
    if unit is not None:
        raise SetupError(
            f"{subject} came in {unit}, but a campaign converts no units. Give plain numbers, in "
            "the units of the inputs' ranges."
        )
    return fill_masked(magnitudes)


def _read_floats(values: Any, subject: str) -> np.ndarray:
    array = _read_array(values, subject)
    if array.dtype.kind in "cmM":  # NumPy would drop the imaginary part, or the unit of time
        raise ValueError(f"they are of type {array.dtype}.")
    return np.array(array, dtype=float)
