"""`python -m experiments optimum`: the cost of each optimiser to approach a known optimum."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from experiments.formatting import format_number, format_numbers, format_table
from experiments.optimum.problems import (
    PROBLEMS,
    UNCERTAIN_PROBLEMS,
    DesignProblem,
    UncertainProblem,
)
from experiments.trials import get_trial_path, load_or_measure, open_study_directory
from redouble import Campaign, Result, Simulator

_TARGET_ERROR = 0.01
_EGOBOX_CONSTRAINT_TOLERANCE = 1e-4  # its default
_UNCERTAIN_TOLERANCE = 0.003
_UNCERTAIN_RUNS = 100
_TIMED_RUNS = 100
_PARTS = ("runs", "batches", "cheap", "uncertain", "time")
_QUIET: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments optimum", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--problems", nargs="+", help="their names; by default all")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-peer", action="store_true", help="leave out Optuna and egobox")
    parser.add_argument("--directory", type=Path, help="cache of the results, for resuming")
    arguments = parser.parse_args(argv)

    def is_selected(problem: DesignProblem | UncertainProblem) -> bool:
        return problem.name in (arguments.problems or [problem.name])

    with open_study_directory(arguments.directory) as directory:
        benchmark = _OptimumBenchmark(directory, range(arguments.seeds), not arguments.no_peer)
        problems = list(filter(is_selected, PROBLEMS))
        smooth = [problem for problem in problems if problem.is_smooth]
        parts: dict[str, Callable[[], str]] = {
            "runs": partial(benchmark.compare_optimisers, problems),
            "batches": partial(benchmark.compare_batch_sizes, smooth),
            "cheap": partial(benchmark.compare_cheap_tasks, smooth),
            "uncertain": partial(
                benchmark.solve_uncertain_problems, list(filter(is_selected, UNCERTAIN_PROBLEMS))
            ),
            "time": benchmark.time_batch,
        }
        for name in arguments.parts:
            print(parts[name](), end="\n\n", flush=True)


class _OptimumBenchmark:
    def __init__(self, directory: Path, seeds: range, has_peer: bool) -> None:
        self._directory = directory
        self._seeds = seeds
        self._has_peer = has_peer

    def compare_optimisers(self, problems: Sequence[DesignProblem]) -> str:
        rows = []
        for problem in problems:
            if problem.is_smooth:
                target_costs, stop_costs, errors = self._run_trials(
                    problem.name, "alone", partial(_run_until_stop, problem)
                )
                is_claimed = np.isfinite(stop_costs)
                true_claims = f"{np.sum(errors[is_claimed] <= _TARGET_ERROR)} of {is_claimed.sum()}"
                claims = [_format_costs(stop_costs, problem), true_claims]
            else:
                (target_costs,) = self._run_trials(
                    problem.name, "alone", partial(_run_until_target, problem)
                )
                claims = ["", ""]
            row = [_format_label(problem), _format_costs(target_costs, problem)]
            if self._has_peer:
                peer_costs = [
                    self._run_trials(problem.name, name, partial(peer, problem))[0]
                    for name, peer in _PEERS.items()
                ]
                best = min(peer_costs, key=lambda costs: _compute_mean_cost(costs, problem))
                row += [
                    *(_format_costs(costs, problem) for costs in peer_costs),
                    _format_ratio(best, target_costs, problem),
                ]
            rows.append([*row, *claims])
        peers = [*_PEERS, "the better peer over Redouble"] * self._has_peer
        return format_table(["problem", "Redouble", *peers, "stops at", "true claims"], rows)

    def compare_batch_sizes(self, problems: Sequence[DesignProblem]) -> str:
        rows = []
        for problem in problems:
            baseline_costs = self._run_trials(
                problem.name, "alone", partial(_run_until_stop, problem)
            )[0]
            (target_costs,) = self._run_trials(
                problem.name, "four", partial(_run_until_target, problem, workers=4)
            )
            rows.append(
                [
                    _format_label(problem),
                    _format_costs(target_costs, problem),
                    _format_ratio(target_costs, baseline_costs, problem),
                ]
            )
        return format_table(["problem", "runs in batches of four", "over one at a time"], rows)

    def compare_cheap_tasks(self, problems: Sequence[DesignProblem]) -> str:
        rows = []
        for problem in problems:
            baseline_costs = self._run_trials(
                problem.name, "alone", partial(_run_until_stop, problem)
            )[0]
            rows.append([_format_label(problem)])
            for kind in ("useful", "useless"):
                (target_costs,) = self._run_trials(
                    problem.name, kind, partial(_run_until_target, problem, cheap=kind)
                )
                rows[-1] += [
                    _format_costs(target_costs, problem),
                    _format_ratio(target_costs, baseline_costs, problem),
                ]
        ratio_heading = "over the fine task alone"
        return format_table(
            ["problem", "with a useful task", ratio_heading, "with a useless one", ratio_heading],
            rows,
        )

    def solve_uncertain_problems(self, problems: Sequence[UncertainProblem]) -> str:
        rows = []
        for problem in problems:
            runs, values, indices = self._run_trials(
                problem.name, "safe", partial(_solve_uncertain_problem, problem)
            )
            rows.append(
                [
                    f"{problem.name}, {problem.published_minimum} at {problem.reliability_index}",
                    format_numbers(runs),
                    ", ".join(f"{value / problem.published_minimum - 1:+.2%}" for value in values),
                    ", ".join(f"{index:.3f}" for index in indices),
                ]
            )
        return format_table(["problem", "runs", "above the published value", "true index"], rows)

    def time_batch(self) -> str:
        (seconds,) = self._run_trials("Gramacy", "time", _measure_batch_seconds)
        times = format_numbers(seconds)
        return f"CPU seconds for a batch, at {_TIMED_RUNS} runs and 3 outputs: {times}"

    def _run_trials(
        self, name: str, variant: str, trial: Callable[[int], list[float]]
    ) -> np.ndarray:
        """Return the (metrics, seeds) results of `trial`."""
        paths = (
            get_trial_path(self._directory, f"{name} {variant}", (), seed) for seed in self._seeds
        )
        pairs = zip(paths, self._seeds, strict=True)
        return np.transpose([load_or_measure(path, partial(trial, seed)) for path, seed in pairs])


def _format_label(problem: DesignProblem) -> str:
    constraint_count = len(problem.outputs) - 1
    notes = [f"{len(problem.ranges)} inputs"] + [
        f"{constraint_count} limit{'s' * (constraint_count > 1)}"
    ] * (constraint_count > 0)
    notes += ["hard"] * (not problem.is_smooth) + ["held out"] * problem.is_held_out
    return f"{problem.name} ({', '.join(notes)})"


def _compute_mean_cost(costs: np.ndarray, problem: DesignProblem) -> float:
    """Return the mean of `costs`. A search that missed the target counts as its whole budget."""
    return float(np.fmin(costs, problem.max_runs).mean())


def _format_costs(costs: np.ndarray, problem: DesignProblem) -> str:
    unsolved_count = np.isinf(costs).sum()
    suffix = f" ({unsolved_count} never)" if unsolved_count else ""
    return f"{_compute_mean_cost(costs, problem):.1f}{suffix}"


def _format_ratio(costs: np.ndarray, baseline_costs: np.ndarray, problem: DesignProblem) -> str:
    return format_number(
        _compute_mean_cost(costs, problem) / _compute_mean_cost(baseline_costs, problem)
    )


def _compute_error(
    problem: DesignProblem, outputs: Sequence[float], constraint_tolerance: float = 0
) -> float:
    is_feasible = max(outputs[1:], default=0) <= constraint_tolerance
    return (
        (outputs[0] - problem.published_minimum) / abs(problem.published_minimum)
        if is_feasible
        else np.inf
    )


def _run_campaign(simulator: Simulator, seed: int, **options: Any) -> Result:
    with TemporaryDirectory() as directory:
        return Campaign(simulator, directory=directory, seed=seed, **_QUIET, **options).run()


def _run_until_stop(problem: DesignProblem, seed: int) -> list[float]:
    """Return the run counts at `_TARGET_ERROR` and at the default stop, and the final error."""
    result = _run_campaign(problem.build_simulator(), seed, budget=problem.max_runs, **problem.goal)
    errors = [_compute_error(problem, y) for y in result.samples[problem.outputs].to_numpy()]
    target_cost = min(
        (runs for runs, error in enumerate(errors, 1) if error <= _TARGET_ERROR), default=np.inf
    )
    return [target_cost, len(errors) if result.stop_reason == "tolerance" else np.inf, min(errors)]


def _run_until_target(
    problem: DesignProblem, seed: int, workers: int = 1, cheap: str | None = None
) -> list[float]:
    """Return the cost at the end of the first batch that reaches `_TARGET_ERROR`."""
    simulator = problem.build_simulator(cheap)
    options: dict[str, Any] = (
        _QUIET | problem.goal | {"workers": workers, "budget": problem.max_runs}
    )
    costs = dict(zip(simulator.tasks, simulator.costs or (), strict=True))
    total_cost = 0.0
    with TemporaryDirectory() as directory:
        campaign = Campaign(simulator, directory=directory, seed=seed, **options)
        while len(batch := campaign.ask()):
            runs = zip(batch["task"], batch[list(simulator.inputs.names)].to_numpy(), strict=True)
            y = np.vstack([simulator.evaluate(x[None], task) for task, x in runs])
            total_cost += batch["task"].map(costs).sum()
            if any(
                _compute_error(problem, outputs) <= _TARGET_ERROR
                for outputs in y[batch["task"] == "fine"]
            ):
                return [float(total_cost)]
            campaign.tell(batch.assign(**dict(zip(problem.outputs, y.T, strict=True))))
    return [np.inf]


def _get_initial_points(problem: DesignProblem, seed: int) -> pd.DataFrame:
    """Return Redouble's first batch, from which each peer starts."""
    simulator = problem.build_simulator()
    with TemporaryDirectory() as directory:
        initial_points = Campaign(
            simulator, directory=directory, seed=seed, **_QUIET, **problem.goal
        ).ask()
    return initial_points[list(simulator.inputs.names)]


