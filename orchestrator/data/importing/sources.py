"""Reads existing runs, and maps them to the inputs, outputs and tasks of a campaign."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redouble.orchestrator.data.campaign_file import find_directory, is_campaign_file
from redouble.orchestrator.data.importing.corrections import find_changed_outputs, reread_outputs
from redouble.orchestrator.data.importing.task_matching import (
    PER_TASK_IDENTITY,
    find_old_tasks,
    get_task_settings,
    list_setting_changes,
    match_tasks,
)
from redouble.orchestrator.data.importing.unused_columns import reject_omitted_inputs
from redouble.orchestrator.data.tables.reading import TableSource, read_table
from redouble.orchestrator.data.tables.run_tables import (
    SAMPLE_COLUMNS,
    assign_column_names,
    is_export,
    list_expected_columns,
    normalise_columns,
)
from redouble.orchestrator.data.tables.scheduler_formats import FAILURE_WORDS
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.errors import CampaignError, build_name_error, get_index
from redouble.orchestrator.runs import FloatArray, IndexArray
from redouble.orchestrator.storage.location import make_absolute
from redouble.orchestrator.storage.manifest import Manifest, has_manifest, to_json_types
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState, generate_output_names
from redouble.simulators.base import Simulator
from redouble.simulators.errors import SetupError

type RunSources = TableSource | Sequence[TableSource]
type OpenSource = UserTable | CampaignState
type OldValues = Mapping[str, Any]  # by input name, or "task" or "output"

_MAX_OVERSHOOT = 1.0  # in widths of an input's range; a run further outside is uninformative


@dataclass(frozen=True)
class ExistingRuns:
    """The successful runs of one table or campaign."""

    origin: str
    outputs: tuple[str, ...]
    tasks: IndexArray  # (m,)
    x: FloatArray  # (m, d), physical units
    values: FloatArray  # (m, outputs), NaN where a run lacks an output
    deviations: FloatArray  # (m, outputs), NaN where not given
    seconds: FloatArray  # (m,)
    notes: list[str]
    units: dict[str, str]
    manifest: Manifest | None = None  # of the source, if it is a campaign
    old_tasks: dict[int, int] = field(default_factory=dict)  # each task's index in the source
    is_imported: bool = False  # whether the journal already has runs of this origin
    setting_changes: Sequence[str] = ()  # which the user must accept before the runs are used
    source_rows: IndexArray | None = None  # (m,) the table's row numbers
    failed_points: tuple[tuple[int, tuple[float, ...]], ...] = ()  # each failed run's task and x

    def drop_rows(self, rows: NDArray[np.bool_], reason: str) -> ExistingRuns:
        if not rows.any():
            return self
        arrays = {
            name: getattr(self, name)[~rows]
            for name in ("tasks", "x", "values", "deviations", "seconds", "source_rows")
            if getattr(self, name) is not None
        }
        note = f"{rows.sum()} runs of {self.origin} are left out: {reason}."
        return replace(self, notes=[*self.notes, note], **arrays)


def list_sources(runs: RunSources | None) -> list[Any]:
    """Return the sources in `runs`. A list of records is one table; other lists are several."""
    if not isinstance(runs, list | tuple):
        return [] if runs is None else [_resolve_source(runs)]
    is_records = runs and all(
        isinstance(record, Mapping) and all(map(np.isscalar, record.values())) for record in runs
    )
    return [runs] if is_records else list(map(_resolve_source, runs))


def _resolve_source(source: Any) -> Any:
    """Return the directory for a campaign's file or name, and any other source unchanged."""
    if not isinstance(source, str | os.PathLike) or os.fspath(source) == "-":
        return source
    if is_campaign_file(path := make_absolute(source)):
        return find_directory(source)
    if not os.path.exists(path) and has_manifest(directory := find_directory(source)):
        return directory
    return source


def get_origin(source: Any, index: int) -> str:
    is_path = isinstance(source, str | os.PathLike)
    return str(make_absolute(source)) if is_path else f"table {index + 1}"


def open_source(source: Any, expected: Sequence[str] | None) -> OpenSource:
    if isinstance(source, UserTable | CampaignState):
        return source
    if isinstance(source, str | os.PathLike) and make_absolute(source).is_dir():
        return CampaignState.read(make_absolute(source))
    return read_table(source, expected)


