"""Reads the points at which to predict. Exported predictors include this code."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from redouble.orchestrator.data.tables.headers import (
    NameMatcher,
    describe_unit_conflict,
    has_only_units,
    parse_unit_cell,
    parse_unit_heading,
    split_unit,
)
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.containers import Columns
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs.encoding import InputSchema
from redouble.simulators.inputs.points import read_points
from redouble.simulators.text import normalise_text

_MAX_SYMBOL_LENGTH = 2  # up to which a name is case-sensitive, as T and t are


class OutsideRangeWarning(UserWarning):
    """A prediction was asked for outside the inputs' ranges or requirements, or where runs fail."""


def convert_points(
    x: Any, inputs: InputSchema, units: Mapping[str, str] | None = None
) -> FloatArray:
    """Call `read_finite_points`, and raise its errors as CampaignError."""
    try:
        return read_finite_points(x, inputs, units or {})
    except SetupError as error:
        raise CampaignError(str(error)) from None


def read_finite_points(x: Any, inputs: InputSchema, units: Mapping[str, str]) -> FloatArray:
    """Return finite (m, d) points. A unit in a column label must agree with `units`."""
    points = read_points(x, inputs, relabel=partial(_match_headings, inputs.names, units))
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        value = "nan, masked or missing" if np.isnan(points[row, column]) else points[row, column]
        raise SetupError(f"Input {inputs.names[column]!r} is {value} in point {row}.")
    return points


def _match_headings(names: tuple[str, ...], units: Mapping[str, str], columns: Columns) -> Columns:
    """Relabel a column such as `Rate [1/s]` as `rate`, unless another has exactly that label."""
    labels, matcher = {str(label) for label, _ in columns}, NameMatcher(names)
    matched_columns, unit_columns = [], []
    has_only_inputs = True
    for label, values in columns:
        heading = str(label).strip()
        name, unit = matcher.match_heading(heading)
        if name is None or (name != label and name in labels):
            if (subject := parse_unit_heading(heading)) is not None:
                unit_columns.append((subject, {str(cell).strip() for cell in np.ravel(values)}))
            elif heading != "task":
                has_only_inputs = False
        elif name == label:
            matched_columns.append((name, values))
        elif len(name) > _MAX_SYMBOL_LENGTH or heading.startswith(name):
            _check_unit(name, unit or "", units)
            matched_columns.append((name, values))
    for subject, cells in unit_columns:
        applies_to_all = not subject and has_only_inputs and has_only_units(cells)
        for name in (name for name in names if applies_to_all or normalise_text(name) == subject):
            for cell in sorted(cells):
                _check_unit(name, parse_unit_cell(cell), units)
    return matched_columns


def _check_unit(name: str, unit: str, units: Mapping[str, str]) -> None:
    expected = units.get(name) or split_unit(name)[1] or ""
    if message := describe_unit_conflict("the points", name, unit, expected.strip("[]")):
        raise SetupError(message)
