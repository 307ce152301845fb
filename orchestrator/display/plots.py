"""A campaign's plots. `draw_` functions use the given axes; `plot_` functions return a figure."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from redouble.orchestrator.display.pareto import is_on_frontier
from redouble.orchestrator.display.style import (
    FAILURE_LABEL,
    FAILURE_STYLE,
    GREEN,
    GREY,
    RED,
    add_legend_below,
    add_panels,
    create_figure,
    draw_frontier,
    format_heading,
    format_label,
    get_colour,
    get_marker,
    set_log_ticks,
    use_log_axes,
    use_style,
)
from redouble.orchestrator.storage.records import OutlierRun
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units

MAX_INPUTS = 12
MODEL_LABELS = {"smooth": "default model", "paper": "paper's model"}
_MAX_POINTS = 2048
_RATE_PIXELS = 840
_MAX_LEGEND_TASKS = 10


def get_effort_label(effort: str, in_seconds: bool) -> str:
    if effort == "wall_seconds":
        return "wall time [s]"
    return "simulator time [s]" if in_seconds else "simulator cost"


def format_effort_axes(axes: Axes, effort: str, ylabel: str, *, in_seconds: bool) -> None:
    use_log_axes(axes)
    title = f"Error against {'cost' if effort == 'cost' else 'time'}"
    axes.set(title=title, xlabel=get_effort_label(effort, in_seconds), ylabel=ylabel)


def format_output_label(output: str, task: str, tasks: Sequence[str], units: Units) -> str:
    """Return the axis label of `output`, which names `task` if there are several `tasks`."""
    return format_heading(output, units) + (f", {format_label(task)}" if tasks[1:] else "")


def draw_convergence(
    axes: Axes,
    pareto: pd.DataFrame,
    effort: str,
    *,
    goal: str,
    error_name: str,
    tolerance: tuple[float, str] | None,
    in_seconds: bool,
) -> None:
    """Draw each round's error against the column `effort`, "cost" or "wall_seconds".

    `pareto` is a history from `mark_frontiers`. `tolerance` is a relative error, and its
    description in the user's own terms.
    """
    x = pareto[effort]
    axes.plot(x, pareto["error"], "o-", color=get_colour(0), label="estimated")
    if pareto["error_bound"].notna().any():
        axes.plot(x, pareto["error_bound"], "v:", color=get_colour(0), lw=1, label="cautious bound")
    if pareto["true_error"].notna().any():
        axes.plot(x, pareto["true_error"], "o-", color=get_colour(1), label="true")
    errors = pareto[[f"{name}_error" for name in MODEL_LABELS]]
    is_selected = errors.eq(pareto["error"], axis=0)
    # If neither model's error equals the goal's, they measure a different quantity.
    for index, name in enumerate(MODEL_LABELS) if is_selected.any(axis=None) else ():
        if (errors.notna() & ~is_selected).iloc[:, index].any():
            style = _get_model_style(index)
            axes.plot(x, errors.iloc[:, index], label=MODEL_LABELS[name], **style)
    draw_frontier(axes, x, pareto[pareto["frontier_of"].iloc[0]])
    if tolerance:
        level, description = tolerance
        axes.axhline(level, color=GREEN, ls="--", lw=1.2, label=f"tolerance, {description}")
    ylabel = f"{error_name} of the {goal}" if error_name.endswith("error") else error_name
    format_effort_axes(axes, effort, ylabel, in_seconds=in_seconds)
    add_legend_below(axes, 2)


@use_style()
def plot_model_comparison(history: pd.DataFrame) -> Figure:
    """Plot each model's error against the run count and the fit time, with one point per round."""
    column = "true_error" if history["paper_true_error"].notna().any() else "error"
    runs = history.filter(regex="^n_").sum(axis=1)
    figure = create_figure(12)
    run_axes, time_axes = figure.subplots(1, 2, sharey=True)
    for index, name in enumerate(MODEL_LABELS):
        times, errors = history[f"{name}_fit_seconds"], history[f"{name}_{column}"]
        style = _get_model_style(index)
        run_axes.plot(runs, errors, label=MODEL_LABELS[name], **style)
        # Fit times are not monotonic, so a line through the rounds would zigzag.
        time_axes.plot(times, errors, linestyle="", **style)
        frontier = times[is_on_frontier(times, errors)].sort_values()
        time_axes.step(frontier, errors[frontier.index], where="post", color=style["color"], lw=0.8)
    for axes in (run_axes, time_axes):
        use_log_axes(axes)
    ylabel = f"{'true' if column == 'true_error' else 'estimated'} relative error"
    run_axes.set(title="Each model's error against the runs", xlabel="runs", ylabel=ylabel)
    time_axes.set(title="and against the time of its fit", xlabel="time of one fit [s]")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _get_model_style(index: int) -> dict[str, Any]:
    return {"color": get_colour(5 - 2 * index), "marker": get_marker(1 + index), "linewidth": 0.8}