def _run_optuna(problem: DesignProblem, seed: int) -> list[float]:
    """Return the run count to reach `_TARGET_ERROR`."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    initial_points = _get_initial_points(problem, seed)
    sampler = optuna.samplers.GPSampler(
        seed=seed,
        n_startup_trials=len(initial_points),
        deterministic_objective=True,
    )
    study = optuna.create_study(sampler=sampler)
    for point in initial_points.to_dict("records"):
        study.enqueue_trial(point)
    for runs in range(1, problem.max_runs + 1):
        trial = study.ask()
        ranges = zip(initial_points.columns, problem.ranges, strict=True)
        y = problem.function(*(trial.suggest_float(name, *bounds) for name, bounds in ranges))
        if _compute_error(problem, y) <= _TARGET_ERROR:
            return [runs]
        for name, value in zip(problem.outputs[1:], y[1:], strict=True):
            trial.set_constraint(name, value)
        study.tell(trial, y[0])
    return [np.inf]


def _run_egobox(problem: DesignProblem, seed: int) -> list[float]:
    """Return the run count to reach `_TARGET_ERROR`, within egobox's constraint tolerance."""
    import egobox

    x = _get_initial_points(problem, seed).to_numpy()
    ranges = np.array(problem.ranges, dtype=float)
    optimiser = egobox.Egor(ranges, n_cstr=len(problem.outputs) - 1, seed=seed)
    while True:
        y = np.array([problem.function(*point) for point in x], dtype=float)
        if target_runs := [
            n
            for n, outputs in enumerate(y, 1)
            if _compute_error(problem, outputs, _EGOBOX_CONSTRAINT_TOLERANCE) <= _TARGET_ERROR
        ]:
            return [target_runs[0]]
        if len(x) >= problem.max_runs:
            return [np.inf]
        x = np.vstack([x, optimiser.suggest(x, y, seed=seed + len(x))])


