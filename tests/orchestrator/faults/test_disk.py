"""A full disk, and a journal that is torn or damaged."""

import shutil
import subprocess
from contextlib import suppress

import pytest

from redouble import CampaignError
from support.commands import run_cli
from support.directories import read_all_files
from support.drivers import Driver
from support.fault_injection import limit_journal_growth
from support.workspace import resume_and_verify


@pytest.fixture
def tiny_disk(workspace):
    workspace.directory.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=128k", "tmpfs", workspace.directory]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield
    subprocess.run(["umount", "--lazy", workspace.directory], check=True)


def fill_disk(path):
    with suppress(OSError), path.open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def assert_stopped_for_space(driver, cause):
    assert driver.wait() == 1, driver.log
    assert f"{cause}. Free some space and run again." in driver.log
    assert "Traceback" not in driver.log


@pytest.mark.usefixtures("tiny_disk")
def test_a_full_disk_stops_the_campaign_and_loses_no_run(workspace, reference):
    workspace.block_after(0)
    with Driver(workspace.root, "run", "beam.toml", "--workers", 0) as driver:
        driver.wait_until(workspace.count_blocked)
        fill_disk(workspace.directory / "filler")
        workspace.release()
        assert_stopped_for_space(driver, "No space left on device")
    fill_disk(workspace.directory / "more filler")
    assert run_cli("status", workspace.directory).code == 0
    with pytest.raises(CampaignError, match="No space left"):
        workspace.open_campaign().run()
    (workspace.directory / "filler").unlink()
    resume_and_verify(workspace, reference)
    assert len(workspace.read_runs()) == len(reference.samples)


def test_result_is_spooled_when_the_journal_cannot_grow(workspace, reference):
    arguments = ("run", "beam.toml", "--workers", 0)
    with Driver(workspace.root, *arguments, prepare=limit_journal_growth) as driver:
        assert_stopped_for_space(driver, "File too large")
    assert (len(workspace.read_runs()), len(workspace.read_journalled())) == (20, 19)
    resume_and_verify(workspace, reference)
    assert len(workspace.read_runs()) == len(reference.samples)


def test_torn_last_line_is_reported_and_discarded(workspace, reference):
    lines = (reference.directory / "journal.log").read_bytes().splitlines(keepends=True)
    shutil.copytree(reference.directory, workspace.directory)
    workspace.journal.write_bytes(b"".join(lines[:7]) + lines[7][:40])
    journalled = workspace.read_journalled()
    outcome = run_cli("run", workspace.file, "--workers", 0)
    assert "last line was torn" in outcome.err
    assert len(journalled) == 4
    assert not journalled & set(workspace.read_runs())
    workspace.assert_equal_to(reference)


def test_corrupt_line_fails_every_command_until_it_is_removed(workspace, reference):
    lines = (reference.directory / "journal.log").read_bytes().splitlines(keepends=True)
    shutil.copytree(reference.directory, workspace.directory)
    lines[4] = lines[4].replace(b'"outputs":[[', b'"outputs":[[9')
    workspace.journal.write_bytes(b"".join(lines))
    before = read_all_files(workspace.directory)
    for command in (["run", "--workers", 0], ["status"], ["export"], ["ask"], ["predict", "x.csv"]):
        outcome = run_cli(command[0], workspace.file, *command[1:])
        assert (outcome.code, outcome.out) == (1, "")
        assert "Line 5 of" in outcome.err
    assert read_all_files(workspace.directory) == before
    workspace.journal.write_bytes(b"".join(lines[:4] + lines[5:]))
    resume_and_verify(workspace, reference)
    assert len(workspace.read_runs()) == 1
