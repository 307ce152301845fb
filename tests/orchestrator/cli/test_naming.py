"""Every command accepts a campaign's name, file or directory. This campaign has discrete inputs."""

import io
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest

from redouble import load_result
from redouble.orchestrator.cli import main
from redouble.orchestrator.data.importing.sources import list_sources
from support.commands import run_cli

CAMPAIGN_TOML = """
simulator = { kind = "external", outputs = ["gain"] }
campaign = { max_rounds = 1, initial_samples = 16 }
model = { kind = "paper", max_steps = 3 }
tracking = { enabled = false }

[inputs]
length = [1, 2]
stages = { distribution = "integer", low = 2, high = 60 }
metal = ["steel", "NA", "=brass"]
"""


def parse_table(outcome):
    assert outcome.code == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out), keep_default_na=False)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ladder")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        Path("ladder.toml").write_text(CAMPAIGN_TOML)
        batch = parse_table(run_cli("ask", "ladder"))
        batch["gain"] = batch["length"] * batch["stages"] + (batch["metal"] == "steel")
        batch.to_csv("batch.csv", index=False)
        assert "Recorded 16 runs" in run_cli("tell", "ladder", "batch.csv").err
        yield batch


def test_discrete_inputs_keep_their_form_in_every_table(results):
    assert results["stages"].dtype.kind == "i"
    assert set(results["metal"]) == {"steel", "NA", "'=brass"}
    inputs = ["length", "stages", "metal"]
    assert parse_table(run_cli("export", "ladder"))[inputs].equals(results[inputs])
    predicted = parse_table(run_cli("predict", "ladder", "batch.csv"))
    assert predicted[inputs].equals(results[inputs])
    rows = results[inputs].replace({"steel": 0, "NA": 1, "'=brass": 2}).to_numpy(float)
    expected = load_result("campaigns/ladder").surrogate.mean(rows)
    assert predicted["gain_mean"].to_numpy() == pytest.approx(expected)


def test_discrete_input_must_match_exactly(results):
    row = results[results["stages"] % 10 == 1][:1]
    other = "NA" if row["metal"].item() == "steel" else "steel"
    for change, message in (
        ({"stages": row["stages"] - 1}, f"was asked at {row['stages'].item()}. Runs must"),
        ({"stages": 2.5}, "must be a whole number"),
        ({"metal": other}, f"'metal' is '{other}', but"),
        ({"metal": 0}, "is not one of: steel, NA, =brass"),
    ):
        row.assign(**change).to_csv("changed.csv")
        assert message in run_cli("tell", "ladder", "changed.csv").err


@pytest.mark.parametrize("name", ["ladder", "ladder.toml", "campaigns/ladder"])
def test_commands_accept_a_name_a_file_or_a_directory(results, name, monkeypatch):
    monkeypatch.setattr("redouble.orchestrator.report.bundle.write_bundle", lambda *_: set())
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    assert run_cli("report", name).out == "campaigns/ladder/report/report.html\n"
    for command in ("status", "compare"):
        assert "ladder" in run_cli(command, name).out
    assert len(parse_table(run_cli("export", name))) == 16
    assert Path(list_sources(name)[0]).samefile("campaigns/ladder")
    assert "is not in an MLflow store" in run_cli("ui", name).err
    assert "not a tracking URI" in run_cli("sync", name, "--tracking-uri", "x").err


def test_a_name_is_escaped_where_stdout_cannot_encode_it(tmp_path):
    (tmp_path / "größe.toml").write_text(CAMPAIGN_TOML)
    assert run_cli("ask", tmp_path / "größe.toml", "--dir", tmp_path / "größe").code == 0
    stdout = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with redirect_stdout(stdout), pytest.raises(SystemExit, match="0"):
        main(["status", str(tmp_path / "größe")])
    assert rb"gr\xf6\xdfe" in stdout.buffer.getvalue()
