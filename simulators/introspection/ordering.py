"""Finds the expressions of a function whose order of items provably cannot affect its result.

A list that is made from a set has another order in each process. That is harmless in
`sum(W[name] for name in NAMES)`, but makes another simulator of `dict(zip(NAMES, x))`.
"""

import ast
import re
from collections.abc import Iterable

from redouble.simulators.introspection.syntax import FunctionNode

_REDUCTION = re.compile(
    r"len|sorted|(frozen)?set|(np\.|numpy\.)?(sum|min|max|any|all)"
    r"|(np|numpy)\.(mean|median|std|var|prod)|math\.(fsum|prod)"
)
_COPY = re.compile(r"list|tuple|(np|numpy)\.(as)?array")
_PURE_FUNCTION = re.compile(
    rf"{_REDUCTION.pattern}|{_COPY.pattern}|abs|round|pow|float|int|str|bool|ord|range|zip"
    r"|enumerate|math\.\w+|(np|numpy)\.(a?(rc)?(sin|cos|tan)h?|exp|log\d*|sqrt|abs|power|clip)"
    r"|.+\.(get|lower|upper|startswith|endswith|count|index)"
)
# A function, a space and its argument.
_ENUMERATION = re.compile(
    rf"(zip|enumerate) \w+(\.(keys|values|items))?|({_COPY.pattern}) \w+\.values"
)
_COMPREHENSIONS = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