def draw_run_counts(axes: Axes, state: CampaignState) -> None:
    rounds = np.array([record.round for record in state.rounds])
    run_counts = np.array([record.runs for record in state.rounds])
    tasks = state.manifest.tasks
    width = 0.8 / len(tasks)
    for task, name in enumerate(tasks):
        x = rounds - 0.4 + (task + 0.5) * width
        axes.bar(x, run_counts[:, task], width, color=get_colour(task), label=format_label(name))
    axes.set_yscale("log", base=2)
    axes.set_ylim(bottom=max(run_counts.min(), 1) / 2 * 1.01)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(axis="x", visible=False)
    axes.set(title="Runs per task", xlabel="round", ylabel="runs so far")
    if len(tasks) <= _MAX_LEGEND_TASKS:
        add_legend_below(axes, 4)


def draw_validation(
    axes: Axes,
    table: pd.DataFrame,
    tasks: Sequence[str],
    output: str,
    units: Units,
    outliers: Sequence[OutlierRun] = (),
) -> None:
    # Accurate predictions all lie on the diagonal, so an inset shows the residuals.
    inset = axes.inset_axes((0.66, 0.07, 0.33, 0.27), xticks=[])
    inset.axhline(0, color=GREY, linewidth=0.8)
    inset.tick_params(labelsize=7)
    inset.yaxis.set_major_formatter("{x:g}")
    inset.set_title("predicted less actual", size=8, weight="normal", pad=3)
    for task, name in enumerate(tasks):
        rows = table[table["task"] == name]
        actual, predicted, color = rows["actual"], rows["predicted"], get_colour(task)
        inset.plot(actual, predicted - actual, ".", color=color, ms=3)
        if len(rows):
            coverage = actual.between(rows["low"], rows["high"]).mean()
            prefix = format_label(name) if tasks[1:] else "runs"
            text = f"{prefix}: {coverage:.0%} inside their 95% interval"
            style: dict[str, Any] = {"markersize": 3.5, "markeredgewidth": 0, "alpha": 0.65}
            axes.plot(actual, predicted, get_marker(task), color=color, label=text, **style)
    outlier_keys = {(tasks[run.task], run.index) for run in outliers if run.output == output}
    keys = zip(table["task"], table["index"], strict=True)
    outlier_rows = table[[key in outlier_keys for key in keys]]
    if len(outlier_rows):
        style = {"color": RED, "markerfacecolor": "none", "markersize": 11}
        axes.plot(outlier_rows["actual"], outlier_rows["predicted"], "o", label="suspect", **style)
    limits = [table["actual"].min(), table["actual"].max()]
    axes.plot(limits, limits, color=GREY, linewidth=0.8, zorder=1)
    axes.set(title="Predicted against actual", xlabel=f"actual {format_heading(output, units)}")
    axes.set_ylabel(units.format_heading(output, "predicted without that run"))
    if len(tasks) <= _MAX_LEGEND_TASKS:
        axes.legend(loc="upper left")


def draw_task_correlation(
    axes: Axes, values: pd.DataFrame, correlation: pd.Series, output_label: str
) -> None:
    """Draw each task's column of `values` against the target's, which is `correlation.name`."""
    target = correlation.name
    for index, name in enumerate(values):
        if name != target:
            text = f"{format_label(name)}: correlation {correlation[name]:.3f}"
            style: dict[str, Any] = {"color": get_colour(index), "markersize": 3, "alpha": 0.65}
            axes.plot(values[target], values[name], get_marker(index), label=text, **style)
    limits = [values[target].min(), values[target].max()]
    axes.plot(limits, limits, color=GREY, linewidth=0.8, label="equal")
    axes.set(
        title="The other tasks against the target",
        xlabel=f"{output_label}, {format_label(str(target))}",
        ylabel=f"{output_label}, other tasks",
    )
    if len(correlation) <= _MAX_LEGEND_TASKS:
        add_legend_below(axes, 2)


