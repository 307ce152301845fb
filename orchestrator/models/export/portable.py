"""Builds the program of some of a surrogate's outputs, and describes its inputs and results."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.tracing import NotExportableError
from redouble.orchestrator.models.averages import OnDesign
from redouble.orchestrator.models.export.coordinates import UnitPoints
from redouble.orchestrator.models.export.program import Matrix, Program
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import map_columns

_MIB = 2**20


class TracedPrediction(NamedTuple):
    mean: Matrix
    low: Matrix
    high: Matrix


def trace_prediction(model: Any, points: UnitPoints, task: int) -> TracedPrediction:
    """Trace the model's own `predict`. The result has a column for each of its outputs."""
    if isinstance(model, OnDesign):
        raise NotExportableError(
            "with dependent inputs, only the default model can do without SciPy"
        )
    prediction = model.predict(points, task)
    return TracedPrediction(prediction.mean, *prediction.interval(points.program.z_score))


def list_output_names(models: ModelSet) -> list[str]:
    """Return the names of the curves and the scalar outputs, with the steering ones first."""
    data = models.data
    curves = {entry: name for name, curve in data.curves.items() for entry in curve.entries}
    return list(
        dict.fromkeys([*data.steering_outputs, *(curves.get(name, name) for name in data.outputs)])
    )


class ProgramBuilder:
    """Traces outputs within limits, in MiB, on the stored data and on the Cholesky factors."""

    def __init__(
        self, models: ModelSet, tasks: Sequence[int], *, max_stored_mib: int, max_memory_mib: int
    ) -> None:
        self._models, self._tasks, self._limits = models, tasks, (max_stored_mib, max_memory_mib)
        self._program = Program()
        inputs, unit_limits = models.data.manifest.inputs, models.domain.unit_limits
        self._points: Matrix = UnitPoints(self._program, inputs, unit_limits)
        self._conditions = dict(models.domain.check_conditions(self._program.points))
        self._mask = 1 + 0 / reduce(np.logical_and, self._conditions.values())  # 1, or NaN outside
        self._get_prediction = cache(self._trace_group)
        self._results: dict[str, list[TracedPrediction]] = {}
        self.columns: dict[str, int | range] = {}
        self.memory_mib = 0  # MiB

    def _trace_group(self, first_column: int, task: int) -> TracedPrediction:
        (group,) = self._models.find_groups({first_column})
        return trace_prediction(group.outputs, self._points, task)

    def _gather_columns(self, columns: list[int], task: int) -> TracedPrediction:
        groups = self._models.find_groups(set(columns))
        joined = [column for group in groups for column in group.columns]
        order = np.argsort(joined)
        indices = order[np.searchsorted(joined, columns, sorter=order)]
        traced = [self._get_prediction(group.columns[0], task) for group in groups]
        fields = map(self._program.join, zip(*traced, strict=True))
        units = self._models.data.units[columns]
        mean, low, high = (field.take(indices) * units * self._mask for field in fields)
        if (margin := self._trace_failure_margin(columns, task)) is not None:
            low, high = low - margin, high + margin
        return TracedPrediction(mean, low, high)

    def _trace_failure_margin(self, columns: list[int], task: int) -> Matrix | None:
        """Return infinity in each column's failure region and 0 elsewhere; None if none has one."""
        if not (regions := self._models.output_regions.get_regions(columns, task)):
            return None
        margins: list[Matrix] = [0.0]
        margin_indices = np.zeros(len(columns))
        for region, indices in regions.items():
            margin_indices[indices] = len(margins)
            margins.append(np.where(region.boundary.predict_labels(self._points, 0), np.inf, 0))
        return self._program.join(margins).take(margin_indices)

    @limit_blas_threads
    def add_outputs(self, names: Sequence[str]) -> None:
        """Trace the outputs `names`. If this raises `NotExportableError`, none is added."""
        added, results = map_columns(names, self._models.data.outputs), dict(self._results)
        for name in added:
            self._models.fit_missing(columns := np.atleast_1d(added[name]).tolist())
            results[name] = [self._gather_columns(columns, task) for task in self._tasks]
        sizes = [-(-size // _MIB) for size in self._program.count_bytes(list(results.values()))]
        for size, limit, kind in zip(sizes, self._limits, ("data", "memory"), strict=True):
            if size > limit:
                requirement = f"it would need {size:,} MiB of {kind}"
                raise NotExportableError(f"{requirement}, and the limit is {limit:,}")
        self._results, self.columns, self.memory_mib = results, self.columns | added, sizes[1]

    def serialise(self) -> str:
        return self._program.serialise([*self._results.values()], [*self._conditions.values()])

    def describe(self) -> dict[str, Any]:
        """Return JSON values, in the order of the program's inputs and results."""
        data, manifest = self._models.data, self._models.data.manifest

        def describe_unit(name: str, key: str = "unit") -> dict[str, Any]:
            return {key: unit} if (unit := data.stated_units.get_unit(name)) else {}

        inputs, outputs = {}, {name: describe_unit(name) for name in self.columns}
        for j, name in enumerate(manifest.inputs.names):
            inputs[name] = {"range": self._models.domain.ranges[j].tolist()} | describe_unit(name)
            if j in manifest.inputs.integers:
                inputs[name]["integer"] = True
            if j in manifest.inputs.categories:
                inputs[name]["labels"] = list(manifest.inputs.labels[name])
        for name in (name for name in self.columns if isinstance(self.columns[name], range)):
            curve = data.curves[name]
            outputs[name] |= {"along": curve.along, "log": curve.log, "at": curve.at.tolist()}
            outputs[name] |= describe_unit(curve.along or "", "unit_along")
        return {
            "name": manifest.name,
            "inputs": inputs,
            "violations": list(self._conditions),
            "outputs": outputs,
            "tasks": [manifest.tasks[task] for task in self._tasks],
            "target": manifest.tasks[data.default_task],
        }
