"""Runs one program, and terminates its descendants when it exits or the caller disconnects.

This script starts once per run, so it imports little. The caller sends the command and the
environment through a socket. Closing that socket, which the kernel does even for a caller killed by
SIGKILL, requests termination. The reply is the exit code, None if the run was stopped, or the error
message if the program did not start.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 2.0  # lets mpirun or srun terminate their remote ranks


def main(channel: int) -> None:
    os.set_inheritable(channel, False)
    with open(channel, "rb", closefd=False) as stream:
        command, environment = marshal.load(stream)
    _adopt_orphans()
    # Two generations, because Ray may kill a dying worker's direct children without warning.
    if child := os.fork():
        os.waitpid(child, 0)
        _terminate_descendants(None)
        return
    _adopt_orphans()
    os.write(channel, marshal.dumps(_supervise(command, environment, channel)))


def _supervise(command: list[str], environment: dict[str, str], channel: int) -> int | str | None:
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    for signum in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(signum, lambda *_: None)
    os.environ["PATH"] = environment.get("PATH", os.defpath)
    try:
        program = os.posix_spawnp(
            command[0],
            command,
            environment,
            setpgroup=0,
            setsigdef=(signal.SIGINT, signal.SIGPIPE, signal.SIGXFSZ),
        )
    except (OSError, ValueError) as error:
        return getattr(error, "strerror", None) or str(error)
    try:
        while channel not in select.select([channel, signals], [], [])[0]:
            if signal.SIGTERM in os.read(signals, 4096):
                break
            while (status := os.waitpid(-1, os.WNOHANG))[0]:
                if status[0] == program:
                    return os.waitstatus_to_exitcode(status[1])
        return None
    finally:
        _terminate_descendants(program)


def _adopt_orphans() -> None:
    """Become a subreaper, so that detached descendants become children of this process."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _terminate_descendants(group: int | None) -> None:
    deadline = time.monotonic() + _GRACE_SECONDS
    if _has_children():
        _signal_all(group, signal.SIGTERM)
    while _has_children():
        if time.monotonic() > deadline:
            _signal_all(group, signal.SIGKILL)
        time.sleep(0.01)
    if sys.platform != "linux":
        _signal_all(group, signal.SIGKILL)


def _has_children() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _signal_all(group: int | None, signum: int) -> None:
    # Without /proc and adoption, the program's process group is all that can be found.
    for target in _list_descendants() if sys.platform == "linux" else [-group] if group else []:
        try:
            os.kill(target, signum)
        except ProcessLookupError, PermissionError:
            continue


def _list_descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for entry in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{entry}/stat", "rb") as file:
                parent = int(file.read().rpartition(b")")[2].split()[1])
        except OSError, IndexError:
            continue
        children.setdefault(parent, []).append(int(entry))
    pids = [os.getpid()]
    for pid in pids:
        pids += children.pop(pid, [])
    return pids[1:]


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]))
    except BrokenPipeError, EOFError:
        sys.exit(1)  # the caller has disconnected, so no reply is possible
