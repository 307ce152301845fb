"""The default model beyond the dense solver's size limit, with that limit scaled down."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from redouble import SmoothMTGP

INPUTS = {"distributions": [stats.uniform(), stats.norm(), None], "integers": {2: 4}}


def simulate(x, task):
    count = np.floor(4 * x[:, 2])
    coarse = np.sin(7 * x[:, 0]) + 0.3 * count * np.tanh(stats.norm.ppf(x[:, 1])) + x[:, 0] ** 3
    return coarse + task * (0.2 * coarse + 0.3 * x[:, 0] ** 2)


def build_observed_model():
    """Return a model of two tasks, with a known variance for each run and some failed runs."""
    model, rng = SmoothMTGP(3, 2, warp=None, **INPUTS), np.random.default_rng(0)
    for task, n in enumerate([700, 20]):
        x, variances = rng.random((n, 3)), rng.uniform(1e-5, 1e-4, n)
        y = simulate(x, task) + np.sqrt(variances) * rng.standard_normal(n)
        y[5::100] = np.nan
        model.observe(task, y, x, variances)
    return model


@pytest.fixture(scope="module")
def dense():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("redouble.gp.ensemble.constants.PILOT_RUNS", 64)
        patch.setattr("redouble.gp.ensemble.constants.FIT_RUNS", 200)
        model = build_observed_model()
        model.fit()
    return model


@pytest.fixture(params=[16, 512], ids=["few basis functions", "many"])
def patched(request, dense, monkeypatch):
    monkeypatch.setattr("redouble.gp.ensemble.constants.DENSE_RUNS", 100)
    monkeypatch.setattr("redouble.gp.solvers.patches.solver._PATCH_SIZES", {1: 250})
    monkeypatch.setattr("redouble.gp.solvers.patches.inducing._BASIS_SIZE", request.param)
    model = build_observed_model()
    model.restore(dense.hyperparameters())
    return model


X = np.random.default_rng(1).random((200, 3))


def test_patch_solver_matches_dense_within_posterior_sd(dense, patched):
    for predict in (lambda m: m.predict(X, 0), lambda m: m.predict(X, 1), lambda m: m.integrate()):
        expected, actual = predict(dense), predict(patched)
        assert 0 < np.mean((actual.mean - expected.mean) ** 2 / expected.variance) < 1
        assert np.median(actual.variance / expected.variance) == pytest.approx(1.4, abs=0.6)
    differences = np.abs(patched.cross_validate(0).mean - dense.cross_validate(0).mean)
    assert np.isnan(differences).sum() == 7 and np.nanmedian(differences) < 1e-3


def test_gradient_is_exact_and_mean_is_constant_within_integer_cells(patched):
    for point in X[:5]:
        steps = 1e-6 * np.eye(3)
        differences = [
            (patched.mean(point + step) - patched.mean(point - step))[0] / 2e-6 for step in steps
        ]
        assert_allclose(patched.gradient(point)[0], differences, atol=1e-5)
    centred = np.column_stack([X[:, :2], (np.floor(4 * X[:, 2]) + 0.5) / 4])
    assert_array_equal(patched.mean(centred), patched.mean(X))


def test_patch_model_supports_saving_sampling_and_lookahead(patched, tmp_path):
    patched.save(tmp_path / "model.npz")
    prediction = patched.predict(X)
    assert_array_equal(SmoothMTGP.load(tmp_path / "model.npz").mean(X), prediction.mean)
    assert_allclose(
        patched.sample(X[:9], size=4000, seed=0).var(axis=0), prediction.variance[:9], rtol=0.1
    )
    assert np.all(
        patched.future_variance(X, 1, [X[:0], X[:20]]) <= prediction.variance * (1 + 1e-9)
    )


def test_detail_that_a_subset_fits_as_noise_is_resolved(monkeypatch):
    sizes = {"PILOT_RUNS": 48, "FIT_RUNS": 96, "MIXTURE_RUNS": 200, "NEIGHBOURHOOD_SIZE": 128}
    for name, value in sizes.items():
        monkeypatch.setattr(f"redouble.gp.ensemble.constants.{name}", value)

    def simulate_ripples(x):
        return np.exp(x[:, 0] * x[:, 1]) + 0.01 * np.sin(50 * x[:, 0]) * np.cos(45 * x[:, 1])

    x, model = np.random.default_rng(0).random((1500, 2)), SmoothMTGP(2)
    model.observe(0, simulate_ripples(x), x)
    model.fit()
    assert (
        np.std(model.mean(X[:, :2]) - simulate_ripples(X[:, :2])) < 0.001
    )  # the ripples' sd is 0.005
