"""IP-Glasma's input deck: `key value` pairs up to the word EndOfFile."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from redouble.simulators.errors import SetupError, create_unknown_error
from redouble.simulators.executable.templates import Value, to_text
from redouble.simulators.text import read_text

_END = "EndOfFile"
_MIN_STEPS = 10  # IP-Glasma divides by a tenth of the step count to print its progress

# The values that the cross-section requires. They override the user's deck.
REQUIRED_VALUES: dict[str, Value] = {
    "mode": 2,
    "Projectile": "p",
    "Target": "p",
    "smearQs": 1,
    "useJIMWLK": 1,
    "writeWilsonLines": 2,
    "useTimeForSeed": 0,
    "SubNucleonParamType": 0,
}
# Set to 0 where present: each would replace the run's seed or protons, or write large files.
_DISABLED_KEYS = (
    "useSeedList",
    "readInitialWilsonLines",
    "readMultFromFile",
    "saveSnapshots",
    "writeOutputsToHDF5",
)


class Deck:
    """A user's deck. As in IP-Glasma, a duplicate key keeps its first value."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text, end, _ = read_text(path, max_bytes=2**20).partition(_END)
        if not end:
            raise SetupError(f"The deck {path} must end with {_END}, or IP-Glasma reads for ever.")
        self._values: dict[str, str] = {}
        for number, line in enumerate(text.split("\n"), start=1):
            words = re.sub(r"#.*", "", line).split()
            # IP-Glasma pairs words across lines, so one stray word would shift every later key.
            if len(words) % 2:
                raise SetupError(f"Line {number} of {path} is not `key value`: {line.strip()!r}.")
            for key, value in zip(words[::2], words[1::2], strict=True):
                self._values.setdefault(key, value)

    def render(self, overrides: Mapping[str, Value]) -> str:
        """Return the deck's text, with `overrides` and the required values applied."""
        disabled = {key: 0 for key in _DISABLED_KEYS if key in self._values}
        values = dict(self._values)
        for key, value in {**overrides, **disabled, **REQUIRED_VALUES}.items():
            self.get_value(key)
            if len(to_text(value).split()) != 1 or value == _END:
                raise SetupError(f"The deck's {key} must be one word or number, not {value!r}.")
            values[key] = to_text(int(value) if isinstance(value, bool) else value)
        return "".join(f"{key} {value}\n" for key, value in values.items()) + f"{_END}\n"

    def get_value(self, key: str) -> str:
        """Return the value of `key`. Reject an unknown key, which IP-Glasma silently ignores."""
        if key not in self._values:
            error = create_unknown_error("key", key, self._values, f"the deck {self._path}")
            raise SetupError(f"{error} Start from the deck of the branch ipglasma_jimwlk.")
        return self._values[key]

    def check_step_count(self, x: float, overrides: Mapping[str, Value]) -> None:
        """Reject an evolution down to `x` with so few steps that IP-Glasma would crash."""
        keys = ("jimwlk_ic_x", "Ds_jimwlk", "alphas_jimwlk")
        start, step, coupling = (self._get_number(key, overrides) for key in keys)
        if start <= x or step <= 0:
            raise SetupError(
                f"The energy gives x = {x:.3g}, which must be below jimwlk_ic_x = {start:g}, "
                f"and Ds_jimwlk = {step:g} must be positive."
            )
        length = math.log(start / x) / math.pi**2 * (coupling if coupling > 1e-10 else 1)
        if (steps := int(length / step + 0.5)) < _MIN_STEPS:
            raise SetupError(
                f"Ds_jimwlk = {step:g} gives {steps} evolution steps at this energy, and IP-Glasma "
                f"crashes with fewer than {_MIN_STEPS}. Use {length / _MIN_STEPS:.2g} or less."
            )

    def _get_number(self, key: str, overrides: Mapping[str, Value]) -> float:
        value = overrides[key] if key in overrides else self.get_value(key)
        with suppress(ValueError):
            if math.isfinite(number := float(value)):
                return number
        raise SetupError(f"The deck's {key} must be a number, not {value!r}.")
