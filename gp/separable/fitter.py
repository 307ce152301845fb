"""What the fast and dense models share: scaling, hyperparameters and the fitting loop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from redouble.gp.protocol import Options, Sizes
from redouble.gp.results import FitReport
from redouble.gp.separable.parameters import KernelRange, Parameters
from redouble.gp.separable.posterior import SeparablePosterior
from redouble.gp.separable.scaling import compute_sds, drop_failures, standardise
from redouble.gp.solvers.base import Covariance, ExactSolver, Loss, Solution
from redouble.gp.transforms import divide_or_zero

if TYPE_CHECKING:
    from redouble.gp.separable.rprop import Minimum


@dataclass(frozen=True)
class Problem:
    """One fit, on standardised outputs."""

    values: Sequence[np.ndarray]  # (n, outputs) a task, with no constant output
    sizes: Sizes  # zero for a task that is left out
    known_noise: np.ndarray  # (T,)
    free: np.ndarray  # marks the coordinates to optimise
    tolerance: float

    @property
    def has_free_scale(self) -> bool:
        """Whether each output's overall variance has a closed form."""
        return not self.known_noise.any()


class SeparableFitter(ABC):
    """A separable multitask process with one unknown constant mean for each task."""

    def __init__(self, dimension: int, options: Options, kernel: KernelRange) -> None:
        self._dimension, self._options = dimension, options
        self._known_noise = np.nan_to_num(options.noise)
        self._parameters = Parameters(kernel, options.rank, np.isnan(options.noise))
        self._vector = self._parameters.start
        self._fitted_scales: np.ndarray | None = None
        self._fitted_sizes: list[int] | None = None
        self._values: Sequence[np.ndarray] = [np.empty((0, 1))] * len(options.noise)

    @abstractmethod
    def _build_solver(
        self, covariance: Covariance, sizes: Sizes, tracer: Any = None
    ) -> ExactSolver:
        """Return the solver for each task's first `sizes` points, less the failed runs."""

    def _trace_solver(
        self, covariance: Covariance, sizes: Sizes, solution: Solution, tracer: Any
    ) -> tuple[ExactSolver, Solution]:
        """Return the solver for traced points, and `solution` in its layout."""
        return self._build_solver(covariance, sizes, tracer), solution

    @abstractmethod
    def _optimise(self, problem: Problem, start: np.ndarray, max_steps: int) -> Minimum: ...

    def _find_successes(self, sizes: Sizes) -> list[np.ndarray]:
        """Return a mask of each task's first `sizes` runs. Future runs count as successes."""
        return [
            np.append(~np.isnan(y[:n, 0]), np.ones(max(n - len(y), 0), dtype=bool))
            for y, n in zip(self._values, sizes, strict=True)
        ]

    def _compute_noise(self, prior: Covariance, sizes: Sizes, nugget: float) -> list[np.ndarray]:
        """Return each run's noise variance, which is infinite for a failed run."""
        variances, masks = (
            prior.noise + nugget * prior.tasks.diagonal(),
            self._find_successes(sizes),
        )
        return [np.where(mask, variances[task], np.inf) for task, mask in enumerate(masks)]

    def set_values(self, values: Sequence[np.ndarray]) -> None:
        self._values = values
        self._clear_posterior()

    def _clear_posterior(self) -> None:
        self.__dict__.pop("posterior", None)

    @cached_property
    def posterior(self) -> SeparablePosterior:
        scales = compute_sds(self._values, self._known_noise)
        if self._fitted_scales is not None and self._fitted_scales.shape == scales.shape:
            scales = np.where(self._fitted_scales > 0, self._fitted_scales, scales)
        covariance = self._parameters.build_covariance(
            self._vector, self._standardise_noise(scales)
        )
        solvers = self._build_solver, self._trace_solver
        return SeparablePosterior(
            self._values, scales, covariance, self._options.noise, *solvers, self._dimension
        )

    def _standardise_noise(self, scales: np.ndarray) -> np.ndarray:
        return divide_or_zero(np.sqrt(self._known_noise), scales[:, 0]) ** 2

    def fit(self, max_steps: int, tolerance: float) -> FitReport:
        from redouble.gp.separable import rprop  # only fitting loads torch, and that is not timed

        start_time = time.perf_counter()
        self._clear_posterior()
        sds = compute_sds(self._values, self._known_noise)
        problem, sizes = self._build_problem(sds, tolerance), [len(y) for y in self._values]
        start = np.where(problem.free, self._choose_start(problem, sizes), self._parameters.start)
        if not problem.values[0].shape[1]:
            minimum = rprop.Minimum(start, 0.0, 0, "nothing_to_fit")
        else:
            minimum = self._optimise(problem, start, max_steps)
            if not np.isfinite(minimum.loss):  # a warm start that these data cannot use
                minimum = self._optimise(problem, self._parameters.start, max_steps)
        self._vector, self._fitted_scales, self._fitted_sizes = minimum.vector, sds, sizes
        if problem.has_free_scale and minimum.steps:
            self._fitted_scales = self.posterior.rescale_to_data()
        if self._options.loss == "gcv":
            loss = float(np.exp(minimum.loss / max(sum(problem.sizes), 1)))
        else:
            loss = self.posterior.compute_loss()
        return FitReport(minimum.steps, loss, time.perf_counter() - start_time, minimum.stop_reason)

    def _choose_start(self, problem: Problem, sizes: list[int]) -> np.ndarray:
        if self._fitted_sizes is None or self._fitted_sizes == sizes:
            return self._vector
        if sum(self._fitted_sizes) < 2 * problem.free.sum():  # that fit was underdetermined
            return self._parameters.start
        return self._parameters.clip_warm_start(self._vector)

    def _build_problem(self, sds: np.ndarray, tolerance: float) -> Problem:
        values = standardise(self._values, sds)
        observed = drop_failures(values)
        counts = np.array([len(y) for y in observed]) * sds.any(axis=1)
        is_varying = np.any([y.any(axis=0) for y in observed], axis=0)
        # GCV could hide a task's errors by inflating its variance, so its task scales are fixed.
        is_mle, has_noise = self._options.loss == "mle", self._known_noise.any()
        free = self._parameters.find_free(counts, common_scale=has_noise, task_scales=is_mle)
        return Problem(
            values=[y[:, is_varying] for y in values],
            sizes=tuple(len(y) if count else 0 for y, count in zip(values, counts, strict=True)),
            known_noise=self._standardise_noise(sds),
            free=free,
            tolerance=tolerance * min(counts[counts > 0], default=1),
        )

    def _minimise(self, loss: Loss, problem: Problem, start: np.ndarray, steps: int) -> Minimum:
        from redouble.gp.separable.rprop import minimise

        parameters, free = self._parameters, problem.free
        low, high = np.where(free, parameters.low, start), np.where(free, parameters.high, start)
        chains = parameters.find_chains(free)

        def to_vector(point: np.ndarray) -> np.ndarray:
            vector = point.copy()
            for chain in chains:
                vector[chain] = start[chain] + (point[chain] - start[chain]).cumsum()
            return vector.clip(low, high) if chains else vector

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            covariance, pull_back = parameters.linearise(to_vector(point), problem.known_noise)
            try:
                value, gradient = loss(covariance)
            except np.linalg.LinAlgError:
                return np.nan, point
            if gradient is None:
                return np.nan, point
            by_vector = pull_back(gradient) * free
            if self._options.loss == "gcv":  # which could also hide a task's errors in its noise
                parameters.tie_noise(by_vector, free)
            for chain in chains:
                by_vector[chain[::-1]] = by_vector[chain[::-1]].cumsum()
            return value, by_vector

        with np.errstate(all="ignore"):  # the optimiser backtracks from a non-finite loss
            minimum = minimise(evaluate, start, (low, high), steps, problem.tolerance)
        return replace(minimum, vector=to_vector(minimum.vector))

    def hyperparameters(self) -> dict[str, Any]:
        scales = None if self._fitted_scales is None else self._fitted_scales.tolist()
        state = {"scales": scales, "sizes": self._fitted_sizes}
        return self._parameters.to_dict(self._vector) | state

    def restore(self, hyperparameters: Mapping[str, Any]) -> None:
        vector, scales = self._parameters.parse_vector(hyperparameters), hyperparameters["scales"]
        if scales is not None:
            scales = np.array(scales, dtype=float)
            if not np.all(np.isfinite(scales) & (scales >= 0)):
                raise ValueError("scales must be finite and at least 0")
        sizes = hyperparameters.get("sizes")
        self._fitted_sizes = None if sizes is None else [int(n) for n in sizes]
        self._vector, self._fitted_scales = vector, scales
        self._clear_posterior()
