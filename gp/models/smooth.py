"""The default model's public class."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp import validation
from redouble.gp.design import Design
from redouble.gp.models import archive
from redouble.gp.models.base import Model, check_distributions, check_shape
from redouble.gp.protocol import Options

_MAX_RUN_DISTANCE = 1e6  # outside the cube


class SmoothMTGP(Model):
    """The default model: a multitask Gaussian process for smooth simulators, on any points.

    It learns the smoothness, the order of interactions, a warp of each input and of the output, a
    few polynomial terms, and how the tasks are linked. docs/methods/smooth-model.md states it.
    Along a bounded input it extrapolates up to 0.25 beyond the unit cube, and refuses the rest.

    Args:
        dimension: the number of inputs.
        tasks: the number of tasks, best listed from coarse to fine.
        noise: the runs' variance in their own units, for all tasks or for each. None learns it.
        warp: "auto" learns a power of the output; "log" takes its logarithm; None leaves it.
            "likeliest" is "auto" for a search of an optimum: only smooth fits compete, on their
            evidence and not on their holdout errors. "least" and "greatest" are the same for
            its objective, and never stretch that end of the values.
        distributions: each input's frozen scipy.stats distribution; x is then its CDF. The entry
            of an integer or a category is not used. None makes all the inputs uniform.
        integers: the number k of equally likely values of each integer input, by its index.
            Value i occupies [i / k, (i + 1) / k).
        categories: the same for the inputs whose values have no order.
        design: supplies the points that `observe` is not given, and those of future runs.

    Example:
        >>> import numpy as np
        >>> x = np.random.default_rng(0).random((30, 2))
        >>> model = SmoothMTGP(dimension=2)
        >>> model.observe(0, np.exp(x[:, 0]) * (1 + x[:, 1]), x)
        >>> model.fit().stop_reason
        'converged'
        >>> model.mean([[0.0, 0.5]]).round(3), model.gradient([[0.0, 0.5]]).round(2)
        (array([1.5]), array([[1.5, 1. ]]))
    """

    _archive_name = "SmoothMTGP"

    def __init__(
        self,
        dimension: int,
        tasks: int = 1,
        *,
        noise: float | Sequence[float | None] | None = None,
        warp: str | None = "auto",
        distributions: Sequence[Any] | None = None,
        integers: Mapping[int, int] | None = None,
        categories: Mapping[int, int] | None = None,
        design: Design | None = None,
    ) -> None:
        from redouble.gp.ensemble.fitter import EnsembleFitter

        dimension = validation.check_integer("dimension", dimension, 1)
        tasks = validation.check_integer("tasks", tasks, 1)
        if design is not None:
            check_shape(design, dimension, tasks)
        integers = validation.check_value_counts("integers", integers, dimension)
        categories = validation.check_value_counts("categories", categories, dimension)
        if overlap := sorted(integers.keys() & categories.keys()):
            raise ValueError(f"Input {overlap[0]} cannot be both an integer and a category.")
        options = Options.from_arguments(
            tasks,
            noise,
            warp=warp,
            trend="auto",
            distributions=check_distributions(distributions, dimension, integers | categories),
            integers=integers,
            categories=categories,
        )
        fitter = EnsembleFitter(dimension, options, self._get_runs, design)
        super().__init__(dimension, options, fitter, design)
        self._x = self._run_arrays["x"] = [np.empty((0, dimension))] * tasks
        self._noise = self._run_arrays["noise"] = [np.empty((0, 1))] * tasks
        self._margins = _MAX_RUN_DISTANCE * fitter.can_lie_outside

    def _get_runs(self, task: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        return self._x[task][:n], self._noise[task][:n]

    def observe(
        self, task: int, y: ArrayLike, x: ArrayLike | None = None, noise: ArrayLike | None = None
    ) -> None:
        """Add runs of a task. They may come in any number, and may repeat a point.

        Args:
            task: the task's index.
            y: the values, (n,) or (n, outputs). NaN marks a failed run, for that output alone.
            x: the points, (n, dimension). A bounded input may lie outside [0, 1], which stands for
                its range. By default they are the design's next ones.
            noise: each run's own variance, (n,) or shaped like `y`. Where it is NaN, or not given,
                the model's `noise` applies.
        """
        task, values = self._check_runs(task, y)
        points = self._check_run_points(task, x, len(values))
        variances = [self._noise[task], validation.check_run_noise(noise, values.shape)]
        if len(values):
            width = max(array.shape[1] for array in variances)
            self._noise[task] = np.vstack([array + np.zeros(width) for array in variances])
            self._x[task] = np.concatenate([self._x[task], points])
            self._append(task, values)

    def _build_header(self) -> dict[str, Any]:
        options, shape = self._options, {"dimension": self.dimension, "tasks": self.tasks}
        return {
            "options": shape | options.serialise_arguments("noise", "warp"),
            "integers": list((options.integers or {}).items()),
            "categories": list((options.categories or {}).items()),
            "distributions": archive.describe_distributions(options.distributions),
        } | ({"design": self._design.to_dict()} if self._design else {})
