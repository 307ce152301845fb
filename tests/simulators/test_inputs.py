import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats._distr_params import distcont

from redouble import Inputs, SetupError
from redouble.simulators.inputs.points import read_points

PROBABILITIES = np.array([[0.01], [0.3], [0.5], [0.97]])


def round_trip_json(inputs):
    return Inputs(json.loads(json.dumps(inputs.to_spec(), allow_nan=False)))


@pytest.mark.filterwarnings("ignore")
def test_every_scipy_family_round_trips_through_json():
    slow_families = {"studentized_range", "levy_stable", "kstwo"}  # their quantiles take seconds
    for family, shapes in distcont:
        if family not in slow_families:
            frozen = getattr(stats, family)(*shapes, 2.0, scale=3.0)
            x = round_trip_json(Inputs({"a": frozen})).from_unit([[0.3]])
            assert x[0, 0] == pytest.approx(frozen.ppf(0.3), rel=1e-12), family


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ([2, 5], stats.uniform(2, 3)),
        ({"low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"distribution": "uniform", "loc": 2, "scale": 3}, stats.uniform(2, 3)),
        ({"distribution": "log-uniform", "low": 1e-3, "high": 10}, stats.loguniform(1e-3, 10)),
        ({"distribution": "Normal", "mean": 10, "sd": 2}, stats.norm(10, 2)),
        ({"distribution": "lognormal", "log_mean": 1, "log_sd": 2}, stats.lognorm(2, 0, np.e)),
        (
            {"distribution": "truncated_normal", "mean": 1, "sd": 2, "low": 0, "high": 5},
            stats.truncnorm(-0.5, 2, 1, 2),
        ),
        ({"distribution": "truncated-normal", "mean": 0, "sd": 2, "low": 0}, stats.halfnorm(0, 2)),
        ({"distribution": "gamma", "a": 2, "scale": 3}, stats.gamma(2, scale=3)),
        (stats.norm, stats.norm()),
        (histogram := stats.rv_histogram(([1, 5, 2], [0, 1, 3, 4]), density=False), histogram),
        (histogram(loc=3), histogram(loc=3)),
    ],
)
def test_each_distribution_spec_matches_scipy(spec, expected):
    inputs = Inputs({"a": spec})
    restored = round_trip_json(inputs)
    x = restored.from_unit(PROBABILITIES)
    assert restored == inputs == pickle.loads(pickle.dumps(inputs))
    np.testing.assert_allclose(x, expected.ppf(PROBABILITIES), atol=1e-12, rtol=1e-12)
    np.testing.assert_allclose(restored.to_unit(x), PROBABILITIES, rtol=1e-10)
    np.testing.assert_allclose(restored.bounds[0], expected.support())
    np.testing.assert_allclose(restored.distributions[0].cdf(x), PROBABILITIES, rtol=1e-10)


def test_cube_faces_map_to_finite_points_and_outliers_are_clipped():
    inputs = Inputs({"a": stats.norm(), "b": stats.cauchy(), "c": (0, 1)})
    assert np.isfinite(inputs.from_unit([[0, 0, 0], [1, 1, 1]])).all()
    assert inputs.to_unit([[0, 0, 7], [0, 0, -7]])[:, 2].tolist() == [1, 0]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=2, unique=True), st.floats(0, 1))
def test_uniform_input_stays_within_bounds(ends, u):
    low, high = sorted(ends)
    inputs = round_trip_json(Inputs({"a": (low, high)}))
    assert inputs.bounds.tolist() == [[low, high]]
    assert low <= inputs.from_unit([u])[0] <= high


