"""The public `Optimum`, and the answer from which it is built, with its active constraints."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from redouble.gp.display import Summarised, Summary
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.goals.optimum import search
from redouble.orchestrator.goals.optimum.answer import INTERVAL_SDS, LimitStatus, OptimumAnswer
from redouble.orchestrator.goals.optimum.incumbent import CAUTION, Incumbent, find_incumbent
from redouble.orchestrator.goals.optimum.problem import Constraint, OptimisationProblem
from redouble.orchestrator.goals.optimum.robust_response import RobustResponse
from redouble.orchestrator.goals.optimum.run_statistics import detect_noise
from redouble.orchestrator.models.model_set import ModelSet

# The slack of an active constraint, as a fraction of a spread or a range.
_ACTIVE_SLACK = 1e-3  # at the surrogate's local optimum
_NEAR_SLACK = 0.1  # at the answer itself
_NEARBY_SAMPLES = 1024
_STATISTICS = ["value", "low", "high"]


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Summarised):
    """The best design. Get one from `Result.optimum` or `Surrogate.optimum`.

    Attributes:
        inputs: the chosen inputs' values, by name.
        value: the objective there; its mean if some inputs are uncertain.
        outputs: a row for each output, with its `value`, and `low` and `high` for the 95% interval.
            Under uncertainty they are of its mean. For a run, all three are equal.
        limits: a row for each limit, with the same columns, `is_met` and `binds`. For a limit with
            a probability, they are of the quantile that must meet it.
        is_feasible: whether it meets every limit. If not, it has the least violation.
        is_run: whether it has been run. Otherwise it is a prediction, to be verified by a run.
        index: the run's index in the target task, as in `Result.samples`, or None.
        binding: the limits and the ends of ranges that keep it from being better, as text.
        warnings: the caveats of the result, as sentences.
    """

    inputs: dict[str, Any]
    value: float
    outputs: pd.DataFrame
    limits: pd.DataFrame
    is_feasible: bool
    is_run: bool
    index: int | None
    binding: tuple[str, ...]
    warnings: tuple[str, ...]
    _facts: dict[str, str] = field(repr=False)

    def _build_summary(self) -> Summary:
        title = "The best design" if self.is_feasible else "No feasible design was found"
        return Summary(title, list(self._facts.items()), (), self.warnings)


def build_answer(incumbent: Incumbent) -> OptimumAnswer:
    """Return the incumbent's values, and the constraints that bind there."""
    space, optimum = incumbent.space, incumbent.design
    index, inputs = None, space.decode_design(incumbent.design)
    if incumbent.row is not None:
        optimum = search.refine_locally(incumbent.objective, incumbent.constraints, optimum)
        runs = incumbent.models.data.runs[incumbent.task]
        index = int(runs.indices[incumbent.row])
        if (extra := incumbent.row - len(runs.indices) + len(runs.extra_x)) >= 0:
            inputs = space.label_inputs(runs.extra_x[extra])  # exactly as it was run
    statuses = [_build_status(incumbent, c, optimum) for c in incumbent.problem.constraints]
    violated = [status.limit for status in statuses if not status.is_met]
    binding = [status.limit for status in statuses if status.binds]
    binding += _find_binding_bounds(incumbent, optimum) + _find_binding_requirements(incumbent)
    if _is_bound_by_failures(incumbent, optimum):
        binding.append("the region where runs fail")
    warnings = []
    if violated:
        missed = format_names(violated)
        warnings.append(f"No design was found that meets every limit. The nearest misses {missed}.")
    elif not incumbent.is_safe:
        warnings.append("The surrogate's error is too large to be sure that the limits are met.")
    return OptimumAnswer(
        objective=str(incumbent.problem.objective),
        output=incumbent.problem.objective.output,
        **_compute_statistics(incumbent, incumbent.objective),
        inputs=inputs,
        uncertain=[space.inputs.names[j] for j in space.uncertain],
        index=index,
        is_feasible=not violated,
        limits=statuses,
        binding=[] if violated else binding,
        warnings=warnings,
    )


