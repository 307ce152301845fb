"""Connects this process to Ray: the user's own, a cluster at an address, or an embedded node."""

import logging
import os
import re
import socket
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

from redouble.orchestrator.dispatch.ray.minimal import SUPPORTED_VERSIONS, find_broken_guard
from redouble.orchestrator.dispatch.ray.node import Node
from redouble.orchestrator.dispatch.resources import count_usable_cpus
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Execution

_CONNECT_TIMEOUT_SECONDS = 10.0


class Connection:
    """Connects in the background, since Ray takes seconds to start."""

    def __init__(self, address: str | None, cpus: int) -> None:
        self.address = address
        self.user_count = 0
        self._closing = False
        self._ready: Future[None] = Future()
        self._is_owner = "ray" not in sys.modules or not sys.modules["ray"].is_initialized()
        self.is_embedded = self._is_owner and address is None
        self._node = Node(cpus=cpus) if self.is_embedded else None
        import_module("ray")  # while the node starts, and not on two threads at once
        threading.Thread(target=self._connect, name="connect to Ray", daemon=True).start()

    def wait(self, timeout: float | None = None) -> bool:
        """Return whether Ray is ready within `timeout` seconds. Raise if connecting failed."""
        if not self._ready.done() and not wait([self._ready], timeout).done:
            return False
        self._ready.result()
        return True

    def close(self) -> None:
        self._closing = True
        try:
            wait([self._ready], _CONNECT_TIMEOUT_SECONDS)
            if self._is_owner and self._ready.done() and self._ready.exception() is None:
                sys.modules["ray"].shutdown()
        finally:
            if self._node is not None:
                self._node.stop()

    def _connect(self) -> None:
        try:
            import ray

            if not self._is_owner:
                _check_same_cluster(self.address, ray.get_runtime_context().gcs_address)
            elif self._node is not None:
                attach_to_ray(self._node.wait_for_address(is_cancelled=lambda: self._closing))
            elif self.address is not None:
                attach_to_ray(self.address)
        except BaseException as error:
            self._ready.set_exception(error)
        else:
            self._ready.set_result(None)


# Ray allows a process one connection, so pools that are open together share it.
_shared: list[Connection] = []
_shared_lock = threading.Lock()


@contextmanager
def connect(execution: Execution) -> Iterator[Connection]:
    """Yield the shared connection, which closes when the last block that uses it ends."""
    with _shared_lock:
        if not _shared:
            cpus = max(count_usable_cpus(), execution.workers or 0)
            _shared.append(Connection(execution.address or _get_inherited_address(), cpus))
        elif execution.address not in (None, _shared[0].address):
            _check_same_cluster(execution.address, _shared[0].address or "an embedded node")
        connection = _shared[0]
        connection.user_count += 1
    try:
        yield connection
    finally:
        with _shared_lock:
            connection.user_count -= 1
            if not connection.user_count:
                _shared.pop().close()


def _get_inherited_address() -> str | None:
    """`ray job submit` sets RAY_ADDRESS for its driver. An HTTP one is meant for `ray job`."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") or address.startswith("http") else address


def _check_same_cluster(requested: str | None, current: str) -> None:
    # A host has many names, so only the port can tell that two addresses differ.
    if requested not in (None, "auto") and str(requested).split(":")[-1] != current.split(":")[-1]:
        raise CampaignError(
            f"This process is already connected to Ray at {current}, so it cannot use {requested}."
        )


def attach_to_ray(address: str) -> None:
    if message := find_broken_guard():
        raise CampaignError(message)
    import ray
    from ray._private import ray_constants, worker

    on_loopback = address != "auto" and _probe_address(address) in ("localhost", "127.0.0.1", "::1")
    with (
        # Ray reads these from the environment on import, which the user may have done already.
        _patch_module(
            ray_constants,
            # Or it swaps a loopback address for the outward one.
            ENABLE_RAY_CLUSTER=ray_constants.ENABLE_RAY_CLUSTER and not on_loopback,
            RAY_DISABLE_FAILURE_SIGNAL_HANDLER=True,  # or it takes over SIGTERM
            RAY_ENABLE_UV_RUN_RUNTIME_ENV=False,  # or `uv run` uploads the working directory
        ),
        # Ray would print many possible causes for each lost actor. The pool records the real one.
        _patch_module(worker, listen_error_messages=lambda *_: None),
    ):
        try:
            ray.init(address, logging_level=logging.ERROR)
        except Exception as error:
            ray.shutdown()
            cause = _explain_failure(f"{error} {error.__cause__ or ''}".strip())
            raise CampaignError(f"Cannot attach to Ray at {address}: {cause}") from None


def _explain_failure(cause: str) -> str:
    """Return Ray's error `cause` with a hint, or the remedy if it is a version mismatch."""
    versions = re.findall(r"Ray: ([\w.+]+)\s+Python: ([\w.+]+)", cause)
    if len(versions) != 2:
        cause = re.sub(r"Traceback \(most recent call last\):\n(?: .*\n)+", "", cause)
        return (
            f"{cause}\nThe driver must run on one of the cluster's nodes, with its token, and "
            "with the same versions of Python and Ray."
        )
    (ray, python), (local_ray, local_python) = versions
    steps = []
    if python != local_python:
        steps.append(f"Install Redouble in an environment with Python {python}.")
    if ray != local_ray and tuple(map(int, re.findall(r"\d+", ray)[:2])) in SUPPORTED_VERSIONS:
        steps.append(f'Install the cluster\'s Ray here: pip install "ray[default]=={ray}"')
    elif ray != local_ray:
        steps.append(
            f"Redouble does not support Ray {ray}, so start the cluster again after this on "
            f'each node: pip install "ray[default]=={local_ray}"'
        )
    return (
        f"the cluster has Ray {ray} on Python {python}, and this process has Ray {local_ray} on "
        f"Python {local_python}. They must be the same. {' '.join(steps)}"
    )


def _probe_address(address: str) -> str:
    """Return the host of `address` if it accepts connections. Ray would retry for many minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port or parts.scheme not in ("", "ray"):
        raise CampaignError(
            f'A Ray address is the HOST:PORT of the head node, ray://HOST:PORT or "auto", '
            f"not {address!r}."
        )
    try:
        socket.create_connection((host, port), _CONNECT_TIMEOUT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise CampaignError(f"No Ray cluster answers at {address}: {error}.") from None
    return host


@contextmanager
def _patch_module(module: ModuleType, **values: Any) -> Iterator[None]:
    previous = {name: getattr(module, name, None) for name in values}
    vars(module).update(values)
    try:
        yield
    finally:
        vars(module).update(previous)
