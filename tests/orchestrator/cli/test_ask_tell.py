"""`redouble ask`, `tell` and `status`, with files."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from support.commands import run_cli
from support.directories import read_all_files

CAMPAIGN_TOML = """
simulator = { kind = "external", outputs = ["strength"] }
inputs = { temperature = [600, 900], hours = [1, 48] }
campaign = { max_rounds = 2 }
model = { kind = "paper", max_steps = 3 }
tracking = { enabled = false }
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("kiln.toml").write_text(CAMPAIGN_TOML)


def fill_results(batch):
    return batch.assign(strength=batch["temperature"] * batch["hours"] ** 0.5, seconds=60)


def read_status():
    return json.loads(run_cli("status", "kiln.toml", "--json").out)


def test_results_are_read_from_a_european_spreadsheet():
    batch = fill_results(run_cli("ask", "kiln.toml").table)
    saved = batch[::-1].round({"temperature": 2, "hours": 3}).rename(columns=str.upper)
    for name, part in (("one.csv", saved[:3]), ("two.csv", saved[3:])):
        text = part[part.columns[::-1]].to_csv(sep=";", decimal=",", index=False)
        Path(name).write_text(f"Kiln runs;;\n;;\n{text};;\n", encoding="utf-16", newline="\r\n")
    assert "Recorded 3 runs.\n" in run_cli("tell", "kiln.toml", "one.csv").err
    status = read_status()
    assert (status["state"], status["pending"], status["pending_seconds"]) == (
        "waiting",
        {"default": 5},
        300,
    )
    assert "5 runs; about 5 min" in run_cli("status", "kiln").out

    Path("kiln.toml").rename("elsewhere.txt")
    assert "round 1" in run_cli("tell", "campaigns/kiln", "one.csv", "two.csv").err
    columns = ["index", "temperature", "hours", "strength"]
    assert run_cli("export", "kiln").table[columns].equals(batch[columns])
    assert run_cli("ask", "campaigns/kiln", "-o", "next.parquet").code == 0
    fill_results(pd.read_parquet("next.parquet")).to_parquet("next.parquet")
    assert "max_rounds" in run_cli("tell", "campaigns/kiln", "next.parquet").err
    assert run_cli("ask", "campaigns/kiln").table.empty
    assert len(run_cli("ask", "campaigns/kiln", "--max-rounds", 3).table) == 16
    assert not Path("campaigns/mlflow.db").exists()


def test_ask_does_not_overwrite_untold_results():
    for _ in range(2):
        assert run_cli("ask", "kiln.toml", "-o", "batch.csv").code == 0
    fill_results(pd.read_csv("batch.csv"))[:2].to_csv("batch.csv")
    Path("notes.csv").write_text("something,else\n")
    before = read_all_files(Path())
    for name in ("batch.csv", "notes.csv"):
        assert f"{name} was not replaced" in run_cli("ask", "kiln.toml", "-o", name).err
    assert read_all_files(Path()) == before
    run_cli("tell", "kiln.toml", "batch.csv")
    run_cli("ask", "kiln.toml", "-o", "batch.csv")
    assert len(pd.read_csv("batch.csv")) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ask absent.toml", "Cannot read absent.toml"),
        ("ask absent", "is not a campaign directory"),
        ("ask kiln.toml -o batch.xlsx", "must end in .csv or .parquet"),
        ("ask kiln.toml --budget -1", "'budget'"),
        ("tell kiln.toml results.csv", "Ask first"),
        ("run kiln.toml", "use ask and tell"),
        ("status kiln.toml", "is not a campaign directory"),
    ],
)
def test_invalid_command_prints_one_error_and_creates_nothing(arguments, message):
    outcome = run_cli(*arguments.split())
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert message in outcome.err
    assert [path.name for path in Path().iterdir()] == ["kiln.toml"]


def test_commands_without_a_fit_import_no_large_library():
    run_cli("ask", "kiln.toml")
    script = """if True:
        import sys
        from redouble.orchestrator.cli import build_app
        for command in ("tell kiln -", "status kiln", "ask kiln", "export kiln"):
            build_app()(command.split(), standalone_mode=False)
        sys.exit(str({"torch", "numba", "ray", "mlflow", "matplotlib"} & set(sys.modules)))
    """
    results = "index,strength\n0,1.5\n"
    process = subprocess.run(
        [sys.executable, "-c", script], input=results, text=True, capture_output=True
    )
    assert process.stderr.endswith("set()\n"), process.stderr
    assert read_status()["n"] == {"default": 1}


def tell_csv(text):
    Path("results.csv").write_text(text)
    return run_cli("tell", "kiln.toml", "results.csv")


@pytest.mark.parametrize("heading", ["status|seconds", "State|Elapsed"])
def test_scheduler_report_gives_results_times_and_failures(heading):
    run_cli("ask", "kiln.toml")
    rows = "0|1399.6|COMPLETED|00:12:31\n1|7|OUT_OF_MEMORY|1-02:00:05\n2||CANCELLED|00:00:09\n"
    assert "Recorded 3 runs, 2 of them failed" in tell_csv(f"index|strength|{heading}\n{rows}").err
    runs = run_cli("export", "kiln").table
    assert runs["seconds"].tolist() == [751, 93605, 9]
    assert runs["strength"].dropna().tolist() == [1399.6]
    assert runs["error"][1] == "told as out_of_memory"


def test_truncated_row_stays_pending():
    run_cli("ask", "kiln.toml")
    outcome = tell_csv("index,strength,status,seconds\n0,1399.6,,\n1,71")
    assert "Row 3 of results.csv seems to be cut short" in outcome.err
    assert run_cli("export", "kiln").table["strength"].tolist() == [1399.6]


def test_units_in_headers_are_recognised_and_may_not_change():
    run_cli("ask", "kiln.toml")
    assert "was asked at" in tell_csv("index,temperature [C],hours (h),strength\n0,650,3,1\n").err
    assert "'temperature_C' is not used" in tell_csv("index,temperature_C,strength\n0,650,1\n").err
    assert "earlier results gave no unit" in tell_csv("index,strength [MPa]\n1,1400\n").err
    assert "Warning" not in tell_csv("index,Strength (MPa)\n2,1400\n").err
    assert "'strength' is in GPa, but so far" in tell_csv("index,strength [GPa]\n3,1.4\n").err
    assert read_status()["n"] == {"default": 3}
