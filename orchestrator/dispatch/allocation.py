"""Detects whether the scheduler has signalled the current job, so a result may be a checkpoint.

A solver under `srun` is a separate step, which Slurm can signal without signalling this process.
The solver may then save its state and exit with 0. Slurm records a pre-emption or an end, with its
time, before it sends any signal, so a query made after a result shows whether the result is valid.
A signal for every process of the job needs no query, under any scheduler: a `Sentinel` gets it.
"""

import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from redouble.orchestrator.dispatch.commands import ENDED_STATES, SCHEDULER_UNREACHABLE, run_command
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import parse_time_limit

if TYPE_CHECKING:
    from redouble.orchestrator.storage.spool import UnconfirmedResult

SIGNAL_DELAY_SECONDS = 2.0  # for a scheduler's signal to reach every node
# Set for the driver of a job that requeues itself: the seconds before the time limit at which
# runs in flight are killed.
SHUTDOWN_SECONDS_VARIABLE = "REDOUBLE_SHUTDOWN_SECONDS"

_STOPPED_STATES = {*ENDED_STATES, "COMPLETING", "PENDING", "REQUEUED"}
# Slurm signals the solvers before it ends a job in one of these states. In the others, the batch
# script had exited.
_SIGNALLED_STATES = ENDED_STATES - {"COMPLETED", "FAILED", "OUT_OF_MEMORY"}
_RETRY_SECONDS = 30.0  # between queries to an unreachable controller
_OUTAGE_TIMEOUT_SECONDS = 300.0  # after which results are accepted without a query
_JOB_ID_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")
# LSF begins `bkill` with SIGINT, and ends a job at its run limit with SIGUSR2.
_TERMINATION_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR2, signal.SIGXCPU)


class JobRecord(NamedTuple):
    """The squeue fields of one job. A time is in Unix seconds, or a word such as "N/A"."""

    state: str
    time_left: str
    preempt_time: str
    submit_time: str
    end_time: str

    @property
    def remaining_seconds(self) -> float:
        if self.time_left == "INVALID":  # past the limit
            return 0.0
        return parse_time_limit(self.time_left) if self.time_left[0].isdecimal() else math.inf


class _Interruption(NamedTuple):
    """A job state, and the interval in which its signal arrived, on the monotonic clock."""

    state: str
    earliest: float
    latest: float


