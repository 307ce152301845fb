"""The benchmark of public simulators: its cases, its cache, its arithmetic and its command."""

import shutil
from importlib.util import find_spec

import numpy as np
import pytest

from experiments import real
from experiments.problems import families, public
from experiments.problems.catalogue import HELD_OUT, UnitProblem, load_problem, load_simulator
from experiments.problems.public.study import PublicStudy, Range, StudyOutput
from experiments.real.policy import compute_cost_ratio

STUDIES = {study.name: study for study in public.STUDIES}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    yield
    load_problem.cache_clear()
    load_simulator.cache_clear()


def simulate_spring(stiffness, stretch, cheap):
    force = stiffness * stretch
    return [force if cheap else min(force, 3), force * stretch / 2]


def build_spring_study(run=simulate_spring):
    inputs = {"stiffness": Range(1, 100, log=True), "stretch": Range(0.1, 0.3)}
    return PublicStudy("spring", run, inputs, ("force", "energy"), cost_ratio=4)


@pytest.fixture
def stub_flags(monkeypatch):
    """Flags that select a public simulator, which is replaced by a formula."""
    monkeypatch.setattr(
        public, "build_simulator", lambda name: StudyOutput(build_spring_study(), "force")
    )
    return ["--problems", "CalculiX stress", "--seeds", "1"]


def parse_rows(output):
    cells = [[cell.strip() for cell in line[1:-1].split("|")] for line in output.splitlines()]
    return {label: values for label, *values in cells}


def test_a_third_of_the_simulators_and_of_each_family_are_held_out():
    simulators = list(dict.fromkeys(study.simulator for study in public.STUDIES))
    assert 3 * len(public.HELD_OUT_SIMULATORS) >= len(simulators) >= 8
    assert set(public.HELD_OUT_SIMULATORS) < set(simulators)
    assert {name in HELD_OUT for name in public.WITH_CHEAP_TASK} == {False, True}
    assert [name in HELD_OUT for name in families.NAMES] == [False, False, True] * 6


@pytest.mark.parametrize("name", families.NAMES)
def test_family_member_is_determined_by_name(name):
    x, y = families.build_simulator(name).test_set("fine")
    assert 2 <= x.shape[1] <= 6
    assert 0.3 < y.std() < 10
    np.testing.assert_allclose(
        families.build_simulator(name).evaluate(x[:5], "fine"), y[:5], rtol=1e-12
    )


@pytest.mark.parametrize("kind", ["kink", "jump", "ridge", "ceiling", "runaway", "remeshing"])
def test_only_jumps_and_remeshing_are_discontinuous(kind):
    simulator = families.build_simulator(f"{kind} 1")
    corners = np.random.default_rng(0).integers(2, size=(8, len(simulator.inputs)))
    lines = np.linspace(corners, 1 - corners, 2**13, axis=1)
    steps = np.diff([simulator.evaluate(line, "fine")[:, 0] for line in lines])
    assert (np.abs(np.diff(steps)).max() > 0.01) == (kind in ("jump", "remeshing"))


def test_missing_simulator_fails_only_for_uncached_runs():
    def raise_missing_module(**inputs):
        raise ModuleNotFoundError("No module named 'springs'")

    x = [[0.5, 0.5], [1, 0]]
    np.testing.assert_allclose(build_spring_study().evaluate(x, "fine"), [[2, 0.2], [3, 0.5]])
    np.testing.assert_allclose(
        build_spring_study(raise_missing_module).evaluate(x, "fine"), [[2, 0.2], [3, 0.5]]
    )
    with pytest.raises(SystemExit, match=r"springs.*\[real\]"):
        build_spring_study(raise_missing_module).evaluate(x, "cheap")


def test_failed_run_is_not_cached():
    with pytest.raises(RuntimeError, match="nan"):
        build_spring_study(lambda **inputs: [np.nan, 1]).evaluate([[0.5, 0.5]], "fine")
    np.testing.assert_allclose(build_spring_study().evaluate([[0.5, 0.5]], "fine"), [[2, 0.2]])


