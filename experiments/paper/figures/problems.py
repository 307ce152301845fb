"""The figures about one problem: Rosenbrock's surfaces, borehole's maps and QGP's bars."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from experiments.paper.figures.style import COLOURS, add_legend, mark_unmeasured
from experiments.paper.plan import PAPER_METHODS, Method
from experiments.paper.results import StudyResults, compute_qgp_rows


def plot_rosenbrock_surfaces(results: StudyResults) -> Figure | None:
    key = ("rosenbrock", Method.FAST_DSI, True)
    fit = next((f for f in results.measured if (f.problem, f.method, f.multitask) == key), None)
    if fit is None:
        return None
    data = results.study.data(fit.problem)
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    figure.suptitle("Rosenbrock: posterior means of the fast DSI model, at the test points")
    panels = figure.subplots(1, len(fit.sizes), subplot_kw={"projection": "3d"})
    for axes, score in zip(panels, results.measured[fit].scores, strict=True):
        x = data.simulator.inputs.from_unit(data.load_test_set(score.task, fit.test_points).x)
        axes.plot_trisurf(*x.T, score.predictions, cmap="viridis", linewidth=0, antialiased=False)
        name, n = data.simulator.tasks[score.task], fit.sizes[score.task]
        title = f"{name}: n = {n}\nrelative L2 error {score.l2_error:.1e}"
        axes.set(title=title, xlabel="x1", ylabel="x2", xticks=(-2, 0, 2), yticks=(-2, 0, 2))
        axes.set_box_aspect(None, zoom=0.9)
    return figure


def plot_borehole_maps(results: StudyResults) -> Figure | None:
    cases = {m: results.select_cases("borehole", m) for m in (*PAPER_METHODS, Method.DEFAULT)}
    all_cases = pd.concat(cases.values())
    if all_cases.empty:
        return None
    exponents = np.log2(all_cases.sizes.tolist()).astype(int)
    exponent_range = range(exponents.min(), exponents.max() + 1)
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    figure.suptitle("Borehole: multitask models by sample size; white cells were not run")
    rows = (
        ("step_seconds", "seconds per optimisation step", "plasma"),
        ("l2_error", "relative L2 error", "viridis"),
    )
    grid = figure.subplots(len(rows), len(cases))
    for top, bottom, method in zip(*grid, cases, strict=True):
        top.set_title(method.label)
        bottom.set_xlabel("log2 n, low fidelity")
    for panels, (column, label, colour_map) in zip(grid, rows, strict=True):
        scale = LogNorm(all_cases[column].min(), all_cases[column].max())
        for axes, method_cases in zip(panels, cases.values(), strict=True):
            image = _draw_heatmap(axes, method_cases, column, exponent_range)
            image.set(norm=scale, cmap=colour_map)
        panels[0].set_ylabel("log2 n, high fidelity")
        figure.colorbar(image, ax=panels, label=label, shrink=0.9, format="{x:g}").minorticks_off()
    return figure


def plot_qgp_bars(results: StudyResults) -> Figure | None:
    rows = compute_qgp_rows(results)
    if not rows:
        return None
    tasks = results.study.data("qgp").simulator.tasks
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    figure.suptitle("QGP at 391.2 GeV: medians and quartiles; hatched bars are single-task models")
    panels = figure.subplots(1, 1 + len(tasks))
    for position, row in enumerate(rows):
        for axes, quartiles in zip(panels, (row.step_seconds, *row.errors), strict=True):
            axes.bar(
                position,
                quartiles.median,
                yerr=[[quartiles.median - quartiles.lower], [quartiles.upper - quartiles.median]],
                capsize=3,
                color=COLOURS[row.method],
                edgecolor="white",
                hatch="" if row.multitask else "///",
                label=row.method.label if row.multitask else None,
            )
            axes.set_xticks([])
    panels[0].set(title="fitting time", ylabel="seconds per optimisation step", yscale="log")
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[0].minorticks_off()
    for axes, task in zip(panels[1:], tasks, strict=True):
        axes.set(title=f"task {task}", ylabel="relative L2 error")
    add_legend(figure, panels[:1])
    return figure


def _draw_heatmap(axes: Axes, cases: pd.DataFrame, column: str, exponent_range: range) -> AxesImage:
    cells = np.full((len(exponent_range), len(exponent_range)), np.nan)
    for (low, high), value in zip(cases.sizes, cases[column], strict=True):
        cells[
            exponent_range.index(high.bit_length() - 1), exponent_range.index(low.bit_length() - 1)
        ] = value
    edges = (exponent_range[0] - 0.5, exponent_range[-1] + 0.5)
    axes.set(xticks=exponent_range[::2], yticks=exponent_range[::2])
    axes.grid(False)
    if cases.empty:
        mark_unmeasured(axes)
    return axes.imshow(cells, origin="lower", extent=(*edges, *edges), aspect="auto")
