"""Files of format version 1 must open for ever. Never rewrite the fixture; add a new version's."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, CampaignError, Surrogate, load_result
from support.campaigns import beam, create_beam_simulator, create_cheap_campaign
from support.commands import run_cli

FIXTURE = Path(__file__).parents[2] / "fixtures" / "campaign-v1"
INPUTS = ["length", "load"]


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(FIXTURE / "campaign", tmp_path / "beam")


def test_campaign_opens_with_its_samples_and_failure(directory):
    result = load_result(directory)
    assert (result.stop_reason, result.cost) == ("max_rounds", 352)
    assert result.history["n_fine"].tolist() == [8, 16, 32]
    failed = result.samples.query("status == 'failed'")
    assert failed[["task", "error"]].to_numpy().tolist() == [["coarse", "the mesh folded"]]
    fine = result.samples.query("task == 'fine'")
    np.testing.assert_allclose(fine["moment"], beam(fine[INPUTS].to_numpy(), "fine"), rtol=1e-15)
    assert "the mesh folded" in run_cli("status", directory).out


def test_refitted_surrogates_are_at_least_as_accurate_as_stored_predictions(directory):
    stored = pd.read_csv(FIXTURE / "predictions.csv")
    for surrogate in (load_result(directory).surrogate, Surrogate.load(FIXTURE / "surrogate.npz")):
        with pytest.warns(UserWarning, match="fitted again"):
            surrogate.predict(stored)
        for task, rows in stored.groupby("task"):
            prediction, exact = surrogate.predict(rows, task), beam(rows[INPUTS].to_numpy(), task)
            np.testing.assert_allclose(prediction.mean, rows["mean"], rtol=1e-4)
            assert np.linalg.norm(prediction.mean - exact) <= np.linalg.norm(rows["mean"] - exact)


def test_stored_design_reproduces_the_journalled_points(directory):
    failed = load_result(directory).samples.query("status == 'failed'")
    batch = Campaign.open(directory, progress=False).ask(retry_failed=True)
    np.testing.assert_allclose(batch[["index", *INPUTS]], failed[["index", *INPUTS]], rtol=1e-15)


def test_resume_repeats_no_run(directory):
    before, calls = load_result(directory).samples, []

    def simulate(x, task):
        calls.append(task)
        return [beam(x, task), x.sum()]

    simulator = create_beam_simulator(simulate, outputs=["moment", "sum"])
    options = {"tolerance": None, "max_rounds": 4, "policy": "double-all"}
    after = create_cheap_campaign(simulator, directory, **options).run()
    assert len(calls) == 64
    pd.testing.assert_frame_equal(after.samples.query("index < 32").reset_index(drop=True), before)
    assert after.error < 1e-2


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.name != "lock"}


def test_only_a_write_migrates_the_format(directory):
    before = read_files(directory)
    load_result(directory).surrogate.mean([2, 15])
    assert run_cli("export", directory).code == run_cli("status", directory).code == 0
    with pytest.raises(CampaignError, match="Nothing was recorded"):
        Campaign.open(directory).tell({"task": "fine", "index": 99, "moment": 1, "sum": 1})
    assert read_files(directory) == before
    Campaign.open(directory, progress=False).retract("fine", 3)
    after = read_files(directory)
    assert after["journal.log"].startswith(before["journal.log"])
    old, new = (json.loads(files["campaign.json"]) for files in (before, after))
    assert {key: new[key] for key in old} == old | {"format_version": 4}


def test_killed_migration_loses_no_data(directory):
    before, samples = read_files(directory), load_result(directory).samples
    if (child := os.fork()) == 0:
        Path.replace = lambda *_: os._exit(9)  # after the write, before the rename
        Campaign.open(directory, progress=False).ask(retry_failed=True)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert before.items() <= read_files(directory).items()
    pd.testing.assert_frame_equal(load_result(directory).samples, samples)
    assert len(Campaign.open(directory, progress=False).ask(retry_failed=True)) == 1
