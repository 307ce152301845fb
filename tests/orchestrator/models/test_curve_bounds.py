"""Curves that saturate at a floor or a ceiling, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from redouble import Curve, Surrogate
from redouble.gp.multioutput.model import ReducedMTGP
from redouble.orchestrator.display.curves import _format_axes
from redouble.simulators.inputs.units import Units
from support.surrogates import assert_agrees, export_predictor

CURVE = Curve("v", np.linspace(0, 1, 9))
TIMES = CURVE.at
RUN_POINTS = qmc.Sobol(2, seed=1).random(32)
TEST_POINTS = qmc.Sobol(2, seed=2).random(1024)
GRID_POINTS = np.mgrid[0:1:6j, 0:1:6j].reshape(2, -1).T
UNBOUNDED = (-np.inf, np.inf)


def simulate(x):
    return np.minimum(1, 0.7 + x[:, :1] - (0.4 + 0.5 * x[:, 1:]) * TIMES)


def simulate_decay(x):
    return np.exp(-(0.1 + x[:, :1] + x[:, 1:]) * TIMES)


def simulate_with_end(x):
    ends = 0.5 + 0.4 * x[:, :1]
    times = np.linspace(0, 1, 24) / ends
    return np.where(times <= 1, np.minimum(1, (1.5 + x[:, 1:]) * (1.05 - times)), np.nan)


def fit_surrogate(y):
    entries = Curve("v", np.linspace(0, 1, y.shape[1])).entries
    table = pd.DataFrame(np.hstack([RUN_POINTS, y]), columns=["a", "b", *entries])
    return Surrogate.fit(table, {"a": (0, 1), "b": (0, 1)}, ["v"])


CASES = {
    "ceiling": (RUN_POINTS, simulate, (-np.inf, 1)),
    "floor": (RUN_POINTS, lambda x: -simulate(x), (-1, np.inf)),
    "rounded ceiling": (RUN_POINTS, lambda x: simulate(x).round(2), (-np.inf, 1)),
    "ceiling on a grid": (GRID_POINTS, simulate, (-np.inf, 1)),
    "binary": (RUN_POINTS, lambda x: 1.0 * (x[:, :1] > TIMES), (0, 1)),
    "initial condition": (RUN_POINTS, simulate_decay, UNBOUNDED),
    "rounded decay": (RUN_POINTS, lambda x: (simulate_decay(x) ** 0.2).round(1), UNBOUNDED),
    "plateau in each run": (RUN_POINTS, lambda x: np.minimum(x[:, :1], 9 * TIMES), UNBOUNDED),
    "face of a grid": (GRID_POINTS, lambda x: x[:, :1] * np.exp(x[:, 1:] + TIMES), UNBOUNDED),
    "repeated points": (np.tile(RUN_POINTS, (4, 1)), lambda x: x[:, :1] + TIMES, UNBOUNDED),
}


@pytest.mark.parametrize("name", CASES)
def test_only_saturation_is_a_bound(name):
    x, function, expected = CASES[name]
    clipping = ReducedMTGP([x], [function(x)]).clipping[0]
    assert_array_equal(clipping.inverse(np.outer(UNBOUNDED, 1 + TIMES)).T, [expected] * len(TIMES))


def test_each_task_and_curve_has_its_own_bounds_unless_it_is_noisy():
    y = np.hstack([simulate(RUN_POINTS), simulate_decay(RUN_POINTS)])
    model = ReducedMTGP(
        [RUN_POINTS] * 3, [y, 2 * y, y], [None, None, 0.01 * y], curves=[0] * 9 + [1] * 9
    )
    ceilings = [clipping.inverse(np.full(18, np.inf))[[0, -1]] for clipping in model.clipping]
    assert_array_equal(ceilings, [[1, np.inf], [2, np.inf], [np.inf, np.inf]])


def test_all_results_follow_the_clipped_mean():
    model = ReducedMTGP([RUN_POINTS], [simulate(RUN_POINTS)])
    model.fit(max_steps=5)
    outputs, expected = model.outputs, simulate(TEST_POINTS)
    prediction, unclipped = outputs.predict(TEST_POINTS), outputs.drop_clipping().mean(TEST_POINTS)
    low, high = prediction.interval()
    assert unclipped.max() > 1 == high.max() == outputs.cross_validate().interval()[1].max()
    assert np.mean((low - 1e-9 <= expected) & (expected <= high + 1e-9)) > 0.9
    assert_allclose(outputs.predict_partial_variance(TEST_POINTS, 0, [2])[0], prediction.mean)
    assert_allclose(prediction.output(2).interval(), (low[:, 2], high[:, 2]))
    assert_allclose(outputs.integrate([1]).mean, prediction.mean.mean(axis=0), atol=2e-4)
    assert np.all(np.sum(prediction.factor**2, axis=2) <= prediction.variance * (1 + 1e-9))
    x = TEST_POINTS[:32]
    variances = np.einsum("iip->ip", outputs.covariance(x, 0, x, 0))
    assert_allclose(variances, prediction.variance[:32], rtol=0.05, atol=1e-9)
    differences = [
        (outputs.mean(x + step) - outputs.mean(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)
    ]
    assert_allclose(outputs.gradient(x), np.stack(differences, axis=1), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("function", [simulate, simulate_with_end])
def test_the_surrogate_and_its_files_respect_a_ceiling(function, tmp_path):
    surrogate = fit_surrogate(function(RUN_POINTS))
    prediction = surrogate.predict(TEST_POINTS)
    assert np.nanmax(prediction.mean) == np.nanmax(prediction.interval()) == 1
    assert np.nanmean(np.abs(prediction.mean - function(TEST_POINTS))) < 0.01
    assert_agrees(export_predictor(surrogate, tmp_path)(TEST_POINTS)[:3], prediction)
    surrogate.save(tmp_path / "saved.npz")
    loaded = Surrogate.load(tmp_path / "saved.npz").predict(TEST_POINTS)
    assert_allclose(loaded.interval(), prediction.interval(), atol=1e-7)


@pytest.mark.parametrize(
    ("values", "expected"),
    [(np.linspace(1e-3, 1, 9), "linear"), (np.geomspace(1e-3, 1, 9), "log")],
)
def test_one_small_value_does_not_make_the_axis_logarithmic(values, expected):
    axes = Figure().subplots()
    axes.plot(TIMES, values)
    _format_axes(axes, CURVE, Units(), values)
    assert axes.get_yscale() == expected
