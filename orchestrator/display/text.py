"""Plain-text formatting of durations, costs, errors and inputs."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, Context
from itertools import islice
from typing import Any

from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units

NO_UNITS = Units()
_MAX_NAMES = 12


def format_duration(seconds: float) -> str:
    for unit, unit_seconds in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 10 else f"{seconds:.2g} s"


def format_cost(cost: float, in_seconds: bool) -> str:
    return format_duration(cost) if in_seconds else f"{cost:.6g}"


def format_error(error: float | None) -> str:
    """Format `error` to two significant digits. No error estimate is more precise."""
    return "unknown" if error is None else f"{error:.1e}"


def format_bound(bound: float) -> str:
    """Format `bound` like `format_error`, but rounded up so that it remains an upper bound."""
    return format_error(float(Context(2, ROUND_CEILING).create_decimal(repr(float(bound)))))


def format_spread(fraction: float | None) -> str:
    """Return the clause that follows a relative error: its `fraction` of the output's spread."""
    if fraction is None:
        return ""
    percent = "under 0.0001" if 0 < fraction < 1e-6 else f"{float(f'{100 * fraction:.2g}'):g}"
    return f", or {percent}% of the output's spread"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_event(event: str, units: Units) -> str:
    """Add the threshold's unit to an `event` such as "P(stress > 250)"."""
    output = event.removeprefix("P(").rsplit(" ", 2)[0]
    return f"{units.format_value(output, event.removesuffix(')'))})"


def format_names(names: Sequence[str]) -> str:
    """Join the first `_MAX_NAMES` of `names` with commas, and count the rest."""
    suffix = f" and {len(names) - _MAX_NAMES:,} more" if names[_MAX_NAMES:] else ""
    return ", ".join(names[:_MAX_NAMES]) + suffix


def format_point(values: Mapping[str, Any]) -> str:
    """Format named input `values`, as in "load = 2.5, metal = brass"."""
    texts = {name: f"{x:.4g}" if isinstance(x, float) else x for name, x in values.items()}
    return format_names([f"{name} = {text}" for name, text in texts.items()])


def tabulate_inputs(inputs: Inputs, units: Units = NO_UNITS) -> list[tuple[str, str]]:
    """Return a header and (name, distribution) rows for the first `_MAX_NAMES` inputs."""
    rows = [("input", "distribution")]
    for j, (name, spec) in enumerate(islice(inputs.to_marginal_spec().items(), _MAX_NAMES)):
        (low, high), family = inputs.bounds[j], re.sub("norm$", "normal", spec["distribution"])
        if name in inputs.labels:
            rows.append((name, f"one of {format_names(inputs.labels[name])}"))
        elif math.isfinite(high - low):
            rows.append((name, f"{family} from {low:g} to {high:g}"))
        else:
            low, high = inputs.distributions[j].interval(0.95)
            rows.append((name, f"{family}, 95% from {low:.4g} to {high:.4g}"))
    rows[1:] = [(units.format_heading(name), text) for name, text in rows[1:]]
    omitted_count = len(inputs) - _MAX_NAMES
    rows += [("...", f"{omitted_count} more")] * (omitted_count > 0)
    correlations = [f"{a} and {b} {value:g}" for a, b, value in inputs.correlations]
    samples = inputs.distribution.rows
    joint = {
        "correlations": format_names(correlations),
        "required": format_names(inputs.require),
        "together": "" if samples is None else f"as in {len(samples):,} samples",
    }
    return rows + [(f"({label})", text) for label, text in joint.items() if text]
