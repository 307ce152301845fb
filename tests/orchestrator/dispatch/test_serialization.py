"""Serialisation of simulators, with their modules, globals and random generators."""

import pickle
import random
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from scipy import stats

from redouble import FunctionSimulator, SetupError
from redouble.orchestrator.dispatch.evaluator import Chunk, Evaluator
from redouble.orchestrator.dispatch.serialization import build_payload
from support.pools import ResultCollector, create_request, open_test_pool

ANNOTATED_SCRIPT = """
import dataclasses, functools, threading
from typing import TYPE_CHECKING, NamedTuple, TypedDict
import laws

if TYPE_CHECKING:
    from numpy.typing import NDArray

UNPICKLABLE = threading.Lock()

@dataclasses.dataclass
class Beam:
    sizes: NDArray
    def compute_area(self, factor: NDArray = 1) -> NDArray:
        return factor * self.sizes[0] ** 2

class Load(NamedTuple):
    force: NDArray

class Options(TypedDict):
    shift: NDArray

class Constants:
    first: int = 10
    second: int = 20

def add_constants(function):
    @functools.wraps(function)
    def wrapper(x):
        return function(x) + sum(getattr(Constants, name) for name in Constants.__annotations__)
    return wrapper

@add_constants
def simulate(x: NDArray) -> NDArray:
    return laws.LAW(Beam(x).compute_area()) + Load(1).force + Options(shift=2)["shift"]

def double(area: NDArray):
    return 2 * area

laws.LAW = double
"""

SAME_NAME_SCRIPT = """
import pickle, sys
from pathlib import Path
import experiments.beam, gp, simulators
from redouble import FunctionSimulator
from redouble.orchestrator.dispatch.evaluator import Evaluator
from redouble.orchestrator.dispatch.serialization import build_payload

def simulate(x):
    import orchestrator
    return gp.VALUE + orchestrator.VALUE + simulators.VALUE + experiments.beam.VALUE

gp.VALUE = 16
simulator = FunctionSimulator(simulate, inputs={"a": (0, 1)})
pickle.dump(build_payload(Evaluator(simulator, 1, Path(), ())), sys.stdout.buffer)
"""


@pytest.fixture
def install_copy(monkeypatch):
    """A function that installs a copy of a payload in this process, until the test ends."""
    for name in ("meta_path", "path"):
        monkeypatch.setattr(sys, name, list(getattr(sys, name)))
    for name in ("__main__", "__mp_main__"):
        monkeypatch.setitem(sys.modules, name, sys.modules["__main__"])
    return lambda payload: pickle.loads(pickle.dumps(payload)).install()


def test_unresolvable_annotations_are_serialised(tmp_path, monkeypatch, install_copy):
    (tmp_path / "laws.py").write_text("def LAW(area):\n    return area\n")
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules["__main__"] = script = ModuleType("__main__")
    exec(ANNOTATED_SCRIPT, vars(script))
    simulator = FunctionSimulator(script.simulate, inputs={"a": (0, 9)})
    (tmp_path / "payload").write_bytes(
        pickle.dumps(build_payload(Evaluator(simulator, 1, Path(), ())))
    )
    del sys.modules["laws"]
    # In another process, since cloudpickle would find the script's classes again in this one.
    worker = (
        "import pickle; evaluator = pickle.load(open('payload', 'rb')).unpack(); "
        "print(evaluator.simulator.evaluate([3], 'default').item())"
    )
    output = subprocess.check_output([sys.executable, "-c", worker], cwd=tmp_path)
    assert float(output) == 2 * 3**2 + 1 + 2 + 10 + 20


def test_user_modules_named_like_redoubles_subpackages_are_sent(tmp_path):
    project = tmp_path / "project"
    sources = {
        "gp.py": "VALUE = 1",
        "orchestrator.py": "VALUE = 2",
        "simulators/__init__.py": "VALUE = 4",
        "experiments/beam.py": "VALUE = 8",
        "driver.py": SAME_NAME_SCRIPT,
    }
    for name, source in sources.items():
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text(source)
    payload = subprocess.check_output([sys.executable, project / "driver.py"])
    shutil.rmtree(project)
    worker = (
        "import pickle, sys; evaluator = pickle.load(sys.stdin.buffer).unpack(); "
        "print(evaluator.simulator.evaluate([0], 'default').item())"
    )
    output = subprocess.check_output([sys.executable, "-P", "-c", worker], input=payload)
    assert float(output) == 16 + 2 + 4 + 8


