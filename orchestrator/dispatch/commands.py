"""Runs a scheduler's commands, and formats Slurm's directives."""

import os
import re
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from redouble.orchestrator.errors import CampaignError

ENDED_STATES = frozenset({
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "PREEMPTED", "TIMEOUT",
})  # fmt: skip
# Pending reasons, of Slurm and of PBS, that may persist after other jobs end.
MAY_NEVER_START = re.compile(
    r"^(Partition|Invalid|BadConstraints|ReqNodeNotAvail|JobHeld|QOSMin|Can Never Run)"
    r"|Max\w+Per(Job|Node)|MaxMemPerLimit|NotAllowed|NeverSatisfied|held"
)
SCHEDULER_UNREACHABLE = re.compile(
    r"timed out|Unable to contact|(cannot|n't) connect|connection (failure|refused)|Zero Bytes"
    r"|standby mode|temporarily|is down|not responding|got no answer",
    re.IGNORECASE,
)

_TIMEOUT_SECONDS = 120.0
# The option that the variable SBATCH_NAME overrides, where that is not --name.
_OPTION_PATTERNS = {
    "TIMELIMIT": "time",
    "REQ_SWITCH": "switches",
    **dict.fromkeys(("REQUEUE", "NO_REQUEUE"), "(no-)?requeue"),
    **dict.fromkeys(("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"), "mem(-per-[cg]pu)?"),
}
# Variables of an enclosing job, and user defaults that would change a request or its output.
_EXCLUDED_NAMES = re.compile(
    r"SBATCH_(WAIT$|ARRAY|CLUSTERS)|PBS_DPREFIX|BSUB_(BLOCK|QUIET|STDERR)|"
    r"SQUEUE_|SCANCEL_|SRUN_CPUS_PER_TASK|PMIX?_(?!MCA_)|SLURM_(JOB|STEP|PMI|SRUN_|CPU|MEM_|GPU"
    r"|TRES_|NTASKS|NPROCS|NNODES|NODE|TASK|PROCID|LOCALID|GTIDS|DISTRIBUTION|ARRAY_|RESTART_|HET_)"
)


def build_redouble_command(*arguments: str) -> list[str]:
    """Return a `redouble` command for this interpreter. -P keeps the cwd off `sys.path`."""
    return [sys.executable, "-P", "-m", "redouble", *arguments]


def read_output(*command: str) -> str:
    """Return the stdout of `command`. On failure, raise CampaignError with its stderr."""
    return run_command(command).stdout.strip()


def run_command(
    command: Sequence[str],
    *,
    check: bool = True,
    stdin: int = subprocess.DEVNULL,
    stdout: int = subprocess.PIPE,
    cwd: Path | None = None,
    unset: Collection[str] = (),
    variables: Mapping[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run `command` in a new session, where a signal for this process group cannot interrupt it.

    `unset` names environment variables to remove, and `variables` adds others.
    """
    names = [name for name in os.environ if not (name in unset or _EXCLUDED_NAMES.match(name))]
    try:
        process = subprocess.run(
            command,
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.PIPE,
            cwd=cwd,
            env={name: os.environ[name] for name in names} | dict(variables or {}),
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
            start_new_session=True,
        )
    except FileNotFoundError:
        raise CampaignError(f"{command[0]} is not on PATH: is this the right cluster?") from None
    except subprocess.TimeoutExpired:
        raise CampaignError(f"{command[0]} got no answer from the scheduler.") from None
    if check and process.returncode:
        raise CampaignError(f"{command[0]} failed: {process.stderr.strip()}")
    return process


def find_overrides(script: Path) -> list[str]:
    """Return the SBATCH_ variables that are set and would override a directive of `script`."""
    text = script.read_text(errors="replace")
    names = [name.removeprefix("SBATCH_") for name in os.environ if name.startswith("SBATCH_")]
    options = {name: re.escape(name.lower().replace("_", "-")) for name in sorted(names)}
    return [
        f"SBATCH_{name}"
        for name, option in options.items()
        if re.search(rf"(?m)^#SBATCH --{_OPTION_PATTERNS.get(name, option)}(=|$)", text)
    ]


def quote_option(option: str) -> str:
    """Quote the value of `option`, since sbatch splits a directive at spaces and ends it at #."""
    name, _, value = option.partition("=")
    if re.fullmatch(r"[\w.,:@%/+=\-]*", value):
        return option
    return name + '="' + re.sub(r'(["\\])', r"\\\1", value) + '"'
