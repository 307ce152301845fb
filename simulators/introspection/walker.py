"""Follows a simulator's code to every function, constant and file that it refers to."""

import ast
import ctypes
import os
import re
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from enum import Enum
from functools import cache
from importlib.util import resolve_name
from numbers import Number
from pathlib import Path, PurePath
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import numpy as np

from redouble.simulators.introspection import files, initial_values, objects, syntax
from redouble.simulators.introspection.functions import FunctionCode, describe_code
from redouble.simulators.introspection.library_settings import find_imported_targets
from redouble.simulators.introspection.objects import MISSING
from redouble.simulators.introspection.parts import (
    Fingerprint,
    FingerprintPart,
    PartKind,
    compute_digest,
)
from redouble.simulators.introspection.syntax import Access, AccessStep

_MAX_SHORT_LIST = 64  # a longer list of floats is hashed as an array
_MAX_DEPTH = 60  # within Python's recursion limit
_MAX_PATH_LENGTH = 1024
_MAX_UNORDERED_LENGTH = 10_000
_CREDENTIAL_NAME = re.compile(r"(?i).*(passw|secret|token|api_?key|licen[cs]e).*")
_CONTAINER_TYPES = (dict, list, Set, deque, np.ndarray)
_SEQUENCE_TYPES = (list, tuple, np.ndarray)
# Campaigns store these for the module `redouble`, from a wheel and from an editable install.
_OWN_MODULE_DIGESTS = ("2863c6259a6ad0f0", "df78b17cb2ed3288")
_SCALAR_TYPES = (NoneType, Number, str, bytes, PurePath, date, np.generic)


@dataclass(frozen=True)
class Scope:
    """The code from which a value was reached."""

    directory: Path  # of its source file
    per_process_names: frozenset[str] = frozenset()
    is_called: bool = True  # False for a method that is included only because its class is
    is_cached: bool = False  # it runs once in a process


@dataclass(frozen=True)
class GlobalVariable:
    """A global that a function refers to, with the source and the globals of its module."""

    key: str
    tree: ast.Module
    namespace: dict[str, Any]
    scope: Scope


