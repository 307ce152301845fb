"""A contour plot of an output over its two most influential inputs, with the runs marked."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from redouble.orchestrator.display import effects, plots
from redouble.orchestrator.display.style import (
    DARK_GREY,
    FAILURE_LABEL,
    FAILURE_STYLE,
    RED,
    add_legend_below,
    create_figure,
    format_heading,
    format_label,
    get_colour,
    use_style,
)
from redouble.orchestrator.display.surrogate import Plottable
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs

_GRID_SIZE = 41
_MAX_RUNS = 512
_TAIL_PROBABILITY = 0.005  # cut from each end of an unbounded input, unless runs lie there


@use_style()
def plot_surface(
    surrogate: Plottable,
    task: str,
    output: str,
    point: FloatArray,
    runs: FloatArray,
    values: FloatArray,
    limit: float | None = None,
) -> Figure:
    """Plot `output` through the (d,) `point`, with the (n, d) `runs` and their (n,) `values`.

    With fewer than two continuous inputs, plot slices along the most influential inputs instead.
    """
    inputs, units = surrogate.inputs, surrogate.units
    output_label = plots.format_output_label(output, task, surrogate.tasks, units)
    slices = effects.compute_slices(
        lambda x: surrogate.predict(x, task, output=output), inputs, range(len(inputs)), point
    )
    ranked = effects.compute_ranges(slices).sort_values(ascending=False).index
    discrete = inputs.integers.keys() | inputs.categories.keys()
    columns = [j for j in map(inputs.names.index, ranked) if j not in discrete][:2]
    runs, values = runs[-_MAX_RUNS:], values[-_MAX_RUNS:]
    if len(columns) < 2:
        title = plots.format_slices_title(inputs.values_at(point), units)
        table = effects.select_top_inputs(slices, 2)
        figure = plots.plot_effects(table, inputs, units, title, output_label)
        for axes in figure.axes:
            if len(inputs) == 1:
                axes.plot(runs[:, 0], values, ".", color=DARK_GREY)
            if limit is not None:
                axes.axhline(limit, color=RED, linewidth=1.2)
        return figure
    columns.sort()
    coordinates = (_build_grid(inputs, j, runs[:, j], limit is not None) for j in columns)
    grid_x, grid_y = np.meshgrid(*coordinates)
    x = np.tile(point, (grid_x.size, 1))
    x[:, columns] = np.column_stack([grid_x.ravel(), grid_y.ravel()])
    is_feasible = inputs.distribution.is_feasible(inputs.to_unit(x))
    is_failure = is_feasible & surrogate.find_failures(x, task, output)[:, 0]
    mean = np.where(is_feasible & ~is_failure, surrogate.mean(x, task, output=output), np.nan)
    figure = create_figure(6.0, 4.4)
    axes = figure.subplots()
    grid_z = mean.reshape(grid_x.shape)
    contours = axes.contourf(grid_x, grid_y, grid_z, 12, cmap="viridis")
    figure.colorbar(contours, ax=axes, label=output_label, aspect=30)
    if is_failure.any():
        _mark_failure_region(axes, (grid_x, grid_y), is_failure.reshape(grid_x.shape))
    _mark_runs(axes, runs[:, columns], values, limit)
    if limit is not None and np.nanmin(mean) < limit < np.nanmax(mean):
        axes.contour(grid_x, grid_y, grid_z, [limit], colors=RED, linewidths=2)
        axes.add_line(Line2D([], [], color=RED, linewidth=2, label="the limit"))
    for axis, column in zip((axes.xaxis, axes.yaxis), columns, strict=True):
        plots.format_input_axis(axis, inputs, column)
        axis.set_label_text(format_heading(inputs.names[column], units))
    axes.set(xlim=(grid_x.min(), grid_x.max()), ylim=(grid_y.min(), grid_y.max()))
    axes.set_title(f"The surrogate of {format_label(output)}")
    axes.grid(visible=False)
    add_legend_below(axes)
    return figure


def _build_grid(inputs: Inputs, column: int, runs: FloatArray, covers_runs: bool) -> FloatArray:
    limits = inputs.distributions[column].ppf([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY])
    if covers_runs:
        limits = [runs.min(initial=limits[0]), runs.max(initial=limits[1])]
    low, high = np.where(np.isfinite(inputs.bounds[column]), inputs.bounds[column], limits)
    space = np.geomspace if plots.is_logarithmic(inputs, column) else np.linspace
    return space(low, high, _GRID_SIZE)


def _mark_failure_region(axes: Axes, grid: Sequence[FloatArray], is_failure: np.ndarray) -> None:
    """Hatch every grid cell that has a flagged corner. These cells have no contours."""
    region = axes.contourf(*grid, 1.0 * is_failure, [1e-6, 2], colors="none", hatches=["///"])
    region.set(facecolor=FAILURE_STYLE["facecolor"], edgecolor=FAILURE_STYLE["edgecolor"], lw=0)
    axes.fill([], [], label=FAILURE_LABEL, **FAILURE_STYLE)


def _mark_runs(axes: Axes, x: FloatArray, values: FloatArray, limit: float | None) -> None:
    groups = {"runs": (np.isfinite(values), "white")}
    if limit is not None:
        groups = {
            "runs below it": (values <= limit, "white"),
            "runs above it": (values > limit, get_colour(1)),
        }
    for name, (rows, color) in groups.items():
        if rows.any():
            x1, x2 = x[rows].T
            axes.scatter(x1, x2, 14, color, edgecolors=DARK_GREY, lw=0.5, label=name, zorder=3)