class OrderAnalysis:
    """Reports False wherever it cannot prove that the order is irrelevant."""

    def __init__(self, function: FunctionNode, module: ast.Module) -> None:
        self._nodes = list(ast.walk(function))
        self._parents = {
            child: node for node in self._nodes for child in ast.iter_child_nodes(node)
        }
        self._point_names = [parameter.arg for parameter in function.args.args[:1]]
        self._helpers = {
            node.name: node for node in module.body if isinstance(node, ast.FunctionDef)
        }
        self._visiting: set[ast.AST] = set()

    def ignores_order(self, node: ast.AST) -> bool:
        """Whether the result is the same, up to rounding, if the sequence `node` is permuted."""
        match parent := self._parents.get(node):
            case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[container]):
                return container is node
            case ast.Call(func=function, args=[argument], keywords=[]) if argument is node:
                name = _get_dotted_name(function)
                if name in self._helpers:
                    return False
                is_copy = bool(_COPY.fullmatch(name))
                return self.ignores_order(parent) if is_copy else bool(_REDUCTION.fullmatch(name))
            case ast.comprehension(iter=iterable) if iterable is node:
                return self._is_unordered_comprehension(self._parents[parent])
            case ast.For(iter=iterable) if iterable is node:
                return self._is_accumulation(parent)
            case ast.Assign(targets=[ast.Name(id=name)]) if parent not in self._visiting:
                self._visiting.add(parent)
                updates = (item.target for item in self._nodes if isinstance(item, ast.AugAssign))
                is_unordered = (
                    self._is_local(name)
                    and name not in _find_assigned_names(updates)
                    and all(map(self.ignores_order, _find_reads(self._nodes, name)))
                )
                self._visiting.remove(parent)
                return is_unordered
        return False

    def _is_unordered_comprehension(self, node: ast.AST) -> bool:
        if not self._is_pure(node):
            return False
        if not isinstance(node, ast.DictComp):
            return isinstance(node, ast.SetComp) or self.ignores_order(node)
        match node, self._parents[node]:
            # With other keys, two items could collide, and the last one would win.
            case (
                ast.DictComp(ast.Name(id=key), _, [ast.comprehension(ast.Name(id=item))]),
                ast.Assign(targets=[ast.Name(id=name)]),
            ) if key == item and self._is_local(name):
                return all(map(self._ignores_key_order, _find_reads(self._nodes, name)))
        return False

    def _ignores_key_order(self, mapping: ast.Name) -> bool:
        match parent := self._parents[mapping]:
            case ast.Subscript(value=value):
                return value is mapping
            case ast.Attribute(attr="keys" | "values" | "items"):
                call = self._parents[parent]
                return getattr(call, "func", None) is parent and self.ignores_order(call)
        return self.ignores_order(mapping)

    def _is_accumulation(self, loop: ast.For) -> bool:
        """Whether each iteration only adds to, or only scales, numbers that it does not read."""
        inside = list(ast.walk(loop))
        updates = [node for node in inside if isinstance(node, ast.AugAssign)]
        is_product = {getattr(node.target, "id", ""): _is_scaling(node) for node in updates}
        temporaries = _find_assigned_names(inside) - is_product.keys()
        defined = _find_assigned_names(ast.walk(loop.target))
        for statement in loop.body:  # a temporary must not carry a value to the next iteration
            if any(_find_reads(ast.walk(statement), name) for name in temporaries - defined):
                return False
            if isinstance(statement, ast.Assign):
                defined |= _find_assigned_names(ast.walk(statement))
        statement_types = ast.Assign | ast.AugAssign | ast.If | ast.Continue
        assignments = (node for node in inside if isinstance(node, ast.Assign))
        overwritten = _find_assigned_names(item for node in assignments for item in ast.walk(node))
        return (
            self._is_pure(loop)
            and not loop.orelse
            and overwritten.isdisjoint(is_product)
            and all(isinstance(n, statement_types) for n in inside[1:] if isinstance(n, ast.stmt))
            and all(
                _is_scaling(node) == is_product[getattr(node.target, "id", "")] for node in updates
            )
            and all(isinstance(n.op, ast.Add | ast.Sub) or _is_scaling(n) for n in updates)
            and all(self._is_number(name) and not _find_reads(inside, name) for name in is_product)
            and not any(self._is_read_after(loop, name) for name in temporaries)
        )

    def _is_read_after(self, loop: ast.For, name: str) -> bool:
        """Whether the last iteration's value of `name` may be read."""
        excluded = set(ast.walk(loop))
        for node in self._nodes:  # other loops that bind the name again
            if isinstance(node, ast.For) and node is not loop and loop not in set(ast.walk(node)):
                if name in _find_assigned_names(ast.walk(node.target)):
                    excluded.update(item for part in node.body for item in ast.walk(part))
            elif isinstance(node, _COMPREHENSIONS):
                first = node.generators[0]
                if name in _find_assigned_names(ast.walk(first.target)):
                    excluded.update(set(ast.walk(node)) - set(ast.walk(first.iter)))
        return not self._is_local(name) or not excluded.issuperset(_find_reads(self._nodes, name))

    def _is_number(self, name: str) -> bool:
        """Whether `name` starts as a number, since `+=` on a string or a list depends on order."""

        def is_numeric(node: ast.AST) -> bool:
            match node:
                case ast.Constant(value=int() | float() | complex()):
                    return True
                case ast.Subscript(value=ast.Name(id=sequence), slice=ast.Constant(value=int())):
                    return sequence in self._point_names
                case ast.Call(func=function):
                    return _get_dotted_name(function) in ("float", "np.zeros", "np.ones")
            return False

        assignments = [
            self._parents[node]
            for node in self._nodes
            if name in _find_assigned_names([node])
            and not isinstance(self._parents[node], ast.AugAssign)
        ]
        return bool(assignments) and all(
            isinstance(node, ast.Assign) and is_numeric(node.value) for node in assignments
        )

    def _is_local(self, name: str) -> bool:
        return not any(
            isinstance(node, ast.ClassDef)
            or (isinstance(node, ast.Global | ast.Nonlocal) and name in node.names)
            for node in self._nodes
        )

    def _is_pure(self, code: ast.AST) -> bool:
        """Whether `code` assigns only to local variables, and calls only functions that do."""
        for node in ast.walk(code):
            match node:
                case (
                    ast.Global() | ast.Nonlocal() | ast.NamedExpr() | ast.Yield() | ast.YieldFrom()
                ):
                    return False
                case ast.Attribute(ctx=context) | ast.Subscript(ctx=context):
                    if not isinstance(context, ast.Load):
                        return False
                case ast.AugAssign() if isinstance(code, ast.FunctionDef):
                    return False  # it may modify an argument in place
                case ast.Call() if not self._is_pure_call(node):
                    return False
        return True

    def _is_pure_call(self, call: ast.Call) -> bool:
        name = _get_dotted_name(call.func)
        if (helper := self._helpers.get(name)) is None:
            return not call.keywords and bool(_PURE_FUNCTION.fullmatch(name))
        if helper in self._visiting:
            return False
        self._visiting.add(helper)
        is_pure = not helper.decorator_list and self._is_pure(helper)
        self._visiting.remove(helper)
        return is_pure


def _is_scaling(update: ast.AugAssign) -> bool:
    return isinstance(update.op, ast.Mult | ast.Div)


def find_enumerated_names(tree: ast.AST) -> set[str]:
    """Return the variables whose items are matched by position, as in `zip(NAME.values(), x)`."""
    names = set()
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        for argument in call.args:
            name = _get_dotted_name(getattr(argument, "func", argument))
            if _ENUMERATION.fullmatch(f"{_get_dotted_name(call.func)} {name}"):
                names.add(name.partition(".")[0])
    return names


def _get_dotted_name(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_get_dotted_name(node.value)}.{node.attr}"
    return getattr(node, "id", "?")


def _find_reads(nodes: Iterable[ast.AST], name: str) -> list[ast.Name]:
    return [
        node
        for node in nodes
        if isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Load)
    ]


def _find_assigned_names(nodes: Iterable[ast.AST]) -> set[str]:
    return {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
