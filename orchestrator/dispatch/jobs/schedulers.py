"""The directives and commands of Slurm, PBS and LSF, and the parsers of their output."""

import json
import math
import os
import re
from functools import cached_property

from redouble.orchestrator.dispatch.commands import (
    ENDED_STATES,
    find_overrides,
    quote_option,
    read_output,
    run_command,
)
from redouble.orchestrator.dispatch.jobs.base import (
    Phase,
    QueueEntry,
    Scheduler,
    SchedulerBusy,
    get_rank_cpus,
)
from redouble.orchestrator.dispatch.jobs.directory import SCHEDULER_LOG, JobDirectory
from redouble.orchestrator.dispatch.slurm.pending import is_reason_final
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Execution, parse_time_limit
from redouble.simulators.base import Resources

_SQUEUE_LINE = r"(?m)^(\d+)\|(\w+)\|(.*?)\|.*/(.*)$"  # id, state, reason, directory name
_ALLOWED_SBATCH_OPTION = re.compile(r"--(?!(job-name|array|clusters?|wait|chdir)(=|$))[a-z-]+(=|$)")
_SIGNAL_LEAD_SECONDS = 60  # the default of --signal, and also how early Slurm may send it
# PBS also says "Can Never Run" after an internal error, and of a dynamic resource, such as
# licences or scratch space, whose total is only what is free now.
_PBS_FINAL_COMMENT = re.compile(
    r"Can Never Run: (Insufficient amount of (\w+ )?resource: (ncpus|ngpus|v?mem|nodect)\b"
    r"|Not enough total nodes|can't fit in the largest placement set)"
)


class _Slurm(Scheduler):
    """Identifies jobs by their directories, since Slurm reuses ids."""

    name = "slurm"
    _prefix = "#SBATCH"
    _id_variable = "SLURM_JOB_ID"
    _id_pattern = r"(?m)^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?$"
    _cancel_command = "scancel"

    def validate_request(self, task: str, resources: Resources, execution: Execution) -> None:
        super().validate_request(task, resources, execution)
        for option in execution.job_options:
            if not _ALLOWED_SBATCH_OPTION.match(option):
                raise CampaignError(
                    f"job_options cannot hold {option!r}. Each is one sbatch option, as --name or "
                    "--name=value, and not --job-name, --array, --clusters, --wait or --chdir."
                )

    def can_never_start(self, entry: QueueEntry) -> bool:
        return is_reason_final(entry.id, entry.detail)

    def get_warning_seconds(self, execution: Execution) -> int:
        signals = [option for option in execution.job_options if option.startswith("--signal=")]
        if not (request := signals[-1] if signals else os.environ.get("SBATCH_SIGNAL")):
            return 0
        lead = request.partition("@")[2]
        return _SIGNAL_LEAD_SECONDS + (int(lead) if lead.isdecimal() else _SIGNAL_LEAD_SECONDS)

    def _build_options(self, name: str, resources: Resources, execution: Execution) -> list[str]:
        values = {
            "nodes": resources.nodes,
            "ntasks": resources.ranks,
            "ntasks-per-node": resources.ranks // resources.nodes,
            "cpus-per-task": get_rank_cpus(resources),
            "mem": resources.memory and f"{math.ceil(resources.memory / 2**10)}K",
            "gres": resources.gpus and f"gpu:{math.ceil(resources.gpus)}",
            "time": _format_time_limit(resources),
            "partition": resources.queue,
            "account": execution.account,
        }
        options = [f"--{option}={value}" for option, value in values.items() if value]
        # The pool resubmits jobs itself, so that it sees each end and its cause.
        return [*options, "--no-requeue", *map(quote_option, execution.job_options)]

    def _run_submit(self, directory: JobDirectory, receipt: int) -> None:
        log = str(directory.path / SCHEDULER_LOG).replace("%", "%%")  # or Slurm fills in patterns
        command = ["sbatch", "--parsable", f"--job-name={directory.path.name}"]
        command += [f"--output={log}", f"--error={log}", str(directory.script)]
        overrides = find_overrides(directory.script)
        run_command(command, stdout=receipt, cwd=directory.path, unset=overrides)

    def _list_jobs(self, ids: dict[str, str]) -> dict[str, QueueEntry]:
        entries = self._run_squeue(set(ids), "--me")
        if missing := ids.keys() - entries.keys():  # listing all users' jobs is more expensive
            entries |= self._run_squeue(missing)
        return entries

    def _run_squeue(self, names: set[str], *filters: str) -> dict[str, QueueEntry]:
        options = ("--all", "--states=all", "--noheader", "-o%i|%T|%r|%Z")
        listing = read_output("squeue", *filters, *options)
        entries: dict[str, QueueEntry] = {}
        for job_id, state, reason, name in re.findall(_SQUEUE_LINE, listing):
            if name in names and (name not in entries or entries[name].phase == "ended"):
                phase: Phase = "ended" if state in ENDED_STATES else "running"
                if state == "PENDING":
                    entries[name] = QueueEntry(job_id, "queued", reason)
                else:
                    entries[name] = QueueEntry(job_id, phase, state)
        return entries

    def _find_job_id(self, directory: JobDirectory, receipt: str) -> str | None:
        """Also search the queue: Slurm may accept a job although sbatch timed out or was killed."""
        if job_id := super()._find_job_id(directory, receipt):
            return job_id
        try:
            entry = self._list_jobs({directory.path.name: ""}).get(directory.path.name)
        except CampaignError as error:
            raise SchedulerBusy(str(error)) from None
        return entry.id if entry else None

    def _get_cluster(self) -> str:
        return os.environ.get("SLURM_CLUSTERS") or self._configuration.get("ClusterName", "")

    def _may_hide_other_accounts(self) -> bool:
        return "jobs" in self._configuration.get("PrivateData", "jobs")

    @cached_property
    def _configuration(self) -> dict[str, str]:
        return dict(re.findall(r"(?m)^(\w+) *= (.*)$", read_output("scontrol", "show", "config")))


