"""`redouble calibrate`."""

import json
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from redouble.orchestrator.cli.arguments import (
    AsJson,
    InputRanges,
    NoTracking,
    QgpDirectory,
    TrackingUri,
    drop_unset,
    parse_input_ranges,
)
from redouble.orchestrator.errors import CampaignError

if TYPE_CHECKING:
    from redouble.orchestrator.goals.calibration.posterior import Posterior
    from redouble.orchestrator.surrogate import Surrogate

_EXIT_NOT_CONVERGED = 3  # the exit status


def calibrate(
    source: Annotated[
        Path,
        Argument(
            metavar="RUNS|CAMPAIGN",
            help="A table of runs, a campaign, a saved surrogate, or qgp with --data.",
        ),
    ],
    measurements: Annotated[
        Path, Argument(help="A table with the columns output and value, and sd if it is known.")
    ],
    inputs: InputRanges = None,
    fix: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="An input whose value is known; repeatable."),
    ] = None,
    covariance: Annotated[
        Path | None, Option(help="The covariance of the measurements' errors, in place of sd.")
    ] = None,
    correlated: Annotated[
        bool, Option("--correlated", help="Always infer how errors are correlated along a curve.")
    ] = False,
    normalisation: Annotated[
        str | None,
        Option(
            metavar="SD|LOW:HIGH",
            help="Infer one factor on all predictions, with this relative error or range.",
        ),
    ] = None,
    discrepancy: Annotated[
        str | None,
        Option(
            metavar="SHARE|LOW:HIGH",
            help="The simulator's own error as a share of each prediction, or a range to infer it.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        Option(metavar="OUTPUT", help="Use only these measurements, as in 'lead_*'; repeatable."),
    ] = None,
    in_order: Annotated[
        bool,
        Option("--in-order", help="The measurements are of all outputs in order, by other names."),
    ] = False,
    task: Annotated[
        str | None, Option(help="[default: the campaign's target, or the last]")
    ] = None,
    data: QgpDirectory = None,
    seed: Annotated[int, Option(help="Fixes the samples.")] = 0,
    max_evaluations: Annotated[
        int, Option(help="About how many predictions the sampler may make.")
    ] = 1_000_000,
    directory: Annotated[
        Path | None,
        Option("--out", "-o", help="The report's directory. [default: calibrations/NAME]"),
    ] = None,
    tracking_uri: TrackingUri = None,
    no_tracking: NoTracking = False,
    as_json: AsJson = False,
) -> None:
    """Infer the inputs from measurements, and write a report."""
    ranges = parse_input_ranges(inputs)
    options: dict[str, Any] = {
        "fixed": dict(map(_parse_fixed_value, fix or ())) or None,
        "normalisation": _parse_number_or_range("--normalisation", normalisation),
        "discrepancy": _parse_number_or_range("--discrepancy", discrepancy),
        "correlated": correlated,
        "task": task,
        "seed": seed,
    }

    from redouble.orchestrator.goals.calibration.measurements import Measurements
    from redouble.orchestrator.goals.calibration.posterior import ConvergenceError
    from redouble.orchestrator.report.calibration import write_calibration_report

    with warnings.catch_warnings(action="ignore"):  # it is read again, once the inputs are known
        all_rows = Measurements.read(measurements, covariance)
        if only:
            all_rows.select_outputs(only)  # rejects an unmatched pattern before any fit
    name = f"{source.absolute().stem}-{measurements.stem}"
    directory = _choose_directory(directory, name)
    surrogate = _load_surrogate(source, ranges, None if in_order else all_rows.outputs, task, data)
    all_rows = Measurements.read(measurements, covariance, inputs=surrogate.inputs.names)
    measured = all_rows.select_outputs(only) if only else all_rows
    if in_order:
        if len(measured) != len(surrogate.outputs):
            raise CampaignError(
                f"--in-order needs a measurement for each of the {len(surrogate.outputs)} outputs, "
                f"and there are {len(measured)}. Choose among them with --only."
            )
        measured = replace(measured, outputs=surrogate.outputs)
    inferred = [name for name in surrogate.inputs.names if name not in measured.conditions]
    _print_note(f"Calibrating {', '.join(inferred)} against {len(measured)} measurements.")
    try:
        posterior = surrogate.calibrate(
            measured.to_columns(),
            covariance=measured.covariance,
            max_evaluations=max_evaluations,
            **options,
        )
    except ConvergenceError as error:
        _print_note(str(error))
        raise Exit(_EXIT_NOT_CONVERGED) from None
    options["task"] = (task or surrogate.default_task) if surrogate.tasks[1:] else None
    options["correlated"] = correlated or None
    sources = {"runs": source, "measurements": measurements, "only": only, "covariance": covariance}
    settings = drop_unset(**sources | options)
    files = write_calibration_report(posterior, directory, name, settings)
    _print_note(repr(posterior))
    if not no_tracking:
        _log_to_mlflow(posterior, files, name, settings, tracking_uri)
    print(json.dumps(posterior.to_dict() | {"report": str(files[0])}) if as_json else files[0])


