"""The paper's fast model of a warped output, for a `FastMTGP` that has a warp and no trend.

A model that release 0.2 saved may also have it as one member beside smooth ones.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from redouble.gp.design import Design
from redouble.gp.ensemble import constants
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.protocol import Options
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.separable.fast import FastFitter
from redouble.gp.solvers.base import label_rows
from redouble.gp.transforms import Warp

_MAX_QUADRATURE_WORK = 2**30  # nodes times runs times inputs
_PROBE_COUNT = 16
_MIN_RUNS_TO_VALIDATE = 16
_MAX_VALIDATION_RUNS = 128


class FastLatent:
    """A `Latent`. As in the default model, learned noise is part of a prediction's variance."""

    def __init__(
        self,
        design: Design,
        options: Options,
        runs: Sequence[Runs],
        warps: Mapping[int, Warp],
        hyperparameters: Mapping[str, Any] | None,
    ) -> None:
        self.runs, self.warps, self._design = runs, warps, design
        self._values = [np.full((len(task_runs.y), 1), np.nan) for task_runs in runs]
        self._sizes = tuple(map(len, self._values))
        noise = np.where(np.isnan(options.noise), np.nan, 0)
        for task, warp in warps.items():
            y, rows = runs[task].y, runs[task].usable_rows
            self._values[task][:, 0] = warp.forward(y)
            # This model takes one noise variance for a whole task.
            noise[task] = np.median((runs[task].noise / warp.compute_derivative_at(y) ** 2)[rows])
        self._learns_noise = np.isnan(noise)
        self._options = Options(noise) if options.trend else replace(options, noise=noise)
        self.fitter = self._build_fitter(self._options, hyperparameters, self._values)

    def _build_fitter(
        self, options: Options, hyperparameters: Mapping[str, Any] | None, values: list[np.ndarray]
    ) -> FastFitter:
        fitter = FastFitter(self._design, options)
        if hyperparameters is not None:
            fitter.restore(hyperparameters)
        fitter.set_values(values)
        return fitter

    @property
    def max_nodes(self) -> int:
        return min(_MAX_QUADRATURE_WORK // (sum(self._sizes) * self._design.dimension), 2**15)

    def predict_noise(self, x: np.ndarray, task: int) -> np.ndarray:
        variance = self.fitter.posterior.noise_variance[task, 0] * self._learns_noise[task]
        return np.full(len(x), variance)

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        return self.fitter.posterior.mean(x, task)[:, 0]

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        raise ValueError('Only a model with trend="auto" has a gradient.')

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        variance = self.fitter.posterior.future_variance(x, task, self._sizes)[:, 0]
        return variance + self.predict_noise(x, task)

    def predict_moments(self, x: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(x, task), self.variance(x, task)

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        labels = label_rows(np.vstack([x, other_x]))
        is_same_point = (labels[: len(x), None] == labels[len(x) :]) & (task == other_task)
        covariance = self.fitter.posterior.covariance(x, task, other_x, other_task)[:, :, 0]
        return covariance + is_same_point * self.predict_noise(x, task)[:, None]

    def leave_one_out(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Inflate the residuals, since the kernel can fit a net's points far better than others."""
        prediction = self.fitter.posterior.cross_validate(task).output(0)
        y = self._values[task][:, 0]
        residuals, variances = np.full((2, len(y)), np.nan)
        count = len(prediction.mean)
        residuals[:count], variances[:count] = y[:count] - prediction.mean, prediction.variance
        variances = np.maximum(variances, 1e-300)
        if np.sum(~np.isnan(residuals)) >= _MIN_RUNS_TO_VALIDATE:
            mean_square = max(np.nanmean(residuals**2), 1e-300)
            residuals *= np.sqrt(max(self._estimate_off_net_error(task) / mean_square, 1))
            off_net = self.variance(
                sample_sobol_points(self._design.dimension, _PROBE_COUNT), task
            ).mean()
            variances *= max(off_net / np.nanmean(variances), 1)
        return residuals, variances

    @cached_property
    def _half_fitter(self) -> FastFitter:
        halves = [z[: (len(z) + 1) // 2] for z in self._values]
        return self._build_fitter(self._options, self.fitter.hyperparameters(), halves)

    def _estimate_off_net_error(self, task: int) -> float:
        """Return a low estimate of the mean squared error, from a fit to half of the runs."""
        start = len(self._values[task]) // 2
        z = self._values[task][start : start + min(start, _MAX_VALIDATION_RUNS)]
        x = self.runs[task].x[start : start + len(z)]
        errors = z - self._half_fitter.posterior.mean(x, task)
        return float(np.nansum(errors**2)) / (len(z) * constants.MAX_DOUBLING_GAIN)

    def get_optimism(self, task: int) -> float:
        return 1.0

    def has_exact_integral(self, task: int) -> bool:
        return True

    @cached_property
    def integrals(self) -> tuple[np.ndarray, np.ndarray]:
        means, covariance = self.fitter.posterior.integrals()
        return means[:, 0], covariance[:, :, 0]

    def build_controls(self, task: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        options = replace(self._options, noise=0 * self._options.noise)
        hyperparameters = {**self.fitter.hyperparameters(), "scales": None}
        values = [runs.y[:, None] + 0 * z for runs, z in zip(self.runs, self._values, strict=True)]
        unwarped = self._build_fitter(options, hyperparameters, values).posterior
        integral = unwarped.integrals().mean[task, 0]
        return [lambda x: unwarped.mean(x, task)[:, 0] - integral]

    def _predict_variances(self, sizes: tuple[int, ...]) -> np.ndarray:
        posterior = self.fitter.posterior
        noise = posterior.noise_variance[:, 0] * self._learns_noise
        means = [posterior.future_mean_variance(task, sizes)[0] for task in range(len(sizes))]
        integrals = [posterior.future_integral_variance(w, sizes)[0] for w in np.eye(len(sizes))]
        return np.maximum([means + noise, integrals], 1e-300)

    def predict_decays(self, added: np.ndarray) -> np.ndarray:
        """See `Lookahead.predict_decays`."""
        # Runs at given points can come in any number, and the solver takes only powers of two.
        sizes = tuple(1 << n.bit_length() >> 1 for n in (self._sizes + added).tolist())
        return self._predict_variances(sizes) / self._predict_variances(self._sizes)
