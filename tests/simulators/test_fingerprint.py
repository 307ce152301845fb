"""Which edits of a simulator change its fingerprint, and which do not."""

import itertools
import os
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import ExecutableSimulator, FunctionSimulator, Simulator
from redouble.orchestrator.data.importing.fingerprints import SimulatorCheck
from redouble.simulators.introspection.fingerprint import find_dependencies

PREAMBLE = """
import argparse, dataclasses, functools, logging, os, tempfile, time
from pathlib import Path
import numpy as np
from redouble import Simulator
"""
MODULE_NUMBERS = itertools.count()


def list_changes(before, after):
    return [
        part.label for name, part in after.items() if before.get(name, part).is_different_from(part)
    ]


def compute_fingerprint(simulator):
    if not isinstance(simulator, Simulator):
        simulator = FunctionSimulator(simulator, inputs={"a": (0, 1)})
    return find_dependencies(simulator).fingerprint


@pytest.fixture
def load_script(tmp_path, monkeypatch):
    """A function that imports a script and `helpers` from a new directory, and returns its `f`."""

    def load(source, helpers=""):
        directory = tmp_path / f"copy{next(MODULE_NUMBERS)}"
        directory.mkdir()
        (directory / "helpers.py").write_text(helpers)
        (directory / "model.py").write_text(PREAMBLE + source)
        monkeypatch.syspath_prepend(directory)
        for name in ("helpers", "model"):
            sys.modules.pop(name, None)
        return __import__("model").f

    yield load
    for name in ("helpers", "model"):
        sys.modules.pop(name, None)


CHANGES = {  # K becomes 200 and then 300
    "literal": ("def f(x): return K * x[0]", "the code of f in model.py"),
    "second lambda of a line": ("g, f = lambda x: 1, lambda x: K", "<lambda>"),
    "global": ("E = K\nf = lambda x: E * x[0]", "the value of E"),
    "closure": ("f = (lambda k: lambda x: k * x[0])(K)", "the value of k"),
    "default": ("def f(x, *, k=K): return k", "the value of k"),
    "partial": ("f = functools.partial(lambda x, k: k, k=K)", "function"),
    "array": ("A = np.r_[np.zeros(10**4), K * 1e-9]\nf = lambda x: A.sum()", "the value of A"),
    "key": ("P = {'E': K}\ndef f(x):\n    P['load'] = x[0]\n    return len(P)", "P['E']"),
    "updated dict": ("P = {'E': K}\ndef f(x):\n    P.update(a=x)\n    return len(P)", "P['E']"),
    "modified array": ("A = np.ones(K)\ndef f(x):\n    A[0] = x[0]\n    return A.sum()", "of A"),
    "argument": ("args = argparse.Namespace(k=K)\nf = lambda x: args.k", "args.k"),
    "cached helper": ("@functools.cache\ndef g(): return K\nf = lambda x: g()", "code of g"),
    "vectorize": ("g = np.vectorize(lambda a: K)\nf = lambda x: g(x)", "<lambda>"),
    "callable": (
        "@dataclasses.dataclass(slots=True)\nclass M:\n    k: int\n"
        "    def set_k(self, k): self.k = k\n    def __call__(self, x): return self.k\nf = M(K)",
        ".k",
    ),
    "property": (
        "class M:\n    @property\n    def k(self): return K\n    def g(self, x): return self.k\n"
        "f = M().g",
        "the code of M.k",
    ),
    "class attribute": ("class M:\n    k = K\nf = lambda x: M().k", "M.k"),
    "super": (
        "class A:\n    def g(self, x): return K\n"
        "class B(A):\n    def g(self, x): return super().g(x)\nf = B().g",
        "the code of A.g",
    ),
    "subclass": (
        "class S(Simulator):\n    def evaluate(self, x, task): return self.k * x\n"
        "f = S(inputs={'a': (0, 1)})\nf.k = K",
        "self.k",
    ),
    "library object": (
        "from scipy.interpolate import CubicSpline\ng = CubicSpline([0, 1], [0, K])\n"
        "f = lambda x: g(x)",
        "the value of g",
    ),
    "module": ("import helpers\nf = lambda x: helpers.g()", "helpers.E"),
    "imported function": ("from helpers import g\nf = lambda x: g()", "helpers.E"),
    "getattr": ("import helpers\nf = lambda x: getattr(helpers, 'E')", "helpers.E"),
    "lazy import": ("def f(x):\n    import helpers\n    return helpers.g()", "helpers.py"),
    "data": (
        "DATA = Path(__file__).with_name('e.txt')\nDATA.write_text('K')\n"
        "f = lambda x: np.loadtxt(DATA)",
        "the file e.txt",
    ),
    "joined path": (
        "HERE = Path(__file__).parent\n(HERE / 'data').mkdir()\n"
        "(HERE / 'data/e.txt').write_text('K')\nf = lambda x: np.loadtxt(HERE / 'data' / 'e.txt')",
        "the file e.txt",
    ),
    "factorisation": (
        "from scipy.sparse import csc_array, linalg\nlu = linalg.splu(csc_array([[K.0]]))\n"
        "f = lambda x: lu.solve(x)",
        "lu.U",
    ),
    "no source": ("exec('E = K\\ndef f(x): return E')", "the value of E"),
    "name of a timer": ("t = time.time()\nfor t in [K]: f = lambda x: t", "the value of t"),
}


