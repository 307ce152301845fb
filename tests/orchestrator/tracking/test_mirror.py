"""The mapping from a journal to a run, against a real embedded store, in this process."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import ExternalSimulator, load
from redouble.orchestrator.tracking.content import sanitise_name
from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import LINK_FILE, Location
from redouble.orchestrator.tracking.mirror import Mirror, sync_campaign
from redouble.orchestrator.tracking.store import RunStore
from support.campaigns import BEAM_INPUTS, beam, create_beam_simulator, create_local_campaign
from support.tracking import find_named_runs, get_history, get_run


def run_beam(directory="beam", simulator=None, **options):
    options = {"model": "paper", "policy": "double-all", "tolerance": 1e-9, **options}
    return create_local_campaign(simulator or create_beam_simulator(), directory, **options).run()


def log_campaign(store, result):
    Mirror(result.directory, store.location, Path.cwd()).log_progress()
    return get_run(result.directory)


def test_each_round_is_logged_at_full_precision(store):
    result = run_beam("borehole", load("borehole"), max_rounds=3)
    client, run = log_campaign(store, result)
    columns = {
        "samples/high": "n_high",
        "cost/total": "cost",
        "cost/wall_seconds": "wall_seconds",
        "fit/seconds": "fit_seconds",
        "fit/step_seconds": "step_seconds",
        "convergence/error": "error",
        "convergence/true_error": "true_error",
        "error_on_new_batch/low": "batch_error_low",
        "error_on_test_set/low": "true_error_low",
        "integral/mean": "integral",
        "integral/low": "integral_low",
        "integral/high": "integral_high",
    }
    for key, column in columns.items():
        expected = list(result.history.set_index("round")[column].dropna().items())
        assert expected
        assert get_history(client, run, key) == expected


def test_a_resume_keeps_one_run_and_records_changed_settings(store):
    _, first = log_campaign(store, run_beam(max_rounds=2))
    assert (first.info.status, first.data.tags["outcome"]) == ("FINISHED", "not converged")
    assert "Raise max_rounds" in first.data.tags["mlflow.note.content"]

    result = run_beam(tolerance=0.05, budget=1e6)
    (result.directory / LINK_FILE).unlink()
    log_campaign(store, result)
    client, run = log_campaign(store, result)
    assert [entry.info.run_id for entry in find_named_runs(client, "beam")] == [first.info.run_id]
    assert [step for step, _ in get_history(client, run, "cost/total")] == list(
        result.history["round"]
    )
    assert run.data.tags["mlflow.note.content"].startswith("**Converged.**")
    assert run.data.params["tolerance"] == "1e-09"
    assert run.data.params["tolerance.change_1"] == "0.05"
    assert (run.data.params["budget"], run.data.params["budget.change_1"]) == ("none", "1000000")
    assert "policy.change_1" not in run.data.params


def test_rounds_resent_after_a_lost_reply_are_not_duplicated(store):
    result = run_beam(max_rounds=2)
    client, run = log_campaign(store, result)
    client.delete_tag(run.info.run_id, "mlflow.redouble.last_round")
    log_campaign(store, run_beam(max_rounds=3))
    assert [step for step, _ in get_history(client, run, "cost/total")] == [1, 2, 3]


def test_empty_duplicate_run_is_deleted(store):
    result = run_beam(max_rounds=1)
    client, run = log_campaign(store, result)
    keys = ("mlflow.redouble.campaign", "mlflow.source.name")
    client.create_run(store.experiment_id, 1, {key: run.data.tags[key] for key in keys}, "beam")
    log_campaign(store, result)
    assert [entry.info.run_id for entry in find_named_runs(client, "beam")] == [run.info.run_id]


def test_a_copied_campaign_gets_its_own_run_and_a_moved_one_does_not(store):
    _, original = log_campaign(store, run_beam(max_rounds=1))
    shutil.copytree("beam", "copy")
    _, copy = log_campaign(store, run_beam("copy", max_rounds=2))
    Path("beam").rename("moved")
    _, moved = log_campaign(store, run_beam("moved", max_rounds=2))
    assert copy.info.run_id != original.info.run_id == moved.info.run_id


def test_a_deleted_run_or_experiment_is_replaced(store):
    result = run_beam(max_rounds=1)
    client, first = log_campaign(store, result)
    client.delete_run(first.info.run_id)
    _, second = log_campaign(store, result)
    client.delete_experiment(store.experiment_id)
    _, third = log_campaign(store, result)
    assert len({run.info.run_id for run in (first, second, third)}) == 3
    assert third.data.metrics == first.data.metrics


def test_a_campaign_that_stops_on_failures_is_failed_and_shows_the_cause_as_text(store):
    def raise_error(x, task):
        raise RuntimeError("<img src=x> [licence](server) *down*")

    result = run_beam(simulator=create_beam_simulator(raise_error))
    sync_campaign(result.directory, store.location)
    client, run = get_run(result.directory)
    description = run.data.tags["mlflow.note.content"]
    assert run.info.status == "FAILED"
    assert "&#60;img src=x&#62; &#91;licence&#93;(server) &#42;down&#42;" in description
    assert "report.html" in {entry.path for entry in client.list_artifacts(run.info.run_id)}


def test_task_names_with_special_characters_have_distinct_metrics(store):
    tasks = ["../a", "a/", "[a]", "'a\"", "a"]
    simulator = create_beam_simulator(lambda x, task: beam(x, "fine"), tasks=tasks, costs=[1] * 5)
    _, run = log_campaign(store, run_beam(simulator=simulator, max_rounds=1))
    keys = {key for key in run.data.metrics if key.startswith("samples/")}
    assert len(keys) == 5
    assert "samples/a" in keys


@settings(derandomize=True, database=None, deadline=None)
@given(st.sets(st.text("a./_ [é", min_size=1, max_size=4) | st.text(min_size=1, max_size=300)))
def test_any_names_become_distinct_keys_that_mlflow_accepts(names):
    keys = {f"samples/{sanitise_name(name)}" for name in names}
    assert len(keys) == len(names)
    for key in keys:
        mlflow.utils.validation._validate_metric_name(key)
        assert key.count("/") == 1


@pytest.mark.slow
def test_the_model_is_the_newest_and_survives_moving_the_store(tmp_path, monkeypatch):
    old, new = tmp_path / "é 100% sure?", tmp_path / "elsewhere"
    for rounds in (1, 2, 2):
        result = run_beam(old / "beam", max_rounds=rounds)
        run_id = sync_campaign(result.directory, Location.from_database(old / "mlflow.db"))
    old.rename(new)
    store = RunStore(Location.from_database(new / "mlflow.db"), tmp_path)
    assert len(store.client.search_logged_models([store.experiment_id])) == 2
    assert "report.html" in {entry.path for entry in store.client.list_artifacts(run_id)}

    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.location.uri)
    model = mlflow.pyfunc.load_model(f"runs:/{run_id}/surrogate")
    points = result.samples[["load", "length"]].head(5) * 0.5 + [7.5, 1.0]
    predicted = model.predict(points, params={"task": "coarse"})
    np.testing.assert_array_equal(
        predicted["mean"], result.surrogate.predict(points, "coarse").mean
    )
    with pytest.raises(mlflow.MlflowException, match="length"):
        model.predict(points[["load"]])
    assert not old.exists()


def test_campaign_waiting_for_tell_is_scheduled(store):
    simulator = ExternalSimulator(inputs=BEAM_INPUTS, tasks=["only"], outputs=["y"])
    campaign = create_local_campaign(simulator, "beam")
    campaign.ask()
    _, run = log_campaign(store, campaign)
    assert (run.info.status, run.data.tags["outcome"]) == ("SCHEDULED", "waiting")
    assert "redouble tell" in run.data.tags["mlflow.note.content"]


@pytest.mark.usefixtures("unrendered_plots")
def test_stale_csv_is_deleted_when_samples_exceed_its_limit(store, monkeypatch):
    sync_campaign(run_beam(max_rounds=1).directory, store.location)
    monkeypatch.setattr("redouble.orchestrator.report.bundle._MAX_CSV_CELLS", 200)
    result = run_beam(max_rounds=2)
    tables = Path(
        store.client.download_artifacts(sync_campaign(result.directory, store.location), "tables")
    )
    assert not (tables / "samples.csv").exists()
    np.testing.assert_array_equal(
        pd.read_parquet(tables / "samples.parquet")["y"], result.samples["y"]
    )
