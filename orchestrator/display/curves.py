"""Plots of curve outputs, and of the errors of many outputs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from redouble.gp.results import Prediction
from redouble.orchestrator.display.style import (
    DARK_GREY,
    FAILURE_LABEL,
    GREY,
    add_legend_below,
    add_panels,
    create_figure,
    format_heading,
    format_label,
    get_colour,
    set_log_ticks,
    use_log_axes,
    use_style,
)
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs.units import Units
from redouble.simulators.outputs import Curve

_MAX_RUNS_DRAWN = 64
_MAX_LINES = 7  # one for each colour
_MAX_OUTPUT_LABELS = 24
_MAX_MARKERS = 100
_MIN_VARIANCE_FRACTION = 0.005  # a smaller sensitivity index would lie on the axis
_MIN_SPREAD_FRACTION = 0.1  # of the curves' range; below it, differences are drawn instead
_MIN_LOG_AXIS_RATIO = 100  # of the maximum to the minimum of positive values


def _draw_band(
    axes: Axes,
    curve: Curve,
    mean: FloatArray,
    bounds: Sequence[FloatArray] | FloatArray,
    color: str,
    name: str,
) -> None:
    is_failure = np.isposinf(bounds[1]) if len(bounds) else np.zeros(len(mean), dtype=bool)
    if not is_failure.all():
        axes.plot(curve.at, np.where(is_failure, np.nan, mean), color=color, lw=1.4, label=name)
    if is_failure.any():
        # Extend the dotted line by one entry on each side, to meet the solid line.
        is_dotted = np.convolve(is_failure, np.ones(3))[1:-1] > 0
        text = f"{name}: {FAILURE_LABEL}" if is_failure.all() else f"here {FAILURE_LABEL}"
        axes.plot(curve.at, np.where(is_dotted, mean, np.nan), ":", color=color, lw=2, label=text)
    if len(bounds):
        axes.fill_between(curve.at, bounds[0], bounds[1], color=color, alpha=0.28, linewidth=0)


def _format_axes(axes: Axes, curve: Curve, units: Units, values: FloatArray | None = None) -> None:
    """Label the coordinate axis, and choose linear or logarithmic scales."""
    axes.set_xlabel(format_heading(curve.along or "coordinate", units))
    if curve.log:
        axes.set_xscale("log")
        set_log_ticks(axes.xaxis)
    if values is not None and _needs_log_axis(values[np.isfinite(values)]):
        use_log_axes(axes, x=False)


def _needs_log_axis(values: FloatArray) -> bool:
    """Return whether `values` span a wide range, and a log axis centres their median better."""
    if not len(values):
        return False
    low, median, high = np.quantile(values, [0, 0.5, 1])
    if not (0 < low < high / _MIN_LOG_AXIS_RATIO and high < 1e12 * low):
        return False
    return bool((median - low) / (high - low) + np.log(median / low) / np.log(high / low) < 1)


def _compute_baseline(lines: FloatArray, ylabel: str) -> tuple[FloatArray, str]:
    """Return the (n,) baseline to subtract from (k, n) `lines`, and the y label to use.

    The baseline is zero unless the lines would overlap.
    """
    low, high = np.fmin.reduce(lines), np.fmax.reduce(lines)
    extent = np.fmax.reduce(high) - np.fmin.reduce(low)
    if not 0 < np.fmax.reduce(high - low) < _MIN_SPREAD_FRACTION * extent:
        return np.zeros(len(low)), ylabel
    average = np.nansum(lines, axis=0) / np.maximum(np.isfinite(lines).sum(axis=0), 1)
    return average, f"{ylabel}, less the average curve"


def _create_panels(count: int, title: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    rows = -(-count // 3)
    columns = -(-count // rows)
    figure = create_figure(max(3.3 * columns + 0.4, 6), 2.6 * rows + 0.8)
    return figure, add_panels(figure, rows, count, title, ylabel)


def draw_prediction(
    axes: Axes,
    curve: Curve,
    units: Units,
    prediction: Prediction,
    runs: FloatArray,
    ylabel: str,
    point_label: str,
) -> None:
    """Draw the (1, n) `prediction` at one point over the (runs, n) simulated curves."""
    drawn_runs = runs[:_MAX_RUNS_DRAWN]
    lines = axes.plot(curve.at, drawn_runs.T, color=GREY, linewidth=0.5, alpha=0.35)
    for line in lines[:1]:
        line.set_label(f"{len(lines)} of the runs" if len(lines) < len(runs) else "the runs")
    bounds = [bound[0] for bound in prediction.interval(0.95)]
    name = point_label if np.isposinf(bounds[1]).all() else f"{point_label}, with its 95% interval"
    _draw_band(axes, curve, prediction.mean[0], bounds, get_colour(0), name)
    axes.set(title=f"The curve {format_label(curve.name)}", ylabel=ylabel)
    _format_axes(axes, curve, units, np.vstack([drawn_runs, prediction.mean]))
    add_legend_below(axes, 2)


@use_style()
def plot_families(
    curve: Curve,
    units: Units,
    families: Mapping[str, Mapping[str, FloatArray]],
    title: str,
    ylabel: str,
) -> Figure:
    """Plot one panel for each input, with the curve at several values of that input.

    Each array in `families` is the mean (1, n), or the mean and its interval's bounds (3, n).
    """
    means = np.array([lines[0] for family in families.values() for lines in family.values()])
    baseline, ylabel = _compute_baseline(means, ylabel)
    figure, grid = _create_panels(len(families), title, ylabel)
    for axes, (name, family) in zip(grid, families.items(), strict=True):
        for index, (value, lines) in enumerate(family.items()):
            shifted = lines - baseline
            _draw_band(axes, curve, shifted[0], shifted[1:], get_colour(index), format_label(value))
        axes.legend(title=format_heading(name, units), fontsize=8, title_fontsize=9)
    for axes in grid:
        _format_axes(axes, curve, units, means - baseline)
    return figure


@use_style()
def plot_validation(curve: Curve, units: Units, table: pd.DataFrame, ylabel: str) -> Figure:
    """Plot a task's median, 90th-percentile and worst run, from `Surrogate.cross_validate`."""
    actual = table.pivot(index="index", columns="at", values="actual")
    baseline, ylabel = _compute_baseline(actual.to_numpy(), ylabel)
    shift = table["at"].map(dict(zip(actual.columns, baseline, strict=True)))
    columns = ["actual", "predicted", "low", "high"]
    table = table.assign(**{name: table[name] - shift for name in columns})
    residuals = (table["actual"] - table["predicted"]).abs()
    squared_errors = (residuals / (residuals.max() or 1)) ** 2
    ranked = squared_errors.groupby(table["index"]).mean().sort_values().index
    quantiles = {"A typical run": 0.5, "Nine in ten are better": 0.9, "The worst run": 1.0}
    title = "Runs beside their prediction from the other runs"
    figure, grid = _create_panels(len(quantiles), title, ylabel)
    run_indices = [ranked[round(level * (len(ranked) - 1))] for level in quantiles.values()]
    for axes, title, index in zip(grid, quantiles, run_indices, strict=True):
        rows = table[table["index"] == index]
        x, color = rows["at"], get_colour(0)
        axes.plot(x, rows["predicted"], color=color, lw=1.4, label="predicted, with 95% interval")
        axes.fill_between(x, rows["low"], rows["high"], color=color, alpha=0.28, linewidth=0)
        style = "." if len(rows) <= _MAX_MARKERS else ":"
        axes.plot(x, rows["actual"], style, color=DARK_GREY, markersize=3.5, label="the run")
        axes.set_title(f"{title} (index {index})", weight="normal", size=9)
    drawn_values = table.loc[table["index"].isin(run_indices), "actual"].to_numpy()
    for axes in grid:
        _format_axes(axes, curve, units, drawn_values)
    grid[0].legend(fontsize=8)
    return figure


