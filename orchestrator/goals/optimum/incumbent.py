"""The incumbent: the best run so far, or else the optimum of the surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.optimum import search
from redouble.orchestrator.goals.optimum.problem import Constraint, OptimisationProblem
from redouble.orchestrator.goals.optimum.robust_response import (
    COARSE_SCENARIOS,
    FailureClearance,
    QuantileEstimator,
    RobustResponse,
    build_responses,
)
from redouble.orchestrator.goals.optimum.run_statistics import FailureBand, fit_failure_model
from redouble.orchestrator.goals.optimum.space import DesignSpace
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import FloatArray, list_columns

CAUTION = 2.0  # the sds of the model's error by which a predicted design must meet a constraint
_MAX_PASSES = 6
_CONVERGED_STEP = 0.02  # on the cube; after a shorter step, the quantiles are still accurate
_DISTANT_STEP = 0.15  # after a longer step, the previous quantiles remain as constraints
_PENALTY = 1e4  # on a violation relative to the objective, both in units of their spreads


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best known design, and the responses that the acquisition function compares with it."""

    models: ModelSet
    problem: OptimisationProblem
    task: int
    space: DesignSpace
    objective: RobustResponse
    quantiles: dict[Constraint, QuantileEstimator]  # of the chance constraints
    failure: RobustResponse | None  # the constraint that runs succeed, if any run failed
    run_designs: FloatArray  # (n, c) of the task's runs
    ranked_runs: np.ndarray  # the rows that could be an answer: feasible by value, then the rest
    constraints: list[RobustResponse]  # the problem's, followed by `failure`
    tightened: list[RobustResponse]  # `constraints`, with the `caution` that `design` had to meet
    design: FloatArray  # (c,); if no design is feasible, that with the least violation
    value: float  # of `objective` at `design`
    is_safe: bool  # whether `design` is feasible; a prediction must be so with `CAUTION`
    row: int | None = None  # the index among the task's runs, or None for a prediction
    clearance: FailureClearance | None = None  # replaces `failure` for a prediction near a region

    @property
    def responses(self) -> list[RobustResponse]:
        return [self.objective, *self.constraints]


def find_incumbent(
    models: ModelSet,
    problem: OptimisationProblem,
    task: int,
    failed: Sequence[FloatArray],
    rng: np.random.Generator,
    *,
    is_noisy: bool,
    prefers_run: bool = False,
    previous_inputs: dict[str, float | int | str] | None = None,
) -> Incumbent:
    """Return the best run of `task`, or else the optimum of the models' predictions.

    Args:
        failed: each task's (k, d) points where runs failed.
        is_noisy: whether runs at one point are known to differ.
        prefers_run: whether to return a run. A run is never returned under uncertain inputs.
        previous_inputs: the chosen inputs of the previous answer, from which the search starts.
    """
    data = models.data
    problem.check(data.manifest.inputs, data.outputs)
    space = problem.build_space(data.manifest.inputs)
    columns = list_columns(problem.outputs, data.outputs)
    # Covariances use only the first few scenarios, so those change from round to round.
    shift = COARSE_SCENARIOS * rng.integers(len(space.scenarios))
    scenarios = np.roll(space.scenarios, shift, axis=0)
    objective, *constraints = (
        replace(response, scenarios=scenarios, is_noisy=is_noisy)
        for response in build_responses(models, problem, task, space)
    )
    quantiles = {q.criterion: QuantileEstimator(q) for q in constraints if q.criterion.probability}
    designs = space.centre_cells(data.points[task])[:, space.chosen]
    values, violations = objective.get_run_values(data), np.zeros(len(designs))
    for q in constraints:
        violations += (q.get_run_values(data) - q.limit).clip(0) / q.spread
    is_inside = (np.abs(designs - 0.5) <= 0.5 + 1e-12).all(axis=1)
    rows = np.flatnonzero(is_inside & np.isfinite(values + violations))
    rows = rows[space.is_allowed(designs[rows].clip(0, 1))] if len(rows) else rows
    rows = rows[np.lexsort([values[rows], violations[rows]])]
    failure = None
    if any(map(len, failed)):
        model, criterion = fit_failure_model(data, columns, failed), Constraint("failure", 1.0, 0.0)
        failure = replace(
            objective, criterion=criterion, model=model, unit=1.0, spread=1.0, is_noisy=True
        )
        constraints.append(failure)
    create_incumbent = partial(
        Incumbent, models, problem, task, space, objective, quantiles, failure, designs, rows
    )
    if prefers_run and not space.uncertain and len(rows):
        row = int(rows[0])
        value, is_safe = float(values[row]), not violations[row]
        return create_incumbent(constraints, constraints, designs[row], value, is_safe, row)
    clearance, failures = None, models.get_failure_model(columns)
    if failure and (failures.get_region(task) or not failures.has_failures(task)):
        band = FailureBand(data, columns, failed, CAUTION)
        clearance = FailureClearance(**vars(failure), band=band)
    starts = np.vstack([designs[rows[:8]], space.sample_designs(0, rng)[:1]])
    design = space.encode_design(previous_inputs) if previous_inputs else space.project(starts)[0]
    means = [q for q in constraints if q.criterion not in quantiles]
    retained: list[RobustResponse] = []
    for _ in range(_MAX_PASSES if constraints else 1):
        local = [quantile.localise(design) for quantile in quantiles.values()]
        constraints = retained + local + means
        tightened = [
            q if q is failure else replace(q, caution=CAUTION * q.compute_sd_fraction(design))
            for q in constraints
        ]
        enforced = [*tightened[:-1], clearance] if clearance else tightened
        previous, candidates = design, space.project(np.vstack([design, starts]))
        design = _minimise_prediction(objective, enforced, candidates, rng)
        if (distance := np.linalg.norm(design - previous)) < _CONVERGED_STEP:
            break
        # The worst scenarios may differ there, and dropping these would let the search cycle.
        retained += local if distance > _DISTANT_STEP else []
    cautions = {q.criterion: q.caution for q in tightened}  # a quantile's last caution holds
    tightened = [replace(q, caution=cautions[q.criterion]) for q in constraints]
    value = objective.predict(design[None]).item()
    is_safe = not search.sum_violations(enforced, design[None]).item()
    return create_incumbent(constraints, tightened, design, value, is_safe, clearance=clearance)


def _minimise_prediction(
    objective: RobustResponse,
    constraints: list[RobustResponse],
    starts: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Return the (c,) minimiser of `objective` subject to `constraints`."""

    def compute_merits(responses: list[RobustResponse], x: FloatArray) -> FloatArray:
        violations = search.sum_violations(responses[1:], x)
        penalties = _PENALTY * (violations + (violations > 0))
        return -responses[0].predict(x) / objective.spread - penalties

    space, responses = objective.space, [objective, *constraints]
    coarse = [response.coarsen(starts[0]) for response in responses]
    ranked = search.maximise_acquisition(partial(compute_merits, coarse), space, starts, rng)
    if not len(ranked):
        raise CampaignError(
            "No design was found that meets the inputs' `require` for all values of the "
            "uncertain inputs."
        )
    designs = np.vstack([ranked[0], starts[0]])
    designs = designs[space.is_allowed(designs)]
    refined = [search.refine_locally(objective, constraints, design) for design in designs]
    designs = np.vstack([designs, refined])
    if not space.is_continuous.all():
        best = designs[compute_merits(responses, designs).argmax()]
        neighbours = search.refine_levels(objective, constraints, best)
        designs = np.vstack([designs, neighbours[space.is_allowed(neighbours)]])
    return designs[compute_merits(responses, designs).argmax()]
