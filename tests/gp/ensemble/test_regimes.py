"""Outputs that switch between regimes, against the formulas and against draws from the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from redouble import SmoothMTGP

PROBES = qmc.Sobol(2, seed=99).random(4096)


def compute_smooth(x):
    return np.exp(x[:, 0]) + np.sin(3 * x[:, 1])


def is_second_regime(x):
    return x[:, 0] + 0.5 * x[:, 1] + 0.1 * np.sin(7 * x[:, 1]) < 0.55


FUNCTIONS = {
    "sentinel": lambda x: np.where(is_second_regime(x), -1, 1350 + compute_smooth(x)),
    "inner constant": lambda x: np.where(is_second_regime(x), 3.0, compute_smooth(x)),
    "two formulas": lambda x: np.where(is_second_regime(x), -20 + x[:, 1], compute_smooth(x)),
    "floor and ceiling": lambda x: compute_smooth(x).clip(1.9, 3.1),
    "negative unit": lambda x: -1e-20 * np.where(is_second_regime(x), 0, 9 + compute_smooth(x)),
}


def fit_model(function, run_count=64, seed=0):
    x = qmc.Sobol(2, seed=seed).random(run_count)
    model = SmoothMTGP(2)
    model.observe(0, function(x), x)
    model.fit()
    return model, x


@pytest.fixture(scope="module", params=FUNCTIONS)
def case(request):
    function = FUNCTIONS[request.param]
    return function, *fit_model(function)


def test_the_mean_passes_through_the_runs_of_every_regime(case):
    function, model, x = case
    assert model.has_regimes and "regimes" in model.description
    assert_allclose(model.mean(x), function(x), rtol=0, atol=1e-4 * function(x).std())


def test_predictions_are_accurate_away_from_the_boundary_and_cover_beside_it(case):
    function, model, _ = case
    prediction, expected = model.predict(PROBES), function(PROBES)
    low, high = prediction.interval()
    rounding = 1e-9 * expected.std()
    assert np.median(np.abs(prediction.mean - expected)) < 1e-3 * expected.std()
    assert np.mean((low - rounding <= expected) & (expected <= high + rounding)) > 0.9
    assert np.all((low - rounding <= prediction.mean) & (prediction.mean <= high + rounding))


def test_integral_matches_mean_and_covers_true_value(case):
    function, model, _ = case
    integral, points = model.integrate(), qmc.Sobol(2, seed=5).random(2**15)
    low, high = integral.interval()
    assert abs(integral.mean - model.mean(points).mean()) < 2e-3 * function(points).std()
    assert low < function(points).mean() < high


def test_draws_have_the_predicted_moments(case):
    function, model, _ = case
    x = PROBES[np.argsort(-model.predict(PROBES).variance)[:60:10]]
    prediction, draws = model.predict(x), model.sample(x, size=20_000, seed=0)
    assert_allclose(np.diag(model.covariance(x)), prediction.variance, rtol=0.05)
    if function is not FUNCTIONS["floor and ceiling"]:  # whose mean is the clipped median
        assert_allclose(draws.mean(axis=0), prediction.mean, atol=0.05 * draws.std(axis=0).max())
        assert_allclose(np.cov(draws.T), model.covariance(x), atol=0.06 * draws.var(axis=0).max())


def test_the_gradient_matches_finite_differences(case):
    function, model, _ = case
    x = PROBES[np.argsort(-model.predict(PROBES).variance)[:400:20]].clip(0.01, 0.99)
    steps = 1e-5 * np.eye(2)
    expected = np.transpose([(model.mean(x + h) - model.mean(x - h)) / 2e-5 for h in steps])
    assert_allclose(model.gradient(x), expected, rtol=0.01, atol=0.01 * function(PROBES).std())


def test_loaded_model_has_identical_predictions(case, tmp_path):
    _, model, _ = case
    model.save(tmp_path / "model.npz")
    loaded = SmoothMTGP.load(tmp_path / "model.npz")
    assert_array_equal(loaded.predict(PROBES).interval(), model.predict(PROBES).interval())
    assert loaded.integrate() == model.integrate()


def test_held_out_errors_are_about_as_large_as_true_ones():
    function = FUNCTIONS["sentinel"]
    model, x = fit_model(function)
    held_out = np.std(model.cross_validate().mean - function(x))
    assert 0.5 < held_out / np.std(model.mean(PROBES) - function(PROBES)) < 2
    assert model.future_mean_variance(0, [128]) < model.future_mean_variance(0, [64])


def test_a_cheap_task_locates_a_shared_boundary():
    function = FUNCTIONS["sentinel"]
    single_task, x = fit_model(function, run_count=16)
    model, cheap_x = SmoothMTGP(2, 2), qmc.Sobol(2, seed=1).random(128)
    model.observe(0, 0.9 * function(cheap_x), cheap_x)
    model.observe(1, function(x), x)
    model.fit()
    errors = [np.std(fitted.mean(PROBES) - function(PROBES)) for fitted in (model, single_task)]
    assert errors[0] < 0.8 * errors[1]


def test_a_gap_that_a_category_explains_is_no_regime():
    x = qmc.Sobol(2, seed=0).random(32)
    model = SmoothMTGP(2, categories={1: 2})
    model.observe(0, np.exp(x[:, 0]) + 50 * (x[:, 1] > 0.5), x)
    model.fit()
    assert_allclose(model.mean(PROBES), np.exp(PROBES[:, 0]) + 50 * (PROBES[:, 1] > 0.5), atol=0.01)


def test_two_typing_errors_stay_outliers():
    x = qmc.Sobol(2, seed=0).random(64)
    y = compute_smooth(x) * np.where(np.isin(np.arange(64), [7, 30]), 100, 1)
    model = SmoothMTGP(2)
    model.observe(0, y, x)
    model.fit()
    assert model.list_outliers() == [7, 30] and not model.has_regimes
