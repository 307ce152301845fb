"""A campaign's units: those that its simulator declares, and those read from tables."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import comb

from redouble.orchestrator.data.tables.headers import split_unit
from redouble.orchestrator.data.tables.run_tables import assign_column_names, get_sd_name
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, FloatArray, get_curves
from redouble.orchestrator.storage.files import write_atomically
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.inputs.units import Units

UNITS_FILE = "units.json"
_MIN_SCALE_RATIO = 2  # between the magnitudes of two sets of results
_MAX_P_VALUE = 0.02  # the probability that two samples of one distribution do not overlap


def load_units(state: CampaignState, table_units: Mapping[str, str] | None = None) -> Units:
    """Return units by name and by column. The simulator's override `table_units` or the file's."""
    declared = get_declared_units(state)
    table_units = _read_units_file(state) if table_units is None else table_units
    units = Units({name: unit for name, unit in table_units.items() if not declared.get_unit(name)})
    for name, column in _map_columns(state).items():
        if column in units:
            units[name] = units[column]
    for name, curve in get_curves(state.outputs).items() if units else ():
        if len(entry_units := {units[entry] for entry in curve.entries if entry in units}) == 1:
            units.setdefault(name, *entry_units)
    return Units(units | declared)


def get_declared_units(state: CampaignState) -> Units:
    """Return the simulator's units, by name and by column."""
    units = state.manifest.units
    by_column = {column: units[key] for key, column in _map_columns(state).items() if key in units}
    return Units(units | by_column)


def save_units(state: CampaignState, units: Mapping[str, str]) -> None:
    """Add to the units file any new `units` that the simulator does not declare."""
    declared, stored = get_declared_units(state), _read_units_file(state)
    aliases = {name for name, column in _map_columns(state).items() if name != column}
    curves = get_curves(state.outputs)
    aliases |= {name for name, curve in curves.items() if curve.entries[0] in units}
    new = {
        name: units[name] for name in units if not declared.get_unit(name) and name not in aliases
    }
    if new.items() - stored.items():
        content = json.dumps({"format_version": 1, "units": stored | new}, indent=2)
        try:
            write_atomically(state.directory / UNITS_FILE, content.encode())
        except OSError as error:
            raise CampaignError(f"Cannot write in {state.directory}: {error.strerror}.") from None


def reject_rescaled_outputs(
    state: CampaignState,
    blocks: Sequence[Evaluations],
    old_units: Mapping[str, str],
    new_units: Mapping[str, str],
    source: str,
) -> None:
    """Raise if only one side states an output's unit, and `blocks` are on another scale.

    `old_units` are the units of the results in `state`, and `new_units` the units of `blocks`.
    """
    curve_names = {entry: c.name for c in get_curves(state.outputs).values() for entry in c.entries}
    headings = assign_column_names(state.manifest.input_names, state.outputs).outputs
    columns: dict[tuple[str, str], list[int]] = {}
    for index, (name, column) in enumerate(zip(state.outputs, headings, strict=True)):
        old_unit, new_unit = Units(old_units).get_unit(column), Units(new_units).get_unit(column)
        if bool(old_unit) != bool(new_unit):
            key = curve_names.get(name, name), old_unit or new_unit
            columns.setdefault(key, []).append(index)
    for task in {block.task for block in blocks if block.outputs.size}:
        values = np.vstack([b.outputs for b in blocks if b.task == task and b.outputs.size])
        recorded = state.samples[task].outputs
        for (name, unit), indices in columns.items() if recorded.size else ():
            old, new = _get_magnitudes(recorded[:, indices]), _get_magnitudes(values[:, indices])
            if 2 / comb(len(old) + len(new), len(new)) > _MAX_P_VALUE:
                continue
            if max(old.min() / new.max(), new.min() / old.max()) >= _MIN_SCALE_RATIO:
                raise CampaignError(
                    f"In {source}, the magnitude of {name!r} is {new.min():.3g} to "
                    f"{new.max():.3g}, but in the earlier results {old.min():.3g} to "
                    f"{old.max():.3g}, and only one of the two states its unit, {unit}. Units are "
                    f"never converted: give both in one unit. If both are in {unit}, state it in "
                    f"each table's heading, as in '{name} [{unit}]', or in the simulator's units."
                )


def _get_magnitudes(values: FloatArray) -> FloatArray:
    """Return the largest absolute value of each row that has one above zero."""
    magnitudes = np.nan_to_num(np.abs(values)).max(axis=1)
    return magnitudes[magnitudes > 0]


def add_unit_headings(runs: pd.DataFrame, state: CampaignState) -> pd.DataFrame:
    """Return `runs` with the declared units in its headings, for writing to a file."""
    if not state.manifest.units:
        return runs
    units, columns = get_declared_units(state), _map_columns(state).values()
    subjects = {get_sd_name(name): name for name in columns} | {name: name for name in columns}
    headings = {name: format_heading(units, subjects[name], name) for name in subjects}
    return runs.rename(columns=headings)


def format_heading(units: Units, name: str, column: str) -> str:
    """Return `column` with the unit of `name`, if `split_unit` can parse the result."""
    labelled = units.format_heading(name, column)
    return labelled if split_unit(labelled) == (column, units.get_unit(name)) else column


def _map_columns(state: CampaignState) -> dict[str, str]:
    inputs = state.manifest.input_names
    names = assign_column_names(inputs, state.outputs)
    return dict(zip((*inputs, *state.outputs), (*names.inputs, *names.outputs), strict=True))


def _read_units_file(state: CampaignState) -> dict[str, str]:
    try:
        units = json.loads((state.directory / UNITS_FILE).read_bytes())["units"]
        return {name: str(unit) for name, unit in units.items()}
    except OSError, ValueError, LookupError, TypeError, AttributeError:
        return {}
