"""Medians, pairs and verdicts, from measurements whose answers are known."""

import numpy as np
import pytest

from experiments.paper.fitting import FitRecord, TaskScore
from experiments.paper.plan import Method, PlannedFit
from experiments.paper.results import StudyResults, find_pareto_front
from experiments.paper.study import Study
from experiments.paper.tables import format_tables
from redouble import CampaignError

FAST, CHOLESKY, CG = Method.FAST_DSI, Method.CHOLESKY_SE, Method.CG_SE


class StudyBuilder:
    def __init__(self, directory):
        self.study = Study(directory, qgp_tables=None, seconds=np.inf)
        self.fits = []

    def add_fit(
        self, method, sizes, *, trial=0, seconds=1.0, error=0.1, steps=100, cg_seconds=None
    ):
        fit = PlannedFit("borehole", method, sizes, trial, 100, 1024, cg_seconds)
        score = TaskScore(task=1, l2_error=error, cubature_error=error / 10, predictions=None)
        self.study.measurements.write(fit, FitRecord(steps=steps, seconds=seconds, scores=[score]))
        self.fits.append(fit)

    @property
    def results(self) -> StudyResults:
        return StudyResults(self.study, self.fits)

    def get_claim_cells(self, fragment):
        lines = format_tables(self.results)["The paper's claims"].splitlines()
        (line,) = (line for line in lines if fragment in line)
        return [cell.strip() for cell in line.split("|")[2:4]]


@pytest.fixture
def builder(tmp_path):
    return StudyBuilder(tmp_path)


def test_a_case_is_the_median_of_its_trials(builder: StudyBuilder):
    for trial, (seconds, error) in enumerate([(1, 0.9), (2, 0.1), (30, 0.2)]):
        builder.add_fit(FAST, (64, 32), trial=trial, seconds=seconds, error=error)
    case = builder.results.select_sizes("borehole", FAST, (64, 32)).iloc[0]
    assert (case.step_seconds, case.l2_error, case.trials) == (0.02, 0.2, 3)
    assert (case.n, case.cost) == (96, 64 + 10 * 32)


def test_default_model_time_is_divided_by_100_steps(builder: StudyBuilder):
    builder.add_fit(Method.DEFAULT, (64, 32), seconds=3, steps=7)
    assert builder.results.medians.step_seconds.item() == 0.03


def test_pairs_use_only_the_trials_that_both_methods_ran(builder: StudyBuilder):
    for trial, error in enumerate([0.4, 0.01, 0.01]):
        builder.add_fit(FAST, (64, 64), trial=trial, error=error)
    builder.add_fit(CHOLESKY, (64, 64), error=0.2)
    builder.add_fit(FAST, (0, 64), error=0.8)
    builder.add_fit(FAST, (0, 32), error=5)
    pair = builder.results.pair_methods("borehole", CHOLESKY, FAST).iloc[0]
    assert (pair.l2_error, pair.l2_error_baseline) == (0.2, 0.4)
    pair = builder.results.pair_with_single_task("borehole", FAST).iloc[0]
    assert (pair.l2_error, pair.l2_error_baseline) == (0.4, 0.8)


def test_time_limited_fit_is_timed_but_not_paired(builder: StudyBuilder):
    builder.add_fit(FAST, (2048, 2048), seconds=1)
    builder.add_fit(CG, (2048, 2048), seconds=24, steps=12, cg_seconds=24)
    assert builder.results.pair_methods("borehole", CG, FAST).empty
    assert builder.get_claim_cells("over 23 times") == [
        "200 times (0.010 s against 2.0 s)",
        "agrees",
    ]


def test_the_frontier_drops_dominated_cases(builder: StudyBuilder):
    for n, seconds, error in [(32, 1, 0.5), (64, 2, 0.6), (128, 3, 0.1)]:
        builder.add_fit(FAST, (n, n), seconds=seconds, error=error)
    best = find_pareto_front(builder.results.medians, "step_seconds", "l2_error")
    assert best.sizes.tolist() == [(32, 32), (128, 128)]


@pytest.mark.quick_cases("44-**disagrees**")
@pytest.mark.parametrize(("seconds", "verdict"), [(46, "agrees"), (44, "**disagrees**")])
def test_a_verdict_follows_the_measurement(builder: StudyBuilder, seconds, verdict):
    builder.add_fit(FAST, (1024, 1024), seconds=1)
    assert builder.get_claim_cells("over 45 times") == ["", "not measured"]
    builder.add_fit(CHOLESKY, (1024, 1024), seconds=seconds)
    assert builder.get_claim_cells("over 45 times")[1] == verdict


def test_corrupt_record_error_names_the_file(builder: StudyBuilder, tmp_path):
    builder.add_fit(FAST, (64, 64))
    (path,) = tmp_path.rglob("*.json")
    path.write_text("{")
    with pytest.raises(CampaignError, match=f"{path.name} is damaged"):
        _ = builder.results