def get_total_column(indices: pd.DataFrame) -> str:
    """Return the column of each input's total effect in `indices`, from `Surrogate.sensitivity`."""
    return "shapley" if "shapley" in indices else "total"


def draw_sensitivity(
    axes: Axes, indices: pd.DataFrame, output_label: str, *, is_reliable: bool
) -> None:
    """Draw a bar chart of `indices`, a table from `Surrogate.sensitivity`."""
    column = get_total_column(indices)
    top = indices.nlargest(MAX_INPUTS, column)[::-1]
    rows, height = np.arange(len(top)), min(0.7, 0.2 * len(top))
    if column == "total":
        axes.barh(rows, top["total"], height, color=get_colour(4), label="total, with others")
        axes.barh(rows, top["first_order"], height, color=get_colour(0), label="first order, alone")
    else:
        axes.barh(rows, top[column], height, color=get_colour(4), label="Shapley effect")
    axes.hlines(rows, top[f"{column}_low"], top[f"{column}_high"], color="black", label="interval")
    axes.set_yticks(rows, [format_label(name) for name in top["input"]])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y", visible=False)
    suffix = f": the {len(top)} largest of {len(indices)}" if len(top) < len(indices) else ""
    axes.set(
        title=f"What drives {output_label}{'' if is_reliable else ' (unreliable)'}",
        xlabel=f"share of its variance{suffix}",
        xlim=(0, None),
        ylim=(-0.6, len(top) - 0.4),
    )
    add_legend_below(axes)


def draw_integral_history(axes: Axes, history: pd.DataFrame, output_label: str) -> None:
    rounds = history["round"]
    axes.axhline(history["integral"].iloc[-1], color=GREY, linewidth=0.8)
    axes.vlines(rounds, history["integral_low"], history["integral_high"], color=get_colour(0))
    axes.plot(rounds, history["integral"], "o", color=get_colour(0))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_title("The integral and its 95% interval")
    axes.set(xlabel="round", ylabel=f"mean of {output_label}")
    axes.ticklabel_format(axis="y", useOffset=False)


def format_slices_title(point: Mapping[str, float | str], units: Units) -> str:
    """Return a title that lists the fixed input values of `point`, if they fit."""
    values = ", ".join(f"{format_label(n)}={_format_value(n, x, units)}" for n, x in point.items())
    suffix = f" through {values}" if len(values) < 130 else " through one point"
    width = 28 * min(max(len(point), 2), 3)
    return fill(f"Mean and 95% interval{suffix if len(point) > 1 else ''}", width)


def _format_value(name: str, value: float | str, units: Units) -> str:
    if isinstance(value, str):
        return format_label(value)
    return units.format_value(name, f"{float(f'{value:.4g}'):g}")


