"""Records arithmetic on matrices as a program, in place of executing it.

A model's own `predict` runs on these tracers (see `gp.tracing`), so `predictor.py` and the report's
script know only operations. Every value is a matrix. A traced (m,) vector is a column, and a
constant number or vector is a row.
"""

import base64
import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from redouble.gp.tracing import NotExportableError, Tracer
from redouble.orchestrator.models.export.predictor import OPERATIONS
from redouble.orchestrator.models.export.tabulation import compute_normal_cdf

Matrix = Any  # a Step, or a constant array
Results = Sequence[Sequence[Sequence[Matrix]]]  # by output and task: mean, low and high


class Step(Tracer, NDArrayOperatorsMixin):
    """A traced matrix: the result of step `index` of `program`."""

    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, program: Program, index: int, value: np.ndarray | None = None) -> None:
        self.program, self.index, self.value = program, index, value

    def record(self, operation: str, *arguments: Matrix) -> Matrix:
        return self.program.apply(operation, *arguments)

    def record_constant(self, values: Matrix) -> Matrix:
        return self.program.record_constant(values)

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise NotExportableError("its prediction uses an operation that cannot be traced")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, out: Any = ()) -> Any:
        if method not in ("__call__", "outer"):  # broadcasting a column and a row gives "outer"
            return NotImplemented
        if ufunc.__name__ == "ndtr":
            return compute_normal_cdf(self)
        if ufunc is np.square:
            return self * self
        if ufunc is np.matmul and arguments[1].ndim == 1:
            arguments = arguments[0], arguments[1][:, None]
        return self.record(ufunc.__name__, *arguments)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS:
            return NotImplemented
        return _FUNCTIONS[function](self, *arguments, **keywords)

    def __len__(self) -> int:
        return 1  # one row broadcasts to all

    def __getitem__(self, key: Any) -> Matrix:
        """Select rows, columns or both. A new axis changes nothing, as a vector is a column."""
        keys = key if isinstance(key, tuple) else [key]
        result = self
        for axis, index in enumerate(index for index in keys if index is not None):
            if index is not ... and not (isinstance(index, slice) and index == slice(None)):
                result = result.take(index) if axis else result.T.take(index).T
        return result

    @property
    def T(self) -> Matrix:
        return self.program.transpose(self)

    def take(self, columns: Matrix) -> Matrix:
        """Select the same `columns` of every row, or each row's own."""
        return self.record("take", self, columns)

    def sum(self, axis: int) -> Matrix:
        return self.record("sum", self if axis else self.T)

    def clip(self, low: Matrix, high: Matrix) -> Matrix:
        return np.clip(self, low, high)

    def astype(self, dtype: Any, copy: bool = True) -> Step:
        return self


_FUNCTIONS: dict[Any, Callable[..., Matrix]] = {
    np.broadcast_to: lambda step, values, shape: values,  # every operation broadcasts
    np.zeros_like: lambda step, values: np.zeros(1),
    np.ones_like: lambda step, values: np.ones(1),
    np.clip: lambda step, values, low, high: np.minimum(np.maximum(values, low), high),
    np.sum: lambda step, values, axis: values.sum(axis),
    np.where: lambda step, *arguments: step.record("where", *arguments),
    np.hstack: lambda step, parts: step.program.join(parts),
    np.column_stack: lambda step, parts: step.program.join(parts),
    np.take_along_axis: lambda step, values, indices, axis: step.record("take", values, indices),
    np.searchsorted: lambda step, grid, x, side: step.record({"right": "search"}[side], grid, x),
}


class Program:
    """A list of steps, in which duplicates are recorded once."""

    def __init__(self) -> None:
        self.points: Matrix = Step(self, 0)
        self.z_score: Matrix = Step(self, 1)
        self._steps: list[tuple[Any, ...]] = [("points",), ("score",)]
        self._indices: dict[tuple[Any, ...], int] = {}
        self._factor_sizes: dict[int, int] = {}  # of the Cholesky factors

    def _record(self, *step: Any) -> Step:
        if step not in self._indices:
            self._indices[step] = len(self._steps)
            self._steps.append(step)
        return Step(self, self._indices[step])

    def record_constant(self, values: Matrix) -> Matrix:
        if isinstance(values, Step):
            return values
        matrix = np.atleast_2d(np.asarray(values, "<f8"))
        return Step(self, self._record("stored", matrix.shape, matrix.tobytes()).index, values)

    def _get_index(self, values: Matrix) -> int:
        return self.record_constant(values).index

    def apply(self, name: str, *arguments: Matrix) -> Matrix:
        assert name in OPERATIONS, name
        result = self._record(name, *map(self._get_index, arguments))
        if name == "root":  # it is computed on first use, because it is far larger than the runs
            self._factor_sizes[result.index] = len(arguments[1])
        return result

    def transpose(self, matrix: Step) -> Matrix:
        name, *arguments = self._steps[matrix.index]
        return Step(self, arguments[0]) if name == "transpose" else self.apply("transpose", matrix)

    def join(self, parts: Sequence[Matrix]) -> Matrix:
        """Return the `parts` side by side."""
        parts = [part for part in parts if isinstance(part, Step) or np.size(part)]
        return self.apply("join", *parts) if len(parts) > 1 else self.record_constant(parts[0])

    def _find_required_steps(self, results: Results, *others: Matrix) -> list[int]:
        matrices = [matrix for output in results for task in output for matrix in task]
        required = {0, 1, *map(self._get_index, [*matrices, *others])}
        for index in range(max(required), 1, -1):
            if index in required and self._steps[index][0] != "stored":
                required.update(self._steps[index][1:])
        return sorted(required)

    def count_bytes(self, results: Results) -> tuple[int, int]:
        """Return the sizes of the stored matrices and the Cholesky factors that `results` need."""
        indices = self._find_required_steps(results)
        stored_bytes = sum(len(self._steps[i][2]) for i in indices if self._steps[i][0] == "stored")
        return stored_bytes, 8 * sum(self._factor_sizes.get(i, 0) ** 2 for i in indices)

    def serialise(self, results: Results, conditions: Sequence[Matrix]) -> str:
        """Return a line of JSON followed by the stored matrices, compressed and in base64.

        The key "kept" lists the steps to cache: those that do not depend on the points, and feed
        one that does. Each of `conditions` is 1 where a condition of the model's domain holds.
        """
        required = self._find_required_steps(results, *conditions)
        indices = {old: new for new, old in enumerate(required)}

        def get_indices(matrices: Sequence[Matrix]) -> list[int]:
            return [indices[self._get_index(matrix)] for matrix in matrices]

        steps: list[list[Any]] = []
        stored, content, varying, cached = [], bytearray(), {0, 1}, set()
        for old, new in indices.items():
            name, *arguments = self._steps[old]
            if name == "stored":
                stored.append([new, len(content) // 8, *arguments[0]])
                content += arguments[1]
            arguments = [] if name == "stored" else [indices[index] for index in arguments]
            steps.append([name, *arguments])
            if not varying.isdisjoint(arguments):
                varying.add(new)
                cached.update(set(arguments) - varying)
        header: dict[str, Any] = {"steps": steps, "stored": stored, "kept": sorted(cached)}
        header["results"] = [list(map(get_indices, output)) for output in results]
        header["conditions"] = get_indices(conditions)
        line = json.dumps(header, separators=(",", ":")).encode()
        return base64.b64encode(zlib.compress(line + b"\n" + content)).decode()
