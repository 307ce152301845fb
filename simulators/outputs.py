"""A simulator's outputs: their names, curves, and the conversion of results to rows.

A row holds one float for each scalar output and each entry of a curve, with NaN for a missing
value. A labelled result is read by label, and an ambiguous result is rejected.
"""

import dataclasses
import math
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from redouble.simulators.errors import NO_RETRY, EvaluationError, SetupError, require_known
from redouble.simulators.inputs import validate_names

CURVE_KEYS = ("at", "along", "size", "log")
_MAX_ENTRIES = 10**6
_ENTRY_NAME = re.compile(r"(.+)\[([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\]")
_NUMBER_TYPES = {float, int, np.float64}


class Curve:
    """An output that is a vector, such as a spectrum, a time series or a flattened field.

    Args:
        name: The output's name. Its entries are named after their coordinates, as `gain[100]`.
        at: The (n,) increasing or decreasing coordinates, or a table of evenly spaced ones, as
            `{"low": 10, "high": 1e5, "count": 41}`.
        along: The name of the coordinate. A run that returns values under this name has a grid
            of its own, and is interpolated linearly from that grid. It is never extrapolated.
        size: In place of `at`, the number of entries. They are then numbered from 0.
        log: Whether spacing, interpolation and plots use the coordinate's logarithm.

    Attributes:
        entries: The n names of the entries.

    Example:
        >>> Curve("gain", {"low": 10, "high": 1000, "count": 3}, along="Hz", log=True).entries
        ('gain[10]', 'gain[100]', 'gain[1000]')
    """

    def __init__(
        self,
        name: str,
        at: Any = None,
        *,
        along: str | None = None,
        size: int | None = None,
        log: bool = False,
    ) -> None:
        (self.name,) = validate_names("output", [name])
        self.along = None if along is None else validate_names("coordinate", [along])[0]
        try:
            if isinstance(at, Mapping):
                log = at.get("log", log)
            if not isinstance(log, bool):
                raise SetupError(f"log must be true or false, not {log!r}.")
            self.log, self.at = log, _parse_coordinates(at, size, log)
        except SetupError as error:
            raise SetupError(f"Curve {name!r}: {error}") from None
        self.entries = tuple(f"{name}[{label}]" for label in _format_coordinates(self.at))

    def __len__(self) -> int:
        return len(self.at)

    def __repr__(self) -> str:
        return f"<Curve {self.name!r} at {len(self)} points from {self.at[0]:g} to {self.at[-1]:g}>"

    def columns(self, outputs: Sequence[str]) -> slice:
        """Return the slice of the curve's entries in a row whose columns are named `outputs`."""
        start = outputs.index(self.entries[0])
        return slice(start, start + len(self))

    def resample(self, grid: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, str | None]:
        """Interpolate one run's (g,) `values` on its monotonic (g,) `grid` to the coordinates.

        Return (n,) values, with NaN outside the grid, and the cause if any is NaN for that reason.

        :meta private:
        """
        axis = self.along or "the coordinate"
        if grid.ndim != 1 or grid.shape != values.shape or not len(grid):
            raise ValueError(f"it has {values.size} values at {grid.size} values of {axis}")
        if grid[0] > grid[-1]:
            grid, values = grid[::-1], values[::-1]
        if not np.isfinite(grid).all():
            raise ValueError(f"{axis} is not finite throughout")
        if np.any(grid[1:] < grid[:-1]):
            raise ValueError(f"{axis} neither rises nor falls throughout, so it is not one curve")
        if self.log and grid[-1] > 0:
            grid, values = grid[grid > 0], values[grid > 0]
        # A printed endpoint may differ from the true one by its rounding error.
        ends = grid[[0, -1]]
        end_spacing = np.abs(grid[[1, -2]] - ends) if len(grid) > 1 else np.inf
        margin = np.minimum(5e-4 * np.abs(ends) + 1e-12 * np.ptp(ends), 0.01 * end_spacing)
        is_inside = (self.at >= ends[0] - margin[0]) & (self.at <= ends[1] + margin[1])
        resampled = np.full(len(self), np.nan)
        if is_inside.any():
            scale = np.log if self.log else np.asarray
            resampled[is_inside] = np.interp(scale(self.at[is_inside]), scale(grid), values)
        if is_inside.all():
            return resampled, None
        return resampled, (
            f"{self.name!r} is not extrapolated to {axis} = {self.at[~is_inside][0]:g}: this run's "
            f"grid reaches from {ends[0]:g} to {ends[1]:g}."
        )


