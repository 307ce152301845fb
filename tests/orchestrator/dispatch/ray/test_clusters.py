"""Campaigns on external Ray clusters, whose nodes may join and leave."""

import os
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement

from redouble import load_result
from redouble.orchestrator.dispatch.ray.connection import connect
from redouble.orchestrator.dispatch.ray.minimal import SUPPORTED_VERSIONS
from redouble.orchestrator.dispatch.ray.node import Node
from redouble.orchestrator.settings import Execution
from support.commands import run_cli
from support.drivers import Driver, is_alive, wait_until
from support.gated import GatedCampaign


def read_samples(campaign):
    return load_result(campaign.directory).samples.drop(columns="seconds")


@pytest.fixture(scope="module")
def expected_samples(tmp_path_factory):
    campaign = GatedCampaign(tmp_path_factory.mktemp("undisturbed"))
    campaign.open_gate()
    assert run_cli("run", campaign.file, "--workers=0").code == 0
    return read_samples(campaign)


@contextmanager
def reserve_port():
    """Yield a port that is bound but not listening, so that nothing else can answer there."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


@pytest.mark.slow
def test_nodes_join_and_are_removed_mid_batch(tmp_path, expected_samples, monkeypatch):
    monkeypatch.setenv("RAY_health_check_period_ms", "500")
    campaign = GatedCampaign(tmp_path, tables="[execution]\nretries = 0\nnode_wait = 170")
    with ExitStack() as stack:
        address = stack.enter_context(Node(cpus=0)).wait_for_address()
        driver = stack.enter_context(Driver(tmp_path, "run", campaign.file, "--address", address))
        driver.wait_until(lambda: "Waiting 170 s for one to join" in driver.log)
        nodes = [stack.enter_context(Node(join=address, cpus=1)) for _ in range(2)]
        driver.wait_until(campaign.is_blocked)
        # Twice, because one unexplained death never fails a point.
        for calls in (17, 18):
            lost_node = next(node for node in nodes if _runs_gated_point(node, campaign))
            lost_node.stop()
            nodes.remove(lost_node)
            if not nodes:
                nodes.append(stack.enter_context(Node(join=address, cpus=1)))
            driver.wait_until(lambda: len(campaign.read_calls()) == calls)  # noqa: B023
        campaign.open_gate()
        assert driver.wait() == 0, driver.log
    assert driver.log.count("was lost; its points will run again") == 2
    assert read_samples(campaign).equals(expected_samples)
    assert campaign.count_repeats() == 2


def _runs_gated_point(node, campaign):
    pid = [call.pid for call in campaign.read_calls() if call.point < 1 / 16][-1]
    return any(str(node.directory) in parent.cmdline() for parent in psutil.Process(pid).parents())


@pytest.mark.slow
def test_ray_job_submit(tmp_path, expected_samples):
    campaign = GatedCampaign(tmp_path / "project")
    campaign.open_gate()
    with reserve_port() as dashboard, reserve_port() as client, reserve_port() as agent:
        ports = {
            "dashboard": dashboard,
            "ray-client-server": client,
            "dashboard-agent-listen": agent,
        }
    arguments = ["--include-dashboard=true", *(f"--{name}-port={n}" for name, n in ports.items())]
    with Node(cpus=2, minimal=False, arguments=arguments) as node:
        node.wait_for_address()
        submit = ["job", "submit", f"--address=http://127.0.0.1:{dashboard}", "--working-dir=."]
        run = [sys.executable, "-m", "redouble", "run", "study.toml", f"--dir={campaign.directory}"]
        process = subprocess.run(
            [sys.executable, "-m", "ray.scripts.scripts", *submit, "--", *run],
            cwd=campaign.root,
            env={**os.environ, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"},
            capture_output=True,
            text=True,
        )
        assert process.returncode == 0, process.stdout + process.stderr
        assert list(node.directory.glob("session_latest/redouble-*.chunk")), "it used another Ray"
    assert read_samples(campaign).equals(expected_samples)


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("127.0.0.1:{port}", "No Ray cluster answers at 127.0.0.1:"),
        ("http://127.0.0.1:{port}", "HOST:PORT of the head node"),
        ("127.0.0.1", "HOST:PORT of the head node"),
    ],
)
def test_invalid_address_is_reported(tmp_path, address, message):
    campaign = GatedCampaign(tmp_path)
    with (
        reserve_port() as port,
        Driver(tmp_path, "run", campaign.file, "--address", address.format(port=port)) as driver,
    ):
        assert driver.wait() == 1
    assert message in driver.log and "Traceback" not in driver.log


@pytest.mark.slow
def test_killed_driver_ends_its_actors_but_not_the_cluster(tmp_path, shared_ray):
    campaign = GatedCampaign(tmp_path)
    with Driver(tmp_path, "run", campaign.file, "--address", shared_ray, "--workers=2") as driver:
        driver.wait_until(campaign.is_blocked)
        actors = [psutil.Process(call.pid) for call in campaign.read_calls()]
        os.kill(driver.pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_alive, actors)))
    campaign.open_gate()
    assert run_cli("run", campaign.file, "--address", shared_ray, "--workers=1").code == 0
    assert (len(campaign.read_calls()), campaign.count_repeats()) == (33, 1)


def test_a_campaign_inside_a_ray_jobs_working_directory_is_refused(tmp_path):
    campaign = GatedCampaign(tmp_path / "runtime_resources" / "working_dir_files" / "_ray_pkg_1")
    campaign.open_gate()
    outcome = run_cli("run", campaign.file, "--workers=0")
    assert outcome.code == 1 and "--dir" in outcome.err and not campaign.read_calls()


def test_wrong_token_is_reported(tmp_path, shared_ray, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "not the token")
    with Driver(tmp_path, "run", GatedCampaign(tmp_path).file, "--address", shared_ray) as driver:
        assert driver.wait() == 1
    assert "Cannot attach to Ray" in driver.log and "Traceback" not in driver.log


@pytest.mark.parametrize("supported", [True, False])
def test_ray_version_mismatch_suggests_an_install_command(
    tmp_path, shared_ray, monkeypatch, supported
):
    from ray._common.usage.usage_lib import put_cluster_metadata
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    with connect(Execution(address=shared_ray)) as connection:
        connection.wait()
    local_version = version("ray")
    cluster_version = (
        ("2.58.1" if local_version != "2.58.1" else "2.58.0") if supported else "2.40.0"
    )
    with monkeypatch.context() as patched:  # the version that the cluster reports
        patched.setattr("ray.__version__", cluster_version)
        put_cluster_metadata(internal_kv_get_gcs_client(), ray_init_cluster=False)
    try:
        with Driver(tmp_path, "run", GatedCampaign(tmp_path).file, "--address", shared_ray) as run:
            assert run.wait() == 1
    finally:
        put_cluster_metadata(internal_kv_get_gcs_client(), ray_init_cluster=False)
    assert (
        f'pip install "ray[default]=={cluster_version if supported else local_version}"' in run.log
    )


def test_supported_versions_match_the_requirement():
    project = tomllib.loads((Path(__file__).parents[4] / "pyproject.toml").read_text())["project"]
    [ray] = [
        requirement
        for requirement in map(Requirement, project["dependencies"])
        if requirement.name == "ray"
    ]
    assert [(2, n) for n in range(200) if f"2.{n}.0" in ray.specifier] == SUPPORTED_VERSIONS


@pytest.mark.slow
def test_embedded_ray_rejects_an_oversized_task_before_any_run(tmp_path):
    campaign = GatedCampaign(tmp_path, tables="[tasks.huge]\ncost = 9\ncpus = 100000")
    with Driver(tmp_path, "run", campaign.file) as driver:
        assert driver.wait() == 1
    assert "Task 'huge' asks for 100000 CPU, and no node has that" in driver.log
    assert not campaign.read_calls()
