"""`Surrogate.optimum`, and the log expected improvement."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from redouble import CampaignError, Inputs, Surrogate
from redouble.orchestrator.goals.optimum.acquisition import compute_log_h


def fit_surrogate(inputs, count, **outputs):
    inputs = Inputs(inputs)
    x = inputs.from_unit(stats.qmc.Sobol(len(inputs), seed=3).random(count))
    table = pd.DataFrame(x, columns=inputs.names)
    return Surrogate.fit(table.assign(**{k: f(*x.T) for k, f in outputs.items()}), inputs)


@pytest.fixture(scope="module")
def disc():
    square = {"a": (0, 1), "b": (0, 1)}
    return fit_surrogate(
        square, 32, total=lambda a, b: a + 2 * b, radius=np.hypot, other=np.multiply
    )


def test_optimum_meets_constraint_and_is_marked_as_prediction(disc):
    best = disc.optimum(maximise="total", constraints={"radius": {"above": 0.2, "below": 0.8}})
    a, b = best.inputs.values()
    assert np.hypot(a, b) <= 0.8 and a + 2 * b == pytest.approx(0.8 * np.sqrt(5), rel=5e-3)
    assert best.outputs.loc["other", "value"] == pytest.approx(a * b, rel=1e-3)
    assert best.binding == ("radius <= 0.8",) and best.limits["is_met"].all()
    assert not best.is_run and best.index is None and "Run the design" in str(best)


def test_infeasible_problem_is_reported(disc):
    best = disc.optimum(minimise="total", constraints={"radius": {"above": 2}})
    assert not best.is_feasible and "No feasible design" in str(best)
    assert best.inputs == pytest.approx({"a": 1, "b": 1}, abs=0.01)


def test_chance_constraint_requires_uncertain_input(disc):
    with pytest.raises(CampaignError, match="no input is uncertain"):
        disc.optimum(minimise="total", constraints={"radius": {"below": 1, "probability": 0.9}})


def test_objective_is_mean_over_uncertain_inputs():
    surrogate = fit_surrogate({"x": (0, 2), "z": (0, 1)}, 32, loss=lambda x, z: (x - 3 * z**2) ** 2)
    best = surrogate.optimum(minimise="loss", choose="x")
    assert best.inputs == pytest.approx({"x": 1}, abs=0.01)  # the mean of 3 z^2, not its median
    assert best.value == pytest.approx(0.8, rel=0.01)  # its variance


@pytest.mark.quick_cases("0.999")
@pytest.mark.parametrize("probability", [0.9, 0.999])
def test_quantile_tracks_worst_scenarios_across_sign_change(probability):
    inputs = {"x": (-1, 1), "z": stats.norm()}
    surrogate = fit_surrogate(inputs, 32, cost=lambda x, z: x, swing=lambda x, z: 10 * x * z)
    limit = {"swing": {"below": 5, "probability": probability}}
    for sense, side in (("minimise", -1), ("maximise", 1)):
        best = surrogate.optimum(**{sense: "cost"}, constraints=limit, choose="x")
        fraction = side * best.inputs["x"] / (0.5 / stats.norm.ppf(probability))
        assert 0.97 < fraction <= 1 and best.is_feasible


@pytest.mark.parametrize(
    ("ranges", "require", "centre", "expected"),
    [
        (range(12), ["m + 2 < n < m + 5", "m + n < 20"], (5, 5), ("m + 2 < n < m + 5",)),
        (range(12), ["m + 2 < n"], (4, 7), ()),  # next to it, but with nothing to gain
        ((0, 12), ["m < n", "m + n < 10"], (8, 5), ("m < n", "m + n < 10")),
        ((0, 12), ["m < n", "m + n < 10"], (6, 3.9), ("m < n",)),
    ],
)
def test_requirement_binds_only_if_relaxing_it_improves_objective(
    ranges, require, centre, expected
):
    inputs = Inputs({"m": ranges, "n": ranges}, require=require)
    x = np.unique(inputs.from_unit(inputs.distribution.sample_points(32)), axis=0)
    table = pd.DataFrame({"m": x[:, 0], "n": x[:, 1], "y": np.square(x - centre).sum(axis=1)})
    assert Surrogate.fit(table, inputs).optimum(minimise="y").binding == expected


@pytest.mark.quick_cases("64-0")
@pytest.mark.parametrize(("count", "seed"), [(64, 0), (128, 2), (128, 3)])
def test_predicted_optimum_avoids_failure_disc(count, seed):
    a, b = stats.qmc.Sobol(2, seed=seed).random(count).T
    radii = np.hypot(a - 0.6, b - 0.4)
    table = {"a": a, "b": b, "y": np.where(radii < 0.2, np.nan, 1 + radii**2)}
    with pytest.warns(UserWarning, match="y"):
        surrogate = Surrogate.fit(table, ["a", "b"])
    best = surrogate.optimum(minimise="y")
    assert 0.2 <= np.hypot(best.inputs["a"] - 0.6, best.inputs["b"] - 0.4) < 0.23
    assert best.binding == ("the region where runs fail",)


@pytest.mark.parametrize("z", [3, 0, -0.999, -1.001, -8, -40, -999, -1001])
def test_log_expected_improvement_matches_quadrature(z):
    upper_limit = 40 / max(-z, 1)
    scaled = integrate.quad(lambda gain: gain * np.exp(gain * z - gain**2 / 2), 0, upper_limit)[0]
    expected = np.log(scaled) + stats.norm.logpdf(z)
    assert compute_log_h(np.array([float(z)])).item() == pytest.approx(expected, abs=1e-5)


def test_censored_constraint_binds_at_edge_of_floor():
    def compute_overflow(a, b):
        return np.maximum(np.hypot(a, b) - 0.8, 0)

    square = {"a": (0, 1), "b": (0, 1)}
    surrogate = fit_surrogate(square, 32, total=lambda a, b: a + 2 * b, overflow=compute_overflow)
    best = surrogate.optimum(maximise="total", constraints={"overflow": {"below": 0}})
    assert compute_overflow(*best.inputs.values()) == 0
    assert best.value == pytest.approx(0.8 * np.sqrt(5), rel=0.02)
    assert best.limits["low"].item() == 0 and best.binding == ("overflow <= 0",)
