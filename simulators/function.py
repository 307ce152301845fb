"""A Python function as a simulator, passed directly or named in a campaign file."""

import importlib
import inspect
import sys
import traceback
from annotationlib import Format
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.base import Resources, RunContext, Simulator, Tasks, parse_task_settings
from redouble.simulators.errors import SetupError, create_unknown_error
from redouble.simulators.inputs import Inputs
from redouble.simulators.outputs import Outputs

_PATH_ATTRIBUTE = "__redouble_file__"


class FunctionSimulator(Simulator):
    """Evaluates `function(x, task)`, where `task` is a name. With one task, `function(x)` will do.

    `x` is one (d,) point in physical units; an integer input is an int in it, and a category is
    its label. The function returns a number, a vector, or anything that labels its parts with the
    outputs' names, such as a dict or a Series. An output that is NaN, None or masked is missing
    from that run. A function with a parameter `seed` gets each run's own seed.

    Args:
        function: The code to run.
        inputs: An `Inputs`, or the map from names to ranges and distributions that it takes.
        tasks: Names, cheapest first, or a map from each name to keyword arguments for `function`.
        costs: The cost of one run of each task, in any unit. By default, its measured seconds.
        outputs: A name for each number that a run gives, or a `Curve` for a vector of them.
        vectorised: Whether `x` is (m, d), and `seed` is (m,). The function then returns (m,),
            (m, outputs), or an (m,) array for each output, in a tuple or by label.
        resources: What one run needs, for all tasks or by task.
        name: The default name of its campaigns. By default, the function's.
        units: Labels for inputs, outputs and curves' coordinates, by name, as for `Simulator`.

    Example:
        >>> def beam(x):
        ...     length, load = x
        ...     return {"moment": load * length, "deflection": load * length**3 / 3}
        >>> inputs = {"length": (1, 4), "load": (5, 20)}
        >>> simulator = FunctionSimulator(beam, inputs=inputs, outputs=["deflection", "moment"])
        >>> simulator.evaluate([[3, 10]], "default").tolist()
        [[90.0, 30.0]]
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        inputs: Inputs | Mapping[str, Any],
        tasks: Tasks = ("default",),
        costs: Sequence[float] | Mapping[str, float] | None = None,
        outputs: Outputs | None = None,
        vectorised: bool = False,
        resources: Resources | Mapping[str, Resources] | None = None,
        name: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not callable(function):
            raise SetupError(f"The simulator must be a function f(x, task), not {function!r}.")
        function_name = getattr(function, "__name__", "")
        name = name or (function_name if function_name.isidentifier() else "function")
        self._keywords = parse_task_settings(tasks)
        super().__init__(
            inputs=inputs,
            tasks=tuple(self._keywords),
            costs=costs,
            outputs=outputs,
            resources=resources,
            name=name,
            units=units,
        )
        self.vectorised = vectorised
        self._function = function
        try:
            # As strings, since an annotation may name what is imported only under TYPE_CHECKING.
            signature = inspect.signature(function, annotation_format=Format.STRING)
        except ValueError:  # compiled functions may have no signature
            signature = inspect.signature(lambda *arguments, **keywords: None)
        parameters = signature.parameters
        # A seed that the function or a task fixes is part of the model, and is not replaced.
        self.takes_run_seed = (
            "seed" in list(parameters)[1:]
            and any(parameters["seed"].default is unset for unset in (None, signature.empty))
            and not any("seed" in values for values in self._keywords.values())
        )
        keywords_identify_task = len(self.tasks) == 1 or any(self._keywords.values())
        needs_no_task = keywords_identify_task and self._binds_all_tasks(signature, "x")
        # In f(x, noisy=False), the task's name would be read as true. If no task is named, any
        # second parameter with a default keeps that default.
        has_option = any(
            second.name != "task"
            and second.default is not second.empty
            and (isinstance(second.default, int | float) or self.tasks == ("default",))
            for second in list(parameters.values())[1:2]
        )
        accepts_task = self._binds_all_tasks(signature, "x", "task")
        self._takes_task = accepts_task and not (needs_no_task and has_option)
        if not self._takes_task and not needs_no_task:
            keys = dict.fromkeys(key for values in self._keywords.values() for key in values)
            raise SetupError(
                f"The function must take ({', '.join(['x', 'task', *keys])}), but {name} takes "
                f"{signature.format(quote_annotation_strings=False)}."
            )

    def identity(self) -> dict[str, Any]:
        return {"values": self._keywords} if any(self._keywords.values()) else {}

    def get_fingerprint_roots(self) -> dict[str, Any]:
        return {"function": self._function} | super().get_fingerprint_roots()

    def _binds_all_tasks(self, signature: inspect.Signature, *arguments: str) -> bool:
        seed = {"seed": 1} if self.takes_run_seed else {}
        try:
            for keywords in self._keywords.values():
                signature.bind(*arguments, **keywords, **seed)
        except TypeError:
            return False
        return True

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._run_standalone(self._evaluate_points, x, task)

    def run(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        if type(self).evaluate is not FunctionSimulator.evaluate:  # a subclass overrides it
            return super().run(x, task, context)
        return self._evaluate_points(x, task, context)

    def _evaluate_points(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        points, indices = self._read_task_points(x, task), context.indices.tolist()
        if not len(points):
            return np.empty((0, len(self.outputs or "y")))
        if self.inputs.labels or self.inputs.integers:
            columns = [column.astype(object) for column in self.inputs.decode(points).values()]
            points = np.column_stack(columns).view(_MixedPoints)

        if self.vectorised:
            return self._call_in_batches(
                lambda rows: self._call_at(points[rows], task, indices[rows], context), context
            )
        y = []
        for row, index in enumerate(indices):
            causes: list[str] = []
            returned = self._call_at(points[row], task, [index], context)
            y.append(self.output_row_reader.read_row(returned, causes))
            if causes:
                context.missing[index] = " ".join(causes)
        return self.output_row_reader.stack_rows(y)

    def _call_at(self, x: np.ndarray, task: str, indices: list[int], context: RunContext) -> Any:
        keywords = self._keywords[task]
        if self.takes_run_seed:
            seeds = [self._derive_run_seed(task, index, context) for index in indices]
            keywords = keywords | {"seed": np.array(seeds) if self.vectorised else seeds[0]}
        if self._takes_task:
            return self._function(x.copy(), task, **keywords)
        return self._function(x.copy(), **keywords)


class _MixedPoints(np.ndarray):
    """Points that hold ints or labels. A slice whose items have one type is a regular array."""

    def __getitem__(self, key: Any) -> Any:
        selection = super().__getitem__(key)
        if isinstance(selection, np.ndarray) and len(types := set(map(type, selection.flat))) == 1:
            return np.asarray(selection).astype(types.pop())
        return selection

    def __array_ufunc__(self, ufunc: Any, method: Any, *operands: Any, **keywords: Any) -> Any:
        arrays = [np.array(x.tolist()) if isinstance(x, _MixedPoints) else x for x in operands]
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        return getattr(ufunc, method)(*arrays, **keywords)


class NamedFunction(FunctionSimulator):
    """Imports the function immediately, so that an import error occurs before any worker starts."""

    def __init__(self, reference: str, base: Path, **options: Any) -> None:
        function, self.local_module_names = import_reference("function", reference, base)
        super().__init__(function, **options)


def import_reference(key: str, reference: str, base: Path) -> tuple[Any, list[str]]:
    """Return the object that a campaign file's `key` names, and its module's name if local."""
    location, _, attribute = reference.rpartition(":")
    if not location or not attribute:
        raise SetupError(f'{key} must be "FILE.py:NAME" or "MODULE:NAME", not {reference!r}.')
    if location.endswith(".py"):
        path = (base / Path(location).expanduser()).resolve()
        directory, module = path.parent, _import_file(path)
    else:
        directory, module = base.resolve(), _import_module(location, base.resolve())
    try:
        target = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        names = [name for name, value in vars(module).items() if callable(value)]
        raise create_unknown_error(key, attribute, names, location) from None
    is_local = _is_defined_in(module, directory / module.__name__.partition(".")[0])
    return target, [module.__name__] if is_local else []


def _is_defined_in(module: ModuleType, stem: Path) -> bool:
    """Whether the module is the file `stem`.py, or is in the package `stem`."""
    file = getattr(module, "__file__", None) or ""
    return file == f"{stem}.py" or Path(file).is_relative_to(stem)


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise SetupError(f"{path} does not exist.")
    if "." in path.stem or path.stem == "redouble":
        raise SetupError(f"{path} cannot be imported under that name. Rename the file.")
    if getattr(sys.modules.get(path.stem), _PATH_ATTRIBUTE, path) != path:
        del sys.modules[path.stem]  # another campaign's file of the same name
    module = _import_module(path.stem, path.parent)
    if not _is_defined_in(module, path.with_suffix("")):
        raise SetupError(f"{path} has the name of the module {path.stem!r}. Rename the file.")
    setattr(module, _PATH_ATTRIBUTE, path)
    return module


def _import_module(name: str, directory: Path) -> ModuleType:
    sys.path.insert(0, str(directory))
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        location = ""
        for frame in traceback.extract_tb(error.__traceback__):
            if Path(frame.filename).is_relative_to(directory) and frame.filename != __file__:
                location = f" at line {frame.lineno} of {frame.filename}"
        cause = f"{type(error).__name__}: {error}"
        raise SetupError(f"Importing {name} failed{location}: {cause}") from None
    finally:
        # Move the directory to the end of the path: the function can still import its sibling
        # modules, which cannot shadow the modules that the campaign imports later.
        sys.path.remove(str(directory))
        if str(directory) not in sys.path:
            sys.path.append(str(directory))
