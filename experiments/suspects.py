"""Outlier detection: the rate of false alarms, and how often a corrupted run is flagged."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np

from experiments.formatting import format_table
from experiments.problems import irregular, one_task
from experiments.problems.catalogue import (
    HELD_OUT,
    add_selection_arguments,
    load_problem,
    load_simulator,
    select_problems,
)
from redouble import CampaignError, Surrogate

_PROBLEMS = (*irregular.FUNCTIONS, "ackley", "elliptic", *one_task.TUNING, *one_task.HELD_OUT)
_RUN_COUNTS = (16, 32, 64, 128)
_CORRUPTED_RUN_COUNT = 32
_FAULTS: dict[str, Callable[[np.ndarray, int], float]] = {
    "ten times too large": lambda y, row: 10 * y[row],
    "ten times too small": lambda y, row: y[row] / 10,
    "-999": lambda y, row: -999.0,
    "off by two standard deviations": lambda y, row: y[row] + 2 * y.std(),
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments suspects", description=__doc__)
    add_selection_arguments(parser, _PROBLEMS, seed_count=3)
    arguments = parser.parse_args(argv)
    outcomes: dict[bool, list[list[bool]]] = {False: [], True: []}
    for name in select_problems(arguments, _PROBLEMS):
        for seed in range(arguments.seeds):
            outcomes[name in HELD_OUT].append(_run_trial(name, seed))
    rows = [
        ["held out" if is_held_out else "tuning", len(trials), *np.sum(trials, axis=0)]
        for is_held_out, trials in outcomes.items()
        if trials
    ]
    print(format_table(["problems", "campaigns", "with a false alarm", *_FAULTS], rows))


def _run_trial(name: str, seed: int) -> list[bool]:
    """Return whether any run count raises a false alarm, then whether each fault is flagged."""
    problem, inputs = load_problem(name), load_simulator(name).inputs
    design, values = problem.sample_runs([_RUN_COUNTS[-1]] * len(problem.simulator.tasks), seed)
    x, y = inputs.from_unit(design.points(design.tasks - 1, 0, _RUN_COUNTS[-1])), values[-1]

    def list_outlier_warnings(y: np.ndarray) -> list[str]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Surrogate.fit(inputs.decode(x[: len(y)]) | {"output": y}, inputs, ["output"])
        return [str(warning.message) for warning in caught if "is suspect" in str(warning.message)]

    outcomes = [any(list_outlier_warnings(y[:n]) for n in _RUN_COUNTS)]
    row = int(np.random.default_rng(seed).integers(_CORRUPTED_RUN_COUNT))
    for fault in _FAULTS.values():
        corrupted = y[:_CORRUPTED_RUN_COUNT].copy()
        corrupted[row] = fault(corrupted, row)
        try:
            outcomes.append(
                any(
                    str(inputs.values_at(x[row])) in text
                    for text in list_outlier_warnings(corrupted)
                )
            )
        except CampaignError:  # a failure code is refused
            outcomes.append(True)
    return outcomes
