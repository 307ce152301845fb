"""Colours, markers and layout shared by the figures."""

from collections.abc import Callable, Iterable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.plan import Method
from experiments.paper.results import BENCHMARKS, ERRORS
from redouble.orchestrator.display.style import use_log_axes

COLOURS = {
    Method.FAST_DSI: "#0072b2",
    Method.CHOLESKY_SE: "#d55e00",
    Method.CG_SE: "#e6b000",
    Method.DEFAULT: "#009e73",
    Method.FAST_DSI_GCV: "#56b4e9",
    Method.FAST_SI: "#cc79a7",
    Method.FAST_SI_TENT: "#5d3a9b",
}
MARKERS = dict(zip(Method, "os^Dovp", strict=True))
TITLES = {"ackley": "Ackley"}


def plot_benchmark_panels(title: str, draw: Callable[[Axes, str, str], None]) -> Figure:
    """Plot a column per benchmark and a row per error, by `draw(axes, problem, error)`."""
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(len(ERRORS), len(BENCHMARKS))
    for (row, column), axes in np.ndenumerate(panels):
        problem = BENCHMARKS[column]
        draw(axes, problem, list(ERRORS)[row])
        if row == 0:
            axes.set_title(TITLES.get(problem, problem))
        if column:
            axes.set_ylabel("")
        if axes.has_data():
            use_log_axes(axes)
        else:
            mark_unmeasured(axes)
    add_legend(figure, panels.flat)
    return figure


def add_legend(figure: Figure, panels: Iterable[Axes]) -> None:
    entries: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=5)


def mark_unmeasured(axes: Axes) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, "not measured", ha="center", color="grey", transform=axes.transAxes)
