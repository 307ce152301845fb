"""Corrections and retractions of results, and batches that continue without their pending runs."""

import numpy as np
import pytest

from redouble import CampaignError, ExternalSimulator, FunctionSimulator, load_result
from support.campaigns import create_cheap_campaign, create_local_campaign

INPUTS = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def evaluate(a, b):
    return 2 + np.sin(3 * a) * np.exp(b)


def fill_results(batch):
    return batch.assign(y=evaluate(batch["a"], batch["b"]))


def create_external(directory, **options):
    return create_local_campaign(ExternalSimulator(inputs=INPUTS), directory, **options)


def complete_campaign(campaign):
    while len(batch := campaign.ask()):
        campaign.tell(fill_results(batch))
    return load_result(campaign.directory)


@pytest.fixture
def mistyped(tmp_path):
    """A campaign whose run 11 is told ten times too large, in a batch that is not yet complete."""
    campaign = create_external(tmp_path / "mistyped", tolerance=1e-3, initial_samples=16)
    batch = fill_results(campaign.ask())
    wrong = batch.assign(y=batch["y"].where(batch["index"] != 11, 10 * batch["y"]))
    return campaign, batch, wrong, campaign.tell(wrong)


def test_mistyped_value_is_flagged_and_replaced(tmp_path, mistyped):
    campaign, batch, wrong, receipt = mistyped
    assert "Index 11 of task 'default' is suspect" in " ".join(receipt.warnings)
    with pytest.raises(CampaignError, match=r"already recorded.*--replace.*redouble retract"):
        campaign.tell(batch)
    journal = (campaign.directory / "journal.log").read_bytes()
    receipt = campaign.tell(batch.loc[[11], ["index", "y"]], replace=True)
    assert (receipt.replaced, receipt.recorded, receipt.warnings) == (1, 0, ())
    assert (campaign.directory / "journal.log").read_bytes().startswith(journal)
    assert campaign.tell(wrong).repeated == 16  # the old file does not undo it
    result, clean = (
        complete_campaign(campaign),
        complete_campaign(create_external(tmp_path / "clean", tolerance=1e-3)),
    )
    assert result.stop_reason == "tolerance" and not result.warnings
    assert result.cost == len(result.samples) <= max(len(clean.samples), 32)


def test_retracted_point_is_excluded_and_asked_again(mistyped):
    campaign, batch, _, _ = mistyped
    campaign.retract("default", 11)
    result = load_result(campaign.directory)
    assert 11 not in result.samples["index"].tolist()
    assert result.surrogate.mean(batch.loc[[11]]) == pytest.approx(batch["y"][11], rel=0.05)
    assert 11 in campaign.ask()["index"].tolist()
    with pytest.raises(CampaignError, match="no outcome to retract"):
        campaign.retract("default", 11)
    assert complete_campaign(campaign).stop_reason == "tolerance"


def test_a_campaign_with_workers_runs_a_retracted_point_once_more(tmp_path):
    calls = []
    simulator = FunctionSimulator(lambda x: calls.append(tuple(x)) or evaluate(*x), inputs=INPUTS)
    campaign = create_cheap_campaign(simulator, tmp_path, tolerance=0.1)
    before = campaign.run()
    campaign.retract("default", 3)
    assert load_result(tmp_path).stop_reason == "interrupted"
    after = campaign.run()
    assert after.stop_reason == "tolerance"
    assert calls[len(before.samples) :] == [calls[3]]


def test_retracted_imported_run_is_not_imported_again(tmp_path):
    a, b = np.random.default_rng(0).random((2, 10))
    campaign = create_external(tmp_path, runs={"a": a, "b": b, "y": evaluate(a, b)})
    campaign.ask()
    campaign.retract("default", 100_000_002)
    assert campaign.ask()["index"].tolist() == list(range(8))
    assert len(load_result(tmp_path).samples) == 9


def test_skipped_runs_are_told_later_and_never_asked_twice(tmp_path):
    campaign = create_external(tmp_path, tolerance=None, max_rounds=2)
    first = fill_results(campaign.ask())
    campaign.tell(first.iloc[:6])
    second = campaign.ask(skip_pending=True)
    assert second["index"].tolist() == list(range(8, 16))
    assert campaign.ask(skip_pending=True).equals(second)
    assert campaign.tell(fill_results(second)).stop_reason == "max_rounds"
    assert "2 runs were asked for" in " ".join(load_result(tmp_path).warnings)
    assert campaign.tell(first).recorded == 2
    result = load_result(tmp_path)
    assert result.surrogate.mean(first.iloc[6:]) == pytest.approx(first["y"][6:], rel=1e-4)
    assert (len(result.samples), result.history["reason"].iloc[-1]) == (16, "late results")


def test_nan_in_a_non_steering_output_keeps_the_other_outputs(tmp_path):
    campaign = create_local_campaign(ExternalSimulator(inputs=INPUTS, outputs=["y", "z"]), tmp_path)
    receipt = campaign.tell(fill_results(campaign.ask()).assign(z=["nan", *"1234567"], y_sd=0.01))
    samples = load_result(tmp_path).samples
    assert (receipt.recorded, receipt.failed) == (8, 0)
    assert samples[["y", "z", "y_sd"]].count().tolist() == [8, 7, 8]


def test_a_failed_run_stays_failed_when_another_of_its_values_is_declared_a_failure(tmp_path):
    simulator = ExternalSimulator(inputs=INPUTS, outputs=["u", "v"])
    campaign = create_local_campaign(simulator, tmp_path, failure_values=[-1])
    campaign.tell(campaign.ask()[:2].assign(u=[-1.0, 1.0], v=[-999.0, 2.0]))
    create_local_campaign(simulator, tmp_path, failure_values=[-1, -999]).ask()
    assert load_result(tmp_path).samples["status"].tolist()[:2] == ["failed", "ok"]
