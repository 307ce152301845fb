"""The reduced basis, against the functions that made its runs."""

import json

import numpy as np
import pytest
from scipy.stats import qmc

from redouble.gp.multioutput import constants
from redouble.gp.multioutput.model import ReducedMTGP
from redouble.gp.multioutput.warps import build_warps

TIMES = np.linspace(0, 6, 40)
TEST_POINTS = np.random.default_rng(1).random((200, 2))


def simulate_ringing(x):
    return np.exp(-(0.1 + 0.3 * x[:, :1]) * TIMES) * np.cos((1 + 0.4 * x[:, 1:]) * TIMES)


def sample_points(n, seed=0):
    return qmc.Sobol(2, seed=seed).random(n)


def compute_error(model, truth, task=None):
    return np.sqrt(np.mean((model.mean(TEST_POINTS, task) - truth) ** 2) / truth.var(axis=0).mean())


def compute_coverage(prediction, truth):
    low, high = prediction.interval(0.95)
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def fitted_model():
    return ReducedMTGP([sample_points(32)], [simulate_ringing(sample_points(32))])


def test_curve_is_accurate_and_constant_entry_is_exact(fitted_model):
    prediction = fitted_model.outputs.predict(TEST_POINTS)
    assert compute_error(fitted_model.outputs, simulate_ringing(TEST_POINTS)) < 2e-3
    assert compute_coverage(prediction, simulate_ringing(TEST_POINTS)) > 0.9
    assert np.all(prediction.mean[:, 0] == 1)
    assert not prediction.variance[:, 0].any()


def test_selected_outputs_match_the_full_prediction(fitted_model):
    full, selected = (
        fitted_model.outputs.predict(TEST_POINTS),
        fitted_model.outputs.select([30, 7]).predict(TEST_POINTS),
    )
    np.testing.assert_allclose(selected.mean, full.mean[:, [30, 7]], atol=1e-12)
    np.testing.assert_allclose(selected.variance, full.variance[:, [30, 7]], rtol=1e-6)
    np.testing.assert_allclose(selected.factor, full.factor[:, [30, 7]], atol=1e-12)


def test_output_covariance_matches_the_errors(fitted_model):
    prediction = fitted_model.outputs.predict(TEST_POINTS)
    errors, factor = prediction.mean - simulate_ringing(TEST_POINTS), prediction.factor
    assert np.all((factor**2).sum(axis=2) <= prediction.variance * (1 + 1e-9))
    # Adjacent entries have correlated errors, so their difference has a far smaller variance.
    predicted_variance = ((factor[:, 20] - factor[:, 21]) ** 2).sum(axis=1).mean()
    assert predicted_variance < 0.3 * prediction.variance[:, 20].mean()
    assert 0.1 < np.mean((errors[:, 20] - errors[:, 21]) ** 2) / predicted_variance < 5


def test_the_covariance_between_points_has_the_variance_on_its_diagonal(fitted_model):
    selected = fitted_model.outputs.select([5, 25])
    covariance = selected.covariance(TEST_POINTS[:6], 0, TEST_POINTS[:6], 0)
    np.testing.assert_allclose(
        covariance.diagonal().T, selected.predict(TEST_POINTS[:6]).variance, rtol=0.02
    )


def test_gradient_matches_finite_differences(fitted_model):
    model, x, step = fitted_model.outputs, TEST_POINTS[:20], 1e-4 * np.eye(2)
    differences = [(model.mean(x + offset) - model.mean(x - offset)) / 2e-4 for offset in step]
    np.testing.assert_allclose(model.gradient(x), np.stack(differences, axis=1), atol=1e-4)


def test_integral_covers_the_truth_and_narrows_with_more_runs(fitted_model):
    model = fitted_model.outputs
    integral, truth = (
        model.integrate([1.0]),
        simulate_ringing(sample_points(2**15, seed=3)).mean(axis=0),
    )
    assert np.all(np.abs(integral.mean - truth) <= 4 * np.sqrt(integral.variance) + 1e-6)
    assert np.sqrt(integral.variance.max()) < 1e-3
    assert model.future_integral_variance([1.0], (64,)).sum() < integral.variance.sum()
    assert model.future_mean_variance(0, (64,)).sum() < model.future_mean_variance(0, (32,)).sum()


