"""Sobol' sensitivity indices of a function on the unit cube."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from redouble.gp.display import Summarised, Summary

_MAX_EVALUATIONS = 2**16
_MAX_SUMMARY_ROWS = 10
_POINT_COUNT_LIMITS = (2**9, 2**13)


@dataclass(frozen=True)
class Sensitivity(Summarised):
    """Each input's Sobol' indices: the fractions of the output's variance that it explains.

    Attributes:
        first_order: the fraction that the input explains alone, (d,) or (d, outputs).
        total: the fraction that includes its interactions with other inputs, of the same shape.
    """

    first_order: np.ndarray
    total: np.ndarray

    def _build_summary(self) -> Summary:
        largest = np.argsort(-self.total, axis=None, kind="stable")[:_MAX_SUMMARY_ROWS]
        rows = [
            (", ".join(map(str, i)), f"{self.first_order[i]:.2f}", f"{self.total[i]:.2f}")
            for i in zip(*np.unravel_index(largest, self.total.shape), strict=True)
        ]
        header = ("input, output" if self.total.ndim > 1 else "input", "first order", "total")
        return Summary("Sobol' indices, the largest first", table=[header, *rows])


def sample_sobol_points(dimension: int, count: int, *, start: int = 0) -> np.ndarray:
    """Return (count, dimension) points of a fixed scrambled Sobol' sequence, from index `start`."""
    from scipy.stats import qmc  # slow to import, and a restored model's mean does not need it

    sequence = qmc.Sobol(dimension, seed=20_250_101)
    if start:
        sequence.fast_forward(start)
    return sequence.random(count)


def compute_sobol_indices(
    function: Callable[[np.ndarray], np.ndarray], dimension: int
) -> Sensitivity:
    """Estimate the indices of `function`, which maps (m, dimension) to (m,) or (m, outputs)."""
    return estimate_sobol_indices(map(function, generate_swapped_points(dimension)))


def generate_swapped_points(dimension: int) -> Iterator[np.ndarray]:
    """Yield two independent point sets, then the first with each input in turn from the second."""
    pairs = sample_sobol_points(2 * dimension, _choose_point_count(dimension))
    base, other = pairs[:, :dimension].copy(), pairs[:, dimension:].copy()
    yield from (base, other)
    for axis in range(dimension):
        swapped = base.copy()
        swapped[:, axis] = other[:, axis]
        yield swapped


def estimate_sobol_indices(values: Iterator[np.ndarray]) -> Sensitivity:
    """Estimate the indices from a function's `values` at each of `generate_swapped_points`.

    The estimators are those of Saltelli and of Jansen. A constant function has indices of zero.
    """
    y_base, y_other = next(values), next(values)
    pooled = np.concatenate([y_base, y_other])
    mean, sd = pooled.mean(axis=0), pooled.std(axis=0)
    sd = np.where(sd > 1e-13 * np.abs(mean), sd, np.inf)
    first_order, total = [], []
    for y_swapped in values:
        change = (y_swapped - y_base) / sd
        first_order.append(np.mean((y_other - mean) / sd * change, axis=0))
        total.append(0.5 * np.mean(change**2, axis=0))
    totals = np.clip(total, 0, 1)
    return Sensitivity(np.clip(first_order, 0, totals), totals)


def bound_indices(indices: np.ndarray, error: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of a function's sensitivity indices, given a surrogate's `indices`.

    An index is the squared cosine of the angle between the function and its projection onto some
    inputs. An `error`, relative to the function's sd, rotates the function by at most
    arcsin(`error`), whatever its shape.
    """
    angles, rotation = np.arccos(np.sqrt(indices.clip(0, 1))), np.arcsin(np.clip(error, 0, 1))
    low, high = (np.cos(np.clip(angles + side * rotation, 0, np.pi / 2)) ** 2 for side in (1, -1))
    return low, high


def estimate_sampling_error(totals: np.ndarray) -> np.ndarray:
    """Return the standard error of Sobol' indices from random points, given the total indices.

    Sobol' points are several times more accurate, so this is the half-width of an interval.
    """
    return np.sqrt(totals.clip(0) / _choose_point_count(len(totals)))


def _choose_point_count(dimension: int) -> int:
    max_count = 2 ** int(np.log2(_MAX_EVALUATIONS / (dimension + 2)))
    return int(np.clip(max_count, *_POINT_COUNT_LIMITS))
