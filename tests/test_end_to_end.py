"""A new user's first steps, in real processes, with the default settings of Ray and MLflow."""

import json
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import load, load_result
from redouble.orchestrator.settings import Execution
from redouble.orchestrator.storage.state import CampaignState
from support.qgp import QGP, needs_qgp

ROOT = Path(__file__).parent.parent


def run_python(directory, *arguments):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=directory, capture_output=True, text=True
    )


def test_the_readme_script_predicts_in_physical_units(tmp_path):
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (tmp_path / "driver.py").write_text(script)
    process = run_python(tmp_path, "driver.py")
    assert process.returncode == 0, process.stderr
    mean, probability = process.stdout.splitlines()
    assert float(mean.strip("[]")) == pytest.approx(0.24 * 1.06, rel=0.01)
    radius = np.linspace(0.05, 0.15, 10_001)
    expected = stats.norm(10, 2).sf(radius**4 / (2e-6 * (1 + 6 * radius**2))).mean()
    assert float(re.search(r"= ([\d.]+)", probability)[1]) == pytest.approx(expected, rel=0.1)
    assert "Met the tolerance" in process.stderr
    assert "redouble ui" in process.stderr
    with closing(sqlite3.connect(tmp_path / "campaigns" / "mlflow.db")) as store:
        assert store.execute("SELECT name, status FROM runs").fetchall() == [("beam", "FINISHED")]


DECAY_MODEL = """
import numpy as np

def decay(x):
    size, rate = x
    return size * np.exp(-rate * np.arange(11))
"""
DECAY_CAMPAIGN = """
[simulator]
kind = "python"
function = "decay.py:decay"
outputs = [{ name = "amount", at = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10] }]

[inputs]
size = [50, 150]
rate = [0.1, 1.5]

[campaign]
goal = "calibration"
measurements = "measured.csv"
"""


@pytest.mark.slow
def test_cli_calibrates_a_curve_on_ray_with_default_settings(tmp_path):
    times = np.array([1, 2, 4])
    values = 100 * np.exp(-0.7 * times)
    table = {"output": "amount", "at": times, "value": values, "sd": 0.02 * values}
    pd.DataFrame(table).to_csv(tmp_path / "measured.csv", index=False)
    (tmp_path / "decay.py").write_text(DECAY_MODEL)
    (tmp_path / "decay.toml").write_text(DECAY_CAMPAIGN)
    process = run_python(tmp_path, "-m", "redouble", "run", "decay.toml", "--json")
    assert process.returncode == 0, process.stderr
    summary = json.loads(process.stdout)
    assert summary["stop_reason"] == "tolerance"
    assert Execution(**CampaignState.read(Path(summary["directory"])).start.execution).uses_ray

    size, rate = np.meshgrid(np.linspace(50, 150, 501), np.linspace(0.1, 1.5, 1401))
    residuals = (size[..., None] * np.exp(-rate[..., None] * times) - values) / table["sd"]
    weights = np.exp(-0.5 * (residuals**2).sum(axis=-1))
    posterior = load_result(summary["directory"]).posterior
    margin = summary["tolerance"] + 4 / np.sqrt(posterior.convergence.effective_samples)
    for name, grid in {"size": size, "rate": rate}.items():
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        moments = posterior.summary.loc[name, ["mean", "sd"]].tolist()
        assert moments == pytest.approx([mean, sd], abs=margin * sd)
    assert list((tmp_path / "campaigns").rglob("posterior.png"))


@needs_qgp
@pytest.mark.slow
def test_qgp_campaign_exhausts_the_published_tables(tmp_path):
    flags = ["--data", QGP, "--json", "--workers", 0, "--no-tracking"]
    process = run_python(tmp_path, "-m", "redouble", "run", "qgp", *flags)
    assert process.returncode == 0, process.stderr
    summary = json.loads(process.stdout)
    assert summary["stop_reason"] == "exhausted"
    assert list(summary["n"].values()) == [1024] * 3
    # One noisy test point dominates each task's norm, so the log error is the stricter test.
    assert sum(summary["true_errors"].values()) / 3 <= 0.2
    tables, surrogate = load("qgp", data=QGP), load_result(summary["directory"]).surrogate
    column, errors = tables.outputs.index(surrogate.default_output), []
    for task in tables.tasks:
        x, y = tables.test_set(task)
        errors.append(np.sqrt(np.mean(np.log(surrogate.mean(x, task) / y[:, column]) ** 2)))
    assert np.mean(errors) <= 0.15


def test_help_loads_no_numerical_library(tmp_path):
    process = run_python(tmp_path, "-X", "importtime", "-m", "redouble", "--help")
    imported = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "run" in process.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "scipy", "torch", "ray", "mlflow"}