class Allocation:
    """A running job, whose steps Slurm may signal `warning_seconds` before its time limit."""

    def __init__(self, job_id: str, warning_seconds: float = 0.0) -> None:
        self.queried_at = -math.inf  # on the monotonic clock, like `ends_at`
        self.ends_at = math.inf
        self.job_id = job_id
        self._clock_offsets: tuple[float, float] | None = None
        self._warning_seconds = warning_seconds
        self._interruptions: dict[str, _Interruption] = {}  # by kind of signal
        self._has_steps: bool | None = None
        self._unreachable_since: float | None = None

    def refresh(self) -> bool:
        """Query Slurm. Return False if it is unreachable, so results must wait for a later call."""
        if self._unreachable_since is None or time.monotonic() > self.queried_at + _RETRY_SECONDS:
            try:
                if record := read_job_record(self.job_id):
                    self._update(record)
                self._unreachable_since = None
            except CampaignError as error:
                is_transient = SCHEDULER_UNREACHABLE.search(str(error))
                outage_start = self._unreachable_since or time.monotonic()
                self._unreachable_since = outage_start if is_transient else None
            self.queried_at = time.monotonic()
        since = self._unreachable_since
        return since is None or time.monotonic() > since + _OUTAGE_TIMEOUT_SECONDS

    def wait_for_refresh(self) -> None:
        """Call `refresh` until Slurm has answered, or its outage has timed out."""
        while not self.refresh():
            time.sleep(1.0)

    def measure_clock_offset(self) -> None:
        """Measure the offset for `convert_to_slurm_clock`, unless it is already known."""
        self._clock_offsets = self._clock_offsets or _measure_clock_offsets()

    def convert_to_slurm_clock(self, started: float, ended: float) -> tuple[float, float]:
        """Return Unix times, on the controller's clock, that enclose these monotonic times."""
        local_offset = time.time() - time.monotonic()  # until `measure_clock_offset` succeeds
        low, high = self._clock_offsets or (local_offset, local_offset)
        return started + low, ended + high

    def find_interruption(self, started: float, ended: float) -> str | None:
        """Return the job state whose signal may have arrived between these monotonic times."""
        for state, earliest, latest in self._interruptions.values():
            if started < latest and earliest <= ended:
                return state
        return None

    def _update(self, record: JobRecord) -> None:
        now, interruptions = time.monotonic(), self._interruptions
        self.ends_at = now + record.remaining_seconds
        is_preempted = bool(re.search(r"\d", record.preempt_time))
        # The start of a grace time and the warning reach the job's steps alone.
        if is_preempted and "grace" not in interruptions and self._has_started_steps():
            earliest, latest = _convert_last_timestamp(record.preempt_time)
            latest = min(latest + SIGNAL_DELAY_SECONDS, time.monotonic())
            interruptions["grace"] = _Interruption("PREEMPTED", earliest, latest)
        if record.state in _STOPPED_STATES:
            if "stop" not in interruptions:
                # A requeue resets the submit time, and moves the end time into the future.
                earliest, _ = _convert_last_timestamp(record.submit_time, record.end_time)
                state = "PREEMPTED" if is_preempted else record.state
                interruptions["stop"] = _Interruption(state, earliest, time.monotonic())
        elif record.remaining_seconds < self._warning_seconds and self._has_started_steps():
            interruptions.setdefault("warning", _Interruption("TIMEOUT", -math.inf, now))

    def _has_started_steps(self) -> bool:
        """Start a probe step: steps are numbered from 0, so its id counts the earlier ones."""
        if "SLURM_HET_SIZE" in os.environ:  # each component numbers its own steps
            return True
        if self._has_steps is None:
            step = ["srun", f"--jobid={self.job_id}", "--overlap", "--nodes=1", "--ntasks=1"]
            try:
                step_id = _call_slurm(*step, "--mpi=none", "printenv", "SLURM_STEP_ID")
            except CampaignError:
                step_id = ""
            self._has_steps = step_id != "0"
        return self._has_steps


class Sentinel:
    """An idle child process, which a signal for the whole job kills. It exits with the driver.

    The driver's own handler cannot tell that signal from one for the driver alone. The child
    stays in the driver's process group, which is what `scancel --full` signals.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._ignored_signals = [signal.SIGHUP, signal.SIGUSR1]
        if "LSB_JOBID" not in os.environ:  # so SIGINT is a terminal's Ctrl-C
            self._ignored_signals.append(signal.SIGINT)

    def start(self) -> None:
        """Start the child process, unless this process is outside a scheduler's job."""
        if any(variable in os.environ for variable in _JOB_ID_VARIABLES):
            ignored = " ".join(str(signum.value) for signum in self._ignored_signals)
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", f"trap '' {ignored}; while read -r line; do echo; done"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )

    def detect_signal(self) -> signal.Signals | None:
        """Return a signal that arrived since the last call. An echo rules out a pending one too.

        Each signal is reported once, in case it is the simulator that signals its children.
        """
        if (process := self._process) is None:
            return None
        assert process.stdin and process.stdout
        with suppress(BrokenPipeError):
            if process.poll() is None and process.stdin.write(b"\n") and process.stdout.read(1):
                return None
        signum = -process.wait()
        self.close()
        if signum not in _TERMINATION_SIGNALS:
            return None
        self._ignored_signals.append(signal.Signals(signum))
        self.start()
        return signal.Signals(signum)

    def close(self) -> None:
        if process := self._process:
            self._process = None
            with process:
                process.kill()


