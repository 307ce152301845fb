"""The candidate fits of one task, and their ensemble weights."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from redouble.gp.ensemble import constants, networks, polynomials
from redouble.gp.ensemble.likelihood import LikelihoodEvaluation, LocalOptimum, TrainingData
from redouble.gp.ensemble.networks import Networks
from redouble.gp.ensemble.posterior import Chain, LatentPosterior
from redouble.gp.ensemble.search import (
    OptimiserOptions,
    StructureSearch,
    compute_error_score,
    get_evidence_loss,
)
from redouble.gp.ensemble.task_model import SCALE_NAMES, TaskModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.ensemble.warp import BoxCoxParameterisation
from redouble.gp.transforms import Warp, build_linear_warp


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit of one task, which extends the chain at index `beam` of the beam search."""

    beam: int
    search: StructureSearch
    optimum: LocalOptimum
    link_penalty: float = 0.0  # the negative log prior probability of its kind of link
    pilot: Candidate | None = None  # the fit to the pilot runs that this one refines
    networks: Networks | None = None
    score_penalty: float = 0.0  # see `matern_candidates`

    @property
    def model(self) -> TaskModel:
        return self.optimum.evaluation.model

    @property
    def evidence_loss(self) -> float:
        return self.optimum.evidence_loss + self.link_penalty

    @property
    def is_rough(self) -> bool:
        return self.search.fixed_smoothness is not None

    @property
    def is_noisy(self) -> bool:
        return (
            not self.networks and self.optimum.evaluation.noise_fraction > constants.NOISY_FRACTION
        )

    @cached_property
    def _warp(self) -> Warp:
        if self.search.parent and self.model.warp is self.search.parent.warp:
            return self.model.warp
        return self.model.warp.extend_range(self.search.data.y, self._task_residuals)

    @cached_property
    def _task_residuals(self) -> np.ndarray:
        evaluation = self.optimum.evaluation
        if self.networks is None:
            return evaluation.leave_one_out[0]
        inputs = self.model.warp_inputs(self.search.data.t)
        explained = evaluation.compute_loo_residuals(self.networks.evaluate(inputs).mean(axis=0))
        return evaluation.leave_one_out[0] - explained + self.networks.leave_one_out(inputs)[0]

    def fit_rough(
        self,
        form: str,
        has_noise: bool,
        smoothness: float | None = None,
        warps_inputs: bool = False,
    ) -> Candidate:
        """Fit `form` at a fixed `smoothness` (by default a jump's), with the same parents and warp.

        Unless `has_noise`, no noise is learned, so that a jump cannot be fitted as noise.
        """
        best = self.search.best.evaluation.model
        search = replace(self.search, warps_inputs=warps_inputs, has_noise=has_noise, optima=[])
        search.fixed_smoothness = smoothness or constants.JUMP_SMOOTHNESS
        start = replace(search.template, axes=best.axes, parameters=best.warp_parameters)
        return replace(self, search=search, optimum=search.fit(start, [form]))

    def add_networks(self) -> Candidate:
        data = self.search.data
        targets = self.optimum.evaluation.z - self.model.links @ data.parent_means
        return replace(
            self, networks=networks.train_networks(self.model.warp_inputs(data.t), targets)
        )

    @cached_property
    def residuals(self) -> np.ndarray:
        """The warped leave-one-out residuals, omitting the parents' runs at each point too."""
        links = self.model.links.copy()
        links[:1] = np.copysign(np.hypot(links[:1], self._extra_slope), links[:1])
        return self._task_residuals + links @ self.search.data.parent_errors

    @cached_property
    def _extra_slope(self) -> float:
        """See `TaskModel`. A non-linear link multiplies the parent's error by its derivative."""
        model, t, evaluation = self.model, self.search.data.t, self.optimum.evaluation
        if not model.nonlinear:
            return 0.0
        gradient = polynomials.compute_gradient(
            model.inputs, model.terms, evaluation.coefficients[1:], t
        )
        alpha = evaluation.alpha
        for _, variance, kernel in model.components:
            gradient[:, model.axes] += variance * kernel.gradient(t, kernel.scale_inputs(t), alpha)
        link = model.links[0]
        return math.sqrt(max(np.mean((link + gradient[:, -1]) ** 2) - link**2, 0))

    @cached_property
    def raw_score(self) -> float:
        """The error score in the output's units, over both signs, which a warp treats unequally."""
        z, y = self.optimum.evaluation.z, self.search.data.y
        errors = [self._warp.inverse(z + sign * self.residuals) - y for sign in (-1, 1)]
        return compute_error_score(np.concatenate(errors))

    @property
    def score(self) -> float:
        optimism = self._compute_optimism(len(self.residuals))
        return self.raw_score + math.log(optimism) + self.score_penalty

    @cached_property
    def loo_errors(self) -> np.ndarray:
        """The leave-one-out errors (n,) in the output's units, corrected for optimism."""
        residuals = self._compute_optimism(len(self.residuals)) * self.residuals
        return self._warp.compute_errors(self.search.data.y, residuals)

    def _compute_optimism(self, run_count: int) -> float:
        """Return the optimism for `run_count` runs, among which each has less leverage."""
        source = self if self.networks else self.pilot or self
        if self.networks:  # each input's scale is chosen on all the runs
            inputs_per_run = len(self.networks.scales) / len(self.residuals)
            optimism = constants.NETWORK_OPTIMISM * math.exp(inputs_per_run)
        else:
            optimism = source.optimum.optimism
        square = 1 + (optimism**2 - 1) * len(source.residuals) / run_count
        if not self.search.parent:
            return math.sqrt(square)
        # At points shared with the parent, the task inherits the parent's leave-one-out errors.
        residuals = self._task_residuals
        weights = np.sum(residuals**2) + 1e-300, np.sum((self.residuals - residuals) ** 2)
        return math.sqrt(np.average([square, self.search.parent.optimism**2], weights=weights))

    def build_model(self, run_count: int) -> TaskModel:
        """Return the model for `run_count` runs, with a wide normal prior on the terms."""
        evaluation, model = self.optimum.evaluation, self.model
        variances = np.sum(np.linalg.inv(np.triu(evaluation.basis_r)) ** 2, axis=1)[1:]
        optimism = self._compute_optimism(run_count)
        scale = 1.0
        if evaluation.objective.has_free_scale and len(evaluation.z) > 3:
            # Otherwise later tasks would mistake this one's errors for their discrepancy.
            scale = optimism * math.sqrt(
                np.mean(self._task_residuals**2 / evaluation.leave_one_out[1])
            )
            scale = max(scale, 1e-3 if self.networks else 1)
        return replace(
            model,
            parameters={
                k: v + math.log(scale) * (k in SCALE_NAMES) for k, v in model.parameters.items()
            },
            warp=self._warp,
            coefficients=evaluation.coefficients[1:],
            term_variances=constants.TERM_VARIANCE_RATIO * scale**2 * variances,
            networks=self.networks,
            optimism=optimism,
            extra_slope=self._extra_slope,
            jitter=evaluation.jitter,
        )


