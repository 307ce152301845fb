"""The changes that a resumed campaign rejects, and those that it accepts."""

import shutil

import pytest

from redouble import CampaignError, load_result
from support.commands import run_cli
from support.directories import read_all_files


@pytest.fixture
def finished(workspace, reference):
    shutil.copytree(reference.directory, workspace.directory)
    return workspace


@pytest.mark.parametrize(
    ("old", "new", "difference"),
    [
        ("[10, 20]", "[10, 25]", "input load high: was 20.0, now 25.0"),
        ("load =", "force =", "inputs: was ['length', 'load'], now ['length', 'force']"),
        ("coarse =", "rough =", "tasks: was ['coarse', 'fine'], now ['rough', 'fine']"),
        ("max_rounds", "seed = 8\nmax_rounds", "seed: was 7, now 8"),
        (
            "max_rounds",
            'design = "lattice"\nmax_rounds',
            "design: was 'scrambled-sobol', now 'lattice'",
        ),
        ("cost = 10", "cost = 10, values = { cells = 4 }", "cells"),
        ("[inputs]", 'outputs = ["a", "b"]\n[inputs]', "outputs: was 1, now 2"),
    ],
)
def test_resume_rejects_a_changed_problem_and_shows_the_difference(finished, old, new, difference):
    finished.file.write_text(finished.file.read_text("utf-8").replace(old, new), "utf-8")
    before = read_all_files(finished.directory)
    for command in ("run", "ask"):
        outcome = run_cli(command, finished.file)
        assert outcome.code == 1
        assert difference in outcome.err
    assert read_all_files(finished.directory) == before
    assert not finished.read_runs()


def test_run_on_a_directory_suggests_the_dir_flag(finished):
    assert f"--dir '{finished.directory}'" in run_cli("run", finished.directory).err


def test_an_unknown_steering_output_changes_nothing(finished):
    before = read_all_files(finished.directory)
    with pytest.raises(CampaignError, match="Unknown output 'z'"):
        finished.open_campaign(output="z").run()
    assert read_all_files(finished.directory) == before


def test_a_new_tolerance_budget_or_worker_count_is_accepted(finished, reference):
    journalled = finished.read_journalled()
    assert finished.open_campaign(workers=5).run().stop_reason == "max_rounds"
    assert not finished.read_runs()
    larger = finished.open_campaign(max_rounds=None, budget=reference.cost * 3).run()
    assert larger.stop_reason == "budget"
    assert reference.cost < larger.cost <= reference.cost * 3
    assert finished.open_campaign(max_rounds=None, tolerance=0.5).run().stop_reason == "tolerance"
    # Two corners share each extreme length, so runs are counted as well as compared.
    assert set(finished.read_runs()) == finished.read_journalled() - journalled
    assert len(finished.read_runs()) == len(load_result(finished.directory).samples) - len(
        journalled
    )
