"""Reads campaign files, loads built-in problems, and finds campaign directories."""

import os
import re
import shlex
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import create_model

import redouble
from redouble.orchestrator.errors import CampaignError, build_name_error, parse_config
from redouble.orchestrator.schema import build_campaign_schema, discover_goal_settings
from redouble.orchestrator.settings import Execution, ModelSettings, Slurm, define_setting
from redouble.orchestrator.storage.location import get_default_directory, make_absolute
from redouble.orchestrator.storage.manifest import has_manifest, read_manifest
from redouble.simulators.base import Simulator
from redouble.simulators.config_model import ConfigModel
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import validate_units
from redouble.simulators.problems import NAMES
from redouble.simulators.text import read_text

_SIMULATOR_TABLES = ("simulator", "inputs", "tasks")
_TABLES = ("campaign", "model", "execution", "tracking", "slurm", *_SIMULATOR_TABLES)
_DEPENDENCE_KEYS = ("correlations", "require", "samples")
_MAX_FILE_BYTES = 2**20
_MAX_KEY_PARTS = 16
_MAX_DEPTH = 40
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
_SYNTAX_HINTS = {
    "[\u00a0\u202f\u200b]": "It holds a no-break or zero-width space. Type plain spaces.",
    "[\u201c\u201d\u2018\u2019]": "It holds curly quotes. Type straight ones.",
    "[\u2212\u2013]": "It holds a dash. Type a plain minus.",
    r'"[^"]*\\': "A backslash needs 'single quotes' around its text.",
    r"=\s*(True|False)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point, and no commas.",
    r"[=\[,]\s*-?\.\d|\d\.\s*([],}]|$)": "A number needs a digit on each side of its point.",
    r"=\s*(?!true|false|inf|nan)[A-Za-z/]": "Text needs quotes.",
}


class CampaignFileKeys(ConfigModel):
    """The keys of the [campaign] table that are not settings, so the journal omits them."""

    name: str | None = define_setting(
        None, "the campaign's name, as MLflow shows it", default_text="the file's", min_length=1
    )
    directory: str | None = define_setting(
        None,
        "where the journal lives",
        default_text="`campaigns/NAME`, under the working directory",
        min_length=1,
    )
    runs: str | tuple[str, ...] = define_setting(
        (),
        "tables or campaign directories with "
        "[runs that you already have](../how-to/existing-runs.md)",
    )
    old_values: dict[str, float | str] = define_setting(
        {}, "the value that each input had in those runs that lack it, as `{ nu = 0.3 }`"
    )


class TrackingSettings(ConfigModel):
    """The [tracking] table."""

    uri: str | None = define_setting(
        None,
        "the MLflow store or server; see [Reviewing results](../how-to/review.md)",
        default_text="`MLFLOW_TRACKING_URI`, or `campaigns/mlflow.db`",
    )
    enabled: bool = define_setting(True, "whether anything is logged")


@dataclass(frozen=True)
class CampaignFile:
    """A simulator, with the keyword arguments of its Campaign."""

    simulator: Simulator
    options: Mapping[str, Any] = field(default_factory=dict)
    slurm: Slurm = field(default_factory=lambda: Slurm.model_validate({}))
    command: tuple[str, ...] = ()  # the arguments of `redouble run` that select it


def load_problem(problem: str, *, data: Path | None = None, url: str | None = None) -> CampaignFile:
    """Load a built-in problem by name, or a campaign file by path."""
    path = Path(problem) if problem in NAMES else resolve_campaign_file(Path(problem))
    flags = {"data": None if data is None else str(data.absolute()), "url": url}
    simulator_keys = {key: value for key, value in flags.items() if value is not None}
    if problem not in NAMES and not is_campaign_file(path) and has_manifest(find_directory(path)):
        directory = problem if has_manifest(path) else os.path.relpath(find_directory(path))
        raise CampaignError(
            f"{directory} is a campaign directory, which does not hold the simulator. Name the "
            f"campaign file or the problem, and add: --dir {shlex.quote(directory)}"
        )
    if path.suffix.lower() != ".toml" and not path.is_file():
        simulator = redouble.load(problem, **simulator_keys)
        return CampaignFile(simulator, command=_format_arguments(problem, simulator_keys))
    return read_campaign_file(path, **simulator_keys)


