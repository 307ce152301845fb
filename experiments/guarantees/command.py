"""The default model on generated simulators: how often each of its guarantees holds.

Case k has the seed k, so a failure can be repeated with --first k --cases 1.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments.formatting import format_number, format_table
from experiments.guarantees.scores import CaseScores, measure_case, measure_matern
from experiments.problems.cached import get_cache_directory
from experiments.problems.generated import GeneratedCase
from experiments.trials import get_trial_path, load_or_measure

_ERROR_FLOOR = 1e-4
_MAX_RUN_ERROR = 1e-3
_MAX_INTEGRAL_GAP, _MAX_PROBABILITY_GAP = 3, 0.025  # about three standard errors of the test set


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments guarantees", description=__doc__)
    parser.add_argument("--cases", type=int, default=1000, help="how many; 1000 by default")
    parser.add_argument("--first", type=int, default=20_000, help="the first case's seed")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--dir", type=Path, help="cache of Redouble's results, for resuming")
    arguments = parser.parse_args(argv)
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(partial(measure_seed, directory=arguments.dir), seeds))
    print_scores(pd.DataFrame(rows, index=seeds))


def measure_seed(seed: int, directory: Path | None) -> dict[str, object]:
    case = GeneratedCase(seed)
    paths = [
        get_trial_path(root, "generated", (), seed) for root in (directory, get_cache_directory())
    ]
    with threadpool_limits(1):
        scores = CaseScores(*load_or_measure(paths[0], lambda: list(measure_case(case))))
        peer_error, peer_seconds = load_or_measure(paths[1], partial(measure_matern, case))
    ratio = max(scores.error, _ERROR_FLOOR) / max(peer_error, _ERROR_FLOOR)
    return scores._asdict() | {"ratio": ratio, "peer_seconds": peer_seconds, "traits": case.traits}


def summarise_scores(scores: pd.DataFrame) -> dict[str, str]:
    def count_cases(is_counted: pd.Series, is_eligible: pd.Series) -> str:
        return f"{(is_counted & is_eligible).sum()} of {is_eligible.sum()}"

    is_noisy = scores["traits"].map(lambda traits: "noise" in traits)
    is_measured, is_scalar = scores["error"].notna(), scores["integral_gap"].notna()
    has_cheap_task, is_missed = (
        scores["fine_only_error"].notna(),
        scores["run_error"] > _MAX_RUN_ERROR,
    )
    gaps = scores[["probability_gap", "quantile_gap"]].max(axis=1)
    disagrees = (scores["integral_gap"] > _MAX_INTEGRAL_GAP) | (gaps > _MAX_PROBABILITY_GAP)
    is_degraded = scores["error"] > 1.1 * scores["fine_only_error"].clip(_ERROR_FLOOR)
    return {
        "the mean misses runs that have no noise": count_cases(is_missed, ~is_noisy),
        "the intervals at the runs hold under 90% of them": count_cases(
            scores["run_coverage"] < 0.9, is_measured
        ),
        "lead over Matern": format_number(np.exp(-np.log(scores["ratio"].clip(0.1, 10)).mean())),
        "error over 1.5 times Matern's": count_cases(scores["ratio"] > 1.5, is_measured),
        "error over Matern's, at worst": format_number(scores["ratio"].max()),
        "an answer disagrees with the predictions": count_cases(disagrees, is_scalar),
        "mean coverage, one task": f"{scores['coverage'][~has_cheap_task].mean():.1%}",
        "mean coverage, two tasks": f"{scores['coverage'][has_cheap_task].mean():.1%}",
        "coverage under 85%": count_cases(scores["coverage"] < 0.85, is_measured),
        "a cheap task raises the error by 10%": count_cases(is_degraded, has_cheap_task),
        "integrals inside their intervals": f"{scores['has_true_integral'].mean():.1%}",
        "probabilities inside their intervals": f"{scores['has_true_probability'].mean():.1%}",
        "mean CPU s of a fit": format_number(scores["fit_seconds"].mean()),
        "mean CPU s of Matern's": format_number(scores["peer_seconds"].mean()),
    }


def print_scores(scores: pd.DataFrame) -> None:
    print(format_table(["", "all cases"], summarise_scores(scores).items()), end="\n\n")
    columns = ["lead over Matern", "error over 1.5 times Matern's", "coverage under 85%"]
    rows = [
        [trait, *map(summarise_scores(scores.loc[group.index]).get, columns)]
        for trait, group in scores.explode("traits").groupby("traits")
    ]
    print(format_table(["trait", *columns], rows), end="\n\n")
    worst = scores.nlargest(10, "ratio")
    rows = [
        [seed, format_number(row["ratio"]), ", ".join(row["traits"])]
        for seed, row in worst.iterrows()
    ]
    print(format_table(["seed", "error over Matern's", "traits"], rows))
