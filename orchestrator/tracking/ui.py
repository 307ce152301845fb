"""Serves MLflow's UI for an embedded store, in this process, arranged for reviewing campaigns."""

import errno
import json
import os
import socket
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import uvicorn

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.lock import find_live_holder
from redouble.orchestrator.tracking.database import get_artifact_root, list_backup_campaigns
from redouble.orchestrator.tracking.location import (
    Location,
    read_link,
    read_location,
    translate_errors,
)
from redouble.orchestrator.tracking.mirror import Mirror, sync_campaign
from redouble.orchestrator.tracking.store import SOURCE_TAG, RunStore

_HOST = "127.0.0.1"
_DEFAULT_PORT = 5000
_COLUMN_WIDTHS = {
    "tags.`outcome`": 130,
    "metrics.`convergence/error`": 200,  # any narrower, and the exponent is cut off
    "metrics.`cost/total`": 120,
    "params.`simulator`": 120,
    "params.`goal`": 100,
}
_HIDE_ASSISTANT = "<style>button[data-assistant-ui] { display: none }</style>"
_CONTENT_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' blob: data:"


def serve_ui(
    location: Location,
    *,
    port: int | None,
    announce: Callable[[str, str], None],
    notify: Callable[[str], None],
) -> None:
    """Serve on loopback until interrupted. `announce` gets the address and the experiment's id."""
    with _create_listener(port) as listener:
        with translate_errors(location), TemporaryDirectory(prefix="redouble-") as scratch:
            store = RunStore(location, Path(scratch), notify)
            rebuilt = _rebuild_runs(store, Path(scratch))
            # A run stays RUNNING if its machine failed, since no process could update it.
            _complete_stopped_runs(store, "RUNNING")
        app = create_app(store)
        announce(f"http://{_HOST}:{listener.getsockname()[1]}", store.experiment_id)
        # An interrupted campaign had no time to draw its report.
        threading.Thread(
            target=_complete_stopped_runs, args=[store, "KILLED", rebuilt], daemon=True
        ).start()
        # MLflow's start-up hook only serves its LLM assistant, and talks to Docker.
        config = uvicorn.Config(app, lifespan="off", log_level="error", timeout_graceful_shutdown=2)
        uvicorn.Server(config).run(sockets=[listener])


def _create_listener(port: int | None) -> socket.socket:
    try:
        return socket.create_server((_HOST, _DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _create_listener(0)
        raise CampaignError(
            f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another."
        ) from None


def _rebuild_runs(store: RunStore, scratch: Path) -> list[Path]:
    """Log again, without artifacts, the campaigns whose runs were in a replaced store."""
    location, rebuilt = store.location, []
    for directory in list_backup_campaigns(location.database) if location.database else ():
        link = read_link(directory)
        is_linked = read_location(directory) == location
        if link and is_linked and not store.has_run(link.run_id or "none"):
            with suppress(CampaignError), translate_errors(location):
                Mirror(directory, location, scratch).log_progress()
                rebuilt.append(directory)
    return rebuilt


def _complete_stopped_runs(store: RunStore, status: str, rebuilt: Sequence[Path] = ()) -> None:
    location, directories = store.location, list(rebuilt)
    for run in store.find_runs({}, status=status):
        directory = Path(run.data.tags.get(SOURCE_TAG, ""))
        link = read_link(directory)
        # A copy of a store must not take over the campaigns of the original.
        if link and link.run_id == run.info.run_id and read_location(directory) == location:
            directories.append(directory)
    for directory in directories:
        if not find_live_holder(directory):
            with suppress(CampaignError), translate_errors(location):
                sync_campaign(directory, location)


def create_app(store: RunStore) -> Any:
    """Return the ASGI application. MLflow configures it through this process's environment."""
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=store.location.uri,
        _MLFLOW_SERVER_REGISTRY_STORE=store.location.uri,
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        MLFLOW_ENABLE_AI_GATEWAY="false",
    )
    if store.location.database is not None:
        os.environ["_MLFLOW_SERVER_ARTIFACT_ROOT"] = get_artifact_root(store.location.database)
    with warnings.catch_warnings(action="ignore"):  # deprecations that only MLflow can act on
        from mlflow.server import app as flask_app
        from mlflow.server.fastapi_app import app
        from starlette.responses import HTMLResponse, Response

    index = Path(flask_app.static_folder, "index.html").read_text(encoding="utf-8")
    additions = _build_defaults_script(store.experiment_id) + _HIDE_ASSISTANT
    page = index.replace("</head>", f"{additions}</head>", 1)

    async def dispatch_request(scope: Any, receive: Any, send: Any) -> None:
        handler: Any = app
        if scope["path"] == "/":
            handler = HTMLResponse(page, headers={"Content-Security-Policy": _CONTENT_POLICY})
        elif "/mlflow/assistant" in scope["path"]:
            handler = Response(status_code=404)  # it would call LLM providers, and run commands
        elif scope["path"].endswith("/presigned-download-url") and store.location.database:
            handler = Response(status_code=501)  # MLflow's own status, without its error message
        await handler(scope, receive, send)

    return dispatch_request


def _build_defaults_script(experiment_id: str) -> str:
    """Return a script that sets the UI's defaults in localStorage, keeping existing values.

    MLflow would open on its LLM pages with a chat panel, and list runs without any result.
    """
    table = f'MLflowLocalStorage-1.1-ExperimentPage-["{experiment_id}"]-ReactComponentState'
    columns = list(_COLUMN_WIDTHS)
    settings = {
        "mlflow.workflowType_v1": "machine_learning",
        "mlflow.assistant.fab.autoOpenedOnFirstLoad_v1": True,
        table: {"selectedColumns": columns, "columnOrder": columns, "columnWidths": _COLUMN_WIDTHS},
    }
    return (
        f"<script>for (const [key, value] of Object.entries({json.dumps(settings)}))"
        " localStorage[key] ??= JSON.stringify(value)</script>"
    )
