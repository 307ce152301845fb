"""The value that a matrix or a compiled object had before any run of this process modified it."""

import ast
import re
import weakref
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import product
from numbers import Number
from typing import Any

import numpy as np

from redouble.simulators.introspection import objects

# Uninitialised memory and unseeded draws differ between two processes of one script.
_NONDETERMINISTIC_FUNCTION = re.compile(
    r"empty(_like)?|ndarray|rand(n|int|om\w*)?(_like)?|(standard_)?normal|uniform|default_rng"
)

_first_digests: dict[int, tuple[str, object]] = {}  # by id, with the object or its finaliser


def is_matrix(value: Any) -> bool:
    """Whether `value` is an array, a sparse matrix, or a list of lists of numbers."""
    if type(value) is list:
        return bool(value) and all(
            type(row) is list and all(isinstance(item, Number) for item in row) for row in value
        )
    is_sparse = objects.get_package(type(value)) == "scipy" and hasattr(type(value), "nnz")
    return is_sparse or isinstance(value, np.ndarray)


def get_first_digest(value: object, digest: str) -> str:
    """Return the `digest` of this process's first call for the object `value`."""
    if id(value) not in _first_digests:
        try:
            reference: object = weakref.finalize(value, _first_digests.pop, id(value))
        except TypeError:  # it has no weak references, so keep its id in use
            reference = value
        _first_digests[id(value)] = digest, reference
    return _first_digests[id(value)][0]


def find_nondeterministic_names(trees: Iterable[ast.Module]) -> set[str]:
    """Return the variables, attributes, keys and functions that may give `np.empty` or a draw."""
    bindings = [binding for tree in trees for binding in _list_bindings(tree)]
    names = {
        name for _, used in bindings for name in used if _NONDETERMINISTIC_FUNCTION.fullmatch(name)
    }
    while added := {name for name, used in bindings if name not in names and used & names}:
        names |= added
    return names


def find_constructors(tree: ast.Module, variable: str) -> list[ast.stmt]:
    """Return the module-level statements that assign to `variable`, or call one of its methods."""
    statements: list[ast.stmt] = []
    pending: list[ast.AST] = list(tree.body)
    while pending:
        match node := pending.pop():
            case ast.Assign() | ast.AnnAssign():
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                if any(variable in _list_names(target) for target in targets):
                    statements.append(node)
            case ast.Expr(ast.Call(ast.Attribute(ast.Name(id=name)))) if name == variable:
                statements.append(node)
            case ast.If() | ast.For() | ast.While() | ast.With() | ast.Try():
                pending += ast.iter_child_nodes(node)
    return statements


@lru_cache(maxsize=64)
def _list_bindings(tree: ast.Module) -> list[tuple[str, set[str]]]:
    """Return each name that is bound, with the names in the expression that it is bound to."""
    return [(name, _list_names(value)) for name, value in _walk_bindings(tree) if name != "self"]


def _walk_bindings(tree: ast.Module) -> Iterator[tuple[str, ast.AST]]:
    parameters = {
        node.name: [name for item in ast.walk(node) if (name := _get_parameter_name(item))]
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(id=callee), arguments):
                yield from product(parameters.get(callee, ()), arguments)
            case ast.arguments(args=positional, kwonlyargs=keyword_only):
                names = (parameter.arg for parameter in (*positional, *keyword_only))
                yield from product(names, filter(None, [*node.defaults, *node.kw_defaults]))
            case ast.Assign() | ast.AnnAssign() | ast.AugAssign() if node.value:
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    yield from ((name, node.value) for name in _list_names(target))
            case ast.keyword(arg=str(name), value=value):
                yield name, value
            case ast.FunctionDef(name=name):
                yield from ((name, item) for item in ast.walk(node) if isinstance(item, ast.Return))


def _get_parameter_name(node: ast.AST) -> str | None:
    """A dataclass's fields are parameters too."""
    if isinstance(node, ast.AnnAssign):
        return getattr(node.target, "id", None)
    return node.arg if isinstance(node, ast.arg) else None


def _list_names(code: ast.AST) -> set[str]:
    names = (getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(code))
    return set(filter(None, names))
