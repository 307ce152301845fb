"""Recognises columns of timestamps, whether they are written as text or as serial numbers."""

import re
from collections.abc import Sequence

import numpy as np

from redouble.orchestrator.data.tables.numbers import NumberParser, is_number
from redouble.simulators.text import normalise_text

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_TEXT = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{2,4}|(\d+ days?,? |\d+-)?\d+:\d\d:\d\d|[012]\d:[0-5]\d$"
    r"|\d{1,2}:[0-5]\d ?[ap]m|(19|20)\d{6}[t_ -]\d{4}|20\d\d-(0[1-9]|1[0-2]|w\d\d|q[1-4])$"
    rf"|([a-z]{{3,9}},? )?(\d{{1,4}}(st|nd|rd|th|\.)?[-/ ]?{_MONTH}(,?[-/ ]?\d|$)|{_MONTH}[-/ ]\d)"
)
_TIME_HEADING = re.compile(
    r"\b((date|time|day|epoch|unix|posix)(time|stamp)*s?|stamp|ts|[acm]time|utc|m?jd|datenum|when"
    r"|datum|zeit\w*|fecha|start(ed)?|end(ed)?|finish(ed)?|created|modified|updated|submitted"
    r"|completed|recorded|logged)\b"
)
_WORD_BOUNDARY = re.compile(r"_|(?<=[a-z])(?=[A-Z])")
_COMPACT_DATE = re.compile(r"(199|20[0-4])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
# For each serial format, its value on 1 January 1970 and its increment for one day: Excel, the
# modified Julian date, MATLAB, Python's ordinals, the Julian date, and Unix time from s to ns.
_SERIAL_FORMATS = (
    (25_569, 1),
    (40_587, 1),
    (719_529, 1),
    (719_163, 1),
    (2_440_587.5, 1),
    *((0, 86_400 * 1000**power) for power in range(4)),
)
_PLAUSIBLE_DAYS = (20 * 365, 70 * 365)  # since 1970
_MAX_UNLABELLED_SPAN_DAYS = 365
_MIN_UNLABELLED_COUNT = 8


def is_timestamp_column(name: str, cells: Sequence[str]) -> bool:
    """Return whether `cells` are dates or times, or serial dates if `name` suggests a time."""
    if all(_DATE_TEXT.match(cell.lower()) or _COMPACT_DATE.fullmatch(cell) for cell in cells):
        return bool(cells)
    heading = normalise_text(_WORD_BOUNDARY.sub(" ", name))
    return _TIME_HEADING.search(heading) is not None and _convert_to_days(cells) is not None


def has_serial_date_pattern(cells: Sequence[str]) -> bool:
    """Return whether `cells` rise in irregular steps within one year of a serial format."""
    if len(cells) < _MIN_UNLABELLED_COUNT or (days := _convert_to_days(cells)) is None:
        return False
    steps = np.diff(days)
    is_irregular = len(np.unique(steps[steps > 0].round(6))) > 2
    return bool(is_irregular and steps.min() >= 0 and np.ptp(days) <= _MAX_UNLABELLED_SPAN_DAYS)


def _convert_to_days(cells: Sequence[str]) -> np.ndarray | None:
    """Return the days since 1970 in the first serial format that makes every cell plausible."""
    if not all(map(is_number, cells)):
        return None
    parser = NumberParser()
    parser.infer_marks(cells)
    try:
        values = np.array([parser.parse(cell) for cell in cells])
    except ValueError:
        return None
    for origin, increment in _SERIAL_FORMATS:
        days = (values - origin) / increment
        if _PLAUSIBLE_DAYS[0] <= days.min() and days.max() <= _PLAUSIBLE_DAYS[1]:
            return days
    return None
