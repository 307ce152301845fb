"""Importing the runs of a changed campaign, with the command that the mismatch error suggests."""

import shlex
import shutil

import numpy as np
import pytest

from redouble import CampaignError, ExecutableSimulator, FunctionSimulator, load_result
from redouble.orchestrator.storage.state import CampaignState
from support.campaigns import create_cheap_campaign
from support.commands import run_cli

INPUTS = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


@pytest.fixture
def calls():
    return []


@pytest.fixture
def create_simulator(calls):
    def simulate(x, task, cells=10):
        calls.append((task, *x))
        return 2 + np.sin(3 * x[0]) * x[1] + 1 / cells + sum(x[2:])

    return lambda **options: FunctionSimulator(simulate, **{"inputs": INPUTS, **options})


def test_adding_a_fidelity_repeats_no_run(tmp_path, create_simulator, calls):
    two_tasks = {"coarse": {"cells": 10}, "fine": {"cells": 40}}
    three_tasks = {"coarse": {"cells": 10}, "medium": {"cells": 40}, "fine": {"cells": 160}}
    options = {"tolerance": None, "policy": "double-all", "max_rounds": 2}
    create_cheap_campaign(create_simulator(tasks=two_tasks), tmp_path / "old", **options).run()
    with pytest.raises(CampaignError, match=r"directory='.*old-2', runs='.*old'\)"):
        create_cheap_campaign(create_simulator(tasks=three_tasks), tmp_path / "old").run()
    calls.clear()
    options["max_rounds"] = 1
    result = create_cheap_campaign(
        create_simulator(tasks=three_tasks), tmp_path / "new", runs=tmp_path / "old", **options
    ).run()
    # The old fine task is matched by its settings, and both old sequences continue unchanged.
    assert result.summary()["n"] == {"coarse": 16, "medium": 16, "fine": 8}
    assert {call[0] for call in calls} == {"fine"}
    assert result.samples["index"].max() == 15


def test_wider_range_avoids_old_points(tmp_path, create_simulator):
    old = create_cheap_campaign(create_simulator(), tmp_path / "old", tolerance=1e-3).run()
    wider = create_simulator(inputs={**INPUTS, "a": (0.0, 1.1)})
    new = create_cheap_campaign(wider, tmp_path / "new", runs=old.directory, tolerance=1e-3).run()
    new_runs = new.samples.query("origin == 'sequence'")
    assert new.stop_reason == "tolerance" and len(new_runs) == 16
    assert not set(new_runs["b"]) & set(old.samples["b"])


def test_runs_outside_narrower_range_are_imported(tmp_path, create_simulator):
    old = create_cheap_campaign(
        create_simulator(), tmp_path / "old", tolerance=None, max_rounds=3
    ).run()
    narrower = create_simulator(inputs={**INPUTS, "a": (0.0, 0.7)})
    new = create_cheap_campaign(narrower, tmp_path / "new", runs=old.directory, max_rounds=1).run()
    assert new.summary()["imported"] == {"default": 32}
    assert new.surrogate.mean([0.7, 0.5]) == pytest.approx(2.1 + np.sin(2.1) / 2, abs=2e-3)


def test_import_rejects_runs_that_vary_a_removed_input(tmp_path, create_simulator):
    create_cheap_campaign(
        create_simulator(inputs={**INPUTS, "c": (0, 1)}), tmp_path / "old", max_rounds=1
    ).run()
    with pytest.raises(CampaignError, match="they vary 'c'"):
        create_cheap_campaign(create_simulator(), tmp_path / "new", runs=tmp_path / "old").run()


