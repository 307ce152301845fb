"""The process inside a scheduler's job for one run, started by `redouble run-job`."""

import faulthandler
import os
import pickle
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from redouble.orchestrator.dispatch.allocation import SIGNAL_DELAY_SECONDS, Allocation
from redouble.orchestrator.dispatch.evaluator import Chunk, Outcome
from redouble.orchestrator.dispatch.jobs.directory import JobDirectory
from redouble.orchestrator.dispatch.mpi import confine_mpirun, disable_rank_binding
from redouble.orchestrator.dispatch.resources import limit_threads

_SAVE_ATTEMPTS, _SAVE_PAUSE_SECONDS = 30, 10.0


def execute_job(path: Path, job_id: str) -> int:
    """Evaluate the point in the job directory `path`, save its result, and return an exit code."""
    directory = JobDirectory(path)
    if directory.is_for_other_python():
        return 1
    if directory.cancel_file.exists() or not directory.claim(job_id) or directory.read_result():
        return 0
    shell_pid = os.getppid()
    for signum in (signal.SIGINT, signal.SIGQUIT):  # ignored by a shell's background commands
        signal.signal(signum, signal.SIG_DFL)
    directory.interruption_file.unlink(missing_ok=True)  # PBS and LSF may start a job again
    faulthandler.enable()
    spec = directory.read_spec()
    limit_threads(spec["cpus"])
    if spec["ranks"] == 1:
        confine_mpirun()
    else:  # the launcher finds the job's nodes by itself, but srun does not inherit this
        os.environ.setdefault("SRUN_CPUS_PER_TASK", str(spec["cpus"]))
        if spec["cpus"] > 1:
            disable_rank_binding()
    evaluator = pickle.loads((path.parent / spec["simulator"]).read_bytes()).unpack()
    chunk = Chunk(spec["task"], np.array([spec["index"]]), np.array([spec["x"]]), spec["slot"])
    # With no handler the alarm ends the process, even inside compiled code.
    signal.setitimer(signal.ITIMER_REAL, spec["timeout"] or 0)
    started = time.monotonic()
    [outcome] = evaluator.run(chunk, started)
    signal.setitimer(signal.ITIMER_REAL, 0)
    ended = time.monotonic()

    # A signalled solver may return a partial result as if it had finished.
    interruption = None
    if spec["scheduler"] == "slurm":
        allocation = Allocation(job_id, spec["warning"])
        allocation.wait_for_refresh()
        interruption = allocation.find_interruption(started, ended)
    elif spec["ranks"] > 1:
        time.sleep(SIGNAL_DELAY_SECONDS)
    if interruption or os.getppid() != shell_pid:
        with suppress(OSError):
            directory.interruption_file.write_text(interruption or "")
        return 128 + signal.SIGTERM
    _save_result(directory, outcome)
    return int(outcome.error is not None)


def _save_result(directory: JobDirectory, outcome: Outcome) -> None:
    """Write `outcome`, retrying while the disk is full, since the run may have taken a day."""
    for _ in range(_SAVE_ATTEMPTS - 1):
        try:
            return directory.write_result(outcome)
        except OSError:
            time.sleep(_SAVE_PAUSE_SECONDS)
    directory.write_result(outcome)
