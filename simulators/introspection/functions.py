"""Describes the code of a loaded function, from its source where that matches the bytecode."""

import ast
import dis
import inspect
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from types import CodeType

from redouble.simulators.introspection import syntax
from redouble.simulators.introspection.ordering import OrderAnalysis
from redouble.simulators.introspection.parts import compute_digest
from redouble.simulators.introspection.syntax import Access, FunctionNode

# The compiler emits these or not, depending on line breaks and on the module's imports.
_LAYOUT_OPERATIONS = {"NOP", "NOT_TAKEN", "EXTENDED_ARG", "PUSH_NULL", "RESUME"}
_GLOBAL_OPERATIONS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")
# These look local variables up by name, as `numexpr.evaluate` and `DataFrame.query` do.
_FRAME_READERS = {"locals", "vars", "dir", "eval", "exec", "evaluate", "query", "f_locals"}


@dataclass(frozen=True)
class FunctionCode:
    """What a function's code is, and what it refers to."""

    digests: tuple[str, ...]  # with the names of its local variables, and then without them
    accesses: tuple[Access, ...]  # of globals, closure variables and the first parameter
    imports: tuple[str, ...]
    strings: tuple[str, ...]  # the literal ones, any of which may name a file
    environment_variables: tuple[str, ...] = ()
    module_tree: ast.Module | None = None  # of the file or the notebook cell that defines it
    definition: FunctionNode | None = None  # None without matching source


def describe_code(code: CodeType) -> FunctionCode:
    """Without matching source, the digest is of the bytecode, and holds for one Python only."""
    return _describe_code(code, _parse_defining_source(code))


def hash_without_local_names(tree: ast.Module) -> str:
    """Return a digest of a whole module that is the same after renaming local variables."""
    bodies = [tree.body, *(node.body for node in tree.body if isinstance(node, ast.ClassDef))]
    local_indices: dict[ast.AST, int] = {}
    for node in chain.from_iterable(bodies):
        with suppress(SyntaxError, RecursionError):
            if isinstance(node, ast.FunctionDef):
                code = _compile_definition(_strip_definition(node), ())
                local_indices |= _index_local_variables(node, code)
    return syntax.hash_syntax(tree, local_indices=local_indices)


def _index_local_variables(node: FunctionNode, code: CodeType) -> dict[ast.AST, int]:
    """Number the variables of `node`, which compiles to `code`, whose names mean nothing else.

    Parameters after the first keep their names, because a caller may give them as keywords.
    """
    blocks = list(_walk_code(code))
    if any(_FRAME_READERS.intersection(block.co_names) for block in blocks):
        return {}
    instructions = [item for block in blocks for item in dis.get_instructions(block)]
    fixed = {*_find_arguments(instructions, *_GLOBAL_OPERATIONS, "STORE_NAME"), *code.co_freevars}
    first_parameter = [] if node.args.kwarg else [*node.args.posonlyargs, *node.args.args][:1]
    occurrences: dict[ast.AST, str] = {item: item.arg for item in first_parameter}
    body = node.body if isinstance(node.body, list) else [node.body]
    parameters = (item for item in ast.iter_child_nodes(node.args) if item not in occurrences)
    for item in (item for part in (*parameters, *body) for item in ast.walk(part)):
        if isinstance(item, ast.Name):
            occurrences[item] = item.id
        elif isinstance(item, ast.Global | ast.Nonlocal):
            fixed.update(item.names)
        elif not isinstance(item, ast.Attribute | ast.keyword | ast.Constant):
            # Such as a parameter, an import, or the name of an inner function.
            texts = (text for _, text in ast.iter_fields(item) if isinstance(text, str))
            fixed.update(text.partition(".")[0] for text in texts)
    variables = {name for block in blocks for name in (*block.co_varnames, *block.co_cellvars)}
    indices: dict[str, int] = {}
    return {
        item: indices.setdefault(name, len(indices))
        for item, name in occurrences.items()
        if name in variables and name not in fixed
    }


