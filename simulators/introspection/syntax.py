"""Reads Python source: its digest, and the variables that a function reads and writes."""

import ast
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from redouble.simulators.introspection.parts import compute_digest

# Environment variables that differ between two jobs or hosts, or that hold a credential.
PER_PROCESS_VARIABLE = re.compile(
    r"(SLURM|PBS|LSB|LSF|RAY|OMPI?|PMIX?|MKL|OPENBLAS|CUDA|XDG)_\w+"
    r"|TMP(DIR)?|TEMP|SCRATCH|HOME|PWD|USER|HOSTNAME|DISPLAY|\w*PATH"
)
_PER_PROCESS_FUNCTION = re.compile(
    r"(time|monotonic|perf_counter)(_ns)?|(utc)?now|today|ctime|asctime|strftime|uuid[1467]"
    r"|mk[ds]temp|gettempdir|(Named)?Temporary(Directory|File)|getp?pid|gethostname|getuser"
    r"|(process_)?cpu_count|sched_getaffinity|getcwd|cwd|home|token_hex"
)
_CONVERSION_FUNCTION = re.compile(
    r"str|int|float|len|min|max|format|Path|join(path)?|fspath|resolve|isoformat|timestamp"
)
_MUTATING_METHOD = re.compile(
    r"append(left)?|extend|insert|add|update|setdefault|pop(item|left)?|remove|discard|clear|fill"
)
_IGNORED_FIELDS = {"ctx", "annotation", "returns", "type_comment", "type_params", "kind", "simple"}

type FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


class AccessStep(NamedTuple):
    """An attribute, or a subscript whose key is a literal string or integer."""

    key: str | int
    is_attribute: bool

    def __str__(self) -> str:
        return f".{self.key}" if self.is_attribute else f"[{self.key!r}]"


class Access(NamedTuple):
    """An expression such as `config.mesh["size"]`, and what a function does with it."""

    root: str
    steps: tuple[AccessStep, ...] = ()
    mode: Literal["read", "assign", "mutate"] = "read"
    ignores_order: bool = False  # the result is the same if the items are permuted

    def __str__(self) -> str:
        return self.root + "".join(map(str, self.steps))


