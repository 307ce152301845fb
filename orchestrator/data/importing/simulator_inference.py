"""Infers a simulator's inputs, outputs and tasks from tables of runs."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np

from redouble.orchestrator.data.importing.column_dependence import (
    compute_unexplained_fractions,
    find_correlated_columns,
)
from redouble.orchestrator.data.importing.labels import find_near_duplicate
from redouble.orchestrator.data.importing.metadata_columns import find_metadata_columns
from redouble.orchestrator.data.importing.sources import (
    OpenSource,
    RunSources,
    get_origin,
    list_sources,
    open_source,
)
from redouble.orchestrator.data.importing.timestamps import has_serial_date_pattern
from redouble.orchestrator.data.tables.headers import deduplicate_names
from redouble.orchestrator.data.tables.numbers import is_blank, is_number
from redouble.orchestrator.data.tables.run_tables import (
    SAMPLE_COLUMNS,
    assign_column_names,
    get_sd_name,
    list_expected_columns,
    normalise_columns,
)
from redouble.orchestrator.data.tables.scheduler_formats import FAILURE_WORDS
from redouble.orchestrator.data.tables.table import UserTable
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import list_columns
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import ExternalSimulator
from redouble.simulators.inputs import Inputs
from redouble.simulators.outputs import infer_curves
from redouble.simulators.text import find_label_index

# Names alone, or a range or distribution for each, with None for the data's range.
type InputSelection = Inputs | Mapping[str, Any] | Sequence[str]

_MAX_CATEGORIES = 32
# Fractions of a column's standard deviation that the other columns leave unexplained.
_MAX_DERIVED_FRACTION = 0.05
_MAX_RELATED_FRACTION = 0.3
_MIN_RELATED_RUNS = 16
_INPUT_ADVICE = "name the inputs, with inputs=[...] or --input NAME"


def infer_simulator(
    runs: RunSources,
    inputs: InputSelection | None,
    outputs: Sequence[str] | None,
    tasks: Sequence[str] | None,
    name: str | None = None,
    *,
    own_rows: bool = False,
) -> tuple[ExternalSimulator, dict[str, OpenSource]]:
    """Return the simulator, and the open sources by origin, since a pipe is read only once."""
    outputs, tasks = _to_names(outputs), _to_names(tasks)
    input_names = inputs.names if isinstance(inputs, Inputs) else _to_names(inputs)
    # The columns that the user named identify a table's header.
    expected = list_expected_columns(input_names, outputs) if input_names or outputs else None
    numbered = enumerate(list_sources(runs))
    sources = {get_origin(source, k): open_source(source, expected) for k, source in numbered}
    if not sources:
        raise CampaignError("There is nothing to fit: give a table of runs.")
    path = Path(next(iter(sources)))
    name = name or (f"{path.name}-fit" if path.is_dir() else path.stem.strip("-") or "table")
    simulator = _build_simulator(list(sources.values()), name, inputs, outputs, tasks, own_rows)
    names = assign_column_names(simulator.inputs.names, simulator.outputs or ())
    units: dict[str, str] = {}
    for table in (source for source in sources.values() if isinstance(source, UserTable)):
        units = table.merge_units(units, [*names.inputs, *names.outputs])
    return simulator, sources


def _build_simulator(
    sources: Sequence[OpenSource],
    name: str,
    inputs: InputSelection | None,
    outputs: tuple[str, ...],
    tasks: tuple[str, ...],
    own_rows: bool,
) -> ExternalSimulator:
    """Build the simulator. Infer each argument that is empty from `sources`, if unambiguous."""
    spec = inputs.to_marginal_spec() if isinstance(inputs, Inputs) else inputs
    dependence = inputs.to_spec().get("", {}) if isinstance(inputs, Inputs) else {}
    ranges = dict(spec) if isinstance(spec, Mapping) else dict.fromkeys(_to_names(spec))
    tables = [source for source in sources if isinstance(source, UserTable)]
    if campaign := next((source for source in sources if isinstance(source, CampaignState)), None):
        stored_spec = campaign.manifest.input_spec
        dependence = dependence if ranges else campaign.manifest.dependence
        ranges = stored_spec | {key: value for key, value in ranges.items() if value is not None}
        outputs, tasks = outputs or campaign.outputs, tasks or campaign.manifest.tasks
    else:
        if not all(map(len, tables)):
            raise CampaignError(f"{min(tables, key=len).source} has no runs.")
        names, outputs = _infer_roles(tables[0], tuple(ranges), outputs)
        is_explicit = bool(ranges)
        for table in tables:
            normalise_columns(table, names, outputs, reserved=())
        headings = assign_column_names(names, outputs)
        columns = dict(zip(names, headings.inputs, strict=True))
        unbounded = [columns[key] for key in names if ranges.get(key) is None]
        inferred = _infer_ranges(tables, unbounded, headings.outputs)
        ranges = {key: inferred.get(columns[key], ranges.get(key)) for key in names}
        constant = [key for key, value in ranges.items() if value is None]
        if constant and (is_explicit or len(constant) == len(ranges)):
            raise CampaignError(
                f"The input {constant[0]!r} has one value in every run, so its effect cannot be "
                "learned."
            )
        ranges = {key: value for key, value in ranges.items() if value is not None}
        if not (dependence or (own_rows and is_explicit)):
            _check_independence(tables, Inputs(ranges), outputs, is_explicit, own_rows=own_rows)
        task_columns = (table.read_strings("task") for table in tables if "task" in table)
        tasks = tasks or deduplicate_names(filter(None, chain.from_iterable(task_columns)))
    if own_rows:
        if dependence or len(tables) < len(sources):
            raise CampaignError("Only tables, with no other distribution, can give their own rows.")
        independent = Inputs(ranges)
        dependence = {"samples": independent.decode(_read_points(tables, independent, outputs))}
    simulator = ExternalSimulator(
        inputs=Inputs(ranges, **dependence), outputs=outputs, tasks=tasks or ("default",), name=name
    )
    curve_names = {curve.entries[0]: curve.name for curve in simulator.curves.values()}
    simulator.steering_output = curve_names.get(outputs[0]) if curve_names else None
    return simulator


def require_results(state: CampaignState, task: int, output: str) -> None:
    """Raise unless `task` has at least two results for `output`, the minimum for a fit."""
    values = state.samples[task].outputs[:, list_columns(output, state.outputs)]
    if (count := np.isfinite(values).any(axis=1).sum()) < 2:
        raise CampaignError(
            f"A fit needs at least two results for {output!r} of task "
            f"{state.manifest.tasks[task]!r}, and the runs have {count}."
        )


def _to_names(names: Iterable[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(() if names is None else names)


def _infer_roles(
    table: UserTable, inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the inputs and of the outputs."""
    curves = infer_curves(table.columns)
    outputs = tuple(
        entry for name in outputs for entry in (curves[name].entries if name in curves else [name])
    )
    normalise_columns(table, inputs, outputs, reserved=())
    named = assign_column_names(inputs, outputs)
    for name in named.outputs:
        table.find_column(name)
    used = {*named.inputs, *named.outputs}
    sd_names = set(map(get_sd_name, table.columns)) - used
    columns = [name for name in table.columns if name not in sd_names and name not in used]
    if inputs and outputs:
        return inputs, outputs
    with_sd = tuple(name for name in columns if get_sd_name(name) in table)
    table.read_unit_columns(columns, ())
    candidates = [name for name in columns if name not in with_sd]
    kinds = find_metadata_columns(table, candidates, named.inputs, named.outputs or with_sd)
    table.handled_columns.update(kinds)
    guesses = ", ".join(f"{name!r} is taken for {kind}" for name, kind in kinds.items() if kind)
    if guesses:
        table.warnings.append(
            f"In {table.source}, {guesses:.600}. Such a column is not used, unless you name it "
            "among the inputs or the outputs."
        )
    columns = [name for name in columns if name not in table.handled_columns]
    without_sd = tuple(name for name in columns if name not in with_sd)
    if inputs:
        return inputs, tuple(columns)
    if outputs or (with_sd and tuple(columns) == without_sd + with_sd):
        for name in without_sd if without_sd[1:] else ():
            if name not in table.units and has_serial_date_pattern(table.read_strings(name)):
                raise CampaignError(
                    f"The column {name!r} of {table.source} resembles timestamps, such as Excel "
                    f"serial dates or Unix time. To use it or to leave it out, {_INPUT_ADVICE}."
                )
        table.warnings += [
            f"The column {name!r} of {table.source} is taken for an input. If it is a record of "
            f"the run, {_INPUT_ADVICE}."
            for name in without_sd
            if name in SAMPLE_COLUMNS and len(set(table.read_strings(name))) > 1
        ]
        return without_sd, outputs or with_sd
    raise CampaignError(
        f"Say which columns of {table.source} are outputs, with outputs=[...] or --output NAME; "
        f"the others are then the inputs. It has: {', '.join(columns):.400}."
    )


