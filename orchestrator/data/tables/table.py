"""A user's table, with columns found by name and errors that name the row."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from redouble.orchestrator.data.tables.headers import (
    NameMatcher,
    has_only_units,
    is_same_unit,
    merge_units,
    parse_unit,
    parse_unit_cell,
    parse_unit_heading,
    split_unit,
)
from redouble.orchestrator.data.tables.numbers import NumberParser, is_blank, parse_python_floats
from redouble.orchestrator.data.tables.scheduler_formats import (
    UNIT_SECONDS,
    RunState,
    parse_clock_time,
    parse_duration,
    parse_exit_code,
    parse_flag,
    parse_state,
)
from redouble.orchestrator.data.tables.workbook import UNCALCULATED
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.outputs import infer_curves
from redouble.simulators.text import find_label_index, normalise_text

_RELATIVE_UNIT = re.compile(r"%|^(rel|per ?cent|pct|frac)", re.IGNORECASE)
# Patterns of the headings under which other programs report a run's status.
_STATE_HEADING = r"((run|job|trial|task|solver|sim|simulation|eval)[ _.]?)?(state|status|outcome)"
_FLAG_HEADING = r"(is[ _]|has[ _])?(converged|success|successful|succeeded)\??"
_EXIT_HEADING = r"(exit|return)[ _]?(code|status)"


class UserTable:
    """The cells of a user's table. Create an instance with `read_table`.

    Attributes:
        frame: the raw cells. Its index holds the row numbers that the user sees.
        source: the table's name in messages.
        columns: each column's name, in order: an expected name however the header spells it, or
            else the heading without its unit. Every method takes these names.
        extra_indices: the indices of the extra columns, which match no expected name.
        units: the unit of each column that declares a unit, by name.
        unit_columns: the normalised subject of each column such as `load_unit`; "" for `unit`.
        warnings: messages for the user, for example about a dropped row.
        truncated_row_count: the number of truncated rows that were dropped.
        handled_columns: extra columns that need no warning about being unused.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        expected: Iterable[str],
        *,
        source: str,
        parser: NumberParser | None = None,
        units: Mapping[int, str] | None = None,
    ) -> None:
        self.frame = frame
        self.source = source
        self.warnings: list[str] = []
        self.truncated_row_count = 0
        self.handled_columns: set[str] = set()
        self._parser = parser or NumberParser()
        self._header = [str(name).strip() for name in frame.columns]
        matches = list(map(NameMatcher(expected).match_heading, self._header))
        self.extra_indices = {index for index, (name, _) in enumerate(matches) if not name}
        self.columns = _resolve_column_names(self._header, [name for name, _ in matches])
        self._indices: dict[str, list[int]] = {}
        self.units: dict[str, str] = {}
        for index, (name, (_, unit)) in enumerate(zip(self.columns, matches, strict=True)):
            self._indices.setdefault(name, []).append(index)
            unit = unit if name != self._header[index] else None
            if declared := (units or {}).get(index) or unit:
                self.units[name] = declared
                if unit and parse_unit(unit) and not is_same_unit(declared, unit):
                    raise CampaignError(
                        f"In {source}, {name!r} is both in {unit} and in {declared}."
                    )
        self.unit_columns = {
            self.columns[index]: subject
            for index, (name, _) in enumerate(matches)
            if name != self.columns[index]  # as `load (unit)` is, beside `load`
            and (subject := parse_unit_heading(self._header[index])) is not None
        }

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self._indices

    def find_column(self, name: str) -> int:
        """Return the index of column `name`. Raise if it is missing or duplicated."""
        indices = self._indices.get(name, [])
        if len(indices) > 1:
            numbers = f"{indices[0] + 1} and {indices[1] + 1}"
            raise CampaignError(f"In {self.source}, columns {numbers} are both {name!r}.")
        if not indices:
            raise CampaignError(self.describe_missing_column(name))
        name_unit = split_unit(name)[1]
        if name_unit and (name != self._header[indices[0]] or parse_unit(name_unit)):
            self.merge_units({name: name_unit}, [name])
        return indices[0]

    def describe_missing_column(self, name: str) -> str:
        headings = ", ".join(map(repr, self._header))
        return f"There is no column {name!r} in {self.source}. It has: {headings:.400}."

    def rename_column(self, name: str, new_name: str) -> None:
        """Rename column `name`. `new_name` must be unused."""
        self.columns = tuple(new_name if column == name else column for column in self.columns)
        self._indices[new_name] = self._indices.pop(name)
        self.extra_indices -= set(self._indices[new_name])
        if name in self.units:
            self.units[new_name] = self.units.pop(name)

    def find_extra_columns(self, pattern: str) -> list[str]:
        """Return the extra columns whose lower-case name matches the regex `pattern`."""
        names = (self.columns[k] for k in sorted(self.extra_indices))
        unique_names = (name for name in names if len(self._indices[name]) == 1)
        return [name for name in unique_names if re.fullmatch(pattern, normalise_text(name))]

    def read_strings(self, name: str) -> list[str]:
        """Return a column's stripped cells, with "" for a missing value or NaN."""
        column = self.frame.iloc[:, self.find_column(name)]
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        texts = ["" if missing else str(cell).strip() for cell, missing in cells]
        if UNCALCULATED in texts:
            raise self.build_error(
                texts.index(UNCALCULATED),
                f"{name!r} is a formula whose stored result is missing or may be stale. Open the "
                "workbook in a spreadsheet program, recalculate it, and save it. If every formula "
                "of the sheet really gives 0, paste them as values.",
            )
        return texts

    def read_numbers(
        self,
        names: Sequence[str],
        *,
        nan_words: Collection[str] = (),
        durations: Collection[str] = (),
        inputs: Inputs | None = None,
        input_columns: Sequence[str] | None = None,
    ) -> FloatArray:
        """Parse columns as numbers. Pass all at once: they determine one decimal mark.

        Args:
            names: the columns.
            nan_words: lower-case words that are parsed as NaN, like a blank cell.
            durations: the columns that hold durations, such as 00:12:31, to convert to seconds.
            inputs: the inputs among `names`. A category is returned as its label's index, and an
                integer input must be a whole number.
            input_columns: the column of each input, if it does not have the input's name.

        Returns:
            (rows, names) values, NaN where blank.
        """
        values = np.empty((len(self), len(names)))
        unparsed: dict[int, list[str]] = {}  # the cells that are still text, by column
        labels: dict[str, tuple[str, ...]] = {}
        integers: set[str] = set()
        if inputs is not None:
            headings = input_columns or inputs.names
            labels = {headings[j]: inputs.labels[inputs.names[j]] for j in inputs.categories}
            integers = {headings[j] for j in inputs.integers}
        for column, name in enumerate(names):
            self._check_sd_unit(name)
            if name in labels:
                values[:, column] = np.array(self.match_labels(name, labels[name]), dtype=float)
                continue
            values[:, column], cells = self._split_numeric_cells(name)
            if cells:
                unparsed[column] = cells
        if self._try_fast_parse(unparsed, values):
            unparsed = {}
        try:
            self._parser.infer_marks(cell for cells in unparsed.values() for cell in cells)
        except ValueError as error:
            raise CampaignError(f"Cannot read {self.source}: {error}.") from None
        for column, name in enumerate(names):
            scale = self._get_time_scale(name) if name in durations else None
            values[:, column] *= scale or 1
            for row, cell in enumerate(unparsed.get(column, ())):
                if cell and cell.lower() not in nan_words:
                    try:
                        values[row, column] = self._parse_cell(cell, scale)
                    except ValueError as error:
                        raise self.build_error(row, f"in column {name!r}, {error}.") from None
            if name in integers and (bad_rows := np.flatnonzero(values[:, column] % 1 > 0)).size:
                cause = f"{name!r} must be a whole number, not {values[bad_rows[0], column]}."
                raise self.build_error(bad_rows[0], cause)
        return values

    def read_points(self, inputs: Inputs, columns: Sequence[str] | None = None) -> FloatArray:
        """Return (rows, d) points from the input columns. Reject blank or infinite cells."""
        names = columns or inputs.names
        x = self.read_numbers(names, inputs=inputs, input_columns=names)
        if not np.isfinite(x).all():
            row, column = np.argwhere(~np.isfinite(x))[0]
            expected = "a label" if column in inputs.categories else "a finite number"
            cell = self.read_strings(names[column])[row]
            raise self.build_error(row, f"{names[column]!r} needs {expected}, not {cell!r}.")
        return x

    def match_labels(self, name: str, labels: Sequence[str]) -> list[int | None]:
        """Return each cell's index in `labels`, or None for a blank cell."""
        texts = self.read_strings(name)
        indices = {text: find_label_index(text, labels) for text in dict.fromkeys(texts)}
        for text, index in indices.items():
            if index is None and not is_blank(text):
                cause = f"the {name} {text!r:.60} is not one of: {', '.join(labels):.400}."
                raise self.build_error(texts.index(text), cause)
        return [indices[text] for text in texts]

    def find_status_columns(self) -> dict[str, Callable[[str], RunState | None]]:
        """Return the columns that hold the runs' status, each with its cell parser."""
        parsers: dict[str, Callable[[str], RunState | None]] = {}
        if "status" in self:
            parsers["status"] = parse_state
        for name in [] if parsers else self.find_extra_columns(_STATE_HEADING):
            # The column may hold another kind of state, such as solid or liquid.
            if any(parse_state(text) and len(text) > 2 for text in set(self.read_strings(name))):
                parsers[name] = parse_state
        for pattern, parse in ((_EXIT_HEADING, parse_exit_code), (_FLAG_HEADING, parse_flag)):
            for name in self.find_extra_columns(pattern):
                if all(parse(text) or is_blank(text) for text in set(self.read_strings(name))):
                    parsers[name] = parse
        return parsers

    def read_statuses(self) -> list[tuple[RunState | None, str]]:
        """Return each row's state, or None, and the text from which it was parsed.

        The first non-blank status column decides, but a convergence flag overrides a success.
        """
        statuses: list[tuple[RunState | None, str]] = [(None, "")] * len(self)
        for name, parse in self.find_status_columns().items():
            texts = self.read_strings(name)
            states = {text: parse(text) for text in dict.fromkeys(texts)}
            for text, state in states.items():
                if state is None and not is_blank(text):
                    raise self.build_error(
                        texts.index(text),
                        f"the {name} {text!r:.60} is not one of: ok, failed, pending, or a state "
                        "of Slurm, PBS or LSF that has one meaning.",
                    )
            prefix = "" if parse is parse_state else f"{name} = "
            for row, text in enumerate(texts):
                overrides = parse is parse_flag and statuses[row][0] is RunState.SUCCEEDED
                if states[text] and (statuses[row][0] is None or overrides):
                    statuses[row] = states[text], prefix + text
        return statuses

    def lacks_result(self) -> np.ndarray:
        """Return a (rows,) mask of the runs whose status is failed or unfinished."""
        states = (state for state, _ in self.read_statuses())
        return np.array([state in (RunState.FAILED, RunState.WAITING) for state in states], bool)

    def read_elapsed_seconds(self) -> FloatArray:
        """Return (rows,) seconds from a scheduler's `Elapsed`; NaN if not a clock time."""
        names = self.find_extra_columns("elapsed")
        cells = self.read_strings(names[0]) if len(names) == 1 else [""] * len(self)
        return np.array([parse_clock_time(cell) for cell in cells], dtype=float)

    def read_row_units(self, name: str, aliases: Iterable[str] = ()) -> list[str]:
        """Return each row's unit for `name`, from its heading or a column such as `load_unit`.

        The unit columns of `aliases` apply too. The alias "" selects the column headed `unit`.
        """
        subjects = set(map(normalise_text, (name, *aliases)))
        units = [self.units.get(name, "")] * len(self)
        for column in (key for key, subject in self.unit_columns.items() if subject in subjects):
            self.handled_columns.add(column)
            texts = self.read_strings(column)
            parsed = {text: parse_unit_cell(text) for text in set(texts)}
            for row, text in enumerate(texts):
                if not (unit := parsed[text]):
                    continue
                if units[row] and not is_same_unit(unit, units[row]):
                    raise self.build_error(row, f"{name!r} is both in {units[row]} and in {unit}.")
                units[row] = unit
        return units

    def read_unit_columns(self, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        """Add to `units` the units declared by unit columns and standard-error headings.

        Raise if a unit varies between rows, or if a column `unit` could apply to several outputs.
        """
        inputs = [name for name in inputs if name in self]
        outputs = [name for name in outputs if name in self]
        if self.unit_columns:
            curves = infer_curves(outputs).values()
            curve_names = {entry: curve.name for curve in curves for entry in curve.entries}
            subjects = self._find_unit_column_subjects(inputs, outputs, curve_names)
            optional = [*(f"{name}_sd" for name in outputs), "seconds"]
            for name in (*inputs, *outputs, *filter(self.__contains__, optional)):
                self._record_unit(name, [curve_names.get(name, name), *[""] * (name in subjects)])
        for name in outputs:
            self._check_sd_unit(f"{name}_sd")
            if unit := self.units.get(f"{name}_sd"):
                self.units.setdefault(name, unit)

    def _find_unit_column_subjects(
        self, inputs: Sequence[str], outputs: Sequence[str], curve_names: Mapping[str, str]
    ) -> Sequence[str]:
        """Return what a column `unit` applies to: the only output, or all the inputs."""
        columns = [name for name, subject in self.unit_columns.items() if not subject]
        if not any(has_only_units(self.read_strings(column)) for column in columns):
            return ()
        if len({curve_names.get(name, name) for name in outputs}) > 1:
            raise CampaignError(
                f"In {self.source}, the column {columns[0]!r} could be about any of the outputs. "
                f"Rename it for its output, as in {outputs[0] + '_unit'!r}."
            )
        has_only_inputs = set(self.columns) <= {*inputs, *self.unit_columns, "task"}
        return outputs or (inputs if has_only_inputs and columns[0] not in inputs else ())

    def _record_unit(self, name: str, aliases: Iterable[str]) -> None:
        for row, unit in enumerate(self.read_row_units(name, aliases)):
            if unit and not is_same_unit(unit, self.units.setdefault(name, unit)):
                raise self.build_error(
                    row,
                    f"{name!r} is in {unit}, and further up in {self.units[name]}. Units are "
                    "never converted: give the whole column in one.",
                )

    def check_coordinate_units(
        self, coordinates: Iterable[str | None], units: Mapping[str, str]
    ) -> None:
        """Raise if a column such as `time_unit` disagrees with the coordinate of a curve."""
        for coordinate in filter(None, coordinates):
            name, unit = split_unit(coordinate)
            if expected := units.get(coordinate) or unit:
                self._record_unit(name, ())
                self.merge_units({name: expected}, [name])

    def merge_units(self, units: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
        """Return `units` merged with this table's units for `names`. Raise on a conflict."""
        table_units = {name: self.units[name] for name in names if name in self.units}
        return merge_units(units, table_units, self.source)

    def describe_near_matches(self, names: Iterable[str]) -> list[str]:
        """Return warnings about extra columns, such as `load_kN`, that resemble missing `names`."""
        return [
            f"In {self.source}, the column {heading!r} is not used. If it is {name!r}, name it so."
            for name in names
            if name not in self
            for heading in (self._header[index] for index in sorted(self.extra_indices))
            if normalise_text(heading).startswith(
                tuple(normalise_text(name) + char for char in " _-./,:")
            )
        ]

    def describe_row(self, row: int) -> str:
        """Return the name, for messages, of the row at index `row`."""
        return f"Row {self.frame.index[row]} of {self.source}"

    def build_error(self, row: int, cause: str) -> CampaignError:
        return CampaignError(f"{self.describe_row(row)}: {cause}")

    def _check_sd_unit(self, name: str) -> None:
        """Raise if a standard error is relative, or is in another unit than its value."""
        if name not in self.units or not (name == "sd" or name.endswith("_sd")):
            return
        unit, subject = self.units[name], name.removesuffix("_sd") if name != "sd" else "value"
        expected = self.units.get(subject, "" if _RELATIVE_UNIT.search(unit) else unit)
        if subject in self and not is_same_unit(unit, expected):
            raise CampaignError(
                f"In {self.source}, {name!r} is in {unit}. Give it in the unit of {subject!r}."
            )

    def _split_numeric_cells(self, name: str) -> tuple[FloatArray, list[str]]:
        """Return the numeric cells, which need no parsing, and the text of the other cells."""
        column = self.frame.iloc[:, self.find_column(name)]
        if column.dtype.kind in "fiu":
            return column.to_numpy(dtype=float, na_value=np.nan), []
        values, cells = np.full(len(self), np.nan), self.read_strings(name)
        if pd.api.types.infer_dtype(column) != "string":
            for row, cell in enumerate(column.tolist()):
                if isinstance(cell, float):
                    values[row], cells[row] = cell, ""
        return values, cells

    def _try_fast_parse(self, unparsed: Mapping[int, list[str]], values: FloatArray) -> bool:
        """Fill `values` and return True if Python's `float` can parse every cell."""
        if not self._parser.accepts_python_floats:
            return False
        parsed = {}
        for column, cells in unparsed.items():
            if (numbers := parse_python_floats(cells)) is None:
                return False
            parsed[column] = np.array(numbers)
        for column, array in parsed.items():
            self._parser.record_python_floats(unparsed[column])
            np.copyto(values[:, column], array, where=~np.isnan(array))
        return True

    def _get_time_scale(self, name: str) -> float:
        """Return the column's time unit in seconds."""
        unit = self.units.get(name, "s")
        if (scale := UNIT_SECONDS.get(unit.lower())) is None:
            raise CampaignError(
                f"In {self.source}, {name!r} is in {unit}, which is not a unit of time."
            )
        return scale

    def _parse_cell(self, cell: str, time_scale: float | None) -> float:
        if time_scale is None:
            return self._parser.parse(cell)
        seconds = parse_duration(cell, self._parser.parse)
        return self._parser.parse(cell) * time_scale if seconds is None else seconds


def _resolve_column_names(header: Sequence[str], matches: Sequence[str | None]) -> tuple[str, ...]:
    """Return each column's name. An exact match takes precedence over an approximate one."""
    exact = set(header)
    stems = [match or _strip_unit(heading) for heading, match in zip(header, matches, strict=True)]
    counts = Counter(stems)
    return tuple(
        heading if stem in exact or (match is None and counts[stem] > 1) else stem
        for heading, match, stem in zip(header, matches, stems, strict=True)
    )


def _strip_unit(heading: str) -> str:
    """Strip the unit from an extra heading, but keep names such as `vdb(out)` and `m/s`."""
    stem = split_unit(heading)[0]
    return stem if heading[len(stem) :].startswith((" ", "[", "\uff08", "\uff3b")) else heading