@lru_cache(maxsize=64)
def parse_source(source: str | bytes) -> ast.Module | None:
    """Return the syntax tree, which callers must not modify, or None if it is not Python."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except SyntaxError, ValueError, RecursionError:
        return None


def hash_syntax(*nodes: ast.AST, local_indices: Mapping[ast.AST, int] | None = None) -> str:
    """Return a digest that ignores comments, layout, docstrings, annotations and Python's version.

    Empty fields are omitted, since a later Python may add fields to a node. The variables in
    `local_indices` count by their index, and not by their name.
    """
    tokens: list[object] = []
    pending: list[object] = list(nodes)
    while pending:  # a generated formula can be deeper than the recursion limit
        node = pending.pop()
        if isinstance(node, ast.AnnAssign) and node.value:
            node = ast.Assign([node.target], node.value)
        if isinstance(node, list):
            items = [item for item in node if not _is_no_operation(item)]
            tokens.append(len(items))
            pending += items
        elif isinstance(node, ast.AST):
            fields = {
                name: value
                for name, value in sorted(ast.iter_fields(node), key=lambda field: field[0])
                if name not in _IGNORED_FIELDS and value is not None and value != []
            }
            if local_indices and node in local_indices:
                fields = {"local": local_indices[node]}
            tokens.append((type(node).__name__, *fields))
            pending += fields.values()
        else:
            tokens.append(node)
    return compute_digest(tokens)


def _is_no_operation(node: object) -> bool:
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_docstring or isinstance(node, ast.Pass)


def find_accesses(
    node: ast.AST, ignores_order: Callable[[ast.AST], bool] = lambda _: False
) -> Iterator[Access]:
    """Yield each longest chain of attributes and literal keys that starts at a variable."""
    pending = [node]
    while pending:
        match current := pending.pop():
            case ast.Call(func=ast.Attribute(value=receiver, attr=method)) if (
                _MUTATING_METHOD.fullmatch(method) and (access := _parse_chain(receiver))
            ):
                yield access._replace(mode="mutate")
            case ast.Name() | ast.Attribute() | ast.Subscript():
                is_read = isinstance(current.ctx, ast.Load)
                if access := _parse_chain(current):
                    if is_read:
                        yield access._replace(ignores_order=ignores_order(current))
                    else:
                        yield access._replace(mode="assign")
                    continue
                if not is_read and (access := _parse_chain(getattr(current, "value"))):  # noqa: B009
                    yield access._replace(mode="mutate")
        pending += reversed(list(ast.iter_child_nodes(current)))


def _parse_chain(node: ast.AST) -> Access | None:
    match node:
        case ast.Name(id=name):
            return Access(name)
        case ast.Attribute(value=parent, attr=key):
            step = AccessStep(key, is_attribute=True)
        case ast.Subscript(value=parent, slice=ast.Constant(value=str() | int() as index)):
            step = AccessStep(index, is_attribute=False)
        case _:
            return None
    access = _parse_chain(parent)
    return access and access._replace(steps=(*access.steps, step))


def find_imports(node: ast.AST) -> Iterator[str]:
    """Yield the dotted names that may be modules. A relative one keeps its leading dots."""
    for child in ast.walk(node):
        match child:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                package = "." * level + (f"{module}." if module else "")
                yield from (package + alias.name for alias in aliases)
            case ast.Call(args=[ast.Constant(value=str(name)), *_]):
                if _get_last_name(child.func) in ("import_module", "__import__"):
                    yield name


def get_environment_variable(node: ast.AST) -> str | None:
    """Return NAME if `node` is `os.environ[NAME]`, `os.environ.get(NAME)` or `os.getenv(NAME)`."""
    match node:
        case (
            ast.Subscript(value=source, slice=ast.Constant(value=str(name)), ctx=ast.Load())
            | ast.Call(func=ast.Attribute(source, "get"), args=[ast.Constant(value=str(name)), *_])
            | ast.Call(func=source, args=[ast.Constant(value=str(name)), *_])
        ) if _get_last_name(source) in ("environ", "getenv"):
            return name
    return None


def find_initialisers(tree: ast.Module, name: str) -> list[ast.stmt]:
    """Return the top-level assignments to the variable `name`, or to a part of it."""
    return [
        statement
        for statement in tree.body
        if isinstance(statement, ast.Assign | ast.AnnAssign)
        and any(use.root == name and use.mode != "read" for use in find_accesses(statement))
    ]


@lru_cache(maxsize=64)
def find_per_process_names(tree: ast.Module) -> frozenset[str]:
    """Return the variables, attributes and keys that only ever hold a value of this process.

    Examples are a time stamp, a temporary directory, a CPU count and a job's id.
    """
    bindings = _find_bindings(tree)
    names: set[str] = set()

    def is_per_process(node: ast.AST | None) -> bool:
        if node is None:
            return False
        if variable := get_environment_variable(node):
            return bool(PER_PROCESS_VARIABLE.fullmatch(variable))
        match node:
            case ast.Call(func=function, args=arguments):
                name = _get_last_name(function) or ""
                if _CONVERSION_FUNCTION.fullmatch(name):
                    return any(map(is_per_process, [function, *arguments]))
                return bool(_PER_PROCESS_FUNCTION.fullmatch(name))
            case ast.Name(id=name):
                return name in names
            case ast.Attribute(value=parent, attr=name):
                return name in names or is_per_process(parent)
            case ast.BinOp() | ast.BoolOp() | ast.JoinedStr() | ast.FormattedValue():
                return any(map(is_per_process, ast.iter_child_nodes(node)))
            case ast.Subscript(value=parent):
                return is_per_process(parent)
        return False

    while added := {
        name for name in bindings.keys() - names if all(map(is_per_process, bindings[name]))
    }:
        names |= added
    return frozenset(names)


def _find_bindings(tree: ast.Module) -> dict[str, list[ast.AST | None]]:
    """Return the expressions that are bound to each name. None stands for an unknown one."""
    bindings: dict[str, list[ast.AST | None]] = defaultdict(list)
    assigned: dict[ast.AST, ast.AST | None] = {}
    for node in ast.walk(tree):  # a statement comes before its targets
        match node:
            case ast.Assign(targets=targets, value=value):
                assigned |= dict.fromkeys(targets, value)
            case ast.AnnAssign(target, _, value) | ast.withitem(value, ast.expr() as target):
                assigned[target] = value
            case ast.Name(name, ast.Store()) | ast.Attribute(_, name, ast.Store()):
                bindings[name].append(assigned.get(node))
            case ast.keyword(arg=str(name), value=value):
                bindings[name].append(value)
            case ast.Dict(keys=keys, values=values):
                for key, value in zip(keys, values, strict=True):
                    if isinstance(key, ast.Constant) and isinstance(key.value, str):
                        bindings[key.value].append(value)
            case ast.arg(arg=name):
                bindings[name].append(None)
    return bindings


def _get_last_name(node: ast.AST) -> str | None:
    return getattr(node, "attr", None) or getattr(node, "id", None)


def find_strings(node: ast.AST) -> Iterator[str]:
    """Yield the literal strings, other than docstrings."""
    for parent in ast.walk(node):
        for child in () if isinstance(parent, ast.Expr) else ast.iter_child_nodes(parent):
            if isinstance(child, ast.Constant) and isinstance(child.value, str):
                yield child.value
