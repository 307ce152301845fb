"""The commands that show a campaign: `status`, `export`, `report` and `compare`."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import redouble
from redouble.orchestrator.cli.arguments import CampaignPath, CampaignPaths
from redouble.orchestrator.errors import CampaignError


def status(
    campaign: CampaignPath,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how far a campaign is, whether it is running or not."""
    from redouble.orchestrator.data.campaign_file import find_directory
    from redouble.orchestrator.report.status import CampaignStatus

    snapshot = CampaignStatus.read(find_directory(campaign))
    print(json.dumps(snapshot.to_dict()) if as_json else "\n".join(snapshot.format_lines()))


def export(
    campaign: CampaignPath,
    out: Annotated[
        Path | None,
        Option("--out", "-o", help="A .csv, .parquet or .py file. [default: CSV on stdout]"),
    ] = None,
    history: Annotated[
        bool, Option("--history", help="A row per round, in place of a row per evaluation.")
    ] = False,
    outputs: Annotated[
        list[str] | None,
        Option("--output", help="An output or a curve of a .py file; repeatable. [default: all]"),
    ] = None,
) -> None:
    """Write a campaign's runs as a table, or its surrogate as a .py file that needs only NumPy."""
    if out is not None and out.suffix == ".py" and not history:
        result = redouble.load_result(campaign)
        result.surrogate.export(out, outputs=outputs)
        for note in result.warnings:
            print(f"Note: {note}", file=sys.stderr)
        return
    if outputs:
        raise CampaignError("--output names an output of a .py file. For the file, use --out.")

    from redouble.orchestrator.data.campaign_file import find_directory
    from redouble.orchestrator.data.tables import run_tables
    from redouble.orchestrator.data.tables.units import add_unit_headings
    from redouble.orchestrator.data.tables.writing import check_destination, write_table
    from redouble.orchestrator.storage.state import CampaignState

    check_destination(out)
    state = CampaignState.read(find_directory(campaign))
    if history:
        write_table(run_tables.build_history_frame(state), out)
    else:
        write_table(add_unit_headings(run_tables.build_samples_frame(state), state), out)


def report(
    directory: CampaignPath,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The directory to fill. [default: DIRECTORY/report]"),
    ] = None,
) -> None:
    """Write a campaign's HTML report, plots and tables, without MLflow."""
    from redouble.orchestrator.data.campaign_file import find_directory

    path = find_directory(directory)
    print(write_report(path if directory.is_absolute() else Path(os.path.relpath(path)), output))


def write_report(directory: Path, output_directory: Path | None = None) -> Path:
    """Write the report of the campaign in `directory`, and return the path of its HTML page."""
    from redouble.orchestrator.display.terminal import Terminal
    from redouble.orchestrator.report.review import Review

    output_directory = output_directory or directory / "report"
    with Terminal().show_activity("drawing the report"):
        review = Review.read(directory.absolute())

        from redouble.orchestrator.report.bundle import write_bundle

        try:
            output_directory.mkdir(parents=True, exist_ok=True)
            write_bundle(review, output_directory)
        except OSError as error:
            message = f"Cannot write the report to {output_directory}: {error.strerror}."
            raise CampaignError(message) from None
    return output_directory / "report.html"


def compare(
    directories: CampaignPaths,
    output: Annotated[Path, Option("--output", "-o", help="The plot: .png, .svg or .pdf.")] = Path(
        "pareto.png"
    ),
    table: Annotated[
        Path | None, Option(help="Also write every round to this .csv or .parquet file.")
    ] = None,
) -> None:
    """Draw the joint Pareto frontier of several campaigns."""
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise CampaignError(f"The plot {output} must end in .png, .svg or .pdf.")

    from redouble.orchestrator.data.campaign_file import find_directories
    from redouble.orchestrator.data.tables.writing import write_table
    from redouble.orchestrator.display.style import use_style
    from redouble.orchestrator.report.comparison import CampaignComparison

    comparison = CampaignComparison(find_directories(directories))
    if table is not None:
        write_table(comparison.table, table)
    try:
        with use_style():
            comparison.plot().savefig(output, dpi=130)
    except OSError as error:
        raise CampaignError(f"Cannot write {output}: {error.strerror}.") from None
    frontier = comparison.table[comparison.table["on_cost_frontier"]].sort_values("cost")
    table_rows = frontier[["campaign", "round", "cost", "wall_seconds", comparison.error_column]]
    print(table_rows.to_string(index=False, float_format="{:.4g}".format))
    for warning in comparison.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"These rounds are the best for their cost. The plot is {output}.", file=sys.stderr)