@use_style()
def plot_effects(
    table: pd.DataFrame, inputs: Inputs, units: Units, title: str, ylabel: str
) -> Figure:
    """Plot one panel per input of a `table` from effects.py, with a shared y axis."""
    panels = table.groupby("input", sort=False)
    rows = -(-len(panels) // 4)
    columns = -(-len(panels) // rows)
    figure = create_figure(max(2.5 * columns + 0.6, 6), 2.1 * rows + 0.8 if columns > 2 else 4)
    grid = add_panels(figure, rows, len(panels), title, ylabel)
    for axes, (name, curve) in zip(grid, panels, strict=True):
        column = inputs.names.index(name)
        is_discrete = column in inputs.categories or column in inputs.integers
        x = np.arange(len(curve)) if name in inputs.labels else curve["value"].to_numpy(float)
        axes.plot(x, curve["mean"], "o" if is_discrete else "-", color=get_colour(0))
        if "low" in curve:
            draw_interval = axes.vlines if is_discrete else axes.fill_between
            band: dict[str, Any] = (
                {"alpha": 0.6} if is_discrete else {"alpha": 0.25, "linewidth": 0}
            )
            draw_interval(x, curve["low"], curve["high"], color=get_colour(0), **band)
            _mark_failure_spans(axes, x, np.isposinf(curve["high"].to_numpy(float)))
        axes.set_xlabel(format_heading(name, units))
        format_input_axis(axes.xaxis, inputs, column)
    if "high" in table and np.isposinf(table["high"]).any():
        handle = Patch(label=FAILURE_LABEL, **FAILURE_STYLE)
        figure.legend(handles=[handle], loc="outside lower center")
    return figure


def _mark_failure_spans(axes: Axes, x: np.ndarray, is_failure: np.ndarray) -> None:
    """Hatch each span of flagged values of the sorted `x`, up to halfway to its neighbours."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    changes = np.flatnonzero(np.diff(is_failure, prepend=False, append=False))
    for start, stop in edges[changes].reshape(-1, 2):
        axes.axvspan(start, stop, **FAILURE_STYLE)


def format_input_axis(axis: Axis, inputs: Inputs, column: int) -> None:
    """Give `axis` the category labels, integer ticks or log scale of input `column`."""
    name, is_x_axis = inputs.names[column], axis is axis.axes.xaxis
    if labels := inputs.labels.get(name):
        is_crowded = is_x_axis and sum(map(len, labels)) > 20
        rotation: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
        axis.set_ticks(range(len(labels)), [format_label(text) for text in labels], **rotation)
        axis.axes.set(**{"xlim" if is_x_axis else "ylim": (-0.5, len(labels) - 0.5)})
    elif is_logarithmic(inputs, column):
        axis.axes.set(**{"xscale" if is_x_axis else "yscale": "log"})
        set_log_ticks(axis)
    else:
        is_integer = column in inputs.integers
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=is_integer))


def is_logarithmic(inputs: Inputs, column: int) -> bool:
    return inputs.to_marginal_spec()[inputs.names[column]]["distribution"] == "loguniform"


@use_style()
def plot_failures(state: CampaignState, units: Units) -> Figure:
    """Plot the runs over the two inputs that best separate failures, and all failure rates."""
    failed, succeeded = (
        np.concatenate([task.x[task.status == status] for task in state.samples])
        for status in (Status.FAILED, Status.OK)
    )
    inputs = state.manifest.inputs
    rates = _compute_failure_rates(inputs.to_unit(failed), inputs.to_unit(succeeded), inputs)
    ranked = np.argsort(-np.nanstd(rates, axis=1), kind="stable")
    figure = create_figure(12)
    scatter, profile = figure.subplots(1, 2)
    for points, name, style in (
        (succeeded, "succeeded", {"marker": ".", "color": GREY, "alpha": 0.5}),
        (failed, "failed", {"marker": "x", "color": RED}),
    ):
        subset = points[np.random.default_rng(0).permutation(len(points))[:_MAX_POINTS]]
        y = subset[:, ranked[1]] if len(inputs) > 1 else np.full(len(subset), name)
        scatter.plot(subset[:, ranked[0]], y, linestyle="", label=name, **style)
    for axis, column in zip((scatter.xaxis, scatter.yaxis), ranked, strict=False):
        format_input_axis(axis, inputs, column)
        axis.set_label_text(format_heading(inputs.names[column], units))
    scatter.set_title(f"Where {len(failed):,} run{'s' * (len(failed) > 1)} failed", pad=22)
    scatter.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=2, borderaxespad=0)
    rows = ranked[:MAX_INPUTS]
    extent = 0, 1, len(rows) - 0.5, -0.5
    image = profile.imshow(
        rates[rows], vmin=0, cmap="Reds", aspect="auto", interpolation="nearest", extent=extent
    )
    figure.colorbar(image, ax=profile, format=PercentFormatter(1), aspect=30)
    profile.set_yticks(range(len(rows)), [format_label(inputs.names[row]) for row in rows])
    profile.grid(visible=False)
    profile.set_title("Failure rate along each input", pad=22)
    profile.set_xlabel("quantile of the input")
    return figure


def _compute_failure_rates(failed: np.ndarray, succeeded: np.ndarray, inputs: Inputs) -> np.ndarray:
    """Return (d, pixels) failure rates from points on the unit cube; NaN in a bin without runs."""
    max_bins = 8 if len(failed) + len(succeeded) >= 64 else 4
    pixels, rates = (np.arange(_RATE_PIXELS) + 0.5) / _RATE_PIXELS, []
    for column in range(len(inputs)):
        bins = inputs.categories.get(column) or min(inputs.integers.get(column, max_bins), max_bins)
        counts = [np.histogram(x[:, column], bins, (0, 1))[0] for x in (failed, succeeded)]
        totals = sum(counts)
        rates.append((counts[0] / np.where(totals, totals, np.nan))[(pixels * bins).astype(int)])
    return np.array(rates)
