"""The search for one task's structure: its kernel forms, active inputs, terms and noise model.

The marginal likelihood has many local optima, so a few structures are fitted from several starts.
The one with the lowest `evidence_loss` is then extended greedily.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
from scipy.linalg import norm

from redouble.gp.ensemble import constants, likelihood, polynomials, task_model
from redouble.gp.ensemble.likelihood import LocalOptimum, NormalPrior, REMLObjective, TrainingData
from redouble.gp.ensemble.task_model import PER_INPUT_NAMES, SMOOTH_FORMS, Parameters, TaskModel

get_evidence_loss = attrgetter("evidence_loss")


@dataclass
class OptimiserOptions:
    """The options that all optimisations of a fit share, and their total step count."""

    max_steps: int
    tolerance: float  # in log density
    allows_networks: bool = True
    step_count: int = 0
    ranks_by_evidence: bool = False  # only smooth candidates compete, by marginal likelihood alone
    sought_side: float = 0.0  # -1 to minimise, 1 to maximise; no warp may stretch that end

    @classmethod
    def from_limits(cls, max_steps: int, tolerance: float) -> OptimiserOptions:
        """Convert the arguments of a model's `fit`."""
        max_steps = min(max_steps, constants.MAX_STEPS) if tolerance else max_steps
        return cls(max_steps, constants.TOLERANCE_FACTOR * tolerance)


def _reindex(model: TaskModel, name: str, axes: np.ndarray, defaults: np.ndarray) -> np.ndarray:
    """Return the hyperparameter `name` on `axes`, from `defaults` where `model` lacks an axis."""
    by_axis = dict(zip(model.axes, model.parameters[name], strict=True))
    return np.array(list(map(by_axis.get, axes, defaults, strict=True)))


def _expand_axes(model: TaskModel, axes: np.ndarray) -> TaskModel:
    parameters = dict(model.parameters)
    for name in parameters.keys() & PER_INPUT_NAMES:
        default = parameters[name].max() if name.endswith("length") else np.median(parameters[name])
        defaults = np.full(len(axes), 0 if name in ("bend", "growth") else default)
        parameters[name] = _reindex(model, name, axes, defaults)
    return replace(model, axes=axes, parameters=parameters)


def _build_prior(model: TaskModel, names: Iterable[str], parent: TaskModel | None) -> NormalPrior:
    """Return the prior of the hyperparameters `names`, with means shrunk towards the `parent`."""
    groups = {}
    for name in names:
        centre, shared_sd, separate_sd = constants.PRIORS[name]
        mean = np.full(model.get_parameter_size(name), centre)
        mean += constants.DIMENSION_SLOPES.get(name, 0) * math.log(len(model.axes))
        if parent and name.endswith("amplitude"):
            mean[:], separate_sd = constants.DISCREPANCY_PRIOR
        elif parent and name == "power" and not parent.warp.is_linear:
            mean[:], separate_sd = parent.warp.power, constants.PARENT_POWER_SD
        elif parent and name in parent.parameters and name in PER_INPUT_NAMES:
            is_shared = model.axes < len(parent.inputs) - parent.nonlinear
            target = _reindex(parent, name, model.axes, mean + name.endswith("length") * is_shared)
            mean += constants.PARENT_PRIOR_WEIGHT * (target - mean)
        groups[name] = (mean, shared_sd, separate_sd)
    return NormalPrior(groups)


def compute_rms(values: np.ndarray) -> float:
    """Return the root mean square of the `values` that are not NaN, without overflow."""
    values = values[~np.isnan(values)]
    return float(norm(values, check_finite=False) / math.sqrt(max(len(values), 1)))


def compute_error_score(residuals: np.ndarray) -> float:
    """Return the mean of the log RMS and the log mean absolute value of `residuals`."""
    errors = np.abs(residuals[~np.isnan(residuals)])
    scale = max(float(errors.max(initial=0)), 1e-300)
    mae, mse = (np.sum((errors / scale) ** p) / max(len(errors), 1) + 1e-300 for p in (1, 2))
    return float(np.log(scale) + (np.log(mae) + np.log(mse) / 2) / 2)


