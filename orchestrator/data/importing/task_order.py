"""Checks that the last task, which is the default target, is the most accurate task."""

import re
from collections.abc import Sequence

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.state import CampaignState

_COARSE_NAME = re.compile(r"(?i)(coarse(st)?|cheap|lo[_ -]?fi|lf|low([_ -]?(fidelity|res\w*))?)")
_FINE_NAME = re.compile(r"(?i)(fine(st)?|expensive|hi[_ -]?fi|hf|high([_ -]?(fidelity|res\w*))?)")
_MIN_RATIO = 2  # of measured times or of run counts, which differ by less between equal tasks
_MIN_SECONDS = 0.002  # a shorter time is mostly overhead


def require_accurate_task_last(tasks: Sequence[str], costs: Sequence[float] | None) -> None:
    """Raise CampaignError if the given `costs`, or else the names, show another order."""
    if costs and max(costs) > costs[-1]:
        task = tasks[int(np.argmax(costs))]
        raise _build_order_error(tasks, task, f"costs more ({max(costs):g} against {costs[-1]:g})")
    if not (costs and costs[-1] > min(costs)) and (name := _find_finer_name(tasks)):
        raise _build_order_error(tasks, name, "has the name of a more accurate one")


def require_slowest_task_last(state: CampaignState) -> None:
    """Raise CampaignError if the measured times show another order."""
    start, tasks = state.start, state.manifest.tasks
    if start.settings.targets or start.settings.weights or start.costs:
        return
    seconds = [samples.get_run_seconds() for samples in state.samples]
    for task, times in zip(tasks[:-1], seconds, strict=False):
        # The runs of one vectorised call share a time, which may include compilation.
        if len(seconds[-1]) and len(set(times.tolist())) > 1:
            target_seconds = float(np.median(seconds[-1]))
            if times.min() > max(_MIN_RATIO * target_seconds, _MIN_SECONDS):
                evidence = f"takes longer ({np.median(times):.2g} s against {target_seconds:.2g} s)"
                raise _build_order_error(tasks, task, evidence)


def require_ordered_table(state: CampaignState) -> None:
    """Raise CampaignError if a table that is fitted does not end with its accurate task."""
    tasks, counts = state.manifest.tasks, state.finished_counts
    task = _find_finer_name(tasks)
    if not task and counts[-1] >= _MIN_RATIO * min(counts):
        task = tasks[int(np.argmin(counts))]
    if task:
        order = [*(name for name in tasks if name != task), task]
        raise CampaignError(
            f"The table's last task, {tasks[-1]!r}, would be predicted, but the names or the run "
            f"counts suggest that {task!r} is the accurate one. List the tasks from coarse to "
            f"fine: tasks={order!r}, or --task for each."
        )


def _find_finer_name(tasks: Sequence[str]) -> str | None:
    finer = [task for task in tasks[:-1] if _FINE_NAME.fullmatch(task)]
    if _FINE_NAME.fullmatch(tasks[-1]) or not (finer or _COARSE_NAME.fullmatch(tasks[-1])):
        return None
    return next(iter(finer or tasks[:-1]), None)


def _build_order_error(tasks: Sequence[str], task: str, evidence: str) -> CampaignError:
    return CampaignError(
        f"The last task, {tasks[-1]!r}, would be the target, but {task!r} {evidence}. State which "
        f'task is to be predicted, as in targets = ["{task}"].'
    )
