"""Matches the tasks of a campaign whose runs are carried over to those of the new one."""

from collections.abc import Mapping
from typing import Any

from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.storage.manifest import Manifest, to_json_types
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.base import Simulator

PER_TASK_IDENTITY = ("values", "config")  # the keys of an identity that hold each task's settings


def find_old_tasks(
    old: Manifest,
    simulator: Simulator,
    old_values: Mapping[str, Any],
    origin: str,
    notes: list[str],
) -> dict[int, int]:
    """Return the index in `old` of each task that has a match."""
    if "task" in old_values and len(old.tasks) == 1:
        return {get_index("task", old_values["task"], simulator.tasks): 0}
    matches = match_tasks(old, simulator)
    if not matches:
        raise CampaignError(
            f"No task of {origin} ({', '.join(old.tasks)}) has the name and settings of a present "
            f"one. If its only task is {simulator.tasks[-1]!r} nevertheless, pass old_values = "
            f"{{'task': {simulator.tasks[-1]!r}}}, or --old-value task={simulator.tasks[-1]}."
        )
    if unmatched := [name for task, name in enumerate(old.tasks) if task not in matches.values()]:
        notes.append(
            f"The runs of {', '.join(unmatched)} in {origin} are left out: no present task has "
            "their settings and name."
        )
    return matches


def match_tasks(old: Manifest, simulator: Simulator) -> dict[int, int]:
    """Map task indices to those of `old`, by settings if tasks have any, and otherwise by name."""
    identity, matches = to_json_types(simulator.identity()), {}
    old_settings = [_get_fixed_settings(old, name, simulator) for name in old.tasks]
    for task, name in enumerate(simulator.tasks):
        if name in old.tasks:
            stored, new = old_settings[old.tasks.index(name)], get_task_settings(identity, name)
            if all(stored[key] == new[key] for key in stored.keys() & new.keys()):
                matches[task] = old.tasks.index(name)
    is_single_task = len(old.tasks) == len(simulator.tasks) == 1
    for task, name in enumerate(simulator.tasks):
        new = get_task_settings(identity, name)
        is_unique = old_settings.count(new) == 1 and (new or is_single_task)
        if task not in matches and is_unique and old_settings.index(new) not in matches.values():
            matches[task] = old_settings.index(new)
    return matches


def list_setting_changes(
    old: CampaignState, simulator: Simulator, old_tasks: Mapping[int, int]
) -> list[str]:
    """Describe each task setting that only one side has, so that its values cannot be compared."""
    identity = to_json_types(simulator.identity())
    # An ask-and-tell campaign without a simulator, like a table, has names and no settings.
    if (simulator.external and not identity) or (
        old.starts and old.start.external and not old.manifest.simulator_identity
    ):
        return []
    changes = []
    for task, old_task in old_tasks.items():
        name = simulator.tasks[task]
        previous = _get_fixed_settings(old.manifest, old.manifest.tasks[old_task], simulator)
        new = get_task_settings(identity, name)
        changes += [
            f"{key} of task {name!r}: was {previous.get(key, 'unset')}, now {new.get(key, 'unset')}"
            for key in sorted(previous.keys() ^ new.keys())
        ]
    return changes


def _get_fixed_settings(old: Manifest, task: str, simulator: Simulator) -> dict[str, Any]:
    """Return an old task's settings, without those that are now inputs."""
    settings = get_task_settings(old.simulator_identity, task)
    return {key: settings[key] for key in settings if key not in simulator.inputs.names}


def get_task_settings(identity: Mapping[str, Any], task: str) -> dict[str, Any]:
    tables = (identity.get(key) for key in PER_TASK_IDENTITY)
    return next((dict(table.get(task) or {}) for table in tables if isinstance(table, Mapping)), {})
