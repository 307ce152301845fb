"""The pool that submits a job for each run, and adopts the jobs of an earlier driver."""

import hashlib
import math
import pickle
import re
import secrets
import shlex
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count

from redouble.orchestrator.dispatch.commands import MAY_NEVER_START
from redouble.orchestrator.dispatch.evaluator import Evaluator
from redouble.orchestrator.dispatch.jobs.base import QueueEntry, SchedulerBusy, get_rank_cpus
from redouble.orchestrator.dispatch.jobs.directory import JOBS_DIRECTORY, JobDirectory
from redouble.orchestrator.dispatch.jobs.queue import cancel_jobs, format_job_count
from redouble.orchestrator.dispatch.jobs.schedulers import create_scheduler
from redouble.orchestrator.dispatch.pool import SHORT_POLL_SECONDS, TICK_SECONDS, Pool
from redouble.orchestrator.dispatch.scheduling import Backlog
from redouble.orchestrator.dispatch.serialization import build_payload
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import Evaluations, IndexArray
from redouble.orchestrator.settings import Execution, parse_time_limit
from redouble.orchestrator.storage.files import write_atomically
from redouble.orchestrator.storage.records import Submitted
from redouble.orchestrator.storage.store import Store
from redouble.simulators.base import Resources

DEFAULT_QUEUE_LIMIT = 16
_SCAN_SECONDS = 1.0  # between scans of the job directories
_FILE_DELAY_SECONDS = 90.0  # NFS can hide another node's file for a minute
_FREE_RESTARTS = 10
_UNKNOWN_TIMEOUT_SECONDS = 3600.0  # added to the time limit, for jobs in an unknown state

# Patterns for a job's state, or for the scheduler's log, which outlasts its job record. The last
# column is whether the end counts as an attempt. LSF's log also quotes the script and names the
# queue, so a pattern must not match a common word.
_END_CAUSES = (
    (r"^OUT_OF_MEMORY|oom[-_]kill|[Ee]xceeded (job )?memory limit|TERM_(MEMLIMIT|SWAP)"
     r"|LSF memory usage limit|(killed:|exceeded resource) v?mem",
     "ran out of memory. Raise the task's `memory`", True),
    (r"^TIMEOUT|^DEADLINE|DUE TO TIME LIMIT|TERM_(RUNLIMIT|CPULIMIT|DEADLINE)|LSF run time limit"
     r"|(killed:|exceeded resource) (walltime|cput)",
     "reached its time limit. Raise the task's `time`", True),
    (r"^PREEMPTED|DUE TO PREEMPTION|TERM_(PREEMPT|LOAD|WINDOW)|killed after preemption",
     "was pre-empted", False),
    (r"^NODE_FAIL|^BOOT_FAIL|DUE TO NODE FAILURE|^ZOMBI|TERM_ZOMBIE", "lost a node", False),
    (r"^CANCELLED|CANCELLED AT|TERM_(FORCE_)?(OWNER|ADMIN)|killed by (owner|root)|and terminated",
     "was cancelled", True),
)  # fmt: skip


@dataclass(eq=False)
class _OpenRun:
    record: Submitted
    directory: JobDirectory
    backlog: Backlog
    rows: IndexArray  # (1,)
    ended_at: float | None = None  # when the scheduler first reported that the job had ended

    def read_exit_code(self) -> int | None:
        return self.directory.read_exit_code(self.record.id)


