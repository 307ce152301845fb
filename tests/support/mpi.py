"""A real MPI program, and a campaign file whose runs report their ranks' hosts and CPUs."""

import shutil
import subprocess
from typing import NamedTuple

import pytest

_SOURCE = r"""
#define _GNU_SOURCE
#include <mpi.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

static double now() { struct timeval t; gettimeofday(&t, 0); return t.tv_sec + t.tv_usec / 1e6; }

int main(int argc, char **argv) {
    int rank; long mask = 0; char host[64]; cpu_set_t cpus;
    double x = atof(argv[1]), sum;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    gethostname(host, sizeof host);
    sched_getaffinity(0, sizeof cpus, &cpus);
    for (int cpu = 0; cpu < 62; cpu++) mask |= (long)!!CPU_ISSET(cpu, &cpus) << cpu;
    double started = now();
    usleep(500000);
    FILE *log = fopen(argv[2], "a");
    fprintf(log, "%s %d %s %ld %f %f\n", argv[1], rank, host, mask, started, now());
    fclose(log);
    MPI_Reduce(&x, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    if (!rank) printf("%.17g\n", sum);
    MPI_Finalize();
}
"""

_FILE = """
[simulator]
kind = "executable"
command = [{launcher}, "{{{{base}}}}/solver", "{{{{a}}}}", "{{{{base}}}}/ranks"]
outputs = ["total"]
environment = {{ OMPI_ALLOW_RUN_AS_ROOT = "1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = "1" }}

[inputs]
a = [1.0, 2.0]

[campaign]
directory = "campaign"
initial_samples = {runs}
max_rounds = 1

[model]
kind = "paper"

[tracking]
enabled = false

[tasks.only]
cost = 1
"""


class Rank(NamedTuple):
    point: str
    host: str
    cpus: int  # a bit mask
    started: float
    ended: float


class MpiCampaign:
    """Each run's output is its input times the number of ranks that really communicated."""

    def __init__(self, root, launcher='"mpirun", "-n", "{{cpus}}"', *, runs=8, extra_toml=""):
        if not shutil.which("mpicc"):
            pytest.skip("needs Open MPI")
        root.mkdir(exist_ok=True)
        self.root, self.file, self.directory = root, root / "study.toml", root / "campaign"
        self.file.write_text(_FILE.format(launcher=launcher, runs=runs) + extra_toml)
        compiler = ["mpicc", "-x", "c", "-o", root / "solver", "-"]
        subprocess.run(compiler, input=_SOURCE, text=True, check=True)

    def read_ranks(self):
        rows = map(str.split, (self.root / "ranks").read_text().splitlines())
        return [Rank(x, host, int(cpus), float(a), float(b)) for x, _, host, cpus, a, b in rows]

    def find_cpu_conflicts(self):
        ranks = self.read_ranks()
        return [
            (first, second)
            for first in ranks
            for second in ranks
            if first.point < second.point and first.host == second.host and first.cpus & second.cpus
            if first.started < second.ended and second.started < first.ended
        ]
