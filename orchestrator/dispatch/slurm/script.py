"""Builds, validates and submits the batch script of a campaign."""

import json
import math
import re
import shlex
import time
from contextlib import suppress
from pathlib import Path

from redouble.orchestrator.data.campaign_file import CampaignFile
from redouble.orchestrator.dispatch.commands import (
    MAY_NEVER_START,
    build_redouble_command,
    find_overrides,
    quote_option,
    read_output,
    run_command,
)
from redouble.orchestrator.dispatch.resources import (
    ResourceRequest,
    count_fitting,
    describe_shortfall,
    require_single_node,
)
from redouble.orchestrator.dispatch.slurm.pending import is_reason_final
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Slurm, parse_time_limit

_REASON_TIMEOUT_SECONDS = 10.0  # a new job has no specific reason until it is scheduled
_HEADER = "#!/bin/bash\n# Written by `redouble slurm`, which overwrites it."


def build_script(settings: Slurm, file: Path, directory: Path) -> str:
    """Return a script that runs the campaign `file` in `directory`, from the working directory."""
    command = [
        shlex.join(build_redouble_command("run-batch-job")),
        shlex.quote(str(file.absolute())),
        shlex.join(["--dir", str(directory)]),
        f"--limit {parse_time_limit(settings.time)} --margin {settings.margin_seconds}",
        f"--max-requeues {settings.max_requeues}",
        shlex.join(["--resources", json.dumps(settings.custom)]),
    ]
    lines = [
        f"{_HEADER} To change it, edit [slurm].",
        *(f"#SBATCH {quote_option(option)}" for option in _build_options(settings, file)),
        "",
        "trap '' USR1  # not fatal while the job starts up",
        f"cd {shlex.quote(str(Path.cwd()))} || exit 1",
        *settings.setup,
        "",
        "# Starts Ray on every node (through srun), with free ports, a private temporary directory",
        "# and a new auth token, and runs the campaign. Before the time limit it lets the runs in",
        "# flight finish, ends the processes that it started, and calls `scontrol requeue`.",
        "exec " + " \\\n    ".join(command),
    ]
    return "\n".join(lines) + "\n"


def write_script(path: Path, text: str) -> None:
    try:
        if path.exists() and not path.read_bytes().startswith(_HEADER.encode()):
            raise CampaignError(
                f"{path} exists, and `redouble slurm` did not write it. Use --output for another."
            )
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
    except OSError as error:
        raise CampaignError(f"Cannot write {path}: {error.strerror}.") from None


def format_submit_command(script: Path) -> str:
    """Return a shell command that submits `script`, with overriding SBATCH_ variables unset."""
    unset = [word for name in find_overrides(script) for word in ("-u", name)]
    return shlex.join([*(["env", *unset] if unset else []), "sbatch", str(script)])


def submit_script(script: Path) -> tuple[str, str]:
    """Return the job's id, and any lasting pending reason. Cancel a job that can never start."""
    command = ["sbatch", "--parsable", str(script.absolute())]
    output = run_command(command, unset=find_overrides(script)).stdout.strip()
    job_id, _, cluster = output.rpartition("\n")[2].partition(";")
    clusters = [f"--clusters={cluster}"] if cluster else []
    query = ["squeue", *clusters, "--noheader", "--states=PENDING", f"--jobs={job_id}"]
    query.append("--format=%r")
    deadline = time.monotonic() + _REASON_TIMEOUT_SECONDS
    reason = ""
    with suppress(CampaignError):
        while (reason := read_output(*query).rpartition("\n")[2]) in ("None", "PartitionConfig"):
            if time.monotonic() > deadline:
                break
            time.sleep(1.0)
    if is_reason_final(job_id, reason, clusters):
        read_output("scancel", *clusters, job_id)
        raise CampaignError(
            f"Job {job_id} could never start, and was cancelled: {reason}. "
            "Change `time`, the resources or `partition` in [slurm]."
        )
    return job_id, reason if MAY_NEVER_START.search(reason) else ""


def get_log_name(file: Path, job_id: str = "%j") -> str:
    return f"{_get_job_name(file)}-{job_id}.log"


def _get_job_name(file: Path) -> str:
    return re.sub(r"[^\w.\-]+", "-", file.stem)[:100]


def _build_options(settings: Slurm, file: Path) -> list[str]:
    whole_nodes = settings.cpus_per_node is None
    values = {
        "job-name": _get_job_name(file),
        "output": get_log_name(file),
        "open-mode": "append",
        "nodes": settings.nodes,
        "ntasks-per-node": 1,
        "cpus-per-task": settings.cpus_per_node,
        "gres": settings.gpus_per_node and f"gpu:{settings.gpus_per_node}",
        "mem": settings.memory or ("0" if whole_nodes else None),
        "time": settings.time,
        "signal": f"B:USR1@{settings.margin_seconds}",
        "partition": settings.partition,
        "account": settings.account,
        "qos": settings.qos,
    }
    if any(option.startswith("--mem-per-") for option in settings.options):
        values["mem"] = settings.memory
    return [
        *(f"--{name}={value}" for name, value in values.items() if value is not None),
        *(["--exclusive"] if whole_nodes else []),
        "--requeue",
        "--no-kill",  # the campaign outlives a worker node
        *settings.options,
    ]


def validate_job(campaign: CampaignFile, settings: Slurm) -> None:
    if campaign.simulator.external:
        raise CampaignError("This campaign's runs are made elsewhere, so it needs no job.")
    if campaign.options.get("scheduler"):
        raise CampaignError(
            "This campaign submits a job for each run. Start it with `redouble run`."
        )
    if campaign.options.get("address"):
        raise CampaignError("The job starts its own Ray: remove `address` from [execution].")
    if campaign.options.get("workers") == 0:
        raise CampaignError("workers = 0 would leave the job's nodes idle. Remove it.")
    if any(option.startswith("--signal") for option in settings.options):
        raise CampaignError(
            "Remove --signal from `options` in [slurm]. It would replace the signal that requeues "
            "the job, and a solver that it stops could return a checkpoint as its result. "
            "Set `margin` to stop earlier."
        )
    require_single_node(campaign.simulator.resources)
    for task, resources in campaign.simulator.resources.items():
        request = ResourceRequest.from_resources(resources)
        # Assume that amounts left to the cluster, or to `options` in [slurm], are sufficient.
        other_gpus = any(option.startswith(("--gpu", "--gres")) for option in settings.options)
        node = {
            "CPU": settings.cpus_per_node or math.ceil(request.cpus),
            "GPU": settings.gpus_per_node or (math.ceil(request.gpus) if other_gpus else 0),
            "memory": settings.memory_bytes or request.memory,
            **settings.custom,
        }
        if not count_fitting(request, node):
            raise CampaignError(
                f"{describe_shortfall(task, request, [node])} "
                "See cpus_per_node, gpus_per_node, memory and custom in [slurm]."
            )
