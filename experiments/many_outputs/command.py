"""Many outputs: the error and the intervals on real tables, versus surmise's PCGP, and a field.

An error is each output's RMS error at test runs over its standard deviation, averaged over the
outputs. surmise needs `pip install '.[inference]'`, and the filter needs ngspice.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from experiments.formatting import format_number, format_table
from experiments.many_outputs import datasets, field, moving_features
from experiments.peers.surmise_peer import fit_pcgp
from redouble import Prediction, Surrogate

_HEADER = ("table", "outputs", "runs", "model", "error", "inside 95%", "fit and predict, CPU s")
_CASES = ("jpsi", "qgp", "filter", "moving", "field")


def _predict_redouble(
    x: np.ndarray, y: np.ndarray, test_points: np.ndarray, name_format: str = "y{}"
) -> Prediction:
    inputs = {f"x{j}": column for j, column in enumerate(x.T)}
    outputs = {name_format.format(j): column for j, column in enumerate(y.T)}
    surrogate = Surrogate.fit(inputs | outputs, dict.fromkeys(inputs, (0, 1)), list(outputs))
    return surrogate.predict_all(test_points)


def _predict_surmise(x: np.ndarray, y: np.ndarray, test_points: np.ndarray) -> Prediction:
    prediction = fit_pcgp(x, y)(test_points)
    return Prediction(prediction.mean, prediction.variance)


_MODELS = {"ours": _predict_redouble, "surmise": _predict_surmise}


def _load_splits(arguments: argparse.Namespace) -> Iterator[datasets.Split]:
    if "jpsi" in arguments.cases and arguments.jpsi:
        yield from datasets.load_jpsi(arguments.jpsi, arguments.seed)
    if "qgp" in arguments.cases and arguments.qgp:
        yield from datasets.load_qgp(arguments.qgp)
    if "filter" in arguments.cases:
        yield from datasets.simulate_filter()


def _measure_row(split: datasets.Split, model: str) -> list[object]:
    _MODELS[model](split.x[:16], split.y[:16], split.x[:2])  # imports, and compiled code
    start, expected = time.process_time(), split.y[split.test_rows]
    prediction = _MODELS[model](
        split.x[: split.train_count], split.y[: split.train_count], split.x[split.test_rows]
    )
    seconds, (low, high) = time.process_time() - start, prediction.interval(0.95)
    error = np.mean(
        np.sqrt(np.mean((prediction.mean - expected) ** 2, axis=0)) / expected.std(axis=0)
    )
    coverage = np.mean((low <= expected) & (expected <= high))
    row = [
        split.name,
        expected.shape[1],
        split.train_count,
        model,
        f"{error:.3g}",
        f"{coverage:.1%}",
    ]
    print(*row, format_number(seconds), file=sys.stderr, flush=True)
    return [*row, format_number(seconds)]


def _measure_registration_row(split: datasets.Split) -> list[object]:
    """Score separate outputs and a curve. Only outputs named as curve entries are registered."""
    row, expected = list[object]([split.name, split.train_count]), split.y[split.test_rows]
    for name_format in ("y{}", "y[{}]"):
        prediction = _predict_redouble(
            split.x[: split.train_count],
            split.y[: split.train_count],
            split.x[split.test_rows],
            name_format,
        )
        low, high = prediction.interval(0.95)
        error = np.sqrt(np.mean((prediction.mean - expected) ** 2) / expected.var(axis=0).mean())
        row += [format_number(error), f"{np.mean((low <= expected) & (expected <= high)):.0%}"]
    return row


def _call_in_subprocess(
    function: Callable[..., dict[str, float]], *arguments: Any
) -> dict[str, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments many-outputs", description=__doc__)
    parser.add_argument("--jpsi", type=Path, help="the directory of the J/psi runs")
    parser.add_argument("--qgp", type=Path, help="the directory of the QGP tables")
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    parser.add_argument("--models", nargs="+", choices=_MODELS, default=list(_MODELS))
    parser.add_argument("--seed", type=int, default=0, help="above 0, it shuffles the J/psi runs")
    parser.add_argument("--side", type=int, default=100, help="of the field's square grid")
    parser.add_argument("--runs", type=int, default=512, help="of the field")
    arguments = parser.parse_args(argv)
    if rows := [
        _measure_row(split, model)
        for split in _load_splits(arguments)
        for model in arguments.models
    ]:
        print(format_table(_HEADER, rows), end="\n\n")
    if "moving" in arguments.cases:
        header = ("curve", "runs", "as separate outputs", "inside 95%", "as a curve", "inside 95%")
        print(
            format_table(header, map(_measure_registration_row, moving_features.build_splits())),
            end="\n\n",
        )
    if "field" in arguments.cases:
        with TemporaryDirectory() as directory:
            metrics = _call_in_subprocess(
                field.measure_campaign, Path(directory), arguments.side, arguments.runs
            )
            metrics |= _call_in_subprocess(field.measure_reopening, Path(directory), arguments.side)
        title = f"{arguments.side**2:,} outputs by {arguments.runs} runs"
        print(
            format_table(
                (title, ""), [(name, format_number(value)) for name, value in metrics.items()]
            )
        )