def test_saved_arrays_make_a_model_independent_of_every_constant(fitted_model, monkeypatch):
    hyperparameters = json.loads(json.dumps(fitted_model.hyperparameters()))
    expected = fitted_model.outputs.predict(TEST_POINTS)
    restored = ReducedMTGP([sample_points(32)], [simulate_ringing(sample_points(32))])
    restored.restore(hyperparameters)
    np.testing.assert_array_equal(restored.outputs.predict(TEST_POINTS).variance, expected.variance)
    for name in filter(str.isupper, dir(constants)):
        monkeypatch.setattr(constants, name, None)
    restored.restore(hyperparameters, fitted_model.arrays())
    np.testing.assert_array_equal(
        restored.outputs.predict(TEST_POINTS).interval(), expected.interval()
    )
    with pytest.raises(ValueError, match="not this model's"):
        ReducedMTGP([sample_points(32)], [simulate_ringing(sample_points(32))[:, :9]]).restore(
            hyperparameters
        )


def test_variance_includes_the_truncation_error(monkeypatch):
    monkeypatch.setattr(constants, "MAX_COMPONENTS", 2)
    model = ReducedMTGP([sample_points(32)], [simulate_ringing(sample_points(32))]).outputs
    prediction = model.predict(TEST_POINTS)
    assert compute_error(model, simulate_ringing(TEST_POINTS)) > 0.05
    assert (
        0.6
        < np.mean((prediction.mean - simulate_ringing(TEST_POINTS)) ** 2)
        / prediction.variance.mean()
        < 1.6
    )


@pytest.mark.parametrize("scale", [1e-200, -1e200])
def test_a_decay_over_many_decades_gets_a_logarithm_at_any_scale(scale):
    def simulate_decay(x):
        return scale * np.exp(-(1 + 4 * x[:, :1]) * TIMES - x[:, 1:])

    prediction = ReducedMTGP(
        [sample_points(16)], [simulate_decay(sample_points(16))]
    ).outputs.predict(TEST_POINTS)
    np.testing.assert_allclose(prediction.mean, simulate_decay(TEST_POINTS), rtol=1e-3)
    low, high = prediction.interval()
    assert np.all(np.isfinite(low) & (low < high))


