"""Adds a surrogate's predictions to a user's table of points, in chunks."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from redouble.gp.results import Prediction
from redouble.orchestrator.data.tables.points import OutsideRangeWarning
from redouble.orchestrator.data.tables.reading import TableSource, read_parts
from redouble.orchestrator.data.tables.run_tables import assign_column_names
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.data.tables.units import format_heading
from redouble.orchestrator.models.domain import (
    FAILURE_COLUMN,
    describe_failures,
    describe_violations,
    find_unbounded,
)
from redouble.orchestrator.runs import FloatArray, list_columns
from redouble.orchestrator.surrogate import Surrogate
from redouble.simulators.inputs.units import Units

_STATISTICS = ("mean", "sd", "low", "high")
_MAX_POINTS = 2**15  # per chunk
_MAX_STATISTICS = 2**20  # per chunk
_MAX_WARNINGS = 20
_MIN_SD = 1e-150
_ONE_SIGMA = math.erf(0.5**0.5)


class PredictionTable:
    """The user's columns, then the task and each output's mean, sd, low and high.

    If one of the outputs has a failure region, a last column flags the rows that are in it.
    If `task` is None, each row's task column applies, or else the campaign's target.
    """

    def __init__(
        self, surrogate: Surrogate, *, task: str | None, outputs: Sequence[str], level: float
    ) -> None:
        self._surrogate, self._task, self._outputs, self._level = surrogate, task, outputs, level
        self._units = Units(surrogate.data.manifest.units)
        self._row_count = 0
        self._violation_counts: Counter[str] = Counter()
        self._failure_count = 0
        self._has_failure_region = False
        self._table_warnings: list[str] = []
        self._retained_columns: list[int] | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings about the rows predicted so far."""
        messages = list(self._table_warnings)
        if self._violation_counts:
            messages.append(describe_violations(self._violation_counts, self._row_count))
        if self._failure_count:
            messages.append(describe_failures(self._failure_count, self._row_count))
        return messages

    def predict_frames(
        self, source: TableSource, progress: Callable[[int, float], None]
    ) -> Iterator[pd.DataFrame]:
        """Yield at least one frame. `progress` gets the row count and the fraction completed."""
        inputs = self._surrogate.inputs
        # These differ from the inputs' names where an input is called "index", for example.
        aliases = dict(zip(inputs.names, assign_column_names(inputs.names, ()).inputs, strict=True))
        step = min(_MAX_POINTS, _MAX_STATISTICS // (4 * len(self._outputs)) or 1)
        previous_fraction = 0.0
        for table, fraction in read_parts(source, [*aliases, *aliases.values(), "task"]):
            names = [alias if alias in table else name for name, alias in aliases.items()]
            table.read_unit_columns(names, ())
            units = zip(names, map(self._surrogate.units.get_unit, inputs.names), strict=True)
            table.merge_units({name: unit for name, unit in units if unit}, names)
            x = table.read_points(inputs, names)
            has_tasks = "task" in table and "task" not in names
            tasks = self._read_tasks(table, has_tasks)
            self._has_failure_region = self._check_failure_region(has_tasks)
            decoded = dict(zip(names, inputs.decode(x).values(), strict=True))
            columns = self._read_user_columns(table, decoded, has_tasks)
            self._table_warnings = (self._table_warnings + table.warnings)[:_MAX_WARNINGS]
            self._violation_counts += self._surrogate.models.domain.count_violations(x)
            for start in range(0, len(x) or 1, step):
                rows = slice(start, start + step)
                chunk = {name: values[rows] for name, values in columns.items()}
                yield self._build_frame(chunk, x[rows], tasks[rows])
                self._row_count += len(x[rows])
                increment = (fraction - previous_fraction) * min(rows.stop / (len(x) or 1), 1)
                progress(self._row_count, previous_fraction + increment)
            previous_fraction = fraction

    def _check_failure_region(self, has_tasks: bool) -> bool:
        """Return whether an output has a failure region, for a task that some row could have."""
        surrogate, regions = self._surrogate, self._surrogate.models.output_regions
        columns = list_columns(self._outputs, surrogate.outputs)
        if has_tasks and self._task is None:
            return regions.has_region(columns)
        return bool(regions.get_regions(columns, surrogate.get_task_index(self._task)))

    def _read_tasks(self, table: UserTable, has_tasks: bool) -> np.ndarray:
        """Return each row's index (rows,) among the surrogate's tasks."""
        task_names = self._surrogate.tasks
        default = task_names.index(self._task or self._surrogate.default_task)
        if not has_tasks or self._task is not None:
            return np.full(len(table), default)
        choices = table.match_labels("task", task_names)
        return np.array([default if choice is None else choice for choice in choices], dtype=int)

    def _read_user_columns(
        self, table: UserTable, inputs: dict[str, np.ndarray], has_tasks: bool
    ) -> dict[str, np.ndarray]:
        """Return the user's columns in their order, with the inputs as they were parsed."""
        frame = table.frame
        if self._retained_columns is None:
            skipped = table.find_column("task") if has_tasks else None
            self._retained_columns = [
                position
                for position, (label, cells) in enumerate(frame.items())
                if position != skipped and (label != "" or (cells != "").any())
            ]
        input_columns = {table.find_column(name): name for name in inputs}
        columns: dict[str, np.ndarray] = {}
        for position in self._retained_columns:
            label, cells = str(frame.columns[position]), frame.iloc[:, position]
            if (name := input_columns.get(position)) is not None:
                _add_column(columns, label if name in table.units else name, inputs[name])
            else:  # a workbook's column may mix numbers and text
                values = (cells.astype(str) if cells.dtype == object else cells).array
                _add_column(columns, label, values)
        return columns

    def _build_frame(
        self, columns: dict[str, np.ndarray], x: FloatArray, tasks: np.ndarray
    ) -> pd.DataFrame:
        _add_column(columns, "task", np.array(self._surrogate.tasks, dtype=object)[tasks])
        statistics = self._compute_statistics(x, tasks)
        for column, output in enumerate(self._outputs):
            for statistic, values in zip(_STATISTICS, statistics[:, :, column], strict=True):
                heading = format_heading(self._units, output, f"{output}_{statistic}")
                _add_column(columns, heading, values)
        if self._has_failure_region:
            is_failure = find_unbounded(statistics[_STATISTICS.index("high")])
            _add_column(columns, FAILURE_COLUMN, is_failure)
            self._failure_count += int(is_failure.sum())
        return pd.DataFrame(columns)

    def _compute_statistics(self, x: FloatArray, tasks: np.ndarray) -> FloatArray:
        statistics = np.empty((len(_STATISTICS), len(x), len(self._outputs)))
        for task in np.unique(tasks):
            rows = tasks == task
            # This warning is given once, for the whole table.
            with warnings.catch_warnings(action="ignore", category=OutsideRangeWarning):
                prediction = self._surrogate.predict_all(
                    x[rows], self._surrogate.tasks[task], outputs=self._outputs
                )
            sd = _compute_sd(prediction)
            statistics[:, rows] = prediction.mean, sd, *prediction.interval(self._level)
        return statistics


def _compute_sd(prediction: Prediction) -> FloatArray:
    """Return the standard deviation; from the interval if the variance underflows or overflows."""
    sd = np.sqrt(prediction.variance)
    if (is_out_of_range := (sd < _MIN_SD) | np.isinf(sd)).any():
        low, high = prediction.interval(_ONE_SIGMA)
        sd[is_out_of_range] = (high / 2 - low / 2)[is_out_of_range]
    return sd


def _add_column(columns: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    """Add the column `name`. An existing column of that name is renamed to old_<name>."""
    if name in columns:
        _add_column(columns, f"old_{name}", columns.pop(name))
    columns[name] = values
