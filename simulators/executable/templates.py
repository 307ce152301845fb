"""Text with {{name}} placeholders, and the initial files of a run's directory."""

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from redouble.simulators.errors import EvaluationError, SetupError, create_unknown_error
from redouble.simulators.inputs import Inputs
from redouble.simulators.text import decode_text, read_text

Value = str | bool | int | float

# Sources, which keep their names, or a map from the name in the run's directory to the source.
FileList = Sequence[str | os.PathLike[str]] | Mapping[str, str | os.PathLike[str]]

_MAX_TOTAL_BYTES = 64 * 2**20
RUN_PLACEHOLDERS = ("task", "index", "seed", "cpus", "ranks", "nodes", "base")

_BRACES = re.compile(r"\{\{(?!\{)([^{}]*)(\}\})?")
_IDENTIFIER = re.compile(r"[^\W\d][\w.-]*")
# Python's formats, without those that write separators or percentages.
_FORMAT = re.compile(r"(?:[ 0]?[<>^])?[-+ ]?#?0?(?P<width>\d{0,3})(?:\.\d{1,2})?[deEfFgGs]?")
MAX_NUMBER_LENGTH = 20  # characters; CalculiX and others read no more
_EXPONENT = re.compile(r"[eEdD][-+]?\d{1,3}")
_MAX_ROUNDING_ERROR = 1e-3  # as a fraction of an input's distribution, or of a value
# Irrational steps, so that the samples have as many digits as real points do.
_SAMPLE_QUANTILES = 0.002 + 0.996 * (np.arange(1, 258) * (5**0.5 - 1) / 2 % 1)


class Placeholder(NamedTuple):
    """A {{name}} or a {{name:format}}."""

    name: str
    format: str = ""

    def __str__(self) -> str:
        return "{{" + self.name + (f":{self.format}" if self.format else "") + "}}"

    def format_value(self, value: Value, max_length: int = MAX_NUMBER_LENGTH) -> str:
        """Return `value` as text. `max_length` limits a float that has no format."""
        if not self.format:
            return _format_float(value, max_length) if isinstance(value, float) else to_text(value)
        is_word = isinstance(value, bool) and not self.format.endswith("d")
        return format(to_text(value) if is_word else value, self.format)

    def describe_overflow(self, value: Value) -> str | None:
        """Return the error message if `value` exceeds the format's width, or else None."""
        width = int(match["width"] or 0) if (match := _FORMAT.fullmatch(self.format)) else 0
        if not 0 < width < len(text := self.format_value(value)):
            return None
        return (
            f"{self} writes {text}, whose {len(text)} characters would shift the following "
            f"fields of a deck with fixed columns. Use a width of {len(text)}, fewer digits, or "
            "no width."
        )


def _format_float(value: float, max_length: int) -> str:
    """Return the most significant digits of `value` that fit in `max_length` characters."""
    candidates = [str(value)]
    for digit_count in range(17, 0, -1) if len(candidates[0]) > max_length else ():
        mantissa, exponent = f"{value:.{digit_count - 1}e}".split("e")
        if abs(value) < 1e16:  # as for repr; leading zeros can be shorter than an exponent
            candidates.append(f"{value:#.{digit_count}g}")
        candidates.append(f"{mantissa}e{int(exponent):+d}")
    # Rounding can overflow next to the largest float.
    return next(
        text
        for text in candidates
        if len(text) <= max_length and math.isinf(float(text)) == math.isinf(value)
    )


def find_placeholders(text: str, names: Collection[str], context: str) -> list[Placeholder]:
    """Return the placeholders of `text`. Braces without one of `names`, as {{1, 2}}, are text."""
    placeholders = []
    for match in _BRACES.finditer(text):
        if match[2] and (placeholder := _parse_placeholder(match[1], names)):
            placeholders.append(placeholder)
            continue
        name, colon, spec = match[1].strip().partition(":")
        is_formatted = _FORMAT.fullmatch(spec) and spec[-1:].isalpha() and len(spec) > 1
        is_identifier = _IDENTIFIER.fullmatch(name) and (is_formatted or not colon)
        if match[2] and is_identifier and name not in names:
            raise create_unknown_error("placeholder", name, names, context)
        if known_name := _find_known_name(match[1], bool(match[2]), names):
            raise SetupError(
                f"{match[0][:80]!r} in {context} is not a placeholder, and would reach the program "
                f"unfilled. Write {Placeholder(known_name)}, or add a format as in "
                f"{Placeholder(known_name, '.6e')}; there is no arithmetic. For literal braces, "
                "put a space between the first two."
            )
    return list(dict.fromkeys(placeholders))


