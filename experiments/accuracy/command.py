"""The default model's error versus its peers' errors, on the same runs.

An error is the RMS error at 2,048 random points over the output's standard deviation. A lead is the
geometric mean, over functions, sizes and seeds, of the best peer's error over Redouble's, with
errors floored at 1e-4 and ratios clipped to [0.1, 10]. The peers need `pip install '.[accuracy]'`.
"""

import argparse
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from experiments.accuracy import fastgps_comparison
from experiments.accuracy.tables import TrialScores, format_header, format_row, format_summary
from experiments.accuracy.trial import Trial, add_model_argument
from experiments.problems import one_task, two_fidelity
from experiments.problems.catalogue import add_selection_arguments, select_problems


@dataclass(frozen=True)
class BenchmarkSection:
    names: tuple[str, ...]
    designs: tuple[tuple[tuple[int, ...], bool], ...]  # the sizes, and whether they are nested
    peers: tuple[str, ...]


_TWO_TASKS = (((64, 16), False), ((64, 16), True))
_SECTIONS = {
    "one-task": BenchmarkSection(
        one_task.TUNING + one_task.HELD_OUT,
        (((64,), False), ((256,), False)),
        ("KRG", "BoTorch", "chaos", "Matern"),
    ),
    "two-tasks": BenchmarkSection(
        two_fidelity.TUNING + two_fidelity.HELD_OUT, _TWO_TASKS, ("MFK",)
    ),
    "non-linear": BenchmarkSection((two_fidelity.NON_LINEAR,), _TWO_TASKS, ("MFK",)),
}


def main(argv: list[str]) -> None:
    arguments = _build_parser().parse_args(argv)
    sections = {title: _SECTIONS[title] for title in arguments.sections if title in _SECTIONS}
    if arguments.only == "peers":
        for seed, section in product(range(arguments.seeds), sections.values()):
            for trials in _build_cases(section, arguments):
                for peer in section.peers:
                    print(trials[seed], peer, trials[seed].measure_accuracy(peer, arguments.cache))
                    sys.stdout.flush()
        return
    for title, section in sections.items():
        if cases := _build_cases(section, arguments):
            print(f"\n## {title}\n\n{format_header(section.peers)}")
            comparisons = []
            for trials in cases:
                comparisons.append([_score_trial(trial, section, arguments) for trial in trials])
                print(format_row(comparisons[-1], section.peers), flush=True)
            print(f"\n{format_summary(comparisons, section.peers)}")
    if "fastgps" in arguments.sections:
        fastgps_comparison.print_comparison(arguments)


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments accuracy", description=__doc__)
    parser.add_argument(
        "--sections",
        nargs="+",
        choices=[*_SECTIONS, "fastgps"],
        default=list(_SECTIONS),
        help="all but fastgps by default",
    )
    names = [name for section in _SECTIONS.values() for name in section.names]
    add_selection_arguments(parser, [*names, *fastgps_comparison.CASES], seed_count=3)
    parser.add_argument("--runs", type=int, choices=(64, 256), help="one size only, for one task")
    parser.add_argument(
        "--only",
        choices=("ours", "peers"),
        help="ours: use cached peer results, and fit no peer; peers: only fill the cache",
    )
    add_model_argument(parser)
    parser.add_argument(
        "--cache", type=Path, default=Path("results/peers"), help="cache of the peers' results"
    )
    parser.add_argument("--dir", type=Path, help="cache of Redouble's results, for resuming")
    parser.add_argument("--data", type=Path, help="the QGP tables, for the section fastgps")
    return parser


def _build_cases(section: BenchmarkSection, arguments: argparse.Namespace) -> list[list[Trial]]:
    """Return a list of trials, one per seed, for each function and design."""
    return [
        [Trial(name, sizes, nested, seed) for seed in range(arguments.seeds)]
        for name, (sizes, nested) in product(
            select_problems(arguments, section.names), section.designs
        )
        if len(sizes) > 1 or arguments.runs in (None, *sizes)
    ]


def _score_trial(
    trial: Trial, section: BenchmarkSection, arguments: argparse.Namespace
) -> TrialScores:
    paths = [trial.get_cache_path(arguments.cache, peer) for peer in section.peers]
    has_peers = arguments.only != "ours" or all(path and path.exists() for path in paths)
    peers = {
        peer: trial.measure_accuracy(peer, arguments.cache) for peer in section.peers if has_peers
    }
    return TrialScores(trial, trial.measure_accuracy(arguments.model, arguments.dir), peers)