@pytest.mark.parametrize(
    ("old_settings", "new_settings", "change"),
    [({}, {"cells": 40}, "was unset, now 40"), ({"cells": 40}, {}, "was 40, now unset")],
)
def test_one_sided_task_setting_requires_confirmation(
    tmp_path, create_simulator, old_settings, new_settings, change
):
    def open_campaign(directory, name, settings, **options):
        tasks = {"coarse": {"cells": 5}, name: settings}
        return create_cheap_campaign(create_simulator(tasks=tasks), tmp_path / directory, **options)

    old = open_campaign("old", "fine", old_settings)
    old.tell(old.ask().groupby("task").head(1).assign(y=1.0))
    new = open_campaign("new", "fine", new_settings, runs=old.directory)
    with pytest.raises(CampaignError, match=f"cells of task 'fine': {change}"):
        new.ask()
    assert not new.directory.exists()
    assert new.ask(results_unchanged=True).equals(new.ask())
    assert CampaignState.read(new.directory).imported_counts == (1, 1)
    open_campaign("renamed", "finer", new_settings, runs=old.directory).ask()
    assert CampaignState.read(tmp_path / "renamed").imported_counts == (1, 0)


def test_command_in_mismatch_error_imports_the_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "def f(x):\n    return x[0] + (x[1] if len(x) > 1 else 0.5) ** 2\n"
    )
    file = tmp_path / "my study.toml"
    file.write_text('[simulator]\nkind = "python"\nfunction = "model.py:f"\n[inputs]\na = [0, 1]\n')
    run_cli("run", file, "--workers=0", "--no-tracking")
    file.write_text(file.read_text() + "b = [0, 1]\n")
    stderr = run_cli("run", file, "--workers=0", "--no-tracking").err
    (command,) = (line for line in stderr.splitlines() if "redouble run" in line)
    assert command.endswith("--old-value b=VALUE")
    assert run_cli(*shlex.split(command.replace("VALUE", "0.5"))[1:]).code == 0
    result = load_result("campaigns/my study-2")
    assert result.stop_reason == "tolerance"
    assert result.samples.query("origin not in ('sequence', 'focused')")["b"].tolist() == [0.5] * 18


def create_program(tmp_path, **outputs):
    """Return a simulator that prints p = a and q = b, and logs each run."""
    script = f'echo run >> "{tmp_path}/log"; echo "p = $0"; echo "q = $1"'
    patterns = {name: {"regex": rf"{letter} = (\S+)"} for name, letter in outputs.items()}
    return ExecutableSimulator(
        ["sh", "-c", script, "{{a}}", "{{b}}"], inputs=INPUTS, outputs=patterns
    )


def test_changed_or_added_output_is_reread_without_new_runs(tmp_path):
    old, options = tmp_path / "old", {"max_rounds": 1}
    create_cheap_campaign(create_program(tmp_path, w="p"), old, **options).run()
    with pytest.raises(CampaignError, match="finds nothing"):
        create_cheap_campaign(create_program(tmp_path, w="r"), old, **options).run()
    corrected = create_cheap_campaign(create_program(tmp_path, w="q"), old, **options).run()
    assert corrected.samples["w"].tolist() == corrected.samples["b"].tolist()
    assert corrected.surrogate.mean([0.3, 0.6]) == pytest.approx(0.6, abs=0.01)
    two_outputs = create_program(tmp_path, v="p", w="q")
    new = create_cheap_campaign(two_outputs, tmp_path / "new", runs=old, **options).run()
    assert new.samples["v"].tolist() == new.samples["a"].tolist()
    assert (tmp_path / "log").read_text().count("run") == 8


def test_changed_reader_is_rejected_without_output_files(tmp_path):
    create_cheap_campaign(create_program(tmp_path, w="p"), tmp_path / "old", max_rounds=1).run()
    shutil.rmtree(tmp_path / "old" / "output-files")
    campaign = create_cheap_campaign(
        create_program(tmp_path, w="q"), tmp_path / "old", max_rounds=1
    )
    with pytest.raises(CampaignError, match="8 earlier runs were not kept"):
        campaign.run()
    assert len(campaign.run(results_unchanged=True).samples) == 8
