"""The warnings about a campaign's result, and the phrases that they share with stop messages."""

from collections.abc import Iterator, Sequence

import numpy as np

from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.display.text import format_count
from redouble.orchestrator.goals.answer import AnswerNotes
from redouble.orchestrator.goals.base import MIN_RUNS_FOR_BOUND, MIN_RUNS_FOR_CONSTANT
from redouble.orchestrator.goals.registry import get_fitted_goal, get_goal
from redouble.orchestrator.planning.capacity import find_unmet_sizes, is_complete
from redouble.orchestrator.storage.records import OutlierRun, Round, StopReason
from redouble.orchestrator.storage.state import CampaignState

# Above this error relative to the output's standard deviation, sensitivity indices are unreliable.
MAX_USEFUL_SPREAD_ERROR = 0.1
_MAX_LISTED_OUTLIERS = 5
_FAILURE_VALUE_ADVICE = (
    "If that value marks a failed run, add it to failure_values and run again. Until then these "
    "runs count as results."
)
_CORRECTION_ADVICE = (
    "It is kept, and predictions pass through it. If it is wrong, correct it with `redouble tell "
    "--replace` or `redouble retract`. If the value marks a failed run, add it to failure_values."
)


def describe_subject(state: CampaignState, output: str | None = None) -> str:
    """Name the goal's target tasks, with `output` or else all steering outputs."""
    names = [output] if output else state.get_steering_names(state.start)
    worst = state.rounds[-1].worst_output if state.rounds else None
    suffix = f" (the worst is {worst!r})" if names[1:] and worst in names else ""
    return get_goal(state).describe_subject(names) + suffix


def get_error_unit(state: CampaignState) -> str:
    """Return the unit of the last round's `scale` and absolute error; empty if there is none."""
    output = state.rounds[-1].worst_output or state.get_steering_names(state.start)[0]
    return get_fitted_goal(state).get_error_unit(load_units(state), output)


def get_spread_error(summary: Round) -> float | None:
    """Return the estimated error relative to the output's standard deviation."""
    if summary.extra_runs is None and summary.error is not None and summary.output_deviation:
        return summary.error * summary.scale / summary.output_deviation  # format version 1
    return summary.spread_error


def is_constant(state: CampaignState) -> bool:
    return state.rounds[-1].output_deviation == 0 and get_fitted_goal(state).covers_domain


def describe_missed_region(state: CampaignState) -> str:
    """Describe what n equal values may miss: a fraction p of the domain, with chance (1 - p)^n."""
    last, goal = state.rounds[-1], get_goal(state)
    runs = np.subtract(last.sizes, last.failures) - (last.skipped or 0)
    n = max(min(int(runs[task]) for task in goal.targets), 1)
    return (
        f"A region of up to {1 - 0.05 ** (1 / n):.2%} of the domain, in which it differs, could "
        "have been missed (at 95% confidence)."
    )


def get_outliers(state: CampaignState) -> tuple[OutlierRun, ...]:
    """Return the last round's outliers, and those found in the other outputs at the stop."""
    return state.rounds[-1].suspects + (state.stopped.suspects if state.stopped else ())


def describe_outliers(state: CampaignState, outliers: Sequence[OutlierRun]) -> list[str]:
    messages = []
    for outlier in outliers[:_MAX_LISTED_OUTLIERS]:
        advice = _FAILURE_VALUE_ADVICE if outlier.copies > 1 else _CORRECTION_ADVICE
        verdict = f"is suspect: {outlier.describe(load_units(state))}. {advice}"
        run = f"{outlier.index} of task {state.manifest.tasks[outlier.task]!r}"
        if source := state.samples[outlier.task].describe_source(outlier.index):
            messages.append(f"The run in {source} {verdict} Here its index is {run}.")
        else:
            messages.append(f"Index {run} {verdict}")
    if omitted_count := len(outliers[_MAX_LISTED_OUTLIERS:]):
        messages.append(f"{omitted_count} more runs are suspect in the same way.")
    return messages


