"""Keeps a run, and the MPI ranks that it launches, on the CPUs that were reserved for it."""

import os
import re
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import batched
from pathlib import Path

from redouble.orchestrator.dispatch.resources import count_usable_cpus

_LOCK_TIMEOUT_SECONDS = 2.0  # the worker that this one replaces may still be exiting

_NO_BINDING = {  # Open MPI 4 and 5
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
# By default, a launcher spreads ranks over the whole job, and binds them from the first core on.
_LOCAL_LAUNCH = {
    # Open MPI 4 and 5. It counts cores and Ray counts hardware threads, so allow oversubscription.
    "OMPI_MCA_ras": "^slurm,tm,lsf,gridengine",
    "OMPI_MCA_plm": "^slurm,tm,lsf",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_ras": "^slurm,pbs,lsf,gridengine",
    "PRTE_MCA_plm": "^slurm,tm,lsf",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # MPICH and Intel MPI.
    "HYDRA_LAUNCHER": "fork",
    "I_MPI_HYDRA_BOOTSTRAP": "fork",
}
_STEP_VARIABLES = re.compile(
    r"PMIX?_(?!MCA_)|SLURM_(STEP|PMI|SRUN_COMM|CPU_BIND|MEM_BIND|DISTRIBUTION|LAUNCH_NODE)"
)


def unset_step_variables() -> None:
    """Remove the variables of an enclosing `srun`, or an MPI program would act as its rank."""
    for name in list(filter(_STEP_VARIABLES.match, os.environ)):
        del os.environ[name]


def confine_mpirun() -> None:
    """Make `mpirun` start every rank on this node, within this process's CPUs."""
    unset_step_variables()
    for name, value in (_LOCAL_LAUNCH | _NO_BINDING).items():
        os.environ.setdefault(name, value)


def disable_rank_binding() -> None:
    """Keep `mpirun` from binding each rank, with all of its threads, to one core."""
    for name, value in _NO_BINDING.items():
        os.environ.setdefault(name, value)


def confine_srun(ranks: int, cpus: list[int], host_file: Path) -> None:
    """Make `srun` start up to `ranks` tasks on this node, on `cpus` if there are any."""
    if not (node := os.environ.get("SLURMD_NODENAME")):
        return
    with suppress(OSError):
        host_file.write_text(f"{node}\n" * ranks)
        for name in ("NTASKS", "NPROCS", "NTASKS_PER_NODE", "NNODES", "JOB_NUM_NODES"):
            os.environ.pop(f"SLURM_{name}", None)
        for name in ("SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SRUN_CPUS_PER_TASK"):
            os.environ.pop(name, None)
        os.environ.update(
            SLURM_HOSTFILE=str(host_file),
            SLURM_OVERLAP="1",
            SLURM_WHOLE="1",  # so that the mask lies within the step's CPUs
            SLURM_CPU_BIND=f"mask_cpu:{sum(1 << cpu for cpu in cpus):#x}" if cpus else "none",
        )


class CpuBinding:
    """Binds this process to `count` CPUs that no other worker on the machine holds.

    `cpus` stays empty, and the process unbound, if too few CPUs are free, or if the job owns only
    an unspecified subset of the visible CPUs.
    """

    def __init__(self, count: int) -> None:
        self.cpus: list[int] = []
        self._locks: list[socket.socket] = []
        if not count or sys.platform != "linux":
            return
        visible = sorted(os.sched_getaffinity(0), key=lambda cpu: (_is_secondary_thread(cpu), cpu))
        if not count <= len(visible) <= count_usable_cpus():
            return
        # Prefer adjacent CPUs, since they share caches and memory.
        blocks = list(batched(visible, count, strict=False))
        deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
        while not any(self._try_lock(count, cpus) for cpus in (*blocks, visible)):
            if time.monotonic() > deadline:
                return
            time.sleep(0.1)
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):
                os.sched_setaffinity(int(thread), self.cpus)

    def _try_lock(self, count: int, candidates: Sequence[int]) -> bool:
        for cpu in candidates:
            # An abstract socket's name is a lock that leaves no file and is released on exit.
            lock = socket.socket(socket.AF_UNIX)
            try:
                lock.bind(f"\0redouble-cpu-{cpu}")
            except OSError:
                lock.close()
                continue
            self._locks.append(lock)
            self.cpus.append(cpu)
            if len(self.cpus) == count:
                return True
        for lock in self._locks:
            lock.close()
        self._locks, self.cpus = [], []
        return False


def _is_secondary_thread(cpu: int) -> bool:
    """Return whether `cpu` is not its core's first hardware thread. Such CPUs are used last."""
    with suppress(OSError):
        siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
        return re.split("[,-]", siblings.read_text().strip())[0] != str(cpu)
    return False
