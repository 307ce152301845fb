"""A beam search that fits the tasks in turn, starting with the one that has most runs.

Tasks may be linked on either scale, so there are two beams: chains of task models that start from
the unwarped and from the warped output. A few candidates for the last task form its ensemble.
"""

import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from redouble.gp.ensemble import constants, outliers
from redouble.gp.ensemble.candidates import (
    Candidate,
    TaskFitter,
    compute_ensemble_weights,
    compute_losses,
)
from redouble.gp.ensemble.local_validation import select_local_model
from redouble.gp.ensemble.matern_candidates import add_rough_fits
from redouble.gp.ensemble.posterior import Chain
from redouble.gp.ensemble.search import OptimiserOptions
from redouble.gp.ensemble.task_model import TaskModel
from redouble.gp.ensemble.training_data import Runs


@dataclass
class FittedChains:
    chains: list[Chain]
    beams: list[int]  # of each chain
    weights: np.ndarray  # (chains, T) ensemble weights
    outlier_rows: list[list[int]]  # of each task
    pilot_checksums: dict[int, int]
    loss: float = 0.0
    converged: bool = True


def order_tasks(runs: Sequence[Runs]) -> list[int]:
    """Return the tasks to model: those that vary, and if there are any, those with one run."""
    varying = [task for task, task_runs in enumerate(runs) if task_runs.varies]
    single = [task for task in range(len(runs)) if varying and np.sum(~np.isnan(runs[task].y)) == 1]
    return sorted(varying, key=lambda task: -len(runs[task].usable_rows)) + single


def _get_warm_starts(
    fitter: TaskFitter, previous: FittedChains | None
) -> list[tuple[int, TaskModel]]:
    """Return the task's distinct previous models with their beams, unless a new search is better.

    A search on few runs is cheap, and does not inherit a wrong early optimum.
    """
    task, earlier_tasks = fitter.task, list(fitter.beams[0])
    checksum = fitter.task_runs.compute_checksum(fitter.pilot_rows)
    if previous is None or previous.pilot_checksums.get(task) != checksum:
        return []
    if list(previous.chains[0])[: len(earlier_tasks) + 1] != [*earlier_tasks, task]:
        return []
    if any(chain[task].is_rough for chain in previous.chains):
        return []  # networks are always retrained, so that their validation folds stay unseen
    is_small = fitter.run_count <= len(fitter.pilot_rows)
    if earlier_tasks and (is_small or max(previous.beams) != len(fitter.beams) - 1):
        return []
    pairs = zip(previous.beams, previous.chains, strict=True)
    return list({str(chain[task].to_dict()): (beam, chain[task]) for beam, chain in pairs}.values())


def _fit_pilot_runs(
    fitter: TaskFitter, previous: FittedChains | None
) -> tuple[TaskFitter, list[Candidate], list[int]]:
    """Return the fitter with the task's outliers masked, its candidates, and the outliers' rows."""
    if previous and (starts := _get_warm_starts(fitter, previous)):
        rows = [row for row in previous.outlier_rows[fitter.task] if row in fitter.pilot_rows]
        fitter = fitter.mask_rows(rows)
        candidates = [fitter.refit_model(*start) for start in starts]
    else:
        fitter = fitter.mask_rows(rows := outliers.find_pilot_outliers(fitter))
        if thinned := fitter.search_thinned():
            return *thinned, rows
        candidates = add_rough_fits(fitter, fitter.search_structures())
    others = outliers.find_other_outliers(fitter, candidates[compute_losses(candidates).argmin()])
    return fitter.mask_rows(others), candidates, rows + others


def _prune(fitter: TaskFitter, candidates: list[Candidate], per_beam: bool) -> list[Candidate]:
    """Return each beam's best if `per_beam`, and for the last task all that have a weight."""
    order = np.argsort(compute_losses(candidates), kind="stable")
    best = {fitter.get_next_beam(candidates[index]): index for index in order[::-1]}
    indices = [best[beam] for beam in sorted(best)] if per_beam else []
    if not fitter.has_children:
        indices.extend(order[compute_ensemble_weights(candidates)[order] > 0])
    return [candidates[index] for index in dict.fromkeys(indices)]


@dataclass(frozen=True)
class _Extension:
    """The retained models of one task. Each extends the chain at its index in `sources`."""

    models: list[TaskModel]
    sources: list[int]
    beams: list[int]
    weights: np.ndarray
    losses: np.ndarray
    outlier_rows: list[int]
    loss: float
    converged: bool


