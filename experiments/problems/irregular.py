"""Functions that are hard for a smooth model.

Each of `FUNCTIONS` has a biased copy of itself as a coarse task. Those of `HELD_OUT` have one task,
and either fine ripples or much of their variation in the tails of their inputs.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from experiments.problems.formula import Formula, FormulaSimulator
from experiments.problems.two_fidelity import evaluate_forrester


def _evaluate_oblique_jump(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 0]) + x[:, 2] + (x[:, 0] + 0.7 * x[:, 1] > 0.9)


def _evaluate_box_jump(x: np.ndarray) -> np.ndarray:
    """Genz's discontinuous family. Its edges follow the axes, which suits the paper's kernel."""
    return np.exp(x @ [1.0, 0.6, 0.3, 0.1]) * (x[:, 0] < 0.62) * (x[:, 1] < 0.41)


def _evaluate_kinks(x: np.ndarray) -> np.ndarray:
    """Sobol's g-function."""
    return np.prod((np.abs(4 * x - 2) + np.arange(4)) / (1 + np.arange(4)), axis=1)


def _evaluate_waves(x: np.ndarray) -> np.ndarray:
    return np.cos(1 + x @ (2 / np.arange(1, 31)))


def _evaluate_heavy_tail(z: np.ndarray) -> np.ndarray:
    return np.exp(z @ [0.8, 0.4, 0.3, 0.2, 0.1] + 0.5 * np.sin(2 * z[:, 1]))


def _evaluate_rastrigin(x: np.ndarray) -> np.ndarray:
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=1)


def _evaluate_griewank(x: np.ndarray) -> np.ndarray:
    return 1 + np.sum(x**2, axis=1) / 4000 - np.prod(np.cos(x / np.sqrt([1, 2])), axis=1)


def _evaluate_schwefel(x: np.ndarray) -> np.ndarray:
    return np.sum(418.9829 - x * np.sin(np.sqrt(np.abs(x))), axis=1)


def _evaluate_wavy_tails(z: np.ndarray) -> np.ndarray:
    return z @ [1.0, 0.5, 0.2, 0.1] + np.cos(1.5 * z[:, 0]) + z[:, 1] ** 2 * np.sin(z[:, 2])


def _evaluate_soft_maximum(z: np.ndarray) -> np.ndarray:
    return np.exp(special.logsumexp(2 * z - [0, 1, 2], axis=1) / 3)


def _evaluate_overload(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[:, 0] * x[:, 1], x[:, 2] ** 2) / (1 + x[:, 3])


HELD_OUT: dict[str, tuple[Formula, list[Any]]] = {
    "Rastrigin": (_evaluate_rastrigin, [(-5.12, 5.12)] * 3),
    "Griewank": (_evaluate_griewank, [(-100, 100)] * 2),
    "Schwefel": (_evaluate_schwefel, [(-500, 500)] * 4),
    "wavy tails": (_evaluate_wavy_tails, [stats.norm()] * 4),
    "soft maximum": (_evaluate_soft_maximum, [stats.norm()] * 3),
    "overload": (_evaluate_overload, [stats.lognorm(0.5)] * 4),
}
FUNCTIONS = {
    "oblique jump": (_evaluate_oblique_jump, [stats.uniform()] * 3),
    "box jump": (_evaluate_box_jump, [stats.uniform()] * 4),
    "kinks": (_evaluate_kinks, [stats.uniform()] * 4),
    "30 inputs": (_evaluate_waves, [stats.uniform()] * 30),
    "heavy tail": (_evaluate_heavy_tail, [stats.norm()] * 5),
    "one input": (evaluate_forrester, [stats.uniform()]),
}


def build_simulator(name: str) -> FormulaSimulator:
    if name in HELD_OUT:
        return FormulaSimulator([HELD_OUT[name][0]], HELD_OUT[name][1])
    evaluate_fine, inputs = FUNCTIONS[name]

    def evaluate_coarse(x: np.ndarray) -> np.ndarray:
        return evaluate_fine(x) * (0.8 + 0.1 * np.sin(3 * inputs[0].cdf(x[:, 0]))) + 0.1

    return FormulaSimulator([evaluate_coarse, evaluate_fine], inputs, test_points=1024)
