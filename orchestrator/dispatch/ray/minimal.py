"""A script: Ray's command line, without the servers that a campaign never uses.

No flag turns them off. They cost seconds at each start and fixed ports, and one of them contacts
the cloud metadata address. So this uses private names of Ray's, and checks them first.
"""

import inspect
import pkgutil
import sys
from contextlib import suppress
from importlib import import_module
from types import SimpleNamespace
from typing import Any

SUPPORTED_VERSIONS = [(2, minor) for minor in range(56, 62)]  # as in pyproject.toml
# Each name that keeps Ray from contacting other hosts, where it is defined, and where it is used.
_GUARDS = (
    ("start_api_server", "node:Node", "node:Node.start_head_processes"),
    ("ENABLE_RAY_CLUSTER", "ray_constants:", "services:get_node_ip_address"),
    ("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "ray_constants:", "worker:_maybe_modify_runtime_env"),
)


def find_broken_guard() -> str | None:
    """Return why this version of Ray cannot be kept from contacting other hosts, or None."""
    for name, owner, user in _GUARDS:
        code = getattr(inspect.unwrap(_resolve_private(user)), "__code__", None)
        if not hasattr(_resolve_private(owner), name) or code is None or name not in code.co_names:
            return (
                f"Ray {import_module('ray').__version__} no longer uses {name}, which Redouble "
                "needs to keep it from contacting other machines, so it was not started. "
                "Install a version that is known to work: "
                'pip install "ray[default]=={}.{}.*"'.format(*SUPPORTED_VERSIONS[-1])
            )
    return None


def _resolve_private(reference: str) -> Any:
    with suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(f"ray._private.{reference}")
    return None


def _report_unused_ports(node: Any) -> Any:
    """Report the ports in place of the dashboard agent, which the raylet gives only 15 s."""
    from ray import _raylet

    with suppress(AttributeError, TypeError):  # then only a slow start fails
        for server in ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN"):
            name = getattr(_raylet, f"{server}_PORT_NAME")
            _raylet.persist_port(node.get_session_dir_path(), node.node_id, name, -1)
    return node


if __name__ == "__main__":
    # Ray takes this for a minimal install, and leaves out its client and metrics servers.
    sys.modules["grpc"] = None  # type: ignore[assignment]
    if message := find_broken_guard():
        sys.exit(message)

    from ray._private.node import Node
    from ray.scripts import scripts

    if scripts.ray_constants.ENABLE_RAY_CLUSTER and "--node-ip-address=127.0.0.1" in sys.argv:
        sys.exit("This version of Ray cannot be kept on loopback, so it was not started.")
    # With the dashboard off, all that is left of this server is the usage report.
    Node.start_api_server = lambda *_, **__: None
    start = Node.start_ray_processes
    Node.start_ray_processes = lambda node: start(_report_unused_ports(node))
    # The setting that keeps Ray on loopback also makes this command refuse to join a head.
    constants = {**vars(scripts.ray_constants), "ENABLE_RAY_CLUSTER": True}
    scripts.ray_constants = SimpleNamespace(**constants)
    scripts.main()
