"""The Ray that a campaign starts for itself, in real driver processes."""

import ipaddress
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from redouble import CampaignError, load_result
from redouble.orchestrator.dispatch.ray.connection import attach_to_ray
from redouble.orchestrator.dispatch.ray.minimal import find_broken_guard
from support.commands import run_cli
from support.drivers import Driver, is_alive, wait_until
from support.gated import GatedCampaign

POOL_SCRIPT = """
import json, os, signal, sys
from pathlib import Path
import numpy as np
from redouble.orchestrator.dispatch.factory import open_pool
from redouble.orchestrator.settings import Execution
from redouble.orchestrator.runs import Request
from redouble import FunctionSimulator

def evaluate(function):
    simulator = FunctionSimulator(function, inputs={"a": (0, 9)})
    with open_pool(simulator, Execution(), seed=1, directory=Path(), notify=print) as pool:
        arrivals = pool.evaluate([Request(0, np.arange(1), np.full((1, 1), 3.0))])
        [block] = [block for blocks in arrivals for block in blocks]
        assert not block.errors, block.errors
        return {"y": block.outputs[0].tolist(), "capacity": pool.get_capacity(0)}
"""

# An outward address and a default route, which lead nowhere: the namespace holds both ends.
ISOLATED_NETWORK = """
ip link set lo up && ip link add out type veth peer name end && ip link set end up &&
ip address add 10.214.0.1/24 dev out && ip link set out up && ip route add default dev out &&
exec "$@"
"""


def build_isolation_prefix():
    """Return a command prefix that runs a program in its own network namespace."""
    prefix = ["unshare", "--map-root-user", "--net", "sh", "-c", ISOLATED_NETWORK, "sh"]
    if not all(map(shutil.which, ("unshare", "ip", "strace", "taskset"))):
        pytest.skip("needs unshare, ip, strace and taskset")
    if subprocess.run([*prefix, "strace", "true"], capture_output=True).returncode:
        pytest.skip("cannot make a network namespace, or cannot trace in it")
    return prefix


def run_script(directory, text, prefix=(), **environment):
    (directory / "driver.py").write_text(POOL_SCRIPT + text)
    process = subprocess.run(
        [*prefix, sys.executable, directory / "driver.py"],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1])


def is_loopback(text):
    return ipaddress.ip_address(text.removeprefix("::ffff:")).is_loopback


def test_embedded_ray_stays_on_loopback_and_within_its_cpus(tmp_path):
    home, trace = tmp_path / "home", tmp_path / "trace"
    home.mkdir()
    calls = "trace=connect,bind,sendto,sendmsg,sendmmsg"
    tracing = ["strace", "-f", "-qq", "--seccomp-bpf", "-e", calls, "-o", trace]
    one_cpu = (
        ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if sys.platform == "linux" else []
    )
    text = f"""
import ray  # a user's script may have done this already
print(json.dumps(evaluate(lambda x: [x[0], os.environ["HOME"] == {str(home)!r}])))
"""
    result = run_script(
        tmp_path, text, [*build_isolation_prefix(), *tracing, *one_cpu], HOME=str(home)
    )
    assert result == {"y": [3, 1], "capacity": 1}
    assert not list(home.iterdir())
    lines = trace.read_text().splitlines()
    outgoing = [line for line in lines if " bind(" not in line]
    pattern = r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"'
    addresses = set(re.findall(pattern, "\n".join(lines)))
    assert re.search(pattern, "\n".join(outgoing)), "the trace saw no connection at all"
    assert all(map(is_loopback, addresses)), addresses
    assert not [line for line in outgoing if "htons(53)" in line], "a name was looked up"


