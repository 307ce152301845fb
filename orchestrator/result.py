"""The result of a campaign."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import pandas as pd

from redouble.gp.display import Summarised, Summary
from redouble.orchestrator.data.campaign_file import find_directory
from redouble.orchestrator.data.tables.run_tables import build_history_frame, build_samples_frame
from redouble.orchestrator.data.tables.units import load_units
from redouble.orchestrator.display.pareto import mark_frontiers
from redouble.orchestrator.display.text import format_cost, format_duration
from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.goals.diagnostics import FitDiagnostics
from redouble.orchestrator.goals.integral.result import (
    CampaignIntegral,
    build_campaign_integral,
    tabulate_integrals,
)
from redouble.orchestrator.goals.registry import Goal, build_fitted_data, get_fitted_goal
from redouble.orchestrator.models.sensitivity import compute_sensitivity
from redouble.orchestrator.planning import result_warnings, stopping
from redouble.orchestrator.planning.fidelity_gain import compute_fidelity_gain
from redouble.orchestrator.planning.summary import (
    summarise_answer,
    summarise_runs,
    summarise_validation,
)
from redouble.orchestrator.storage.records import StopReason
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from redouble.orchestrator.goals.calibration.posterior import Posterior
    from redouble.orchestrator.goals.optimum.result import Optimum
    from redouble.orchestrator.goals.probability.importance_sampling import Probability

PlotKind = Literal[
    "overview", "error", "runs", "validation", "sensitivity", "effects", "integral", "failures"
]


class Result(Summarised):
    """What a campaign has found so far. Get one from `Campaign.run` or `load_result`.

    Its tables and models are built when they are first used.

    Attributes:
        name, directory: the campaign's.
        stop_reason: why it stopped, such as "tolerance" or "budget"; None if it has not.
        message: the stop reason as a sentence.
        cost: what was spent, in the tasks' costs or else in simulator seconds.
        error: the goal's estimated relative error; None before the first fit.
        error_bound: the bound that is compared with the tolerance; None while runs are too few.
        spread_error: `error` as a fraction of the output's standard deviation.
    """

    def __init__(self, state: CampaignState) -> None:
        self._state = state
        self._last = state.rounds[-1] if state.rounds else None
        self.name = state.manifest.name
        self.directory = state.directory
        self.stop_reason: StopReason | None = state.stopped.reason if state.stopped else None
        self.message = state.stopped.message if state.stopped else "The campaign is unfinished."
        self.cost = state.cost if state.starts else 0.0
        self.error = self._last.error if self._last else None
        self.error_bound = self._last.error_bound if self._last else None
        self.spread_error = result_warnings.get_spread_error(self._last) if self._last else None

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row per round."""
        return build_history_frame(self._state)

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A row per evaluation: task, index, inputs, outputs, status, seconds and error."""
        return build_samples_frame(self._state)

    @cached_property
    def surrogate(self) -> Surrogate:
        """The last round's model."""
        state, last, start = self._state, self._last, self._state.fitted_start
        if last is None or start is None:
            raise CampaignError(f"{self.directory} has no model yet: no round is complete.")
        # A directory of format version 1 is left exactly as it is.
        directory = state.directory if state.manifest.format_version > 1 else None
        return Surrogate(replace(build_fitted_data(state, start, last), directory=directory))

    @cached_property
    def integral(self) -> CampaignIntegral | None:
        """None until a round is complete."""
        if self._last is None:
            return None
        return build_campaign_integral(
            self.surrogate.models,
            self._goal.weights,
            failed_runs=result_warnings.count_integral_failures(self._state),
            plot=partial(self.plot, "integral"),
        )

    @cached_property
    def integrals(self) -> pd.DataFrame:
        """A row for each steering output and entry: its `mean`, `low` and `high` (95%)."""
        return tabulate_integrals(self.surrogate.models, self._goal.weights)

    @property
    def probability(self) -> Probability:
        """The answer of goal = "probability": `mean` and `interval(level)`."""
        return self.get_goal_result("probability")

    @property
    def posterior(self) -> Posterior:
        """The answer of goal = "calibration". It is sampled when it is first used."""
        return self.get_goal_result("calibration", method="calibrate")

    @property
    def optimum(self) -> Optimum:
        """The answer of goal = "optimum": the best design's `inputs`, and the `outputs` there."""
        return self.get_goal_result("optimum")

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """First-order and total Sobol' indices of the target's surrogate, a row per input.

        Dependent inputs have Shapley effects instead, in the column `shapley`.
        Each has an interval, as in `total_low` and `total_high`. A curve's entries count by their
        variance. If the error is over a tenth of the output's spread, the indices draw a warning,
        and the table's `attrs["reliable"]` is false.
        """
        surrogate, target = self.surrogate, self._goal.targets[-1]
        view = surrogate.models.get_averaged_view(surrogate.get_columns(None))
        distribution = surrogate.inputs.distribution
        columns, error = compute_sensitivity(view, target, distribution, overall=True)
        table = pd.DataFrame(columns, index=pd.Index(surrogate.inputs.names, name="input"))
        warning = result_warnings.check_sensitivity(self._state, error)
        table.attrs["reliable"] = not warning
        if warning:
            warnings.warn(warning, stacklevel=3)
        return table

    @cached_property
    def task_correlation(self) -> pd.DataFrame:
        tasks = list(self._state.manifest.tasks)
        matrix = self._last.task_correlation if self._last else None
        return pd.DataFrame(matrix, index=tasks, columns=tasks, dtype=float)

    @cached_property
    def further_cost(self) -> float | None:
        """The approximate cost of reaching the tolerance: 0 once met, None if it is unknown."""
        return stopping.estimate_further_cost(self._state)

    @property
    def warnings(self) -> list[str]:
        """The warnings that qualify this result."""
        return list(result_warnings.generate_warnings(self._state))

    def summary(self) -> dict[str, Any]:
        """Return the main results as JSON types, as `--json` prints them."""
        state, last, tasks = self._state, self._last, self._state.manifest.tasks
        settings, names = state.start.settings, list(state.get_steering_names(state.start))
        check, gain = last and last.check, compute_fidelity_gain(state)
        success, outputs = last and last.success_probability, last.outputs if last else {}
        errors = {name: error.model_dump(exclude={"shortfall"}) for name, error in outputs.items()}
        by_output = {"worst_output": last and last.worst_output, "output_errors": errors}
        integral = last and {
            "mean": last.integral,
            "interval": last.integral_interval and list(last.integral_interval),
            "failed_runs": result_warnings.count_integral_failures(self._state),
        }
        return {
            "name": self.name,
            "directory": str(self.directory),
            "goal": settings.goal,
            "tolerance": settings.tolerance,
            "budget": settings.budget,
            "stop_reason": self.stop_reason and self.stop_reason.value,
            "message": self.message,
            "rounds": len(state.rounds),
            "n": dict(zip(tasks, state.finished_counts, strict=True)),
            "imported": dict(zip(tasks, state.imported_counts, strict=True)),
            "failures": dict(zip(tasks, state.failures, strict=True)),
            "cost": self.cost,
            "cost_unit": "simulator seconds" if state.start.costs is None else "cost units",
            "wall_seconds": state.wall_seconds,
            "error": self.error,
            "error_bound": self.error_bound,
            "spread_error": self.spread_error,
            "output": names if names[1:] else next(iter(names), None),
            **(by_output if errors else {}),
            "targets": [tasks[task] for task in self._goal.targets],
            "true_error": last and last.true_error,
            "true_errors": last and dict(zip(tasks, last.true_errors, strict=True)),
            "integral": integral,
            "success_probability": success and vars(success),
            "answer": (last and last.answer) or None,
            "further_cost": self.further_cost,
            "check": check and check.model_dump() | {"text": str(check)},
            "cheap_tasks": gain
            and {
                "tasks": list(gain.tasks),
                "pays": gain.is_profitable,
                "gain": gain.gain,
                "text": str(gain),
            },
            "model": last and last.model_description,
            "warnings": self.warnings,
        }

    def plot(self, kind: PlotKind = "overview") -> "Figure":
        """Draw the campaign. `surrogate.plot` draws its model.

        Args:
            kind: "error" for the error against the cost, "runs" for the runs of each task,
                "validation" for predicted against actual values, "sensitivity" for the Sobol'
                indices, "effects" for each input's main effect, "integral" for the integral by
                round, "failures" for where runs failed, or "overview" for the error, the
                validation and the sensitivity side by side.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes.
        """
        from redouble.orchestrator.display import plots, style

        get_index("plot", kind, get_args(PlotKind))
        state = self._state
        if kind == "failures":
            if not any(state.failures):
                raise CampaignError("No run has failed, so there are no failures to plot.")
            return plots.plot_failures(state, load_units(state))
        surrogate = self.surrogate
        if kind == "effects" or (kind == "validation" and surrogate.get_curve(None)):
            return surrogate.plot(kind)
        output, tasks, units = surrogate.default_output, surrogate.tasks, surrogate.units
        allowed = stopping.get_allowed_error(state)
        panels: dict[str, Callable[[Any], None]] = {
            "error": lambda axes: plots.draw_convergence(
                axes,
                mark_frontiers(self.history),
                "cost",
                goal=self._goal.name,
                error_name=self._goal.error_name,
                tolerance=(allowed, stopping.format_tolerance(state)) if allowed else None,
                in_seconds=state.start.costs is None,
            ),
            "validation": lambda axes: plots.draw_validation(
                axes, surrogate.cross_validate(), tasks, output, units, state.rounds[-1].suspects
            ),
            "sensitivity": lambda axes: plots.draw_sensitivity(
                axes,
                self.sensitivity.reset_index(),
                style.format_label(output),
                is_reliable=self.sensitivity.attrs["reliable"],
            ),
            "runs": lambda axes: plots.draw_run_counts(axes, state),
            "integral": lambda axes: plots.draw_integral_history(
                axes, self.history, style.format_heading(output, units)
            ),
        }
        if kind != "overview":
            return style.draw_figure(panels[kind])
        names = ["error"] * (len(state.rounds) > 1) + ["validation"]
        names += ["sensitivity"] * (len(surrogate.inputs) > 1)
        return style.draw_figure(*(panels[name] for name in names))

    def _build_summary(self) -> Summary:
        title = f"Result of {self.name!r}. {self.message}"
        if not self._state.starts:
            return Summary(title)
        state, in_seconds = self._state, self._state.start.costs is None
        rows = summarise_answer(state) | summarise_validation(state) if self._last else {}
        cost = format_cost(self.cost, in_seconds) + " of simulator time" * in_seconds
        rows |= {
            "about": result_warnings.describe_subject(state),
            **summarise_runs(state),
            "cost": f"{cost}, in {format_duration(state.wall_seconds)} of wall time",
        }
        for label in ("about", "checked"):
            if label in rows and rows[label] in self.message:
                del rows[label]
        if advice := stopping.explain_unreachable(state):
            rows["next"] = advice
        elif self.further_cost:
            estimate = format_cost(float(f"{self.further_cost:.2g}"), in_seconds)
            rows["to tolerance"] = f"roughly {estimate} more"
        return Summary(title, list(rows.items()), (), self.warnings)

    def get_goal_result(self, goal: str | None = None, method: str | None = None) -> Any:
        """Return the goal's own result. If that is not `goal`, raise and suggest `method`.

        :meta private:
        """
        if self.stop_reason is StopReason.FAILURE_CODE:
            raise CampaignError(self.message)
        if goal not in (None, self._goal.name):
            raise CampaignError(
                f"This campaign's goal is {self._goal.name!r}, not {goal!r}. "
                f"Its surrogate can still answer: use result.surrogate.{method or goal}(...)."
            )
        return self.goal_result

    @cached_property
    def goal_result(self) -> Any:
        """:meta private:"""
        return self._goal.build_result(FitDiagnostics(self._state, self.surrogate))

    @cached_property
    def _goal(self) -> Goal:
        return get_fitted_goal(self._state)


def load_result(directory: str | os.PathLike[str]) -> Result:
    """Read a campaign directory, finished or running. It needs no simulator and no Ray."""
    return Result(CampaignState.read(find_directory(directory)))
