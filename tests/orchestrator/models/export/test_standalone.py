"""An exported file predicts as its surrogate does, with NumPy alone."""

import ast
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import Select

from redouble import (
    Campaign,
    CampaignError,
    DenseMTGP,
    FastMTGP,
    FunctionSimulator,
    Inputs,
    SmoothMTGP,
    SobolDesign,
    Surrogate,
    load_result,
)
from redouble.gp.multioutput.model import ReducedMTGP
from redouble.gp.tracing import NotExportableError
from redouble.orchestrator.models.export import standalone
from redouble.orchestrator.models.export.coordinates import UnitPoints
from redouble.orchestrator.models.export.inlining import build_standalone_source
from redouble.orchestrator.models.export.portable import trace_prediction
from redouble.orchestrator.models.export.predictor import Predictor
from redouble.orchestrator.models.export.program import Program
from redouble.orchestrator.report import explorer
from support.browser import needs_chromium
from support.commands import run_cli
from support.containers import CONTAINERS
from support.sliders import assert_explorer_matches, open_explorer
from support.surrogates import FIXTURES, NAMES, assert_agrees, get_surrogate

CAMPAIGN_OPTIONS = {"workers": 0, "tracking": False, "progress": False, "max_rounds": 1}
ISOLATED_SCRIPT = """
import importlib.util, pickle, sys, warnings
warnings.filterwarnings("ignore", ".*expected to fail")
sys.path += [".", "libraries"]
assert not any(map(importlib.util.find_spec, ["redouble", "orchestrator", "gp", "scipy", "pandas"]))
import drag
x = pickle.load(sys.stdin.buffer)
results = {
    (task, name): tuple(result)
    for task in drag.DESCRIPTION["tasks"]
    for name, result in drag.predict_all(x, task, level=0.9).items()
}
pickle.dump(results, sys.stdout.buffer)
"""


def export_module(surrogate, directory, **options):
    surrogate.export(directory / "drag.py", **options)
    return SimpleNamespace(**runpy.run_path(directory / "drag.py"))


def run_with_numpy_alone(directory, x):
    ast.parse((directory / "drag.py").read_text(), feature_version=(3, 8))
    (directory / "libraries").mkdir()
    for path in Path(np.__file__).parent.parent.glob("numpy*"):
        (directory / "libraries" / path.name).symlink_to(path)
    command = [sys.executable, "-I", "-S", "-W", "error", "-c", ISOLATED_SCRIPT]
    process = subprocess.run(command, input=pickle.dumps(x), cwd=directory, capture_output=True)
    assert process.returncode == 0, process.stderr.decode()
    return pickle.loads(process.stdout)


@pytest.mark.filterwarnings("ignore:.*expected to fail")
@pytest.mark.parametrize("name", NAMES)
def test_export_matches_surrogate_without_redouble(name, tmp_path):
    surrogate = get_surrogate(name)
    surrogate.export(tmp_path / "drag.py")
    inputs = surrogate.inputs
    u = np.random.default_rng(1).random((1100, len(inputs)))
    u[0], u[1:9] = 0.5, surrogate.data.points[-1][:8]
    x = inputs.decode(inputs.from_unit(u))
    actual = run_with_numpy_alone(tmp_path, x)
    assert sum(result[0].size for result in actual.values()) == 1100 * len(surrogate.outputs) * len(
        surrogate.tasks
    )
    for (task, output), result in actual.items():
        assert_agrees(result[:3], surrogate.predict(x, task, output=output), 0.9)
        assert not result[3].any()
    assert (tmp_path / "drag.py").stat().st_size < (200_000 if name == "moving" else 100_000)


