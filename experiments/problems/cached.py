"""A disk cache of a simulator's runs, shared by all studies."""

import os
import sqlite3
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike


def get_cache_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "redouble-benchmarks")


class CachedRuns:
    """`solve(point, task)` gives one run's outputs, and is called only for a new point or task."""

    def __init__(self, path: Path, solve: Callable[[np.ndarray, str], ArrayLike]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._solve = solve
        self._database = sqlite3.connect(path, isolation_level=None, timeout=60)
        self._database.execute("PRAGMA synchronous = OFF")
        self._database.execute("CREATE TABLE IF NOT EXISTS runs (key BLOB PRIMARY KEY, y BLOB)")

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return np.array(
            [self._evaluate_point(point, task) for point in np.array(x, dtype=float, ndmin=2)]
        )

    def _evaluate_point(self, point: np.ndarray, task: str) -> np.ndarray:
        key = task.encode() + point.tobytes()
        for (cached_bytes,) in self._database.execute("SELECT y FROM runs WHERE key = ?", (key,)):
            return np.frombuffer(cached_bytes)
        y = np.ravel(self._solve(point, task)).astype(float)
        self._database.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", (key, y.tobytes()))
        return y
