"""campaign.json: the immutable definition of a campaign."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from pydantic import BaseModel, ConfigDict

from redouble.gp.design import LatticeDesign, SobolDesign, design_from_dict
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray, IndexArray
from redouble.orchestrator.settings import DEFAULT_SEED, Settings
from redouble.orchestrator.storage.files import write_atomically
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs

FORMAT_VERSION = 4
MANIFEST_FILE = "campaign.json"


class Manifest(BaseModel):
    """The problem and the point sequences. Only a migration or a new label rewrites it."""

    model_config = ConfigDict(frozen=True)

    format_version: int
    id: str
    name: str
    created: datetime
    simulator: str
    simulator_identity: dict[str, Any]
    input_spec: dict[str, Any]
    tasks: tuple[str, ...]
    outputs: tuple[str, ...] | None  # None: named after the width of the first result
    seed: int
    design_kind: str
    design_spec: dict[str, Any]
    curve_axes: dict[str, tuple[str | None, bool]] = {}  # each curve's `along` and `log`
    units: dict[str, str] = {}  # as the simulator declares them
    dependence: dict[str, Any] = {}  # the inputs' correlations and requirements, or their samples
    under: dict[str, Any] | None = None  # in a saved surrogate, the spec of another distribution

    @property
    def input_names(self) -> tuple[str, ...]:
        """The input names. This avoids `inputs`, which takes a second to load scipy.stats."""
        return tuple(self.input_spec)

    @property
    def is_discrete(self) -> bool:
        """Whether every input is an integer or a category. It does not build `inputs` either."""
        families = {spec.get("distribution") for spec in self.input_spec.values()}
        return families <= {"integer", "categorical"} and "samples" not in self.dependence

    @cached_property
    def sampling_inputs(self) -> Inputs:
        """The inputs, with the distribution that the runs were drawn from."""
        return Inputs(self.input_spec, **self.dependence)

    @cached_property
    def inputs(self) -> Inputs:
        """The inputs, with the distribution that the answers refer to."""
        inputs = self.sampling_inputs
        return inputs.with_distribution(Inputs(self.under)) if self.under else inputs

    @cached_property
    def design(self) -> SobolDesign | LatticeDesign:
        return design_from_dict(self.design_spec)

    def get_unit_points(self, task: int, indices: IndexArray) -> FloatArray:
        """Return the (m, d) points at `indices` of the task's sequence, on the unit cube."""
        if not len(indices):
            return np.empty((0, len(self.input_spec)))
        first = int(indices.min())
        stop, sequence = int(indices.max()) + 1, partial(self.design.points, task)
        if not self.dependence:
            return sequence(first, stop)[indices - first]
        fallback = partial(self._fallback_design.points, task)
        points = self.sampling_inputs.distribution.draw_run_points(sequence, fallback, first, stop)
        return points[indices - first]

    @cached_property
    def _fallback_design(self) -> SobolDesign | LatticeDesign:
        """`design` with other shifts."""
        shifts = (self.design.shifts + np.sqrt(np.arange(self.design.dimension) + 0.5)) % 1
        return design_from_dict(self.design_spec | {"shifts": shifts})

    def to_json(self) -> str:
        return json.dumps(self.model_dump(), default=datetime.isoformat)


