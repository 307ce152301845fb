"""A real two-node Slurm, whose nodes are network namespaces joined only to each other."""

import os
import secrets
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.drivers import wait_until

PROGRAMS = ("slurmctld", "slurmd", "munged", "sbatch", "ip", "nsenter", "unshare")
ADDRESSES = {"one": "10.213.0.1", "two": "10.213.0.2"}
_MPI_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=one({one})
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={directory}/munge.socket,cred_expire=5
StateSaveLocation={directory}/state
SlurmdSpoolDir={directory}/spool-%n
TmpFS={directory}/tmp-%n
SlurmctldPidFile={directory}/slurmctld.pid
SlurmdPidFile={directory}/slurmd-%n.pid
SlurmctldLogFile={directory}/slurmctld.log
SlurmdLogFile={directory}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
KillWait=10
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=8000
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=one NodeHostname=one NodeAddr={one} CPUs=2 RealMemory=16000
NodeName=two NodeHostname=two NodeAddr={two} CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES MaxTime=60 State=UP
PartitionName=graceful Nodes=ALL GraceTime=120 MaxTime=60 State=UP
PartitionName=short Nodes=ALL MaxTime=5 State=UP
PartitionName=urgent Nodes=ALL PriorityTier=2 MaxTime=60 State=UP
"""


def get_skip_reason():
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"needs {', '.join(missing)}"
    if os.geteuid() or subprocess.run(["unshare", "--net", "true"]).returncode:
        return "needs root, and the right to make network namespaces"
    return None


class SlurmCluster:
    def __init__(self, directory, stack):
        self.directory = directory
        self._stack = stack
        self._environment = {
            **os.environ,
            **_MPI_AS_ROOT,
            "SLURM_CONF": str(directory / "slurm.conf"),
        }
        self._namespace_processes = {}

    def run(self, *command, node="one", cwd=None):
        """Run `command` on `node`, and return its stdout."""
        process = subprocess.run(
            [*self._build_prefix(node), *map(str, command)],
            env=self._environment,
            cwd=cwd,
            capture_output=True,
            text=True,
        )
        assert process.returncode == 0, process.stderr
        return process.stdout.strip()

    @contextmanager
    def spawn(self, *command, **options):
        """Run `command` on the first node until the block ends."""
        command = [*self._build_prefix("one"), *map(str, command)]
        with subprocess.Popen(command, env=self._environment, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def get_job_field(self, job_id, field):
        fields = self.run("scontrol", "show", "job", "--oneliner", job_id).split()
        return next(pair for pair in fields if pair.startswith(f"{field}=")).partition("=")[2]

    def start(self):
        self._build_network()
        key = self.directory / "munge.key"
        key.write_bytes(secrets.token_bytes(128))
        key.chmod(0o600)
        text = _CONFIGURATION.format(directory=self.directory, **ADDRESSES)
        (self.directory / "slurm.conf").write_text(text)
        files = [
            f"--{name}-file={self.directory}/munge.{name}" for name in ("key", "pid", "log", "seed")
        ]
        socket = self.directory / "munge.socket"
        self._start_daemon(
            *self._build_prefix("one"), "munged", "-F", "--force", f"--socket={socket}", *files
        )
        wait_until(socket.exists)
        self._start_daemon(*self._build_prefix("one"), "slurmctld", "-D")
        for node in ADDRESSES:
            (self.directory / f"tmp-{node}").mkdir()
            self._start_daemon(*self._build_prefix(node), "slurmd", "-D", "-N", node)
        wait_until(lambda: self.run("sinfo", "--noheader", "--format=%D %t") == "2 idle", 60)
        self._stack.callback(self._cancel_jobs)

    def _build_network(self):
        for node in ADDRESSES:
            process = self._namespace_processes[node] = self._start_daemon(
                "unshare", "--net", "--uts", "sleep", "infinity"
            )
            for kind in ("net", "uts"):
                parent_link, child_link = f"/proc/self/ns/{kind}", f"/proc/{process.pid}/ns/{kind}"
                wait_until(lambda: os.readlink(child_link) != os.readlink(parent_link))  # noqa: B023
        pair = (
            "type",
            "veth",
            "peer",
            "name",
            "wire",
            "netns",
            self._namespace_processes["two"].pid,
        )
        self.run("ip", "link", "add", "wire", *pair)
        for node, address in ADDRESSES.items():
            self.run("hostname", node, node=node)
            self.run("ip", "address", "add", f"{address}/24", "dev", "wire", node=node)
            for device in ("lo", "wire"):
                self.run("ip", "link", "set", device, "up", node=node)

    def _build_prefix(self, node):
        return ["nsenter", f"--target={self._namespace_processes[node].pid}", "--net", "--uts"]

    def _start_daemon(self, *command):
        with (self.directory / "daemons.log").open("a") as log:
            process = subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)
        return process

    def _cancel_jobs(self):
        if jobs := self.run("squeue", "--noheader", "--format=%i").split():
            self.run("scancel", *jobs)
            wait_until(lambda: not self.run("squeue", "--noheader"), 60)


@contextmanager
def start_slurm_cluster():
    # Short, because it holds sockets.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as name, ExitStack() as stack:
        Path(name).chmod(0o755)
        cluster = SlurmCluster(Path(name), stack)
        cluster.start()
        yield cluster
