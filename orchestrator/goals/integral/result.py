"""The integral in a `Result`, which every goal provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from redouble.gp.display import Summarised, Summary, format_estimate
from redouble.gp.results import Integral
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import SuccessProbability

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class CampaignIntegral(Summarised):
    """The steering output's mean over the inputs' distributions, weighted over tasks.

    Where several outputs steer, it is for the first. For a curve, the values are (n,) arrays.
    """

    mean: Any
    variance: Any
    failed_runs: int  # of the weighted tasks
    success_probability: SuccessProbability | None  # set if the mean is only where runs succeed
    _integral: Integral = field(repr=False, compare=False)  # in multiples of `_scale`
    _scale: float = field(repr=False, compare=False)
    _unit: str = field(repr=False, compare=False)
    _plot: Callable[[], "Figure"] = field(repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        low, high = self._integral.interval(level)
        return _unwrap_scalar(low) * self._scale, _unwrap_scalar(high) * self._scale

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the integral and its 95% interval, round by round."""
        return self._plot()

    def _build_summary(self) -> Summary:
        title = (
            f"Integrals of a curve's {len(self.mean):,} entries; see result.integrals"
            if np.ndim(self.mean)
            else f"Integral {format_estimate(self.mean, *self.interval(), unit=self._unit)}"
        )
        success = self.success_probability
        return Summary(f"{title}, {success.describe()}" if success else title)


def build_campaign_integral(
    models: ModelSet, weights: Sequence[float], *, failed_runs: int, plot: Callable[[], "Figure"]
) -> CampaignIntegral:
    """Return the first steering output's integral, under the (T,) `weights` of the tasks."""
    data = models.data
    output, columns = next(iter(data.steering_outputs.items()))
    integral, scale = models.integrate(columns, weights), float(data.units[data.steering_column])
    return CampaignIntegral(
        mean=_unwrap_scalar(integral.mean) * scale,
        variance=_unwrap_scalar(integral.variance) * scale * scale,
        failed_runs=failed_runs,
        success_probability=models.estimate_success(columns, np.flatnonzero(weights).tolist()),
        _integral=integral,
        _scale=scale,
        _unit=data.stated_units.get_unit(output),
        _plot=plot,
    )


def tabulate_integrals(models: ModelSet, weights: Sequence[float]) -> pd.DataFrame:
    """Return a row for each steering output and entry, with the mean and its 95% interval."""
    data, rows = models.data, dict[int, np.ndarray]()
    for columns in data.steering_outputs.values():  # each output fails in a region of its own
        integral = models.integrate(columns, weights)
        table = np.column_stack([integral.mean, *integral.interval(0.95)])
        rows |= dict(zip(np.atleast_1d(columns).tolist(), table, strict=True))
    return pd.DataFrame(
        [data.units[column] * rows[column] for column in sorted(rows)],
        index=pd.Index([data.outputs[column] for column in sorted(rows)], name="output"),
        columns=["mean", "low", "high"],
    )


def _unwrap_scalar(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
