"""Curves whose peak or front lies at a different coordinate in each run, against their formulas."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import erfc
from scipy.stats import qmc

from redouble import Curve, FunctionSimulator, Surrogate, load_result
from support.campaigns import create_local_campaign

CURVE = Curve("v", np.linspace(0, 1, 81).round(4))
INPUTS = {"a": (0, 1), "b": (0, 1)}
POINTS = np.random.default_rng(0).random((300, 2))


def simulate_peak(x):
    a, b = x[..., :1], x[..., 1:]
    return (1 + b) * np.exp(-(((CURVE.at - 0.25 - 0.45 * a) / (0.05 + 0.02 * b)) ** 2)) + CURVE.at


def simulate_front(x):
    a, b = x[..., :1], x[..., 1:]
    return erfc((0.2 + 0.5 * a - CURVE.at) / (0.05 + 0.03 * b)) - b


def fit_surrogate(function, run_count=32, names=CURVE.entries):
    x = qmc.Sobol(2, seed=1).random(run_count)
    table = pd.DataFrame(np.hstack([x, function(x)]), columns=[*INPUTS, *names])
    return Surrogate.fit(table, INPUTS, list(names))


def compute_error(mean, function):
    actual = function(POINTS)
    return np.sqrt(np.mean((mean - actual) ** 2) / actual.var(axis=0).mean())


@pytest.fixture(scope="module")
def surrogate():
    with warnings.catch_warnings(action="error"):  # no run of a clean table is suspect
        return fit_surrogate(simulate_peak)


@pytest.mark.quick_cases("simulate_front")
@pytest.mark.parametrize("function", [simulate_peak, simulate_front])
def test_registration_is_more_accurate_than_separate_outputs(function):
    prediction, actual = fit_surrogate(function).predict_all(POINTS), function(POINTS)
    separate = fit_surrogate(function, names=[f"v{k}" for k in range(len(CURVE))]).predict_all(
        POINTS
    )
    assert compute_error(prediction.mean, function) < min(
        0.02, compute_error(separate.mean, function) / 3
    )
    low, high = prediction.interval(0.95)
    assert np.mean((low <= actual) & (actual <= high)) > 0.85


@pytest.mark.slow
def test_steep_front_is_interpolated_at_the_runs():
    def simulate_steep_front(x):
        return np.tanh((CURVE.at - 0.3 - 0.4 * x[:, :1]) / 0.02) * (1 + x[:, 1:])

    x = qmc.Sobol(2, seed=1).random(32)
    prediction = fit_surrogate(simulate_steep_front).predict(x, output="v")
    assert (
        "feature"
        in fit_surrogate(simulate_steep_front, 16).models.steering_groups[0].outputs.description
    )
    assert np.all(
        np.abs(prediction.mean - simulate_steep_front(x)) < 0.002 + 4 * np.sqrt(prediction.variance)
    )


def test_curve_with_only_amplitude_variation_is_not_registered():
    surrogate = fit_surrogate(
        lambda x: np.exp(-3 * x[:, :1] * CURVE.at) * np.cos(3 * x[:, 1:] * CURVE.at)
    )
    assert "feature" not in surrogate.models.steering_groups[0].outputs.description


def test_phase_ignores_failed_runs_and_missing_entries():
    def simulate_with_gaps(x):
        values = simulate_peak(x)
        values[3, 40:44], values[7] = np.nan, np.nan
        return values

    assert (
        compute_error(fit_surrogate(simulate_with_gaps).mean(POINTS, output="v"), simulate_peak)
        < 0.03
    )


def test_only_a_large_error_of_the_curve_is_an_outlier(surrogate):
    def simulate_with_outlier(x):
        values = simulate_peak(x)
        values[5, 70] *= 10
        return values

    with pytest.warns(UserWarning, match=r"row 5 .* is suspect: its 'v\[0.875\]'"):
        fit_surrogate(simulate_with_outlier)


def test_loaded_and_pickled_predictions_match_the_original(surrogate, tmp_path):
    surrogate.save(tmp_path / "saved.npz")
    before = surrogate.predict(POINTS, output="v")
    loaded = Surrogate.load(tmp_path / "saved.npz").predict(POINTS, output="v")
    for after in (loaded, pickle.loads(pickle.dumps(before))):
        np.testing.assert_allclose(after.mean, before.mean, rtol=1e-9)
        np.testing.assert_allclose(after.interval(), before.interval(), atol=1e-5)


def test_gradient_and_integral_match_the_formula(surrogate):
    x, steps = np.array([0.5, 0.4]), 1e-6 * np.eye(2)
    jacobian = (simulate_peak(x + steps) - simulate_peak(x - steps)) / 2e-6
    gradient = surrogate.gradient(x[None], output="v")[0]
    np.testing.assert_allclose(gradient, jacobian, atol=0.05 * np.abs(jacobian).max())
    integral = surrogate.models.integrate(range(len(CURVE)), [1.0])
    expected = simulate_peak(qmc.Sobol(2, seed=0).random(2**14)).mean(axis=0)
    np.testing.assert_allclose(integral.mean, expected, atol=0.005)


@pytest.mark.slow
def test_calibration_matches_the_linearised_posterior(tmp_path):
    truth, sd = np.array([0.62, 0.3]), 0.02
    measured = {"output": "v", "at": CURVE.at, "value": simulate_peak(truth), "sd": sd}
    simulator = FunctionSimulator(simulate_peak, inputs=INPUTS, outputs=[CURVE], vectorised=True)
    options = {"goal": "calibration", "measurements": pd.DataFrame(measured)}
    assert create_local_campaign(simulator, tmp_path, **options).run().stop_reason == "tolerance"
    samples = load_result(tmp_path).posterior.samples[list(INPUTS)]
    jacobian = (simulate_peak(truth + 1e-6 * np.eye(2)) - simulate_peak(truth)) / 1e-6
    expected_sds = sd * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
    assert np.all(np.abs(samples.mean() - truth) < 0.3 * expected_sds)
    np.testing.assert_allclose(samples.std(), expected_sds, rtol=0.2)
