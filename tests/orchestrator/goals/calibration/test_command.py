"""`redouble calibrate`, on a table of runs."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from redouble import CampaignError
from redouble.orchestrator.cli import build_app


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    speed, area = np.random.default_rng(0).uniform(1, 3, (2, 24))
    columns = {"speed": speed, "area": area, "drag": area * speed**2, "<b>": area + speed}
    pd.DataFrame(columns).to_csv("runs.csv", index=False)
    (tmp_path / "tunnel.csv").write_text("output,value,sd\ndrag,8,0.08\n<b>,9,0.1\n")

    def run(*flags):
        arguments = ["calibrate", "runs.csv", "tunnel.csv", *flags]
        return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)

    return run


@pytest.mark.usefixtures("unrendered_pdfs")
def test_command_prints_reports_and_logs_posterior(calibrate, tmp_path):
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    result = calibrate("--fix", "area=2", "--only", "dr*", "--json", "--tracking-uri", uri)
    output = json.loads(result.stdout)
    assert result.exit_code == 0 and output["best"] == pytest.approx({"speed": 2, "area": 2}, 0.01)
    assert output["parameters"]["speed"]["sd"] == pytest.approx(0.01, rel=0.15)
    directory = tmp_path / "calibrations" / "runs-tunnel"
    assert "The model fits the measurements" in (directory / "report.html").read_text()
    assert list(pd.read_csv(directory / "tables/posterior_samples.csv")) == [
        "chain",
        "draw",
        "speed",
        "area",
    ]

    from mlflow import MlflowClient

    client = MlflowClient(uri)
    (run,) = client.search_runs(
        [experiment.experiment_id for experiment in client.search_experiments()]
    )
    assert run.data.metrics["posterior/speed/median"] == output["parameters"]["speed"]["50%"]
    assert {"report.html", "posterior.pdf"} <= {
        artifact.path for artifact in client.list_artifacts(run.info.run_id)
    }


@pytest.mark.usefixtures("unrendered_plots")
def test_misfit_is_headline_and_existing_files_are_kept(calibrate, tmp_path):
    user_file = tmp_path / "misfit" / "tables" / "samples.csv"
    user_file.parent.mkdir(parents=True)
    user_file.write_text("user data")
    result = calibrate("--no-tracking", "--out", "misfit")
    assert user_file.read_text() == "user data"
    page = (tmp_path / "misfit" / "report.html").read_text()
    assert "No input fits the data" in result.stderr
    assert "No input fits the measurements" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fix", "area"], "NAME=VALUE"),
        (["--normalisation", "10%"], "a number, or LOW:HIGH"),
        (["--only", "lift"], "No measurement's output matches 'lift'"),
        (["--out", "runs.csv"], "is a file"),
    ],
)
def test_invalid_flags_are_rejected(calibrate, flags, message):
    with pytest.raises(CampaignError, match=message):
        calibrate(*flags)