def _infer_ranges(
    tables: Sequence[UserTable], names: Sequence[str], outputs: Sequence[str]
) -> dict[str, Any]:
    """Return each column's minimum and maximum, or its labels, or None if it is constant."""
    labels = {name: _infer_labels(tables, name, outputs) for name in names}
    ranges: dict[str, Any] = {name: labels[name] if labels[name][1:] else None for name in names}
    numeric = [name for name in names if not labels[name]]
    parts = []
    for table in tables:
        columns = [*numeric, *filter(table.__contains__, outputs)]  # for their decimal marks
        parts.append(table.read_numbers(columns, nan_words=FAILURE_WORDS)[:, : len(numeric)])
    for name, column in zip(numeric, np.vstack(parts).T, strict=True):
        values = column[np.isfinite(column)]
        if len(values) and np.ptp(values):
            ranges[name] = (float(values.min()), float(values.max()))
    return ranges


def _infer_labels(tables: Sequence[UserTable], name: str, outputs: Sequence[str]) -> list[str]:
    """Return the sorted category labels of column `name`; none if it is numeric."""
    cells = Counter(cell for table in tables for cell in table.read_strings(name))
    words = [cell for cell in cells if not is_blank(cell) and cell.lower() not in FAILURE_WORDS]
    if not words or any(map(is_number, words)):
        return []
    # Among labels, `none` and `exit` are labels too, if a run has a result there.
    used = {
        cell
        for table in tables
        for cell in compress(table.read_strings(name), _find_result_rows(table, outputs))
        if cell.lower() not in ("", "#n/a", "<na>")
    }
    labels = deduplicate_names([*words, *sorted(used)])
    if len(labels) > min(_MAX_CATEGORIES, sum(map(len, tables)) / 2):
        raise CampaignError(
            f"The column {name!r} holds {len(labels)} different texts, too many for a "
            f"categorical input. If it is not an input, {_INPUT_ADVICE}."
        )
    counts: Counter[str] = Counter()
    for cell, count in cells.items():
        if (index := find_label_index(cell, labels)) is not None:
            counts[labels[index]] += count
    if pair := find_near_duplicate(counts):
        table = next(table for table in tables if pair[1] in table.read_strings(name))
        raise table.build_error(
            table.read_strings(name).index(pair[1]),
            f"in column {name!r}, the label {pair[1]!r} nearly duplicates {pair[0]!r}. If they are "
            "one category, correct the spelling. If they are two, rename one, or list the labels, "
            f"as in inputs={{{name!r}: {sorted(labels)!r:.300}, ...}}.",
        )
    return sorted(labels)