@pytest.mark.quick_cases("two tasks", "paper", "discrete", "distributions", "kink", "moving")
@needs_chromium
@pytest.mark.parametrize("name", NAMES)
def test_browser_matches_surrogate_as_sliders_move(name, browser, tmp_path):
    """This follows the previous test, so that both share each process's cached surrogates."""
    surrogate = get_surrogate(name)
    page = tmp_path / "page.html"
    page.write_text('<meta charset="utf-8">' + explorer.render_explorer(surrogate), "utf-8")
    section = open_explorer(browser, page)
    before = assert_explorer_matches(browser, section, surrogate)
    for slider in section.find_elements("css selector", "[type=range]"):
        slider.send_keys(Keys.HOME, Keys.PAGE_UP, Keys.PAGE_UP)
    assert assert_explorer_matches(browser, section, surrogate) != before
    if len(surrogate.tasks) > 1:
        Select(section.find_element("tag name", "select")).select_by_index(0)
        assert_explorer_matches(browser, section, surrogate, surrogate.tasks[0])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("distributions", "log warp"),
        ("kink", "kinks"),
        ("noisy logarithm", "log warp"),
        ("with outlier", "1 lone run"),
        ("nonlinear link", "non-linear link"),
        ("ending", "rescaled to its end"),
        ("moving", "rescaled to its feature"),
        ("cut short", "with its end"),
    ],
)
def test_example_surrogates_have_expected_components(name, message):
    assert message in get_surrogate(name).models.steering_groups[0].outputs.description


def create_points(program, inputs):
    return UnitPoints(program, inputs, np.outer([0, 1], np.ones(len(inputs))))


def build_predictor(program, inputs, results):
    description = {
        "inputs": {name: {"range": [0, 1]} for name in inputs.names},
        "violations": [],
        "outputs": {"y": {}},
        "tasks": list(range(len(results))),
    }
    return Predictor(description, program.serialise([results], [1.0]))


@pytest.mark.parametrize("name", ["fast-member", "varying-noise", "two-members", "wild-run"])
def test_release_0_2_models_can_be_traced(name):
    path = FIXTURES / "release-0.2.0" / "models" / name / "model.npz"
    model = (FastMTGP if name == "fast-member" else SmoothMTGP).load(path)
    inputs, program = Inputs({f"x{j}": (0, 1) for j in range(model.dimension)}), Program()
    points, tasks = create_points(program, inputs), range(model.tasks)
    predictions = [trace_prediction(model, points, task) for task in tasks]
    x = np.random.default_rng(0).random((50, model.dimension))
    for task in tasks:
        actual = build_predictor(program, inputs, predictions).predict(x, task)
        assert_agrees(actual[:3], model.predict(x, task))


@pytest.mark.parametrize("sizes", [(16, 8, 0), (0, 8, 16), (16, 1, 8)], ids=str)
@pytest.mark.parametrize("kind", ["smooth", "paper", "dense", "reduced", "constant"])
def test_traced_predictions_cover_tasks_with_few_runs_or_none(kind, sizes):
    design = SobolDesign(2, 3, seed=0)
    x = [design.points(task, 0, size) for task, size in enumerate(sizes)]
    y = [np.sin(u @ [[3, 2], [1, task]]) * (kind != "constant") + 2 for task, u in enumerate(x)]
    y[int(np.argmax(sizes))][3, 0] = np.nan
    if kind == "reduced":
        model = ReducedMTGP(x, y).outputs.select([0])
    else:
        builders = {"smooth": lambda design: SmoothMTGP(2, 3, design=design), "dense": DenseMTGP}
        model = builders.get(kind, FastMTGP)(design)
        for task, values in enumerate(y):
            model.observe(task, values[:, :1])
    inputs, program = Inputs({"a": (0, 1), "b": (0, 1)}), Program()
    predictions = [
        trace_prediction(model, create_points(program, inputs), task) for task in range(3)
    ]
    probes = np.random.default_rng(0).random((20, 2))
    for task in range(3):
        actual = build_predictor(program, inputs, predictions).predict(probes, task)[:3]
        assert_agrees(actual, model.predict(probes, task).output(0))


def test_converting_a_tracer_to_an_array_is_refused():
    with pytest.raises(NotExportableError, match="cannot be traced"):
        np.asarray(Program().points)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.cauchy(),
        stats.pareto(1.5),
        stats.gamma(0.3),
        stats.beta(0.5, 0.5),
        stats.norm(1e9, 1e-2),
        stats.triang(0.3),
        stats.rv_histogram(([1, 0, 3, 2], [0, 1, 2, 4, 5]), density=True)(),
    ],
    ids=["cauchy", "pareto", "gamma", "beta", "narrow", "triangle", "histogram"],
)
def test_distribution_functions_need_no_scipy(distribution):
    inputs, program = Inputs({"x": distribution}), Program()
    u = create_points(program, inputs)
    x = distribution.ppf(stats.norm.cdf(np.linspace(-5.5, 5.5, 501)))
    actual = build_predictor(program, inputs, [[u, u, u]]).predict(x, 0).mean
    rounding = np.abs(distribution.cdf(x * (1 + 1e-14)) - distribution.cdf(x))
    assert np.all(np.abs(actual - distribution.cdf(x)) < 1e-10 + rounding)


