"""The logic that all schedulers share: the job script, idempotent submission and job states."""

import math
import re
import shlex
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from redouble.orchestrator.dispatch.commands import (
    SCHEDULER_UNREACHABLE,
    build_redouble_command,
    run_command,
)
from redouble.orchestrator.dispatch.jobs.directory import JobDirectory
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Execution, parse_time_limit
from redouble.orchestrator.storage.records import Submitted
from redouble.simulators.base import Resources

Phase = Literal["queued", "running", "ended", "unknown"]

_ATTEMPT_MARKER = "submitting"  # written to the receipt before each attempt
_TRANSIENT_ERROR = re.compile(
    # The queue is full: the user's, a group's or everybody's.
    r"(Max|Grp)Submit|would exceed.*limit|Maximum number of jobs|Pending job threshold"
    # The queue is temporarily closed.
    r"|inactive or drain|submissions disabled|Queue is not enabled|Queue has been closed"
    rf"|{SCHEDULER_UNREACHABLE.pattern}",
    re.IGNORECASE,
)
_ALREADY_ENDED = re.compile(r"Unknown Job Id|(has|already) finished|No matching job")
_VALID_NAME = re.compile(r"[\w.,@:+\-]+", re.ASCII)


class SchedulerBusy(CampaignError):
    """The scheduler is down or the user's queue is full, so a later attempt may work."""


class QueueEntry(NamedTuple):
    """The state of one job, as its scheduler reports it."""

    id: str
    phase: Phase
    detail: str = ""  # the pending reason, the end state, or why the phase is unknown


class Scheduler(ABC):
    name: Literal["slurm", "pbs", "lsf"]
    _prefix: str  # of a directive
    _id_variable: str
    _id_pattern: str  # matches the job id in the submit command's output
    _cancel_command: str

    def validate_request(self, task: str, resources: Resources, execution: Execution) -> None:
        """Raise CampaignError if `resources` cannot be expressed as a job."""
        subject, ranks, nodes = f"Task {task!r}", resources.ranks, resources.nodes
        if ranks % nodes:
            raise CampaignError(
                f"{subject} has ranks = {ranks}, which is not a multiple of its {nodes} nodes. "
                "Set `ranks` to the number of MPI processes on all of its nodes together."
            )
        if resources.custom or (resources.gpus and self.name != "slurm"):
            names = ", ".join(resources.custom) or "GPUs"
            raise CampaignError(
                f"{subject} asks for {names}. Ask {self.name} in job_options instead."
            )
        for text in filter(None, (resources.queue, execution.account)):
            if not _VALID_NAME.fullmatch(text):
                raise CampaignError(f"{text!r} is not the name of a queue or an account.")
        try:
            parse_time_limit(str(resources.time or 1))
        except ValueError as error:
            raise CampaignError(f"{subject} has time = {resources.time!r}, but {error}.") from None

    def build_script(
        self, directory: JobDirectory, resources: Resources, execution: Execution
    ) -> str:
        """Return the script of the job that evaluates the point in `directory`."""
        command = build_redouble_command("run-job", str(directory.path))
        options = self._build_options(directory.path.name, resources, execution)
        lines = [
            "#!/bin/bash",
            *(f"{self._prefix} {option}" for option in options),
            f"exec >> {shlex.quote(str(directory.log))} 2>&1",
            f"cd {shlex.quote(str(directory.path))}",
            *execution.job_setup,
            # In the background, so that any signal for the job ends this shell at once.
            f'{shlex.join(command)} "${self._id_variable}" &',
            "wait $!",
            "code=$?",
            f'echo $code > {shlex.quote(str(directory.exit_file))}"${self._id_variable}"',
            "exit $code",
        ]
        return "\n".join(lines) + "\n"

    def submit(self, directory: JobDirectory) -> str:
        """Return the id of the job in `directory`, submitting it unless an earlier attempt did."""
        with directory.open_receipt() as receipt:
            if (previous := receipt.read()) and (job_id := self._find_job_id(directory, previous)):
                return job_id
            print(_ATTEMPT_MARKER, file=receipt, flush=True)
            with suppress(CampaignError):
                directory.cluster_file.write_text(self._get_cluster())
            try:
                self._run_submit(directory, receipt.fileno())
            except CampaignError as error:
                is_transient = _TRANSIENT_ERROR.search(str(error))
                raise SchedulerBusy(str(error)) if is_transient else error from None
            receipt.seek(0)
            output = receipt.read().rpartition(_ATTEMPT_MARKER)[2]
        if job_id := self._parse_job_id(output):
            return job_id
        raise CampaignError(f"{self.name} gave no job id: {output.strip()}")

    def query_entries(self, root: Path, jobs: Collection[Submitted]) -> dict[str, QueueEntry]:
        """Return the entries by job name, omitting only jobs that the scheduler has purged."""
        ids = {job.name: job.id or "" for job in jobs}
        directories = {name: JobDirectory.from_name(root, name) for name in ids}
        entries, unknown = {}, {}  # `unknown` holds why each job's phase is unknown
        try:
            for name, directory in directories.items():
                if (cluster := directory.read_cluster()) and cluster != self._get_cluster():
                    unknown[name] = f"It was submitted to the cluster {cluster}."
            entries = self._list_jobs({name: ids[name] for name in ids if name not in unknown})
            for name in directories.keys() - entries.keys() - unknown.keys():
                if directories[name].has_other_owner() and self._may_hide_other_accounts():
                    unknown[name] = "Another account submitted it."
        except CampaignError as error:
            unknown = dict.fromkeys(directories.keys() - entries.keys(), str(error))
        return entries | {name: QueueEntry(ids[name], "unknown", unknown[name]) for name in unknown}

    def cancel(self, job_ids: list[str]) -> None:
        process = run_command([self._cancel_command, *job_ids], check=False)
        errors = process.stderr.strip().splitlines()
        if process.returncode and not (errors and all(map(_ALREADY_ENDED.search, errors))):
            raise CampaignError(f"{self._cancel_command} failed: {process.stderr.strip()}")

    def can_never_start(self, entry: QueueEntry) -> bool:
        """Return whether the queued job `entry` is certain never to start."""
        return False

    def get_warning_seconds(self, execution: Execution) -> int:
        """Return how long before the time limit a signal may reach the solver but not the shell."""
        return 0

    @abstractmethod
    def _build_options(self, name: str, resources: Resources, execution: Execution) -> list[str]:
        """Return the job's directives, without their prefix."""

    @abstractmethod
    def _run_submit(self, directory: JobDirectory, receipt: int) -> None:
        """Run the submit command, with its output going to the file descriptor `receipt`."""

    @abstractmethod
    def _list_jobs(self, ids: dict[str, str]) -> dict[str, QueueEntry]:
        """Return the status command's entries by job name. `ids` has "" for an unsubmitted job."""

    def _get_cluster(self) -> str:
        """Return the name of the cluster that the commands reach, if job ids do not include it."""
        return ""

    def _may_hide_other_accounts(self) -> bool:
        """Return whether another account's job can look like a purged job."""
        return False

    def _find_job_id(self, directory: JobDirectory, receipt: str) -> str | None:
        return directory.read_started_id() or self._parse_job_id(receipt)

    def _parse_job_id(self, receipt: str) -> str | None:
        ids = re.findall(self._id_pattern, receipt.rpartition(_ATTEMPT_MARKER)[2])
        return ids[-1] if ids else None


def get_rank_cpus(resources: Resources) -> int:
    """Return the CPUs of each rank, rounded up."""
    return max(1, math.ceil(resources.cpus))
