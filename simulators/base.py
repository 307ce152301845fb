"""The interface between a campaign and the simulator that it evaluates."""

import json
import math
import multiprocessing
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.errors import (
    EvaluationError,
    SetupError,
    create_unknown_error,
    require_known,
)
from redouble.simulators.inputs import Inputs, validate_names
from redouble.simulators.inputs.points import read_points
from redouble.simulators.inputs.units import validate_units
from redouble.simulators.outputs import Curve, OutputReader, Outputs, infer_curves, parse_outputs

MAX_SEED = 2**31 - 1  # fits a Fortran or C integer

# Task names, or a map from each name to the settings that define the task.
Tasks = Sequence[str] | Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The resources that one run needs.

    Args:
        cpus: Cores for each rank, which may be a fraction.
        gpus: GPUs, which may be a fraction.
        memory: Bytes.
        custom: The amount of each of a cluster's own resources, as `{"licence": 1}`.
        ranks: MPI ranks, over all nodes.
        nodes: Nodes that the ranks are spread over, where each run is a scheduler's job.
        time: That job's time limit, as Slurm writes it.
        queue: That job's queue or partition.
    """

    cpus: float = 1
    gpus: float = 0
    memory: int | None = None
    custom: Mapping[str, float] = field(default_factory=dict)
    ranks: int = 1
    nodes: int = 1
    time: str | int | None = None
    queue: str | None = None

    def __post_init__(self) -> None:
        for name, count in (("ranks", self.ranks), ("nodes", self.nodes)):
            if not (_is_finite(count) and isinstance(count, Integral) and count >= 1):
                raise SetupError(f"{name} must be a whole number from 1, not {count!r}.")
        amounts = {"cpus": self.cpus, "gpus": self.gpus, "memory": self.memory or 0}
        for name, amount in (*amounts.items(), *self.custom.items()):
            if not _is_finite(amount) or amount < 0:
                raise SetupError(f"The resource {name!r} must be zero or more, not {amount!r}.")


@dataclass(frozen=True)
class RunContext:
    """Identifies the runs of a campaign that one call evaluates."""

    indices: np.ndarray  # (m,) indices in the task's sequence
    seed: int  # the campaign's
    directory: Path | None  # the parent of run directories; may not exist on a remote worker
    slot: int = 0  # the lowest number that no concurrent evaluation has
    failure_values: tuple[float, ...] = ()  # outputs that the campaign will count as failures
    # Set by the simulator: the cause of a run's NaN outputs, by run index.
    missing: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RecordedDesign:
    """The only points at which a recorded table has results: a shifted Sobol' net per task."""

    shifts: np.ndarray  # (tasks, d), on the unit cube
    sizes: tuple[int, ...]


