"""A campaign's open jobs, as another process sees them: for `status` and `cancel`."""

import shlex
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from redouble.orchestrator.dispatch.jobs.base import QueueEntry
from redouble.orchestrator.dispatch.jobs.directory import JobDirectory
from redouble.orchestrator.dispatch.jobs.schedulers import create_scheduler
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.records import Submitted
from redouble.orchestrator.storage.state import CampaignState


class OpenJob(NamedTuple):
    """A job whose result is not in the journal yet."""

    task: str
    run: int  # the index in the task's sequence
    id: str | None
    state: str  # queued, running, finished, ended, cancelled, not submitted or unknown
    reason: str = ""  # why it is queued

    def to_dict(self) -> dict[str, object]:
        return {"index" if key == "run" else key: value for key, value in self._asdict().items()}


def list_open_jobs(state: CampaignState) -> list[OpenJob]:
    """Query the scheduler once. If it is unreachable, read only the jobs' files."""
    entries = _query_entries(state.directory, state.jobs.values())
    jobs = []
    for job in state.jobs.values():
        directory, entry = JobDirectory.from_name(state.directory, job.name), entries.get(job.name)
        if directory.is_cancelled():
            status = "cancelled"
        elif directory.read_result() is not None:
            status = "finished"
        else:
            status = entry.phase if entry else "ended" if job.id else "not submitted"
        reason = entry.detail if entry and status == "queued" else ""
        task = state.manifest.tasks[job.task]
        jobs.append(OpenJob(task, job.index, (entry and entry.id) or job.id, status, reason))
    return jobs


def describe_jobs(jobs: Collection[OpenJob]) -> str:
    """Return a summary such as "4 running, 12 queued (Priority)"."""
    reasons = sorted({job.reason for job in jobs} - {"", "None"})[:3]
    notes = {"queued": ", ".join(reasons), "unknown": "the scheduler cannot be asked from here"}
    return ", ".join(
        f"{count} {state}" + (f" ({notes[state]})" if notes.get(state) else "")
        for state, count in Counter(job.state for job in jobs).most_common()
    )


def format_job_count(count: int) -> str:
    return "1 job" if count == 1 else f"{count} jobs"


def cancel_jobs(root: Path, jobs: Collection[Submitted]) -> int:
    """Cancel the `jobs` that have no result yet, and return how many were in the queue.

    No attempt is counted for their points, which get new jobs when the campaign is next run.
    """
    entries = _query_entries(root, jobs)
    active = {name: entry.id for name, entry in entries.items() if entry.phase != "ended"}
    directories = {job: JobDirectory.from_name(root, job.name) for job in jobs}
    directories = {job: files for job, files in directories.items() if files.read_result() is None}
    live_jobs = []
    for job, directory in directories.items():
        if job.name not in active:
            continue
        if entries[job.name].phase != "unknown":
            live_jobs.append(job)
        elif not directory.is_cancelled() and directory.read_exit_code(job.id) is None:
            cause = entries[job.name].detail
            raise CampaignError(f"The jobs were not cancelled, since one cannot be seen. {cause}")
    try:
        for directory in directories.values():
            directory.path.mkdir(parents=True, exist_ok=True)
            directory.cancel_file.touch()
        for scheduler in {job.scheduler for job in live_jobs}:
            ids = [active[job.name] for job in live_jobs if job.scheduler == scheduler]
            create_scheduler(scheduler).cancel(ids)
    except (CampaignError, OSError) as error:
        for directory in directories.values():  # or a job that still runs would be submitted again
            with suppress(OSError):
                directory.cancel_file.unlink()
        raise CampaignError(f"The jobs were not cancelled: {error}") from None
    return len(live_jobs)


def reject_other_scheduler(state: CampaignState, scheduler: str | None) -> None:
    """Raise CampaignError if `state` has open jobs of a scheduler other than `scheduler`."""
    for job in state.jobs.values():
        directory = JobDirectory.from_name(state.directory, job.name)
        if job.scheduler != scheduler and directory.path.exists() and not directory.is_cancelled():
            raise CampaignError(
                f"Some runs are still jobs of {job.scheduler}, and would be repeated. Collect them "
                f'with scheduler = "{job.scheduler}" in [execution]. To give up those that have '
                f"not finished: redouble cancel {shlex.quote(str(state.directory))}"
            )


def _query_entries(directory: Path, jobs: Collection[Submitted]) -> dict[str, QueueEntry]:
    entries: dict[str, QueueEntry] = {}
    for name in {job.scheduler for job in jobs}:
        scheduler_jobs = [job for job in jobs if job.scheduler == name]
        entries |= create_scheduler(name).query_entries(directory, scheduler_jobs)
    return entries
