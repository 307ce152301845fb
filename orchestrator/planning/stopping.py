"""The stopping rule that is checked after each fit, and the estimated cost of satisfying it."""

from collections.abc import Sequence

import numpy as np

from redouble.orchestrator.display.text import format_bound, format_spread
from redouble.orchestrator.goals.base import StagnationRule
from redouble.orchestrator.goals.registry import Goal, get_goal
from redouble.orchestrator.planning.capacity import (
    count_distinct_points,
    find_new_indices,
    find_unmet_sizes,
    is_complete,
)
from redouble.orchestrator.planning.extremes import EXTREMES_REASON
from redouble.orchestrator.planning.result_warnings import (
    MAX_USEFUL_SPREAD_ERROR,
    describe_missed_region,
    describe_subject,
    get_error_unit,
    get_spread_error,
    is_constant,
)
from redouble.orchestrator.settings import MAX_TASK_SIZE
from redouble.orchestrator.storage.records import Round, Started, Stopped, StopReason
from redouble.orchestrator.storage.state import CampaignState

_NOISE_STAGNATION = StagnationRule(min_runs=256, min_reduction=0.15)
_PLATEAU_STAGNATION = StagnationRule(min_runs=4096, min_reduction=0.03)
_RATE_BOUNDS = (0.1, 1.5)
_OPTIMISTIC_RATE = 2.0  # a batch that is too small wastes a fit, and one too large wastes runs
_MIN_ROUNDS_FOR_RATE = 3  # fewer rounds do not show that the tolerance is unreachable
_MAX_BUDGET_MULTIPLE = 100  # beyond which the tolerance is reported as unreachable
_LIMIT_REASONS = (StopReason.BUDGET, StopReason.MAX_ROUNDS, StopReason.EXHAUSTED)
_STAGNATION_REASONS = (StopReason.NOISE, StopReason.STALLED)


def get_tolerances(start: Started) -> object:
    """Return all the settings that the allowed error depends on."""
    settings = start.settings
    relative = settings.tolerance, settings.spread_tolerance
    return relative, settings.absolute_tolerance, start.default_tolerance


def get_allowed_error(state: CampaignState, last: Round | None = None) -> float | None:
    """Return the tolerances as one relative error for the round `last`; None if all are unset."""
    last = last or state.rounds[-1]
    if (absolute := state.start.settings.absolute_tolerance) is None:
        absolute = get_goal(state).infer_absolute_tolerance(last)
    return max(_get_relative_tolerance(state.start, last), (absolute or 0) / last.scale) or None


def _get_relative_tolerance(start: Started, last: Round) -> float:
    """Return the stricter of `tolerance` and `spread_tolerance` as a relative error; 0 if unset."""
    relative, spread = start.settings.tolerance, start.settings.spread_tolerance
    if spread is None and relative and start.default_tolerance:
        spread = MAX_USEFUL_SPREAD_ERROR
    if not spread:
        return relative or 0
    error, spread_error = last.error_bound, last.spread_bound
    if not (error and spread_error):
        error, spread_error = last.error, get_spread_error(last)
    if not (error and spread_error):  # a constant has no spread
        return relative or spread
    return min(relative or np.inf, spread * error / spread_error)


def _get_binding_tolerance(state: CampaignState) -> tuple[str, float]:
    """Return the name and value of the setting that determines the allowed error."""
    last, settings, allowed = state.rounds[-1], state.start.settings, get_allowed_error(state) or 0
    if allowed > _get_relative_tolerance(state.start, last):
        return "absolute_tolerance", allowed * last.scale
    if allowed == settings.tolerance:
        return "tolerance", allowed
    return "spread_tolerance", settings.spread_tolerance or MAX_USEFUL_SPREAD_ERROR


def format_tolerance(state: CampaignState) -> str:
    """Format the binding tolerance as the user set it, as in "5% of the spread"."""
    setting, value = _get_binding_tolerance(state)
    if setting == "spread_tolerance":
        return f"{100 * value:.3g}% of the spread"
    if setting == "tolerance":
        return f"{value:.3g}"
    return f"{value:.3g} {get_error_unit(state) or 'in absolute terms'}"


def needs_validation(state: CampaignState, summary: Round) -> bool:
    """Return whether the round `summary` meets the tolerance but has had no holdout validation."""
    allowed, bound = get_allowed_error(state, summary), summary.error_bound
    return bool(not summary.check and allowed and bound and bound <= allowed)


