"""The minimum and maximum sizes of each task's sequence.

If every input is an integer or a category, a sequence repeats points. The indices of the repeats
are skipped, unless runs are noisy.
"""

import numpy as np

from redouble.orchestrator.goals.registry import build_fitted_data, get_goal
from redouble.orchestrator.models.discrete import count_points, has_noise
from redouble.orchestrator.runs import FloatArray, IndexArray
from redouble.orchestrator.settings import MAX_TASK_SIZE
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState


def count_distinct_points(state: CampaignState, task: int) -> int | None:
    """Return the size of a finite input space, or None if `task` may repeat points."""
    start = state.start
    if not state.manifest.is_discrete or start.seeded or state.is_replay:
        return None
    if start.model.needs_whole_nets:  # that model treats two sequence indices as distinct points
        return None
    is_noisy = has_noise(build_fitted_data(state, start), task)
    if is_noisy is None:  # undetermined without a replicate
        is_noisy = not start.settings.stop_on_noise
    return None if is_noisy else count_points(state.manifest.inputs)


def find_new_indices(state: CampaignState, task: int, size: int) -> IndexArray:
    """Return the indices of the runs that would start if the task's sequence grew to `size`."""
    indices = state.samples[task].find_unused_indices(size)
    if not len(indices) or count_distinct_points(state, task) is None:
        return indices
    planned = _collect_planned_points(state, task)
    x = np.vstack([planned, state.get_points(task, indices)])
    first = np.unique(x, axis=0, return_index=True)[1]
    return indices[np.sort(first[first >= len(planned)]) - len(planned)]


def is_exhausted(state: CampaignState, task: int) -> bool:
    """Return whether every point of a finite input space is planned, and needs no replicate."""
    if (count := count_distinct_points(state, task)) is None:
        return False
    return len(np.unique(_collect_planned_points(state, task), axis=0)) >= count


def is_complete(state: CampaignState) -> bool:
    """Return whether every point of a finite input space has been run for each target."""
    is_waiting = any(state.pending_counts) or any(state.deferred_counts)
    return not is_waiting and all(is_exhausted(state, task) for task in get_goal(state).targets)


def get_max_size(state: CampaignState, task: int) -> int:
    """Return the maximum size of the task's sequence. Focused runs count towards max_samples."""
    samples, limit = state.samples[task], state.start.size_limits[task]
    count = count_distinct_points(state, task)
    if count is None or count > limit:
        return limit - samples.focused_count
    if is_exhausted(state, task):
        return samples.size
    return min(MAX_TASK_SIZE, state.manifest.design.max_points)


def find_unmet_sizes(state: CampaignState) -> dict[int, int]:
    """Return the size that `initial_samples` requests, for each task that is below it."""
    requested, tasks = state.start.settings.initial_samples, state.manifest.tasks
    by_name = dict.fromkeys(tasks, requested) if isinstance(requested, int) else requested or {}
    return {
        task: reachable
        for name, size in by_name.items()
        if state.sizes[task := tasks.index(name)] < size
        and state.sizes[task] < (reachable := min(size, get_max_size(state, task)))
    }


def _collect_planned_points(state: CampaignState, task: int) -> FloatArray:
    """Return the (n, d) feasible points within the bounds that are finished or planned."""
    samples = state.samples[task]
    is_planned = samples.status != Status.UNUSED
    if state.outputs:  # an imported row may have values for non-steering outputs only
        steering = samples.outputs[:, state.get_required_columns(state.start)]
        is_planned &= ~samples.is_imported | np.isfinite(steering).any(axis=1)
    indices = np.append(samples.index[is_planned], list(samples.speculative_indices))
    x, inputs = state.get_points(task, indices.astype(np.int64)), state.manifest.inputs
    x = x[((x >= inputs.bounds[:, 0]) & (x <= inputs.bounds[:, 1])).all(axis=1)]
    return x[inputs.distribution.is_feasible(inputs.to_unit(x))]
