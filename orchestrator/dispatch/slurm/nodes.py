"""Starts Ray on every node of a job's allocation."""

import json
import os
import re
import secrets
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from threading import Thread
from typing import IO

from redouble.orchestrator.dispatch.allocation import get_own_job_selector
from redouble.orchestrator.dispatch.commands import build_redouble_command, read_output
from redouble.orchestrator.dispatch.mpi import unset_step_variables
from redouble.orchestrator.dispatch.ray.node import LOOPBACK, Node
from redouble.orchestrator.errors import CampaignError

_JOIN_TIMEOUT_SECONDS = 180.0
_EXIT_TIMEOUT_SECONDS = 15.0
_MIN_BACKOFF_SECONDS, _MAX_BACKOFF_SECONDS = 5.0, 600.0  # between attempts to join
_STARTED = "redouble: node started"


@contextmanager
def start_ray(resources: Mapping[str, float], *, is_cancelled: Callable[[], bool]) -> Iterator[str]:
    """Start a head on this node and a worker on each other node, and yield the head's address."""
    # srun passes the environment on, where other users cannot read it.
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    _unset_inherited_variables()
    local_name = os.environ["SLURMD_NODENAME"]
    names = read_output("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()
    others = [name for name in names if name != local_name]
    host = _find_local_address(_get_node_address(others[0])) if others else LOOPBACK
    with Node(host=host, resources=resources) as head:
        address = head.wait_for_address(is_cancelled=is_cancelled)
        with _start_workers(others, address, resources, is_cancelled) if others else nullcontext():
            yield address


def _unset_inherited_variables() -> None:
    """Remove the variables, inherited from the job that submitted this one, that mislead `srun`."""
    unset_step_variables()
    if os.environ.get("SLURM_CPUS_PER_TASK") == "1":  # the default, or else the node's only CPU
        for name in ("SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SRUN_CPUS_PER_TASK"):
            os.environ.pop(name, None)
    record = read_output("scontrol", "show", "job", get_own_job_selector())
    if match := re.search(r"MinMemory(Node|CPU)=(\S+)", record):
        os.environ.pop("SLURM_MEM_PER_CPU" if match[1] == "Node" else "SLURM_MEM_PER_NODE", None)
        if match[2] == "0":  # all of the node's
            os.environ.pop("SLURM_MEM_PER_NODE", None)


@contextmanager
def _start_workers(
    names: list[str], address: str, resources: Mapping[str, float], is_cancelled: Callable[[], bool]
) -> Iterator[None]:
    niceness = os.getpriority(os.PRIO_PROCESS, 0)
    arguments = (address, json.dumps(resources), f"--niceness={niceness}")
    command = [
        *("srun", f"--nodelist={','.join(names)}", f"--nodes={len(names)}"),
        *(f"--ntasks={len(names)}", "--ntasks-per-node=1", "--export=ALL", "--input=all"),
        # Each node whole and unbound, and shared with any steps that a simulator launches.
        *("--whole", "--overlap", "--cpu-bind=none", "--mpi=none"),
        *("--no-kill", "--kill-on-bad-exit=0", "--wait=0"),  # one node's end is not the others'
        *build_redouble_command("run-worker-node", *arguments),
    ]
    step = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    try:
        # The planner sizes the first batch by the workers that it sees. Stragglers join later.
        waiter = Thread(target=_wait_for_reports, args=(step.stdout, len(names)), daemon=True)
        waiter.start()
        for _ in range(int(_JOIN_TIMEOUT_SECONDS)):
            if not is_cancelled():
                waiter.join(1.0)
        yield
    finally:
        # End of input lets each node clean up. A signal to srun would kill them outright.
        if step.stdin is not None:
            step.stdin.close()
        try:
            step.wait(_EXIT_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            step.terminate()


def _wait_for_reports(reports: IO[str], node_count: int) -> None:
    while node_count and (line := reports.readline()):
        node_count -= _STARTED in line


def _get_node_address(name: str) -> str:
    match = re.search(r"NodeAddr=(\S+)", read_output("scontrol", "show", "node", name))
    return match[1] if match else name


def _find_local_address(host: str) -> str:
    """Look up the route to `host`, sending no packet: a hostname often resolves to loopback."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, 9))
            return probe.getsockname()[0]
    except OSError as error:
        raise CampaignError(f"No route from {socket.gethostname()} to {host}: {error}.") from None


def serve_worker(address: str, resources: Mapping[str, float], niceness: int) -> None:
    """Keep a worker node joined to the head at `address`, until the head closes stdin."""
    # A step inherits the niceness of slurmd, and not of srun. Lowering it needs a privilege.
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, niceness)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    host = _find_local_address(address.rpartition(":")[0])
    backoff, report = _MIN_BACKOFF_SECONDS, _STARTED
    while True:
        try:
            with Node(host=host, join=address, resources=resources) as node:
                try:
                    node.wait_for_address(is_cancelled=lambda: _wait_for_eof(0))
                finally:
                    print(report, flush=True)  # even if it failed: the others need not wait
                    report = ""
                while node.is_running:
                    if _wait_for_eof(1.0):
                        return
                cause = f"Ray has ended. Its log ends:\n{node.read_log_tail()}"
        except (CampaignError, OSError) as error:
            cause = str(error)
        if _wait_for_eof(0):
            return
        name = os.environ.get("SLURMD_NODENAME")
        print(f"On {name}: {cause}\nTrying again in {backoff:g} s.", file=sys.stderr, flush=True)
        if _wait_for_eof(backoff):
            return
        backoff = min(2 * backoff, _MAX_BACKOFF_SECONDS)


def _wait_for_eof(timeout: float) -> bool:
    """Return whether the head closes this process's stdin within `timeout` seconds."""
    return bool(select.select([sys.stdin], [], [], timeout)[0])
