"""Applies a timeout to a request, excluding its time in the server's queue.

The protocol can neither cancel a run nor report its start, so both are inferred. A stock server
finishes a run that timed out before it starts the next, so that run's connection stays open to
detect its end. A load balancer queues a job for every request, so a reply to a later request, the
probe, implies that the run has started.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4
from zlib import crc32

from redouble.simulators.errors import EvaluationError, Unavailable
from redouble.simulators.umbridge.transport import BackgroundRequest, RemoteServer

# The requests that timed out in this process and are still running, by heartbeat file name.
_abandoned: dict[str, BackgroundRequest] = {}
_non_blocking: set[str] = set()  # abandoned requests that a later request has overtaken


def evaluate_with_timeout(
    server: RemoteServer,
    body: dict[str, Any],
    *,
    timeout: float,
    queue_timeout: float,
    directory: Path | None,
    send_probe: Callable[[], BackgroundRequest] | None,
) -> dict[str, Any]:
    """Return the reply to /Evaluate.

    Args:
        server: The server to send the request to.
        body: The request's body.
        timeout: The maximum seconds for the run itself.
        queue_timeout: The maximum seconds until the run starts. Then Unavailable is raised.
        directory: Where the workers share the heartbeat files of runs that timed out.
        send_probe: Sends the probe. None unless the server may be a load balancer.
    """
    prefix, interval = f".busy-{crc32(server.url.encode()):08x}-", min(timeout / 4, 1)
    heartbeats = _read_heartbeats(prefix, directory)
    abandoned = list(_abandoned.values())
    attempts = [other for other in abandoned if (other.server, other.body) == (server, body)]
    # A retry waits for the first attempt, since a second request would queue behind it.
    request = attempts[0] if attempts else BackgroundRequest(server, "Evaluate", body)
    blocking = set() if attempts else heartbeats.keys() - _non_blocking
    sent_at = started_at = time.monotonic()
    probe = None
    while not request.wait(interval):
        previous, heartbeats = heartbeats, _read_heartbeats(prefix, directory) if blocking else {}
        is_queued = any(heartbeats.get(name) != previous.get(name) for name in blocking)
        if send_probe and time.monotonic() - started_at >= timeout:
            probe, send_probe, is_queued = send_probe(), None, True
        if is_queued or (probe and not probe.wait(0)):
            started_at = time.monotonic()
        if started_at - sent_at > queue_timeout:
            raise Unavailable(f"{server.url} was busy with other runs for {queue_timeout:g} s.")
        if time.monotonic() - started_at >= timeout:
            if not attempts:
                _abandon_request(request, prefix + uuid4().hex, directory, interval)
            raise EvaluationError(f"{server.url} timed out after {timeout:g} s.")
    _non_blocking.update(blocking)
    return request.future.result()


def _read_heartbeats(prefix: str, directory: Path | None) -> dict[str, object]:
    """Return, for each of a server's abandoned runs, a value that changes until the run ends."""
    heartbeats: dict[str, object] = {}
    for path in directory.glob(f"{prefix}*") if directory else ():
        with suppress(OSError):
            heartbeats[path.name] = path.read_bytes()
    local_names = [name for name in list(_abandoned) if name.startswith(prefix)]
    return heartbeats | dict.fromkeys(local_names, time.monotonic())


def _abandon_request(
    request: BackgroundRequest, name: str, directory: Path | None, interval: float
) -> None:
    def write_heartbeat() -> None:
        if directory is not None:
            with suppress(OSError):
                (directory / name).write_text(str(time.monotonic()))

    def monitor_request() -> None:
        while not request.wait(interval):
            write_heartbeat()
        del _abandoned[name]
        if directory is not None:
            with suppress(OSError):
                (directory / name).unlink()

    _abandoned[name] = request
    write_heartbeat()
    threading.Thread(target=monitor_request, daemon=True).start()
