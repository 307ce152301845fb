"""The runs of all tasks in one table, and the principal component analysis of their outputs."""

from dataclasses import dataclass

import numpy as np

from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.multioutput import constants
from redouble.gp.solvers.base import label_rows
from redouble.gp.transforms import Affine


@dataclass(frozen=True)
class RunTable:
    """The N runs that gave any output, sorted by task."""

    inputs: Domain
    task_count: int
    x: np.ndarray  # (N, d)
    tasks: np.ndarray  # (N,)
    y: np.ndarray  # (N, p) NaN where an output is missing
    sds: np.ndarray | None  # (N, p) standard errors; NaN where they are not known

    def split_by_task(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.searchsorted(self.tasks, np.arange(1, self.task_count)))

    def build_runs(self, values: np.ndarray) -> list[Runs]:
        """Return each task's runs of one derived output `values` (N,), with unknown noise."""
        pairs = zip(self.split_by_task(self.x), self.split_by_task(values), strict=True)
        return [Runs(self.inputs, x, y, np.full(len(y), np.nan)) for x, y in pairs]

    def standardise(
        self, z: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, Affine]:
        """Return the values `z` of the runs `rows` standardised, and their means (T, p) and sds.

        An output that is missing from all runs of a task takes its mean from the nearest task.
        """
        tasks, means = self.tasks[rows], np.full((self.task_count, z.shape[1]), np.nan)
        for task in np.unique(tasks):
            minimum = np.fmin.reduce(z[tasks == task])  # so that a constant is reproduced exactly
            means[task] = minimum + average_columns(z[tasks == task] - minimum)
        observed = means.copy()
        for task in range(self.task_count):
            for other in np.argsort(np.abs(np.arange(self.task_count) - task), kind="stable"):
                means[task] = np.where(np.isnan(means[task]), observed[other], means[task])
        sds = np.sqrt(average_columns((z - means[tasks]) ** 2))
        return Affine(means[tasks], sds).forward(z), Affine(means, sds)


def average_columns(values: np.ndarray) -> np.ndarray:
    """Return each column's mean, ignoring NaN; 0 for a column of only NaN."""
    return np.nansum(values, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)


def compute_pca(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return scores (N, r) of mean square 1 and loadings (r, p), by decreasing variance.

    Their product is `z`, up to rounding and the components beyond `MAX_COMPONENTS`.
    """
    is_wide = z.shape[1] > len(z)
    eigenvalues, vectors = np.linalg.eigh(z @ z.T if is_wide else z.T @ z)
    retained = np.flatnonzero(eigenvalues > constants.RANK_TOLERANCE * eigenvalues.max(initial=0))
    vectors = vectors[:, retained[::-1][: constants.MAX_COMPONENTS]]
    scores, loadings = (vectors, vectors.T @ z) if is_wide else (z @ vectors, vectors.T)
    labels = label_rows(z)  # equal runs get exactly equal scores, so that a constant regime shows
    scores = scores[np.unique(labels, return_index=True)[1][labels]]
    # The signs must not depend on the library. Irregular weights keep symmetry from making a tie.
    signs = np.where(loadings @ np.sqrt(np.arange(2, 2 + z.shape[1])) < 0, -1, 1)
    scales = signs * np.sqrt(np.maximum(average_columns(scores**2), 1e-300))
    return scores / scales, loadings * scales[:, None]
