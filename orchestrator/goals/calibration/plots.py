"""A calibration's figures."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from redouble.gp.display import format_interval
from redouble.orchestrator.display.style import (
    DARK_GREY,
    GREY,
    RED,
    create_figure,
    format_heading,
    format_label,
    freeze_layout,
    get_colour,
    use_log_axes,
    use_style,
)
from redouble.orchestrator.errors import get_index
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units
from redouble.simulators.outputs import Curve

_MAX_PARAMETERS, _MAX_PANELS, _MAX_LABELS = 12, 9, 30
_BINS = 48
_MIN_CDF_CHANGE = 0.07  # a smaller change in a distribution function is sampling noise
_BANDWIDTHS = (0.6, 1, 1.5, 2.2, 3.3, 5, 8, 12, 100)  # in bins; the last flattens everything
_LOSS_TOLERANCE = 1.03  # times the best bandwidth's loss, which is itself noisy
_FLAT_FRACTION = 0.7  # of the peak; if 95% of the mass is above it, contours would trace noise
_BLUE, _BEST = get_colour(0), get_colour(5)
_PALE, _MIDDLE = (tuple(1 - s * (1 - np.array(to_rgb(_BLUE)))) for s in (0.25, 0.65))


def plot_corner(
    priors: Inputs,
    x: FloatArray,
    best: FloatArray,
    units: Units,
    names: Sequence[str] | None = None,
) -> Figure:
    """Plot the marginal and pairwise densities of (m, parameters) samples, with the best point."""
    if names is None:
        indices = _select_parameters(priors.to_unit(x))
    else:
        indices = [get_index("parameter", name, priors.names) for name in names]
    n, edges = len(indices), {j: _compute_bin_edges(priors, j, x[:, j]) for j in indices}
    with use_style():
        side = max(1.45 * n + 0.9, 4.6)
        figure = create_figure(side, side)
        freeze_layout(figure)  # a layout engine takes seconds here
        margins = {"left": 0.85 / side, "bottom": 0.85 / side, "top": 1 - 0.55 / side}
        grid = figure.add_gridspec(n, n, wspace=0.08, hspace=0.08, right=1 - 0.2 / side, **margins)
        for row, i in enumerate(indices):
            for column, j in enumerate(indices[: row + 1]):
                axes = figure.add_subplot(grid[row, column])
                axes.grid(False)
                if row == column:
                    _draw_marginal(axes, priors, j, x[:, j], edges[j])
                    axes.axvline(best[j], color=_BEST, linewidth=1)
                else:
                    _draw_pair(axes, x[:, [j, i]], (edges[j], edges[i]))
                    axes.plot(best[j], best[i], "+", color=_BEST, markersize=7)
                    _set_ticks(axes, "y", priors, i, edges[i], units, is_outer=column == 0)
                _set_ticks(axes, "x", priors, j, edges[j], units, is_outer=row == n - 1)
        legend = {
            "posterior: 68%": Patch(color=_MIDDLE),
            "posterior: 95%": Patch(color=_PALE),
            "prior": Line2D([], [], color=GREY, linestyle="--"),
            "best point": Line2D([], [], color=_BEST, marker="+"),
        }
        if n > 1:
            figure.legend(legend.values(), legend, loc="upper right", fontsize=min(8 + n, 15))
    return figure


def plot_predictive_bands(
    predictions: pd.DataFrame, units: Units, curves: Mapping[str, Curve]
) -> Figure:
    """Plot a panel for each group of `Posterior.predictions`."""
    groups = predictions["group"]
    sizes = groups.value_counts()
    has_panel = groups.isin(sizes[sizes > 1].index[: _MAX_PANELS - 1])
    fallback_name = "measurements" if not has_panel.any() else "others"
    panels = list(predictions.groupby(groups.where(has_panel, fallback_name), sort=False))
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    with use_style():
        figure = create_figure(max(4.2 * columns, 7), 4.3 * rows + 0.3)
        grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3.2, 1] * rows)
        for index, (name, table) in enumerate(panels):
            row, column = divmod(index, columns)
            upper = figure.add_subplot(grid[2 * row, column], title=format_label(str(name)))
            lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
            output = table["output"].iloc[0]
            if table["output"].map(units.get_unit).nunique() == 1:
                is_single = table["output"].nunique() == 1
                upper.set_ylabel(
                    format_heading(output, units) if is_single else units.get_unit(output)
                )
            coordinate = curves[output].along if output in curves else None
            x_label = format_heading(coordinate or "at", units)
            _draw_panel(upper, lower, table, x_label, is_mixed=table["group"].nunique() > 1)
        legend = {
            "measured": Line2D([], [], color=DARK_GREY, marker="o", markersize=3.5, linestyle=""),
            "calibrated model: median": Line2D([], [], color=_BLUE),
            "90% band": Patch(color=_PALE),
        }
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, fontsize=10)
    return figure


def _select_parameters(u: FloatArray) -> list[int]:
    """Return all parameters' indices if they are few, or else the most constrained parameters'."""
    if u.shape[1] <= _MAX_PARAMETERS:
        return list(range(u.shape[1]))
    # Under its prior a parameter is uniform here, and has no correlation with the others.
    cdf_change = np.abs(np.sort(u, axis=0) - np.linspace(0, 1, len(u))[:, None]).max(axis=0)
    correlation = np.nan_to_num(np.abs(np.corrcoef(u.T)) - np.eye(u.shape[1])).max(axis=0) / 3
    scores = np.maximum(cdf_change, correlation)
    count = np.clip(np.sum(scores > _MIN_CDF_CHANGE), 2, _MAX_PARAMETERS)
    return sorted(np.argsort(-scores)[:count].tolist())


def _compute_bin_edges(priors: Inputs, j: int, x: FloatArray) -> FloatArray:
    """Return bins that cover the samples with a margin, within the prior's range."""
    bounds = priors.bounds[j]
    if j in priors.integers or j in priors.categories:
        low, high = bounds if np.ptp(bounds) < _BINS else (x.min(), x.max())
        return np.linspace(low - 0.5, high + 0.5, int(min(high - low + 1, _BINS)) + 1)
    low, high = np.quantile(x, [0.001, 0.999])
    margin = 0.15 * (high - low) or 1e-9 * abs(high) or 1.0
    return np.linspace(max(low - margin, bounds[0]), min(high + margin, bounds[1]), _BINS + 1)


