"""Campaign.ask and Campaign.tell."""

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, CampaignError, ExternalSimulator, load_result
from support.campaigns import BEAM_INPUTS, beam, create_beam_simulator, create_cheap_campaign
from support.directories import read_all_files

FAST_OPTIONS = {"model": {"kind": "paper", "max_steps": 3}, "tolerance": None}


def create_external(directory, *, costs=(1, 10), outputs=("y",), **options):
    simulator = ExternalSimulator(
        inputs=BEAM_INPUTS, tasks=["coarse", "fine"], costs=costs, outputs=outputs
    )
    return create_cheap_campaign(simulator, directory, **FAST_OPTIONS | options)


def fill_results(batch):
    x = batch[["length", "load"]].to_numpy()
    return batch.assign(y=[beam(point, task) for point, task in zip(x, batch["task"], strict=True)])


def load_samples(campaign):
    return load_result(campaign.directory).samples.drop(columns="seconds")


@pytest.fixture
def campaign(tmp_path):
    return create_external(tmp_path / "beam")


@pytest.fixture
def batch(campaign):
    return fill_results(campaign.ask())


def test_shuffled_partial_tells_equal_a_run(tmp_path):
    direct = create_cheap_campaign(
        create_beam_simulator(), tmp_path / "run", max_rounds=3, **FAST_OPTIONS
    )
    expected = direct.run()
    campaign = create_external(tmp_path / "told", max_rounds=3)
    while len(batch := campaign.ask()):
        receipt = campaign.tell(fill_results(batch).sample(frac=1, random_state=0).head(5))
    assert (receipt.stop_reason, receipt.pending) == ("max_rounds", 0)
    pd.testing.assert_frame_equal(load_samples(campaign), load_samples(direct), check_exact=True)
    assert load_result(campaign.directory).error == expected.error
    before = read_all_files(campaign.directory)
    assert campaign.ask().empty
    assert read_all_files(campaign.directory) == before
    assert len(Campaign.open(campaign.directory, max_rounds=4, progress=False).ask())


def test_ask_and_tell_are_idempotent(campaign, batch):
    assert list(batch) == ["task", "index", "length", "load", "y", "status", "seconds"]
    assert campaign.tell(batch[:3]).recorded == 3
    before = read_all_files(campaign.directory)
    receipt = campaign.tell(pd.concat([batch[:3], batch[:1]]))
    assert (receipt.recorded, receipt.repeated, receipt.pending) == (0, 4, 13)
    for instance in (campaign, Campaign.open(campaign.directory, progress=False)):
        pd.testing.assert_frame_equal(
            fill_results(instance.ask()), batch[3:].reset_index(drop=True)
        )
    assert read_all_files(campaign.directory) == before


def test_blank_output_stays_pending(campaign, tmp_path):
    blank = campaign.ask()
    blank.loc[0, "status"] = "OK"
    blank.loc[1, ["y", "status"]] = 1.0, "running"
    blank.to_csv(tmp_path / "batch.csv", na_rep="NA")
    for source in (blank, tmp_path / "batch.csv"):
        receipt = campaign.tell(source)
        assert (receipt.recorded, receipt.skipped, receipt.pending) == (0, 16, 16)
        assert "is left pending" in receipt.warnings[0]


def test_row_with_a_missing_output_stays_pending(tmp_path):
    campaign = create_external(tmp_path, outputs=("y", "z"))
    batch = fill_results(campaign.ask())
    batch.loc[0, "z"] = 5.0
    assert campaign.tell(batch).recorded == 1
    assert load_samples(campaign)[["y", "z"]].to_numpy().tolist() == [[batch["y"][0], 5.0]]


def test_failures_are_recorded_with_their_cause(tmp_path):
    campaign = create_external(tmp_path / "beam", failure_values=[1e50])
    campaign.ask()
    path = tmp_path / "results.csv"
    path.write_text(
        "task,index,y,status,error,seconds\n"
        "fine,0,,Failed,mesh folded,12.5\nfine,1,NaN\n"
        "fine,2,Crashed\nfine,3,1e50\nfine,4,7,timeout\n"
    )
    assert campaign.tell(path).failed == 5
    recorded = load_result(campaign.directory).samples
    causes = ["mesh folded", "told y = NaN", "told y = Crashed", "told y = 1e50", "told as timeout"]
    assert recorded["error"].tolist() == causes
    assert recorded["y"].isna().all()
    assert recorded["seconds"][0] == 12.5
    assert campaign.tell(path).repeated == 5
    assert len(campaign.ask()) == 11
    assert len(campaign.ask(retry_failed=True)) == 16


def test_a_later_result_replaces_a_failure_and_is_fitted(tmp_path):
    campaign = create_external(tmp_path, max_rounds=1)
    batch = fill_results(campaign.ask())
    first = batch.assign(status=["failed"] + [""] * 15)
    campaign.tell(first)
    assert campaign.tell(batch).recorded == 1
    result = load_result(tmp_path)
    assert result.history["failures"].tolist() == [1, 0]
    assert result.stop_reason == "max_rounds"
    assert campaign.tell(first).repeated == 16


def test_campaign_stops_if_every_target_run_failed(campaign, batch):
    assert campaign.tell(batch.assign(status="failed")).stop_reason == "failures"
    assert campaign.ask().empty
    assert len(campaign.ask(retry_failed=True)) == 16