class CustomDistribution(stats.rv_continuous):
    def _cdf(self, x):
        return x


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ((1, 1), "empty"),
        ((2, 1), "empty"),
        ((0, np.inf), "finite"),
        ((0, np.nan), "number"),
        (("0", "1"), "number"),
        ((-1e308, 1e308), "too wide"),
        ([1, 2, 3], "pair"),
        (range(2, 3), "empty"),
        (range(0, 10, 2), "step"),
        ({"distribution": "integer", "low": 0.5, "high": 3}, "whole"),
        (["steel"], "two or more"),
        (["steel", "steel"], "twice"),
        ({"distribution": "categorical", "values": [1, 2]}, "quotes"),
        (stats.poisson(3), "discrete"),
        (stats.norm(0, -1), "not a valid"),
        (stats.norm([0, 1], 1), "number"),
        (stats.gamma, "needs a"),
        (CustomDistribution(a=0, b=1, name="norm")(), "cannot be saved"),
        ({"distribution": "normal", "mean": 0, "sd": 0}, "positive"),
        ({"distribution": "normal", "mean": 0, "std": 1}, "Did you mean 'sd'"),
        ({"distribution": "log-uniform", "low": 0, "high": 1}, "positive"),
        ({"distribution": "gama", "a": 1}, "Did you mean 'gamma'"),
        ({"distribution": "binom", "n": 3, "p": 0.5}, "discrete"),
    ],
)
def test_invalid_input_error_names_the_input(spec, message):
    with pytest.raises(SetupError, match=f"Input 'depth'.*{message}"):
        Inputs({"width": (0, 1), "depth": spec})


@pytest.mark.parametrize(
    "spec", [range(2, 7), stats.randint(2, 7), {"distribution": "integer", "low": 2, "high": 6}]
)
def test_integers_partition_unit_interval_equally(spec):
    inputs = round_trip_json(Inputs({"a": (0, 1), "n": spec}))
    u = np.repeat(np.arange(1000)[:, None] / 1000, 2, axis=1)
    values, counts = np.unique(inputs.from_unit(u)[:, 1], return_counts=True)
    assert (values.tolist(), set(counts)) == ([2, 3, 4, 5, 6], {200})
    assert inputs.from_unit([1, 1])[1] == 6
    assert inputs.to_unit([[0, 2], [0, 6]])[:, 1].tolist() == [0.1, 0.9]
    assert (inputs.integers, inputs.categories) == ({1: 5}, {})
    assert inputs.distributions[1].mean() == 4


def test_labels_round_trip_through_encode_and_decode():
    inputs = round_trip_json(Inputs({"n": range(3), "grade": ["steel", "10", "true"]}))
    assert inputs.categories == {1: 3}
    assert inputs.encode("grade", [" Steel", 10.0, True, "10"]).tolist() == [0, 1, 2, 1]
    rows = read_points([[1, "true"], [2, 0]], inputs)
    assert rows.tolist() == read_points({"grade": ["true", "steel"], "n": [1, 2]}, inputs).tolist()
    assert {name: column.tolist() for name, column in inputs.decode(rows).items()} == {
        "n": [1, 2],
        "grade": ["true", "steel"],
    }
    for name, cell, message in [("grade", 1, "Unknown category"), ("n", 1.5, "whole number")]:
        with pytest.raises(SetupError, match=message):
            inputs.encode(name, [cell])
    with pytest.raises(SetupError, match="one of steel"):
        read_points([1, 3], inputs)


def test_to_unit_without_clip_extrapolates():
    inputs = Inputs({"a": (2, 4), "b": stats.loguniform(1, 100), "n": range(4), "c": stats.expon()})
    u = inputs.to_unit([[1, 0.1, -1, -0.1], [5, 1000, 5, 1]], clip=False)
    np.testing.assert_allclose(u[:, :3], [[-0.5, -0.5, -0.125], [1.5, 1.5, 1.375]])
    np.testing.assert_allclose(u[:, 3], [-0.1, 1 - 1 / np.e], atol=3e-3)


def test_histogram_spec_matches_stored_campaigns():
    histogram = stats.rv_histogram(([3, 3, 0, 2], [0, 0.1, 0.2, 0.3, 1]), density=False)
    stored = Inputs({"a": histogram}).to_spec()["a"]
    assert stored["heights"] == histogram._hpdf[1:-1].tolist()
    del histogram._hbins
    with pytest.raises(SetupError, match="edges"):
        Inputs({"a": histogram})


def test_columns_differing_only_in_case_are_not_read_by_position():
    inputs = Inputs({"length": (0, 9), "load": (0, 9)})
    with pytest.raises(SetupError, match="no column for the input 'length'"):
        read_points({"Load": [1], "Length": [4]}, inputs, other_labels=True)
    assert read_points(pd.DataFrame([[4, 1]]), inputs, other_labels=True).tolist() == [[4, 1]]
