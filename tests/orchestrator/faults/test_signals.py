"""After the driver is killed, terminated or interrupted, resuming gives the reference result."""

import json
import os
from functools import partial
from signal import SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGUSR1

import pytest

from redouble import CampaignError, load_result
from support.commands import run_cli
from support.drivers import Driver, is_alive, wait_until
from support.fault_injection import patch_hostname, signal_mid_fit, signal_mid_write
from support.workspace import Workspace, resume_and_verify

EXIT_CODES = {SIGKILL: -SIGKILL, SIGTERM: 143, SIGINT: 130, SIGHUP: 129, SIGUSR1: 75}
parametrize_signals = pytest.mark.parametrize(
    "number", [SIGKILL, SIGTERM, SIGINT], ids=lambda n: n.name
)


def start_driver(workspace, workers=0, **options):
    return Driver(workspace.root, "run", "beam.toml", "--workers", workers, **options)


def read_status(workspace):
    return json.loads(run_cli("status", workspace.directory, "--json").out)


def assert_ended_by(number, driver, workspace):
    assert driver.wait() == EXIT_CODES[number], driver.log
    assert "Traceback" not in driver.log
    assert read_status(workspace)["state"] == "interrupted"
    assert read_status(workspace)["stop_reason"] == (None if number == SIGKILL else "interrupted")


@pytest.mark.quick_cases("SIGKILL", "SIGTERM", "SIGINT", "SIGUSR1")
@pytest.mark.parametrize("number", EXIT_CODES, ids=lambda n: n.name)
def test_resume_after_signal_during_batch(workspace, reference, number):
    workspace.block_after(19)
    with start_driver(workspace) as driver:
        driver.wait_until(workspace.count_blocked)
        os.killpg(driver.pid, number)
        if number == SIGKILL:
            driver.wait()
        workspace.release()
        assert_ended_by(number, driver, workspace)
    assert workspace.read_journalled() == set(workspace.read_runs())
    assert len(workspace.read_runs()) == (19 if number == SIGKILL else 20)
    resume_and_verify(workspace, reference)


@pytest.mark.quick_cases("SIGKILL", "SIGINT")
@parametrize_signals
def test_resume_after_signal_during_write(workspace, reference, number):
    # Even a second SIGINT is deferred until the line is written.
    numbers = [number] * (2 if number == SIGINT else 1)
    with start_driver(workspace, prepare=partial(signal_mid_write, *numbers)) as driver:
        assert_ended_by(number, driver, workspace)
    assert len(workspace.read_journalled()) == (19 if number == SIGKILL else 20)
    resume_and_verify(workspace, reference)
    assert (workspace.directory / "journal.torn").exists() == (number == SIGKILL)


@pytest.mark.quick_cases("SIGKILL", "SIGTERM")
@parametrize_signals
def test_resume_after_signal_during_fit(workspace, reference, number):
    with start_driver(workspace, prepare=partial(signal_mid_fit, number)) as driver:
        assert_ended_by(number, driver, workspace)
    assert len(load_result(workspace.directory).history) == 1
    assert workspace.read_journalled() == set(workspace.read_runs())
    resume_and_verify(workspace, reference)


def test_second_driver_is_rejected_and_repeated_sigint_ends_the_first(workspace, reference):
    workspace.block_after(3)
    with start_driver(workspace) as driver:
        driver.wait_until(workspace.count_blocked)
        journal = workspace.journal.read_bytes()
        for attempt in (workspace.open_campaign().run, workspace.open_campaign().ask):
            with pytest.raises(CampaignError, match=f"in use by process {driver.pid}"):
                attempt()
        status = read_status(workspace)
        assert (status["state"], status["driver"]["pid"]) == ("running", driver.pid)
        assert (status["n"], status["pending"]) == (
            {"coarse": 0, "fine": 3},
            {"coarse": 8, "fine": 5},
        )
        assert f"process {driver.pid}" in run_cli("status", workspace.file).out
        assert workspace.journal.read_bytes() == journal

        def repeat_sigint():
            os.killpg(driver.pid, SIGINT)
            return "Stopped by SIGINT" in driver.log or read_status(workspace)["stop_reason"]

        wait_until(repeat_sigint)
        driver.wait()
    workspace.release()
    resume_and_verify(workspace, reference)


def test_frozen_driver_on_another_host_loses_the_lock_and_writes_nothing(
    workspace, reference, monkeypatch
):
    monkeypatch.setattr("redouble.orchestrator.storage.lock.HEARTBEAT_TIMEOUT_SECONDS", 0.5)
    workspace.block_after(3)
    with start_driver(workspace, prepare=patch_hostname) as driver:
        driver.wait_until(workspace.count_blocked)
        os.kill(driver.pid, SIGSTOP)
        workspace.release()
        assert read_status(workspace)["driver"]["host"] == "other-node"
        resume_and_verify(workspace, reference)
        journal = workspace.journal.read_bytes()
        os.kill(driver.pid, SIGCONT)
        assert driver.wait() == 1
        assert "safe in" in driver.log
    assert workspace.journal.read_bytes() == journal
    resume_and_verify(workspace, reference)


@pytest.mark.slow
def test_with_ray_each_signal_loses_only_the_runs_in_flight(workspace, tmp_path):
    run_count, journalled = 0, set()
    for number, runs in [(SIGKILL, 5), (SIGINT, 11), (SIGTERM, 19)]:
        workspace.block_after(runs)
        with start_driver(workspace, workers=2) as driver:
            driver.wait_until(lambda: workspace.count_blocked() == 2)
            processes = driver.list_descendants()
            # A terminal signals the whole group; a scheduler may signal the driver alone.
            (os.killpg if number == SIGINT else os.kill)(driver.pid, number)
            try:
                assert_ended_by(number, driver, workspace)
                wait_until(lambda: not any(map(is_alive, processes)), 60)  # noqa: B023
            finally:
                for process in filter(is_alive, processes):
                    process.kill()
        assert len(processes) > 2
        assert not journalled & set(workspace.read_runs()[run_count:])
        run_count, journalled = len(workspace.read_runs()), workspace.read_journalled()
        assert journalled == set(workspace.read_runs())
    workspace.release()
    # Plans depend on the number of workers. Ask and tell plan for two without starting Ray again.
    uninterrupted = Workspace(tmp_path / "reference")
    for instance in (uninterrupted, workspace):
        instance.complete_by_ask_and_tell(workers=2)
    assert not journalled & set(workspace.read_runs()[run_count:])
    workspace.assert_equal_to(load_result(uninterrupted.directory))