def read_runs(
    source: Any,
    origin: str,
    simulator: Simulator,
    *,
    outputs: tuple[str, ...],
    old_values: OldValues,
    failure_values: Sequence[float],
) -> ExistingRuns:
    """Read the successful runs of `source`. Raise CampaignError if any run is ambiguous.

    `outputs` is empty if the campaign's outputs have no names yet.
    """
    inputs = simulator.inputs
    for name in old_values.keys() - {*inputs.names, "task", "output"}:
        raise build_name_error("input", name, inputs.names, "old_values")
    opened = open_source(source, list_expected_columns(inputs.names, outputs or ("y", "y0")))
    try:
        if isinstance(opened, CampaignState):
            runs = _read_campaign_runs(opened, origin, simulator, outputs, old_values)
        else:
            runs = _read_table_runs(opened, origin, simulator, outputs, old_values)
    except SetupError as error:
        raise CampaignError(f"Cannot use the runs of {origin}: {error}") from None
    runs.values[np.isin(runs.values, failure_values) | np.isinf(runs.values)] = np.nan
    has_failed = np.isnan(runs.values).all(axis=1) & np.isfinite(runs.x).all(axis=1)
    has_failed &= ~_is_outside(runs.x, inputs.bounds).any(axis=1)
    failed = zip(runs.tasks[has_failed].tolist(), runs.x[has_failed].tolist(), strict=True)
    runs = replace(runs, failed_points=runs.failed_points + tuple((t, tuple(x)) for t, x in failed))
    runs = runs.drop_rows(np.all(np.isnan(runs.values), axis=1), "they failed, or have no result")
    is_invalid = np.isnan(runs.x).any(axis=1)
    runs = runs.drop_rows(is_invalid, "an input has a value that is no longer one of its choices")
    unit = inputs.to_unit(runs.x, clip=False)
    margin = np.full(len(inputs), _MAX_OVERSHOOT)
    margin[[*inputs.integers, *inputs.categories]] = 0
    margin[np.isinf(inputs.bounds).any(axis=1)] = 0
    is_far = np.abs(unit - 0.5) > 0.5 + margin
    is_far |= (margin == 0) & _is_outside(runs.x, inputs.bounds)
    far_inputs = ", ".join(map(repr, compress(inputs.names, is_far.any(axis=0))))
    runs = runs.drop_rows(is_far.any(axis=1), f"they are too far outside the range of {far_inputs}")
    if not len(runs.x) and is_far.any():
        raise CampaignError(
            f"Every run of {origin} is far outside the range of {far_inputs}. Is it in "
            "another unit?"
        )
    if outside_count := int(_is_outside(runs.x, inputs.bounds).any(axis=1).sum()):
        runs.notes.append(
            f"{outside_count} runs of {origin} lie outside the present ranges. They inform the "
            "model near the edges."
        )
    return runs


def _is_outside(x: FloatArray, bounds: FloatArray) -> NDArray[np.bool_]:
    return (x < bounds[:, 0]) | (x > bounds[:, 1])


