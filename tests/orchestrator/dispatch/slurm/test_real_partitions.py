"""Jobs that name several partitions, on a real Slurm. test_pending.py has the other reasons."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from redouble import load_result
from support.checkpointing import CONVERGED, CheckpointingCampaign
from support.drivers import wait_until

pytestmark = pytest.mark.slow
REDOUBLE = (sys.executable, "-m", "redouble")
EXECUTION = '[execution]\nscheduler = "slurm"\npoll_interval = 0.5\n'


def create_campaign(directory, tables):
    directory.mkdir(exist_ok=True)
    campaign = CheckpointingCampaign(directory, tables, launcher="")
    campaign.open_gate()
    return campaign


def get_pending_reasons(slurm):
    return slurm.run("squeue", "--noheader", "--states=PENDING", "--format=%r").split()


@contextmanager
def occupy_all_nodes(slurm):
    options = ("--parsable", "--nodes=2", "--exclusive", "--output=/dev/null")
    job_id = slurm.run("sbatch", *options, "--wrap=sleep 600")
    try:
        wait_until(lambda: slurm.get_job_field(job_id, "JobState") == "RUNNING")
        yield
    finally:
        slurm.run("scancel", job_id)


@pytest.mark.parametrize(
    ("queue", "options"), [("main,short", "[]"), ("short", '["--time-min=2"]')]
)
def test_a_runs_job_waits_for_the_alternative_that_fits(slurm, tmp_path, queue, options):
    tables = f'time = 30\nqueue = "{queue}"\n{EXECUTION}job_options = {options}'
    campaign = create_campaign(tmp_path, tables)
    with ExitStack() as stack:
        with occupy_all_nodes(slurm):
            driver = stack.enter_context(slurm.spawn(*REDOUBLE, "run", campaign.file))
            wait_until(lambda: "PartitionTimeLimit" in get_pending_reasons(slurm) or driver.poll())
            time.sleep(5)  # ten polls
        assert driver.wait() == 0
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]
    assert len(campaign.read_pids()) == 1


def test_a_campaigns_job_waits_for_the_partition_that_fits(slurm, tmp_path):
    campaign = create_campaign(tmp_path, '[slurm]\ntime = 30\npartition = "main,short"')
    # As on a busy login node, the scheduler has tried both partitions before sbatch returns.
    (tmp_path / "sbatch").write_text(
        f'#!/bin/sh\n{shutil.which("sbatch")} "$@" || exit\n'
        "until squeue --format=%r | grep -q PartitionTimeLimit; do sleep 0.2; done\n"
    )
    (tmp_path / "sbatch").chmod(0o755)
    path = f"PATH={tmp_path}:{os.environ['PATH']}"
    with occupy_all_nodes(slurm):
        output = slurm.run("env", path, *REDOUBLE, "slurm", campaign.file, "--submit", cwd=tmp_path)
        assert "PartitionTimeLimit" in output and len(get_pending_reasons(slurm)) == 1
    wait_until(lambda: not slurm.run("squeue", "--noheader"), 300)
    assert load_result(campaign.directory).samples.value.tolist() == [CONVERGED]


def test_a_job_that_fits_no_partition_is_cancelled(slurm, tmp_path):
    per_run = create_campaign(tmp_path, f'time = 61\nqueue = "main,short"\n{EXECUTION}')
    batch_campaign = create_campaign(
        tmp_path / "whole", '[slurm]\ntime = 61\npartition = "short,main"'
    )
    for command in (("run", per_run.file), ("slurm", batch_campaign.file, "--submit")):
        with slurm.spawn(*REDOUBLE, *command, stderr=subprocess.PIPE, text=True) as driver:
            assert "PartitionTimeLimit" in driver.stderr.read() and driver.wait() == 1
        assert not slurm.run("squeue", "--noheader")