def test_the_fine_runs_are_the_same_with_and_without_the_cheap_task():
    problem = UnitProblem(StudyOutput(build_spring_study(), "force"))
    design, (fine_only,) = problem.sample_runs([16], seed=1)
    multitask_design, (cheap, fine) = problem.sample_runs([32, 16], seed=1)
    np.testing.assert_array_equal(design.points(0, 0, 16), multitask_design.points(1, 0, 16))
    np.testing.assert_array_equal(fine_only, fine)
    assert fine.max() == 3 < cheap.max()


def test_cost_ratio_uses_better_baseline():
    costs = np.array([8.0, 16, 32, 64, 128])
    baselines = [(costs, 3 / costs), (costs, 1 / costs)]
    assert compute_cost_ratio(32, (costs, 1.5 / costs), baselines) == (pytest.approx(1.5), True)
    assert compute_cost_ratio(32, (costs, 0.5 / costs), baselines) == (pytest.approx(0.5), True)
    assert compute_cost_ratio(64, (costs, 9 / costs), baselines) == (pytest.approx(2), False)


def test_the_tables_are_printed_again_from_the_saved_results(stub_flags, tmp_path, capsys):
    pytest.importorskip("sklearn")
    directory_flags = ["--dir", str(tmp_path / "rows")]
    real.main([*stub_flags, *directory_flags, "--runs", "32"])
    output = capsys.readouterr().out
    one_task, two_tasks = map(parse_rows, output.split("## two-tasks"))
    _, error, matern_error, lead, *_ = one_task["CalculiX stress"]
    assert float(lead) == pytest.approx(
        np.clip(float(matern_error) / float(error), 0.1, 10), rel=0.1
    )
    assert two_tasks["CalculiX stress"][2] == error
    real.main([*stub_flags, *directory_flags, "--saved", "--seeds", "3"])
    assert capsys.readouterr().out == output


@pytest.mark.slow
def test_policy_is_compared_with_both_baselines(stub_flags, capsys):
    real.main([*stub_flags, "--parts", "policy"])
    *budgets, mean = parse_rows(capsys.readouterr().out)["CalculiX stress"]
    errors = [np.array(cell.split(";")[0].split(","), dtype=float) for cell in budgets]
    assert np.shape(errors) == (2, 3)
    assert np.all(np.less(errors, 0.2))
    assert 0.1 < float(mean.split()[-1]) < 10


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs ccx")
def test_the_elastic_cantilever_follows_beam_theory_and_the_fine_one_yields():
    beam = {"length": 250, "height": 20, "load": 2000, "strength": 235, "hardening": 5000}
    elastic, plastic = (STUDIES["CalculiX"].run(**beam, cheap=cheap) for cheap in (True, False))
    assert elastic[0] == pytest.approx(2000 * 250**3 / (3 * 210e3 * 20**4 / 12), rel=0.02)
    assert plastic[0] > elastic[0]
    assert 235 < plastic[1] < elastic[1] < 6 * 2000 * 250 / 20**3


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier_has_the_gain_of_its_resistors_until_it_clips():
    parts = {"supply": 12, "bias": 8200, "collector": 3300, "emitter": 680, "beta": 200}
    run = STUDIES["ngspice"].run
    small, large = (run(cheap=False, amplitude=amplitude, **parts) for amplitude in (0.05, 3))
    assert small[0] == pytest.approx(2 * 0.05 * 3300 / 680, rel=0.2)
    assert large[0] < 12
    assert small[1] < 1 < 10 < large[1]


@pytest.mark.skipif(not find_spec("CoolProp"), reason="needs CoolProp")
def test_an_ideal_turbine_agrees_with_the_steam_tables():
    # From 30 bar and 350 C to 0.75 bar: 3116.1 to 2403.0 kJ/kg, at a quality of 0.886.
    outputs = STUDIES["CoolProp"].run(pressure=30, temperature=350, exhaust=0.75, efficiency=1)
    np.testing.assert_allclose(outputs, [713.1, 91.76, 0.114], rtol=3e-3)
