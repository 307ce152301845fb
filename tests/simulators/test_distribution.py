"""Dependent inputs, compared with closed forms and direct sampling."""

import ast
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from redouble import Inputs, SetupError

SQUARE = {"a": (0, 1), "b": (0, 1)}


def draw_points(inputs, count=2**16):
    return inputs.from_unit(inputs.distribution.sample_points(count))


@pytest.mark.parametrize("correlation", [-0.6, 0.3, 0.85])
def test_physical_values_have_specified_correlation(correlation):
    marginals = {
        "u": (1, 3),
        "unused": range(4),
        "g": stats.gumbel_r(5, 1),
        "w": stats.weibull_min(2),
    }
    inputs = Inputs(marginals, correlations=[("g", "u", correlation), ("w", "g", correlation / 3)])
    x = draw_points(inputs)
    expected = np.eye(4)
    expected[[0, 2, 2, 3], [2, 0, 3, 2]] = (
        correlation,
        correlation,
        correlation / 3,
        correlation / 3,
    )
    np.testing.assert_allclose(np.corrcoef(x.T), expected, atol=2e-3)
    assert stats.kstest(x[:, 2], marginals["g"].cdf).statistic < 2e-3


def test_lognormal_marginals_match_closed_form():
    inputs = Inputs(
        {"a": stats.lognorm(0.5), "b": stats.lognorm(1)}, correlations=[("a", "b", 0.6)]
    )
    exact = np.log(1 + 0.6 * np.sqrt(np.expm1(0.25) * np.expm1(1))) / 0.5
    assert np.corrcoef(np.log(draw_points(inputs)).T)[0, 1] == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("marginal", "correlations", "nearest"),
    [
        (stats.lognorm(1), [("a", "b", -0.9)], [-1 / np.e]),
        (stats.norm(), [("a", "b", 0.9), ("a", "c", 0.9), ("b", "c", -0.9)], [0.5, 0.5, -0.5]),
        (stats.uniform(), [("a", "b", 1)], [1]),
    ],
)
def test_infeasible_correlations_raise_with_nearest_feasible_set(marginal, correlations, nearest):
    marginals = dict.fromkeys("abc", marginal)
    with pytest.raises(SetupError, match="cannot have") as error:
        Inputs(marginals, correlations=correlations)
    suggested = ast.literal_eval(re.search(r"\[.*\]", str(error.value))[0])
    assert [entry[2] for entry in suggested] == pytest.approx(nearest, abs=0.01)
    assert Inputs(marginals, correlations=suggested).correlations == tuple(suggested)


@pytest.mark.parametrize(
    ("dependence", "message"),
    [
        ({"correlations": [("a", "c", 0.5)]}, "'c'"),
        ({"correlations": [("a", "n", 0.5)]}, "continuous"),
        ({"correlations": [("a", "cauchy", 0.5)]}, "finite variance"),
        ({"correlations": [("a", "b", 0.5), ("b", "a", 0.4)]}, "two correlations"),
        ({"correlations": [("a", "b", 50)]}, "from -1 to 1"),
        ({"correlations": ("a", "b", 0.5)}, "two names and a number"),
        ({"require": ["a > 2"]}, "empty, or too thin"),
        ({"require": ["abs(a - b) < 1e-9"]}, "empty, or too thin"),
        ({"require": ["a + b == 1"]}, "sum to 1"),
        ({"require": ["a + b"]}, "one comparison"),
        ({"require": ["2 a < b"]}, "plain arithmetic"),
        ({"require": ["a < b and b < 1"]}, "of its own"),
        ({"require": ["(a < b) < 1"]}, "plain arithmetic"),
        ({"require": ["a < c"]}, "'c'"),
        ({"require": ["metal < 1"]}, "categorical"),
        ({"require": ["1 < 2"]}, "no input"),
        ({"require": ["a.real < b"]}, "holds '.'"),
        ({"require": ["open(a) < b"]}, "function 'open'"),
        ({"require": ["sqrt(a, b) < b"]}, "arguments"),
        ({"require": ["(" * 21 + "a" + ")" * 21 + " < b"]}, "nested"),
        ({"require": ["a" + " + a" * 200 + " < b"]}, "500 characters"),
        ({"require": ["9^9^9^9^9 < a"]}, "empty"),
        ({"samples": {"a": [0.1, 0.2]}}, "no column for the input 'b'"),
    ],
)
def test_invalid_dependence_raises_descriptive_error(dependence, message):
    marginals = SQUARE | {"n": range(3), "cauchy": stats.cauchy(), "metal": ["tin", "lead"]}
    with pytest.raises(SetupError, match=re.escape(message)):
        Inputs(marginals, **dependence)


@pytest.mark.parametrize(
    ("text", "predicate"),
    [
        ("`outer r` - lambda >= 0.2", lambda a, b: b - a >= 0.2),
        ("0.1 < lambda^2 <= sqrt(`outer r`) / 2", lambda a, b: (a**2 > 0.1) & (a**2 <= b**0.5 / 2)),
        ("-lambda**2 > max(-1, -`outer r`, -.5)", lambda a, b: a**2 < np.minimum(b, 0.5)),
        ("log(lambda - 0.5) < pi", lambda a, b: a > 0.5),
    ],
)
def test_requirement_matches_equivalent_python_predicate(text, predicate):
    u = np.random.default_rng(0).random((500, 2))
    inputs = Inputs({"lambda": (0, 1), "outer r": (0, 1)}, require=text)
    assert (inputs.distribution.is_feasible(u) == predicate(*u.T)).all()


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([*"ab12.e()<>=+-*/^,` ", "min(", "exp(", "**", "not "]), max_size=9)
)
def test_arbitrary_requirement_parses_or_raises_setup_error(tokens):
    try:
        inputs = Inputs(SQUARE, require=["".join(tokens) + " < b"])
    except SetupError as error:
        assert "requirement" in str(error)
    else:
        assert inputs.distribution.is_feasible(inputs.distribution.sample_points(4)).all()


def test_first_rows_of_sample_table_are_representative():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(4096, 2)), columns=["a", "b"])
    x = draw_points(Inputs(table.sort_values("a")), 64)
    assert np.abs(x.mean(axis=0) - table.mean()).max() < 0.1
    assert np.abs(table.to_numpy() - x[:, None]).max(axis=2).min(axis=1).max() < 1e-12


@pytest.mark.parametrize(
    "dependence",
    [
        {"correlations": [("a", "b", 0.5)], "require": ["a < 2 * b"]},
        {"samples": {"a": [0.1, 0.5, 0.7], "b": [0.2, 0.4, 0.9]}},
    ],
)
def test_dependence_round_trips_through_json_and_pickle(dependence):
    inputs = Inputs(SQUARE, **dependence)
    spec = json.loads(json.dumps(inputs.to_spec()))
    for copy in (Inputs(spec), pickle.loads(pickle.dumps(inputs))):
        assert copy == inputs != Inputs(SQUARE)
        assert (draw_points(copy, 8) == draw_points(inputs, 8)).all()