@pytest.mark.parametrize(
    "signums",
    [
        [signal.SIGKILL],
        pytest.param([signal.SIGKILL, signal.SIGTERM, signal.SIGINT, None], marks=pytest.mark.slow),
    ],
    ids=["one", "four-at-once"],
)
def test_driver_exit_leaves_no_processes_or_files(tmp_path, monkeypatch, signums):
    long_directory = Path(f"{tmp_path}/tmp ".ljust(100, "é"))
    long_directory.mkdir()
    with ExitStack() as stack:
        campaigns = [GatedCampaign(tmp_path / f"étude n° {n}") for n in range(len(signums))]
        with monkeypatch.context() as patched:
            patched.setenv("TMPDIR", str(long_directory))
            drivers = [
                stack.enter_context(Driver(campaign.root, "run", campaign.file, "--workers=2"))
                for campaign in campaigns
            ]
        for campaign, driver in zip(campaigns, drivers, strict=True):
            driver.wait_until(campaign.is_blocked)
        process_trees = [driver.list_descendants() for driver in drivers]
        directories = [_find_ray_directory(descendants) for descendants in process_trees]
        assert len(set(directories)) == len(signums)
        assert all(
            map(
                is_loopback,
                _list_listening_hosts([*process_trees[0], psutil.Process(drivers[0].pid)]),
            )
        )

        for campaign, driver, descendants, signum in zip(
            campaigns, drivers, process_trees, signums, strict=True
        ):
            if signum is None:
                campaign.open_gate()
                assert driver.wait() == 0, driver.log
                assert not any(map(is_alive, descendants))
            else:
                (os.killpg if signum == signal.SIGINT else os.kill)(driver.pid, signum)
                assert driver.wait() == (-9 if signum == signal.SIGKILL else 128 + signum)
                wait_until(lambda descendants=descendants: not any(map(is_alive, descendants)))
        assert not any(directory.exists() for directory in directories)

    reference = GatedCampaign(tmp_path / "undisturbed")
    tables = []
    for campaign in (reference, *campaigns):
        campaign.open_gate()
        assert run_cli("run", campaign.file, "--workers=0").code == 0
        tables.append(load_result(campaign.directory).samples.drop(columns="seconds"))
    assert all(table.equals(tables[0]) for table in tables)
    in_flight = [int(signum is not None) for signum in signums]
    assert [campaign.count_repeats() for campaign in campaigns] == in_flight


def _find_ray_directory(descendants):
    [watchdog] = [
        process
        for process in descendants
        if is_alive(process) and "watchdog.py" in str(process.cmdline())
    ]
    return Path(watchdog.cmdline()[4])


def _list_listening_hosts(processes):
    hosts = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            hosts += [
                connection.laddr.ip
                for connection in process.net_connections()
                if connection.status == "LISTEN"
            ]
    assert hosts
    return hosts


