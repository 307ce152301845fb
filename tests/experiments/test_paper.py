"""The paper's study from its command line, on the tiny preset."""

import numpy as np
import pandas as pd
import pytest

from experiments.paper import main
from experiments.paper.fitting import measure_fit
from experiments.paper.plan import Method, PlannedFit, list_preset_fits
from experiments.paper.study import Study
from redouble import FastMTGP, SobolDesign, load
from redouble.orchestrator.settings import Execution
from redouble.simulators.problems.analytic import Borehole
from support.qgp import QGP
from support.tracking import get_history, get_run

FIGURES = {"rosenbrock", "borehole", "pareto", "single-multi", "cost", "lattice", "gcv"}


def run_tiny_preset(directory, *options):
    main(["--preset", "tiny", "--dir", str(directory), *map(str, options)])


def run_borehole(directory, *options):
    """Run two fast methods on one problem, with no Ray and no report."""
    methods = ("--method", "fast-dsi", "fast-dsi-gcv")
    stages = ("--stage", "evaluate", "fit")
    run_tiny_preset(directory, "--problem", "borehole", *methods, *stages, "--workers", 0, *options)


def list_inodes(directory, pattern):
    return {path: path.stat().st_ino for path in directory.rglob(pattern)}


@pytest.fixture
def evaluated_points(monkeypatch):
    """Every point that this process evaluates for a borehole sequence."""
    points = []

    def run(self, x, task, context):
        points.extend((task, *row) for row in x)
        return self.evaluate(x, task)

    monkeypatch.setattr(Borehole, "run", run)
    return points


@pytest.mark.slow
def test_the_tiny_preset_runs_through_ray_and_mlflow(tmp_path, shared_ray, capsys, monkeypatch):
    pytest.importorskip("gpytorch")
    monkeypatch.delenv("REDOUBLE_QGP_DATA", raising=False)
    directory, has_tables = tmp_path / "study", QGP.is_dir()
    data = ("--data", QGP) if has_tables else ()
    run_tiny_preset(
        directory, "--address", shared_ray, "--workers", 1, "--tracking", tmp_path / "m.db", *data
    )

    report = directory / "report"
    assert capsys.readouterr().out == (report / "tables.md").read_text()
    figures = {path.stem.removeprefix("paper-") for path in report.glob("*.png")}
    assert figures == FIGURES | ({"qgp"} if has_tables else set())
    planned = [fit for fit in list_preset_fits("tiny") if has_tables or fit.problem != "qgp"]
    trials = pd.read_csv(report / "trials.csv")
    assert len(trials) == sum(len(fit.targets) for fit in planned)
    assert (trials.query("problem != 'qgp'").l2_error < 1).all()

    client, parent = get_run(directory)
    assert parent.info.status == "FINISHED"
    artifacts = {artifact.path for artifact in client.list_artifacts(parent.info.run_id)}
    assert artifacts == {path.name for path in report.iterdir()}
    nested = f"tags.`mlflow.parentRunId` = '{parent.info.run_id}'"
    children = {r.info.run_name: r for r in client.search_runs([parent.info.experiment_id], nested)}
    assert len(children) == len({(fit.problem, fit.method, fit.multitask) for fit in planned})
    method_trials = trials.query("problem == 'borehole' and method == 'fast-dsi' and multitask")
    logged = get_history(client, children["borehole: fast DSI, multitask"], "error/l2")
    assert logged == list(zip(method_trials.n, method_trials.l2_error, strict=True))


def test_a_resumed_study_repeats_no_run_and_no_fit(tmp_path, evaluated_points):
    run_borehole(tmp_path)
    assert len(evaluated_points) == 32 + 32  # the largest fit's; the smaller ones use prefixes
    before = list_inodes(tmp_path / "fits", "*.json")
    deleted_path = sorted(before)[0]
    deleted_path.unlink()
    run_borehole(tmp_path)
    after = list_inodes(tmp_path / "fits", "*.json")
    assert len(evaluated_points) == 64
    assert after.keys() == before.keys()
    assert all(after[path] == before[path] for path in before if path != deleted_path)


