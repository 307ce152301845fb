import sys
import tomllib
from unittest.mock import patch

import pytest

from redouble import Resources, SetupError
from redouble.simulators.spec import build_simulator

INPUTS = "\n[inputs]\na = [0, 1]\n"
EXTERNAL = f'{INPUTS}[simulator]\nkind = "external"\n'
BUILTIN = '[simulator]\nkind = "builtin"\nproblem = "borehole"\n'
PYTHON = f'{INPUTS}[simulator]\nkind = "python"\n'
ECHO = f'{INPUTS}[simulator]\nkind = "executable"\ncommand = ["echo", "{{{{a}}}}", 2]\n'


@pytest.fixture
def build_from_toml(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda text, base=tmp_path: build_simulator(tomllib.loads(text), base)


def test_tasks_keep_order_costs_and_resources(build_from_toml):
    simulator = build_from_toml(
        ECHO
        + """outputs = ["same", "two"]
        [tasks.zeta]
        cost = 1
        [tasks.alpha]
        cost = 8
        cpus = 4
        memory = "1.5 GiB"
        resources = { licence = 1 }
        """
    )
    assert (simulator.tasks, simulator.costs) == (("zeta", "alpha"), (1, 8))
    request = Resources(cpus=4, memory=3 * 2**29, custom={"licence": 1})
    assert simulator.resources == {"alpha": request}
    assert simulator.evaluate([[0.25]], "alpha").tolist() == [[0.25, 2]]


def test_builtin_costs_can_be_overridden(build_from_toml):
    assert build_from_toml(BUILTIN + "[tasks.high]\ncost = 99").costs == (1, 99)


def test_python_file_can_import_sibling_modules(build_from_toml, tmp_path):
    (tmp_path / "spec_helper.py").write_text("FACTOR = 3")
    (tmp_path / "spec_model.py").write_text(
        "import numpy, spec_helper\ndef f(x, task): return spec_helper.FACTOR * x[0]"
    )
    simulator = build_from_toml(PYTHON + 'function = "spec_model.py:f"')
    assert simulator.evaluate([[2]], "default").tolist() == [[6]]
    assert [module.__name__ for module in simulator.local_modules()] == ["spec_model"]


def test_two_campaigns_may_use_the_same_file_name(build_from_toml, tmp_path):
    for constant in (1, 2):
        (directory := tmp_path / str(constant)).mkdir()
        (directory / "same_name.py").write_text(f"def f(x): return {constant}")
        simulator = build_from_toml(PYTHON + 'function = "same_name.py:f"', directory)
        assert simulator.evaluate([[0]], "default")[0, 0] == constant


@pytest.mark.parametrize("name", ["gp", "simulators", "orchestrator", "experiments"])
def test_python_file_may_have_the_name_of_a_subpackage(build_from_toml, tmp_path, name):
    (tmp_path / f"{name}.py").write_text("def f(x): return 3 * x[0]")
    with patch.dict(sys.modules):
        sys.modules.pop(name, None)
        simulator = build_from_toml(PYTHON + f'function = "{name}.py:f"')
        assert simulator.evaluate([[2]], "default").tolist() == [[6]]
        assert [module.__name__ for module in simulator.local_modules()] == [name]


def test_installed_module_is_not_pickled_by_value(build_from_toml):
    simulator = build_from_toml(PYTHON + 'function = "statistics:mean"')
    assert simulator.evaluate([[0.5]], "default").tolist() == [[0.5]]
    assert simulator.local_modules() == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"needs a \[simulator\]"),
        ('[simulator]\nkind = "exectuable"', "Did you mean 'executable'"),
        ('[simulator]\nkind = "external"', r"needs an \[inputs\]"),
        (EXTERNAL + 'output = ["y"]', "Did you mean 'outputs'"),
        (EXTERNAL + "[tasks.a]\ncots = 1", r"'cots' in \[tasks.a\]. Did you mean 'cost'"),
        (EXTERNAL + "[tasks.a]\ncost = -1", "Bad value -1 for 'cost'"),
        (EXTERNAL + "[tasks.a]\ncost = 1\n[tasks.b]", "'b' has no cost"),
        (EXTERNAL + "[tasks.m0.5]\ncost = 1", "needs quotes"),
        (EXTERNAL + "[tasks]\na = 1", "must be a table"),
        (EXTERNAL + "[[tasks]]\nname = 'a'", "task name must be"),
        (ECHO, "needs the key 'outputs'"),
        (ECHO + 'outputs = "y"\n[tasks.a]\nmemory = 4', "needs a unit"),
        (ECHO + 'outputs = "y"\n[tasks.a]\nconfig = {}', "Unknown key 'config'"),
        (ECHO + "outputs = { y = { colum = 1 } }", "'colum' in output 'y'"),
        (BUILTIN + INPUTS, "its own inputs"),
        (BUILTIN + "[tasks.fine]", "Unknown task 'fine'"),
        (PYTHON + 'function = "absent.py:f"', "absent.py does not exist"),
        (PYTHON + 'function = "broken.py"', "FILE.py:NAME"),
        (PYTHON + 'function = "broken.py:f"', "line 2 of .*ZeroDivisionError"),
        (PYTHON + 'function = "statistics:meen"', "Did you mean 'mean'"),
        (PYTHON + 'function = "json.py:f"', "Rename the file"),
        (PYTHON + 'function = "redouble.py:f"', "Rename the file"),
    ],
)
def test_invalid_file_raises_descriptive_error(build_from_toml, tmp_path, text, message):
    (tmp_path / "broken.py").write_text("\n1 / 0")
    (tmp_path / "json.py").touch()
    (tmp_path / "redouble.py").touch()
    with pytest.raises(SetupError, match=message):
        build_from_toml(text)


@pytest.mark.parametrize(
    "outputs",
    [
        'outputs = ["p", { name = "u", at = { low = 0, high = 1, count = 3 } }]',
        "outputs = { p = {}, u = { at = [0, 0.5, 1] } }",
    ],
)
def test_file_can_declare_curves_and_discrete_inputs(tmp_path, outputs):
    text = f"""
    simulator = {{ kind = "external", {outputs} }}
    inputs = {{ n = {{ distribution = "integer", low = 2, high = 6 }}, metal = ["steel", "brass"] }}
    """
    simulator = build_simulator(tomllib.loads(text), tmp_path)
    assert simulator.outputs == ("p", "u[0]", "u[0.5]", "u[1]")
    assert (simulator.inputs.integers, simulator.inputs.categories) == ({0: 5}, {1: 2})
