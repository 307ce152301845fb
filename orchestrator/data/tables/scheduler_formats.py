"""Parses the run states and the durations that schedulers, shells and people write."""

import re
from collections.abc import Callable
from enum import StrEnum
from math import sumprod

from redouble.simulators.text import normalise_text


class RunState(StrEnum):
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    WAITING = "waiting"


# Generic and optimisers' words, then those of Slurm (long and short), LSF and PBS. "F" is omitted
# because it means "failed" in Slurm and "finished" in PBS.
_STATE_WORDS = {
    RunState.SUCCEEDED: "ok done success succeeded successful complete completed finished "
    "converged cd",
    RunState.FAILED: "failed fail failure error crashed timeout timed_out aborted killed diverged "
    "errored interrupted not_converged unconverged pruned abandoned early_stopped skipped "
    "boot_fail cancelled canceled deadline node_fail out_of_memory preempted revoked special_exit "
    "bf ca dl nf oom pr rv se to exit zombi",
    RunState.WAITING: "pending queued submitted running waiting held completing configuring "
    "scheduled in_progress staged candidate "
    "requeued requeue_fed requeue_hold resizing resv_del_hold signaling stage_out stopped "
    "suspended cf cg pd r rq s pend run wait psusp ususp ssusp q h w",
}
_STATES = {word: state for state, words in _STATE_WORDS.items() for word in words.split()}
FAILURE_WORDS = frozenset(word for word in _STATE_WORDS[RunState.FAILED].split() if len(word) > 2)

UNIT_SECONDS = {
    name: seconds
    for names, seconds in (
        ("us \u03bcs \u00b5s", 1e-6),
        ("ms", 1e-3),
        ("s sec secs second seconds second(s) hh:mm:ss h:mm:ss", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_BELOW_60 = r"[0-5]?[0-9]"
_CLOCK = re.compile(
    rf"(?:([0-9]+)(?:-|:| days?,? ))?([0-9]+):({_BELOW_60}):({_BELOW_60}(?:[.,][0-9]+)?)"
    # Only seconds have a fraction, so 12:31.5 is unambiguous.
    rf"|([0-9]+):({_BELOW_60}[.,][0-9]+)"
)
_DURATION_TERM = r"([0-9][0-9.,]*(?:e[+-]?[0-9]+)?) ?([a-z\u03bc\u00b5()]+)(?:,? )?"
_ISO_DURATION = re.compile(r"p(?:([0-9]+)d)?t(.*)")
_MAX_DURATION_LENGTH = 60


def parse_state(cell: str) -> RunState | None:
    """Return the state in a status cell, or None if it is unknown or ambiguous."""
    word = re.sub(r"[ -]+", "_", re.sub(r"^\w+(state|status)\.| by \S+$", "", normalise_text(cell)))
    if word.endswith("+"):  # sacct marks a state that it truncated to the column's width
        candidates = {state for name, state in _STATES.items() if name.startswith(word[:-1])}
        return candidates.pop() if len(candidates) == 1 else None
    return _STATES.get(word)


def parse_flag(cell: str) -> RunState | None:
    """Return the state in a Boolean cell under a heading such as `converged`."""
    if cell.lower() in ("true", "yes", "1", "1.0"):
        return RunState.SUCCEEDED
    return RunState.FAILED if cell.lower() in ("false", "no", "0", "0.0") else None


def parse_exit_code(cell: str) -> RunState | None:
    """Return the state for an exit code. Slurm appends the signal after a colon."""
    if not re.fullmatch(r"-?[0-9]+(:[0-9]+|\.0)?", cell):
        return None
    return RunState.FAILED if cell.strip("0:.") else RunState.SUCCEEDED


def parse_clock_time(text: str) -> float | None:
    """Return the seconds of a time such as 00:12:31 or 1-02:00:05, or None for other text."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    fields = (float(field.replace(",", ".")) for field in match.groups("0"))
    return sumprod(fields, (86400, 3600, 60, 1, 60, 1))


def parse_duration(cell: str, parse_number: Callable[[str], float]) -> float | None:
    """Return the seconds of a cell such as 1-02:00:05 or 12 min 31 s, or None for other text.

    `parse_number` parses the number before each unit. Raise ValueError if `cell` is ambiguous.
    """
    text = cell.lower()
    if len(text) > _MAX_DURATION_LENGTH:
        return None
    if (seconds := parse_clock_time(text)) is not None:
        return seconds
    if match := re.fullmatch(r"([0-9]+-)?([0-9]+):([0-9]+)", text):
        days, first, second = match.groups("")
        raise ValueError(
            f"{cell!r} could be hours and minutes, or minutes and seconds. "
            f"Write it as {days}{first}:{second}:00 or as {days}00:{first}:{second}"
        )
    if match := _ISO_DURATION.fullmatch(text):
        text = f"{match[1] or 0}d{match[2]}"
    terms = re.findall(_DURATION_TERM, text)
    has_other_text = not terms or re.sub(_DURATION_TERM, "", text)
    if has_other_text or any(unit not in UNIT_SECONDS for _, unit in terms):
        return None
    return sum(parse_number(amount) * UNIT_SECONDS[unit] for amount, unit in terms)