_PEERS = {"Optuna": _run_optuna, "egobox": _run_egobox}


def _solve_uncertain_problem(problem: UncertainProblem, seed: int) -> list[float]:
    options = {"tolerance": _UNCERTAIN_TOLERANCE, "budget": _UNCERTAIN_RUNS, **problem.goal}
    result = _run_campaign(problem.build_simulator(), seed, **options)
    design = list(result.optimum.inputs.values())
    return [len(result.samples), float(np.prod(design)), problem.compute_reliability_index(design)]


def _measure_batch_seconds(seed: int) -> list[float]:
    """Time a refit and the choice of four runs, after 64 initial runs and an adaptive batch."""
    (problem,) = (problem for problem in PROBLEMS if problem.name == "Gramacy")
    simulator = problem.build_simulator()
    options: dict[str, Any] = _QUIET | problem.goal | {"tolerance": None, "initial_samples": 64}
    seconds = 0.0
    with TemporaryDirectory() as directory:
        batch = Campaign(simulator, directory=directory, seed=seed, **options).ask()
        for workers in (_TIMED_RUNS - 64, 4):
            campaign = Campaign.open(directory, workers=workers, progress=False)
            y = simulator.evaluate(batch[list(simulator.inputs.names)].to_numpy(), "fine")
            start = time.process_time()
            campaign.tell(batch.assign(**dict(zip(problem.outputs, y.T, strict=True))))
            batch = campaign.ask()
            seconds = time.process_time() - start
    return [seconds]
