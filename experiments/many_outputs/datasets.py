"""Real data sets with many outputs, each split into training runs and test runs."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from redouble import Campaign
from redouble.simulators.problems.qgp import QGPTables

_FILTER = Path(__file__).parents[1] / "studies" / "filter" / "filter.toml"
_JPSI_INPUTS, _JPSI_RUNS, _QGP_RUNS, _FILTER_RUNS, _FILTER_TESTS = 8, 400, 256, (16, 64), 64


@dataclass(frozen=True)
class Split:
    """Unit-cube points (n, d) and outputs (n, p). The first `train_count` rows are fitted."""

    name: str
    x: np.ndarray
    y: np.ndarray
    train_count: int
    test_rows: slice


def load_jpsi(directory: Path, seed: int) -> list[Split]:
    """Return the logarithms of the 73 outputs. A nonzero `seed` shuffles the rows."""
    table = pd.read_csv(directory / "runs.csv")
    values = table.loc[:, ~table.columns.str.endswith("_sd")].to_numpy()
    values = np.random.default_rng(seed).permutation(values) if seed else values
    x, y = np.split(values, [_JPSI_INPUTS], axis=1)
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    return [Split("J/psi", x, np.log(y), _JPSI_RUNS, slice(_JPSI_RUNS, None))]


def load_qgp(data_directory: Path) -> list[Split]:
    """Return the logarithms of the last task's 45 outputs, with the published test set."""
    simulator = QGPTables(data=data_directory)
    task, inputs = simulator.tasks[-1], simulator.inputs
    with TemporaryDirectory() as directory:
        options = {"initial_samples": _QGP_RUNS, "tracking": False, "progress": False}
        batch = Campaign(simulator, directory=directory, **options).ask()  # type: ignore[arg-type]
    x = batch.loc[batch["task"] == task, list(inputs.names)].to_numpy()
    test_x, test_y = simulator.test_set(task)
    y = np.log(np.vstack([simulator.evaluate(x, task), test_y]))
    return [
        Split("QGP", inputs.to_unit(np.vstack([x, test_x])), y, _QGP_RUNS, slice(_QGP_RUNS, None))
    ]


def simulate_filter() -> list[Split]:
    """Return the filter study's gain in dB, at the first points of its campaign."""
    max_runs = max(_FILTER_RUNS)
    with TemporaryDirectory() as directory:
        result = Campaign.open(
            _FILTER,
            directory=directory,
            initial_samples=max_runs + _FILTER_TESTS,
            max_rounds=1,
            workers=0,
            tracking=False,
            progress=False,
        ).run()
        surrogate, runs = result.surrogate, result.samples
    inputs = surrogate.inputs
    x = inputs.to_unit(runs[list(inputs.names)].to_numpy())
    y = runs[list(surrogate.curves["gain"].entries)].to_numpy()
    return [Split("ngspice filter", x, y, n, slice(max_runs, None)) for n in _FILTER_RUNS]