@pytest.mark.parametrize(
    ("first", "repeat", "is_same"),
    [
        (0.1234567890123456, 0.123456789012346, True),
        (1.2345678e-5, 1.23e-5, True),
        (1234.57, 1234.5678901, True),
        (0.3, 0.1 + 0.2, True),
        (1.2345678, 1.2345679, False),
        (1.2345678, 1.2347, False),
        (1.4, 1.0, False),
        (1.5, 1.501, False),
        (1.0, 1.000000001, False),
        (1e-9, 0.0, False),
    ],
)
def test_repeated_result_may_differ_only_by_rounding(campaign, batch, first, repeat, is_same):
    campaign.tell(batch[:1].assign(y=first))
    if is_same:
        assert campaign.tell(batch[:1].assign(y=repeat)).repeated == 1
    else:
        with pytest.raises(CampaignError, match=f"'y' is {repeat}, .* recorded with {first}"):
            campaign.tell(batch[:1].assign(y=repeat))
    assert load_samples(campaign)["y"].tolist() == [first]


@pytest.mark.parametrize(
    "dropped", [[], ["index"], ["task"], ["task", "index"], ["length", "load"]]
)
def test_rounded_inputs_match_the_exact_points(campaign, batch, dropped):
    rounded = batch[1:].round({"length": 3}).astype({"load": "float32"}).drop(columns=dropped)
    assert not campaign.tell(rounded[::-1]).warnings
    columns = ["task", "index", "length", "load", "y"]
    assert (
        load_samples(campaign)[columns].to_numpy().tolist()
        == batch[1:][columns].to_numpy().tolist()
    )


def test_coarse_rounding_is_rejected_unless_inputs_are_omitted(campaign, batch):
    rounded = batch[1:].round({"length": 1})
    with pytest.raises(CampaignError, match=r"'length' is .* rounded by .*delete the input col"):
        campaign.tell(rounded)
    assert campaign.tell(rounded.drop(columns="length")).recorded == len(rounded)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"task": "finest"}, "the task 'finest' is not one of: coarse, fine"),
        ({"index": 8}, "index 8 of task 'fine' has not been asked for"),
        ({"index": 1e30}, "has not been asked for"),
        ({"index": -1}, "whole number"),
        ({"index": 1.5}, "whole number"),
        ({"index": 6}, "but index 6 of task 'fine' was asked at"),
        ({"load": np.inf}, "'load' is inf"),
        ({"index": None, "load": 10.000001}, "fit no asked point"),
        ({"index": None, "load": None}, "needs its index, or else every input"),
        ({"y": "tbd"}, "in column 'y', 'tbd' is not a number"),
        ({"status": "5"}, "the status '5' is not one of"),
        ({"seconds": -2}, "cannot take -2 seconds"),
    ],
)
def test_invalid_row_is_reported_and_nothing_is_recorded(campaign, batch, change, message):
    rows = batch.to_dict("records")
    rows[15] |= change
    before = read_all_files(campaign.directory)
    with pytest.raises(CampaignError, match=f"Row 15 of the table: .*{message}"):
        create_external(campaign.directory, budget=1000).tell(rows)
    assert read_all_files(campaign.directory) == before


def test_conflicting_rows_are_rejected(campaign, batch):
    for change in ({"y": 1.0}, {"status": "failed"}):
        with pytest.raises(CampaignError, match=r"Row 2 .* also in row 0"):
            campaign.tell(pd.concat([batch[:2], batch[:1].assign(**change)], ignore_index=True))


def test_results_of_another_seed_are_rejected(campaign, batch, tmp_path):
    with pytest.raises(CampaignError, match="was asked at"):
        campaign.tell(fill_results(create_external(tmp_path / "other", seed=1).ask()))


def test_tell_before_ask_raises(campaign):
    with pytest.raises(CampaignError, match="Ask first"):
        campaign.tell({"task": "fine", "index": 0, "y": 1.0})
    assert not campaign.directory.exists()


@pytest.mark.parametrize(
    ("seconds", "budget", "cost"), [(np.nan, None, 16), (30.0, None, 480), (30.0, 16, 16)]
)
def test_cost_defaults_to_told_seconds_unless_there_is_a_budget(tmp_path, seconds, budget, cost):
    batch = fill_results(create_external(tmp_path, costs=None, budget=budget).ask())
    Campaign.open(tmp_path, progress=False).tell(batch.assign(seconds=seconds))
    assert load_result(tmp_path).history["cost"].tolist() == [cost]


def test_a_simulator_with_unnamed_outputs_can_be_told_and_then_run(tmp_path):
    def simulate_two_outputs(x, task):
        return [beam(x, task), 1.0]

    campaign = create_cheap_campaign(
        create_beam_simulator(simulate_two_outputs), tmp_path, max_rounds=1, **FAST_OPTIONS
    )
    campaign.tell(fill_results(campaign.ask())[:4].rename(columns={"y": "y0"}).assign(y1=2.0))
    assert campaign.run().samples["y1"].tolist() == [2.0] * 4 + [1.0] * 12


def test_campaign_opened_by_directory_cannot_call_a_python_policy(tmp_path):
    campaign = create_external(tmp_path, policy=lambda situation: ["coarse"])
    batch = fill_results(campaign.ask())
    with pytest.raises(CampaignError, match=r"Every result is saved.*Python policy"):
        Campaign.open(tmp_path, progress=False).tell(batch)
    assert campaign.ask()["task"].tolist() == ["coarse"] * 8


def test_inputs_named_like_the_fixed_columns_get_a_prefix(tmp_path):
    simulator = ExternalSimulator(inputs={"index": (1, 2), "Task": (0, 1)}, outputs=["seconds"])
    campaign = create_cheap_campaign(simulator, tmp_path)
    batch = campaign.ask()
    assert list(batch)[:5] == ["task", "index", "input_index", "Task", "output_seconds"]
    assert campaign.tell(batch[:2].assign(output_seconds=4.0)).recorded == 2
