"""Files of format version 4 must open for ever. Never rewrite the fixture; add a new version's."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from redouble import CampaignError, Surrogate, load_result
from support import version_three
from support.campaigns import create_local_campaign
from support.version_four import create_simulator

FIXTURE = Path(__file__).parents[2] / "fixtures" / "campaign-v4"
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())


@pytest.mark.parametrize("name", ["campaign", "table", "surrogate.npz"])
def test_integral_is_conditional_on_success(name, tmp_path):
    if name.endswith(".npz"):
        surrogate = Surrogate.load(FIXTURE / name)
    else:
        surrogate = load_result(shutil.copytree(FIXTURE / name, tmp_path / name)).surrogate
    integral = surrogate.integral()
    actual = integral.mean, integral.success_probability.mean
    np.testing.assert_allclose(actual, EXPECTED[name], rtol=0.01)


def test_resume_rejects_a_changed_simulator(tmp_path):
    directory = shutil.copytree(FIXTURE / "campaign", tmp_path / "campaign")
    options = {"goal": "integral", "max_rounds": 1, "initial_samples": 32}
    assert len(create_local_campaign(create_simulator(), directory, **options).run().samples) == 32
    with pytest.raises(CampaignError, match=r"limit: was 0\.8, now 0\.9"):
        create_local_campaign(create_simulator(0.9), directory, **options).run()


def test_version_3_campaign_stores_a_fingerprint_on_resume(tmp_path):
    directory = shutil.copytree(FIXTURE.with_name("campaign-v3") / "campaign", tmp_path / "tube")
    simulator = version_three.create_simulator()
    create_local_campaign(simulator, directory, model={"max_steps": 1}, tolerance=None).ask()
    changed = version_three.create_simulator()
    changed._function = lambda x: (1, 1)
    with pytest.raises(CampaignError, match="the code of <lambda>"):
        create_local_campaign(changed, directory).run()