def _compute_statistics(incumbent: Incumbent, response: RobustResponse) -> dict[str, Any]:
    """Return the `_STATISTICS` of `response` at the incumbent, in physical units."""
    if incumbent.row is not None:
        value = response.get_run_values(incumbent.models.data)[incumbent.row]
        return dict.fromkeys(_STATISTICS, response.to_physical(value))
    design, z = (
        incumbent.design[None],
        INTERVAL_SDS * response.compute_sd_fraction(incumbent.design),
    )
    value, *ends = (
        response.to_physical(response.predict(design, sds).item()) for sds in (0, -z, z)
    )
    return {"value": value, "low": min(ends), "high": max(ends)}


def _build_status(incumbent: Incumbent, constraint: Constraint, optimum: np.ndarray) -> LimitStatus:
    """Return the status of `constraint`, given the surrogate's local `optimum` (c,)."""
    response = {q.criterion: q for q in incumbent.tightened}[constraint]
    slacks = -response.compute_excess(np.array([optimum, incumbent.design])) / response.spread
    if constraint.probability:
        response = incumbent.quantiles[constraint].localise(incumbent.design, is_cautious=False)
    row = _compute_statistics(incumbent, response)
    is_met = bool(constraint.sign * row["value"] <= constraint.sign * constraint.limit)
    row |= {"is_met": is_met, "binds": is_met and all(slacks < (_ACTIVE_SLACK, _NEAR_SLACK))}
    return LimitStatus(limit=str(constraint), output=constraint.output, **row)


def _find_binding_bounds(incumbent: Incumbent, optimum: np.ndarray) -> list[str]:
    """Return the text of each input bound that is active at the incumbent and at `optimum`."""
    inputs, units = incumbent.space.inputs, incumbent.models.data.stated_units
    texts = []
    for index, column in enumerate(incumbent.space.chosen):
        name, half_cell = inputs.names[column], 0.5 / inputs.integers.get(column, np.inf)
        max_slacks = _ACTIVE_SLACK, _ACTIVE_SLACK if half_cell else _NEAR_SLACK
        for end, word in enumerate(("lowest", "highest")):
            slacks = np.abs([optimum[index] - end, incumbent.design[index] - end]) - half_cell
            if all(slacks < max_slacks) and column not in inputs.categories:
                text = f"{name} at its {word}, {inputs.bounds[column, end]:g}"
                texts.append(units.format_value(name, text))
    return texts


def _is_bound_by_failures(incumbent: Incumbent, optimum: np.ndarray) -> bool:
    objective, failure, clearance = incumbent.objective, incumbent.failure, incumbent.clearance
    if not clearance:
        return bool(failure and failure.predict(optimum[None]).item() > -_NEAR_SLACK)
    relaxed = search.refine_locally(objective, incumbent.tightened[:-1], incumbent.design)[None]
    gain = incumbent.value - objective.predict(relaxed).item()
    return gain > _ACTIVE_SLACK * objective.spread and clearance.predict(relaxed).item() > 0


