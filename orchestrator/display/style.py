"""The style that all plots share. Figures are created without pyplot, so no window opens."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from redouble.gp.display import enable_notebook_display
from redouble.orchestrator.display.pareto import is_on_frontier
from redouble.simulators.inputs.units import Units

DARK_GREY = "#1f2933"
GREY = "#7b8794"
RED = "#d1342f"
GREEN = "#14866d"
FAILURE_LABEL = "runs are expected to fail"
FAILURE_STYLE: Any = {"facecolor": (RED, 0.1), "edgecolor": (RED, 0.5), "hatch": "///", "lw": 0}
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#52606d")
_MARKERS = "osD^vP"
_MAX_LABEL_LENGTH = 32
_RC_PARAMS: Any = {
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "text.parse_math": False,  # a "$" in a user's name stays text
    "text.color": DARK_GREY,
    "axes.labelcolor": DARK_GREY,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": DARK_GREY,
    "ytick.labelcolor": DARK_GREY,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.markersize": 4.5,
}


@contextmanager
def use_style() -> Iterator[None]:
    """Apply the style, overriding the user's matplotlibrc. Draw and save figures in this block."""
    with matplotlib.style.context(["default", _RC_PARAMS]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # glyphs that the font lacks, axes with a single value
        yield


class _StyledFigure(Figure):
    """Reapplies the style when drawn: ticks are created on saving, possibly after `use_style`."""

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(_RC_PARAMS), warnings.catch_warnings(action="ignore"):
            super().draw(renderer)


def create_figure(width: float = 6.0, height: float = 4.0) -> Figure:
    """Return an empty figure, sized in inches. Create and draw on it inside `use_style`."""
    return enable_notebook_display(_StyledFigure((width, height)))


def draw_figure(*panels: Callable[[Axes], None]) -> Figure:
    """Return a figure with one row of axes, one drawn by each function in `panels`."""
    with use_style():
        figure = create_figure(6.0 if len(panels) == 1 else 4.6 * len(panels))
        grid = figure.subplots(1, len(panels), squeeze=False)
        for draw, axes in zip(panels, grid.flat, strict=True):
            draw(axes)
    return figure


def add_panels(figure: Figure, rows: int, count: int, title: str, ylabel: str) -> list[Axes]:
    """Add `count` axes to `figure`, in `rows` rows and with a shared y axis."""
    grid = list(figure.subplots(rows, -(-count // rows), sharey=True, squeeze=False).flat)
    for axes in grid[count:]:
        axes.remove()
    figure.suptitle(title, x=0.01, ha="left", weight="bold", size=11)
    figure.supylabel(ylabel, size=10)
    return grid[:count]


def render_png(figure: Figure, *, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def render_pdf(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def freeze_layout(figure: Figure) -> None:
    """Remove the layout engine. With any engine, even "none", each save draws twice."""
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)


def add_legend_below(axes: Axes, columns: int = 3) -> None:
    """Put the legend below `axes`, where no line can cross it."""
    transform = axes.transAxes + ScaledTranslation(0, -0.46, axes.figure.dpi_scale_trans)
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=transform, ncols=columns
    )


def get_colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def get_marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def format_label(name: str) -> str:
    """Shorten `name` for a plot, and pad a leading "_", for which legends drop the entry."""
    half = _MAX_LABEL_LENGTH // 2
    text = name if len(name) <= _MAX_LABEL_LENGTH else f"{name[: half - 1]}…{name[-half:]}"
    return f" {text}" if text.startswith("_") else text


def format_heading(name: str, units: Units) -> str:
    """Return `format_label(name)` followed by the unit."""
    return units.format_heading(name, format_label(name))


def use_log_axes(axes: Axes, *, x: bool = True, y: bool = True) -> None:
    """Switch to log scales, after drawing. An axis without positive values stays linear."""
    for is_requested, axis, set_scale, values in (
        (x, axes.xaxis, axes.set_xscale, axes.dataLim.intervalx),
        (y, axes.yaxis, axes.set_yscale, axes.dataLim.intervaly),
    ):
        if is_requested and np.isfinite(values).all() and values.max() > 0:
            set_scale("log", nonpositive="mask")
            set_log_ticks(axis)


def set_log_ticks(axis: Axis) -> None:
    """Label a logarithmic `axis` with numbers such as 200 or 1e-4, instead of powers of ten."""
    low, high = axis.get_view_interval()
    decades = LogLocator(subs=(1,) if high > 50 * low else (1, 2, 5))
    axis.set_major_locator(decades if high > 8 * low else MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(_format_tick))
    axis.set_minor_locator(LogLocator(subs=()))
    axis.set_minor_formatter(NullFormatter())


def _format_tick(value: float, _position: int) -> str:
    if 1e-3 <= value < 1e6:
        return f"{value:,g}"
    mantissa, exponent = f"{value:e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def draw_frontier(axes: Axes, effort: ArrayLike, error: ArrayLike) -> None:
    """Circle the points on the Pareto frontier, and join them with a step line."""
    mask = is_on_frontier(effort, error)
    x, y = np.asarray(effort, dtype=float)[mask], np.asarray(error, dtype=float)[mask]
    order = np.argsort(x)
    style: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": "none", "mew": 0.9, "lw": 0.8}
    axes.step(x[order], y[order], where="post", color=DARK_GREY, label="Pareto frontier", **style)
