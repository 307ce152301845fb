"""Placement, chunk sizes, chunk logs and the count of CPUs."""

import math
import os
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import Resources
from redouble.orchestrator.dispatch.evaluator import (
    Outcome,
    count_points,
    create_failure,
    skip_points,
)
from redouble.orchestrator.dispatch.ray.actor import ChunkLog, read_log
from redouble.orchestrator.dispatch.resources import (
    ResourceRequest,
    allocate_actors,
    count_fitting,
    count_usable_cpus,
    describe_shortfall,
    get_allocated_memory,
)
from redouble.orchestrator.dispatch.scheduling import ChunkSizer, RunOrder
from redouble.orchestrator.runs import Evaluations


def create_request(**resources):
    return ResourceRequest.from_resources(Resources(**resources))


def create_outcome(count, seconds):
    return Outcome(np.arange(count, dtype=float)[:, None], np.full(count, seconds / count))


def test_an_actor_cannot_span_nodes():
    assert not allocate_actors([{"CPU": 3}, {"CPU": 3}], [(create_request(cpus=4), 1)], math.inf)
    assert count_fitting(create_request(cpus=0.01), {"CPU": 2}) == 200
    assert count_fitting(create_request(cpus=0), {"CPU": 2}) == 2


def test_demands_are_granted_in_order():
    big, small = create_request(cpus=3), create_request(cpus=1)
    assert allocate_actors([{"CPU": 4}] * 2, [(big, 9), (small, 9)], math.inf) == {big: 2, small: 2}


@settings(derandomize=True)
@given(
    nodes=st.lists(st.integers(0, 16), max_size=4),
    counts=st.dictionaries(st.sampled_from([0.5, 1, 2, 8]), st.integers(0, 20)),
    limit=st.integers(1, 40),
)
def test_allocation_respects_demands_limit_and_cluster_size(nodes, counts, limit):
    demands = [(create_request(cpus=cpus), n) for cpus, n in counts.items()]
    granted = allocate_actors([{"CPU": cpus} for cpus in nodes], demands, limit)
    assert all(granted[request] <= n for request, n in demands)
    assert granted.total() <= limit
    assert sum(request.cpus * n for request, n in granted.items()) <= sum(nodes)


def test_shortfall_names_requested_and_available_amounts():
    message = describe_shortfall(
        "fine", create_request(gpus=1, memory=2**33), [{"CPU": 8, "memory": 2**32}]
    )
    assert "'fine' asks for 1 CPU, 1 GPU, 8 GiB of memory" in message
    assert "8 CPU, 0 GPU, 4 GiB of memory" in message


def test_only_fast_points_are_chunked():
    sizer = ChunkSizer(vectorised=False, timeout=None)
    assert sizer.chunk_size == 1
    sizer.observe([create_outcome(1, 1e-4)])
    assert 100 < sizer.chunk_size < 500
    sizer.observe([create_outcome(1, 0.02)])
    assert sizer.chunk_size == 1


@pytest.mark.parametrize(("timeout", "min_size", "max_size"), [(None, 2000, 8192), (3, 300, 500)])
def test_vectorised_chunk_size_amortises_overhead_within_the_timeout(timeout, min_size, max_size):
    sizer = ChunkSizer(vectorised=True, timeout=timeout)
    for _ in range(12):
        sizer.observe([create_outcome(sizer.chunk_size, 1 + sizer.chunk_size * 1e-3)])
    assert min_size <= sizer.chunk_size <= max_size


def test_fastest_points_run_last_until_a_run_fails():
    train_x, x = np.random.default_rng(0).lognormal(size=(2, 200, 3))
    order = RunOrder()
    assert order.order_rows(x, 4).tolist() == list(range(200))
    block = Evaluations(0, np.arange(200), train_x, np.zeros((200, 1)), 1 + train_x[:, 1])
    order.observe(block)
    rows = order.order_rows(x, 4)
    assert sorted(rows) == list(range(200)) and np.all(np.diff(rows[:-16]) > 0)
    assert x[rows[-16:], 1].max() < np.median(x[:, 1])
    order.observe(replace(block, errors={3: "diverged"}))
    assert order.order_rows(x, 4).tolist() == list(range(200))


def test_truncated_chunk_log_returns_complete_records(tmp_path, monkeypatch):
    monkeypatch.setattr("faulthandler.enable", lambda *_, **__: None)
    path = tmp_path / "actor.chunk"
    log = ChunkLog(path)
    log.begin(1, time.monotonic())
    log.append(create_outcome(9, 1))
    log.begin(2, time.monotonic() - 1)
    for outcome in (create_outcome(3, 1), create_failure("bad", 1), create_outcome(2, 1)):
        assert log.append(outcome)
    assert not read_log(path, 3).is_started
    logged = read_log(path, 2)
    assert logged.is_closed
    assert [outcome.error for outcome in logged.outcomes] == [None, "bad", None]
    assert skip_points(5, logged.outcomes)[0].outputs.tolist() == [[1.0]]
    os.truncate(path, path.stat().st_size - 5)
    assert count_points(read_log(path, 2).outcomes) == 4


def test_chunk_log_is_deleted_on_a_full_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("faulthandler.enable", lambda *_, **__: None)
    path = tmp_path / "actor.chunk"
    log = ChunkLog(path)
    log.begin(1, 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda *_: 0)
        assert not log.append(create_outcome(1, 1))
    assert read_log(path, 1) is None
    assert log.append(create_outcome(1, 1))


def test_slurm_allocation_limits_cpus_and_memory(monkeypatch):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "512")
    assert (count_usable_cpus(), get_allocated_memory()) == (1, 2**29)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "100000")
    assert count_usable_cpus() <= os.cpu_count()
