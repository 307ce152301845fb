"""A campaign's status, as read by a process other than its driver."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from redouble.orchestrator.dispatch.jobs.queue import OpenJob, describe_jobs, list_open_jobs
from redouble.orchestrator.display.text import format_count, format_duration
from redouble.orchestrator.report.progress_lines import format_result_lines
from redouble.orchestrator.report.review import Phase, Review
from redouble.orchestrator.storage.journal import JOURNAL_FILE
from redouble.orchestrator.storage.lock import LockHolder, find_live_holder


@dataclass(frozen=True)
class CampaignStatus:
    review: Review
    driver: LockHolder | None
    updated: datetime  # the journal's modification time
    jobs: list[OpenJob]

    @classmethod
    def read(cls, directory: Path) -> CampaignStatus:
        """Read the status without taking the lock or writing to `directory`."""
        review = Review.read(directory)
        updated = datetime.fromtimestamp((directory / JOURNAL_FILE).stat().st_mtime, UTC)
        return cls(review, find_live_holder(directory), updated, list_open_jobs(review.state))

    @property
    def pending_seconds(self) -> float | None:
        """The expected simulator time of the pending runs; None if their task has no timed run."""
        state, total = self.review.state, 0.0
        for count, samples in zip(state.pending_counts, state.samples, strict=True):
            seconds = samples.compute_mean_seconds() if count else 0.0
            if seconds is None:
                return None
            total += count * seconds
        return total

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: the result's summary, the driver and the pending runs."""
        state = self.review.state
        return self.review.result.summary() | {
            "state": self.review.phase.value,
            "message": self.review.explanation,
            "driver": self.driver and {"host": self.driver.host, "pid": self.driver.pid},
            "pending": dict(zip(state.manifest.tasks, state.pending_counts, strict=True)),
            "pending_seconds": self.pending_seconds,
            "jobs": [job.to_dict() for job in self.jobs],
            "updated": self.updated.isoformat(timespec="seconds"),
        }

    def format_lines(self) -> list[str]:
        review, state = self.review, self.review.state
        age = format_duration(max((datetime.now(UTC) - self.updated).total_seconds(), 0))
        rows = {"rounds": f"{len(state.rounds)} complete; last journalled {age} ago"}
        if self.driver is not None:
            rows["driver"] = str(self.driver)
        if any(state.pending_counts):
            seconds = self.pending_seconds
            estimate = f"; about {format_duration(seconds)} of simulator time" if seconds else ""
            counts = format_task_counts(state.manifest.tasks, state.pending_counts)
            rows["pending"] = counts + estimate
        if self.jobs:
            rows["jobs"] = describe_jobs(self.jobs)
        lines = [
            f"{state.manifest.name}: {review.headline}. {review.explanation}",
            *(f"  {label:<13}{value}" for label, value in rows.items()),
            *format_result_lines(review.result),
        ]
        if review.phase is not Phase.FAILED:  # in that phase, the explanation gives the cause
            for task, samples in zip(state.manifest.tasks, state.samples, strict=True):
                for index, cause in list(samples.errors.items())[:1]:
                    lines.append(f"First failure of {task}, at index {index}: {cause}")
        return lines


def format_task_counts(tasks: tuple[str, ...], counts: tuple[int, ...]) -> str:
    if tasks == ("default",):  # the user named no task
        return format_count(counts[0], "run")
    return ", ".join(f"{n:,} of {task}" for task, n in zip(tasks, counts, strict=True) if n)
