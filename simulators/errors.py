"""The exceptions and warnings of simulators."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

# Ends the error message of a run whose result has an invalid format. Such a run is not retried.
NO_RETRY = "Another attempt would be read no better."


class SetupError(ValueError):
    """A simulator is defined incorrectly, or cannot be reached. The message names the cause."""


class OutsideDomainError(SetupError):
    """A served surrogate cannot predict at a point. The message names the input and its range."""


class EvaluationError(RuntimeError):
    """A run failed. The message is recorded as its cause."""


class SimulatorWarning(UserWarning):
    """A simulator's definition may make its results incorrect."""


class Unavailable(EvaluationError):
    """A run failed for a reason that is independent of its point, such as a server outage."""


def create_unknown_error(
    kind: str, name: object, names: Iterable[str], location: str = ""
) -> SetupError:
    """Return the error for a `name` that is not in `names`, suggesting the closest match."""
    choices = list(names)
    matches = get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {matches[0]!r}?" if matches else ""
    if 0 < len(choices) <= 20:
        hint += f" Known: {', '.join(choices)}."
    return SetupError(f"Unknown {kind} {name!r}{f' in {location}' if location else ''}.{hint}")


def require_known(kind: str, keys: Iterable[Any], names: Collection[str], location: str) -> None:
    """Raise SetupError for the first of `keys` that is not in `names`."""
    for key in keys:
        if key not in names:
            raise create_unknown_error(kind, key, names, location)
