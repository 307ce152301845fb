"""A job for each run, on a real Slurm of two nodes, with real Open MPI."""

import json
import os
import signal
import subprocess
import sys

import pytest

from redouble import load_result
from redouble.orchestrator.storage.state import CampaignState
from support.drivers import wait_until
from support.gated import GatedCampaign
from support.mpi import MpiCampaign
from support.slurm_cluster import ADDRESSES

pytestmark = pytest.mark.slow
REDOUBLE = (sys.executable, "-m", "redouble")
EXECUTION = '\n[execution]\nscheduler = "slurm"\npoll_interval = 2\nretries = 0\n'


def list_job_ids(slurm, *options):
    return slurm.run("squeue", "--noheader", "--format=%i", *options).split()


@pytest.mark.parametrize(
    "launcher", ['"mpirun", "-n", "{{ranks}}"', '"srun", "--mpi=pmix"'], ids=["mpirun", "srun"]
)
def test_runs_span_nodes_and_a_killed_driver_submits_none_twice(slurm, tmp_path, launcher):
    extra_toml = f'nodes = 2\nranks = 2\ntime = 5\nqueue = "main"{EXECUTION}workers = 3'
    campaign = MpiCampaign(tmp_path / "l'étude 100%j", launcher, runs=4, extra_toml=extra_toml)
    before = list_job_ids(slurm, "--states=all")
    with slurm.spawn(*REDOUBLE, "run", campaign.file) as driver:
        wait_until(lambda: len(list_job_ids(slurm)) == 3, 300)
        driver.kill()
    status = json.loads(slurm.run(*REDOUBLE, "status", campaign.file, "--json"))
    assert len(status["jobs"]) == 3
    assert {job["state"] for job in status["jobs"]} <= {"queued", "running", "finished"}
    slurm.run(*REDOUBLE, "run", campaign.file)
    samples, ranks = load_result(campaign.directory).samples, campaign.read_ranks()
    assert (samples.total == 2 * samples.a).all() and len(ranks) == 8
    assert len({(rank.point, rank.host) for rank in ranks}) == 4 * len(ADDRESSES)
    assert len(set(list_job_ids(slurm, "--states=all")) - set(before)) == 4
    assert not (campaign.directory / "jobs").exists()


def test_each_job_end_records_its_cause_and_cancel_keeps_other_jobs(slurm, tmp_path):
    campaign = GatedCampaign(tmp_path, tables=f"{EXECUTION}workers = 4")
    text = campaign.file.read_text().replace("= 16", "= 4")
    campaign.file.write_text(text.replace("cost = 1", 'cost = 1\nmemory = "400M"\ntime = 30'))
    (tmp_path / "gated_model.py").write_text(
        "import os, time\n"
        "def simulate(x):\n"
        f"    while not os.path.exists({str(tmp_path)!r} + '/grow' + os.environ['SLURM_JOB_ID']):\n"
        "        time.sleep(0.2)\n"
        "    held = b'x' * 2**29\n"
        "    time.sleep(600)\n"
    )
    log = tmp_path / "driver.log"

    def read_errors():
        return list(CampaignState.read(campaign.directory).samples[0].errors.values())

    with (
        log.open("w") as log_file,
        slurm.spawn(*REDOUBLE, "run", campaign.file, stderr=log_file) as driver,
    ):
        wait_until(lambda: len(list_job_ids(slurm, "--states=R")) == 4, 300)
        timeout_job, oom_job, cancelled_job, _ = list_job_ids(slurm)
        (tmp_path / f"grow{oom_job}").touch()
        slurm.run("scancel", cancelled_job)
        slurm.run("scontrol", "update", f"JobId={timeout_job}", "TimeLimit=1")
        wait_until(lambda: len(read_errors()) == 3, 300)
        causes = {timeout_job: "reached its time limit", oom_job: "ran out of memory"}
        for job, cause in (causes | {cancelled_job: "was cancelled"}).items():
            assert any(error.startswith(f"job {job} {cause}") for error in read_errors()), (
                read_errors()
            )

        urgent = ("--partition=urgent", "--nodes=2", "--exclusive", "--output=/dev/null")
        other = slurm.run("sbatch", "--parsable", *urgent, "--wrap=sleep 600")
        wait_until(
            lambda: "was pre-empted" in log.read_text() and len(list_job_ids(slurm, "-tPD")) == 1
        )
        driver.send_signal(signal.SIGINT)
        assert driver.wait() == 130
    assert len(read_errors()) == 3 and "Leaving 1 job with slurm" in log.read_text()
    assert "1 queued" in slurm.run(*REDOUBLE, "status", campaign.file)
    assert "Cancelled 1 job." in slurm.run(*REDOUBLE, "cancel", campaign.file)
    assert list_job_ids(slurm) == [other]
    slurm.run("scancel", other)


def test_time_over_the_limit_is_rejected_despite_sbatch_variables(slurm, tmp_path):
    campaign = MpiCampaign(tmp_path, runs=2, extra_toml=f'time = 61\nqueue = "main"{EXECUTION}')
    batch_campaign = GatedCampaign(tmp_path / "whole", tables="[slurm]\ntime = 61")
    for command in (("run", campaign.file), ("slurm", batch_campaign.file, "--submit")):
        shell = ("env", "SBATCH_TIMELIMIT=5", "SBATCH_PARTITION=urgent")
        with slurm.spawn(*shell, *REDOUBLE, *command, stderr=subprocess.PIPE, text=True) as driver:
            assert "PartitionTimeLimit" in driver.stderr.read() and driver.wait() == 1
        assert not list_job_ids(slurm)


def test_each_rank_has_the_cpus_of_its_threads(slurm, tmp_path):
    extra_toml = f"nodes = 2\nranks = 2\ncpus = 2{EXECUTION}"
    campaign = MpiCampaign(tmp_path, '"mpirun", "-n", "{{ranks}}"', runs=1, extra_toml=extra_toml)
    slurm.run(*REDOUBLE, "run", campaign.file)
    placements = {(rank.host, rank.cpus.bit_count()) for rank in campaign.read_ranks()}
    assert placements == {(node, 2) for node in ADDRESSES}


@pytest.mark.timeout(7200)
@pytest.mark.skipif(not os.environ.get("REDOUBLE_SOAK"), reason="set REDOUBLE_SOAK=300")
def test_soak(slurm, tmp_path):
    command = (sys.executable, "-m", "experiments", "dispatch", "--soak")
    with slurm.spawn(*command, os.environ["REDOUBLE_SOAK"], cwd=tmp_path) as soak:
        assert soak.wait() == 0
    assert not list_job_ids(slurm, "--states=PD,R")