def rank_plausible[Fit: (Candidate, LocalOptimum)](fits: Iterable[Fit]) -> list[Fit]:
    """Return the `fits` within MAX_EVIDENCE_GAP of the best, the best first."""
    ranked = sorted(fits, key=get_evidence_loss)
    limit = ranked[0].evidence_loss + constants.MAX_EVIDENCE_GAP
    return [fit for fit in ranked if fit.evidence_loss < limit]


def compute_losses(candidates: Sequence[Candidate]) -> np.ndarray:
    """Return negative log weights, from leave-one-out errors and marginal likelihoods.

    The marginal likelihood is the steadier guide among smooth candidates. It rewards an exact fit
    at most runs however bad the rest are, so its effect is capped, and rough candidates ignore it.
    """
    run_count = len(candidates[0].residuals)
    evidence = np.array([math.inf if c.is_rough else c.evidence_loss for c in candidates])
    if candidates[0].search.optimiser.ranks_by_evidence:
        return evidence - evidence.min()
    losses = np.zeros(len(candidates))
    is_smooth = np.isfinite(evidence)
    gaps = np.minimum(evidence[is_smooth] - evidence.min(), constants.MAX_EVIDENCE_GAP)
    losses[is_smooth] = constants.EVIDENCE_WEIGHT * gaps
    if len(candidates) > 1 and run_count >= constants.MIN_WARP_RUNS:
        scores = np.array([candidate.score for candidate in candidates])
        losses += constants.ERROR_WEIGHT * math.sqrt(run_count) * scores
    return losses - losses.min()


