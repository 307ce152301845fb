"""One fit of Redouble's model or of a peer, and its prediction accuracy."""

import argparse
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import redouble
from experiments.peers.surrogates import PEERS, flag_unbounded, transform_peer_inputs
from experiments.problems.catalogue import load_problem
from experiments.trials import get_trial_path, load_or_measure


class Accuracy(NamedTuple):
    error: float  # the RMS error at the test points, over their standard deviation
    coverage: float  # the fraction of test points inside the 95% intervals; NaN without intervals
    seconds: float  # the fit's CPU time


@dataclass(frozen=True)
class Trial:
    """A training set of one problem, identical for every model."""

    name: str
    sizes: tuple[int, ...]
    nested: bool  # whether the fine runs are at points of coarse ones
    seed: int

    def get_cache_path(self, directory: Path | None, model: str) -> Path | None:
        name = f"{self.name} nested" if self.nested else self.name
        return get_trial_path(directory and directory / model, name, self.sizes, self.seed)

    def measure_accuracy(self, model: str, directory: Path | None) -> Accuracy:
        """Score `model`: a peer's name, "default" or "smooth". `directory` caches the result."""
        measure = self._measure_peer if model in PEERS else self._measure_redouble
        return Accuracy(
            *load_or_measure(self.get_cache_path(directory, model), partial(measure, model))
        )

    def _measure_redouble(self, kind: str) -> list[float]:
        _warm_up(kind, len(self.sizes))
        model = self.build_model(kind)
        start = time.process_time()
        model.fit()
        seconds = time.process_time() - start
        prediction = model.predict(self._test_set[0])
        return [*self._compute_scores(prediction.mean, *prediction.interval(0.95)), seconds]

    def build_model(self, kind: str) -> Any:
        problem = load_problem(self.name)
        design, values = problem.sample_runs(self.sizes, self.seed, nested=self.nested)
        if kind == "default":
            return problem.build_default_model(design, values)
        model = redouble.SmoothMTGP(
            dimension=design.dimension, tasks=design.tasks, distributions=problem.distributions
        )
        for task, y in enumerate(values):
            model.observe(task, y, design.points(task, 0, len(y)))
        return model

    def _measure_peer(self, peer: str) -> list[float]:
        _warm_up(peer, len(self.sizes))
        training_data = self.build_peer_data()
        start = time.process_time()
        predict = PEERS[peer](*training_data)
        seconds = time.process_time() - start
        mean, variance = predict(
            transform_peer_inputs(self._test_set[0], load_problem(self.name).distributions)
        )
        half_width = np.nan if variance is None else ndtri(0.975) * np.sqrt(variance.clip(0))
        return [*self._compute_scores(mean, mean - half_width, mean + half_width), seconds]

    def build_peer_data(self) -> tuple[list[np.ndarray], list[np.ndarray], list[bool]]:
        problem = load_problem(self.name)
        design, values = problem.sample_runs(self.sizes, self.seed, nested=self.nested)
        points = (design.points(task, 0, n) for task, n in enumerate(self.sizes))
        x = [transform_peer_inputs(task_points, problem.distributions) for task_points in points]
        return x, values, flag_unbounded(problem.distributions)

    @property
    def _test_set(self) -> tuple[np.ndarray, np.ndarray]:
        problem = load_problem(self.name)
        return problem.test_sets[len(problem.simulator.tasks) - 1]

    def _compute_scores(
        self, mean: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[float, float]:
        y = self._test_set[1]
        error = np.sqrt(np.mean((mean - y) ** 2)) / np.std(y)
        coverage = np.nan if np.isnan(low).all() else np.mean((low <= y) & (y <= high))
        return float(error), float(coverage)


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        choices=("default", "smooth"),
        default="default",
        help="default: the model of a campaign; smooth: SmoothMTGP alone",
    )


@cache
def _warm_up(model: str, task_count: int) -> None:
    """Run a small fit, so that no timed fit includes imports or compilation."""
    trial = Trial("Branin", (16, 8)[:task_count], nested=False, seed=0)
    if model in PEERS:
        PEERS[model](*trial.build_peer_data())
    else:
        trial.build_model(model).fit()