@pytest.fixture(scope="module")
def escaped_surrogate():
    inputs = {'a"""\\': (1, 2), "n'''": range(2, 6), "{m}": ["steel", "'); import os #"]}
    simulator = FunctionSimulator(
        lambda x: [x[0] * x[1] + (x[2] == "steel"), x[0]], inputs=inputs, outputs=["Δp ''' #", "b"]
    )
    x = simulator.inputs.from_unit(np.random.default_rng(0).random((24, 3)))
    y = dict(zip(simulator.outputs, simulator.evaluate(x, "default").T, strict=True))
    return Surrogate.fit(simulator.inputs.decode(x) | y, inputs)


def test_export_escapes_names_and_accepts_common_point_formats(escaped_surrogate, tmp_path):
    drag = export_module(escaped_surrogate, tmp_path)
    assert tuple(drag.DESCRIPTION["inputs"]) == escaped_surrogate.inputs.names
    assert tuple(drag.DESCRIPTION["outputs"]) == escaped_surrogate.outputs
    rows = [[1.5, 3, "steel"], [1.2, 5, "'); import os #"]]
    table = pd.DataFrame(rows, columns=escaped_surrogate.inputs.names)
    for x in (rows, table[table.columns[::-1]], table.to_dict("list"), table.to_records()):
        assert_agrees(drag.predict(x)[:3], escaped_surrogate.predict(table))
    for x in (rows[0], table.iloc[0], table.iloc[0].to_dict()):
        assert_agrees(
            drag.predict(x, output="b")[:3], escaped_surrogate.predict(table[:1], output="b")
        )
    assert drag.predict(table[:0]).mean.shape == (0,)


@pytest.fixture(scope="module")
def reactor():
    rate, metal = np.linspace(1, 2, 12), ["steel", "brass"] * 6
    return Surrogate.fit({"rate [1/s]": rate, "metal": metal, "y": rate**2}, outputs=["y"])


@pytest.fixture(scope="module")
def reactor_predictor(reactor, tmp_path_factory):
    return export_module(reactor, tmp_path_factory.mktemp("reactor"))


@pytest.mark.parametrize("kind", [kind for kind in CONTAINERS if kind != "nullable"])
def test_export_reads_same_containers_as_surrogate(reactor, reactor_predictor, kind):
    frame = pd.DataFrame({"metal": [" STEEL", "Brass"], "rate": [1.5, 1.2], "a": 0, "b": [1, 2]})
    for predict in (reactor.predict, reactor_predictor.predict):
        assert predict(CONTAINERS[kind](frame)).mean == pytest.approx([2.25, 1.44], rel=0.01)


def test_export_and_surrogate_check_heading_units(reactor, reactor_predictor):
    for predict in (reactor.predict, reactor_predictor.predict):
        for heading in ("rate", "Rate", "rate [1/s]", "RATE (1/s)", "rate / 1/s"):
            record = {heading: 1.5, "metal": "Brass", "rate_unit": "1/s"}
            for x in (record, [record], pd.DataFrame([record])):
                assert predict(x).mean == pytest.approx([2.25], rel=0.01)
        for record in ({"rate [1/min]": 1.5}, {"rate": 1.5, "rate_unit": "1/min"}):
            with pytest.raises((CampaignError, ValueError), match=r"in 1/min, but .* in 1/s"):
                predict(record | {"metal": "brass"})


def test_export_has_no_runtime_syntax_newer_than_python_3_8():
    tree = ast.parse(build_standalone_source(Predictor.__module__), feature_version=(3, 8))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    type_checks = [node for node in calls if ast.unparse(node.func) == "isinstance"]
    assert type_checks
    assert not [ast.unparse(node) for node in type_checks if isinstance(node.args[1], ast.BinOp)]
    assert not {"strict"} & {keyword.arg for node in calls for keyword in node.keywords}


