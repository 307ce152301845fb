"""A real Slurm signals a solver under srun, which writes a checkpoint and exits with 0."""

import os
import shlex
import signal
import sys
import time

import pytest

from redouble import load_result
from redouble.orchestrator.storage.state import CampaignState
from support.checkpointing import CONVERGED, CheckpointingCampaign
from support.drivers import wait_until
from support.held_results import HeldResultsCampaign
from support.slurm_cluster import ADDRESSES

pytestmark = pytest.mark.slow
REDOUBLE = (sys.executable, "-m", "redouble")
JOBS = 'queue = "graceful"\n[execution]\nscheduler = "slurm"\npoll_interval = 1\nretries = 0\n'


def submit_preempting_job(slurm):
    urgent = ("--partition=urgent", "--nodes=2", "--exclusive", "--output=/dev/null")
    return slurm.run("sbatch", "--parsable", *urgent, "--wrap=true")


def read_values(campaign):
    return load_result(campaign.directory).samples.value.tolist()


@pytest.mark.parametrize("checkpoints", [True, False])
def test_preempted_job_gives_no_checkpoint(slurm, tmp_path, checkpoints):
    campaign = CheckpointingCampaign(tmp_path, JOBS, checkpoints=checkpoints)
    log = tmp_path / "driver.log"
    with (
        log.open("w") as log_file,
        slurm.spawn(*REDOUBLE, "run", campaign.file, stderr=log_file) as driver,
    ):
        wait_until(campaign.read_pids)
        submit_preempting_job(slurm)
        wait_until(lambda: len(campaign.read_pids()) == 2 or driver.poll() is not None)
        campaign.open_gate()
        driver.wait()
    assert read_values(campaign) == [CONVERGED]
    assert "was pre-empted" in log.read_text() and "exit_codes" not in log.read_text()


def test_a_run_without_srun_that_ends_in_the_grace_time_is_kept(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, JOBS, launcher="")
    with slurm.spawn(*REDOUBLE, "run", campaign.file) as driver:
        wait_until(campaign.read_pids)
        job = slurm.run("squeue", "--noheader", "--format=%i")
        submit_preempting_job(slurm)
        wait_until(lambda: slurm.get_job_field(job, "PreemptTime") != "None")
        campaign.open_gate()
        driver.wait()
    assert read_values(campaign) == [CONVERGED] and len(campaign.read_pids()) == 1


def test_scancel_leaves_no_checkpoint(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, JOBS)
    with slurm.spawn(*REDOUBLE, "run", campaign.file) as driver:
        wait_until(campaign.read_pids)
        slurm.run("scancel", "--partition=graceful")
        driver.wait()
    assert "was cancelled" in campaign.read_errors()[0]


def test_node_drain_or_failure_costs_no_attempt(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, JOBS)
    with slurm.spawn(*REDOUBLE, "run", campaign.file) as driver:
        for starts, state in enumerate(("DOWN", "DRAIN"), start=1):
            wait_until(lambda starts=starts: len(campaign.read_pids()) == starts)
            node = slurm.run("squeue", "--noheader", "--states=R", "--format=%N")
            slurm.run("scontrol", "update", f"NodeName={node}", f"State={state}", "Reason=test")
        campaign.open_gate()
        driver.wait()
    for node in ADDRESSES:  # one that went down may have come back by itself
        slurm.run("sh", "-c", f"scontrol update NodeName={node} State=RESUME || true")
    wait_until(lambda: slurm.run("sinfo", "-hp", "main", "--format=%D %t") == "2 idle")
    assert read_values(campaign) == [CONVERGED] and len(campaign.read_pids()) == 2


def test_preempted_batch_job_gives_no_checkpoint(slurm, tmp_path):
    table = '[execution]\nretries = 0\n[slurm]\npartition = "graceful"'
    campaign = CheckpointingCampaign(tmp_path, table)
    slurm.run(*REDOUBLE, "slurm", campaign.file, "--submit", cwd=tmp_path)

    def has_ended():
        return not slurm.run("squeue", "--noheader", "--partition=graceful")

    wait_until(campaign.read_pids, 300)
    submit_preempting_job(slurm)
    wait_until(lambda: len(campaign.read_pids()) == 2 or has_ended())
    campaign.open_gate()
    wait_until(has_ended)
    assert read_values(campaign) == [CONVERGED] and len(campaign.read_pids()) == 2


def submit_driver(slurm, campaign):
    """Return the id of a job whose batch script is the driver, which writes its process id."""
    driver = shlex.join([*REDOUBLE, "run", str(campaign.file), "--workers=0"])
    script = f"--wrap=echo $$ > driver.pid; exec {driver}"
    options = ("--parsable", "--partition=graceful", "--exclusive")
    return slurm.run("sbatch", *options, script, cwd=campaign.root)


def wait_for_empty_queue(slurm):
    wait_until(lambda: not slurm.run("squeue", "--noheader"))


@pytest.mark.parametrize("is_preempted", [False, True])
def test_a_killed_driver_repeats_no_finished_run_and_keeps_no_checkpoint(
    slurm, tmp_path, is_preempted
):
    campaign = HeldResultsCampaign(tmp_path, launcher="srun --ntasks=1")
    submit_driver(slurm, campaign)
    campaign.wait_for_start(3, wait_until)
    if is_preempted:
        time.sleep(2)  # Slurm's times are truncated to seconds
        submit_preempting_job(slurm)
        wait_until(lambda: len(campaign.read_pids()) == 4)
    campaign.wait_for_start(4, wait_until)
    os.kill(int((tmp_path / "driver.pid").read_text()), signal.SIGKILL)
    wait_for_empty_queue(slurm)
    assert campaign.count_held_results() == 2
    campaign.open_gate()
    submit_driver(slurm, campaign)
    wait_for_empty_queue(slurm)
    assert (
        read_values(campaign) == [CONVERGED] * 4 and len(campaign.read_pids()) == 5 + is_preempted
    )
    assert not campaign.list_side_files()


@pytest.mark.parametrize("options", [(), ("--full", "--signal=TERM")])
def test_scancel_of_a_driver_keeps_the_held_results_and_no_checkpoint(slurm, tmp_path, options):
    campaign = HeldResultsCampaign(tmp_path)
    campaign.use_function()
    job = submit_driver(slurm, campaign)
    campaign.wait_for_start(3, wait_until)
    time.sleep(2)  # Slurm's times are truncated to seconds
    slurm.run("scancel", *options, job)
    wait_for_empty_queue(slurm)
    samples = CampaignState.read(campaign.directory).samples[0]
    assert samples.outputs[samples.is_finished, 0].tolist() == [CONVERGED] * 2