def test_existing_ray_connection_is_reused_and_kept(tmp_path, shared_ray):
    text = f"""
import ray
ray.init({shared_ray!r})
reference, handler = ray.put("mine"), signal.getsignal(signal.SIGTERM)
result = evaluate(lambda x: x[0])
untouched = ray.get(reference) == "mine" and signal.getsignal(signal.SIGTERM) is handler
print(json.dumps([result, untouched]))
"""
    result = run_script(tmp_path, text, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    assert result == [{"y": [3], "capacity": 4}, True]


def test_user_modules_reach_workers_without_shared_files(tmp_path, shared_ray):
    directory = tmp_path / "mes modèles"
    (directory / "physics" / "laws").mkdir(parents=True)
    (directory / "helper.py").write_text(
        "import threading\nLOCK = threading.Lock()\nSCALE = 1\nOPTIONS = {'shift': 0}\n"
        "def scaled(x, options=OPTIONS):\n    return SCALE * x + options['shift']\n"
    )
    (directory / "physics" / "laws" / "square.py").write_text("def square(x):\n    return x * x\n")
    (directory / "tuning.py").write_text(
        "class Knob:\n    value = 0\nKNOB, UNSET = Knob(), Knob()\n"
        "def read(given=UNSET):\n    return KNOB.value if given is UNSET else -1\n"
    )
    (directory / "late.py").write_text("VALUE = 11\n")
    text = """
import shutil
import helper, tuning
from physics.laws.square import square
from redouble.orchestrator.dispatch.ray import pool as ray_pool

def closure(offset):
    def function(x):
        import late
        return [helper.scaled(x[0]), square(x[0]), late.VALUE, (lambda: offset)(), tuning.read()]
    return function

def build_and_delete(*arguments, build_payload=ray_pool.build_payload):
    payload = build_payload(*arguments)
    shutil.rmtree(os.path.dirname(__file__))
    return payload

ray_pool.build_payload = build_and_delete
helper.SCALE, helper.OPTIONS["shift"], tuning.KNOB.value = 2, 0.5, 8
print(json.dumps(evaluate(closure(5))["y"]))
"""
    assert run_script(directory, text, RAY_ADDRESS=shared_ray) == [6.5, 9, 11, 5, 8]


def test_process_pools_and_random_generators_of_the_script_work_on_actors(tmp_path, shared_ray):
    """The script has no main guard, so a child that imported it would start another campaign."""
    (tmp_path / "model.py").write_text("SCALE = 1\ndef scale(x):\n    return SCALE * x\n")
    text = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from random import gauss
from typing import TYPE_CHECKING, NamedTuple
import joblib
import model

if TYPE_CHECKING:
    from numpy.typing import NDArray

model.SCALE = 2
rng = np.random.default_rng()
offset = 0

class Cell(NamedTuple):
    value: float

def scale_cell(cell):
    return Cell(model.scale(cell.value) + offset)

def function(x: NDArray):
    global offset
    offset = 100  # only a forked child can see this
    with multiprocessing.Pool(1) as pool:
        values = [pool.apply(scale_cell, [Cell(x[0])]).value]
    for method in ("spawn", "forkserver"):
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            values.append(pool.submit(scale_cell, Cell(x[0])).result().value)
    values += joblib.Parallel(2)([joblib.delayed(model.scale)(x[0])])
    return [*values, rng.normal(), gauss(0, 1)]

print(json.dumps([*evaluate(function)["y"], rng.normal(), gauss(0, 1)]))
"""
    values = run_script(tmp_path, text, RAY_ADDRESS=shared_ray)
    assert values[:4] == [106, 6, 6, 6]
    assert len(set(values[4:])) == 4  # a copy of the driver's generators would draw what they do


def run_with_site(directory, customisation, **environment):
    """Return a pool's result or error, when every Python process first runs `customisation`."""
    (directory / "site").mkdir()
    (directory / "site" / "sitecustomize.py").write_text(customisation)
    path = os.pathsep.join([str(directory / "site"), os.environ.get("PYTHONPATH", "")])
    text = """
try:
    print(json.dumps(evaluate(lambda x: x[0])))
except Exception as error:
    print(json.dumps(str(error)))
"""
    return run_script(directory, text, PYTHONPATH=path, **environment)


@pytest.mark.slow
def test_ray_starts_when_every_import_of_it_takes_a_minute(tmp_path):
    slow = """
import sys, time
sys.addaudithook(lambda event, args: event == "import" and args[0] == "ray._raylet" and pause())
def pause(done=[]):
    done or time.sleep(65)
    done.append(1)
"""
    assert run_with_site(tmp_path, slow)["y"] == [3]


@pytest.mark.slow
def test_kill_by_rays_memory_monitor_is_reported(tmp_path):
    monitor = {"RAY_memory_monitor_refresh_ms": "20", "RAY_memory_usage_threshold": "0.001"}
    result = run_with_site(tmp_path, "", **monitor)
    assert "nearly out of memory" in result and "installed" not in result


@pytest.mark.parametrize("name", ["start_api_server", "ENABLE_RAY_CLUSTER"])
def test_ray_is_rejected_if_a_network_guard_is_missing(monkeypatch, name):
    from ray._private import node, ray_constants

    assert find_broken_guard() is None
    monkeypatch.delattr(node.Node if name == "start_api_server" else ray_constants, name)
    assert f"no longer uses {name}" in find_broken_guard()
    with pytest.raises(CampaignError, match="so it was not started"):
        attach_to_ray("not an address")