def fill_text(text: str, values: Mapping[str, Value]) -> str:
    """Replace each placeholder in `text` once, so that braces inside a value are not expanded."""

    def substitute(match: re.Match[str]) -> str:
        if not (match[2] and (placeholder := _parse_placeholder(match[1], values))):
            return match[0]
        # A sign or an exponent beside it, as in -{{load}}e3, is part of the same number.
        has_sign = text.endswith(("-", "+"), 0, match.start())
        exponent = _EXPONENT.match(text, match.end())
        max_length = MAX_NUMBER_LENGTH - has_sign - (len(exponent[0]) if exponent else 0)
        return placeholder.format_value(values[placeholder.name], max_length)

    return _BRACES.sub(substitute, text)


def check_format(
    placeholder: Placeholder, samples: list[Value], inputs: Inputs, context: str, is_template: bool
) -> None:
    """Reject a format that cannot write `samples`, rounds them too coarsely or is too narrow.

    The width matters only in a template, which may have fixed columns.
    """
    name = placeholder.name
    try:
        longest = max(samples, key=lambda value: len(placeholder.format_value(value)))
    except ValueError:
        raise SetupError(
            f"{placeholder} in {context} cannot write {samples[0]!r}. The format d is for "
            "integers, e, f and g are for any number, and s is for text."
        ) from None
    if not _is_accurate(placeholder, samples, inputs):
        digit_counts = () if isinstance(samples[0], str | int) else (6, 9, 12, 16)
        finer = (Placeholder(name, f".{digits}e") for digits in digit_counts)
        accurate = (candidate for candidate in finer if _is_accurate(candidate, samples, inputs))
        text = placeholder.format_value(samples[-1]).strip()
        raise SetupError(
            f"{placeholder} in {context} is too coarse: it would write {samples[-1]!r} as "
            f"{text}. Use {next(accurate, Placeholder(name))}."
        )
    if is_template and (message := placeholder.describe_overflow(longest)):
        raise SetupError(f"In {context}, {message}")


def list_samples(name: str, inputs: Inputs, values: Mapping[str, Value]) -> list[Value]:
    """Return the values on which the placeholder `name` is checked: for an input, its quantiles."""
    if name not in inputs.names:
        return [values[name]]
    if name in inputs.labels:
        return list(inputs.labels[name])
    marginal = Inputs({name: inputs.to_spec()[name]})
    u = np.append([0, 1], _SAMPLE_QUANTILES)
    return marginal.decode(marginal.from_unit(u[:, None]))[name].tolist()


def _is_accurate(placeholder: Placeholder, samples: list[Value], inputs: Inputs) -> bool:
    name, texts = placeholder.name, list(map(placeholder.format_value, samples))
    if isinstance(samples[0], str | bool):
        pairs = zip(samples, texts, strict=True)
        return all(isinstance(value, bool) or to_text(value) in text for value, text in pairs)
    exact, written = np.array(samples, dtype=float), np.array(texts, dtype=float)
    if isinstance(samples[0], int):
        return bool(np.all(exact == written))
    if name not in inputs.names:
        return bool(np.all(np.abs(written - exact) <= _MAX_ROUNDING_ERROR * np.abs(exact)))
    marginal = Inputs({name: inputs.to_spec()[name]})
    errors = marginal.to_unit(written[:, None], clip=False) - marginal.to_unit(exact[:, None])
    return bool(np.abs(errors).max() <= _MAX_ROUNDING_ERROR)


def _parse_placeholder(content: str, names: Collection[str]) -> Placeholder | None:
    if "\n" in content:
        return None
    if content.strip() in names:
        return Placeholder(content.strip())
    name, _, spec = content.rstrip().rpartition(":")
    is_valid = name.strip() in names and spec and _FORMAT.fullmatch(spec)
    return Placeholder(name.strip(), spec) if is_valid else None