class JobPool(Pool):
    """Journals each job before it is submitted, and leaves its jobs alone when it closes."""

    def __init__(
        self, evaluator: Evaluator, execution: Execution, notify: Callable[[str], None]
    ) -> None:
        super().__init__(evaluator, execution, notify)
        simulator = evaluator.simulator
        self._scheduler = create_scheduler(str(execution.scheduler))
        self._resources = [simulator.resources.get(task, Resources()) for task in simulator.tasks]
        for task, resources in zip(simulator.tasks, self._resources, strict=True):
            self._scheduler.validate_request(task, resources, execution)
        self._payload = pickle.dumps(build_payload(evaluator))
        limits = (execution.workers or DEFAULT_QUEUE_LIMIT, simulator.max_concurrency)
        self._limit = min(filter(None, limits))
        self._root = evaluator.directory
        self._open: list[_OpenRun] = []
        self._exiting: list[Submitted] = []  # they have results, but may still be in the queue
        self._collected: list[Submitted] = []  # their directories are removed once journalled
        self._restarts: Counter[tuple[int, int]] = Counter()
        self._is_reason_final: dict[tuple[str, str], bool] = {}  # by task and pending reason
        self._polled_at = self._scanned_at = self._refused_at = -math.inf
        self._has_exit_code = False
        self._last_seen_at = time.monotonic()  # when any open job's state was last known
        self._store: Store | None = None

    def get_capacity(self, task: int) -> int:
        return self._limit

    def attach(self, store: Store) -> None:
        self._store = store

    def close(self) -> None:
        if self._store is None:
            return
        self._collected += self._exiting
        self._remove_collected()
        directories = list(map(self._get_directory, self._jobs.values()))
        if open_count := sum(job.path.exists() and not job.is_cancelled() for job in directories):
            command = shlex.join(["redouble", "cancel", str(self._root)])
            self._notify(
                f"Leaving {format_job_count(open_count)} with {self._scheduler.name}. Run again to "
                f"collect the results, or give up with: {command}"
            )
        elif not directories:
            with suppress(OSError):
                for file in (self._root / JOBS_DIRECTORY).glob("simulator-*.pickle"):
                    file.unlink()
                (self._root / JOBS_DIRECTORY).rmdir()

    @property
    def _jobs(self) -> dict[tuple[int, int], Submitted]:
        return self._store.state.jobs if self._store else {}

    def _get_directory(self, job: Submitted) -> JobDirectory:
        return JobDirectory.from_name(self._root, job.name)

    def _start_batch(self) -> None:
        """Adopt the journal's open jobs, which may be queued, running or long finished."""
        self._last_seen_at = time.monotonic()
        self._is_reason_final.clear()
        for backlog in self._backlogs:
            jobs = {
                job.index: job
                for job in self._jobs.values()
                if job.task == backlog.task and not self._get_directory(job).is_cancelled()
            }
            for index, rows in backlog.remove_indices(list(jobs)).items():
                self._open.append(
                    _OpenRun(jobs[index], self._get_directory(jobs[index]), backlog, rows)
                )
        if self._open:
            self._notify(f"Picking up {format_job_count(len(self._open))} of an earlier driver.")
            self._polled_at = self._scanned_at = -math.inf

    def advance(self) -> list[Evaluations]:
        self._remove_collected()
        now, finished = time.monotonic(), []
        if now > self._scanned_at + min(_SCAN_SECONDS, self._execution.poll_interval):
            finished += self._scan_results()
        max_interval = SHORT_POLL_SECONDS if self._exiting or self._has_exit_code else math.inf
        if now > self._polled_at + min(self._execution.poll_interval, max_interval):
            finished += self._poll_scheduler()
        if not finished and not self._submit_one():
            time.sleep(TICK_SECONDS)
        return finished

    def _is_busy(self) -> bool:
        return bool(self._open) and not self._draining  # jobs continue without the driver

    def abandon(self) -> list[Evaluations]:
        finished = self._scan_results()
        self._open.clear()
        super().abandon()
        return finished

    def _submit_one(self) -> bool:
        """Try to submit one job, and return whether there was one to submit."""
        is_refused = time.monotonic() < self._refused_at + self._execution.poll_interval
        if self._draining or is_refused or self._is_paused():
            return False
        run = next((run for run in self._open if run.record.id is None), None)
        if run is None:
            if not self._get_waiting() or len(self._open) + len(self._exiting) >= self._limit:
                return False
            run = self._open_run(self._get_waiting()[0])
        try:
            self._write_spec(run)
            self._journal_job(run, self._scheduler.submit(run.directory))
        except SchedulerBusy as error:
            self._refused_at = time.monotonic()
            self._notify_once(f"{error}\nThe job will be submitted again later.")
        except CampaignError as error:
            self._fail_batch(str(error))
            if run.record.id is None:  # refused, so nothing is left for a later driver to collect
                with suppress(OSError):
                    run.directory.cancel_file.touch()
        except OSError as error:
            self._fail_batch(f"Cannot write in {run.directory.path}: {error.strerror}.")
        return True

    def _open_run(self, backlog: Backlog) -> _OpenRun:
        rows = backlog.take_rows(worker_count=len(backlog))
        index = int(backlog.build_chunk(rows).indices[0])
        slots = {run.record.slot for run in self._open}
        record = Submitted(
            task=backlog.task,
            index=index,
            scheduler=self._scheduler.name,
            name=f"redouble-{backlog.task}-{index}-{secrets.token_hex(5)}",
            id=None,
            slot=next(slot for slot in count() if slot not in slots),
        )
        run = _OpenRun(record, self._get_directory(record), backlog, rows)
        self._journal_job(run, None)
        self._open.append(run)
        self._last_seen_at = time.monotonic()
        return run

    def _journal_job(self, run: _OpenRun, job_id: str | None) -> None:
        if self._store is None:
            raise RuntimeError("a job pool needs the campaign's store")
        run.record = Submitted(**run.record.model_dump(exclude={"time", "id"}), id=job_id)
        self._store.write(run.record)

    def _write_spec(self, run: _OpenRun) -> None:
        resources = self._resources[run.record.task]
        spec = {
            **run.record.model_dump(include={"task", "index", "slot", "scheduler"}),
            "x": run.backlog.build_chunk(run.rows).x[0].tolist(),
            "simulator": self._simulator_file,
            "python": sys.implementation.cache_tag,
            "ranks": resources.ranks,
            "cpus": get_rank_cpus(resources),
            "timeout": self._execution.timeout,
            "warning": self._scheduler.get_warning_seconds(self._execution),
        }
        script = self._scheduler.build_script(run.directory, resources, self._execution)
        run.directory.write_spec(spec, script)

    @cached_property
    def _simulator_file(self) -> str:
        """The payload's file name. It has a digest, since earlier jobs still need their files."""
        name = f"simulator-{hashlib.sha256(self._payload).hexdigest()[:16]}.pickle"
        (self._root / JOBS_DIRECTORY).mkdir(exist_ok=True)
        write_atomically(self._root / JOBS_DIRECTORY / name, self._payload)
        return name

    def _scan_results(self) -> list[Evaluations]:
        """Collect the successful results. A failure waits for the scheduler to report its cause."""
        self._scanned_at, self._has_exit_code = time.monotonic(), False
        finished = []
        for run in list(self._open):
            outcome = run.directory.read_result()
            if outcome is not None and outcome.error is None:
                self._open.remove(run)
                self._exiting.append(run.record)
                self._last_seen_at = self._scanned_at
                finished += self._record_outcomes(run.backlog, run.rows, [outcome])
            elif run.directory.cancel_file.exists():
                self._stop_for_cancel()
            elif run.ended_at is None and run.read_exit_code() is not None:
                self._has_exit_code = True
        return finished

    def _stop_for_cancel(self) -> None:
        if not self._draining:
            self._fail_batch("The jobs were cancelled. Run again to submit new ones.")
            cancel_jobs(self._root, [run.record for run in self._open])  # also the newest

    def _poll_scheduler(self) -> list[Evaluations]:
        self._polled_at = time.monotonic()
        runs = [run for run in self._open if run.record.id is not None]
        if not runs and not self._exiting:
            return []
        jobs = [*self._exiting, *(run.record for run in runs)]
        entries = self._scheduler.query_entries(self._root, jobs)
        active = {name for name, entry in entries.items() if entry.phase in ("queued", "running")}
        self._collected += [job for job in self._exiting if job.name not in active]
        self._exiting = [job for job in self._exiting if job.name in active]
        finished, unknown = [], []
        for run in runs:
            entry = entries.get(run.record.name)
            if entry and run.record.name in active:
                run.ended_at = None
                self._check_pending(run, entry)
            elif run.directory.cancel_file.exists():
                continue
            elif entry is None or entry.phase == "ended":
                finished += self._handle_end(run, entry)
            elif run.read_exit_code() is not None or _find_end_cause(run.directory, ""):
                finished += self._handle_end(run, None)
            else:
                unknown.append((run, entry.detail))
        if len(unknown) < len(self._open):
            self._last_seen_at = self._polled_at
        for run, reason in unknown:
            self._handle_unknown(run, reason)
        return finished

    def _check_pending(self, run: _OpenRun, entry: QueueEntry) -> None:
        task = self._evaluator.simulator.tasks[run.record.task]
        if entry.phase != "queued" or not MAY_NEVER_START.search(entry.detail):
            return
        # A task's jobs all make the same request, so one query serves them all.
        if (task, entry.detail) not in self._is_reason_final:
            self._is_reason_final[task, entry.detail] = self._scheduler.can_never_start(entry)
        if self._is_reason_final[task, entry.detail]:
            with suppress(CampaignError):  # or a corrected campaign would adopt this job again
                self._scheduler.cancel([entry.id])
                run.directory.cancel_file.touch()
            self._fail_batch(
                f"The jobs of task {task!r} can never start: {entry.detail}. "
                "Change its `time`, its resources or its `queue`, and run again."
            )
        else:
            self._notify_once(f"The jobs of task {task!r} may wait for long: {entry.detail}.")

    def _handle_unknown(self, run: _OpenRun, reason: str) -> None:
        """Wait for a job in an unknown state. It may be running, so it is never resubmitted."""
        self._notify_once(
            f"The state of a job is unknown. {reason}\n"
            "Results are still collected, and the scheduler will be asked again."
        )
        time_limit = max(
            parse_time_limit(str(resources.time or 0)) for resources in self._resources
        )
        if time.monotonic() > self._last_seen_at + time_limit + _UNKNOWN_TIMEOUT_SECONDS:
            self._fail_batch(
                f"Nothing has been heard of job {run.record.id} for too long. {reason}\n"
                "Run again where it can be seen. If you know that it is over, first delete "
                f"{run.directory.path}."
            )

    def _handle_end(self, run: _OpenRun, entry: QueueEntry | None) -> list[Evaluations]:
        """Record the outcome of `run`, whose job has ended, or requeue its point."""
        directory, record = run.directory, run.record
        if (started_id := directory.read_started_id()) not in (None, record.id):
            self._journal_job(run, started_id)  # a submission that seemed to fail had worked
            return []
        outcome, code = directory.read_result(), run.read_exit_code()
        if outcome is not None and outcome.error is None:
            return []  # the next scan collects it
        end = _find_end_cause(directory, entry.detail if entry else "")
        run.ended_at = run.ended_at or time.monotonic()
        has_failed = entry and re.search("^FAILED|^EXIT|and failed$", entry.detail)
        has_explanation = end or outcome or code is not None or has_failed
        if not has_explanation and time.monotonic() < run.ended_at + _FILE_DELAY_SECONDS:
            return []
        self._open.remove(run)
        if outcome is not None and end is None:
            self._collected.append(record)
            return self._record_outcomes(run.backlog, run.rows, [outcome])
        description, is_attempt = end or (self._describe_exit(directory, code), True)
        cause = f"job {record.id} {description}. Its files are in {directory.path}"
        task = self._evaluator.simulator.tasks[record.task]
        self._notify(f"Run {record.index} of {task}: {cause}")
        self._restarts[record.task, record.index] += not is_attempt
        if not is_attempt and self._restarts[record.task, record.index] <= _FREE_RESTARTS:
            run.backlog.requeue(run.rows)
            return []
        is_certain = end is not None or code is not None
        return run.backlog.record_crash(run.rows, cause, directory.estimate_seconds(), is_certain)

    def _describe_exit(self, directory: JobDirectory, code: int | None) -> str:
        if code == 128 + signal.SIGALRM:
            return f"timed out after {directory.read_spec()['timeout']} s"
        if code is None:
            missing = "a result" if directory.read_started_id() else "a result or a start"
            cause = f"left the queue without {missing}"
        elif code - 128 in signal.valid_signals():
            cause = f"crashed: {signal.strsignal(code - 128)}"
        else:
            cause = f"exited with code {code} before it had a result"
        tail = directory.read_output_tail()
        return f"{cause}, and its output ends {tail!r}" if tail else cause

    def _remove_collected(self) -> None:
        open_names = {job.name for job in self._jobs.values()} if self._collected else set()
        for job in self._collected:
            if job.name not in open_names:
                self._get_directory(job).remove()
        self._collected = [job for job in self._collected if job.name in open_names]


def _find_end_cause(directory: JobDirectory, state: str) -> tuple[str, bool] | None:
    """Return how the scheduler ended the job, if it did, and whether that counts as an attempt."""
    if directory.read_started_id() is None and directory.is_for_other_python():
        return "was submitted by another version of Python, and did not run", False
    text = f"{state}\n{directory.read_end_logs()}"
    return next((end[1:] for end in _END_CAUSES if re.search(end[0], text, re.MULTILINE)), None)