def test_a_wrong_signature_is_shown_with_its_annotations():
    namespace = {}
    exec("def simulate(x: NDArray, cells: int): pass", namespace)
    with pytest.raises(SetupError, match=r"takes \(x: NDArray, cells: int\)"):
        FunctionSimulator(namespace["simulate"], inputs={"a": (0, 1)}, tasks={"a": {"n": 1}})


@pytest.mark.parametrize(
    "create_draw",
    [
        lambda: np.random.default_rng().random,
        lambda: np.random.RandomState().rand,
        lambda: np.random.normal,
        lambda: lambda _, frozen=stats.norm(): frozen.rvs(),  # noqa: B008
        lambda: random.expovariate,
        lambda: np.random.default_rng(20240101).random,
        lambda: np.random.RandomState(1).rand,
        lambda: random.Random(1).expovariate,
    ],
)
def test_runs_on_two_workers_draw_different_numbers(create_draw, install_copy):
    draw = create_draw()
    simulator = FunctionSimulator(lambda x: draw(1), inputs={"a": stats.norm()})
    payload = build_payload(Evaluator(simulator, 1, Path(), ()))
    draws = set()
    for index in range(2):
        chunk = Chunk(0, np.array([index]), np.zeros((1, 1)))
        (outcome,) = install_copy(payload).run(chunk, time.monotonic())
        draws.add(outcome.outputs.item())
    assert len(draws) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize("module", [np.random, random])
def test_global_seed_gives_workers_the_drivers_distinct_draws(module):
    def collect_draws(seed, worker_count):
        module.seed(seed)
        simulator = FunctionSimulator(
            lambda x: time.sleep(0.01) or module.random(), inputs={"a": (0, 1), "b": (1, 2)}
        )
        with open_test_pool(simulator, workers=worker_count) as pool:
            values = ResultCollector(pool.evaluate([create_request(0, 16)])).values
        return [values[0, index].item() for index in range(16)]

    draws = collect_draws(0, 2)
    assert len(set(draws)) == 16 and draws == collect_draws(0, 0)
    assert set(draws).isdisjoint(collect_draws(1, 2))


def test_assigned_library_variable_reaches_a_worker(tmp_path, monkeypatch, install_copy):
    (tmp_path / "script.py").write_text(
        "import calendar, mimetypes\n"
        "calendar.c.firstweekday = 3\n"
        "mimetypes.suffix_map.update({'.deck': '.inp'})\n"
        "def f(x): return calendar.firstweekday() + ('.deck' in mimetypes.suffix_map)\n"
    )

    def remove_libraries():
        for name in ("calendar", "mimetypes"):
            del sys.modules[name]

    for name in ("calendar", "mimetypes"):
        monkeypatch.setitem(sys.modules, name, __import__(name))
    remove_libraries()
    simulator = FunctionSimulator(runpy.run_path(tmp_path / "script.py")["f"], inputs={"a": (0, 1)})
    payload = build_payload(Evaluator(simulator, 1, Path(), ()))
    remove_libraries()
    assert install_copy(payload).simulator.evaluate([0.5], "default").item() == 3 + 1


def test_globals_imported_from_sys_are_not_serialised(tmp_path, monkeypatch):
    source = "from sys import float_info\nSCALE = 2\ndef f(x): return SCALE * float_info.dig\n"
    (tmp_path / "precise.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    module = __import__("precise")
    payload = build_payload(
        Evaluator(FunctionSimulator(module.f, inputs={"a": (0, 1)}), 1, Path(), ())
    )
    del sys.modules["precise"]
    assert list(payload.sources["precise"].values) == ["SCALE"]