def create_manifest(
    name: str, simulator: Simulator, settings: Settings, *, nested: bool = False
) -> Manifest:
    """Return the manifest of a new campaign. With `nested`, tasks share points by default."""
    seed = DEFAULT_SEED if settings.seed is None else settings.seed
    recorded, nested = simulator.recorded_design(), nested and len(simulator.tasks) > 1
    default_kind = "nested-scrambled-sobol" if nested else "scrambled-sobol"
    kind = settings.design or ("sobol" if recorded else default_kind)
    shape = (len(simulator.inputs), len(simulator.tasks))
    design: SobolDesign | LatticeDesign
    try:
        if recorded:
            design = SobolDesign(*shape, shifts=recorded.shifts)
        elif kind.endswith("sobol"):
            shifts = SobolDesign(*shape, seed=seed).shifts
            if kind.startswith("nested"):
                shifts[:] = shifts[-1]  # the last task keeps its points
            scramble = seed if "scrambled" in kind else None
            design = SobolDesign(*shape, shifts=shifts, scramble=scramble)
        else:
            design = LatticeDesign(*shape, seed=seed, tent=kind == "tent-lattice")
    except ValueError as error:
        raise CampaignError(str(error)) from None
    return Manifest(
        format_version=FORMAT_VERSION,
        id=uuid4().hex,
        name=name,
        created=datetime.now(UTC),
        simulator=simulator.name,
        simulator_identity=to_json_types(simulator.identity()),
        input_spec=to_json_types(simulator.inputs.to_marginal_spec()),
        dependence=_get_dependence(simulator.inputs),
        tasks=simulator.tasks,
        outputs=simulator.outputs,
        seed=seed,
        design_kind=kind,
        design_spec=design.to_dict(),
        curve_axes={name: (curve.along, curve.log) for name, curve in simulator.curves.items()},
        units=simulator.units,
    )


def find_changed_labels(manifest: Manifest, simulator: Simulator) -> dict[str, Any]:
    """Return the manifest's label fields that `simulator` changes. They affect no run."""
    axes = {
        name: (curve.along, curve.log) for name, curve in simulator.curves.items() if curve.along
    }
    labels = {"units": dict(simulator.units), "curve_axes": manifest.curve_axes | axes}
    return {key: value for key, value in labels.items() if value != getattr(manifest, key)}


def _get_dependence(inputs: Inputs) -> dict[str, Any]:
    return to_json_types(inputs.to_spec().get("", {}))


def write_manifest(directory: Path, manifest: Manifest) -> None:
    write_atomically(directory / MANIFEST_FILE, manifest.to_json().encode())


def has_manifest(directory: Path) -> bool:
    return (directory / MANIFEST_FILE).is_file()


def read_manifest(directory: Path) -> Manifest:
    path = directory / MANIFEST_FILE
    if not has_manifest(directory):
        raise CampaignError(f"{directory} is not a campaign directory: it has no {MANIFEST_FILE}.")
    try:
        document = json.loads(path.read_bytes())
        version = document["format_version"]
        if version > FORMAT_VERSION:
            raise CampaignError(
                f"{directory} has format version {version}, and this Redouble reads up to "
                f"{FORMAT_VERSION}. Upgrade Redouble."
            )
        return Manifest.model_validate(document)
    except (ValueError, KeyError, TypeError) as error:
        raise CampaignError(f"{path} is damaged: {error}") from None


def list_differences(manifest: Manifest, simulator: Simulator, settings: Settings) -> list[str]:
    """Return the changes that would make the requested campaign's runs differ from those stored."""
    identity = to_json_types(simulator.identity())
    differences = [
        *_compare_values("inputs", list(manifest.input_names), list(simulator.inputs.names)),
        *_compare_values("tasks", list(manifest.tasks), list(simulator.tasks)),
        *_compare_values("simulator", manifest.simulator_identity, identity),
    ]
    if manifest.input_names == simulator.inputs.names:
        stored, requested = manifest.input_spec, to_json_types(simulator.inputs.to_marginal_spec())
        differences += _compare_values("input", stored, requested)
        dependence = _get_dependence(simulator.inputs)
        differences += _compare_values("the inputs'", manifest.dependence, dependence)
    if manifest.outputs and simulator.outputs:
        differences += _compare_values("outputs", list(manifest.outputs), list(simulator.outputs))
    if settings.seed is not None:
        differences += _compare_values("seed", manifest.seed, settings.seed)
    if settings.design is not None:
        differences += _compare_values("design", manifest.design_kind, settings.design)
    return differences


def _compare_values(label: str, stored: Any, requested: Any) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(requested, dict):
        for key in {**stored, **requested}:
            yield from _compare_values(f"{label} {key}", stored.get(key), requested.get(key))
    elif stored != requested:
        yield f"{label}: was {stored!r:.200}, now {requested!r:.200}"


def to_json_types(value: Any) -> Any:
    return json.loads(json.dumps(value))
