"""A surrogate as a simulator that UM-Bridge can serve. Its JSON has neither NaN nor infinity."""

from functools import partial
from typing import Any

import numpy as np

from redouble.orchestrator.data.tables.points import convert_points
from redouble.orchestrator.display.text import format_point
from redouble.orchestrator.errors import get_index
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.queries import PointQuery
from redouble.simulators.base import Simulator
from redouble.simulators.errors import OutsideDomainError
from redouble.simulators.function import FunctionSimulator

_STATISTICS = ("mean", "variance", "outside_range")


def build_statistic_simulator(models: ModelSet, statistic: str) -> Simulator:
    """Return a simulator of every output's mean or variance, or of the flag "outside_range"."""
    get_index("statistic", statistic, _STATISTICS)
    return FunctionSimulator(
        partial(_evaluate_statistic, models, statistic),
        inputs=models.data.manifest.inputs,
        tasks=models.data.manifest.tasks,
        outputs=[statistic] if statistic == "outside_range" else models.data.outputs,
        vectorised=True,
    )


def _evaluate_statistic(models: ModelSet, statistic: str, x: Any, task: str) -> Any:
    data, inputs = models.data, models.data.manifest.inputs
    points = convert_points(x, inputs, data.stated_units)
    if statistic == "outside_range":
        return models.domain.find_outside(points).astype(float)
    for point in points:
        models.domain.require_inside(point, OutsideDomainError)
    task_index = get_index("task", task, data.manifest.tasks)
    query = PointQuery(models, points, range(len(data.outputs)), task_index)
    if statistic == "variance":
        for row, column in np.argwhere(query.find_failures()):
            raise OutsideDomainError(
                f"The variance of {data.outputs[column]!r} is infinite at "
                f"{format_point(inputs.values_at(points[row]))}, because runs of "
                f"the task {task!r} are expected to fail there."
            )
    return dict(zip(data.outputs, getattr(query.predict_jointly(), statistic).T, strict=True))
