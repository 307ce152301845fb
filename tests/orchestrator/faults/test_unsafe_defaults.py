"""Campaigns that would give a wrong answer if a default were left as it is."""

import os
import random
import re
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from redouble import (
    Campaign,
    CampaignError,
    ExecutableSimulator,
    ExternalSimulator,
    FunctionSimulator,
    Surrogate,
    load_result,
)
from redouble.orchestrator.cli.start import init
from redouble.orchestrator.data.campaign_file import read_campaign_file
from redouble.orchestrator.dispatch import pool
from redouble.orchestrator.models.failure_codes import find_failure_codes
from redouble.orchestrator.runs import Observations
from support.campaigns import create_cheap_campaign, create_local_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}


def create_simulator(function, **options):
    return FunctionSimulator(function, inputs=SQUARE, **options)


def create_scaled(k, **options):
    return create_simulator(lambda x: k * x[0] * x[1], **options)


def run_rounds(simulator, directory, max_rounds=1, *, results_unchanged=False, **options):
    options = {"max_rounds": max_rounds, "tolerance": None, "policy": "double-all"} | options
    campaign = create_cheap_campaign(simulator, directory, **options)
    return campaign.run(results_unchanged=results_unchanged)


def test_changed_constant_is_rejected_unless_results_unchanged(tmp_path):
    first = run_rounds(create_scaled(1), tmp_path / "runs")
    journal = (first.directory / "journal.log").read_bytes()
    for options in (
        {"directory": tmp_path / "runs"},
        {"directory": tmp_path / "new", "runs": first.directory},
    ):
        with pytest.raises(CampaignError, match=r"(?s)k: was 1, now 10.*results_unchanged=True"):
            run_rounds(create_scaled(10), **options)
    assert (first.directory / "journal.log").read_bytes() == journal
    run_rounds(create_scaled(10), first.directory, results_unchanged=True)
    assert run_rounds(create_scaled(10), first.directory).samples.equals(first.samples)
    with pytest.raises(CampaignError, match=r"was 10, now 1\n.*\n.*runs-2"):
        run_rounds(create_scaled(1), first.directory)


def test_a_simulator_that_never_succeeded_may_be_fixed(tmp_path):
    assert run_rounds(create_scaled(None), tmp_path).stop_reason == "failures"
    campaign = create_cheap_campaign(create_scaled(2), tmp_path, max_rounds=1)
    assert (campaign.run(retry_failed=True).samples["status"] == "ok").all()


def test_fingerprint_ignores_side_effects_but_not_input_files(tmp_path):
    log, data, history = tmp_path / "calls.log", tmp_path / "modulus.txt", []
    log.touch()
    data.write_text("200")

    def record_call(calls):
        calls.append(1)
        log.write_text(str(len(calls)))

    simulator = create_simulator(lambda x: record_call(history) or float(data.read_text()) * x[0])
    run_rounds(simulator, tmp_path / "runs")
    run_rounds(simulator, tmp_path / "runs")
    data.write_text("300")
    with pytest.raises(CampaignError, match=r":\n  the file modulus.txt\nNo run"):
        run_rounds(simulator, tmp_path / "runs")


def create_executable(directory, **options):
    return ExecutableSimulator(
        ["sh", "solver.sh", "{{a}}"], inputs={"a": (0, 1)}, outputs=["y"], base=directory, **options
    )


def test_a_script_that_is_edited_during_a_campaign_makes_no_further_run(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "OUTAGE_TIMEOUT_SECONDS", -1)
    monkeypatch.setattr(pool, "OUTAGE_PAUSE_SECONDS", 0)
    (tmp_path / "solver.sh").write_text('echo $1; echo "echo 5" > $0.new; mv $0.new $0\n')
    with pytest.raises(CampaignError, match=r"The file solver\.sh has changed"):
        run_rounds(create_executable(tmp_path), tmp_path / "runs")
    assert len(load_result(tmp_path / "runs").samples.query("status == 'ok'")) == 1
    with pytest.raises(CampaignError, match=r"(?s)has changed since.*the file solver\.sh"):
        run_rounds(create_executable(tmp_path), tmp_path / "runs")


