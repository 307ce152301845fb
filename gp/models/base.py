"""The public models' base class, which validates arguments and holds the runs for a `Fitter`."""

from abc import ABC, abstractmethod
from collections.abc import Container, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp import validation
from redouble.gp.design import Design
from redouble.gp.models import archive
from redouble.gp.protocol import FittedPosterior, Fitter, Options, Sizes
from redouble.gp.results import FitReport, Integral, Integrals, Prediction
from redouble.gp.sensitivity import Sensitivity, compute_sobol_indices
from redouble.gp.tracing import is_traced
from redouble.gp.validation import require_memory

if TYPE_CHECKING:
    from redouble.gp.ensemble.fitter import EnsembleFitter


class Model(ABC):
    """Points `x` are (m, dimension) in the unit cube, and tasks are numbered from 0.

    A model that observed (n, outputs) arrays adds a last axis of outputs to each result. `task`
    defaults to the last one.
    """

    _archive_name: ClassVar[str]  # the key "model" of a saved file
    _margins: np.ndarray | float = 0.0  # by which a run may lie outside the cube, in each input

    def __init__(
        self, dimension: int, options: Options, fitter: Fitter, design: Design | None
    ) -> None:
        self._dimension, self._options = dimension, options
        self._fitter, self._design = fitter, design
        self._is_smooth = bool(options.trend or options.warp)
        self._values = [np.empty((0, 1))] * len(options.noise)
        self._run_arrays: dict[str, list[np.ndarray]] = {}  # other arguments of `observe`, by task
        self._has_output_axis = self._fitter_is_current = False

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return self._dimension

    @property
    def tasks(self) -> int:
        """The number of tasks."""
        return len(self._values)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of runs of each task, failed ones included."""
        return tuple(len(y) for y in self._values)

    @property
    def design(self) -> Design | None:
        """The design that supplies the tasks' points, if any."""
        return self._design

    def _check_sizes(self, sizes: Sizes) -> None:  # noqa: B027
        """Raise ValueError unless the model can have these sizes."""

    def _check_runs(self, task: int, y: ArrayLike) -> tuple[int, np.ndarray]:
        task = validation.check_integer("task", task, 0, self.tasks - 1)
        values = np.atleast_1d(validation.to_real_array("y", y))
        if values.ndim > 2 or values.shape[1:] == (0,):
            raise ValueError(f"y must have shape (n,) or (n, outputs), not {values.shape}.")
        if np.isinf(values).any():
            row = np.argwhere(np.isinf(values))[0, 0]
            raise ValueError(f"y[{row}] is infinite. Mark a failed run with NaN.")
        count, expected = int(np.prod(values.shape[1:])), self._values[0].shape[1]
        if len(values) and any(self.sizes) and count != expected:
            raise ValueError(f"y has {count} outputs, but earlier observations had {expected}.")
        return task, values

    def _check_run_points(self, task: int, x: ArrayLike | None, count: int) -> np.ndarray:
        x = self._get_next_points(task, count) if x is None else x
        points = validation.check_points("x", x, self._dimension, self._margins)
        if len(points) != count:
            raise ValueError(f"x has {len(points)} points, but y has {count} values.")
        return points

    def _append(self, task: int, values: np.ndarray) -> None:
        if not len(values):
            return
        rows = values.reshape(len(values), -1)
        if not any(self.sizes):
            self._has_output_axis = values.ndim == 2
            self._values = [np.empty((0, rows.shape[1]))] * self.tasks
        if not self._is_smooth:  # the outputs then share one factorisation
            rows[np.isnan(rows).any(axis=1)] = np.nan
        self._values[task] = np.concatenate([self._values[task], rows])
        self._fitter_is_current = False

    def _get_fitter(self) -> Fitter:
        """Return the fitter, once it has all the runs."""
        if not self._fitter_is_current:
            self._check_sizes(self.sizes)
            self._fitter.set_values(list(self._values))
            self._fitter_is_current = True
        return self._fitter

    def _get_ensemble_fitter(self) -> EnsembleFitter:
        if not self._is_smooth:
            raise ValueError('Only SmoothMTGP and FastMTGP(design, trend="auto") can do this.')
        return cast("EnsembleFitter", self._get_fitter())

    @property
    def _posterior(self) -> FittedPosterior:
        """The posterior. Access may fit a smooth model, so validate the arguments first."""
        return self._get_fitter().posterior

    def _get_next_points(self, task: int, count: int) -> np.ndarray:
        if self._design is None:
            raise ValueError("This model has no design, so it does not know a task's next points.")
        return self._design.points(task, self.sizes[task], self.sizes[task] + count)

    def _check_task(self, task: int | None) -> int:
        last = self.tasks - 1
        return last if task is None else validation.check_integer("task", task, 0, last)

    def _check_points(self, x: ArrayLike, name: str = "x") -> np.ndarray:
        margins = np.minimum(self._margins, validation.EXTRAPOLATION_MARGIN)
        return validation.check_points(name, x, self._dimension, margins)

    def _check_weights(self, weights: ArrayLike | None) -> np.ndarray:
        if weights is None:
            return np.eye(self.tasks)[-1]
        vector = np.atleast_1d(validation.to_real_array("weights", weights))
        if vector.shape != (self.tasks,) or not np.isfinite(vector).all():
            raise ValueError(f"weights must be {self.tasks} finite numbers, not {weights!r}.")
        return vector

    def _check_future(self, sizes: Sequence[Any]) -> Any:
        """Return each task's future size or, only in a smooth model, its new points."""
        entries = list(sizes) if np.iterable(sizes) else []
        if self._is_smooth and len(entries) == self.tasks and all(map(np.iterable, entries)):
            return [self._check_points(x, f"sizes[{task}]") for task, x in enumerate(entries)]
        if len(entries) != self.tasks or any(map(np.iterable, entries)):
            raise ValueError(f"sizes must be {self.tasks} integers, one a task, not {sizes!r}.")
        future = tuple(
            validation.check_integer(f"The future size of task {task}", size, current)
            for task, (size, current) in enumerate(zip(sizes, self.sizes, strict=True))
        )
        self._check_sizes(future)
        return future

    def _squeeze(self, result: np.ndarray) -> Any:
        if self._has_output_axis:
            return result
        return float(result[0]) if result.ndim == 1 else result[..., 0]

    def _squeeze_prediction(self, prediction: Prediction) -> Prediction:
        return prediction if self._has_output_axis else prediction.output(0)

    def fit(self, *, max_steps: int = 400, tolerance: float = 1e-3) -> FitReport:
        """Optimise the hyperparameters, starting from their current values.

        Args:
            max_steps: the maximum number of optimiser steps.
            tolerance: the fit stops once 12 steps reduce the loss by less than this per run of the
                smallest task. 0 runs every step. A smooth model makes several optimisations, each
                within these limits and of at most 40 steps, and reports the sum of their steps.

        Returns:
            The steps, the loss, the duration and the stop reason.
        """
        max_steps = validation.check_integer("max_steps", max_steps, 1)
        if not isinstance(tolerance, Real) or not 0 <= tolerance < np.inf:
            raise ValueError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
        if all(np.isnan(y).all() for y in self._values):
            raise ValueError("There is nothing to fit: no successful run has been observed.")
        return self._get_fitter().fit(max_steps, float(tolerance))

    def mean(self, x: ArrayLike, task: int | None = None) -> np.ndarray:
        """Return the posterior mean, which is faster to compute than `predict`.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index; by default the last.

        Returns:
            (m,) values.
        """
        points, task = self._check_points(x), self._check_task(task)
        return self._squeeze(self._posterior.mean(points, task))

    def predict(self, x: ArrayLike, task: int | None = None) -> Prediction:
        """Return the posterior of the function's values, without observation noise.

        In a smooth model, the variance includes noise that was learned rather than given.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index; by default the last.

        Returns:
            The mean, the variance and intervals, each (m,).
        """
        points: Any = x if is_traced(x) else self._check_points(x)
        task = self._check_task(task)
        return self._squeeze_prediction(self._posterior.predict(points, task))

    def gradient(self, x: ArrayLike, task: int | None = None) -> np.ndarray:
        """Return the exact gradient of a smooth model's mean.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index; by default the last.

        Returns:
            (m, dimension) derivatives in `x`, which are zero for an integer or a category.
        """
        fitter = self._get_ensemble_fitter()
        points, task = self._check_points(x), self._check_task(task)
        return self._squeeze(fitter.posterior.gradient(points, task))

    def sample(
        self, x: ArrayLike, task: int | None = None, *, size: int = 1, seed: Any = None
    ) -> np.ndarray:
        """Draw joint samples from a smooth model's posterior.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index; by default the last.
            size: the number of samples.
            seed: an integer or a NumPy generator, for reproducible samples.

        Returns:
            (size, m) values.
        """
        points, size = self._check_points(x), validation.check_integer("size", size, 0)
        entry_count = len(points) * (4 * len(points) + 4 * size * self._values[0].shape[1])
        require_memory(8 * entry_count, f"Drawing {size} times at {len(points)} points")
        rng = np.random.default_rng(seed)
        fitter, task = self._get_ensemble_fitter(), self._check_task(task)
        return self._squeeze(fitter.posterior.sample(points, task, size, rng))

    def covariance(
        self,
        x: ArrayLike,
        task: int | None = None,
        other_x: ArrayLike | None = None,
        other_task: int | None = None,
    ) -> np.ndarray:
        """Return the posterior covariance between two sets of values.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index; by default the last.
            other_x: (other m, dimension) points; by default `x`.
            other_task: the task of `other_x`; by default `task`.

        Returns:
            The (m, other m) matrix.
        """
        points, task = self._check_points(x), self._check_task(task)
        other_points = points if other_x is None else self._check_points(other_x, "other_x")
        other_task = task if other_task is None else self._check_task(other_task)
        entry_count = len(points) * len(other_points) * (1 + self._values[0].shape[1])
        require_memory(
            16 * entry_count, f"A covariance of {len(points)} by {len(other_points)} points"
        )
        return self._squeeze(self._posterior.covariance(points, task, other_points, other_task))

    def integrate(self, weights: ArrayLike | None = None) -> Integral:
        """Estimate the weighted sum of the tasks' integrals over the cube.

        Args:
            weights: (tasks,) numbers; by default 1 on the last task.

        Returns:
            Its mean, its variance and intervals.
        """
        task_weights = self._check_weights(weights)
        mean = self._squeeze(self._posterior.compute_integral_mean(task_weights))
        variance = self._posterior.future_integral_variance(task_weights, self.sizes)
        return Integral(mean, self._squeeze(variance))

    def integrals(self) -> Integrals:
        """Return the joint posterior of the tasks' integrals over the cube.

        Returns:
            Their mean, (tasks,), and their covariance, (tasks, tasks).
        """
        return Integrals(*map(self._squeeze, self._posterior.integrals()))

    def future_variance(self, x: ArrayLike, task: int, sizes: Sequence[Any]) -> np.ndarray:
        """Return the posterior variance after more runs, at the current hyperparameters.

        Args:
            x: (m, dimension) points of the unit cube.
            task: the task's index.
            sizes: each task's future number of runs. A smooth model also accepts each task's new
                points, (k, dimension).

        Returns:
            (m,) variances.
        """
        arguments = self._check_points(x), self._check_task(task), self._check_future(sizes)
        return self._squeeze(self._posterior.future_variance(*arguments))

    def future_integral_variance(self, weights: ArrayLike, sizes: Sequence[Any]) -> Any:
        """Return the variance of `integrate(weights)` after more runs.

        Args:
            weights: (tasks,) numbers.
            sizes: as for `future_variance`.

        Returns:
            The variance.
        """
        arguments = self._check_weights(weights), self._check_future(sizes)
        return self._squeeze(self._posterior.future_integral_variance(*arguments))

    def future_mean_variance(self, task: int, sizes: Sequence[Any]) -> Any:
        """Return `future_variance`, averaged over fixed points that sample the cube.

        Args:
            task: the task's index.
            sizes: as for `future_variance`.

        Returns:
            The mean variance.
        """
        arguments = self._check_task(task), self._check_future(sizes)
        return self._squeeze(self._posterior.future_mean_variance(*arguments))

    def cross_validate(self, task: int | None = None) -> Prediction:
        """Return the leave-one-out prediction of each of a task's runs.

        Args:
            task: the task's index; by default the last.

        Returns:
            An (n,) prediction with the noise included. It is NaN where a run failed, and of very
            many runs it may cover only some.
        """
        task = self._check_task(task)
        return self._squeeze_prediction(self._posterior.cross_validate(task))

    def list_outliers(self, task: int | None = None) -> list[int]:
        """Find a smooth model's outliers: runs that are far from their leave-one-out prediction.

        The mean interpolates them, but they do not affect it elsewhere.

        Args:
            task: the task's index; by default the last.

        Returns:
            Their indices among the task's runs.
        """
        return self._get_ensemble_fitter().list_outliers(self._check_task(task))

    @property
    def has_regimes(self) -> bool:
        """Whether the fit has split some output into regimes, each with a model of its own."""
        return self._is_smooth and self._get_ensemble_fitter().posterior.has_regimes

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        """Estimate the Sobol' indices of the posterior mean.

        Args:
            task: the task's index; by default the last.

        Returns:
            The first-order and total indices, each (dimension,).
        """
        return compute_sobol_indices(lambda x: self.mean(x, task), self._dimension)

    @property
    def task_correlation(self) -> np.ndarray:
        """(T, T) for all outputs: of the prior or, with a trend or warp, of the fitted values."""
        return self._posterior.task_correlation

    @property
    def noise_variance(self) -> np.ndarray:
        """Each task's noise variance, (T,), in the outputs' units squared."""
        return self._squeeze(self._posterior.noise_variance)

    @property
    def description(self) -> str:
        """A short description of the kernel and of the structure that the fit selected."""
        return self._get_fitter().description

    def hyperparameters(self) -> dict[str, Any]:
        """Return the fitted hyperparameters as JSON values."""
        return self._fitter.hyperparameters()

    def restore(self, hyperparameters: Mapping[str, Any]) -> None:
        """Set another model's hyperparameters, for prediction or as a warm start for `fit`.

        Args:
            hyperparameters: the result of `hyperparameters()`, for a model with the same options.
        """
        try:
            self._fitter.restore(hyperparameters)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"These hyperparameters are not this model's: {cause}.") from None

    @abstractmethod
    def _build_header(self) -> dict[str, Any]:
        """Return the constructor's arguments, in the form that `archive.parse_arguments` reads."""

    def save(self, path: archive.FilePath) -> None:
        """Write the options, any design, the runs and the fit to one file, without pickle.

        Args:
            path: the file, which is replaced atomically.
        """
        header = self._build_header() | {"hyperparameters": self.hyperparameters()}
        runs = self._run_arrays | {"y": list(map(self._squeeze, self._values))}
        arrays = {f"{name}_{task}": runs[name][task] for name in runs for task in range(self.tasks)}
        archive.write_archive(path, self._archive_name, header, arrays)

    @classmethod
    def load(cls, path: archive.FilePath) -> Self:
        """Read a saved model.

        Args:
            path: the file that `save` wrote.

        Returns:
            A model that predicts the same values, with no new fit.
        """
        with archive.read_archive(path, cls._archive_name) as (header, arrays):
            model: Any = cls(**archive.parse_arguments(header))
            for task in range(model.tasks):
                runs = {name: arrays[f"{name}_{task}"] for name in ("y", *model._run_arrays)}
                if "noise" in runs and runs["noise"].shape[1:] == (1,):  # common to the outputs
                    runs["noise"] = runs["noise"][:, 0]
                model.observe(task, **runs)
            model.restore(header["hyperparameters"])
        return model

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self._dimension}, sizes={self.sizes})"