def draw_sensitivity(axes: Axes, curve: Curve, units: Units, indices: pd.DataFrame) -> None:
    """Draw a curve's `indices`, from `Surrogate.sensitivity`, against its coordinate."""
    column = "shapley" if "shapley" in indices else "total"
    peaks = indices.groupby("input", sort=False)[column].max().nlargest(_MAX_LINES)
    for index, name in enumerate(peaks.index[: max((peaks > _MIN_VARIANCE_FRACTION).sum(), 1)]):
        rows = indices[indices["input"] == name]
        axes.plot(rows["at"], rows[column], color=get_colour(index), label=format_label(name))
        lower = rows.get("first_order", rows[column])
        axes.fill_between(rows["at"], lower, rows[column], color=get_colour(index), alpha=0.2, lw=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_title(f"Sensitivity of {format_label(curve.name)}")
    axes.set(ylabel="share of the variance", ylim=(0, 1.03))
    _format_axes(axes, curve, units)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_output_errors(axes: Axes, table: pd.DataFrame) -> None:
    """Draw each output's error, from the `table` of `Surrogate.output_errors`."""
    x = np.arange(len(table))
    style = "o" if len(table) <= 400 else "-"
    axes.plot(x, table["spread_error"], style, color=get_colour(0), markersize=3.5)
    ticks = x[:: -(-len(table) // _MAX_OUTPUT_LABELS)]
    labels = [format_label(name) for name in table.index[ticks]]
    axes.set_xticks(ticks, labels, rotation=45, ha="right", size=8)
    # PercentFormatter stops at five decimals, which would show tiny errors as zero.
    axes.yaxis.set_major_formatter(lambda fraction, _position: f"{100 * fraction:g}%")
    axes.set(title="Error of each output", ylabel="share of the output's spread", ylim=(0, None))