class _Pbs(Scheduler):
    """OpenPBS and PBS Professional. An id names its server, so any cluster can be queried."""

    name = "pbs"
    _prefix = "#PBS"
    _id_variable = "PBS_JOBID"
    _id_pattern = r"(?m)^(\d+(?:\.[\w.\-]+)?)$"
    _cancel_command = "qdel"

    def validate_request(self, task: str, resources: Resources, execution: Execution) -> None:
        super().validate_request(task, resources, execution)
        if "," in (resources.queue or ""):
            raise CampaignError(
                f"Task {task!r} has queue = {resources.queue!r}, but PBS takes one queue for a "
                "job. Name one queue, or a routing queue that chooses among them."
            )
        _reject_array_option(execution)

    def can_never_start(self, entry: QueueEntry) -> bool:
        return bool(_PBS_FINAL_COMMENT.match(entry.detail))

    def _build_options(self, name: str, resources: Resources, execution: Execution) -> list[str]:
        ranks, cpus = resources.ranks // resources.nodes, get_rank_cpus(resources)
        memory = f":mem={math.ceil(resources.memory / 2**10)}kb" if resources.memory else ""
        chunk = f"ncpus={ranks * cpus}:mpiprocs={ranks}:ompthreads={cpus}{memory}"
        walltime = _format_time_limit(resources)
        optional = {"-l walltime=": walltime, "-q ": resources.queue, "-A ": execution.account}
        return [
            *(f"-N {name}", "-V", "-j oe", f"-o {SCHEDULER_LOG}"),
            *(f"-l select={resources.nodes}:{chunk}", "-l place=scatter"),
            *(option + value for option, value in optional.items() if value),
            *execution.job_options,
        ]

    def _run_submit(self, directory: JobDirectory, receipt: int) -> None:
        run_command(["qsub", str(directory.script)], stdout=receipt, cwd=directory.path)

    def _list_jobs(self, ids: dict[str, str]) -> dict[str, QueueEntry]:
        """Avoid JSON, which an exported shell function corrupts, and use -x only when suggested.

        A server that keeps no history answers -x by listing nothing, and qstat then exits with 0.
        """
        if not (ids := {name: job_id for name, job_id in ids.items() if job_id}):
            return {}
        process = run_command(["qstat", "-f", *ids.values()], check=False)
        entries = self._parse_listing(process.stdout, ids)
        finished = {}
        for name in ids.keys() - entries.keys():
            number = ids[name].partition(".")[0]
            if re.search(rf"qstat: {number}\b\S* Job has finished", process.stderr):
                finished[name] = ids[name]
                entries[name] = QueueEntry(ids[name], "ended")
            elif not re.search(rf"Unknown Job Id {number}\b", process.stderr):
                output = process.stderr.strip() or "no answer"
                entries[name] = QueueEntry(ids[name], "unknown", f"qstat failed: {output}")
        if finished:
            history = run_command(["qstat", "-x", "-f", *finished.values()], check=False)
            entries |= self._parse_listing(history.stdout, finished)
        return entries

    def _parse_listing(self, listing: str, ids: dict[str, str]) -> dict[str, QueueEntry]:
        names = {job_id.partition(".")[0]: name for name, job_id in ids.items()}
        entries = {}
        for block in re.split(r"(?m)^Job Id: ", listing.replace("\n\t", ""))[1:]:
            name = names.get(re.split(r"[.\s]", block, maxsplit=1)[0])
            state = re.search(r"(?m)^    job_state = (\w)", block)
            comment = re.search(r"(?m)^    comment = (.*)", block)
            if name and state:
                phase: Phase = "queued" if state[1] in "QHWT" else "running"
                phase = "ended" if state[1] in "FX" else phase
                entries[name] = QueueEntry(ids[name], phase, comment[1] if comment else "")
        return entries


