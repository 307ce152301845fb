"""The figures of the probability goal."""

from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from redouble.orchestrator.display import style

_BLUE = style.get_colour(0)
_PALE = tuple(1 - 0.25 * (1 - np.array(to_rgb(_BLUE))))


@style.use_style()
def plot_probability_by_round(rounds: pd.DataFrame, event: str) -> Figure:
    """Plot the columns `mean`, `low` and `high` of `rounds` against its column `runs`."""
    figure = style.create_figure(6.0, 4.4)
    axes = figure.subplots()
    runs, last = rounds["runs"], rounds.iloc[-1]
    axes.fill_between(runs, rounds["low"], rounds["high"], color=_PALE, label="95% interval")
    axes.plot(runs, rounds["mean"], "o-", color=_BLUE, label="estimate")
    axes.set(title=fill(event, 50), xlabel="runs", ylabel="probability")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    # The first rounds can be wrong by orders of magnitude, which would hide the last.
    axes.set_ylim(0, min(max(2.5 * last["mean"], 1.2 * last["high"]), 1))
    style.add_legend_below(axes)
    return figure
