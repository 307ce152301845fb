"""Candidates of a fixed, low smoothness, which compete with a task's smooth ones and check them.

They are ranked by leave-one-out errors alone, as their marginal likelihood is a poor guide. The
*baseline* is the rough form without any warp. It cannot overshoot by much, so it is the reference
for all the other candidates.
"""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.candidates import Candidate, TaskFitter, compute_losses
from redouble.gp.ensemble.search import compute_rms, get_evidence_loss
from redouble.gp.sensitivity import sample_sobol_points

_get_score = attrgetter("score")


def add_rough_fits(fitter: TaskFitter, smooth: list[Candidate]) -> list[Candidate]:
    """Return the `smooth` and the rough candidates, with networks if the runs may have kinks."""
    run_count = len(fitter.pilot_rows)
    is_exact = any(candidate.search.is_exact for candidate in fitter.initial_candidates)
    if fitter.optimiser.ranks_by_evidence or run_count < constants.MIN_SEARCH_RUNS or is_exact:
        return smooth
    has_noise = smooth[compute_losses(smooth).argmin()].is_noisy
    margin = math.log(constants.MAX_ROUGH_ERROR_RATIO)
    max_score = min(map(_get_score, smooth)) + margin
    starts = [start for start in fitter.initial_candidates if not start.model.nonlinear]

    def fit_rough_form(beam: int) -> Candidate:
        """Beam 1 warps the inputs and the output, so that its errors differ from beam 0's."""
        pool = [start for start in starts if fitter.get_next_beam(start) == beam] or starts
        parents = pool[compute_losses(pool).argmin()].model.parents
        pool = [start for start in pool if start.model.parents == parents]
        return min(
            (c.fit_rough("rough", has_noise, warps_inputs=beam == 1) for c in pool), key=_get_score
        )

    baseline, warped = fit_rough_form(0), fit_rough_form(1)
    materns = [
        replace(baseline.fit_rough("radial", has_noise, nu), score_penalty=constants.MATERN_PENALTY)
        for nu in constants.MATERN_SMOOTHNESSES
    ]
    best, other = sorted((baseline, warped), key=_get_score)
    most_probable = min((baseline, warped), key=get_evidence_loss)
    if best.score > max_score or _is_too_noisy(best) or _is_too_noisy(most_probable):
        # The baseline still replaces candidates that predict clearly worse than it does.
        fallbacks = [baseline]
        if has_noise:  # it may depend on the inputs, which only smooth candidates model
            fallbacks += [*materns, baseline.fit_rough("rough", has_noise=False)]
        checked = _add_penalties(fitter, smooth if has_noise else smooth + materns, baseline)
        min_score = min(map(_get_score, checked))
        fallback_limit = min_score + math.log(constants.FALLBACK_MARGIN)
        retained = [c for c in checked if not c.is_rough or c.score < min_score + margin]
        return retained + [c for c in fallbacks if c.score < fallback_limit]
    # The product form suits a jump or a kink that is aligned with the inputs.
    rough = [baseline, starts[0].fit_rough("product", has_noise), *materns]
    # In case the link is harmful, add the candidates that the task would have without parents.
    unlinked = [start for start in starts if not start.model.parents]
    if unlinked and baseline.model.parents:
        rough += [unlinked[0].fit_rough(form, has_noise) for form in ("rough", "product")]
    # With few grid levels, no fold would test the networks between the levels.
    effective_count = min(run_count / 2, fitter.task_runs.level_counts.min())
    if not fitter.optimiser.allows_networks or effective_count < constants.MIN_SEARCH_RUNS:
        rough.append(warped)
    else:
        rough.append(best.add_networks())
        if rough[-1].score < max_score:
            rough.append(other.add_networks())
    return _add_penalties(fitter, smooth + rough, baseline)


def _is_too_noisy(candidate: Candidate) -> bool:
    """Return whether there is too much noise for the networks, which weight all runs equally."""
    evaluation = candidate.optimum.evaluation
    fractions = evaluation.compute_noise_variances() / evaluation.leave_one_out[1]
    learned, stated = np.mean(fractions, axis=1)
    return bool(learned + stated > 0.5 or stated > constants.NOISY_FRACTION)


def _add_penalties(
    fitter: TaskFitter, fits: list[Candidate], baseline: Candidate
) -> list[Candidate]:
    """Penalise each candidate for errors over the cube that leave-one-out cannot detect.

    One sign is a posterior sd above the leave-one-out error. The other is an overshoot: a distance
    from the baseline that exceeds both the baseline's error and their distance at the omitted runs.
    """
    x = sample_sobol_points(len(fitter.task_runs.inputs), constants.OVERSHOOT_PROBES)

    def predict_probes(candidate: Candidate) -> tuple[np.ndarray, float]:
        """Return the (m,) medians and the RMS of the sds, in the output's units."""
        posterior = fitter.build_posterior(candidate, fitter.runs, 2 * constants.PILOT_RUNS)
        centre, variance = posterior.predict_moments(x, fitter.task)
        z = centre + np.outer((-1, 0, 1), np.sqrt(variance))
        low, median, high = posterior.warps[fitter.task].inverse(z)
        return median, compute_rms(high - low) / 2

    base_medians, base_sd = predict_probes(baseline)
    base_error = compute_rms(baseline.loo_errors)

    def add_penalty(candidate: Candidate) -> Candidate:
        medians, sd = (
            (base_medians, base_sd) if candidate is baseline else predict_probes(candidate)
        )
        error = max(compute_rms(candidate.loo_errors), 1e-300)
        penalty = constants.POSTERIOR_WEIGHT * math.log(max(sd / error, 1))
        if error > constants.EXEMPT_ERROR_RATIO * base_error:
            # The baseline's sd includes the parents' errors, which leave-one-out misses.
            loo_distance = compute_rms(candidate.loo_errors - baseline.loo_errors)
            explained = max(base_error, base_sd, loo_distance)
            excess = max(compute_rms(medians - base_medians) - explained, 0)
            penalty += math.log(math.hypot(1, excess / error))
        return replace(candidate, score_penalty=candidate.score_penalty + penalty)

    return list(map(add_penalty, fits))