def _find_binding_requirements(incumbent: Incumbent) -> list[str]:
    """Return the text of each requirement without which a design near the answer would gain.

    Near means within `_NEAR_SLACK` of a range or one step of an integer, in any category.
    """
    best, inputs = incumbent.design, incumbent.space.inputs
    if not inputs.require:
        return []
    is_category = np.isin(incumbent.space.chosen, list(inputs.categories))
    steps = np.array([1 / inputs.integers.get(j, np.inf) for j in incumbent.space.chosen])
    radius = np.where(is_category, 1, np.maximum(steps, _NEAR_SLACK))
    space = incumbent.space.create_subspace(
        best - radius, best + radius, enforces_requirements=False
    )
    rng = np.random.default_rng(0)
    samples = space.project(best + radius * rng.uniform(-1.5, 1.5, (_NEARBY_SAMPLES, len(best))))
    is_near = space.find_violations(samples).any(axis=1)
    if not is_near.any():
        return []
    objective, *constraints = (q.coarsen(best) for q in (incumbent.objective, *incumbent.tightened))

    def find_optimum(is_relaxed: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least value without the (k,) requirements, and which of them it violates."""

        def compute_merits(designs: np.ndarray) -> np.ndarray:
            values = objective.predict(designs)
            # Another category's predictions are less certain, so their error must not be the gain.
            if (is_other := (designs != best)[:, is_category].any(axis=1)).any():
                values[is_other] = objective.predict(designs[is_other], CAUTION)
            is_excluded = space.find_violations(designs)[~is_relaxed].any(axis=0)
            is_excluded |= search.sum_violations(constraints, designs) > max_violation
            return np.where(is_excluded, -np.inf, -values)

        ranked = search.maximise_acquisition(compute_merits, space, best[None], rng)
        design = ranked[:1] if len(ranked) else best[None]
        return -compute_merits(design).item(), space.find_violations(design)[:, 0]

    max_violation = search.sum_violations(constraints, best[None]).item()
    threshold = find_optimum(np.zeros_like(is_near))[0] - _ACTIVE_SLACK * objective.spread
    is_binding = np.zeros_like(is_near)
    for is_relaxed in np.diag(is_near)[is_near]:
        value, is_violated = find_optimum(is_relaxed)
        is_binding |= is_violated & (value < threshold)
    if not is_binding.any() and is_near.sum() > 1:  # some may help only if relaxed together
        value, is_violated = find_optimum(is_near)
        is_binding = is_violated & (value < threshold)
    return list(compress(inputs.require, is_binding))


def build_optimum(
    answer: OptimumAnswer, models: ModelSet, problem: OptimisationProblem, task: int
) -> Optimum:
    """Return the `answer`, with the other outputs at that design."""
    data = models.data
    runs = data.runs[task]
    outputs = pd.DataFrame(np.nan, pd.Index(data.outputs, name="output"), _STATISTICS)
    if answer.index is not None:
        outputs[:] = runs.values[runs.indices == answer.index].T.repeat(3, axis=1)
    else:
        space = problem.build_space(data.manifest.inputs)
        points = space.build_points(space.encode_design(answer.inputs)[None], space.scenarios)
        columns = np.flatnonzero(np.isfinite(runs.values).any(axis=0)).tolist()
        prediction = models.get_model(columns).predict(points, task)
        means = np.mean([prediction.mean, *prediction.interval(0.95)], axis=1)
        outputs.iloc[columns] = (means * data.units[columns]).T
        is_mean = [not constraint.probability for constraint in problem.constraints]
        estimates: list[OptimumAnswer | LimitStatus] = [answer, *compress(answer.limits, is_mean)]
        for estimate in estimates:
            outputs.loc[estimate.output] = [estimate.value, estimate.low, estimate.high]
    table = pd.DataFrame(map(dict, answer.limits), columns=list(LimitStatus.model_fields))
    return Optimum(
        inputs=dict(answer.inputs),
        value=answer.value,
        outputs=outputs,
        limits=table.set_index("limit"),
        is_feasible=answer.is_feasible,
        is_run=answer.index is not None,
        index=answer.index,
        binding=tuple(answer.binding),
        warnings=tuple(answer.warnings),
        _facts=answer.describe(data.stated_units),
    )


def predict_optimum(
    models: ModelSet, problem: OptimisationProblem, task: int, rng: np.random.Generator
) -> Optimum:
    """Return the optimum of a fit, without new runs. A run without any output counts as failed."""
    data, inputs = models.data, models.data.manifest.inputs
    failed = []
    for runs, points in zip(data.runs, data.points, strict=True):
        is_empty = np.isnan(runs.values).all(axis=1) & (not data.manifest.is_discrete)
        x = points[is_empty & inputs.distribution.is_feasible(points.clip(0, 1))]
        failed.append(x if runs.failed_x is None else np.vstack([x, inputs.to_unit(runs.failed_x)]))
    problem.check(inputs, data.outputs)
    noisy = detect_noise(models, problem, task).is_noisy
    answer = build_answer(find_incumbent(models, problem, task, failed, rng, is_noisy=bool(noisy)))
    answer.warnings.append("This is a prediction. Run the design before you rely on it.")
    return build_optimum(answer, models, problem, task)
