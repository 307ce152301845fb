"""Matches a table's headings to a campaign's names, and parses their units."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from redouble.orchestrator.data.tables.numbers import is_blank
from redouble.orchestrator.errors import CampaignError
from redouble.simulators.inputs.units import Units
from redouble.simulators.text import normalise_text, normalise_unicode

_MAX_HEADING_LENGTH = 300
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_BRACKETED_UNIT_HEADINGS = (
    re.compile(rf"(.*\S)\s*\[(?!{_NUMBER}\])([^\[\]]+)\]"),  # y[0.5] is an entry, not a unit
    re.compile(r"(.*?\S)\s*\((?![0-9]+\))((?:[^()]|\([^()]*\))+)\)"),
)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_BARE_UNIT_HEADING = re.compile(r"(.*?\S)(?: +/ +|/(?=\S\S)| +in +)(\S+)")  # L/d is a ratio
_SYMBOL = (
    r"[fpn\u03bcumcdhkMGT]?(?:m|g|s|A|K|N|J|W|V|F|H|T|S|C|L|l|b|t|Pa|Hz|eV|Wh|Nm|bar|mol|rad|\u03a9"
    r"|[Oo]hm)|°[CF]?|deg[CF]?|sec|min|h|hr|d|in|ft|lbf?|psi|ksi|rpm|dB|atm|ppm|%|Å"
)
_UNIT_NAMES = {
    "s": "second|sec",
    "min": "minute|min",
    "h": "hour|hr",
    "d": "day",
    "week": "week",
    "year": "year|yr",
    "m": "metre|meter",
    "g": "gram",
    "t": "tonne",
    "L": "litre|liter",
    "in": "inch|inche",
    "ft": "foot|feet",
    "lb": "pound|lb",
    "K": "kelvin",
    "°C": "celsius",
    "°F": "fahrenheit",
    "deg": "degree",
    "rad": "radian",
    "N": "newton",
    "Pa": "pascal",
    "J": "joule",
    "W": "watt",
    "V": "volt",
    "A": "ampere|amp",
    "Hz": "hertz",
    "%": "percent",
}
_PREFIX_NAMES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k", "mega": "M"}
_SPELLED_UNIT = re.compile(
    f"({'|'.join(_PREFIX_NAMES)})?(?:{'|'.join(f'({names})' for names in _UNIT_NAMES.values())})s?"
)
_UNIT_WORD = r"(?:units?|uom)"
_UNIT_HEADINGS = (
    re.compile(rf"(.*?)[ _.:-]*[(\[]?{_UNIT_WORD}[)\]]?", re.IGNORECASE),
    re.compile(rf"{_UNIT_WORD}(?:[ _]of)?[ _.:-]+(.+)", re.IGNORECASE),
    re.compile(rf"{_UNIT_WORD} ?[(\[](.+)[)\]]", re.IGNORECASE),
)
_POWER = rf"(?:{_SYMBOL})(?:\^?[-\u2212]?[0-9])?"
_BARE_UNIT = re.compile(rf"(?:1/)?{_POWER}(?:[/*·. ]{_POWER})*")


def deduplicate_names(texts: Iterable[str]) -> tuple[str, ...]:
    """Return each name's first spelling. Names of one or two letters are case-sensitive."""
    spellings: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        spellings.setdefault(normalise_text(text) if len(text) > 2 else text, text)
    return tuple(spellings.values())


def split_unit(heading: str) -> tuple[str, str | None]:
    """Split `load [kN]`, `load (kN)`, `load / kN` or `load in kN` into name and unit."""
    if len(heading) <= _MAX_HEADING_LENGTH:
        for pattern in _BRACKETED_UNIT_HEADINGS:
            if match := pattern.fullmatch(heading.translate(_WIDE_BRACKETS)):
                return match[1], match[2].strip()
        if (match := _BARE_UNIT_HEADING.fullmatch(heading)) and parse_unit(match[2]):
            return match[1], match[2]
    return heading, None