@dataclass
class StructureSearch:
    """A search among the structures that have the parents and the kind of warp of `template`."""

    data: TrainingData
    template: TaskModel
    learns_warp: bool  # otherwise the output warp is that of `template`
    optimiser: OptimiserOptions
    parent: TaskModel | None = None
    has_noise: bool = True
    has_many_runs: bool = False  # whether the task has more than FIT_RUNS
    warps_inputs: bool = True
    fixed_smoothness: float | None = None  # None if it is learned
    optima: list[LocalOptimum] = field(default_factory=list)

    @property
    def best(self) -> LocalOptimum:
        return min(self.optima, key=get_evidence_loss)

    @property
    def is_exact(self) -> bool:
        residuals = self.best.evaluation.leave_one_out[0]
        return bool(np.sqrt(np.mean(residuals**2)) < constants.EXACT_FIT_RMSE)

    def build_objective(self, model: TaskModel, forms: Iterable[str] = ()) -> REMLObjective:
        forms, data = forms or model.forms, self.data
        may_warp = self.warps_inputs and len(model.axes) <= constants.MAX_ACTIVE_INPUTS
        warp_dof = len(data.y) / len(model.axes) / constants.INPUT_WARP_RUNS if may_warp else 0
        is_learned = {
            "bend": warp_dof >= 1 and model.inputs.is_bounded[model.axes].any(),
            "growth": warp_dof >= 2 and "rough" not in forms,
            "noise": self.has_noise and data.learns_noise.any(),
            "noise_slope": len(model.noise_terms),
            "power": self.learns_warp,
            "gap": self.learns_warp,
            "link": len(model.parents),
        }
        names = [name for name in constants.PRIORS if name.split("_")[0] in forms]
        prior = _build_prior(model, [*names, *filter(is_learned.get, is_learned)], self.parent)
        for name in ("bend", "growth"):
            prior.fix_entries(name, data.max_degrees[model.axes] < constants.INPUT_WARP_RUNS)
        if self.learns_warp and self.has_many_runs:
            prior.high[prior.slices["power"]] = constants.MAX_POWER
        if self.fixed_smoothness is not None:
            for name in ("product_smoothness", "radial_smoothness"):
                prior.fix_entries(name, slice(None), math.log(self.fixed_smoothness))
        return REMLObjective(data, model, prior)

    def _guess_parameters(self, objective: REMLObjective) -> Parameters:
        """Return a cold start, with short length scales and the residual sd as the scale."""
        start = objective.prior.unpack_vector(objective.prior.mean.copy())
        start |= objective.model.warp_parameters
        z = objective.apply_parameters(start)[1][0, 0]
        sd = 1.0
        if self.parent:
            means = self.data.parent_means
            means = (means - means.mean(axis=1, keepdims=True)).T
            links = 1.0 * (np.arange(means.shape[1]) == 0)
            ridge = constants.LINK_RIDGE * np.eye(len(links))
            links += np.linalg.solve(means.T @ means + ridge, means.T @ (z - means @ links))
            start["link"] = task_model.compute_link_parameters(links)
            z = z - means @ links
        if (self.parent or len(objective.model.terms)) and len(z) > 3:
            trend = objective.basis @ np.linalg.lstsq(objective.basis, z, rcond=None)[0]
            sd = max((z - trend).std(), 1e-9)
        for name, value in start.items():
            if name.endswith("length"):
                value -= constants.INITIAL_LENGTH_OFFSET
            elif name.endswith("amplitude"):
                value[:] = math.log(2 * sd)
            elif name == "noise":
                value[:] = math.log(constants.INITIAL_NOISE_FRACTION * sd)
        return start

    def fit(self, model: TaskModel, forms: Iterable[str] = ()) -> LocalOptimum:
        """Optimise a structure from the model's hyperparameters, with a guess for missing ones."""
        objective, options = self.build_objective(model, forms), self.optimiser
        start = self._guess_parameters(objective) | model.parameters
        optimum = likelihood.minimise_loss(objective, start, options.max_steps, options.tolerance)
        options.step_count += optimum.steps
        self.optima.append(optimum)
        return optimum

    def fit_initial(self) -> LocalOptimum:
        """Fit the structure that suits most functions, and return the best optimum."""
        has_many_inputs = len(self.template.axes) > constants.MAX_ACTIVE_INPUTS
        self.fit(self.template, ["radial" if has_many_inputs else "product"])
        if self.template.nonlinear:  # a product with the parent is common, so it is tried at once
            self._fit_polynomial()
        return self.best

    def explore_structures(self) -> None:
        """Try the other structures, after `fit_initial`."""
        if len(self.data.y) >= constants.MIN_SEARCH_RUNS:
            if not self.template.nonlinear:
                self._fit_polynomial()
            self.extend_structure(restarts=True)

    def extend_structure(self, *, restarts: bool = False) -> None:
        """Add a form, terms and varying noise. With `restarts`, fit the other forms cold too."""
        add_forms = self._fit_other_forms if restarts else self._add_second_form
        for step in (add_forms, self._add_terms, self._add_noise_terms):
            if not self.is_exact:
                step()

    def _fit_other_forms(self) -> None:
        model = replace(self.template, parameters=self.optima[0].evaluation.model.warp_parameters)
        if len(model.axes) > constants.MAX_ACTIVE_INPUTS:
            model = replace(model, axes=self._screen_inputs())
            self.fit(model, ["product"])
        self.fit(model, ["radial"])
        if len(self.data.y) >= constants.MIN_KERNEL_SUM_RUNS:
            self.fit(model, SMOOTH_FORMS)
            self._add_second_form()

    def _add_second_form(self) -> None:
        model = self.best.evaluation.model
        if len(model.forms) == 1 and len(model.axes) <= constants.MAX_ACTIVE_INPUTS:
            log_sd = 0.5 * math.log(model.variance) - constants.SECOND_FORM_OFFSET
            start = {f"{form}_amplitude": np.array([log_sd]) for form in SMOOTH_FORMS}
            self.fit(replace(model, parameters=start | model.parameters), SMOOTH_FORMS)

    def _screen_inputs(self) -> np.ndarray:
        """Return the inputs that are most relevant to the first kernel, or in the last terms."""
        model, max_count = self.optima[0].evaluation.model, constants.MAX_ACTIVE_INPUTS // 2
        relevance = model.components[0][2].relevance
        order = np.argsort(-relevance)[:max_count]
        threshold = min(constants.SCREENING_RATIO * np.median(relevance), relevance.max())
        term_axes = self.optima[-1].evaluation.model.term_axes
        return np.union1d(model.axes[order[relevance[order] >= threshold]], term_axes[:max_count])

    def _select_terms(self, *, whitens: bool) -> np.ndarray:
        """Return the most probable terms under the best fit's covariance, or under white noise."""
        evaluation, data = self.best.evaluation, self.data
        inputs, terms, z = evaluation.model.inputs, evaluation.model.terms, evaluation.z
        whiten = evaluation.whiten if whitens else np.asarray
        fixed = np.column_stack([np.ones((len(z), 1)), *data.parent_means])
        basis = np.linalg.qr(whiten(fixed))[0]
        limit = min(int(constants.TERMS_PER_RUN * (len(z) - fixed.shape[1])), constants.MAX_TERMS)
        for _ in range(2):  # the second pass adds the neighbours of the first selection
            pool = polynomials.propose_terms(inputs, terms)
            pool = pool[(pool <= data.max_degrees.clip(0)).all(axis=1)]
            columns = whiten(np.column_stack([z, polynomials.evaluate_terms(inputs, pool, data.t)]))
            norms = np.linalg.norm(columns, axis=0)
            columns -= basis @ (basis.T @ columns)
            columns[:, 1:] *= (np.linalg.norm(columns, axis=0) > 1e-7 * norms)[1:]
            previous_count = len(terms)
            terms = pool[polynomials.select_terms(pool, columns[:, 1:], columns[:, 0], limit)]
            if len(terms) in (0, previous_count):
                break
        return terms

    def _fit_polynomial(self) -> None:
        """Select terms under white noise, and fit a process to their residuals."""
        best = self.best.evaluation.model
        model = replace(
            best, terms=self._select_terms(whitens=False), parameters=best.warp_parameters
        )
        if len(model.axes) > constants.MAX_ACTIVE_INPUTS:
            model = replace(model, axes=model.term_axes[: constants.MAX_ACTIVE_INPUTS])
        if len(model.terms):
            self.fit(model, ["product"])

    def _add_terms(self) -> None:
        for _ in range(constants.MAX_GREEDY_ROUNDS):
            best = self.best
            model = replace(best.evaluation.model, terms=self._select_terms(whitens=True))
            if sorted(map(bytes, model.terms)) == sorted(map(bytes, best.evaluation.model.terms)):
                return
            if len(axes := np.union1d(model.axes, model.term_axes)) <= constants.MAX_ACTIVE_INPUTS:
                model = _expand_axes(model, axes)
            if self.fit(model).evidence_loss > best.evidence_loss - 1 or self.is_exact:
                return

    def _add_noise_terms(self) -> None:
        """Let the noise depend on the inputs that pass a score test for heteroscedasticity."""
        for _ in range(constants.MAX_GREEDY_ROUNDS):
            model, data = self.best.evaluation.model, self.data
            residuals, variances = self.best.evaluation.leave_one_out
            noise_fractions = model.compute_noise_variance(data.t) * data.learns_noise / variances
            linear = np.eye(len(model.inputs), dtype=np.int8)
            pool = np.vstack([linear, 2 * linear])
            pool = pool[(pool <= model.inputs.max_degrees).all(axis=1)]
            pool = pool[~np.isin(pool.argmax(axis=1), model.noise_terms.argmax(axis=1))]
            if np.mean(noise_fractions) < constants.NOISY_FRACTION or not len(pool):
                return
            columns = replace(model, noise_terms=pool).compute_noise_basis(data.t)
            columns = (columns - columns.mean(axis=0)) * noise_fractions[:, None]
            information = 2 * np.sum(columns**2, axis=0) + 1e-300
            scores = ((residuals**2 / variances - 1) @ columns) ** 2 / information
            if scores.max() < 2 * math.log(len(pool)) + constants.SCORE_TEST_MARGIN:
                return
            added = pool[pool[:, pool[scores.argmax()].argmax()] > 0]
            slopes = np.append(model.parameters.get("noise_slope", []), np.zeros(len(added)))
            model = replace(model, parameters=model.parameters | {"noise_slope": slopes})
            optimum = self.fit(replace(model, noise_terms=np.vstack([model.noise_terms, added])))
            if optimum is not self.best:
                return