def test_changed_unit_is_rejected(tmp_path):
    def open_campaign(unit):
        simulator = ExternalSimulator(inputs=SQUARE, outputs=["y"], units={"y": unit})
        return create_cheap_campaign(simulator, tmp_path)

    open_campaign("m").tell(open_campaign("m").ask().head(1).assign(y=0.003))
    with pytest.raises(CampaignError, match="the unit of y: was m, now mm"):
        open_campaign("mm").ask()
    assert len(open_campaign("mm").ask(results_unchanged=True)) == 7


def test_no_secret_is_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("SERVICE_TOKEN", "inherited-0451")
    (tmp_path / "solver.sh").write_text(
        'echo "$LICENSE_KEY $SERVICE_TOKEN $CUSTOMER"\n'
        'case $1 in 0.[0-2]*) echo "bad key $LICENSE_KEY" >&2; exit 1;; 0.3*) exit 1;; esac\n'
        "echo $1"
    )
    environment = {"LICENSE_KEY": "k\\'" + "Zq7x" * 200, "CUSTOMER": "acme-0451"}
    result = run_rounds(
        create_executable(tmp_path, environment=environment), tmp_path / "a", retries=0
    )
    assert "stderr.log ends: '***" in " ".join(result.samples["error"].dropna())

    def raise_with_token(x):
        raise RuntimeError(os.environ["SERVICE_TOKEN"])

    assert (
        "$SERVICE_TOKEN" in run_rounds(create_simulator(raise_with_token), tmp_path / "b").message
    )
    jobs = {"scheduler": "slurm", "job_setup": ["export LICENSE_KEY='Zq7x'"]}
    create_cheap_campaign(create_scaled(1), tmp_path / "c", **jobs).ask()
    for path in filter(Path.is_file, tmp_path.glob("?/**/*")):
        content = path.read_bytes()
        if path.suffix == ".zip":
            content = zipfile.ZipFile(path).read("stdout.log")
        assert not re.search(b"Zq7x|inherited-0451|acme-0451", content), path


GENERATORS = {
    "NumPy's global": lambda: np.random.seed(0) or (lambda x: np.random.rand()),
    "Python's global": lambda: random.seed(0) or (lambda x: random.random()),
    "closure": lambda: (lambda rng: lambda x: rng.random())(np.random.default_rng(0)),
}


@pytest.mark.parametrize("create_function", GENERATORS.values(), ids=GENERATORS)
def test_a_seeded_generator_gives_independent_and_reproducible_draws(tmp_path, create_function):
    def run_script(name, max_rounds):
        simulator = create_simulator(create_function())
        return run_rounds(simulator, tmp_path / name, max_rounds, model="paper").samples["y"]

    run_script("resumed", 1)
    draws = run_script("resumed", 2)
    assert draws.nunique() == 16 and draws.equals(run_script("unbroken", 2))


def compute_pressure(x):
    return 101325 + 100 * np.sin(9 * x[0]) * np.cos(200 * x[1])


def test_explicit_tolerance_keeps_the_spread_tolerance(tmp_path):
    simulator, options = create_simulator(compute_pressure), {"tolerance": 0.01, "max_rounds": 3}
    assert create_cheap_campaign(simulator, tmp_path, **options).run().stop_reason == "max_rounds"
    waived = create_cheap_campaign(simulator, tmp_path, spread_tolerance=0, **options)
    assert waived.run().stop_reason == "tolerance"


@pytest.mark.parametrize(
    "explicit", [{"tolerance": 0.01}, {"spread_tolerance": 0.1}, {"correlated": False}]
)
def test_explicit_default_keeps_the_other_defaults(tmp_path, explicit):
    simulator = create_scaled(1)
    simulator.defaults = {"max_rounds": 5}
    settings = create_local_campaign(simulator, tmp_path, **explicit)._settings
    assert (settings.tolerance, settings.max_rounds) == (0.01, 5)


