import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from redouble import Campaign, EvaluationError, SetupError, UMBridgeSimulator
from redouble.simulators.base import RunContext
from redouble.simulators.errors import SimulatorWarning, Unavailable
from support.umbridge_servers import reserve_port, run_scripted_server, run_stock_server

INPUTS = dict.fromkeys("abc", (0, 10))
X = np.array([[0.1 + 0.2, 2, 3]])
VALID_REPLY = (200, '{"output": [[4]]}')


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with run_stock_server(tmp_path_factory.mktemp("server") / "log") as running:
        yield running


def create_client(url, config=None, **options):
    return UMBridgeSimulator(url, **{"inputs": INPUTS, "tasks": {"only": config or {}}, **options})


def run_in_slot(simulator, slot):
    return simulator.run(X, "only", RunContext(np.array([0]), 0, None, slot))


def test_vectors_are_split_and_joined_and_each_task_has_its_config(server):
    simulator = create_client(server.url + "/", tasks={"low": {}, "high": {"scale": 10}})
    a = X[0, 0]
    assert simulator.evaluate(X, "low").tolist() == [[a + 2, 3, a * 3]]
    assert simulator.evaluate(X, "high").tolist() == [[a + 20, 3, a * 3]]


def test_sizes_are_queried_once_for_all_actors(server):
    initial_count = len(server.read_events("sizes"))
    simulator = create_client(server.url)
    simulator.check()
    for _ in range(3):
        pickle.loads(pickle.dumps(simulator)).evaluate(X, "only")
    assert len(server.read_events("sizes")) == initial_count + 1


def test_a_proxy_in_the_environment_is_not_used(server, monkeypatch):
    with reserve_port() as port:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{port}")
        monkeypatch.setenv("no_proxy", "")
        assert create_client(server.url).evaluate(X, "only")[0, 1] == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inputs": {"a": (0, 1)}}, r"input sizes \[2, 1\], 3 in all.*1 inputs"),
        ({"outputs": ["y"]}, r"output sizes \[1, 2\]"),
        ({"model": "forwards"}, "Did you mean 'forward'"),
    ],
)
def test_check_rejects_a_mismatched_model(server, options, cause):
    with pytest.raises(SetupError, match=cause):
        create_client(server.url, **options).check()


def test_check_rejects_servers_with_different_sizes(server):
    with run_scripted_server([]) as other, pytest.raises(SetupError, match="differ"):
        create_client([server.url, other]).check()


def test_check_rejects_an_unreachable_server():
    with reserve_port() as port, pytest.raises(SetupError, match=f"{port} cannot be reached"):
        create_client(f"http://127.0.0.1:{port}").check()


@pytest.mark.parametrize("url", ["localhost:4242", "http://", "http://a:b", "http://u:p@a", []])
def test_invalid_url_is_rejected(url):
    with pytest.raises(SetupError, match="URL"):
        create_client(url)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"scale": "nan"}, "returned NaN"),
        ({"scale": "-inf"}, "returned infinity"),
        ({"raise": 1}, "HTTP 500"),
        ({"short": 1}, r"sizes \[1, 2\]"),
    ],
)
def test_stock_server_failures_are_reported(server, config, cause):
    with pytest.raises(EvaluationError, match=cause) as failure:
        create_client(server.url, config).evaluate(X, "only")
    assert not isinstance(failure.value, Unavailable)


def test_slow_reply_times_out(server):
    with pytest.raises(EvaluationError, match=r"timed out after 0\.1 s"):
        create_client(server.url, {"sleep": 30}, timeout=0.1).evaluate(X, "only")


def test_non_finite_output_keeps_the_other_outputs(server):
    context = RunContext(np.array([6]), 0, None)
    y = create_client(server.url, {"scale": "inf"}).run(X, "only", context)
    np.testing.assert_array_equal(y, [[np.nan, 3, X[0, 0] * 3]])
    assert context.missing == {6: "The server returned infinity as output 0."}


def test_timeout_on_a_serial_server_fails_only_the_slow_point(tmp_path):
    worker_script = """
import pickle, sys
simulator, x, context = pickle.load(sys.stdin.buffer)
print(simulator.run(x, "only", context)[0, 1])
"""
    fast, slow = np.array([[1, 1, 0.0]]), np.array([[1, 1, 5.0]])
    context = RunContext(np.array([0]), 0, tmp_path)
    with run_stock_server(tmp_path / "log", workers=1) as server, ThreadPoolExecutor() as pool:
        simulator = create_client(server.url, {"input is seconds": 1}, timeout=0.8)
        for _attempt in range(2):
            with pytest.raises(EvaluationError, match="timed out"):
                simulator.run(slow, "only", context)
        same_process = pool.submit(simulator.run, fast, "only", context)
        payload = pickle.dumps((simulator, fast, context))
        other_process = subprocess.check_output(
            [sys.executable, "-c", worker_script], input=payload
        )
        assert float(other_process) == same_process.result()[0, 1] == 0
        assert len(server.read_events("evaluate")) == 3


