"""The commands that start a campaign: `init` and `run`."""

import json
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

import redouble
from redouble.orchestrator.cli.arguments import (
    AsJson,
    NoTracking,
    OldValues,
    QgpDirectory,
    ResultsUnchanged,
    Runs,
    TrackingUri,
    drop_unset,
    parse_old_values,
)
from redouble.orchestrator.errors import CampaignError, build_name_error

_TEMPLATES = Path(__file__).parent / "templates"
_NEXT_STEPS = {
    "python": "Try one run with: redouble check {}",
    "executable": "Try one run with: redouble check {}",
    "umbridge": "Start a server, as with `redouble serve rosenbrock`, then: redouble check {}",
    "ipglasma": "Set the paths of the two programs and the deck, and then: redouble check {}",
    "external": "Get the first batch with: redouble ask {}",
    "builtin": "Try one run with: redouble check {}",
}
# The flags that a suggested command repeats.
_REPEATED_FLAGS = ("goal", "tolerance", "spread_tolerance", "budget", "seed", "workers", "address")
# 75 is EX_TEMPFAIL: a batch script can requeue on it.
_EXIT_CODES = {"failures": 1, "failure_code": 1, "interrupted": 75}


def init(
    kind: Annotated[str, Argument(help=f"{', '.join(_NEXT_STEPS)}.")] = "python",
    file: Annotated[
        Path | None, Argument(help="The campaign file, or its directory. [default: KIND.toml]")
    ] = None,
) -> None:
    """Write a commented campaign file to start from."""
    if kind not in _NEXT_STEPS:
        raise build_name_error("kind", kind, _NEXT_STEPS)
    file = file or Path()
    if file.suffix.lower() != ".toml":
        file /= f"{kind}.toml"
    sources = {
        file if source.suffix == ".toml" else file.with_name(source.name): source
        for source in sorted((_TEMPLATES / kind).glob("*.*"))
    }
    if existing := [str(path) for path in sources if os.path.lexists(path)]:
        raise CampaignError(
            f"Nothing was written, because these exist: {', '.join(existing)}. "
            f"Name another directory, as in: redouble init {kind} DIRECTORY"
        )
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        for path, source in sources.items():
            with path.open("xb") as copy:
                copy.write(source.read_bytes())
    except OSError as error:
        raise CampaignError(f"Cannot write {error.filename or file}: {error.strerror}.") from None
    print(f"Wrote the {kind} starter: {', '.join(map(str, sources))}")
    print(_NEXT_STEPS[kind].format(shlex.quote(str(file))))


def run(
    context: Context,
    problem: Annotated[
        str,
        Argument(
            metavar="PROBLEM|FILE.toml",
            help="A campaign file, or rosenbrock, ackley, borehole, elliptic, cookie or qgp.",
        ),
    ],
    directory: Annotated[
        Path | None, Option("--dir", help="The campaign directory. [default: campaigns/NAME]")
    ] = None,
    goal: str | None = None,
    tolerance: float | None = None,
    spread_tolerance: float | None = None,
    runs: Runs = None,
    old_values: OldValues = None,
    budget: float | None = None,
    max_rounds: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    data: QgpDirectory = None,
    url: Annotated[str | None, Option(help="A UM-Bridge server to run cookie on.")] = None,
    policy: str | None = None,
    model: Annotated[str | None, Option(help="auto, paper or dense.")] = None,
    tracking_uri: TrackingUri = None,
    no_tracking: NoTracking = False,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Evaluate failed points again.")
    ] = False,
    results_unchanged: ResultsUnchanged = False,
    as_json: AsJson = False,
) -> None:
    """Run a campaign, or continue it."""
    from redouble.orchestrator.data.campaign_file import load_problem
    from redouble.orchestrator.settings import Execution, Settings

    setting_keys = Settings.model_fields | Execution.model_fields
    options = drop_unset(
        **{key: value for key, value in context.params.items() if key in setting_keys},
        directory=directory,
        runs=runs,
        old_values=parse_old_values(old_values),
        tracking=False if no_tracking else tracking_uri,
    )
    with _redirect_stdout() if as_json else nullcontext():
        loaded = load_problem(problem, data=data, url=url)
        repeated = [
            f"--{key.replace('_', '-')}={options[key]}" for key in _REPEATED_FLAGS if key in options
        ]
        repeated += ["--no-tracking"] * no_tracking
        if model is not None:
            options["model"] = {**loaded.options.get("model", {}), "kind": model}
        loaded = replace(loaded, command=(*loaded.command, *repeated))
        campaign = redouble.Campaign.from_file(loaded, options)
        result = campaign.run(retry_failed=retry_failed, results_unchanged=results_unchanged)
    if as_json:
        print(json.dumps(result.summary()))
    raise Exit(_EXIT_CODES.get(str(result.stop_reason), 0))


@contextmanager
def _redirect_stdout() -> Iterator[None]:
    """Keep what a simulator or a library prints out of the JSON on stdout."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)
