"""The joint Pareto frontier of several campaigns."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from redouble.orchestrator.display.pareto import mark_frontiers
from redouble.orchestrator.display.plots import format_effort_axes
from redouble.orchestrator.display.style import draw_frontier, format_label, get_colour, get_marker
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.report.review import Review

_COLUMNS = ["round", "cost", "wall_seconds", "error", "true_error"]
_LEGEND_COLUMNS = 4


class CampaignComparison:
    """`table` has one row per round of each campaign; `warnings` list their differing settings.

    The comparison uses the true error if every campaign has one, and otherwise the estimates.
    """

    def __init__(self, directories: Sequence[Path]) -> None:
        all_reviews = [Review.read(directory) for directory in directories]
        reviews = [review for review in all_reviews if review.state.rounds]
        if not reviews:
            raise CampaignError("There is nothing to compare: no campaign has a complete round.")
        self.warnings = [
            f"{review.state.directory} has no complete round, and is left out."
            for review in all_reviews
            if not review.state.rounds
        ] + _list_differences(reviews)
        names = [review.state.manifest.name for review in reviews]
        if len(set(names)) < len(names):
            names = [os.path.relpath(review.state.directory) for review in reviews]
        histories = [review.result.history[_COLUMNS] for review in reviews]
        rounds = pd.concat(histories, keys=names, names=["campaign"]).reset_index("campaign")
        self.table = mark_frontiers(rounds.reset_index(drop=True))
        self.error_column: str = self.table["frontier_of"].iloc[0]
        self._in_seconds = all(review.in_seconds for review in reviews)

    def plot(self) -> Figure:
        campaigns = self.table.groupby("campaign", sort=False)
        figure = Figure(figsize=(11, 4.4 + 0.22 * (len(campaigns) // _LEGEND_COLUMNS)))
        kind = "true" if self.error_column == "true_error" else "estimated"
        for axes, effort in zip(figure.subplots(1, 2), ("cost", "wall_seconds"), strict=True):
            for index, (name, rows) in enumerate(campaigns):
                style = {"color": get_colour(index), "marker": get_marker(index)}
                axes.plot(rows[effort], rows[self.error_column], label=format_label(name), **style)
            draw_frontier(axes, self.table[effort], self.table[self.error_column])
            format_effort_axes(axes, effort, f"{kind} relative error", in_seconds=self._in_seconds)
        handles, labels = axes.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=_LEGEND_COLUMNS)
        return figure


def _list_differences(reviews: Sequence[Review]) -> list[str]:
    settings: dict[str, set[str]] = {
        "simulators": {review.state.manifest.simulator for review in reviews},
        "goals": {review.goal.name for review in reviews},
        "targets": {
            " + ".join(review.state.manifest.tasks[task] for task in review.goal.targets)
            for review in reviews
        },
        "units of cost": {"seconds" if review.in_seconds else "given costs" for review in reviews},
    }
    return [
        f"The campaigns have different {setting} ({', '.join(sorted(values))})."
        for setting, values in settings.items()
        if len(values) > 1
    ]
