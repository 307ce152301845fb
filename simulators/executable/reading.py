"""Finds an output in what a program wrote: by regular expression, JSON path or table column."""

import json
import math
import re
from collections import deque
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import StrictInt, model_validator

from redouble.simulators.config_model import ConfigModel
from redouble.simulators.executable.columns import (
    iter_leading_rows,
    iter_named_rows,
    iter_numeric_rows,
    parse_number,
)
from redouble.simulators.executable.truncation import reject_truncated_text
from redouble.simulators.outputs import Curve
from redouble.simulators.text import decode_text

_JSON_WITH_D = re.compile(r'("(?:[^"\\]|\\.)*")|(?<=\d)[dD](?=[+-]?\d)')
_REST_OF_NUMBER = re.compile(r"(?:(?:(?<=\d)\.|(?<=[\d.]))\d*(?:[eEdDqQ][+-]?\d+)?)?")
_BARE_EXPONENT = re.compile(r"(?<=[eEdDqQ])[+-]?\d+|(?<=\d)[+-]\d{3}(?![\d.])")
_FULL_NUMBER = re.compile(r"(?<![\w.])[-+\u2212]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?")
_TRAILING_WILDCARD = re.compile(  # optionally followed by optional separators
    r"(?:^|(?:(?<!\\)\.|\\[DSW]|\[\^[^]]*\])[*+]\??)(?:(?:\\s|[ =:])[*?])*$"
)
_DIGITS_AND_COMMA = re.compile(r"(?<![\d.,])\d+,$")
_AFTER_INNER_COMMA = re.compile(r"\d+|\d{3}\.\d*")
_BRACKETS = re.compile(r"\\.|\[\^?\]?(?:\\.|[^]])*\]|\(\?(?!P<)|[()]", re.DOTALL)
_NEGATIVE_OR_NON_FINITE = r"(\s*(?:[-+]?(?i:nan|inf(?:inity)?)\b|\*{2,}|-\.?\d\S*))"


class ParsedOutput(NamedTuple):
    """The values of one output, and their location in the text."""

    values: np.ndarray  # (1,), or a curve's (n,)
    lines: tuple[int, ...] = ()  # the first and last line numbers, from 1
    error: str | None = None  # why some of the values are NaN