# Names and curves, or a map from each name to the keywords of its Curve; empty for a scalar.
Outputs = Sequence[str | Curve | Mapping[str, Any]] | Mapping[str, Any]


def parse_outputs(outputs: Outputs) -> list[str | Curve]:
    """Return each output as a name or a Curve, from any of the forms that a simulator takes."""
    if isinstance(outputs, Mapping):
        return [_parse_output(name, settings) for name, settings in outputs.items()]
    if isinstance(outputs, str | Curve):
        return [outputs]
    if not isinstance(outputs, Iterable):
        raise SetupError(f"The outputs must be a list of names, not {outputs!r}.")
    return [
        _parse_output(output.get("name"), {key: output[key] for key in output if key != "name"})
        if isinstance(output, Mapping)
        else output
        for output in outputs
    ]


def infer_curves(outputs: Sequence[str]) -> dict[str, Curve]:
    """Return the curves that consecutive names such as `gain[10]`, `gain[100]` form.

    This is for sources that have only names, such as a table. An inferred curve has no `along`, and
    is `log` if its coordinates are positive, span a decade, and are more even in their logarithms.
    """
    indices_by_name: dict[str, list[int]] = {}
    for index, output in enumerate(outputs):
        if match := _ENTRY_NAME.fullmatch(output):
            indices_by_name.setdefault(match[1], []).append(index)
    curves, output_names = {}, set(outputs)
    for name, indices in indices_by_name.items():
        if name in output_names or len(indices) < 2 or indices[-1] - indices[0] >= len(indices):
            continue
        entries = tuple(outputs[indices[0] : indices[-1] + 1])
        with suppress(SetupError):
            curve = Curve(name, [float(entry[len(name) + 1 : -1]) for entry in entries])
            curve.entries, at = entries, curve.at
            if 0 < at.min() <= at.max() / 10:
                steps, ratios = np.abs(np.diff(at)), np.abs(np.diff(np.log(at)))
                curve.log = bool(ratios.max() / ratios.min() < steps.max() / steps.min())
            curves[name] = curve
    return curves


def _parse_output(name: Any, settings: Any) -> str | Curve:
    if isinstance(settings, Curve):
        raise SetupError(f"A Curve has its own name, so give the outputs as a list: {name!r}.")
    if isinstance(settings, Mapping) and settings:
        require_known("key", settings, CURVE_KEYS, f"output {name!r}")
        return Curve(name, **settings)
    return Curve(name, settings) if np.ndim(settings) else name


def _parse_coordinates(at: Any, size: Any, log: bool) -> np.ndarray:
    if (at is None) == (size is None):
        raise SetupError(
            "give either its coordinates, as in at = { low = 0, high = 1, count = 41 } or "
            "at = [1, 2, 5], or its number of entries, as in size = 41."
        )
    if isinstance(at, Mapping):
        if at.keys() - {"log"} != {"low", "high", "count"}:
            raise SetupError(f"`at` needs the keys low, high and count, not {', '.join(at)}.")
        low, high = _parse_coordinates([at["low"], at["high"]], None, log)
        at = (np.geomspace if log else np.linspace)(low, high, _validate_count(at["count"]))
    elif at is None:
        at = np.arange(_validate_count(size))
    try:
        coordinates = _to_floats(at) + 0.0  # no negative zero in a name
    except ValueError as error:
        raise SetupError(f"`at` holds {error}.") from None
    if coordinates.ndim != 1 or not np.isfinite(coordinates).all():
        raise SetupError(f"`at` must be a list of finite numbers, not {reprlib.repr(at)}.")
    _validate_count(len(coordinates))
    steps = np.diff(coordinates)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise SetupError("the coordinates must rise or fall throughout.")
    if log and coordinates.min() <= 0:
        raise SetupError("with log, the coordinates must be positive.")
    return coordinates


