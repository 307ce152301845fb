"""Running, resuming and configuring a campaign through the public API."""

import random

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from redouble import CampaignError, Decision, FunctionSimulator, SobolDesign, Surrogate, load_result
from redouble.orchestrator.data.tables.points import OutsideRangeWarning
from support.campaigns import (
    BEAM_MEAN,
    beam,
    create_beam_simulator,
    create_cheap_campaign,
    create_local_campaign,
)

X = np.array([[1.5, 12.0], [2.5, 18.0]])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("beam")
    options = {"tolerance": None, "max_rounds": 3, "policy": "double-all", "seed": 5}
    return create_local_campaign(create_beam_simulator(), directory, **options).run()


def test_samples_are_the_sobol_sequence_and_its_values(finished):
    design = SobolDesign(2, 2, seed=5, scramble=5)
    for task_index, task in enumerate(["coarse", "fine"]):
        rows = finished.samples[finished.samples["task"] == task]
        x = rows[["length", "load"]].to_numpy()
        assert rows["index"].tolist() == list(range(32))
        assert set(rows["status"]) == {"ok"}
        np.testing.assert_allclose(x, [1, 10] + design.points(task_index, 0, 32) * [2, 10])
        np.testing.assert_allclose(rows["y"], beam(x, task), rtol=1e-15)


def test_history_has_a_row_per_round(finished):
    history = finished.history
    assert finished.stop_reason == "max_rounds"
    assert history["n_fine"].tolist() == [8, 16, 32]
    assert history["cost"].tolist() == [88, 176, 352]
    assert history["wall_seconds"].is_monotonic_increasing
    assert history["batch_error_fine"].isna().tolist() == [True, False, False]


def test_the_batch_error_comes_from_the_model_before_the_batch(finished, tmp_path):
    options = {"tolerance": None, "max_rounds": 2, "policy": "double-all", "seed": 5}
    earlier = create_local_campaign(create_beam_simulator(), tmp_path, **options).run()
    batch = finished.samples.query("task == 'fine' and index >= 16")
    error = np.linalg.norm(earlier.surrogate.mean(batch) - batch["y"]) / np.linalg.norm(batch["y"])
    assert finished.history["batch_error_fine"].iloc[-1] == pytest.approx(error, rel=1e-4)


def test_predicts_in_physical_units_from_any_table(finished):
    prediction = finished.surrogate.predict(X, task="fine")
    np.testing.assert_allclose(prediction.mean, beam(X, "fine"), rtol=1e-2)
    assert (prediction.variance >= 0).all()
    reordered = pd.DataFrame({"note": ["a", "b"], "load": X[:, 1], "length": X[:, 0]})
    np.testing.assert_array_equal(finished.surrogate.predict(reordered).mean, prediction.mean)
    np.testing.assert_allclose(finished.surrogate.mean(X[0]), prediction.mean[:1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((X, "fien"), "Unknown task 'fien'"),
        ((np.ones((2, 3)),), r"shape \(m, 2\)"),
        (({"length": [2.0]},), "'load'"),
        (([[2.0, np.nan]],), "'load' is nan"),
    ],
)
def test_invalid_prediction_arguments_are_reported(finished, arguments, cause):
    with pytest.raises(CampaignError, match=cause):
        finished.surrogate.predict(*arguments)


def test_warns_outside_the_input_ranges(finished):
    with pytest.warns(OutsideRangeWarning, match="'load'"):
        finished.surrogate.predict([[2.0, 25.0]])


def test_the_directory_and_a_saved_surrogate_predict_the_same(finished, tmp_path):
    finished.surrogate.save(tmp_path / "beam.npz")
    expected = finished.surrogate.predict(X)
    for copy in (load_result(finished.directory).surrogate, Surrogate.load(tmp_path / "beam.npz")):
        np.testing.assert_array_equal(copy.predict(X).mean, expected.mean)
        np.testing.assert_array_equal(copy.predict(X).variance, expected.variance)


def test_sensitivity_and_integral_match_closed_forms(finished):
    mean_square, load_square = 242 / 10, 700 / 3  # E length^4, E load^2
    variance = mean_square * load_square - BEAM_MEAN**2
    length_first_order = (mean_square - (13 / 3) ** 2) * 15**2 / variance
    indices = finished.sensitivity
    assert indices.loc["length", "first_order"] == pytest.approx(length_first_order, abs=0.02)
    assert indices.loc["load", "total"] == pytest.approx(1 - length_first_order, abs=0.02)
    assert finished.task_correlation.loc["coarse", "fine"] > 0.8
    assert finished.integral.mean == pytest.approx(BEAM_MEAN, rel=1e-3)