def _draw_marginal(axes: Axes, priors: Inputs, j: int, x: FloatArray, edges: FloatArray) -> None:
    mass = np.histogram(x, edges)[0] / len(x)
    centres = (edges[1:] + edges[:-1]) / 2
    prior = np.diff(priors.distributions[j].cdf(edges))
    title = format_label(priors.names[j])
    if j in priors.integers or j in priors.categories:
        axes.stairs(mass, edges, fill=True, color=_MIDDLE)
        axes.stairs(prior, edges, baseline=None, color=GREY, linestyle="--")
    else:
        grid = np.linspace(edges[0], edges[-1], 400)
        density = np.interp(grid, centres, _estimate_density(x[:, None], [edges]))
        for tail, shade in ((0.025, _PALE), (0.16, _MIDDLE)):
            low, high = np.quantile(x, [tail, 1 - tail])
            axes.fill_between(grid, density, where=(grid >= low) & (grid <= high), color=shade)
        axes.plot(grid, density, color=_BLUE, linewidth=1.2)
        low, median, high = np.quantile(x, [0.16, 0.5, 0.84])
        title += "\n{} [{}, {}]".format(*format_interval(median, low, high))
        axes.plot(centres, prior, "--", color=GREY, linewidth=1)
    axes.set(yticks=[], ylim=(0, 1.12 * max(mass.max(), np.median(prior))))
    axes.spines["left"].set_visible(False)
    axes.set_title(title, fontsize=8.5, fontweight="normal", pad=3)


def _estimate_density(x: FloatArray, edges: Sequence[FloatArray]) -> FloatArray:
    """Return the smoothed fraction of (m, 1) or (m, 2) samples in each bin.

    Each axis takes the widest bandwidth with which either half of the chains still predicts the
    other. A thin ridge therefore stays thin, and an unconstrained input becomes flat.
    """
    halves = np.array([np.histogramdd(half, edges)[0] for half in np.array_split(x, 2)]) / len(x)
    kernels = [
        [gaussian_filter1d(np.eye(len(bins) - 1), width, axis=0) for width in _BANDWIDTHS]
        if len(bins) > _BINS
        else [np.eye(len(bins) - 1)]
        for bins in edges
    ]
    candidates = np.array(
        [
            first @ halves @ others[0].T if others else halves @ first.T
            for first, *others in product(*kernels)
        ]
    )
    flat = candidates.reshape(len(candidates), 2, -1)
    losses = np.square(flat - halves.reshape(2, -1)[::-1]).sum(axis=(1, 2))
    is_adequate = losses <= _LOSS_TOLERANCE * losses.min()
    peakedness = np.where(is_adequate, np.square(flat).sum(axis=(1, 2)), 2)
    return candidates[peakedness.argmin()].sum(axis=0)