@pytest.mark.parametrize("power", constants.POWERS)
def test_warp_is_invertible_everywhere(power):
    random = np.random.default_rng(0)
    y = np.exp(3 * random.normal(size=(30, 4))) * [1, -1, 1, 1] - [0, 0, 1, 0]
    y[0, 3] = 0
    warps, z = build_warps(y, power), random.normal(0, 10, (200, 4))
    np.testing.assert_allclose(warps.inverse(warps.forward(y)), y, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(warps.forward(warps.inverse(z)), z, rtol=1e-6, atol=1e-6)
    differences = (warps.inverse(z + 1e-5) - warps.inverse(z - 1e-5)) / 2e-5
    np.testing.assert_allclose(warps.compute_derivative(z), differences, rtol=1e-4, atol=1e-9)


def test_an_interval_is_smooth_along_a_curve_that_crosses_zero():
    times = np.linspace(0, 10, 41)

    def simulate_oscillator(x, bias):
        s, k, m = (np.array([0.5, 0.05, 0.5]) + x * [1.5, 0.45, 1.5]).T[:, :, None]
        return s * np.exp(-k * times * (1 + bias)) * np.cos(np.sqrt(m) * times * (1 + 0.3 * bias))

    coarse, fine = qmc.Sobol(3, seed=4).random(32), qmc.Sobol(3, seed=54).random(8)
    model = ReducedMTGP(
        [coarse, fine], [simulate_oscillator(coarse, 0.1), simulate_oscillator(fine, 0)]
    )
    model.fit(max_steps=5)
    low, high = model.outputs.predict(np.array(list(np.ndindex(2, 2, 2)), float)).interval()
    widths = high - low
    assert np.all(widths[:, 1:-1] < 1.2 * np.maximum(widths[:, :-2], widths[:, 2:]))


def test_each_curve_of_a_basis_has_one_warp():
    x = sample_points(16)
    decay = np.exp(-(1 + 4 * x[:, :1]) * TIMES[1:9] - x[:, 1:])
    model = ReducedMTGP([x], [np.hstack([decay, simulate_ringing(x)])], curves=[0] * 8 + [1] * 40)
    model.fit(max_steps=5)
    assert model.hyperparameters()["powers"] == [0] * 8 + [1] * 40


def test_missing_entries_widen_only_their_outputs_intervals(fitted_model):
    x, y, truth = (
        sample_points(32),
        simulate_ringing(sample_points(32)),
        simulate_ringing(TEST_POINTS),
    )
    y[x[:, 0] > 0.7, 30:], y[:, 39], y[3] = np.nan, np.nan, np.nan
    model = ReducedMTGP([x], [y]).outputs
    assert compute_error(model.select(range(30)), truth[:, :30]) < 3e-3
    prediction, is_in_gap = model.predict(TEST_POINTS), TEST_POINTS[:, 0] > 0.8
    assert (
        prediction.variance[is_in_gap, 35].mean() > 5 * prediction.variance[~is_in_gap, 35].mean()
    )
    assert (
        compute_coverage(model.select(range(30, 39)).predict(TEST_POINTS), truth[:, 30:39]) > 0.85
    )
    assert np.isnan(prediction.mean[:, 39]).all()
    np.testing.assert_array_equal(np.isnan(model.cross_validate().mean), np.isnan(y))


def test_runs_are_weighted_by_their_standard_errors():
    x, random = sample_points(64), np.random.default_rng(0)
    sd = np.where(np.arange(64) % 3, 0.002, 0.2)[:, None] * np.ones(40)
    y = simulate_ringing(x) + sd * random.normal(size=sd.shape)
    weighted, unweighted = ReducedMTGP([x], [y], [sd]).outputs, ReducedMTGP([x], [y]).outputs
    assert compute_error(weighted, simulate_ringing(TEST_POINTS)) < 0.3 * compute_error(
        unweighted, simulate_ringing(TEST_POINTS)
    )
    assert compute_coverage(weighted.predict(TEST_POINTS), simulate_ringing(TEST_POINTS)) > 0.85


def test_intervals_have_nominal_coverage_under_uniform_noise():
    random = np.random.default_rng(0)

    def simulate_noisy(x):
        return x[:, :1] * TIMES[1:9] + random.uniform(-1, 1, (len(x), 8))

    model = ReducedMTGP([sample_points(128)], [simulate_noisy(sample_points(128))]).outputs
    # Matching the variance of uniform noise would give a coverage of 100%.
    assert 0.9 < compute_coverage(model.predict(TEST_POINTS), simulate_noisy(TEST_POINTS)) < 0.98


def test_cheap_task_reduces_error_and_unobserved_task_has_high_variance():
    def simulate_fine(x):
        return 1.1 * simulate_ringing(x) + 0.02 * x[:, :1] * TIMES

    coarse_x, fine_x, empty_x = sample_points(32), sample_points(8, seed=1), np.zeros((0, 2))
    multitask = ReducedMTGP(
        [coarse_x, fine_x, empty_x],
        [simulate_ringing(coarse_x), simulate_fine(fine_x), simulate_fine(empty_x)],
    ).outputs
    single_task = ReducedMTGP([fine_x], [simulate_fine(fine_x)]).outputs
    assert compute_error(multitask, simulate_fine(TEST_POINTS), 1) < 0.3 * compute_error(
        single_task, simulate_fine(TEST_POINTS)
    )
    assert compute_coverage(multitask.predict(TEST_POINTS, 1), simulate_fine(TEST_POINTS)) > 0.85
    assert (
        multitask.predict(TEST_POINTS, 2).variance.mean()
        > 0.3 * simulate_fine(TEST_POINTS).var(axis=0).mean()
    )
    assert multitask.task_correlation[0, 1] > 0.8


@pytest.mark.parametrize("run_count", [1, 2, 3])
def test_very_few_runs_give_wide_intervals(run_count):
    x = sample_points(4)[:run_count]
    model = ReducedMTGP([x], [simulate_ringing(x)[:, 1:]]).outputs
    assert compute_coverage(model.predict(TEST_POINTS), simulate_ringing(TEST_POINTS)[:, 1:]) > 0.6
    assert np.isfinite(model.integrate([1.0]).variance).all()
