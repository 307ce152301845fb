"""Refits and validates a task that has many runs, at the scale of their spacing.

The remaining error lies at that scale, but to a sparse subset such detail looks like noise. So the
fit is repeated on whole neighbourhoods of runs, and retained if it predicts others better.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.candidates import Candidate, TaskFitter
from redouble.gp.ensemble.likelihood import LikelihoodEvaluation
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.ensemble.search import compute_error_score
from redouble.gp.ensemble.task_model import SMOOTH_FORMS, Parameters, TaskModel
from redouble.gp.ensemble.training_data import Runs


def _convert_noise_to_detail(evaluation: LikelihoodEvaluation) -> Parameters | None:
    """Return a start with a short-range process for the noise, if neighbours' residuals correlate.

    A fit that mistakes detail for noise is a local optimum, which the optimiser cannot leave.
    """
    model, data = evaluation.model, evaluation.objective.data
    if evaluation.noise_fraction < constants.NOISY_FRACTION:
        return None
    t = data.t[:, model.axes]
    distances, nearest = (column[:, 0] for column in KDTree(t).query(t, [2]))
    signs = np.sign(evaluation.leave_one_out[0])
    if np.mean(signs * signs[nearest] * (distances > 0)) < constants.MIN_SIGN_CORRELATION:
        return None
    main_form = max(model.components, key=lambda component: component[1])[0]
    form = next(form for form in SMOOTH_FORMS if form != main_form)
    log_sd = np.log([(model.compute_noise_variance(data.t) * data.learns_noise).mean()]) / 2
    log_lengths = np.full(t.shape[1], np.log(2 * np.median(distances[distances > 0])))
    start = {name: value for name, value in model.parameters.items() if not name.startswith(form)}
    return start | {f"{form}_length": log_lengths, f"{form}_amplitude": log_sd, "noise": log_sd - 1}


def _has_convex_warp(candidate: Candidate) -> bool:
    """Return whether the learned power exceeds 1, as for a distance. A subset understates it."""
    return bool(candidate.search.learns_warp and candidate.model.warp.power > 1)


def _refit_candidate(fitter: TaskFitter, candidate: Candidate, runs: list[Runs]) -> Candidate:
    model, previous, y = candidate.model, candidate.search, runs[fitter.task].y
    template, warps, box_cox = previous.template, previous.learns_warp, previous.data.box_cox
    if box_cox and _has_convex_warp(candidate):
        warp = box_cox.build_warp(y, constants.MAX_POWER)
        template, model, warps = replace(template, warp=warp), replace(model, warp=warp), False
    local_fitter = replace(fitter, runs=runs)
    search = local_fitter.build_search(candidate.beam, np.arange(len(y)), template, warps)
    search.data = replace(search.data, box_cox=box_cox)
    search.optimiser = replace(previous.optimiser, step_count=0)
    evaluation = search.fit(model).evaluation
    has_few_inputs = len(model.inputs) <= constants.MAX_ACTIVE_INPUTS
    if has_few_inputs and (start := _convert_noise_to_detail(evaluation)):
        search.optimiser.max_steps *= 2
        search.fit(replace(evaluation.model, parameters=start), SMOOTH_FORMS)
    fitter.optimiser.step_count += search.optimiser.step_count
    return replace(candidate, search=search, optimum=search.best)


def select_local_model(fitter: TaskFitter, member: Candidate, others: list[Candidate]) -> TaskModel:
    """Return the best model of all the task's runs, among `member`, its refit and `others`."""
    task, task_runs, parents = fitter.task, fitter.task_runs, fitter.beams[member.beam]
    model = member.build_model(fitter.run_count)
    if member.search.is_exact:
        return model
    posterior = LatentPosterior({**parents, task: model}, fitter.runs)
    scaled = {t: posterior.kernel.compute_coordinates(posterior.points[t]) for t in posterior.chain}

    def select_neighbours(centres: np.ndarray, subsets: dict[int, np.ndarray]) -> list[Runs]:
        """Return each task's `subsets`, then its runs nearest to each of the rows `centres`."""
        rows = [list(subsets.get(t, ())) for t in range(len(fitter.runs))]
        for x in task_runs.x[centres]:
            centre = posterior.kernel.compute_coordinates(x[None])
            for t, points in scaled.items():
                order = np.argsort(np.sum((points - centre) ** 2, axis=1), kind="stable")
                rows[t].extend(posterior.runs[t].usable_rows[order[: constants.NEIGHBOURHOOD_SIZE]])
        unique_rows = (np.fromiter(dict.fromkeys(task_rows), int) for task_rows in rows)
        return list(map(Runs.select_rows, posterior.runs, unique_rows, strict=True))

    centres = np.random.RandomState(0).choice(
        task_runs.usable_rows, constants.TEST_NEIGHBOURHOODS + 1
    )
    test_sets = [select_neighbours(centre, {}) for centre in centres[1:, None]]
    # One training neighbourhood is at a large residual, as such regions dominate the error.
    by_error = task_runs.choose_subset(constants.FIT_RUNS)[np.argsort(np.abs(member.residuals))]
    high_error_row = by_error[int(constants.HIGH_ERROR_QUANTILE * len(by_error))]
    subsets = {parent: fitter.runs[parent].choose_subset(constants.FIT_RUNS) for parent in parents}
    subsets[task] = fitter.pilot_rows
    training_runs = select_neighbours(np.array([high_error_row, centres[0]]), subsets)
    others = [other for other in others if other.beam == member.beam]
    starts = [member, *filter(_has_convex_warp, others)]
    candidates = [_refit_candidate(fitter, start, training_runs) for start in starts] + others

    def score_model(model: TaskModel) -> float:
        """Score the inner half of each test set, as the outer runs lack neighbours on one side."""
        errors = []
        for runs in test_sets:
            y = runs[task].y
            residuals = LatentPosterior({**parents, task: model}, runs).leave_one_out(task)[0]
            errors.append(model.warp.compute_errors(y, residuals)[: len(y) // 2])
        return compute_error_score(np.concatenate(errors))

    return min([model, *(c.build_model(fitter.run_count) for c in candidates)], key=score_model)
