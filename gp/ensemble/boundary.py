"""The boundary between two sets of runs, such as two regimes, or failures and successes."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.ensemble.classifier import ProbitClassifier, fit_parameters
from redouble.gp.ensemble.inputs import HALF_WIDTH, Axis, Domain

# These define saved models.
PSEUDO_RUNS = 2  # misclassified runs that an integral allows for, beyond those that are expected
_MAX_TRAINING_RUNS = 256
_NEIGHBOUR_COUNT = 4
_TASK_DISTANCE = 0.25  # between two tasks, which probably share a boundary; an input spans 1


def _encode_input(axis: Axis, column: np.ndarray) -> np.ndarray:
    """Return the (m, 1) scaled coordinate as it is, or a category's (m, k) indicators."""
    if not axis.is_categorical:
        return column
    return abs((column + 0.5) * axis.cells - 0.5 - np.arange(axis.cells)) < 0.5


class Boundary:
    """A classifier of (n,) boolean `labels` at (n, d) unit `points` of the (n,) `tasks`.

    If `parameters` is None, the classifier's parameters are fitted on first use.
    """

    def __init__(
        self,
        inputs: Domain,
        points: np.ndarray,
        tasks: np.ndarray,
        labels: np.ndarray,
        parameters: np.ndarray | None = None,
    ) -> None:
        self.inputs, self.labels, self._parameters = inputs, labels, parameters
        self._tasks = np.unique(tasks)
        self._features = self._compute_features(points, tasks)
        self._training_rows = _select_training_rows(self._features, labels)

    @cached_property
    def parameters(self) -> np.ndarray:
        if self._parameters is not None:
            return self._parameters
        return fit_parameters(self._features[self._training_rows], self.labels[self._training_rows])

    @cached_property
    @limit_blas_threads
    def classifier(self) -> ProbitClassifier:
        rows = self._training_rows
        return ProbitClassifier(self._features[rows], self.labels[rows], self.parameters)

    def _encode_tasks(self, tasks: np.ndarray) -> np.ndarray:
        """Return the features that follow the inputs': none if there is only one task."""
        indicators = _TASK_DISTANCE / np.sqrt(2) * (tasks[:, None] == self._tasks)
        return indicators if len(self._tasks) > 1 else indicators[:, :0]

    def _compute_features(self, x: np.ndarray, tasks: np.ndarray | int) -> np.ndarray:
        scaled = self.inputs.transform(x) / (2 * HALF_WIDTH)
        columns = [
            _encode_input(axis, scaled[:, index, None])
            for index, axis in enumerate(self.inputs.marginals)
        ]
        return np.hstack([*columns, self._encode_tasks(np.broadcast_to(tasks, len(x)))])

    def predict_labels(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) more probable labels, which is faster than `predict_scores`."""
        return self.classifier.predict_mean(self._compute_features(x, task)) > 0

    def predict_scores(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return (m,) z, where Phi(z) is the probability that the label is true."""
        return self.classifier.predict_scores(self._compute_features(x, task))

    def compute_score_gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        gradient = self.classifier.compute_score_gradient(self._compute_features(x, task))
        marginals = self.inputs.marginals
        widths = np.array([axis.cells if axis.is_categorical else 1 for axis in marginals])
        return gradient[:, widths.cumsum() - 1] * self.inputs.differentiate(x) / (2 * HALF_WIDTH)

    def compute_correlation(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        """Return the (m, other m) correlation of the normal variables whose signs are labels."""
        features = self._compute_features(x, task), self._compute_features(other_x, other_task)
        return self.classifier.compute_correlation(*features)

    @cached_property
    def held_out_scores(self) -> np.ndarray:
        """Each point's (n,) score from a classifier that has not seen its label."""
        scores = self.classifier.predict_scores(self._features)
        scores[self._training_rows] = self.classifier.held_out_scores
        return scores


def _select_training_rows(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a subset of many runs: the first, and those with a neighbour of the other label."""
    if len(points) <= _MAX_TRAINING_RUNS:
        return np.arange(len(points))
    neighbours = KDTree(points).query(points, _NEIGHBOUR_COUNT + 1, eps=1)[1]
    priority = (labels[neighbours] != labels[:, None]).any(axis=1).astype(int)
    for label in (True, False):
        priority[np.flatnonzero(labels == label)[: _MAX_TRAINING_RUNS // 6]] = 2
    return np.sort(np.argsort(-priority, kind="stable")[:_MAX_TRAINING_RUNS])