def check_distributions(
    distributions: Any, dimension: int, unused: Container[int] = ()
) -> tuple[Any, ...] | None:
    """Return `distributions` as a tuple, with None at the `unused` indices."""
    if distributions is None:
        return None
    entries = tuple(distributions) if np.iterable(distributions) else ()
    is_valid = all(j in unused or hasattr(entry, "ppf") for j, entry in enumerate(entries))
    if len(entries) != dimension or not is_valid:
        raise ValueError(
            f"distributions must be {dimension} frozen scipy.stats distributions, one an input."
        )
    return tuple(None if j in unused else entry for j, entry in enumerate(entries))


def check_shape(design: Design | None, dimension: int | None, tasks: int | None) -> tuple[int, int]:
    """Return the numbers of inputs and of tasks, which must match any `design`."""
    if design is None:
        tasks = validation.check_integer("tasks", 1 if tasks is None else tasks, 1)
        return validation.check_integer("Without a design, dimension", dimension, 1), tasks
    if not isinstance(design, Design):
        raise ValueError(f"design must be a SobolDesign, a LatticeDesign or None, not {design!r}.")
    if dimension not in (None, design.dimension) or tasks not in (None, design.tasks):
        raise ValueError(f"dimension={dimension} and tasks={tasks} do not match {design!r}.")
    return design.dimension, design.tasks
