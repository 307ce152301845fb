"""Formats results as text and as HTML for notebooks, with only their significant digits."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from functools import partial
from html import escape
from typing import Any

_MAX_DIGITS = 15
_EXACT = Context(prec=700)  # decimal digits that span float64
_ALIGN_LEFT = ' style="text-align: left"'


def format_interval(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Format `value` to the second digit of its uncertainty. Round `low` and `high` outwards.

    Example:
        >>> format_interval(77.651234, 77.61029, 77.69217)
        ('77.651', '77.610', '77.693')
    """
    value, low, high = float(value), float(low), float(high)
    if not all(map(math.isfinite, (value, low, high))):
        return f"{value:.2g}", f"{low:.2g}", f"{high:.2g}"
    if low == high:
        return f"{value:.{_MAX_DIGITS}g}", f"{low:.{_MAX_DIGITS}g}", f"{high:.{_MAX_DIGITS}g}"
    numbers = [Decimal(repr(number)) for number in (value, low, high)]
    magnitude = max(map(Decimal.copy_abs, numbers)).adjusted()
    half_width = _EXACT.divide(_EXACT.subtract(numbers[2], numbers[1]), 2)
    exponent = max(half_width.adjusted() - 1, magnitude + 1 - _MAX_DIGITS)

    def format_number(number: Decimal, rounding: str) -> str:
        # A skewed interval, such as a small probability's, must not seem to reach zero.
        last_digit = min(exponent, number.adjusted()) if low > 0 or high < 0 else exponent
        number = number.quantize(Decimal(1).scaleb(last_digit), rounding, _EXACT)
        is_fixed_point = -4 <= magnitude < 7
        if not number:
            return f"{number.copy_abs():f}" if is_fixed_point else "0"
        return f"{number:f}" if is_fixed_point and number.adjusted() > -7 else f"{number:e}"

    roundings = ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING
    texts = list(map(format_number, numbers, roundings, strict=True))
    return texts[0], texts[1], texts[2]


def format_estimate(
    value: float, low: float, high: float, level: float = 0.95, *, unit: str = ""
) -> str:
    """Format an estimate and its interval of probability `level`: "2.31, 95% in [2.19, 2.44]"."""
    estimate, lower, upper = format_interval(value, low, high)
    return f"{estimate} {unit}".rstrip() + f", {100 * level:g}% in [{lower}, {upper}]"


def enable_notebook_display(figure: Any) -> Any:
    """Let a notebook render a matplotlib `figure` that was made without pyplot, and return it."""
    figure._repr_png_ = partial(_render_png, figure)
    return figure


def _render_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


@dataclass(frozen=True)
class Summary:
    """A short description of a result. Every field is plain text, which `format_html` escapes.

    Attributes:
        title: the first line.
        facts: labels with their values.
        table: rows of cells, the header first.
        warnings: sentences below the table.
    """

    title: str
    facts: Sequence[tuple[str, str]] = ()
    table: Sequence[Sequence[str]] = ()
    warnings: Sequence[str] = ()

    def format_text(self) -> str:
        indent = max([12, *(len(label) + 1 for label, _ in self.facts)])
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ("  ".join(map(str.ljust, row, widths, strict=True)) for row in self.table)
        lines = [
            self.title,
            *(f"  {label:<{indent}} {value}" for label, value in self.facts),
            *(f"  {row.rstrip()}" for row in rows),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def format_html(self) -> str:
        """Return HTML for a notebook. Its CSS classes stop MathJax from parsing "$"."""
        facts = [
            f"<th{_ALIGN_LEFT}>{escape(label)}</th><td{_ALIGN_LEFT}>{escape(value)}</td>"
            for label, value in self.facts
        ]
        rows = [
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for index, row in enumerate(self.table)
            for tag in ["td" if index else "th"]
        ]
        parts = [f"<p><strong>{escape(self.title)}</strong></p>"]
        parts += [f"<table><tr>{'</tr><tr>'.join(t)}</tr></table>" for t in (facts, rows) if t]
        parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Summarised:
    """A mixin that derives a class's `repr` and its HTML form from `_build_summary`."""

    def __init_subclass__(cls) -> None:
        # `dataclass` generates a `__repr__`, unless the class itself defines one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return self._build_summary().format_text()

    def _repr_html_(self) -> str:
        return self._build_summary().format_html()

    def _build_summary(self) -> Summary:
        raise NotImplementedError
