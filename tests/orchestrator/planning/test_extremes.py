"""The runs at the inputs' extremes that precede a claim."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from redouble import FunctionSimulator, Inputs
from redouble.orchestrator.planning.extremes import (
    EXTREMES_REASON,
    FOLLOW_UP_REASON,
    compute_extreme_points,
)
from support.campaigns import create_cheap_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}


def run_integral(function, directory, inputs=SQUARE, **options):
    simulator = FunctionSimulator(function, inputs=inputs, vectorised=True)
    return create_cheap_campaign(simulator, directory, goal="integral", seed=0, **options).run()


def compute_plane(x):
    return 3 + x[:, 0] + 0.5 * x[:, 1]


@pytest.mark.parametrize(("dimension", "min_fraction"), [(1, 1), (2, 1), (4, 0.95), (16, 0.7)])
def test_extreme_points_usually_reach_a_random_half_space_of_two_percent(dimension, min_fraction):
    rng = np.random.default_rng(dimension)
    inputs = Inputs({f"x{index}": stats.norm() for index in range(dimension)})
    scores = ndtri(compute_extreme_points(inputs, rng.normal(size=dimension), 8))
    directions = stats.uniform_direction(dimension).rvs(500, random_state=rng)
    assert np.mean((scores @ directions.T).max(axis=0) > ndtri(0.98)) >= min_fraction


def test_extreme_points_satisfy_the_input_requirements():
    inputs = Inputs(SQUARE, require=["a + b <= 1"])
    x = inputs.from_unit(compute_extreme_points(inputs, np.ones(2), 4))
    assert x.sum(axis=1).max() <= 1 and x.sum(axis=1).max() > 0.99 and x.min() < 0.02


def test_extreme_points_are_run_once_before_a_claim(tmp_path):
    result = run_integral(compute_plane, tmp_path)
    assert result.stop_reason == "tolerance" and len(result.samples) == 16 + 4
    assert result.history["reason"].tolist()[-1] == EXTREMES_REASON
    # the extreme runs do not bias the mean
    assert result.integral.mean == pytest.approx(3.75, rel=1e-4)
    assert len(run_integral(compute_plane, tmp_path, tolerance=0.005).samples) == 20


def test_a_corner_that_the_sequence_missed_prevents_the_claim(tmp_path):
    def simulate(x):
        return compute_plane(x) + 300 * np.maximum(x[:, 0] - x[:, 1] - 0.85, 0)

    result = run_integral(simulate, tmp_path, max_rounds=4)
    assert result.history["reason"].tolist()[2:] == [EXTREMES_REASON, FOLLOW_UP_REASON]
    assert result.stop_reason == "max_rounds"


def test_a_corner_where_runs_fail_is_found(tmp_path):
    def simulate(x):
        return np.where(x[:, 0] - x[:, 1] > 0.85, np.nan, compute_plane(x))

    result = run_integral(simulate, tmp_path, tolerance=0.05, spread_tolerance=0)
    assert result.stop_reason == "failure_region"
    assert result.integral.success_probability.low < 1 - 0.15**2 / 2


@pytest.mark.parametrize("limit", [{"budget": 16}, {"max_samples": 16}, {"max_rounds": 2}])
def test_extreme_points_never_exceed_a_limit(limit, tmp_path):
    simulator = FunctionSimulator(compute_plane, inputs=SQUARE, vectorised=True, costs=[1])
    result = create_cheap_campaign(simulator, tmp_path, goal="integral", **limit).run()
    assert len(result.samples) == 16 and result.stop_reason == "tolerance"
    assert "extremes" in result.message
    resumed = create_cheap_campaign(simulator, tmp_path, goal="integral", **limit).run()
    assert len(resumed.samples) == 16 and resumed.message == result.message
    unlimited = create_cheap_campaign(simulator, tmp_path, goal="integral").run()
    assert len(unlimited.samples) == 16 + 4 and "extremes" not in unlimited.message


def test_probability_campaign_finds_a_corner_beyond_the_threshold(tmp_path):
    def simulate(x):
        return x[:, 0] + x[:, 1] + x[:, 2] + 40 * np.maximum(x[:, 0] - x[:, 1] - x[:, 2] - 0.7, 0)

    inputs = {**SQUARE, "c": (0, 1)}
    simulator = FunctionSimulator(simulate, inputs=inputs, vectorised=True)
    options = {"goal": "probability", "above": 2.5, "seed": 0, "max_rounds": 5}
    result = create_cheap_campaign(simulator, tmp_path, **options).run()
    assert EXTREMES_REASON in result.history["reason"].tolist()
    assert (result.samples.eval("y - a - b - c") > 1).any()


def test_extreme_points_of_a_calibration_keep_its_fixed_inputs(tmp_path):
    simulator = FunctionSimulator(compute_plane, inputs=SQUARE, vectorised=True)
    measurements = {"output": ["y"], "value": [3.6], "sd": [0.05]}
    options = {"goal": "calibration", "measurements": measurements, "fixed": {"b": 0.25}}
    result = create_cheap_campaign(simulator, tmp_path, seed=0, **options).run()
    assert result.history["reason"].tolist()[-1] == EXTREMES_REASON
    last_runs = result.samples.tail(2).sort_values("a")[["a", "b"]].to_numpy()
    np.testing.assert_allclose(last_runs, [[0.014, 0.25], [0.986, 0.25]], atol=1e-3)
