"""Corrects recorded results after a change to the campaign file, without repeating any run."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray, IndexArray
from redouble.orchestrator.storage.manifest import to_json_types
from redouble.orchestrator.storage.records import OutputParsing
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.store import Store
from redouble.simulators.base import Simulator
from redouble.simulators.errors import EvaluationError


def find_changed_outputs(simulator: Simulator, old_readers: Mapping[str, Any]) -> list[int]:
    """Return the indices of the outputs whose reader differs from that in `old_readers`."""
    readers, names = to_json_types(simulator.describe_output_parsing()), set[str]()
    for name in readers.keys() & old_readers.keys():
        if readers[name] != old_readers[name]:
            names.update(simulator.curves[name].entries if name in simulator.curves else [name])
    return [column for column, name in enumerate(simulator.outputs or ()) if name in names]


def reread_outputs(
    simulator: Simulator, directory: Path, task: str, indices: IndexArray
) -> tuple[FloatArray, dict[int, str]]:
    """Return (m, outputs) values from a campaign's retained files, and NaN reasons by row.

    A row whose files were not retained has no entry among the reasons.
    """
    values, reasons = np.full((len(indices), len(simulator.outputs or ())), np.nan), {}
    read = getattr(simulator, "read_again", None)
    for row, index in enumerate(indices.tolist() if read else ()):
        try:
            values[row], problems = read(directory, task, index)  # type: ignore[misc]
        except EvaluationError:
            continue
        reasons[row] = " ".join(problems)
    return values, reasons


def apply_reader_changes(
    store: Store,
    simulator: Simulator,
    steering: list[int],
    notify: Callable[[str], None],
    *,
    results_unchanged: bool,
) -> None:
    """Reread the outputs whose reader has changed, which can also repair a failed run."""
    state, readers = store.state, to_json_types(simulator.describe_output_parsing())
    if not readers or readers == state.output_parsing:
        return
    columns = find_changed_outputs(simulator, state.output_parsing)
    blocks, stale, causes = [], [], list[str]()
    for task, samples in enumerate(state.samples if columns else ()):
        rows = np.flatnonzero(samples.is_finished)
        task_name = state.manifest.tasks[task]
        values, reasons = reread_outputs(simulator, state.directory, task_name, samples.index[rows])
        causes += reasons.values()
        has_files = np.isin(np.arange(len(rows)), list(reasons))
        stale_rows = rows[~has_files & (samples.status[rows] == Status.OK)]
        stale += [(task, index) for index in samples.index[stale_rows].tolist()]
        outputs = np.where(np.isnan(samples.outputs[rows]), values, samples.outputs[rows])
        outputs[:, columns] = values[:, columns]
        errors = {
            int(samples.index[rows[row]]): reason or "returned NaN"
            for row, reason in reasons.items()
            if not np.isfinite(outputs[row, steering]).any()
        }
        if reasons:
            block = samples.build_correction(task, rows[has_files], outputs[has_files], errors)
            blocks.append(block)
    names = ", ".join(
        repr(name) for name in readers if readers[name] != state.output_parsing.get(name)
    )
    if blocks and not any(np.isfinite(block.outputs[:, columns]).any() for block in blocks):
        raise CampaignError(
            f"The new way of reading {names} finds nothing in the files of {len(causes)} earlier "
            f"runs, so nothing was changed. The first: {causes[0]}"
        )
    if stale and not results_unchanged:
        raise CampaignError(
            f"The way of reading {names} has changed, and the files of {len(stale)} earlier runs "
            "were not kept, so nothing was changed. If it gives another quantity, use a new "
            "directory. If not, state that once: --results-unchanged, or "
            "run(results_unchanged=True)."
        )
    for block in blocks:
        store.write(block)
    store.write(OutputParsing(readings=readers))
    if blocks:
        notify(
            f"Earlier runs were read another way, so {names} was read again from the "
            f"files of {len(causes)} runs."
        )


def apply_failure_values(
    store: Store, values: Sequence[float], steering: list[int], notify: Callable[[str], None]
) -> None:
    """Correct the results that were recorded before their value was declared a failure."""
    for task, samples in enumerate(store.state.samples if values else ()):
        is_failure = np.isin(samples.outputs, values)
        if (rows := np.flatnonzero(is_failure.any(axis=1))).size:
            outputs = np.where(is_failure[rows], np.nan, samples.outputs[rows])
            has_failed = is_failure[rows][:, steering].any(axis=1)
            has_failed &= np.isnan(outputs[:, steering]).all(axis=1)
            errors = {
                int(samples.index[row]): "returned the failure value "
                f"{samples.outputs[row, steering][is_failure[row, steering]][0]:g}"
                for row in rows[has_failed]
            }
            indices = samples.index[rows].tolist()
            errors |= {index: samples.errors[index] for index in indices if index in samples.errors}
            store.write(samples.build_correction(task, rows, outputs, errors))
            name = store.state.manifest.tasks[task]
            notify(
                f"{len(rows)} earlier runs of task {name!r} gave a failure value, which no longer "
                f"counts as a result."
            )
