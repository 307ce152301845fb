"""The public interface of `SmoothMTGP`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from redouble import FastMTGP, SmoothMTGP, SobolDesign

X = np.random.default_rng(0).random((200, 2))


def compute_smooth(x):
    return np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2


def sample_points(n, dimension=2, seed=1):
    return stats.qmc.Sobol(dimension, seed=seed).random(1 << (n - 1).bit_length())[:n]


def fit_model(function, n, dimension=2, **options):
    model, x = SmoothMTGP(dimension, **options), sample_points(n, dimension)
    model.observe(0, function(x), x)
    model.fit()
    return model


@pytest.fixture(scope="module")
def full_model():
    """Two tasks with a non-linear link, a warp, and inputs of every kind."""
    distributions = [stats.gumbel_r(), stats.uniform(), None, None]
    options = {"distributions": distributions, "integers": {2: 3}, "categories": {3: 2}}
    model = SmoothMTGP(4, 2, **options)
    for task, n in enumerate([60, 25]):
        x = sample_points(n, 4, seed=task)
        cells = np.floor(x[:, 2] * 3) / 9 + (x[:, 3] > 0.5) / 7
        cheap = np.sin(9 * x[:, 1]) + 0.1 * distributions[0].ppf(x[:, 0]) + cells
        y = np.exp(cheap) if task == 0 else 2 + np.cos(2 * cheap)
        y[3] = np.nan
        model.observe(task, y, x, noise=np.where(np.arange(n) % 2, np.nan, 1e-8))
    model.fit()
    return model


def test_a_loaded_model_is_identical(full_model, tmp_path):
    full_model.save(tmp_path / "model")
    loaded, x = SmoothMTGP.load(tmp_path / "model"), sample_points(20, 4, seed=5)
    assert loaded.hyperparameters() == json.loads(json.dumps(full_model.hyperparameters()))
    for task in range(2):
        assert_array_equal(loaded.mean(x, task), full_model.mean(x, task))
        assert_array_equal(
            loaded.predict(x, task).interval(), full_model.predict(x, task).interval()
        )
    assert loaded.integrate() == full_model.integrate()


def test_gradient_matches_finite_differences(full_model):
    x = 0.1 + 0.8 * sample_points(4, 4, seed=5)
    for task in range(2):
        steps = 1e-6 * np.eye(4)
        differences = [
            (full_model.mean(x + h, task) - full_model.mean(x - h, task)) / 2e-6 for h in steps
        ]
        assert_allclose(
            full_model.gradient(x, task), np.transpose(differences), rtol=1e-4, atol=1e-5
        )


def test_samples_have_the_posteriors_mean_and_covariance(full_model):
    x = sample_points(3, 4, seed=5)
    draws, covariance = full_model.sample(x, size=20_000, seed=0), full_model.covariance(x)
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(sd**2, full_model.predict(x).variance, rtol=1e-2)
    assert np.all(np.abs(draws.mean(axis=0) - full_model.mean(x)) < 0.1 * sd)
    assert np.all(np.abs(np.cov(draws.T) - covariance) < 0.1 * np.outer(sd, sd))
    assert_array_equal(draws, full_model.sample(x, size=20_000, seed=0))


def test_integral_matches_average_of_mean(full_model):
    x = sample_points(2**14, 4, seed=7)
    assert_allclose(
        full_model.integrals().mean, [full_model.mean(x, t).mean() for t in range(2)], rtol=1e-3
    )


def test_the_future_variance_falls_where_the_new_runs_are():
    model = fit_model(lambda x: np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1] + x[:, 0]), 20)
    left, right = X[X[:, 0] < 0.3], X[X[:, 0] > 0.8]
    new = [sample_points(30, seed=2) * [0.3, 1]]
    ratios = [
        model.future_variance(x, 0, new).mean() / model.predict(x).variance.mean()
        for x in (left, right)
    ]
    assert 10 * ratios[0] < ratios[1] < 1
    for future in (model.future_mean_variance, lambda _, f: model.future_integral_variance([1], f)):
        assert future(0, [sample_points(30, seed=2)]) < future(0, new) < future(0, [20])
        assert future(0, [2**20]) < future(0, [50]) < future(0, [20])
        assert future(0, [np.empty((0, 2))]) == pytest.approx(future(0, [20]))


def test_mean_supports_scipy_finite_differences():
    def compute_quadratic(x):
        u, v = x[:, 0] - 0.3, x[:, 1] - 0.6
        return 1 + u**2 + 2 * v**2 + 0.3 * u * v

    model = fit_model(compute_quadratic, 32)
    optimum = optimize.minimize(lambda x: model.mean(x)[0], [0.5, 0.5], bounds=[(0, 1)] * 2)
    assert_allclose(optimum.x, [0.3, 0.6], atol=1e-4)
    model = fit_model(lambda x: np.sin(2 * x[:, 0] * x[:, 1] + x[:, 0]), 64)
    differences = optimize.approx_fprime([0.5, 0.5], lambda x: model.mean(x)[0])
    assert_allclose(differences, model.gradient([0.5, 0.5])[0], atol=2e-3)


@pytest.mark.parametrize("unit", [-1, 1e-170, -1e170])
def test_results_are_the_same_in_any_units(unit):
    def compute_output(x):
        return np.exp(2 * compute_smooth(x)) + np.abs(x[:, 1] - 0.3)

    unscaled, scaled = (
        fit_model(compute_output, 24),
        fit_model(lambda x: unit * compute_output(x), 24),
    )
    ends = np.sort(np.divide(scaled.predict(X).interval(), unit), axis=0)
    assert_allclose(ends, unscaled.predict(X).interval(), rtol=1e-6)
    assert scaled.integrate().mean / unit == pytest.approx(unscaled.integrate().mean, rel=1e-6)


def test_missing_values_do_not_affect_other_outputs():
    def compute_outputs(x):
        return np.column_stack([compute_smooth(x), np.where(x[:, 0] > 0.7, np.nan, x[:, 1])])

    model = fit_model(compute_outputs, 24)
    assert_array_equal(model.mean(X)[:, 0], fit_model(compute_smooth, 24).mean(X))
    assert model.gradient(X).shape == (200, 2, 2)
    assert_array_equal(
        np.isnan(model.cross_validate().mean), np.isnan(compute_outputs(sample_points(24)))
    )


def test_constant_output_skips_fitting():
    model = FastMTGP(SobolDesign(2, seed=0), trend="auto", warp="auto")
    model.observe(0, np.full(16, 0.3))
    assert model.fit().stop_reason == "nothing_to_fit"
    assert_array_equal(model.mean(X), 0.3)
    assert model.integrate().interval() == (0.3, 0.3)


def test_options_ignored_with_trend_warn():
    with pytest.warns(UserWarning, match="no effect with a trend"):
        FastMTGP(SobolDesign(2), trend="auto", smoothness=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SmoothMTGP(2, integers={2: 3}), "A position in integers"),
        (lambda: SmoothMTGP(2, integers={0: 3}, categories={0: 2}), "both an integer and"),
        (lambda: SmoothMTGP(2).observe(0, [1, 2], X[:3]), "3 points, but y has 2"),
        (lambda: SmoothMTGP(2).observe(0, [1, 2], X[:2], noise=[1, -1]), "at least 0"),
        (lambda: SmoothMTGP(1, distributions=[stats.norm()]).observe(0, [1], [1.2]), "unit cube"),
        (
            lambda: SmoothMTGP(2).restore(SmoothMTGP(3).hyperparameters()),
            "describe 2 inputs",
        ),
        (lambda: FastMTGP(SobolDesign(2)).gradient(X), "Only SmoothMTGP"),
    ],
)
def test_invalid_arguments_raise_specific_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_log_warped_fast_model_accepts_any_future_point_count():
    design, rng = SobolDesign(2, seed=0), np.random.default_rng(0)
    model = FastMTGP(design, warp="log")
    model.observe(0, np.exp(design.points(0, 0, 16).sum(axis=1)))
    model.fit()
    x = rng.random((4, 2))
    few, many = (model.future_variance(x, 0, [rng.random((n, 2))]) for n in (3, 19))
    assert np.all(many < few) and np.all(few <= model.predict(x).variance * (1 + 1e-9))


def test_a_design_supplies_the_points_as_for_a_fast_model_with_a_trend(tmp_path):
    design = SobolDesign(2, seed=0)
    model, expected = SmoothMTGP(2, warp=None, design=design), FastMTGP(design, trend="auto")
    for candidate in (model, expected):
        candidate.observe(0, compute_smooth(design.points(0, 0, 16)))
        candidate.fit()
    model.save(tmp_path / "model.npz")
    loaded = SmoothMTGP.load(tmp_path / "model.npz")
    assert loaded.hyperparameters() == expected.hyperparameters()
    assert_array_equal(loaded.future_variance(X, 0, [32]), expected.future_variance(X, 0, [32]))
    with pytest.raises(ValueError, match="no design"):
        SmoothMTGP(2).observe(0, [1.0])
