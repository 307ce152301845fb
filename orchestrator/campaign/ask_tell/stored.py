"""Reconstructs the simulator's description and the settings from a campaign directory."""

from typing import Any, NoReturn

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.planning.policies import Policy, Situation
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking.location import read_link
from redouble.simulators.base import ExternalSimulator, RecordedDesign
from redouble.simulators.inputs.units import Units


class StoredSimulator(ExternalSimulator):
    """An external simulator with the properties that the directory records."""

    def __init__(self, state: CampaignState) -> None:
        manifest, start = state.manifest, state.start
        has_default_costs = start.external and start.costs == (1.0,) * len(manifest.tasks)
        super().__init__(
            inputs=manifest.inputs,
            tasks=manifest.tasks,
            costs=None if has_default_costs else start.costs,
            outputs=manifest.outputs,
            name=manifest.simulator,
        )
        self.units = Units(manifest.units)
        self.steering_output = start.steering_output
        self.takes_run_seed = start.seeded
        sizes, shifts = start.size_limits, manifest.design.shifts
        self._design = RecordedDesign(shifts, sizes) if state.is_replay else None
        self._identity = manifest.simulator_identity

    def identity(self) -> dict[str, Any]:
        return self._identity

    def get_fingerprint_roots(self) -> dict[str, Any]:
        return {}

    def recorded_design(self) -> RecordedDesign | None:
        return self._design


def get_stored_options(state: CampaignState) -> dict[str, Any]:
    """Return the keyword arguments of the Campaign that last used the directory."""
    start = state.start
    options = {
        **start.settings.model_dump(),
        **start.execution,
        "model": start.model.model_dump(),
        "directory": state.directory,
        "name": state.manifest.name,
        "tracking": read_link(state.directory) is not None,
    }
    if start.custom_policy is not None:
        options["policy"] = _build_policy_stub(start.custom_policy)
    return options


def _build_policy_stub(name: str) -> Policy:
    def raise_unavailable(_situation: Situation) -> NoReturn:
        raise CampaignError(
            f"Every result is saved, but the next batch is for the Python policy {name!r} to "
            "choose. Call ask() from the script that defines it."
        )

    raise_unavailable.__name__ = name
    return raise_unavailable
