"""Detects numbers that CalculiX would truncate: it silently reads 20 characters of a field."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from redouble.simulators.executable.columns import parse_number
from redouble.simulators.executable.templates import MAX_NUMBER_LENGTH, RunFiles, Value, fill_text
from redouble.simulators.introspection.files import SCRIPT_SUFFIXES

_KEYWORD_LINE = re.compile(
    rb"(?im)^\*(STEP|MATERIAL|NODE|ELEMENT|BOUNDARY|ELASTIC|DENSITY|[CD]LOAD|INCLUDE) *(,|\r?$)"
)
_PROGRAM = re.compile(r"ccx([_.\d-]\S*)?")
_MAX_RELATIVE_CHANGE = 1e-9  # trailing digits may be lost


def list_deck_fields(steps: Sequence[Sequence[str]], files: RunFiles) -> list[tuple[str, str]]:
    """Return each field with a placeholder, and its template; none unless CalculiX reads them."""
    contents = [*(text.encode() for text in files.templates.values()), *files.copies.values()]
    has_program = any(_PROGRAM.fullmatch(os.path.basename(word)) for step in steps for word in step)
    if not (has_program or any(map(_KEYWORD_LINE.search, contents))):
        return []
    fields = (
        (field.strip(), name)
        for name, text in files.templates.items()
        if not name.lower().endswith(SCRIPT_SUFFIXES)
        for line in text.splitlines()
        if "{{" in line and not line.startswith("**")
        for field in re.split("[,=]", line)
        if "{{" in field
    )
    return list(dict.fromkeys(fields))


def describe_truncation(
    field: str, template: str, cases: Iterable[Mapping[str, Value]]
) -> str | None:
    """Return the error message if the field loses its value in one of the `cases`, or else None."""
    for values in cases:
        text = fill_text(field, values).replace(" ", "")
        if len(text) > MAX_NUMBER_LENGTH and _is_changed_by_truncation(text):
            return (
                f"In the template {template}, {field} writes {text}, but CalculiX reads only its "
                f"first {MAX_NUMBER_LENGTH} characters, {text[:MAX_NUMBER_LENGTH]}. Remove the "
                "format, or use a shorter one such as .12e."
            )
    return None


def _is_changed_by_truncation(text: str) -> bool:
    value = None
    with suppress(ValueError):
        value = parse_number(text)
        truncated = parse_number(text[:MAX_NUMBER_LENGTH])
        return not math.isclose(value, truncated, rel_tol=_MAX_RELATIVE_CHANGE)
    return value is not None  # a field that is no number, such as a file's name, may be longer
