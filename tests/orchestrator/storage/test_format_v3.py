"""Files of format version 3 must open for ever. Never rewrite the fixture; add a new version's."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from redouble import Surrogate, load_result
from support.campaigns import create_local_campaign
from support.version_three import INPUTS, create_simulator, tube

FIXTURE = Path(__file__).parents[2] / "fixtures" / "campaign-v3"
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(FIXTURE / "campaign", tmp_path / "tube")


def test_campaign_opens_with_its_runs_distribution_units_and_optimum(directory):
    result = load_result(directory)
    succeeded = result.samples.query("status == 'ok'")
    assert len(result.samples) == EXPECTED["runs"]
    exact = [tube(x) for x in succeeded[list(INPUTS.names)].to_numpy()]
    np.testing.assert_allclose(succeeded[["area", "stress"]], exact, rtol=1e-12)
    assert result.surrogate.inputs == INPUTS and result.surrogate.units["stress"] == "MPa"
    assert result.optimum.inputs == EXPECTED["optimum"]


def test_surrogates_reproduce_stored_predictions(directory):
    expected = pd.read_csv(FIXTURE / "predictions.csv")
    shifted = Surrogate.load(FIXTURE / "under.npz")
    for surrogate in (
        load_result(directory).surrogate,
        Surrogate.load(FIXTURE / "surrogate.npz"),
        shifted,
    ):
        prediction = surrogate.predict(expected, output="stress")
        np.testing.assert_allclose(prediction.mean, expected["mean"], rtol=1e-6)
        np.testing.assert_allclose(prediction.variance**0.5, expected["sd"], rtol=0.05, atol=1e-5)
    assert shifted.integral(output="stress").mean == pytest.approx(EXPECTED["under"], rel=1e-4)


def test_resume_repeats_no_run(directory):
    before = load_result(directory).samples
    batch = create_local_campaign(
        create_simulator(), directory, goal="surrogate", tolerance=None
    ).ask()
    assert len(batch) and batch.merge(before, on=list(INPUTS.names)).empty
    assert (batch["outer"] - batch["inner"] >= 0.2).all()
