"""The default model on public simulators and irregular functions, versus scikit-learn's Matern.

An error is the RMS error at random points over the output's standard deviation. A lead is the
geometric mean of Matern's error over Redouble's, with errors floored at 1e-4 and ratios clipped to
[0.1, 10]. A run that is not yet in the cache needs `pip install '.[real]'`, ccx or ngspice.
WNTR runs in an environment of its own, which needs python3.13 on PATH.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from experiments.accuracy import tables
from experiments.accuracy.tables import CaseTrials, TrialScores
from experiments.accuracy.trial import Trial, add_model_argument
from experiments.formatting import format_number, format_table
from experiments.problems import families, public
from experiments.problems.cached import get_cache_directory
from experiments.problems.catalogue import add_selection_arguments, format_label, select_problems
from experiments.real import policy

_PEER = "Matern"
_FINE_ONLY = "fine alone"
_PARTS = {
    "simulators": public.NAMES,
    "families": families.NAMES,
    "two-tasks": public.WITH_CHEAP_TASK,
    "policy": public.WITH_CHEAP_TASK,
}
_ONE_TASK = ((32,), (128,))
_TWO_TASKS = ((128, 16), (128, 32))


def main(argv: list[str]) -> None:
    parser = _build_parser()
    arguments = parser.parse_args(argv)
    if arguments.saved and not arguments.dir:
        parser.error("--saved needs --dir.")
    for part in arguments.parts:
        if not (names := select_problems(arguments, _PARTS[part])):
            continue
        print(f"\n## {part}\n")
        if part == "policy":
            policy.print_comparison(names, range(arguments.seeds), arguments.dir, arguments.saved)
        elif part == "two-tasks":
            _compare_with_fine_only(names, arguments)
        else:
            _compare_with_matern(names, arguments)


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments real", description=__doc__)
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=_PARTS,
        default=list(_PARTS)[:-1],
        help="all but policy by default",
    )
    add_selection_arguments(parser, [*public.NAMES, *families.NAMES], seed_count=3)
    parser.add_argument("--runs", type=int, choices=(16, 32, 128), help="only this many fine runs")
    add_model_argument(parser)
    parser.add_argument("--dir", type=Path, help="cache of Redouble's results, for resuming")
    parser.add_argument(
        "--saved", action="store_true", help="print only what --dir has, and fit no Redouble model"
    )
    return parser


def _build_cases(
    names: Sequence[str], designs: Sequence[tuple[int, ...]], arguments: argparse.Namespace
) -> Iterator[list[Trial]]:
    """Yield a list of trials, one per seed, for each problem and design."""

    def is_selected(trial: Trial) -> bool:
        path = trial.get_cache_path(arguments.dir, arguments.model)
        return not arguments.saved or bool(path and path.exists())

    for name, sizes in product(names, designs):
        trials = (Trial(name, sizes, False, seed) for seed in range(arguments.seeds))
        if arguments.runs in (None, sizes[-1]) and (selected := list(filter(is_selected, trials))):
            yield selected


def _compare_with_matern(names: Sequence[str], arguments: argparse.Namespace) -> None:
    def score_trial(trial: Trial) -> TrialScores:
        peer = trial.measure_accuracy(_PEER, get_cache_directory() / "peers")
        return TrialScores(
            trial, trial.measure_accuracy(arguments.model, arguments.dir), {_PEER: peer}
        )

    print(tables.format_header([_PEER]))
    cases = []
    for trials in _build_cases(names, _ONE_TASK, arguments):
        cases.append([*map(score_trial, trials)])
        print(tables.format_row(cases[-1], [_PEER]), flush=True)
    print(f"\n{tables.format_summary(cases, [_PEER])}")


def _compare_with_fine_only(names: Sequence[str], arguments: argparse.Namespace) -> None:
    def score_trial(trial: Trial) -> TrialScores:
        fine = Trial(trial.name, trial.sizes[-1:], False, trial.seed)
        fine_only, multitask = (
            variant.measure_accuracy(arguments.model, arguments.dir) for variant in (fine, trial)
        )
        return TrialScores(trial, multitask, {_FINE_ONLY: fine_only})

    print(
        format_table(
            ["output", "n", "with the cheap task", _FINE_ONLY, "ratio", "covered", "CPU s"], []
        )
    )
    cases = []
    for trials in _build_cases(names, _TWO_TASKS, arguments):
        case_trials = [*map(score_trial, trials)]
        cases.append((trials[0].name, case_trials))
        cells = [
            format_label(trials[0].name),
            tables.format_design_name(trials[0]),
            format_number(
                tables.compute_geometric_mean(scores.redouble.error for scores in case_trials)
            ),
            format_number(
                tables.compute_geometric_mean(scores.get_peer_error() for scores in case_trials)
            ),
            format_number(tables.compute_error_ratio(case_trials)),
            f"{np.mean([scores.redouble.coverage for scores in case_trials]):.0%}",
            format_number(float(np.median([scores.redouble.seconds for scores in case_trials]))),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n{tables.format_by_problem_set(cases, _summarise_cheap_task)}")


def _summarise_cheap_task(cases: Sequence[CaseTrials]) -> dict[str, str]:
    worst = max(cases, key=tables.compute_error_ratio)
    worst_ratio = format_number(tables.compute_error_ratio(worst))
    return {
        "trials": str(sum(map(len, cases))),
        "error over that of the fine runs alone": format_number(
            tables.compute_geometric_mean(map(tables.compute_error_ratio, cases))
        ),
        "the same, at worst": f"{worst_ratio} ({tables.format_case_name(worst)})",
        **tables.summarise_coverage_and_time(cases, [_FINE_ONLY]),
    }
