"""Curves that end at a different coordinate in each run, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from redouble import Curve, FunctionSimulator, Surrogate, load_result
from support.campaigns import create_local_campaign

CURVE = Curve("v", np.linspace(0, 5400, 55))
INPUTS = {"a": (0, 1), "b": (0, 1)}
POINTS = np.random.default_rng(0).random((400, 2))


def compute_end(x):
    return 1900 * (6000 / 1900) ** (x @ [0.7, 0.3])


def simulate_discharge(x):
    s = CURVE.at / compute_end(x)[..., None]
    return np.where(s <= 1, 4.1 - 0.8 * s - 0.8 * s**20, np.nan)


def fit_surrogate(function, run_count=32):
    x = qmc.Sobol(2, seed=1).random(run_count)
    table = pd.DataFrame(np.hstack([x, function(x)]), columns=[*INPUTS, *CURVE.entries])
    return Surrogate.fit(table, INPUTS, ["v"])


@pytest.fixture(scope="module")
def surrogate():
    return fit_surrogate(simulate_discharge)


def test_prediction_is_accurate_before_the_end_and_nan_after(surrogate):
    actual, prediction = simulate_discharge(POINTS), surrogate.predict(POINTS)
    sd = np.sqrt(np.nanmean((actual - np.nanmean(actual, axis=0)) ** 2))
    assert np.sqrt(np.nanmean((prediction.mean - actual) ** 2)) < 0.02 * sd
    assert (np.isnan(prediction.mean) != np.isnan(actual)).sum(axis=1).max() <= 1
    low, high = prediction.interval(0.95)
    assert np.array_equal(np.isnan(low), np.isnan(prediction.mean))
    assert np.mean((low <= actual) & (actual <= high), where=np.isfinite(low + actual)) > 0.88
    assert surrogate.output_errors()["error"].median() < 0.02 * sd


def test_loaded_surrogate_matches_the_original(surrogate, tmp_path):
    surrogate.save(tmp_path / "saved.npz")
    before, after = (
        model.predict(POINTS) for model in (surrogate, Surrogate.load(tmp_path / "saved.npz"))
    )
    np.testing.assert_allclose(after.mean, before.mean, rtol=1e-9)
    np.testing.assert_allclose(after.variance, before.variance, rtol=1e-5)


def test_gradient_and_integral_use_only_existing_entries(surrogate):
    x, steps = np.array([0.5, 0.4]), 1e-6 * np.eye(2)
    differences = (simulate_discharge(x + steps) - simulate_discharge(x - steps)) / 2e-6
    np.testing.assert_allclose(
        surrogate.gradient(x[None], output="v")[0], differences, rtol=0.1, atol=0.02
    )
    grid = qmc.Sobol(2, seed=0).random(2**14)
    integral = surrogate.models.integrate(range(55), [1.0])
    np.testing.assert_allclose(
        integral.mean, np.nanmean(simulate_discharge(grid), axis=0), rtol=0.01
    )


@pytest.mark.slow
def test_a_measurement_rules_out_inputs_whose_curve_has_ended(surrogate):
    measurement = {"output": "v", "at": 4000, "value": 3, "sd": 100}
    samples = surrogate.calibrate(measurement, progress=False).samples.to_numpy()
    allowed = POINTS[compute_end(POINTS) >= 4000]
    assert np.quantile(compute_end(samples), 0.01) > 3930
    np.testing.assert_allclose(samples.mean(axis=0), allowed.mean(axis=0), atol=0.05)


def test_truncated_curve_is_not_registered():
    def simulate_wave(x):
        values = np.sin(CURVE.at / 300 + x[:, 1:]) * (1 + x[:, :1])
        return np.where(CURVE.at <= 3000 + 2000 * x[:, :1], values, np.nan)

    surrogate = fit_surrogate(simulate_wave)
    mean = surrogate.predict(POINTS).mean
    assert surrogate.models.get_model(range(55)).description.endswith("with its end")
    assert np.sqrt(np.nanmean((mean - simulate_wave(POINTS)) ** 2)) < 0.005 * np.nanstd(
        simulate_wave(POINTS)
    )
    assert np.isnan(mean[:, -3:]).all()


def test_randomly_truncated_runs_are_treated_as_missing_entries():
    def simulate_with_crashes(x):
        stops = np.random.default_rng(0).uniform(2000, 8000, (len(x), 1))
        return np.where(CURVE.at <= stops, x[:, :1] + x[:, 1:] * CURVE.at / 5400, np.nan)

    expected = POINTS[:, :1] + POINTS[:, 1:] * CURVE.at / 5400
    np.testing.assert_allclose(
        fit_surrogate(simulate_with_crashes).predict(POINTS).mean, expected, atol=1e-3
    )


@pytest.mark.slow
def test_a_campaign_meets_its_tolerance_and_draws_the_curve(tmp_path):
    simulator = FunctionSimulator(simulate_discharge, inputs=INPUTS, outputs=[CURVE])
    result = create_local_campaign(
        simulator, tmp_path, spread_tolerance=0.05, max_samples=128
    ).run()
    mean, actual = load_result(tmp_path).surrogate.predict(POINTS).mean, simulate_discharge(POINTS)
    sd = np.sqrt(np.nanmean((actual - np.nanmean(actual, axis=0)) ** 2))
    assert (
        result.message.startswith("Met") and np.sqrt(np.nanmean((mean - actual) ** 2)) < 0.05 * sd
    )
    np.testing.assert_allclose(mean, result.surrogate.predict(POINTS).mean, rtol=1e-7)
    for kind in ("curve", "slices", "effects", "validation", "sensitivity"):
        result.surrogate.plot(kind).savefig(tmp_path / f"{kind}.png")
    assert np.isfinite(result.sensitivity.to_numpy()).all()


@pytest.mark.parametrize("missing_entries", [slice(5, None), slice(3, 5)], ids=["end", "middle"])
def test_an_integral_allows_for_entries_that_a_few_runs_lack(missing_entries):
    curve = Curve("v", np.linspace(0, 1, 8))

    def simulate(x):
        y = (x[:, :1] + 0.2 * x[:, 1:]) * (1 + curve.at)
        y[:, missing_entries] += 40 * np.maximum(x[:, :1] - 0.875, 0) ** 1.5
        return y

    x = qmc.Sobol(2, seed=1).random(16)
    y = simulate(x)
    y[x[:, 0] > 0.875, missing_entries] = np.nan
    table = pd.DataFrame(np.hstack([x, y]), columns=[*INPUTS, *curve.entries])
    low, high = Surrogate.fit(table, INPUTS, ["v"]).integral().interval()
    expected = simulate(qmc.Sobol(2, seed=2).random(2**14)).mean(axis=0)
    assert np.all((low - 1e-4 < expected) & (expected < high + 1e-4))
    assert np.all((high - low)[:3] < 0.01)
