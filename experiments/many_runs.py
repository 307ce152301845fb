"""The default model on many runs: its error, intervals, time and memory, versus GPBoost.

An error is the RMS error at 2,048 random points over the output's standard deviation. Each fit has
a process of its own. GPBoost needs `pip install '.[many-runs]'`, and minutes for each fit.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.special import ndtri

import redouble
from experiments.formatting import format_number, format_table
from experiments.peers.surrogates import transform_peer_inputs
from experiments.problems import one_task
from experiments.problems.catalogue import format_label, load_problem
from experiments.trials import get_peak_bytes, get_trial_path, load_or_measure

_HEADER = (
    *("problem", "runs", "model", "error", "inside 95%"),
    *("fit, s", "fit, CPU s", "predict, s", "peak GiB"),
)
_WARM_UP_RUNS = 64

# From points (m, d) to the mean and the ends of the 95% interval, each (m,).
Predictor = Callable[[np.ndarray], tuple[np.ndarray, ...]]


def _fit_redouble(name: str, x: np.ndarray, y: np.ndarray) -> Predictor:
    model = redouble.SmoothMTGP(x.shape[1], distributions=load_problem(name).distributions)
    model.observe(0, y, x)
    model.fit()

    def predict(points: np.ndarray) -> tuple[np.ndarray, ...]:
        prediction = model.predict(points)
        return prediction.mean, *prediction.interval(0.95)

    return predict


def _fit_gpboost(name: str, x: np.ndarray, y: np.ndarray) -> Predictor:
    """Fit Vecchia's approximation of a Matern 5/2 GP: 30 neighbours to fit, 140 to predict."""
    import gpboost

    transform_inputs = partial(
        transform_peer_inputs, distributions=load_problem(name).distributions
    )
    model = gpboost.GPModel(
        gp_coords=transform_inputs(x),
        cov_function="matern_ard",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(y=(y - y.mean()) / y.std(), X=np.ones((len(y), 1)))
    model.set_prediction_data(num_neighbors_pred=140)

    def predict(points: np.ndarray) -> tuple[np.ndarray, ...]:
        constant = np.ones((len(points), 1))
        prediction = model.predict(
            gp_coords_pred=transform_inputs(points), X_pred=constant, predict_var=True
        )
        mean, half_width = (
            y.mean() + y.std() * prediction["mu"],
            ndtri(0.975) * y.std() * prediction["var"] ** 0.5,
        )
        return mean, mean - half_width, mean + half_width

    return predict


_MODELS = {"ours": _fit_redouble, "GPBoost": _fit_gpboost}


def measure_model(model: str, name: str, run_count: int, seed: int) -> list[float]:
    """Return the last six columns of `_HEADER`."""
    problem, fit = load_problem(name), _MODELS[model]
    design, (y,) = problem.sample_runs([run_count], seed)
    x, (points, expected) = design.points(0, 0, run_count), problem.test_sets[0]
    fit(name, x[:_WARM_UP_RUNS], y[:_WARM_UP_RUNS])(points[:1])  # imports, and compiled code
    start, cpu_time = time.perf_counter(), time.process_time()
    predict = fit(name, x, y)
    fit_end, cpu_time = time.perf_counter(), time.process_time() - cpu_time
    mean, low, high = predict(points)
    return [
        float(np.sqrt(np.mean((mean - expected) ** 2)) / expected.std()),
        float(np.mean((low <= expected) & (expected <= high))),
        *(fit_end - start, cpu_time, time.perf_counter() - fit_end),
        get_peak_bytes() / 2**30,
    ]


def _measure_in_subprocess(*arguments: str | int) -> list[float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(measure_model, *arguments).result()  # type: ignore[arg-type]


def _measure_rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    for name, run_count, model in product(arguments.problems, arguments.runs, arguments.models):
        if model == "GPBoost" and run_count not in arguments.peer_runs:
            continue
        directory = arguments.cache / model if arguments.cache and model != "ours" else None
        path = get_trial_path(directory, name, (run_count,), arguments.seed)
        error, coverage, *costs = load_or_measure(
            path, partial(_measure_in_subprocess, model, name, run_count, arguments.seed)
        )
        row = [
            format_label(name),
            f"{run_count:,}",
            model,
            format_number(error),
            f"{coverage:.1%}",
            *map(format_number, costs),
        ]
        print(*row, file=sys.stderr, flush=True)
        yield row


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments many-runs", description=__doc__)
    names = one_task.TUNING + one_task.HELD_OUT
    parser.add_argument(
        "--problems", nargs="+", choices=names, metavar="NAME", default=["Piston", "RobotArm"]
    )
    parser.add_argument(
        "--runs",
        nargs="+",
        type=int,
        default=[4608, 4609, 2**14, 2**17],
        help="by default either side of the change of solver, 2^14 and 2^17",
    )
    parser.add_argument("--models", nargs="+", choices=_MODELS, default=list(_MODELS))
    parser.add_argument(
        "--peer-runs", nargs="+", type=int, default=[2**14], help="run counts for GPBoost"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="cache of GPBoost's results")
    print(format_table(_HEADER, list(_measure_rows(parser.parse_args(argv)))))
