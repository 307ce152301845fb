import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from redouble import DenseMTGP, FastMTGP, LatticeDesign, SobolDesign
from support.dense_gp import observe_tasks, sample_values

DESIGN = SobolDesign(2, 2, seed=0)
X = [[0.2, 0.7]]


@pytest.fixture
def model():
    return observe_tasks(FastMTGP(DESIGN), sample_values(DESIGN, (8, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "mse"}, "loss must be one of 'mle', 'gcv', not 'mse'"),
        ({"noise": -1}, "noise must be"),
        ({"noise": [1, 2, 3]}, "or 2 of those"),
        ({"noise": np.nan}, "noise must be"),
        ({"rank": 3}, "rank must be an integer from 0 to 2"),
        ({"smoothness": 5}, "smoothness must be an integer from 1 to 4"),
        ({"warp": "sqrt"}, "warp must be"),
        ({"distributions": [1, 2]}, "2 frozen"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(ValueError, match=message):
        FastMTGP(DESIGN, **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda model: model.observe(2, [1.0]), "task must be an integer from 0 to 1"),
        (lambda model: model.observe(None, [1.0]), "task must be an integer from 0 to 1"),
        (lambda model: model.observe(0, [1, np.inf]), r"y\[1\] is infinite"),
        (lambda model: model.observe(0, ["high"]), "real numbers"),
        (lambda model: model.observe(0, [1j]), "complex"),
        (lambda model: model.observe(0, np.ones((8, 2))), "2 outputs, but earlier"),
        (lambda model: model.mean([[0.5, 1.5]]), r"x\[0, 1\] is 1.5"),
        (lambda model: model.mean([[0.5, np.nan]]), "unit cube"),
        (lambda model: model.predict(np.zeros((2, 3))), r"shape \(m, 2\)"),
        (lambda model: model.predict(X).interval(95), "level must be"),
        (lambda model: model.integrate([1]), "2 finite numbers"),
        (lambda model: model.fit(max_steps=0), "max_steps"),
        (lambda model: model.fit(tolerance=-1), "tolerance"),
        (lambda model: model.future_variance(X, 0, (4, 4)), "at least 8"),
        (lambda model: model.future_variance(X, 0, (8, 12)), "power of two"),
        (lambda model: model.future_variance(X, 0, (8,)), "2 integers"),
        (lambda model: model.future_variance(X, 0, (2**32, 2**32)), "GiB"),
        (lambda model: model.restore({}), "'log_kernel' is missing"),
        (lambda model: model.restore(FastMTGP(SobolDesign(3, 2)).hyperparameters()), "shape"),
    ],
)
def test_invalid_call_raises_and_leaves_model_unchanged(model, action, message):
    before = model.mean(X)
    with pytest.raises(ValueError, match=message):
        action(model)
    assert model.sizes == (8, 4)
    assert_array_equal(model.mean(X), before)


def test_values_can_be_observed_in_batches(model):
    model.observe(1, [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="task 1 has 7: 1 more"):
        model.fit()
    model.observe(1, 4.0)
    assert model.fit(max_steps=2).steps == 2


def test_array_like_arguments_are_copied(model):
    values = sample_values(DESIGN, (8, 4))
    other_model = observe_tasks(FastMTGP(DESIGN), [pd.Series(values[0]), values[1]])
    values[1][:] = 0
    x = np.asfortranarray(np.random.default_rng(0).random((5, 2)))
    x.flags.writeable = False
    assert_array_equal(other_model.mean(x), model.mean(x.tolist()))
    assert_array_equal(other_model.mean(x[2]), model.mean(x)[2:3])
    assert model.predict(np.empty((0, 2))).variance.shape == (0,)


def test_model_without_data_predicts_prior_and_rejects_fit():
    model = FastMTGP(DESIGN)
    assert model.future_mean_variance(1, (64, 64)) < model.predict(X).variance[0]
    with pytest.raises(ValueError, match="no successful run"):
        model.fit()


def test_size_limits_are_enforced():
    with pytest.raises(ValueError, match="the design has 1048576"):
        FastMTGP(LatticeDesign(1)).observe(0, np.zeros(2**20 + 1))
    y = np.where(np.arange(2**14) < 9000, np.nan, np.arange(2**14))
    with pytest.raises(ValueError, match="9000 runs failed, and at most 8192"):
        observe_tasks(FastMTGP(SobolDesign(1)), [y]).fit()
    with pytest.raises(MemoryError, match=r"dense model of 1000000 runs needs about .* GiB"):
        observe_tasks(DenseMTGP(SobolDesign(1)), [np.zeros(10**6)]).fit()


def test_dense_model_accepts_arbitrary_points():
    x = np.random.default_rng(0).random((30, 1))
    model = DenseMTGP(dimension=1, kernel="matern52")
    model.observe(0, np.sin(3 * x[:, 0]), x)
    model.observe(0, np.sin(3 * x[:2, 0]), x[:2])  # repeated points
    model.fit()
    assert model.mean([0.5])[0] == pytest.approx(np.sin(1.5), abs=1e-3)
    assert model.integrate().mean == pytest.approx((1 - np.cos(3)) / 3, abs=1e-3)
    with pytest.raises(ValueError, match="no design"):
        model.observe(0, [1.0])
    with pytest.raises(ValueError, match="30 points, but y has 1"):
        model.observe(0, [1.0], x)
    with pytest.raises(ValueError, match="dimension must be"):
        DenseMTGP()
    assert model.sizes == (32,)
