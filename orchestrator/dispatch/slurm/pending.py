"""Decides whether a pending Slurm job can never start.

Slurm keeps one reason for a job, and overwrites it for each partition, QOS and set of nodes that
it tries. So a reason is final only if it holds for all of the job's alternatives.
"""

import re
from collections.abc import Sequence

from redouble.orchestrator.dispatch.commands import read_output
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import parse_time_limit

_PER_JOB_LIMIT = re.compile(r"(QOS|Assoc)Max\w+PerJob\w*|QOSMin\w+")


def is_reason_final(job_id: str, reason: str, cluster_options: Sequence[str] = ()) -> bool:
    """Return whether `reason` is certain to last. `cluster_options` are passed to scontrol."""
    if reason == "DependencyNeverSatisfied":
        return True
    if reason != "PartitionTimeLimit" and not _PER_JOB_LIMIT.fullmatch(reason):
        return False
    try:
        job = _read_records(cluster_options, "job", job_id)[0]
        if "," in job.get("QOS", ""):  # another QOS has other limits, and may lift a partition's
            return False
        if reason == "PartitionTimeLimit":
            return _is_over_every_time_limit(job, _read_records(cluster_options, "partition"))
        return not _has_alternatives(job, reason)
    except CampaignError, LookupError, ValueError:
        return False


def _is_over_every_time_limit(job: dict[str, str], partitions: list[dict[str, str]]) -> bool:
    limits = {partition["PartitionName"]: partition["MaxTime"] for partition in partitions}
    # Backfill lowers the limit of a job with --time-min until it fits.
    seconds = _parse_seconds(job["TimeMin"] if _has_minimum_time(job) else job["TimeLimit"])
    return all(seconds > _parse_seconds(limits[name]) for name in job["Partition"].split(","))


def _has_alternatives(job: dict[str, str], reason: str) -> bool:
    """Return whether the limit, or the amount compared with it, can differ on another attempt."""
    if "," in job["Partition"]:  # each partition may have a QOS of its own
        return True
    if _has_minimum_time(job) and re.search("Wall|Minutes", reason):
        return True
    # A job on whole nodes is charged for their CPUs and memory, and nodes differ in size.
    # Older versions of Slurm have no field Exclusive, and show OverSubscribe=NO.
    field, value = ("Exclusive", "NODE") if "Exclusive" in job else ("OverSubscribe", "NO")
    takes_whole_nodes = job.get(field) == value or job.get("MinMemoryNode") == "0"
    return takes_whole_nodes and not re.search("Wall|Node", reason)


def _has_minimum_time(job: dict[str, str]) -> bool:
    return job["TimeMin"] != "N/A"


def _parse_seconds(limit: str) -> float:
    return float("inf") if limit == "UNLIMITED" else parse_time_limit(limit)


def _read_records(cluster_options: Sequence[str], *entity: str) -> list[dict[str, str]]:
    """Return the fields of each record that `scontrol show` prints, also for hidden partitions."""
    listing = read_output("scontrol", *cluster_options, "--all", "--oneliner", "show", *entity)
    # Reversed, so that free text late in a record, such as a comment, overrides no field.
    records = [re.findall(r"(?<!\S)(\w+)=(\S*)", line) for line in listing.splitlines()]
    return [dict(reversed(fields)) for fields in records if fields]
