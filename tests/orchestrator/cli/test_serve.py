import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
import umbridge

from redouble import Campaign, CampaignError, FunctionSimulator, load
from redouble.orchestrator.cli.surrogates import serve
from support.campaigns import CHEAP_MODEL

FAST_OPTIONS = {"tracking": False, "progress": False, "max_rounds": 1, "model": CHEAP_MODEL}


@contextmanager
def run_server(*arguments):
    command = [
        sys.executable,
        "-m",
        "redouble",
        "serve",
        *arguments,
        "--port",
        "0",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://\S+", process.stderr.readline())[0]
            sockets = psutil.Process(process.pid).net_connections()
            assert [connection.laddr.ip for connection in sockets] == ["127.0.0.1"]
            yield url
        finally:
            process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0


def test_a_cookie_campaign_through_the_server_equals_a_local_one(tmp_path):
    def run_campaign(name, **simulator_keys):
        options = {"directory": tmp_path / name, "initial_samples": 2, "workers": 0, **FAST_OPTIONS}
        return Campaign(load("cookie", **simulator_keys), **options).run().samples

    with run_server("cookie") as url:
        remote = run_campaign("remote", url=url)
        value = umbridge.HTTPModel(url, "forward")([[-0.595] * 8], {"Fidelity": 4})
    assert value[0][0] == pytest.approx(0.062255257529767, rel=1e-10)
    assert remote.temperature.tolist() == pytest.approx(
        run_campaign("local").temperature.tolist(), 1e-12
    )


def test_a_surrogate_is_served_from_its_directory_alone(tmp_path):
    simulator = FunctionSimulator(
        lambda x, task: [x[0] * x[1] + len(task), x[0] - x[1]],
        inputs={"a": (0, 2), "b": {"distribution": "gamma", "a": 3}},
        tasks=["coarse", "fine"],
        outputs=["p", "q"],
    )
    surrogate = Campaign(simulator, directory=tmp_path, workers=0, **FAST_OPTIONS).run().surrogate
    x = [[0.5, 2.5]]
    with run_server(str(tmp_path), "--name", "beam") as url:
        for task, config in (("fine", {}), ("coarse", {"task": "coarse"})):
            expected = [surrogate.predict(x, task, output=name) for name in "pq"]
            (means,) = umbridge.HTTPModel(url, "beam")(x, config)
            (variances,) = umbridge.HTTPModel(url, "beam_variance")(x, config)
            assert means == pytest.approx([prediction.mean[0] for prediction in expected])
            assert variances == pytest.approx(
                [prediction.variance[0] for prediction in expected], abs=1e-9
            )
        outside = umbridge.HTTPModel(url, "beam_outside_range")
        assert (outside(x), outside([[9.0, 2.5]])) == ([[0]], [[1]])


def test_serve_rejects_a_path_that_is_no_campaign(tmp_path):
    with pytest.raises(CampaignError, match="not a campaign directory"):
        serve(str(tmp_path / "absent"), port=0)
