"""Detection of outliers (the manual's lone runs): a few runs far from what all others predict.

An outlier may be a typo, or the only sign of a narrow feature. Either way it would bias the
hyperparameters, so it is excluded from the fit and modelled by `outlier_correction`.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.candidates import Candidate, TaskFitter, rank_plausible
from redouble.gp.ensemble.likelihood import LikelihoodEvaluation
from redouble.gp.ensemble.search import OptimiserOptions, get_evidence_loss
from redouble.gp.ensemble.training_data import Runs

_BLOCK_SIZE = 512  # runs that are screened together


def _is_extreme(errors: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.abs(errors) > constants.OUTLIER_RATIO * np.abs(reference).max(initial=0)


def _omit_worst_runs(
    evaluation: LikelihoodEvaluation, count: int
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Omit `count` runs in turn, each with the largest standardised leave-one-out residual.

    Return their rows, then the absolute standardised residuals (count + 1, n) after each number of
    omissions, and the last residuals (n,). A run keeps the values that it had when omitted.
    """
    lower = evaluation.compute_precision()
    precision, alpha = lower + np.tril(lower, -1).T, evaluation.alpha
    is_retained = np.ones(len(alpha), dtype=bool)
    residuals, scores = np.zeros(len(alpha)), np.zeros((count + 1, len(alpha)))
    rows = []
    for step in range(count + 1):
        diagonal = np.maximum(precision.diagonal(), 1e-100)
        scores[step] = np.where(is_retained, np.abs(alpha) / np.sqrt(diagonal), scores[step - 1])
        residuals = np.where(is_retained, alpha / diagonal, residuals)
        rows.append(row := int(np.argmax(scores[step] * is_retained)))
        is_retained[row] = False
        column = precision[row] / diagonal[row]
        alpha = alpha - column * alpha[row]
        precision = precision - np.outer(column, precision[row])
    return rows[:count], scores, residuals


def _is_mostly_constant(fitter: TaskFitter) -> bool:
    """If so, the few runs that differ are all that is known of the function."""
    y = fitter.task_runs.y[fitter.pilot_rows]
    return bool(2 * np.unique(y, return_counts=True)[1].max() > len(y))