class Walker:
    """Names each part by the expression that reaches it, such as `config.mesh['size']`."""

    def __init__(self, is_hashed: bool) -> None:
        self.generators: dict[int, Any] = {}
        self._is_hashed = is_hashed
        self.parts: Fingerprint = {}
        self.assigned: set[str] = set()
        self._mutated: set[str] = set()
        self._visited: dict[object, tuple[str, object]] = {}  # the object keeps its id in use
        self._digests: dict[int, tuple[str, object]] = {}
        self._prefixes: dict[int, str] = {}  # by the id of a module's globals
        self._user_packages: set[str] = set()
        self._directories: list[str] = []  # that the values so far have named
        self._find_module_names = cache(_find_module_names)  # each file is read once in a walk
        self._depth = 0
        self.namespaces: list[dict[str, Any]] = []  # the globals of each function
        self.run_targets: set[str] = set()  # what runs set in imported modules
        self.rebound: set[str] = set()  # assigned as a whole, and not item by item
        self.mutable_values: dict[str, tuple[Any, Scope]] = {}  # matrices and compiled objects
        self.global_variables: dict[str, GlobalVariable] = {}
        self.unordered: dict[str, tuple[Any, Scope]] = {}  # read in a way that ignores order
        self.ordered_ids: set[int] = set()  # of the sequences that are reached in any other way
        self._current_unordered: object = MISSING

    def add_user_packages(self, roots: Any) -> None:
        """Treat the package that defines the simulator as the user's, even if it is installed."""
        for root in (item for item in roots if isinstance(item, FunctionType | MethodType)):
            file = objects.get_source_file(getattr(root, "__func__", root)) or ""
            package = objects.get_package(root)
            if files.is_installed(file) and not objects.is_own_file(file):
                self._user_packages |= {package} - sys.stdlib_module_names

    def get_fingerprint(self) -> Fingerprint:
        children = tuple(f"{name}{separator}" for name in self.assigned for separator in ".[#")
        modified = self.assigned | self._mutated
        return {
            name: part
            for name, part in self.parts.items()
            if name not in modified and not name.startswith(children)
        }

    def add_value(self, name: str, value: Any, scope: Scope, key: str = "") -> None:
        """Record `value` and what it refers to. `key` is the last component of `name`."""
        if isinstance(value, FingerprintPart):
            self.parts[name] = value
        elif isinstance(value, _SCALAR_TYPES):
            if key not in scope.per_process_names:
                self._add_scalar(name, value, scope, key)
        elif self._depth < _MAX_DEPTH:
            with self._descend():
                try:
                    self._add_object(name, value, scope)
                except Exception:  # a proxy may raise anything when it is inspected
                    self.set_part(name, "value", type(value).__name__)

    def _add_object(self, name: str, value: Any, scope: Scope) -> None:
        self._record_order_use(value)
        is_method = isinstance(value, MethodType)
        function = value.__func__ if is_method else value
        identity = id(function), id(value.__self__) if is_method else 0
        visit = identity, scope.is_called, scope.is_cached
        if visit in self._visited:
            if (first_name := self._visited[visit][0]) != name:
                self.set_part(name, "value", "alias", first_name)
            return
        self._visited[visit] = name, value
        if initial_values.is_matrix(value):
            self.mutable_values.setdefault(name, (value, scope))
        if isinstance(function, FunctionType) and self._is_user_code(function):
            self._add_function(name, function, value.__self__ if is_method else MISSING, scope)
        elif value is sys.modules["redouble"]:
            self.parts[name] = FingerprintPart("value", f"the value of {name}", _OWN_MODULE_DIGESTS)
        elif (wrapped := objects.get_wrapped_function(value)) is not None:
            is_cached = scope.is_cached or hasattr(value, "cache_info")
            self.add_value(name, wrapped, replace(scope, is_cached=is_cached))
        elif (members := self._get_members(value)) is not None:
            self.set_part(name, "value", type(value).__name__, sorted(map(str, members)))
            is_code = isinstance(value, type | ModuleType)
            inner = replace(scope, is_called=scope.is_called and not is_code)
            if self._is_user_code(type(value)):
                names = self._find_module_names(sys.modules.get(type(value).__module__))
                inner = replace(inner, per_process_names=scope.per_process_names | names)
            for step in sorted(members):
                self.add_value(f"{name}{step}", members[step], inner, str(step.key))
            if callable(value) and not isinstance(value, type):
                self.add_access(name, value, Access("", (AccessStep("__call__", True),)), scope)
        elif attributes := objects.get_library_attributes(value):
            # A solver object keeps its results beside its parameters, and only they are excluded.
            self.set_part(name, "value", type(value).__name__)
            for key in sorted(attributes):
                self._digests.clear()
                self._digests[id(value)] = "cycle", value
                digest = self.hash_value(attributes[key], f"{name}.{key}", scope)
                self.set_part(f"{name}.{key}", "value", digest)
        else:
            is_text_list = type(value) in (list, tuple) and set(map(type, value)) == {str}
            label = f"the value of {name}, or its order" if is_text_list else ""
            self.set_part(name, "value", self.hash_value(value, name, scope), label=label)
            if objects.is_unsplit_object(value):
                self.mutable_values.setdefault(name, (value, scope))

    def _record_order_use(self, value: Any) -> None:
        if isinstance(value, _SEQUENCE_TYPES) and value is not self._current_unordered:
            self.ordered_ids.add(id(value))

    def _get_members(self, value: Any) -> dict[AccessStep, Any] | None:
        """Return the parts of an object that is recorded member by member."""
        if (items := objects.get_items(value)) is not None:
            return {AccessStep(key, False): item for key, item in items.items()}
        if isinstance(value, ModuleType) and self._is_user_code(value):
            members = {key: member for key, member in vars(value).items() if key[:2] != "__"}
        elif isinstance(value, type) and self._is_user_code(value):
            members = {
                key: member
                for base in reversed(list(filter(self._is_user_code, value.__mro__)))
                for key, member in vars(base).items()
                if _is_defined_member(key, member)
            }
        elif isinstance(value, type | Enum | dict | list | tuple | Set | np.ndarray):
            return None
        elif objects.is_namespace(value):
            members = vars(value)
        elif self._is_user_code(type(value)):
            excluded = getattr(type(value), "FINGERPRINT_EXCLUSIONS", ())
            aliases = getattr(type(value), "FINGERPRINT_ALIASES", {})
            attributes = objects.get_attributes(value).items()
            members = {aliases.get(k, k): member for k, member in attributes if k not in excluded}
            members["__class__"] = type(value)
        elif hasattr(type(value), "get_fingerprint_roots"):
            members = value.get_fingerprint_roots()
        else:
            return None
        return {AccessStep(key, True): member for key, member in members.items()}

    def _add_function(self, name: str, function: FunctionType, owner: Any, outer: Scope) -> None:
        code, file = describe_code(function.__code__), function.__code__.co_filename
        is_first = not self._prefixes
        prefix = self.get_prefix(function.__globals__)
        scope = Scope(
            Path(file).absolute().parent,
            syntax.find_per_process_names(code.module_tree) if code.module_tree else frozenset(),
            outer.is_called,
            outer.is_cached,
        )
        # Workers import a module from its file, even if that was edited after the driver did.
        is_stale = not code.definition and function.__globals__.get("__name__") != "__main__"
        file_digest = is_stale and code.module_tree and syntax.hash_syntax(code.module_tree)
        location = f" in {Path(file).name}" if os.path.isfile(file) else ""
        label = f"the code of {function.__qualname__.rpartition('<locals>.')[2]}{location}"
        digests = (compute_digest(digest, prefix, file_digest) for digest in code.digests)
        self.parts[name] = FingerprintPart("code", label, tuple(dict.fromkeys(digests)))
        self.namespaces.append(function.__globals__)
        if scope.is_called and code.definition and code.module_tree:
            targets = find_imported_targets(code.definition, code.module_tree)
            self.run_targets.update(map(str, targets))

        local_prefix = "" if is_first else f"{name}."
        parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
        defaults = dict(zip(parameters[::-1], (function.__defaults__ or ())[::-1], strict=False))
        defaults |= function.__kwdefaults__ or {}
        label = f"the defaults of {name}"
        self.set_part(f"{name}:defaults", "value", sorted(defaults), label=label)
        variables = {key: (prefix + key, item) for key, item in function.__globals__.copy().items()}
        for key, member in (objects.get_closure(function) | defaults).items():
            variables[key] = local_prefix + key, member
        if parameters and owner is not MISSING:
            variables[parameters[0]] = self._get_owner_name(name, owner), owner
        elif parameters and parameters[0] not in defaults:
            variables.pop(parameters[0], None)
        for access in (*code.accesses, *map(Access, defaults)):
            if access.root in variables and access.root != "__class__":
                self.add_access(*variables[access.root], access, scope)
                if code.module_tree and access.root in function.__globals__:
                    self.global_variables[prefix + access.root] = GlobalVariable(
                        access.root, code.module_tree, function.__globals__, scope
                    )
                if access.mode != "read" and code.module_tree:
                    self._add_initialiser(variables[access.root][0], access.root, code)
        if "__class__" in function.__code__.co_freevars and owner is not MISSING:  # super()
            self._add_overridden_methods(name, function, owner, scope)
        self._add_external_inputs(name, function, code, scope)

    def _get_owner_name(self, method_name: str, owner: object) -> str:
        default = method_name.rpartition(".")[0] or "self"
        return self._visited.setdefault(("owner", id(owner)), (default, owner))[0]

    def _add_overridden_methods(
        self, name: str, function: FunctionType, owner: Any, scope: Scope
    ) -> None:
        for index, base in enumerate(type(owner).__mro__):
            for key in function.__code__.co_names:
                if isinstance(method := vars(base).get(key), FunctionType):
                    self.add_value(f"{name}:{index}:{key}", MethodType(method, owner), scope)

    def _add_initialiser(self, name: str, variable: str, code: FunctionCode) -> None:
        """The value of a variable that runs modify is not compared, so its source is."""
        assert code.module_tree
        digest = syntax.hash_syntax(*syntax.find_initialisers(code.module_tree, variable))
        self.set_part(f"{name}:initial", "code", digest, label=f"the initial value of {name}")

    def add_access(self, name: str, value: Any, access: Access, scope: Scope) -> None:
        key, steps, parent_name = access.root, list(access.steps), name
        while steps:
            step, is_target = steps[0], access.mode == "assign" and len(steps) == 1
            if not (self._is_transparent(value) or (is_target and _has_named_parts(value, step))):
                break
            member = objects.get_member(value, step)
            if member is MISSING and not is_target:
                break
            if step.key in getattr(type(value), "FINGERPRINT_EXCLUSIONS", ()):
                return
            if objects.is_cached_property(value, step.key):
                scope = replace(scope, is_cached=True)
            if isinstance(value, ModuleType):
                self.set_part(name, "value", "module", value.__name__)
                scope = replace(scope, per_process_names=self._find_module_names(value))
            parent_name = name if objects.get_items(value) is not None else ""
            name, value, key = f"{name}{step}", member, str(steps.pop(0).key)
        if access.mode == "read":
            if access.ignores_order and not steps and _is_short_sequence(value):
                self.unordered[name], self._current_unordered = (value, scope), value
            self.add_value(name, value, scope, key)
            self._current_unordered = MISSING
        elif scope.is_called and access.mode == "assign" and not steps:
            self.assigned.add(name)
            self.rebound.add(name)
            self._mutated.add(parent_name)  # the assignment may add a key
            if value is not MISSING and objects.is_random_generator(value):
                self.add_value(name, value, scope)
        elif scope.is_called and (access.mode == "assign" or isinstance(value, _CONTAINER_TYPES)):
            is_vector = isinstance(value, list | np.ndarray)  # any of its entries may change
            (self.assigned if is_vector else self._mutated).add(name)

    def _add_external_inputs(
        self, name: str, function: FunctionType, code: FunctionCode, scope: Scope
    ) -> None:
        """Record the environment variables, files and modules that the code names."""
        for variable in code.environment_variables:
            text = os.environ.get(variable)
            if text and not (syntax.PER_PROCESS_VARIABLE.fullmatch(variable) or text[0] == "/"):
                self._add_scalar(f"${variable}", text, scope, variable)
        for index, text in enumerate(code.strings):
            self._add_files(name, text, scope)
            if re.fullmatch(r"[\w./\- ]+\.[A-Za-z]\w*", text):  # as in DATA / "steel" / "e.txt"
                for directory in (str(scope.directory), os.getcwd(), *self._directories):
                    for start in range(max(index - 2, 0), index + 1):
                        components = code.strings[start : index + 1]
                        self._add_files(name, os.path.join(directory, *components), scope)
        directories = [Path(path).absolute() for path in sys.path if not files.is_installed(path)]
        for module_name in code.imports:
            if module_name.startswith("."):
                module_name = resolve_name(module_name, function.__globals__.get("__package__"))
            for path in files.find_module_files(module_name, directories):
                if objects.is_user_file(str(path)) and path != files.get_main_file():
                    self._add_file(f"import {module_name}", path)
            parent = module_name.rpartition(".")[0]
            module = sys.modules.get(module_name) or sys.modules.get(parent)
            if module and module.__name__ != "__main__" and self._is_user_code(module):
                self._add_module_constants(module, scope)

    def _add_module_constants(self, module: ModuleType, outer: Scope) -> None:
        """A module that a function imports may already be loaded, and the script may modify it."""
        scope = Scope(outer.directory, self._find_module_names(module))
        for key, value in sorted(vars(module).items(), key=lambda item: item[0]):
            if objects.is_random_generator(value) or isinstance(value, Number):
                self.add_value(f"{module.__name__}.{key}", value, scope, key)

    def _add_scalar(self, name: str, value: Any, scope: Scope, key: str) -> None:
        label = f"the value of {name}"
        if isinstance(value, str | bytes) and _CREDENTIAL_NAME.fullmatch(key):
            return
        digests = [compute_digest(self.hash_value(value, name, scope))]
        if isinstance(value, str | PurePath) and os.path.isabs(value):
            paths = os.fspath(value), os.path.relpath(value, scope.directory)
            digests += map(compute_digest, paths)
        if isinstance(value, str | PurePath) and os.path.isdir(value):
            self._directories.append(os.path.abspath(value))
        number_text = str(value)[:30] if isinstance(value, Number | np.bool_ | None) else None
        self.parts[name] = FingerprintPart("value", label, tuple(digests), number_text)

    def hash_value(self, value: Any, name: str, scope: Scope) -> object:
        """Return plain data that stands for `value`. The user's objects get their own parts."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | PurePath):
            self._add_files(name, os.fspath(value), scope)
            return files.normalise_paths(os.fspath(value), [scope.directory])
        if isinstance(value, float):
            return f"{value:.13g}"
        if type(value) in (NoneType, bool, int, complex, bytes):
            return hex(value) if isinstance(value, int) and abs(value) > 1e13 else repr(value)
        self._record_order_use(value)
        if id(value) not in self._digests and self._depth < _MAX_DEPTH:
            self._digests[id(value)] = "cycle", value
            with self._descend():
                contents = self._hash_contents(value, name, scope)
            self._digests[id(value)] = compute_digest(type(value).__name__, contents), value
        elif objects.is_random_generator(value):
            self._hash_contents(value, name, scope)
        return self._digests.get(id(value), ("deep",))[0]

    def _hash_contents(self, value: Any, name: str, scope: Scope) -> object:
        def hash_items(items: Any) -> list[object]:
            return [self.hash_value(item, f"{name}#{i}", scope) for i, item in enumerate(items)]

        if objects.is_random_generator(value):
            if not scope.is_cached:  # a one-time draw must be the same on every worker
                self.generators[id(value)] = value
            return None
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return value.shape, hash_items(value.ravel().tolist())
            return self._is_hashed and objects.hash_array(np.asarray(value))
        if isinstance(value, list | tuple):
            if len(value) > _MAX_SHORT_LIST and set(map(type, value)) == {float}:
                return objects.hash_array(np.array(value))
            return hash_items([*value, type(value)] if self._is_user_code(type(value)) else value)
        if isinstance(value, Set):  # whose order depends on the process
            return sorted(repr(self.hash_value(item, f"{name}#", scope)) for item in value)
        if isinstance(value, dict):
            return sorted(map(repr, hash_items(list(value.items()))))
        if isinstance(value, Enum):
            return value.name, hash_items([value.value])
        function = getattr(value, "__func__", value) if isinstance(value, MethodType) else value
        is_code = isinstance(function, FunctionType | type | ModuleType)
        is_wrapper = objects.get_wrapped_function(value) is not None
        if (
            self._is_user_code(function if is_code else type(value))
            or is_wrapper
            or (not is_code and self._get_members(value) is not None)
        ):
            self.add_value(f"{name}#", value, scope)
            return None
        return hash_items(self._get_library_state(value, name))

    def _get_library_state(self, value: Any, name: str) -> list[Any]:
        """A library's code counts by its name. A shared library of the user's counts as a file."""
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, ctypes.CDLL):
            self._add_file(name, Path(value._name or ""))
            return []
        if isinstance(value, MethodType | BuiltinFunctionType):
            owner = None if isinstance(value.__self__, ModuleType) else value.__self__
            return [getattr(value, "__name__", ""), owner]
        if isinstance(value, FunctionType | type):
            closure = objects.get_closure(value) if isinstance(value, FunctionType) else {}
            # Stored digests name Redouble's subpackage, such as "simulators", as the package.
            package = str(value.__module__).removeprefix("redouble.").partition(".")[0]
            return [package, value.__name__, *closure.values()]
        if isinstance(value, np.ufunc):
            return [value.__name__]
        if objects.get_package(type(value)) == "h5py":
            self._add_file(name, Path(value.file.filename))
            return [value.name]
        if objects.is_opaque(value):
            return []
        if isinstance(value, Mapping):
            return [dict(value)]
        return objects.get_pickled_state(value) or [objects.get_library_attributes(value)]

    def _add_files(self, name: str, text: str, scope: Scope) -> None:
        """Record files that `text` names, beside the source file or in the working directory."""
        if not self._is_hashed or len(text) > _MAX_PATH_LENGTH or not re.search(r"[./]\w", text):
            return
        for word in files.split_words(text):
            paths = (directory / word for directory in (scope.directory, Path.cwd()))
            path = next(filter(os.path.isfile, paths), None)
            if path and objects.is_user_file(str(path)) and not _is_loaded_or_system(path):
                self._add_file(name, path)

    def _add_file(self, name: str, path: Path) -> None:
        for file_name, part in files.describe_file(path).items() if self._is_hashed else ():
            self.parts[f"{name}:{file_name}"] = part

    def set_part(self, name: str, kind: PartKind, *items: object, label: str = "") -> None:
        label = label or f"the value of {re.sub(r'#\d*', '', name)}"
        self.parts.setdefault(name, FingerprintPart(kind, label, (compute_digest(*items),)))

    def get_prefix(self, variables: dict[str, Any]) -> str:
        """The simulator's own module has none, since it may be `__main__` or be imported."""
        prefix = f"{variables.get('__name__')}." if self._prefixes else ""
        return self._prefixes.setdefault(id(variables), prefix)

    def _is_user_code(self, value: Any) -> bool:
        """Whether a function, class or module is the user's code."""
        is_module = isinstance(value, ModuleType)
        package = value.__name__.partition(".")[0] if is_module else objects.get_package(value)
        file = objects.get_source_file(value)
        return package in self._user_packages or objects.is_user_file(file)

    def _is_transparent(self, value: Any) -> bool:
        """Whether reading one member of `value` leaves its other members out of the fingerprint."""
        if isinstance(value, dict) or objects.is_namespace(value):
            return True
        return self._is_user_code(value if isinstance(value, ModuleType | type) else type(value))

    @contextmanager
    def _descend(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1


def _is_short_sequence(value: Any) -> bool:
    """A longer one would take too long to hash item by item."""
    is_vector = type(value) in (list, tuple) or (type(value) is np.ndarray and value.ndim == 1)
    return is_vector and len(value) <= _MAX_UNORDERED_LENGTH


def _has_named_parts(value: Any, step: AccessStep) -> bool:
    """Whether an assignment to `step` of a library's object leaves its other parts comparable."""
    if step.is_attribute:
        return step.key in objects.get_library_attributes(value)
    return objects.get_items(value) is not None


def _is_defined_member(name: str, member: object) -> bool:
    """Whether the user wrote a class's member, as opposed to Python, a dataclass or an ABC."""
    function = objects.get_wrapped_function(member) or member
    if isinstance(function, FunctionType):
        return "annotate" not in name and not (
            name[:2] == "__" and function.__code__.co_filename == "<string>"
        )
    return not (name[:2] == "__" or name == "_abc_impl" or hasattr(type(member), "__set__"))


def _find_module_names(module: ModuleType | None) -> frozenset[str]:
    file = Path(objects.get_source_file(module) or "")
    tree = syntax.parse_source(file.read_bytes()) if os.path.isfile(file) else None
    return syntax.find_per_process_names(tree) if tree else frozenset()


def _is_loaded_or_system(path: Path) -> bool:
    """Whether `path` is a module, which counts by the parts in use, or a file of the system."""
    module = sys.modules.get(path.stem)
    is_loaded = path == files.get_main_file() or getattr(module, "__file__", None) == str(path)
    return is_loaded or files.is_system_file(path)