def parse_unit(cell: str) -> str | None:
    """Return the unit in `cell`: any bracketed text, or a common symbol such as kg/m3."""
    name, unit = split_unit(f"_ {cell}") if cell.endswith(("]", ")")) else ("", None)
    if name == "_":
        return unit
    if len(cell) > _MAX_HEADING_LENGTH:
        return None
    return cell if _BARE_UNIT.fullmatch(normalise_unicode(cell)) or _find_symbol(cell) else None


def _find_symbol(unit: str) -> str | None:
    """Return the symbol of a spelled-out unit, such as mm for "millimetres"."""
    if not (match := _SPELLED_UNIT.fullmatch(normalise_text(unit))):
        return None
    return _PREFIX_NAMES.get(match[1], "") + list(_UNIT_NAMES)[int(match.lastindex or 0) - 2]


def parse_unit_heading(heading: str) -> str | None:
    """Return the normalised subject of `load_unit` or `unit of load`, and "" for `unit`."""
    if len(heading) > _MAX_HEADING_LENGTH:
        return None
    matches = (pattern.fullmatch(heading) for pattern in _UNIT_HEADINGS)
    return next((normalise_text(match[1]) for match in matches if match), None)


def parse_unit_cell(cell: str) -> str:
    """Return the unit in a cell of a unit column, or "" if the cell is blank."""
    return "" if is_blank(cell) or cell in ("-", "nan") else parse_unit(cell) or cell


def has_only_units(cells: Iterable[str]) -> bool:
    """Return whether `cells` hold units and nothing else. A `unit` column may name machines."""
    unit_cells = list(filter(parse_unit_cell, set(cells)))
    return bool(unit_cells) and all(map(parse_unit, unit_cells))


def is_same_unit(first: str, second: str) -> bool:
    """Return whether two units differ only in spelling. Case matters only for milli and mega."""

    def normalise_unit(unit: str) -> str:
        unit = _find_symbol(unit) or unit
        symbol = re.sub(r"[\s^°]|^deg(?=[CF]$)", "", normalise_unicode(unit)).replace("\u03bc", "u")
        return re.sub(r"(?<![A-Za-z])M(?=[A-Za-z])", "mega", symbol).casefold()

    return normalise_unit(first) == normalise_unit(second)


def merge_units(existing: Mapping[str, str], new: Mapping[str, str], source: str) -> dict[str, str]:
    """Return the `existing` units with the `new` units of `source`. Raise on a conflict."""
    units = Units(existing)
    for name, unit in new.items():
        if message := describe_unit_conflict(source, name, unit, units.get_unit(name)):
            raise CampaignError(message)
    return {**new, **existing}


def describe_unit_conflict(source: str, name: str, unit: str, expected: str) -> str | None:
    """Return the error message if both units are given and they differ, or else None."""
    if not (unit and expected) or is_same_unit(unit, expected):
        return None
    return (
        f"In {source}, {name!r} is in {unit}, but so far it has been in {expected}. Units are "
        f"never converted: give that column in {expected}."
    )


class NameMatcher:
    """Matches text to names. An exact match takes precedence, so `T` and `t` can coexist."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = dict.fromkeys(names)
        self._by_normalised_name: dict[str, list[str]] = defaultdict(list)
        self._by_stem: dict[str, list[str]] = defaultdict(list)
        for name in self._exact:
            self._by_normalised_name[normalise_text(name)].append(name)
            if (stem := split_unit(name)[0]) != name:
                self._by_stem[normalise_text(stem)].append(name)

    def match(self, text: str) -> str | None:
        """Return the name that `text` matches, or None if there is no unique match."""
        if text in self._exact:
            return text
        candidates = self._by_normalised_name.get(normalise_text(text), [])
        return candidates[0] if len(candidates) == 1 else None

    def match_heading(self, heading: str) -> tuple[str | None, str | None]:
        """Return the name that `heading` matches, and the heading's unit. Either may be None."""
        stem, unit = split_unit(heading)
        if name := self.match(heading):
            return name, unit
        # A name may include a unit, which the caller compares with the heading's unit.
        candidates = self._by_stem.get(normalise_text(stem), [])
        return self.match(stem) or (candidates[0] if len(candidates) == 1 else None), unit
