"""The examples of the last release's manual still work verbatim. Their numbers may change."""

import runpy
import shlex
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
import typer
from release.stored import LAST_RELEASE, SURFACE, format_test_id, mark_slow_if
from release.surface import write_supporting_files

from redouble import Campaign, load_result
from redouble.orchestrator.cli import build_app

MANUAL = LAST_RELEASE / "manual"
# These start Ray or choose MLflow's store, so each needs a process of its own.
TRACKED_PAGES = {"README", "review"}
QUICK_PAGES = {"ask-tell", "format", "gp", "problems", "simulators", "umbridge"}
EXTERNAL = '[simulator]\nkind = "external"\n'
ANGLE = "[inputs]\nangle = [0, 12]\n"
MISSING_TABLES = {
    "optimum-1": f'{EXTERNAL}outputs = ["CL", "CD", "CM"]\n{ANGLE}',
    "simulators-3": f'{EXTERNAL}outputs = [{{ name = "gain", along = "frequency", at = [1, 2] }}]\n'
    "[inputs]\nradius = [1, 2]\n",
}


def get_page(example):
    return example.name.partition(".")[0]


def list_untracked_scripts():
    return [
        mark_slow_if(get_page(script) not in QUICK_PAGES, script)
        for script in sorted(MANUAL.glob("*.py.txt"))
        if get_page(script) not in TRACKED_PAGES
    ]


def read_commands(path):
    return [shlex.split(line, comments=True)[1:] for line in path.read_text().splitlines()]


def run_process(command, directory):
    process = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout


def run_script(page, directory):
    (directory / "example.py").write_text((MANUAL / f"{page}.py.txt").read_text())
    return run_process([sys.executable, "example.py"], directory)


@pytest.mark.parametrize("script", list_untracked_scripts(), ids=format_test_id)
def test_python_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    stdout = capsys.readouterr().out
    assert stdout or get_page(script) == "sharing"
    if get_page(script) == "sharing":
        prediction = runpy.run_path("drag.py")["predict"]({"angle": 4, "speed": 25})
        assert prediction.mean == pytest.approx([25**2 * 0.026], rel=0.01)
    elif get_page(script) == "python-api":
        assert stdout.startswith("tolerance ")
        assert "coarse is behind" in stdout
    elif get_page(script) == "format":
        assert stdout.split()[:2] == ["started", "planned"]
    elif get_page(script) == "ask-tell":
        assert load_result("campaigns/kiln").error < 0.1


@pytest.mark.slow
def test_readme_example_predicts_and_logs_released_keys(tmp_path):
    deflection = run_script("README", tmp_path).splitlines()[0]
    assert float(deflection.strip("[]")) == pytest.approx(0.24 * 1.06, rel=0.01)
    with closing(sqlite3.connect(tmp_path / "campaigns" / "mlflow.db")) as store:
        assert store.execute("SELECT name, status FROM runs").fetchall() == [("beam", "FINISHED")]
        for table, released in SURFACE["mlflow"].items():
            assert set(released) <= {key for (key,) in store.execute(f"SELECT key FROM {table}")}


@pytest.mark.slow
def test_review_example_loads_logged_model(tmp_path):
    assert {"mean", "variance", "low", "high"} <= set(run_script("review", tmp_path).split())


@pytest.mark.parametrize("example", sorted(MANUAL.glob("*.sh.txt")), ids=format_test_id)
def test_shell_examples_parse(example):
    """Most need a user's own files, so they are only parsed."""
    commands = typer.main.get_command(build_app()).commands
    for name, *arguments in read_commands(example):
        context = commands[name].make_context(name, arguments)
        assert any(context.params.values()) or not arguments


@pytest.mark.slow
@pytest.mark.parametrize("page", ["getting-started", "simulators"])
def test_introductory_commands_run_a_campaign(page, tmp_path):
    for arguments in read_commands(MANUAL / f"{page}.sh.txt"):
        is_runnable = arguments[0] == "init" or (tmp_path / "".join(arguments[1:2])).is_file()
        if is_runnable:  # not `ui`, which never returns
            run_process([Path(sys.executable).with_name("redouble"), *arguments], tmp_path)
    (journal,) = tmp_path.glob("campaigns/*/journal.log")
    assert load_result(journal.parent).stop_reason == "tolerance"


def complete_campaign_file(example):
    """Return the TOML of `example`, with the required tables that it omits."""
    text = example.read_text().replace("node1", "127.0.0.1").replace("node2", "127.0.0.2")
    tables = tomllib.loads(text)
    if example.stem == "ipglasma-2":
        return (example.parent / "ipglasma-1.toml").read_text() + text
    if example.stem in MISSING_TABLES:
        return MISSING_TABLES[example.stem] + text
    if "simulator" not in tables:
        python = '[simulator]\nkind = "python"\nfunction = "model.py:simulate"\n'
        text += python if "tasks" in tables else EXTERNAL
    simulator = tables.get("simulator", {})
    if "command" in simulator and "outputs" not in simulator:
        text += "[simulator.outputs]\ny = { column = 1 }\n[simulator.environment]\n"
        text += 'ANGLE = "{{angle}}"\n'
    if "inputs" not in tables and simulator.get("kind") not in ("builtin", "ipglasma"):
        text += ANGLE
    return text


@pytest.mark.parametrize("example", sorted(MANUAL.glob("*.toml")), ids=format_test_id)
def test_campaign_file_example_opens(example, tmp_path):
    """Opening a file runs nothing."""
    text = complete_campaign_file(example)
    tables = tomllib.loads(text)
    write_supporting_files(tmp_path)
    names = [*tables.get("inputs", ())]
    names += [name for task in tables.get("tasks", {}).values() for name in task.get("values", ())]
    for template in tables["simulator"].get("templates", ()):
        (tmp_path / template).write_text("".join("{{" + name + ":.9g}}\n" for name in names))
    (tmp_path / "study.toml").write_text(text)
    assert Campaign.open(tmp_path / "study.toml").directory.name == "study"
