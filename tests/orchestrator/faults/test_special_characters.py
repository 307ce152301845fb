"""Names with special characters are preserved in the terminal, in tables and on disk."""

import pandas as pd
import pytest

from redouble import FunctionSimulator, load_result
from redouble.orchestrator.storage.location import get_default_directory
from support.campaigns import create_cheap_campaign
from support.commands import run_cli

TASKS = ["[/bold] 'a'", '../../"b", é']
OUTPUTS = ["=SUM(A1:A9)", "../y[0]; -z"]
INPUTS = {"+x [m]": (0, 1), "@{task}": (1, 2)}


def test_special_characters_pass_through_every_command(tmp_path, monkeypatch, capsys):
    root = tmp_path / "a" / "b" / "Études [old]"
    root.mkdir(parents=True)
    monkeypatch.chdir(root)
    simulator = FunctionSimulator(
        lambda x, task: [x.sum(), x.prod()], inputs=INPUTS, tasks=TASKS, outputs=OUTPUTS
    )
    options = {"max_rounds": 1, "model": {"kind": "paper", "max_steps": 3}, "progress": True}
    directory = create_cheap_campaign(simulator, None, name="../../up é", **options).run().directory
    assert directory == root / "campaigns" / "up é"
    assert ", ".join(TASKS) in capsys.readouterr().err
    assert all(task in run_cli("status", "up é").out for task in TASKS)

    assert run_cli("export", directory, "-o", "all.csv").code == 0
    assert "'=SUM(A1:A9)" in pd.read_csv("all.csv")
    assert "16 already known" in run_cli("tell", directory, "all.csv").err
    predicted = run_cli("predict", directory, "all.csv", "--output", OUTPUTS[1]).table
    assert set(predicted["task"]) == set(TASKS)
    assert run_cli("export", directory, "-o", "all.parquet").code == 0
    pd.testing.assert_frame_equal(pd.read_parquet("all.parquet"), load_result(directory).samples)
    assert all(path.is_relative_to(root) for path in tmp_path.rglob("*") if path.is_file())


@pytest.mark.parametrize("name", ["..", "/etc/x", "a/../../b", "汉" * 300, "\0"])
def test_default_directory_is_one_valid_component_under_campaigns(tmp_path, name):
    directory = tmp_path / get_default_directory(name)
    directory.mkdir(parents=True)
    assert directory.resolve().parent == tmp_path / "campaigns"