def test_resumed_campaign_equals_an_uninterrupted_one(tmp_path):
    calls = []

    def record_call(x, task):
        calls.append((task, *x))
        return beam(x, task)

    for rounds in (2, 2, 5):
        campaign = create_cheap_campaign(
            create_beam_simulator(record_call),
            tmp_path / "broken",
            tolerance=None,
            max_rounds=rounds,
        )
        resumed = campaign.run()
    uninterrupted = create_cheap_campaign(
        create_beam_simulator(), tmp_path / "whole", tolerance=None, max_rounds=5
    ).run()
    assert len(calls) == len(set(calls)) == len(uninterrupted.samples)
    columns = ["n_coarse", "n_fine", "integral", "error"]
    pd.testing.assert_frame_equal(resumed.history[columns], uninterrupted.history[columns])


def test_changed_goal_is_evaluated_without_new_runs(tmp_path):
    first = create_cheap_campaign(create_beam_simulator(), tmp_path, tolerance=1e-2).run()
    second = create_cheap_campaign(
        create_beam_simulator(), tmp_path, goal="integral", tolerance=0.05
    ).run()
    assert second.stop_reason == "tolerance"
    assert len(second.samples) == len(first.samples)
    assert len(second.history) == len(first.history) + 1


def test_custom_policy_selects_tasks_and_can_stop(tmp_path):
    def double_coarse_to_32(situation):
        assert situation.variance({"fine": 64}) < situation.variance({})
        if situation.sizes["coarse"] < 32:
            return Decision(("coarse",), "my reason")
        return []

    result = create_cheap_campaign(
        create_beam_simulator(), tmp_path, tolerance=None, policy=double_coarse_to_32
    ).run()
    assert result.stop_reason == "policy"
    assert result.history["n_coarse"].tolist() == [8, 16, 32]
    assert result.history["reason"].iloc[-1] == "my reason"


@pytest.mark.parametrize("width", [2, 10])
def test_every_output_is_recorded_and_predicted(tmp_path, width):
    names = [f"power {power}" for power in range(width)]
    simulator = FunctionSimulator(
        lambda x, task: (2 + x[0]) ** np.linspace(1, 2, width),
        inputs={"a": scipy.stats.norm(1, 0.2)},
        outputs=names,
    )
    result = create_cheap_campaign(simulator, tmp_path, output=names[-1], initial_samples=32).run()
    assert result.surrogate.mean([1.1])[0] == pytest.approx(3.1**2, rel=1e-2)
    assert result.surrogate.predict([1.1], output=names[0]).mean[0] == pytest.approx(3.1, rel=1e-2)
    assert set(names) <= set(result.samples.columns)


def test_a_weighted_integral_sums_the_tasks(tmp_path):
    levels = create_beam_simulator(lambda x, task: x[0] if task == "coarse" else x[1])
    weights = {"coarse": 3, "fine": -1}
    result = create_cheap_campaign(levels, tmp_path, goal="integral", weights=weights).run()
    assert result.integral.mean == pytest.approx(3 * 2 - 15, rel=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "paper"},
        {"model": {"kind": "paper", "loss": "gcv", "rank": 1, "smoothness": 2}},
        {"model": {"kind": "paper", "smoothness": 1}, "design": "tent-lattice"},
        {"model": {"kind": "dense", "kernel": "se"}},
        {"model": {"warp": "log", "noise": {"fine": 1e-8}}, "design": "lattice"},
    ],
    ids=str,
)
def test_every_model_runs_a_campaign(tmp_path, options):
    campaign = create_local_campaign(
        create_beam_simulator(),
        tmp_path,
        tolerance=None,
        max_rounds=2,
        initial_samples=32,
        **options,
    )
    result = campaign.run()
    np.testing.assert_allclose(result.surrogate.mean(X), beam(X, "fine"), rtol=0.2)
    assert result.integral.mean == pytest.approx(BEAM_MEAN, rel=0.02)
    assert result.sensitivity["total"].idxmax() == "length"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerence": 0.1}, "'tolerence'. Did you mean 'tolerance'"),
        ({"tolerance": -1}, "-1 for 'tolerance'"),
        ({"budget": float("nan")}, "'budget'"),
        ({"goal": "maximum"}, "'maximum' for 'goal'"),
        ({"targets": ["medium"]}, "Unknown task 'medium'"),
        ({"weights": {"medium": 1}}, "Unknown task 'medium'"),
        ({"initial_samples": 12}, "power of two"),
        ({"model": {"kernal": "se"}}, "'kernal'"),
        ({"model": {"kind": "paper", "warp": "log"}}, "'warp' does not apply"),
    ],
)
def test_invalid_settings_are_rejected_before_anything_is_written(tmp_path, options, cause):
    with pytest.raises(CampaignError, match=cause):
        create_local_campaign(create_beam_simulator(), tmp_path / "never", **options)
    assert not (tmp_path / "never").exists()


@pytest.mark.slow
def test_workers_draw_distinct_values_from_a_captured_generator(tmp_path, shared_ray):
    rng = random.Random()
    simulator = create_beam_simulator(lambda x, task: rng.random())
    result = create_local_campaign(simulator, tmp_path, workers=2, max_rounds=1).run()
    assert result.samples["y"].nunique() == len(result.samples) == 16