class _PastAllocation(Allocation):
    """The job of a driver that was killed. It only reads the job's last record."""

    record: JobRecord | None = None

    def _update(self, record: JobRecord) -> None:
        self.record = record


def select_valid_results(
    results: Sequence[UnconfirmedResult], *, is_aborted: bool
) -> list[UnconfirmedResult]:
    """Return those `results` of a dead driver, all from one job, that Slurm did not signal.

    Slurm forgets a job minutes after its end, and a requeue erases its pre-emption. But every end
    of a job begins with SIGTERM, so the results then count unless the driver `is_aborted`.
    """
    if not results:
        return []
    allocation = _PastAllocation(results[0].job_id)
    allocation.wait_for_refresh()
    if (record := allocation.record) is None:
        return [] if is_aborted else list(results)
    preempted, submitted, ended = (
        int(text) if text.isdecimal() else None
        for text in (record.preempt_time, record.submit_time, record.end_time)
    )
    is_requeued = submitted is not None and submitted > results[0].began
    if is_aborted and (is_requeued or record.state == "COMPLETING"):
        return []
    intervals = []  # in which a signal arrived; Slurm truncates its times to seconds
    if preempted is not None:
        intervals.append((preempted, preempted + 1 + SIGNAL_DELAY_SECONDS))
    if is_requeued or record.state in _SIGNALLED_STATES:
        intervals.append(((submitted if is_requeued else ended) or 0, math.inf))
    return [
        result
        for result in results
        if not any(result.began < end and start <= result.ended for start, end in intervals)
    ]


def get_own_allocation() -> Allocation | None:
    job_id = os.environ.get("SLURM_JOB_ID", "")
    return Allocation(job_id) if job_id.isdecimal() else None


def get_own_job_selector() -> str:
    """Return the `scontrol` argument that selects only the current job.

    One task of an array has the array's id, which alone would select every task. Where the ids
    differ, the array's variables may be inherited from the job that submitted this one.
    """
    job_id = os.environ["SLURM_JOB_ID"]
    if os.environ.get("SLURM_ARRAY_JOB_ID") == job_id:
        return f"{job_id}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return job_id


def read_job_record(job_id: str) -> JobRecord | None:
    """Return the record of `job_id`, ignoring its array siblings and heterogeneous components."""
    fields = ("JobID", "State", "TimeLeft", "PreemptTime", "SubmitTime", "EndTime")
    listing = _call_slurm(
        *("squeue", "--noheader", "--array", "--states=all", f"--jobs={job_id}"),
        "--Format=" + ",".join(f"{field}:40" for field in fields),
    )
    for values in map(str.split, listing.splitlines()):
        if len(values) == len(fields) and values[0] == job_id:
            return JobRecord(*values[1:])
    return None


def _convert_last_timestamp(*timestamps: str) -> tuple[float, float]:
    """Return monotonic-clock bounds of the latest of the controller's `timestamps` in the past.

    They are compared with the controller's own clock, because this node's may differ from it.
    """
    offsets, now = _measure_clock_offsets(), time.monotonic()
    if offsets:
        low, high = offsets
        times = (int(text) for text in timestamps if text.isdecimal())
        if past_times := [seconds for seconds in times if seconds <= now + low]:
            return max(past_times) - high, max(past_times) + 1 - low  # truncated to seconds
    return -math.inf, now


def _measure_clock_offsets() -> tuple[float, float] | None:
    """Return bounds of the controller's Unix time minus the monotonic clock, if it reports one."""
    before, configuration = time.monotonic(), ""
    with suppress(CampaignError):
        configuration = _call_slurm("scontrol", "show", "config")
    clock = re.search(r"(?m)^Configuration data as of (\d+)$", configuration)
    return (int(clock[1]) - time.monotonic(), int(clock[1]) + 1 - before) if clock else None


def _call_slurm(*command: str) -> str:
    unset = ("SLURM_CLUSTERS", "SLURM_HOSTFILE")
    return run_command(command, unset=unset, variables={"SLURM_TIME_FORMAT": "%s"}).stdout.strip()