@lru_cache(maxsize=1024)
def _describe_code(code: CodeType, tree: ast.Module | None) -> FunctionCode:
    instructions = [item for block in _walk_code(code) for item in dis.get_instructions(block)]
    global_names = _find_arguments(instructions, *_GLOBAL_OPERATIONS)
    roots = dict.fromkeys([*global_names, *code.co_freevars, *code.co_varnames[:1]])
    strings = tuple(_find_strings(instructions))
    if tree and (node := _find_definition(tree, code)):
        accesses = syntax.find_accesses(node, OrderAnalysis(node, tree).ignores_order)
        unnamed = syntax.hash_syntax(node, local_indices=_index_local_variables(node, code))
        variables = filter(None, map(syntax.get_environment_variable, ast.walk(node)))
        return FunctionCode(
            digests=(syntax.hash_syntax(node), unnamed),
            accesses=tuple(use for use in accesses if use.root in roots),
            imports=tuple(syntax.find_imports(node)),
            strings=strings,
            environment_variables=tuple(variables),
            module_tree=tree,
            definition=node,
        )
    assigned = _find_arguments(instructions, "STORE_GLOBAL", "STORE_DEREF")
    return FunctionCode(
        digests=(_hash_bytecode(code),),
        accesses=tuple(Access(key, (), "assign" if key in assigned else "read") for key in roots),
        imports=tuple(_find_arguments(instructions, "IMPORT_NAME")),
        strings=strings,
        module_tree=tree,
    )


def _find_arguments(instructions: list[dis.Instruction], *operations: str) -> list[str]:
    return [item.argval for item in instructions if item.opname in operations]


def _walk_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and constant.co_name != "__annotate__":
            yield from _walk_code(constant)


def _find_strings(instructions: list[dis.Instruction]) -> Iterator[str]:
    for instruction in instructions:
        if instruction.opname == "LOAD_CONST":
            value = instruction.argval
            items = value if isinstance(value, tuple) else [value]
            yield from (item for item in items if isinstance(item, str))


def _parse_defining_source(code: CodeType) -> ast.Module | None:
    try:
        lines = inspect.findsource(code)[0]  # it also knows `python -c` and the REPL
    except OSError:
        lines = linecache.getlines(code.co_filename)
    return syntax.parse_source("".join(lines)) if lines else None


@lru_cache(maxsize=64)
def _list_definitions(tree: ast.Module) -> list[FunctionNode]:
    kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def _find_definition(tree: ast.Module, code: CodeType) -> FunctionNode | None:
    """Return the node that compiles to `code`. The file may have been edited since its import."""
    definitions = _list_definitions(tree)
    candidates = [node for node in definitions if getattr(node, "name", "<lambda>") == code.co_name]
    expected = _hash_bytecode(code)
    for node in sorted(candidates, key=lambda node: abs(node.lineno - code.co_firstlineno)):
        node = _strip_definition(node)
        with suppress(SyntaxError, RecursionError):
            if _hash_bytecode(_compile_definition(node, code.co_freevars)) == expected:
                return node
    return None


def _strip_definition(node: FunctionNode) -> FunctionNode:
    """Return a copy without the name, decorators and defaults, which the function object has."""
    node = copy(node)
    node.args = copy(node.args)
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    if not isinstance(node, ast.Lambda):
        node.name, node.decorator_list = "<function>", []
    return node


def _compile_definition(node: FunctionNode, closure_names: tuple[str, ...]) -> CodeType:
    module = ast.parse(f"def outer({', '.join(closure_names)}): pass")
    outer = module.body[0]
    assert isinstance(outer, ast.FunctionDef)
    outer.body = [ast.copy_location(ast.Expr(node), node) if isinstance(node, ast.Lambda) else node]
    with warnings.catch_warnings(action="ignore"):
        compiled = compile(module, "<fingerprint>", "exec", dont_inherit=True)
    return list(_walk_code(compiled))[2]  # after the module and `outer`


def _hash_bytecode(code: CodeType) -> str:
    operations: list[tuple[str, object]] = []
    index_at_offset = {}
    jumps = []
    for instruction in dis.get_instructions(code):
        index_at_offset[instruction.offset] = len(operations)
        name = instruction.opname.replace("_BORROW", "").replace("_CHECK", "")
        value = instruction.argval
        if name in _LAYOUT_OPERATIONS:
            continue
        if name.count("_FAST") == 2:  # two instructions on one line are merged
            first, second, _ = name.split("FAST")
            operations += [(f"{first}FAST", value[0]), (f"{second[1:]}FAST", value[1])]
        elif instruction.jump_target is not None:
            jumps.append(instruction.jump_target)
            operations.append((name, None))
        elif isinstance(value, CodeType):
            operations.append((name, value.co_name == "__annotate__" or _hash_bytecode(value)))
        else:
            is_set = isinstance(value, frozenset)
            operations.append((name, sorted(map(repr, value)) if is_set else value))
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return compute_digest(parameters, operations, [index_at_offset[offset] for offset in jumps])
