"""The optimum goal's figures: the best value by round, and slices through the best design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from redouble.orchestrator.display import plots, style
from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.goals.optimum.answer import INTERVAL_SDS, OptimumAnswer
from redouble.orchestrator.goals.optimum.problem import OptimisationProblem
from redouble.orchestrator.goals.optimum.robust_response import (
    QuantileEstimator,
    RobustResponse,
    build_responses,
)
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.storage.records import Round
from redouble.simulators.inputs.units import Units

_SLICE_POINTS = 41
_MAX_ROWS = _MAX_COLUMNS = 6
_COLOUR = style.get_colour(0)
_BAND_STYLE: dict[str, Any] = {"color": _COLOUR, "alpha": 0.25, "linewidth": 0}


def build_artifacts(
    rounds: Sequence[Round],
    problem: OptimisationProblem,
    models: ModelSet,
    task: int,
    in_seconds: bool,
) -> ReportArtifacts:
    """Return the figures and tables of the `rounds` for `problem`. `models` are of the last."""
    answer, units = OptimumAnswer.from_round(rounds[-1]), models.data.stated_units
    history = pd.DataFrame(
        {"round": summary.round, "runs": sum(summary.runs), "cost": summary.cost}
        | dict(OptimumAnswer.from_round(summary))
        for summary in rounds
    )[["round", "runs", "cost", "is_feasible", "value", "low", "high"]]
    figures = {}
    if history["is_feasible"].sum() > 1:
        figures["best_value"] = (
            "The objective of the best design that meets the limits, after each round.",
            _plot_history(history, answer.output, units, in_seconds),
        )
    figures["best_slices"] = (
        "The surrogate and its 95% interval along each input, with the others at the design, which "
        "is the dot. Red lines are limits, and grey marks designs that are not feasible.",
        _plot_slices(answer, problem, models, task),
    )
    design = pd.DataFrame({"input": list(answer.inputs), "value": answer.inputs.values()})
    design["unit"] = design["input"].map(units.get_unit)
    tables = {"best_design": design, "best_value": history}
    if answer.limits:
        tables["best_limits"] = pd.DataFrame(
            dict(status) | {"unit": units.get_unit(status.output)} for status in answer.limits
        )
    return ReportArtifacts(figures, tables)


@style.use_style()
def _plot_history(history: pd.DataFrame, output: str, units: Units, in_seconds: bool) -> Figure:
    figure = style.create_figure()
    axes = figure.subplots()
    rows = history[history["is_feasible"]]
    axes.plot(rows["cost"], rows["value"], "o-", drawstyle="steps-post", color=_COLOUR)
    axes.fill_between(rows["cost"], rows["low"], rows["high"], step="post", **_BAND_STYLE)
    axes.set_xlabel(plots.get_effort_label("cost", in_seconds))
    axes.set_ylabel(style.format_heading(output, units))
    best = units.format_value(output, f"{rows['value'].iloc[-1]:.6g}")
    axes.set_title(f"The best value so far: {best}")
    return figure


@style.use_style()
def _plot_slices(
    answer: OptimumAnswer, problem: OptimisationProblem, models: ModelSet, task: int
) -> Figure:
    """Plot a row for the objective and each constraint (active first), and a column per input."""
    inputs, units = models.data.manifest.inputs, models.data.stated_units
    space = problem.build_space(inputs)
    best = space.encode_design(answer.inputs)
    objective, *constraints = (
        QuantileEstimator(q).localise(best, is_cautious=False) if q.criterion.probability else q
        for q in build_responses(models, problem, task, space)
    )
    pairs = zip(constraints, answer.limits, strict=True)
    ranked = sorted(pairs, key=lambda pair: pair[1].is_met and not pair[1].binds)
    rows = [(objective, answer.value), *((q, status.value) for q, status in ranked)][:_MAX_ROWS]
    # On each line, one input takes evenly spaced values and its value in the best design.
    values = np.linspace(0, 1, _SLICE_POINTS)[:, None]
    lines = [np.vstack([best, np.where(axis, values, best)]) for axis in np.eye(len(best))]
    lines = [np.unique(space.project(line), axis=0) for line in lines]
    by_effect = np.argsort([-np.ptp(objective.predict(line)) for line in lines], kind="stable")
    indices = sorted(by_effect[:_MAX_COLUMNS])
    figure = style.create_figure(max(2.4 * len(indices) + 0.8, 6.1), 1.7 * len(rows) + 0.9)
    grid = figure.subplots(len(rows), len(indices), sharex="col", sharey="row", squeeze=False)
    for panels, index in zip(grid.T, indices, strict=True):
        line, column, is_continuous = lines[index], space.chosen[index], space.is_continuous[index]
        points = inputs.from_unit(space.build_points(np.vstack([line, best]), space.scenarios[:1]))
        x, best_x = points[:-1, column], points[-1, column]
        is_infeasible = ~space.is_allowed(line)
        for constraint in constraints:
            is_infeasible |= constraint.predict(line) > constraint.limit + 1e-9 * constraint.spread
        half_cell = 0 if is_continuous else 0.5
        edges = np.concatenate([x[:1] - half_cell, (x[1:] + x[:-1]) / 2, x[-1:] + half_cell])
        spans = edges[np.flatnonzero(np.diff(np.pad(is_infeasible, 1)))].reshape(-1, 2)
        for axes, (response, value) in zip(panels, rows, strict=True):
            _draw_slice(axes, response, line, x, is_continuous)
            for start, end in spans:
                axes.axvspan(start, end, color=style.GREY, alpha=0.16, linewidth=0)
            axes.plot(best_x, value, "o", color=style.DARK_GREY, clip_on=False, zorder=4)
        panels[-1].set_xlabel(style.format_heading(inputs.names[column], units))
        plots.format_input_axis(panels[-1].xaxis, inputs, column)
    for axes, (response, _) in zip(grid[:, 0], rows, strict=True):
        kind = "\nquantile" if response.criterion.probability else "\nmean" * bool(space.uncertain)
        axes.set_ylabel(style.format_heading(response.criterion.output, units) + kind)
    title = "the best design" if answer.is_feasible else "the nearest miss"
    figure.suptitle(f"Slices through {title}", x=0.01, ha="left", weight="bold", size=11)
    return figure


def _draw_slice(
    axes: Axes, response: RobustResponse, line: np.ndarray, x: np.ndarray, is_continuous: bool
) -> None:
    scale = response.criterion.sign * response.unit
    mean, low, high = (scale * response.predict(line, z * INTERVAL_SDS) for z in (0, -1, 1))
    axes.plot(x, mean, "-" if is_continuous else "o", color=_COLOUR)
    if is_continuous:
        axes.fill_between(x, low, high, **_BAND_STYLE)
    else:
        axes.vlines(x, low, high, color=_COLOUR, alpha=0.6)
    if response.criterion.limit is not None:
        axes.axhline(response.criterion.limit, color=style.RED, linewidth=1)