class _Lsf(Scheduler):
    name = "lsf"
    _prefix = "#BSUB"
    _id_variable = "LSB_JOBID"
    _id_pattern = r"Job <(\d+)> is submitted"
    _cancel_command = "bkill"

    def validate_request(self, task: str, resources: Resources, execution: Execution) -> None:
        super().validate_request(task, resources, execution)
        _reject_array_option(execution)

    def _build_options(self, name: str, resources: Resources, execution: Execution) -> list[str]:
        slots = resources.ranks * get_rank_cpus(resources)
        megabytes = math.ceil((resources.memory or 0) / 2**20)
        minutes = math.ceil(parse_time_limit(str(resources.time or 0)) / 60)
        # Sites differ in the unit of a bare number, and in whether it is for a slot or a host.
        usage = f" rusage[mem={megabytes}MB/host]" if megabytes else ""
        values = {
            "-J": name,
            "-o": SCHEDULER_LOG,
            "-n": slots,
            "-R": f'"span[ptile={slots // resources.nodes}]{usage}"',
            "-M": megabytes and f"{megabytes * resources.nodes}MB",  # may be for the whole job
            "-W": minutes and f"{minutes // 60}:{minutes % 60:02}",
            "-q": resources.queue and f'"{resources.queue.replace(",", " ")}"',  # LSF's list form
            "-P": execution.account,
        }
        options = [f"{option} {value}" for option, value in values.items() if value]
        return [*options, *execution.job_options]

    def _run_submit(self, directory: JobDirectory, receipt: int) -> None:
        """bsub reads directives only from its standard input."""
        with directory.script.open("rb") as script:
            run_command(["bsub"], stdin=script.fileno(), stdout=receipt, cwd=directory.path)

    def _list_jobs(self, ids: dict[str, str]) -> dict[str, QueueEntry]:
        if not (ids := {name: job_id for name, job_id in ids.items() if job_id}):
            return {}
        fields = "jobid stat exit_reason pend_reason"
        process = run_command(["bjobs", "-a", "-o", fields, "-json", *ids.values()], check=False)
        try:
            report = json.loads(process.stdout[process.stdout.index("{") :], strict=False)
            records = {record.get("JOBID"): record for record in report["RECORDS"]}
        except ValueError, KeyError:
            records = {}
        output = f"{process.stderr}\n{process.stdout}".strip()
        entries = {}
        for name, job_id in ids.items():
            record = records.get(job_id, {})
            state = record.get("STAT")
            if state in ("PEND", "PSUSP"):
                entries[name] = QueueEntry(job_id, "queued", record.get("PEND_REASON", ""))
            elif state in ("DONE", "EXIT", "ZOMBI"):
                entries[name] = QueueEntry(job_id, "ended", record.get("EXIT_REASON") or state)
            elif state:  # a suspended or unreachable job may still finish
                entries[name] = QueueEntry(job_id, "running", state)
            elif f"Job <{job_id}> is not found" not in output:
                entries[name] = QueueEntry(job_id, "unknown", f"bjobs failed: {output[:400]}")
        return entries

    def _get_cluster(self) -> str:
        return self._cluster_name

    def _may_hide_other_accounts(self) -> bool:
        return True

    @cached_property
    def _cluster_name(self) -> str:
        match = re.search(r"My cluster name is (\S+)", read_output("lsid"))
        return match[1] if match else ""


def create_scheduler(name: str) -> Scheduler:
    return _Slurm() if name == "slurm" else _Pbs() if name == "pbs" else _Lsf()


def _reject_array_option(execution: Execution) -> None:
    """Raise CampaignError for a -J option that makes a job array in PBS or LSF."""
    for option in execution.job_options:
        if re.search(r"(^|\s)-J(\s*['\"]?\d+-\d|.*\[)", option):
            raise CampaignError(
                f"job_options cannot hold {option!r}: each task of a job array would make the same "
                "run. Remove it, since each run gets a job of its own."
            )


def _format_time_limit(resources: Resources) -> str | None:
    seconds = parse_time_limit(str(resources.time or 0))
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}" if seconds else None