def test_timeout_excludes_the_load_balancer_queue():
    worker_lock, paths = threading.Lock(), []

    def queue_job(path):
        paths.append(path)
        if path != "/Info":
            with worker_lock:
                time.sleep(0.3)

    with run_scripted_server([VALID_REPLY] * 4, queue_job) as url, ThreadPoolExecutor(4) as pool:
        options = {"inputs": {"a": (0, 1)}, "timeout": 0.25, "max_in_flight": 4}
        simulator = create_client(url, **options, patience=0.01)
        with pytest.warns(SimulatorWarning, match="queued job"):
            simulator.check()
        outputs = pool.map(lambda a: simulator.evaluate([a], "only")[0, 0], [0.1, 0.2, 0.3, 0.4])
        assert list(outputs) == [4] * 4
    assert "/ModelInfo" not in paths


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([(200, "<html>")], "invalid JSON"),
        ([(200, '{"output": [[null]]}')], "NaN"),
        ([(200, '{"output": [["4"]]}')], "not vectors of numbers"),
        ([(400, '{"error": {"type": "InvalidInput", "message": "too hot"}}')], "Input: too hot"),
        ([(500, "", ("EXCEPTION_WHAT", "mesh inverted"))], "mesh inverted"),
        ([None, None, None], "3 times at this point"),
        ([(*VALID_REPLY, ("Content-Length", "99"))] * 3, "dropped the connection.*3 times"),
        ([(307, "", ("Location", "/Info"))], "HTTP 307"),
    ],
)
def test_invalid_reply_is_reported(replies, cause):
    with run_scripted_server(replies) as url, pytest.raises(EvaluationError, match=cause):
        create_client(url, inputs={"a": (0, 1)}).evaluate([[0.5]], "only")
    assert replies == []


def test_reply_over_the_size_limit_is_rejected(monkeypatch):
    monkeypatch.setattr("redouble.simulators.umbridge.transport._MAX_REPLY_BYTES", 1000)
    with (
        run_scripted_server([(200, " " * 2000)]) as url,
        pytest.raises(EvaluationError, match="MiB"),
    ):
        create_client(url, inputs={"a": (0, 1)}).evaluate([[0.5]], "only")


def test_failed_tls_handshake_counts_as_unreachable(server):
    with pytest.raises(SetupError, match="cannot be reached"):
        create_client(server.url.replace("http", "https")).check()


def test_request_to_a_busy_server_is_retried():
    with run_scripted_server([(503, ""), None, (429, ""), VALID_REPLY]) as url:
        assert create_client(url, inputs={"a": (0, 1)}).evaluate([[0.5]], "only").tolist() == [[4]]


def test_a_server_may_restart_in_the_middle_of_a_request(tmp_path):
    with (
        run_stock_server(tmp_path / "log", error_checks=True) as server,
        ThreadPoolExecutor() as pool,
    ):
        future = pool.submit(create_client(server.url, {"sleep": 1}).evaluate, X, "only")
        while not server.read_events("evaluate"):
            time.sleep(0.01)
        server.kill()
        server.start()
        assert future.result()[0, 1] == 3


def test_each_slot_uses_its_own_server_and_fails_over(server, tmp_path):
    with run_stock_server(tmp_path / "log") as second:
        both, single = (
            create_client([server.url, second.url]),
            create_client(second.url, patience=0.3),
        )
        single.check()
        for slot in (0, 1, 1, 2):
            run_in_slot(both, slot)
        assert (both.max_concurrency, len(second.read_events("evaluate"))) == (2, 2)
        second.kill()
        assert run_in_slot(both, 1)[0, 1] == 3
        with pytest.raises(Unavailable, match="cannot be reached"):
            run_in_slot(single, 0)


@pytest.mark.slow
def test_campaign_respects_max_in_flight(shared_ray, tmp_path):
    with run_stock_server(tmp_path / "log") as server:
        simulator = create_client(server.url, {"sleep": 0.05}, max_in_flight=2)
        options = {"tracking": False, "progress": False, "max_rounds": 1, "initial_samples": 16}
        campaign = Campaign(simulator, directory=tmp_path / "campaign", workers=4, **options)
        samples = campaign.run().samples
    assert samples.y1.tolist() == samples.c.tolist()
    assert len(server.read_events("evaluate")) == 16
    assert set(server.read_events("evaluate")) <= {"evaluate 1", "evaluate 2"}
    assert len(server.read_events("sizes")) == 1
