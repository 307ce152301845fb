"""The functions that both tools evaluate, on the unit cube."""

import os
import random
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

DIMENSION = 8
MIN_SECONDS, MAX_SECONDS = 0.05, 2.0


def sum_inputs(x: np.ndarray) -> np.ndarray:
    """Return the sum of the inputs of one point (d,) or of each point (m, d)."""
    return x.sum(axis=-1)


def sleep_at_random(x: np.ndarray) -> list[float]:
    """Sleep for a duration that is unpredictable from `x`, but deterministic."""
    return _sleep(x, random.Random(x.tobytes()).uniform(MIN_SECONDS, MAX_SECONDS))


def sleep_by_input(x: np.ndarray) -> list[float]:
    """Sleep for a duration that grows with `x[0]`."""
    return _sleep(x, MIN_SECONDS + (MAX_SECONDS - MIN_SECONDS) * x[0])


def sleep_briefly(x: np.ndarray) -> list[float]:
    """Sleep just long enough that runs are dispatched singly."""
    return _sleep(x, 0.006)


def _sleep(x: np.ndarray, seconds: float) -> list[float]:
    """Return the output, and the evaluation's start and end times."""
    start = time.monotonic()
    time.sleep(seconds)
    return [x.sum(), start, time.monotonic()]


def sleep_lognormal(x: np.ndarray) -> list[float]:
    """Sleep for a log-normal duration with median 1 s. One run in a hundred takes over 10 s."""
    return _sleep(x, _draw_lognormal_seconds(x))


def build_logged_lognormal(log: Path) -> Callable[[np.ndarray], list[float]]:
    """Return `sleep_lognormal` with each start logged, since some runs are cancelled."""

    def log_and_run(x: np.ndarray) -> list[float]:
        with log.open("a") as file:
            file.write(f"{time.monotonic()} {_draw_lognormal_seconds(x)}\n")
        return sleep_lognormal(x)

    return log_and_run


def _draw_lognormal_seconds(x: np.ndarray) -> float:
    return random.Random(x.tobytes()).lognormvariate(0, 1)


def compute_outputs(x: np.ndarray, task: str) -> list[float]:
    a, b = x.tolist()
    return [a + b * b + (0.1 * a * b if task == "coarse" else 0), a * (1 - b)]


def log_and_sleep(log: Path, x: np.ndarray, task: str) -> list[float]:
    with log.open("a") as file:
        file.write(f"{task} {' '.join(map(repr, x.tolist()))} {os.getpid()} {time.time()}\n")
    time.sleep(random.Random(x.tobytes()).uniform(0.1, 1))
    return compute_outputs(x, task)