def _find_result_rows(table: UserTable, outputs: Sequence[str]) -> np.ndarray:
    has_number = np.zeros(len(table), dtype=bool)
    for name in filter(table.__contains__, outputs):
        has_number |= np.array(list(map(is_number, table.read_strings(name))), dtype=bool)
    return has_number & ~table.lacks_result()


def _read_points(tables: Sequence[UserTable], inputs: Inputs, outputs: Sequence[str]) -> np.ndarray:
    """Return the (n, d) points of the rows that have every input."""
    names = assign_column_names(inputs.names, outputs).inputs
    options: dict[str, Any] = {"nan_words": FAILURE_WORDS, "input_columns": names}
    x = np.vstack([table.read_numbers(names, inputs=inputs, **options) for table in tables])
    return x[np.isfinite(x).all(axis=1)]


def _check_independence(
    tables: Sequence[UserTable],
    inputs: Inputs,
    outputs: Sequence[str],
    is_explicit: bool,
    *,
    own_rows: bool,
) -> None:
    """Reject columns that are derived from others. Only warn if the user named the inputs."""
    headings = assign_column_names(inputs.names, outputs)
    first = tables[0]
    tables = [table for table in tables if all(name in table for name in headings.inputs)]
    if len(inputs) < 2 or not tables:
        return
    x = _read_points(tables, inputs, outputs)
    is_category = np.isin(range(len(inputs)), list(inputs.categories))
    fractions = compute_unexplained_fractions(x, is_category)
    if fractions.min() > _MAX_DERIVED_FRACTION:  # results may also precede the inputs
        reverse = compute_unexplained_fractions(x[:, ::-1], is_category[::-1])[::-1]
        fractions = reverse if reverse.min() <= _MAX_DERIVED_FRACTION else fractions

    def format_names(flags: Iterable[bool]) -> str:
        return ", ".join(map(repr, compress(inputs.names, flags)))

    if (derived := format_names(fractions <= _MAX_DERIVED_FRACTION)) and not is_explicit:
        raise CampaignError(
            f"In {first.source}, these columns follow from the others, and so cannot be inputs "
            f"beside them: {derived:.300}. If they are results, name them as outputs too. "
            f"Otherwise {_INPUT_ADVICE}."
        )
    is_related = (fractions <= _MAX_RELATED_FRACTION) & (len(x) >= _MIN_RELATED_RUNS)
    related = derived or format_names(is_related)
    finding = f"largely follow from the others: {related:.300}"
    if not related and (related := format_names(find_correlated_columns(x, is_category))):
        finding = f"are correlated: {related:.300}"
    if related and not own_rows:
        first.warnings.append(
            f"In {first.source}, these inputs {finding}. Means, probabilities and sensitivities "
            "take all inputs as independent, so they describe points that are far from any run. "
            "To take the table's own rows as the distribution, pass own_rows=True or --own-rows."
        )
    elif not is_explicit:
        start = min(map(first.find_column, headings.outputs))
        is_trailing = [first.find_column(name) > start for name in headings.inputs]
        if any(is_trailing) and not all(is_trailing):
            first.warnings.append(
                f"In {first.source}, these columns stand after an output, and are taken for inputs:"
                f" {format_names(is_trailing):.300}. If they are results, name them as outputs too."
            )
