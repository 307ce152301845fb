"""A `umbridge.Model` as a simulator with no server, and a surrogate as such an object."""

import os
import pickle
import threading

import numpy as np
import pytest
import umbridge

from redouble import (
    Campaign,
    CampaignError,
    EvaluationError,
    Resources,
    SetupError,
    UMBridgeSimulator,
)
from redouble.simulators.umbridge.server import ModelServer
from support.commands import run_cli
from support.surrogates import get_surrogate

INPUTS = {"a": (0, 1), "b": (1, 2), "n": range(1, 4)}
TASKS = {"coarse": {"scale": 0.9}, "fine": {"scale": 1}}
SOURCE = """
import os, threading, umbridge

class Solver(umbridge.Model):
    def __init__(self):
        super().__init__("solver")
        self.lock = threading.Lock()

    def get_input_sizes(self, config):
        return [1]

    def get_output_sizes(self, config):
        return [2]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        with self.lock:
            return [[config["scale"] * parameters[0][0], os.getpid()]]
"""
CAMPAIGN_FILE = """
[simulator]
kind = "umbridge"
object = "umbridge_solver.py:Solver"
outputs = ["y", "process"]
[inputs]
a = [1, 2]
[tasks.only]
config = { scale = 3 }
cpus = 0.5
"""


class Model(umbridge.Model):
    def __init__(self, **methods):
        super().__init__("model")
        vars(self).update(methods)

    def get_input_sizes(self, config):
        return [2, 1]

    def get_output_sizes(self, config):
        return np.array([1, 1])

    def supports_evaluate(self):
        return True

    def compute_outputs(self, a, b, n, scale):
        return [np.array([scale * a + b], np.float32), (n,)]

    def __call__(self, parameters, config):
        (a, b), (n,) = parameters
        assert type(n) is int
        return self.compute_outputs(a, b, n, config.pop("scale", 1))


def test_model_object_receives_vectors_and_task_config():
    simulator = UMBridgeSimulator(
        Model(), inputs=INPUTS, tasks=TASKS, outputs=["y", "m"], resources=Resources(cpus=2)
    )
    y = simulator.evaluate([[0.5, 1.5, 2], [1, 1, 3]], "coarse")
    np.testing.assert_allclose(y, [[1.95, 2], [1.9, 3]], rtol=1e-6)
    assert (simulator.name, simulator.max_concurrency) == ("model", None)
    assert simulator.resources["fine"].cpus == 2
    served = UMBridgeSimulator("http://127.0.0.1:1", model="model", inputs=INPUTS, tasks=TASKS)
    assert simulator.identity() == served.identity()


