"""The posterior of the default model, which stacks its outputs' independent models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.design import Design
from redouble.gp.ensemble import constants
from redouble.gp.ensemble.mixture import Points, SkewedPrediction, scale_variance
from redouble.gp.ensemble.regimes import AnyModel, RegimeModel
from redouble.gp.protocol import FutureRuns, Sizes
from redouble.gp.results import Integrals, Prediction
from redouble.gp.sensitivity import sample_sobol_points

_PROBE_COUNT = 512


@dataclass(frozen=True)
class EnsemblePosterior:
    """A `FittedPosterior`, which also has gradients and joint draws."""

    models: Sequence[AnyModel]  # one for each output
    dimension: int
    sizes: Sizes
    given_noise: np.ndarray  # (T,) the variance given for all of a task's runs, or NaN
    design: Design | None  # supplies the points of future runs

    @limit_blas_threads
    def _stack_outputs(self, compute: Callable[[AnyModel], Any], power: int) -> np.ndarray:
        """Return `compute` of each output's model times its unit to `power`, on a last axis."""
        scale: Any = scale_variance if power == 2 else lambda y, unit: np.multiply(y, unit**power)
        return np.stack([scale(compute(model), model.unit) for model in self.models], axis=-1)

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._stack_outputs(lambda model: model.mean(x, task), 1)

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m, d, outputs) gradient of the mean."""
        return self._stack_outputs(lambda model: model.gradient(x, task), 1)

    def sample(
        self, x: np.ndarray, task: int, size: int, random: np.random.Generator
    ) -> np.ndarray:
        """Return (size, m, outputs) joint posterior draws. The outputs are independent."""
        return self._stack_outputs(lambda model: model.sample(x, task, size, random), 1)

    @limit_blas_threads
    def predict(self, x: np.ndarray, task: int) -> Prediction:
        return SkewedPrediction.stack([model.predict(x, task) for model in self.models])

    @limit_blas_threads
    def cross_validate(self, task: int) -> Prediction:
        return SkewedPrediction.stack([model.cross_validate(task) for model in self.models])

    @property
    def has_regimes(self) -> bool:
        return any(isinstance(model, RegimeModel) for model in self.models)

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        return self._stack_outputs(lambda model: model.covariance(x, task, other_x, other_task), 2)

    def _count_added(self, future: FutureRuns) -> tuple[np.ndarray, Points | None]:
        """Return the (T,) counts of added runs, and their points if `future` gives them."""
        if isinstance(future, tuple):
            return np.subtract(future, self.sizes), None
        return np.array([len(points) for points in future]), future

    def compute_integral_mean(self, weights: np.ndarray) -> np.ndarray:
        tasks = np.flatnonzero(weights).tolist()
        return self._stack_outputs(lambda model: weights[tasks] @ model.integral_means(tasks), 1)

    def integrals(self) -> Integrals:
        tasks = list(range(len(self.sizes)))
        none_added = np.zeros(len(self.sizes), dtype=int)
        return Integrals(
            self._stack_outputs(lambda model: model.integral_means(tasks), 1),
            self._stack_outputs(lambda model: model.integral_covariance(tasks, none_added), 2),
        )

    def future_variance(self, x: np.ndarray, task: int, sizes: FutureRuns) -> np.ndarray:
        added, points = self._count_added(sizes)
        if points is None and self.design is not None:
            points = [
                self.design.points(t, n, n + min(k, constants.LOOKAHEAD_POINTS))
                for t, (n, k) in enumerate(zip(self.sizes, added.tolist(), strict=True))
            ]
        return self._stack_outputs(lambda model: model.future_variance(x, task, added, points), 2)

    def future_integral_variance(self, weights: np.ndarray, sizes: FutureRuns) -> np.ndarray:
        tasks, future = np.flatnonzero(weights).tolist(), self._count_added(sizes)

        def compute_variance(model: AnyModel) -> float:
            covariance = model.integral_covariance(tasks, *future)
            return np.maximum(weights[tasks] @ covariance @ weights[tasks], 0)

        return self._stack_outputs(compute_variance, 2)

    def future_mean_variance(self, task: int, sizes: FutureRuns) -> np.ndarray:
        return self._stack_outputs(
            lambda model: model.future_mean_variance(task, *self._count_added(sizes)), 2
        )

    @property
    def task_correlation(self) -> np.ndarray:
        """The (T, T) correlation of the tasks' means over the cube, attenuated by the noise."""
        if len(self.sizes) == 1:
            return np.ones((1, 1))
        x, tasks = sample_sobol_points(self.dimension, _PROBE_COUNT), range(len(self.sizes))

        def compute_correlation(model: AnyModel) -> np.ndarray:
            covariance = np.cov([model.mean(x, task) for task in tasks], bias=True)
            variances = np.diag(covariance) + [model.noise_variance(task) for task in tasks]
            sd = np.sqrt(np.maximum(variances, 1e-300))
            return np.nan_to_num(covariance / np.outer(sd, sd))

        average = self._stack_outputs(compute_correlation, 0).mean(axis=-1)
        np.fill_diagonal(average, 1)
        return np.clip(average, -1, 1)

    @property
    def noise_variance(self) -> np.ndarray:
        tasks, stated = range(len(self.sizes)), self.given_noise[:, None]
        averages = self._stack_outputs(lambda model: [*map(model.noise_variance, tasks)], 2)
        return np.where(np.isnan(stated), averages, stated)
