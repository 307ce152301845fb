"""The dense model's public class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp import validation
from redouble.gp.design import Design
from redouble.gp.models.base import Model, check_shape
from redouble.gp.protocol import Options, Sizes
from redouble.gp.validation import require_memory

_PEAK_MATRIX_COUNT = 8  # of N x N, at the peak of an optimisation step


class DenseMTGP(Model):
    """A multitask Gaussian process on any points, in O(N^3) time and O(N^2) memory.

    Args:
        design: supplies the points that `observe` is not given, and those of future runs.
        dimension: the number of inputs, if there is no design.
        tasks: the number of tasks, if there is no design; by default 1.
        kernel: "se" (squared exponential), "matern32" or "matern52".
        noise: the observations' variance in their own units, for all tasks or for each. None
            learns it.
        rank: the number of columns of B in the task covariance B B' + diag. None is full rank.

    Example:
        >>> x = np.linspace(0, 1, 12)
        >>> model = DenseMTGP(dimension=1)
        >>> model.observe(0, x**2, x)
        >>> report = model.fit()
        >>> model.mean([0.5]).round(2)
        array([0.25])
    """

    _archive_name = "DenseMTGP"

    def __init__(
        self,
        design: Design | None = None,
        *,
        dimension: int | None = None,
        tasks: int | None = None,
        kernel: str = "se",
        noise: float | Sequence[float | None] | None = None,
        rank: int | None = None,
    ) -> None:
        from redouble.gp.separable.dense import DenseFitter

        dimension, tasks = check_shape(design, dimension, tasks)
        validation.check_choice("kernel", kernel, ("se", "matern32", "matern52"))
        self._kernel = kernel
        options = Options.from_arguments(tasks, noise, rank=rank)
        fitter = DenseFitter(self._get_first_points, dimension, kernel, options)
        super().__init__(dimension, options, fitter, design)
        self._x = self._run_arrays["x"] = [np.empty((0, dimension))] * tasks

    def _get_first_points(self, task: int, n: int) -> np.ndarray:
        x = self._x[task]
        return x[:n] if n <= len(x) else np.vstack([x, self._get_next_points(task, n - len(x))])

    def observe(self, task: int, y: ArrayLike, x: ArrayLike | None = None) -> None:
        """Add runs of a task.

        Args:
            task: the task's index.
            y: the values, (n,) or (n, outputs). NaN in any output marks a failed run.
            x: the points, (n, dimension); by default the design's next ones.
        """
        task, values = self._check_runs(task, y)
        points = self._check_run_points(task, x, len(values))
        self._x[task] = np.concatenate([self._x[task], points])
        self._append(task, values)

    def _check_sizes(self, sizes: Sizes) -> None:
        advice = "FastMTGP needs memory only in proportion to the number of runs."
        total = sum(sizes)
        require_memory(_PEAK_MATRIX_COUNT * 8 * total**2, f"A dense model of {total} runs", advice)

    def _build_header(self) -> dict[str, Any]:
        options = {"dimension": self.dimension, "tasks": self.tasks, "kernel": self._kernel}
        options |= self._options.serialise_arguments("noise", "rank")
        return {"design": self._design and self._design.to_dict(), "options": options}
