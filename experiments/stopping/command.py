"""How often a campaign that says it met its tolerance truly has, and what it spent.

Each campaign is run to one tolerance after another, as by a user who tightens it, until it has too
few runs left to claim one. A claim is false if the true error is above the tolerance.
"""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.accuracy.tables import compute_geometric_mean, format_by_problem_set
from experiments.formatting import format_number, format_table
from experiments.problems import deceptive, families, public
from experiments.problems.catalogue import add_selection_arguments, load_simulator, select_problems
from experiments.stopping.goal_checks import GOAL_CHECKS
from experiments.trials import get_trial_path, load_or_measure, open_study_directory
from redouble import Campaign

_CLEAN = (
    "borehole", "Piston", "OTLCircuit", "Ishigami", "Franke1", "UndampedOscillator", "WingWeight",
    "Friedman10D", "Flood",
)  # fmt: skip
_KINDS = {
    "simulators": public.NAMES,
    "blemished": families.NAMES,
    "traps": deceptive.NAMES,
    "clean": _CLEAN,
}
_NAMES = [name for names in _KINDS.values() for name in names]
_TOLERANCES = {
    "surrogate": 0.3 / 1.5 ** np.arange(9),  # of the output's spread
    "integral": 0.06 / 1.5 ** np.arange(9),  # likewise
    "probability": 0.3 / 1.5 ** np.arange(6),
    "calibration": 0.45 / 1.5 ** np.arange(3),
}
_MAX_RUNS = 128  # of the target
_LARGE_RUN_COUNT = 64


class Claim(NamedTuple):
    tolerance: float
    true_error: float
    cost: float
    runs: float  # of the target


@dataclass(frozen=True)
class CampaignClaims:
    """The claims of one campaign, and those of another version on the same problem and seed."""

    name: str
    goal: str
    claims: Sequence[Claim]
    baseline_claims: Sequence[Claim] | None


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments stopping", description=__doc__)
    add_selection_arguments(parser, _NAMES, seed_count=1)
    parser.add_argument("--goals", nargs="+", choices=_TOLERANCES, default=list(_TOLERANCES))
    parser.add_argument("--loose", action="store_true", help="try only the first tolerance")
    parser.add_argument(
        "--rotate-seeds", action="store_true", help="give each campaign one of the seeds, in turn"
    )
    parser.add_argument("--dir", type=Path, help="cache of the claims, for resuming")
    parser.add_argument("--beside", type=Path, help="the --dir of another version, to compare with")
    arguments = parser.parse_args(argv)
    outcomes = list(_collect_outcomes(arguments))
    groups = {
        goal: [outcome for outcome in outcomes if outcome.goal == goal] for goal in arguments.goals
    }
    groups |= {
        kind: [outcome for outcome in outcomes if outcome.name in _KINDS[kind]] for kind in _KINDS
    }
    metrics = {title: _summarise_outcomes(group) for title, group in groups.items() if group}
    names = list(_summarise_outcomes(outcomes))
    print(
        format_table(
            ["", *names], [[title, *map(row.get, names)] for title, row in metrics.items()]
        )
    )
    named_outcomes = [(outcome.name, outcome) for outcome in outcomes]
    print(f"\n{format_by_problem_set(named_outcomes, _summarise_outcomes)}\n")
    rows = [
        [
            outcome.name,
            outcome.goal,
            format_number(claim.tolerance),
            format_number(claim.true_error),
            int(claim.runs),
        ]
        for outcome in outcomes
        for claim in outcome.claims
        if claim.true_error > claim.tolerance
    ]
    print(format_table(["false claim", "goal", "tolerance", "true error", "runs"], rows))


def _collect_outcomes(arguments: argparse.Namespace) -> Iterator[CampaignClaims]:
    names = select_problems(arguments, _NAMES)
    for seed, goal, name in product(range(arguments.seeds), arguments.goals, names):
        # A few hundred direct runs of a simulator give no integral or tail to judge by.
        if goal != "surrogate" and name in public.NAMES:
            continue
        rotation = _NAMES.index(name) + list(_TOLERANCES).index(goal)
        if arguments.rotate_seeds and rotation % arguments.seeds != seed:
            continue
        tolerances = _TOLERANCES[goal][: 1 if arguments.loose else None]
        path, baseline_path = (
            get_trial_path(directory, f"{name} {goal}", (), seed)
            for directory in (arguments.dir, arguments.beside)
        )
        claims = _parse_claims(
            load_or_measure(path, partial(_measure_claims, name, goal, tolerances, seed))
        )
        baseline_claims = (
            _parse_claims(json.loads(baseline_path.read_text()))
            if baseline_path and baseline_path.exists()
            else None
        )
        yield CampaignClaims(name, goal, claims, baseline_claims)


def _parse_claims(metrics: list[float]) -> list[Claim]:
    return [Claim(*row) for row in np.reshape(metrics, (-1, len(Claim._fields))).tolist()]


def _summarise_outcomes(outcomes: Sequence[CampaignClaims]) -> dict[str, str]:
    def format_verdicts(claims: list[Claim]) -> str:
        ratios = np.array([claim.true_error / claim.tolerance for claim in claims])
        worst = format_number(ratios.max(initial=0))
        return f"{len(ratios)}; {np.sum(ratios > 1)}; {worst}"

    all_claims = [claim for outcome in outcomes for claim in outcome.claims]
    ratios = [claim.true_error / claim.tolerance for claim in all_claims]
    metrics = {
        "claims; false; worst error over tolerance": format_verdicts(all_claims),
        "median error over tolerance": format_number(float(np.median(ratios))) if ratios else "",
    }
    if all(outcome.baseline_claims is None for outcome in outcomes):
        return metrics
    pairs = [
        pair
        for outcome in outcomes
        for pair in zip(outcome.claims, outcome.baseline_claims or (), strict=False)
    ]
    large = [pair for pair in pairs if pair[1].runs >= _LARGE_RUN_COUNT]
    metrics["the other version's claims"] = format_verdicts(
        [c for o in outcomes for c in o.baseline_claims or ()]
    )
    for title, group in (
        ("cost over its", pairs),
        (f"where it made {_LARGE_RUN_COUNT} runs or more", large),
    ):
        metrics[title] = (
            format_number(compute_geometric_mean(a.cost / b.cost for a, b in group))
            if group
            else ""
        )
    return metrics


def _measure_claims(name: str, goal: str, tolerances: np.ndarray, seed: int) -> list[float]:
    simulator, metrics = load_simulator(name), list[float]()
    check = GOAL_CHECKS[goal](simulator, name)
    with open_study_directory(None) as directory:
        for tolerance in tolerances.tolist():
            result = Campaign(
                simulator,
                directory=directory / "campaign",
                runs=deceptive.build_grid_runs(name),
                goal=goal,
                budget=_MAX_RUNS * (simulator.costs or (1,))[-1],
                seed=seed,
                workers=0,
                tracking=False,
                progress=False,
                **check.build_options(tolerance),
            ).run()
            if result.stop_reason != "tolerance":
                break
            runs = result.summary()["n"][simulator.tasks[-1]]
            metrics += Claim(tolerance, check.compute_true_error(result), result.cost, runs)
    return metrics
