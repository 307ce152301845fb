"""Compares a simulator's fingerprint with that of a campaign's runs, and records it."""

import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from redouble.orchestrator.data.importing.compatibility import find_unused_directory
from redouble.orchestrator.data.tables.headers import is_same_unit
from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.records import Fingerprinted
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.spool import list_unconfirmed_logs
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.storage.store import Store
from redouble.simulators.base import Simulator
from redouble.simulators.introspection.fingerprint import find_dependencies
from redouble.simulators.introspection.parts import Fingerprint

_MAX_LISTED_CHANGES = 10


class SimulatorCheck:
    """The simulator's fingerprint, taken before a driver makes any run.

    `command` is the arguments of `redouble run` that name the campaign; empty in a script.
    """

    def __init__(
        self, simulator: Simulator, command: Sequence[str], *, results_unchanged: bool
    ) -> None:
        self._simulator = simulator
        self._command = command
        self.results_unchanged = results_unchanged
        self._fingerprint = find_dependencies(simulator).fingerprint
        self._accepted_changes: list[str] = []

    def verify_campaign(self, state: CampaignState, notify: Callable[[str], None]) -> None:
        """Raise CampaignError if another simulator made the runs."""
        has_results = any((samples.status == Status.OK).any() for samples in state.samples)
        changes = _list_changes(state.fingerprint, self._fingerprint)
        has_pending_runs = bool(state.jobs or list_unconfirmed_logs(state.directory))
        accepted = changes * (_has_simulated_results(state) or has_pending_runs)
        accepted += self._list_unit_changes(state) * has_results
        if accepted and not self.results_unchanged:
            raise self._build_error(state.directory, accepted, is_source=False)
        if accepted:
            notify(f"Keeping the earlier runs after these changes: {'; '.join(accepted):.1000}.")
        self._accepted_changes = accepted

    def record_fingerprint(self, store: Store) -> None:
        """Write this simulator's fingerprint to the journal. Call `verify_campaign` first."""
        state = store.state
        changes = _list_changes(state.fingerprint, self._fingerprint)
        # A data file is recorded once runs have shown that they do not write it.
        parts = {
            name: part
            for name, part in self._fingerprint.items()
            if part.kind != "data" or name in state.fingerprint
        }
        retained = {
            name: part
            for name, part in state.fingerprint.items()
            if part.kind == "state" or not (changes or name in parts)
        }
        _record_parts(store, parts | retained, self._accepted_changes)

    def verify_source(self, directory: Path) -> None:
        """Raise CampaignError if another simulator made the runs that are to be carried over."""
        source = CampaignState.read(directory)
        manifest, simulator, fingerprint = source.manifest, self._simulator, self._fingerprint
        interface = simulator.inputs.names, simulator.tasks, simulator.outputs
        # The code must change with the interface.
        if (manifest.input_names, manifest.tasks, manifest.outputs) != interface:
            fingerprint = {
                name: part
                for name, part in fingerprint.items()
                if part.number is not None or part.kind == "data"
            }
        changes = _list_changes(source.fingerprint, fingerprint)
        if changes and _has_simulated_results(source) and not self.results_unchanged:
            raise self._build_error(directory, changes, is_source=True)

    def record_side_effects(self, store: Store) -> None:
        """After some runs, exclude the values and files that changed meanwhile, such as a log."""
        current = find_dependencies(self._simulator).fingerprint
        parts = dict(store.state.fingerprint)
        for name, part in current.items():
            before = self._fingerprint.get(name)
            if part.kind != "code" and (before is None or before.is_different_from(part)):
                parts[name] = part._replace(kind="state", digests=(), number=None)
            elif part.kind == "data":
                parts.setdefault(name, part)
        _record_parts(store, parts)

    def _list_unit_changes(self, state: CampaignState) -> list[str]:
        stored = load_units(state)
        return [
            f"the unit of {name}: was {stored.get_unit(name)}, now {unit}"
            for name, unit in self._simulator.units.items()
            if not is_same_unit(stored.get_unit(name) or unit, unit)
        ]

    def _build_error(
        self, directory: Path, changes: list[str], *, is_source: bool
    ) -> CampaignError:
        lines = changes[:_MAX_LISTED_CHANGES]
        if remaining_count := len(changes) - len(lines):
            lines.append(f"and {remaining_count} more")
        verb = "ask" if self._simulator.external else "run"
        new_directory = str(find_unused_directory(directory))
        if self._command:
            restart = shlex.join(["redouble", verb, *self._command, "--dir", new_directory])
            accept = f"redouble {verb} ... --results-unchanged"
        else:
            restart = f"Campaign(..., directory={new_directory!r})"
            accept = f"campaign.{verb}(results_unchanged=True)"
        advice = "leave those runs out." if is_source else f"use a new directory:\n  {restart}"
        return CampaignError(
            f"The simulator has changed since it made the runs in {directory}:\n"
            + "".join(f"  {line}\n" for line in lines)
            + f"No run was made or changed. If the change affects the results, {advice}\n"
            f"If the earlier runs would give the same results now, state that once:\n  {accept}"
        )


def _has_simulated_results(state: CampaignState) -> bool:
    """Return whether the simulator made a successful run, here or in an imported campaign."""
    for samples in state.samples:
        is_result = samples.status == Status.OK
        origins = (samples.origins[index] for index in set(samples.origin[is_result].tolist()))
        if (is_result & ~samples.is_imported).any() or any(map(os.path.isdir, origins)):
            return True
    return False


def _list_changes(stored: Fingerprint, current: Fingerprint) -> list[str]:
    changes = []
    for name, part in current.items():
        if (old := stored.get(name)) and old.is_different_from(part):
            has_numbers = old.number is not None and part.number is not None
            changes.append(part.label + f": was {old.number}, now {part.number}" * has_numbers)
    return list(dict.fromkeys(changes))


def _record_parts(store: Store, parts: Fingerprint, accepted_changes: Sequence[str] = ()) -> None:
    if accepted_changes or parts != store.state.fingerprint:
        store.write(Fingerprinted(parts=parts, accepted_changes=tuple(accepted_changes)))
