"""The structures that `SmoothMTGP` learns: terms, inputs, links, noise and outliers."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from redouble import FastMTGP, SmoothMTGP, SobolDesign


def sample_uniform(n, dimension, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def fit_model(functions, sizes, dimension, **options):
    design, model = (
        SobolDesign(dimension, len(sizes), seed=2),
        SmoothMTGP(dimension, len(sizes), **options),
    )
    for task, (function, n) in enumerate(zip(functions, sizes, strict=True)):
        x = design.points(task, 0, n)
        model.observe(task, function(x), x)
    model.fit()
    return model


def compute_relative_error(model, function):
    x = sample_uniform(1000, model.dimension)
    return np.sqrt(np.mean((model.mean(x) - function(x)) ** 2)) / function(x).std()


def compute_coverage(model, x, y):
    low, high = model.predict(x).interval()
    return np.mean((low <= y) & (y <= high))


def simulate_smooth(x):
    return 3 + np.sin(3 * x[:, 0]) + x[:, 0] * np.cos(2 * x[:, 1] + x[:, 0])


def test_sparse_polynomial_is_recovered_exactly():
    def simulate_products(x):
        return np.sum((x[:, 1:] - 0.5) * (x[:, :-1] - 0.5), axis=1)

    assert (
        compute_relative_error(fit_model([simulate_products], [64], 10), simulate_products) < 1e-8
    )


def test_power_law_is_recovered_from_few_runs():
    def simulate_power_law(x):
        a, b, c, d = (0.2 + x).T
        return a**1.5 * np.sqrt(b) / (c * d**2)

    assert (
        compute_relative_error(fit_model([simulate_power_law], [32], 4), simulate_power_law) < 1e-2
    )


@pytest.mark.slow
def test_active_inputs_are_found_among_200():
    def simulate_sparse(x):
        return np.sin(4 * x[:, 17] + x[:, 150]) + 2 * x[:, 60] * x[:, 199] ** 2 + np.exp(x[:, 101])

    model, x = fit_model([simulate_sparse], [128], 200), sample_uniform(500, 200)
    assert compute_relative_error(model, simulate_sparse) < 1e-2
    assert compute_coverage(model, x, simulate_sparse(x)) > 0.85


def test_nonlinear_link_is_learned():
    def simulate_cheap(x):
        return np.sin(8 * np.pi * x[:, 0])

    def simulate_fine(x):
        return (x[:, 0] - np.sqrt(2)) * simulate_cheap(x) ** 2

    model = fit_model([simulate_cheap, simulate_fine], [64, 16], 1)
    assert "non-linear link" in model.description
    assert compute_relative_error(model, simulate_fine) < 0.1


@pytest.mark.parametrize(
    "simulate_useless", [lambda x: 0 * x[:, 0], lambda x: sample_uniform(len(x), 1, 5)[:, 0]]
)
def test_uninformative_task_does_not_increase_error(simulate_useless):
    def simulate_failure(x):
        return np.full(len(x), np.nan)

    errors = [
        compute_relative_error(
            fit_model([simulate_cheap, simulate_smooth], [64, 32], 2), simulate_smooth
        )
        for simulate_cheap in (simulate_useless, simulate_failure)
    ]
    assert errors[0] < 2 * errors[1]


def test_intervals_follow_heteroscedastic_noise():
    rng = np.random.default_rng(3)

    def simulate_noisy(x):
        return simulate_smooth(x) + (0.005 + 0.3 * x[:, 0] ** 3) * rng.normal(size=len(x))

    model, x = fit_model([simulate_noisy], [256], 2), sample_uniform(4000, 2)
    low_noise, high_noise = x[x[:, 0] < 0.2], x[x[:, 0] > 0.8]
    assert all(
        0.88 < compute_coverage(model, part, simulate_noisy(part)) < 0.995
        for part in (low_noise, high_noise)
    )
    assert np.sqrt(model.predict(low_noise).variance.mean()) < 0.015


def test_runs_are_weighted_by_known_variance():
    x, sds = sample_uniform(60, 2, seed=1), np.resize([1e-4, 0.5], 60)
    y = simulate_smooth(x) + sds * np.random.default_rng(2).normal(size=60)
    model = SmoothMTGP(2)
    model.observe(0, y, x, noise=sds**2)
    assert compute_relative_error(model, simulate_smooth) < 0.01


@pytest.mark.quick_cases("32-7-10", "32-0-1e+50")
@pytest.mark.parametrize(
    ("n", "run", "factor"), [(32, 7, 10), (32, 20, 0.1), (32, 0, 1e50), (320, 300, 1.1)]
)
def test_outlier_is_interpolated_and_affects_only_its_neighbourhood(n, run, factor):
    def simulate_corrupted(x):
        return simulate_smooth(x) * np.where(np.arange(len(x)) == run, factor, 1)

    x, model = sample_uniform(n, 2, seed=1), SmoothMTGP(2)
    model.observe(0, simulate_corrupted(x), x)
    loo = model.cross_validate()
    x_test, radius = sample_uniform(1000, 2), np.sort(np.linalg.norm(x - x[run], axis=1))[1]
    far = x_test[np.linalg.norm(x_test - x[run], axis=1) > radius]
    assert (
        np.sqrt(np.mean((model.mean(far) - simulate_smooth(far)) ** 2))
        < 0.01 * simulate_smooth(far).std()
    )
    assert model.mean(x[run]) == pytest.approx(simulate_corrupted(x)[run])
    assert model.list_outliers() == [run]
    assert abs(simulate_corrupted(x)[run] - loo.mean[run]) > 20 * np.sqrt(loo.variance[run])


def test_mean_is_constant_within_integer_and_category_cells():
    def simulate_discrete(x):
        stages, kind = np.floor(5 * x[:, 1]), (3 * x[:, 2]).astype(int)
        return np.exp(-x[:, 0] * (2 + stages) / 4) * np.array([1.0, 1.6, 0.7])[kind]

    model = fit_model([simulate_discrete], [64], 3, integers={1: 5}, categories={2: 3})
    assert compute_relative_error(model, simulate_discrete) < 1e-2
    assert model.mean([0.3, 0.21, 0.68]) == model.mean([0.3, 0.39, 1.0])


def test_exact_and_noisy_replicates_are_used():
    x = np.repeat(sample_uniform(12, 1, seed=1), 8, axis=0)
    exact, noisy = SmoothMTGP(1), SmoothMTGP(1)
    exact.observe(0, np.sin(4 * x[:, 0]), x)
    noisy.observe(0, np.sin(4 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 96), x)
    assert compute_relative_error(exact, lambda x: np.sin(4 * x[:, 0])) < 0.01
    assert_array_equal(*exact.cross_validate().mean[:2])
    assert noisy.noise_variance[0] == pytest.approx(0.05**2, rel=0.4)


def test_runs_outside_the_bounds_reduce_error_inside():
    x = 1.6 * sample_uniform(48, 2, seed=1) - 0.3
    inside, models = np.all((x > 0) & (x < 1), axis=1), [SmoothMTGP(2), SmoothMTGP(2)]
    models[0].observe(0, simulate_smooth(x), x)
    models[1].observe(0, simulate_smooth(x[inside]), x[inside])
    assert (
        compute_relative_error(models[0], simulate_smooth)
        < compute_relative_error(models[1], simulate_smooth) / 2
    )


@pytest.mark.slow
def test_later_runs_do_not_flip_the_warp():
    def function(x):
        z = stats.norm.ppf(x)
        return np.exp(z @ [0.9, 0.5, 0.3] + 0.3 * np.sin(2 * z[:, 1])) - 0.03

    design, x, means = SobolDesign(3, seed=5), sample_uniform(1000, 3), []
    for sign in (1, -1):
        model = FastMTGP(design, trend="auto", warp="auto", distributions=[stats.norm()] * 3)
        for start, stop in ((0, 256), (256, 512)):
            model.observe(0, sign * function(design.points(0, start, stop)))
            model.fit()
        means.append(sign * model.mean(x))
    assert_array_equal(*means)
    assert np.linalg.norm(means[0] - function(x)) < 1e-3 * np.linalg.norm(function(x))


@pytest.mark.slow
@pytest.mark.parametrize("warp", ["auto", None])
def test_kink_is_not_fitted_as_noise(warp):
    def simulate_kink(x):
        return 1 + x[:, 0] + np.abs(x[:, 0] - x[:, 1] ** 2)

    assert (
        compute_relative_error(fit_model([simulate_kink], [256], 2, warp=warp), simulate_kink)
        < 0.025
    )


def test_repeated_refits_do_not_extend_the_warp():
    x = np.random.default_rng(0).random((10, 2))
    model = SmoothMTGP(2, warp="log")
    model.observe(0, np.exp(3 * x[:, 0] + np.sin(2 * x[:, 1])), x)
    for _ in range(30):
        model.fit()
    restored = SmoothMTGP(2, warp="log")
    restored.observe(0, np.exp(3 * x[:, 0] + np.sin(2 * x[:, 1])), x)
    restored.restore(model.hyperparameters())
    np.testing.assert_allclose(restored.mean(x / 2), model.mean(x / 2))
