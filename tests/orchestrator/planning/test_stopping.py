"""The stop reasons of a campaign, and the accuracy of its claims."""

import zlib

import numpy as np
import pytest

from redouble import FunctionSimulator
from support.campaigns import (
    BEAM_MEAN,
    beam,
    create_beam_simulator,
    create_cheap_campaign,
    create_local_campaign,
)


def create_noisy_simulator(noise_sd):
    def simulate(x, task):
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        return 2 + x[0] + noise_sd * rng.standard_normal()

    return FunctionSimulator(simulate, inputs={"a": (0, 1), "b": (0, 1)}, tasks=["only"], costs=[1])


def test_claimed_integral_tolerance_holds_against_the_exact_mean(tmp_path):
    result = create_local_campaign(
        create_beam_simulator(), tmp_path, goal="integral", tolerance=1e-3
    ).run()
    low, high = result.integral.interval(0.99)
    assert result.stop_reason == "tolerance"
    assert result.integral.mean == pytest.approx(BEAM_MEAN, rel=1e-3)
    assert low <= BEAM_MEAN <= high


@pytest.mark.parametrize("goal", ["surrogate", "integral"])
def test_two_expensive_runs_never_claim_convergence(tmp_path, goal):
    identical = create_beam_simulator(lambda x, task: x[0] + x[1])
    sizes = {"coarse": 64, "fine": 2}
    campaign = create_cheap_campaign(
        identical, tmp_path, goal=goal, tolerance=0.5, initial_samples=sizes, max_rounds=1
    )
    result = campaign.run()
    assert result.stop_reason == "max_rounds"
    assert result.error_bound is None
    assert any("too few runs" in warning for warning in result.warnings)


@pytest.mark.quick_cases("surrogate-0.01")
@pytest.mark.parametrize(("goal", "tolerance"), [("surrogate", 1e-2), ("integral", 1e-5)])
def test_noise_above_the_tolerance_is_reported(tmp_path, goal, tolerance):
    campaign = create_cheap_campaign(
        create_noisy_simulator(0.25), tmp_path, goal=goal, tolerance=tolerance, max_rounds=10
    )
    result = campaign.run()
    assert result.stop_reason == "noise"
    assert result.history["noise"].iloc[-1] == pytest.approx(0.1, rel=0.3)
    assert result.further_cost is None


def test_an_integral_averages_moderate_noise_away(tmp_path):
    result = create_cheap_campaign(
        create_noisy_simulator(0.25), tmp_path, goal="integral", tolerance=0.02
    ).run()
    assert result.stop_reason == "tolerance"
    assert result.integral.mean == pytest.approx(2.5, rel=0.02)


@pytest.mark.parametrize("absolute", [1e-3, None])
def test_an_integral_of_zero_stops_on_an_absolute_tolerance(tmp_path, absolute):
    antisymmetric = FunctionSimulator(
        lambda x, task: np.sin(x[0]) * np.exp(x[1]), inputs={"a": (-1, 1), "b": (0, 1)}
    )
    campaign = create_local_campaign(
        antisymmetric, tmp_path, goal="integral", absolute_tolerance=absolute, max_rounds=9
    )
    result = campaign.run()
    assert result.stop_reason == "tolerance"
    assert "absolute" in result.message
    assert abs(result.integral.mean) < 1e-3


@pytest.mark.parametrize("policy", ["adaptive", "double-all"])
@pytest.mark.parametrize("budget", [5, 30, 200])
def test_budget_is_never_exceeded(tmp_path, policy, budget):
    calls = []

    def record_call(x, task):
        calls.append(task)
        return beam(x, task)

    campaign = create_cheap_campaign(
        create_beam_simulator(record_call), tmp_path, tolerance=None, budget=budget, policy=policy
    )
    result = campaign.run()
    assert result.stop_reason == "budget"
    assert result.cost == calls.count("coarse") + 10 * calls.count("fine") <= budget
    assert (result.cost > 0) == (budget >= 11)


def test_unknown_costs_are_measured_before_the_first_batch(tmp_path):
    campaign = create_local_campaign(create_beam_simulator(costs=None), tmp_path, budget=1e-9)
    result = campaign.run()
    assert result.stop_reason == "budget"
    assert result.samples["task"].tolist() == ["coarse", "fine"]


def test_max_samples_ends_a_campaign(tmp_path):
    result = create_cheap_campaign(
        create_beam_simulator(), tmp_path, tolerance=None, max_samples=16
    ).run()
    assert result.stop_reason == "exhausted"
    assert result.history["n_fine"].iloc[-1] == 16


@pytest.mark.slow
def test_further_cost_is_within_a_factor_of_ten_of_the_actual_cost(tmp_path):
    kink = FunctionSimulator(
        lambda x, task: 1 + x[0] + abs(x[0] - x[1] ** 2),
        inputs={"a": (0, 1), "b": (0, 1)},
        costs=[1],
    )
    early = create_local_campaign(kink, tmp_path, tolerance=3e-3, max_rounds=4).run()
    final = create_local_campaign(kink, tmp_path, tolerance=3e-3, max_samples=2048).run()
    assert (early.stop_reason, final.stop_reason) == ("max_rounds", "tolerance")
    assert 0.1 < early.further_cost / (final.cost - early.cost) < 10


@pytest.mark.parametrize("goal", ["surrogate", "integral"])
@pytest.mark.parametrize("value", [0.0, 5.0])
def test_a_constant_output_converges(tmp_path, goal, value):
    constant = create_beam_simulator(lambda x, task: value)
    result = create_cheap_campaign(constant, tmp_path, goal=goal, max_rounds=6).run()
    assert result.stop_reason == "tolerance"
    assert result.integral.mean == pytest.approx(value)
    assert any("one value" in warning for warning in result.warnings)


@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("seed", range(2))
def test_claimed_tolerance_holds_for_a_corner_peak(tmp_path, seed):
    def compute_corner_peak(x, task):
        return (1 + x @ [1.5, 1, 0.7, 0.3]) ** -5

    inputs = dict.fromkeys("abcd", (0, 1))
    simulator = FunctionSimulator(compute_corner_peak, inputs=inputs, costs=[1], vectorised=True)
    result = create_local_campaign(simulator, tmp_path, tolerance=1e-2, seed=seed).run()
    x = np.random.default_rng(0).random((20_000, 4))
    error = np.linalg.norm(result.surrogate.mean(x) - compute_corner_peak(x, None))
    assert error <= 1e-2 * np.linalg.norm(compute_corner_peak(x, None))


def test_an_error_that_stops_falling_is_reported(tmp_path):
    def simulate_rare_jumps(x, task):
        return 1 + x[0] + (zlib.crc32(x.tobytes()) % 16 == 0)

    simulator = FunctionSimulator(simulate_rare_jumps, inputs={"a": (0, 1)}, costs=[1])
    campaign = create_local_campaign(
        simulator, tmp_path, initial_samples=1024, max_rounds=5, model={"noise": 0, "kind": "paper"}
    )
    result = campaign.run()
    assert result.stop_reason == "stalled"
    assert result.further_cost is None