def _validate_count(count: Any) -> int:
    if not isinstance(count, Integral) or not 1 <= int(count) <= _MAX_ENTRIES:
        raise SetupError(f"it can have from 1 to {_MAX_ENTRIES:,} entries, not {count!r}.")
    return int(count)


def _format_coordinates(at: np.ndarray) -> list[str]:
    """Return labels of six digits, or more to resolve the spacing. They are a stored format."""
    steps = np.abs(np.diff(at))
    spacing = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    if len(at) > 1:
        at = np.where(np.abs(at) < 1e-12 * spacing, 0.0, at)  # the rounding of an even spacing
    for digits in (6, 9, 12, 17):
        labels = [f"{value:.{digits}g}" for value in at.tolist()]
        if np.all(np.abs(np.array(labels, dtype=float) - at) <= 0.01 * spacing):
            break
    return [label.replace("e+", "e") for label in labels]


class OutputReader:
    """Converts a simulator's return values to rows of floats, or raises EvaluationError.

    Args:
        simulator: The simulator's name, for messages.
        outputs: The names of a row's floats; None if only their order is known.
        curves: The outputs that are curves, by name.
    """

    def __init__(
        self, simulator: str, outputs: Sequence[str] | None, curves: Mapping[str, Curve]
    ) -> None:
        self._simulator_name, self._outputs, self._curves = simulator, outputs, curves
        curve_names = {entry: name for name, curve in curves.items() for entry in curve.entries}
        self._names = list(dict.fromkeys(curve_names.get(name, name) for name in outputs or ()))
        self._width = len(outputs or ())  # for unnamed outputs, set by the first result
        self._first_labels: list[Any] | None = None

    def get_ambiguous_sizes(self) -> set[int]:
        """Return the point counts at which a result cannot be distinguished from its transpose."""
        return {self._width, len(self._names), *map(len, self._curves.values())}

    def read_row(self, returned: Any, causes: list[str]) -> np.ndarray:
        """Return the (outputs,) row of one point. Append the cause of missing ones to `causes`."""
        if type(returned) in (float, np.float64) and self._width == 1:
            return np.array([returned])
        if (labelled := self._split_by_label(returned)) is not None:
            return self._assemble_rows(labelled, None, [causes])[0]
        if self._curves and len(self._names) == 1:
            return self._assemble_rows({self._names[0]: returned}, None, [causes])[0]
        if self._curves and _is_list(returned, len(self._names)):
            parts = dict(zip(self._names, returned, strict=True))
            return self._assemble_rows(parts, None, [causes])[0]
        row = self._read_floats(returned).ravel()
        if not len(row):
            self._reject("a vector of length 0")
        if np.ma.is_masked(returned) and len(row) == 1:
            row = np.full(self._width or 1, np.nan)
        return self._check_width(row[None])[0]

    def read_rows(
        self, returned: Any, count: int, causes: MutableMapping[int, str] | None = None
    ) -> np.ndarray:
        """Return the (count, outputs) rows of a call with `count` points.

        A square array is read with a row for each point, so a caller that cannot guarantee this
        layout avoids `get_ambiguous_sizes`. `causes` receives the cause of missing outputs, by row.
        """
        if type(returned) is np.ndarray and returned.shape == (count, self._width):
            return self._read_floats(returned)
        texts: list[list[str]] = [[] for _ in range(count)]
        if (labelled := self._split_by_label(returned)) is not None:
            y = self._assemble_rows(labelled, count, texts)
        elif _is_list(returned, count) and any(map(self._is_record, returned)):
            y = self.stack_rows(list(map(self.read_row, returned, texts, strict=True)))
        elif self._curves and _is_list(returned, len(self._names)):
            y = self._assemble_rows(dict(zip(self._names, returned, strict=True)), count, texts)
        elif self._curves and len(self._names) == 1:
            y = self._assemble_rows({self._names[0]: returned}, count, texts)
        else:
            y = self._read_by_position(returned, count)
        if causes is not None:
            causes.update({row: " ".join(text) for row, text in enumerate(texts) if text})
        return y

    def stack_rows(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        """Concatenate rows, or blocks of rows, to one 2-D array."""
        if len(rows) == 1:
            return np.array(rows[0], ndmin=2)
        if len(widths := {row.shape[-1] for row in rows}) > 1:
            self._reject(f"vectors of length {sorted(widths)}")
        return np.vstack(rows)

    def _is_record(self, item: Any) -> bool:
        """Whether a list's `item` must be the result of one point, as opposed to one output."""
        if type(item) in _NUMBER_TYPES:
            return False
        is_nested = bool(self._curves) and _is_list(item, len(self._names)) and len(self._names) > 1
        return is_nested or _extract_labelled(item) is not None

    def _read_by_position(self, returned: Any, count: int) -> np.ndarray:
        if _is_list(returned) and len(returned) != count:  # as in `return drag, lift`
            columns = [self._read_floats(item) for item in returned]
            if columns and all(column.shape in ((count,), (count, 1)) for column in columns):
                return self._check_width(np.column_stack(columns))
        y, width = self._read_floats(returned), len(self._outputs or ())
        if y.size and y.shape[:1] == (count,) and (y.ndim <= 2 or self._curves):
            return self._check_width(y.reshape(count, -1))
        if y.shape == (width, count):
            return y.T.copy()
        if count == 1 and y.shape in ((), (width,)) and y.size:
            return self._check_width(y.reshape(1, -1))
        raise EvaluationError(
            f"For {count} points, {self._simulator_name} must return shape ({count},) or "
            f"({count}, {width or 'outputs'}), not {y.shape}. {NO_RETRY}"
        )

    def _split_by_label(self, returned: Any) -> Mapping[Any, Any] | None:
        """Return a labelled result's parts, or None. The first result names unnamed outputs."""
        if (labelled := _extract_labelled(returned, self._names)) is None:
            return None
        labels, is_dict = list(labelled), isinstance(returned, Mapping)
        if self._outputs is None and not is_dict:
            self._first_labels = self._first_labels or labels
            if labels == self._first_labels:
                return labelled
        elif not labelled.keys().isdisjoint([*self._names, *(self._outputs or ())]):
            return labelled
        elif len(labels) == len(self._names) == 1 and not is_dict:
            return {self._names[0]: labelled[labels[0]]}
        self._reject_labels(labels)

    def _assemble_rows(
        self, parts: Mapping[Any, Any], count: int | None, causes: list[list[str]]
    ) -> np.ndarray:
        """Return the rows of labelled `parts`, each of which holds `count` points, if given."""
        blocks = []
        for name, curve in self._list_outputs(parts):
            if name not in parts:
                extra_keys = [str(key) for key in parts if key not in self._names]
                if get_close_matches(name.lower(), map(str.lower, extra_keys), cutoff=0.75):
                    self._reject_labels(list(parts))  # probably a typo, which affects every run
                for row_causes in causes:
                    row_causes.append(f"{self._simulator_name} returned no {name!r}.")
            if parts.get(name) is None:
                blocks.append(np.full((len(causes), len(curve) if curve else 1), np.nan))
            elif curve:
                blocks.append(self._read_curves(curve, parts, count, causes))
            else:
                values = self._read_floats(parts[name])
                if (size := values.size) != len(causes):
                    hint = f" Declare a vector as a Curve. {NO_RETRY}" if size > len(causes) else ""
                    self._reject(f"{size} values of {name!r} for {len(causes)} point(s)", hint)
                blocks.append(values.reshape(-1, 1))
        return self._check_width(np.hstack(blocks))

    def _list_outputs(self, parts: Mapping[Any, Any]) -> Iterator[tuple[Any, Curve | None]]:
        for name in self._names or parts:
            curve = self._curves.get(name)
            if curve and name not in parts and curve.entries[0] in parts:
                yield from ((entry, None) for entry in curve.entries)
            else:
                yield name, curve

    def _read_curves(
        self, curve: Curve, parts: Mapping[Any, Any], count: int | None, causes: list[list[str]]
    ) -> np.ndarray:
        returned, grid = parts[curve.name], parts.get(curve.along)
        if count is None or (count == 1 and _is_vector(returned)):
            runs = [returned]
        elif _is_list(returned, count):
            runs = list(returned)
        else:
            values = self._read_floats(returned)
            if values.shape[:1] != (count,) and values.shape[1:] == (count,):
                values = values.T
            if values.shape[:1] != (count,):
                self._reject(f"{curve.name!r} in the shape {values.shape} for {count} points")
            runs = list(values)
        grids = [grid] * len(runs) if grid is None or _is_vector(grid) else list(grid)
        if len(grids) != len(runs):
            self._reject(f"{len(grids)} grids of {curve.along!r} for {len(runs)} point(s)")
        triples = zip(runs, grids, causes, strict=True)
        return np.array([self._read_curve(curve, *triple) for triple in triples])

    def _read_curve(self, curve: Curve, returned: Any, grid: Any, causes: list[str]) -> np.ndarray:
        if returned is None:
            return np.full(len(curve), np.nan)
        index = _get_index(returned)
        if grid is None and index is not None and not _is_default_index(index):
            # An integer index may instead be the row numbers that remain after filtering.
            is_named = getattr(index, "name", None) == (curve.along or "")
            if not (is_named or index.dtype.kind == "f" or np.isin(curve.at, index).all()):
                hint = " Return plain values, or name the index after `along`."
                self._reject(f"{curve.name!r} with an index that may not be its grid", hint)
            returned, grid = np.asanyarray(returned)[np.argsort(index)], np.sort(index)
        values = self._read_floats(returned)
        if values.size == 1 and np.isnan(values).all():
            return np.full(len(curve), np.nan)
        if grid is None:
            if values.size != len(curve):
                hint = " Where the grid varies, return it too, under the name given as `along`."
                self._reject(f"{values.size} values of {curve.name!r}, not {len(curve)}", hint)
            return values.ravel()
        try:
            values, cause = curve.resample(self._read_floats(grid), values)
        except ValueError as error:
            values, cause = np.full(len(curve), np.nan), f"No {curve.name!r}: {error}."
        causes.extend([cause] if cause else [])
        return values

    def _check_width(self, y: np.ndarray) -> np.ndarray:
        if self._outputs is not None and y.shape[1] != len(self._outputs):
            sizes = {name: f"{name} ({len(curve)})" for name, curve in self._curves.items()}
            expected = ", ".join(sizes.get(name, name) for name in self._names)
            self._reject(f"{y.shape[1]} values a point, but its outputs are {expected}")
        self._width = y.shape[1]
        return y

    def _read_floats(self, returned: Any) -> np.ndarray:
        try:
            if returned is None:  # probably a missing `return`
                raise ValueError("None, not real numbers")
            return _to_floats(returned)
        except ValueError as error:
            self._reject(str(error))

    def _reject_labels(self, labels: list[Any]) -> NoReturn:
        self._reject(
            f"a result with the keys {labels!r:.300}, but its `outputs` are "
            f"{self._names or None!r:.300}",
            f" List there the keys to record. {NO_RETRY}",
        )

    def _reject(self, description: str, hint: str = "") -> NoReturn:
        raise EvaluationError(f"{self._simulator_name} returned {description}.{hint}") from None


def _extract_labelled(returned: Any, expected: Sequence[str] = ()) -> Mapping[Any, Any] | None:
    """Return the parts of a container by label, or None if it has no labels."""
    if type(returned) in _NUMBER_TYPES or _is_numeric_array(returned):
        return None
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return dict(zip(returned._fields, returned, strict=True))
    if isinstance(returned, list | tuple):
        # As in `return table["lift"], table["drag"]`.
        names = [getattr(item, "name", None) for item in returned[: len(expected) + 1]]
        is_named = len(expected) > 1 and sorted(map(str, names)) == sorted(expected)
        return dict(zip(names, returned, strict=True)) if is_named else None
    if _get_unit(returned) is not None:
        return None
    if dataclasses.is_dataclass(returned):
        return {field.name: getattr(returned, field.name) for field in dataclasses.fields(returned)}
    if _has_fields(returned):
        return vars(returned)
    if fields := getattr(getattr(returned, "dtype", None), "names", None):
        return {name: returned[name] for name in fields}
    if hasattr(type(returned), "coords"):  # xarray
        for axis, labels in returned.indexes.items():
            if _contains_text(labels):
                return _zip_unique_labels(labels, [returned.sel({axis: label}) for label in labels])
        return None
    cls, index = type(returned), _get_index(returned)
    header = next((name for name in ("column_names", "columns") if hasattr(cls, name)), None)
    columns = list(getattr(returned, header)) if header else []
    rows_are_named = index is not None and _contains_text(index)
    if _contains_text(columns) and not (rows_are_named and set(expected).isdisjoint(columns)):
        return _zip_unique_labels(columns, [returned[name] for name in columns])
    if rows_are_named:
        return _zip_unique_labels(list(index), [returned.loc[label] for label in index])
    return None


def _zip_unique_labels(labels: Sequence[Any], parts: Sequence[Any]) -> dict[Any, Any]:
    if len(set(labels)) < len(labels):
        raise EvaluationError(f"The result uses a label twice: {list(labels)!r:.300}.")
    return dict(zip(labels, parts, strict=True))


def _to_floats(value: Any) -> np.ndarray:
    """Return a new float array, with NaN where masked. A ValueError describes a bad `value`."""
    if type(value) in (float, np.float64) or _is_numeric_array(value):
        return np.array(value, dtype=float)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= _NUMBER_TYPES:
        if any(_extract_labelled(item) is not None for item in value):
            raise ValueError(f"{reprlib.repr(value)}, with labels where numbers should be")
        items = [_to_floats(item) for item in value]
        shapes = {item.shape for item in items if item.ndim or not np.isnan(item)}
        if len(shapes) > 1:
            raise ValueError(f"parts of different shapes, {sorted(shapes)}")
        return np.array(np.broadcast_arrays(*items))
    if value is None or type(value).__name__ == "NAType":
        return np.array(math.nan)
    if hasattr(type(value), "coords"):  # xarray, which may wrap a quantity
        value = value.data
    if (unit := _get_unit(value)) is not None:
        raise ValueError(
            f"{reprlib.repr(value)}, a quantity in {unit}, and another run might use another unit. "
            "Return plain numbers in one unit, such as q.to('m').magnitude or q.to_value('m'). "
            f"{NO_RETRY.removesuffix('.')}"
        )
    index = _get_index(value)
    has_custom_index = index is not None and not _is_default_index(index)
    if has_custom_index and _is_default_index(index.sort_values()):
        raise ValueError("rows that are not in the order of their index. Call sort_index() on them")
    if hasattr(type(value), "detach"):  # torch
        value = value.detach().cpu()
    # NumPy would silently parse text and drop an imaginary part.
    with suppress(TypeError, OverflowError):
        array = np.asarray(value)
        if array.dtype.kind in "fiub":
            return np.where(np.ma.getmask(value), np.nan, array.astype(float))
        if array.dtype.kind == "O" and array.ndim and not _is_list(value):
            return _to_floats(array.tolist())
        if array.dtype.kind == "O" and (isinstance(value, Real) or hasattr(value, "__float__")):
            return np.array(float(value))
    raise ValueError(f"{reprlib.repr(value)}, not real numbers")


def _get_unit(value: Any) -> Any:
    """Return the unit of a quantity (pint, astropy, unyt, ...), or None if it is dimensionless."""
    if hasattr(type(value), "loc"):  # pandas and xarray expose their labels as attributes
        value = getattr(value, "dtype", None)
    for attribute in ("units", "unit"):
        unit = getattr(value, attribute, None)
        if unit is not None and str(unit) not in ("", "dimensionless") and not _has_fields(value):
            return unit
    return None


def _has_fields(value: Any) -> bool:
    is_number = any(hasattr(type(value), name) for name in ("__float__", "__array__"))
    is_model = isinstance(value, SimpleNamespace) or hasattr(type(value), "model_fields")
    return not is_number and (is_model or dataclasses.is_dataclass(value))


def _get_index(value: Any) -> Any:
    """Return the pandas index of a Series, a DataFrame or a 1-D DataArray, or None."""
    if hasattr(type(value), "iloc"):
        return value.index
    if hasattr(type(value), "coords") and value.ndim == 1:
        return value.indexes.get(value.dims[0])
    return None


def _is_default_index(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _is_numeric_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "fiub"


def _contains_text(labels: Iterable[Any]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _is_list(value: Any, length: int | None = None) -> bool:
    return isinstance(value, list | tuple) and length in (None, len(value))


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not value or np.ndim(value[0]) == 0
    return np.ndim(value) <= 1
