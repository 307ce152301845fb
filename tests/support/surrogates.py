"""Small surrogates that together cover every component of a prediction."""

import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.stats import qmc

from redouble import Surrogate

FIXTURES = Path(__file__).parent.parent / "fixtures"
SAVED_PATHS = {
    "two tasks": "campaign-v2",
    "dense": "release-0.1.0/campaigns/dense",
    "paper, leading": "release-0.1.0/campaigns/fast-share",
    "paper": "release-0.2.0/campaigns/kind-paper",
    "curves": "release-0.2.0/campaigns/curves",
    "discrete": "release-0.2.0/campaigns/discrete",
    "many outputs": "release-0.2.0/campaigns/many-outputs",
}
SQUARE = {"a": (0, 1), "b": (0, 1)}


def _sample_points(count, dimension=2):
    return qmc.Sobol(dimension, seed=3).random(count).T


def _fit_surrogate(runs, inputs=SQUARE):
    with warnings.catch_warnings(action="ignore"):
        return Surrogate.fit(runs, inputs)


def _build_curve_columns(times, values):
    return {f"v[{time:g}]": column for time, column in zip(times, values.T, strict=True)}


def distributions():
    inputs = {
        "normal": stats.norm(10, 2),
        "log": stats.loguniform(1, 1000),
        "heavy": stats.t(2),
        "skewed": stats.beta(0.7, 3),
        "lognormal": stats.lognorm(0.5),
    }
    pairs = zip(inputs.items(), _sample_points(32, 5), strict=True)
    runs = {name: distribution.ppf(u) for (name, distribution), u in pairs}
    y = runs["normal"] / 4 + np.log(runs["log"]) * runs["skewed"] + np.tanh(runs["heavy"])
    return _fit_surrogate(runs | {"y": -1e200 * np.exp(y) * runs["lognormal"]}, inputs)


def kink():
    a, b = _sample_points(64)
    return _fit_surrogate({"a": a, "b": b, "y": np.abs(a + 0.7 * b - 0.8) + a})


def with_outlier():
    a, b = _sample_points(32)
    return _fit_surrogate({"a": a, "b": b, "y": np.sin(3 * a) + b + 5 * (np.arange(32) == 9)})


def noisy_logarithm():
    a, b = _sample_points(64)
    noise = np.random.default_rng(0).normal(size=64)
    return _fit_surrogate({"a": a, "b": b, "y": np.exp(4 * a + 2 * b + 0.2 * noise)})


def nonlinear_link():
    a = np.concatenate([np.linspace(0, 1, 48), _sample_points(16, 1)[0]])
    coarse, is_fine = np.sin(8 * np.pi * a), np.arange(64) >= 48
    y, task = (
        np.where(is_fine, (a - 2**0.5) * coarse**2, coarse),
        np.where(is_fine, "fine", "coarse"),
    )
    return _fit_surrogate({"a": a, "y": y, "task": task}, {"a": (0, 1)})


def gaps():
    (a, b), times = _sample_points(32), np.arange(8) / 8
    values = np.exp(np.sin(3 * a[:, None] + times * b[:, None]))
    values[[3, 11, 20], 2] = values[[4, 11], 5] = np.nan
    values[7] *= 3
    return _fit_surrogate({"a": a, "b": b} | _build_curve_columns(times, values))


def ending():
    (a, b), times = _sample_points(32), np.arange(24) / 4
    ends = (2.5 + 2 * a + b)[:, None]
    values = np.where(times <= ends, np.sin(9 * times / ends) + 4 - 9 * times / ends, np.nan)
    return _fit_surrogate({"a": a, "b": b} | _build_curve_columns(times, values))


def moving():
    (a, b), times = _sample_points(32), np.arange(48) / 8
    values = (1 + b[:, None]) / (1 + 9 * (times - 1.5 - 3 * a[:, None]) ** 2)
    return _fit_surrogate({"a": a, "b": b} | _build_curve_columns(times, values))


def cut_short():
    (a, b), times = _sample_points(32), np.arange(24) / 4
    values = np.where(times <= (2.5 + 3 * a)[:, None], np.sin(2 * times) * (1 + b[:, None]), np.nan)
    return _fit_surrogate({"a": a, "b": b} | _build_curve_columns(times, values))


def constants():
    a, b = _sample_points(8)
    return _fit_surrogate(
        {"a": a, "b": b, "y": np.full(8, 3.0)} | _build_curve_columns(range(5), np.ones((8, 5)))
    )


FIT_FUNCTIONS = {
    function.__name__.replace("_", " "): function
    for function in (
        *(distributions, kink, with_outlier, noisy_logarithm, nonlinear_link),
        *(gaps, ending, moving, cut_short, constants),
    )
}
NAMES = [*SAVED_PATHS, *FIT_FUNCTIONS]


@cache
def get_surrogate(name):
    if name in FIT_FUNCTIONS:
        return FIT_FUNCTIONS[name]()
    with warnings.catch_warnings(action="ignore"):
        return Surrogate.load(FIXTURES / SAVED_PATHS[name] / "surrogate.npz")


def assert_agrees(actual, prediction, level=0.95):
    """`actual` is (mean, low, high). The tolerance allows for rounding in a narrow interval."""
    mean, (low, high) = prediction.mean, prediction.interval(level)
    scale = max(np.nanmax(np.abs(mean)), 1)
    np.testing.assert_allclose(actual[0], mean, rtol=0, atol=1e-7 * scale)
    for limit, expected in zip(actual[1:], (low, high), strict=True):
        assert np.array_equal(np.isnan(limit), np.isnan(expected))
        tolerance = 1e-7 * scale + 0.01 * np.minimum(high - low, 1e-3 * scale)
        assert np.isclose(limit, expected, 0, np.nan_to_num(tolerance), equal_nan=True).all()


def export_predictor(surrogate, directory):
    surrogate.export(directory / "exported.py")
    return runpy.run_path(directory / "exported.py")["predict"]
