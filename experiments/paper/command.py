"""The command line of the paper's study."""

import argparse
import math
import os
from pathlib import Path

from experiments.paper.plan import PRESETS, PROBLEMS, Method, PlannedFit, list_preset_fits
from redouble import CampaignError, SetupError

_STAGES = ("evaluate", "fit", "report")


def main(argv: list[str]) -> None:
    try:
        _run_stages(_build_parser().parse_args(argv))
    except (CampaignError, SetupError) as error:
        raise SystemExit(f"Error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("Interrupted. Finished runs and fits are saved; run again.") from None


def _run_stages(options: argparse.Namespace) -> None:
    from experiments.paper.study import Study, print_status
    from redouble.orchestrator.errors import parse_config
    from redouble.orchestrator.settings import Execution

    directory = (options.dir or Path("results", "paper", options.preset)).expanduser().absolute()
    study = Study(directory, qgp_tables=options.data, seconds=options.seconds)
    planned = list_preset_fits(options.preset)
    if options.data is None:
        print_status("QGP is left out: name the directory of its published tables with --data.")
        planned = [fit for fit in planned if fit.problem != "qgp"]
    selected = _select_fits(planned, options)
    stages = options.stage or (["fit"] if options.shard else _STAGES)
    failed = []
    if "evaluate" in stages:
        execution = {"workers": options.workers, "address": options.address}
        study.evaluate(selected, parse_config(Execution, execution, "the options"))
    if "fit" in stages and not study.is_out_of_time():
        for fit in selected:
            if fit.method in options.redo:
                study.measurements.delete(fit)
        failed = study.fit(selected)
    if study.is_out_of_time():
        print_status("The time given by --seconds is over; run again to continue.")
    elif "report" in stages:
        from experiments.paper.report import write_report

        tracking = not options.no_tracking and (options.tracking or True)
        print(write_report(study, planned, preset=options.preset, tracking=tracking))
    if failed:
        raise CampaignError(f"{len(failed)} of the fits failed; the next run tries them again.")


def _select_fits(fits: list[PlannedFit], options: argparse.Namespace) -> list[PlannedFit]:
    index, count = options.shard or (1, 1)
    return [
        fit
        for fit in fits
        if fit.problem in (options.problem or PROBLEMS) and fit.method in (options.method or Method)
    ][index - 1 :: count]


def _parse_shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise argparse.ArgumentTypeError(f"expected I/N with 1 <= I <= N, not {text!r}")
    return int(index), int(count)


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments paper",
        description="Runs the paper's study and draws its figures. Running again continues it.",
    )
    add = parser.add_argument
    methods = [method.value for method in Method]
    add("--preset", choices=PRESETS, default="reduced", help="default: reduced")
    add("--dir", type=Path, help="default: results/paper/PRESET")
    add(
        "--data",
        type=Path,
        default=os.environ.get("REDOUBLE_QGP_DATA") or None,
        help="the directory of the published QGP tables; default: $REDOUBLE_QGP_DATA",
    )
    add("--address", help="a Ray cluster for the simulator runs; default: an embedded Ray")
    add("--workers", type=int, help="Ray actors; default: as many as fit")
    add("--tracking", metavar="URI", help="an MLflow store; default: that of campaigns")
    add("--no-tracking", action="store_true", help="log nothing to MLflow")
    add("--stage", nargs="+", choices=_STAGES, help="only these stages")
    add("--problem", nargs="+", choices=PROBLEMS, help="evaluate and fit only these problems")
    add("--method", nargs="+", choices=methods, help="evaluate and fit only for these methods")
    add("--redo", nargs="+", choices=methods, default=[], help="discard these methods' fits first")
    add(
        "--shard",
        type=_parse_shard,
        metavar="I/N",
        help="make only the I-th of N shards of the fits",
    )
    add("--seconds", type=float, default=math.inf, help="start no new work after this long")
    return parser