@pytest.mark.parametrize("kind", ["python", "executable", "external", "builtin", "umbridge"])
def test_template_keeps_the_default_tolerances(tmp_path, kind):
    init(kind, tmp_path)
    options = read_campaign_file(tmp_path / f"{kind}.toml").options
    assert options["tolerance"] == 0.01 and not {"spread_tolerance", "absolute_tolerance"} & set(
        options
    )


@pytest.mark.parametrize(
    "description", [{"tasks": ["p", "q"], "costs": [100, 1]}, {"tasks": ["fine", "coarse"]}]
)
def test_a_cheap_last_task_needs_targets(tmp_path, description):
    simulator = create_simulator(lambda x, task: x[0], **description)
    with pytest.raises(CampaignError, match=f'targets = ."{simulator.tasks[0]}"'):
        create_local_campaign(simulator, tmp_path)
    create_local_campaign(simulator, tmp_path, targets=simulator.tasks[-1])


def test_last_task_measured_as_cheap_needs_targets(tmp_path):
    simulator = create_simulator(
        lambda x, task: time.sleep(0.02 * (task == "p")) or x[0], tasks=["p", "q"]
    )
    with pytest.raises(CampaignError, match="'p' takes longer"):
        run_rounds(simulator, tmp_path, model="paper")
    assert len(run_rounds(simulator, tmp_path, model="paper", targets="p").samples) == 16


def test_a_table_that_ends_with_its_cheap_task_needs_tasks():
    x = np.linspace(0, 1, 12)
    with pytest.raises(CampaignError, match=r"tasks=\['q', 'p'\]"):
        Surrogate.fit({"task": ["p"] * 4 + ["q"] * 8, "x": x, "y": x**2}, ["x"], ["y"])


def test_a_failure_code_stops_a_campaign_until_it_is_declared(tmp_path):
    simulator = create_simulator(lambda x: -999 if x[0] > 0.85 else 1 + x[0] + x[1])
    options = {"goal": "optimum", "minimise": "y", "max_rounds": 1}
    result = create_cheap_campaign(simulator, tmp_path, **options).run()
    assert result.stop_reason == "failure_code" and "failure_values = [-999]" in result.message
    with pytest.raises(CampaignError, match="exactly -999"):
        _ = result.optimum
    valid = create_cheap_campaign(simulator, tmp_path, valid_values=[-999], **options).run()
    assert valid.optimum.value == -999
    failed = create_cheap_campaign(simulator, tmp_path, failure_values=[-999], **options).run()
    assert failed.optimum.value > 1 and len(failed.samples) == 8


@pytest.mark.parametrize(
    ("scale", "added", "kind"),
    [
        *((1, [code], "conventional") for code in (-999, 9999, -99.9, 1e30, -1e6, 3.4e38, -32768)),
        (1, [-999, -9999], "conventional"),
        (1e4, [999, 999], "conventional"),
        (200, [-1, -1], "negative"),
        (1, [500, 500], "constant"),
        *((1, added, None) for added in ([0, 0, 0], [1, 1], [0.999], [57.3])),
        (1e30, [], None),
        (1e6, [1e6, 1e6], None),  # a ceiling
    ],
)
def test_failure_codes_are_distinguished_from_results(scale, added, kind):
    values = np.append(scale * (np.arange(16) + 2**-0.5) / 16, added)[:, None]
    runs = Observations(np.arange(len(values)), values, np.empty((0, 1)))
    assert {code.kind for code in find_failure_codes([runs])} == ({kind} if kind else set())


def test_fit_rejects_an_undeclared_failure_code_and_excludes_its_region(tmp_path):
    a = (np.arange(32) + 0.5) / 32
    table = pd.DataFrame({"a": a, "y": np.where(a > 0.75, -999, a)})
    with pytest.raises(CampaignError, match="exactly -999 in 8 runs"):
        Surrogate.fit(table, {"a": (0, 1)}, ["y"])
    options = {"directory": tmp_path, "tracking": False, "progress": False}
    Campaign.fit(table, {"a": (0, 1)}, ["y"], failure_values=[-999], **options)
    integral = load_result(tmp_path).integral
    assert integral.mean == pytest.approx(0.375, abs=0.01)
    assert integral.success_probability.mean == pytest.approx(0.75, abs=0.02)
