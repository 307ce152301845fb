"""Actors on a real Ray."""

import os
import subprocess
import threading

import numpy as np
import psutil
import pytest

from redouble import CampaignError, FunctionSimulator, Resources
from support.drivers import is_alive, wait_until
from support.faulty_simulator import FaultySimulator
from support.pools import ResultCollector, create_request, open_test_pool

pytestmark = pytest.mark.usefixtures("shared_ray")
INPUTS = {"a": (0, 1), "b": (1, 2)}


def test_actors_persist_between_batches_and_end_with_the_pool(tmp_path):
    simulator = FaultySimulator(tmp_path)
    with open_test_pool(simulator, workers=2) as pool:
        assert pool.get_capacity(0) == 2
        for start, stop in ((0, 8), (8, 64), (64, 4096)):
            requests = [create_request(task, stop, start) for task in (0, 1)]
            ResultCollector(pool.evaluate(requests)).check(simulator, requests)
        actors = [psutil.Process(pid) for pid in {call.pid for call in simulator.read_calls()}]
    assert 1 <= len(actors) <= 2 and psutil.Process() not in actors
    assert not simulator.count_repeats()
    wait_until(lambda: not any(map(is_alive, actors)))


def test_slow_point_does_not_block_its_chunk(tmp_path):
    simulator, received = FaultySimulator(tmp_path, {40: "wait", 70: "wait"}), ResultCollector()
    requests = [create_request(1, 200, seconds=1e-5)]
    with open_test_pool(simulator, workers=3) as pool:
        for blocks in pool.evaluate(requests):
            received.add(blocks)
            if len(received) == 198:
                simulator.release(70)
            if (1, 70) in received.values:  # while 40 still runs
                simulator.release(40)
    received.check(simulator, requests)
    assert not simulator.count_repeats()
    slow = [call for call in simulator.read_calls() if call.index in (40, 70)]
    assert slow[0].slot != slow[1].slot
    assert {call.slot for call in simulator.read_calls()} <= {0, 1, 2}


def test_drain_waits_for_the_runs_in_flight_and_abort_does_not(tmp_path):
    simulator = FaultySimulator(tmp_path, {2: "wait", 12: "wait"})
    with open_test_pool(simulator, workers=1) as pool:
        received = ResultCollector()
        for blocks in pool.evaluate([create_request(1, 10, seconds=1)]):
            received.add(blocks)
            if ("fine", 2) in simulator.count_attempts():
                pool.drain()
                simulator.release(2)
        assert sorted(received.values) == [(1, 0), (1, 1), (1, 2)]
        for blocks in pool.evaluate([create_request(1, 20, 12)]):
            received.add(blocks)
            if ("fine", 12) in simulator.count_attempts():
                pool.abort()
        assert len(received) == 3


def test_each_task_gets_its_resources_and_no_more_threads():
    def report_resources(x, task):
        import ray
        from threadpoolctl import threadpool_info

        assigned = ray.get_runtime_context().get_assigned_resources()
        threads = max(library["num_threads"] for library in threadpool_info())
        on_main = threading.current_thread() is threading.main_thread()
        amounts = [assigned.get(name, 0) for name in ("CPU", "GPU", "memory", "licence")]
        return [*amounts, threads, int(os.environ["OMP_NUM_THREADS"]), on_main]

    # The second needs the whole node, so the two must take turns.
    resources = {
        "small": Resources(custom={"licence": 2}),
        "large": Resources(cpus=4, gpus=1, memory=2**20),
    }
    simulator = FunctionSimulator(
        report_resources, inputs=INPUTS, tasks=[*resources], resources=resources
    )
    with open_test_pool(simulator) as pool:
        assert (pool.get_capacity(0), pool.get_capacity(1)) == (1, 1)
        values = ResultCollector(pool.evaluate([create_request(0, 2), create_request(1, 2)])).values
        assert len(ResultCollector(pool.evaluate([create_request(1, 3, 2)]))) == 1
    assert values[0, 1].tolist() == [1, 0, 0, 2, 1, 1, 1]
    assert values[1, 1][:4].tolist() == [4, 1, 2**20, 0]
    assert np.all(values[1, 1][4:6] <= min(4, os.cpu_count()))


def test_a_run_and_its_programs_have_the_drivers_niceness():
    def read_niceness(x):
        return [os.nice(0), int(subprocess.check_output(["nice"]))]

    with open_test_pool(FunctionSimulator(read_niceness, inputs=INPUTS), workers=1) as pool:
        values = ResultCollector(pool.evaluate([create_request(0, 1)])).values
    assert values[0, 0].tolist() == [os.nice(0)] * 2


def test_max_concurrency_caps_the_workers(tmp_path):
    simulator = FaultySimulator(tmp_path, resources=Resources(cpus=0.01))
    simulator.max_concurrency = 7
    with open_test_pool(simulator) as default, open_test_pool(simulator, workers=9) as explicit:
        assert default.get_capacity(0) == explicit.get_capacity(0) == 7


def test_unsatisfiable_request_is_reported(tmp_path):
    simulator, messages = FaultySimulator(tmp_path, resources={"fine": Resources(gpus=2)}), []
    with (
        open_test_pool(simulator, node_wait=0.5, notify=messages.append) as pool,
        pytest.raises(CampaignError, match=r"'fine' asks for 1 CPU, 2 GPU.*is 4 CPU, 1 GPU"),
    ):
        ResultCollector(pool.evaluate([create_request(1, 4)]))
    assert "Waiting 0.5 s for one to join" in messages[0]


def test_unpicklable_simulator_is_reported():
    lock = threading.Lock()
    simulator = FunctionSimulator(lambda x: lock.locked(), inputs=INPUTS)
    with pytest.raises(CampaignError, match=r"cannot be sent.*lock"), open_test_pool(simulator):
        pass


@pytest.mark.parametrize(
    ("loading", "message"),
    [
        ((__import__, ("absent_solver",)), "cannot load it: ModuleNotFoundError.*absent_solver"),
        ((os._exit, (1,)), "keep dying before their first evaluation"),
    ],
)
def test_unloadable_simulator_is_reported(tmp_path, loading, message):
    class Unloadable:
        def __reduce__(self):
            return loading

    simulator = FaultySimulator(tmp_path)
    simulator.solver = Unloadable()
    with open_test_pool(simulator, workers=1) as pool, pytest.raises(CampaignError, match=message):
        ResultCollector(pool.evaluate([create_request(0, 1)]))


def test_a_second_cluster_is_refused(tmp_path):
    with (
        pytest.raises(CampaignError, match="already connected"),
        open_test_pool(FaultySimulator(tmp_path), address="127.0.0.1:1"),
    ):
        pass
