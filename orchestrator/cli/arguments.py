"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from redouble.orchestrator.errors import CampaignError

CampaignPath = Annotated[
    Path, Argument(metavar="CAMPAIGN", help="The campaign's directory, its file or its name.")
]
CampaignPaths = Annotated[
    list[Path],
    Argument(
        metavar="CAMPAIGN...",
        help="Each campaign's directory, file or name, or a directory that holds campaigns.",
    ),
]
Destination = Annotated[
    Path | None,
    Option("--out", "-o", help="A .csv or .parquet file to write. [default: CSV on stdout]"),
]
Directory = Annotated[
    Path | None, Option("--dir", help="The directory of a campaign file's campaign.")
]
Runs = Annotated[
    list[Path] | None,
    Option("--runs", help="Runs that you already have: a table or a campaign; repeatable."),
]
OldValues = Annotated[
    list[str] | None,
    Option(
        "--old-value",
        metavar="NAME=VALUE",
        help="What an input, or the task, was in those runs; repeatable.",
    ),
]
InputRanges = Annotated[
    list[str] | None,
    Option(
        "--input",
        metavar="NAME[=LOW:HIGH]",
        help="An input, and its range if not the data's; repeatable. [default: the other columns]",
    ),
]
ResultsUnchanged = Annotated[
    bool,
    Option(
        "--results-unchanged",
        help="State that the changes to the simulator do not affect the stored results.",
    ),
]
NoTracking = Annotated[bool, Option("--no-tracking", help="Do not log to MLflow.")]
TrackingUri = Annotated[str | None, Option(help="The MLflow store or server.")]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
QgpDirectory = Annotated[Path | None, Option(help="The directory of the qgp tables.")]


def drop_unset(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def parse_input_ranges(texts: list[str] | None) -> dict[str, tuple[float, float] | None]:
    ranges: dict[str, tuple[float, float] | None] = {}
    for text in texts or ():
        name, has_range, bounds = text.partition("=")
        try:
            low, high = map(float, bounds.split(":")) if has_range else (0, 0)
        except ValueError:
            raise CampaignError(f"--input takes NAME or NAME=LOW:HIGH, not {text!r}.") from None
        ranges[name] = (low, high) if has_range else None
    return ranges


def parse_old_values(pairs: list[str] | None) -> dict[str, str] | None:
    if invalid := [pair for pair in pairs or () if "=" not in pair]:
        raise CampaignError(f"--old-value takes NAME=VALUE, not {invalid[0]!r}.")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None
