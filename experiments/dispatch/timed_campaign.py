"""A Redouble campaign with each batch timed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from experiments.dispatch.workloads import DIMENSION
from redouble import Campaign, FunctionSimulator
from redouble.orchestrator.campaign.batch import Batch
from redouble.orchestrator.campaign.refit import refit

INPUTS = {f"x{column}": (0.0, 1.0) for column in range(DIMENSION)}


@dataclass(frozen=True)
class TimedBatch:
    """A batch, timed from its plan until its last result is synced to the journal."""

    x: np.ndarray  # (m, d)
    outputs: np.ndarray  # (m, outputs)
    seconds: float
    driver_cpu_seconds: float


def run_campaign(
    function: Callable[[np.ndarray], Any],
    directory: Path,
    *,
    initial_samples: int,
    rounds: int,
    workers: int,
    vectorised: bool = False,
    model: str | dict[str, Any] = "auto",
) -> list[TimedBatch]:
    timings = []
    dispatch = Batch.dispatch

    def dispatch_timed(batch: Batch) -> Iterator[Any]:
        wall, cpu = time.monotonic(), time.process_time()
        yield from dispatch(batch)
        timings.append((time.monotonic() - wall, time.process_time() - cpu))

    campaign = _build_campaign(
        function, directory, initial_samples, rounds, vectorised, workers=workers, model=model
    )
    with patch.object(Batch, "dispatch", dispatch_timed):
        samples = campaign.run().samples
    starts = [initial_samples << doublings for doublings in range(rounds - 1)]
    x = np.split(samples[list(INPUTS)].to_numpy(), starts)
    outputs = np.split(samples.filter(regex=r"^y\d*$").to_numpy(), starts)
    rows = zip(x, outputs, timings, strict=True)
    return [TimedBatch(points, values, *timing) for points, values, timing in rows]


def run_with_fit_times(
    function: Callable[[np.ndarray], Any],
    directory: Path,
    initial_samples: int,
    rounds: int,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Return all points and outputs in sequence order, and each fit's monotonic start time."""
    times = []

    def refit_timed(*arguments: Any) -> Any:
        times.append(time.monotonic())
        return refit(*arguments)

    with patch("redouble.orchestrator.campaign.rounds.refit", refit_timed):
        samples = (
            _build_campaign(function, directory, initial_samples, rounds, False, **options)
            .run()
            .samples
        )
    return samples[list(INPUTS)].to_numpy(), samples.filter(regex=r"^y\d*$").to_numpy(), times


def _build_campaign(
    function: Callable[[np.ndarray], Any],
    directory: Path,
    initial_samples: int,
    rounds: int,
    vectorised: bool,
    **options: Any,
) -> Campaign:
    return Campaign(
        FunctionSimulator(function, inputs=INPUTS, costs=[1], vectorised=vectorised),
        directory=directory,
        tolerance=None,
        initial_samples=initial_samples,
        max_rounds=rounds,
        policy="double-all",
        stop_on_noise=False,
        tracking=False,
        progress=False,
        **options,
    )
