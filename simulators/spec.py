"""Builds a simulator from the [simulator], [inputs] and [tasks] tables of a campaign file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

import redouble
from redouble.simulators.base import Resources, Simulator, validate_costs
from redouble.simulators.config_model import ConfigModel
from redouble.simulators.errors import SetupError, create_unknown_error, require_known
from redouble.simulators.executable.templates import to_text
from redouble.simulators.function import NamedFunction, import_reference
from redouble.simulators.inputs import validate_names


def _parse_bytes(size: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT])(I?B)?", str(size).strip().upper())
    if not match:
        raise ValueError('it needs a unit, as in "4 GiB" or "500 MB"')
    # A bare letter is binary, as it is to Slurm.
    return round(float(match[1]) * (1000 if match[3] == "B" else 1024) ** " KMGT".index(match[2]))


Text = Annotated[str, BeforeValidator(lambda v: to_text(v) if isinstance(v, int | float) else v)]
Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
OutputList = dict[str, dict[str, Any]] | list[str | dict[str, Any]] | Names


class _TaskConfig(ConfigModel):
    cost: PositiveFloat | None = None
    cpus: NonNegativeFloat = 1
    gpus: NonNegativeFloat = 0
    memory: Annotated[int, BeforeValidator(_parse_bytes)] | None = None
    resources: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    ranks: PositiveInt = 1
    nodes: PositiveInt = 1
    time: str | PositiveInt | None = None
    queue: str | None = None
    values: dict[str, Any] = Field(default_factory=dict)
    config: dict[str, Any] = Field(default_factory=dict)


_RESOURCE_KEYS = ("cpus", "gpus", "memory", "resources", "ranks", "nodes", "time", "queue")


@dataclass(frozen=True)
class _SharedConfig:
    """The [inputs] and [tasks] tables of a campaign file, and the file's directory."""

    inputs: Any
    tasks: dict[str, _TaskConfig]
    base: Path

    @property
    def costs(self) -> dict[str, float] | None:
        return {name: task.cost for name, task in self.tasks.items() if task.cost} or None

    @property
    def resources(self) -> dict[str, Resources]:
        keys = set(_RESOURCE_KEYS) - {"resources"}
        return {
            name: Resources(**task.model_dump(include=keys), custom=task.resources)
            for name, task in self.tasks.items()
            if task.model_fields_set.intersection(_RESOURCE_KEYS)
        }

    def get_arguments(self) -> dict[str, Any]:
        """Return the simulator's constructor arguments, omitting those that are not set."""
        tasks = {name: task.values | task.config for name, task in self.tasks.items()}
        arguments = {"tasks": tasks, "costs": self.costs, "resources": self.resources}
        inputs = {} if self.inputs is None else {"inputs": self.inputs}
        return inputs | {key: value for key, value in arguments.items() if value}


class _SimulatorConfig(ConfigModel):
    """A [simulator] table. An omitted key takes the default of the simulator's class."""

    task_keys: ClassVar[tuple[str, ...]] = ("cost", *_RESOURCE_KEYS, "values")
    needs_inputs: ClassVar[bool] = True
    units: dict[str, Any] = Field(default_factory=dict)

    def build(self, shared: _SharedConfig) -> Simulator:
        raise NotImplementedError

    def _get_arguments(self, shared: _SharedConfig) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude={"units"}) | shared.get_arguments()


class _BuiltinConfig(_SimulatorConfig):
    task_keys = ("cost", *_RESOURCE_KEYS)
    needs_inputs = False
    problem: str
    data: str | None = None
    url: Names | None = None

    def build(self, shared: _SharedConfig) -> Simulator:
        if shared.inputs is not None:
            raise SetupError("A built-in problem has its own inputs. Remove [inputs].")
        options = self.model_dump(exclude_unset=True, exclude={"units", "problem"})
        if self.data is not None:
            options["data"] = shared.base / Path(self.data).expanduser()
        simulator = redouble.load(self.problem, **options)
        require_known("task", shared.tasks, simulator.tasks, f"the problem {self.problem}")
        nominal = dict(zip(simulator.tasks, simulator.costs or (), strict=True))
        simulator.costs = validate_costs(nominal | (shared.costs or {}), simulator.tasks)
        simulator.resources = {**simulator.resources, **shared.resources}
        return simulator


class _PythonConfig(_SimulatorConfig):
    function: str
    outputs: OutputList | None = None
    vectorised: bool | None = None

    def build(self, shared: _SharedConfig) -> Simulator:
        options = self._get_arguments(shared)
        return NamedFunction(options.pop("function"), shared.base, **options)


