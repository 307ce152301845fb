"""Units, which are labels: they are displayed and compared, and never converted."""

import re
from collections.abc import Iterable, Mapping

from redouble.simulators.errors import SetupError, require_known

_MAX_UNIT_LENGTH = 40
_ENTRY_NAME = re.compile(r"(.+)\[[-+.0-9eE]+\]")


class Units(dict[str, str]):
    """The unit of each input, output, curve and coordinate that has one, by name."""

    def get_unit(self, name: str) -> str:
        """Return the unit of `name`, or "". An entry of a curve has the curve's unit."""
        entry = _ENTRY_NAME.fullmatch(name)
        return self.get(name) or (self.get(entry[1], "") if entry else "")

    def format_heading(self, name: str, label: str | None = None) -> str:
        """Return text such as "mass [kg]". `label` replaces `name`, and may end in the unit."""
        unit, label = self.get_unit(name), label or name
        omits_unit = not unit or label.endswith((f"[{unit}]", f"({unit})"))
        return label if omits_unit else f"{label} [{unit}]"

    def format_value(self, name: str, number: str) -> str:
        """Return `number` with the unit of `name`, as in "2.5 kg"."""
        return f"{number} {self.get_unit(name)}".rstrip()


def validate_units(units: Mapping[str, str], names: Iterable[str]) -> Units:
    if not isinstance(units, Mapping):
        raise SetupError(f'units must map names to text, as in {{"mass": "kg"}}, not {units!r}.')
    valid_names = dict.fromkeys(names)
    for name, unit in units.items():
        require_known("input, output or coordinate", [name], valid_names, "the units")
        if not isinstance(unit, str) or not unit.isprintable() or len(unit) > _MAX_UNIT_LENGTH:
            raise SetupError(
                f"The unit of {name!r} must be text of at most {_MAX_UNIT_LENGTH} characters, "
                f'such as "kg", not {unit!r:.80}.'
            )
    return Units({name: unit.strip() for name, unit in units.items() if unit.strip()})
