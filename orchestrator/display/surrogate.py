"""The plots of a surrogate, which use only the `Plottable` protocol."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from redouble.gp.results import Prediction
from redouble.orchestrator.display import curves, effects, plots
from redouble.orchestrator.display.style import draw_figure, format_label, use_style
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.units import Units
from redouble.simulators.outputs import Curve


class Plottable(Protocol):
    inputs: Inputs
    tasks: tuple[str, ...]
    units: Units

    @property
    def curves(self) -> dict[str, Curve]: ...

    def predict(self, x: FloatArray, task: str, *, output: str) -> Prediction: ...

    def mean(self, x: FloatArray, task: str, *, output: str) -> FloatArray: ...

    def predict_masked_mean(self, x: FloatArray, task: str, output: str) -> FloatArray: ...

    def find_failures(self, points: FloatArray, task: str, outputs: str) -> np.ndarray: ...

    def sensitivity(self, task: str, *, output: str) -> pd.DataFrame: ...

    def cross_validate(self, *, output: str) -> pd.DataFrame: ...


class SurrogatePlotter:
    """Plots one `output` of one `task` along the inputs in `names`, through the (d,) `point`."""

    def __init__(
        self,
        surrogate: Plottable,
        task: str,
        output: str,
        names: Sequence[str] | None,
        point: FloatArray,
    ) -> None:
        self._surrogate = surrogate
        self._inputs = surrogate.inputs
        self._units = surrogate.units
        self._task = task
        self._output = output
        self._selects_top_inputs = not names
        self._columns = effects.get_input_columns(surrogate.inputs, names)
        self._point = point
        self._ylabel = plots.format_output_label(output, task, surrogate.tasks, self._units)
        self._predict = partial(surrogate.predict, task=task, output=output)
        self._mean = partial(surrogate.predict_masked_mean, task=task, output=output)

    @use_style()  # also silences prediction warnings, whose cause the plot marks
    def plot_scalar(self, kind: str) -> Figure:
        surrogate = self._surrogate
        if kind == "curve":
            names = list(surrogate.curves)
            hint = f"Those are: {format_names(names)}." if names else "There is none."
            raise CampaignError(f"The plot 'curve' needs an output that is a curve. {hint}")
        if kind == "sensitivity":
            indices = surrogate.sensitivity(self._task, output=self._output)
            label = format_label(self._output)
            draw = partial(plots.draw_sensitivity, is_reliable=True)
            return draw_figure(lambda axes: draw(axes, indices, label))
        if kind == "validation":
            runs = surrogate.cross_validate(output=self._output)
            arguments = runs, surrogate.tasks, self._output, self._units
            return draw_figure(lambda axes: plots.draw_validation(axes, *arguments))
        if kind == "effects":
            table = effects.compute_main_effects(self._mean, self._inputs, self._columns)
        else:
            table = effects.compute_slices(self._predict, self._inputs, self._columns, self._point)
        if self._selects_top_inputs:
            table = effects.select_top_inputs(table, plots.MAX_INPUTS)
        title = self._format_title(kind)
        return plots.plot_effects(table, self._inputs, self._units, title, self._ylabel)

    @use_style()
    def plot_curve(self, kind: str, curve: Curve, runs: FloatArray, *, is_median: bool) -> Figure:
        ylabel, units = self._ylabel, self._units
        if kind == "validation":
            table = self._surrogate.cross_validate(output=curve.name)
            if (table := table[table["task"] == self._task]).empty:
                raise CampaignError("The task needs two successful runs to cross-validate.")
            return curves.plot_validation(curve, units, table, ylabel)
        if kind == "sensitivity":
            indices = self._surrogate.sensitivity(self._task, output=curve.name)
            return draw_figure(lambda axes: curves.draw_sensitivity(axes, curve, units, indices))
        if kind == "curve":
            point_label = "at the median inputs" if is_median else "at the given inputs"
            arguments = curve, units, self._predict(self._point[None]), runs, ylabel, point_label
            return draw_figure(lambda axes: curves.draw_prediction(axes, *arguments))
        inputs, columns = self._inputs, self._columns
        if kind == "effects":
            families = effects.compute_curve_effects(self._mean, inputs, columns)
        else:
            families = effects.compute_curve_slices(self._predict, inputs, columns, self._point)
        if self._selects_top_inputs:
            families = effects.select_top_families(families, plots.MAX_INPUTS // 2)
        return curves.plot_families(curve, units, families, self._format_title(kind), ylabel)

    def _format_title(self, kind: str) -> str:
        if kind == "effects":
            return "Main effects"
        return plots.format_slices_title(self._inputs.values_at(self._point), self._units)
