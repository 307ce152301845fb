"""Calls the functions of a standalone script in a virtual environment of another Python."""

import atexit
import fcntl
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.problems.cached import get_cache_directory

_SERVER_SCRIPT = Path(__file__).parent / "scripts" / "server.py"
_VERSION_PROBE = "import sys; print('%d.%d' % sys.version_info[:2], sys.executable)"


def find_interpreter(version: str) -> str | None:
    """Return the first `python<version>` on PATH that runs and reports that version."""
    # A pyenv shim fails unless its version is selected. Other executables ignore the variable.
    variables = os.environ | {"PYENV_VERSION": version}
    for directory in os.get_exec_path():
        if candidate := shutil.which(f"python{version}", path=directory):
            command = [candidate, "-I", "-c", _VERSION_PROBE]
            probe = subprocess.run(command, env=variables, capture_output=True, text=True)
            actual_version, _, executable = probe.stdout.strip().partition(" ")
            if actual_version == version:
                return executable
    return None


@dataclass
class IsolatedEnvironment:
    """A virtual environment and one child process, which serves all calls. Not thread-safe."""

    name: str
    python_version: str  # major.minor
    requirements: Sequence[str]
    script: Path  # must not import Redouble
    _process: subprocess.Popen[str] | None = field(default=None, init=False, repr=False)

    @property
    def directory(self) -> Path:
        """The path, which depends on `python_version` and `requirements`."""
        digest = hashlib.sha256("\n".join(self.requirements).encode()).hexdigest()[:12]
        return (
            get_cache_directory() / "environments" / f"{self.name}-{self.python_version}-{digest}"
        )

    @property
    def executable(self) -> Path:
        return self.directory / "bin" / "python"

    def is_installed(self) -> bool:
        # `executable` is a dangling symlink if the base interpreter was removed.
        return (self.directory / "installed").exists() and self.executable.exists()

    def ensure_installed(self) -> None:
        """Create the environment unless it is complete. Raise SystemExit if that fails."""
        self.directory.parent.mkdir(parents=True, exist_ok=True)
        with (self.directory.parent / f"{self.name}.lock").open("w") as lock_file:
            fcntl.flock(lock_file, fcntl.LOCK_EX)
            if not self.is_installed():
                self._install()

    def call_function(self, function_name: str, /, **arguments: Any) -> Any:
        """Call a function of `script`. Its arguments and result must be JSON-serialisable."""
        request = json.dumps({"function": function_name, "arguments": arguments})
        process = self._process or self._start_process()
        assert process.stdin and process.stdout
        line = ""
        try:
            with suppress(BrokenPipeError):
                print(request, file=process.stdin, flush=True)
                line = process.stdout.readline()
        finally:
            # After an interrupt, the pending response would be read as that of the next call.
            if not line:
                self.stop_process()
        context = f"{function_name} failed in the {self.name} environment"
        if not line:
            raise RuntimeError(f"{context}: the process exited with code {process.returncode}.")
        response = json.loads(line)
        if "error" in response:
            raise RuntimeError(f"{context}:\n{response['error']}")
        return response["result"]

    def stop_process(self) -> None:
        """End the child process, if any. The next call starts a new one."""
        process, self._process = self._process, None
        if process:
            atexit.unregister(self.stop_process)
            try:
                process.communicate(timeout=1)  # closes stdin, which ends an idle server
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _start_process(self) -> subprocess.Popen[str]:
        self.ensure_installed()
        # -I keeps PYTHONPATH, and thus packages built for this Python, out of the child.
        command = [str(self.executable), "-I", str(_SERVER_SCRIPT), str(self.script)]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        atexit.register(self.stop_process)
        return self._process

    def _install(self) -> None:
        interpreter = find_interpreter(self.python_version)
        if interpreter is None:
            raise SystemExit(
                f"The {self.name} environment needs Python {self.python_version}, but PATH has no "
                f"working python{self.python_version}. Install it, and run "
                f"`python -m experiments environments {self.name}`."
            )
        print(f"Creating the {self.name} environment in {self.directory}", file=sys.stderr)
        create_venv = [interpreter, "-I", "-m", "venv", "--clear", str(self.directory)]
        if self.requirements:
            self._run_setup_command(create_venv)
            pip = [str(self.executable), "-I", "-m", "pip"]
            self._run_setup_command([*pip, "install", "--only-binary=:all:", *self.requirements])
        else:
            self._run_setup_command([*create_venv, "--without-pip"])
        (self.directory / "installed").touch()

    def _run_setup_command(self, command: list[str]) -> None:
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise SystemExit(
                f"Cannot create the {self.name} environment: `{shlex.join(command)}` exited with "
                f"code {result.returncode}.\n{(result.stdout + result.stderr)[-2000:]}"
            )
