"""Parses numbers in any locale's format, and rejects ambiguous ones."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal, DecimalTuple

_PARSER_ERROR = 1e-14  # spreadsheets keep 15 digits, and fast parsers miss the last bits
_MAX_REPEAT_ROUNDING = 5e-3  # three digits, as in 1.23E-05
_MAX_ORIGINAL_ROUNDING = 1e-5
_MIN_ORIGINAL_DIGITS = 4
_BLANKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none"})
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)")
_EXPONENT = r"(?:[ed](?P<exponent>[+-]?[0-9]+))?"
_OTHER_MARK = {".": ",", ",": "."}
_UNAMBIGUOUS_POINT = re.compile(r"\.(?![0-9]{3}$)", re.MULTILINE)
_AMBIGUOUS_NUMBER = re.compile(r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$", re.MULTILINE)
_NUMBER_PATTERNS = {
    decimal: re.compile(
        rf"(?P<sign>[+-]?)(?=\{decimal}?[0-9])"
        r"(?P<whole>[0-9]*|[1-9][0-9]{0,2}"
        rf"(?P<group>[{other} '])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*)"
        rf"(?:\{decimal}(?P<fraction>[0-9]*))?{_EXPONENT}"
    )
    for decimal, other in _OTHER_MARK.items()
}


def is_blank(text: str) -> bool:
    return text.lower() in _BLANKS


class NumberParser:
    """Parses a table's numbers, and infers its decimal mark from the unambiguous cells.

    The parts of a table share one parser, and later parts must be consistent with earlier ones.
    """

    def __init__(self, separator: str = "") -> None:
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        self._default_mark = "," if separator == ";" else "."
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        self._decisions: dict[str, tuple[str, bool]] = {}  # mark: (a cell, whether decimal)

    @property
    def accepts_python_floats(self) -> bool:
        """Whether Python's `float` gives the right value for every cell that it accepts."""
        return "," not in {self._default_mark, *self._decimal_marks} and not self._group_marks

    def infer_marks(self, cells: Iterable[str]) -> None:
        """Infer the marks from `cells`. Raise ValueError if they contradict an earlier part."""
        for text in map(_normalise_cell, set(cells)):
            if len(candidates := _parse_candidates(text)) == 1:
                (decimal,) = candidates
                self._decimal_marks.update({decimal} & set(text))
                self._group_marks.update({_OTHER_MARK[decimal]} & set(text))
        for mark, (cell, was_decimal) in self._decisions.items():
            if self._is_decimal(mark) != was_decimal:
                raise ValueError(
                    f"its numbers change their style, so that {cell!r} has two readings. "
                    "Write them all with a decimal point and no thousands marks"
                )

    def record_python_floats(self, cells: Iterable[str]) -> None:
        """Record the evidence in `cells`, which were parsed by Python's `float`."""
        lines = "\n".join(cells)
        if _UNAMBIGUOUS_POINT.search(lines):
            self._decimal_marks.add(".")
        if match := _AMBIGUOUS_NUMBER.search(lines):
            self._decisions.setdefault(".", (match[0], True))

    def parse(self, cell: str) -> float:
        """Return the value of `cell`, or NaN if blank. Raise ValueError if it is invalid."""
        text = _normalise_cell(cell)
        if is_blank(text) or _NOT_FINITE.fullmatch(text):
            return math.nan if is_blank(text) else float(text)
        candidates = _parse_candidates(text)
        if not candidates:
            raise ValueError(f"{cell!r:.60} is not a number")
        if len(set(candidates.values())) == 1:
            return next(iter(candidates.values()))
        mark = "." if "." in text else ","
        as_decimal, as_grouped = candidates[mark], candidates[_OTHER_MARK[mark]]
        if (is_decimal := self._is_decimal(mark)) is None:
            raise ValueError(
                f"{cell!r} could be {as_decimal:g} or {as_grouped:g}. "
                f"Write it as {cell}0 or as {as_grouped:g}"
            )
        self._decisions.setdefault(mark, (cell, is_decimal))
        return as_decimal if is_decimal else as_grouped

    def _is_decimal(self, mark: str) -> bool | None:
        """Return whether `mark` is the decimal mark, or None if that is ambiguous."""
        is_decimal = mark in (self._decimal_marks or {self._default_mark})
        return None if is_decimal == (mark in self._group_marks) else is_decimal


def is_number(cell: str) -> bool:
    """Return whether `cell` is a finite number with either decimal mark."""
    return bool(_parse_candidates(_normalise_cell(cell)))


def parse_python_floats(cells: Iterable[str]) -> list[float] | None:
    """Parse `cells` quickly with `float`. Return None if any needs a `NumberParser`."""
    with suppress(ValueError):
        return [float(cell.replace("_", "?")) if cell else math.nan for cell in cells]
    return None


def _normalise_cell(cell: str) -> str:
    if not cell.isascii():
        # Superscripts would become digits, and 10² would read as 102.
        characters = ("?" if unicodedata.category(char) == "No" else char for char in cell)
        cell = unicodedata.normalize("NFKC", "".join(characters))
        cell = cell.replace("\u2212", "-").replace("\u2019", "'").replace("\u221e", "inf")
    return cell.lower()


def _parse_candidates(text: str) -> dict[str, float]:
    """Return the value of `text` for each decimal mark with which it is valid."""
    return {
        decimal: float(
            f"{match['sign']}0{match['whole'].replace(match['group'] or ' ', '')}"
            f".{match['fraction'] or 0}e{match['exponent'] or 0}"
        )
        for decimal, pattern in _NUMBER_PATTERNS.items()
        # Thousands marks do not occur with an exponent, so 1,234E-05 is unambiguous.
        if (match := pattern.fullmatch(text)) and not (match["group"] and match["exponent"])
    }


def is_rounding(rounded: float, exact: float) -> bool:
    """Return whether `exact`, rounded to the last digit of `rounded`, gives `rounded`."""
    resolution = 10.0 ** int(_to_decimal_tuple(rounded).exponent)
    # A little over a half, since a value can be rounded twice.
    return abs(rounded - exact) <= 0.55 * resolution + _PARSER_ERROR * abs(exact)


def is_same_result(first: float, second: float) -> bool:
    """Return whether a result that is reported twice differs only by rounding."""
    difference = abs(first - second)
    if difference <= _PARSER_ERROR * abs(first):
        return True
    if difference <= _MAX_REPEAT_ROUNDING * abs(first) and is_rounding(second, first):
        return True
    # Rounding of `first` needs a stricter test: 1.5 and then 1.504 are probably two results.
    return (
        difference <= _MAX_ORIGINAL_ROUNDING * abs(first)
        and len(_to_decimal_tuple(first).digits) >= _MIN_ORIGINAL_DIGITS
        and is_rounding(first, second)
    )


def _to_decimal_tuple(value: float) -> DecimalTuple:
    return Decimal(repr(float(value))).normalize().as_tuple()
