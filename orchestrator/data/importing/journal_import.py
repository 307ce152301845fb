"""Adds existing runs to a journal, without duplicating the runs that it has."""

import json
import zlib
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from redouble.orchestrator.data.importing.sources import ExistingRuns
from redouble.orchestrator.data.tables.headers import merge_units
from redouble.orchestrator.data.tables.numbers import is_same_result
from redouble.orchestrator.data.tables.units import load_units, reject_rescaled_outputs, save_units
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, FloatArray, IndexArray
from redouble.orchestrator.storage.manifest import Manifest, find_changed_labels
from redouble.orchestrator.storage.samples import Status, TaskSamples
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store
from redouble.simulators.base import Simulator

# Distances on the unit cube.
_EXACT_RADIUS = 1e-9
_ROUNDED_RADIUS = 1e-2
_NEIGHBOUR_COUNT = 4
_RUNS_PER_RECORD = 4096


def adapt_design(
    manifest: Manifest,
    sources: Sequence[ExistingRuns],
    steering: list[int],
    *,
    may_change_kind: bool,
) -> Manifest:
    """Return a new campaign's `manifest`, with sequences that suit the runs in `sources`.

    A task continues the sequence of its runs, if possible. Otherwise it gets a new shift, since
    after a small change of range each point would fall next to an old run. If `may_change_kind`,
    the design takes an old campaign's scrambling, or its lack of scrambling.
    """
    for old in (runs.manifest for runs in sources if may_change_kind):
        if old and old.design_kind.endswith("sobol") and _has_same_inputs(old, manifest):
            prefix = "nested-" * manifest.design_kind.startswith("nested")
            spec = manifest.design_spec | {"generators": old.design_spec["generators"]}
            kind = prefix + old.design_kind.removeprefix("nested-")
            design = {"design_kind": kind, "design_spec": spec}
            manifest = Manifest.model_validate(manifest.model_dump() | design)
            break
    shifts = manifest.design.shifts
    salt = zlib.crc32(json.dumps(manifest.input_spec | manifest.dependence).encode())
    new_shifts = np.random.default_rng([manifest.seed, salt]).random(shifts.shape)
    if manifest.design_kind.startswith("nested"):
        new_shifts[:] = new_shifts[-1]
    continued: dict[int, FloatArray] = {}
    for runs in sources:
        for task in range(len(shifts)):
            x = runs.x[(runs.tasks == task) & np.isfinite(runs.values[:, steering]).any(axis=1)]
            if (_find_sequence_indices(manifest, task, x) >= 0).sum() > len(x) / 2:
                continued.setdefault(task, shifts[task])
            elif len(x) and (old := runs.manifest) and _has_same_points(old, manifest):
                continued.setdefault(task, old.design.shifts[runs.old_tasks[task]])
    imported_tasks = {task for runs in sources for task in runs.tasks.tolist()}
    default = shifts if imported_tasks <= continued.keys() else new_shifts
    task_shifts = [continued.get(task, default[task]).tolist() for task in range(len(shifts))]
    spec = manifest.design_spec | {"shifts": task_shifts}
    return Manifest.model_validate(manifest.model_dump() | {"design_spec": spec})


def update_labels(store: Store, simulator: Simulator, existing: Sequence[ExistingRuns]) -> None:
    """Record the simulator's current units, without changing any run."""
    for runs in existing:
        merge_units(simulator.units, runs.units, runs.origin)
    if changes := find_changed_labels(store.state.manifest, simulator):
        store.amend_manifest(changes)


def import_runs(
    store: Store, runs: ExistingRuns, steering: list[int], notify: Callable[[str], None]
) -> None:
    """Append the new `runs` to the journal. This is idempotent."""
    state = store.state
    old_units = load_units(state)
    units = merge_units(old_units, runs.units, runs.origin)
    tasks = range(len(state.samples))
    blocks = [block for task in tasks for block in build_new_records(state, runs, task, steering)]
    added_blocks = [block for block in blocks if not block.replaces]
    if blocks:
        reject_rescaled_outputs(state, added_blocks, old_units, runs.units, runs.origin)
        save_units(state, units)
    for block in blocks:
        store.write(block)
    if blocks or not len(runs.x):
        count = sum(len(block.indices) for block in added_blocks)
        suffix = f"; {len(runs.x) - count} were already here" if count < len(runs.x) else ""
        notify(f"Took {count} runs from {runs.origin}{suffix}.")
        for note in runs.notes:
            notify(f"Warning: {note}")


def covers_journal(state: CampaignState, sources: Sequence[ExistingRuns]) -> bool:
    """Return whether every result in the journal is also in `sources`."""
    for task, samples in enumerate(state.samples):
        try:
            matches = [
                _find_journal_rows(state, task, runs, np.flatnonzero(runs.tasks == task))
                for runs in sources
            ]
        except CampaignError:  # a value has changed
            return False
        if not np.isin(np.flatnonzero(samples.status == Status.OK), np.concatenate(matches)).all():
            return False
    return True