def read_campaign_file(path: Path, **simulator_keys: str) -> CampaignFile:
    """Read `path`, to which its paths are relative. `simulator_keys` override [simulator]."""
    from redouble.simulators.spec import build_simulator  # loads every kind of simulator

    document = _read_toml(path)

    def parse_table(model: Any, name: str) -> Any:
        return parse_config(model, document.get(name, {}), f"[{name}] of {path}")

    tracking = parse_table(TrackingSettings, "tracking")
    options = {
        **_parse_campaign_table(document, path),
        **parse_table(Execution, "execution").model_dump(exclude_unset=True),
        "model": parse_table(ModelSettings, "model").model_dump(exclude_unset=True),
        "tracking": tracking.enabled and (tracking.uri or True),
    }
    slurm = parse_table(Slurm, "slurm")
    tables = {key: document[key] for key in _SIMULATOR_TABLES if key in document}
    if isinstance(tables.get("inputs"), dict):
        tables["inputs"] = _parse_inputs(document, path)
    if isinstance(tables.get("simulator"), dict):
        tables["simulator"] |= simulator_keys
    simulator = build_simulator(tables, path.absolute().parent)
    return CampaignFile(simulator, options, slurm, _format_arguments(path, simulator_keys))


def read_inputs(path: Path) -> Inputs:
    """Read the [inputs] table of a campaign file, which needs no other table."""
    document = _read_toml(path)
    if not isinstance(document.get("inputs"), dict):
        raise CampaignError(f"{path} has no [inputs] table.")
    return _parse_inputs(document, path)


def _parse_inputs(document: dict[str, Any], path: Path) -> Inputs:
    """Parse [inputs]. The form of its value tells a dependence key from an input of that name."""
    table, dependence = dict(document["inputs"]), {}
    for key in _DEPENDENCE_KEYS:
        value = table.get(key)
        items = value if isinstance(value, list) else [value]
        is_inequality = key == "require" and any(re.search("[<>=]", str(item)) for item in items)
        if isinstance(value, str) or is_inequality or all(isinstance(item, list) for item in items):
            dependence[key] = table.pop(key)
    source = dependence.pop("samples", None)
    inputs = Inputs(table, **dependence)
    if source is None:
        return inputs
    if dependence or not isinstance(source, str):
        raise CampaignError(f"In {path}, `samples` names a file, with no correlations or require.")
    from redouble.orchestrator.data.tables.samples import attach_samples  # loads pandas

    simulator = document.get("simulator")
    units = simulator.get("units", {}) if isinstance(simulator, dict) else {}
    units = validate_units(units, units if isinstance(units, dict) else ())
    return attach_samples(inputs, _resolve_path(path, source), units)


def find_directory(path: str | os.PathLike[str]) -> Path:
    """Return a campaign's directory, given that directory, its campaign file, or its name.

    A name is that of a directory in campaigns/, or else of a campaign file without its suffix.
    """
    absolute = make_absolute(path)
    if not is_campaign_file(absolute):
        for directory in (absolute, make_absolute(get_default_directory(os.fspath(path)))):
            if has_manifest(directory):
                return directory
    if is_campaign_file(file := resolve_campaign_file(absolute)):
        options = _parse_campaign_table(_read_toml(file), file)
        return make_absolute(options.get("directory") or get_default_directory(options["name"]))
    return absolute


def resolve_campaign_file(path: Path) -> Path:
    """Return `path` with .toml appended if only that is a file; otherwise return `path`."""
    file = Path(f"{path}.toml")
    return file if os.path.isfile(file) and not os.path.isfile(path) else path


