"""`fill_idle`, on a real Ray. Runs wait for each other, so that no test depends on a clock."""

import time

import numpy as np
import pytest

from redouble import FunctionSimulator
from redouble.orchestrator.campaign import rounds
from redouble.orchestrator.storage.state import CampaignState
from support.campaigns import create_cheap_campaign
from support.drivers import wait_until

pytestmark = pytest.mark.usefixtures("shared_ray")


def read_calls(directory):
    return (directory / "calls").read_text().split()


def create_straggler_campaign(directory, *, release_at, **options):
    """One of the first eight runs blocks until `release_at` runs have been started."""
    log = directory / "calls"
    log.touch()

    def simulate(x):
        with log.open("a") as file:
            file.write(f"{float(x[0])!r}\n")
        is_first_batch = len(log.read_text().split()) <= 8
        while x[0] < 1 / 8 and is_first_batch and len(log.read_text().split()) < release_at:
            time.sleep(0.02)
        time.sleep(0.02)
        return np.sin(9 * x[0])

    simulator = FunctionSimulator(simulate, inputs={"a": (0, 1)}, costs=[1])
    settings = {"workers": 2, "fill_idle": True, "initial_samples": 8, "tolerance": None}
    return create_cheap_campaign(simulator, directory / "campaign", **settings | options)


def test_speculative_runs_are_fitted_and_count_in_the_next_doubling(tmp_path):
    result = create_straggler_campaign(tmp_path, release_at=13, max_rounds=2).run()
    first, last = CampaignState.read(result.directory).rounds
    assert first.sizes == (8,) and first.runs[0] >= 12 and last.sizes[0] >= 16
    assert last.runs[0] == len(result.samples) == last.cost
    assert len(set(read_calls(tmp_path))) == len(read_calls(tmp_path))
    samples = result.samples.set_index("index")
    serial = create_straggler_campaign(
        tmp_path / "campaign", release_at=0, max_rounds=2, workers=0
    ).run()
    assert samples.a[:16].tolist() == serial.samples.a.tolist()  # the same sequence


def test_runs_are_journalled_during_a_fit_without_changing_its_data(tmp_path, monkeypatch):
    refit, unchanged = rounds.refit, []

    def refit_slowly(state, *arguments):
        before = state.outcomes
        if not state.rounds:
            wait_until(lambda: CampaignState.read(state.directory).outcomes[0] > before[0] + 3)
        unchanged.append(state.outcomes == before)
        return refit(state, *arguments)

    monkeypatch.setattr(rounds, "refit", refit_slowly)
    result = create_straggler_campaign(tmp_path, release_at=0, max_rounds=2).run()
    state = CampaignState.read(result.directory)
    assert unchanged == [True, True]
    assert len(state.build_observations(state.rounds[0])[0].indices) == state.rounds[0].runs[0]
    assert len(set(read_calls(tmp_path))) == len(read_calls(tmp_path))


@pytest.mark.parametrize(("model", "runs"), [("auto", 21), ("paper", 16)])
def test_speculative_runs_use_the_whole_budget_and_no_more(tmp_path, model, runs):
    result = create_straggler_campaign(tmp_path, release_at=12, budget=21, model=model).run()
    assert result.stop_reason == "budget"
    assert len(read_calls(tmp_path)) == len(result.samples) == runs
    assert CampaignState.read(result.directory).rounds[-1].runs == (runs,)
