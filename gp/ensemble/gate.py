"""The probability that a point lies in the second of two regimes. It is exact at the runs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from redouble.gp.ensemble.boundary import Boundary
from redouble.gp.ensemble.outlier_correction import OutlierCorrection
from redouble.gp.ensemble.training_data import Runs

# These define saved models. The mean ignores a regime that a 95% interval leaves out, so that a
# remote chance of a distant value does not spoil an accurate prediction.
NEGLIGIBLE_PROBABILITY = 0.025
_MAX_TRAINING_ERROR = 1e-3


def compute_weight(probability: np.ndarray) -> np.ndarray:
    """Return the second regime's weight in the mean."""
    rescaled = (probability - NEGLIGIBLE_PROBABILITY) / (1 - 2 * NEGLIGIBLE_PROBABILITY)
    return np.clip(rescaled, 0, 1)


def blend(weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the weighted mean of two regimes' values. `weight` is the second regime's."""
    return (1 - weight) * first + weight * second


class Gate:
    """`labels` has an (n,) array for each task: 1 or 0 at a run, and NaN where both regimes fit.

    A task with no labels has the probability 0, as every task has if no label is 1.
    """

    def __init__(
        self, runs: Sequence[Runs], labels: Sequence[np.ndarray], parameters: np.ndarray | None
    ) -> None:
        self._runs, self._labels = runs, labels
        self._rows, points, is_second = [], [], []
        for task_runs, task_labels in zip(runs, labels, strict=True):
            rows = task_runs.usable_rows[~np.isnan(task_labels[task_runs.usable_rows])]
            self._rows.append(rows)
            points.append(task_runs.x[rows])
            is_second.append(task_labels[rows] > 0)
        self._tasks = np.repeat(np.arange(len(runs)), list(map(len, points)))
        training_data = np.vstack(points), self._tasks, np.hstack(is_second)
        self.boundary = Boundary(runs[0].inputs, *training_data, parameters)

    def is_active(self, task: int) -> bool:
        return bool(len(self._rows[task]) and self.boundary.labels.any())

    def _predict_uncorrected(self, x: np.ndarray, task: int) -> np.ndarray:
        if not self.is_active(task):
            return np.zeros(len(x))
        return ndtr(self.boundary.predict_scores(x, task))

    @cached_property
    def corrections(self) -> list[OutlierCorrection]:
        """Each task's correction, which makes the probability equal the labels at the runs."""
        corrections = []
        for task, (runs, rows) in enumerate(zip(self._runs, self._rows, strict=True)):
            errors = self._labels[task][rows] - self._predict_uncorrected(runs.x[rows], task)
            is_wrong = np.abs(errors) > _MAX_TRAINING_ERROR
            corrections.append(OutlierCorrection.from_runs(runs, rows[is_wrong], errors[is_wrong]))
        return corrections

    def predict_probability(self, x: np.ndarray, task: int) -> np.ndarray:
        return np.clip(self._predict_uncorrected(x, task) + self.corrections[task].mean(x), 0, 1)

    def predict_weight(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the second regime's (m,) weight in the mean."""
        return compute_weight(self.predict_probability(x, task))

    def blend_gradients(
        self, x: np.ndarray, task: int, gap: np.ndarray, gradients: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the (m, d, ...) gradient of the blended mean, from the regimes' `gradients`.

        `gap` (m, ...) is the second regime's mean less the first's.
        """
        output_axes = (..., *[None] * (gap.ndim - 1))
        weight = self.predict_weight(x, task)[:, None][output_axes]
        by_weight = self._compute_weight_gradient(x, task)[output_axes] * gap[:, None]
        return blend(weight, *gradients) + by_weight

    def _compute_weight_gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, d) gradient of `compute_weight` of the probability."""
        if not self.is_active(task):
            return np.zeros(x.shape)
        scores = self.boundary.predict_scores(x, task)
        probability = ndtr(scores) + self.corrections[task].mean(x)
        density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        gradient = density[:, None] * self.boundary.compute_score_gradient(x, task)
        is_mixed = np.abs(compute_weight(probability) - 0.5) < 0.5
        slope = is_mixed[:, None] / (1 - 2 * NEGLIGIBLE_PROBABILITY)
        return slope * (gradient + self.corrections[task].gradient(x))

    def compute_brier_score(self, task: int) -> float:
        """Return the mean squared error of the held-out probabilities, over the task's runs."""
        rows = self._rows[task]
        errors = self._labels[task][rows] - self.predict_leave_one_out(task)[rows]
        return float(errors @ errors / max(len(self._runs[task].usable_rows), 1))

    def predict_leave_one_out(self, task: int) -> np.ndarray:
        """Return the (n,) probability at each of the task's runs, without that run's label."""
        runs = self._runs[task]
        probability = self._predict_uncorrected(runs.x, task)
        if self.is_active(task):
            probability[self._rows[task]] = ndtr(self.boundary.held_out_scores[self._tasks == task])
        return probability[runs.original_rows]
