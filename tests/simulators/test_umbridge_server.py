import http.client
import json
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import umbridge

from redouble import ExternalSimulator, FunctionSimulator, SetupError, load
from redouble.simulators.umbridge.server import ModelServer
from support.umbridge_servers import serve_in_thread

SLOW_SERVER = """
import contextlib, signal, time
from redouble import FunctionSimulator
from redouble.simulators.umbridge.server import ModelServer

def simulate(x, task):
    print("evaluating", flush=True)
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
simulator = FunctionSimulator(simulate, inputs={"a": (0, 1)}, outputs=["y"])
with ModelServer({"forward": simulator}, port=0) as server, contextlib.suppress(KeyboardInterrupt):
    print(server.url, flush=True)
    server.serve_forever()
"""


def simulate_with_failures(x, task):
    if x[0] > 1:
        raise RuntimeError("too hot")
    return [np.nan if x[0] < 0 else x[0], len(task)]


@pytest.fixture(scope="module")
def server():
    custom = FunctionSimulator(
        simulate_with_failures, inputs={"a": (0, 1)}, tasks=["coarse", "fine"]
    )
    with serve_in_thread(
        ModelServer({"forward": load("cookie"), "custom": custom}, port=0)
    ) as running:
        yield running


def post_request(server, path, body, **headers):
    with closing(http.client.HTTPConnection(*server.server_address)) as connection:
        connection.request("POST", path, body, headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def test_stock_client_queries_and_evaluates(server):
    assert server.server_address[0] == "127.0.0.1"
    assert umbridge.supported_models(server.url) == ["forward", "custom"]
    model = umbridge.HTTPModel(server.url, "custom")
    assert (model.get_input_sizes(), model.get_output_sizes()) == ([1], [2])
    assert model.supports_evaluate() and not model.supports_gradient()
    assert model([[0.1 + 0.2]]) == [[0.1 + 0.2, 4]]
    assert model([[1]], {"task": "coarse"}) == model([[1]], {"Fidelity": 1}) == [[1, 6]]


@pytest.mark.parametrize(
    ("x", "config", "cause"),
    [
        ([[2]], {}, "InvalidOutput.*too hot"),
        ([[-1]], {}, "InvalidOutput.*not finite"),
        ([[1, 2]], {}, "InvalidInput.*one vector of 1"),
        ([["1"]], {}, "InvalidInput"),
        ([[10**400]], {}, "InvalidInput"),
        ([[1]], {"task": "finest"}, "InvalidInput.*finest"),
        ([[1]], {"Fidelity": 0}, "InvalidInput"),
        ([[1]], {"level": 1}, "InvalidInput.*level"),
    ],
)
def test_stock_client_receives_the_error_cause(server, x, config, cause):
    with pytest.raises(Exception, match=cause):
        umbridge.HTTPModel(server.url, "custom")(x, config)


@pytest.mark.parametrize(
    ("path", "body", "headers", "status", "kind"),
    [
        ("/Evaluate", "{", {}, 400, "InvalidInput"),
        ("/Evaluate", "[]", {}, 400, "InvalidInput"),
        ("/Evaluate", '{"name": "other"}', {}, 400, "ModelNotFound"),
        ("/Gradient", '{"name": "custom"}', {}, 400, "UnsupportedFeature"),
        ("/Evaluate", "", {"Content-Length": str(2**30)}, 413, "InvalidInput"),
        ("/Evaluate", "", {"Transfer-Encoding": "chunked"}, 411, "InvalidInput"),
        ("/Other", "", {}, 404, "UnsupportedFeature"),
        ("/Info", "", {"Origin": "null"}, 403, "InvalidInput"),
    ],
)
def test_invalid_request_gets_a_protocol_error(server, path, body, headers, status, kind):
    actual_status, reply = post_request(server, path, body, **headers)
    assert (actual_status, reply["error"]["type"]) == (status, kind)


def test_running_evaluation_blocks_neither_queries_nor_exit():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SLOW_SERVER], **pipes) as process:
        try:
            url = process.stdout.readline().strip()
            with closing(http.client.HTTPConnection(url.removeprefix("http://"))) as connection:
                connection.request("POST", "/Evaluate", '{"name": "forward", "input": [[0.5]]}')
                assert process.stdout.readline() == "evaluating\n"
                assert umbridge.HTTPModel(url, "forward").get_input_sizes() == [1]
                process.send_signal(signal.SIGINT)
                assert (process.wait(60), process.stderr.read()) == (0, "")
                with pytest.raises(ConnectionError):  # a client retries this, unlike HTTP 500
                    connection.getresponse()
        finally:
            process.kill()


def test_served_cookie_equals_the_local_problem(server):
    local, remote = load("cookie"), load("cookie", url=server.url)
    x = local.inputs.from_unit(np.random.default_rng(0).random((2, 8)))
    for task in ("fidelity1", "fidelity2"):
        np.testing.assert_array_equal(remote.evaluate(x, task), local.evaluate(x, task))
    assert remote.identity() == local.identity()


def test_used_port_and_external_simulator_are_rejected(server):
    with pytest.raises(SetupError, match="in use"):
        ModelServer({"forward": load("ackley")}, port=server.server_address[1])
    with pytest.raises(SetupError, match="run elsewhere"):
        ModelServer({"forward": ExternalSimulator(inputs={"a": (0, 1)})}, port=0)