def test_campaign_accepts_a_model_object_and_records_its_exceptions(tmp_path):
    model = Model(compute_outputs=lambda a, b, n, scale: [[a + b], [n // (a < 0.9)]])
    options = {"workers": 0, "tracking": False, "progress": False, "max_rounds": 1, "retries": 0}
    result = Campaign(model, inputs=INPUTS, directory=tmp_path, **options).run()
    failed = result.samples[result.samples["status"] == "failed"]
    assert len(failed) == (result.samples["a"] >= 0.9).sum() > 0
    assert failed["error"].str.contains("ZeroDivisionError").all()
    assert result.surrogate.as_umbridge()([[0.5, 1.5, 2]])[0] == pytest.approx([2, 2], 1e-3)


@pytest.mark.slow
def test_ray_workers_build_the_class_that_a_campaign_file_names(tmp_path):
    (tmp_path / "umbridge_solver.py").write_text(SOURCE)
    (tmp_path / "solver.toml").write_text(CAMPAIGN_FILE)
    options = {"workers": 2, "tracking": False, "progress": False, "max_rounds": 1}
    samples = (
        Campaign.open(tmp_path / "solver.toml", directory=tmp_path / "c", **options).run().samples
    )
    np.testing.assert_array_equal(samples["y"], 3 * samples["a"])
    assert os.getpid() not in set(samples["process"])


def test_a_campaign_file_names_an_object_or_a_url(tmp_path):
    (tmp_path / "umbridge_solver.py").write_text(SOURCE)
    (path := tmp_path / "solver.toml").write_text(CAMPAIGN_FILE)
    simulator = pickle.loads(pickle.dumps(Campaign.open(path).simulator))
    assert simulator.evaluate([[1.5]], "only")[0, 0] == 4.5
    for invalid_line, message in [
        ("", "either url, or object"),
        ('object = "umbridge_solver.py:Solve"', "Did you mean 'Solver'"),
        ('object = "umbridge_solver.py:os"', "Expected a URL or a umbridge.Model"),
        ('url = "http://127.0.0.1:1"', "take no resources"),
    ]:
        path.write_text(CAMPAIGN_FILE.replace('object = "umbridge_solver.py:Solver"', invalid_line))
        assert message in run_cli("check", path).err


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"get_input_sizes": lambda config: [2]}, SetupError, "the campaign has 3 inputs"),
        ({"get_input_sizes": lambda config: 3}, SetupError, "not a list of sizes"),
        ({"get_output_sizes": lambda config: config["level"]}, SetupError, "KeyError.'level'"),
        ({"supports_evaluate": lambda: False}, SetupError, "supports_evaluate"),
        (
            {"compute_outputs": lambda *_: [1.0, 2.0]},
            EvaluationError,
            r"The model returned \[1.0, 2.0\]",
        ),
        ({"compute_outputs": lambda *_: [["1"], [2j]]}, EvaluationError, "not vectors of numbers"),
        (
            {"compute_outputs": lambda *_: [[np.nan], [1]]},
            EvaluationError,
            "returned NaN as output 0",
        ),
    ],
)
def test_invalid_model_is_reported(methods, error, message):
    with pytest.raises(error, match=message):
        UMBridgeSimulator(Model(**methods), inputs=INPUTS).evaluate([[0.5, 1.5, 2]], "default")


def test_invalid_arguments_are_rejected():
    with pytest.raises(CampaignError, match="states no ranges"):
        Campaign(Model())
    with pytest.raises(CampaignError, match="has its own inputs"):
        Campaign(UMBridgeSimulator(Model(), inputs=INPUTS), inputs=INPUTS)
    with pytest.raises(SetupError, match=r"Campaign\(timeout"):
        UMBridgeSimulator(Model(), inputs=INPUTS, timeout=5)
    with pytest.raises(SetupError, match=r"Building Model\(\) failed.*name"):
        UMBridgeSimulator(umbridge.Model, inputs=INPUTS)


def test_http_model_is_replaced_by_its_url():
    with ModelServer({"m": UMBridgeSimulator(Model(), inputs=INPUTS)}, port=0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            client = umbridge.HTTPModel(server.url, "m")
            simulator = UMBridgeSimulator(client, inputs=INPUTS, timeout=60)
            assert simulator.evaluate([[0.5, 1.5, 2]], "default").tolist() == [[2, 2]]
            assert simulator.max_concurrency == 1
        finally:
            server.shutdown()


def test_as_umbridge_matches_the_surrogate():
    surrogate = get_surrogate("two tasks")
    x = surrogate.inputs.from_unit(np.full((1, len(surrogate.inputs)), 0.3))
    model = pickle.loads(pickle.dumps(surrogate.as_umbridge("beam")))
    assert isinstance(model, umbridge.Model) and model.name == "beam" and model.supports_evaluate()
    assert model.get_input_sizes({}) == [x.size]
    assert model.get_output_sizes({}) == [len(surrogate.outputs)]
    assert model(x) == model([x[0]]) == model(x.tolist()) == surrogate.predict_all(x).mean.tolist()
    first = surrogate.tasks[0]
    variance = surrogate.as_umbridge(statistic="variance")(x, {"task": first})
    assert variance == surrogate.predict_all(x, first).variance.tolist()
    outside = surrogate.as_umbridge(statistic="outside_range")
    assert outside(x) + outside(x + 100 * np.eye(1, x.size)) == [[0], [1]]
    with pytest.raises(SetupError, match="one vector of"):
        model(x[0].tolist())
    with pytest.raises(CampaignError, match="statistic"):
        surrogate.as_umbridge(statistic="sd")
