"""Whether the cheap tasks have lowered the error by more than their cost in target runs would."""

from dataclasses import dataclass

import numpy as np

from redouble.orchestrator.goals.registry import get_fitted_goal
from redouble.orchestrator.planning.stopping import fit_convergence_rate
from redouble.orchestrator.storage.state import CampaignState

MIN_RUNS_TO_COMPARE = 16  # of each target; with fewer, cross-validation cannot rank models
_RATE_BOUNDS = (0.25, 1.5)  # of the convergence rate in the run count
_MIN_RUN_RATIO = 4  # of a cheap task's runs to the targets', for a conclusive comparison


@dataclass(frozen=True)
class FidelityGain:
    tasks: tuple[str, ...]  # the non-target tasks
    gain: float  # the single-fidelity error divided by the multi-fidelity error
    break_even_gain: float  # the gain if their cost had gone to the targets
    is_conclusive: bool

    @property
    def is_profitable(self) -> bool:
        return self.gain > self.break_even_gain

    def __str__(self) -> str:
        negative_verdict = "does not pay" if self.is_conclusive else "has not paid so far"
        verdict = "pays" if self.is_profitable else negative_verdict
        gain, break_even = 1 - 1 / self.gain, 1 - 1 / self.break_even_gain
        effect = f"lower the error by {gain:.0%}" if gain >= 0.01 else "do not lower the error"
        return (
            f"{' and '.join(self.tasks)} {verdict}: those runs {effect}, and the same cost in runs "
            f"of the target would have lowered it by about {break_even:.0%}"
        )


def compute_fidelity_gain(state: CampaignState) -> FidelityGain | None:
    """Return the cheap tasks' gain, or None if there are no such tasks or too few runs."""
    if not state.rounds or (costs := state.unit_costs) is None:
        return None
    last, tasks = state.rounds[-1], state.manifest.tasks
    error = last.models[last.selected_model].error if last.selected_model in last.models else None
    if not (last.single_fidelity_error and error):
        return None
    goal = get_fitted_goal(state)
    runs, is_target = np.array(last.runs), np.isin(range(len(tasks)), goal.targets)
    spent = runs * np.array(costs)
    errors = {
        summary.runs[goal.targets[-1]]: summary.single_fidelity_error
        for summary in goal.get_comparable_rounds(state)
        if summary.single_fidelity_error
    }
    rate = fit_convergence_rate(list(errors.items())) if len(errors) > 1 else 1
    growth = spent.sum() / spent[is_target].sum()
    has_enough_runs = runs[~is_target].max() >= _MIN_RUN_RATIO * runs[is_target].min()
    return FidelityGain(
        tuple(name for name, target in zip(tasks, is_target, strict=True) if not target),
        gain=last.single_fidelity_error / error,
        break_even_gain=float(growth ** np.clip(rate, *_RATE_BOUNDS)),
        is_conclusive=bool(has_enough_runs or growth > 2),
    )