@pytest.mark.parametrize(("source", "expected"), CHANGES.values(), ids=CHANGES)
def test_changed_constant_is_reported_and_moved_copy_is_unchanged(load_script, source, expected):
    helpers = "E = K\ndef g(): return E\n"
    first, copy, changed = (
        compute_fingerprint(load_script(source.replace("K", k), helpers.replace("K", k)))
        for k in ("200", "200", "300")
    )
    assert list_changes(first, copy) == []
    assert expected in " ".join(list_changes(first, changed))


NON_CHANGES = {
    "layout": (
        "def f(x):\n    return max(x[0], 2e3) if x[0] else 'a'",
        'def g(): pass\n\n\ndef f(x: list) -> float:\n    """Text."""\n    # Text.\n'
        "    return (\n        max(\n            x[0],\n            2000.0,\n        )\n"
        '        if x[0]\n        else "a"\n    )',
    ),
    "other settings": tuple(
        f"args = argparse.Namespace(k=1, workers={n})\nC = {{'E': 2, 'budget': {n}}}\n"
        "f = lambda x: args.k * C['E']"
        for n in (1, 2)
    ),
    "values of a process": 2
    * (
        "START = time.time()\nWORK = Path(tempfile.gettempdir()) / f'run{time.time_ns()}'\n"
        "HERE = Path(__file__).parent\nDECK = str(HERE / 'deck')\nlog = logging.getLogger()\n"
        "rng = np.random.default_rng()\n"
        "f = lambda x: (START, WORK, HERE, DECK, log, rng, __file__)",
    ),
    "timer of an object": 2
    * (
        "class M:\n    def __init__(self): self.started = time.perf_counter()\n"
        "    def __call__(self, x): return self.started\nf = M()",
    ),
    "rounding": tuple(
        f"A = np.full(9, {k})\nE = {k}\nf = lambda x: A * E" for k in (0.3, 0.1 + 0.2)
    ),
}


@pytest.mark.parametrize(("first", "second"), NON_CHANGES.values(), ids=NON_CHANGES)
def test_irrelevant_edit_is_not_a_change(load_script, first, second):
    before, after = (compute_fingerprint(load_script(source)) for source in (first, second))
    assert before.keys() == after.keys() and list_changes(before, after) == []


def test_counters_and_caches_are_ignored(load_script):
    f = load_script(
        "count, calls, cache, mesh = 0, [], {}, None\n"
        "class Solver:\n    load = 0\n    def solve(self): return self.load\n"
        "solver = Solver()\n"
        "def f(x):\n    global count, mesh\n    count += 1\n    calls.append(x)\n"
        "    mesh = mesh or [1]\n    solver.load = cache[x[0]] = x[0]\n"
        "    return solver.solve() + len(calls) + len(cache)"
    )
    before = compute_fingerprint(f)
    f([0.5])
    assert list_changes(before, compute_fingerprint(f)) == []


