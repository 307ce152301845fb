"""The report's Markdown tables."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import pandas as pd

from experiments.formatting import format_number, format_range, format_table
from experiments.paper.claims import CLAIMS, NotMeasuredError
from experiments.paper.plan import PAPER_METHODS, VARIANTS, Method
from experiments.paper.results import BENCHMARKS, ERRORS, Quartiles, StudyResults, compute_qgp_rows

_Pairs = Callable[[str], pd.DataFrame]


def format_tables(results: StudyResults) -> dict[str, str]:
    """Return every table, by heading."""
    return {
        "The paper's claims": _format_claims(results),
        "Lowest errors": _format_lowest_errors(results),
        "Multitask over single-task": _format_ratios(
            {m.label: partial(results.pair_with_single_task, method=m) for m in PAPER_METHODS}
        ),
        "Other models over fast DSI": _format_ratios(
            {
                method.label: partial(results.pair_methods, method=method, baseline=Method.FAST_DSI)
                for method in (Method.CHOLESKY_SE, Method.CG_SE, Method.DEFAULT, *VARIANTS)
            }
        ),
        "QGP": _format_qgp(results),
        "Fits": _format_fit_counts(results),
    }


def _format_claims(results: StudyResults) -> str:
    rows = []
    for claim, check in CLAIMS.items():
        try:
            finding = check(results)
            rows.append((claim, finding.measured, "agrees" if finding.agrees else "**disagrees**"))
        except NotMeasuredError:
            rows.append((claim, "", "not measured"))
    return format_table(("the paper", "measured here", "verdict"), rows)


def _format_lowest_errors(results: StudyResults) -> str:
    def format_cells(method: Method) -> Iterator[str]:
        for problem in ("rosenbrock", *BENCHMARKS):
            cases = results.select_cases(problem, method)
            last_task = cases[cases.task == cases.task.max()]
            best = last_task.nsmallest(1, "l2_error").itertuples()
            yield "".join(f"{format_number(case.l2_error)} ({case.n:.0f})" for case in best)

    rows = [(method.label, *format_cells(method)) for method in Method]
    return format_table(("L2 error on the last task (N)", "rosenbrock", *BENCHMARKS), rows)


def _format_ratios(comparisons: Mapping[str, _Pairs]) -> str:
    """Tabulate the median ratios over matched cases, and the number of ratios below 1."""

    def format_cell(pairs: pd.DataFrame, error: str) -> str:
        ratios = pairs[error] / pairs[f"{error}_baseline"]
        return (
            f"{format_number(ratios.median())} ({(ratios < 1).sum()}/{len(ratios)})"
            if len(pairs)
            else ""
        )

    rows = []
    for label, get_pairs in comparisons.items():
        by_problem = [get_pairs(problem) for problem in BENCHMARKS]
        for error in ERRORS:
            name = "L2" if error == "l2_error" else "cubature"
            rows.append((label, name, *(format_cell(pairs, error) for pairs in by_problem)))
    return format_table(("method", "error", *BENCHMARKS), rows)


def _format_qgp(results: StudyResults) -> str:
    def format_cell(quartiles: Quartiles) -> str:
        interquartile = format_range([quartiles.lower, quartiles.upper])
        return f"{format_number(quartiles.median)} ({interquartile})"

    rows = [
        (
            row.method.label + ("" if row.multitask else ", single-task"),
            format_number(row.step_seconds.median),
            *map(format_cell, row.errors),
        )
        for row in compute_qgp_rows(results)
    ]
    return format_table(("method", "seconds a step", "m = 0.5", "m = 1.0", "m = 1.5"), rows)


def _format_fit_counts(results: StudyResults) -> str:
    rows = []
    for method, planned in Counter(fit.method for fit in results.planned).items():
        seconds = [m.seconds for fit, m in results.measured.items() if fit.method is method]
        rows.append((method.label, len(seconds), planned, format_number(sum(seconds))))
    return format_table(("method", "made", "planned", "seconds of optimisation"), rows)