def _read_table_runs(
    table: UserTable,
    origin: str,
    simulator: Simulator,
    outputs: tuple[str, ...],
    old_values: OldValues,
) -> ExistingRuns:
    inputs = simulator.inputs
    numbered = tuple(takewhile(table.__contains__, (f"y{column}" for column in count())))
    outputs = outputs or (generate_output_names(len(numbered)) if numbered[1:] else ("y",))
    names = assign_column_names(inputs.names, outputs)
    reserved = SAMPLE_COLUMNS if is_export(table) else old_values
    normalise_columns(table, inputs.names, outputs, reserved)
    coordinates = [curve.along for curve in simulator.curves.values()]
    table.check_coordinate_units(coordinates, simulator.units)
    if not any(name in table for name in names.outputs):
        table.find_column(names.outputs[0])  # raises, and lists the available columns
    sd_names = names.standard_errors
    candidates = (*names.inputs, *names.outputs, *sd_names, "seconds")
    present = [name for name in candidates if name and name in table]
    parsed = table.read_numbers(
        present,
        nan_words=FAILURE_WORDS,
        durations=["seconds"],
        inputs=inputs,
        input_columns=names.inputs,
    )
    numbers = dict(zip(present, parsed.T, strict=True))
    nans = np.full(len(table), np.nan)
    values, sds = (
        np.column_stack([numbers.get(name, nans) for name in group])
        for group in (names.outputs, sd_names)
    )
    values[table.lacks_result()] = np.nan
    has_result = np.isfinite(values).any(axis=1)
    if (invalid := np.argwhere((sds < 0) | np.isinf(sds))).size:
        raise table.build_error(
            invalid[0, 0], f"{sd_names[invalid[0, 1]]!r} must be a standard error of zero or more."
        )

    x = np.zeros((len(table), len(inputs)))
    for column, (name, heading) in enumerate(zip(inputs.names, names.inputs, strict=True)):
        if heading not in table:
            x[:, column] = _get_old_value(simulator, name, old_values, origin, table.columns)
        elif (rows := np.flatnonzero(~np.isfinite(numbers[heading]) & has_result)).size:
            hint = " pandas reads None and NA as missing, unless keep_default_na=False."
            is_label = name in inputs.labels and table.source == "the table"
            raise table.build_error(rows[0], f"the input {name!r} has no value.{hint * is_label}")
        else:
            x[:, column] = numbers[heading]

    tasks = _read_tasks(table, simulator.tasks, has_result, old_values)
    used = {*SAMPLE_COLUMNS, "origin", *names.inputs, *names.outputs, *sd_names, ""}
    used |= {*table.handled_columns, *table.find_status_columns()}
    notes = list(table.warnings)
    if unused := [name for name in table.columns if name not in used]:
        reject_omitted_inputs(table, unused, names.outputs, np.column_stack([x, tasks]), values)
        notes.append(f"These columns of {origin} are not used: {', '.join(unused):.200}.")
    if missing := [name for name in names.outputs if name not in table]:
        notes.append(f"{origin} has no column for {', '.join(missing):.200}.")
    return ExistingRuns(
        origin=origin,
        outputs=outputs,
        tasks=tasks,
        x=x,
        values=values,
        deviations=sds,
        seconds=numbers.get("seconds", nans),
        notes=notes,
        units=table.merge_units({}, [*names.inputs, *names.outputs]),
        source_rows=table.frame.index.to_numpy() if table.frame.index.dtype.kind == "i" else None,
    )


def _read_tasks(
    table: UserTable, tasks: tuple[str, ...], has_result: NDArray[np.bool_], old_values: OldValues
) -> IndexArray:
    default = get_index("task", old_values["task"], tasks) if "task" in old_values else None
    default = 0 if len(tasks) == 1 else default
    indices = table.match_labels("task", tasks) if "task" in table else [None] * len(table)
    for row in np.flatnonzero(has_result).tolist():
        if indices[row] is None and default is None:
            cause = f"its task is missing. Give the table a task column, with {' or '.join(tasks)}."
            raise table.build_error(row, cause)
    return np.array([default or 0 if task is None else task for task in indices], dtype=np.int64)


def _get_old_value(
    simulator: Simulator, name: str, old_values: OldValues, origin: str, columns: Sequence[str]
) -> float:
    if name not in old_values:
        raise CampaignError(
            f"The runs of {origin} have no input {name!r}; they have {', '.join(columns):.300}. "
            "If it was fixed when they were made, give its value then: "
            f"old_values = {{{name!r}: VALUE}}, or --old-value {name}=VALUE."
        )
    return float(simulator.inputs.encode(name, [old_values[name]])[0])


