"""Detects an output file that ends inside a number, although its program exited successfully."""

import re

_NUMBER = re.compile(r"[-+]?(?=\.?\d)\d*(?:\.(\d*))?(?:[eEdD][-+]?(\d*))?")
# A zero or an exponent that %g, repr and other variable-length formats never write.
_FIXED_FORMAT = re.compile(r"[-+]?\d*\.(\d+0([eEdD].*)?|\d+[eEdD][-+]0[0-4])")
_MAX_COMPARED_LINES = 200
_BLOCK_SIZE = 4096  # bytes; a killed process or a full disk leaves a multiple of this


def reject_truncated_text(text: str) -> None:
    """Raise ValueError if `text` ends in a number that is shorter than its format allows.

    Many programs write no final line break, and %g shortens a round value, so neither is evidence.
    """
    if not text.endswith(tuple("0123456789.")):
        return
    *lines, last_line = text.rsplit("\n", _MAX_COMPARED_LINES + 1)
    numbers = list(_NUMBER.finditer(last_line))
    if not numbers or numbers[-1].end() < len(last_line):
        return
    layout, last = _get_layout(last_line), numbers[-1]
    # A lone number below a wider table is more often a footer than the start of a row.
    rows = [
        list(_NUMBER.finditer(line))
        for line in lines[-_MAX_COMPARED_LINES:]
        if (other := _get_layout(line)) == layout or (layout[1:] and other.startswith(layout))
    ]
    column = [row[len(numbers) - 1] for row in rows]
    lengths = set(map(_count_digits, column))
    is_fixed_format = len(column) > 1 and len(lengths) == 1
    is_fixed_format &= any(_FIXED_FORMAT.fullmatch(number[0]) for number in column)
    is_shorter = bool(lengths) and sum(_count_digits(last)) < min(map(sum, lengths))
    if is_shorter and (is_fixed_format or len(text.encode()) % _BLOCK_SIZE == 0):
        raise ValueError(
            f"it is truncated: it ends in {last[0]!r} with no line break, below values such as "
            f"{column[-1][0]!r}. Check whether the program was killed or the disk is full"
        )


def _get_layout(line: str) -> str:
    """Return the line without spaces, and with a zero in place of each number."""
    return "".join(_NUMBER.sub("0", line).split())


def _count_digits(number: re.Match[str]) -> tuple[int, int]:
    """Return the digit counts of the fraction and of the exponent."""
    return len(number[1] or ""), len(number[2] or "")
