"""The result types of the models."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from redouble.gp.display import (
    Summarised,
    Summary,
    enable_notebook_display,
    format_estimate,
    format_interval,
)
from redouble.gp.tracing import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

StopReason = Literal["converged", "max_steps", "nothing_to_fit", "numerical_limit"]
_MAX_ROWS = 10


def compute_half_width(variance: Any, level: float) -> Any:
    """Return the half width of the central interval. A traced `level` is its normal score."""
    if is_traced(level):
        return level * np.sqrt(variance)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    return ndtri(0.5 + level / 2) * np.sqrt(variance)


@dataclass(frozen=True)
class FitReport(Summarised):
    """The outcome of a fit.

    Attributes:
        steps: the optimiser's steps.
        loss: the loss at the final hyperparameters, which is the lowest of all steps.
        seconds: the wall time.
        stop_reason: "converged", "max_steps", "nothing_to_fit" or "numerical_limit".
    """

    steps: int
    loss: float
    seconds: float
    stop_reason: StopReason

    def _build_summary(self) -> Summary:
        return Summary(
            f"Fit of {self.steps} steps in {self.seconds:.2g} s: {self.stop_reason}, "
            f"with a loss of {self.loss:.6g}"
        )


def merge_reports(reports: Sequence[FitReport], seconds: float) -> FitReport:
    """Return one report for several fits, with the most severe of their stop reasons."""
    by_severity = ("numerical_limit", "max_steps", "converged", "nothing_to_fit")
    return FitReport(
        sum(report.steps for report in reports),
        float(np.mean([report.loss for report in reports])),
        seconds,
        min((report.stop_reason for report in reports), key=by_severity.index),
    )


@dataclass(frozen=True)
class Prediction(Summarised):
    """The posterior at m points.

    Attributes:
        mean: (m,), or (m, outputs).
        variance: of the same shape.

    Example:
        >>> low, high = Prediction(np.array([1.0]), np.array([4.0])).interval(0.95)
        >>> print(low.round(2), high.round(2))
        [-2.92] [4.92]
    """

    mean: np.ndarray
    variance: np.ndarray

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the central credible interval.

        Args:
            level: its probability, between 0 and 1.

        Returns:
            The lower and the upper ends, each shaped like `mean`.
        """
        half_width = compute_half_width(self.variance, level)
        return self.mean - half_width, self.mean + half_width

    def output(self, column: int) -> Prediction:
        """Return the prediction of one output.

        Args:
            column: the output's index.

        Returns:
            A prediction whose arrays are (m,).
        """
        return Prediction(self.mean[:, column], self.variance[:, column])

    def plot(self, x: ArrayLike | None = None) -> "Figure":
        """Draw the mean and its 95% interval, for up to ten outputs.

        Args:
            x: (m,) values to draw them against, such as the one input that varies. By default
                they are drawn against the points' indices.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes.
        """
        from matplotlib.figure import Figure

        abscissae = np.arange(len(self.mean)) if x is None else np.asarray(x)
        if abscissae.shape != (len(self.mean),):
            raise ValueError(f"x must have shape ({len(self.mean)},), not {abscissae.shape}.")
        order = np.argsort(abscissae)
        figure = Figure((6, 4), layout="constrained")
        axes = figure.subplots()
        arrays = (np.column_stack([y])[order].T for y in (self.mean, *self.interval()))
        for mean, low, high in islice(zip(*arrays, strict=True), _MAX_ROWS):
            (line,) = axes.plot(abscissae[order], mean, "." if x is None else "-")
            draw_interval = axes.vlines if x is None else axes.fill_between
            draw_interval(abscissae[order], low, high, color=line.get_color(), alpha=0.3)
        axes.set(xlabel="point" if x is None else "", ylabel="mean and 95% interval")
        return enable_notebook_display(figure)

    def _build_summary(self) -> Summary:
        shape = np.shape(self.mean)
        outputs = f" of {shape[1]} outputs" if shape[1:] else ""
        title = f"Prediction{outputs} at {shape[0]:,} point{'s' * (shape[0] != 1)}"
        return Summary(title, table=_tabulate("point, output" if outputs else "point", self))


@dataclass(frozen=True)
class Integral(Summarised):
    """The posterior of a weighted sum of the tasks' integrals.

    Attributes:
        mean: a float, or (outputs,).
        variance: of the same shape.
    """

    mean: Any
    variance: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the central credible interval.

        Args:
            level: its probability, between 0 and 1.

        Returns:
            The lower and the upper ends, each shaped like `mean`.
        """
        half_width = compute_half_width(self.variance, level)
        if np.ndim(half_width) == 0:
            half_width = float(half_width)
        return self.mean - half_width, self.mean + half_width

    def _build_summary(self) -> Summary:
        if np.ndim(self.mean) == 0:
            return Summary(f"Integral {format_estimate(self.mean, *self.interval())}")
        return Summary(f"Integrals of {len(self.mean)} outputs", table=_tabulate("output", self))


def _tabulate(label: str, result: Prediction | Integral) -> list[tuple[str, ...]]:
    mean, (low, high) = result.mean, result.interval()
    rows = [
        (", ".join(map(str, i)), *format_interval(float(mean[i]), float(low[i]), float(high[i])))
        for i in islice(np.ndindex(mean.shape), _MAX_ROWS)
    ]
    return [(label, "mean", "2.5%", "97.5%"), *rows, *[("...",) * 4] * (mean.size > len(rows))]


class Integrals(NamedTuple):
    """The joint posterior of the tasks' integrals.

    Attributes:
        mean: (T,), or (T, outputs).
        covariance: (T, T), or (T, T, outputs).
    """

    mean: np.ndarray
    covariance: np.ndarray
