"""Inputs that are all integers or categories: no point is run twice, unless runs are noisy."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from redouble import ExecutableSimulator, FunctionSimulator, Surrogate, load_result
from redouble.orchestrator.report.review import Review
from support.campaigns import create_cheap_campaign

DICE_INPUTS = {"a": range(1, 7), "b": range(1, 7)}
ALL_POINTS = pd.DataFrame(product(*DICE_INPUTS.values()), columns=list(DICE_INPUTS))


def create_dice_simulator(function):
    return FunctionSimulator(function, inputs=DICE_INPUTS, costs=[1])


def simulate_rough(x):
    return 2 + np.sin(x[0] * x[1] ** 2)


def count_duplicates(result):
    return int(result.samples.duplicated(list(result.surrogate.inputs.names)).sum())


@pytest.mark.parametrize(
    ("function", "goal_options", "exact"),
    [
        (sum, {"above": 9}, 6 / 36),  # three more points equal the threshold
        (sum, {"below": 9}, 26 / 36),
        (simulate_rough, {"above": 2.5}, np.mean(simulate_rough(ALL_POINTS.to_numpy().T) > 2.5)),
    ],
)
def test_a_probability_is_exact_once_every_point_is_run(tmp_path, function, goal_options, exact):
    options = {"goal": "probability", "tolerance": None, **goal_options}
    result = create_cheap_campaign(create_dice_simulator(function), tmp_path, **options).run()
    assert (len(result.samples), count_duplicates(result)) == (36, 0)
    assert result.history["n_default"].iloc[-1] == result.cost == 36
    assert result.probability.interval() == pytest.approx((exact, exact), abs=1e-12)
    assert result.stop_reason == "exhausted" and "All 36 points" in result.message
    assert Review.read(tmp_path).headline == "Every point has been run"


def test_the_default_tolerance_needs_no_more_than_every_point(tmp_path):
    result = create_cheap_campaign(
        create_dice_simulator(sum), tmp_path, goal="probability", above=9
    ).run()
    assert result.stop_reason == "tolerance" and count_duplicates(result) == 0
    assert result.probability.mean == pytest.approx(1 / 6, abs=1e-12)


def test_the_integral_of_a_rough_output_is_the_mean_of_its_runs(tmp_path):
    result = create_cheap_campaign(
        create_dice_simulator(simulate_rough), tmp_path, goal="integral", max_samples=64
    ).run()
    exact = pytest.approx(simulate_rough(ALL_POINTS.to_numpy().T).mean(), rel=1e-12)
    assert (len(result.samples), count_duplicates(result)) == (36, 0)
    assert result.integral.mean == exact and result.summary()["integral"]["mean"] == exact


def test_input_space_smaller_than_the_first_batch_is_requested_once(tmp_path):
    simulator = FunctionSimulator(len, inputs={"metal": ["steel", "brass", "lead"]})
    campaign = create_cheap_campaign(simulator, tmp_path, initial_samples=16)
    batch = campaign.ask().sort_values("metal")
    assert batch["metal"].tolist() == ["brass", "lead", "steel"]
    receipt = campaign.tell(batch[["metal"]].assign(y=[1.0, 5.0, 3.0]))
    assert receipt.stop_reason == "exhausted" and campaign.ask().empty
    assert load_result(tmp_path).integral.mean == 3


def test_imported_runs_are_not_repeated_and_the_budget_goes_to_new_points(tmp_path):
    runs = ALL_POINTS[::2].assign(y=lambda table: simulate_rough(table.to_numpy().T))
    result = create_cheap_campaign(
        create_dice_simulator(simulate_rough), tmp_path, runs=runs, budget=11
    ).run()
    assert (result.stop_reason, len(result.samples), count_duplicates(result)) == ("budget", 29, 0)
    result = create_cheap_campaign(create_dice_simulator(simulate_rough), tmp_path).run()
    assert (result.cost, len(result.samples), count_duplicates(result)) == (18, 36, 0)


def test_table_of_every_point_gives_exact_results():
    surrogate = Surrogate.fit(
        ALL_POINTS.assign(y=ALL_POINTS["a"] * ALL_POINTS["b"]), DICE_INPUTS, ["y"]
    )
    assert surrogate.probability(above=12).interval() == pytest.approx((13 / 36, 13 / 36))
    assert surrogate.probability(above=36).interval() == (0, 0)
    assert surrogate.quantile(0.9).mean == 25


def test_calibration_reports_that_its_discrete_free_inputs_are_exhausted(tmp_path):
    simulator = FunctionSimulator(sum, inputs={"a": range(3), "b": (0, 1)})
    measurements = {"output": ["y"], "value": [1.5], "sd": [0.5]}
    goal_options = {"goal": "calibration", "measurements": measurements, "fixed": {"b": 0.5}}
    result = create_cheap_campaign(
        simulator, tmp_path, initial_samples=16, tolerance=None, **goal_options
    ).run()
    assert sorted(result.samples.query("b == 0.5")["a"]) == [0, 1, 2]
    assert "has been run already" in result.message


def simulate_noisy(x, seed):
    return x[0] + np.random.default_rng(seed).normal()


@pytest.mark.parametrize("noise_source", ["seed", "variance", "asked"])
def test_noisy_runs_are_repeated(tmp_path, noise_source):
    rng = np.random.default_rng(0)
    function = simulate_noisy if noise_source == "seed" else lambda x: simulate_noisy(x, rng)
    simulator = FunctionSimulator(function, inputs={"a": range(4)})
    options = {"goal": "integral", "max_samples": 32, "model": {}}
    if noise_source == "variance":
        options["model"] = {"noise": 1}
    if noise_source == "asked":
        result = create_cheap_campaign(simulator, tmp_path, **options).run()
        assert len(result.samples) == 4 and "set stop_on_noise to false" in result.message
        options["stop_on_noise"] = False
    result = create_cheap_campaign(simulator, tmp_path, **options).run()
    assert count_duplicates(result) >= 16 and "max_samples = 32" in result.message


@pytest.mark.parametrize(("arguments", "count"), [([], 3), (["{{seed}}"], 8)])
def test_a_program_is_repeated_only_if_it_is_given_a_seed(tmp_path, arguments, count):
    simulator = ExecutableSimulator(
        ["echo", "y = {{a}};", *arguments],
        inputs={"a": range(3)},
        outputs={"y": {"regex": "= (.*);"}},
    )
    assert len(create_cheap_campaign(simulator, tmp_path).ask()) == count