def compute_ensemble_weights(candidates: Sequence[Candidate]) -> np.ndarray:
    weights = np.exp(-compute_losses(candidates))
    # If the best candidate interpolates the runs, they have no noise.
    is_noisy = np.array([candidate.is_noisy for candidate in candidates])
    weights[is_noisy & ~is_noisy[weights.argmax()]] = 0
    weights[np.argsort(-weights, kind="stable")[constants.MAX_MEMBERS :]] = 0
    weights[weights < constants.MIN_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()


@dataclass
class TaskFitter:
    """Fits candidates for `runs[task]`, which extend the chains of earlier tasks in `beams`."""

    runs: Sequence[Runs]
    warp: str | None
    optimiser: OptimiserOptions
    task: int = 0
    beams: Sequence[Chain] = ({},)
    has_children: bool = False
    thinned_rows: np.ndarray | None = None  # the only runs to fit; see `search_thinned`
    _cache: dict[object, tuple[np.ndarray, ...]] = field(default_factory=dict, init=False)

    @property
    def task_runs(self) -> Runs:
        return self.runs[self.task]

    @property
    def run_count(self) -> int:
        return len(self.task_runs.usable_rows)

    @cached_property
    def pilot_rows(self) -> np.ndarray:
        if self.thinned_rows is not None:
            return self.thinned_rows
        count = max(2 * len(self.task_runs.inputs), constants.PILOT_RUNS)
        return self.task_runs.choose_subset(min(count, 2 * constants.PILOT_RUNS))

    @cached_property
    def _parents(self) -> tuple[int, ...]:
        nearest = sorted(self.beams[0], key=lambda other: (abs(other - self.task), other))
        return tuple(nearest[: constants.MAX_PARENTS])

    @cached_property
    def _posteriors(self) -> list[LatentPosterior]:
        # The parents' joint covariance is needed, which only the dense solver gives quickly.
        max_runs = min(2 * constants.FIT_RUNS, constants.DENSE_RUNS // len(self.beams[0]))
        return [LatentPosterior(chain, self.runs).subsample(max_runs) for chain in self.beams]

    @cached_property
    def _y(self) -> np.ndarray:
        return self.task_runs.y[self.task_runs.usable_rows]

    @cached_property
    def _box_cox(self) -> BoxCoxParameterisation | None:
        if self.warp is None or not self.task_runs.varies:
            return None
        box_cox = BoxCoxParameterisation.from_values(self._y, logarithm=self.warp == "log")
        # A warp that magnifies errors near the optimum would attract runs to the cube's corners.
        return None if box_cox.sign == self.optimiser.sought_side else box_cox

    @cached_property
    def _learns_warp(self) -> bool:
        """Ties at the extreme value would make the likelihood unbounded in the warp's shift."""
        if self.warp != "auto" or not self._box_cox:
            return False
        y = self.task_runs.y[self.pilot_rows]
        max_ties = constants.MAX_TIE_FRACTION * len(y)
        tie_count = int(np.sum(y == self._box_cox.extreme)) - 1
        return len(y) >= constants.MIN_WARP_RUNS and tie_count <= max_ties

    def _predict_parents(self, beam: int, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the `parent_` fields of `TrainingData`."""
        if (key := (beam, rows.tobytes())) not in self._cache:
            if len(self._cache) > 2 * len(self.beams):
                self._cache.clear()
            posterior, x = self._posteriors[beam], self.task_runs.x[rows]
            moments = posterior.predict_jointly(x, self._parents)
            errors = [posterior.compute_loo_shifts(x, parent)[0] for parent in self._parents]
            self._cache[key] = *moments, np.array(errors)
        return self._cache[key]

    def build_search(
        self, beam: int, rows: np.ndarray, template: TaskModel, learns_warp: bool
    ) -> StructureSearch:
        runs, parent = self.task_runs, None
        means = errors = np.zeros((0, len(rows)))
        covariance = np.zeros((0, 0, len(rows), len(rows)))
        if template.parents:
            parent = self.beams[beam][template.parents[0]]
            means, covariance, errors = self._predict_parents(beam, rows)
        t = np.column_stack([runs.t[rows], means[0]]) if template.nonlinear else runs.t[rows]
        arrays = t, runs.y[rows], runs.noise[rows], means, covariance, errors
        data = TrainingData(*arrays, self._box_cox, runs.level_counts)
        has_noise, has_many_runs = self.thinned_rows is None, self.run_count > constants.FIT_RUNS
        return StructureSearch(
            data, template, learns_warp, self.optimiser, parent, has_noise, has_many_runs
        )

    def evaluate_likelihood(self, candidate: Candidate, rows: np.ndarray) -> LikelihoodEvaluation:
        """Evaluate the candidate's hyperparameters on the runs at `rows`, without refitting."""
        model = candidate.model
        search = self.build_search(candidate.beam, rows, model, candidate.search.learns_warp)
        objective = search.build_objective(model)
        return LikelihoodEvaluation(
            objective, objective.prior.pack_vector(model.parameters), rescale=False
        )

    def _build_template(self, parents: tuple[int, ...], *, nonlinear: bool = False) -> TaskModel:
        inputs = self.task_runs.inputs.with_parent if nonlinear else self.task_runs.inputs
        y = self.task_runs.y[self.pilot_rows]
        terms = np.zeros((0, len(inputs)), dtype=np.int8)
        box_cox = self._box_cox
        warp = box_cox.build_warp(y) if box_cox and self.warp == "log" else build_linear_warp(y)
        return TaskModel(inputs, np.arange(len(inputs)), terms, terms, {}, parents, nonlinear, warp)

    def _can_share_warp(self, beam: int, warp: Warp) -> bool:
        """Return whether the task is close enough to its first parent to use that one's `warp`."""
        rows, shifted = self.pilot_rows, (self._y - warp.shift) / warp.unit
        is_inside = warp.is_linear or (warp.low <= shifted.min() and shifted.max() <= warp.high)
        gaps = warp.forward(self.task_runs.y[rows]) - self._predict_parents(beam, rows)[0][0]
        limit = 1 + constants.SHARED_WARP_MARGIN / len(rows) ** 2
        return bool(is_inside and np.mean(np.minimum(np.abs(gaps), 1e9) ** 2) < limit)

    def mask_rows(self, rows: Sequence[int]) -> TaskFitter:
        """Return a fitter for which the task's runs at `rows` have failed."""
        runs = [r.mask_rows(rows) if r is self.task_runs else r for r in self.runs]
        return replace(self, runs=runs) if rows else self

    def _build_candidate(
        self, beam: int, search: StructureSearch, optimum: LocalOptimum
    ) -> Candidate:
        penalty = constants.UNLINKED_PENALTY * (search.template.parents != self._parents)
        penalty += constants.NONLINEAR_PENALTY * search.template.nonlinear
        return Candidate(beam, search, optimum, penalty)

    def _list_linked_starts(self, beam: int) -> list[tuple[int, TaskModel, bool]]:
        """Return the beam, the template and `learns_warp` of each search that has parents."""
        parent_warp = self.beams[beam][self._parents[0]].warp
        template = self._build_template(self._parents)
        if shares_warp := self._can_share_warp(beam, parent_warp):
            template = replace(template, warp=parent_warp)
        can_learn = self._learns_warp and not parent_warp.is_linear
        learns_warp = can_learn and not shares_warp
        starts = [(beam, template, learns_warp)]
        if can_learn and shares_warp and len(self.pilot_rows) >= constants.MIN_SEPARATE_WARP_RUNS:
            starts.append((beam, template, True))
        if len(self.pilot_rows) >= constants.MIN_SEARCH_RUNS:
            nonlinear = self._build_template(self._parents, nonlinear=True)
            starts.append((beam, replace(nonlinear, warp=template.warp), learns_warp))
        return starts

    @cached_property
    def initial_candidates(self) -> list[Candidate]:
        """The first fit of each search. The first beam is unwarped, and the last is warped."""
        rows, last, box_cox = self.pilot_rows, len(self.beams) - 1, self._box_cox
        beams = range(len(self.beams) if self._parents else 0)
        starts = [start for beam in beams for start in self._list_linked_starts(beam)]
        unlinked = self._build_template(())
        if not self._parents or len(rows) >= constants.MIN_WARP_RUNS:
            starts.append((0, unlinked, False))
        if box_cox and self._learns_warp:
            starts.append((last, unlinked, True))
            if not self._parents and box_cox.gap == abs(box_cox.extreme):
                log_warp = box_cox.build_warp(self.task_runs.y[rows])
                starts.append((last, replace(unlinked, warp=log_warp), False))
        searches = [(b, self.build_search(b, rows, model, warps)) for b, model, warps in starts]
        return [self._build_candidate(beam, s, s.fit_initial()) for beam, s in searches]

    def search_structures(self) -> list[Candidate]:
        """Return the best few smooth fits to the pilot runs, with at least one for each beam."""
        starts = rank_plausible(self.initial_candidates)[: constants.MAX_MEMBERS - 1]
        starts.append(min(self.initial_candidates, key=lambda start: start.raw_score))
        candidates = []
        for start in dict.fromkeys(starts):
            start.search.explore_structures()
            optima = rank_plausible(start.search.optima)[:2]
            candidates += [replace(start, optimum=optimum) for optimum in optima]
        for start in sorted(self.initial_candidates, key=get_evidence_loss):
            if self.get_next_beam(start) not in map(self.get_next_beam, candidates):
                if self.has_children:
                    start.search.explore_structures()
                candidates.append(replace(start, optimum=start.search.best))
        return candidates

    def search_thinned(self) -> tuple[TaskFitter, list[Candidate]] | None:
        """Fit a few runs of each cluster without noise. Return None unless that explains the rest.

        A cluster dominates the likelihood, though it says little about the rest of the cube. It is
        retained whole only if it shows noise or detail that the thinned runs miss.
        """
        rows = self.task_runs.choose_subset(constants.FIT_RUNS)
        if self.task_runs.levels or len(thinned := self.task_runs.thin_clusters(rows)) == len(rows):
            return None
        fitter, candidates = replace(self, thinned_rows=thinned), []
        for candidate in fitter.search_structures():
            residuals, variances = fitter.evaluate_likelihood(candidate, rows).leave_one_out
            if np.mean(residuals**2 / variances) < constants.OUTLIER_RATIO:
                candidates.append(candidate)
        has_all_beams = len({candidate.beam for candidate in candidates}) == len(self.beams)
        return (fitter, candidates) if has_all_beams else None

    def build_posterior(
        self, candidate: Candidate, runs: Sequence[Runs], max_runs: int
    ) -> LatentPosterior:
        """Return the posterior of a fit to the pilot runs, given up to `max_runs` of each task."""
        model = candidate.build_model(len(self.pilot_rows))
        chain = {**self.beams[candidate.beam], self.task: model}
        return LatentPosterior(chain, runs).subsample(max_runs)

    def get_next_beam(self, candidate: Candidate) -> int:
        """Return the next task's beam. The first task starts an unwarped and a warped one."""
        return candidate.beam if self._parents else int(not candidate.model.warp.is_linear)

    def refit_model(self, beam: int, model: TaskModel) -> Candidate:
        """Warm-start from an earlier `model` of the same pilot runs."""
        if model.parents and model.warp == (shared := self.beams[beam][model.parents[0]].warp):
            model = replace(model, warp=shared)
        else:  # each refit would otherwise extend the warp's range further
            model = replace(model, warp=model.warp.trim_to(self._y))
        beam = beam if self._parents else 0
        search = self.build_search(beam, self.pilot_rows, model, "power" in model.parameters)
        return self._build_candidate(beam, search, search.fit(model))

    def refine_candidate(self, candidate: Candidate) -> Candidate:
        """Refit a fit to the pilot runs on up to FIT_RUNS runs."""
        rows, pilot = self.task_runs.choose_subset(constants.FIT_RUNS), candidate.search
        if len(rows) <= len(self.pilot_rows) or self.thinned_rows is not None:
            return candidate
        search = self.build_search(candidate.beam, rows, pilot.template, pilot.learns_warp)
        search.warps_inputs, search.has_noise = pilot.warps_inputs, pilot.has_noise
        search.fixed_smoothness = pilot.fixed_smoothness
        max_steps = min(self.optimiser.max_steps, constants.REFINING_STEPS)
        tolerance = self.optimiser.tolerance * len(rows) / constants.REFINING_RUNS
        search.optimiser = replace(self.optimiser, max_steps=max_steps, tolerance=tolerance)
        search.fit(candidate.model)
        if not candidate.is_rough:
            search.extend_structure()
        self.optimiser.step_count = search.optimiser.step_count
        refined = Candidate(candidate.beam, search, search.best, candidate.link_penalty, candidate)
        return refined.add_networks() if candidate.networks else refined