@pytest.mark.parametrize(
    "source",
    [
        "p = np.array([0.0, K])\ndef f(x):\n    p[0] = x[0]\n    return p.sum()",
        "import pandas\np = pandas.DataFrame({'e': [K]})\n"
        "def f(x):\n    p['t'] = x[0]\n    return p.sum()",
        "from scipy.integrate import ode\np = ode(lambda t, y, k: -k * y).set_f_params(K)\n"
        "def f(x):\n    p.t = x[0]\n    return p.f_params",
    ],
    ids=["vector", "table", "solver"],
)
def test_unmodified_members_of_mutated_object_are_compared(load_script, source):
    function = load_script(source.replace("K", "200"))
    before = compute_fingerprint(function)
    function([0.5])
    assert list_changes(before, compute_fingerprint(function)) == []
    changes = list_changes(before, compute_fingerprint(load_script(source.replace("K", "300"))))
    assert any(label.startswith("the value of p") for label in changes)


ORDER_IS_IRRELEVANT = [
    "return len(NAMES) * ('a' in NAMES)",
    "return W[sorted(NAMES)[0]]",
    "return sum(W[name] * np.sin(x[0]) for name in NAMES if name != 'b')",
    "terms = np.array([weigh(name, x) for name in NAMES]); return np.mean(terms) + max(terms)",
    "terms = {name: W[name] for name in NAMES}; return terms['a'] / sum(terms.values())",
    "y = 0.0\n    for name in NAMES:\n        w = W[name]\n        y += w * x[0]\n    return y",
    "return sum(WEIGHTS) * np.max(VECTOR)",
]
ORDER_IS_RELEVANT = [
    "return len(NAMES) * W[NAMES[0]]",
    "return sum(W[name] * value for name, value in zip(NAMES, x))",
    "return len(NAMES) * W[TABLE['names'][0]]",
    "return W[max(NAMES, key=len)]",
    "state = []; return sum(count(state) * W[name] for name in NAMES)",
    "terms = {name: W[name] for name in NAMES}; return list(terms.values())[0]",
    "terms = {len(name): W[name] for name in NAMES}; return terms[1]",
    "terms = np.array(WEIGHTS); terms *= [1, 2, 3]; return sum(terms)",
    "y = 1\n    for name in NAMES: y += y * W[name] + 1\n    return y",
    "y = 1\n    for name in NAMES: y += W[name]; y *= 2\n    return y",
    "y = ''\n    for name in NAMES: y += name\n    return ord(y[0])",
    "y = 0\n    for name in NAMES: y += 1\n    return y * W[name]",
    "y = w = 0\n    for name in NAMES: y += w * W[name]**2; w = W[name]\n    return y",
    "y = 0\n    for name in NAMES:\n        y += W[name]\n        break\n    return y",
    "y = 0\n    for name in NAMES:\n        y += W[name]\n"
    "        if name == 'a': y = 0\n    return y",
]


@pytest.mark.parametrize("body", ORDER_IS_IRRELEVANT + ORDER_IS_RELEVANT)
def test_a_permuted_list_is_a_change_only_if_the_result_changes(load_script, body):
    source = (
        "W = dict(a=1, b=3, c=8, d=9)\nTABLE = {'names': NAMES}\n"
        "WEIGHTS = [W[name] for name in NAMES]\nVECTOR = np.array(WEIGHTS)\n"
        "def weigh(name, x): return W[name] * x[0]\n"
        "def count(state): return state.append(1) or len(state)\n"
        f"def f(x):\n    {body}"
    )
    results, fingerprints = [], []
    for names in ("abc", "cba", "abd"):
        function = load_script(f"NAMES = list({names!r})\n{source}")
        fingerprints.append(compute_fingerprint(function))
        results.append(function([0.5, 0.25, 2.0]))
    is_changed = not np.isclose(results[0], results[1])
    assert is_changed == (body in ORDER_IS_RELEVANT) == bool(list_changes(*fingerprints[:2]))
    assert list_changes(fingerprints[0], fingerprints[2])


