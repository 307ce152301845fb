"""Stores and servers of other versions of MLflow."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config

from redouble import CampaignError, ExternalSimulator
from redouble.orchestrator.tracking import ui
from redouble.orchestrator.tracking.location import Location
from redouble.orchestrator.tracking.mirror import Mirror, sync_campaign
from redouble.orchestrator.tracking.store import RunStore
from support.campaigns import create_local_campaign
from support.tracking import get_history, get_run, reserve_port

MLFLOW_2 = os.environ.get("REDOUBLE_MLFLOW2_PYTHON")


def run_external_round(directory):
    inputs = {"a": (0, 1), "n": range(2, 7), "metal": ["steel", "brass"]}
    model = {"kind": "paper", "max_steps": 1}
    campaign = create_local_campaign(ExternalSimulator(inputs=inputs), directory, model=model)
    batch = campaign.ask()
    campaign.tell(batch.assign(y=batch["a"] + batch["n"]))
    return campaign.directory


def execute_sql(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement).fetchall()


def reopen_store(store):
    notes = []
    return RunStore(store.location, Path.cwd(), notes.append), notes


@pytest.fixture
def logged_campaign(store):
    directory = run_external_round("elsewhere/kiln")
    Mirror(directory, store.location, Path.cwd()).log_progress()
    return directory


def test_an_older_store_is_backed_up_and_migrated(store, logged_campaign):
    database, version = store.location.database, "SELECT * FROM alembic_version"
    current = execute_sql(database, version)
    _, run = get_run(logged_campaign)
    store.client.set_tag(run.info.run_id, "mine", "kept")
    config = Config()
    config.set_main_option("script_location", "mlflow.store:db_migrations")
    config.set_main_option("sqlalchemy.url", store.location.uri)
    command.downgrade(config, "-1")
    older = execute_sql(database, version)
    assert older != current

    store, (note,) = reopen_store(store)
    assert "It has been migrated. The old store is mlflow.db.1.backup." in note
    assert (execute_sql(database, version), execute_sql(f"{database}.1.backup", version)) == (
        current,
        older,
    )
    assert store.client.get_run(run.info.run_id).data.tags["mine"] == "kept"
    assert reopen_store(store)[1] == []


def test_unknown_schema_is_rebuilt_unless_the_store_has_foreign_runs(store, logged_campaign):
    database = store.location.database
    client, run = get_run(logged_campaign)
    costs = get_history(client, run, "cost/total")
    other = client.create_run("0").info.run_id
    execute_sql(database, "UPDATE alembic_version SET version_num = 'newer'")
    before = database.read_bytes()
    with pytest.raises(CampaignError, match="holds runs that Redouble cannot rebuild"):
        reopen_store(store)
    assert database.read_bytes() == before

    execute_sql(database, f"DELETE FROM runs WHERE run_uuid = '{other}'")
    store, (note,) = reopen_store(store)
    assert "from the journals" in note
    assert execute_sql(f"{database}.1.backup", "SELECT run_uuid FROM runs") == [(run.info.run_id,)]
    assert ui._rebuild_runs(store, Path.cwd()) == [logged_campaign]
    assert get_history(*get_run(logged_campaign), "cost/total") == costs != []
    assert ui._rebuild_runs(store, Path.cwd()) == []


@pytest.mark.skipif(not MLFLOW_2, reason="set REDOUBLE_MLFLOW2_PYTHON to a Python with MLflow 2")
def test_an_mlflow_2_server_gets_everything_and_one_note(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "200")  # while it starts
    settings = {
        "_MLFLOW_SERVER_FILE_STORE": f"sqlite:///{tmp_path}/server.db",
        "_MLFLOW_SERVER_ARTIFACT_ROOT": "mlflow-artifacts:/",
        "_MLFLOW_SERVER_ARTIFACT_DESTINATION": str(tmp_path / "artifacts"),
        "_MLFLOW_SERVER_SERVE_ARTIFACTS": "true",
    }
    with reserve_port() as (listener, url):
        listener.listen()
        start = [MLFLOW_2, "-m", "gunicorn", "-t", "200", "-b", f"fd://{listener.fileno()}"]
        server = subprocess.Popen(
            [*start, "mlflow.server:app"], env=os.environ | settings, pass_fds=[listener.fileno()]
        )
        try:
            notes = []
            for _ in range(2):
                directory = run_external_round("kiln")
                run_id = sync_campaign(directory, Location(url), notes.append)
            assert [note.endswith(f"runs:/{run_id}/surrogate") for note in notes] == [True]
            client, run = get_run(directory)
            assert len(get_history(client, run, "convergence/error")) == 2
            assert "report.html" in {artifact.path for artifact in client.list_artifacts(run_id)}
            load = (
                "import mlflow, pandas;"
                f"model = mlflow.pyfunc.load_model('runs:/{run_id}/surrogate');"
                "print(model.predict(pandas.DataFrame({'a': [0.5], 'n': 3, 'metal': 'brass'})))"
            )
            environment = os.environ | {"MLFLOW_TRACKING_URI": url}
            assert b"variance" in subprocess.check_output(
                [sys.executable, "-c", load], env=environment
            )
        finally:
            server.terminate()
            server.wait()
