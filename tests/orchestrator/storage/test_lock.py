"""The lock has one holder at a time, and a dead holder does not block it."""

import errno
import fcntl
import json
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from redouble import CampaignError
from redouble.orchestrator.storage import lock
from redouble.orchestrator.storage.lock import DirectoryLock, find_live_holder


@pytest.fixture
def short_timeout(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_TIMEOUT_SECONDS", 0.3)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)


@pytest.fixture
def no_system_locks(monkeypatch):
    def raise_unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", raise_unsupported)


def write_holder(directory, host, pid=1, age=0.0):
    holder = {"host": host, "pid": pid, "token": "other", "heartbeat": time.time() - age}
    (directory / "lock").write_text(json.dumps(holder))


def create_dead_pid():
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        return process.pid


def acquire_and_release(directory, **options):
    directory_lock = DirectoryLock(directory, **options)
    try:
        return find_live_holder(directory)
    finally:
        directory_lock.release()


@pytest.mark.parametrize("system_locks", [True, False])
def test_second_holder_is_rejected_until_release(tmp_path, request, system_locks):
    if not system_locks:
        request.getfixturevalue("no_system_locks")
    first = DirectoryLock(tmp_path)
    with pytest.raises(CampaignError, match=f"in use by process .* on {socket.gethostname()}"):
        DirectoryLock(tmp_path)
    assert first.is_held()
    first.release()
    assert find_live_holder(tmp_path) is None
    assert acquire_and_release(tmp_path)


def test_dead_local_holder_is_replaced_without_waiting(tmp_path):
    write_holder(tmp_path, socket.gethostname(), create_dead_pid())
    assert find_live_holder(tmp_path) is None
    notes = []
    assert acquire_and_release(tmp_path, notify=notes.append).token != "other"
    assert not notes


@pytest.mark.usefixtures("short_timeout")
@pytest.mark.parametrize("age", [0, 3600, -3600])  # any clock skew between the hosts
def test_remote_holder_without_heartbeat_is_replaced(tmp_path, age):
    write_holder(tmp_path, "other-node", age=age)
    assert acquire_and_release(tmp_path).token != "other"


@pytest.mark.usefixtures("short_timeout")
@pytest.mark.parametrize("host", ["other-node", socket.gethostname()])
def test_flock_that_outlived_its_holder_does_not_block(tmp_path, host):
    write_holder(tmp_path, host, create_dead_pid())
    with (tmp_path / "lock").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert acquire_and_release(tmp_path).token != "other"


def test_remote_holder_with_heartbeat_keeps_the_lock(tmp_path):
    write_holder(tmp_path, "other-node", age=1)
    assert find_live_holder(tmp_path).host == "other-node"
    with pytest.raises(CampaignError, match="in use by process 1 on other-node"):
        DirectoryLock(tmp_path, notify=lambda _: write_holder(tmp_path, "other-node"))


@pytest.mark.parametrize("successor_finished", [False, True])
def test_suspended_holder_detects_a_takeover(tmp_path, monkeypatch, successor_finished):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 3600)
    monkeypatch.setattr(lock, "HEARTBEAT_TIMEOUT_SECONDS", 0)
    directory_lock = DirectoryLock(tmp_path)
    assert directory_lock.is_held()
    write_holder(tmp_path, "other-node")
    if successor_finished:
        (tmp_path / "lock").write_text("")
    assert not directory_lock.is_held()
    content = (tmp_path / "lock").read_text()
    directory_lock.release()
    assert (tmp_path / "lock").read_text() == content


def test_brief_holders_are_mutually_exclusive(tmp_path):
    mutex = threading.Lock()

    def run_critical_section(_):
        directory_lock = DirectoryLock(tmp_path, brief=True)
        is_exclusive = mutex.acquire(blocking=False)
        time.sleep(0.02)
        mutex.release()
        directory_lock.release()
        return is_exclusive

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(run_critical_section, range(8)))


def test_corrupt_lock_file_does_not_block(tmp_path):
    (tmp_path / "lock").write_bytes(b"\0\xff" * 600)
    assert acquire_and_release(tmp_path)
