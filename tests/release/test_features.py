"""Each fixture since release 0.2.0 stores the feature that it is meant to cover."""

import json

import numpy as np
import pytest
from release.stored import CAMPAIGNS, MODELS, read_header, read_records


def read_fit(name):
    (fit,) = read_header(MODELS[name] / "model.npz")["hyperparameters"]["outputs"]
    return fit


def read_tasks(name):
    return [task for part in read_fit(name)["parts"] for task in part["tasks"]]


def read_manifest(name):
    return json.loads((CAMPAIGNS[name] / "campaign" / "campaign.json").read_text())


@pytest.mark.parametrize("goal", ["surrogate", "integral", "probability", "calibration"])
def test_fixture_stores_goal(goal):
    name = f"goal-{goal}"
    assert read_records(name, "started")[-1]["settings"]["goal"] == goal
    if goal in ("probability", "calibration"):
        assert any(plan.get("focused") for plan in read_records(name, "planned"))
        assert read_records(name, "round")[-1]["answer"]


def test_fixture_stores_failed_runs():
    assert any(block.get("errors") for block in read_records("goal-surrogate", "evaluations"))


def test_fixture_stores_curves():
    assert list(read_manifest("curves")["curve_axes"]) == ["swing"]


@pytest.mark.parametrize(("name", "columns"), [("curves", 8), ("many-outputs", 14)])
def test_fixture_stores_reduced_basis(name, columns):
    file = CAMPAIGNS[name] / "surrogate.npz"
    index = [len(block["columns"]) for block in read_header(file)["blocks"]].index(columns)
    with np.load(file) as arrays:
        assert any(key.startswith(f"basis_{index}/") for key in arrays)


def test_fixture_stores_discrete_inputs():
    inputs = read_manifest("discrete")["input_spec"]
    assert inputs["ribs"]["distribution"] == "integer"
    assert inputs["metal"]["distribution"] == "categorical"


def test_fixture_stores_imported_and_corrected_runs():
    assert any(block.get("sd") for block in read_records("amended", "imported"))
    assert read_records("amended", "replaced")
    assert read_records("amended", "retracted")


def test_fixture_stores_replay():
    assert read_records("replay", "started")[-1]["replay"] is True


def test_fixture_stores_two_members():
    parts = read_fit("two-members")["parts"]
    assert np.count_nonzero([part["weights"] for part in parts], axis=0).tolist() == [2, 2]
    assert not any("fast" in part for part in parts)


def test_fixture_stores_outlier():
    assert [index for index, _ in read_fit("wild-run")["wild"][0]] == [11]


def test_fixture_stores_nonlinear_link():
    assert any(task["nonlinear"] for task in read_tasks("nonlinear-link"))


def test_fixture_stores_heteroscedastic_noise():
    assert any(any(task["noise_terms"]) for task in read_tasks("varying-noise"))


def test_fixture_stores_fast_model_as_member():
    parts = read_fit("fast-member")["parts"]
    assert {"fast" in part for part in parts if part["weights"][0] > 0} == {True, False}


def test_fixture_stores_curve_registration():
    (block,) = read_header(CAMPAIGNS["curve-feature"] / "surrogate.npz")["blocks"]
    assert block["hyperparameters"]["feature"]["rescales"]
    assert "feature" in json.dumps(read_records("curve-feature", "round")[-1]["hyperparameters"])


@pytest.mark.parametrize("warp", ["least", "greatest"])
def test_fixture_stores_optimum_warp(warp):
    name = f"optimum-{warp}"
    assert read_header(CAMPAIGNS[name] / "surrogate.npz")["settings"]["warp"] == warp
    assert '"likeliest"' in json.dumps(read_records(name, "round")[-1]["hyperparameters"])
    assert read_header(MODELS[f"warp-{warp}"] / "model.npz")["options"]["warp"] == warp
