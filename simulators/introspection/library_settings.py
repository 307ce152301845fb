"""Finds the variables of installed libraries that the user's code sets, as `mp.dps = 50` does."""

import ast
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from importlib.util import resolve_name
from types import ModuleType
from typing import Any, NamedTuple

from redouble.simulators.introspection import objects, syntax
from redouble.simulators.introspection.syntax import Access, AccessStep

# Beside the opaque ones: these hold a process's own state, or affect only what is displayed.
_IGNORED_PACKAGES = {"sys", "builtins", "warnings", "redouble", "IPython", "plotly", "bokeh"}


class LibrarySetting(NamedTuple):
    """A variable, attribute or item that is reached from a top-level package, and its value."""

    target: Access
    value: Any
    module_name: str  # the one to import, which may be a submodule of `target.root`

    def apply(self) -> None:
        """Give this process's copy of the library the same value."""
        import_module(self.module_name)
        *steps, last = self.target.steps
        parent = _resolve_steps(self.target.root, steps)[0]
        if self.target.mode == "mutate":
            _read_step(parent, last).update(self.value)
        elif last.is_attribute:
            with suppress(AttributeError):  # read-only, so the script has not set it either
                setattr(parent, str(last.key), self.value)
        else:
            parent[last.key] = self.value


def find_library_settings(
    trees: Iterable[ast.Module], excluded_names: set[str]
) -> Iterator[LibrarySetting]:
    """Yield what the sources `trees` set, other than `excluded_names`, with its current value."""
    targets = {target for tree in trees for target in find_imported_targets(tree, tree)}
    for target in sorted(targets, key=lambda target: (str(target), target.mode)):
        is_ignored = (
            target.root in _IGNORED_PACKAGES | objects.OPAQUE_PACKAGES
            or any(step.key == "display" for step in target.steps)
            or objects.is_user_file(objects.get_source_file(sys.modules.get(target.root)))
        )
        if not is_ignored and str(target) not in excluded_names:
            with suppress(Exception):  # the statement was not executed, or a property raises
                value, module_name = _resolve_steps(target.root, target.steps)
                if target.mode == "assign" or isinstance(value, dict):
                    yield LibrarySetting(target, value, module_name)


def list_user_sources(namespaces: Iterable[dict[str, Any]]) -> list[ast.Module]:
    """Return the sources of the script, of the modules `namespaces`, and of their imports."""
    main = vars(sys.modules["__main__"])
    trees = list(map(syntax.parse_source, main.get("_ih", ())))  # a notebook's executed cells
    pending, visited = [main, *namespaces], set()
    while pending:
        file = str((variables := pending.pop()).get("__file__") or "")
        if file in visited or not objects.is_user_file(file) or not os.path.isfile(file):
            continue
        visited.add(file)
        with suppress(OSError), open(file, "rb") as source:
            trees.append(tree := syntax.parse_source(source.read()))
            for name in _list_imports(tree) if tree else ():
                with suppress(ImportError):
                    name = resolve_name(name, variables.get("__package__"))
                    modules = sys.modules.get(name), sys.modules.get(name.rpartition(".")[0])
                    pending += [vars(item) for item in modules if isinstance(item, ModuleType)]
    return list(filter(None, trees))


@lru_cache(maxsize=256)
def find_imported_targets(code: ast.AST, module: ast.Module) -> tuple[Access, ...]:
    """Return what `code` modifies in the objects that `module` imports, by their full names."""
    aliases, accesses = _find_aliases(module), list(syntax.find_accesses(code))
    for node in ast.walk(code):
        match node:
            case ast.Call(ast.Name(id="setattr"), [parent, ast.Constant(value=str(key)), _]):
                accesses += syntax.find_accesses(ast.Attribute(parent, key, ast.Store()))
    return tuple(
        Access(origin.root, (*origin.steps, *access.steps), access.mode)
        for access in accesses
        if access.mode != "read" and (access.steps or access.mode == "mutate")
        for origin in aliases.get(access.root, ())
    )


@lru_cache(maxsize=64)
def _list_imports(tree: ast.Module) -> list[str]:
    return list(syntax.find_imports(tree))


@lru_cache(maxsize=64)
def _find_aliases(tree: ast.Module) -> dict[str, list[Access]]:
    """Return what each name that an absolute import binds may refer to."""
    aliases: dict[str, list[Access]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            for alias in node.names:
                name = alias.asname or alias.name.partition(".")[0]
                if isinstance(node, ast.ImportFrom):
                    dotted_name = f"{node.module}.{alias.name}"
                else:
                    dotted_name = alias.name if alias.asname else name
                root, *keys = dotted_name.split(".")
                steps = tuple(AccessStep(key, is_attribute=True) for key in keys)
                aliases.setdefault(name, []).append(Access(root, steps))
    return aliases


def _resolve_steps(package: str, steps: Iterable[AccessStep]) -> tuple[Any, str]:
    """Return the value at `steps` of the loaded `package`, and the last module on the way."""
    value, module_name = sys.modules[package], package
    for step in steps:
        module_name = value.__name__ if isinstance(value, ModuleType) else module_name
        value = _read_step(value, step)
    return value, module_name


def _read_step(parent: Any, step: AccessStep) -> Any:
    return getattr(parent, str(step.key)) if step.is_attribute else parent[step.key]
