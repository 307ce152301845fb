"""Serialises a simulator for workers that cannot read the driver's files.

Lambdas, closures and the driver script's own definitions are pickled by value. The user's modules
are sent as source and imported as usual, then given the values that the driver's copies hold, so
that `model.SCALE = 2` in the script reaches the workers. So does `library.TOL = 2`.
"""

import io
import multiprocessing
import os
import pickle
import sys
from annotationlib import Format, ForwardRef, get_annotations
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.abc import SourceLoader
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from numbers import Number
from pathlib import Path
from types import FunctionType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from redouble.orchestrator.dispatch.evaluator import Evaluator
from redouble.orchestrator.errors import CampaignError
from redouble.simulators.introspection.files import is_installed
from redouble.simulators.introspection.fingerprint import find_dependencies

_EXCLUDED_MODULES = {"redouble", "__main__", "__mp_main__", "sitecustomize"}
_CONTAINER_TYPES = (tuple, list, dict, set, SimpleNamespace, np.ndarray)
_DATA_TYPES = (NoneType, Number, str, bytes, Path, *_CONTAINER_TYPES)
_MAX_UNIMPORTED_BYTES = 2**24


@dataclass(frozen=True)
class _Source(SourceLoader):
    path: str  # on the driver, so that tracebacks and `__file__` point there
    text: bytes
    values: dict[str, bytes] = field(default_factory=dict)  # pickled globals

    def get_filename(self, name: str | None = None) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self.text if path == self.path else Path(path).read_bytes()

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for name, pickled in self.values.items():
            current = vars(module).get(name)
            if name in vars(module) and _try_pickle(current) == pickled:
                continue  # the driver did not change it, and other objects may refer to this one
            value = pickle.loads(pickled)
            if isinstance(current, dict) and isinstance(value, dict):
                current.clear()  # in place: a default argument may be the same object
                current.update(value)
            else:
                setattr(module, name, value)


@dataclass(frozen=True)
class WorkerPayload:
    pickled: bytes
    sources: dict[str, _Source]
    search_path: list[str]
    working_directory: str
    library_settings: tuple[bytes, ...] = ()  # each is a pickled LibrarySetting

    def unpack(self) -> Evaluator:
        """Call `install` on a worker, in the driver's working directory if that is accessible."""
        with suppress(OSError):
            os.chdir(self.working_directory)
        evaluator = self.install()
        # multiprocessing copies this dict into each new Process, and a child that is not forked
        # unpickles it before its target.
        multiprocessing.current_process()._config["redouble"] = _ChildSetup(self)  # type: ignore[attr-defined]
        return evaluator

    def install(self) -> Evaluator:
        """Give this process the driver's modules and `__main__`, and rebuild the evaluator."""
        sys.path += [entry for entry in self.search_path if entry not in sys.path]
        sys.meta_path.insert(0, self)
        unpickler = pickle.Unpickler(io.BytesIO(self.pickled))
        evaluator = unpickler.load()
        definitions = unpickler.load()
        # A process pool in the function finds the script's helpers by name, in __main__. It has
        # no file, so that no child runs the script, and with it the campaign, again.
        main = ModuleType("__main__")
        vars(main).update(definitions, __worker_main__=sys.modules["__main__"])
        sys.modules["__main__"] = sys.modules["__mp_main__"] = main
        for setting in self.library_settings:
            with suppress(ModuleNotFoundError):  # then no run uses the library here
                pickle.loads(setting).apply()
        return evaluator

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if source := self.sources.get(name):
            return spec_from_file_location(name, source.path, loader=source)
        for submodule, source in self.sources.items():
            if submodule.startswith(f"{name}."):  # a namespace package
                depth = submodule.count(".") - name.count(".") - (not source.is_package(submodule))
                spec = ModuleSpec(name, None, is_package=True)
                spec.submodule_search_locations = [*map(str, Path(source.path).parents)][depth:][:1]
                return spec
        return None


@dataclass(frozen=True)
class _ChildSetup:
    """Installs `payload` when unpickled in a child of a spawn or forkserver process pool."""

    payload: WorkerPayload

    def __reduce__(self) -> tuple[Any, ...]:
        return _set_up_child, (self.payload,)


def _set_up_child(payload: WorkerPayload) -> _ChildSetup:
    with suppress(Exception):  # a Ray reference loads only on a worker; the modules still arrive
        payload.install()
    return _ChildSetup(payload)