class _UMBridgeConfig(_SimulatorConfig):
    task_keys = ("cost", "config", *_RESOURCE_KEYS)
    url: Names | None = None
    object: str | None = None
    model: str | None = None
    outputs: OutputList | None = None
    timeout: PositiveFloat | None = None
    patience: PositiveFloat | None = None
    max_in_flight: PositiveInt | None = None

    def build(self, shared: _SharedConfig) -> Simulator:
        if (self.url is None) == (self.object is None):
            raise SetupError(
                '[simulator] of kind umbridge needs either url, or object = "FILE.py:NAME".'
            )
        options, local_names = self._get_arguments(shared), list[str]()
        if "object" in options:
            reference = options.pop("object")
            options["url"], local_names = import_reference("object", reference, shared.base)
        simulator = redouble.UMBridgeSimulator(**options)
        simulator.local_module_names = local_names
        return simulator


class _ProgramConfig(_SimulatorConfig):
    timeout: PositiveFloat | None = None
    keep_runs: bool | None = None
    scratch: str | None = None


class _ExecutableConfig(_ProgramConfig):
    command: list[Text] | list[list[Text] | str] | str
    outputs: dict[str, Any] | Names
    templates: dict[str, str] | Names | None = None
    files: dict[str, str] | Names | None = None
    stdin: str | None = None
    environment: dict[str, Text] | None = None
    exit_codes: list[NonNegativeInt] | None = Field(None, min_length=1)
    keep_output_files: Annotated[int, BeforeValidator(lambda v: _parse_bytes(v) if v else 0)] = 0

    def build(self, shared: _SharedConfig) -> Simulator:
        return redouble.ExecutableSimulator(base=shared.base, **self._get_arguments(shared))


class _IPGlasmaConfig(_ProgramConfig):
    needs_inputs = False
    ipglasma: str
    subnucleondiffraction: str
    deck: str
    events: PositiveInt
    energy: PositiveFloat | None = None
    saturation_table: str | None = None
    wave_function: str | None = None
    integration_points: PositiveInt | None = None
    max_impact: PositiveFloat | None = None
    impact_steps: PositiveInt | None = None
    angle_steps: PositiveInt | None = None

    def build(self, shared: _SharedConfig) -> Simulator:
        return redouble.IPGlasmaSimulator(base=shared.base, **self._get_arguments(shared))


class _ExternalConfig(_SimulatorConfig):
    task_keys = ("cost",)
    outputs: OutputList = Field(default=["y"])

    def build(self, shared: _SharedConfig) -> Simulator:
        options = shared.get_arguments()
        return redouble.ExternalSimulator(outputs=self.outputs, name="external", **options)


_CONFIG_BY_KIND: dict[str, type[_SimulatorConfig]] = {
    "builtin": _BuiltinConfig,
    "python": _PythonConfig,
    "umbridge": _UMBridgeConfig,
    "executable": _ExecutableConfig,
    "ipglasma": _IPGlasmaConfig,
    "external": _ExternalConfig,
}


def build_simulator(document: Mapping[str, Any], base: Path) -> Simulator:
    """Return the simulator that `document` describes. Relative paths start from `base`."""
    table = document.get("simulator")
    if not isinstance(table, Mapping) or "kind" not in table:
        raise SetupError(
            f"A campaign file needs a [simulator] table with a kind: {', '.join(_CONFIG_BY_KIND)}. "
            "`redouble init KIND` writes an example."
        )
    kind = str(table["kind"])
    require_known("kind", [kind], _CONFIG_BY_KIND, "[simulator]")
    options = {key: value for key, value in table.items() if key != "kind"}
    settings = _CONFIG_BY_KIND[kind].from_table(options, f"[simulator] of kind {kind}")
    if settings.needs_inputs and "inputs" not in document:
        raise SetupError("The file needs an [inputs] table, with lines like: radius = [0.05, 0.15]")
    tasks = _read_tasks(document.get("tasks", {}), settings.task_keys)
    simulator = settings.build(_SharedConfig(document.get("inputs"), tasks, base.absolute()))
    simulator.set_unit_labels(simulator.units | settings.units)
    return simulator


def _read_tasks(tables: Any, valid_keys: tuple[str, ...]) -> dict[str, _TaskConfig]:
    if not isinstance(tables, Mapping):
        tables = {name: {} for name in validate_names("task", tables)}
    tasks = {}
    for name, table in tables.items():
        location = f"[tasks.{name}]"
        for key in table if isinstance(table, Mapping) else ():
            if key not in valid_keys:
                error = create_unknown_error("key", key, valid_keys, location)
                if isinstance(table[key], Mapping) and key not in _TaskConfig.model_fields:
                    raise SetupError(f'{error} A name with a dot needs quotes: [tasks."m0.5"].')
                raise error
        tasks[name] = _TaskConfig.from_table(table, location)
    return tasks