class Simulator:
    """Named inputs, tasks and outputs, and a way to evaluate them.

    A subclass calls this constructor and defines `evaluate`. It is pickled for the actors, so
    expensive set-up belongs in a `functools.cached_property`, which then runs once in each.

    Args:
        inputs: An `Inputs`, or the map from names to ranges and distributions that it takes.
        tasks: The names of the simulator's variants, such as mesh sizes, cheapest first.
        costs: The cost of one run of each task, in any unit. By default, its measured seconds.
        outputs: A name for each number that a run gives, or a `Curve` for a vector of them. By
            default they are called `y`, or `y0`, `y1` and so on.
        resources: What one run needs, for all tasks or by task.
        name: The default name of its campaigns.
        units: The unit of any input, output, or coordinate of a curve, as `{"mass": "kg"}`. They
            are labels: nothing is converted, and a table that states another unit is rejected.

    Attributes:
        outputs: The name of each float in a run's row, with each curve expanded to its entries.
        curves: The outputs that are curves, by name.

    Example:
        >>> class Spring(Simulator):
        ...     def __init__(self):
        ...         super().__init__(inputs={"stretch": (0, 1)}, outputs=["energy"])
        ...
        ...     def evaluate(self, x, task):
        ...         return 50 * np.asarray(x) ** 2
        >>> Spring().evaluate([[0.5]], "default").tolist()
        [[12.5]]
    """

    vectorised = False  # whether a call with many points costs much less than many calls
    external = False  # evaluated elsewhere, through ask and tell
    max_concurrency: int | None = None  # limit on concurrent evaluations, over all actors
    steering_output: Any = None  # an output, a curve or a tuple of them; None: the first output
    defaults: Mapping[str, Any] = {}  # campaign settings that suit this simulator
    local_module_names: Sequence[str] = ()  # of the modules that a campaign file named
    takes_run_seed = False  # whether each run gets its own seed, so that replicates may differ
    program_environment: Mapping[str, str] = {}  # variables that are added for a program
    # A campaign checks these separately or lets them change, so they are not in the fingerprint.
    FINGERPRINT_EXCLUSIONS = frozenset(
        {"name", "inputs", "tasks", "costs", "outputs", "curves", "resources", "units", "defaults"}
    )
    # The fingerprint of a user's subclass may hold every other instance attribute, by name. This
    # maps an attribute to the name that campaigns store for it, where the two differ.
    FINGERPRINT_ALIASES: Mapping[str, str] = {
        "takes_run_seed": "_takes_seed",
        "program_environment": "_environment",
    }

    def __init__(
        self,
        *,
        inputs: Inputs | Mapping[str, Any],
        tasks: Sequence[str] = ("default",),
        costs: Sequence[float] | Mapping[str, float] | None = None,
        outputs: Outputs | None = None,
        resources: Resources | Mapping[str, Resources] | None = None,
        name: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name or type(self).__name__.lower()
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        self.tasks = validate_names("task", tasks)
        self.costs = None if costs is None else validate_costs(costs, self.tasks)
        self.outputs: tuple[str, ...] | None = None
        self.curves: dict[str, Curve] = {}
        if outputs is not None:
            declared = parse_outputs(outputs)
            self.outputs, self.curves = _expand_outputs(declared)
            if isinstance(declared[0], Curve) and self.steering_output is None:
                self.steering_output = declared[0].name
        self.resources = _validate_resources(resources or {}, self.tasks)
        for output in set(self.inputs.names).intersection([*(self.outputs or ()), *self.curves]):
            raise SetupError(f"{output!r} names both an input and an output.")
        self.set_unit_labels({} if units is None else units)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.inputs}, tasks {list(self.tasks)}>"

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        """Run a task at some points.

        Args:
            x: (m, d) points in physical units.
            task: The task's name.

        Returns:
            The (m, outputs) values.
        """
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(x, task).")

    def run(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        """Call `evaluate` on behalf of a campaign.

        Args:
            x: (m, d) points in physical units.
            task: The task's name.
            context: Identifies the runs, and receives the causes of missing outputs.

        Returns:
            The (m, outputs) floats, with NaN for an output that is missing from a run.
        """
        return self._call_in_batches(lambda rows: self.evaluate(x[rows].copy(), task), context)

    @cached_property
    def output_row_reader(self) -> OutputReader:
        """Converts this simulator's return values to rows.

        :meta private:
        """
        return OutputReader(self.name, self.outputs, self.curves)

    def check(self) -> None:
        """Raise SetupError if no run could succeed. Called once, before the first batch."""

    def local_modules(self) -> list[ModuleType]:
        """Return the user's modules that must be pickled by value for the actors."""
        return [sys.modules[name] for name in self.local_module_names]

    def identity(self) -> dict[str, Any]:
        """Return JSON data that must not change on resume, beyond the inputs, tasks and outputs."""
        return {}

    def get_fingerprint_roots(self) -> dict[str, Any]:
        """Return the code, values and file digests that determine the results, by name.

        :meta private:
        """
        if type(self).__module__.startswith("redouble.simulators."):
            return {}
        overridden: dict[str, Any] = {
            name: method
            for name, method in (("self.evaluate", self.evaluate), ("self.run", self.run))
            if not getattr(method, "__module__", "").startswith("redouble.simulators.")
        }
        return overridden or {"self": self}

    def describe_output_parsing(self) -> dict[str, Any]:
        """Return JSON data on how each output is parsed. A change on resume gives a warning.

        :meta private:
        """
        return {}

    def recorded_design(self) -> RecordedDesign | None:
        """Return the design of a simulator that replays a table."""
        return None

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Return physical (m, d) points and (m, outputs) values of `task`, if cheap to obtain."""
        return None

    def reference_integral(self, task: str) -> float | None:
        """Return the mean of a `task`'s steering output over the inputs' distribution, if known."""
        return None

    def set_unit_labels(self, units: Mapping[str, str]) -> None:
        """Validate and set `units`.

        :meta private:
        """
        entries = {entry for curve in self.curves.values() for entry in curve.entries}
        scalars = [name for name in self.outputs or () if name not in entries]
        if self.outputs is None and isinstance(units, Mapping):
            scalars = ["y", *(name for name in units if re.fullmatch(r"y\d+", str(name)))]
        coordinates = [curve.along for curve in self.curves.values() if curve.along]
        names = [*self.inputs.names, *scalars, *self.curves, *coordinates]
        self.units = validate_units(units, names)

    def _get_task_index(self, task: str) -> int:
        if task not in self.tasks:
            raise create_unknown_error("task", task, self.tasks)
        return self.tasks.index(task)

    def _read_task_points(self, x: ArrayLike, task: str) -> np.ndarray:
        """Return an (m, d) copy of `x`, which the callee may overwrite. A 1-D `x` is one point."""
        self._get_task_index(task)
        return read_points(x, self.inputs, other_labels=True)

    def _run_standalone(
        self, run: Callable[..., np.ndarray], x: ArrayLike, task: str
    ) -> np.ndarray:
        """Call `run` outside a campaign. A missing output raises, since no journal records it."""
        points = self._read_task_points(x, task)
        # Outside a campaign a point has no index, so its checksum determines its seed.
        indices = np.array([crc32(point.tobytes()) for point in points], dtype=np.int64)
        with default_to_fork():
            y = run(points, task, context := RunContext(indices, 0, None))
        for cause in context.missing.values():
            raise EvaluationError(cause)
        return y

    def _derive_run_seed(self, task: str, index: int, context: RunContext) -> int:
        """Return the seed of run `index`, from 1 to MAX_SEED. A retry gets the same seed."""
        key = (self._get_task_index(task), index)
        state = np.random.SeedSequence(context.seed, spawn_key=key).generate_state(1)
        return 1 + int(state[0]) % MAX_SEED

    def _call_in_batches(self, call: Callable[[slice], Any], context: RunContext) -> np.ndarray:
        """Return the output rows of a user's `call`, which takes a slice of the points.

        With as many points as inputs or outputs, code that transposes the axes returns the expected
        shape but wrong values. A batch of such a size is therefore split.
        """
        reader, blocks = self.output_row_reader, []

        def is_unambiguous(rows: slice) -> bool:
            size = rows.stop - rows.start
            return size <= 1 or size not in {len(self.inputs), *reader.get_ambiguous_sizes()}

        pending = [slice(0, len(context.indices))]
        while pending:
            if is_unambiguous(rows := pending.pop()):
                causes: dict[int, str] = {}
                block = reader.read_rows(call(rows), rows.stop - rows.start, causes)
                if is_unambiguous(rows):  # the first result sets the number of unnamed outputs
                    blocks.append(block)
                    indices = context.indices[rows].tolist()
                    context.missing.update({indices[row]: causes[row] for row in causes})
                    continue
            middle = (rows.start + rows.stop + 1) // 2
            pending += slice(middle, rows.stop), slice(rows.start, middle)
        return reader.stack_rows(blocks)


@contextmanager
def default_to_fork() -> Iterator[None]:
    """Make a simulator's own process pools fork, unless the user's code has chosen spawn.

    Under Python's default, forkserver, a child imports the modules afresh. It then silently lacks
    every global that the script or the simulator has assigned since.
    """
    previous = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn" if previous == "spawn" else "fork", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(previous, force=True)


def parse_task_settings(tasks: Tasks) -> dict[str, dict[str, Any]]:
    """Return each task's settings as JSON data, since a campaign records them."""
    settings = {}
    for task in validate_names("task", tasks):
        values = tasks[task] if isinstance(tasks, Mapping) else {}
        try:
            settings[task] = json.loads(json.dumps({**values}, allow_nan=False))
        except TypeError, ValueError:
            raise SetupError(
                f"The settings of task {task!r} must be a table of plain values, not {values!r}."
            ) from None
    return settings


def require_positive(**settings: float | None) -> None:
    """Raise SetupError unless each setting is None or a finite positive number."""
    for name, value in settings.items():
        if value is not None and not (_is_finite(value) and value > 0):
            raise SetupError(f"{name} must be a positive number, not {value!r}.")


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def validate_costs(
    costs: Sequence[float] | Mapping[str, float], tasks: tuple[str, ...]
) -> tuple[float, ...]:
    if not isinstance(costs, Mapping):
        if not isinstance(costs, Iterable) or len(costs) != len(tasks):
            raise SetupError(f"Give one cost for each of the {len(tasks)} tasks, not {costs!r}.")
        costs = dict(zip(tasks, costs, strict=True))
    require_known("task", costs, tasks, "the costs")
    for task in tasks:
        if task not in costs:
            raise SetupError(f"Task {task!r} has no cost. Give one for every task, or for none.")
        if not _is_finite(costs[task]) or costs[task] <= 0:
            raise SetupError(f"The cost of task {task!r} must be positive, not {costs[task]!r}.")
    return tuple(float(costs[task]) for task in tasks)


def _expand_outputs(declared: list[str | Curve]) -> tuple[tuple[str, ...], dict[str, Curve]]:
    names = [output.name if isinstance(output, Curve) else output for output in declared]
    validate_names("output", names)
    curves = {output.name: output for output in declared if isinstance(output, Curve)}
    groups = (curves[name].entries if name in curves else [name] for name in names)
    return validate_names("output", chain.from_iterable(groups)), infer_curves(names) | curves


def _validate_resources(
    resources: Resources | Mapping[str, Resources], tasks: tuple[str, ...]
) -> Mapping[str, Resources]:
    if isinstance(resources, Resources):
        return dict.fromkeys(tasks, resources)
    require_known("task", resources, tasks, "the resources")
    for task, value in resources.items():
        if not isinstance(value, Resources):
            raise SetupError(f"The resources of task {task!r} must be a Resources, not {value!r}.")
    return dict(resources)


class ExternalSimulator(Simulator):
    """Names the inputs, tasks and outputs of a campaign that is driven by ask and tell.

    Args:
        inputs, tasks, costs, outputs, resources, name, units: as for `Simulator`.

    Example:
        >>> ExternalSimulator(inputs={"temperature": (600, 900)}, outputs=["strength"]).outputs
        ('strength',)
    """

    external = True

    def evaluate(self, x: ArrayLike, task: str) -> NoReturn:
        raise SetupError(f"{self.name} is run elsewhere: use ask and tell.")
