"""Optimisers on the surrogate: an evolutionary search for any score, and SLSQP refinement."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from redouble.orchestrator.goals.optimum.robust_response import RobustResponse
from redouble.orchestrator.goals.optimum.space import DesignSpace
from redouble.orchestrator.runs import FloatArray

_INITIAL_DESIGNS = 1024
_ISLANDS, _ISLAND_RADIUS = 6, 0.25
_PARENTS, _CHILDREN, _GENERATIONS = 8, 32, 14
_MUTATION_RANGE = (1e-3, 0.3)  # of a mutation's log-uniform size
_DIFFERENCE_STEP = 1e-4  # of a gradient; a smaller step would amplify the model's rounding errors
_CLEARANCE = 1e-6  # from a constraint, as a distance on the cube
_MAX_ITERATIONS = 25  # of SLSQP
_MAX_LEVELS = 24  # discrete combinations that `refine_levels` refines, which bounds its time
_MIN_VIOLATION = 1e-4  # `refine_locally` may leave a smaller one, so it counts as none


def maximise_acquisition(
    score: Callable[[FloatArray], FloatArray],
    space: DesignSpace,
    starts: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Maximise `score` by island-model evolution. Return all allowed designs tried, best first."""

    def evaluate(designs: FloatArray) -> FloatArray:
        return np.where(
            space.is_allowed(designs), np.nan_to_num(score(designs), nan=-1e300), -np.inf
        )

    mutants = _mutate(starts[rng.integers(len(starts), size=_ISLANDS * _CHILDREN)], space, rng)
    designs = np.vstack([starts, mutants, space.sample_designs(_INITIAL_DESIGNS, rng)])
    scores = evaluate(designs)
    order = np.argsort(-scores, kind="stable")
    seeds = order[thin_designs(designs[order], _ISLAND_RADIUS, _ISLANDS)]
    islands = np.repeat(seeds[:, None], _PARENTS, axis=1)  # rows of `designs`, the best first
    for _ in range(_GENERATIONS):
        # Differential evolution (Storn and Price, 1997) follows ridges, unlike mutation alone.
        pairs = designs[islands[:, rng.integers(_PARENTS, size=(2, _CHILDREN))]]
        moves = (pairs[:, 0] - pairs[:, 1]) * rng.uniform(0, 1.5, (len(islands), _CHILDREN, 1))
        children = (designs[islands[:, :1]] + moves).reshape(-1, designs.shape[1])
        children = _mutate(children, space, rng)
        rows = len(designs) + np.arange(len(children)).reshape(len(islands), -1)
        designs = np.vstack([designs, children])
        scores = np.append(scores, evaluate(children))
        population = np.hstack([islands, rows])
        ranks = np.argsort(-scores[population], axis=1, kind="stable")
        islands = np.take_along_axis(population, ranks[:, :_PARENTS], axis=1)
    order = np.argsort(-scores, kind="stable")
    return designs[order[scores[order] > -np.inf]]


def _mutate(designs: FloatArray, space: DesignSpace, rng: np.random.Generator) -> FloatArray:
    count, width = designs.shape
    sizes = np.exp(rng.uniform(*np.log(_MUTATION_RANGE), size=(count, 1)))
    is_moved = rng.random(designs.shape) < rng.random((count, 1))
    moved = designs + sizes * is_moved * rng.standard_normal(designs.shape)
    jumps = ~space.is_continuous & (rng.random(designs.shape) < 0.5 / width)
    return space.project(np.where(jumps, rng.random(designs.shape), moved))


def thin_designs(designs: FloatArray, radius: float, count: int) -> list[int]:
    """Return up to `count` rows in order, skipping designs within `radius` of a selected one."""
    is_open = np.ones(len(designs), dtype=bool)
    rows: list[int] = []
    while len(rows) < count and is_open.any():
        rows.append(int(is_open.argmax()))
        is_open &= np.sum((designs - designs[rows[-1]]) ** 2, axis=1) > radius**2
    return rows


def refine_locally(
    objective: RobustResponse, constraints: Sequence[RobustResponse], start: FloatArray
) -> FloatArray:
    """Return the local optimum from `start` by SLSQP (Kraft, 1988), with discrete inputs fixed.

    The result may violate `constraints`, but never the inputs' `require`.
    """
    space = objective.space
    free = np.flatnonzero(space.is_continuous)
    if not len(free):
        return start
    steps = _DIFFERENCE_STEP * np.eye(len(start))[free]

    def build_design(x: ArrayLike) -> FloatArray:
        design = start.copy()
        design[free] = np.nan_to_num(x).clip(0, 1)
        return design

    @cache  # SLSQP asks for each of the four results at one point in turn
    def linearise(*x: float) -> tuple[FloatArray, FloatArray]:
        """Return the objective and the constraints (1 + k,), and their gradients (1 + k, free)."""
        design = build_design(x)
        up, down = ((design + side * steps).clip(0, 1) for side in (1, -1))
        designs = np.vstack([design, up, down])
        values = np.array(
            [objective.predict(designs), *(q.compute_excess(designs) for q in constraints)]
        )
        above, below = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (above - below) / (up - down).sum(axis=1)

    initial, gradients = linearise(*start[free])
    spreads = np.array([q.spread for q in (objective, *constraints)])
    sizes = np.maximum(np.linalg.norm(gradients, axis=1), 1e-3 * spreads)
    inequalities = {
        "type": "ineq",
        "fun": lambda x: -linearise(*x)[0][1:] / sizes[1:] - _CLEARANCE,
        "jac": lambda x: -linearise(*x)[1][1:] / sizes[1:, None],
    }
    solution = minimize(
        lambda x: (linearise(*x)[0][0] - initial[0]) / sizes[0],
        start[free],
        jac=lambda x: linearise(*x)[1][0] / sizes[0],
        method="SLSQP",
        bounds=[(0, 1)] * len(free),
        constraints=[inequalities] if constraints else [],
        options={"maxiter": _MAX_ITERATIONS, "ftol": _CLEARANCE / 10},
    )
    end = build_design(solution.x.round(12))
    backtracked = end + np.linspace(0, 1, 65)[:, None] * (start - end)
    return next(iter(backtracked[space.is_allowed(backtracked)]), start)


def refine_levels(
    objective: RobustResponse, constraints: Sequence[RobustResponse], start: FloatArray
) -> FloatArray:
    """Search the discrete neighbours of `start` greedily. Return the refined designs, best first.

    At an active constraint, a discrete step improves only if the continuous inputs move with it.
    """
    space = objective.space
    refined: dict[tuple[float, ...], FloatArray] = {}
    pending = np.vstack([start, space.list_neighbours(start)])
    while True:
        previous_count = len(refined)
        for design in pending:
            key = tuple(design[~space.is_continuous])
            if key not in refined and len(refined) < _MAX_LEVELS:
                refined[key] = refine_locally(objective, constraints, design)
        designs = np.array(list(refined.values()))
        violations = np.where(
            space.is_allowed(designs), sum_violations(constraints, designs), np.inf
        )
        designs = designs[np.lexsort([objective.predict(designs), violations.clip(_MIN_VIOLATION)])]
        if len(refined) == previous_count:
            return designs
        pending = space.list_neighbours(designs[0])


def sum_violations(constraints: Sequence[RobustResponse], designs: FloatArray) -> FloatArray:
    """Return the (m,) total constraint violations, in units of the outputs' spreads."""
    violations = (q.compute_excess(designs).clip(0) / q.spread for q in constraints)
    return sum(violations, np.zeros(len(designs)))
