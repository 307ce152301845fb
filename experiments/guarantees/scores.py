"""Fits one generated case through the public API, and measures the guaranteed quantities."""

import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from experiments.peers.surrogates import fit_matern, flag_unbounded, transform_peer_inputs
from experiments.problems.generated import GeneratedCase
from redouble import Surrogate

_TEST_POINTS = 2048
_TAIL_LEVEL = 0.8
_LEVELS = (np.arange(25) + 0.5) / 25  # the ends of these intervals are 50 equally likely values
_ANSWER_PERIOD = 3  # in cases, since a probability and a quantile take as long as a fit


class CaseScores(NamedTuple):
    """Errors are root mean squares, as fractions of the output's sd."""

    error: float
    coverage: float  # of new runs, by the 95% intervals
    run_error: float  # of the mean at the runs themselves
    run_coverage: float  # of the runs themselves
    fit_seconds: float
    fine_only_error: float  # without the cheap task; NaN if there is none
    # The rest are NaN unless measured. A gap compares an answer with the predictions' own average.
    integral_gap: float  # in standard errors of that average, plus the integral's own sd
    probability_gap: float  # distance of the mean exceedance probability from the interval
    quantile_gap: float  # the same, in probability, for the 0.8 quantile
    has_true_integral: float  # 1 if its 95% interval holds the true value
    has_true_probability: float


def create_test_points(case: GeneratedCase) -> np.ndarray:
    return qmc.Sobol(len(case.inputs), seed=case.seed).random(_TEST_POINTS)


def fit_surrogate(case: GeneratedCase, tasks: Sequence[str]) -> Surrogate:
    tables = []
    for task in tasks:
        u, y = case.runs[task]
        columns = case.inputs.decode(case.inputs.from_unit(u))
        outputs = dict(zip(case.output_names, y.T, strict=True))
        tables.append(pd.DataFrame({**columns, **outputs, "task": task}))
    table = pd.concat(tables, ignore_index=True)
    with warnings.catch_warnings(action="ignore"):
        values = np.unique(table[case.output_names]).tolist()  # none of them marks a failure
        return Surrogate.fit(table, case.inputs, tasks=list(tasks), valid_values=values)


def compute_error(predicted: np.ndarray, expected: np.ndarray, spread: float) -> float:
    return float(np.sqrt(np.mean((predicted.reshape(expected.shape) - expected) ** 2)) / spread)


def compute_spread(values: np.ndarray) -> float:
    return float(np.sqrt(values.var(axis=0).mean()))


def measure_matern(case: GeneratedCase) -> list[float]:
    """Return the Matern GP's error and CPU time on the fine runs, with categories one-hot."""
    distributions, inputs = case.inputs.distributions, case.inputs

    def compute_features(u: np.ndarray) -> np.ndarray:
        u = inputs.to_unit(inputs.from_unit(u))
        columns = list(transform_peer_inputs(u, distributions).T[:, :, None])
        for index in inputs.integers:
            columns[index] = u[:, [index]]
        for index, count in inputs.categories.items():
            columns[index] = np.eye(count)[(u[:, index] * count).astype(int)]
        return np.hstack(columns)

    (u, y), test_points = case.runs["fine"], create_test_points(case)
    x, expected = compute_features(u), case.evaluate(test_points)
    unit = compute_spread(expected)  # scikit-learn takes an sd under 1e-15 for a constant
    start = time.process_time()
    predict = fit_matern([x], [y / unit], [any(flag_unbounded(distributions))] * x.shape[1])
    seconds = time.process_time() - start
    return [
        compute_error(unit * predict(compute_features(test_points))[0], expected, unit),
        seconds,
    ]


def measure_case(case: GeneratedCase) -> CaseScores:
    test_points = create_test_points(case)
    x, expected = case.inputs.from_unit(test_points), case.evaluate(test_points)
    spread = compute_spread(expected)
    start = time.process_time()
    surrogate = fit_surrogate(case, list(case.run_counts))
    seconds = time.process_time() - start

    def score_predictions(points: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
        prediction = surrogate.predict_all(points)
        low, high = prediction.interval()
        rounding = 1e-9 * spread + 1e-14 * np.abs(y)
        return prediction.mean, float(np.mean((low - rounding <= y) & (y <= high + rounding)))

    means, coverage = score_predictions(x, case.add_noise(expected, 0))
    run_points, run_values = case.runs["fine"]
    run_means, run_coverage = score_predictions(case.inputs.from_unit(run_points), run_values)
    fine_only_error = np.nan
    if "coarse" in case.run_counts:
        fine_only_means = fit_surrogate(case, ["fine"]).predict_all(x).mean
        fine_only_error = compute_error(fine_only_means, expected, spread)
    has_answers = expected.shape[1] == 1 and case.seed % _ANSWER_PERIOD == 0
    return CaseScores(
        compute_error(means, expected, spread),
        coverage,
        compute_error(run_means, run_values, spread),
        run_coverage,
        seconds,
        fine_only_error,
        *(_measure_answers(surrogate, x, expected[:, 0]) if has_answers else [np.nan] * 5),
    )


def _measure_answers(surrogate: Surrogate, x: np.ndarray, expected: np.ndarray) -> list[float]:
    """Return the last five `CaseScores`, allowing for the test sample's standard error."""
    prediction = surrogate.predict(x)
    means, samples = prediction.mean, np.array([prediction.interval(level) for level in _LEVELS])
    integral, root_count = surrogate.integral(), np.sqrt(len(means))
    integral_sd = np.sqrt(integral.variance)
    integral_gap = abs(integral.mean - means.mean()) / (means.std() / root_count + integral_sd)
    true_gap = abs(integral.mean - expected.mean())
    # Midway between two values, so that it does not coincide with a constant regime.
    value, distinct = np.quantile(expected, _TAIL_LEVEL), np.unique(expected)
    index = np.searchsorted(distinct, value).clip(1, len(distinct) - 1)
    limit = float(distinct[index - 1 : index + 1].mean())
    low, high = surrogate.probability(above=limit).interval()
    fraction, true_fraction = np.mean(samples > limit), np.mean(expected > limit)
    quantile_low, quantile_high = surrogate.quantile(_TAIL_LEVEL).interval()
    rounding = 1e-9 * means.std() + 1e-14 * abs(quantile_high)
    levels = (
        np.mean(samples < quantile_low - rounding),
        np.mean(samples <= quantile_high + rounding),
    )
    margin = 0.5 / root_count
    return [
        float(integral_gap),
        float(max(low - fraction, fraction - high, 0)),
        float(max(levels[0] - _TAIL_LEVEL, _TAIL_LEVEL - levels[1], 0)),
        float(true_gap <= np.hypot(1.96 * integral_sd, expected.std() / root_count)),
        float(low - margin <= true_fraction <= high + margin),
    ]
