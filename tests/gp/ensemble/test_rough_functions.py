"""Kinks and jumps in any direction, and the networks that learn them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from redouble import SmoothMTGP, SobolDesign
from redouble.gp.ensemble import fitting, networks


def simulate_kink(x):
    return np.exp(x @ [0.3, 0.2]) + 4 * np.maximum(x @ [0.6, 0.8] - 1.1, 0)


def simulate_kink_3d(x):
    return np.exp(x @ [0.3, 0.2, -0.1]) + 4 * np.maximum(x @ [1, 1, -1] - 1.2, 0)


def simulate_jump_3d(x):
    return np.exp(x @ [0.3, 0.2, -0.1]) * np.where(x @ [1, 1, -1] > 1.2, 1.5, 1)


def fit_model(function, dimension, n=128):
    x = SobolDesign(dimension, seed=0).points(0, 0, n)
    model = SmoothMTGP(dimension)
    model.observe(0, function(x), x)
    model.fit()
    return model, x


# The last numbers are the errors of scikit-learn's Matern kernel on 128 Sobol' runs.
@pytest.mark.quick_cases("simulate_jump_3d-3-0.33")
@pytest.mark.parametrize(
    ("function", "dimension", "matern_error"),
    [(simulate_kink, 2, 0.029), (simulate_kink_3d, 3, 0.11), (simulate_jump_3d, 3, 0.33)],
)
def test_oblique_kink_or_jump_is_learned_and_runs_are_interpolated(
    function, dimension, matern_error
):
    (model, runs), x = (
        fit_model(function, dimension),
        np.random.default_rng(0).random((4000, dimension)),
    )
    y, prediction = function(x), model.predict(x)
    low, high = prediction.interval()
    assert np.std(prediction.mean - y) < matern_error * y.std()
    assert np.mean((low <= y) & (y <= high)) > 0.9
    assert_allclose(model.mean(runs), function(runs), atol=1e-3 * y.std())


def test_model_with_networks_restores_and_has_exact_gradient():
    model, runs = fit_model(simulate_kink, 2, 64)
    restored = SmoothMTGP(2)
    restored.observe(0, simulate_kink(runs), runs)
    restored.restore(json.loads(json.dumps(model.hyperparameters())))
    x = 0.1 + 0.8 * np.random.default_rng(1).random((40, 2))
    assert "kinks or jumps" in model.description
    assert_array_equal(restored.predict(x).interval(), model.predict(x).interval())
    differences = [(model.mean(x + h) - model.mean(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(model.gradient(x), np.transpose(differences), atol=1e-3)
    assert_allclose(np.diag(model.covariance(x)), model.predict(x).variance, rtol=1e-6)
    assert model.integrate().mean == pytest.approx(
        model.mean(SobolDesign(2, seed=1).points(0, 0, 2**14)).mean(), abs=1e-3
    )


def test_network_and_jacobian_match_reference():
    rng = np.random.default_rng(0)
    inputs, units = rng.normal(size=(7, 3)), networks.UNITS
    theta = rng.normal(size=units * 4 + (units + 1) ** 2)

    def evaluate_reference(theta):
        def apply_layer(weights, activations):
            u = weights.reshape(units, -1) @ np.vstack([activations, np.full(7, 2.0)])
            return (u + np.sqrt(u**2 + 1) - 1) / 2

        first, second, last = np.split(theta, [units * 4, len(theta) - units - 1])
        return last @ np.vstack(
            [apply_layer(second, apply_layer(first, inputs.T)), np.full(7, 2.0)]
        )

    values, jacobian = networks.evaluate_network(theta, networks.append_bias(inputs), True)
    steps = 1e-6 * np.eye(len(theta))
    assert_allclose(values, evaluate_reference(theta))
    differences = [
        (evaluate_reference(theta + h) - evaluate_reference(theta - h)) / 2e-6 for h in steps
    ]
    assert_allclose(jacobian, differences, atol=1e-6)


def test_unchanged_first_task_reuses_cached_search_with_equal_results(monkeypatch):
    x = SobolDesign(2, seed=0).points(0, 0, 48)
    searched, search = [], fitting._extend_chains
    monkeypatch.setattr(
        fitting, "_extend_chains", lambda fit, last: searched.append(fit.task) or search(fit, last)
    )

    def refit_model(before_refit):
        model = SmoothMTGP(2, tasks=2)
        model.observe(0, simulate_kink(x), x)
        for rows in (slice(4), slice(4, 8)):
            before_refit()
            searched.clear()
            model.observe(1, 1.1 * simulate_kink(x[rows]) + x[rows, 0], x[rows])
            steps = model.fit().steps
        return list(searched), steps, model.predict(x[::-1] / 2).mean.tolist()

    cached, uncached = refit_model(lambda: None), refit_model(fitting._SEARCH_CACHE.clear)
    assert (cached[0], uncached[0]) == ([1], [0, 1])
    assert cached[1:] == uncached[1:]


def compute_capped_runaway(x):
    exponent = np.minimum(8 * (x[:, 0] - x[:, 1] + x[:, 2] - 1.35), 2.5)
    return 1 + 0.3 * x[:, 0] * x[:, 3] + 0.3 * np.exp(exponent)


@pytest.mark.quick_cases("1-0.94")
@pytest.mark.parametrize(("seed", "matern_error"), [(1, 0.94), (7, 0.66)])
def test_capped_exponential_is_predicted_as_well_as_by_matern_or_a_constant(seed, matern_error):
    runs, x = qmc.Sobol(4, seed=seed).random(64), qmc.Sobol(4, seed=99).random(1024)
    model, y = SmoothMTGP(4), compute_capped_runaway(x)
    model.observe(0, compute_capped_runaway(runs), runs)
    model.fit()
    assert np.std(model.mean(x) - y) < min(1.2 * matern_error, 1) * y.std()


def test_run_on_saturated_plateau_is_not_an_outlier():
    def simulate(x):
        return np.exp(np.minimum(12 * (x[:, 0] - 0.75), 2.4)) + 0.3 * x[:, 1]

    model, x = fit_model(simulate, 2, 32)
    assert np.sum(x[:, 0] > 0.95) in (1, 2)
    assert "lone" not in model.description
    assert model.mean(np.array([[1, 0.5]])) < 1.3 * np.exp(2.4)


@pytest.mark.slow
def test_distance_gets_a_square_warp_on_many_runs():
    def simulate(x):
        return np.abs(np.sum(x[:, :3] * np.exp(2j * np.pi * x[:, 3:].cumsum(axis=1)), axis=1))

    model, x = fit_model(simulate, 6, 8192)[0], np.random.default_rng(0).random((1000, 6))
    assert model.description.startswith("warp of power 2")
    assert np.std(model.mean(x) - simulate(x)) < 0.01 * simulate(x).std()
