"""Curves that switch to a constant or to another formula, against their formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

from redouble import Curve, Surrogate
from redouble.gp.multioutput.model import ReducedMTGP
from support.surrogates import assert_agrees, export_predictor

CURVE = Curve("v", np.linspace(0, 3, 8))
INPUTS = {"a": (0, 1), "b": (0, 1)}
RUN_POINTS = qmc.Sobol(2, seed=1).random(32)
TEST_POINTS = qmc.Sobol(2, seed=2).random(1024)
SECOND_REGIMES = {
    "constant": lambda x: np.zeros((len(x), len(CURVE))),
    "sentinel": lambda x: np.full((len(x), len(CURVE)), -999.0),
    "formula": lambda x: 3 + x[:, 1:] * np.sin(CURVE.at * (1 + 0.2 * x[:, :1])),
}


def compute_distance(x):
    return x @ [1, 0.5] - 0.9


def simulate(x, kind):
    first = (1 + 0.3 * x[:, 1:]) * np.cos((1 + 0.3 * x[:, :1]) * CURVE.at)
    return np.where(compute_distance(x)[:, None] > 0, SECOND_REGIMES[kind](x), first)


def fit_surrogate(points_by_task, kind):
    tables = [
        pd.DataFrame(np.hstack([x, simulate(x, kind)]), columns=[*INPUTS, *CURVE.entries]).assign(
            task=task
        )
        for task, x in points_by_task.items()
    ]
    table = pd.concat(tables, ignore_index=True)
    return Surrogate.fit(table, INPUTS, ["v"], tasks=list(points_by_task), valid_values=[0, -999])


@pytest.mark.quick_cases("formula")
@pytest.mark.parametrize("kind", SECOND_REGIMES)
def test_each_regime_is_accurate_in_the_surrogate_and_its_files(kind, tmp_path):
    surrogate = fit_surrogate({"fine": RUN_POINTS}, kind)
    assert_allclose(surrogate.mean(RUN_POINTS), simulate(RUN_POINTS, kind), atol=1e-4)

    prediction, expected = surrogate.predict(TEST_POINTS), simulate(TEST_POINTS, kind)
    is_far = np.abs(compute_distance(TEST_POINTS)) > 0.25
    assert np.quantile(np.abs(prediction.mean - expected)[is_far], 0.9) < 1e-3
    low, high = prediction.interval()
    assert np.mean((low - 1e-9 <= expected) & (expected <= high + 1e-9)) > 0.9
    integral = surrogate.integral()
    assert np.all(np.abs(integral.mean - expected.mean(axis=0)) < 3 * np.sqrt(integral.variance))

    assert_agrees(export_predictor(surrogate, tmp_path)(TEST_POINTS)[:3], prediction)
    surrogate.save(tmp_path / "saved.npz")
    loaded = Surrogate.load(tmp_path / "saved.npz").predict(TEST_POINTS)
    assert_allclose(loaded.interval(), (low, high), atol=1e-7)


@pytest.mark.slow
def test_a_cheap_task_locates_the_boundary(tmp_path):
    fine_points, expected = RUN_POINTS[:16], simulate(TEST_POINTS, "constant")
    fine_only = fit_surrogate({"fine": fine_points}, "constant")
    multitask = fit_surrogate({"coarse": TEST_POINTS[:64], "fine": fine_points}, "constant")
    errors = [
        np.std(surrogate.mean(TEST_POINTS) - expected) for surrogate in (multitask, fine_only)
    ]
    assert errors[0] < errors[1]
    assert_agrees(
        export_predictor(multitask, tmp_path)(TEST_POINTS)[:3], multitask.predict(TEST_POINTS)
    )


def test_the_gradient_and_the_regimes_survive_rounding_of_the_runs():
    y = simulate(RUN_POINTS, "constant")
    model, restored = (ReducedMTGP([RUN_POINTS], [y + offset]) for offset in (0, 1e-13))
    model.fit(max_steps=5)
    assert model.outputs.description.endswith("2 regimes")
    restored.restore(json.loads(json.dumps(model.hyperparameters())))
    x, outputs = TEST_POINTS[:32], restored.outputs
    assert_allclose(outputs.mean(x), model.outputs.mean(x), atol=1e-5)
    differences = [
        (outputs.mean(x + step) - outputs.mean(x - step)) / 2e-5 for step in 1e-5 * np.eye(2)
    ]
    assert_allclose(outputs.gradient(x), np.stack(differences, axis=1), rtol=1e-3, atol=1e-3)


def test_a_saved_surrogate_of_version_4_predicts_as_when_it_was_saved():
    directory = Path(__file__).parents[2] / "fixtures" / "model-v4"
    expected = json.loads((directory / "curve-regimes.json").read_text())
    prediction = Surrogate.load(directory / "curve-regimes.npz").predict(np.array(expected["x"]))
    assert_allclose(prediction.mean, expected["mean"], atol=1e-6)
    assert_allclose(prediction.variance, expected["variance"], rtol=1e-3, atol=1e-10)
