"""Adding a goal, as one subpackage of `goals`, changes no other package."""

import json
import subprocess
import sys

import pytest

from redouble import Campaign, CampaignError, load_result
from redouble.orchestrator import goals
from redouble.orchestrator.schema import build_campaign_schema, describe_settings
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking.content import build_params, generate_metrics
from support.campaigns import create_beam_simulator, create_cheap_campaign
from support.commands import run_cli

SETTINGS_SOURCE = """
from redouble.orchestrator.schema import GoalSettings
from redouble.orchestrator.settings import define_setting


class MomentSettings(GoalSettings):
    description = '`"moment"`: a raw moment of the runs'
    default_tolerance = 0.3

    order: int = define_setting(1, "the order of the moment", ge=1)


SETTINGS = MomentSettings
"""
GOAL_SOURCE = """
from dataclasses import replace

import numpy as np

from redouble.orchestrator.goals.answer import GoalAnswer
from redouble.orchestrator.goals.surrogate.goal import SurrogateGoal


class MomentAnswer(GoalAnswer):
    goal_name = "moment"

    moment: float

    def get_metrics(self):
        return {("moment", "value"): self.moment}


class MomentGoal(SurrogateGoal):
    answer_class = MomentAnswer

    def estimate(self, fit):
        return replace(super().estimate(fit), answer=MomentAnswer(moment=self.build_result(fit)))

    def build_result(self, fit):
        return float(np.mean(fit.values[self.targets[-1]] ** self.goal_settings.order))

    def describe_answer(self, last, units):
        return {"moment": f"{MomentAnswer.from_round(last).moment:.4g}"}


GOAL = MomentGoal
"""
CAMPAIGN_FILE = """
[campaign]
goal = "moment"
order = 3
max_rounds = 1
directory = "campaign"

[simulator]
kind = "builtin"
problem = "rosenbrock"

[model]
warp = "none"
max_steps = 5

[execution]
workers = 0

[tracking]
enabled = false
"""


@pytest.fixture
def moment_goal(tmp_path, monkeypatch):
    package = tmp_path / "goals" / "moment"
    package.mkdir(parents=True)
    for name, source in {"__init__": "", "settings": SETTINGS_SOURCE, "goal": GOAL_SOURCE}.items():
        (package / f"{name}.py").write_text(source)
    monkeypatch.setattr(goals, "__path__", [*goals.__path__, str(package.parent)])


def compute_moment(result, order):
    samples = result.samples
    target_runs = samples[samples["task"] == result.surrogate.tasks[-1]]
    return (target_runs[result.surrogate.default_output] ** order).mean()


def test_a_new_goal_runs_through_campaign(moment_goal, tmp_path):
    options = {"goal": "moment", "order": 2, "max_rounds": 1}
    result = create_cheap_campaign(create_beam_simulator(), tmp_path / "campaign", **options).run()
    expected = compute_moment(result, 2)
    assert result.get_goal_result() == pytest.approx(expected)
    assert f"{expected:.4g}" in str(result)
    summary = load_result(result.directory).summary()
    assert summary["answer"] == {"goal": "moment", "moment": pytest.approx(expected)}
    assert summary["tolerance"] == 0.3
    state = CampaignState.read(result.directory)
    assert build_params(state)["order"] == "2"
    assert "moment/value" in {point.key for point in generate_metrics(state, state.rounds[-1])}
    assert Campaign.open(result.directory).directory == result.directory


def test_a_new_goal_runs_through_a_campaign_file(moment_goal, tmp_path):
    (tmp_path / "moment.toml").write_text(CAMPAIGN_FILE)
    assert run_cli("run", tmp_path / "moment.toml").code == 0
    result = load_result(tmp_path / "campaign")
    assert result.get_goal_result() == pytest.approx(compute_moment(result, 3))


def test_a_new_goal_is_documented(moment_goal):
    descriptions = describe_settings(build_campaign_schema())
    assert descriptions["order"] == ("1", "the order of the moment")
    assert descriptions["tolerance"].default.endswith("0.3 for the moment")
    assert '"moment"' in run_cli("run", "--help").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "moment", "ordre": 2}, "Did you mean 'order'"),
        ({"goal": "moment", "order": 0}, "Bad value 0 for 'order'"),
        ({"order": 2}, "'order' has no effect unless goal = 'moment'"),
    ],
)
def test_the_setting_of_a_new_goal_is_validated(moment_goal, tmp_path, options, message):
    with pytest.raises(CampaignError, match=message):
        Campaign(create_beam_simulator(), directory=tmp_path, **options)


def test_the_journal_holds_every_goals_keys_in_one_flat_table(tmp_path):
    create_cheap_campaign(create_beam_simulator(), tmp_path, goal="probability", below=20).ask()
    settings = json.loads(CampaignState.read(tmp_path).start.model_dump_json())["settings"]
    assert list(settings)[15:] == [
        *("design", "above", "below"),
        *("measurements", "covariance", "correlated", "normalisation", "discrepancy", "fixed"),
        *("minimise", "maximise", "constraints", "choose"),
    ]
    assert (settings["above"], settings["below"]) == (None, 20)


def test_the_settings_of_the_goals_load_no_numerical_library():
    script = (
        "import sys; from redouble.orchestrator.schema import build_campaign_schema; "
        "build_campaign_schema(); assert 'numpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
