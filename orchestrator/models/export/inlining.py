"""Replaces a module's imports from Redouble with the definitions that they refer to.

An exported predictor thus reads points with the surrogate's own code. That code must run on
Python 3.8 with NumPy alone, apart from its signatures' annotations, which are removed.
"""

import ast
from functools import cache
from importlib import import_module
from inspect import getsource


@cache
def build_standalone_source(module_name: str) -> str:
    """Return the module's source with Redouble's imports inlined. The first line is unchanged."""
    lines = getsource(import_module(module_name)).splitlines(keepends=True)
    imports = list(filter(_is_redouble_import, _parse_module(module_name)))
    statements: dict[str, None] = {}  # ordered so that dependencies come first
    for statement in imports:
        for name in _list_bound_names(statement):
            _collect_definition(module_name, name, statements)
    new_statements = (text for text in statements if f"{text}\n" not in lines)
    ordered = sorted(new_statements, key=lambda text: not text.startswith(("import ", "from ")))
    definitions = [text if "\n" not in text else f"\n\n{text}\n\n" for text in ordered]
    inlined = "\n".join(definitions).replace("\n" * 5, "\n" * 3)
    head, tail = lines[: imports[0].lineno - 1], lines[imports[-1].end_lineno :]
    return "".join([*head, inlined, "\n", *tail])


def _collect_definition(module_name: str, name: str, statements: dict[str, None]) -> None:
    """Add the source that defines the global `name`. A builtin or a local name adds nothing."""
    for statement in _parse_module(module_name):
        if name not in _list_bound_names(statement):
            continue
        if _is_redouble_import(statement):
            _collect_definition(statement.module, name, statements)  # type: ignore[attr-defined]
        elif isinstance(statement, ast.ImportFrom):
            statements[f"from {statement.module} import {name}"] = None
        elif (text := ast.unparse(statement)) not in statements:
            if isinstance(statement, ast.FunctionDef):  # it may be recursive, and binds names late
                statements[text] = None
            used_names = (node.id for node in ast.walk(statement) if isinstance(node, ast.Name))
            for used_name in dict.fromkeys(used_names):
                if used_name != name:
                    _collect_definition(module_name, used_name, statements)
            statements[text] = None


@cache
def _parse_module(module_name: str) -> list[ast.stmt]:
    """Return the module's top-level statements, without the annotations of functions."""
    tree = ast.parse(getsource(import_module(module_name)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            node.returns = None
        elif isinstance(node, ast.arg):
            node.annotation = None
    return tree.body


def _is_redouble_import(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.ImportFrom) and str(statement.module).startswith("redouble.")


def _list_bound_names(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.Import(names=aliases) | ast.ImportFrom(names=aliases):
            return [alias.asname or alias.name for alias in aliases]
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Assign([ast.Name(name)]):
            return [name]
    return []