def generate_warnings(state: CampaignState) -> Iterator[str]:
    """Yield the warnings to show with a campaign's result."""
    yield from dict.fromkeys(text for start in state.starts for text in start.warnings)
    if failed := sum(state.failures):
        consequence = "and the answer is for inputs where they succeed"
        if state.fitted_start and not state.fitted_start.models_failures:
            consequence = "and this older fit extrapolates there. Run the campaign again"
        yield f"{format_count(failed, 'run')} failed, {consequence}."
    if causes := [cause for samples in state.samples for cause in samples.missing.values()]:
        yield f"{len(causes)} runs lack some of their outputs. The first: {causes[0]}"
    if deferred := sum(state.deferred_counts):
        yield (
            f"{deferred} runs were asked for and are still to be told. If they are slow because of "
            "where they lie, the errors say little about those places."
        )
    if state.stale:
        task, index = min(state.stale)
        yield (
            f"{len(state.stale)} earlier runs, such as index {index} of task "
            f"{state.manifest.tasks[task]!r}, were read another way, and their files were not "
            "kept. If the new way gives another quantity, retract them or start a new campaign."
        )
    if not state.rounds:
        return
    last = state.rounds[-1]
    yield from describe_outliers(state, get_outliers(state))
    yield from last.warnings + AnswerNotes.model_validate(last.answer).warnings
    if unmet := find_unmet_sizes(state):
        task = min(unmet)
        yield (
            f"Task {state.manifest.tasks[task]!r} has {state.sizes[task]} of the {unmet[task]} "
            "runs that initial_samples asks for, so no tolerance is claimed."
        )
    if warning := _check_sample_size(state):
        yield warning
    if (check := last.check) and check.contradicts:
        yield (
            f"{check.outside:,} of the last {check.runs:,} runs lay outside their 95% intervals, "
            f"so the error's bound was widened {check.excess:.2g} times. Other intervals may be "
            "narrow."
        )
    if warning := _check_spread_error(state):
        yield warning


def count_integral_failures(state: CampaignState) -> int:
    if not state.rounds or not (goal := get_fitted_goal(state)).covers_domain:
        return 0
    weighted = zip(state.rounds[-1].failures, goal.weights, strict=True)
    return sum(failures for failures, weight in weighted if weight)


def _check_sample_size(state: CampaignState) -> str | None:
    last = state.rounds[-1]
    if is_complete(state):
        return None
    if is_constant(state) and max(last.runs) > 1:
        prefix = f"Every run gave one value for {describe_subject(state, last.worst_output)}."
        if last.error_bound is None:
            min_runs = MIN_RUNS_FOR_CONSTANT
            return f"{prefix} These are too few runs to call it constant, which takes {min_runs}."
        return f"{prefix} {describe_missed_region(state)}"
    objection = AnswerNotes.model_validate(last.answer).objection
    if last.error_bound is not None or objection:
        return objection
    if any(state.imported_counts) and min(last.sizes) < MIN_RUNS_FOR_BOUND:
        return (
            "The error rests on runs at points that Redouble did not choose. They may be "
            "clustered, so it is an estimate, and no bound over the whole domain is claimed."
        )
    return "The target has too few runs for its error estimate to be trusted."


def _check_spread_error(state: CampaignState) -> str | None:
    """Return a warning if the last round's error is too large to resolve the inputs' effects."""
    if not get_fitted_goal(state).covers_domain:
        return None
    last = state.rounds[-1]
    by_output = [(errors.spread_error or 0, name) for name, errors in last.outputs.items()]
    error, output = max(by_output, default=(get_spread_error(last) or 0, None))
    text = _describe_spread_error(state, error, output)
    return text and f"{text} {_advise_on_spread(state)}"


def _advise_on_spread(state: CampaignState) -> str:
    start, reason = state.start, state.stopped and state.stopped.reason
    requested = start.settings.spread_tolerance
    if reason is StopReason.FITTED:
        return "More runs would lower that share."
    if requested and requested > MAX_USEFUL_SPREAD_ERROR:
        return f"To limit that share, lower spread_tolerance to {MAX_USEFUL_SPREAD_ERROR:g}."
    if requested == 0 or not (requested or (start.settings.tolerance and start.default_tolerance)):
        return "To limit that share, set spread_tolerance."
    if reason is StopReason.TOLERANCE:
        return "To limit that share, lower absolute_tolerance."
    return "They will be sound once the tolerance is met."


def check_sensitivity(
    state: CampaignState, spread_error: float, output: str | None = None
) -> str | None:
    """Warn of unreliable indices. `spread_error` is for goals whose rounds have no global error."""
    if not state.rounds:
        return None
    if not get_fitted_goal(state).covers_domain:
        return _describe_spread_error(state, spread_error, output)
    if errors := state.rounds[-1].outputs.get(output or ""):
        return _describe_spread_error(state, errors.spread_error or 0, output)
    return _check_spread_error(state)


def _describe_spread_error(state: CampaignState, error: float, output: str | None) -> str | None:
    if error <= MAX_USEFUL_SPREAD_ERROR:
        return None
    error = float(f"{error:.2g}")  # rounded as in the summary
    return (
        f"The error is {error:.0%} of the spread of {describe_subject(state, output)}, so "
        "the sensitivity indices are unreliable."
    )
