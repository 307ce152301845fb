"""Shared fixtures. Start Ray only through orchestrator.dispatch, which stays on loopback."""

import os

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # read when MLflow is imported
# Idle threads of BLAS and OpenMP would spin, on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
for variable in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
    os.environ.pop(variable, None)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked slow as well")


@pytest.hookimpl(tryfirst=True)  # before -m selects by marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        quick_cases = item.get_closest_marker("quick_cases")
        if quick_cases and item.callspec.id not in quick_cases.args:
            item.add_marker(pytest.mark.slow)
    if config.getoption("--slow") or os.environ.get("REDOUBLE_SLOW_TESTS"):
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def unrendered_pdfs(monkeypatch):
    """Skip PDF rendering, so that each plot is rendered only as PNG."""
    monkeypatch.setattr("redouble.orchestrator.report.bundle.render_pdf", lambda figure: b"")


@pytest.fixture
def unrendered_plots(monkeypatch, unrendered_pdfs):
    """Build every plot, but skip layout and rendering, which would take most of a test's time."""
    monkeypatch.setattr("redouble.orchestrator.report.bundle.render_png", lambda figure: b"")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    from support.browser import start_chromium

    with start_chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture(scope="session")
def shared_ray():
    """The address of one Ray node with 4 CPUs, a fake GPU and 2 of the resource "licence".

    Campaigns in this process connect to it automatically. Subprocesses need the address.
    """
    from redouble.orchestrator.dispatch.ray.connection import connect
    from redouble.orchestrator.dispatch.ray.node import Node
    from redouble.orchestrator.settings import Execution

    with Node(cpus=4, resources={"licence": 2}, arguments=["--num-gpus=1"]) as node:
        address = node.wait_for_address()
        with connect(Execution(address=address)) as connection:
            connection.wait()  # before a test changes the token in the environment
            yield address
