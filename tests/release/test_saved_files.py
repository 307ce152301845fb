"""Campaigns and models that a release wrote load completely, predict as accurately, and resume."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from release import agreement
from release.agreement import assert_estimate, assert_posterior, assert_predictions
from release.problems import PROBLEMS, SERIAL_OPTIONS, build_simulator, simulate_wave
from release.stored import (
    CAMPAIGNS,
    MODELS,
    format_test_id,
    glob_releases,
    mark_slow_if,
    read_expected,
    read_header,
)

import redouble
from redouble import Campaign, Surrogate, load_result

EXACT_CAMPAIGNS = {"paper", "paper-lattice", "dense", "kind-paper"}
ASK_TELL_CAMPAIGNS = {"many-runs", "pending", "replay"}  # each has its own test of resuming
SLOW_TO_REFIT = {"many-runs", "three-outputs"}
# Each model's campaign, and the (task, output) pairs to predict. The first is the default.
MLFLOW_MODELS = {
    "0.1.0-mlflow-model": ("three-outputs", [("fine", "drag"), ("coarse", "lift")]),
    "0.2.0-mlflow-model": ("curves", [("fine", "swing"), ("coarse", "swing")]),
    "0.2.0-mlflow-model-discrete": ("discrete", [("default", "y")]),
}


def read_test_points(name):
    """Return a campaign's test points. A category is stored as its index among the labels."""
    inputs = PROBLEMS[name][1]["inputs"]
    points = pd.DataFrame(read_expected(CAMPAIGNS[name])[1]["x"], columns=list(inputs))
    for column, values in inputs.items():
        if isinstance(values, range | list):
            codes = points[column].astype("int64")
            points[column] = codes if isinstance(values, range) else np.array(values)[codes]
    return points


def assert_predicts(surrogate, name):
    expected, arrays = read_expected(CAMPAIGNS[name])
    pairs = [
        (surrogate.predict(arrays["x"], task, output=output), arrays[f"{task}.{output}"])
        for task, output in expected["predicted"]
    ]
    assert_predictions(pairs, exact=name in EXACT_CAMPAIGNS)


def to_run_set(table, name):
    """Return the set of (task, input, input, ...) in `table`."""
    columns = ["task", *PROBLEMS[name][1]["inputs"]]
    return set(table[columns].itertuples(index=False, name=None))


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_campaign_loads_completely(name, released_result):
    expected, arrays = read_expected(CAMPAIGNS[name])
    result = released_result(name)
    samples = result.samples
    np.testing.assert_array_equal(samples[expected["numeric_columns"]], arrays["samples"])
    for column, values in expected.get("text_columns", {}).items():
        assert samples[column].tolist() == values
    assert samples["task"].value_counts().to_dict() == expected["runs"]
    failed = samples[samples["status"] == "failed"]
    assert failed[["task", "index", "error"]].to_numpy().tolist() == expected["failed"]

    history = pd.DataFrame(expected["history"]).fillna(np.nan)
    pd.testing.assert_frame_equal(result.history[history.columns], history, check_dtype=False)
    summary = result.summary()
    assert {key: summary[key] for key in expected["summary"]} == expected["summary"]


@pytest.mark.parametrize("name", [mark_slow_if(name in SLOW_TO_REFIT, name) for name in CAMPAIGNS])
def test_campaign_reproduces_predictions_and_goal_estimates(name, released_result):
    expected, _ = read_expected(CAMPAIGNS[name])
    result = released_result(name)
    assert_predicts(result.surrogate, name)
    for answer in ("integral", "probability"):
        if f"true_{answer}" in expected:
            estimate = getattr(result, answer)
            assert_estimate(estimate, expected[f"{answer}_interval"], expected[f"true_{answer}"])
    if "optimum" in expected:
        assert result.optimum.inputs == pytest.approx(expected["optimum"])
    if "posterior" in expected:
        assert_posterior(result.posterior, expected["posterior"])


@pytest.mark.parametrize(
    "name",
    [
        mark_slow_if(file.parent.name in SLOW_TO_REFIT, file.parent.name)
        for file in glob_releases("campaigns/*/surrogate.npz")
    ],
)
def test_a_saved_surrogate_predicts(name):
    assert_predicts(Surrogate.load(CAMPAIGNS[name] / "surrogate.npz"), name)


@pytest.mark.quick_cases("paper", "goal-probability", "amended")
@pytest.mark.parametrize("name", [name for name in CAMPAIGNS if name not in ASK_TELL_CAMPAIGNS])
def test_campaign_resumes_without_repeating_a_run(name, released_campaign):
    directory, calls = released_campaign(name), []
    expected, _ = read_expected(CAMPAIGNS[name])
    before = load_result(directory).samples
    rounds = expected["summary"]["rounds"]
    # The refit after a correction is a round that max_rounds does not count.
    counted_rounds = min(rounds, expected["options"].get("max_rounds") or rounds)
    options = expected["options"] | {"max_rounds": counted_rounds + 1, "retries": 0}
    result = Campaign(
        build_simulator(name, calls), directory=directory, **options, **SERIAL_OPTIONS
    ).run()

    # Failed runs or a new default tolerance cause a refit first.
    assert (result.history["reason"][rounds:] != "refit").sum() == 1
    assert calls
    assert not to_run_set(before, name) & set(calls)
    assert to_run_set(result.samples, name) == to_run_set(before, name) | set(calls)
    assert len(result.samples) == len(before) + len(calls)
    retained = before[["task", "index"]].merge(load_result(directory).samples)
    pd.testing.assert_frame_equal(retained[before.columns], before)


