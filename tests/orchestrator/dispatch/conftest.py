"""Fixtures for a real two-node Slurm, started once per module, and for the mock schedulers."""

import pytest

from support.mock_scheduler import MockScheduler
from support.slurm_cluster import get_skip_reason, start_slurm_cluster


@pytest.fixture(scope="module")
def slurm():
    if reason := get_skip_reason():
        pytest.skip(reason)
    with start_slurm_cluster() as cluster:
        yield cluster


@pytest.fixture
def scheduler(tmp_path, monkeypatch):
    return MockScheduler(tmp_path / "bin").install(monkeypatch)