def test_a_longer_sequence_adds_only_its_new_points(tmp_path, evaluated_points):
    for sizes in [(16, 8), (32, 8)]:
        fit = PlannedFit("borehole", Method.FAST_DSI, sizes, 0, 5, 32)
        Study(tmp_path, qgp_tables=None, seconds=np.inf).evaluate([fit], Execution(workers=0))
    assert len(evaluated_points) == len(set(evaluated_points)) == 40


def test_redo_replaces_one_methods_fits(tmp_path):
    run_borehole(tmp_path)
    before = {path: path.read_text() for path in (tmp_path / "fits").rglob("*.json")}
    run_borehole(tmp_path, "--redo", "fast-dsi-gcv")
    changed = {path for path, text in before.items() if path.read_text() != text}
    assert changed == {path for path in before if path.parent.name == "fast-dsi-gcv"} != set()


def test_shards_partition_the_fits(tmp_path):
    run_borehole(tmp_path / "whole")
    run_borehole(tmp_path / "shared", "--stage", "evaluate")
    counts = []
    for shard in ("1/2", "2/2"):
        run_borehole(tmp_path / "shared", "--stage", "fit", "--shard", shard)
        counts.append(len(list_inodes(tmp_path / "shared" / "fits", "*.json")))
    total = len(list_inodes(tmp_path / "whole" / "fits", "*.json"))
    assert counts == [total // 2, total]


def test_no_work_starts_after_the_time_limit(tmp_path, evaluated_points):
    run_borehole(tmp_path, "--seconds", 0)
    assert not evaluated_points
    assert not (tmp_path / "fits").exists()


def test_fit_stage_requires_evaluate_stage(tmp_path):
    with pytest.raises(SystemExit, match="finish the evaluate stage"):
        run_borehole(tmp_path, "--stage", "fit")


def test_failed_fit_does_not_stop_other_fits(tmp_path, monkeypatch):
    def fail_once(fit, data):
        if (fit.method, fit.sizes) == (Method.FAST_DSI, (16, 16)):
            raise RuntimeError("not positive definite")
        return measure_fit(fit, data)

    monkeypatch.setattr("experiments.paper.study.measure_fit", fail_once)
    with pytest.raises(SystemExit, match="1 of the fits failed"):
        run_borehole(tmp_path)
    assert len(list_inodes(tmp_path / "fits", "*.json")) == 7


def test_single_task_fit_uses_only_its_task(tmp_path):
    study = Study(tmp_path, qgp_tables=None, seconds=np.inf)
    fit = PlannedFit("borehole", Method.FAST_DSI, (0, 64), 3, 20, 1024)
    study.evaluate([fit], Execution(workers=0))
    (score,) = measure_fit(fit, study.data("borehole")).scores

    simulator = load("borehole")
    design = SobolDesign(8, shifts=SobolDesign(8, 2, seed=3).shifts[1:])
    model = FastMTGP(design)
    x = simulator.inputs.from_unit(design.points(0, 0, 64))
    y = simulator.evaluate(x, "high")[:, 0]
    model.observe(0, y)
    model.fit(max_steps=20, tolerance=0)
    x_test, y_test = simulator.test_set("high")
    residuals = model.mean(simulator.inputs.to_unit(x_test), 0) - y_test[:, 0]
    assert score.l2_error == pytest.approx(np.linalg.norm(residuals) / np.linalg.norm(y_test))
    # On one task, Bayesian cubature is the sample mean.
    assert score.cubature_error == pytest.approx(
        abs(y.mean() - simulator.reference_integral("high"))
    )


def test_gpytorch_peer_transfers_between_tasks():
    pytest.importorskip("gpytorch")
    from experiments.peers.gpytorch_peer import GPyTorchGP

    x = [np.linspace(0, 1, 40)[:, None], np.linspace(0, 0.5, 12)[:, None]]
    model = GPyTorchGP(x, [np.sin(12 * x[0][:, 0]), 5 + 3 * np.sin(12 * x[1][:, 0])], seed=0)
    assert model.fit(60) == 60
    test_points = np.linspace(0.6, 1, 9)
    assert model.mean(test_points[:, None], 1) == pytest.approx(
        5 + 3 * np.sin(12 * test_points), abs=0.3
    )
