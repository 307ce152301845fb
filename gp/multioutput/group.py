"""Components that share one kernel, which is fitted to their weighted sum: the pooled score.

The pooled score is an ordinary output of the default model. Its process then predicts each
component, and the components' variances are proportional to its variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from redouble.gp.ensemble.hyperparameters import MixtureFit
from redouble.gp.ensemble.member import Member
from redouble.gp.ensemble.mixture import OutputModel
from redouble.gp.ensemble.outlier_correction import OutlierCorrection
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.ensemble.variance_scaling import VarianceScaling
from redouble.gp.linalg import map_chunks
from redouble.gp.multioutput.shared_kernel import SharedKernelFit, compute_task_scales, get_chain
from redouble.gp.solvers.base import Solution


@dataclass(frozen=True)
class GroupData:
    """The training data of g components. Each sequence has one element for each task."""

    runs: Sequence[Runs]  # of the pooled score, `scores @ weights`
    scores: Sequence[np.ndarray]  # (n, g)
    weights: np.ndarray  # (g,)
    noise: Sequence[np.ndarray] | None  # (n,) variances that follow from the standard errors


class Group:
    """Predicts g components. With `rescale`, the variance scaling is refitted on all the runs."""

    def __init__(
        self, fitted: MixtureFit, data: GroupData, noise_factor: float, rescale: bool
    ) -> None:
        chain, runs, parts = get_chain(fitted), data.runs, fitted.members
        inliers = fitted.mask_outliers(runs)
        self.weights, self._scores = data.weights, data.scores
        self._scales = compute_task_scales(chain, len(runs))
        if data.noise is not None:
            process = LatentPosterior(chain, inliers)
            for task in chain:
                learned = self._scales[task] ** 2 * process.predict_noise(runs[task].x, task)
                noise = learned + noise_factor * data.noise[task]
                inliers[task] = replace(inliers[task], noise=noise)
        self._process = LatentPosterior(chain, inliers)
        self._processes = [self._process, *(LatentPosterior(p.chain, inliers) for p in parts[1:])]
        if rescale:
            parts = [
                replace(part, scaling=VarianceScaling.estimate(process, runs))
                for part, process in zip(parts, self._processes, strict=False)
            ]
        self.kernel = SharedKernelFit(replace(fitted, members=list(parts)), noise_factor)
        pairs = zip(parts, self._processes, strict=False)
        members = [(part.weights, Member(process, part.scaling)) for part, process in pairs]
        runs = [replace(task_runs, noise=inliers[t].noise) for t, task_runs in enumerate(runs)]
        self.mixture = OutputModel(runs, 1.0, members, fitted.options)

    def _needs_solve(self, task: int) -> bool:
        """Return whether the task's components are more than multiples of the pooled score."""
        return len(self.weights) > 1 and task in self._process.chain

    @cached_property
    def _offsets(self) -> np.ndarray:
        """(T, g) the part of the scores that a task's constant pooled score does not explain."""
        offsets = np.zeros((len(self._scores), len(self.weights)))
        for task, (scores, runs) in enumerate(zip(self._scores, self.mixture.runs, strict=True)):
            if len(rows := runs.usable_rows) and task not in self._process.chain:
                offsets[task] = np.mean(scores[rows] - runs.y[rows, None] * self.weights, axis=0)
        return offsets

    @cached_property
    def _solution(self) -> Solution:
        process = self._process
        pairs = enumerate(zip(self._scores, process.runs, strict=True))
        values = [
            scores[runs.usable_rows if task in process.chain else []] / self._scales[task]
            for task, (scores, runs) in pairs
        ]
        return process.solver.solve(values)

    def _predict_process(self, x: np.ndarray, task: int) -> np.ndarray:
        solver = self._process.get_solver(x)
        return self._scales[task] * map_chunks(lambda x: solver.mean(self._solution, x, task), x)

    def _compute_errors(self, rows: np.ndarray, task: int) -> np.ndarray:
        x = self.mixture.runs[task].x[rows]
        return self._scores[task][rows] - self._predict_process(x, task)

    @cached_property
    def _corrections(self) -> dict[int, OutlierCorrection]:
        outliers = {task: self.mixture.find_corrected_runs(task) for task in self._process.chain}
        return {
            task: OutlierCorrection.from_runs(
                self.mixture.runs[task], rows, self._compute_errors(rows, task)
            )
            for task, rows in outliers.items()
        }

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the predicted scores, (m, g)."""
        if not self._needs_solve(task):
            return self.mixture.mean(x, task)[:, None] * self.weights + self._offsets[task]
        return self._predict_process(x, task) + self._corrections[task].mean(x)

    def predict(self, x: np.ndarray, task: int, source: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (m, g) of `source`, which has runs, and `task`'s pooled variance."""
        pooled = self.mixture.predict(x, task)
        if self._needs_solve(source):
            return self.mean(x, source), pooled.variance
        return pooled.mean[:, None] * self.weights + self._offsets[source], pooled.variance

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the gradient of `mean`, (m, d, g)."""
        if not self._needs_solve(task):
            return self.mixture.gradient(x, task)[:, :, None] * self.weights
        gradient = self._scales[task] * self._process.solver.gradient(self._solution, x, task)
        return gradient + self._corrections[task].gradient(x)

    def compute_exact_integrals(self, task: int) -> np.ndarray | None:
        """Return the integrals (g,) of `mean`, or None if they have no closed form."""
        if not all(process.has_exact_integral(task) for process in self._processes):
            return None
        if not self._needs_solve(task):
            return self.mixture.integral_means([task]) * self.weights + self._offsets[task]
        means = self._scales[task] * self._process.solver.integral_means(self._solution)[task]
        return means + self._corrections[task].averages[0]

    def compute_residuals(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the leave-one-out residuals (n, g) and pooled variance (n,); NaN if undefined."""
        pooled, process = self.mixture.cross_validate(task), self._process
        runs = process.runs[task]
        if not self._needs_solve(task) or len(runs.usable_rows) < 2:
            errors = self.mixture.runs[task].y - pooled.mean
            return errors[:, None] * self.weights, pooled.variance
        z, _ = process.compute_residuals(self._solution, task)
        residuals = np.full(self._scores[task].shape, np.nan)
        residuals[runs.usable_rows[: len(z)]] = process.get_optimism(task) * self._scales[task] * z
        residuals = residuals[runs.original_rows]
        if len(outliers := self.find_outliers(task)):
            residuals[outliers] = self._compute_errors(outliers, task)
        return residuals, pooled.variance

    def find_outliers(self, task: int) -> np.ndarray:
        """Return the indices of the runs that are excluded from the process."""
        is_excluded = np.isnan(self._process.runs[task].y)
        return np.flatnonzero(is_excluded & ~np.isnan(self.mixture.runs[task].y))
