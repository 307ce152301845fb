"""Campaigns whose goal is a calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import Campaign, CampaignError, Curve, FunctionSimulator
from redouble.orchestrator.goals.calibration import sampler
from redouble.orchestrator.report.bundle import write_bundle
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.tracking import content
from support.campaigns import create_cheap_campaign

QUIET = {"workers": 0, "tracking": False, "progress": False}
MEASURED = {"output": ["square", "sum"], "value": [0.49, 0.2], "sd": [0.01, 0.02]}
VALUES = np.random.default_rng(1).normal(5, 0.4, 12)


def compute_outputs(x):
    return [x[0] ** 2, x[1] + np.cos(2 * x[0])]


def create_bimodal_simulator():
    inputs = {"a": (-1, 1), "b": (-1, 1)}
    return FunctionSimulator(compute_outputs, inputs=inputs, outputs=["square", "sum"], costs=[1])


def run_calibration(directory, sd):
    simulator = FunctionSimulator(lambda x: x[0], inputs={"a": (3, 7)}, outputs=["y"])
    measured = {"output": "y", "value": VALUES, "sd": sd}
    options = {"goal": "calibration", "measurements": measured, "budget": 128}
    return create_cheap_campaign(simulator, directory, **options).run()


@pytest.mark.slow
def test_last_round_and_posterior_scale_rejected_sd(tmp_path):
    result = run_calibration(tmp_path, sd=0.04)
    for answer in (result._state.rounds[-1].answer, result.posterior.to_dict()):
        assert answer["parameters"]["a"]["sd"] == pytest.approx(stats.sem(VALUES), rel=0.1)
        assert "Every given sd is therefore multiplied" in answer["warnings"][0]


@pytest.mark.slow
def test_unconverged_chains_stop_campaign_without_answer(tmp_path, monkeypatch):
    run_chains = sampler.TemperedSMCSampler.run_chains
    monkeypatch.setattr(sampler, "MAX_R_HAT", 0.5)
    monkeypatch.setattr(
        sampler.TemperedSMCSampler, "run_chains", lambda self, z, _: run_chains(self, z, 1)
    )
    result = run_calibration(tmp_path, sd=0.4)
    assert result.stop_reason == "stalled" and result.error_bound is None
    assert "did not converge" in repr(result) and "posterior of a" not in repr(result)
    with pytest.raises(CampaignError, match="did not converge"):
        result.posterior.to_dict()


@pytest.mark.slow
def test_calibration_finds_and_reports_both_modes(tmp_path):
    pd.DataFrame(MEASURED).to_csv(path := tmp_path / "measured.csv", index=False)
    options = {"goal": "calibration", "measurements": path, "directory": tmp_path / "c"}
    assert Campaign(create_bimodal_simulator(), **options, **QUIET).run().stop_reason == "tolerance"
    path.unlink()  # the journal holds the values
    review = Review.read(tmp_path / "c")
    write_bundle(review, tmp_path)
    a, b = review.result.posterior.samples.T.to_numpy()
    assert np.mean(a > 0) == pytest.approx(0.5, abs=0.05)
    assert (np.abs(a).mean(), b.mean()) == pytest.approx((0.7, 0.2 - np.cos(1.4)), abs=0.004)
    assert np.abs(a).std() == pytest.approx(0.01 / 1.4, rel=0.1)
    assert {"posterior.png", "posterior_predictions.png"} <= {
        p.name for p in tmp_path.glob("plots/*")
    }
    assert "Posterior of a" in (tmp_path / "report.html").read_text()
    state = review.state
    assert "posterior/b/median" in {
        point.key for point in content.generate_metrics(state, state.rounds[-1])
    }
    assert content.build_params(state)["measurements"].startswith("2 rows")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "calibration"}, "needs `measurements`"),
        (
            {"goal": "calibration", "measurements": MEASURED | {"output": ["Square", "sum"]}},
            "'Square'",
        ),
        ({"goal": "calibration", "measurements": MEASURED, "fixed": {"a": 3}}, "Cannot hold"),
    ],
)
def test_invalid_options_are_rejected_before_any_run(tmp_path, options, message):
    with pytest.raises(CampaignError, match=message):
        Campaign(create_bimodal_simulator(), directory=tmp_path, **options)


def test_interpolation_uses_logarithmic_scale_of_curve(tmp_path):
    curve = [Curve("gain", at=[1, 4], log=True)]
    simulator = FunctionSimulator(lambda x: [x[0], 3 * x[0]], inputs={"a": (0, 2)}, outputs=curve)
    surrogate = Campaign(simulator, directory=tmp_path, max_rounds=1, **QUIET).run().surrogate
    posterior = surrogate.calibrate({"output": ["gain"], "at": [2], "value": [2], "sd": [0.01]})
    assert posterior.samples["a"].mean() == pytest.approx(1, abs=0.01)
