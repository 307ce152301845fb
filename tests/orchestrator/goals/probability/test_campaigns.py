"""Campaigns whose goal is a probability."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

from redouble import (
    Campaign,
    CampaignError,
    ExternalSimulator,
    FunctionSimulator,
    load,
    load_result,
)
from redouble.orchestrator.goals.base import StagnationRule
from support.campaigns import CHEAP_MODEL
from support.qgp import QGP, needs_qgp

QUIET = {"workers": 0, "tracking": False, "progress": False}
NORMALS = {"a": stats.norm(), "b": stats.norm()}
# |a| > 4 - b^2 / 20, by quadrature over b
_B = np.linspace(-8, 8, 4001)
EXACT = 2 * np.sum(stats.norm.pdf(_B) * ndtr(_B**2 / 20 - 4)) * (_B[1] - _B[0])


def compute_margin(x):
    return (4 - x[1] ** 2 / 20) ** 2 - x[0] ** 2


def create_limit_state():
    return FunctionSimulator(compute_margin, inputs=NORMALS, outputs=["margin"], costs=[1])


@pytest.fixture(scope="module")
def failure(tmp_path_factory):
    directory = tmp_path_factory.mktemp("failure")
    return Campaign(
        create_limit_state(), directory=directory, goal="probability", below=0, **QUIET
    ).run()


def test_rare_failure_in_two_regions_needs_few_runs(failure):
    low, high = failure.probability.interval()
    assert failure.stop_reason == "tolerance" and len(failure.samples) <= 64
    assert failure.probability.mean == pytest.approx(EXACT, rel=0.05) and low < high < 1.11 * low
    assert "P(margin < 0) = " in repr(failure) and "integral" not in repr(failure)
    assert json.loads(json.dumps(failure.summary()))["answer"]["mean"] == failure.probability.mean
    assert load_result(failure.directory).probability == failure.probability
    with pytest.raises(CampaignError, match=r"result\.surrogate\.calibrate"):
        _ = failure.posterior


def test_surrogate_quantile_inverts_probability(failure):
    low, high = failure.surrogate.quantile(EXACT).interval(0.99)
    assert low - 0.02 < 0 < high + 0.02 and high - low < 0.5


def test_limit_beyond_all_runs_warns_of_extrapolation(failure):
    assert failure.probability.warnings == ()
    assert "is an extrapolation" in repr(failure.surrogate.probability(above=17))


def test_ask_and_tell_with_reopening_makes_same_runs(failure, tmp_path):
    simulator = ExternalSimulator(inputs=NORMALS, outputs=["margin"], costs=[1])
    quiet = {"tracking": False, "progress": False}
    campaign = Campaign(simulator, directory=tmp_path, goal="probability", below=0, **quiet)
    while len(batch := campaign.ask()):
        campaign.tell(
            batch.assign(margin=[compute_margin(x) for x in batch[["a", "b"]].to_numpy()])
        )
        campaign = Campaign.open(tmp_path, **quiet)
    columns = ["index", "a", "b"]
    pd.testing.assert_frame_equal(load_result(tmp_path).samples[columns], failure.samples[columns])


def test_cheap_task_takes_most_runs_within_budget(tmp_path):
    def simulate(x, task):
        return compute_margin(x) + (task == "coarse") * (1 + 0.3 * x[0])

    simulator = FunctionSimulator(simulate, inputs=NORMALS, tasks=["coarse", "fine"], costs=[1, 50])
    options = {"goal": "probability", "below": 0, "tolerance": None, "budget": 700}
    result = Campaign(simulator, directory=tmp_path, model=CHEAP_MODEL, **options, **QUIET).run()
    focused = result.samples.query("origin != 'sequence'")["task"].value_counts()
    assert result.stop_reason == "budget" and result.cost <= 700
    assert focused["coarse"] > focused["fine"] > 0


def test_adaptive_runs_do_not_repeat_discrete_points(tmp_path):
    simulator = FunctionSimulator(
        lambda x: np.sin(x[0] * x[1]), inputs={"a": range(5), "b": range(5)}
    )
    options = {"goal": "probability", "above": 0.5, "tolerance": None}
    result = Campaign(simulator, directory=tmp_path, model=CHEAP_MODEL, **options, **QUIET).run()
    focused = result.samples["origin"] != "sequence"
    assert result.stop_reason == "exhausted"
    assert focused.any() and not result.samples.duplicated(["a", "b"])[focused].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "probability"}, "either `above` or `below`"),
        ({"below": 0}, "'below' has no effect unless goal = 'probability'"),
        ({"goal": "probability", "above": 1, "spread_tolerance": 0.1}, "does not apply"),
    ],
)
def test_invalid_options_are_rejected_before_any_run(tmp_path, options, message):
    with pytest.raises(CampaignError, match=message):
        Campaign(create_limit_state(), directory=tmp_path, **options)


def test_errors_of_earlier_goal_do_not_cause_stagnation(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "redouble.orchestrator.goals.adaptive._STAGNATION", StagnationRule(32, 0.25)
    )
    kinked = FunctionSimulator(lambda x: 100 + abs(x[0]) + abs(x[1] - 0.4), inputs=NORMALS)
    Campaign(kinked, directory=tmp_path, tolerance=None, max_rounds=3, **QUIET).run()
    goal = {"goal": "probability", "above": 104.5, "tolerance": 1e-4, "max_rounds": 4}
    assert Campaign(kinked, directory=tmp_path, **goal, **QUIET).run().stop_reason == "max_rounds"


@needs_qgp
def test_replayed_table_doubles_regardless_of_max_samples(tmp_path):
    goal = {"goal": "probability", "above": 100, "targets": ["m0.5"], "max_samples": 64}
    options = {"initial_samples": {"m0.5": 16, "m1.0": 1, "m1.5": 1}, "max_rounds": 2, **QUIET}
    result = Campaign(
        load("qgp", data=QGP), directory=tmp_path, model=CHEAP_MODEL, **goal, **options
    ).run()
    assert len(result.history) == 2 and not result.history["failures"].any()
    assert "focused" not in set(result.samples.get("origin", ()))