@pytest.mark.parametrize(
    ("body", "old", "new", "is_change"),
    [
        ("total = 2 * x[0]; return {'y': total, 'z': np.pi}", "total", "y", False),
        ("return [item * x[0] for item in (1, 2)]", "item", "factor", False),
        ("total = x[0]; return (lambda t: t * total)(2)", "total", "load", False),
        ("return 2 * x[0]", "x", "point", False),
        ("total = x[0]; return total * E", "total", "E", True),
        ("total = 1; other = 2; return total - other", "total", "other", True),
        ("total = x[0]; return (lambda t: t * total)(2)", "total", "t", True),
        ("total = x[0]; return locals().get('to' + 'tal', 0)", "total", "y", True),
        ("global total; total = x[0]; return E", "total", "E", True),
        ("return (lambda a, total=0, **_: total)(0, **{'to' + 'tal': 1})", "total", "y", True),
    ],
)
def test_a_renamed_variable_is_a_change_only_if_its_name_matters(
    load_script, body, old, new, is_change
):
    source = f"E = 3\ndef f(x):\n    {body}"
    for script, helpers in (("SOURCE", ""), ("def f(x): import helpers", "SOURCE")):
        before, after = (
            compute_fingerprint(
                load_script(script.replace("SOURCE", text), helpers.replace("SOURCE", text))
            )
            for text in (source, source.replace(old, new))
        )
        assert bool(list_changes(before, after)) == is_change


@pytest.fixture
def library(tmp_path, monkeypatch):
    """The file of `somelib`, laid out as by `pip install --target`."""
    target = tmp_path / "target"
    (target / "somelib-1.0.dist-info").mkdir(parents=True)
    (target / "somelib-1.0.dist-info" / "RECORD").write_text("somelib.py,,\n")
    (target / "somelib.py").write_text(LIBRARY)
    monkeypatch.syspath_prepend(target)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield target / "somelib.py"
    sys.modules.pop("somelib", None)


LIBRARY = """
TOLERANCE, OPTIONS, WORK = 1, {"order": 1}, None
def solve(): return TOLERANCE * OPTIONS["order"]
class Context:
    digits = property(lambda self: self.bits // 4, lambda self, n: setattr(self, "bits", 4 * n))
context = Context()
context.digits = 15
class Compiled:
    def __init__(self, k): self.state = bytearray([0, k // 100])
    def step(self): self.state[0] += 1
    def __getstate__(self): return bytes(self.state)
class Unpicklable(Compiled):
    def __getstate__(self): raise TypeError
"""


def compute_fresh_fingerprint(load_script, source, helpers=""):
    """Compute the fingerprint as a new process would, with the libraries' default values."""
    sys.modules.pop("somelib", None)
    return compute_fingerprint(load_script(f"import somelib\n{source}", helpers))


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("somelib.TOLERANCE = K", "somelib.TOLERANCE"),
        ("import somelib as lib\nsetattr(lib, 'TOLERANCE', K)", "somelib.TOLERANCE"),
        ("def main(): somelib.OPTIONS['order'] = K\nmain()", "somelib.OPTIONS['order']"),
        ("somelib.OPTIONS.update(order=K)", "somelib.OPTIONS['order']"),
        ("from somelib import context\ncontext.digits = K", "somelib.context.digits"),
        ("import helpers", "somelib.TOLERANCE"),
    ],
)
def test_library_variable_set_by_script_is_compared(load_script, library, statement, expected):
    source = f"{statement}\nsomelib.WORK = time.time_ns()\nf = lambda x: somelib.solve()"
    helpers = "import somelib\nsomelib.TOLERANCE = K"
    first, same, changed = (
        compute_fresh_fingerprint(
            load_script,
            source.replace("K\n", f"{k}\n").replace("K)", f"{k})"),
            helpers.replace("K", k),
        )
        for k in ("200", "200", "300")
    )
    assert list_changes(first, same) == []
    assert list_changes(first, changed) == [f"the value of {expected}"]
    assert list_changes(
        first, compute_fresh_fingerprint(load_script, source.removeprefix(statement))
    )


def test_library_variable_set_by_runs_is_ignored(load_script, library):
    function = load_script("import somelib\ndef f(x): somelib.TOLERANCE = x[0]")
    before = compute_fingerprint(function)
    function([0.5])
    assert list_changes(before, compute_fingerprint(function)) == []