def _create_pickler(file: io.BytesIO, base_class: Any = cloudpickle.Pickler) -> Any:
    """Return a cloudpickle Pickler of `base_class` that copes with deferred annotations."""

    class Pickler(base_class):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, ForwardRef):  # it holds all the globals of its module
                return ForwardRef, (value.__forward_arg__,)
            # cloudpickle evaluates a function's annotations, and keeps only those of a class
            # that have been evaluated already.
            is_local_class = isinstance(value, type) and (
                value.__module__ == "__main__" or "<locals>" in value.__qualname__
            )
            if is_local_class or isinstance(value, FunctionType):
                try:
                    _ = value.__annotations__
                except Exception:  # as for a name that is imported only under TYPE_CHECKING
                    value.__annotations__ = get_annotations(value, format=Format.STRING)
            return super().reducer_override(value)

    return Pickler(file)


def build_payload(evaluator: Evaluator, pickler_class: Any = cloudpickle.Pickler) -> WorkerPayload:
    """Return everything that a worker needs to rebuild `evaluator`."""
    main, data = sys.modules["__main__"], io.BytesIO()
    pickler = _create_pickler(data, pickler_class)
    try:
        pickler.dump(evaluator)
        memo = pickler.memo.copy()
        definitions = {
            name: value
            for name, value in vars(main).copy().items()
            if isinstance(value, type | FunctionType) and value.__module__ == "__main__"
            if id(value) in memo
        }
        # With the same memo, these unpickle to the same objects that the function refers to.
        pickler.dump(definitions)
    except Exception as error:
        raise CampaignError(
            f"The simulator cannot be sent to the workers: {error}. Open files, locks and "
            "connections inside the function, or use workers=0."
        ) from None
    declared = evaluator.simulator.local_modules()
    modules = {**dict(_find_user_modules()), **{module.__name__: module for module in declared}}
    sources = {}
    for name, module in modules.items():
        with suppress(OSError):
            path = os.path.abspath(str(module.__file__))
            sources[name] = _Source(path, Path(path).read_bytes(), _pickle_globals(module, modules))
    # A function may import a sibling module only when it is called.
    budget = _MAX_UNIMPORTED_BYTES
    for name, file in _find_sibling_modules([main, *declared]):
        with suppress(OSError):
            if name not in sys.modules and (budget := budget - file.stat().st_size) > 0:
                sources[name] = _Source(str(file), file.read_bytes())
    search_path = [os.path.abspath(entry) for entry in sys.path if not is_installed(entry)]
    settings = find_dependencies(evaluator.simulator, is_hashed=False).library_settings
    pickled_settings = tuple(filter(None, map(_try_pickle, settings)))
    return WorkerPayload(data.getvalue(), sources, search_path, os.getcwd(), pickled_settings)


def _find_user_modules() -> Iterator[tuple[str, ModuleType]]:
    files = {
        name: file
        for name, module in sys.modules.copy().items()
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        if os.path.isabs(file) and not is_installed(file)
    }
    # Source is unusable without its extension modules, so such a package must be on the worker.
    compiled = [name for name, file in files.items() if file.endswith(tuple(EXTENSION_SUFFIXES))]
    excluded = _EXCLUDED_MODULES | {name.partition(".")[0] for name in compiled}
    for name, file in files.items():
        if file.endswith(".py") and name.partition(".")[0] not in excluded:
            yield name, sys.modules[name]


def _pickle_globals(module: ModuleType, user_modules: Container[str]) -> dict[str, bytes]:
    """Pickle the globals that a script might have changed: data, and the user's own objects."""
    values = {}
    for name, value in vars(module).copy().items():
        if hasattr(sys, name) and value is getattr(sys, name):
            continue  # such as float_info, of which each process has its own
        if callable(value):
            is_included = getattr(value, "__module__", None) == "__main__"
        else:
            is_user_type = (owner := type(value).__module__) == "__main__" or owner in user_modules
            is_included = is_user_type or isinstance(value, _DATA_TYPES)
        if is_included and not name.startswith("__") and (pickled := _try_pickle(value)):
            values[name] = pickled
    return values


def _try_pickle(value: object) -> bytes | None:
    with suppress(Exception):  # the worker then keeps the value from its own import
        _create_pickler(data := io.BytesIO()).dump(value)
        return data.getvalue()
    return None


def _find_sibling_modules(modules: list[Any]) -> Iterator[tuple[str, Path]]:
    """Yield the name and file of each module that is importable from beside `modules`."""
    # An interactive session has no script, and imports from the working directory.
    files = (getattr(module, "__file__", None) or "prompt" for module in modules)
    importable = {os.path.realpath(entry) for entry in sys.path if not is_installed(entry)}
    for directory in {Path(file).resolve().parent for file in files}:
        if str(directory) not in importable:
            continue
        packages = [marker.parent for marker in directory.glob("*/__init__.py")]
        nested = (file for package in packages for file in package.rglob("*.py"))
        for file in (*directory.glob("*.py"), *nested):
            parts = file.relative_to(directory).with_suffix("").parts
            if parts[0] not in _EXCLUDED_MODULES and parts[0] not in sys.stdlib_module_names:
                yield ".".join(parts).removesuffix(".__init__"), file
