"""Estimates the scaling of each task's outputs, so that nothing depends on their units."""

from collections.abc import Sequence

import numpy as np

from redouble.gp.transforms import Affine, divide_or_zero

MIN_INFORMATIVE_RUNS = 3  # fewer do not determine a task's scale or correlations


def drop_failures(values: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [y[~np.isnan(y[:, 0])] for y in values]


def _compute_rms(y: np.ndarray) -> np.ndarray:
    """Return each column's root mean square, without overflow or underflow."""
    max_abs = np.abs(y).max(axis=0)
    return max_abs * np.sqrt(np.mean(divide_or_zero(y, max_abs) ** 2, axis=0))


def compute_means(values: Sequence[np.ndarray]) -> np.ndarray:
    """Return each task's mean, (T, outputs). A task without data gets the mean of the others'."""
    observed = drop_failures(values)
    # About the first value, so that a constant is reproduced exactly.
    means = {t: y[0] + (y - y[0]).mean(axis=0) for t, y in enumerate(observed) if len(y)}
    default = np.mean(list(means.values()), axis=0) if means else np.zeros(values[0].shape[1])
    return np.array([means.get(task, default) for task in range(len(values))])


def compute_sds(values: Sequence[np.ndarray], known_noise: np.ndarray) -> np.ndarray:
    """Return each task's standard deviation, (T, outputs); zero for a constant.

    A task with too few runs takes the largest of all tasks. Outputs share one factorisation only
    if they share their standardised noise, so a known noise gives them all the same sd.
    """
    pairs = list(zip(drop_failures(values), means := compute_means(values), strict=True))
    sds = np.array([_compute_rms(y - mean) if len(y) else np.zeros_like(mean) for y, mean in pairs])
    default = sds.max(axis=0)
    for fallback in (np.abs(means).max(axis=0), 1.0):
        default = np.where(default > 0, default, fallback)
    sds[[len(y) < MIN_INFORMATIVE_RUNS for y, _ in pairs]] = default
    if known_noise.any():
        sds[:] = np.maximum(_compute_rms(sds.T), np.sqrt(known_noise))[:, None]
    return sds


def standardise(values: Sequence[np.ndarray], scales: np.ndarray) -> list[np.ndarray]:
    """Return each task's `values` less their mean, over its `scales` (T, outputs)."""
    parts = zip(values, compute_means(values), scales, strict=True)
    return [Affine(mean, scale).forward(y) for y, mean, scale in parts]