@pytest.mark.parametrize("is_installed", [True, False])
def test_upgrade_in_pip_target_directory_is_ignored(load_script, library, is_installed):
    if not is_installed:
        (library.parent / "somelib-1.0.dist-info" / "RECORD").unlink()
    before = compute_fresh_fingerprint(load_script, "f = lambda x: somelib.solve()")
    library.write_text(LIBRARY.replace("return TOLERANCE", "return 1.0 * TOLERANCE"))
    after = compute_fresh_fingerprint(load_script, "f = lambda x: somelib.solve()")
    assert list_changes(before, after) == (
        [] if is_installed else ["the code of solve in somelib.py"]
    )


MODIFIED_BY_RUNS = {
    "matrix": "k = K\nA = np.eye(2) * k\ndef f(x):\n    A[0, 1] += x[0]\n    return A.sum()",
    "closure": "def create(k):\n    A = np.eye(2) * k\n"
    "    def f(x): A[0, 1] += x[0]; return A.sum()\n    return f\nf = create(K)",
    "attribute": "class M:\n    def __init__(self, k): self.A = np.eye(2) * k\n"
    "    def __call__(self, x): self.A[0, 1] += x[0]; return self.A.sum()\nf = M(K)",
    "by a library": "A = np.ones((2, 2)) * K\ndef f(x): np.fill_diagonal(A, x[0]); return A.sum()",
    "rebound": "k = K\nA = np.eye(2) * k\ndef f(x):\n    global A\n    A = A + x[0]",
    "nested lists": "A = (lambda k: [[k, 0]])(K)\ndef f(x): A[0][1] = x[0]; return np.sum(A)",
    "sparse": "from scipy.sparse import csr_array\nA = csr_array([[K.0, 1]])\n"
    "def f(x): A[0, 1] = x[0]; return A.sum()",
    "uninitialised": "k = K\nA = np.empty((2, 2))\nA[0] = k\n"
    "def f(x): A[1, :] = x[0]; return A.sum()",
    "random start": "A = K + np.random.rand(2, 2)\ndef f(x): A[0, 0] = x[0]; return A.sum()",
    "compiled": "import somelib\nsolver = somelib.Compiled(K)\nf = lambda x: solver.step()",
    "unpicklable": "import somelib\nk = K\nif k:\n    solver = somelib.Unpicklable(k)\n"
    "f = lambda x: solver.step()",
}


@pytest.mark.parametrize("source", MODIFIED_BY_RUNS.values(), ids=MODIFIED_BY_RUNS)
def test_initial_value_of_mutated_object_is_compared(load_script, library, tmp_path, source):
    def load_simulator(k):
        return FunctionSimulator(load_script(source.replace("K", k)), inputs={"a": (0, 1)})

    def compare(simulator):
        return list_changes(stored, compute_fingerprint(simulator))

    simulator, records = load_simulator("200"), []
    check = SimulatorCheck(simulator, (), results_unchanged=False)
    state = SimpleNamespace(fingerprint=compute_fingerprint(simulator))
    simulator._function([0.5])
    check.record_side_effects(SimpleNamespace(state=state, write=records.append))
    stored = records[0].parts if records else state.fingerprint
    simulator._function([0.25])
    assert compare(simulator) == compare(load_simulator("200")) == []
    assert compare(load_simulator("300"))


