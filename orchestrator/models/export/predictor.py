"""A surrogate that Redouble exported. It needs only NumPy.

    result = predict({"name": [1.0, 2.0], "other": 3.0})
    result.mean, result.low, result.high, result.outside, result.expected_to_fail

`predict_all` gives every output. `DESCRIPTION`, near the end of an exported file, lists the inputs
with their ranges, the outputs and the tasks.
"""

from __future__ import annotations

import base64
import json
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from redouble.orchestrator.data.tables.points import read_finite_points
from redouble.orchestrator.models.domain import (
    describe_failures,
    describe_violations,
    find_unbounded,
)

_BATCH_SIZE = 1024  # points
_KERNEL_CHUNK_ENTRIES = 2**15  # so that they fit in the CPU cache
_SOLVE_BLOCK_SIZE = 64
_DIGITS = 52  # binary digits of a coordinate


class PredictionResult(NamedTuple):
    """`mean`, `low` and `high` are (m,) for m points, or (m, n) for a curve, NaN past its end."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    outside: np.ndarray  # (m,) True outside the ranges or requirements, where results are NaN

    @property
    def expected_to_fail(self) -> np.ndarray:
        """(m,) True where runs are expected to fail, so that the interval is infinite."""
        return find_unbounded(self.high)


class Predictor:
    """Executes a program, in which each step is a stored matrix or an operation on earlier steps.

    Step 0 is the points, and step 1 is the z-score of the interval's upper limit.
    """

    def __init__(self, description: Mapping[str, Any], encoded: str) -> None:
        self._description = description
        header, _, content = zlib.decompress(base64.b64decode(encoded)).partition(b"\n")
        program, numbers = json.loads(header), np.frombuffer(content, "<f8").copy()
        self._steps, self._cacheable = program["steps"], set(program["kept"])
        self._results, self._conditions = program["results"], program["conditions"]
        self._cache = {
            step: numbers[start : start + rows * columns].reshape(rows, columns)
            for step, start, rows, columns in program["stored"]
        }

    def predict(
        self, x: Any, task: str | None = None, *, output: str | None = None, level: float = 0.95
    ) -> PredictionResult:
        """Return the mean and the interval of one output or curve.

        Args:
            x: the inputs by name, in physical units, as a table, a dict or a list of records; or
                an (m, d) array. A heading may state the input's unit, as in `rate [1/s]`.
                A category is its label or, in an array, its index from 0.
            task: by default the campaign's target.
            output: by default the first.
            level: the interval's probability.
        """
        name = next(iter(self._description["outputs"])) if output is None else output
        return self.predict_all(x, task, outputs=[name], level=level)[name]

    def predict_all(
        self,
        x: Any,
        task: str | None = None,
        *,
        outputs: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> dict[str, PredictionResult]:
        """Return the result of `predict` for each of `outputs` by name; by default for all."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}.")
        description, all_names = self._description, list(self._description["outputs"])
        names = [outputs] if isinstance(outputs, str) else all_names if outputs is None else outputs
        task = description["target"] if task is None else task
        task_index = _find_index("task", task, description["tasks"])
        steps = []
        for name in names:
            steps += self._results[_find_index("output", name, all_names)][task_index]
        points, z_score = self._parse_points(x), np.array([[NormalDist().inv_cdf(0.5 + level / 2)]])
        with np.errstate(all="ignore"):
            batches = [
                self._evaluate(steps + self._conditions, points[i : i + _BATCH_SIZE], z_score)
                for i in range(0, max(len(points), 1), _BATCH_SIZE)
            ]
        matrices = [np.vstack(step_batches) for step_batches in zip(*batches)]
        is_violated = np.hstack(matrices[len(steps) :]) == 0
        outside = is_violated.any(axis=1)
        if outside.any():
            counts = dict(zip(description["violations"], is_violated.sum(axis=0)))
            warnings.warn(describe_violations(counts, len(points)), stacklevel=2)
        results = {}
        for i, name in enumerate(names):
            columns = slice(None) if "at" in description["outputs"][name] else 0
            mean, low, high = (matrix[:, columns] for matrix in matrices[3 * i : 3 * i + 3])
            results[name] = PredictionResult(mean, low, high, outside)
        is_failure = np.any([result.expected_to_fail for result in results.values()], axis=0)
        if is_failure.any():
            warnings.warn(describe_failures(int(is_failure.sum()), len(points)), stacklevel=2)
        return results

    def _parse_points(self, x: Any) -> np.ndarray:
        inputs = self._description["inputs"]
        labels = {name: spec["labels"] for name, spec in inputs.items() if "labels" in spec}
        schema = SimpleNamespace(
            names=tuple(inputs),
            labels=labels,
            integers={j for j, name in enumerate(inputs) if "integer" in inputs[name]},
            categories={j: len(labels[name]) for j, name in enumerate(inputs) if name in labels},
        )
        units = {name: spec.get("unit", "") for name, spec in inputs.items()}
        return read_finite_points(x, schema, units)

    def _evaluate(self, targets: list[int], points: np.ndarray, z_score: Any) -> list[np.ndarray]:
        values = {**self._cache, 0: points, 1: z_score}
        last_use = dict.fromkeys(targets, -1)
        for step in range(max(targets, default=0), 1, -1):
            if step in last_use and step not in values:
                for argument in self._steps[step][1:]:
                    last_use.setdefault(argument, step)
        for step in sorted(last_use.keys() - values.keys()):
            name, *arguments = self._steps[step]
            values[step] = OPERATIONS[name](*(values[argument] for argument in arguments))
            if step in self._cacheable:
                self._cache[step] = values[step]
            for argument in set(arguments):
                if last_use[argument] == step:
                    del values[argument]
        return [values[step] + np.zeros((len(points), 1)) for step in targets]


