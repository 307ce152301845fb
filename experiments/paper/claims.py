"""Each numerical claim of the paper, and its check against the measurements."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from experiments.formatting import format_number, format_numbers, format_range
from experiments.paper.plan import PAPER_METHODS, ROSENBROCK_SIZES, Method
from experiments.paper.results import BENCHMARKS, QGPRow, StudyResults, compute_qgp_rows

_FAST, _CHOLESKY, _CG = PAPER_METHODS
_APPROXIMATION_FACTOR = 2  # the meaning of "about", "nearly", "slightly" and "comparable"
_MAX_CHOLESKY_SIZE = 800  # GPyTorch iterates only above this N


class NotMeasuredError(Exception):
    """The study lacks the fits that a claim is about."""


@dataclass(frozen=True)
class Finding:
    measured: str
    agrees: bool


def _require_rows(rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        raise NotMeasuredError
    return rows


def _is_near(measured: float, claimed: float) -> bool:
    return 1 / _APPROXIMATION_FACTOR <= measured / claimed <= _APPROXIMATION_FACTOR


def _concatenate_pairs(pairs: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return _require_rows(pd.concat(pairs, ignore_index=True))


def _compute_ratios(pairs: pd.DataFrame, column: str) -> pd.Series:
    return pairs[column] / pairs[f"{column}_baseline"]


def _check_rosenbrock_time(results: StudyResults) -> Finding:
    case = _require_rows(results.select_sizes("rosenbrock", _FAST, ROSENBROCK_SIZES)).iloc[0]
    measured = f"{format_number(case.fit_seconds)} s, {format_number(case.step_seconds)} s a step"
    return Finding(measured, case.fit_seconds < 15 and case.step_seconds < 0.1)


def _check_rosenbrock_error(results: StudyResults) -> Finding:
    errors = _require_rows(results.select_sizes("rosenbrock", _FAST, ROSENBROCK_SIZES)).l2_error
    return Finding(format_numbers(errors), errors.max() < 0.01)


def _check_large_fit(results: StudyResults) -> Finding:
    case = _require_rows(results.select_sizes("borehole", _FAST, (2**15, 2**15))).iloc[0]
    return Finding(
        f"{format_number(case.fit_seconds)} s for 65536 borehole runs", case.fit_seconds < 10
    )


def _check_fast_step(results: StudyResults) -> Finding:
    cases = results.select_cases("borehole", _FAST)
    plotted = _require_rows(cases.loc[[min(n) >= 2**6 and max(n) <= 2**12 for n in cases.sizes]])
    return Finding(f"{format_range(plotted.step_seconds)} s", plotted.step_seconds.max() < 0.025)


def _check_cholesky_step(results: StudyResults) -> Finding:
    cases = _require_rows(results.select_cases("borehole", _CHOLESKY).query("n > 256")).sort_values(
        "n"
    )
    ends = (
        f"{format_number(c.step_seconds)} s at N = {c.n:.0f}"
        for c in cases.iloc[[0, -1]].itertuples()
    )
    return Finding(", ".join(ends), cases.step_seconds.min() > 0.025)


def _check_largest_cholesky_step(results: StudyResults) -> Finding:
    seconds = _require_rows(
        results.select_sizes("borehole", _CHOLESKY, (2**10, 2**10))
    ).step_seconds.item()
    return Finding(f"{format_number(seconds)} s", seconds > 0.5)


def _check_speed_up(results: StudyResults, *, baseline: Method, n: int, claimed: float) -> Finding:
    fast, slow = (
        _require_rows(results.select_sizes("borehole", method, (n, n))).step_seconds.item()
        for method in (_FAST, baseline)
    )
    measured = f"{slow / fast:.0f} times ({format_number(fast)} s against {format_number(slow)} s)"
    return Finding(measured, slow / fast > claimed)


def _check_cholesky_accuracy(results: StudyResults) -> Finding:
    ratios = _compute_ratios(
        _require_rows(results.pair_methods("borehole", _FAST, _CHOLESKY)), "l2_error"
    )
    return Finding(
        f"{format_range(ratios)} times lower error", 1 < ratios.median() <= _APPROXIMATION_FACTOR
    )


def _find_min_error(
    results: StudyResults, problem: str, method: Method, error: str = "l2_error"
) -> float:
    return float(_require_rows(results.select_cases(problem, method))[error].min())


def _check_fast_is_best(
    results: StudyResults, *, problem: str, error: str, factor: float = 1
) -> Finding:
    min_errors = {
        method: _find_min_error(results, problem, method, error) for method in PAPER_METHODS
    }
    measured = ", ".join(
        f"{method.label} {format_number(value)}" for method, value in min_errors.items()
    )
    return Finding(
        measured, factor * min_errors[_FAST] < min(min_errors[_CHOLESKY], min_errors[_CG])
    )


def _check_error_at_time(
    results: StudyResults, *, problem: str, error: str, seconds: float, claimed: float
) -> Finding:
    cases = _require_rows(results.select_cases(problem, _FAST).query(f"step_seconds <= {seconds}"))
    best = cases.loc[cases[error].idxmin()]
    step_time = format_number(best.step_seconds)
    measured = f"{format_number(best[error])} at {step_time} s a step, n = {best.sizes}"
    return Finding(measured, best[error] <= _APPROXIMATION_FACTOR * claimed)


def _find_dense_errors(
    results: StudyResults, problem: str, error: str, seconds: float
) -> list[float]:
    affordable = (
        _require_rows(results.select_cases(problem, method).query(f"step_seconds <= {seconds}"))
        for method in (_CHOLESKY, _CG)
    )
    return [cases[error].min() for cases in affordable]


def _check_dense_on_cookie(results: StudyResults, *, error: str, claimed: float) -> Finding:
    errors = _find_dense_errors(results, "cookie", error, 0.1)
    return Finding(format_numbers(errors), all(_is_near(value, claimed) for value in errors))


def _check_dense_on_elliptic(results: StudyResults) -> Finding:
    errors = [_find_min_error(results, "elliptic", method) for method in (_CHOLESKY, _CG)]
    return Finding(format_numbers(errors), min(errors) > 0.1)


def _check_multitask_wins(results: StudyResults) -> Finding:
    counts, win_fractions = [], []
    for method in PAPER_METHODS:
        pairs = _concatenate_pairs(
            results.pair_with_single_task(name, method) for name in BENCHMARKS
        )
        wins = _compute_ratios(pairs, "l2_error") < 1
        counts.append(f"{method.label} in {wins.sum()} of {len(wins)} cases")
        win_fractions.append(wins.mean())
    return Finding("lower L2 error: " + ", ".join(counts), min(win_fractions) > 0.5)


def _pair_cg_with(results: StudyResults, baseline: Method, *, large: bool) -> pd.DataFrame:
    pairs = _concatenate_pairs(results.pair_methods(name, _CG, baseline) for name in BENCHMARKS)
    return _require_rows(pairs[(pairs.n > _MAX_CHOLESKY_SIZE) == large])


def _format_cg_ratios(cholesky: float, fast: float) -> str:
    return f"{format_number(cholesky)} times Cholesky's and {format_number(fast)} times fast DSI's"


def _check_small_cg_time(results: StudyResults) -> Finding:
    cholesky, fast = (
        _compute_ratios(_pair_cg_with(results, baseline, large=False), "step_seconds").median()
        for baseline in (_CHOLESKY, _FAST)
    )
    measured = f"a step takes {_format_cg_ratios(cholesky, fast)}"
    return Finding(measured, cholesky < 1 < fast)


def _check_large_cg_error(results: StudyResults) -> Finding:
    cholesky, fast = (
        _compute_ratios(_pair_cg_with(results, baseline, large=True), "l2_error").median()
        for baseline in (_CHOLESKY, _FAST)
    )
    measured = f"its error is {_format_cg_ratios(cholesky, fast)}"
    return Finding(measured, min(cholesky, fast) > 1)


def _find_qgp_row(results: StudyResults, method: Method, *, multitask: bool = True) -> QGPRow:
    for row in compute_qgp_rows(results):
        if (row.method, row.multitask) == (method, multitask):
            return row
    raise NotMeasuredError


def _get_qgp_errors(row: QGPRow) -> np.ndarray:
    return np.array([quartiles.median for quartiles in row.errors])


def _check_qgp_accuracy(results: StudyResults) -> Finding:
    errors = {method: _get_qgp_errors(_find_qgp_row(results, method)) for method in PAPER_METHODS}
    measured = "; ".join(
        f"{method.label} {format_numbers(values)}" for method, values in errors.items()
    )
    return Finding(
        measured, bool(np.all(errors[_FAST] < np.minimum(errors[_CHOLESKY], errors[_CG])))
    )


def _check_qgp_multitask(results: StudyResults) -> Finding:
    multi, single = (
        _get_qgp_errors(_find_qgp_row(results, _FAST, multitask=multitask))
        for multitask in (True, False)
    )
    return Finding(
        f"{format_numbers(multi)} against {format_numbers(single)}", bool(np.all(multi < single))
    )


def _check_qgp_time(results: StudyResults) -> Finding:
    fast, cholesky, cg = (
        _find_qgp_row(results, method).step_seconds.median for method in PAPER_METHODS
    )
    measured = f"{cholesky / fast:.0f} times faster than Cholesky and {cg / fast:.0f} times than CG"
    return Finding(measured, min(cholesky, cg) > _APPROXIMATION_FACTOR * fast)


CLAIMS: dict[str, Callable[[StudyResults], Finding]] = {
    "Rosenbrock, 57344 runs: 217 steps in under 15 s, each under 0.1 s": _check_rosenbrock_time,
    "Rosenbrock: L2 error under 0.01 on each task": _check_rosenbrock_error,
    "Over 50000 runs are fitted in a few seconds": _check_large_fit,
    "Borehole, n from 2^6 to 2^12: a fast DSI step is under 0.025 s": _check_fast_step,
    "Borehole, N over 256: a Cholesky step is over 0.025 s": _check_cholesky_step,
    "Borehole, n = 2^10: a Cholesky step is over 0.5 s": _check_largest_cholesky_step,
    "Borehole, n = 2^10: fast DSI is over 45 times faster than Cholesky": partial(
        _check_speed_up, baseline=_CHOLESKY, n=2**10, claimed=45
    ),
    "Borehole, n = 2^11: fast DSI is over 23 times faster than CG": partial(
        _check_speed_up, baseline=_CG, n=2**11, claimed=23
    ),
    "Borehole, equal n: Cholesky is slightly more accurate": _check_cholesky_accuracy,
    "Borehole: at large n, fast DSI has the lowest L2 error of the three": partial(
        _check_fast_is_best, problem="borehole", error="l2_error"
    ),
    "Cookie, 0.1 s a step: fast DSI's L2 error is nearly 1e-3": partial(
        _check_error_at_time, problem="cookie", error="l2_error", seconds=0.1, claimed=1e-3
    ),
    "Cookie, 0.1 s a step: Cholesky's and CG's L2 errors are 0.01": partial(
        _check_dense_on_cookie, error="l2_error", claimed=1e-2
    ),
    "Cookie, 0.1 s a step: fast DSI's cubature error is about 5e-8": partial(
        _check_error_at_time, problem="cookie", error="cubature_error", seconds=0.1, claimed=5e-8
    ),
    "Cookie, 0.1 s a step: Cholesky's and CG's cubature errors are about 1e-6": partial(
        _check_dense_on_cookie, error="cubature_error", claimed=1e-6
    ),
    "Elliptic, 0.05 s a step: fast DSI's L2 error is about 0.05": partial(
        _check_error_at_time, problem="elliptic", error="l2_error", seconds=0.05, claimed=0.05
    ),
    "Elliptic: Cholesky's and CG's L2 errors stay over 0.1": _check_dense_on_elliptic,
    "Elliptic: fast DSI's L2 error is an order of magnitude below Cholesky's": partial(
        _check_fast_is_best, problem="elliptic", error="l2_error", factor=10 / _APPROXIMATION_FACTOR
    ),
    "Every multitask method beats its single-task counterpart": _check_multitask_wins,
    "Small N: CG is slightly faster than Cholesky, and much slower than fast DSI": (
        _check_small_cg_time
    ),
    "Large N: CG is less accurate than both Cholesky and fast DSI": _check_large_cg_error,
    "QGP: fast DSI is slightly more accurate than the others on all three tasks": (
        _check_qgp_accuracy
    ),
    "QGP: multitask fast DSI is more accurate than single-task": _check_qgp_multitask,
    "QGP: fast DSI fits in considerably less time": _check_qgp_time,
}
