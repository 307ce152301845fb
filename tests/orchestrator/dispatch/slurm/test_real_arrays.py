"""A campaign inside one task of a job array or in a heterogeneous job, on a real Slurm.

The last task has the array's own id, so a command that names that id selects its sibling too.
"""

import shlex
import sys
from contextlib import contextmanager

import pytest

from redouble import load_result
from support.checkpointing import CONVERGED, CheckpointingCampaign
from support.drivers import wait_until

pytestmark = pytest.mark.slow
REDOUBLE = (sys.executable, "-m", "redouble")
# Task 0 is the sibling, and outlives the signal of a grace time.
SIBLING = "test $SLURM_ARRAY_TASK_ID = 1 || { trap '' TERM; exec sleep 600; }"


def get_task_field(slurm, task, field):
    return slurm.run("squeue", "--noheader", "--states=all", f"--jobs={task}", f"--Format={field}")


@contextmanager
def submit_array(slurm, campaign, *arguments):
    """Yield the ids of the sibling and the campaign's task, each on a node, once the run starts."""
    options = ("--parsable", "--array=0-1", "--exclusive", "--partition=graceful")
    array_id = slurm.run("sbatch", *options, *arguments, cwd=campaign.root)
    sibling, campaign_task = f"{array_id}_0", f"{array_id}_1"
    try:
        wait_until(campaign.read_pids, 300)
        assert get_task_field(slurm, campaign_task, "JobID") == array_id
        yield sibling, campaign_task
    finally:
        slurm.run("scancel", array_id)
        wait_until(lambda: not slurm.run("squeue", "--noheader"))


def wrap_driver(campaign):
    return f"--wrap={SIBLING}; {shlex.join([*REDOUBLE, 'run', str(campaign.file), '--workers=0'])}"


def list_task_first(slurm, task):
    """squeue sorts running jobs by priority."""
    slurm.run("scontrol", "update", f"JobId={task}", "Priority=4294967000")
    assert slurm.run("squeue", "--noheader", "--format=%i").split()[0] == task


def submit_preempting_job(slurm, task):
    node = get_task_field(slurm, task, "NodeList")
    options = ("--partition=urgent", f"--nodelist={node}", "--exclusive", "--output=/dev/null")
    slurm.run("sbatch", *options, "--wrap=true")
    wait_until(lambda: get_task_field(slurm, task, "PreemptTime")[0].isdecimal())


def wait_for_completion(slurm, task):
    wait_until(lambda: get_task_field(slurm, task, "State") not in ("RUNNING", "COMPLETING"))


@pytest.mark.parametrize("event", ["cancelled", "preempted"])
def test_an_event_of_a_sibling_repeats_no_run(slurm, tmp_path, event):
    campaign = CheckpointingCampaign(tmp_path, "[execution]\nretries = 0")
    with submit_array(slurm, campaign, wrap_driver(campaign)) as (sibling, campaign_task):
        if event == "cancelled":
            slurm.run("scancel", sibling)
        else:
            list_task_first(slurm, sibling)
            submit_preempting_job(slurm, sibling)
        campaign.open_gate()
        wait_for_completion(slurm, campaign_task)
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]
    assert len(campaign.read_pids()) == 1


def test_the_tasks_own_preemption_gives_no_checkpoint(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, "[execution]\nretries = 0")
    with submit_array(slurm, campaign, wrap_driver(campaign)) as (sibling, campaign_task):
        list_task_first(slurm, sibling)
        submit_preempting_job(slurm, campaign_task)
        wait_until(
            lambda: (
                len(campaign.read_pids()) == 2
                or get_task_field(slurm, campaign_task, "State") != "RUNNING"
            )
        )
        campaign.open_gate()
        wait_for_completion(slurm, campaign_task)
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]
    assert len(campaign.read_pids()) == 2


def test_a_requeue_leaves_the_sibling_running(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, f'[slurm]\nsetup = ["{SIBLING}"]', launcher="")
    slurm.run(*REDOUBLE, "slurm", campaign.file, cwd=tmp_path)
    with submit_array(slurm, campaign, "study.sbatch") as (sibling, campaign_task):
        slurm.run("scancel", "--batch", "--signal=USR1", campaign_task)
        wait_until(
            lambda: any("for a requeue" in log.read_text() for log in tmp_path.glob("*.log"))
        )
        campaign.open_gate()
        wait_until(lambda: get_task_field(slurm, campaign_task, "RestartCnt") == "1")
        assert get_task_field(slurm, sibling, "State,RestartCnt").split() == ["RUNNING", "0"]
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]
    assert len(campaign.read_pids()) == 1


def test_a_heterogeneous_jobs_preemption_gives_no_checkpoint(slurm, tmp_path):
    campaign = CheckpointingCampaign(tmp_path, "[execution]\nretries = 0")
    component = "#SBATCH --partition=graceful --exclusive\n"
    driver = shlex.join([*REDOUBLE, "run", str(campaign.file), "--workers=0"])
    (tmp_path / "job.sh").write_text(f"#!/bin/sh\n{component}#SBATCH hetjob\n{component}{driver}\n")
    job_id = slurm.run("sbatch", "--parsable", "job.sh", cwd=tmp_path)
    wait_until(campaign.read_pids, 300)
    options = ("--partition=urgent", "--nodes=2", "--exclusive", "--output=/dev/null")
    slurm.run("sbatch", *options, "--wrap=true")
    wait_until(
        lambda: (
            len(campaign.read_pids()) == 2 or slurm.get_job_field(job_id, "JobState") != "RUNNING"
        )
    )
    campaign.open_gate()
    wait_until(lambda: not slurm.run("squeue", "--noheader"))
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]
    assert len(campaign.read_pids()) == 2
