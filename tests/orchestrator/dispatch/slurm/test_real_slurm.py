"""Jobs on a real Slurm of two nodes."""

import os
import re
import sys
import time
from contextlib import suppress

import psutil
import pytest

from redouble import load_result
from redouble.orchestrator.storage.state import CampaignState
from support.commands import run_cli
from support.drivers import is_alive, wait_until
from support.gated import GatedCampaign
from support.mpi import MpiCampaign
from support.slurm_cluster import ADDRESSES

pytestmark = pytest.mark.slow


class Job:
    def __init__(self, slurm, campaign, submit=None):
        self._slurm, self._root = slurm, campaign.root
        command = (sys.executable, "-m", "redouble", "slurm", campaign.file, "--submit")
        if submit:  # by hand, so that the job inherits whatever is around the command
            slurm.run(*command[:-1], cwd=campaign.root)
            command = (*submit, "study.sbatch")
        self.id = re.search(r"job (\d+)", slurm.run(*command, cwd=campaign.root))[1]

    def __getitem__(self, field):
        return self._slurm.get_job_field(self.id, field)

    @property
    def log(self):
        path = self._root / f"study-{self.id}.log"
        return path.read_text() if path.exists() else ""

    def wait_until(self, condition):
        def has_ended():
            return self["JobState"] in ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED")

        deadline = time.monotonic() + 300
        while not (condition() or has_ended()) and time.monotonic() < deadline:
            time.sleep(0.3)
        assert condition(), self.log

    def find_processes(self):
        variables = {
            "SLURM_JOB_ID": self.id,
            "SLURM_CONF": str(self._slurm.directory / "slurm.conf"),
        }
        processes = set()
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if variables.items() <= process.environ().items():
                    processes |= {process, *process.children(recursive=True)}
        return processes


def list_ray_directories(processes):
    commands = [process.cmdline() for process in processes if is_alive(process)]
    return [command[4] for command in commands if "watchdog.py" in "".join(command[:3])]


def test_warned_job_drains_requeues_and_finishes_on_shared_nodes(slurm, tmp_path):
    table = "[slurm]\nnodes = 2\ntime = 10\nmargin = 10\ncpus_per_node = 1"
    campaign = GatedCampaign(tmp_path / "l'étude n° 1", seconds=0.5, tables=table)
    neighbour = GatedCampaign(tmp_path / "neighbour", tables=table)  # on the same nodes
    job, neighbours_job = Job(slurm, campaign), Job(slurm, neighbour)
    job.wait_until(campaign.is_blocked)
    neighbours_job.wait_until(neighbour.is_blocked)
    first = job.find_processes()
    directories = list_ray_directories(first)
    assert len(set(directories)) == 2 and f"Ray at {ADDRESSES['one']}:" in job.log

    slurm.run("scancel", "--batch", "--signal=USR1", job.id)
    job.wait_until(lambda: "Stopping for a requeue" in job.log)
    campaign.open_gate()  # the run in flight ends within the margin, and is kept
    job.wait_until(lambda: job["Restarts"] == "1")
    assert load_result(campaign.directory).stop_reason == "interrupted"
    wait_until(lambda: not any(map(is_alive, first)))
    assert not any(map(os.path.exists, directories))

    neighbour.open_gate()
    for slurm_job in (neighbours_job, job):
        slurm_job.wait_until(lambda slurm_job=slurm_job: slurm_job["JobState"] == "COMPLETED")
    assert {call.slurm_node for call in campaign.read_calls()} == set(ADDRESSES)
    assert (len(campaign.read_calls()), campaign.count_repeats(), neighbour.count_repeats()) == (
        32,
        0,
        0,
    )
    reference = GatedCampaign(tmp_path / "undisturbed")
    reference.open_gate()
    assert run_cli("run", reference.file, "--workers=0").code == 0
    tables = [load_result(study.directory).samples for study in (campaign, reference)]
    assert tables[0].drop(columns="seconds").equals(tables[1].drop(columns="seconds"))


def test_the_time_limit_requeues_a_job_and_cancelling_does_not(slurm, tmp_path):
    campaign = GatedCampaign(tmp_path, tables="[slurm]\ntime = 10\nmargin = 20")
    job = Job(slurm, campaign)
    job.wait_until(campaign.is_blocked)
    # Bring the limit near, so that Slurm sends its warning. The gated run outlasts the margin.
    _, minutes, seconds = map(int, job["RunTime"].split(":"))
    slurm.run("scontrol", "update", f"JobId={job.id}", f"TimeLimit={minutes + 1 + (seconds > 35)}")
    job.wait_until(lambda: job["Restarts"] == "1")
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=10")
    assert "Out of time" in job.log and "Ray at 127.0.0.1:" in job.log
    assert campaign.is_blocked()
    job.wait_until(lambda: campaign.count_repeats() == 1)
    processes = job.find_processes()
    directories = list_ray_directories(processes)
    slurm.run("scancel", job.id)
    job.wait_until(lambda: job["JobState"] == "CANCELLED")
    assert job["Restarts"] == "1"
    wait_until(lambda: not any(map(is_alive, processes)))
    assert directories and not any(map(os.path.exists, directories))


