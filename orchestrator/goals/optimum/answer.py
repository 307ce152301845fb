"""The optimum goal's answer as each round stores it. Everything displayed derives from it."""

from typing import Any

from pydantic import BaseModel

from redouble.gp.display import format_estimate
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.goals.answer import GoalAnswer, StoredFloat
from redouble.simulators.inputs.units import Units

INTERVAL_SDS = 1.96  # the half-width of the 95% intervals


class LimitStatus(BaseModel):
    """One constraint at the best design. The fields are the columns of `Optimum.limits`."""

    limit: str
    output: str
    value: StoredFloat
    low: StoredFloat
    high: StoredFloat
    is_met: bool
    binds: bool


class OptimumAnswer(GoalAnswer):
    goal_name = "optimum"

    objective: str
    output: str
    value: StoredFloat
    low: StoredFloat  # the 95% interval
    high: StoredFloat
    inputs: dict[str, Any]
    uncertain: list[str]
    index: int | None  # of the run; None for a prediction
    is_feasible: bool
    limits: list[LimitStatus]
    binding: list[str]
    warnings: list[str]
    gain: StoredFloat | None = None  # the 95% bound on the improvement, if the design is safe
    chance: StoredFloat = 1.0  # that any design is feasible; stored only if this one is not safe
    objection: str | None = None

    def get_metrics(self) -> dict[tuple[str, ...], float]:
        # MLflow orders its sections by name, and these come before "convergence".
        keys = ("is_feasible", "value", "low", "high") if self.is_feasible else ("is_feasible",)
        numbers = {name: x for name, x in self.inputs.items() if not isinstance(x, str)}
        return {
            **{("best", key): getattr(self, key) for key in keys},
            **{("best_inputs", name): x for name, x in numbers.items()},
        }

    def describe(self, units: Units) -> dict[str, str]:
        """Return the answer as labelled lines of text."""
        values = [
            units.format_value(name, f"{name} = {x:{'.6g' if isinstance(x, float) else ''}}")
            for name, x in self.inputs.items()
        ]
        mean = f", as a mean over {format_names(self.uncertain)}" if self.uncertain else ""
        lines = {
            "best design" if self.is_feasible else "nearest miss": ", ".join(values),
            self.objective if self.is_feasible else self.output: _format_value(self, units) + mean,
        }
        for status in self.limits:
            verdict = "met" if status.is_met else "missed"
            lines[f"limit {status.limit}"] = f"{verdict}, at {_format_value(status, units)}"
        if self.is_feasible:
            lines["held back by"] = "; ".join(self.binding) or "no limit and no range"
        is_run = self.index is not None
        lines["source"] = f"the run of index {self.index}" if is_run else "a prediction, not a run"
        return lines


def _format_value(estimate: OptimumAnswer | LimitStatus, units: Units) -> str:
    value, low, high = estimate.value, estimate.low, estimate.high
    if high - low > 1e-7 * abs(value):
        return format_estimate(value, low, high, unit=units.get_unit(estimate.output))
    return units.format_value(estimate.output, f"{value:.6g}")
