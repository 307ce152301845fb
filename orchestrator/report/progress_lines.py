"""A campaign's rounds and result as lines of plain text."""

from redouble.orchestrator.display.text import format_cost, format_duration, format_error
from redouble.orchestrator.result import Result
from redouble.orchestrator.storage.records import Round
from redouble.orchestrator.storage.state import CampaignState


def format_round(state: CampaignState, record: Round) -> str:
    """Return one line about a round. Its duration includes planning, running and fitting."""
    start = state.rounds[record.round - 2].wall_seconds if record.round > 1 else 0
    parts = [
        f"round {record.round}",
        f"n={'/'.join(map(str, record.runs))}",
        f"cost {format_cost(record.cost, in_seconds=state.start.costs is None)}",
        f"error {format_error(record.error)}"
        + (f" in {record.worst_output!r}" if record.worst_output else ""),
    ]
    if record.true_error is not None:
        parts.append(f"true {format_error(record.true_error)}")
    if any(record.failures):
        parts.append(f"{sum(record.failures)} failed")
    parts += [f"took {format_duration(record.wall_seconds - start)}", f"({record.reason})"]
    return "  ".join(parts)


def format_result_lines(result: Result) -> list[str]:
    """Return the result as aligned label and value lines, followed by its warnings."""
    return repr(result).split("\n")[1:]
