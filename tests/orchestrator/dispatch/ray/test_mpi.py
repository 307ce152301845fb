"""Real Open MPI under an embedded Ray. Inside an allocation, see test_real_slurm.py."""

import pytest

from redouble import load_result
from redouble.orchestrator.dispatch.resources import count_usable_cpus
from support.commands import run_cli
from support.drivers import Driver
from support.mpi import MpiCampaign


@pytest.mark.skipif(count_usable_cpus() < 2, reason="needs two CPUs")
@pytest.mark.slow
def test_launcher_ignores_the_enclosing_job(tmp_path, monkeypatch):
    campaign = MpiCampaign(tmp_path, '"mpirun", "-n", "{{ranks}}"', runs=4, extra_toml="ranks = 2")
    for name, value in {"JOBID": "1", "NODELIST": "localhost", "TASKS_PER_NODE": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)  # one slot, as Open MPI would count them
    with Driver(tmp_path, "run", campaign.file) as driver:
        assert driver.wait() == 0, driver.log
    samples = load_result(campaign.directory).samples
    assert len(campaign.read_ranks()) == 8 and (samples.total == 2 * samples.a).all()
    assert not campaign.find_cpu_conflicts()


def test_multi_node_task_error_suggests_a_scheduler(tmp_path):
    campaign = MpiCampaign(tmp_path, extra_toml="ranks = 4\nnodes = 2")
    for command in ("run", "slurm"):
        outcome = run_cli(command, campaign.file)
        assert outcome.code == 1 and 'scheduler = "slurm"' in outcome.err
