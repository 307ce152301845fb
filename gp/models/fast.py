"""The public class of the paper's model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp import validation
from redouble.gp.design import Design
from redouble.gp.models import archive
from redouble.gp.models.base import Model, check_distributions
from redouble.gp.protocol import Fitter, Options, Sizes

_MAX_SMOOTHNESS = 4


class FastMTGP(Model):
    """An exact multitask Gaussian process on a net or lattice.

    Without a trend this is the paper's model. For N runs of T tasks in d inputs, a step of its fit
    takes O(T N (d + T + log N)) time, and a prediction O(N d) or, with its variance,
    O(N (d + T + log N)). F failed runs add O(F N log N + F^3) to each factorisation.

    Args:
        design: where the tasks are evaluated.
        loss: "mle" for maximum likelihood, or "gcv" for generalised cross-validation.
        noise: the observations' variance in their own units, for all tasks or for each. None
            learns it.
        rank: the number of columns of B in the task covariance B B' + diag. None is full rank.
        smoothness: the kernel's order, from 1 to 4. None learns a mixture for each input.
        trend: "auto" makes it `SmoothMTGP` on the design's points, in that model's time. `loss`,
            `rank` and `smoothness` then have no effect.
        warp: "log" models the outputs' logarithm; "auto" decides from the data.
        distributions: each input's frozen scipy.stats distribution, which the trend may use.

    Example:
        >>> from redouble import SobolDesign
        >>> design = SobolDesign(2, seed=0)
        >>> model = FastMTGP(design)
        >>> model.observe(0, design.points(0, 0, 256).sum(axis=1))
        >>> report = model.fit()
        >>> round(model.integrate().mean, 2)
        1.0
    """

    _design: Design
    _archive_name = "FastMTGP"

    def __init__(
        self,
        design: Design,
        *,
        loss: str = "mle",
        noise: float | Sequence[float | None] | None = None,
        rank: int | None = None,
        smoothness: int | None = None,
        trend: str | None = None,
        warp: str | None = None,
        distributions: Sequence[Any] | None = None,
    ) -> None:
        if not isinstance(design, Design):
            raise ValueError(f"design must be a SobolDesign or a LatticeDesign, not {design!r}.")
        validation.check_choice("loss", loss, ("mle", "gcv"))
        validation.check_choice("trend", trend, (None, "auto"))
        if smoothness is not None:
            smoothness = validation.check_integer("smoothness", smoothness, 1, _MAX_SMOOTHNESS)
        options = Options.from_arguments(
            design.tasks,
            noise,
            rank=rank,
            warp=warp,
            loss=loss,
            smoothness=smoothness,
            trend=trend,
            distributions=check_distributions(distributions, design.dimension),
        )
        if trend and (loss != "mle" or rank is not None or smoothness is not None):
            warnings.warn("loss, rank and smoothness have no effect with a trend.", stacklevel=2)
        if trend or warp:
            from redouble.gp.ensemble.fitter import EnsembleFitter

            fitter: Fitter = EnsembleFitter(design.dimension, options, self._get_runs, design)
        else:
            from redouble.gp.separable.fast import FastFitter

            fitter = FastFitter(design, options)
        super().__init__(design.dimension, options, fitter, design)

    def _get_runs(self, task: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        return self._design.points(task, 0, n), np.full((n, 1), np.nan)

    def observe(self, task: int, y: ArrayLike) -> None:
        """Add the values at the task's next n points.

        Values may come in batches, but each task needs 0 or a power of two of them before the model
        is used.

        Args:
            task: the task's index.
            y: (n,) or (n, outputs). NaN marks a failed run: for that output alone with a trend or
                warp, and otherwise for all.
        """
        task, values = self._check_runs(task, y)
        total, limit = self.sizes[task] + len(values), self._design.max_points
        if total > limit:
            raise ValueError(f"Task {task} would have {total} runs, and the design has {limit}.")
        self._append(task, values)

    def _check_sizes(self, sizes: Sizes) -> None:
        for task, n in enumerate(sizes):
            if n & (n - 1):
                raise ValueError(
                    f"Each task needs 0 or a power of two of runs, and task {task} has {n}: "
                    f"{(1 << n.bit_length()) - n} more would do, with NaN for any that failed."
                )
            if n > self._design.max_points:
                raise ValueError(f"The design has {self._design.max_points} points, not {n}.")

    def _build_header(self) -> dict[str, Any]:
        names = "loss", "noise", "rank", "smoothness", "trend", "warp"
        return {
            "design": self._design.to_dict(),
            "options": self._options.serialise_arguments(*names),
            "distributions": archive.describe_distributions(self._options.distributions),
        }