def test_the_large_campaign_asks_for_new_runs_only(released_campaign):
    directory = released_campaign("many-runs")
    before = load_result(directory).samples
    batch = Campaign.open(directory, max_rounds=2, tracking=False, progress=False).ask()
    assert len(before) > 4608
    assert len(batch)
    assert not to_run_set(before, "many-runs") & to_run_set(batch, "many-runs")


def test_failed_runs_can_be_asked_for_again(released_campaign):
    directory = released_campaign("failed-runs")
    failed = load_result(directory).samples.query("status == 'failed'")
    batch = Campaign.open(directory, tracking=False, progress=False).ask(retry_failed=True)
    assert len(failed)
    assert to_run_set(batch, "failed-runs") == to_run_set(failed, "failed-runs")


def test_tell_accepts_batch_pending_from_release(released_campaign, tmp_path):
    directory = released_campaign("pending")
    before = load_result(directory)
    batch = pd.read_csv(CAMPAIGNS["pending"] / "batch.csv", converters={"x0": float, "x1": float})
    campaign = Campaign.open(directory, tracking=False, progress=False)
    assert to_run_set(campaign.ask(), "pending") == to_run_set(batch, "pending")

    for task, rows in batch.groupby("task"):
        batch.loc[rows.index, "y"] = simulate_wave(rows[["x0", "x1"]].to_numpy(), task)
    batch.to_csv(tmp_path / "results.csv", index=False)
    receipt = campaign.tell(tmp_path / "results.csv")
    after = load_result(directory)
    assert (receipt.recorded, receipt.failed, receipt.repeated) == (len(batch), 0, 0)
    assert len(after.history) == len(before.history) + 1
    assert len(after.samples) == len(before.samples) + len(batch)
    assert not to_run_set(campaign.ask(), "pending") & to_run_set(after.samples, "pending")


def test_replay_asks_for_exactly_the_remaining_rows(released_campaign):
    directory = released_campaign("replay")
    table = pd.read_csv(CAMPAIGNS["replay"] / "table.csv", converters={"x0": float, "x1": float})
    campaign = Campaign.open(directory, max_rounds=9, tracking=False, progress=False)
    while len(batch := campaign.ask()):
        campaign.tell(batch.drop(columns="y").merge(table))
        assert to_run_set(batch, "replay") <= to_run_set(table, "replay")
    result = load_result(directory)
    assert result.stop_reason == "exhausted"
    assert to_run_set(result.samples, "replay") == to_run_set(table, "replay")


def to_prediction(table):
    columns = {name: np.stack(table[name].tolist()) for name in table}
    assert (columns["low"] <= columns["high"]).all()
    return SimpleNamespace(**columns, interval=lambda level: (columns["low"], columns["high"]))


@pytest.mark.quick_cases("0.2.0-mlflow-model", "0.2.0-mlflow-model-discrete")
@pytest.mark.parametrize("directory", glob_releases("mlflow-model*"), ids=format_test_id)
def test_a_logged_mlflow_model_loads(directory):
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(str(directory))
    name, predicted = MLFLOW_MODELS[format_test_id(directory)]
    _, arrays = read_expected(CAMPAIGNS[name])
    pairs = []
    for task, output in predicted:
        params = {"task": task, "output": output} if pairs else None
        table = model.predict(read_test_points(name), params=params)
        pairs.append((to_prediction(table), arrays[f"{task}.{output}"]))
    assert_predictions(pairs)


def assert_model_predicts(model, name):
    expected, arrays = read_expected(MODELS[name])
    assert list(model.sizes) == expected["sizes"]
    exact = name.startswith(("paper", "dense"))
    tasks = range(len(expected["sizes"]))
    pairs = [(model.predict(arrays["x"], task), arrays[f"task_{task}"]) for task in tasks]
    assert_predictions(pairs, exact)
    if exact:
        integrals = model.integrals()
        atol = agreement.MEAN_RTOL * np.abs(arrays["integrals"]).max()
        np.testing.assert_allclose(integrals.mean, arrays["integrals"], rtol=0, atol=atol)
    if "true_integral" in expected:
        assert_estimate(model.integrate(), expected["integral_interval"], expected["true_integral"])


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_predicts(name):
    file = MODELS[name] / "model.npz"
    assert_model_predicts(getattr(redouble, read_header(file)["model"]).load(file), name)


@pytest.mark.parametrize("name", ["auto-log", "paper-outputs", "dense-net", "fast-member"])
def test_released_hyperparameters_can_be_restored(name):
    expected, arrays = read_expected(MODELS[name])
    model_class = redouble.DenseMTGP if name.startswith("dense") else redouble.FastMTGP
    tasks, dimension = arrays["shifts"].shape
    model = model_class(
        redouble.SobolDesign(dimension, tasks, shifts=arrays["shifts"]), **expected["options"]
    )
    for task in range(tasks):
        model.observe(task, arrays[f"y_{task}"])
    model.restore(expected["hyperparameters"])
    assert_model_predicts(model, name)
