"""A campaign's messages match its settings, and use the user's units."""

import re
import time

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, FunctionSimulator, Surrogate, load_result
from redouble.orchestrator.display import terminal
from redouble.orchestrator.report.review import Review
from support.campaigns import create_cheap_campaign

INPUTS = {"a": (0, 1), "b": (0, 1)}


def simulate_rough(x):
    return 5 + np.sin(40 * x[0]) * np.cos(30 * x[1])


def run_campaign(directory, function=simulate_rough, **options):
    simulator = FunctionSimulator(function, inputs=INPUTS, costs=[1], units={"y": "kPa"})
    return create_cheap_campaign(simulator, directory, model="paper", **options).run()


@pytest.mark.parametrize(
    ("options", "expected", "advice"),
    [
        ({"spread_tolerance": 0.05}, "5% of the spread", "once the tolerance is met"),
        (
            {"spread_tolerance": 0.3, "tolerance": 0.5},
            "30% of the spread",
            "lower spread_tolerance to 0.1",
        ),
        ({"tolerance": 0.002, "spread_tolerance": 0}, "0.002", "set spread_tolerance"),
        ({"tolerance": None, "absolute_tolerance": 0.01}, "0.01 kPa", "set spread_tolerance"),
    ],
)
def test_explanation_and_advice_match_the_tolerance_setting(tmp_path, options, expected, advice):
    result = run_campaign(tmp_path, max_rounds=1, initial_samples=32, **options)
    explanation = Review.read(tmp_path).explanation
    assert explanation.endswith(f"against a tolerance of {expected}.")
    assert re.search(r"which is [\d.]+ kPa", explanation)
    assert advice in result.warnings[-1]
    assert "kernel" not in repr(result)


def test_unreachable_tolerance_does_not_advise_a_larger_budget(tmp_path):
    def simulate_smooth(x):
        return np.exp(x[0] + x[1])

    result = run_campaign(tmp_path, simulate_smooth, budget=64, tolerance=1e-9)
    advice = Review.read(tmp_path).next_step
    assert "out of reach" in advice and "Raise" not in advice and advice in repr(result)
    achieved, projected = map(float, re.findall(r"(?:=|give) (\d[\d.e-]*\d)", advice))
    assert projected < achieved == pytest.approx(result.error_bound, rel=0.06)
    run_campaign(tmp_path, simulate_smooth, budget=64, tolerance=achieved / 2)
    assert Review.read(tmp_path).next_step.startswith("Raise the budget")


def test_progress_shows_round_duration_and_a_status_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(terminal, "STATUS_DELAY_SECONDS", 0.1)

    def simulate_slowly(x):
        time.sleep(0.25)
        return x[0]

    run_campaign(tmp_path, simulate_slowly, max_rounds=1, progress=True)
    stderr = capsys.readouterr().err
    assert re.search(r"round 1: \d/8 runs", stderr)
    assert float(re.search(r"took ([\d.]+) s", stderr)[1]) >= 2


def test_outlier_warning_names_the_imported_file_and_row(tmp_path):
    runs = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
    runs["y"] = 1 + runs["a"] * runs["b"] + 3 * (runs.index == 5)
    runs.loc[2, "y"] = np.nan  # a skipped row must not shift the other row numbers
    runs.to_csv(file := tmp_path / "runs.csv", index=False)
    Campaign.fit(file, outputs=["y"], directory=tmp_path / "fit", tracking=False, progress=False)
    assert any(f"row 7 of {file} is suspect" in w for w in load_result(tmp_path / "fit").warnings)
    with pytest.warns(UserWarning) as caught:
        Surrogate.fit(file, outputs=["y"])
    assert any(f"row 7 of {file}" in str(warning.message) for warning in caught)
