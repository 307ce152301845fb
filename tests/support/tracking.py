"""MLflow stores and servers on loopback, and functions that query them."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import read_link


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.1)
    return value


def get_run(directory):
    """Return the client and the run that a campaign directory links to."""
    link = read_link(directory)
    client = mlflow.MlflowClient(link.uri)
    return client, client.get_run(link.run_id)


def get_history(client, run, key):
    points = client.get_metric_history(run.info.run_id, key)
    return sorted((point.step, point.value) for point in points)


def find_named_runs(client, name):
    experiment = client.get_experiment_by_name("redouble").experiment_id
    return [run for run in client.search_runs([experiment]) if run.info.run_name == name]


@contextmanager
def reserve_port():
    """Yield a socket and its URL. It refuses connections until it listens, and never replies."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved, f"http://127.0.0.1:{reserved.getsockname()[1]}"


@contextmanager
def run_tracking_server(listener, directory):
    """Run the app of `mlflow server`, with proxied artifacts, on the bound socket `listener`."""
    directory.mkdir(exist_ok=True)
    settings = {
        "_MLFLOW_SERVER_FILE_STORE": f"sqlite:///{directory}/server.db",
        "_MLFLOW_SERVER_ARTIFACT_ROOT": "mlflow-artifacts:/",
        "_MLFLOW_SERVER_ARTIFACT_DESTINATION": str(directory / "artifacts"),
        "_MLFLOW_SERVER_SERVE_ARTIFACTS": "true",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",
    }
    listener.listen()
    command = [sys.executable, "-m", "uvicorn", "mlflow.server.fastapi_app:app"]
    options = ["--fd", str(listener.fileno()), "--lifespan", "off", "--log-level", "error"]
    with subprocess.Popen(
        command + options, env=os.environ | settings, cwd=directory, pass_fds=[listener.fileno()]
    ) as server:
        try:
            yield
        finally:
            server.kill()


@contextmanager
def run_ui(*arguments, cwd):
    """Yield the process of `redouble ui` and the URL that it printed."""
    command = [
        sys.executable,
        "-m",
        "redouble",
        "ui",
        "--port",
        "0",
        *map(str, arguments),
    ]
    with subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()