def find_directories(paths: Sequence[Path]) -> list[Path]:
    """Return the distinct campaign directories of `paths`, expanding a directory of campaigns.

    The files of the MLflow store are skipped, so that `campaigns/*` works.
    """
    directories: list[Path] = []
    for path in paths:
        if not has_manifest(path) and (children := sorted(filter(has_manifest, path.glob("*")))):
            directories += map(make_absolute, children)
        elif has_manifest(directory := find_directory(path)):
            directories.append(directory)
        elif len(paths) == 1 or not path.name.startswith(("mlflow.db", "mlartifacts")):
            read_manifest(directory)  # raises, with the reason
    return list(dict.fromkeys(directories))


def is_campaign_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not path.is_dir()


def _format_arguments(problem: str | Path, flags: Mapping[str, str]) -> tuple[str, ...]:
    return (str(problem), *(f"--{key}={value}" for key, value in flags.items()))


@cache
def _build_table_schema(schema: type[ConfigModel], file_keys: tuple[str, ...]) -> type[ConfigModel]:
    """Return the model of the [campaign] table. `Campaign` reads and validates the `file_keys`."""
    fields: dict[str, Any] = dict.fromkeys(file_keys, (Any, None))
    return create_model("CampaignTable", __base__=(CampaignFileKeys, schema), **fields)


def _resolve_path(file: Path, relative_path: str) -> Path:
    return file.absolute().parent / Path(relative_path).expanduser()


def _parse_campaign_table(document: dict[str, Any], path: Path) -> dict[str, Any]:
    file_keys = tuple(key for goal in discover_goal_settings().values() for key in goal.file_keys)
    schema = _build_table_schema(build_campaign_schema(), file_keys)
    table = parse_config(schema, document.get("campaign", {}), f"[campaign] of {path}")
    options = table.model_dump(exclude_unset=True)
    if runs := options.get("runs"):
        sources = [runs] if isinstance(runs, str) else runs
        options["runs"] = [_resolve_path(path, source) for source in sources]
    for key in (*file_keys, "directory"):
        if isinstance(options.get(key), str):
            options[key] = _resolve_path(path, options[key])
    if "directory" not in options:
        options.setdefault("name", path.stem)
    return options


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, max_bytes=_MAX_FILE_BYTES)
        _reject_long_keys(text, path)
        document = tomllib.loads(text)
        _check_sizes(document, _MAX_DEPTH)
    except SetupError as error:
        raise CampaignError(str(error)) from None
    except tomllib.TOMLDecodeError as error:
        hint = _explain_syntax_error(text, error)
        raise CampaignError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise CampaignError(f"{path} is nested too deeply for a campaign file.") from None
    except ValueError, OverflowError:
        raise CampaignError(f"{path} holds an integer with more than 308 digits.") from None
    campaign = document.get("campaign")
    for key in [*document, *(campaign if isinstance(campaign, dict) else ())]:
        if key in _DEPENDENCE_KEYS:
            raise CampaignError(f"In {path}, {key!r} belongs in the [inputs] table.")
    for key in document:
        if key == "units":
            raise CampaignError(f"In {path}, 'units' belongs in the [simulator] table.")
        if key in build_campaign_schema().model_fields | CampaignFileKeys.model_fields:
            raise CampaignError(f"In {path}, {key!r} belongs in the [campaign] table.")
        if key not in _TABLES:
            raise build_name_error("table", key, _TABLES, str(path))
    return document


def _reject_long_keys(text: str, path: Path) -> None:
    """The parser's time and memory grow with the square of a dotted key's parts."""
    pieces = re.split(r"[\n=,\[\]{}]", _STRING_OR_COMMENT.sub("", text))
    if any(piece.count(".") >= _MAX_KEY_PARTS for piece in pieces):
        raise CampaignError(
            f"{path} has a key of more than {_MAX_KEY_PARTS} dotted parts, or text without quotes."
        )


def _check_sizes(value: Any, depth: int) -> None:
    """Raise RecursionError for nesting beyond `depth`, and OverflowError for a huge integer."""
    if depth < 0:
        raise RecursionError
    if isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            _check_sizes(child, depth - 1)
    elif isinstance(value, int):
        float(value)


def _explain_syntax_error(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the line of the syntax error, and a hint at its likely cause."""
    match = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1 if match else -1][:200]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    return f"\n    {line}\n{next(hints, '')}".rstrip()
