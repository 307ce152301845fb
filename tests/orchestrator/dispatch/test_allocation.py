"""A driver inside a Slurm job: which record it reads, how often, and which runs it repeats."""

import math
import signal
import subprocess
import time
from collections import Counter
from types import SimpleNamespace

import pytest

from redouble import FunctionSimulator
from redouble.orchestrator.dispatch import allocation, pool
from redouble.orchestrator.dispatch.allocation import (
    SHUTDOWN_SECONDS_VARIABLE,
    Allocation,
    get_own_job_selector,
)
from support.pools import ResultCollector, create_request, open_test_pool

INPUTS = {"a": (0, 1), "b": (1, 2)}


@pytest.fixture
def job(scheduler, monkeypatch):
    """The id of a running job that has started a step, and that this process is inside."""
    scheduler.update("7", state="RUNNING", steps=1, submitted=0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    return "7"


@pytest.fixture
def advance_clock(scheduler, monkeypatch):
    """A function that adds seconds to the driver's clock and to the controller's."""
    clock = SimpleNamespace(offset=0, sleep=time.sleep)
    clock.monotonic = lambda: time.monotonic() + clock.offset
    for module in (allocation, pool):
        monkeypatch.setattr(module, "time", clock)

    def add_seconds(seconds):
        clock.offset += seconds
        scheduler.configure(clock_offset=scheduler.settings["clock_offset"] + seconds)

    return add_seconds


@pytest.fixture
def received_signals():
    signums = []
    previous = signal.signal(signal.SIGUSR1, lambda signum, _: signums.append(signum))
    yield signums
    signal.signal(signal.SIGUSR1, previous)


def create_simulator(compute_output):
    """A simulator that returns `compute_output(index, attempt)`, and its attempts by index."""
    attempts = Counter()

    def simulate(x):
        subprocess.run(["sleep", "0.006"])  # slow enough for a chunk of its own
        index = round(x[0] * 1024)
        attempts[index] += 1
        return compute_output(index, attempts[index])

    return FunctionSimulator(simulate, inputs=INPUTS), attempts


@pytest.mark.parametrize(
    ("sibling", "own_record", "expected"),
    [
        ({"state": "COMPLETED"}, {}, None),
        ({"state": "PENDING"}, {}, None),
        ({"state": "RUNNING", "preempted": 2**32}, {}, None),
        ({"state": "RUNNING"}, {"preempted": 2**32}, "PREEMPTED"),
        ({"state": "RUNNING"}, {"state": "CANCELLED"}, "CANCELLED"),
    ],
)
def test_interruption_ignores_array_siblings(scheduler, job, sibling, own_record, expected):
    scheduler.update("10", leader=job, **sibling)  # listed first
    scheduler.update(job, **own_record)
    started, job_allocation = time.monotonic(), Allocation(job)
    assert (
        job_allocation.refresh() and job_allocation.find_interruption(started, started) == expected
    )


@pytest.mark.parametrize(("array_id", "expected"), [("7", "7_3"), ("5", "7")])
def test_the_selector_names_one_task(job, monkeypatch, array_id, expected):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", array_id)
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    assert get_own_job_selector() == expected


@pytest.mark.quick_cases("4-4")
@pytest.mark.parametrize(("run_seconds", "query_count"), [(0, 2), (4, 4), (40, 20)])
def test_slurm_is_queried_once_per_poll_interval(
    scheduler, job, advance_clock, run_seconds, query_count
):
    simulator, attempts = create_simulator(lambda *_: advance_clock(run_seconds) or 1.0)
    with open_test_pool(simulator, workers=0) as test_pool:
        assert (
            len(ResultCollector(test_pool.evaluate([create_request(0, 20)])))
            == attempts.total()
            == 20
        )
    # After the first run, then after each 30 s, and after the last run.
    assert len(scheduler.get_calls("squeue")) == query_count


@pytest.mark.parametrize("clock_offset", [-200, 200])
def test_a_preemption_between_queries_repeats_only_the_run_in_flight(
    scheduler, job, advance_clock, clock_offset
):
    scheduler.configure(clock_offset=clock_offset)

    def compute_output(index, attempt):
        advance_clock(10)
        is_checkpoint = (index, attempt) == (3, 1)
        if is_checkpoint:
            scheduler.update(job, preempted=scheduler.read_clock())
        advance_clock(10)
        return -1.0 if is_checkpoint else 1.0

    simulator, attempts = create_simulator(compute_output)
    with open_test_pool(simulator, workers=0, poll_interval=250) as test_pool:
        received = ResultCollector(test_pool.evaluate([create_request(0, 6)]))
    assert [row.item() for row in received.values.values()] == [1.0] * 6
    assert attempts == {0: 1, 1: 1, 2: 1, 3: 2, 4: 1, 5: 1}


def test_run_started_after_a_known_preemption_is_kept(scheduler, job):
    scheduler.update(job, preempted=scheduler.read_clock())
    job_allocation = Allocation(job)
    assert (
        job_allocation.refresh()
        and job_allocation.find_interruption(time.monotonic(), math.inf) is None
    )


@pytest.mark.parametrize("is_requeued", [False, True])
def test_job_end_keeps_earlier_results(scheduler, job, advance_clock, is_requeued):
    def compute_output(index, _):
        advance_clock(10)
        now = scheduler.read_clock()
        if index == 3:
            requeued = {"state": "COMPLETING", "submitted": now, "ended": now + 3600}
            scheduler.update(job, **requeued if is_requeued else {"state": "TIMEOUT", "ended": now})
            test_pool.abort()
        return 1.0

    with open_test_pool(
        create_simulator(compute_output)[0], workers=0, poll_interval=250
    ) as test_pool:
        received = ResultCollector(test_pool.evaluate([create_request(0, 6)]))
    assert list(received.values) == [(0, 0), (0, 1), (0, 2)]


@pytest.mark.parametrize("recovers", [True, False])
def test_results_wait_for_an_unreachable_controller(scheduler, job, advance_clock, recovers):
    scheduler.set_fault("squeue", "Socket timed out on send/recv operation")
    simulator, attempts = create_simulator(lambda *_: 1.0)
    with open_test_pool(simulator, workers=0) as test_pool:
        batches = test_pool.evaluate([create_request(0, 1)])
        assert next(batches) == next(batches) == []
        if recovers:
            scheduler.set_fault("squeue")
        advance_clock(31 if recovers else 301)
        assert len(ResultCollector(batches)) == attempts.total() == 1
    assert len(scheduler.get_calls("squeue")) == 2


@pytest.mark.usefixtures("shared_ray")
def test_ray_queries_after_the_first_run_and_the_last(scheduler, job):
    simulator = FunctionSimulator(lambda x: time.sleep(0.01) or x[0], inputs=INPUTS)
    requests = [create_request(0, 12)]
    with open_test_pool(simulator, workers=1, poll_interval=600) as test_pool:
        ResultCollector(test_pool.evaluate(requests)).check(simulator, requests)
    assert len(scheduler.get_calls("squeue")) == 2


@pytest.mark.usefixtures("shared_ray")
def test_no_run_starts_near_the_time_limit(scheduler, job, monkeypatch, received_signals):
    scheduler.update(job, time_left="1:01")
    monkeypatch.setenv(SHUTDOWN_SECONDS_VARIABLE, "60")
    simulator = FunctionSimulator(lambda x: time.sleep(1) or x[0], inputs=INPUTS)
    with open_test_pool(simulator, workers=1) as test_pool:
        assert list(ResultCollector(test_pool.evaluate([create_request(0, 4)])).values) == [(0, 0)]
    assert received_signals == [signal.SIGUSR1]