def _print_note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _parse_fixed_value(text: str) -> tuple[str, str]:
    name, has_value, value = text.partition("=")
    if not has_value:
        raise CampaignError(f"--fix takes NAME=VALUE, not {text!r}.")
    return name, value


def _parse_number_or_range(flag: str, text: str | None) -> float | tuple[float, ...] | None:
    if text is None:
        return None
    try:
        numbers = tuple(map(float, text.split(":", 1)))
    except ValueError:
        raise CampaignError(f"{flag} takes a number, or LOW:HIGH, not {text!r}.") from None
    return numbers if numbers[1:] else numbers[0]


def _choose_directory(requested: Path | None, name: str) -> Path:
    """Return `requested`, or else a default directory that holds no earlier report."""
    from redouble.orchestrator.storage.location import get_default_directory

    directory = base = requested or Path("calibrations", get_default_directory(name).name)
    number = 1
    while requested is None and (directory / "report.html").exists():
        directory = base.with_name(f"{base.name}-{(number := number + 1)}")
    if directory.exists() and not directory.is_dir():
        raise CampaignError(f"{directory} is a file, and the report needs a directory.")
    return directory


def _load_surrogate(
    source: Path,
    ranges: dict[str, Any],
    outputs: tuple[str, ...] | None,
    task: str | None,
    data: Path | None,
) -> Surrogate:
    from redouble.orchestrator.data.campaign_file import (
        find_directory,
        is_campaign_file,
        load_problem,
    )
    from redouble.orchestrator.data.importing.recorded_runs import load_recorded_runs
    from redouble.orchestrator.result import load_result
    from redouble.orchestrator.storage.manifest import has_manifest
    from redouble.orchestrator.surrogate import Surrogate

    is_campaign = is_campaign_file(source) or has_manifest(find_directory(source))
    if ranges and (data or is_campaign or source.suffix == ".npz"):
        raise CampaignError(f"--input is for a table of runs, and {source} has its own inputs.")
    if data is not None:
        simulator = load_problem(str(source), data=data).simulator
        runs = load_recorded_runs(simulator, task := task or simulator.tasks[-1])
        _print_note(f"Fitting a surrogate to the {len(runs)} recorded runs of task {task!r}.")
        return Surrogate.fit(runs, simulator.inputs, simulator.outputs)
    if is_campaign:
        result = load_result(source)
        for warning in result.warnings:
            _print_note(f"Note: {warning}")
        return result.surrogate
    if source.suffix == ".npz":
        return Surrogate.load(source)
    _print_note(f"Fitting a surrogate to {source}.")
    return Surrogate.fit(source, ranges, outputs and _expand_curves(source, outputs))


def _expand_curves(source: Path, outputs: tuple[str, ...]) -> list[str]:
    """Return `outputs` with each curve as its entries, by which the table's header is found."""
    from redouble.orchestrator.data.tables.reading import read_table
    from redouble.simulators.outputs import infer_curves

    curves = {}
    with suppress(CampaignError):  # the fit reads it again, and reports the error
        curves = infer_curves(read_table(source).columns) if source.is_file() else {}
    parts = (curves[name].entries if name in curves else [name] for name in dict.fromkeys(outputs))
    return list(dict.fromkeys(column for part in parts for column in part))


def _log_to_mlflow(
    posterior: Posterior, files: list[Path], name: str, settings: dict[str, Any], uri: str | None
) -> None:
    from redouble.orchestrator.goals.calibration.answer import CalibrationAnswer
    from redouble.orchestrator.tracking.study import StudyRun

    description = "A calibration. Its report is in Artifacts: report.html."
    directory = files[0].parent
    with StudyRun(name, directory, uri or True, description=description, notify=_print_note) as run:
        run.log_summary(settings, CalibrationAnswer(**posterior.to_dict()).get_metrics())
        run.log_files(files)
