"""Estimates for a simulator that fails in a part of its domain."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import multivariate_normal, qmc

from redouble import FunctionSimulator, Surrogate
from redouble.gp.ensemble.classifier import ProbitClassifier, fit_parameters, run_ep
from support.campaigns import create_cheap_campaign


def create_simulator(has_failed=lambda x: x[:, 0] > 0.85):
    """Return a simulator whose mean is 0.525 where a < 0.85. By default it fails elsewhere."""
    return FunctionSimulator(
        lambda x: np.where(has_failed(x), np.nan, x[:, 0] + 0.2 * x[:, 1]),
        inputs={"a": (0, 1), "b": (0, 1)},
        vectorised=True,
    )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    options = {"goal": "integral", "tolerance": 0.05, "spread_tolerance": 0, "initial_samples": 64}
    return create_cheap_campaign(
        create_simulator(), tmp_path_factory.mktemp("runs"), **options
    ).run()


def test_an_integral_is_of_the_region_where_runs_succeed(result, tmp_path):
    assert result.stop_reason == "failure_region" and "where runs succeed" in result.message
    result.surrogate.save(tmp_path / "saved.npz")
    for integral in (result.integral, Surrogate.load(tmp_path / "saved.npz").integral()):
        (low, high), success = integral.interval(), integral.success_probability
        assert 0.49 < low < 0.525 < high < 0.56 and 0.78 < success.low < 0.85 < success.high < 0.92
        assert "where runs succeed" in str(integral)


def test_a_probability_and_a_quantile_allow_any_outcome_where_runs_fail(result):
    above = result.surrogate.probability(above=0.5)  # 0.45 of the square, up to a = 0.85
    low, high = above.where_runs_succeed.interval()
    assert 0.48 < low < 0.45 / 0.85 < high < 0.58
    assert above.interval() == pytest.approx((0.45 - 0.04, 0.45 + 0.15), abs=0.04)
    median = result.surrogate.quantile(0.5)
    low, high = median.where_runs_succeed.interval()
    assert 0.48 < low < 0.525 < high < 0.57
    assert median.interval()[0] < 0.45 and median.interval()[1] > 0.6
    assert result.surrogate.quantile(0.95).interval()[1] == np.inf


def test_sensitivities_are_of_the_region_where_runs_succeed(result):
    expected = 0.04 / (0.04 + 0.85**2)
    assert result.sensitivity.loc["b", "total"] == pytest.approx(expected, abs=0.006)


def test_a_probability_interval_covers_the_failure_region(tmp_path):
    options = {"goal": "probability", "above": 0.9, "initial_samples": 32}
    result = create_cheap_campaign(create_simulator(), tmp_path, **options).run()
    low, high = result.probability.interval()
    exact = 0.15**2 / 2 / 0.2  # of the event and success; failed runs would add up to 0.15
    assert result.stop_reason == "failure_region" and low < exact and exact + 0.15 < high < 0.35


def test_scattered_failures_create_no_failure_region(tmp_path):
    simulator = create_simulator(lambda x: np.sin(1e5 * x.sum(axis=1)) * 1e3 % 1 < 0.25)
    result = create_cheap_campaign(simulator, tmp_path, goal="integral", initial_samples=64).run()
    assert result.stop_reason == "tolerance" and result.integral.success_probability is None
    assert result.integral.mean == pytest.approx(0.6, rel=1e-3)


def test_the_evidence_matches_the_exact_orthant_probability():
    x, signs = np.linspace(0, 1, 5), np.array([1.0, 1, -1, 1, -1])
    gram = 2 * np.exp(-((x - x[:, None]) ** 2) / 0.2)
    exact = multivariate_normal(cov=signs * (gram + np.eye(5)) * signs[:, None], seed=0).cdf(0 * x)
    assert run_ep(gram, signs, np.zeros((2, 5)))[0] == pytest.approx(np.log(exact), abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_classifier_finds_a_ball_among_inactive_inputs(seed):
    x, probes = np.split(qmc.Sobol(4, seed=seed).random(2048) - 0.5, [128])
    is_inside = [np.hypot(u[:, 0] - 0.1, u[:, 1]) < 0.3 for u in (x, probes)]
    classifier = ProbitClassifier(x, is_inside[0], fit_parameters(x, is_inside[0]))
    probability = ndtr(classifier.predict_scores(probes))
    assert np.mean((probability > 0.5) != is_inside[1]) < 0.06
    assert probability.mean() == pytest.approx(np.pi * 0.09, abs=0.03)
