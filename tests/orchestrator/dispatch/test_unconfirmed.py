"""A driver that is killed inside a scheduler's job, and the driver that resumes its campaign."""

import os
import signal
from contextlib import suppress

import psutil
import pytest

from redouble.orchestrator.dispatch.allocation import select_valid_results
from redouble.orchestrator.storage.spool import UnconfirmedResult, list_unconfirmed_logs
from redouble.orchestrator.storage.state import CampaignState
from support.checkpointing import CHECKPOINT, CONVERGED
from support.drivers import Driver
from support.held_results import HeldResultsCampaign

TRAPPING_FUNCTION = f"""
import os, signal, time
def f(x):
    received = []
    if TRAPS:
        signal.signal(signal.SIGTERM, lambda *_: received.append(True))
    with open("starts", "a") as file:
        print(os.getpid(), file=file)
    while not received and not os.path.exists("gate"):
        time.sleep(0.02)
    return {CHECKPOINT} if received else {CONVERGED}
"""


@pytest.fixture
def job(scheduler, monkeypatch):
    scheduler.update("7", state="RUNNING", steps=1, submitted=0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    return "7"


def start_driver(campaign, *options):
    return Driver(campaign.root, "run", campaign.file, *(options or ["--workers=0"]))


def send_signal(processes, signum):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signum)


def kill_driver(driver):
    send_signal([psutil.Process(driver.pid), *driver.list_descendants()], signal.SIGKILL)
    assert driver.wait() == -signal.SIGKILL


def read_results(campaign):
    samples = CampaignState.read(campaign.directory).samples[0]
    return samples.outputs[samples.is_finished, 0].tolist()


def resume_campaign(campaign, monkeypatch):
    """Run the campaign to its end outside the job, and return the number of runs that it made."""
    monkeypatch.delenv("SLURM_JOB_ID")
    campaign.open_gate()
    start_count = len(campaign.read_pids())
    with start_driver(campaign) as driver:
        driver.wait()
    assert read_results(campaign) == [CONVERGED] * 4, driver.log
    assert not campaign.list_side_files()
    return len(campaign.read_pids()) - start_count


@pytest.mark.quick_cases("False-record0")
@pytest.mark.parametrize("record", [{"purged": True}, {"state": "FAILED"}, {}])
@pytest.mark.parametrize("on_ray", [False, True])
def test_sigkill_repeats_only_the_run_in_flight(
    tmp_path, scheduler, job, monkeypatch, request, on_ray, record
):
    campaign = HeldResultsCampaign(tmp_path)
    options = (
        [f"--address={request.getfixturevalue('shared_ray')}", "--workers=1"] if on_ray else []
    )
    with start_driver(campaign, *options) as driver:
        campaign.wait_for_start(4, driver.wait_until)
        kill_driver(driver)
    assert len(read_results(campaign)) == len(scheduler.get_calls("squeue")) == 1
    with list_unconfirmed_logs(campaign.directory)[0].open("a") as log:
        log.write('\n{"job_id":"7","beg')
    scheduler.update(job, ended=scheduler.read_clock(), **record)
    assert resume_campaign(campaign, monkeypatch) == 1


@pytest.mark.quick_cases("-200")
@pytest.mark.parametrize("clock_offset", [-200, 200])
def test_a_checkpoint_before_sigkill_is_not_recovered(
    tmp_path, scheduler, job, monkeypatch, clock_offset
):
    scheduler.configure(clock_offset=clock_offset)
    campaign = HeldResultsCampaign(tmp_path)
    with start_driver(campaign) as driver:
        solver = campaign.wait_for_start(2, driver.wait_until)
        scheduler.update(job, preempted=scheduler.read_clock())
        os.kill(solver, signal.SIGTERM)
        campaign.wait_for_start(3, driver.wait_until)
        kill_driver(driver)
    assert campaign.count_held_results() == 1
    assert resume_campaign(campaign, monkeypatch) == 3


@pytest.mark.slow
def test_a_query_is_made_during_a_long_run_in_the_driver(tmp_path, scheduler, job, monkeypatch):
    campaign = HeldResultsCampaign(tmp_path, poll_interval=3)
    with start_driver(campaign) as driver:
        campaign.wait_for_start(4, driver.wait_until)
        driver.wait_until(lambda: not list_unconfirmed_logs(campaign.directory))
        kill_driver(driver)
    scheduler.update(job, state="CANCELLED", ended=0)  # which would reject an unconfirmed result
    assert resume_campaign(campaign, monkeypatch) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("is_purged", "expected_count"), [(False, 1), (True, 3)])