class OutputSource(ConfigModel):
    """The location of one output in `file`, or else in stdout: a regex, a JSON path or a column."""

    file: str | None = None
    regex: str | None = None
    json_path: str | None = None
    column: StrictInt | str | None = None
    row: StrictInt = -1
    after: str | None = None
    before: str | None = None
    along: StrictInt | str | None = None
    at: Any = None
    size: StrictInt | None = None
    log: bool = False

    @model_validator(mode="after")
    def _validate(self) -> Self:
        if [self.regex, self.json_path, self.column].count(None) != 2:
            raise ValueError("give exactly one of regex, json_path and column")
        if "row" in self.model_fields_set and (self.column is None or self._is_vector):
            raise ValueError("row needs a column, and cannot go with along, at or size")
        if 0 in (self.row, self.column, self.along):
            raise ValueError("rows and columns count from 1, or from -1 at the end")
        if self._is_vector and self.regex is not None:
            raise ValueError("along, at and size need a column or a json_path")
        if self.along is not None and isinstance(self.along, str) == isinstance(self.column, int):
            raise ValueError("give column and along both by name or both by number")
        if self.is_interpolated_scalar and self.along is None:
            raise ValueError("at needs along, which names the coordinates")
        for key in ("after", "before", "regex"):
            try:
                groups = re.compile(getattr(self, key) or "").groups
            except re.error as error:
                raise ValueError(f"the {key} pattern is not valid: {error}") from None
        if groups > 1:
            raise ValueError("the regex must have one group, around the number; use (?:...) too")
        return self

    @property
    def _is_vector(self) -> bool:
        return any(option is not None for option in (self.along, self.at, self.size))

    @property
    def is_interpolated_scalar(self) -> bool:
        """Whether the output is a single number, interpolated from a column."""
        return isinstance(self.at, int | float)

    def build_curve(self, name: str) -> Curve | None:
        """Return the curve on whose coordinates a whole column is read, or None for one cell."""
        if not self._is_vector:
            return None
        along = f"column {self.along}" if isinstance(self.along, int) else self.along
        at = [self.at] if self.is_interpolated_scalar else self.at
        return Curve(name, at, along=along, size=self.size, log=self.log)

    def extract(self, text: str, curve: Curve | None = None) -> ParsedOutput:
        """Parse the output from `text`. Raise ValueError with the reason if it is missing."""
        if not text.strip():
            raise ValueError("it is empty")
        if self.before is None:  # otherwise the match shows that the section is complete
            reject_truncated_text(text)
        skipped, text = self._select_section(text)
        if self.regex is not None:
            value, index = _parse_last_match(text, self.regex)
            return ParsedOutput(np.array([value]), (skipped + text.count("\n", 0, index) + 1,))
        if self.json_path is not None:
            document = _parse_json(text)
            if curve is None:
                node = _get_json_node(document, self.json_path)
                return ParsedOutput(np.array([_parse_json_number(node)]))
            grid = None if self.along is None else _parse_json_vector(document, str(self.along))
            return _resample_output(curve, grid, _parse_json_vector(document, self.json_path), ())
        return self._parse_table(text.split("\n"), skipped + 1, curve)

    def _select_section(self, text: str) -> tuple[int, str]:
        """Return the count of skipped lines, and the text between `after` and `before`."""
        start = 0
        if self.after is not None:
            matches = deque(re.finditer(self.after, text, re.MULTILINE), maxlen=1)
            if not matches:
                raise ValueError(f"no line matches after = '{self.after}'")
            start = text.find("\n", max(matches[0].end() - 1, 0)) + 1 or len(text)
        section = text[start:]
        if self.before is not None:
            if not (match := re.search(self.before, section, re.MULTILINE)):
                raise ValueError(f"no line matches before = '{self.before}'")
            section = section[: section.rfind("\n", 0, match.start()) + 1]
        return text.count("\n", 0, start), section

    def _parse_table(self, lines: list[str], first_line: int, curve: Curve | None) -> ParsedOutput:
        column = self.column or 1
        if isinstance(column, str):
            candidates = iter_named_rows(lines, column)
        elif self.after and not self.before:
            candidates = iter_leading_rows(lines)
        else:
            candidates = iter_numeric_rows(lines)
        if curve is not None:
            rows = list(candidates)
        elif self.row > 0:
            rows = list(islice(candidates, self.row))
        else:
            rows = list(deque(candidates, -self.row))
        if len(rows) < abs(self.row):
            raise ValueError(f"it has {len(rows)} rows of numbers, and so no row {self.row}")
        for row in rows:
            if row.is_ambiguous:
                raise ValueError(
                    f"it is not clear whether the line {row.text[:80]!r} belongs to the table. Say "
                    "where the table is with `after` or `before`"
                )
        if curve is None:
            row = rows[-1 if self.row > 0 else 0]
            return ParsedOutput(np.array([row.parse_cell(column)]), (first_line + row.line,))
        along = self.along
        grid = None if along is None else np.array([row.parse_cell(along) for row in rows])
        values, cell_errors = np.full(len(rows), np.nan), []
        for index, row in enumerate(rows):
            try:
                values[index] = row.parse_cell(column)
            except ValueError as error:
                cell_errors.append(f"In line {first_line + row.line}, {error}.")
        line_range = (first_line + rows[0].line, first_line + rows[-1].line)
        parsed = _resample_output(curve, grid, values, line_range)
        if cell_errors and np.isnan(parsed.values).any():
            return parsed._replace(error=f"{curve.name!r} has gaps. {cell_errors[0]}")
        return parsed


def read_output(path: Path) -> str:
    """Return the text of a program's output file. Raise ValueError if it is unreadable."""
    try:
        return decode_text(path.read_bytes())
    except FileNotFoundError:
        raise ValueError("the program did not write it") from None
    except OSError as error:
        raise ValueError(f"it cannot be read ({error})") from None


def _resample_output(
    curve: Curve, grid: np.ndarray | None, values: np.ndarray, lines: tuple[int, ...]
) -> ParsedOutput:
    if grid is not None:
        values, cause = curve.resample(grid, values)
        return ParsedOutput(values, lines, cause)
    if len(values) != len(curve):
        raise ValueError(
            f"it has {len(values)} values, not {len(curve)}. Where the grid varies, name its "
            "column with `along`"
        )
    return ParsedOutput(values, lines)


