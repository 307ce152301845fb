"""A campaign's batch job: it runs Ray, the campaign, and a requeue before the time limit."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from redouble.orchestrator.dispatch.allocation import (
    SHUTDOWN_SECONDS_VARIABLE,
    get_own_job_selector,
    read_job_record,
)
from redouble.orchestrator.dispatch.commands import build_redouble_command, read_output
from redouble.orchestrator.dispatch.slurm.nodes import start_ray
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.manifest import has_manifest
from redouble.orchestrator.storage.state import CampaignState

_UNFINISHED = 75  # the exit code of `redouble run` after SIGUSR1
_STOPPED_CODES = {_UNFINISHED, 128 + signal.SIGTERM, -signal.SIGTERM, -signal.SIGUSR1}
_MAX_SHUTDOWN_SECONDS = 60.0


class BatchJob:
    """Drains the campaign `margin` seconds before the time limit, and aborts it near the limit."""

    def __init__(self, file: Path, directory: Path, limit: int, margin: int, max_requeues: int):
        if "SLURMD_NODENAME" not in os.environ:
            raise CampaignError("This is a Slurm batch script. Submit it with sbatch.")
        self._file, self._directory = file, directory
        self._margin, self._max_requeues = margin, max_requeues
        self._id = os.environ["SLURM_JOB_ID"]
        self._ends_at = time.monotonic() + limit
        self._warned = self._cancelled = self._aborted = False

    def run(self, resources: Mapping[str, float]) -> int:
        """Run the campaign on nodes with these custom `resources`, and return the exit code."""
        signal.signal(signal.SIGUSR1, lambda *_: setattr(self, "_warned", True))
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_cancelled", True))
        os.environ.pop("SLURM_CLUSTERS", None)  # from here on, every command is about this job
        self._refresh_end_time()
        initial_count = count_finished_runs(self._directory)
        with start_ray(resources, is_cancelled=lambda: self._cancelled) as address:
            if self._cancelled:
                return 128 + signal.SIGTERM
            _log(f"Job {self._id} has Ray at {address}, on {os.environ['SLURM_JOB_NODELIST']}.")
            code = self._run_campaign(address)
        is_unfinished = code == _UNFINISHED or (self._warned and code in _STOPPED_CODES)
        if self._cancelled or not is_unfinished:
            return code if code >= 0 else 128 - code
        if self._aborted and count_finished_runs(self._directory) == initial_count:
            raise CampaignError("No run finished within the time limit. Raise `time` in [slurm].")
        self._requeue()
        return _UNFINISHED

    def _run_campaign(self, address: str) -> int:
        arguments = ["run", str(self._file), f"--dir={self._directory}", f"--address={address}"]
        shutdown_seconds = min(self._margin / 2, _MAX_SHUTDOWN_SECONDS)
        environment = os.environ | {SHUTDOWN_SECONDS_VARIABLE: str(shutdown_seconds)}
        campaign = subprocess.Popen(build_redouble_command(*arguments), env=environment)
        sent_signal = None
        while campaign.poll() is None:
            next_signal = sent_signal
            if self._cancelled:
                next_signal = signal.SIGTERM
            elif sent_signal is None and (self._warned or self._ends_within(self._margin)):
                _log("Stopping for a requeue, once the runs in flight have finished.")
                self._refresh_end_time()
                self._warned, next_signal = True, signal.SIGUSR1
            elif sent_signal == signal.SIGUSR1 and self._ends_within(shutdown_seconds):
                _log(
                    "Out of time: runs still in flight will be repeated. Raise `margin` in [slurm]."
                )
                self._aborted, next_signal = True, signal.SIGTERM
            if next_signal is not None and next_signal != sent_signal:
                campaign.send_signal(sent_signal := next_signal)
            time.sleep(0.1)
        return campaign.returncode

    def _ends_within(self, seconds: float) -> bool:
        if self._ends_at - time.monotonic() < seconds:
            self._refresh_end_time()  # the limit may have been extended
        return self._ends_at - time.monotonic() < seconds

    def _refresh_end_time(self) -> None:
        with suppress(CampaignError):
            if record := read_job_record(self._id):
                self._ends_at = time.monotonic() + record.remaining_seconds

    def _requeue(self) -> None:
        hint = "Submit the script again to continue."
        if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= self._max_requeues:
            _log(f"Reached max_requeues = {self._max_requeues}. {hint}")
            return
        _log(f"Requeueing job {self._id}.")
        try:
            read_output("scontrol", "requeue", get_own_job_selector())
        except CampaignError as error:
            if not self._cancelled:  # a successful requeue signals scontrol too
                _log(f"{error}\n{hint}")


def count_finished_runs(directory: Path) -> int:
    """Return how many runs the campaign in `directory` has made, without the imported ones."""
    if not has_manifest(directory):
        return 0
    state = CampaignState.read(directory)
    return sum(state.finished_counts) - sum(state.imported_counts)


def _log(message: str) -> None:
    print(f"[{time.strftime('%F %T')}] {message}", file=sys.stderr, flush=True)
