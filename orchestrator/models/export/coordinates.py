"""The traced points that a model predicts at, as functions of a program's physical inputs."""

from functools import cached_property

import numpy as np

from redouble.gp.ensemble.inputs import HALF_WIDTH, Axis, Domain
from redouble.orchestrator.models.export.program import Matrix, Program, Step
from redouble.orchestrator.models.export.tabulation import evaluate_series, tabulate_coordinate
from redouble.simulators.inputs import Inputs

_SCALE = 2.0**36  # rounding to 36 bits maps a median to 1/2, where the Walsh kernel has a step


class UnitPoints(Step):
    """A program's points on the unit cube, clipped to the (2, d) `unit_limits` of the domain.

    A model's coordinates are tabulated directly from the physical inputs, which keeps the tails'
    precision. The unit cube is tabulated only for a model that uses it.
    """

    def __init__(self, program: Program, inputs: Inputs, unit_limits: np.ndarray) -> None:
        self.program, self._inputs, self._unit_limits = program, inputs, unit_limits
        self._columns: dict[tuple[int, str | None], Matrix] = {}

    @cached_property
    def index(self) -> int:  # type: ignore[override]
        columns = [self._get_column(index, None) for index in range(len(self._inputs))]
        return self.program.join(columns).index

    def record_coordinates(self, domain: Domain) -> Matrix:
        return self.program.join([self._get_column(*pair) for pair in enumerate(domain.marginals)])

    def _get_column(self, index: int, axis: Axis | None) -> Matrix:
        if (key := (index, axis.scale if axis else None)) not in self._columns:
            self._columns[key] = self._record_column(index, axis)
        return self._columns[key]

    def _record_column(self, index: int, axis: Axis | None) -> Matrix:
        marginal, x = self._inputs.marginals[index], self.program.points[:, index]
        if marginal.family == "uniform" or marginal.value_count:
            x = np.clip(x, *marginal.support) if axis and axis.cells else x
            u = np.clip(marginal.to_unit(x), *self._unit_limits[:, index])
            return (2 * u - 1) * HALF_WIDTH if axis else u
        with np.errstate(all="ignore"):
            edges, series = tabulate_coordinate(marginal, axis, self._inputs.names[index])
        values = evaluate_series(edges, series, x)
        return values if axis else np.clip(np.floor(values * _SCALE + 0.5) / _SCALE, 0, 1)
