"""Fits models to a user's tables of runs, with no campaign and no directory."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from redouble.orchestrator.data.importing.journal_import import build_new_records
from redouble.orchestrator.data.importing.simulator_inference import (
    InputSelection,
    infer_simulator,
    require_results,
)
from redouble.orchestrator.data.importing.sources import OpenSource, RunSources, read_runs
from redouble.orchestrator.data.importing.task_order import require_ordered_table
from redouble.orchestrator.data.tables.headers import merge_units
from redouble.orchestrator.data.tables.units import load_units, reject_rescaled_outputs
from redouble.orchestrator.display.text import format_point
from redouble.orchestrator.errors import CampaignError, parse_config
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.failure_codes import find_failure_codes
from redouble.orchestrator.models.grid_diagnostics import diagnose_grid
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.outliers import find_suspects
from redouble.orchestrator.runs import list_columns, to_names
from redouble.orchestrator.settings import Execution, ModelSettings, Settings
from redouble.orchestrator.storage.manifest import create_manifest
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator


def read_table_runs(
    simulator: Simulator,
    sources: Mapping[str, OpenSource],
    failure_values: Sequence[float],
    valid_values: Sequence[float],
    tasks: Sequence[str] | None,
) -> tuple[CampaignState, dict[str, str], list[str]]:
    """Return the runs as an unwritten campaign, their units, and warnings for the user.

    Raises CampaignError if a value may be a failure code, or the order of tasks is ambiguous.
    """
    manifest = create_manifest(simulator.name, simulator, Settings())
    state = CampaignState(Path(), manifest)
    messages: list[str] = []
    steering = to_names(simulator.steering_output) or state.outputs[:1]
    units: dict[str, str] = {}
    for origin, source in sources.items():
        existing = read_runs(
            source,
            origin,
            simulator,
            outputs=state.outputs,
            old_values={},
            failure_values=failure_values,
        )
        messages += existing.notes
        previous_units, units = units, merge_units(units, existing.units, origin)
        for task, samples in enumerate(state.samples):
            failures = (x for failed_task, x in existing.failed_points if failed_task == task)
            samples.imported_failures = (*samples.imported_failures, *failures)
            blocks = build_new_records(state, existing, task, list_columns(steering, state.outputs))
            new_blocks = [block for block in blocks if not block.replaces]
            reject_rescaled_outputs(state, new_blocks, previous_units, existing.units, origin)
            for block in blocks:
                state.apply(block)
    require_results(state, len(manifest.tasks) - 1, steering[0])
    if not tasks and not any(isinstance(source, CampaignState) for source in sources.values()):
        require_ordered_table(state)
    for code in find_failure_codes(state.build_observations(), valid_values):
        if code.kind == "conventional":
            raise CampaignError(
                f"{code.describe(state.outputs, manifest.tasks)} On the command line, these are "
                "--failure-value and --valid-value."
            )
    return state, units, messages


def fit_table(
    runs: RunSources,
    inputs: InputSelection | None,
    outputs: Sequence[str] | None,
    tasks: Sequence[str] | None,
    own_rows: bool,
    failure_values: Sequence[float] = (),
    valid_values: Sequence[float] = (),
) -> tuple[ModelSet, list[str]]:
    """Return the fitted models, and warnings about the runs."""
    values = {"failure_values": failure_values, "valid_values": valid_values}
    parse_config(Execution, values, "the arguments of fit")
    simulator, sources = infer_simulator(runs, inputs, outputs, tasks, own_rows=own_rows)
    state, units, messages = read_table_runs(
        simulator, sources, failure_values, valid_values, tasks
    )
    manifest = state.manifest
    steering = to_names(simulator.steering_output) or state.outputs[:1]
    data = FittedData(
        manifest,
        ModelSettings(),
        state.outputs,
        steering,
        len(manifest.tasks) - 1,
        state.build_observations(),
        stated_units=load_units(state, units),
        valid_values=valid_values,
    )
    models = ModelSet(data)
    models.fit_steering()
    messages += diagnose_grid(models, state.imported_counts)
    for suspect in find_suspects(data, models.groups):
        samples = state.samples[suspect.task]
        point = manifest.inputs.values_at(samples.x[samples.get_rows(suspect.index)])
        run = f"The run in {samples.describe_source(suspect.index)}, at {format_point(point)},"
        messages.append(
            f"{run} is suspect: {suspect.describe(data.stated_units)}. Check it in the table."
        )
    return models, messages