INSIDE_A_JOB = ("srun", "--cpus-per-task=2", "--mem-per-cpu=100", "sbatch")


@pytest.mark.parametrize(("cpus", "submit"), [(1, None), (2, None), (2, INSIDE_A_JOB)])
def test_mpi_ranks_stay_on_the_cpus_of_their_run(slurm, tmp_path, cpus, submit):
    campaign = MpiCampaign(tmp_path, runs=16, extra_toml=f"cpus = {cpus}\n[slurm]\nnodes = 2")
    job = Job(slurm, campaign, submit)
    job.wait_until(lambda: job["JobState"] == "COMPLETED")
    samples, ranks = load_result(campaign.directory).samples, campaign.read_ranks()
    assert len(ranks) == 16 * cpus and (samples.total == cpus * samples.a).all()
    assert {rank.host for rank in ranks} == set(ADDRESSES)
    assert len({(rank.point, rank.host) for rank in ranks}) == 16
    assert {rank.cpus.bit_count() for rank in ranks} == {cpus}
    assert not campaign.find_cpu_conflicts()


def test_srun_stays_on_the_cpus_of_its_run(slurm, tmp_path):
    (tmp_path / "launch.sh").write_text(
        'place="hostname; grep Cpus_allowed: /proc/self/status"\n'
        'test "$(sh -c "$place")" = "$(srun -n 1 sh -c "$place")" && exec "$@"\n'
    )
    launcher = '"sh", "launch.sh"'  # which also starts the program with no launcher at all
    campaign = MpiCampaign(tmp_path, launcher, runs=16, extra_toml="cpus = 1\n[slurm]\nnodes = 2")
    job = Job(slurm, campaign)
    job.wait_until(lambda: job["JobState"] == "COMPLETED")
    assert (load_result(campaign.directory).samples.status == "ok").all(), job.log
    assert {rank.host for rank in campaign.read_ranks()} == set(ADDRESSES)


def test_a_node_that_failed_to_join_is_tried_again(slurm, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if os.uname().nodename == 'two' and 'start' in sys.orig_argv[:4]:\n"
        f"    if not os.path.exists(mark := {str(tmp_path / 'failed')!r}):\n"
        "        open(mark, 'w').close()\n"
        "        os._exit(1)\n"
    )
    setup = f'setup = ["export PYTHONPATH={tmp_path}/site:$PYTHONPATH"]'
    campaign = GatedCampaign(tmp_path, tables=f"[slurm]\nnodes = 2\ncpus_per_node = 1\n{setup}")
    job = Job(slurm, campaign)
    job.wait_until(campaign.is_blocked)  # which holds one node, so the other has worked
    campaign.open_gate()
    job.wait_until(lambda: job["JobState"] == "COMPLETED")
    assert "On two: Ray did not start" in job.log
    assert {call.slurm_node for call in campaign.read_calls()} == set(ADDRESSES)


def test_runs_inherit_niceness_and_scancel_keeps_finished_runs(slurm, tmp_path):
    tables = (
        "[execution]\npoll_interval = 600\n"
        '[slurm]\nnodes = 2\ncpus_per_node = 1\nsetup = ["renice --priority 3 --pid $$"]'
    )
    campaign = GatedCampaign(tmp_path, seconds=0.1, tables=tables)
    job = Job(slurm, campaign)
    job.wait_until(lambda: len(campaign.read_calls()) == 16)
    assert {call.slurm_node for call in campaign.read_calls()} == set(ADDRESSES)
    assert {psutil.Process(call.pid).nice() for call in campaign.read_calls()} == {3}
    time.sleep(4)  # Slurm's times are in whole seconds
    assert not campaign.is_blocked()  # the results are held for the next query
    slurm.run("scancel", job.id)
    job.wait_until(lambda: job["JobState"] == "CANCELLED")
    assert campaign.is_blocked(), job.log


def test_runs_longer_than_the_margin_are_not_killed_at_the_limit(slurm, tmp_path):
    tables = "[slurm]\ntime = 2\nmargin = 4\ncpus_per_node = 1"
    campaign = GatedCampaign(tmp_path, seconds=30, tables=tables)
    campaign.open_gate()
    job = Job(slurm, campaign)
    job.wait_until(lambda: job["Restarts"] == "1")
    slurm.run("scancel", job.id)
    assert "may not finish within the job's time limit" in job.log and "Out of time" not in job.log
    assert CampaignState.read(campaign.directory).finished_counts == (len(campaign.read_calls()),)