def build_new_records(
    state: CampaignState, runs: ExistingRuns, task: int, steering: list[int]
) -> list[Evaluations]:
    """Return records of the runs of `task` that the journal lacks, and of its missing outputs."""
    samples, rows = state.samples[task], np.flatnonzero(runs.tasks == task)
    matches = _find_journal_rows(state, task, runs, rows)
    blocks = _fill_missing_outputs(task, samples, runs, rows[matches >= 0], matches[matches >= 0])
    rows = rows[matches < 0]
    # A run at a point of the sequence gets that point's index, so that it is never repeated.
    indices = _find_sequence_indices(state.manifest, task, runs.x[rows], planned_size=samples.size)
    indices[np.isnan(runs.values[:, steering][rows]).all(axis=1)] = -1
    is_done = [index >= 0 and samples.get_status(index) == Status.OK for index in indices.tolist()]
    indices[is_done] = -1
    indices[indices < 0] = samples.next_extra_index + np.arange((indices < 0).sum())
    for start in range(0, len(rows), _RUNS_PER_RECORD):
        part = rows[start : start + _RUNS_PER_RECORD]
        part_indices = indices[start : start + _RUNS_PER_RECORD]
        deviations = runs.deviations[part] if np.isfinite(runs.deviations[part]).any() else None
        columns = part_indices, runs.x[part], runs.values[part], runs.seconds[part]
        source_rows = None if runs.source_rows is None else runs.source_rows[part]
        block = Evaluations(
            task, *columns, deviations=deviations, origin=runs.origin, source_rows=source_rows
        )
        blocks.append(block)
    return blocks


def _has_same_inputs(old: Manifest, new: Manifest) -> bool:
    is_same = list(old.input_spec.items()) == list(new.input_spec.items())
    return is_same and old.dependence == new.dependence


def _has_same_points(old: Manifest, new: Manifest) -> bool:
    same_inputs = _has_same_inputs(old, new)
    return same_inputs and old.design_spec | {"shifts": None} == new.design_spec | {"shifts": None}


def _find_sequence_indices(
    manifest: Manifest, task: int, x: FloatArray, planned_size: int = 0
) -> IndexArray:
    """Return (m,) each physical point's index in the sequence of `task`, or -1."""
    indices = np.full(len(x), -1)
    if len(x):
        inputs, length = manifest.inputs, min(2 * len(x) + planned_size, manifest.design.max_points)
        sequence = inputs.to_unit(
            inputs.from_unit(manifest.get_unit_points(task, np.arange(length)))
        )
        tree = KDTree(inputs.to_unit(x, clip=False))
        nearest = tree.query(sequence, p=np.inf, distance_upper_bound=_EXACT_RADIUS)[1]
        hits = np.flatnonzero(nearest < len(x))[::-1]
        indices[nearest[hits]] = hits
    return indices


def _find_journal_rows(
    state: CampaignState, task: int, runs: ExistingRuns, rows: IndexArray
) -> IndexArray:
    """Return the journal row that holds each run, or -1. A row matches at most one run."""
    samples, inputs = state.samples[task], state.manifest.inputs
    matches = np.full(len(rows), -1)
    stored = np.flatnonzero(
        (samples.status == Status.OK) | np.isin(samples.index, list(samples.withdrawn))
    )
    if not len(stored) or not len(rows):
        return matches
    rows_by_point: dict[bytes, list[int]] = {}
    for row in stored.tolist():
        rows_by_point.setdefault(samples.x[row].tobytes(), []).append(row)
    tree = KDTree(inputs.to_unit(samples.x[stored], clip=False))
    unit = inputs.to_unit(runs.x[rows], clip=False)
    nearest = tree.query(unit, _NEIGHBOUR_COUNT, p=np.inf, distance_upper_bound=_ROUNDED_RADIUS)[1]
    matched: set[int] = set()

    def is_match(row: int, run: int) -> bool:
        versions = [samples.outputs[row], *samples.withdrawn.get(int(samples.index[row]), ())]
        return row not in matched and any(_is_same_row(y, runs.values[run]) for y in versions)

    for index, run in enumerate(rows.tolist()):
        rounded = (
            stored[k]
            for k in nearest[index]
            if k < len(stored) and _is_same_row(samples.x[stored[k]], runs.x[run])
        )
        candidates = rows_by_point.get(runs.x[run].tobytes()) or rounded
        matches[index] = next((row for row in candidates if is_match(row, run)), -1)
        matched.add(int(matches[index]))
    for run in rows[matches < 0]:
        for row in rows_by_point.get(runs.x[run].tobytes(), ()):
            has_same_origin = samples.origins[samples.origin[row]] == runs.origin
            if has_same_origin and row not in matched and samples.status[row] == Status.OK:
                raise CampaignError(
                    f"{runs.origin} gave index {samples.index[row]} of task "
                    f"{state.manifest.tasks[task]!r} as {samples.outputs[row].tolist()!s:.200}, "
                    f"and now has {runs.values[run].tolist()!s:.200} at that point. "
                    "If this is a correction, record it with `redouble tell --replace` or "
                    "`redouble retract`. If it is a second run there, give both rows."
                )
    return matches


def _is_same_row(first: FloatArray, second: FloatArray) -> bool:
    """Return whether two rows differ only by rounding, in the entries where both are finite."""
    is_finite = np.isfinite(first) & np.isfinite(second)
    differing = is_finite & (first != second)
    matches = map(is_same_result, first[differing], second[differing], strict=True)
    return bool(is_finite.any()) and all(matches)


def _fill_missing_outputs(
    task: int, samples: TaskSamples, runs: ExistingRuns, rows: IndexArray, matches: IndexArray
) -> list[Evaluations]:
    recorded = samples.outputs[matches]
    if not recorded.size:
        return []
    is_original = ~np.isin(samples.index[matches], list(samples.withdrawn))
    has_new = (np.isnan(recorded) & np.isfinite(runs.values[rows])).any(axis=1) & is_original
    outputs = np.where(np.isnan(recorded), runs.values[rows], recorded)[has_new]
    return [samples.build_correction(task, matches[has_new], outputs)] if has_new.any() else []
