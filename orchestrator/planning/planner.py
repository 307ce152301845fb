"""Decides a campaign's next round, or that there is none."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from math import inf

import numpy as np

from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.registry import get_goal
from redouble.orchestrator.planning import extremes, policies
from redouble.orchestrator.planning.capacity import (
    count_distinct_points,
    find_new_indices,
    find_unmet_sizes,
    get_max_size,
    is_exhausted,
)
from redouble.orchestrator.planning.fidelity_gain import compute_fidelity_gain
from redouble.orchestrator.planning.policies import Decision, Policy, Situation, is_within_budget
from redouble.orchestrator.planning.stopping import estimate_cost_growth, get_allowed_error
from redouble.orchestrator.runs import FloatArray
from redouble.orchestrator.storage.records import (
    UNCHECKED_CLAIM,
    FocusedPoints,
    Planned,
    Stopped,
    StopReason,
)
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState

INITIAL_SAMPLES = 8
_MIN_PARTIAL_BATCH = 8  # fewer runs cannot validate a model
_FIRST_BATCH_BUDGET_FRACTION = 0.5  # of the remaining budget, if costs are measured from few runs


def plan_round(state: CampaignState, sizes: list[int], reason: str) -> Planned:
    round_number = state.open_plan.round if state.open_plan else len(state.rounds) + 1
    skipped = tuple(
        (task, index)
        for task, (samples, n) in enumerate(zip(state.samples, sizes, strict=True))
        if count_distinct_points(state, task)
        for index in np.setdiff1d(
            samples.find_unused_indices(n), find_new_indices(state, task, n)
        ).tolist()
    )
    return Planned(round=round_number, sizes=tuple(sizes), reason=reason, skipped=skipped)


def resolve_initial_sizes(
    requested: int | Mapping[str, int] | None, tasks: tuple[str, ...], workers: int
) -> list[int]:
    """Return each task's first size: as requested, or else enough to occupy the `workers`."""
    if isinstance(requested, int):
        requested = dict.fromkeys(tasks, requested)
    workers_per_task = max(workers // len(tasks), 1)
    default = max(INITIAL_SAMPLES, 1 << (workers_per_task.bit_length() - 1))
    return [(requested or {}).get(task, default) for task in tasks]


def plan_first_round(state: CampaignState, workers: int) -> Planned:
    """Plan the first batch, within the budget."""
    if state.start.settings.budget is not None and state.unit_costs is None:
        # Imported runs have no measured time, so the timing run must be at a new point.
        sizes = [_find_size_with_new_run(state, task) for task in range(len(state.samples))]
        return plan_round(state, sizes, "one run of each task, to measure its cost")
    # Imported runs may already form a longer net, at no cost.
    min_sizes = [max(runs.net_size, 1) for runs in state.build_observations()]
    sizes = _shrink_to_budget(state, _choose_initial_sizes(state, workers), min_sizes)
    return plan_round(state, sizes, "first batch")


def complete_first_round(state: CampaignState, workers: Callable[[], int]) -> Planned | None:
    """Plan what the first batch lacks, because of a budget or a larger `initial_samples`."""
    start, sizes = state.start, list(state.sizes)
    unmet = find_unmet_sizes(state)
    was_timing_run = start.settings.budget is not None and start.costs is None and max(sizes) == 1
    if was_timing_run:
        requested = _choose_initial_sizes(state, workers())
    else:
        requested = [unmet.get(task, n) for task, n in enumerate(sizes)]
    # A task below its initial size at least completes a doubling, which the budget may truncate.
    min_sizes = [min(unmet.get(task, n), 1 << n.bit_length()) for task, n in enumerate(sizes)]
    if requested == sizes or (requested := _shrink_to_budget(state, requested, min_sizes)) == sizes:
        return None
    return plan_round(state, requested, "the rest of the first batch")


def _choose_initial_sizes(state: CampaignState, workers: int) -> list[int]:
    initial_samples = state.start.settings.initial_samples
    requested = resolve_initial_sizes(initial_samples, state.manifest.tasks, workers)
    if initial_samples is None and state.start.costs and _allows_any_points(state):
        requested = get_goal(state).choose_initial_sizes(requested, state.start.costs)
    return list(map(min, requested, state.start.size_limits, strict=True))


def _shrink_to_budget(state: CampaignState, sizes: list[int], min_sizes: list[int]) -> list[int]:
    """Halve the costliest task's size until the batch fits the budget, down to `min_sizes`."""
    sizes = list(map(max, sizes, min_sizes, strict=True))
    budget, costs = state.start.settings.budget, state.unit_costs
    if budget is None or costs is None:
        return sizes
    fraction = 1 if state.start.costs else _FIRST_BATCH_BUDGET_FRACTION
    available = fraction * (budget - _get_committed_cost(state))
    while not is_within_budget(np.dot(_count_new_runs(state, sizes), costs), available):
        if not (shrinkable := [task for task, n in enumerate(sizes) if n > min_sizes[task]]):
            break
        costliest = max(shrinkable, key=lambda task: sizes[task] * costs[task])
        sizes[costliest] = max(sizes[costliest] // 2, min_sizes[costliest])
    return sizes


def _find_size_with_new_run(state: CampaignState, task: int) -> int:
    """Return the minimum sequence size that includes a new point, or else the maximum size."""
    # The size limit can be far too large to enumerate.
    max_size = min(state.start.size_limits[task], len(state.samples[task].index) + 1)
    return int(find_new_indices(state, task, max_size).min(initial=max_size - 1)) + 1


def plan_next_round(
    state: CampaignState, fit: FitDiagnostics, policy: Policy, workers: Callable[[], int]
) -> Planned | Stopped:
    """Plan the goal's focused batch, the rest of a truncated doubling, or the policy's doubling."""
    tasks = state.manifest.tasks
    if _allows_any_points(state):
        points = extremes.choose_follow_up_points(state, fit)
        plan = _plan_focused_runs(state, points, extremes.FOLLOW_UP_REASON)
        if plan and _is_within_limits(state, points):
            return plan
        if proposal := _plan_acquisition(state, fit, workers()):
            return proposal
    full_sizes = [
        max(n, min(1 << (n - 1).bit_length(), get_max_size(state, task)))
        for task, n in enumerate(state.sizes)
    ]
    if tuple(full_sizes) != state.sizes:
        return _plan_doubling(state, full_sizes, "the rest of a doubling", workers())
    if not (growable := _find_growable_tasks(state)):
        return _stop_exhausted(state)
    decision = _parse_decision(policy(_build_situation(state, fit, growable, workers())))
    if not decision.tasks:
        if state.start.custom_policy is None:
            return _stop_exhausted(state)
        return Stopped(reason=StopReason.POLICY, message=f"The policy stopped: {decision.reason}.")
    chosen = {get_index("task", name, tasks) for name in decision.tasks}
    if at_limit := [tasks[task] for task in chosen if tasks[task] not in growable]:
        raise CampaignError(f"The policy chose {at_limit[0]!r}, which is at its size limit.")
    sizes = [_double_size(state, t) if t in chosen else n for t, n in enumerate(state.sizes)]
    return _plan_doubling(state, sizes, decision.reason, workers())


def _plan_doubling(state: CampaignState, sizes: list[int], reason: str, workers: int) -> Planned:
    """Plan a doubling to `sizes`, or as many quarters of it as should meet the tolerance."""
    start, current = state.start, np.array(state.sizes)
    has_fixed_points = state.manifest.is_discrete or start.execution.get("fill_idle")
    is_divisible = _allows_any_points(state) and not has_fixed_points
    growth = estimate_cost_growth(state) if is_divisible else None
    if growth is None or growth >= 2:
        return plan_round(state, sizes, reason)
    costs, full_sizes = np.array(state.unit_costs or 1.0), np.array(sizes)
    step = np.maximum(full_sizes // 8, max(_MIN_PARTIAL_BATCH, 1 << (workers - 1).bit_length()))
    part = np.minimum(current + step, full_sizes)
    while (part < full_sizes).any() and np.sum(costs * part) < growth * np.sum(costs * current):
        part = np.minimum(part + step, full_sizes)
    suffix = "; first a part, which may settle the claim" if (part < full_sizes).any() else ""
    return plan_round(state, part.tolist(), reason + suffix)


def _allows_any_points(state: CampaignState) -> bool:
    """Return whether the model takes any points, and no policy or recorded table fixes them."""
    start = state.start
    is_default = not start.model.needs_whole_nets and start.settings.policy == "adaptive"
    return is_default and not start.custom_policy and not state.is_replay


def predict_next_tasks(
    state: CampaignState, fit: FitDiagnostics | None, workers: int
) -> tuple[int, ...]:
    """Return the tasks that the round after the open round is most likely to double."""
    tasks, start = state.manifest.tasks, state.start
    if start.settings.policy == "double-all" or len(tasks) == 1:
        return tuple(range(len(tasks)))
    if fit is None:  # the cheapest task wastes the least
        return (int(np.argmin(state.unit_costs or 0)),)
    growable = _find_growable_tasks(state)
    is_whole = all(n.bit_count() == 1 for n in state.sizes)
    if start.custom_policy or not growable or not is_whole:  # a user's policy may count its calls
        grown = zip(state.sizes, state.rounds[-1].sizes, strict=True)
        return tuple(task for task, (current, previous) in enumerate(grown) if current > previous)
    decision = policies.double_adaptively(_build_situation(state, fit, growable, workers))
    return tuple(map(tasks.index, decision.tasks))


def _find_growable_tasks(state: CampaignState) -> tuple[str, ...]:
    """Return the tasks that can double. Focused runs may replace the end of the doubling."""

    def can_double(task: int) -> bool:
        size, max_size = state.sizes[task], get_max_size(state, task)
        return size < max_size and 2 * size <= max_size + state.samples[task].focused_count

    return tuple(name for task, name in enumerate(state.manifest.tasks) if can_double(task))


def _double_size(state: CampaignState, task: int) -> int:
    """Return twice the task's size, or more if that would add no run to the last fit.

    Idle workers may have made those runs speculatively, or all of them may repeat earlier points.
    """
    size, max_size = 2 * state.sizes[task], get_max_size(state, task)
    limit, start = max_size // 2, state.start
    if not count_distinct_points(state, task):
        is_speculative = start.execution.get("fill_idle") and not start.model.needs_whole_nets
        limit = min(limit, state.rounds[-1].runs[task]) if is_speculative else 0
    while size <= limit and not len(find_new_indices(state, task, size)):
        size *= 2
    return min(size, max_size)


def check_max_samples(state: CampaignState) -> Stopped | None:
    """Return a stop if `max_samples` was lowered below the size of an unfinished batch."""
    if state.open_plan is None or state.open_plan.retry_failed:
        return None
    for task, samples in enumerate(state.samples):
        runs = int(((samples.status != Status.UNUSED) & ~samples.is_imported).sum())
        if state.pending_counts[task] and runs > (limit := state.start.settings.max_samples):
            return Stopped(
                reason=StopReason.EXHAUSTED,
                message=f"The unfinished batch would take task {state.manifest.tasks[task]!r} to "
                f"{runs} runs, beyond max_samples = {limit}.",
            )
    return None


def check_budget(state: CampaignState, counts: list[int]) -> Stopped | None:
    """Return a stop if `counts` more runs per task are expected to exceed the budget."""
    budget, costs = state.start.settings.budget, state.unit_costs
    if budget is None or costs is None or not any(counts):
        return None
    expected, spent = float(np.dot(counts, costs)), _get_committed_cost(state)
    if is_within_budget(spent + expected, budget):
        return None
    unit = " s" * (state.start.costs is None)
    return Stopped(
        reason=StopReason.BUDGET,
        message=f"Reached the budget of {budget:.6g}{unit}: {max(budget - spent, 0):.4g}{unit} "
        f"is left, and the next batch would cost {expected:.4g}{unit}.",
    )


def limit_to_budget(state: CampaignState, plan: Planned) -> Planned | Stopped:
    """Return `plan`, or the affordable part of it if the model allows that, or else a stop."""
    counts = _count_new_runs(state, plan.sizes)
    for points in plan.focused:
        counts[points.task] += len(points.x)
    if not (stop := check_budget(state, counts)):
        return plan
    is_divisible = any(state.sizes) and not (state.start.model.needs_whole_nets or plan.focused)
    if not is_divisible or not any(affordable := _count_affordable_runs(state, counts)):
        return stop
    sizes = [
        size if count == counts[task] else int(find_new_indices(state, task, size)[count])
        for task, (size, count) in enumerate(zip(plan.sizes, affordable, strict=True))
    ]
    return plan_round(state, sizes, f"{plan.reason}; cut to fit the budget")


def _count_affordable_runs(state: CampaignState, requested: list[int]) -> list[int]:
    """Scale the `requested` counts to the budget, then add single runs, costliest task first."""
    budget, costs = state.start.settings.budget or 0, np.array(state.unit_costs)
    variances = np.zeros(len(costs))
    if state.start.costs is None:
        variances[:] = [np.var(samples.get_run_seconds()) for samples in state.samples]
    spent, steps = _get_committed_cost(state), range(1, max(requested) + 1)

    def exceeds_budget(counts: Sequence[int]) -> bool:
        # Measured times vary, so two standard deviations of the batch's time are reserved.
        reserve = 2 * np.sqrt(np.dot(variances, counts))
        return not is_within_budget(spent + costs @ counts + reserve, budget)

    def scale_counts(step: int) -> list[int]:
        return [step * count // len(steps) for count in requested]

    counts = scale_counts(bisect_left(steps, True, key=lambda k: exceeds_budget(scale_counts(k))))
    for task in np.argsort(-costs, kind="stable"):
        one_run = np.eye(len(costs))[task]
        while counts[task] < requested[task] and not exceeds_budget(counts + one_run):
            counts[task] += 1
    return counts


def _count_new_runs(state: CampaignState, sizes: Sequence[int]) -> list[int]:
    return [len(find_new_indices(state, task, n)) for task, n in enumerate(sizes)]


def _get_committed_cost(state: CampaignState) -> float:
    """Return the cost so far plus that of the deferred and the speculative runs."""
    speculative_counts = [len(samples.speculative_indices) for samples in state.samples]
    counts = np.add(state.deferred_counts, speculative_counts)
    return state.cost + float(np.dot(counts, state.unit_costs or 0.0).sum())


def _plan_focused_runs(
    state: CampaignState, points: Mapping[int, FloatArray], reason: str
) -> Planned | None:
    """Return the plan for the (m, d) unit `points` by task, or None if there are none."""
    focused = tuple(
        FocusedPoints(
            task=task,
            first_index=state.samples[task].next_extra_index,
            x=state.manifest.inputs.from_unit(x).tolist(),
        )
        for task, x in points.items()
        if len(x)
    )
    plan = plan_round(state, list(state.sizes), reason)
    return plan.model_copy(update={"focused": focused}) if focused else None


def validate_claim(state: CampaignState, fit: FitDiagnostics, claim: Stopped) -> Planned | Stopped:
    """Return the runs at the extremes that must precede `claim`, or else `claim`."""
    points = extremes.choose_extreme_points(state, fit) if _allows_any_points(state) else {}
    plan = _plan_focused_runs(state, points, extremes.EXTREMES_REASON)
    if plan is None or _is_within_limits(state, points):
        return plan or claim
    return claim.model_copy(update={"message": f"{claim.message} {UNCHECKED_CLAIM}"})


def _is_within_limits(state: CampaignState, points: Mapping[int, FloatArray]) -> bool:
    """Return whether the budget, `max_samples` and `max_rounds` allow runs at all `points`."""
    counts = [len(points.get(task, ())) for task in range(len(state.sizes))]
    for task, count in enumerate(counts):
        if count and state.sizes[task] + count > get_max_size(state, task):
            return False
    has_rounds_left = state.batches < (state.start.settings.max_rounds or inf)
    return has_rounds_left and not check_budget(state, counts)


def _plan_acquisition(
    state: CampaignState, fit: FitDiagnostics, workers: int
) -> Planned | Stopped | None:
    budget = state.start.settings.budget
    remaining = budget and budget - _get_committed_cost(state)
    if not (proposal := get_goal(state).propose_batch(fit, workers, remaining)):
        return None
    points, reason = proposal
    if plan := _plan_focused_runs(state, dict(enumerate(points)), reason):
        return plan
    costliest = int(np.argmax(state.unit_costs or 0))
    if stop := check_budget(state, [int(task == costliest) for task in range(len(points))]):
        return stop
    if state.manifest.is_discrete:  # the sequence reaches points that the goal did not propose
        return None
    if np.less(fit.model.sizes, state.start.size_limits).all():
        message = "Every point at which the answer is in doubt has been run already."
        return Stopped(reason=StopReason.EXHAUSTED, message=message)
    return _stop_exhausted(state)


def _stop_exhausted(state: CampaignState) -> Stopped:
    limit = state.start.settings.max_samples
    if min(state.start.size_limits) < limit:
        message = "The simulator's recorded table, or the design, has no more points that help."
    elif all(is_exhausted(state, task) for task in get_goal(state).targets):
        message = "Every point that the inputs have has been asked for."
    else:
        message = f"The tasks that would help have reached max_samples = {limit}."
    return Stopped(reason=StopReason.EXHAUSTED, message=message)


def _parse_decision(choice: object) -> Decision:
    if isinstance(choice, Decision):
        return Decision(_parse_decision(choice.tasks).tasks, choice.reason)
    try:
        names = (choice,) if isinstance(choice, str) else tuple(choice)  # type: ignore[arg-type]
    except TypeError:
        message = f"A policy must return task names or a Decision, not {choice!r}."
        raise CampaignError(message) from None
    return Decision(names, "the user's policy chose so")


def _build_situation(
    state: CampaignState, fit: FitDiagnostics, growable: tuple[str, ...], workers: int
) -> Situation:
    tasks, goal, gain = state.manifest.tasks, get_goal(state), compute_fidelity_gain(state)
    current = dict(zip(tasks, state.sizes, strict=True))
    future_variance = goal.build_joint_variance_function(fit, state.rounds[-1])

    def variance(planned: Mapping[str, int]) -> float:
        for name in planned:
            get_index("task", name, tasks)
        return future_variance(tuple({**current, **planned}.values()))

    return Situation(
        tasks=tasks,
        targets=tuple(tasks[task] for task in goal.targets),
        growable=growable,
        sizes=current,
        costs=dict(zip(tasks, state.unit_costs or [1.0] * len(tasks), strict=True)),
        spent=_get_committed_cost(state),
        budget=state.start.settings.budget,
        workers=workers,
        error=state.rounds[-1].error,
        error_bound=state.rounds[-1].error_bound,
        tolerance=get_allowed_error(state),
        variance=variance,
        unprofitable=gain.tasks if gain and gain.is_conclusive and not gain.is_profitable else (),
    )