def _draw_pair(axes: Axes, x: FloatArray, edges: tuple[FloatArray, FloatArray]) -> None:
    density = _estimate_density(x, edges)
    ordered = np.sort(density, axis=None)[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.95, 0.68]) * ordered.sum())]
    if levels[0] > _FLAT_FRACTION * ordered[0]:  # flat throughout: no part is likelier than another
        axes.set_facecolor(_PALE)
        return
    if min(map(len, edges)) <= _BINS:
        shades = np.array([(1, 1, 1), _PALE, _MIDDLE])[(density[..., None] >= levels).sum(axis=2)]
        axes.pcolormesh(*edges, shades.transpose(1, 0, 2))
        return
    grids = [np.r_[bins[0], (bins[1:] + bins[:-1]) / 2, bins[-1]] for bins in edges]
    padded = np.pad(density, 1, mode="edge").T
    for level, shade in zip(levels, (_PALE, _MIDDLE), strict=True):
        axes.contourf(*grids, padded, [level * (1 - 1e-9), ordered[0] * 2], colors=[shade])


def _set_ticks(
    axes: Axes,
    axis_name: str,
    priors: Inputs,
    j: int,
    edges: FloatArray,
    units: Units,
    *,
    is_outer: bool,
) -> None:
    axis, name = getattr(axes, f"{axis_name}axis"), priors.names[j]
    axes.set(**{f"{axis_name}lim": (edges[0], edges[-1])})
    if not is_outer:
        axis.set_ticks([])
        return
    if name in priors.labels:
        axis.set_ticks(range(len(priors.labels[name])), map(format_label, priors.labels[name]))
    else:
        axis.set_major_locator(MaxNLocator(4, prune="both", integer=j in priors.integers))
        axis.set_major_formatter("{x:.7g}")
    axis.set_tick_params(labelsize=8, labelrotation=45 * (axis_name == "x"))
    text = format_heading(name, units)
    axis.set_label_text(text, fontsize=min(10, 190 / len(text)))


def _draw_panel(
    upper: Axes, lower: Axes, table: pd.DataFrame, x_label: str, *, is_mixed: bool
) -> None:
    is_curve = not is_mixed and table["at"].notna().all()
    at = table["at"].to_numpy() if is_curve else np.arange(len(table), dtype=float)
    values, sd, low, median, high = table[["value", "sd", "5%", "50%", "95%"]].to_numpy().T
    if is_mixed:  # the outputs have units of their own
        low, median, high = ((band - values) / sd for band in (low, median, high))
        values, sd = 0 * values, sd / sd
        upper.set_ylabel("(model - measured) / sd")
    is_log = [data.min() > 0 and data.max() > 15 * data.min() for data in (at, values)]
    if is_log[1]:  # a logarithmic axis cannot show a band below zero
        low = np.maximum(low, values.min() / 4)
    # Where the coordinate reverses, another series of measurements begins.
    turns = np.sign(np.diff(at)) != (np.sign(np.median(np.diff(at))) if len(at) > 1 else 1)
    is_joined = is_curve or (not is_mixed and len(table) > _MAX_LABELS)
    for rows in np.split(np.arange(len(at)), np.flatnonzero(turns | (not is_joined)) + 1):
        if len(rows) > 1:
            upper.fill_between(at[rows], low[rows], high[rows], color=_PALE)
            upper.plot(at[rows], median[rows], color=_BLUE, linewidth=1.2)
        else:
            upper.vlines(at[rows], low[rows], high[rows], color=_PALE, linewidth=10, zorder=1)
            upper.plot(at[rows], median[rows], "_", color=_BLUE, markersize=10)
    upper.errorbar(at, values, sd, fmt="o", color=DARK_GREY, markersize=3, elinewidth=0.8, zorder=3)
    pulls = table["pull"].to_numpy()
    lower.axhspan(-2, 2, color="#e9edf1")
    lower.axhline(0, color=GREY, linewidth=0.8)
    lower.scatter(at, pulls, s=10, c=np.where(np.abs(pulls) > 3, RED, DARK_GREY), zorder=3)
    limit = max(3.0, 1.2 * np.abs(pulls).max())
    lower.set(ylim=(-limit, limit), ylabel="pull")
    lower.grid(False)
    upper.tick_params(labelbottom=False)
    is_log[0] = is_log[0] and np.log(at).std() / np.ptp(np.log(at)) > 0.9 * at.std() / np.ptp(at)
    use_log_axes(upper, x=bool(is_curve and is_log[0]), y=bool(is_log[1]))
    if not is_curve and len(table) <= _MAX_LABELS:
        labels = map(format_label, table["output"])
        lower.set_xticks(at, labels, rotation=45, ha="right", fontsize=8)
        lower.set_xlim(-0.6, len(table) - 0.4)
    else:
        lower.set_xlabel(x_label if is_curve else "measurement")
