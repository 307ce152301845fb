"""The commands for MLflow: `ui` and `sync`."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from redouble.orchestrator.cli.arguments import CampaignPaths
from redouble.orchestrator.errors import CampaignError


def ui(
    directory: Annotated[
        Path | None,
        Argument(
            metavar="[CAMPAIGN]", help="A campaign's directory, file or name, to open in its store."
        ),
    ] = None,
    tracking_uri: Annotated[
        str | None, Option(help="The MLflow store. [default: campaigns/mlflow.db]")
    ] = None,
    port: Annotated[
        int | None, Option(min=0, max=65535, help="[default: 5000, or a free one]")
    ] = None,
) -> None:
    """Review campaigns in MLflow, on this machine's loopback address."""
    from redouble.orchestrator.tracking.location import (
        build_page_url,
        read_link,
        read_location,
        resolve_location,
    )

    campaign_store = None
    if directory is not None:
        from redouble.orchestrator.data.campaign_file import find_directory

        resolved = directory if read_link(directory) else find_directory(directory)
        campaign_store = read_location(resolved)
        if campaign_store is None and not tracking_uri:
            raise CampaignError(
                f"{directory} is not in an MLflow store. If it is a campaign, log it with "
                "redouble sync."
            )
    location = (None if tracking_uri else campaign_store) or resolve_location(None, tracking_uri)

    def get_run_ids() -> tuple[str | None, str] | None:
        link = read_link(resolved) if str(location) == str(campaign_store) else None
        return (link.experiment_id, link.run_id) if link and link.run_id else None

    if location.is_server:
        print("That MLflow server has its own UI. Open:", file=sys.stderr)
        print(build_page_url(str(location), *(get_run_ids() or ())))
        return
    if location.database is not None and not location.database.is_file():
        raise CampaignError(
            f"There is no MLflow store at {location.database}. Run a campaign here first, or name "
            "a campaign directory."
        )

    from redouble.orchestrator.tracking.ui import serve_ui

    def announce(server: str, experiment_id: str) -> None:
        print(f"Serving {location} until Ctrl-C. Open:", file=sys.stderr)
        print(build_page_url(server, *(get_run_ids() or (experiment_id, None))), flush=True)

    serve_ui(location, port=port, announce=announce, notify=_print_note)


def sync(
    directories: CampaignPaths,
    tracking_uri: Annotated[
        str | None, Option(help="The MLflow store or server. [default: the campaign's own]")
    ] = None,
) -> None:
    """Fill in campaigns' MLflow runs from their journals."""
    from redouble.orchestrator.data.campaign_file import find_directories
    from redouble.orchestrator.display.terminal import Terminal
    from redouble.orchestrator.tracking.location import resolve_location, translate_errors

    for directory in find_directories(directories):
        location = resolve_location(directory, tracking_uri)

        from redouble.orchestrator.tracking import mirror

        with (
            translate_errors(location),
            Terminal().show_activity(f"logging {directory.name} to MLflow"),
        ):
            run_id = mirror.sync_campaign(directory, location, _print_note)
        print(f"{os.path.relpath(directory)}: run {run_id} at {location} is up to date.")


def _print_note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr)
