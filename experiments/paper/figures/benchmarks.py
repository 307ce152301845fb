"""Frontiers and matched comparisons over the four benchmark problems."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.figures.style import COLOURS, MARKERS, plot_benchmark_panels
from experiments.paper.plan import PAPER_METHODS, Method
from experiments.paper.results import ERRORS, StudyResults, find_pareto_front


def plot_error_against_time(results: StudyResults) -> Figure:
    title = "Error against fitting time: multitask models, with each one's Pareto frontier"
    return _plot_frontiers(results, title, "step_seconds", "seconds per optimisation step")


def plot_error_against_cost(results: StudyResults) -> Figure:
    title = "Error against simulator cost: multitask models, with each one's Pareto frontier"
    return _plot_frontiers(results, title, "cost", "cost, in runs of the cheapest task")


def plot_single_against_multitask(results: StudyResults) -> Figure:
    return _plot_comparison(
        "Multitask against single-task: below the diagonal, the other tasks help",
        ("single-task", "multitask"),
        PAPER_METHODS,
        results.pair_with_single_task,
    )


def plot_lattice_against_net(results: StudyResults) -> Figure:
    return _plot_comparison(
        "Lattice against net: below the diagonal, the lattice is better",
        ("net", "lattice"),
        (Method.FAST_SI, Method.FAST_SI_TENT),
        lambda problem, method: results.pair_methods(problem, method, Method.FAST_DSI),
    )


def plot_gcv_against_mle(results: StudyResults) -> Figure:
    return _plot_comparison(
        "GCV against MLE: below the diagonal, GCV is better",
        ("MLE", "GCV"),
        (Method.FAST_DSI_GCV,),
        lambda problem, method: results.pair_methods(problem, method, Method.FAST_DSI),
    )


def _plot_frontiers(results: StudyResults, title: str, x: str, x_label: str) -> Figure:
    def draw(axes: Axes, problem: str, error: str) -> None:
        for method in (*PAPER_METHODS, Method.DEFAULT):
            cases = results.select_cases(problem, method)
            if cases.empty:
                continue
            best, colour, marker = (
                find_pareto_front(cases, x, error),
                COLOURS[method],
                MARKERS[method],
            )
            axes.scatter(cases[x], cases[error], s=12, color=colour, marker=marker, alpha=0.3, lw=0)
            axes.step(
                best[x], best[error], marker + "-", where="post", c=colour, ms=4, label=method.label
            )
            if len(timed_out := cases[cases.cut_short]):
                ring_style: dict[str, Any] = {"facecolors": "none", "edgecolors": "grey", "s": 90}
                axes.scatter(
                    timed_out[x], timed_out[error], label="stopped by the time limit", **ring_style
                )
        axes.set(xlabel=x_label, ylabel=ERRORS[error])

    return plot_benchmark_panels(title, draw)


def _plot_comparison(
    title: str,
    axis_labels: tuple[str, str],
    methods: Iterable[Method],
    get_pairs: Callable[[str, Method], pd.DataFrame],
) -> Figure:
    def draw(axes: Axes, problem: str, error: str) -> None:
        errors: list[float] = []
        for method in methods:
            pairs = get_pairs(problem, method)
            if pairs.empty:
                continue
            x, y = pairs[f"{error}_baseline"], pairs[error]
            marker, colour = MARKERS[method], COLOURS[method]
            axes.plot(x, y, marker, c=colour, label=method.label, ms=4.5, alpha=0.75, mew=0)
            errors += [*x, *y]
        if errors:
            limits = (min(errors) / 1.5, max(errors) * 1.5)
            axes.plot(limits, limits, color="grey", linewidth=0.8, zorder=0)
        axes.set(xlabel=axis_labels[0], ylabel=f"{ERRORS[error]}\n{axis_labels[1]}")

    return plot_benchmark_panels(title, draw)
