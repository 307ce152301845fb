"""The study's measurements as tables: by trial, as medians, in matched pairs, and for QGP."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from experiments.paper.fitting import compute_relative_l2_error
from experiments.paper.plan import PAPER_STEPS, Method, PlannedFit, Sizes, get_single_task_sizes
from experiments.paper.study import Study
from redouble.orchestrator.display.pareto import is_on_frontier

BENCHMARKS = ("ackley", "borehole", "elliptic", "cookie")
ERRORS = {"l2_error": "relative L2 error", "cubature_error": "absolute cubature error"}
_CASE = ["problem", "method", "multitask", "sizes", "task"]
_MEASURED = ["steps", "fit_seconds", "step_seconds", *ERRORS]
_COLUMNS = [*_CASE, "trial", "n", "cost", "cut_short", *_MEASURED]


class StudyResults:
    """The planned fits that have a measurement."""

    def __init__(self, study: Study, planned: Sequence[PlannedFit]) -> None:
        self.study = study
        self.planned = planned
        self.measured = {
            fit: study.measurements.read(fit) for fit in planned if fit in study.measurements
        }

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row per fit and target task."""
        rows = []
        for fit, measurement in self.measured.items():
            cost = np.dot(fit.sizes, self.study.data(fit.problem).simulator.costs or 0)
            # The default model's steps are of several kinds, and it stops early. Its whole fit is
            # spread over the paper's number of steps, so that equal values mean equal fit times.
            steps = PAPER_STEPS if fit.method is Method.DEFAULT else max(measurement.steps, 1)
            case = (fit.problem, fit.method.value, fit.multitask, fit.sizes)
            cut_short = fit.cg_seconds is not None and measurement.steps < fit.steps
            setting = (fit.trial, sum(fit.sizes), cost, cut_short)
            timing = (measurement.steps, measurement.seconds, measurement.seconds / steps)
            for score in measurement.scores:
                errors = (score.l2_error, score.cubature_error)
                rows.append((*case, score.task, *setting, *timing, *errors))
        frame = pd.DataFrame(rows, columns=_COLUMNS)
        return frame.astype(
            {"multitask": bool, "cut_short": bool} | dict.fromkeys(_MEASURED, float)
        )

    @cached_property
    def medians(self) -> pd.DataFrame:
        """A row per case: the medians over its trials."""
        groups = self.trials.groupby(_CASE, sort=False)
        medians = groups[["n", "cost", *_MEASURED]].median()
        return medians.assign(trials=groups.size(), cut_short=groups.cut_short.any()).reset_index()

    def select_cases(self, problem: str, method: Method, *, multitask: bool = True) -> pd.DataFrame:
        """Return the rows of `medians` for `problem` and `method`."""
        return _select_rows(self.medians, problem, method, multitask)

    def select_sizes(self, problem: str, method: Method, sizes: Sizes) -> pd.DataFrame:
        """Return the rows of `medians` for one data set: one per target task, or none."""
        cases = self.select_cases(problem, method, multitask=sum(n > 0 for n in sizes) > 1)
        return cases.loc[[case_sizes == sizes for case_sizes in cases.sizes]]

    def pair_methods(self, problem: str, method: Method, baseline: Method) -> pd.DataFrame:
        """Pair two multitask methods on the cases and trials that both ran. See `_pair_rows`."""
        trials, baseline_trials = (
            _select_rows(self.trials, problem, compared, True) for compared in (method, baseline)
        )
        return _pair_rows(trials, baseline_trials, "sizes")

    def pair_with_single_task(self, problem: str, method: Method) -> pd.DataFrame:
        """Pair a multitask method with its single-task baseline on the target's runs."""
        multi, single = (
            _select_rows(self.trials, problem, method, multitask) for multitask in (True, False)
        )
        partners = list(map(get_single_task_sizes, multi.sizes, multi.task, strict=True))
        single = single.rename(columns={"sizes": "partner"})
        return _pair_rows(
            multi.assign(partner=pd.Series(partners, multi.index, object)), single, "partner"
        )


def find_pareto_front(cases: pd.DataFrame, x: str, y: str) -> pd.DataFrame:
    """Return the rows that no other row dominates in columns `x` and `y`, sorted by `x`."""
    return cases[is_on_frontier(cases[x], cases[y])].sort_values(x)


def _select_rows(
    frame: pd.DataFrame, problem: str, method: Method, multitask: bool
) -> pd.DataFrame:
    is_selected = (frame.problem == problem) & (frame.method == method.value)
    return frame[is_selected & (frame.multitask == multitask)]


def _pair_rows(trials: pd.DataFrame, baseline: pd.DataFrame, key: str) -> pd.DataFrame:
    """Return a row per case of `trials`: each median, and the baseline's as `<column>_baseline`.

    Fits that reached their time limit are excluded: their errors are not those of the method.
    """
    trials, baseline = trials[~trials.cut_short], baseline[~baseline.cut_short]
    pairs = trials.merge(baseline, on=[key, "task", "trial"], suffixes=("", "_baseline"))
    columns = ["n", *_MEASURED, *(f"{column}_baseline" for column in _MEASURED)]
    return pairs.groupby(["sizes", "task"], sort=False)[columns].median().reset_index()


_RESAMPLES = 1000


@dataclass(frozen=True)
class Quartiles:
    lower: float
    median: float
    upper: float

    @classmethod
    def from_values(cls, values: ArrayLike) -> Quartiles:
        return cls(*np.quantile(np.asarray(values), (0.25, 0.5, 0.75)))


@dataclass(frozen=True)
class QGPRow:
    method: Method
    multitask: bool
    step_seconds: Quartiles  # single-task: of the three models together
    errors: list[Quartiles]  # by task


def compute_qgp_rows(results: StudyResults) -> list[QGPRow]:
    """Return a row for each method and setting that has been scored on every task.

    The published tables hold one design, so trials differ only in timing and in GPyTorch's random
    probes. The errors' quartiles therefore come from resampling the test points as well.
    """
    rows = []
    trials = results.trials[results.trials.problem == "qgp"]
    for method, multitask in product(Method, (False, True)):
        method_trials = trials[(trials.method == method.value) & (trials.multitask == multitask)]
        if method_trials.empty:
            continue
        seconds = method_trials.pivot(index="trial", columns="task", values="step_seconds").dropna()
        if seconds.empty or seconds.shape[1] < len(method_trials.sizes.iloc[0]):
            continue
        total = seconds.iloc[:, 0] if multitask else seconds.sum(axis=1)
        key = ("qgp", method, multitask)
        fits = [f for f in results.measured if (f.problem, f.method, f.multitask) == key]
        errors = [_bootstrap_error_quartiles(results, fits, task) for task in seconds.columns]
        rows.append(QGPRow(method, multitask, Quartiles.from_values(total), errors))
    return rows


def _bootstrap_error_quartiles(
    results: StudyResults, fits: list[PlannedFit], task: int
) -> Quartiles:
    actual = results.study.data("qgp").load_test_set(task, fits[0].test_points).y
    scores = (score for fit in fits for score in results.measured[fit].scores)
    predicted = np.array([score.predictions for score in scores if score.task == task])
    indices = np.random.default_rng(0).integers(len(actual), size=(_RESAMPLES, len(actual)))
    errors = compute_relative_l2_error(predicted[:, indices], actual[indices])
    quartiles = Quartiles.from_values(errors)
    # The centre is the error on the test set as published, and the whiskers always reach it.
    median = float(np.median(compute_relative_l2_error(predicted, actual)))
    return Quartiles(min(quartiles.lower, median), median, max(quartiles.upper, median))
