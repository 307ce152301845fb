"""Runs a program without a shell, with its output in log files and its process tree contained."""

import marshal
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from redouble.simulators.errors import EvaluationError, SetupError, Unavailable
from redouble.simulators.executable.secrets import find_secrets, redact_file

_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_TAIL_BYTES = 400
_SEARCHED_BYTES = 2**20
_CANCELLED_STEP = re.compile(r"\*\*\* (STEP \S+ ON \S+ CANCELLED AT \S+( DUE TO [A-Z ]+)?) \*\*\*")


def find_program(name: str, base: Path) -> str:
    """Return the absolute path of a program relative to `base`, or a bare name to find on PATH."""
    path = base / os.path.expanduser(name)
    if os.sep not in name and shutil.which(name):
        return name
    return os.path.abspath(path) if os.sep in name or path.is_file() else name


def require_program(program: str, search_path: str | None = None) -> None:
    if shutil.which(program, path=search_path):
        return
    if os.path.isfile(program):
        raise SetupError(f"{program} is not executable. Allow it with chmod +x.")
    raise SetupError(
        f"The program {program!r} {'does not exist' if os.sep in program else 'is not on PATH'}."
    )


def run_program(
    command: Sequence[str],
    directory: Path,
    *,
    environment: Mapping[str, str],
    timeout: float | None,
    exit_codes: Collection[int] = (0,),
    stdin: str | None = None,
    log_prefix: str = "",
    exit_code_advice: str = "",
    secrets: Mapping[str, str] | None = None,
) -> Path:
    """Run `command` in `directory` and return its stdout log. No descendant outlives it.

    `secrets` are redacted from the log of stderr and, if the program fails, from all logs.
    """
    secrets = find_secrets({}) if secrets is None else secrets
    outcome = None
    name = os.path.basename(command[0])
    stdout, stderr = (directory / f"{log_prefix}{stream}.log" for stream in ("stdout", "stderr"))
    request = (list(command), {**os.environ, "PWD": str(directory), **environment})
    channel, child_channel = socket.socketpair()
    with channel:
        with (
            child_channel,
            open(directory / stdin if stdin else os.devnull, "rb") as source,
            stdout.open("wb") as out,
            stderr.open("wb") as err,
        ):
            supervisor = subprocess.Popen(
                [sys.executable, "-I", "-S", _SUPERVISOR, str(child_channel.fileno())],
                cwd=directory,
                stdin=source,
                stdout=out,
                stderr=err,
                pass_fds=[child_channel.fileno()],
                start_new_session=True,
            )
        try:
            channel.sendall(marshal.dumps(request))
            channel.settimeout(None if timeout is None else max(timeout, 1e-3))
            if reply := channel.recv(4096):
                outcome = marshal.loads(reply)
        except TimeoutError:
            raise EvaluationError(f"{name} timed out, and was stopped.") from None
        finally:
            channel.close()
            supervisor.wait()
            for log in [stderr] if outcome in exit_codes else directory.glob("*std???.log"):
                redact_file(log, secrets)

    if outcome is None:
        raise Unavailable(f"{name} was stopped from outside.")
    if isinstance(outcome, str):
        raise EvaluationError(f"{command[0]} could not be started: {outcome}.")
    # A solver that Slurm signals may save its state and exit with 0. A script, however, may cancel
    # one of its own steps deliberately.
    for message, reason in _CANCELLED_STEP.findall(_read_tail(stderr, _SEARCHED_BYTES)):
        if reason or name == "srun":
            raise EvaluationError(f"Slurm stopped {name} before it had finished: {message}.")
    if outcome not in exit_codes:
        status = f"exited with code {outcome}"
        if outcome < 0:
            status = f"was killed by signal {-outcome} ({signal.strsignal(-outcome)})"
        advice = exit_code_advice if outcome > 0 else ""
        raise EvaluationError(f"{name} {status}.{quote_log_tail(stderr, stdout)}{advice}")
    return stdout


def quote_log_tail(*logs: Path) -> str:
    """Return a sentence that quotes the end of the first non-empty log."""
    for log in logs:
        if lines := _read_tail(log, _TAIL_BYTES).strip().splitlines():
            return f" Its {log.name} ends: {' | '.join(line.strip() for line in lines[-3:])!r}."
    return ""


def _read_tail(log: Path, size: int) -> str:
    if not log.is_file():
        return ""
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - size))
        return file.read().decode(errors="replace")