def _find_index(kind: str, name: Any, choices: Sequence[str]) -> int:
    if name not in choices:
        raise ValueError(f"There is no {kind} {name!r}. There are {list(choices)!r:.300}.")
    return choices.index(name)


def _join_columns(*parts: np.ndarray) -> np.ndarray:
    rows = np.broadcast_shapes(*((len(part),) for part in parts))
    return np.hstack([np.broadcast_to(part, (*rows, part.shape[1])) for part in parts])


def _take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if len(columns) == 1:
        return values[:, columns[0].astype(int)]
    return np.take_along_axis(values, columns.astype(int), axis=1)


def _factorise_with_jitter(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of `matrix` + diag(`noise`), with jitter if it is indefinite."""
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] += noise[0]
    for jitter in 10.0 ** np.arange(-15, 0):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            matrix.flat[:: len(matrix) + 1] *= 1 + jitter
    return np.linalg.cholesky(matrix)


def _solve_lower(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Solve for each row by block forward substitution. An inverse would lose small variances."""
    solution = np.array(rows.T, order="C")
    for start in range(0, len(factor), _SOLVE_BLOCK_SIZE):
        block = slice(start, start + _SOLVE_BLOCK_SIZE)
        residual = solution[block] - factor[block, :start] @ solution[:start]
        solution[block] = np.linalg.solve(factor[block, block], residual)
    return solution.T


def _evaluate_in_chunks(kernel: Any, x: np.ndarray, others: np.ndarray, *parameters: Any) -> Any:
    matrix, size = np.empty((len(x), len(others))), max(_KERNEL_CHUNK_ENTRIES // len(others), 1)
    for start in range(0, len(x), size):
        matrix[start : start + size] = kernel(x[start : start + size], others, *parameters)
    return matrix


def _compute_correlation(
    rows: np.ndarray, others: np.ndarray, caps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Multiply each input's mixture of squared exponentials. One row of `weights` is radial."""
    squares = [np.minimum((rows[:, [j]] - others[:, j]) ** 2, cap) for j, cap in enumerate(caps[0])]
    product = np.ones((len(rows), len(others)))
    for j, square in enumerate(squares if len(weights) > 1 else [sum(squares, 0 * product)]):
        term, factor = np.expm1(-0.5 * square), np.ones_like(product)
        for weight in weights[j]:
            factor += weight * term
            term *= 2 + term
            term *= 2 + term
        product *= factor
    return product


def _compute_walsh_kernel(rows: np.ndarray, others: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return prod_j (1 + the weighted Walsh kernels of orders 1 to 4) - 1 (Sorokin et al.)."""
    row_digits, other_digits = (
        np.minimum(np.ldexp(u, _DIGITS).astype(np.int64), 2**_DIGITS - 1) for u in (rows, others)
    )
    product = np.zeros((len(rows), len(others)))
    for j, (w1, w2, w3, w4) in enumerate(weights):
        digits = row_digits[:, [j]] ^ other_digits[:, j]
        x = np.ldexp(digits.astype(float), -_DIGITS)
        beta = 1 - np.frexp(x)[1]
        t = np.ldexp(1.0 * (x > 0), -beta)
        octal = sum((digits >> (_DIGITS - i) & 1) / 8.0**i for i in range(1, 18))
        slope = 5 - 5 * t
        cubic = x * (slope - 2 / 3 * beta * x) + 43 / 9 * (t * t - 1)
        k = w1 * (1 - 3 * t) + w2 * (1.5 - 2.5 * t - beta * x)
        k += w3 * (25 / 18 - 43 / 18 * t * t + x * (beta * x - slope))
        k += w4 * (407 / 294 - 701 / 294 * t * t * t + x * cubic - beta * octal / 3)
        product += k + product * k
    return product


def _evaluate_predicate(predicate: np.ufunc, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return 1.0 * predicate(a, b)


_UFUNCS = "add subtract multiply divide power minimum maximum hypot matmul negative absolute"
_UFUNCS += " exp expm1 log log1p sqrt sin cos tan arccos floor positive sign where"
_PREDICATES = "equal less less_equal greater greater_equal logical_and logical_or"
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{name: partial(_evaluate_predicate, getattr(np, name)) for name in _PREDICATES.split()},
    "transpose": np.transpose,
    "sum": lambda values: values.sum(axis=1, keepdims=True),
    "search": lambda grid, values: 1.0 * np.searchsorted(grid[0], values, side="right"),
    "join": _join_columns,
    "take": _take_columns,
    "root": _factorise_with_jitter,
    "whiten": _solve_lower,
    "correlation": partial(_evaluate_in_chunks, _compute_correlation),
    "walsh": partial(_evaluate_in_chunks, _compute_walsh_kernel),
}