def _read_campaign_runs(
    old: CampaignState,
    origin: str,
    simulator: Simulator,
    outputs: tuple[str, ...],
    old_values: OldValues,
) -> ExistingRuns:
    manifest, inputs = old.manifest, simulator.inputs
    if reason := find_incompatibility(manifest, simulator):
        raise CampaignError(f"The runs of {origin} cannot be carried over: {reason}.")
    notes: list[str] = []
    outputs = outputs or generate_output_names(max(len(old.outputs), 1))
    old_outputs = _map_old_outputs(old, outputs, old_values, origin)
    shared = [column for column, name in enumerate(outputs) if name in old_outputs]
    old_columns = [old_outputs[outputs[column]] for column in shared]
    old_tasks = find_old_tasks(manifest, simulator, old_values, origin, notes)
    parts = []
    for task, old_task in old_tasks.items():
        samples, task_name = old.samples[old_task], manifest.tasks[old_task]
        rows = np.flatnonzero(samples.status == Status.OK)
        cells = manifest.inputs.decode(samples.x[rows])
        fixed = {**get_task_settings(manifest.simulator_identity, task_name), **old_values}
        x = np.empty((len(rows), len(inputs)))
        for column, name in enumerate(inputs.names):
            if name not in cells:
                x[:, column] = _get_old_value(simulator, name, fixed, origin, manifest.input_names)
            elif name in inputs.labels:
                indices = {label: index for index, label in enumerate(inputs.labels[name])}
                x[:, column] = [indices.get(label, np.nan) for label in cells[name]]
            else:
                x[:, column] = inputs.encode(name, cells[name])
        values, sds = np.full((2, len(rows), len(outputs)), np.nan)
        values[:, shared] = samples.outputs[rows][:, old_columns]
        if samples.deviations is not None:
            sds[:, shared] = samples.deviations[rows][:, old_columns]
        added = set(range(len(outputs))) - set(shared)
        reread = sorted({*find_changed_outputs(simulator, old.output_parsing), *added})
        if reread and simulator.describe_output_parsing():
            new_values, _ = reread_outputs(simulator, old.directory, task_name, samples.index[rows])
            values[:, reread], sds[:, reread] = new_values[:, reread], np.nan
        parts.append((np.full(len(rows), task), x, values, sds, samples.seconds[rows]))
    tasks, x, values, sds, seconds = map(np.concatenate, zip(*parts, strict=True))
    if len(x) and (missing := list(compress(outputs, np.isnan(values).all(axis=0)))):
        notes.append(
            f"The runs of {origin} lack {', '.join(missing):.200}, which only new runs will give."
        )
    # The old value of `task` states that the tasks are the same.
    is_confirmed = "task" in old_values and len(manifest.tasks) == 1
    return ExistingRuns(
        *(origin, outputs, tasks, x, values, sds, seconds, notes, load_units(old)),
        manifest=manifest,
        old_tasks=old_tasks,
        setting_changes=() if is_confirmed else list_setting_changes(old, simulator, old_tasks),
    )


def find_incompatibility(old: Manifest, simulator: Simulator) -> str | None:
    """Return why the runs of `old` are not runs of `simulator`, or None if they are."""
    if dropped := [name for name in old.input_names if name not in simulator.inputs.names]:
        return f"they vary {dropped[0]!r}, which is no longer an input"
    stored, current = old.simulator_identity, to_json_types(simulator.identity())
    for key in stored.keys() & current.keys() - set(PER_TASK_IDENTITY):
        if (before := stored[key]) != (after := current[key]):
            return f"the simulator's {key} was {before!r:.100}, and is now {after!r:.100}"
    return None


def suggest_old_values(
    old: Manifest, old_outputs: tuple[str, ...], simulator: Simulator
) -> dict[str, str]:
    """Return the `old_values` needed to import the runs of `old`, with suggested values."""
    old_names = {*old.input_names, *get_task_settings(old.simulator_identity, old.tasks[-1])}
    missing = {name: "VALUE" for name in simulator.inputs.names if name not in old_names}
    if len(old.tasks) == 1 < len(simulator.tasks) and not match_tasks(old, simulator):
        missing["task"] = simulator.tasks[-1]
    outputs = simulator.outputs or ()
    if old.outputs is None and 0 < len(old_outputs) < len(outputs):
        missing["output"] = ",".join(outputs[: len(old_outputs)])
    return missing


def _map_old_outputs(
    old: CampaignState, outputs: tuple[str, ...], old_values: OldValues, origin: str
) -> dict[str, int]:
    """Return the old column index of each output, by its current name."""
    names = old.outputs
    if "output" in old_values and old.manifest.outputs is None:
        names = tuple(str(old_values["output"]).split(","))
        if len(names) != len(old.outputs) or not set(names) <= set(outputs):
            raise CampaignError(
                f"The old value of 'output' must name {len(old.outputs)} of: "
                f"{', '.join(outputs):.300}."
            )
    elif (
        set(names) != set(outputs)
        and len(names) == len(outputs)
        and generate_output_names(len(names)) in (names, outputs)
    ):
        names = outputs  # unnamed outputs match by index, as in a resumed campaign
    elif old.manifest.outputs is None and names and not set(names) & set(outputs):
        raise CampaignError(
            f"The outputs of {origin} have no names. Say which they are, in order: "
            f"old_values = {{'output': {outputs[0]!r}}}, or --old-value output={outputs[0]}."
        )
    return {name: column for column, name in enumerate(names)}