def _extend_chains(fitter: TaskFitter, previous: FittedChains | None) -> _Extension:
    fitter, pilots, outlier_rows = _fit_pilot_runs(fitter, previous)
    has_many_runs = fitter.run_count > constants.MIXTURE_RUNS
    is_only_task = not (fitter.has_children or fitter.beams[0])
    per_beam = has_many_runs or not is_only_task
    members = _prune(fitter, pilots, per_beam)
    if fitter.run_count > len(fitter.pilot_rows) and any(c.is_rough for c in members):
        # More runs may favour a smooth candidate, so the best of those are refined too.
        if not fitter.has_children and not has_many_runs:
            members = _prune(fitter, pilots, per_beam=False)  # smooth ones can represent the beams
        members = [c for c in members if c.is_rough]
        members += _prune(fitter, [c for c in pilots if not c.is_rough], per_beam)
    members = list(map(fitter.refine_candidate, members))
    rough = [c for c in members if c.is_rough and has_many_runs]  # for `select_local_model`
    members = _prune(fitter, [c for c in members if c not in rough], per_beam)
    weights = compute_ensemble_weights(members)
    run_count = fitter.run_count if fitter.thinned_rows is None else len(fitter.thinned_rows)
    models = [member.build_model(run_count) for member in members]
    if has_many_runs and fitter.thinned_rows is None:
        for index in np.flatnonzero(weights == weights.max() if is_only_task else weights):
            # A warp whose errors are large on a subset can be the best on all the runs.
            others = [c for c in members if c is not members[index] and is_only_task]
            models[index] = select_local_model(fitter, members[index], rough + others)
    best, losses = members[weights.argmax()].optimum, compute_losses(members)
    sources = [member.beam for member in members]
    beams = [fitter.get_next_beam(member) if fitter.warp == "auto" else 0 for member in members]
    status = best.evaluation.loss, best.converged
    return _Extension(models, sources, beams, weights, losses, outlier_rows, *status)


_SEARCH_CACHE: deque[tuple[object, _Extension, int]] = deque(maxlen=16)


def _extend_with_cache(fitter: TaskFitter, previous: FittedChains | None) -> _Extension:
    """Reuse the search of the first of several tasks, if a refit has exactly the same runs of it.

    A rough cheap task has no warm start, so each round would otherwise repeat its search.
    """
    if fitter.beams[0] or not fitter.has_children or _get_warm_starts(fitter, previous):
        return _extend_chains(fitter, previous)
    runs, optimiser, steps_before = fitter.task_runs, fitter.optimiser, fitter.optimiser.step_count
    digest = hashlib.sha256(np.column_stack([runs.x, runs.y, runs.noise]).tobytes()).digest()
    key = digest, runs.inputs, runs.may_be_grid, fitter.warp, replace(optimiser)
    for cached_key, extension, step_count in list(_SEARCH_CACHE) if previous else ():
        if cached_key == key:
            optimiser.step_count += step_count
            return extension
    extension = _extend_chains(fitter, previous)
    _SEARCH_CACHE.append((key, extension, optimiser.step_count - steps_before))
    return extension


def fit_tasks(
    runs: Sequence[Runs],
    warp: str | None,
    optimiser: OptimiserOptions,
    previous: FittedChains | None,
) -> FittedChains:
    order, runs = order_tasks(runs), list(runs)
    fit = FittedChains([{}], [0], np.zeros((1, len(runs))), [[] for _ in runs], {})
    if not order:
        return replace(fit, chains=[], beams=[], weights=fit.weights[:0])
    chain_losses = np.zeros(1)  # summed over each chain's tasks
    for task in order:
        fitter = TaskFitter(list(runs), warp, optimiser, task, fit.chains, task != order[-1])
        fit.pilot_checksums[task] = runs[task].compute_checksum(fitter.pilot_rows)
        extension = _extend_with_cache(fitter, previous)
        fit.outlier_rows[task] = list(extension.outlier_rows)
        runs[task] = runs[task].mask_rows(extension.outlier_rows)
        # The earlier tasks' weights in a chain pass to the first chain that extends it.
        sources, models = extension.sources, extension.models
        is_first = [source not in sources[:index] for index, source in enumerate(sources)]
        fit.weights = fit.weights[sources] * np.array(is_first)[:, None]
        fit.weights[:, task] = extension.weights
        chain_losses = chain_losses[sources] + extension.losses
        fit.chains = [{**fit.chains[s], task: m} for s, m in zip(sources, models, strict=True)]
        fit.beams = extension.beams
        fit.loss += extension.loss
        fit.converged &= extension.converged
    if sum(len(task_runs.usable_rows) for task_runs in runs) > constants.MIXTURE_RUNS:
        is_best = np.arange(len(fit.chains)) == chain_losses.argmin()
        fit.weights = np.outer(is_best, fit.weights.any(axis=0)) * 1.0
    return fit