def _parse_last_match(text: str, pattern: str) -> tuple[float, int]:
    """Return the number in the last match of `pattern`, and its offset in `text`."""
    matches = deque(re.finditer(pattern, text, re.MULTILINE), maxlen=1)
    prefix, suffix = _split_at_group(pattern)
    # A pattern of digits would skip a last "drag = NaN" and match an earlier iteration's value.
    if matches and re.search(r"(?<!\\)[A-Za-z]", prefix + suffix):
        with suppress(re.error):
            unmatched = re.compile(prefix + _NEGATIVE_OR_NON_FINITE + suffix, re.MULTILINE)
            if match := unmatched.search(text, matches[0].end()):
                raise ValueError(f"the regex does not match its last value, in {match[0][-80:]!r}")
    if not matches or matches[0][group := matches[0].re.groups] is None:
        raise ValueError(f"nothing matches the regex '{pattern}'")
    start, end = matches[0].span(group)
    # A pattern such as [\d.]+ would silently read 1.0 from 1.0D-03.
    for remainder in (_REST_OF_NUMBER, _BARE_EXPONENT):
        if match := remainder.match(text, end):
            end = match.end()
    # Likewise, .* before the group takes a number's sign or first digits.
    if _TRAILING_WILDCARD.search(prefix):
        for number in _FULL_NUMBER.finditer(text, max(start - 40, 0), end):
            start = number.start() if number.start() < start < number.end() else start
        before = _DIGITS_AND_COMMA.search(text[max(start - 40, 0) : start])
        if before and _AFTER_INNER_COMMA.fullmatch(text, start, end):
            raise ValueError(
                f"the regex starts after the comma in {before[0] + text[start:end]!r}. If the "
                "number starts there, put the comma in the regex"
            )
    if not suffix and "." not in text[start:end] and re.match(r",\d", text[end : end + 2]):
        raise ValueError(
            f"the regex stops at the comma in {text[start : end + 8]!r}. If the number ends "
            "there, put the comma in the regex"
        )
    return parse_number(text[start:end].strip().rstrip(",;").removesuffix(".")), start


def _split_at_group(pattern: str) -> tuple[str, str]:
    """Return the parts of `pattern` before and after its capturing group."""
    stack = []
    for token in _BRACKETS.finditer(pattern):
        if token[0] in ("(", "(?"):
            stack.append(token)
        elif token[0] == ")" and stack and (first := stack.pop())[0] == "(":
            return pattern[: first.start()], pattern[token.end() :]
    return "", ""


def _parse_json(text: str) -> Any:
    """Parse `text` or, if it also has log lines, the last object or array on separate lines."""
    text = _JSON_WITH_D.sub(lambda match: match[1] or "e", text)
    starts = [match.start() for match in re.finditer(r"^[{\[]", text, re.MULTILINE)]
    try:
        return json.loads(text)
    except ValueError as error:
        reason = error
    decoder, documents, end = json.JSONDecoder(), [], 0
    for start in starts:
        if start < end:
            continue
        with suppress(ValueError):
            document, end = decoder.raw_decode(text, start)
            if not text[end : end + 80].partition("\n")[0].strip():
                documents.append(document)
    # If a later object does not parse, it was truncated, and any earlier object is stale.
    if not documents or any(start >= end and text[start] == "{" for start in starts):
        raise ValueError(f"it is not valid JSON ({reason})")
    return documents[-1]


def _get_json_node(document: Any, path: str) -> Any:
    is_key = isinstance(document, dict) and path in document
    for step in [path] if is_key else re.findall(r"[^.\[\]]+", path):
        try:
            document = document[int(step) if isinstance(document, list) else step]
        except LookupError, TypeError, ValueError:
            raise ValueError(f"the JSON has no {step!r} on the path {path!r}") from None
    return document


def _parse_json_number(node: Any) -> float:
    return parse_number(node if isinstance(node, str) else json.dumps(node))


def _parse_json_vector(document: Any, path: str) -> np.ndarray:
    if not isinstance(node := _get_json_node(document, path), list):
        raise ValueError(f"the JSON has no list at {path!r}")
    return np.array([math.nan if cell is None else _parse_json_number(cell) for cell in node])
