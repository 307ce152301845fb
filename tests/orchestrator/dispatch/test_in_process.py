"""Retries, validation and ordering, which both pools share."""

import multiprocessing
import re
import tempfile
import time
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import CampaignError, FunctionSimulator, Simulator
from redouble.orchestrator.campaign.signals import Signals
from redouble.orchestrator.dispatch import pool as pool_module
from support.commands import run_cli
from support.faulty_simulator import FaultySimulator
from support.pools import ResultCollector, create_request, open_test_pool

INPUTS = {"a": (0, 1), "b": (1, 2)}
CAUSES = {
    "raise": "ArithmeticError: no convergence at",
    "exit": "SystemExit: 3",
    "nan": "returned NaN",
    "inf": "returned infinity",
    "declared": "returned the failure value 1e+50",
}


def evaluate_in_process(simulator, requests, **execution):
    with open_test_pool(simulator, workers=0, **execution) as pool:
        return ResultCollector(pool.evaluate(requests))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    faults=st.dictionaries(st.integers(0, 99), st.sampled_from(list(CAUSES)), max_size=20),
    retries=st.integers(0, 2),
    vectorised=st.booleans(),
)
def test_only_faulty_points_fail(faults, retries, vectorised):
    with tempfile.TemporaryDirectory() as directory:
        simulator = FaultySimulator(directory, faults, vectorised=vectorised)
        requests = [create_request(0, 7), create_request(1, 100)]
        received = evaluate_in_process(simulator, requests, retries=retries, failure_values=(1e50,))
        received.check(simulator, requests)
        assert received.errors.keys() == faults.keys()
        assert all(received.errors[i].startswith(CAUSES[faults[i]]) for i in faults)
        # A vectorised call that raises has finished none of its points.
        if not (vectorised and {"raise", "exit"} & {*faults.values()}):
            assert simulator.count_repeats() == (
                dict.fromkeys(faults, retries + 1) if retries else {}
            )


def test_a_retry_can_succeed(tmp_path):
    simulator = FaultySimulator(tmp_path, {2: ["raise", "nan"], 3: ["raise", "nan", "inf"]})
    received = evaluate_in_process(simulator, [create_request(1, 8)])
    received.check(simulator, [create_request(1, 8)])
    assert received.errors == {3: "returned infinity"}


def test_a_cause_names_the_users_line():
    def solve(x):
        return np.linalg.solve(np.zeros((2, 2)), x)

    cause = evaluate_in_process(
        FunctionSimulator(solve, inputs=INPUTS), [create_request(0, 1)]
    ).errors[0]
    line = solve.__code__.co_firstlineno + 1
    assert cause.endswith(f"LinAlgError: Singular matrix (line {line} of {__file__})")


def test_cause_is_truncated_and_encodable():
    def raise_long_error(x):
        raise OSError("\udcff" + "x" * 10**6)

    cause = evaluate_in_process(
        FunctionSimulator(raise_long_error, inputs=INPUTS), [create_request(0, 1)]
    ).errors[0]
    assert len(cause.encode()) < 5000


def test_a_failure_keeps_the_other_outputs_in_its_cause():
    simulator = FunctionSimulator(lambda x: [2.5, np.nan], inputs=INPUTS)
    assert evaluate_in_process(simulator, [create_request(0, 1)]).errors == {
        0: "returned NaN in [2.5, nan]"
    }


def test_only_a_required_output_can_fail_a_run():
    results = iter([{"a1": 1, "b1": 2}, {"a1": 3}, {"a1": 4, "b1": -999}, {"b1": 5}])
    simulator = FunctionSimulator(lambda x: next(results), inputs=INPUTS, outputs=["a1", "b1"])
    with open_test_pool(simulator, workers=0, retries=0, failure_values=[-999]) as pool:
        blocks = [
            b
            for batch in pool.evaluate([replace(create_request(0, 4), required=(0,))])
            for b in batch
        ]
    outputs = np.vstack([block.outputs for block in blocks])
    np.testing.assert_array_equal(outputs, [[1, 2], [3, np.nan], [4, np.nan], [np.nan, 5]])
    assert [cause for block in blocks for cause in block.errors.values()] == [
        "function returned no 'a1'."
    ]
    assert [cause for block in blocks for cause in block.missing.values()] == [
        "function returned no 'b1'.",
        "returned the failure value -999 in [4.0, -999.0]",
    ]


def test_a_simulator_may_overwrite_its_input_and_reuse_its_output():
    class InPlaceSimulator(Simulator):
        buffer = np.empty((1, 1))

        def evaluate(self, x, task):
            self.buffer[:] = x[0, 0]
            x[:] = -1
            return self.buffer

    request = create_request(0, 50)
    with open_test_pool(InPlaceSimulator(inputs=INPUTS), workers=0) as pool:
        blocks = [block for batch in pool.evaluate([request]) for block in batch]
    assert np.array_equal(np.concatenate([block.x for block in blocks]), create_request(0, 50).x)
    assert np.array_equal(np.concatenate([block.outputs for block in blocks]), request.x[:, :1])