def _find_suspects(fitter: TaskFitter) -> np.ndarray:
    """Return the rows to test. An outlier masks itself in a fit, so the threshold is low."""
    fixed_warp = [c for c in fitter.initial_candidates if not c.search.learns_warp]
    evaluation = min(fixed_warp, key=get_evidence_loss).optimum.evaluation
    max_count = min(constants.MAX_OUTLIERS, len(evaluation.z) // constants.RUNS_PER_OUTLIER)
    rows, scores, _ = _omit_worst_runs(evaluation, max_count)
    for count in range(max_count, 0, -1):
        limit = constants.SUSPECT_RATIO * np.delete(scores[count], rows[:count]).max()
        if scores[count, rows[:count]].min() > limit:
            return fitter.pilot_rows[rows[:count]]
    # An outlier can inflate its own variance, so the unstandardised residuals are tested too.
    row_by_ratio = {}
    for candidate in fitter.initial_candidates:
        errors = np.abs(candidate.optimum.evaluation.leave_one_out[0])
        second, first = np.sort(errors)[-2:]
        row_by_ratio[first / max(second, 1e-300)] = errors.argmax()
    ratio = max(row_by_ratio)
    return fitter.pilot_rows[[row_by_ratio[ratio]] if ratio > constants.SUSPECT_RATIO else []]


def _is_mispredicted(
    fitter: TaskFitter, candidate: Candidate, runs: Sequence[Runs], suspects: Runs
) -> np.ndarray:
    """Return whether each suspect's error, given `runs`, far exceeds the leave-one-out errors."""
    x, y, task, evaluation = suspects.x, suspects.y, fitter.task, candidate.optimum.evaluation
    posterior = fitter.build_posterior(candidate, runs, 2 * constants.FIT_RUNS)
    warp = posterior.chain[task].warp
    errors = warp.forward(y) - posterior.mean(x, task)
    variances = (
        posterior.variance(x, task)
        + np.nan_to_num(suspects.noise) / warp.compute_derivative_at(y) ** 2
    )
    residuals, loo_variances = evaluation.leave_one_out
    scores = residuals / np.sqrt(loo_variances) * candidate.optimum.optimism
    # A fit to few runs is overconfident, so the absolute error must be large as well.
    is_large = np.abs(errors) > constants.RUNS_PER_OUTLIER / len(scores) * evaluation.z.std()
    is_large &= _is_extreme(
        warp.compute_errors(y, errors), evaluation.compute_absolute_errors(residuals)
    )
    return is_large & _is_extreme(errors / np.sqrt(variances), scores)


def _is_overshoot(fitter: TaskFitter, suspects: Runs) -> np.ndarray:
    """Return whether a rough fit predicts each suspect far better, as where a rise saturates."""
    ranked = sorted(fitter.initial_candidates, key=get_evidence_loss)
    smooth, start = ranked[0], min(ranked, key=fitter.get_next_beam)
    errors = []
    for candidate in (smooth, start.fit_rough("rough", smooth.is_noisy)):
        posterior = fitter.build_posterior(candidate, fitter.runs, 2 * constants.FIT_RUNS)
        medians = posterior.warps[fitter.task].inverse(posterior.mean(suspects.x, fitter.task))
        errors.append(np.abs(suspects.y - medians))
    return errors[0] > constants.SUSPECT_RATIO * errors[1]


def find_pilot_outliers(fitter: TaskFitter) -> list[int]:
    """Return the rows of the pilot runs that every plausible fit to the other runs mispredicts."""
    if len(fitter.pilot_rows) < constants.RUNS_PER_OUTLIER or _is_mostly_constant(fitter):
        return []
    rows = _find_suspects(fitter)
    masked, suspects = fitter.mask_rows(rows.tolist()), fitter.task_runs.select_rows(rows)
    if not len(rows) or not masked.task_runs.varies:
        return []
    is_outlier = np.ones(len(rows), dtype=bool)
    # A run beyond the pilot may support a suspect, or be an outlier that distorts its neighbours.
    run_sets = [masked.runs]
    if masked.run_count > len(pilot := masked.pilot_rows):
        run_sets.append([r.select_rows(pilot) if r is masked.task_runs else r for r in masked.runs])
    for candidate, runs in product(rank_plausible(masked.initial_candidates), run_sets):
        is_outlier &= _is_mispredicted(masked, candidate, runs, suspects)
        if not is_outlier.any():
            return []
    return sorted(rows[is_outlier & ~_is_overshoot(masked, suspects)].tolist())


def find_other_outliers(fitter: TaskFitter, candidate: Candidate) -> list[int]:
    """Return the rows of outliers beyond the pilot runs, at the candidate's hyperparameters."""
    if fitter.run_count <= len(fitter.pilot_rows) or _is_mostly_constant(fitter):
        return []
    blocks = []
    for rows in np.array_split(fitter.task_runs.usable_rows, -(-fitter.run_count // _BLOCK_SIZE)):
        evaluation = fitter.evaluate_likelihood(candidate, rows)
        worst, history, residuals = _omit_worst_runs(evaluation, constants.MAX_OUTLIERS)
        errors, scores = evaluation.compute_absolute_errors(residuals), history[-1]
        blocks.append((rows[worst], scores[worst], errors[worst], np.delete(scores, worst)))
    rows, scores, errors, inlier_scores = map(np.concatenate, zip(*blocks, strict=True))
    order = np.argsort(scores)[::-1]
    max_count = min(len(order), constants.MAX_OUTLIERS + fitter.run_count // _BLOCK_SIZE)
    for count in range(max_count, 0, -1):
        top, others = order[:count], order[count:]
        is_extreme = _is_extreme(scores[top], np.append(scores[others], inlier_scores))
        if np.all(is_extreme & _is_extreme(errors[top], errors[others])):
            return sorted(rows[top].tolist())
    return []


def screen_outliers(runs: Runs, warp: str | None, optimiser: OptimiserOptions) -> list[int]:
    """Return the rows of the outliers that the initial candidates show, without a full search."""
    fitter = TaskFitter([runs.round_values()], warp, optimiser)
    fitter = fitter.mask_rows(rows := find_pilot_outliers(fitter))
    return rows + find_other_outliers(fitter, min(fitter.initial_candidates, key=get_evidence_loss))
