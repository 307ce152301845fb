"""Designs and scenarios.

A design is (c,) values of the chosen inputs, on the unit cube. A scenario is a (d,) point whose
other coordinates are values of the uncertain inputs. Together they make a point that can be run.
"""

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from redouble.orchestrator.models.discrete import count_cells
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.requirements import read_requirements

_SCENARIO_COUNT = 256  # over which a mean is taken
_TESTED_SCENARIOS = 16  # in each of which a design must meet the inputs' `require`
_ALLOWED_DESIGN_COUNT = 128
_PERTURBATION = 1e-10


class DesignSpace:
    def __init__(self, inputs: Inputs, chosen: list[int]) -> None:
        self.inputs = inputs
        self.chosen = chosen
        self.uncertain = [j for j in range(len(inputs)) if j not in chosen]
        self.cell_counts = np.array(count_cells(inputs))
        self.is_continuous = self.cell_counts[chosen] == 0
        self._bounds = np.zeros(len(chosen)), np.ones(len(chosen))
        self._enforces_requirements = True

    def create_subspace(
        self, low: FloatArray, high: FloatArray, *, enforces_requirements: bool = True
    ) -> DesignSpace:
        """Return a copy whose projected designs lie between the (c,) `low` and `high`."""
        restricted = copy(self)
        restricted._bounds = low.clip(0, 1), high.clip(0, 1)
        restricted._enforces_requirements = enforces_requirements
        return restricted

    @cached_property
    def scenarios(self) -> FloatArray:
        """(M, d) space-filling scenarios. M is 1 if no input is uncertain."""
        return (
            self.sample_points(_SCENARIO_COUNT)
            if self.uncertain
            else np.zeros((1, len(self.inputs)))
        )

    def sample_points(self, count: int) -> FloatArray:
        return self.centre_cells(self.inputs.distribution.sample_points(count))

    def centre_cells(self, points: FloatArray) -> FloatArray:
        """Return the (m, d) `points` with each discrete input at the centre of its cell."""
        return _centre_cells(points, self.cell_counts)

    def perturb_points(self, points: FloatArray) -> FloatArray:
        """Return the (m, d) `points` with each continuous input moved by `_PERTURBATION`."""
        return points + _PERTURBATION * (self.cell_counts == 0) * np.where(points < 0.5, 1, -1)

    def project(self, designs: FloatArray) -> FloatArray:
        """Return the (m, c) `designs` clipped to the bounds, with discrete inputs centred."""
        return _centre_cells(designs.clip(*self._bounds), self.cell_counts[self.chosen])

    def list_neighbours(self, design: FloatArray) -> FloatArray:
        """Return the designs that differ by one step of an integer, or by one category."""
        neighbours = []
        for index in np.flatnonzero(~self.is_continuous):
            count = self.cell_counts[self.chosen[index]]
            max_step = count if self.chosen[index] in self.inputs.categories else 1
            for step in range(-max_step, max_step + 1):
                if step and 0 < (value := design[index] + step / count) < 1:
                    neighbours.append(np.where(np.arange(len(design)) == index, value, design))
        return self.project(np.reshape(neighbours, (-1, len(design))))

    def build_points(self, designs: FloatArray, scenarios: FloatArray) -> FloatArray:
        """Return the (m x M, d) points of each design in every scenario."""
        points = np.tile(scenarios, (len(designs), 1))
        points[:, self.chosen] = np.repeat(designs, len(scenarios), axis=0)
        return points

    def is_allowed(self, designs: FloatArray) -> NDArray[np.bool_]:
        if not self._enforces_requirements:
            return np.ones(len(designs), dtype=bool)
        points = self.build_points(designs, self.scenarios[:_TESTED_SCENARIOS])
        is_allowed = self.inputs.distribution.is_feasible(points).reshape(len(designs), -1)
        return np.asarray(is_allowed.all(axis=1))

    def find_violations(self, designs: FloatArray) -> NDArray[np.bool_]:
        """Return (k, m) whether each of the inputs' k requirements is false at each design."""
        x = self.inputs.from_unit(self.build_points(designs, self.scenarios[:_TESTED_SCENARIOS]))
        rules = read_requirements(self.inputs.require, self.inputs.names, self.inputs.labels)
        return ~np.all([rule.is_satisfied(x).reshape(len(designs), -1) for rule in rules], axis=2)

    def sample_designs(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Return `count` uniform designs, and designs that meet `require` however rare that is."""
        designs = rng.random((count, len(self.chosen)))
        return self.project(np.vstack([designs, self._allowed_designs]))

    def decode_design(self, design: FloatArray) -> dict[str, float | int | str]:
        """Return the chosen inputs by name, in physical units."""
        return self.label_inputs(
            self.inputs.from_unit(self.build_points(design[None], self.scenarios[:1])[0])
        )

    def label_inputs(self, x: FloatArray) -> dict[str, float | int | str]:
        """Return the chosen inputs of the (d,) physical point `x`, by name."""
        values = list(self.inputs.values_at(x).items())
        return dict(values[j] for j in self.chosen)

    def encode_design(self, values: dict[str, float | int | str]) -> FloatArray:
        """Return the (c,) design of the named `values`: the inverse of `decode_design`."""
        x = self.inputs.from_unit(self.scenarios[0])
        x[self.chosen] = [self.inputs.encode(name, [value])[0] for name, value in values.items()]
        return self.inputs.to_unit(x)[self.chosen]

    @cached_property
    def _allowed_designs(self) -> FloatArray:
        return self.sample_points(_ALLOWED_DESIGN_COUNT)[:, self.chosen]


def _centre_cells(u: FloatArray, counts: np.ndarray) -> FloatArray:
    if not counts.any():
        return u
    cells = np.maximum(counts, 1)
    centres = (np.where(u == 1, cells - 1, np.floor(u * cells)) + 0.5) / cells
    return np.where(counts > 0, centres, u)
