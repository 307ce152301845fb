"""`initial_samples` and `max_samples` hold beside a budget, a resume and a change of goal."""

import pandas as pd
import pytest

from redouble import FunctionSimulator
from support.campaigns import create_cheap_campaign


def create_plane_simulator(costs=(1,)):
    inputs = {"a": (0, 1), "b": (0, 1)}
    return FunctionSimulator(lambda x: 1 + x[0] + x[1] / 2, inputs=inputs, costs=costs)


def get_sizes(result):
    return result.history["n_default"].tolist()


@pytest.mark.parametrize("goal_options", [{}, {"goal": "probability", "above": 2}])
def test_first_batch_follows_the_timing_run(tmp_path, goal_options):
    result = create_cheap_campaign(
        create_plane_simulator(None), tmp_path, initial_samples=128, budget=1e6, **goal_options
    ).run()
    assert result.stop_reason == "tolerance"
    assert get_sizes(result) == [1, 128, 128 + 4]  # the last 4 are the extreme points


def test_a_default_first_batch_fills_the_workers_after_the_timing_run(tmp_path):
    campaign = create_cheap_campaign(create_plane_simulator(None), tmp_path, budget=1e6, workers=32)
    campaign.tell(campaign.ask().assign(y=1.0, seconds=10.0))
    assert len(campaign.ask()) == 31


def test_single_timing_run_commits_only_half_the_budget(tmp_path):
    campaign = create_cheap_campaign(
        create_plane_simulator(None), tmp_path, budget=1300, initial_samples=128
    )
    campaign.tell(campaign.ask().assign(y=1.0, seconds=10.0))
    assert len(campaign.ask()) == 63


def test_a_budget_below_the_first_batch_claims_nothing(tmp_path):
    result = create_cheap_campaign(
        create_plane_simulator(), tmp_path, initial_samples=64, budget=40
    ).run()
    assert (result.stop_reason, len(result.samples), result.further_cost) == ("budget", 40, 24)
    assert any("40 of the 64 runs that initial_samples" in warning for warning in result.warnings)
    result = create_cheap_campaign(
        create_plane_simulator(), tmp_path, initial_samples=64, budget=100
    ).run()
    assert (result.stop_reason, len(result.samples), result.warnings) == ("tolerance", 68, [])


def test_finished_campaign_grows_to_a_larger_initial_samples(tmp_path):
    assert len(create_cheap_campaign(create_plane_simulator(), tmp_path).run().samples) < 64
    assert (
        len(
            create_cheap_campaign(create_plane_simulator(), tmp_path, initial_samples=64)
            .run()
            .samples
        )
        == 68
    )


def test_max_samples_caps_initial_samples(tmp_path):
    result = create_cheap_campaign(
        create_plane_simulator(), tmp_path, initial_samples=128, max_samples=32
    ).run()
    assert (result.stop_reason, get_sizes(result)) == ("tolerance", [32])


def test_truncated_doubling_is_not_completed_beyond_max_samples(tmp_path):
    truncated = create_cheap_campaign(create_plane_simulator(), tmp_path, budget=9).run()
    result = create_cheap_campaign(create_plane_simulator(), tmp_path, max_samples=8).run()
    assert (result.stop_reason, len(truncated.samples)) == ("exhausted", 9)
    pd.testing.assert_frame_equal(result.samples, truncated.samples)


def test_an_unfinished_batch_is_not_completed_beyond_max_samples(tmp_path):
    assert (
        len(create_cheap_campaign(create_plane_simulator(), tmp_path, initial_samples=16).ask())
        == 16
    )
    result = create_cheap_campaign(create_plane_simulator(), tmp_path, max_samples=8).run()
    assert result.samples.empty and "16 runs, beyond max_samples = 8" in result.message
    assert (
        len(create_cheap_campaign(create_plane_simulator(), tmp_path, max_samples=16).run().samples)
        == 16
    )


def test_focused_runs_count_towards_max_samples_under_a_later_goal(tmp_path):
    limits = {"tolerance": None, "max_samples": 32}
    goal_options = {"goal": "probability", "above": 2, "max_rounds": 3}
    focused = create_cheap_campaign(
        create_plane_simulator(), tmp_path, **goal_options, **limits
    ).run()
    assert "focused" in set(focused.samples["origin"])
    result = create_cheap_campaign(create_plane_simulator(), tmp_path, **limits).run()
    assert result.stop_reason == "exhausted" and len(result.samples) <= 32
