"""Lets prediction code run on a tracer, which records its operations in place of computing them.

Every `predict` accepts a `Tracer` as its points, and that is how a model is exported. So code on
the prediction path follows these rules:

- The points lie along axis 0, and an array has at most two axes. A traced (m,) vector and an
  (m, 1) column are the same value.
- Nothing branches on a value at the points, and nothing assigns to an element of an array.
- A tracer has length 1, so that `np.zeros(len(x))` broadcasts to any number of points.
- A compiled loop or a LAPACK routine is wrapped in a primitive, which tests `is_traced`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class NotExportableError(Exception):
    """The model cannot be exported. The message is a clause that gives the reason."""


class Tracer:
    """A symbolic array, which supports NumPy's operators, ufuncs and some of its functions."""

    value: np.ndarray | None = None  # of a constant

    def record(self, operation: str, *arguments: Any) -> Any:
        """Record an operation of the exported predictor, and return its traced result."""
        raise NotImplementedError

    def record_constant(self, values: np.ndarray) -> Any:
        raise NotImplementedError

    def record_coordinates(self, domain: Any) -> Any:
        """Return `domain.transform` of these points. It would need SciPy, so it is tabulated."""
        raise NotImplementedError


def is_traced(values: Any) -> bool:
    return isinstance(values, Tracer)


def trace_like(values: np.ndarray, reference: Any) -> Any:
    """Return `values` as a traced constant if `reference` is traced, and otherwise unchanged.

    What is derived from a traced constant is recomputed by the exported predictor, and not stored.
    """
    return reference.record_constant(values) if isinstance(reference, Tracer) else values


def get_value(values: Any) -> Any:
    """Return the array of a traced constant, and anything else unchanged."""
    return values.value if isinstance(values, Tracer) and values.value is not None else values


def map_stacked(function: Callable[[np.ndarray], np.ndarray], arrays: Sequence[Any]) -> Any:
    """Apply an elementwise `function` to several (m,) `arrays`, in one call unless traced."""
    if any(isinstance(values, Tracer) for values in arrays):
        return [function(values) for values in arrays]
    return function(np.array(arrays))
