"""Text formatting of the numbers and tables that the studies print."""

from collections.abc import Collection, Iterable, Sequence


def format_number(value: float) -> str:
    """Format `value` to two significant digits, or three near 1, to show a ratio's side of 1."""
    if value and abs(value) < 0.01:
        mantissa, exponent = f"{value:.1e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if abs(value) >= 9.95:
        return f"{value:.0f}"
    return f"{value:.2f}" if 0.1 <= abs(value) < 2 else f"{value:#.2g}"


def format_numbers(values: Iterable[float]) -> str:
    return ", ".join(map(format_number, values))


def format_range(values: Collection[float]) -> str:
    return " to ".join(dict.fromkeys((format_number(min(values)), format_number(max(values)))))


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
