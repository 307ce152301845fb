"""A campaign's results as labelled lines of text, for the terminal, the report and MLflow."""

from redouble.gp.display import format_estimate
from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.display.text import (
    format_bound,
    format_error,
    format_names,
    format_spread,
)
from redouble.orchestrator.goals.registry import get_fitted_goal
from redouble.orchestrator.planning.fidelity_gain import compute_fidelity_gain
from redouble.orchestrator.planning.result_warnings import get_error_unit, get_spread_error
from redouble.orchestrator.storage.state import CampaignState


def summarise_answer(state: CampaignState) -> dict[str, str]:
    """Return the last round's answer to the goal, or else the output's mean."""
    last, units = state.rounds[-1], load_units(state)
    if goal_rows := get_fitted_goal(state).describe_answer(last, units):
        return goal_rows
    if last.integral is None or not last.integral_interval:
        return {}
    output = state.get_steering_names(state.start)[0]
    text = format_estimate(last.integral, *last.integral_interval, unit=units.get_unit(output))
    region = f" {last.success_probability.describe()}" if last.success_probability else ""
    return {"integral": f"{text}: the mean of {output!r} over the inputs{region}"}


def describe_error(state: CampaignState) -> str:
    """Format the last round's error: relative, bounded, absolute and relative to the spread."""
    last = state.rounds[-1]
    text = format_error(last.error)
    if last.error_bound:
        text += f" (at most {format_bound(last.error_bound)})"
    if last.error and (unit := get_error_unit(state)):
        text += f", which is {float(f'{last.error * last.scale:.2g}'):g} {unit}"
    return text + format_spread(get_spread_error(last))


def summarise_validation(state: CampaignState) -> dict[str, str]:
    """Return the last round's error estimates and holdout validation."""
    last, tasks = state.rounds[-1], state.manifest.tasks
    tested = [pair for pair in zip(tasks, last.true_errors, strict=True) if pair[1] is not None]
    by_output = [f"{name} {format_error(errors.error)}" for name, errors in last.outputs.items()]
    is_redundant = last.true_error in (None, *last.true_errors)
    rows = {
        get_fitted_goal(state).error_name: describe_error(state),
        "by output": format_names(by_output),
        "true error": "" if is_redundant else format_error(last.true_error),
        "test error": ", ".join(f"{task} {format_error(error)}" for task, error in tested),
        "checked": str(last.check or ""),
    }
    return {label: text for label, text in rows.items() if text}


def summarise_runs(state: CampaignState) -> dict[str, str]:
    """Return the run counts by task, and whether the cheap tasks were worth their cost."""
    tasks, counts = state.manifest.tasks, state.finished_counts
    text = ", ".join(f"{task} {n:,}" for task, n in zip(tasks, counts, strict=True))
    text = text.removeprefix("default ") if tasks == ("default",) else text
    if imported := sum(state.imported_counts):
        text += f", of which {imported:,} already existed"
    gain = compute_fidelity_gain(state)
    return {"runs": text} | ({"cheap task": str(gain)} if gain else {})
