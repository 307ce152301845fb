"""A round's model is rebuilt as it was fitted, regardless of later results."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from redouble import Campaign, ExternalSimulator, Surrogate, load_result
from redouble.orchestrator.storage.state import CampaignState

# Release 0.2 wrote it: 128 runs of `step`, a round in which the paper's model has a part, and four
# more runs with standard errors. That release could not open it again.
FIXTURE = Path(__file__).parents[2] / "fixtures" / "campaign-v2-late-errors"
POINTS = np.random.default_rng(0).random((50, 2))


def step(runs):
    return 1 + runs["a"] + runs["b"] / 2 + 2 * ((runs["a"] > 0.5) & (runs["b"] > 0.25))


def test_release_0_2_campaign_with_late_standard_errors_resumes(tmp_path):
    directory = shutil.copytree(FIXTURE, tmp_path / "step")
    result = load_result(directory)
    assert len(result.samples) == 132 and result.samples["y_sd"].count() == 4
    assert result.integral.mean == pytest.approx(result.history["integral"].iloc[0], rel=1e-9)
    campaign = Campaign.open(directory, progress=False)
    batch = campaign.ask()
    assert len(batch) == 124
    assert campaign.tell(batch.head(3).assign(y=step)).pending == 121


def test_later_standard_errors_do_not_change_a_fitted_round(tmp_path):
    simulator = ExternalSimulator(inputs={"a": (0, 1), "b": (0, 1)}, outputs=["y"])
    options = {"initial_samples": 128, "tolerance": None, "tracking": False, "progress": False}
    campaign = Campaign(simulator, directory=tmp_path, **options)
    campaign.tell(campaign.ask().assign(y=step))
    before = load_result(tmp_path).surrogate
    campaign.tell(campaign.ask().head(4).assign(y=step, y_sd=0.01))
    after = load_result(tmp_path).surrogate
    after.save(tmp_path / "step.npz")
    assert CampaignState.read(tmp_path).rounds[0].model_class is not None
    for surrogate in (after, Surrogate.load(tmp_path / "step.npz")):
        assert type(surrogate.model) is type(before.model)
        np.testing.assert_array_equal(surrogate.mean(POINTS), before.mean(POINTS))
    assert len(campaign.ask()) == 124
