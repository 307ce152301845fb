"""A user's measurements: read from a table, checked, and matched to a surrogate's outputs."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from redouble.orchestrator.data.tables.headers import is_same_unit, parse_unit, split_unit
from redouble.orchestrator.data.tables.reading import TableSource, read_table
from redouble.orchestrator.data.tables.run_tables import assign_column_names
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.errors import CampaignError, build_name_error
from redouble.orchestrator.goals.calibration.interpolation import STENCIL_WIDTH, compute_stencils
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs.units import Units
from redouble.simulators.outputs import Curve, infer_curves
from redouble.simulators.text import normalise_text, read_text

_MAX_MEASUREMENTS = 20_000
_MAX_CORRELATED = 1000  # a full covariance is factorised at every point that the sampler tries
_MAX_SETTINGS = 1000  # of the conditions; the surrogate predicts each at every point
MIN_COUNT_FOR_SD = 3  # measurements of an output
_ENTRY_PATTERN = re.compile(r"(.+)\[([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\]")
_SD_TOLERANCE = 0.02  # between an sd and the covariance's diagonal, both of which may be rounded


@dataclass(frozen=True)
class Measurements:
    """n measured values, each of one output, with normal errors."""

    COLUMNS: ClassVar = ("output", "value", "sd", "at", "group")

    outputs: tuple[str, ...]
    values: FloatArray  # (n,)
    sd: FloatArray  # (n,) NaN where it is to be inferred
    at: FloatArray  # (n,) the coordinate along a curve or a plot; NaN if it is not given
    groups: tuple[str, ...]  # each measurement's panel in a plot
    correlation: FloatArray | None = None  # (n, n), where the errors are not independent
    units: tuple[str, ...] = ()  # of each value, if any is stated; empty text where it is not
    at_units: tuple[str, ...] = ()  # likewise, of each `at`
    coordinate_units: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # (n,) by name
    conditions: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # (n,) by input
    condition_units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(
        cls, source: TableSource, covariance: Any = None, *, inputs: Sequence[str] = ()
    ) -> Self:
        """Read a table with `output` and `value`, and optionally `sd`, `at` and `group`.

        A column that is named as one of the `inputs` is a condition.
        """
        reserved_names = {*cls.COLUMNS, "unit"}
        inputs = [name for name in inputs if name.casefold() not in reserved_names]
        table = read_table(source, [*cls.COLUMNS, *inputs])
        for warning in table.warnings:
            warnings.warn(warning, stacklevel=2)
        for name in ("output", "value"):
            if name not in table:
                raise CampaignError(
                    f"{table.describe_missing_column(name)} Measurements need the columns 'output' "
                    "and 'value', and may have 'sd', 'at', 'group' and a column for each input "
                    "that is a condition. Rename the columns."
                )
        if not 0 < len(table) <= _MAX_MEASUREMENTS:
            raise CampaignError(
                f"There are {len(table):,} measurements in {table.source}; "
                f"a calibration takes from 1 to {_MAX_MEASUREMENTS:,}."
            )
        outputs = tuple(table.read_strings("output"))
        units = _read_value_units(table, outputs)
        values, sd, at = _read_numeric_columns(table)
        if "" in outputs:
            raise table.build_error(outputs.index(""), "it names no output.")
        correlation = None
        if covariance is not None:
            sd, correlation = _split_covariance(_read_covariance(covariance, outputs), sd, table)
        labels = table.read_strings("group") if "group" in table else [""] * len(table)
        groups = tuple(labels[row] or _strip_index(name) for row, name in enumerate(outputs))
        conditions = {name: _read_condition(table, name) for name in inputs if name in table}
        table.read_unit_columns(list(conditions), ())
        at_units = table.read_row_units("at")
        measurements = cls(
            *(outputs, values, sd, at, groups, correlation, units),
            at_units=tuple(at_units) if any(at_units) else (),
            coordinate_units={
                subject: tuple(table.read_row_units(subject))
                for column, subject in table.unit_columns.items()
                if column not in table.handled_columns
            },
            conditions=conditions,
            condition_units={name: table.units[name] for name in conditions if name in table.units},
        )
        measurements._validate(table)
        return measurements

    def _validate(self, table: UserTable) -> None:
        for name, rows in self.rows_by_output.items():
            missing_rows = rows[np.isnan(self.sd[rows])].tolist()
            if len(missing_rows) == len(rows) < MIN_COUNT_FOR_SD:
                raise table.build_error(
                    missing_rows[0],
                    "sd, the measurement's standard error, must be above zero."
                    if "sd" in table
                    else f"there is no column 'sd', and {name!r} has too few measurements to infer "
                    f"their error. That takes at least {MIN_COUNT_FOR_SD}.",
                )
        if (count := self.setting_indices.max() + 1) > _MAX_SETTINGS:
            raise CampaignError(
                f"In {table.source}, the columns {', '.join(self.conditions)} give {count:,} "
                f"different conditions, and a calibration takes at most {_MAX_SETTINGS:,}."
            )

    @cached_property
    def _entry_matches(self) -> list[re.Match[str] | None]:
        return [_ENTRY_PATTERN.fullmatch(name) for name in self.outputs]

    @cached_property
    def rows_by_output(self) -> dict[str, np.ndarray]:
        """The rows of each output. An entry such as `gain[100]` counts for its curve."""
        pairs = zip(self.outputs, self._entry_matches, strict=True)
        return _group_rows([entry[1] if entry else name for name, entry in pairs])

    @cached_property
    def coordinates(self) -> FloatArray:
        """(n,) `at`, or the coordinate in an entry's name."""
        named = np.array([float(entry[2]) if entry else np.nan for entry in self._entry_matches])
        return np.where(np.isnan(self.at), named, self.at)

    @cached_property
    def setting_indices(self) -> np.ndarray:
        """(n,) each measurement's index into `settings`."""
        rows = list(zip(*self.conditions.values(), strict=True)) or [()] * len(self)
        indices = {row: index for index, row in enumerate(dict.fromkeys(rows))}
        return np.array([indices[row] for row in rows])

    @property
    def settings(self) -> dict[str, list[Any]]:
        """The distinct rows of `conditions`, as a column for each input."""
        first = np.unique(self.setting_indices, return_index=True)[1]
        return {name: [cells[row] for row in first] for name, cells in self.conditions.items()}

    @cached_property
    def series(self) -> dict[str, list[np.ndarray]]:
        """For each output that has coordinates, its rows under each setting, sorted by them."""
        series, settings = {}, self.setting_indices
        for name, rows in self.rows_by_output.items():
            if len(rows := rows[np.isfinite(self.coordinates[rows])]):
                rows = rows[np.lexsort((self.coordinates[rows], settings[rows]))]
                series[name] = np.split(rows, np.flatnonzero(np.diff(settings[rows])) + 1)
        return series

    def describe_row(self, row: int) -> str:
        """Return text such as "'flow' at 12 with feed = 3"."""
        position = "" if np.isnan(self.at[row]) else f" at {self.at[row]:g}"
        setting = self.format_setting(row)
        return f"{self.outputs[row]!r}{position}{f' with {setting}' if setting else ''}"

    def format_setting(self, row: int) -> str:
        cells = {name: column[row] for name, column in self.conditions.items()}
        return ", ".join(
            f"{name} = {cell if isinstance(cell, str) else format(cell, 'g')}"
            for name, cell in cells.items()
        )

    def __len__(self) -> int:
        return len(self.outputs)

    def to_columns(self) -> dict[str, list[Any]]:
        """Return the table that `read` takes, as JSON data."""

        def add_unit(name: str, unit: str | None) -> str:
            return f"{name} [{unit}]" if unit else name

        def replace_nans(values: FloatArray) -> list[float | None]:
            return [None if np.isnan(value) else value for value in values.tolist()]

        has_one_at_unit = len(set(self.at_units)) == 1
        return {
            "output": list(self.outputs),
            "value": self.values.tolist(),
            "sd": replace_nans(self.sd),
            add_unit("at", self.at_units[0] if has_one_at_unit else ""): replace_nans(self.at),
            "group": list(self.groups),
            **({"unit": list(self.units)} if self.units else {}),
            **({"at_unit": list(self.at_units)} if self.at_units and not has_one_at_unit else {}),
            **{f"{name}_unit": list(units) for name, units in self.coordinate_units.items()},
            **{
                add_unit(name, self.condition_units.get(name)): list(cells)
                for name, cells in self.conditions.items()
            },
        }

    @property
    def covariance(self) -> FloatArray | None:
        return None if self.correlation is None else self.correlation * np.outer(self.sd, self.sd)

    def select_outputs(self, patterns: Sequence[str]) -> Measurements:
        """Return the measurements whose output matches a pattern, in which * is a wildcard."""
        mask = np.zeros(len(self), dtype=bool)
        for pattern in patterns:
            escaped = pattern.replace("[", "[[]")
            if not any(matches := [fnmatchcase(name, escaped) for name in self.outputs]):
                raise CampaignError(f"No measurement's output matches {pattern!r}.")
            mask |= matches

        def select(cells: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(compress(cells, mask))

        return Measurements(
            *(select(self.outputs), self.values[mask], self.sd[mask], self.at[mask]),
            select(self.groups),
            None if self.correlation is None else self.correlation[np.ix_(mask, mask)],
            select(self.units),
            select(self.at_units),
            {name: select(units) for name, units in self.coordinate_units.items()},
            {name: select(cells) for name, cells in self.conditions.items()},
            self.condition_units,
        )

    def match_outputs(
        self,
        outputs: Sequence[str],
        curves: Mapping[str, Curve] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> OutputMatching:
        """Match each measurement to an output, or to a point between the entries of a curve.

        `units` are those of the runs, and must equal the measurements'.
        """
        run_units = Units(units or {})
        indices = {name: j for j, name in enumerate(outputs)}
        curves = infer_curves(outputs) if curves is None else curves
        columns = np.zeros((len(self), STENCIL_WIDTH), dtype=int)
        weights, errors = np.zeros((2, len(self), STENCIL_WIDTH))
        self._check_coordinate_units(curves, run_units)
        for name, rows in sorted(_group_rows(self.outputs).items()):
            if name in indices:
                columns[rows], weights[rows, 0] = indices[name], 1
            elif name in curves:
                entries, weights[rows], errors[rows] = _build_stencils(curves[name], self.at[rows])
                columns[rows] = indices[curves[name].entries[0]] + entries
            else:
                raise build_name_error("output", name, [*curves, *outputs], "the measurements")
        nearest = columns[np.arange(len(self)), weights.argmax(axis=1)]
        columns = np.where((weights != 0) | (errors != 0), columns, nearest[:, None])
        headings = assign_column_names((), outputs).outputs if self.units else ()
        for name, unit, column in zip(self.outputs, self.units, nearest, strict=False):
            name_unit = split_unit(name)[1] if " " in name else None  # vdb(out) has no unit
            _require_unit(repr(name), unit, run_units.get_unit(headings[column]) or name_unit)
        for name, unit in self.condition_units.items():
            _require_unit(repr(name), unit, run_units.get_unit(name))
        used, inverse = np.unique(columns, return_inverse=True)
        series = np.unique(self.outputs, return_inverse=True)[1]
        return OutputMatching(tuple(outputs[j] for j in used), inverse, weights, errors, series)

    def _check_coordinate_units(self, curves: Mapping[str, Curve], run_units: Units) -> None:
        """Check the units of `at`, and of a coordinate's unit column such as `time_unit`."""
        unmatched = {
            name for name, cells in self.coordinate_units.items() if any(map(parse_unit, cells))
        }
        for name, rows in self.rows_by_output.items():
            along = (curves[name].along if name in curves else None) or ""
            coordinate, unit_in_name = split_unit(along)
            unmatched.discard(coordinate := normalise_text(coordinate))
            for units in filter(None, (self.at_units, self.coordinate_units.get(coordinate))):
                stated = list(filter(None, dict.fromkeys(units[row] for row in rows)))
                for unit in stated:
                    _require_unit(
                        f"`at` of {name!r}", unit, run_units.get_unit(along) or unit_in_name
                    )
                    if not is_same_unit(unit, stated[0]):
                        raise CampaignError(
                            f"The measurements have `at` of {name!r} both in {stated[0]} and in "
                            f"{unit}. Units are never converted: give it in one."
                        )
        for subject in sorted(unmatched):
            raise CampaignError(
                f"The measurements have a column of units for {subject!r}, which is neither a "
                "column that is used nor the coordinate of a measured curve. Rename it to "
                "'value_unit' or 'at_unit', or delete it."
            )


@dataclass(frozen=True)
class OutputMatching:
    """Measurement i is the sum over j of `weights[i, j]` times output `columns[i, j]`."""

    outputs: tuple[str, ...]  # the outputs that are used, in the surrogate's order
    columns: np.ndarray  # (n, STENCIL_WIDTH) indices into `outputs`
    weights: FloatArray  # (n, STENCIL_WIDTH)
    error_weights: FloatArray  # (n, STENCIL_WIDTH) their sum estimates the interpolation error
    curve_indices: np.ndarray  # (n,) equal for the measurements of one curve

    @property
    def nearest_columns(self) -> np.ndarray:
        return self.columns[np.arange(len(self.columns)), self.weights.argmax(axis=1)]


def _group_rows(names: Sequence[str]) -> dict[str, np.ndarray]:
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        groups.setdefault(name, []).append(row)
    return {name: np.array(rows) for name, rows in groups.items()}


def _read_condition(table: UserTable, name: str) -> tuple[Any, ...]:
    """Return a column as numbers or, if any cell is not a finite number, as labels."""
    texts = table.read_strings(name)
    if "" in texts:
        row = texts.index("")
        raise table.build_error(row, f"{name!r} is an input, so each row needs its value.")
    with suppress(CampaignError):
        if np.isfinite(numbers := table.read_numbers([name])[:, 0]).all():
            return tuple(numbers.tolist())
    return tuple(texts)


def _read_value_units(table: UserTable, outputs: Sequence[str]) -> tuple[str, ...]:
    only_output = outputs[:1] if len(set(outputs)) == 1 else ()
    units = table.read_row_units("value", ["", "output", *only_output])
    sd_units = table.read_row_units("sd")
    first: dict[str, str] = {}
    for row, (name, unit, sd_unit) in enumerate(zip(outputs, units, sd_units, strict=True)):
        if unit and not is_same_unit(unit, first.setdefault(name, unit)):
            raise table.build_error(row, f"{name!r} is in {unit}, and further up in {first[name]}.")
        if sd_unit and not is_same_unit(sd_unit, unit):
            raise CampaignError(f"In {table.source}, give each sd in the units of its value.")
    return tuple(units) if first else ()


def _require_unit(subject: str, measured: str, simulated: str | None) -> None:
    if measured and simulated and not is_same_unit(measured, simulated):
        raise CampaignError(
            f"The measurements have {subject} in {measured}, but the runs have it in {simulated}. "
            f"Units are never converted: give the measurements in {simulated}."
        )


def _strip_index(name: str) -> str:
    """Return the default group: `proton` for `proton_12`, and `gain` for `gain[100]`."""
    return re.sub(r"(\[.*\]|[_ .-]?\d+)$", "", name) or name


def _build_stencils(curve: Curve, at: FloatArray) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """See `compute_stencils`. An `at` that equals an entry's to its name's six digits is exact."""
    grid = np.sort(curve.at)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, at)
    tolerance = np.minimum(5e-6 * np.abs(at), 0.01 * np.diff(grid).min(initial=np.inf))
    at = np.where(np.abs(at - grid[nearest]) <= tolerance, grid[nearest], at)
    for value in at[~((at >= curve.at.min()) & (at <= curve.at.max()))]:
        raise CampaignError(
            f"A measurement of the curve {curve.name!r} needs an `at` from {curve.at.min():g} to "
            f"{curve.at.max():g}, {'but has none' if np.isnan(value) else f'not {value:g}'}."
        )
    return compute_stencils(*(np.log(x) if curve.log else x for x in (curve.at, at)))


def _read_numeric_columns(table: UserTable) -> tuple[FloatArray, FloatArray, FloatArray]:
    names = ["value", *(name for name in ("sd", "at") if name in table)]
    if "sd" in names and any("%" in cell for cell in table.read_strings("sd")):
        raise CampaignError(f"In {table.source}, give each sd in the units of its value.")
    columns = dict(zip(names, table.read_numbers(names).T, strict=True))
    values, sd, at = (columns.get(x, np.full(len(table), np.nan)) for x in ("value", "sd", "at"))
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise table.build_error(row, "the value must be a number.")
    for row in np.flatnonzero((sd <= 0) | (sd == np.inf)).tolist():
        raise table.build_error(row, "sd, the measurement's standard error, must be above zero.")
    return values, sd, at


def _read_covariance(source: Any, outputs: tuple[str, ...]) -> FloatArray:
    """Read an unlabelled matrix in the measurements' order, or a labelled one by output name."""
    n = len(outputs)
    if n > _MAX_CORRELATED:
        raise CampaignError(f"A full covariance takes at most {_MAX_CORRELATED} measurements.")
    matrix = _parse_matrix(source)
    if matrix is None:
        if len(set(outputs)) < n:
            raise CampaignError("An output is measured twice, so give the covariance no names.")
        if isinstance(source, pd.DataFrame) and not isinstance(source.index, pd.RangeIndex):
            source = source.rename_axis("output")
        table = read_table(source, outputs)
        matrix, rows = table.read_numbers(outputs), [x for x in table.columns if x in outputs]
        if table.columns[0] not in outputs:
            rows = table.read_strings(table.columns[0])
        if len(rows) != len(matrix) or any(rows.count(name) != 1 for name in outputs):
            raise CampaignError("The covariance needs one row for each measurement's output.")
        matrix = matrix[[rows.index(name) for name in outputs]]
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise CampaignError(
            f"The covariance of {n} measurements must be {n} by {n} finite numbers. "
            f"Its shape is {matrix.shape}."
        )
    return matrix


def _parse_matrix(source: Any) -> FloatArray | None:
    """Return the numbers of an unlabelled matrix or file, or None if `source` has labels."""
    if isinstance(source, pd.DataFrame) and not isinstance(source.columns, pd.RangeIndex):
        return None
    with suppress(ValueError, TypeError, SetupError):
        if isinstance(source, str | os.PathLike):
            lines = read_text(Path(source).expanduser(), max_bytes=2**26).splitlines()
            lines = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
            source = [re.split(r"\s*[,;\s]\s*", line) for line in lines]
        return np.array(source, dtype=float, ndmin=2)
    return None


def _split_covariance(
    covariance: FloatArray, stated_sd: FloatArray, table: UserTable
) -> tuple[FloatArray, FloatArray]:
    """Return the (n,) standard errors and their (n, n) correlation."""
    if (np.diag(covariance) <= 0).any():
        raise CampaignError("The covariance's diagonal must be above zero.")
    sd = np.sqrt(np.diag(covariance))
    for row in np.flatnonzero(np.abs(stated_sd / sd - 1) > _SD_TOLERANCE).tolist():
        raise table.build_error(
            row,
            f"its sd is {stated_sd[row]:g}, but the covariance implies {sd[row]:g}. "
            "The covariance must hold the whole error; then the column sd can be left out.",
        )
    correlation = covariance / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise CampaignError("The covariance is not symmetric.")
    correlation = (correlation + correlation.T) / 2
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise CampaignError(
            "The covariance is not positive definite. Give it with more digits, or leave out "
            "measurements that follow from the others."
        )
    return sd, correlation
