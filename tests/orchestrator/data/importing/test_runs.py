"""A campaign imports existing runs, and never repeats them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from redouble import (
    Campaign,
    CampaignError,
    ExternalSimulator,
    FunctionSimulator,
    Surrogate,
    load_result,
)
from support.campaigns import create_cheap_campaign, create_local_campaign
from support.commands import run_cli
from support.qgp import JPSI, needs_jpsi

INPUTS = {"a": (0.0, 1.0), "b": (0.0, 2.0)}


def compute_wave(a, b):
    return 2 + np.sin(3 * a) * np.cos(b)


def create_recording_simulator(function=lambda x: compute_wave(x[0], x[1]), **options):
    """Return a simulator, and the list in which it records its calls."""
    calls = []

    def simulate(x, task):
        calls.append((task, *x))
        return function(x)

    return FunctionSimulator(simulate, **{"inputs": INPUTS, "costs": [1], **options}), calls


def create_runs(n, seed=0, high=(1, 2)):
    a, b = (np.random.default_rng(seed).random((n, 2)) * high).T
    return pd.DataFrame({"a": a, "b": b, "y": compute_wave(a, b)})


def test_existing_runs_cost_nothing_and_are_imported_once(tmp_path):
    simulator, calls = create_recording_simulator()
    runs = create_runs(60)
    first = create_local_campaign(simulator, tmp_path, runs=runs, tolerance=1e-3).run()
    assert (first.stop_reason, first.cost, len(calls)) == ("tolerance", 20, 20)
    assert first.samples["origin"].value_counts().to_dict() == {
        "table 1": 60,
        "sequence": 16,
        "focused": 4,
    }

    file = tmp_path / "rounded.csv"
    runs.to_csv(file, float_format="%.7g", index=False)
    resumed = create_local_campaign(
        simulator, tmp_path, runs=[runs, file, first.samples], tolerance=1e-3
    ).run()
    pd.testing.assert_frame_equal(resumed.samples, first.samples)
    assert len(resumed.history) == len(first.history)

    extended = pd.concat([create_runs(5, seed=1), runs])
    last = create_local_campaign(simulator, tmp_path, runs=extended, tolerance=1e-3).run()
    assert (len(last.samples), len(calls)) == (85, 20)
    holdout = create_runs(200, seed=2)
    assert load_result(tmp_path).surrogate.mean(holdout) == pytest.approx(holdout["y"], abs=5e-3)


@settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sets(st.integers(0, 11), min_size=1), min_size=1, max_size=3))
def test_overlapping_tables_give_their_union(tmp_path_factory, parts):
    runs = create_runs(12)
    sources = [runs.iloc[sorted(part)] for part in parts]
    simulator = FunctionSimulator(lambda x, task: 0, inputs=INPUTS, tasks=["old", "new"])
    directory = tmp_path_factory.mktemp("union")
    create_local_campaign(simulator, directory, runs=sources, old_values={"task": "old"}).ask()
    assert sorted(load_result(directory).samples["y"]) == sorted(
        runs["y"].iloc[list(set().union(*parts))]
    )


@pytest.mark.slow
def test_clustered_runs_do_not_certify_the_rest_of_the_domain(tmp_path):
    def compute_ramp(x):
        return 1 + x[0] + 8 * max(x[0] + x[1] - 1.5, 0) ** 2

    simulator, calls = create_recording_simulator(compute_ramp)
    runs = create_runs(200, high=(0.5, 0.5)).assign(y=lambda runs: 1 + runs["a"])
    result = create_local_campaign(simulator, tmp_path, runs=runs, tolerance=0.02).run()
    assert np.isnan(result.history["error_bound"].iloc[0]) and len(calls) >= 16
    x = create_runs(500, seed=3)[["a", "b"]].to_numpy()
    expected = np.array([compute_ramp(point) for point in x])
    assert np.linalg.norm(result.surrogate.mean(x) - expected) <= 0.02 * np.linalg.norm(expected)


def test_changed_value_is_not_imported_as_replicate(tmp_path):
    simulator, _ = create_recording_simulator()
    runs = create_runs(20)
    create_local_campaign(simulator, tmp_path, runs=runs).ask()
    edited = runs.assign(y=runs["y"].where(runs.index != 4, 7.0))
    with pytest.raises(CampaignError, match=r"index 100000004.*tell --replace"):
        create_local_campaign(simulator, tmp_path, runs=edited).ask()
    create_local_campaign(simulator, tmp_path, runs=pd.concat([runs, edited.iloc[[4]]])).ask()
    assert len(load_result(tmp_path).samples) == 21


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda runs: runs.drop(columns="b"), "no input 'b'.*--old-value b=VALUE"),
        (lambda runs: runs.rename(columns={"y": "drag"}), "no column 'y'"),
        (lambda runs: runs.assign(a=runs["a"] * 1000 + 5), "another unit"),
        (lambda runs: runs.assign(a=np.nan), "'a' has no value"),
        (lambda runs: runs.assign(y_sd=-1.0), "standard error"),
        (lambda runs: runs.assign(task="fine"), "'fine' is not one of"),
    ],
)
def test_invalid_table_is_rejected_before_any_run_or_directory(tmp_path, transform, message):
    simulator, calls = create_recording_simulator()
    with pytest.raises(CampaignError, match=message):
        create_local_campaign(simulator, tmp_path / "new", runs=transform(create_runs(5))).run()
    assert not calls and not (tmp_path / "new").exists()


def test_standard_errors_weight_the_runs():
    runs = create_runs(80)
    sd = np.where(runs.index % 2, 0.5, 1e-3)
    runs["y"] += sd * np.random.default_rng(1).standard_normal(80)
    holdout = create_runs(200, seed=2, high=(0.9, 1.8)).query("a > 0.1 and b > 0.2")
    surrogate = Surrogate.fit(runs.assign(y_sd=sd))
    assert (surrogate.inputs.names, surrogate.outputs) == (("a", "b"), ("y",))
    assert np.abs(surrogate.mean(holdout) - holdout["y"]).max() < 0.01


def test_fit_with_category_survives_save_and_load(tmp_path):
    runs = create_runs(48).assign(metal=["steel", "brass"] * 24)
    runs = runs.assign(y=runs["y"] + (runs["metal"] == "brass"), twice=2 * runs["a"])
    surrogate = Surrogate.fit(runs, outputs=["y", "twice"])
    surrogate.save(tmp_path / "fit.npz")
    point = {"a": 0.5, "b": 1.0, "metal": "brass"}
    loaded = Surrogate.load(tmp_path / "fit.npz")
    assert (
        loaded.mean(point)
        == surrogate.mean(point)
        == pytest.approx(compute_wave(0.5, 1) + 1, abs=0.01)
    )
    assert loaded.mean(point, output="twice") == pytest.approx(1, abs=1e-3)


def test_fit_requires_output_names():
    with pytest.raises(CampaignError, match="Say which columns"):
        Surrogate.fit(create_runs(10))


def test_fit_has_no_error_bound_and_resumes_as_campaign(tmp_path):
    result = Campaign.fit(
        create_runs(40), outputs=["y"], directory=tmp_path, tracking=False, progress=False
    )
    assert (result.stop_reason, result.error_bound, result.cost) == ("fitted", None, 0)
    assert result.error < 0.01 and "clustered" in " ".join(result.warnings)
    assert len(Campaign.open(tmp_path, progress=False).ask()) == 8


@needs_jpsi
def test_jpsi_columns_are_inferred_without_options():
    runs = pd.read_csv(JPSI / "runs.csv")
    surrogate = Surrogate.fit(runs.iloc[:48])
    assert (len(surrogate.inputs), len(surrogate.outputs)) == (8, 73)
    holdout = runs.iloc[100:200].clip(runs.iloc[:48].min(), runs.iloc[:48].max(), axis=1)
    assert np.corrcoef(np.log(surrogate.mean(holdout)), np.log(holdout["lead_0"]))[0, 1] > 0.9


@pytest.mark.usefixtures("unrendered_plots")
def test_fit_uses_new_directory_after_row_is_deleted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs, options = create_runs(12), {"tracking": False, "progress": False}
    runs.to_csv("wave.csv", index=False)
    page = run_cli("fit", "wave.csv", "--input=a=0:1", "--input=b=0:2", "--no-tracking").out
    assert "Fitted 12 existing runs" in Path(page.strip()).read_text()
    assert Campaign.fit("wave.csv", INPUTS, **options).name == "wave"
    runs.iloc[1:].to_csv("wave.csv", index=False)
    result = Campaign.fit("wave.csv", INPUTS, **options)
    assert (result.name, len(result.samples)) == ("wave-2", 11)


def test_unnamed_outputs_can_be_selected_in_another_order(tmp_path):
    simulator = FunctionSimulator(lambda x: [x[0], 100 + x[0]], inputs={"a": (0, 1)})
    create_cheap_campaign(simulator, tmp_path, max_rounds=1).run()
    surrogate = Surrogate.fit(tmp_path, outputs=["y1", "y0"])
    assert surrogate.mean({"a": 0.5}, output="y1") == pytest.approx(100.5, abs=1e-3)


def test_cost_probe_is_not_an_existing_run(tmp_path):
    external = ExternalSimulator(inputs=INPUTS, outputs=["y"])
    batch = create_cheap_campaign(external, tmp_path / "asked", initial_samples=16).ask()[:10]
    runs = {"a": batch["a"], "b": batch["b"], "y": compute_wave(batch["a"], batch["b"])}
    simulator, calls = create_recording_simulator(costs=None, outputs=["y"])
    create_cheap_campaign(simulator, tmp_path / "c", runs=runs, budget=1e-9, tolerance=None).run()
    assert len(calls) == 1


def test_first_ask_returns_runs_after_one_table_completes_another(tmp_path):
    first = create_runs(6)
    simulator = ExternalSimulator(inputs=INPUTS, outputs=["y", "z"])
    assert len(
        create_local_campaign(simulator, tmp_path, runs=[first, first.assign(z=first["a"])]).ask()
    )
