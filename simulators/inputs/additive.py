"""Finds the requirements of the form sum_j g_j(x_j) <= capacity, and tabulates each g_j.

Budgets, simplices and orderings have that form. Products, ratios and norms have it after a monotone
transform of both sides.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from redouble.simulators.inputs.marginals import Marginal, from_unit
from redouble.simulators.inputs.requirements import Inequality

_CELL_COUNT = 4096
_TEST_POINT_COUNT = 256
_MAX_TIGHTENING_PASSES = 32
_TOLERANCE = 1e-9
_EDGE_OFFSET = 2.0**-40  # keeps a logarithm finite at the end of a range
_TRANSFORMS = (np.positive, np.log, lambda side: side * np.abs(side))


@dataclass(frozen=True)
class CostTable:
    """k additive inequalities, on a grid of c cells of the unit interval for each of their inputs.

    A point can satisfy inequality i only if its cells' costs sum to at most `capacities[i]`.
    """

    edges: dict[int, np.ndarray]  # (c + 1,) by input index
    costs: dict[int, np.ndarray]  # (c, k) by input index; the minimum of each column is 0
    capacities: np.ndarray  # (k,)
    is_strict: np.ndarray  # (k,)


def build_cost_table(
    marginals: Sequence[Marginal], inequalities: Sequence[Inequality], excluded: Collection[int]
) -> CostTable | None:
    """Return the table, or None if no inequality is additive or an additive one holds in no cell.

    The `excluded` inputs get no grid, and count with their minimum cost.
    """
    with np.errstate(all="ignore"):
        forms = [form for item in inequalities if (form := _find_form(item, marginals))]
        if not forms:
            return None
        columns = sorted({j for form in forms for j in form.inequality.columns})
        edges = {j: _create_edges(marginals[j], 0.0, 1.0) for j in columns}
        for remaining in reversed(range(_MAX_TIGHTENING_PASSES)):
            costs = {j: _compute_costs(forms, marginals[j], j, edges[j]) for j in columns}
            minima = {j: costs[j].min(axis=0) for j in columns}
            capacities = -np.array([form.offset for form in forms]) - sum(minima.values())
            costs = {j: costs[j] - minima[j] for j in columns}
            margins = _TOLERANCE * (np.abs(capacities) + sum(map(np.abs, minima.values())))
            limits = capacities + margins
            feasible = {j: np.flatnonzero((costs[j] <= limits).all(axis=1)) for j in columns}
            if not np.isfinite(capacities).all() or not all(map(len, feasible.values())):
                return None
            loose = [j for j in columns if np.ptp(feasible[j]) + 1 < 0.9 * len(costs[j])]
            if not loose or not remaining:
                break
            for j in loose:
                low, high = edges[j][[feasible[j][0], feasible[j][-1] + 1]]
                edges[j] = _create_edges(marginals[j], low, high)
    return CostTable(
        {j: edges[j] for j in columns if j not in excluded},
        {j: costs[j] for j in columns if j not in excluded},
        capacities,
        np.array([form.inequality.is_strict for form in forms]),
    )


@dataclass(frozen=True)
class _AdditiveForm:
    """An inequality as offset + sum_j g_j(x_j) <= 0, where each g_j is 0 at the `origin`."""

    inequality: Inequality
    transform_index: int
    origin: np.ndarray  # (d,)

    @property
    def offset(self) -> float:
        return float(self.compute_violation(self.origin[None])[0])

    def compute_violation(self, x: np.ndarray) -> np.ndarray:
        smaller, larger = map(_TRANSFORMS[self.transform_index], self.inequality.evaluate_sides(x))
        return smaller - larger

    def compute_term(self, column: int, values: np.ndarray) -> np.ndarray:
        if column not in self.inequality.columns:
            return np.zeros(len(values))
        x = np.tile(self.origin, (len(values), 1))
        x[:, column] = values
        return self.compute_violation(x) - self.offset


def _find_form(inequality: Inequality, marginals: Sequence[Marginal]) -> _AdditiveForm | None:
    """Test additivity at random points, which suffices for an analytic function."""
    if not inequality.is_analytic:
        return None
    x = from_unit(marginals, np.random.RandomState(0).random((_TEST_POINT_COUNT, len(marginals))))
    for transform_index in range(len(_TRANSFORMS)):
        form = _AdditiveForm(inequality, transform_index, x[0])
        violation = form.compute_violation(x)
        terms = [form.compute_term(j, x[:, j]) for j in sorted(inequality.columns)]
        error = np.abs(violation - form.offset - np.sum(terms, axis=0))
        if np.isfinite(violation).all() and error.max() <= _TOLERANCE * np.abs(violation).max():
            return form
    return None


def _create_edges(marginal: Marginal, low: float, high: float) -> np.ndarray:
    first, last = (
        int(low * marginal.value_count + 1e-6),
        int(np.ceil(high * marginal.value_count - 1e-6)),
    )
    if marginal.value_count and last - first <= _CELL_COUNT:
        return np.arange(first, last + 1) / marginal.value_count
    return np.linspace(low, high, _CELL_COUNT + 1)


def _compute_costs(
    forms: Sequence[_AdditiveForm], marginal: Marginal, column: int, edges: np.ndarray
) -> np.ndarray:
    """Return the (c, k) minimum of each g over each cell's two ends; inf if both are NaN."""
    inset = 0.25 / marginal.value_count if marginal.value_count else 0.0
    ends = np.append(edges[:-1] + inset, edges[1:] - inset).clip(_EDGE_OFFSET, 1 - _EDGE_OFFSET)
    values = marginal.from_unit(ends)
    costs = np.fmin(*np.split(np.column_stack([f.compute_term(column, values) for f in forms]), 2))
    return np.where(np.isnan(costs), np.inf, costs)
