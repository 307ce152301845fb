"""Starts a Ray node that contacts no outside host and is isolated from other Ray instances."""

import json
import os
import re
import secrets
import shutil
import site
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from redouble.orchestrator.dispatch.resources import count_usable_cpus, get_allocated_memory
from redouble.orchestrator.errors import CampaignError

LOOPBACK = "127.0.0.1"
REAL_HOME = "REDOUBLE_REAL_HOME"
_START_TIMEOUT_SECONDS = 900  # Python starts slowly from a busy network file system
_OBJECT_STORE_BYTES = 256 * 2**20
# A socket's path has 103 bytes on macOS, and 64 of Ray's and 18 of Redouble's follow the base.
_MAX_BASE_LENGTH = 21
_PORTS = ("min-worker", "max-worker", "dashboard-agent-listen")  # 0 means any free one
# The user's own environment overrides these.
_DEFAULTS = {
    "RAY_process_group_cleanup_enabled": "true",  # a killed actor's programs go with it
    # Ray's monitor kills actors for the memory of other users' processes.
    "RAY_memory_monitor_refresh_ms": "0",
    "RAY_worker_niceness": "0",  # added to the driver's; Ray's default of 15 slows the runs
    "RAY_agent_register_timeout_ms": str(1000 * _START_TIMEOUT_SECONDS),
    "RAY_worker_register_timeout_seconds": str(_START_TIMEOUT_SECONDS),
    "RAY_gcs_server_port_wait_time_s": str(_START_TIMEOUT_SECONDS),
}


class Node:
    """A head node, or with `join` a worker node. It ends with `stop`, or with this process."""

    def __init__(
        self,
        *,
        host: str = LOOPBACK,
        join: str | None = None,
        cpus: int | None = None,
        resources: Mapping[str, float] | None = None,
        minimal: bool = True,
        arguments: Sequence[str] = (),  # more for `ray start`
    ) -> None:
        self.directory = _create_temp_directory()
        self._log = self.directory / "start.log"
        package = Path(__file__).parent
        ray = [str(package / "minimal.py")] if minimal else ["-m", "ray.scripts.scripts"]
        head = ("--head", "--port=0", "--include-dashboard=false", "--no-monitor")
        memory = get_allocated_memory()
        # Ray gives an agent only 15 s to start and report its port, unless it knows the port.
        self._reserved = _reserve_port(host)
        ports = dict.fromkeys(_PORTS, 0) | {"runtime-env-agent": self._reserved.getsockname()[1]}
        if sys.platform != "linux":  # only there can the agent bind a port that is reserved
            self._reserved.close()
        command = [
            *(sys.executable, "-P", *ray, "start", "--block"),
            *([f"--address={join}"] if join else head),
            *(f"--{name}-port={port}" for name, port in ports.items()),
            f"--node-ip-address={host}",
            f"--temp-dir={self.directory}",
            f"--num-cpus={count_usable_cpus() if cpus is None else cpus}",
            f"--object-store-memory={_OBJECT_STORE_BYTES}",
            # On finding a TPU, Ray would ask the cloud metadata address about it.
            f"--resources={json.dumps({'TPU': 0, **(resources or {})})}",
            *([f"--memory={memory}"] if memory else []),
            *arguments,
        ]
        watchdog = package / "watchdog.py"
        with self._log.open("wb") as log:
            self._watchdog = subprocess.Popen(
                [sys.executable, "-P", watchdog, str(os.getpid()), self.directory, *command],
                env=self._build_environment(host),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # a terminal's Ctrl-C is for the driver alone
            )

    def __enter__(self) -> Node:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def is_running(self) -> bool:
        return self._watchdog.poll() is None

    def wait_for_address(self, *, is_cancelled: Callable[[], bool] = lambda: False) -> str:
        """Wait until the node is up, and return its cluster's address."""
        deadline = time.monotonic() + _START_TIMEOUT_SECONDS
        while self.is_running and time.monotonic() < deadline and not is_cancelled():
            with suppress(FileNotFoundError):
                if address := (self.directory / "ray_current_cluster").read_text().strip():
                    return address
            time.sleep(0.02)
        raise CampaignError(f"Ray did not start. Its log ends:\n{self.read_log_tail()}")

    def read_log_tail(self) -> str:
        with suppress(OSError):
            text = re.sub(r"\x1b\[\d+m", "", self._log.read_text(errors="replace"))
            return "\n".join(text.splitlines()[-12:])
        return ""

    def stop(self) -> None:
        self._watchdog.terminate()
        self._watchdog.wait()
        self._reserved.close()
        shutil.rmtree(self.directory, ignore_errors=True)

    def _build_environment(self, host: str) -> dict[str, str]:
        # Even with usage statistics off, a head asks the cloud metadata address who its provider
        # is, unless this file is in its home. Each actor puts the real home back.
        home = self.directory / "home"
        try:
            home.mkdir()
            (home / "ray_bootstrap_config.yaml").write_text("{}\n")
        except OSError as error:
            shutil.rmtree(self.directory, ignore_errors=True)
            raise CampaignError(
                f"Ray was not started, because the file that keeps it from contacting other "
                f"machines cannot be written in {home}: {error.strerror}. Set TMPDIR elsewhere."
            ) from None
        environment = {
            **_DEFAULTS,
            **os.environ,
            "HOME": str(home),
            REAL_HOME: os.path.expanduser("~"),
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_AUTH_MODE": _get_auth_mode(),
            "RAY_AUTH_TOKEN": _get_auth_token(),
            "RAY_USAGE_STATS_ENABLED": "0",
            # `ray start` would otherwise report to Ray's makers that reporting is off.
            "RAY_USAGE_STATS_REPORT_URL": "",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0" if host == LOOPBACK else "1",
        }
        environment.pop("RAY_ADDRESS", None)
        return environment


def _get_auth_mode() -> str:
    """Return the user's RAY_AUTH_MODE, or else enable tokens, which older Rays leave off."""
    if not os.environ.get("RAY_AUTH_MODE"):
        os.environ["RAY_AUTH_MODE"] = "token"
        if (ray := sys.modules.get("ray")) and not ray.is_initialized():
            ray._raylet.Config.initialize("")  # it read the environment on import
    return os.environ["RAY_AUTH_MODE"]


def _get_auth_token() -> str:
    """Return the token that Ray will use in this process: the user's, or else a new one.

    Ray reads it once per process, so a new one stays in the environment.
    """
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return token
    path = os.environ.get("RAY_AUTH_TOKEN_PATH") or os.path.expanduser("~/.ray/auth_token")
    with suppress(OSError):
        if token := Path(path).read_text().strip():
            return token
    token = os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    return token


def _reserve_port(host: str) -> socket.socket:
    """Bind a free port without listening, so that only an explicit bind to it can take it."""
    reserved = socket.socket()
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind((host, 0))
    return reserved


def _create_temp_directory() -> Path:
    bases = [tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm"]
    for base in bases:
        if len(base) <= _MAX_BASE_LENGTH and base.isascii() and " " not in base:
            with suppress(OSError):
                return Path(tempfile.mkdtemp(prefix="redouble-", dir=base))
    raise CampaignError(
        f"Ray needs a writable directory with a path of at most {_MAX_BASE_LENGTH} ASCII "
        f"characters, and none of {', '.join(bases)} qualifies. Set TMPDIR to one."
    )
