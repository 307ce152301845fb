"""Converts an input's column to the floats that points hold. Exported predictors include this."""

import reprlib
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.errors import SetupError, create_unknown_error
from redouble.simulators.inputs.marginals import MAX_INTEGER
from redouble.simulators.text import find_label_index


class InputSchema(Protocol):
    """The attributes of `Inputs` that are needed to read points."""

    names: tuple[str, ...]
    labels: dict[str, tuple[str, ...]]
    integers: dict[int, int]
    categories: dict[int, int]


def encode_column(inputs: InputSchema, name: str, cells: ArrayLike) -> np.ndarray:
    """See `Inputs.encode`."""
    if name not in inputs.names:
        raise create_unknown_error("input", name, inputs.names)
    if name in inputs.labels:
        labels, cell_list = inputs.labels[name], np.asarray(cells, dtype=object).tolist()
        index_by_cell = {cell: find_label_index(cell, labels) for cell in dict.fromkeys(cell_list)}
        for cell, index in index_by_cell.items():
            if index is None:
                raise create_unknown_error("category", cell, labels, f"the input {name!r}")
        return np.array([index_by_cell[cell] for cell in cell_list], dtype=float)
    try:
        values = np.asarray(cells, dtype=float)
    except TypeError, ValueError:
        raise SetupError(f"Input {name!r} takes numbers, not {reprlib.repr(cells)}.") from None
    require_valid_values(inputs, inputs.names.index(name), values)
    return values


def require_valid_values(inputs: InputSchema, index: int, values: np.ndarray) -> None:
    """Raise SetupError for a fraction of an integer input, or an invalid index of a category."""
    name = inputs.names[index]
    if index in inputs.categories:
        is_invalid = ~np.isin(values, np.arange(inputs.categories[index]))
        expected = f"one of {', '.join(inputs.labels[name])}, or its position from 0"
    elif index in inputs.integers:
        is_invalid = ~(np.abs(values) <= MAX_INTEGER) | (values != np.round(values))
        expected = "a whole number"
    else:
        return
    if is_invalid.any():
        raise SetupError(f"Input {name!r} must be {expected}, not {values[is_invalid][0]}.")
