"""Classifies the objects that a simulator refers to, and decomposes those of libraries."""

import ctypes
import hashlib
import inspect
import os
import random
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property
from importlib.metadata import Distribution
from itertools import islice
from numbers import Number
from pathlib import Path
from types import (
    BuiltinFunctionType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from redouble.simulators.introspection.files import is_installed
from redouble.simulators.introspection.syntax import AccessStep

MISSING = object()

_OWN_DIRECTORY = f"{Path(__file__).parents[2]}{os.sep}"
# Their objects are handles and services, whose state differs between processes.
OPAQUE_PACKAGES = {
    *("redouble", "ray", "mlflow", "mpi4py", "matplotlib", "tqdm", "rich"),
    *("_io", "_thread", "asyncio", "concurrent", "logging", "multiprocessing", "os", "queue"),
    *("socket", "subprocess", "tempfile", "threading", "unittest", "uuid", "weakref"),
}
# Of a float's 53 bits. The last ones of a computed constant depend on the CPU and the BLAS.
_COMPARED_BITS = 36
_MAX_ITEMS = 64  # a larger container is one part
_CODE_TYPES = (type, ModuleType, FunctionType, MethodType, BuiltinFunctionType, ctypes.CDLL)
_UNSPLIT_TYPES = (*_CODE_TYPES, Mapping, Enum, list, tuple, set, frozenset, np.ndarray)


def get_package(value: object) -> str:
    """Return the top-level package that defines a class or a function."""
    return str(getattr(value, "__module__", None)).partition(".")[0]


def get_source_file(value: object) -> str | None:
    """Return the file of a function, class or module; "<...>" if it was typed interactively."""
    if isinstance(value, FunctionType):
        return value.__code__.co_filename
    if not isinstance(value, ModuleType):
        value = sys.modules.get(str(getattr(value, "__module__", None)))
    variables = getattr(value, "__dict__", {})
    if variables.get("__name__") == "__main__":
        return variables.get("__file__") or "<interactive>"
    return variables.get("__file__") or next(iter(variables.get("__path__") or ()), None)


def is_own_file(path: str) -> bool:
    """Whether `path` is part of Redouble."""
    return path.startswith(_OWN_DIRECTORY)


def is_user_file(path: str | None) -> bool:
    if not path or is_installed(path) or is_own_file(path) or path.startswith("<frozen"):
        return False
    directories = (entry for entry in map(os.path.abspath, sys.path) if path.startswith(entry))
    return not any(path in _list_installed_files(directory) for directory in directories)


@cache
def _list_installed_files(directory: str) -> frozenset[str]:
    """Return the files that `pip install --target` has put into `directory`."""
    distributions = map(Distribution.at, Path(directory).glob("*.dist-info"))
    return frozenset(f"{directory}/{file}" for item in distributions for file in item.files or ())


def get_items(value: Any) -> dict[str | int, Any] | None:
    """Return the entries of a small dict with text keys, list, vector or DataFrame, or None."""
    is_pandas = get_package(type(value)) == "pandas"
    if isinstance(value, dict) or (is_pandas and hasattr(value, "columns")):
        keys = list(islice(value.keys(), _MAX_ITEMS + 1))
        if len(keys) <= _MAX_ITEMS and all(isinstance(key, str) for key in keys):
            return {key: value[key] for key in keys}
    is_vector = type(value) is list or (type(value) is np.ndarray and value.ndim == 1)
    if is_vector and len(value) <= _MAX_ITEMS and all(isinstance(item, Number) for item in value):
        return dict(enumerate(value))
    return None


def get_library_attributes(value: Any) -> dict[str, Any]:
    """Return the state of a library's object by attribute, or {} if it has no such state."""
    if is_opaque(value) or isinstance(value, _UNSPLIT_TYPES) or is_random_generator(value):
        return {}
    if not (state := get_pickled_state(value)):  # such as a matrix factorisation
        attributes = {}
        for name, descriptor in vars(type(value)).items():
            with suppress(Exception):
                if isinstance(descriptor, GetSetDescriptorType) and name[0] != "_":
                    attributes[name] = getattr(value, name)
        return {name: item for name, item in attributes.items() if getattr(item, "ndim", 0)}
    if len(state) > 1 and isinstance(state[1], dict) and set(map(type, state[1])) == {str}:
        return state[1] | {"__reduce__": [state[0], *state[2:]]}
    return {}


def is_unsplit_object(value: object) -> bool:
    """Whether `value` is a third party's object without Python attributes, as compiled ones are."""
    if get_package(type(value)) in sys.stdlib_module_names:
        return False
    is_special = isinstance(value, (*_UNSPLIT_TYPES, np.ufunc)) or is_random_generator(value)
    return not (is_special or is_opaque(value) or get_library_attributes(value))


def is_opaque(value: object) -> bool:
    return get_package(type(value)) in OPAQUE_PACKAGES or isinstance(value, Iterator)


def is_namespace(value: object) -> bool:
    return isinstance(value, SimpleNamespace | Namespace)


def is_random_generator(value: object) -> bool:
    numpy_types = np.random.Generator, np.random.RandomState, np.random.BitGenerator
    is_torch = (get_package(type(value)), type(value).__name__) == ("torch", "Generator")
    is_seedable = isinstance(value, random.Random) and not isinstance(value, random.SystemRandom)
    return is_torch or is_seedable or isinstance(value, numpy_types)


def get_member(parent: object, step: AccessStep) -> Any:
    """Return `parent`'s attribute or item without running its code, or MISSING.

    A property is returned as a method of `parent`, since its result follows from its code.
    """
    if not step.is_attribute:
        if isinstance(parent, dict):
            return dict.get(parent, step.key, MISSING)
        return (get_items(parent) or {}).get(step.key, MISSING)
    assert isinstance(step.key, str)
    descriptor = inspect.getattr_static(type(parent), step.key, None)
    if isinstance(descriptor, cached_property):
        return MethodType(descriptor.func, parent)
    if isinstance(descriptor, property) and descriptor.fget:
        return MethodType(descriptor.fget, parent)
    value = inspect.getattr_static(parent, step.key, MISSING)
    if isinstance(value, staticmethod):
        return value.__func__
    if isinstance(value, classmethod):
        return MethodType(value.__func__, parent if isinstance(parent, type) else type(parent))
    if value is descriptor and isinstance(value, FunctionType):
        return MethodType(value, parent)
    if value is descriptor and isinstance(value, MemberDescriptorType):
        return getattr(parent, step.key, MISSING)
    return MISSING if value is descriptor and hasattr(type(value), "__get__") else value


def is_cached_property(parent: object, name: str | int) -> bool:
    return isinstance(inspect.getattr_static(type(parent), str(name), None), cached_property)


def get_attributes(value: object) -> dict[str, Any]:
    """Return an instance's attributes and slots, without the results of cached properties."""
    attributes = dict(getattr(value, "__dict__", {}))
    for base in type(value).__mro__:
        for name, member in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(member, MemberDescriptorType):
                attributes[name] = getattr(value, name, None)
    return {name: item for name, item in attributes.items() if not is_cached_property(value, name)}


def get_closure(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    return variables


def get_wrapped_function(value: object) -> Any:
    """Return what a decorator's object wraps, as for functools.cache and numba.njit, or None."""
    if isinstance(value, property | cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    is_wrapper = callable(value) and not isinstance(value, FunctionType | MethodType | type)
    attributes = getattr(value, "__dict__", {}) if is_wrapper else {}
    return attributes.get("__wrapped__") if isinstance(attributes, Mapping) else None


def get_pickled_state(value: Any) -> list[Any]:
    """Return the arguments and the state from which pickle would rebuild a library's object."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a library may raise anything to forbid pickling
        return []
    if isinstance(reduced, str):
        return [reduced]
    return [list(item) if isinstance(item, Iterator) else item for item in reduced[1:5]]


def hash_array(array: np.ndarray) -> str:
    """Return a digest of an array that holds no Python objects."""
    digest = hashlib.sha256(repr(array.shape).encode())
    for block in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], order="C"):
        values = np.ascontiguousarray(block)
        if values.dtype.kind == "f":
            mantissas, exponents = np.frexp(values.astype(float) + 0.0)
            with np.errstate(all="ignore"):
                rounded = np.round(mantissas * 2.0**_COMPARED_BITS) / 2.0**_COMPARED_BITS
                values = np.where(np.isnan(values), np.nan, np.ldexp(rounded, exponents))
        digest.update(values.tobytes())
    return digest.hexdigest()
