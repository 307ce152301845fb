"""How many runs a probability or a posterior needs, with adaptive batches and with Sobol' points.

A probability is on target within 5% of the truth. A posterior is on target if every mean is within
0.2 sd of the reference, and every sd within 20%.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.formatting import format_table
from experiments.inference.problems import HELD_OUT, NAMES, LimitState, load_inference_problem
from experiments.trials import load_or_measure, open_study_directory
from redouble import Campaign, Result
from redouble.orchestrator.storage.state import CampaignState

_BUDGET = 400
_COLUMNS = (
    "stops at a cost of",
    "on target then",
    "worst miss / target",
    "interval holds",
    "on target from",
    "Sobol' points: from",
)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments inference", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sobol-seeds", type=int, default=3)
    parser.add_argument("--most-sobol", type=int, default=1024, help="the most Sobol' points")
    parser.add_argument("--peer-seeds", type=int, default=0, help="runs of PyVBMC, which is slow")
    parser.add_argument("--dir", type=Path, help="cache of the results, for resuming")
    arguments = parser.parse_args(argv)
    print("Costs are medians, in runs of the fine task.\n")
    print(format_table(["problem", *_COLUMNS, *["PyVBMC"] * bool(arguments.peer_seeds)], []))
    with open_study_directory(arguments.dir) as directory:
        for name in arguments.problems:
            cells = _measure_row(
                name, directory / name.replace(",", "").replace(" ", "-"), arguments
            )
            label = f"{name} (held out)" if name in HELD_OUT else name
            print(f"| {' | '.join([label, *cells])} |", flush=True)


def _measure_row(name: str, directory: Path, arguments: argparse.Namespace) -> list[str]:
    reference = np.array(
        load_or_measure(
            directory / "reference.json", load_inference_problem(name).compute_reference
        )
    )

    def run_trials(kind: str, seed_count: int, measure: Callable[..., list[float]]) -> np.ndarray:
        paths = [directory / f"{kind}-{seed}.json" for seed in range(seed_count)]
        measurements = (
            partial(measure, name, reference, path.with_suffix(""), seed)
            for seed, path in enumerate(paths)
        )
        return np.array(list(map(load_or_measure, paths, measurements, strict=True)))

    is_limit_state, is_single_task = (
        isinstance(load_inference_problem(name), LimitState),
        not name.endswith("two tasks"),
    )
    cost, error, is_covered, required_cost = run_trials(
        "focused", arguments.seeds, _measure_adaptive
    ).T
    sobol = partial(_measure_sobol, max_cost=arguments.most_sobol)
    baseline = run_trials(
        f"sobol{arguments.most_sobol}", arguments.sobol_seeds * is_single_task, sobol
    )
    cells = [
        f"{np.median(cost):.0f} ({cost.min():.0f} to {cost.max():.0f})",
        f"{np.sum(error <= 1)} of {len(error)}",
        f"{error.max():.2f}",
        f"{is_covered.sum():.0f} of {len(is_covered)}" if is_limit_state else "",
        _format_median_cost(required_cost, _BUDGET),
        _format_median_cost(baseline, arguments.most_sobol),
    ]
    if arguments.peer_seeds:
        from experiments.peers.pyvbmc_peer import estimate_posterior_moments

        def measure_peer(name: str, reference: np.ndarray, _: Path, seed: int) -> list[float]:
            runs, moments = estimate_posterior_moments(load_inference_problem(name), seed)
            return [runs, _compute_posterior_error(moments, reference)]

        peer_trials = run_trials(
            "pyvbmc", arguments.peer_seeds * (is_single_task and not is_limit_state), measure_peer
        )
        cells.append("; ".join(f"{runs:.0f} runs, miss {error:.2f}" for runs, error in peer_trials))
    return cells


def _format_median_cost(costs: np.ndarray, max_cost: int) -> str:
    if not len(costs):
        return ""
    median = np.median(costs)
    return f"over {max_cost}" if median > max_cost else f"{median:.0f}"


def _run_campaign(name: str, directory: Path, seed: int, **options: Any) -> Result:
    case = load_inference_problem(name)
    quiet: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}
    return Campaign(
        case.simulator, directory=directory, seed=seed, **quiet, **case.goal, **options
    ).run()


def _measure_adaptive(name: str, reference: np.ndarray, directory: Path, seed: int) -> list[float]:
    """Run an adaptive campaign until it stops, and return four metrics.

    They are its cost, its scaled error, whether its interval covers `reference`, and the cost from
    which every round was on target.
    """
    result = _run_campaign(name, directory, seed, budget=_BUDGET)
    rounds = CampaignState.read(directory).rounds
    last_answer, required_cost = rounds[-1].answer, 2.0 * _BUDGET
    for round_ in reversed(rounds):
        if _compute_scaled_error(round_.answer, reference) > 1:
            break
        required_cost = round_.cost
    is_covered = "low" in last_answer and last_answer["low"] <= reference[0] <= last_answer["high"]
    final_answer = last_answer if "mean" in last_answer else result.posterior.to_dict()
    return [
        result.cost,
        _compute_scaled_error(final_answer, reference),
        float(is_covered),
        required_cost,
    ]


def _measure_sobol(
    name: str, reference: np.ndarray, directory: Path, seed: int, max_cost: int
) -> list[float]:
    """Return the first sample size 2^k on target. This is optimistic: 2^(k+1) may miss it."""
    n = 32
    while n <= max_cost:
        options = {"initial_samples": 32, "policy": "double-all", "tolerance": None}
        result = _run_campaign(name, directory, seed, max_samples=n, **options)
        if (
            _compute_scaled_error(CampaignState.read(result.directory).rounds[-1].answer, reference)
            <= 1
        ):
            break
        n *= 2
    return [n]


def _compute_scaled_error(answer: dict[str, Any], reference: np.ndarray) -> float:
    """Return the error of `answer` as a multiple of the target error."""
    if "mean" in answer:
        return abs(answer["mean"] / reference[0] - 1) / 0.05
    rows = answer["parameters"].values()
    return _compute_posterior_error(
        np.array([row[key] for key in ("mean", "sd") for row in rows]), reference
    )


def _compute_posterior_error(moments: np.ndarray, reference: np.ndarray) -> float:
    (mean, sd), (true_mean, true_sd) = moments.reshape(2, -1), reference.reshape(2, -1)
    return float(np.abs([mean - true_mean, sd - true_sd] / true_sd).max() / 0.2)