def check_stopping_rule(state: CampaignState) -> Stopped | None:
    settings, goal = state.start.settings, get_goal(state)
    if (allowed := get_allowed_error(state)) and not find_unmet_sizes(state):
        if stop := _check_tolerance(state, goal, allowed):
            return stop
        if message := goal.explain_failure_limit(state.rounds[-1], allowed):
            return Stopped(reason=StopReason.FAILURE_REGION, message=message)
        if settings.stop_on_noise and (
            stop := _check_noise_floor(state, goal, allowed)
            or _check_stagnation(state, goal, allowed)
        ):
            return stop
    if is_complete(state):
        return _stop_complete(state, goal)
    if settings.max_rounds is not None and state.batches >= settings.max_rounds:
        message = f"Reached max_rounds = {settings.max_rounds}."
        return Stopped(reason=StopReason.MAX_ROUNDS, message=message)
    return None


def _check_tolerance(state: CampaignState, goal: Goal, allowed: float) -> Stopped | None:
    last, settings = state.rounds[-1], state.start.settings
    tolerance = settings.tolerance
    if last.error_bound is None or last.error_bound > allowed:
        return None
    target, spread_text = describe_subject(state), format_spread(last.spread_bound or None)
    if is_constant(state):
        message = f"Every run gave one value for {target}. {describe_missed_region(state)}"
    elif last.error_bound <= _get_relative_tolerance(state.start, last):
        requested = format_tolerance(state)
        if tolerance and tolerance > allowed:
            requested = f"{tolerance:.3g}, and that of {requested},"
        message = (
            f"Met the tolerance of {requested} for {target}: the {goal.error_name} is "
            f"estimated to be at most {format_bound(last.error_bound)}{spread_text}."
        )
    else:
        unit = f" {get_error_unit(state)}".rstrip()
        message = (
            f"Met an absolute tolerance of {allowed * last.scale:.3g}{unit} for {target}: "
            f"the error is estimated to be at most {format_bound(last.error_bound * last.scale)}"
            f"{unit}{spread_text}."
        )
        if settings.absolute_tolerance is None:
            message += f" The {goal.name} cannot be told from zero, so a relative one cannot apply."
    if last.check and not is_constant(state):
        message += f" As a check, {last.check}."
        if last.reason == EXTREMES_REASON and not goal.covers_domain:
            message += " They lay at the inputs' extremes, where the answer needs less accuracy."
    reason = StopReason.TOLERANCE
    if success := last.success_probability:
        message = f"Runs fail in a region, and nothing is claimed there. {message}"
        message = message.replace(f"{target}:", f"{target} {success.describe()}:")
        reason = StopReason.FAILURE_REGION if goal.is_conditional_on_success else reason
    return Stopped(reason=reason, message=f"{message} {goal.caveat}".rstrip())


def _stop_complete(state: CampaignState, goal: Goal) -> Stopped:
    failed = sum(state.failures[task] for task in goal.targets)
    count = count_distinct_points(state, goal.targets[-1])
    message = f"All {count:,} points that the inputs have were run for {describe_subject(state)}"
    message += f", and {failed:,} runs failed. " if failed else ". "
    message += "If the simulator gives the same result each time, the runs are the exact answer"
    message += " at the other points. " if failed else ". "
    message += "If it is noisy, set stop_on_noise to false, and points are run again."
    return Stopped(reason=StopReason.EXHAUSTED, message=message)


def _check_noise_floor(state: CampaignState, goal: Goal, allowed: float) -> Stopped | None:
    last = state.rounds[-1]
    if last.noise <= allowed:
        return None
    stalled = [task for task in goal.targets if goal.has_stagnated(state, task, _NOISE_STAGNATION)]
    if not stalled or not (consequence := goal.explain_noise_limit(state, stalled[0], allowed)):
        return None
    prefix = f"Output {last.worst_output!r} of task" if last.worst_output else "Task"
    return Stopped(
        reason=StopReason.NOISE,
        message=f"{prefix} {state.manifest.tasks[stalled[0]]!r} has noise, or detail too fine to "
        f"resolve, of relative size {last.noise:.2g}: too much for the tolerance of "
        f"{format_tolerance(state)}. "
        f"{consequence} Raise the tolerance, reduce the noise, or set stop_on_noise to false.",
    )


def _check_stagnation(state: CampaignState, goal: Goal, allowed: float) -> Stopped | None:
    if message := goal.detect_stagnation(state, allowed):
        return Stopped(reason=StopReason.STALLED, message=message)
    for task in goal.targets if goal.can_stagnate else ():
        error = state.rounds[-1].cross_validation_errors[task] or 0
        if error > allowed and goal.has_stagnated(state, task, _PLATEAU_STAGNATION):
            return Stopped(
                reason=StopReason.STALLED,
                message=f"The error of task {state.manifest.tasks[task]!r} stayed at {error:.2g} "
                f"while its runs quadrupled, so more are unlikely to meet the tolerance of "
                f"{format_tolerance(state)}. Raise the tolerance, or set stop_on_noise to false.",
            )
    return None


