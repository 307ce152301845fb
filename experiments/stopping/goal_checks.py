"""Each goal's campaign options for a problem, and the measurement of its true error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from redouble import Result, Simulator

_REFERENCE_POINTS = 2**19
_POSTERIOR_POINTS = 2**14
_MEASUREMENT_ERROR = 0.2  # of the output's spread
_TAIL_PROBABILITY = 0.03


@dataclass(frozen=True)
class GoalCheck:
    build_options: Callable[[float], dict[str, Any]]  # from a tolerance to a campaign's keywords
    compute_true_error: Callable[[Result], float]


def _sample_reference(simulator: Simulator, count: int) -> tuple[np.ndarray, np.ndarray]:
    unit = qmc.Sobol(len(simulator.inputs), bits=52, seed=2**31).random(count)
    x = simulator.inputs.from_unit(unit)
    return x, simulator.evaluate(x, simulator.tasks[-1])[:, 0]


def _build_surrogate_check(simulator: Simulator, name: str) -> GoalCheck:
    x, y = simulator.test_set(simulator.tasks[-1]) or _sample_reference(
        simulator, _POSTERIOR_POINTS
    )
    return GoalCheck(
        lambda tolerance: {"tolerance": None, "spread_tolerance": tolerance},
        lambda result: np.sqrt(np.mean((result.surrogate.mean(x) - y.ravel()) ** 2)) / y.std(),
    )


def _build_integral_check(simulator: Simulator, name: str) -> GoalCheck:
    y = _sample_reference(simulator, _REFERENCE_POINTS)[1]
    return GoalCheck(
        lambda tolerance: {"tolerance": None, "absolute_tolerance": tolerance * y.std()},
        lambda result: abs(result.summary()["integral"]["mean"] - y.mean()) / y.std(),
    )


def _build_probability_check(simulator: Simulator, name: str) -> GoalCheck:
    y = _sample_reference(simulator, _REFERENCE_POINTS)[1]
    limit = 0.0 if name.startswith("modes") else float(np.quantile(y, 1 - _TAIL_PROBABILITY))
    if limit == y.max():  # the output is clipped, so estimate the probability of clipping
        limit -= 1e-6 * y.std()
    return GoalCheck(
        lambda tolerance: {"tolerance": tolerance, "above": limit},
        lambda result: abs(result.summary()["answer"]["mean"] / np.mean(y > limit) - 1),
    )


def _build_calibration_check(simulator: Simulator, name: str) -> GoalCheck:
    """Weight the same points for both posteriors, so that no sampling error counts as a shift."""
    x, y = _sample_reference(simulator, _POSTERIOR_POINTS)
    value, sd = float(np.quantile(y, 0.4)), _MEASUREMENT_ERROR * float(y.std())

    def compute_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.exp(-0.5 * (mean - value) ** 2 / variance) / np.sqrt(variance)
        centre = np.average(x, axis=0, weights=weights)
        return centre, np.sqrt(np.average((x - centre) ** 2, axis=0, weights=weights))

    def compute_shift(result: Result) -> float:
        predicted = result.surrogate.predict(x)
        centre, spread = compute_moments(y, np.array(sd**2))
        estimate = compute_moments(predicted.mean, predicted.variance + sd**2)[0]
        return float(np.max(np.abs(estimate - centre) / spread))

    measurements = {"output": (simulator.outputs or "y")[0], "value": value, "sd": sd}
    return GoalCheck(
        lambda tolerance: {"tolerance": tolerance, "measurements": measurements}, compute_shift
    )


GOAL_CHECKS = {
    "surrogate": _build_surrogate_check,
    "integral": _build_integral_check,
    "probability": _build_probability_check,
    "calibration": _build_calibration_check,
}
