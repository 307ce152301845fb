"""End-to-end calibrations with no sd, correlated errors, conditions and curves that end."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from redouble import Curve, FunctionSimulator, load_result
from support.campaigns import create_local_campaign
from support.commands import run_cli
from support.covering import build_covering_array

COLUMNS = {
    "sd": [0.01, None],
    "correlated": [False, True],
    "conditions": [False, True],
    "ends": [False, True],
    "between": [False, True],
    "tasks": [1, 2],
}
ROWS = build_covering_array(COLUMNS, list(combinations(COLUMNS, 2)), attempts=20)
TIMES, TRUTH = np.linspace(0, 4, 41), {"charge": 4.2, "drop": 0.8}


def compute_voltage(times, charge, drop, current, ends):
    used = times * current / charge
    return np.where((used <= 1) | (not ends), 4 - drop * used - (1 - drop) * used**4, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(map(str, row.values())))
def test_calibration_recovers_truth_for_every_feature_pair(row, tmp_path):
    def simulate(x, task="fine"):
        return compute_voltage(TIMES, *x, row["ends"]) + 0.02 * (task == "coarse")

    inputs = {"charge": (3, 5), "drop": (0.5, 0.9), "current": (1.3, 2.2)}
    tasks = {"tasks": ["coarse", "fine"], "costs": [1, 5]} if row["tasks"] == 2 else {}
    simulator = FunctionSimulator(simulate, inputs=inputs, outputs=[Curve("v", TIMES)], **tasks)
    currents = np.repeat([1.5, 2.0] if row["conditions"] else [1.5], 10)
    at = np.resize(TIMES[:20:2] + 0.04 * row["between"], len(currents))
    values = np.random.default_rng(0).normal(
        compute_voltage(at, *TRUTH.values(), currents, True), 0.01
    )
    measured = {"output": "v", "at": at, "value": values}
    measured |= {"sd": row["sd"]} if row["sd"] else {}
    measured |= {"current": currents} if row["conditions"] else {}
    options = {"goal": "calibration", "measurements": measured, "correlated": row["correlated"]}
    options["fixed"] = None if row["conditions"] else {"current": 1.5}
    result = create_local_campaign(simulator, tmp_path, max_rounds=4, **options).run()
    assert result._state.rounds[-1].error < 0.7
    reopened = load_result(tmp_path)
    summary = reopened.posterior.summary
    for name, value in TRUTH.items():
        assert abs(summary.loc[name, "mean"] - value) < 3.5 * summary.loc[name, "sd"] < 0.2 * value
    assert ("v_sd" in summary.index) == (row["sd"] is None)
    assert ("v_correlation_length" in summary.index) == row["correlated"]
    assert np.isnan(reopened.surrogate.predict([3.2, 0.7, 2.0]).mean[0, -1]) == row["ends"]


def compute_rate(top, half, feed, is_zinc):
    return top * feed / (half + feed) * np.where(is_zinc, 1.5, 1)


@pytest.mark.slow
def test_runs_use_measured_conditions_and_surrogate_predicts_new_ones(tmp_path):
    inputs = {"top": (1, 3), "half": (0.2, 2), "feed": (0.1, 5), "metal": ["tin", "zinc"]}
    simulator = FunctionSimulator(
        lambda x: compute_rate(*x[:3], x[3] == "zinc"), inputs=inputs, outputs=["rate"]
    )
    feeds, is_zinc = np.array([0.3, 1, 1, 4]), np.array([0, 0, 1, 1])
    values = np.random.default_rng(0).normal(compute_rate(2, 0.7, feeds, is_zinc), 0.05)
    measured = {"output": "rate", "value": values, "sd": 0.05, "feed": feeds}
    measured["metal"] = ["tin", "tin", "zinc", "zinc"]
    directory = tmp_path / "campaign"
    result = create_local_campaign(
        simulator, directory, goal="calibration", measurements=measured
    ).run()
    focused = result.surrogate.data.runs[0].extra_x
    assert {(round(x[2], 9), x[3]) for x in focused} == set(zip(feeds, is_zinc, strict=True))

    grid = np.reshape(np.meshgrid(np.linspace(1, 3, 400), np.linspace(0.2, 2, 400)), (2, -1, 1))
    weights = softmax(
        -0.5 * (((compute_rate(*grid, feeds, is_zinc) - values) / 0.05) ** 2).sum(axis=1)
    )
    exact = np.hstack([*grid, compute_rate(*grid, 2.5, False)])
    mean = weights @ exact
    sd = np.sqrt(weights @ (exact - mean) ** 2)
    samples = result.posterior.samples
    assert result.message.startswith("Met") and list(samples) == ["top", "half"]
    predicted = result.surrogate.predict(samples.assign(feed=2.5, metal="tin")).mean
    estimates = np.column_stack([samples, predicted])
    assert np.abs((estimates.mean(axis=0) - mean) / sd).max() < 0.2
    np.testing.assert_allclose(estimates.std(axis=0), sd, rtol=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered_plots")
def test_command_infers_sd_and_correlation_with_conditions(tmp_path):
    rng, curve = np.random.default_rng(0), Curve("y", np.arange(8))
    x = rng.random((24, 2))
    runs = pd.DataFrame(x[:, :1] + x[:, 1:] * curve.at, columns=curve.entries)
    runs.assign(start=x[:, 0], slope=x[:, 1]).to_csv(tmp_path / "runs.csv", index=False)
    slopes, at = np.repeat([0.3, 0.6], 8), np.tile(curve.at, 2)
    measured = {
        "output": "y",
        "at": at,
        "slope": slopes,
        "value": rng.normal(0.5 + slopes * at, 0.02),
    }
    pd.DataFrame(measured).to_csv(tmp_path / "measured.csv", index=False)
    files = tmp_path / "runs.csv", tmp_path / "measured.csv", "--out", tmp_path / "report"
    outcome = run_cli("calibrate", *files, "--correlated", "--json", "--no-tracking")
    assert outcome.code == 0, outcome.err
    parameters = json.loads(outcome.out)["parameters"]
    assert parameters["start"]["mean"] == pytest.approx(0.5, abs=0.03)
    assert "y_correlation_length" in parameters and "slope" not in parameters
    assert "inferred from the misfit" in (tmp_path / "report" / "report.html").read_text()


@pytest.mark.slow
def test_campaign_on_coarse_curve_stops_with_explanation(tmp_path):
    curve, at = Curve("y", [0, 1, 2, 3, 4]), np.array([0.5, 1.5, 2.5])
    simulator = FunctionSimulator(
        lambda x: np.exp(-x[0] * curve.at), inputs={"rate": (0.5, 1.5)}, outputs=[curve]
    )
    measured = {"output": "y", "at": at, "value": np.exp(-at), "sd": 0.001}
    result = create_local_campaign(
        simulator, tmp_path, goal="calibration", measurements=measured
    ).run()
    assert "between its entries" in result.message and result._state.rounds[-1].runs[0] < 80
    rate = result.posterior.summary.loc["rate"]
    assert abs(rate["mean"] - 1) < 2 * rate["sd"]
