"""Runs a Ray node, and removes its processes and files on a signal or when its owner exits.

This is a script: `watchdog.py OWNER_PID DIRECTORY COMMAND...`. It kills only its own descendants.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 3.0  # for a simulator's programs to stop their remote ranks


def main(owner_pid: int, directory: str, command: list[str]) -> None:
    signals = []
    for signum in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(signum, lambda received, _: signals.append(received))
    _call_prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that a process that detaches itself is still found
    node = subprocess.Popen(
        command, process_group=0, preexec_fn=lambda: _call_prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    )
    try:
        while not signals and os.getppid() == owner_pid and node.pid not in _reap_children():
            time.sleep(0.05)
    finally:
        _kill_descendants(node.pid)
        if signals or os.getppid() != owner_pid:  # otherwise the owner reads the logs first
            shutil.rmtree(directory, ignore_errors=True)


def _call_prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _reap_children() -> list[int]:
    ended = []
    with suppress(ChildProcessError):
        while pid := os.waitpid(-1, os.WNOHANG)[0]:
            ended.append(pid)
    return ended


def _kill_descendants(ray_group: int) -> None:
    descendants = psutil.Process().children(recursive=True)
    # Ray has nothing to save, and its own orderly exit takes seconds.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(ray_group, signal.SIGKILL)
    _send_signal(descendants, signal.SIGTERM)
    started = time.monotonic()
    while descendants and time.monotonic() < started + 3 * _GRACE_SECONDS:
        if time.monotonic() > started + _GRACE_SECONDS:
            _send_signal(descendants, signal.SIGKILL)
        time.sleep(0.02)
        _reap_children()
        survivors = [process for process in descendants if process.is_running()]
        descendants = survivors or psutil.Process().children(recursive=True)


def _send_signal(processes: list[psutil.Process], signum: int) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(signum)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
