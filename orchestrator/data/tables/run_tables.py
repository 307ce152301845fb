"""The column names of a table of runs, and a campaign's runs and rounds as DataFrames."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState

SAMPLE_COLUMNS = ("task", "index", "status", "seconds", "error")


@dataclass(frozen=True)
class ColumnNames:
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def standard_errors(self) -> tuple[str, ...]:
        """The column of each output's standard error; "" where that name is in use."""
        used_names = {*self.inputs, *self.outputs}
        return tuple("" if name in used_names else name for name in map(get_sd_name, self.outputs))


def get_sd_name(output: str) -> str:
    return f"{output}_sd"


def assign_column_names(inputs: Iterable[str], outputs: Iterable[str]) -> ColumnNames:
    """Return a column name for each input and output, with a prefix where names conflict."""
    used_names = set(SAMPLE_COLUMNS)

    def reserve_name(prefix: str, name: str) -> str:
        while name in used_names:
            name = f"{prefix}_{name}"
        used_names.add(name)
        return name

    input_names = tuple(reserve_name("input", name) for name in inputs)
    return ColumnNames(input_names, tuple(reserve_name("output", name) for name in outputs))


def list_expected_columns(inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """Return the columns that a table of runs may have, with and without prefixes."""
    names = assign_column_names(inputs, outputs)
    sd_names = map(get_sd_name, dict.fromkeys((*names.outputs, *outputs)))
    return [*SAMPLE_COLUMNS, *names.inputs, *names.outputs, *sd_names]


def is_export(table: UserTable) -> bool:
    """Return whether `table` has the metadata columns of a table that Redouble wrote."""
    return all(name in table for name in ("task", "index", "status", "seconds"))


def normalise_columns(
    table: UserTable, inputs: Sequence[str], outputs: Sequence[str], reserved: Collection[str]
) -> None:
    """Rename the columns of `table` to those of `assign_column_names`, and read its units.

    An input that is called `index`, say, is in the column `input_index` if there is one. Otherwise
    it is in the column `index`, unless that name is `reserved` for its usual meaning.
    """
    names = assign_column_names(inputs, outputs)
    for name, heading in zip((*inputs, *outputs), (*names.inputs, *names.outputs), strict=True):
        is_renamed = name in SAMPLE_COLUMNS and name not in reserved
        if is_renamed and name in table and heading not in table:
            table.rename_column(name, heading)
            if get_sd_name(name) in table and get_sd_name(heading) not in table:
                table.rename_column(get_sd_name(name), get_sd_name(heading))
    table.read_unit_columns(names.inputs, names.outputs)


def build_samples_frame(state: CampaignState) -> pd.DataFrame:
    """Return a row per finished run, ordered by task and index.

    NAME_sd columns are included if any run has a standard error, and `origin` if any run is not
    from its task's sequence.
    """
    names = assign_column_names(state.manifest.input_names, state.outputs)
    inputs, frames = state.manifest.inputs, []
    for task, samples in zip(state.manifest.tasks, state.samples, strict=True):
        rows = np.flatnonzero(samples.is_finished)
        causes = np.full(len(samples.index), "", dtype=object)
        for messages in (samples.missing, samples.errors):
            causes[samples.get_rows(list(messages))] = list(messages.values())
        sds = () if samples.deviations is None else samples.deviations[rows].T
        sd_columns = zip(names.standard_errors, sds, strict=False)
        columns = {
            "task": np.full(len(rows), task, dtype=object),
            "index": samples.index[rows],
            **dict(zip(names.inputs, inputs.decode(samples.x[rows]).values(), strict=True)),
            **dict(zip(names.outputs, samples.outputs[rows].T, strict=True)),
            **{name: column for name, column in sd_columns if name and np.isfinite(column).any()},
            "status": np.array(["", "ok", "failed"], dtype=object)[samples.status[rows]],
            "seconds": samples.seconds[rows],
            "error": causes[rows],
        }
        if any(other.origin.any() for other in state.samples):
            origins = np.array(samples.origins, dtype=object)[samples.origin[rows]]
            columns["run_origin" if "origin" in columns else "origin"] = origins
        frames.append(pd.DataFrame(columns))
    return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)


def build_history_frame(state: CampaignState) -> pd.DataFrame:
    """Return a row per round, with NaN for unknown values."""
    tasks = state.manifest.tasks
    return pd.DataFrame([_build_history_row(summary, tasks) for summary in state.rounds])


def _build_history_row(summary: Round, tasks: tuple[str, ...]) -> dict[str, object]:
    def label_by_task(prefix: str, values: Iterable[object]) -> dict[str, object]:
        return {f"{prefix}_{task}": value for task, value in zip(tasks, values, strict=True)}

    low, high = summary.integral_interval or (None, None)
    row = {
        "round": summary.round,
        **label_by_task("n", summary.runs),
        "failures": sum(summary.failures),
        "cost": summary.cost,
        "simulator_seconds": summary.simulator_seconds,
        "wall_seconds": summary.wall_seconds,
        "fit_seconds": summary.fit_seconds,
        "fit_steps": summary.fit_steps,
        "step_seconds": summary.step_seconds,
        "error": summary.error,
        "error_bound": summary.error_bound,
        "true_error": summary.true_error,
        **label_by_task("batch_error", summary.batch_errors),
        **label_by_task("cv_error", summary.cross_validation_errors),
        **label_by_task("true_error", summary.true_errors),
        "noise": summary.noise,
        "integral": summary.integral,
        "integral_low": low,
        "integral_high": high,
        "model": summary.model_description,
        "reason": summary.reason,
        "spread_error": summary.spread_error,
    }
    for name in ("smooth", "paper"):
        score = summary.models.get(name)
        for column in ("error", "true_error", "fit_seconds"):
            row[f"{name}_{column}"] = score and getattr(score, column)
    return {column: np.nan if value is None else value for column, value in row.items()}
