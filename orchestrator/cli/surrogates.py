"""The commands that use a surrogate: `fit`, `predict` and `serve`."""

import json
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import redouble
from redouble.orchestrator.cli.arguments import (
    AsJson,
    CampaignPath,
    Destination,
    InputRanges,
    NoTracking,
    QgpDirectory,
    TrackingUri,
    parse_input_ranges,
)
from redouble.orchestrator.cli.review import write_report
from redouble.orchestrator.errors import CampaignError, get_index


def fit(
    runs: Annotated[
        list[Path], Argument(help="Tables of runs, with a column for each input and output.")
    ],
    outputs: Annotated[
        list[str] | None,
        Option(
            "--output",
            help="A column to predict; repeatable. [default: those with a NAME_sd column]",
        ),
    ] = None,
    inputs: InputRanges = None,
    tasks: Annotated[
        list[str] | None,
        Option("--task", help="Each task, from coarse to fine. [default: the table's order]"),
    ] = None,
    own_rows: Annotated[
        bool, Option("--own-rows", help="Take the table's rows as the inputs' distribution.")
    ] = False,
    failure_values: Annotated[
        list[float] | None, Option("--failure-value", help="An output that marks a failed run.")
    ] = None,
    valid_values: Annotated[
        list[float] | None,
        Option("--valid-value", help="An output that looks like such a code, but is a result."),
    ] = None,
    directory: Annotated[
        Path | None, Option("--dir", help="Where to keep the fit. [default: campaigns/NAME]")
    ] = None,
    tracking_uri: TrackingUri = None,
    no_tracking: NoTracking = False,
    as_json: AsJson = False,
) -> None:
    """Fit a surrogate to runs that you already have, and write its report."""
    ranges = parse_input_ranges(inputs)
    result = redouble.Campaign.fit(
        runs,
        ranges,
        outputs,
        tasks=tasks,
        own_rows=own_rows,
        failure_values=failure_values or (),
        valid_values=valid_values or (),
        directory=directory,
        tracking=not no_tracking and (tracking_uri or True),
    )
    page = write_report(result.directory)
    print(json.dumps(result.summary() | {"report": str(page)}) if as_json else page)


def predict(
    campaign: CampaignPath,
    points: Annotated[
        Path,
        Argument(help="A CSV, Parquet or workbook file with a column per input, or - for stdin."),
    ],
    out: Destination = None,
    task: Annotated[
        str | None, Option(help="[default: the table's task column, or the campaign's target]")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        Option("--output", help="An output or a curve; repeatable. [default: the steering ones]"),
    ] = None,
    all_outputs: Annotated[
        bool, Option("--all-outputs", help="Predict every output of the simulator.")
    ] = False,
    level: Annotated[float, Option(help="The probability of the interval.")] = 0.95,
) -> None:
    """Predict at a table of points: mean, standard deviation and interval."""
    if not 0 < level < 1:
        raise CampaignError(f"--level must lie between 0 and 1, as in 0.95, not be {level:g}.")

    from redouble.orchestrator.cli.predictions import PredictionTable
    from redouble.orchestrator.data.tables.writing import check_destination, write_parts
    from redouble.orchestrator.runs import list_columns

    check_destination(out)
    result = redouble.load_result(campaign)
    surrogate = result.surrogate
    if task is not None:
        get_index("task", task, surrogate.tasks)
    for output in outputs or ():
        if output not in surrogate.outputs and Path(output).suffix in (".csv", ".parquet"):
            raise CampaignError(f"--output names a simulator's output. For a file: --out {output}")
    columns = list_columns(outputs or list(surrogate.data.steering_outputs), surrogate.outputs)
    names = surrogate.outputs if all_outputs else [surrogate.outputs[j] for j in columns]
    table = PredictionTable(surrogate, task=task, outputs=list(dict.fromkeys(names)), level=level)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        write_parts(table.predict_frames(points, _build_progress_printer()), out)
    for note in result.warnings:
        print(f"Note: {note}", file=sys.stderr)
    for warning in dict.fromkeys([*table.warnings, *(str(record.message) for record in caught)]):
        print(f"Warning: {warning}", file=sys.stderr)


def _build_progress_printer() -> Callable[[int, float], None]:
    """Return a progress callback, which is silent for a table that takes one chunk."""
    next_time = 0.0

    def print_progress(row_count: int, fraction: float) -> None:
        nonlocal next_time
        is_done, on_terminal = fraction >= 1, sys.stderr.isatty()
        if next_time if is_done else time.monotonic() > next_time:
            next_time = time.monotonic() + (0.5 if on_terminal else 10)
            end = "\r" if on_terminal and not is_done else "\n"
            text = f"Predicted {row_count:,} rows ({fraction:.0%})."
            print(text, end=end, file=sys.stderr, flush=True)

    return print_progress


def serve(
    source: Annotated[
        str,
        Argument(
            metavar="PROBLEM|FILE.toml|DIRECTORY",
            help="A built-in problem, a campaign file's simulator, or a campaign's surrogate.",
        ),
    ],
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 4242,
    host: Annotated[
        str, Option(help="The address to listen on. The protocol has no authentication.")
    ] = "127.0.0.1",
    name: Annotated[str, Option(help="The model's name.")] = "forward",
    task: Annotated[
        str | None, Option(help="The task of a request that names none. [default: the target]")
    ] = None,
    data: QgpDirectory = None,
) -> None:
    """Offer a simulator or a surrogate as a UM-Bridge model."""
    from redouble.orchestrator.data.campaign_file import (
        find_directory,
        is_campaign_file,
        load_problem,
    )
    from redouble.simulators.problems import NAMES
    from redouble.simulators.umbridge.server import ModelServer

    is_problem = source in NAMES or is_campaign_file(Path(source))
    # A bare name that is no directory is reported as a misspelt problem.
    if not is_problem and (find_directory(source).is_dir() or "/" in source):
        surrogate = redouble.load_result(source).surrogate
        models = {
            name: surrogate.as_simulator("mean"),
            f"{name}_variance": surrogate.as_simulator("variance"),
            f"{name}_outside_range": surrogate.as_simulator("outside_range"),
        }
        task = task or surrogate.default_task
    else:
        models = {name: load_problem(source, data=data).simulator}

    simulator = models[name]
    with (
        ModelServer(models, host=host, port=port, default_task=task) as server,
        suppress(KeyboardInterrupt),
    ):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        config = json.dumps({"task": task or simulator.tasks[-1]}, ensure_ascii=False)
        print(
            f"Serving {source} at {server.url} until Ctrl-C\n"
            f"  models:  {', '.join(models)}\n"
            f"  input:   [[{', '.join(simulator.inputs.names)}]]\n"
            f"  output:  [[{', '.join(simulator.outputs or ['...'])}]]\n"
            f"  tasks:   {', '.join(simulator.tasks)}; the default config is {config}",
            file=sys.stderr,
        )
        for input_name, labels in simulator.inputs.labels.items():
            codes = ", ".join(f"{code} for {label}" for code, label in enumerate(labels))
            print(f"  {input_name}: send {codes}", file=sys.stderr)
        server.serve_forever()