def _find_known_name(content: str, is_closed: bool, names: Collection[str]) -> str | None:
    """Return the first of `names` that occurs in the `content` of a malformed placeholder."""
    for name in names:
        word = re.escape(name)
        if not is_closed:  # common in code, so match only a placeholder that lacks a brace
            match = re.match(rf" *{word}(?::\S*)? *(?:\n|$)", content)
        elif name in RUN_PLACEHOLDERS and re.search("[\"',]", content):
            match = None  # an ordinary word, as in {{"task": 1}}
        else:
            match = re.search(rf"(?<![\w.])(?:\d+\.?\d*(?!{word}[-+]\d))?{word}(?!\w)", content)
        if match:
            return name
    return None


def to_text(value: Value) -> str:
    """Format `value`. A float gets the shortest digits that round-trip."""
    return str(value).lower() if isinstance(value, bool) else str(value)


class RunFiles:
    """Templates, which are filled in, and files and directories, which are copied unchanged."""

    def __init__(self, base: Path, *, templates: FileList = (), copies: FileList = ()) -> None:
        self.templates: dict[str, str] = {}
        self.copies: dict[str, bytes] = {}
        self._programs: set[str] = set()
        self._remaining_bytes = _MAX_TOTAL_BYTES
        for name, source in _iter_sources(templates, base):
            self._register_file(name, source)
            self.templates[name] = read_text(source)
        for name, source in _iter_sources(copies, base):
            paths = sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]
            for path in paths:
                copy_name = str(name / path.relative_to(source))
                self._register_file(copy_name, path)
                self.copies[copy_name] = path.read_bytes()

    def __contains__(self, name: str) -> bool:
        return (name := os.path.normpath(name)) in self.templates or name in self.copies

    def write(self, directory: Path, values: Mapping[str, Value]) -> None:
        contents = dict(self.copies)
        for name, text in self.templates.items():
            for placeholder in find_placeholders(text, values, name):
                if message := placeholder.describe_overflow(values[placeholder.name]):
                    raise EvaluationError(f"In the template {name}, {message}")
            contents[name] = fill_text(text, values).encode()
        for name, content in contents.items():
            path = directory / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            if name in self._programs:
                path.chmod(0o755)

    def check_copied_files(self, names: Collection[str]) -> None:
        """Reject a copied file with a placeholder for one of `names`, unless it is a template."""
        alternatives = "|".join(map(re.escape, names))
        pattern = re.compile(rf"\{{\{{ *(?:{alternatives}) *(?::[^{{}}\n]{{1,12}})?\}}\}}".encode())
        for name, content in self.copies.items():
            match = pattern.search(content)
            if match and decode_text(content) not in self.templates.values():
                raise SetupError(
                    f"{name} holds {match[0].decode(errors='replace')}, but it is copied as it "
                    "is. To have it filled in, move it from `files` to `templates`. If the program "
                    "fills it in, pass its path as {{base}}/NAME."
                )

    def _register_file(self, name: str, source: Path) -> None:
        if name in self or name in ("stdout.log", "stderr.log"):
            raise SetupError(f"Two files would be named {name!r} in the run's directory.")
        if not source.is_file() or not os.access(source, os.R_OK):
            raise SetupError(f"{source} is not a file that can be read.")
        self._remaining_bytes -= source.stat().st_size
        if self._remaining_bytes < 0:
            raise SetupError(
                f"With {source}, the templates and files pass the limit of 64 MiB. Leave large "
                "files where they are, and give the program their path, as {{base}}/NAME."
            )
        if os.access(source, os.X_OK):
            self._programs.add(name)


def validate_file_name(name: str) -> str:
    """Reject a `name` outside the run's directory, where all runs would share one file."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts or "\0" in name:
        raise SetupError(f"{name!r} must be a file name inside the run's directory.")
    return str(path)


def _iter_sources(files: FileList, base: Path) -> Iterator[tuple[str, Path]]:
    if isinstance(files, str | os.PathLike):
        files = [files]
    pairs = files.items() if isinstance(files, Mapping) else [(Path(f).name, f) for f in files]
    for name, source in pairs:
        yield validate_file_name(name), base / Path(source).expanduser()