def estimate_further_cost(state: CampaignState) -> float | None:
    """Return the cost still required if the error follows its recent power law.

    Return None if there is no such law yet, or if the cost exceeds that of the largest campaign.
    """
    required = _extrapolate_cost(state)
    return required if required is not None and required <= _get_max_cost(state) else None


def explain_unreachable(state: CampaignState) -> str | None:
    """Return advice for a tolerance that no plausible increase of the limits would reach."""
    reason, required = state.stopped and state.stopped.reason, _extrapolate_cost(state)
    if reason not in _LIMIT_REASONS or not required or not (law := _fit_power_law(state)):
        return None
    if reason is StopReason.MAX_ROUNDS and len(state.rounds) < _MIN_ROUNDS_FOR_RATE:
        return None
    last, budget = state.rounds[-1], state.start.settings.budget
    limit, name = (budget, "the budget") if budget else (last.cost, "the cost so far")
    max_cost = _MAX_BUDGET_MULTIPLE * limit if reason is StopReason.BUDGET else _get_max_cost(state)
    if required <= max_cost:
        return None
    (cost, rate), (setting, value) = law, _get_binding_tolerance(state)
    achieved = value * (last.error_bound or last.error or 0) / (get_allowed_error(state) or 1)
    projected = achieved * (cost / (cost - last.cost + 10 * limit)) ** rate
    multiple = "over a million"
    if required < 1e6 * limit:
        multiple = f"roughly {float(f'{required / limit:.1g}'):,.0f}"
    return (
        f"The tolerance is out of reach: at the present rate it would take {multiple} times "
        f"{name}. These runs give about {setting} = {achieved:.2g}, and ten times {name} "
        f"should give {projected:.2g}."
    )


def _get_max_cost(state: CampaignState) -> float:
    return MAX_TASK_SIZE * float(np.sum(state.unit_costs or 0.0))


def _extrapolate_cost(state: CampaignState) -> float | None:
    allowed = get_allowed_error(state) if state.rounds else None
    if allowed is None or (state.stopped and state.stopped.reason in _STAGNATION_REASONS):
        return None
    last = state.rounds[-1]
    costs = np.broadcast_to(state.unit_costs or 0.0, len(last.sizes))
    if last.error_bound is not None and last.error_bound <= allowed:
        unmet = find_unmet_sizes(state).items()
        return float(sum(costs[task] * len(find_new_indices(state, task, n)) for task, n in unmet))
    if is_complete(state) or not (law := _fit_power_law(state)):
        return None
    (cost, rate), shortfall = law, min((last.error_bound or last.error or 0) / allowed, 1e20)
    return float(max(cost * (shortfall ** (1 / rate) - 1), min(np.multiply(last.sizes, costs))))


def fit_convergence_rate(points: Sequence[tuple[float, float]]) -> float:
    """Return the rate r of error = c x cost^-r, by least squares on the logs of (cost, error)."""
    log_costs, log_errors = np.log(points).T
    return -float(np.polyfit(log_costs, log_errors, deg=1)[0])


def _list_errors(state: CampaignState) -> list[tuple[float, float]]:
    """Return the (cost, error) of each comparable round in which both are positive."""
    rounds = get_goal(state).get_comparable_rounds(state)
    return [(summary.cost, summary.error) for summary in rounds if summary.error and summary.cost]


def _fit_power_law(state: CampaignState) -> tuple[float, float] | None:
    """Return the cost so far and the recent convergence rate, counting imported runs."""
    last = state.rounds[-1]
    imported = float(np.dot(state.imported_counts, state.unit_costs or 0.0).sum())
    points = [(cost + imported, error) for cost, error in _list_errors(state)]
    recent = [point for point in points if point[0] >= (last.cost + imported) / 16]
    if len({cost for cost, _ in recent}) < 2 or not last.error:
        return None
    return last.cost + imported, float(np.clip(fit_convergence_rate(recent), *_RATE_BOUNDS))


def estimate_cost_growth(state: CampaignState) -> float | None:
    """Return the factor by which the cost must grow to meet the tolerance, optimistically."""
    last, allowed, rate = state.rounds[-1], get_allowed_error(state), _OPTIMISTIC_RATE
    if not (allowed and last.error_bound and last.error):
        return None
    if earlier := [pair for pair in _list_errors(state) if 2 * pair[0] <= last.cost * (1 + 1e-9)]:
        rate = max(rate, fit_convergence_rate([earlier[-1], (last.cost, last.error)]))
    return float(max(last.error_bound / allowed, 1) ** (1 / rate))
