"""Fixtures of release 0.3.0 that need a program, a scheduler or an MLflow store to resume."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from release.problems import SERIAL_OPTIONS, build_simulator, create_echo_program, simulate_wave
from release.stored import read_expected

from redouble import Campaign, Surrogate, load_result
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import Location
from redouble.orchestrator.tracking.store import RunStore
from support.mock_scheduler import MockScheduler
from support.tracking import get_history

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.3.0"
OPTIONS = {
    "tolerance": None,
    "initial_samples": 4,
    "max_rounds": 1,
    "model": "paper",
    **SERIAL_OPTIONS,
}


def copy_campaign(name, tmp_path):
    return shutil.copytree(RELEASE / name / "campaign", tmp_path / name)


def test_truncated_curve_predictions_match_release(tmp_path):
    _, arrays = read_expected(RELEASE / "curve-end")
    mean = arrays["default.signal"][0]
    assert np.isnan(mean).any()
    result = load_result(copy_campaign("curve-end", tmp_path))
    for surrogate in (result.surrogate, Surrogate.load(RELEASE / "curve-end" / "surrogate.npz")):
        np.testing.assert_allclose(surrogate.mean(arrays["x"]), mean, rtol=1e-5)


def test_reparsed_outputs_keep_their_values_and_stale_run_warning(tmp_path):
    directory = copy_campaign("readings", tmp_path)
    for label, column in (("v", "x1"), ("u", "x0")):  # as stored, and then changed back
        campaign = Campaign(create_echo_program(label), directory=directory, **OPTIONS)
        result = campaign.run(results_unchanged=label == "u")
        samples = result.samples
        assert samples["y"].tolist() == [*samples[column][:3], samples["x0"][3]]
        assert any("such as index 3" in warning for warning in result.warnings)
        record_count = (directory / "journal.log").read_text().count('"kind":"readings"')
        assert record_count == (2 if label == "v" else 3)


def test_open_jobs_are_collected_or_replaced_and_no_run_is_repeated(tmp_path, monkeypatch):
    scheduler = MockScheduler(tmp_path / "bin").install(monkeypatch)
    directory = copy_campaign("open-jobs", tmp_path)
    jobs = list(CampaignState.read(directory).jobs.values())
    assert [(job.index, job.id) for job in jobs] == [(1, "102"), (2, "103"), (3, "104")]
    # They start only after the upgrade. The scripts of 0.3 call a module that no longer exists.
    commands = (["orchestrator.dispatch.jobs.run"], ["redouble", "run-job"])
    for job, command in zip(jobs[1:], commands, strict=True):
        arguments = [sys.executable, "-P", "-m", *command, directory / "jobs" / job.name, job.id]
        assert subprocess.run(arguments).returncode == 1

    submitted_indices = []

    def run_queued_jobs(_seconds):
        for job_id, job in scheduler.read_jobs("PENDING").items():
            submitted_indices.append(json.loads(Path(job["cwd"], "run.json").read_text())["index"])
            scheduler.run(job_id)

    monkeypatch.setattr("redouble.orchestrator.dispatch.jobs.pool.time.sleep", run_queued_jobs)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    options = OPTIONS | {"workers": 4, "scheduler": "slurm", "poll_interval": 0.1, "retries": 0}
    samples = Campaign(build_simulator("open-jobs"), directory=directory, **options).run().samples
    assert sorted(submitted_indices) == [2, 3]
    np.testing.assert_allclose(
        samples["y"], simulate_wave(samples[["x0", "x1"]].to_numpy(), "default")
    )
    assert len(samples) == 4


def test_the_mlflow_store_is_migrated_with_its_run_and_its_model(tmp_path):
    shutil.unpack_archive(RELEASE / "mlflow-store.zip", tmp_path)
    messages = []
    store = RunStore(
        Location.from_database(tmp_path / "campaigns/mlflow.db"), tmp_path, messages.append
    )
    assert ["It has been migrated" in message for message in messages] == [True]

    result = load_result(tmp_path / "campaigns" / "logged")
    (run,) = store.client.search_runs([store.experiment_id])
    assert get_history(store.client, run, "convergence/error") == [(1, result.error)]
    assert "tables" in {artifact.path for artifact in store.client.list_artifacts(run.info.run_id)}
    (model,) = store.client.search_logged_models([store.experiment_id])
    samples = result.samples
    predicted = mlflow.pyfunc.load_model(model.artifact_location).predict(samples[["x0", "x1"]])
    assert predicted["mean"].tolist() == pytest.approx(result.surrogate.mean(samples).tolist())