def test_a_wrong_shape_is_a_failure():
    class Transposed(Simulator):
        def evaluate(self, x, task):
            return x.T

    errors = evaluate_in_process(Transposed(inputs=INPUTS), [create_request(0, 1)]).errors
    assert errors == {
        0: "For 1 points, transposed must return shape (1,) or (1, outputs), not (2, 1). "
        "Another attempt would be read no better."
    }


@pytest.mark.parametrize(
    ("costs", "seconds", "first"),
    [([10, 1], [None, None], "coarse"), (None, [None, 1], "fine"), ([1, 10], [5, 1], "coarse")],
)
def test_most_expensive_task_runs_first(tmp_path, costs, seconds, first):
    simulator = FaultySimulator(tmp_path, costs=costs)
    evaluate_in_process(
        simulator, [create_request(task, 4, seconds=seconds[task]) for task in (0, 1)]
    )
    assert [call.task for call in simulator.read_calls()[:4]] == [first] * 4


def test_an_outage_does_not_count_against_a_point(tmp_path, monkeypatch):
    monkeypatch.setattr(pool_module, "OUTAGE_PAUSE_SECONDS", 0)
    simulator, messages = FaultySimulator(tmp_path, {3: ["unavailable"] * 5}), []
    received = evaluate_in_process(
        simulator, [create_request(1, 8)], retries=0, notify=messages.append
    )
    assert len(received) == 8 and not received.errors
    assert simulator.count_repeats() == {3: 6}
    assert len(messages) == 1 and "the server is down" in messages[0]


def test_outage_timeout_stops_the_batch_without_failures(tmp_path, monkeypatch):
    monkeypatch.setattr(pool_module, "OUTAGE_PAUSE_SECONDS", 0)
    monkeypatch.setattr(pool_module, "OUTAGE_TIMEOUT_SECONDS", 0)
    received = ResultCollector()
    with (
        open_test_pool(FaultySimulator(tmp_path, {3: "unavailable"}), workers=0) as pool,
        pytest.raises(CampaignError, match="still unavailable: the server is down"),
    ):
        for blocks in pool.evaluate([create_request(1, 8)]):
            received.add(blocks)
    assert len(received) == 3 and not received.errors


def test_ignored_timeout_is_reported(tmp_path):
    messages = []
    evaluate_in_process(FaultySimulator(tmp_path), [], timeout=1, notify=messages.append)
    assert "timeout does not apply" in messages[0]


def test_a_process_pool_in_the_function_can_end_its_children():
    def simulate(x):
        for _ in range(10):  # some are ended before they have run a line of Python
            with multiprocessing.get_context("fork").Pool(2) as pool:
                pool.map_async(time.sleep, [60, 60])
        with multiprocessing.get_context("fork").Pool(2) as pool:
            return sum(pool.map(abs, x))

    simulator = FunctionSimulator(simulate, inputs={"a": (0, 1), "b": (1, 2)})
    started = time.monotonic()
    with Signals() as signals, open_test_pool(simulator, workers=0) as pool:
        received = ResultCollector(pool.evaluate([create_request(0, 1)]))
    assert received.values[0, 0].tolist() == [1.0]
    assert time.monotonic() < started + 50 and signals.received is None


POOL_MODEL = """
import multiprocessing
SCALE = 1

def scale(x):
    return SCALE * x

def simulate(x):
    global SCALE
    SCALE = 2
    with multiprocessing.Pool(1) as pool:
        return pool.apply(scale, [x[1]])
"""


def test_a_default_process_pool_sees_assigned_globals_in_the_driver(tmp_path, monkeypatch):
    (tmp_path / "pool_model.py").write_text(POOL_MODEL)
    (tmp_path / "study.toml").write_text(
        '[simulator]\nkind = "python"\nfunction = "pool_model.py:simulate"\n'
        "[inputs]\na = [0, 1]\nb = [1, 2]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    multiprocessing.set_start_method("forkserver", force=True)  # the default
    simulator = FunctionSimulator(import_module("pool_model").simulate, inputs=INPUTS)
    assert simulator.evaluate([0, 3], "default").item() == 6
    with open_test_pool(simulator, workers=0) as pool:
        assert ResultCollector(pool.evaluate([create_request(0, 1)])).values[0, 0].tolist() == [2]
    assert re.search(r"\by\W+3\b", run_cli("check", tmp_path / "study.toml").out)
    assert multiprocessing.get_start_method() == "forkserver"


def test_cause_reports_an_oom_kill(tmp_path, monkeypatch):
    events = tmp_path / "memory.events"
    events.write_text("oom 7\noom_kill 2\noom_group_kill 0\n")
    monkeypatch.setattr(
        "redouble.orchestrator.dispatch.resources._find_memory_events_file", lambda: events
    )

    def simulate(x):
        if x[0]:
            events.write_text("oom 8\noom_kill 3\noom_group_kill 0\n")
        raise ChildProcessError("killed")

    simulator = FunctionSimulator(simulate, inputs={"a": (0, 1), "b": (1, 2)})
    with open_test_pool(simulator, workers=0, retries=0) as pool:
        errors = ResultCollector(pool.evaluate([create_request(0, 2)])).errors
    assert ["ran out of memory" in errors[index] for index in (0, 1)] == [False, True]
