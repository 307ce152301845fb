"""A simulator's fingerprint: what its code refers to, and what the script set up before any run."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from redouble.simulators.introspection import files, initial_values, objects, syntax
from redouble.simulators.introspection.library_settings import (
    LibrarySetting,
    find_library_settings,
    list_user_sources,
)
from redouble.simulators.introspection.ordering import find_enumerated_names
from redouble.simulators.introspection.parts import Fingerprint, FingerprintPart, compute_digest
from redouble.simulators.introspection.walker import GlobalVariable, Scope, Walker


@dataclass(frozen=True)
class Dependencies:
    """What a simulator's results depend on."""

    fingerprint: Fingerprint
    random_generators: list[Any]  # those that runs draw from, other than the libraries' global ones
    library_settings: list[LibrarySetting]


def find_dependencies(simulator: Any, *, is_hashed: bool = True) -> Dependencies:
    """Inspect what `simulator.get_fingerprint_roots()` returns, without running any of it.

    Without `is_hashed`, no array or data file is read, and the fingerprint is invalid.
    """
    walker = Walker(is_hashed)
    roots = simulator.get_fingerprint_roots()
    walker.add_user_packages(roots.values())
    for name, value in roots.items():
        walker.add_value(name, value, Scope(Path.cwd()))
    if all(isinstance(value, FingerprintPart) for value in roots.values()):  # no Python code
        return Dependencies(walker.get_fingerprint(), [], [])
    trees = list_user_sources(walker.namespaces)
    settings = list(find_library_settings(trees, walker.run_targets))
    if is_hashed:
        # These come last and replace no part, because a value that is reached twice is named by
        # its first path, on which stored campaigns rely.
        parts = dict(walker.parts)
        _add_initial_values(walker, trees)
        _add_library_settings(walker, settings, trees)
        _add_key_orders(walker, trees)
        walker.parts |= parts
        _add_unordered_digests(walker)
    return Dependencies(walker.get_fingerprint(), list(walker.generators.values()), settings)


def _add_key_orders(walker: Walker, trees: list[ast.Module]) -> None:
    """A dict's own digest ignores the order of its keys, which matters where it is enumerated."""
    for key in sorted(set().union(*map(find_enumerated_names, trees))):
        for variables in walker.namespaces:
            name, value = walker.get_prefix(variables) + key, variables.get(key)
            if isinstance(value, dict) and name in walker.parts and set(map(type, value)) == {str}:
                walker.set_part(f"{name}#order", "value", *value, label=f"the order of {name}")


def _add_library_settings(
    walker: Walker, settings: list[LibrarySetting], trees: list[ast.Module]
) -> None:
    per_process_names = frozenset().union(*map(syntax.find_per_process_names, trees))
    main_file = files.get_main_file()
    directory = main_file.parent if main_file else Path.cwd()
    scope = Scope(directory, per_process_names, is_called=False, is_cached=True)
    for target, value, _ in settings:
        walker.add_value(str(target), value, scope, str(target.steps[-1].key))
    names = list(dict.fromkeys(str(setting.target) for setting in settings))
    label = f"the list of library variables that are set (now {', '.join(names) or 'empty'})"
    walker.set_part(":library settings", "code", names, label=label)


def _add_initial_values(walker: Walker, trees: list[ast.Module]) -> None:
    """Runs may modify a matrix or a compiled object, and its current value is then not compared."""
    if not (candidates := dict(walker.mutable_values)):
        return
    nondeterministic_names = initial_values.find_nondeterministic_names(trees)
    for name, (value, scope) in candidates.items():
        is_modified = name in walker.assigned
        words = re.findall(r"\w+", name)
        is_reproducible = name not in walker.rebound and nondeterministic_names.isdisjoint(words)
        with suppress(Exception):  # a proxy may raise anything when it is inspected
            if objects.get_items(value) is not None and not is_modified:
                continue  # a short vector, which is compared entry by entry
            is_readable = initial_values.is_matrix(value) or objects.get_pickled_state(value)
            if is_readable and is_reproducible:
                digest = compute_digest(walker.hash_value(value, f"{name}:first", scope))
                digests = dict.fromkeys([initial_values.get_first_digest(value, digest), digest])
                part = FingerprintPart("value", f"the value of {name}", tuple(digests))
                walker.parts[f"{name}:first"] = part
            elif (is_modified or not is_readable) and name in walker.global_variables:
                _add_constructors(walker, name, walker.global_variables[name])


def _add_constructors(walker: Walker, name: str, variable: GlobalVariable) -> None:
    """Record the statements that build a global, and the values that they read."""
    statements = initial_values.find_constructors(variable.tree, variable.key)
    digest = syntax.hash_syntax(*statements)
    walker.set_part(f"{name}:constructors", "code", digest, label=f"the initial value of {name}")
    scope = replace(variable.scope, is_called=False, is_cached=True)
    prefix = walker.get_prefix(variable.namespace)
    for access in (use for node in statements for use in syntax.find_accesses(node)):
        if access.root in variable.namespace and access.root != variable.key:
            walker.add_access(prefix + access.root, variable.namespace[access.root], access, scope)


def _add_unordered_digests(walker: Walker) -> None:
    """Where no use of a sequence depends on its order, any permutation is an equivalent form."""
    for name, (value, scope) in list(walker.unordered.items()):
        if id(value) not in walker.ordered_ids:
            items = sorted(repr(walker.hash_value(item, f"{name}#", scope)) for item in value)
            digest = compute_digest(type(value).__name__, items)
            entry_names = (f"{name}[{index}]" for index in objects.get_items(value) or ())
            for key in walker.parts.keys() & {name, f"{name}:first", *entry_names}:
                part = walker.parts[key]
                walker.parts[key] = part._replace(digests=(*part.digests, digest))