@pytest.mark.filterwarnings("ignore:.*outside its range")
def test_points_outside_the_ranges_are_flagged(escaped_surrogate, tmp_path):
    rows = [[2, 5, "steel"], [2.1, 5, "steel"], [1.5, 1, "steel"]]
    actual = export_module(escaped_surrogate, tmp_path).predict(rows)
    assert actual.outside.tolist() == [False, True, True]
    assert np.isnan(actual[:3]).tolist() == [[False, True, True]] * 3
    assert_agrees(actual[:3], escaped_surrogate.predict(rows))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ({"n'''": 3}, {}, "no column for the input"),
        ([1.5, 3], {}, "Expected points of shape"),
        ([np.nan, 3, "steel"], {}, "is nan, masked or missing in point 0"),
        ([1.5, 2.5, "steel"], {}, "whole number"),
        (["wide", 3, "steel"], {}, "table of numbers"),
        ([1.5, 3, "brass"], {}, "'brass' .* Known: steel"),
        ([1.5, 3, "steel"], {"task": "fine"}, "no task 'fine'"),
        ([1.5, 3, "steel"], {"output": "c"}, "no output 'c'"),
        ([1.5, 3, "steel"], {"level": 95}, "between 0 and 1"),
    ],
)
def test_export_rejects_invalid_arguments(escaped_surrogate, tmp_path, x, options, message):
    with pytest.raises(ValueError, match=message):
        export_module(escaped_surrogate, tmp_path).predict(x, **options)


def test_only_an_earlier_export_is_overwritten(escaped_surrogate, tmp_path):
    export_module(escaped_surrogate, tmp_path)
    assert list(export_module(escaped_surrogate, tmp_path, outputs="b").DESCRIPTION["outputs"]) == [
        "b"
    ]
    (simulator := tmp_path / "model.py").write_text(source := "\ndef drag(x): ...\n")
    for path, message in [
        (simulator, "is no exported surrogate"),
        (tmp_path / "drag.npz", "must end in .py"),
        (tmp_path / "nowhere" / "drag.py", "Cannot write"),
    ]:
        with pytest.raises(CampaignError, match=message):
            escaped_surrogate.export(path)
    assert simulator.read_text() == source


@pytest.mark.parametrize(
    ("options", "dependence", "message"),
    [
        pytest.param({"initial_samples": 8192}, [], "8,192 runs", marks=pytest.mark.slow),
        ({"design": "lattice"}, [], "on a lattice"),
        ({}, [("a", "b", 0.5)], "dependent inputs"),
    ],
)
def test_unsupported_model_is_rejected_with_reason(options, dependence, message, tmp_path):
    inputs = Inputs({"a": (0, 1), "b": (0, 1)}, correlations=dependence)
    simulator = FunctionSimulator(lambda x: x.sum(axis=1), inputs=inputs, vectorised=True)
    model = {"kind": "paper", "max_steps": 2}
    result = Campaign(
        simulator, directory=tmp_path / "c", model=model, **CAMPAIGN_OPTIONS, **options
    ).run()
    with pytest.raises(CampaignError, match=f"cannot be exported: .*{message}"):
        result.surrogate.export(tmp_path / "drag.py")
    assert not (tmp_path / "drag.py").exists()


def test_oversized_or_inaccurate_export_is_not_written(escaped_surrogate, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(standalone, "_MAX_MEMORY_MIB", 0)
        with pytest.raises(CampaignError, match=r"MiB of memory.*fewer outputs"):
            escaped_surrogate.export(tmp_path / "drag.py")
    monkeypatch.setattr("redouble.orchestrator.models.export.coordinates.HALF_WIDTH", 1.7)
    with pytest.raises(CampaignError, match="would not reproduce"):
        escaped_surrogate.export(tmp_path / "drag.py")
    assert not list(tmp_path.iterdir())


def test_export_command_writes_predictor(tmp_path):
    directory = shutil.copytree(FIXTURES / "campaign-v2" / "campaign", tmp_path / "campaign")
    surrogate = load_result(directory).surrogate
    outcome = run_cli(
        "export", directory, "-o", tmp_path / "a.py", "--output", surrogate.outputs[0]
    )
    assert outcome.code == 0, outcome.err
    x = surrogate.inputs.from_unit(np.full((1, len(surrogate.inputs)), 0.3))
    assert_agrees(runpy.run_path(tmp_path / "a.py")["predict"](x)[:3], surrogate.predict(x))
    assert "use --out" in run_cli("export", directory, "--output", "a.py").err
