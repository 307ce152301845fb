"""Files of format version 2 must open for ever. Never rewrite the fixture; add a new version's."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, Surrogate, load_result
from support.version_two import OUTPUTS, add_outputs

FIXTURE = Path(__file__).parents[2] / "fixtures" / "campaign-v2"


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(FIXTURE / "campaign", tmp_path / "shelf")


def test_campaign_opens_with_all_corrections_applied(directory):
    lines = (directory / "journal.log").read_text().splitlines()
    kinds = {json.loads(line[9:])["kind"] for line in lines}
    assert kinds >= {"imported", "replaced", "retracted", "deferred", "round"}
    samples = load_result(directory).samples
    expected = pd.read_csv(FIXTURE / "samples.csv")
    columns = ["task", "index", "length", "ribs", "metal", *OUTPUTS, "sag_sd", "status", "origin"]
    pd.testing.assert_frame_equal(samples[columns], expected[columns], check_dtype=False)
    succeeded = samples.query("status == 'ok'")
    np.testing.assert_allclose(succeeded["sag"], add_outputs(succeeded)["sag"], rtol=1e-12)


@pytest.mark.parametrize("output", OUTPUTS)
def test_surrogates_reproduce_stored_predictions(directory, output):
    expected = pd.read_csv(FIXTURE / "predictions.csv")
    surrogates = [Surrogate.load(FIXTURE / "surrogate.npz")]
    surrogates += [load_result(directory).surrogate] * (output == "sag")
    for surrogate in surrogates:
        prediction = surrogate.predict(expected, output=output)
        np.testing.assert_allclose(prediction.mean, expected[f"{output}_mean"], rtol=1e-6)
        np.testing.assert_allclose(
            prediction.variance**0.5, expected[f"{output}_sd"], rtol=0.05, atol=1e-5
        )


def test_resume_repeats_no_run(directory):
    before = load_result(directory).samples
    campaign = Campaign.open(directory, budget=None, max_rounds=4, progress=False)
    batch = campaign.ask()
    assert len(batch) and batch.merge(before, on=["task", "index"]).empty
    assert campaign.tell(add_outputs(batch)).recorded == len(batch)
    assert len(load_result(directory).samples) == len(before) + len(batch)
