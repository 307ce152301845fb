"""Campaigns and answers on a simplex of eight fractions, whose moments are Dirichlet's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import FunctionSimulator, Inputs
from support.campaigns import create_cheap_campaign
from support.exact import sample_posterior

NAMES = [f"x{j}" for j in range(7)]

pytestmark = pytest.mark.slow


@pytest.fixture
def simplex():
    return Inputs(dict.fromkeys(NAMES, (0, 1)), require=[" + ".join(NAMES) + " <= 1"])


def test_a_resumed_campaign_has_the_same_points_and_the_exact_answers(simplex, tmp_path):
    simulator = FunctionSimulator(lambda x: x[0] + x[1], inputs=simplex, outputs=["y"])
    uninterrupted = create_cheap_campaign(simulator, tmp_path / "unbroken", max_rounds=2).run()
    create_cheap_campaign(simulator, tmp_path / "resumed", max_rounds=1).run()
    resumed = create_cheap_campaign(simulator, tmp_path / "resumed", max_rounds=2).run()
    pd.testing.assert_frame_equal(resumed.samples[NAMES], uninterrupted.samples[NAMES])
    surrogate = resumed.surrogate
    assert surrogate.integral().mean == pytest.approx(2 / 8, rel=2e-3)
    expected = stats.beta(2, 6).sf(0.8)
    assert surrogate.probability(above=0.8).mean == pytest.approx(expected, rel=0.03)
    effects = surrogate.sensitivity()["shapley"].to_numpy()
    assert effects[0] == pytest.approx(effects[1], abs=0.05) and effects[:2].sum() > 0.7


@pytest.mark.parametrize(("fixed", "remainder", "count"), [(None, 0.5, 6), ({"x6": 0.3}, 0.2, 5)])
def test_a_calibration_samples_the_prior_on_the_simplex(simplex, fixed, remainder, count):
    measured = {"output": "y0", "value": 0.5, "sd": 0.002}
    posterior = sample_posterior(lambda x: x[:, :1] + x[:, 1:2], simplex, measured, fixed=fixed)
    means = posterior.samples[["x0", "x3"]].mean().to_numpy()
    np.testing.assert_allclose(means, [0.25, remainder / count], rtol=0.08)
