"""The tables of a campaign's report."""

import numpy as np
import pandas as pd

from redouble.orchestrator.display.pareto import mark_frontiers
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.registry import build_fitted_data
from redouble.orchestrator.models.sensitivity import compute_sensitivity
from redouble.orchestrator.planning.result_warnings import check_sensitivity
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.storage.records import Planned, Round
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.surrogate import Surrogate

_COMPARISON_POINT_COUNT = 128
_MAX_SENSITIVITY_RUNS = 2**13  # its cost is about 65,000 predictions, each linear in N


def build_pareto_table(review: Review) -> pd.DataFrame:
    """Return one row per round. The frontiers use the true error if known, else the estimate."""
    history = review.result.history
    sizes = [f"n_{task}" for task in review.state.manifest.tasks]
    efforts = ["cost", "wall_seconds", "fit_seconds", "step_seconds"]
    table = history[["round", *sizes, *efforts, "error", "error_bound", "true_error"]]
    models = history.filter(regex=r"^(smooth|paper)_(error|true_error|fit_seconds)$")
    return mark_frontiers(table).join([history["spread_error"], models])


def build_decision_table(state: CampaignState) -> pd.DataFrame:
    """Return each round's added runs per task and its reason, including an unfinished round."""
    rounds: list[Round | Planned] = [*state.rounds, *filter(None, [state.open_plan])]
    tasks, runs = state.manifest.tasks, [record.runs for record in state.rounds]
    if state.open_plan:
        runs.append(tuple(np.add(state.finished_counts, state.pending_counts)))
    added = np.diff([(0,) * len(tasks), *runs], axis=0)
    return pd.DataFrame(
        {
            "round": [record.round for record in rounds],
            **{f"added_{task}": column for task, column in zip(tasks, added.T, strict=True)},
            "reason": [record.reason for record in rounds],
        }
    )


def select_fast_surrogate(review: Review) -> tuple[Surrogate, int]:
    """Return the surrogate and number of the last round small enough for sensitivity analysis."""
    state = review.state
    start = state.fitted_start or state.start
    last = state.rounds[-1]
    settings = _get_fit_settings(state, last)
    small = (record for record in state.rounds if sum(record.runs) <= _MAX_SENSITIVITY_RUNS)
    candidates = [record for record in small if _get_fit_settings(state, record) == settings]
    if not candidates and start.model.kind == "auto":
        candidates = [last]  # the default model's mean costs about the same beyond that size
    if not candidates:
        raise CampaignError("they are slow for so many runs; use result.sensitivity in Python")
    if (selected := candidates[-1]) is last:
        return review.result.surrogate, last.round
    return Surrogate(build_fitted_data(state, start, selected)), selected.round


def build_sensitivity_table(
    review: Review, surrogate: Surrogate, round_number: int, output: str | None = None
) -> pd.DataFrame:
    """Return the sensitivity indices of `output`, from the `surrogate` of round `round_number`."""
    state, target = review.state, review.goal.targets[-1]
    columns, error = compute_sensitivity(
        surrogate.models.get_averaged_view(surrogate.get_columns(output)),
        target,
        surrogate.inputs.distribution,
        overall=True,
    )
    return pd.DataFrame(
        {
            "input": state.manifest.inputs.names,
            **columns,
            "task": state.manifest.tasks[target],
            "round": round_number,
            "reliable": not check_sensitivity(state, error, output),
            "output": output or surrogate.default_output,
        }
    )


def predict_all_tasks(surrogate: Surrogate) -> tuple[str, pd.DataFrame]:
    """Return the name of the default output, and its mean with one column per task.

    For a curve, use the entry that varies most.
    """
    inputs, output = surrogate.inputs, surrogate.default_output
    x = inputs.from_unit(inputs.distribution.sample_points(_COMPARISON_POINT_COUNT))
    if curve := surrogate.curves.get(output):
        sd = surrogate.predict_masked_mean(x, None, output).std(axis=0)
        output = curve.entries[np.nan_to_num(sd).argmax()]
    means = {task: surrogate.predict_masked_mean(x, task, output) for task in surrogate.tasks}
    return output, pd.DataFrame(means).dropna()


def _get_fit_settings(state: CampaignState, record: Round) -> object:
    """Return the model settings and steering output of a round. A resume can change them."""
    earlier = (start for start in reversed(state.starts) if start.time <= record.time)
    start = next(earlier, state.starts[0])
    return start.model, start.steering_output
