"""An interrupted run gives no result. test_real_preemption.py tests this on a real Slurm."""

import os
import signal

import pytest

from redouble import ExecutableSimulator, load_result
from redouble.simulators.errors import EvaluationError
from support.checkpointing import CONVERGED, CheckpointingCampaign
from support.drivers import Driver, wait_until


def build_execution_table(name="slurm"):
    return f'[execution]\nscheduler = "{name}"\npoll_interval = 0.1\nretries = 0\n'


def read_values(campaign):
    return load_result(campaign.directory).samples.value.tolist()


def signal_solver(scheduler, campaign, driver, job_state, *, preempts=False):
    """As Slurm does: first the job's record changes, and then its step is signalled."""
    driver.wait_until(scheduler.read_jobs)
    with scheduler.start("101"):
        driver.wait_until(campaign.read_pids)
        preempt_time = scheduler.read_clock() if preempts else None
        scheduler.update("101", preempted=preempt_time, **job_state)
        os.kill(campaign.read_pids()[0], signal.SIGTERM)
    scheduler.update("101", state=job_state.get("state", "COMPLETED"))


@pytest.mark.quick_cases("True")
@pytest.mark.parametrize("checkpoints", [True, False])
def test_grace_time_signal_gives_no_result_and_costs_no_attempt(tmp_path, scheduler, checkpoints):
    campaign = CheckpointingCampaign(tmp_path, build_execution_table(), checkpoints=checkpoints)
    with Driver(tmp_path, "run", campaign.file) as driver:
        signal_solver(scheduler, campaign, driver, {}, preempts=True)
        driver.wait_until(lambda: len(scheduler.read_jobs()) == 2)
        campaign.open_gate()
        scheduler.run("102")
        driver.wait()
    assert read_values(campaign) == [CONVERGED]
    assert "was pre-empted" in driver.log and "exit_codes" not in driver.log


@pytest.mark.quick_cases("job_state0--time limit")
@pytest.mark.parametrize(
    ("job_state", "options", "cause"),
    [
        ({"state": "TIMEOUT"}, "", "time limit"),
        ({"state": "CANCELLED"}, "", "was cancelled"),
        ({"time_left": "5:30"}, 'job_options = ["--signal=TERM@300"]', "time limit"),
    ],
)
def test_other_slurm_signals_give_no_result(tmp_path, scheduler, job_state, options, cause):
    campaign = CheckpointingCampaign(tmp_path, build_execution_table() + options)
    with Driver(tmp_path, "run", campaign.file) as driver:
        signal_solver(scheduler, campaign, driver, job_state)
        driver.wait()
    assert cause in campaign.read_errors()[0]


def test_unsignalled_run_in_the_grace_time_is_kept(tmp_path, scheduler):
    campaign = CheckpointingCampaign(tmp_path, build_execution_table(), launcher="")
    campaign.open_gate()
    with Driver(tmp_path, "run", campaign.file) as driver:
        driver.wait_until(scheduler.read_jobs)
        scheduler.update("101", preempted=scheduler.read_clock())
        scheduler.run("101")
        driver.wait()
    assert read_values(campaign) == [CONVERGED] and len(scheduler.read_jobs()) == 1


@pytest.mark.parametrize(("name", "signum"), [("pbs", signal.SIGTERM), ("lsf", signal.SIGINT)])
def test_a_function_that_catches_the_signal_gives_no_result(tmp_path, scheduler, name, signum):
    campaign = CheckpointingCampaign(tmp_path, build_execution_table(name))
    parts = campaign.file.read_text().partition("[inputs]")
    campaign.file.write_text(
        '[simulator]\nkind = "python"\nfunction = "model.py:f"\n' + "".join(parts[1:])
    )
    (tmp_path / "model.py").write_text(
        "import os, signal, time\n"
        "def f(x):\n"
        "    shell = os.getppid()\n"
        f"    signal.signal({int(signum)}, lambda *_: None)\n"
        f"    os.killpg(0, {int(signum)})\n"
        "    for _ in range(500):\n"
        "        time.sleep(0.01 * (os.getppid() == shell))\n"
        "    return 7.0\n"
    )
    with Driver(tmp_path, "run", campaign.file) as driver:
        driver.wait_until(scheduler.read_jobs)
        scheduler.start(*scheduler.read_jobs()).wait()
        wait_until(lambda: [*tmp_path.rglob("interrupted"), *tmp_path.rglob("result.json")])
    assert list(tmp_path.rglob("interrupted")) and not list(tmp_path.rglob("result.json"))


@pytest.mark.parametrize("on_ray", [False, True])
def test_driver_in_an_allocation_repeats_the_preempted_run(
    tmp_path, scheduler, monkeypatch, request, on_ray
):
    option = f"--address={request.getfixturevalue('shared_ray')}" if on_ray else "--workers=0"
    campaign = CheckpointingCampaign(tmp_path, "[execution]\nretries = 0", launcher="")
    scheduler.update("7", state="RUNNING", steps=1)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with Driver(tmp_path, "run", campaign.file, option) as driver:
        driver.wait_until(campaign.read_pids)
        scheduler.update("7", preempted=scheduler.read_clock())
        os.kill(campaign.read_pids()[0], signal.SIGTERM)
        driver.wait_until(lambda: len(campaign.read_pids()) == 2)
        campaign.open_gate()
        driver.wait()
    assert read_values(campaign) == [CONVERGED] and "Slurm has signalled this job" in driver.log


@pytest.mark.parametrize(
    ("program", "reason", "is_kept"),
    [("srun", "", False), ("wrapper", " DUE TO TIME LIMIT", False), ("wrapper", "", True)],
)
def test_cancelled_step_is_detected_from_stderr(tmp_path, program, reason, is_kept):
    message = f"slurmstepd: error: *** STEP 5.0 ON one CANCELLED AT 2026-01-01T12:00:00{reason} ***"
    (tmp_path / program).write_text(f"#!/bin/sh\necho '{message}' >&2\necho 7\n")
    (tmp_path / program).chmod(0o755)
    simulator = ExecutableSimulator(
        [tmp_path / program, "{{a}}"], inputs={"a": (0, 1)}, outputs=["y"], scratch=tmp_path
    )
    if is_kept:
        assert simulator.evaluate([[0.5]], "default").tolist() == [[7]]
    else:
        with pytest.raises(EvaluationError, match="Slurm stopped"):
            simulator.evaluate([[0.5]], "default")
