"""`FastMTGP` with a trend and a warp, on functions whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from redouble import FastMTGP, LatticeDesign, SobolDesign

X = np.random.default_rng(0).random((500, 2))
COEFFICIENTS = np.array([0.9, 0.5])
AUTO = {"trend": "auto", "warp": "auto"}


def compute_smooth(x):
    return np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2


def compute_lognormal(x):
    return np.exp(stats.norm.ppf(x) @ COEFFICIENTS)


def compute_jump(x):
    return np.exp(x[:, 0] + x[:, 1]) * (x[:, 0] < 0.62) * (x[:, 1] < 0.41)


def fit_model(functions, sizes, *, design=None, **options):
    design = design or SobolDesign(2, len(sizes), seed=3)
    model = FastMTGP(design, **options)
    for task, (function, n) in enumerate(zip(functions, sizes, strict=True)):
        model.observe(task, function(design.points(task, 0, n)))
    model.fit()
    return model


def compute_error(model, function, x=X):
    return np.linalg.norm(model.mean(x) - function(x)) / np.linalg.norm(function(x))


def is_covered(integral, value):
    low, high = integral.interval(0.99)
    return low <= value <= high


@pytest.mark.quick_cases("design0")
@pytest.mark.parametrize("design", [SobolDesign(2, 2, seed=3), LatticeDesign(2, 2, seed=3)])
def test_trend_reduces_error_of_smooth_function(design):
    tasks = ([lambda x: 0.8 * compute_smooth(x) + x[:, 0], compute_smooth], (128, 32))
    model = fit_model(*tasks, design=design, **AUTO)
    assert (
        compute_error(model, compute_smooth)
        < compute_error(fit_model(*tasks, design=design), compute_smooth) / 15
    )
    assert is_covered(model.integrate(), (1 - np.cos(3)) / 3 + 1 / 6)


@pytest.mark.slow
def test_trend_barely_increases_error_of_discontinuous_function():
    x = np.random.default_rng(0).random((8000, 2))  # few points near the jump dominate the error

    def compute_ratio(seed):
        design = SobolDesign(2, seed=seed)
        with_trend, without_trend = (
            fit_model([compute_jump], [512], design=design, **options) for options in (AUTO, {})
        )
        return compute_error(with_trend, compute_jump, x) / compute_error(
            without_trend, compute_jump, x
        )

    assert np.median([compute_ratio(seed) for seed in range(5)]) < 1.1


@pytest.mark.parametrize("trend", ["auto", None])
def test_a_warped_integral_is_the_mean_and_not_the_median(trend):
    model = fit_model(
        [compute_lognormal], [256], trend=trend, warp="auto", distributions=[stats.norm()] * 2
    )
    mean = np.exp(COEFFICIENTS @ COEFFICIENTS / 2)  # the exponential of the mean logarithm is 1
    assert model.description.startswith("log warp")
    assert model.integrate().mean == pytest.approx(mean, rel=1e-3 if trend else 0.1)
    assert is_covered(model.integrate(), mean)
    assert (model.predict(X).interval()[0] > 0).all()


@pytest.mark.parametrize("late_value", [0.0, -3.0])
def test_log_warp_accepts_later_nonpositive_value(late_value):
    model = fit_model(
        [compute_lognormal], [32], trend="auto", warp="log", distributions=[stats.norm()] * 2
    )
    later_y = compute_lognormal(model.design.points(0, 32, 64))
    later_y[later_y.argmin()] = late_value
    model.observe(0, later_y)
    assert np.isfinite(model.predict(X).variance).all()
    model.fit()
    assert np.median(np.abs(model.mean(X) / compute_lognormal(X) - 1)) < 0.3
    assert np.isfinite(model.integrate().interval()).all()


@pytest.mark.quick_cases("1e-12")
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_results_do_not_depend_on_units(unit):
    def compute_output(x):
        return 2 + np.abs(x[:, 0] - 0.3) + compute_smooth(x)

    unscaled = fit_model([compute_output], [64], **AUTO).predict(X)
    scaled = fit_model([lambda x: unit * compute_output(x)], [64], **AUTO).predict(X)
    assert_allclose(scaled.mean / unit, unscaled.mean, rtol=1e-5)
    assert_allclose(scaled.variance / unit**2, unscaled.variance, rtol=1e-2)


def test_noise_is_estimated_and_included_in_intervals():
    random = np.random.default_rng(1)

    def compute_noisy(x):
        return compute_smooth(x) + random.normal(0, 0.1, len(x))

    model = fit_model([compute_noisy], [256], **AUTO)
    (low, high), y = model.predict(X).interval(), compute_noisy(X)
    assert model.noise_variance[0] == pytest.approx(0.01, rel=0.35)
    assert 0.9 < np.mean((low <= y) & (y <= high)) < 0.99
    assert compute_error(model, compute_smooth) < 0.05


def test_pure_noise_task_does_not_degrade_target():
    def sample_noise(x):
        return np.random.default_rng(2).normal(size=len(x))

    model = fit_model([sample_noise, compute_smooth], [128, 32], **AUTO)
    assert compute_error(model, compute_smooth) < 1e-2
    assert abs(model.task_correlation[0, 1]) < 0.3


def test_failures_raise_variance_only_in_their_region():
    model = fit_model([lambda x: np.where(x[:, 0] > 0.7, np.nan, compute_smooth(x))], [128], **AUTO)
    safe, failed = X[X[:, 0] < 0.65], X[X[:, 0] > 0.9]
    assert compute_error(model, compute_smooth, safe) < 1e-3
    assert model.predict(failed).variance.mean() > 10 * model.predict(safe).variance.mean()


@pytest.mark.parametrize("sizes", [(1, 1), (2, 0), (0, 4), (64, 1), (64, 2)])
def test_few_runs_stay_finite_and_uncertain(sizes):
    model = fit_model([lambda x: np.cos(5 * x[:, 1]), compute_smooth], sizes, **AUTO)
    prediction = model.predict(X)
    assert np.isfinite(prediction.mean).all()
    assert prediction.variance.mean() > 0.1 * np.mean((prediction.mean - compute_smooth(X)) ** 2)


def test_each_output_gets_its_own_warp():
    def compute_outputs(x):
        return np.column_stack([compute_lognormal(x), stats.norm.ppf(x).sum(axis=1)])

    model = fit_model([compute_outputs], [64], **AUTO, distributions=[stats.norm()] * 2)
    assert model.description.startswith("log warp on 1 of 2")
    assert_allclose(model.integrate().mean, [np.exp(COEFFICIENTS @ COEFFICIENTS / 2), 0], atol=5e-3)


@pytest.mark.slow
def test_runs_beyond_dense_limit_reduce_error():
    def compute_square_wave(x):
        return compute_smooth(x) + 0.2 * np.sign(np.sin(150 * x[:, 0]))

    sizes = 4096, 16384
    fewer, more = (
        compute_error(fit_model([compute_square_wave], [n], **AUTO), compute_square_wave)
        for n in sizes
    )
    assert more < 0.75 * fewer


def test_future_variance_falls_only_with_informative_task():
    def compute_oscillation(x):
        return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])

    def compute_gain(cheap):
        model = fit_model([cheap, compute_oscillation], [32, 32], **AUTO)
        return 1 - model.future_mean_variance(1, [128, 32]) / model.future_mean_variance(
            1, [32, 32]
        )

    assert compute_gain(compute_oscillation) > 0.5 > 0.1 > compute_gain(compute_smooth) >= 0


@pytest.mark.slow
def test_integral_interval_includes_tail_uncertainty():
    def compute_integrand(x):
        z = stats.norm.ppf(x)
        return np.exp(z @ COEFFICIENTS + 0.5 * np.sin(2 * z[:, 1]))

    second_factor = stats.norm.expect(
        lambda z: np.exp(COEFFICIENTS[1] * z + 0.5 * np.sin(2 * z)), lb=-9, ub=9
    )
    options = {**AUTO, "distributions": [stats.norm()] * 2}
    designs = [SobolDesign(2, seed=seed) for seed in range(8)]
    models = [fit_model([compute_integrand], [128], design=design, **options) for design in designs]
    mean = np.exp(COEFFICIENTS[0] ** 2 / 2) * second_factor
    assert sum(is_covered(model.integrate(), mean) for model in models) >= 7
