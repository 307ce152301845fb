"""The display of results: digits, summaries and plots."""

import io
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread

from redouble import CampaignError, FunctionSimulator, Inputs
from redouble.gp.display import format_interval
from redouble.orchestrator.display.effects import compute_main_effects
from redouble.orchestrator.display.text import format_bound
from support.campaigns import create_local_campaign

MARKUP = "<i>$\\frac$"


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((77.651234, 77.61029, 77.69217), "77.651 77.610 77.693"),
        ((101325.123456, 101325.1231, 101325.1238), "101325.12346 101325.12310 101325.12380"),
        ((123456.0, 100001.0, 150001.0), "123000 100000 151000"),
        ((1.23456e-160, 1.2e-160, 1.3e-160), "1.235e-160 1.200e-160 1.300e-160"),
        ((-1e-9, -0.5, 0.5), "0.00 -0.50 0.50"),
        ((1.3e-6, 2.5e-8, 4.44e-5), "1e-6 2e-8 4.5e-5"),
        ((2.0, 2.0, 2.0), "2 2 2"),
        ((2.0, 0.0, np.inf), "2 0 inf"),
    ],
)
def test_supported_digits_rounds_to_the_interval_width(numbers, expected):
    assert " ".join(format_interval(*numbers)) == expected


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, unique=True))
def test_rounded_interval_contains_the_exact_interval(numbers):
    low, value, high = sorted(numbers[:3])
    _, rounded_low, rounded_high = map(Decimal, format_interval(value, low, high))
    assert rounded_low <= Decimal(repr(low)) < Decimal(repr(high)) <= rounded_high


def test_format_bound_rounds_up():
    assert [format_bound(bound) for bound in (0.0101, 0.01)] == ["1.1e-02", "1.0e-02"]


def test_main_effects_match_the_ishigami_closed_form():
    def ishigami(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    table = compute_main_effects(ishigami, Inputs(dict.fromkeys("abc", (-np.pi, np.pi))), range(3))
    x = table["value"].to_numpy(float).reshape(3, -1)
    exact = [3.5 + (1 + np.pi**4 / 50) * np.sin(x[0]), 7 * np.sin(x[1]) ** 2, 3.5 + 0 * x[2]]
    np.testing.assert_allclose(table["mean"], np.concatenate(exact), atol=0.1)


def test_main_effects_of_a_heavy_tailed_positive_output_are_positive():
    inputs = Inputs(dict.fromkeys("abcd", (0, 1)))
    for sign in (1, -1):
        table = compute_main_effects(
            lambda x, s=sign: np.exp(s * 9 * x.sum(axis=1)), inputs, range(4)
        )
        assert (table["mean"] > 0).all()


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    def gain(x, _task):
        if x[0] > 1.93:
            raise ValueError("too long")
        return x[0] * x[1] + 5 * (x[2] == MARKUP)

    inputs = {"length": (1, 2), "stages": range(2, 5), f"{MARKUP}metal": ["steel", MARKUP]}
    simulator = FunctionSimulator(gain, inputs=inputs, outputs=[MARKUP])
    options = {"initial_samples": 16, "max_rounds": 2, "tolerance": None}
    return create_local_campaign(simulator, tmp_path_factory.mktemp("shown"), **options).run()


def test_summaries_escape_user_text(result):
    for displayable in (result, result.surrogate):
        assert "frac$" in repr(displayable)
        assert "&lt;i&gt;$" in displayable._repr_html_()
        assert "<i>" not in displayable._repr_html_()
    assert all(warning in repr(result) for warning in result.warnings)
    digits = format_interval(result.integral.mean, *result.integral.interval())
    assert repr(result.integral).startswith("Integral {}, 95% in [{}, {}]".format(*digits))
    prediction = result.surrogate.predict(result.samples)
    assert repr(prediction).startswith("Prediction at 32 points")
    assert prediction._repr_html_().count("<tr>") == 12


def test_slice_matches_the_simulator(result):
    figure = result.surrogate.plot(inputs=["stages"], at={"length": 1.25, f"{MARKUP}metal": MARKUP})
    (axes,) = figure.axes
    np.testing.assert_allclose(
        axes.lines[0].get_xydata(), [[2, 7.5], [3, 8.75], [4, 10]], rtol=0.02
    )


@pytest.mark.parametrize("kind", ["overview", "effects", "runs", "integral", "failures"])
def test_every_plot_renders_in_a_notebook(result, kind):
    figure = result.plot(kind)
    assert isinstance(figure, Figure)
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0


def test_unknown_plot_or_input_suggests_the_closest_name(result):
    with pytest.raises(CampaignError, match="Did you mean 'effects'"):
        result.plot("effect")
    with pytest.raises(CampaignError, match="Did you mean 'length'"):
        result.surrogate.plot(at={"lenght": 1})