def test_aborted_driver_leaves_unconfirmed_results_to_the_next(
    tmp_path, scheduler, job, monkeypatch, is_purged, expected_count
):
    campaign = HeldResultsCampaign(tmp_path)
    with start_driver(campaign) as driver:
        campaign.wait_for_start(4, driver.wait_until)
        scheduler.set_fault("squeue", "Socket timed out on send/recv operation")
        send_signal([psutil.Process(driver.pid), *driver.list_descendants()], signal.SIGTERM)
        driver.wait()
    scheduler.set_fault("squeue")
    scheduler.update(job, state="TIMEOUT", ended=2**32, purged=is_purged)
    assert resume_campaign(campaign, monkeypatch) == expected_count


@pytest.mark.slow
def test_an_edited_simulator_is_refused_when_its_only_results_are_held(tmp_path, scheduler, job):
    scheduler.set_fault("squeue", "Socket timed out on send/recv operation")
    campaign = HeldResultsCampaign(tmp_path)
    with start_driver(campaign) as driver:
        campaign.wait_for_start(2, driver.wait_until)
        kill_driver(driver)
    scheduler.set_fault("squeue")
    campaign.file.write_text(campaign.file.read_text().replace("2> errors", "2> log"))
    for arguments in (["ask"], ["run", "--workers=0"]):
        with Driver(tmp_path, *arguments, campaign.file) as driver:
            driver.wait()
        assert "The simulator has changed" in driver.log
    assert read_results(campaign) == [CONVERGED]


@pytest.mark.parametrize(
    ("record", "is_aborted", "expected"),
    [
        ({"state": "FAILED", "ended": 129}, True, [100, 110, 120]),
        ({"state": "TIMEOUT", "ended": 125}, True, [100, 110]),
        ({"state": "FAILED", "preempted": 115}, False, [100, 120]),
        ({"state": "PENDING", "submitted": 115}, False, [100]),
        ({"state": "RUNNING", "submitted": 200}, True, []),
        ({"purged": True}, True, []),
    ],
)
def test_the_jobs_record_selects_the_results(scheduler, job, record, is_aborted, expected):
    scheduler.update(job, **record)
    results = [UnconfirmedResult(job, started, started + 9.5, None) for started in (100, 110, 120)]
    valid = select_valid_results(results, is_aborted=is_aborted)
    assert [result.began for result in valid] == expected


@pytest.mark.quick_cases("PBS_JOBID-True")
@pytest.mark.parametrize("is_job_wide", [True, False])
@pytest.mark.parametrize("variable", ["PBS_JOBID", "LSB_JOBID", "SLURM_JOB_ID"])
def test_a_signal_for_the_whole_job_gives_no_checkpoint(
    tmp_path, scheduler, monkeypatch, variable, is_job_wide
):
    """Slurm records nothing of `scancel --full --signal=TERM`."""
    scheduler.update("7", state="RUNNING")
    monkeypatch.setenv(variable, "7")
    campaign = HeldResultsCampaign(tmp_path)
    campaign.use_function()
    with start_driver(campaign) as driver:
        campaign.wait_for_start(2, driver.wait_until)
        os.kill(driver.pid, signal.SIGTERM)
        if is_job_wide:
            send_signal(driver.list_descendants(), signal.SIGTERM)
        else:
            campaign.open_gate()
        driver.wait()
    assert read_results(campaign) == [CONVERGED] * (1 if is_job_wide else 2)


@pytest.mark.slow
@pytest.mark.parametrize(("traps", "start_count"), [(True, 5), (False, 1)])
def test_a_function_in_the_driver_is_repeated_only_if_it_traps_the_signal(
    tmp_path, job, traps, start_count
):
    campaign = HeldResultsCampaign(tmp_path)
    campaign.use_function(TRAPPING_FUNCTION.replace("TRAPS", str(traps)))
    with start_driver(campaign) as driver:
        driver.wait_until(campaign.read_pids)
        send_signal([*driver.list_descendants(), psutil.Process(driver.pid)], signal.SIGTERM)
        driver.wait_until(lambda: len(campaign.read_pids()) == 1 + traps)
        campaign.open_gate()
        driver.wait()
    assert read_results(campaign) == [CONVERGED] * (start_count - traps)
    assert len(campaign.read_pids()) == start_count
