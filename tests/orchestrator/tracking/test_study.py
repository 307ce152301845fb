import math
from pathlib import Path

import pandas as pd
import pytest

from redouble.orchestrator.tracking.study import StudyRun
from support.tracking import find_named_runs, get_history, get_run, reserve_port


def create_study(**options):
    return StudyRun("sweep", Path("sweep"), **{"notify": pytest.fail, **options})


def log_case(study_run, name, errors):
    table = pd.DataFrame({"error": errors})
    study_run.log_case(
        name, params={"n": 8}, metrics={"error/l2": errors}, steps=[8, 16], table=table
    )


def test_a_resumed_study_has_one_parent_and_one_child_per_case(store):
    with pytest.raises(KeyboardInterrupt), create_study() as study_run:
        log_case(study_run, "it's kept", [0.5, 1.2e-12])
        log_case(study_run, "replaced", [0.5, math.nan])
        raise KeyboardInterrupt
    client, parent = get_run(Path("sweep"))
    (unchanged,) = find_named_runs(client, "it's kept")
    assert parent.info.status == "KILLED"

    Path("figure.png").write_bytes(b"figure")
    with create_study(description="A sweep.") as study_run:
        assert get_run(Path("sweep"))[1].info.status == "RUNNING"
        log_case(study_run, "it's kept", [0.5, 1.2e-12])
        log_case(study_run, "replaced", [0.25, 0.125])
        study_run.log_files([Path("figure.png")])

    (parent,) = find_named_runs(client, "sweep")
    children = store.find_runs({"mlflow.parentRunId": parent.info.run_id})
    by_name = {run.info.run_name: run for run in children}
    assert (len(children), set(by_name)) == (2, {"it's kept", "replaced"})
    assert by_name["it's kept"].info.run_id == unchanged.info.run_id
    assert get_history(client, unchanged, "error/l2") == [(8, 0.5), (16, 1.2e-12)]
    assert get_history(client, by_name["replaced"], "error/l2") == [(8, 0.25), (16, 0.125)]
    assert (
        "1.2e-12" in Path(client.download_artifacts(unchanged.info.run_id, "table.csv")).read_text()
    )
    assert [artifact.path for artifact in client.list_artifacts(parent.info.run_id)] == [
        "figure.png"
    ]
    assert {run.info.status for run in (parent, *children)} == {"FINISHED"}


def test_study_continues_without_its_server():
    notes = []
    with reserve_port() as (_, url), create_study(tracking=url, notify=notes.append) as study_run:
        log_case(study_run, "case", [0.5, 0.25])
    assert len(notes) == 1
    assert "Connection refused" in notes[0]


def test_a_study_without_tracking_writes_nothing(tmp_path):
    with create_study(tracking=False) as study_run:
        log_case(study_run, "case", [0.5, 0.25])
    assert not list(tmp_path.iterdir())
