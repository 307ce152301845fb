"""Campaigns with their tracking process."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from redouble import CampaignError
from redouble.orchestrator.cli.tracking import sync
from redouble.orchestrator.tracking import Tracker
from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import read_link
from support.campaigns import create_beam_simulator, create_local_campaign
from support.tracking import (
    find_named_runs,
    get_history,
    get_run,
    reserve_port,
    run_tracking_server,
    wait_until,
)

ARTIFACTS = {
    "report.html",
    "plots/pareto_error_vs_cost.png",
    "plots/pareto_error_vs_time.png",
    "tables/pareto.csv",
    "tables/decisions.csv",
}
PREDICT = """
import sys, mlflow, pandas
model = mlflow.pyfunc.load_model(sys.argv[1])
assert model.metadata.signature.inputs.input_names() == ["length", "load"]
model.predict(pandas.read_parquet("points.parquet")).to_parquet("predicted.parquet")
"""
HANGS_IN_ROUND_THREE = """
import itertools, time
from redouble import Campaign
from redouble import FunctionSimulator
calls = itertools.count()
def f(x, task):
    if next(calls) == 16:
        time.sleep(600)
    return x[0] ** 2
simulator = FunctionSimulator(f, inputs={"x": (0, 1)}, tasks=["only"], costs=[1])
Campaign(
    simulator, directory="stuck", workers=0, model="paper", tolerance=0, initial_samples=8
).run()
"""


def run_beam(directory, **options):
    options = {"model": "paper", "tolerance": 1e-9, "progress": True, **options}
    return create_local_campaign(create_beam_simulator(), directory, **options).run()


def assert_is_complete(result):
    client, run = get_run(result.directory)
    assert len(find_named_runs(client, result.name)) == 1
    assert run.info.status == "FINISHED"
    assert get_history(client, run, "cost/total") == list(
        enumerate(result.history["cost"], start=1)
    )
    listings = (client.list_artifacts(run.info.run_id, path) for path in (None, "plots", "tables"))
    assert {artifact.path for listing in listings for artifact in listing} >= ARTIFACTS


def assert_model_predicts_in_a_new_process(result):
    link = read_link(result.directory)
    points = pd.DataFrame({"length": [1.1, 2.7], "load": [19.0, 12.5]})
    points.to_parquet("points.parquet")
    subprocess.run(
        [sys.executable, "-c", PREDICT, f"runs:/{link.run_id}/surrogate"],
        env=os.environ | {"MLFLOW_TRACKING_URI": link.uri},
        check=True,
    )
    expected = result.surrogate.predict(points)
    np.testing.assert_allclose(
        pd.read_parquet("predicted.parquet")[["mean", "variance", "low", "high"]].T,
        [expected.mean, expected.variance, *expected.interval(0.95)],
        rtol=1e-12,
    )


def list_tracking_processes(parent):
    children = psutil.Process(parent).children()
    return [
        child for child in children if "redouble.orchestrator.tracking.worker" in child.cmdline()
    ]


def test_disabled_tracker_writes_nothing(tmp_path):
    tracker = Tracker(tmp_path, False, notify=pytest.fail)
    tracker.update()
    tracker.close(abort=False)
    assert tracker.get_ui_command() is None
    assert not list(tmp_path.iterdir())


def test_a_driver_never_imports_mlflow():
    check = (
        "import sys, redouble.orchestrator.campaign.campaign; assert 'mlflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


def test_prefetch_without_an_update_writes_nothing(monkeypatch):
    result = run_beam("beam", max_rounds=1)
    monkeypatch.setattr("redouble.orchestrator.tracking.tracker._PREFETCH_BYTES", 0)
    tracker = Tracker(result.directory, True, notify=pytest.fail)
    wait_until(lambda: list_tracking_processes(os.getpid()))
    tracker.close(abort=False)
    assert not list_tracking_processes(os.getpid())
    assert read_link(result.directory) is None
    assert not Path("campaigns").exists()


@pytest.mark.slow
def test_resume_from_another_directory_continues_the_run(store, tmp_path, monkeypatch, capsys):
    Path("mlflow.py").write_text("raise SystemExit('a file of the user hid the library')")
    result = run_beam("campaigns/my beam", tracking=True, max_rounds=2)
    assert capsys.readouterr().err.endswith("Review it with: redouble ui\n")
    assert_is_complete(result)

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    result = run_beam(result.directory, tracking=True, max_rounds=3)
    assert capsys.readouterr().err.endswith(f"redouble ui '{result.directory}'\n")
    assert not list(Path.cwd().iterdir())
    assert_is_complete(result)
    assert mlflow.active_run() is None
    assert not list_tracking_processes(os.getpid())


@pytest.mark.slow
def test_four_campaigns_start_at_once_on_a_new_database(tmp_path):
    results = [run_beam(f"beam{seed}", seed=seed, max_rounds=2) for seed in range(4)]
    trackers = [Tracker(result.directory, True, notify=print) for result in results]
    for tracker in trackers:
        tracker.update()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda tracker: Tracker.close(tracker, abort=False), trackers))
    for result in results:
        assert_is_complete(result)
    assert sorted(os.listdir("campaigns")) == ["mlartifacts", "mlflow.db"]


@pytest.mark.slow
def test_a_killed_driver_leaves_a_killed_run_and_no_process(store):
    def count_logged_rounds():
        link = read_link(Path("stuck"))
        return link and link.run_id and len(get_history(*get_run(Path("stuck")), "cost/total"))

    with subprocess.Popen([sys.executable, "-c", HANGS_IN_ROUND_THREE]) as driver:
        try:
            wait_until(lambda: count_logged_rounds() == 2)
            assert get_run(Path("stuck"))[1].info.status == "RUNNING"
            (worker,) = list_tracking_processes(driver.pid)
        finally:
            driver.send_signal(signal.SIGKILL)
    wait_until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    run = get_run(Path("stuck"))[1]
    assert run.info.status == "KILLED"
    assert "Run it again to continue" in run.data.tags["mlflow.note.content"]


@pytest.mark.slow
def test_run_is_synced_after_the_server_was_down_and_unresponsive(tmp_path, capsys, monkeypatch):
    with reserve_port() as (listener, url):
        with_password = url.replace("//", "//ada:s3cret@")
        result = run_beam("beam", tracking=with_password, max_rounds=1)
        stderr = capsys.readouterr().err
        assert "is incomplete (Connection refused)" in stderr
        assert "redouble sync beam" in stderr
        assert "s3cret" not in stderr
        assert not any(b"s3cret" in path.read_bytes() for path in result.directory.iterdir())
        with pytest.raises(CampaignError, match=f"Cannot use MLflow at {url}: Connection refused"):
            sync([result.directory])

        listener.listen()
        with monkeypatch.context() as patched:
            patched.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "100000")  # waiting would never end
            result = run_beam("beam", tracking=True, max_rounds=2)
        assert "is incomplete (the server is slow to answer)" in capsys.readouterr().err
        assert result.stop_reason == "max_rounds"
        assert not list_tracking_processes(os.getpid())

        with run_tracking_server(listener, tmp_path / "server"):
            monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "200")  # while it starts
            assert mlflow.MlflowClient(url).search_experiments()
            tracker = Tracker(result.directory, True, notify=print)  # as the next run makes
            tracker.update()
            wait_until(lambda: read_link(result.directory).run_id)
            wait_until(lambda: get_run(result.directory)[1].info.status == "FINISHED")
            tracker.close(abort=True)

            result = run_beam("beam", max_rounds=3)
            sync([result.directory])
            sync([result.directory])
            assert_is_complete(result)
            assert_model_predicts_in_a_new_process(result)
    assert not Path("campaigns").exists()
