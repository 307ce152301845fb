"""Calls into a virtual environment of another Python. No test needs the network."""

import ast
import math
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from experiments import environments
from experiments.environments import ENVIRONMENTS, OTBENCHMARK, WNTR
from experiments.environments.isolated import IsolatedEnvironment, find_interpreter

PYTHON_VERSION = "{}.{}".format(*sys.version_info)
SCRIPT = """
import importlib.util, os, signal, sys

def echo_value(value):
    os.write(1, b"solver log without a newline")
    return value

def get_pid():
    return os.getpid()

def is_importable(name):
    return importlib.util.find_spec(name) is not None

def raise_error():
    raise ValueError("demand is negative")

def exit_process():
    sys.exit(3)

def signal_parent():
    os.kill(os.getppid(), signal.SIGUSR1)
    sys.stdin.read()
    return "stale response"
"""


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    script = tmp_path / "simulator.py"
    script.write_text(SCRIPT)
    environment = IsolatedEnvironment("example", PYTHON_VERSION, (), script)
    yield environment
    environment.stop_process()


def test_one_isolated_process_serves_all_calls(environment, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    pid = environment.call_function("get_pid")
    values = [0.1 + 0.2, 5e-324, math.inf, "two\nlines"] * 10_000
    assert environment.call_function("echo_value", value=values) == values
    assert not environment.call_function("is_importable", name="numpy")
    assert not environment.call_function("is_importable", name="simulator")
    with pytest.raises(RuntimeError, match=r"(?s)raise_error .* example .*demand is negative"):
        environment.call_function("raise_error")
    assert environment.call_function("get_pid") == pid != os.getpid()


def test_the_process_restarts_after_an_exit(environment):
    with pytest.raises(RuntimeError, match="exited with code 3"):
        environment.call_function("exit_process")
    assert environment.call_function("echo_value", value=1) == 1


def test_an_interrupted_call_leaves_no_stale_response(environment):
    previous_handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            environment.call_function("signal_parent")
    finally:
        signal.signal(signal.SIGUSR1, previous_handler)
    assert environment.call_function("echo_value", value=1) == 1


def test_the_command_installs_once_and_does_not_run_the_script(environment, monkeypatch, capsys):
    environment.script.unlink()
    monkeypatch.setitem(ENVIRONMENTS, "example", environment)
    environments.main(["example"])
    monkeypatch.setenv("PATH", "")
    environments.main(["example"])
    assert capsys.readouterr().out == 2 * f"example: {environment.directory}\n"
    assert environment.is_installed()
    assert not replace(environment, requirements=("six==1.17.0",)).is_installed()


def test_a_missing_interpreter_error_names_the_version(environment):
    with pytest.raises(SystemExit, match=r"needs Python 3\.2, .* python3\.2\b"):
        replace(environment, python_version="3.2").call_function("get_pid")


def test_a_failing_shim_on_the_path_is_skipped(environment, tmp_path, monkeypatch):
    shim = tmp_path / f"python{PYTHON_VERSION}"
    shim.write_text("#!/bin/sh\nexit 127\n")
    shim.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert Path(find_interpreter(PYTHON_VERSION)).samefile(sys.executable)


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_scripts_parse_on_their_python_version(name):
    script = ENVIRONMENTS[name].script
    version = tuple(map(int, ENVIRONMENTS[name].python_version.split(".")))
    for path in (script, script.with_name("server.py")):
        ast.parse(path.read_text(), feature_version=version)


@pytest.mark.slow
def test_a_failed_installation_is_reported_and_not_reused(environment, tmp_path):
    requirements = ("--no-index", str(tmp_path / "missing-1.0-py3-none-any.whl"))
    environment = replace(environment, requirements=requirements)
    with pytest.raises(SystemExit, match=r"Cannot create the example environment.*missing-1\.0"):
        environment.ensure_installed()
    assert not environment.is_installed()


@pytest.mark.slow
@pytest.mark.skipif(not WNTR.is_installed(), reason="run `python -m experiments environments`")
def test_a_fire_lowers_the_pressure_of_the_water_network():
    inputs = {"demand": 1, "roughness": 100, "level": 36, "speed": 1}
    normal, fire = (WNTR.call_function("simulate_network", **inputs, fire=q) for q in (0, 0.15))
    assert fire[0] < normal[0]
    # Net1's base demand is 1,100 US gallons a minute, and its pattern averages 1.
    assert normal[1] == pytest.approx(1100 * 3.78541e-3 * 24 * 60, rel=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(
    not OTBENCHMARK.is_installed(), reason="run `python -m experiments environments`"
)
def test_otbenchmark_provides_its_published_problems():
    problems = {problem["name"]: problem for problem in OTBENCHMARK.call_function("list_problems")}
    assert len(problems) == 26
    assert problems["R-S"]["marginals"] == [["Normal", [4, 1]], ["Normal", [2, 1]]]
    assert problems["R-S"]["probability"] == pytest.approx(math.erfc(1) / 2)
    margins = OTBENCHMARK.call_function("evaluate_margin", name="R-S", points=[[4, 1], [2, 3]])
    assert margins == [3, -1]
