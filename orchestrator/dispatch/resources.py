"""The resources available to this process, and how many actors fit on a cluster's nodes."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from redouble.orchestrator.errors import CampaignError
from redouble.simulators.base import Resources

Amounts = Mapping[str, float]  # by Ray's names: CPU, GPU, memory, and the cluster's own
_THREAD_VARIABLES = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)


class ResourceRequest(NamedTuple):
    """The resources that one actor holds. Tasks with equal requests share their actors."""

    cpus: float
    gpus: float
    memory: int
    custom: tuple[tuple[str, float], ...]
    ranks: int  # that share the CPUs

    @classmethod
    def from_resources(cls, resources: Resources) -> ResourceRequest:
        cpus, custom = resources.cpus * resources.ranks, tuple(sorted(resources.custom.items()))
        return cls(cpus, resources.gpus, resources.memory or 0, custom, resources.ranks)

    @property
    def amounts(self) -> Amounts:
        amounts = {"CPU": self.cpus, "GPU": self.gpus, "memory": self.memory, **dict(self.custom)}
        return {name: amount for name, amount in amounts.items() if amount}


def require_single_node(resources: Mapping[str, Resources]) -> None:
    for task, request in resources.items():
        if request.nodes > 1:
            raise CampaignError(
                f"Task {task!r} asks for {request.nodes} nodes, and a Ray worker has only one. To "
                'submit a job for each run, set scheduler = "slurm" in [execution].'
            )


def count_fitting(request: ResourceRequest, node: Amounts) -> int:
    """Return how many actors with `request` fit on `node`: one per CPU if `request` is empty."""
    ratios = [node.get(name, 0) / amount for name, amount in request.amounts.items()]
    return math.floor(min(ratios, default=max(node.get("CPU", 0), 1)) + 1e-9)


def allocate_actors(
    nodes: Sequence[Amounts], demands: Iterable[tuple[ResourceRequest, int]], limit: float
) -> Counter[ResourceRequest]:
    """Grant `demands`, each a request and its total actor count, in order, up to `limit` actors."""
    free = [dict(node) for node in nodes]
    granted: Counter[ResourceRequest] = Counter()
    for request, total in demands:
        for node in free:
            headroom = min(total - granted[request], limit - granted.total())
            if (count := int(min(count_fitting(request, node), headroom))) > 0:
                granted[request] += count
                for name, amount in (request.amounts or {"CPU": 1}).items():
                    node[name] = node.get(name, 0) - count * amount
    return granted


def describe_shortfall(task: str, request: ResourceRequest, nodes: Sequence[Amounts]) -> str:
    """Return a message that explains why none of `nodes` can run `task`."""

    def format_amounts(amounts: Amounts) -> str:
        return ", ".join(
            f"{amount / 2**30:.3g} GiB of memory" if name == "memory" else f"{amount:g} {name}"
            for name, amount in amounts.items()
        )

    maxima = {key: max((node.get(key, 0) for node in nodes), default=0) for key in request.amounts}
    return (
        f"Task {task!r} asks for {format_amounts(request.amounts)}, and no node has that. "
        f"The most on any node is {format_amounts(maxima)}."
    )


def count_usable_cpus() -> int:
    """Return the minimum of the affinity mask, Slurm's allocation here and a container's quota.

    Ray's own count ignores the first two.
    """
    import joblib  # slow to import, and most commands never count CPUs

    per_task = _read_int_variable("SLURM_CPUS_PER_TASK")
    # A job that was submitted from inside another has this variable set to 1 by default.
    if per_task == 1 and re.fullmatch(r"1(\(x\d+\))?", os.environ.get("SLURM_TASKS_PER_NODE", "")):
        per_task = 0
    available = joblib.cpu_count()
    return min(available, per_task or _read_int_variable("SLURM_CPUS_ON_NODE") or available)


def limit_threads(threads: int) -> None:
    """Limit OpenMP and BLAS in this process and in those that it starts."""
    # A user who asks for fewer may be running several processes in each evaluation.
    if (requested := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        threads = max(1, min(threads, int(requested)))
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    threadpool_limits(threads)  # for the libraries that are loaded already


def get_allocated_memory() -> int | None:
    """Return the bytes that Slurm allocated to the job on this node, or None if unknown."""
    per_cpu = _read_int_variable("SLURM_MEM_PER_CPU") * _read_int_variable("SLURM_CPUS_ON_NODE")
    return (_read_int_variable("SLURM_MEM_PER_NODE") or per_cpu) * 2**20 or None


def count_oom_kills() -> int:
    """Return the kernel's count of out-of-memory kills, in this cgroup or else on the machine."""
    with suppress(OSError), open(_find_memory_events_file(), "rb", buffering=0) as file:
        if match := re.search(rb"\boom_kill (\d+)", file.read()):
            return int(match[1])
    return 0


@cache
def _find_memory_events_file() -> str:
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.oom_control" if controllers else "memory.events"
            if os.path.exists(path := f"/sys/fs/cgroup/{controllers}{group}/{name}"):
                return path
    return "/proc/vmstat"


def _read_int_variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0