def test_open_hdf5_file_is_compared_by_content(load_script, tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "material.h5"
    source = f"import h5py\ndata = h5py.File({str(path)!r})\nf = lambda x: data['E'][0]"

    def describe_script(modulus=None):
        if modulus:
            with h5py.File(path, "w") as file:
                file["E"] = [modulus]
        function = load_script(source)
        with function.__globals__["data"]:
            return compute_fingerprint(function)

    before = describe_script(200.0)
    assert list_changes(before, describe_script()) == []
    assert list_changes(before, describe_script(300.0)) == ["the file material.h5"]


def test_loaded_code_is_distinguished_from_edited_source(load_script):
    f = load_script("def f(x): return 200")
    original, path = compute_fingerprint(f), Path(f.__code__.co_filename)
    path.write_text("# Text.\n" + path.read_text())
    assert list_changes(original, compute_fingerprint(f)) == []
    path.write_text(path.read_text().replace("200", "300"))
    stale, reloaded = compute_fingerprint(f), compute_fingerprint(runpy.run_path(str(path))["f"])
    assert list_changes(original, stale) and list_changes(stale, reloaded)


def test_the_digests_are_pinned_and_do_not_depend_on_the_process(tmp_path):
    """A stored campaign would be refused if a release or a Python changed them."""
    (tmp_path / "script.py").write_text(
        "from redouble import FunctionSimulator\n"
        "from redouble.simulators.introspection.fingerprint import find_dependencies\n"
        "NAMES = {'steel', 'brass', 'zinc', 'lead'}\n"
        "def f(x): return [2.5 * x[0] for name in NAMES if name in {'zinc', 'lead'}][0]\n"
        "parts = find_dependencies(FunctionSimulator(f, inputs={'a': (0, 1)})).fingerprint\n"
        "print(*parts['function'].digests, *parts['NAMES'].digests)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    output = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment)
    assert output.split() == [b"592874c554930fbe", b"3c24dff011c7720b", b"700a948a43765efb"]


REDOUBLE_PREAMBLE = """
import redouble, umbridge
from redouble import *
INPUTS = {"a": (0, 1)}
class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config): return [[1.0]]
"""
SUBCLASS = "class S({}): pass\ns = S({}, inputs=INPUTS)\nf = lambda x: s.evaluate(x, 'default')"
OWNER = "s.evaluate#1#"  # the part that lists the attributes of `s`
STORED_DIGESTS = {
    "classes and functions": (
        "N = [Curve, EvaluationError, load, SobolDesign, Campaign, load_result]\nf = lambda x: N",
        {"N": "44b03bcf2f5ed682"},
    ),
    "instances": (
        "N = [Curve('u', size=3), Inputs(INPUTS).to_unit, Resources()]\nf = lambda x: N",
        {"N": "987aba123873075b"},
    ),
    "built-in problems": (
        "N = [load(n) for n in ('rosenbrock', 'ackley', 'borehole', 'elliptic', 'cookie')]\n"
        "f = lambda x: N",
        {"N": "3a5ec076935a9236"},
    ),
    "module of a wheel": ("f = lambda x: redouble.load", {"redouble": "2863c6259a6ad0f0"}),
    "editable module": ("f = lambda x: redouble.load", {"redouble": "df78b17cb2ed3288"}),
    "function subclass": (
        SUBCLASS.format("FunctionSimulator", "lambda x: 1"),
        {OWNER: "878f23141f495df5"},
    ),
    "executable subclass": (
        SUBCLASS.format("ExecutableSimulator", "['echo', '{{a}}'], outputs=['y']"),
        {
            OWNER: "d6a8747f91803adf",
            f"{OWNER}._sources['y']": "1b5562562e8381db",
            f"{OWNER}._steps": "43ed317ae3ccc28e",
        },
    ),
    "UM-Bridge subclass": (
        SUBCLASS.format("UMBridgeSimulator", "Model('m')"),
        {OWNER: "d682b807cdac022b", f"{OWNER}._local": "cc83a3c9ac5a111b"},
    ),
}


@pytest.mark.parametrize(("source", "expected"), STORED_DIGESTS.values(), ids=STORED_DIGESTS)
def test_references_to_redouble_keep_their_stored_digests(load_script, source, expected):
    """They include the names of Redouble's packages, classes and simulators' attributes."""
    fingerprint = compute_fingerprint(load_script(REDOUBLE_PREAMBLE + source))
    for name, digest in expected.items():
        assert digest in fingerprint[name].digests


@pytest.mark.parametrize("package", ["gp", "simulators", "orchestrator", "experiments"])
def test_user_package_named_like_a_subpackage_is_user_code(tmp_path, monkeypatch, package):
    source = (
        "from redouble import Simulator\nclass Solver:\n    def __init__(self): self.k = K\n"
        "solver = Solver()\nclass S(Simulator):\n    def evaluate(self, x, task): return solver.k"
    )

    def compute_package_fingerprint(k):
        (directory := tmp_path / k / package).mkdir(parents=True)
        (directory / "__init__.py").touch()
        (directory / "solver.py").write_text(source.replace("K", k))
        monkeypatch.syspath_prepend(directory.parent)
        with patch.dict(sys.modules):
            sys.modules.pop(package, None)
            return compute_fingerprint(import_module(f"{package}.solver").S(inputs={"a": (0, 1)}))

    before, after = map(compute_package_fingerprint, ("200", "300"))
    assert list_changes(before, after) == ["the value of solver.k"]


VALUES = st.recursive(
    st.integers()
    | st.text("abc")
    | st.none()
    | st.floats(-1e3, 1e3).map(lambda x: round(x, 3) + 0.0),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abc"), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(VALUES, VALUES)
def test_unequal_constants_are_a_change(first, second):
    def create_function(value):
        return lambda x: value

    before, same, after = (
        compute_fingerprint(create_function(value)) for value in (first, eval(repr(first)), second)
    )
    assert not list_changes(before, same)
    assert first == second or list_changes(before, after)


FILES = {
    "deck.inp": "** Title\n*ELASTIC\n200\n{{a}}\n*INCLUDE,INPUT={{base}}/steel.inc\n",
    "steel.inc": "7800\n",
    "run.sh": "#!/bin/sh\npython3 $(dirname $0)/solver.py\n",
    "solver.py": "import material\nprint(material.E * 2)\n",
    "material.py": "E = 1\n",
    "mesh.dat": "1 2 3\n",
}


def describe_executable(directory, edits=None, command=("sh", "run.sh", "--fast"), **options):
    directory.mkdir()
    for name, text in (FILES | (edits or {})).items():
        (directory / name).write_text(text)
    options = {"environment": {"MODE": "linear", "LICENSE_KEY": directory.name}} | options
    simulator = ExecutableSimulator(
        command,
        inputs={"a": (0, 1)},
        outputs=["y"],
        templates=["deck.inp"],
        files=["mesh.dat"],
        base=directory,
        **options,
    )
    return compute_fingerprint(simulator)


@pytest.mark.parametrize("name", FILES)
def test_edit_of_any_executable_file_is_reported(tmp_path, name):
    before = describe_executable(tmp_path / "first")
    after = describe_executable(tmp_path / "second", {name: FILES[name] + "E=7\n"})
    (change,) = list_changes(before, after)
    assert change.endswith(name)


def test_comments_a_new_key_and_a_move_do_not_change_an_executable(tmp_path):
    before = describe_executable(tmp_path / "first")
    edits = {
        "deck.inp": "** Another title\r\n*ELASTIC  \r\n200\r\n\r\n{{a}}\r\n"
        "*INCLUDE,INPUT={{base}}/steel.inc",
        "run.sh": "#!/bin/sh\n#comment\n  python3 $(dirname $0)/solver.py  # comment\n",
        "solver.py": '"""Text."""\nimport material\n\nprint(material.E*2)  # comment\n',
    }
    assert list_changes(before, describe_executable(tmp_path / "second", edits)) == []
    changed = describe_executable(
        tmp_path / "third", {}, ["sh", "run.sh"], environment={"MODE": "x"}
    )
    assert list_changes(before, changed) == ["the command", "the environment"]


def test_generators_are_found_unless_only_a_cached_set_up_uses_them(load_script):
    f = load_script(
        "noise, mesh = np.random.default_rng(1), np.random.default_rng(2)\n"
        "@functools.cache\ndef build_mesh(): return mesh.random()\n"
        "f = lambda x: build_mesh() + noise.normal()"
    )
    simulator = FunctionSimulator(f, inputs={"a": (0, 1)})
    (generator,) = find_dependencies(simulator, is_hashed=False).random_generators
    assert generator.random() == np.random.default_rng(1).random()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("dict(zip(P, x))['a']", ["the order of P"]),
        ("x @ np.array(list(P.values()))", ["the order of P"]),
        ("sum(P.values()) * x[0]", []),
    ],
)
def test_dict_order_is_compared_if_matched_by_position(load_script, expression, expected):
    before, after = (
        compute_fingerprint(load_script(f"P = {items}\ndef f(x): return {expression}"))
        for items in ({"a": 1, "b": 2}, {"b": 2, "a": 1})
    )
    assert list_changes(before, after) == expected
