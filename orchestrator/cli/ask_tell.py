"""The commands for runs that are made elsewhere: `ask`, `tell` and `retract`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import redouble
from redouble.orchestrator.cli.arguments import (
    CampaignPath,
    Destination,
    Directory,
    NoTracking,
    OldValues,
    ResultsUnchanged,
    Runs,
    drop_unset,
    parse_old_values,
)


def ask(
    campaign: CampaignPath,
    out: Destination = None,
    directory: Directory = None,
    tolerance: Annotated[float | None, Option(help="A new tolerance; 0 for none.")] = None,
    budget: Annotated[float | None, Option(help="A new budget.")] = None,
    max_rounds: Annotated[int | None, Option(help="A new limit on the rounds.")] = None,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Ask for failed points again.")
    ] = False,
    skip_pending: Annotated[
        bool, Option("--skip-pending", help="Continue without the pending runs; tell them later.")
    ] = False,
    runs: Runs = None,
    old_values: OldValues = None,
    results_unchanged: ResultsUnchanged = False,
    no_tracking: NoTracking = False,
) -> None:
    """Write the points that are to be run elsewhere.

    Fill in the output columns and hand the table back with `redouble tell`. Asking again gives
    the points that are still pending. Once the campaign has stopped, the table has no rows.
    """
    from redouble.orchestrator.campaign.ask_tell.new_results import reject_untold_results
    from redouble.orchestrator.data.tables.units import add_unit_headings
    from redouble.orchestrator.data.tables.writing import check_destination, write_table
    from redouble.orchestrator.storage.state import CampaignState

    check_destination(out)
    options = drop_unset(tolerance=tolerance, budget=budget, max_rounds=max_rounds, runs=runs)
    options["old_values"] = parse_old_values(old_values)
    opened = _open_campaign(campaign, directory, no_tracking, **options)
    batch = opened.ask(
        retry_failed=retry_failed, skip_pending=skip_pending, results_unchanged=results_unchanged
    )
    if out is not None:
        reject_untold_results(out, opened.directory)
    if opened.simulator.units:
        batch = add_unit_headings(batch, CampaignState.read(opened.directory))
    write_table(batch, out)


def tell(
    campaign: CampaignPath,
    results: Annotated[
        list[Path], Argument(help="CSV, Parquet or workbook files of results, or - for stdin.")
    ],
    replace: Annotated[
        bool, Option("--replace", help="Let a row correct a result that is already recorded.")
    ] = False,
    directory: Directory = None,
    no_tracking: NoTracking = False,
) -> None:
    """Record the results of runs made elsewhere.

    Rows may come in any order and in parts. A blank output means "not yet"; for a run that
    failed, write "failed" in the status column. A file that is rejected changes nothing.
    """
    opened = _open_campaign(campaign, directory, no_tracking)
    for path in results:
        opened.tell(path, replace=replace)


def retract(
    campaign: CampaignPath,
    task: Annotated[str, Argument(help="The run's task. With only one, it is called default.")],
    indices: Annotated[list[int], Argument(help="The index of each run.")],
    directory: Directory = None,
    no_tracking: NoTracking = False,
) -> None:
    """Withdraw wrong results, so that their points are run again.

    The journal keeps the old values. If you know the right one, use `redouble tell --replace`.
    """
    opened = _open_campaign(campaign, directory, no_tracking)
    for index in dict.fromkeys(indices):
        opened.retract(task, index)


def _open_campaign(
    path: Path, directory: Path | None, no_tracking: bool, **flags: Any
) -> redouble.Campaign:
    options = drop_unset(directory=directory, tracking=False if no_tracking else None, **flags)
    return redouble.Campaign.open(path, **options)
