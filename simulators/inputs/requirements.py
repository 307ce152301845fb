"""Inequalities between inputs. Their text is parsed into a tree, and is never run as code."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np

from redouble.simulators.errors import SetupError, create_unknown_error, require_known

_MAX_LENGTH = 500
_MAX_NESTING = 20
_MAX_REQUIREMENTS = 100

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[^\W\d]\w*)(?P<call>\s*\()?|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^<>(),=])|(?P<other>\S))"
)
_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")},
    "min": np.minimum,
    "max": np.maximum,
}


@dataclass(frozen=True)
class Inequality:
    """`smaller` < `larger`, or <= unless `is_strict`. Each side is a tuple of postfix steps."""

    smaller: tuple[Any, ...]
    larger: tuple[Any, ...]
    is_strict: bool

    def evaluate_sides(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _evaluate_postfix(self.smaller, x), _evaluate_postfix(self.larger, x)

    @property
    def columns(self) -> set[int]:
        """The indices of the inputs that either side uses."""
        return {step for step in self.smaller + self.larger if isinstance(step, int)}

    @property
    def is_analytic(self) -> bool:
        """Whether every abs, min and max depends on at most one input."""
        stack: list[set[int]] = []
        for step in self.smaller + self.larger:
            if not isinstance(step, tuple):
                stack.append({step} if isinstance(step, int) else set())
                continue
            function, count = step
            stack[-count:] = [set().union(*stack[-count:])]
            if function in (np.abs, np.minimum, np.maximum) and len(stack[-1]) > 1:
                return False
        return True


class Requirement:
    """An inequality between the inputs `names`, which may not use the `categories`."""

    def __init__(self, text: Any, names: Sequence[str], categories: Collection[str]) -> None:
        if not isinstance(text, str):
            raise SetupError(f'A requirement is text, such as "a < b", and not {text!r:.100}.')
        self.text = text
        if len(text) > _MAX_LENGTH:
            self._reject(f"it has more than {_MAX_LENGTH} characters")
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > _MAX_NESTING:
            self._reject(f"its brackets are nested more than {_MAX_NESTING} deep")
        self._leaves: dict[str, int | float] = {}  # an input's index, or a constant
        tokens = [self._to_token(match, names, categories) for match in _TOKEN.finditer(text)]
        try:
            tree = ast.parse(" ".join(tokens), mode="eval").body
        except SyntaxError, RecursionError, MemoryError:
            self._reject("it is not plain arithmetic. A product needs a *")
        if not isinstance(tree, ast.Compare):
            self._reject("it must be one comparison, with <, <=, > or >=")
        if not any(isinstance(leaf, int) for leaf in self._leaves.values()):
            self._reject("it names no input")
        self._comparisons = [type(op) for op in tree.ops]
        self._sides = [self._to_postfix(side) for side in (tree.left, *tree.comparators)]

    def is_satisfied(self, x: np.ndarray) -> np.ndarray:
        """Return (m,) flags for (m, d) physical points `x`; False where a side is NaN."""
        with np.errstate(all="ignore"):
            sides = [_evaluate_postfix(steps, x) for steps in self._sides]
        pairs = zip(self._comparisons, pairwise(sides), strict=True)
        return reduce(np.logical_and, (_COMPARISONS[op](*pair) for op, pair in pairs))

    def list_inequalities(self) -> list[Inequality]:
        """Return an inequality for each comparison of a chain, and two for `abs(a) < b`."""
        inequalities = []
        for comparison, sides in zip(self._comparisons, pairwise(self._sides), strict=True):
            smaller, larger = sides if comparison in (ast.Lt, ast.LtE) else sides[::-1]
            variants = [smaller]
            if smaller[-1] == (np.abs, 1):
                variants = [smaller[:-1], [*smaller[:-1], (np.negative, 1)]]
            is_strict = comparison in (ast.Lt, ast.Gt)
            inequalities += [Inequality(tuple(side), tuple(larger), is_strict) for side in variants]
        return inequalities

    def _reject(self, cause: str) -> NoReturn:
        raise SetupError(f"Cannot read the requirement {self.text!r:.120}: {cause}.")

    def _to_token(
        self, match: re.Match[str], names: Sequence[str], categories: Collection[str]
    ) -> str:
        """Return the Python token for `match`. No name or number of the user's reaches `ast`."""
        name, sign = match["quoted"] or match["name"], match["sign"]
        if match["other"]:
            self._reject(f"it holds {match['other']!r}. Put `backticks` around an unusual name")
        if sign in ("=", "==", "!="):
            self._reject(
                "only <, <=, > and >= leave a region to sample. For fractions that sum to 1, "
                'leave the last one out of the inputs, and require "a + b <= 1"'
            )
        if sign:
            return "**" if sign == "^" else sign
        if match["call"]:
            require_known("function", [name], _FUNCTIONS, f"the requirement {self.text!r:.120}")
            return f"{name}("
        key = f"v{len(self._leaves)}"
        if name in categories:
            self._reject(f"{name!r} is categorical, and so has no number")
        if name in names:
            self._leaves[key] = names.index(name)
        elif name in (None, "pi"):
            self._leaves[key] = float(match["number"] or np.pi)
        elif name in ("and", "or"):
            self._reject("give each inequality as a requirement of its own, or use min or max")
        else:
            raise create_unknown_error("input", name, names, f"the requirement {self.text!r:.120}")
        return key

    def _to_postfix(self, node: ast.expr) -> list[Any]:
        """Return the postfix steps of `node`: leaves, and (function, argument count) pairs."""
        match node:
            case ast.Name(id=key):
                return [self._leaves[key]]
            case ast.UnaryOp(op=op, operand=operand):
                return [*self._to_postfix(operand), (_OPERATIONS[type(op)], 1)]
            case ast.BinOp(left=left, op=op, right=right):
                operands = self._to_postfix(left) + self._to_postfix(right)
                return [*operands, (_OPERATIONS[type(op)], 2)]
            case ast.Call(ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                function = _FUNCTIONS[name]
                if not arguments or (len(arguments) == 1) != (function.nin == 1):
                    self._reject(f"{name} has the wrong number of arguments")
                steps = [step for argument in arguments for step in self._to_postfix(argument)]
                return steps + [(function, function.nin)] * max(len(arguments) - 1, 1)
        self._reject("it is not plain arithmetic")


def _evaluate_postfix(steps: Sequence[Any], x: np.ndarray) -> np.ndarray:
    stack: list[Any] = []
    for step in steps:
        if isinstance(step, tuple):
            function, count = step
            stack[-count:] = [function(*stack[-count:])]
        else:
            stack.append(x[:, step] if isinstance(step, int) else np.float64(step))
    return np.broadcast_to(stack[0], len(x))


def read_requirements(
    require: Any, names: Sequence[str], categories: Collection[str]
) -> tuple[Requirement, ...]:
    texts = [require] if isinstance(require, str) else require
    if not isinstance(texts, list | tuple):
        raise SetupError(f'`require` is a list of inequalities, such as ["a < b"], not {texts!r}.')
    if len(texts) > _MAX_REQUIREMENTS:
        raise SetupError(f"There are more than {_MAX_REQUIREMENTS} requirements.")
    return tuple(Requirement(text, names, categories) for text in texts)
