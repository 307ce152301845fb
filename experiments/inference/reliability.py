"""Failure probabilities from campaigns at the default settings, versus references from OpenTURNS.

The independent problems are those of the package otbenchmark, which states their probabilities.
It runs in an environment of its own, which needs python3.12 on PATH. The correlated ones are judged
by direct sampling of OpenTURNS' own joint distribution, and need `pip install '.[reliability]'`.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from experiments.environments import OTBENCHMARK
from experiments.environments.scripts.reliability_problems import describe_marginal
from experiments.formatting import format_number, format_table
from experiments.trials import get_trial_path, load_or_measure, open_study_directory
from redouble import Campaign, FunctionSimulator, Inputs

_MAX_RUNS = 250
_BLOCK_COUNT, _BLOCK_SIZE = 16, 2**18


@dataclass(frozen=True)
class ReliabilityProblem:
    """A problem whose failure event is `margin` below zero."""

    name: str
    inputs: Inputs
    margin: Callable[[np.ndarray], np.ndarray]
    probability: Callable[[], float]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments inference.reliability", description=__doc__
    )
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--dir", type=Path, help="cache of the results, for resuming")
    arguments = parser.parse_args(argv)
    print(
        format_table(["problem", "inputs", "probability", "runs", "error", "met its tolerance"], [])
    )
    for case in (case for part in arguments.parts for case in _PARTS[part]()):
        for seed in range(arguments.seeds):
            path = get_trial_path(arguments.dir, case.name, (), seed)
            exact, estimate, runs, is_met = load_or_measure(
                path, partial(_run_campaign, case, seed)
            )
            cells = [case.name, len(case.inputs), format_number(exact), int(runs)]
            cells += [f"{estimate / exact - 1:+.1%}", "yes" if is_met else "no"]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _run_campaign(case: ReliabilityProblem, seed: int) -> list[float]:
    simulator = FunctionSimulator(case.margin, inputs=case.inputs, costs=[1], vectorised=True)
    quiet: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}
    with open_study_directory(None) as directory:
        options: dict[str, Any] = {"goal": "probability", "below": 0, "budget": _MAX_RUNS}
        result = Campaign(simulator, directory=directory, seed=seed, **options, **quiet).run()
        estimate = result.summary()["answer"]["mean"]
    return [case.probability(), estimate, result.cost, float(result.stop_reason == "tolerance")]


def _load_published_problems() -> Iterator[ReliabilityProblem]:
    for problem in OTBENCHMARK.call_function("list_problems"):
        name, marginals = problem["name"], enumerate(problem["marginals"], 1)
        inputs = Inputs({f"x{j}": _build_marginal(*marginal) for j, marginal in marginals})
        margin = partial(_evaluate_published_margin, name)
        yield ReliabilityProblem(name, inputs, margin, partial(float, problem["probability"]))


def _evaluate_published_margin(name: str, x: np.ndarray) -> np.ndarray:
    return np.array(OTBENCHMARK.call_function("evaluate_margin", name=name, points=x.tolist()))


def _build_marginal(class_name: str, p: list[float]) -> Any:
    """Return SciPy's form of the OpenTURNS distribution `class_name` with the parameters `p`."""
    builders = {
        "Normal": lambda: stats.norm(*p),
        "Uniform": lambda: (p[0], p[1]),
        "Gumbel": lambda: stats.gumbel_r(p[1], p[0]),
        "LogNormal": lambda: stats.lognorm(p[1], p[2], np.exp(p[0])),
        "Exponential": lambda: stats.expon(p[1], 1 / p[0]),
        "WeibullMin": lambda: stats.weibull_min(p[1], p[2], p[0]),
    }
    return builders[class_name]()


def _build_correlated_problems() -> Iterator[ReliabilityProblem]:
    import openturns as ot

    def build_lognormal(mean: float, sd: float) -> Any:
        return ot.LogNormalMuSigma(mean, sd).getDistribution()

    def build_gumbel(mean: float, sd: float) -> Any:
        return ot.GumbelMuSigma(mean, sd).getDistribution()

    def compute_column_margin(x: np.ndarray) -> np.ndarray:
        load, moment, strength = x.T
        return 1 - 4 * moment / (8.6 * 625 * strength) - (load / (8.6 * 25 * strength)) ** 2

    def compute_branch_margin(x: np.ndarray) -> np.ndarray:
        gap, total = x[:, 0] - x[:, 1], x.sum(axis=1) / np.sqrt(2)
        return np.minimum(3 + 0.1 * gap**2 - np.abs(total), 7 / np.sqrt(2) - np.abs(gap))

    def compute_slope_margin(x: np.ndarray) -> np.ndarray:
        cohesion, friction, weight = x.T
        return cohesion / (2.4 * weight) + np.tan(np.radians(friction)) / np.tan(0.65) - 1

    cases: dict[str, tuple[list[Any], dict[tuple[int, int], float], Any]] = {
        "short column": (
            [ot.Normal(500, 100), ot.Normal(2000, 400), build_lognormal(5, 0.5)],
            {(0, 1): 0.5},
            compute_column_margin,
        ),
        "two loads": (
            [build_lognormal(40, 4), build_gumbel(10, 2.5), build_gumbel(8, 2)],
            {(1, 2): 0.6},
            lambda x: x[:, 0] - x[:, 1] - x[:, 2],
        ),
        "four branches": ([ot.Normal(), ot.Normal()], {(0, 1): -0.4}, compute_branch_margin),
        "soil slope": (
            [build_lognormal(18, 5), build_lognormal(31, 3), ot.Normal(19, 1)],
            {(0, 1): -0.5, (1, 2): 0.3},
            compute_slope_margin,
        ),
        "plastic hinge": (
            [
                build_lognormal(40, 5),
                build_lognormal(50, 2.5),
                build_gumbel(1000, 200),
                ot.Uniform(0.9, 1.1),
            ],
            {(0, 1): 0.4},
            lambda x: x[:, 0] * x[:, 1] * x[:, 3] - x[:, 2],
        ),
    }
    for name, (marginals, copula_correlations, margin) in cases.items():
        matrix = ot.CorrelationMatrix(len(marginals))
        for pair, value in copula_correlations.items():
            matrix[pair] = value
        joint = ot.JointDistribution(marginals, ot.NormalCopula(matrix))
        # Pearson's correlations are read from OpenTURNS' samples, to check Redouble's copula too.
        ot.RandomGenerator.SetSeed(0)
        pearson = np.corrcoef(np.array(joint.getSample(4 * _BLOCK_SIZE)).T)
        descriptions = [describe_marginal(ot.Distribution(marginal)) for marginal in marginals]
        inputs = Inputs(
            {f"x{j}": _build_marginal(*description) for j, description in enumerate(descriptions)},
            correlations=[(f"x{i}", f"x{j}", pearson[i, j]) for i, j in copula_correlations],
        )
        yield ReliabilityProblem(
            name, inputs, margin, partial(_sample_failure_probability, joint, margin)
        )


def _sample_failure_probability(joint: Any, margin: Callable[[np.ndarray], np.ndarray]) -> float:
    blocks = (np.array(joint.getSample(_BLOCK_SIZE)) for _ in range(_BLOCK_COUNT))
    return float(np.mean([np.mean(margin(x) < 0) for x in blocks]))


_PARTS = {"correlated": _build_correlated_problems, "otbenchmark": _load_published_problems}
