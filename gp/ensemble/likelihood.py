"""Maximum a posteriori estimation of one task's hyperparameters, given its parents' runs.

    z     the warped values                 K = L L'  their covariance, given the parents' runs
    H     the basis: constant and terms     beta      its generalised least-squares coefficients
    M     the parents' posterior means      rho       the links, and r = z - M rho
    P     K^-1 - K^-1 H (H' K^-1 H)^-1 H' K^-1        alpha = P r

The loss is the negative log of the restricted (REML) marginal likelihood times the priors,

    (r' P r + log |K| + log |H' K^-1 H| + |beta_1..k|^2 + log |I + LINK_SD^2 M' P M|) / 2
        + sum log |dy / dz| - log prior + structure penalty.

Its first three terms are those of Rasmussen and Williams (2006), eq. 2.45.

The link between two nearly equal tasks is determined to five digits and a length scale to one,
which stalls a first-order optimiser. The average-information matrix (Gilmour, Thompson and Cullis
1995) gives a Newton step for little more than the cost of the gradient.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from redouble.gp.ensemble import constants, polynomials
from redouble.gp.ensemble.task_model import SCALE_NAMES, Parameters, TaskModel
from redouble.gp.ensemble.warp import BoxCoxParameterisation

# Multipliers of JITTER, tried in turn. The last ones exceed the task's variance, which can be
# smaller than the rounding error in its parents' covariance.
_JITTERS = (1, 1e2, 1e5, 1e9, 1e11, 1e13, 1e16, 1e20, 1e25, 1e30)
_MAX_BACKTRACKS = 6
_PROBE_STEP = 0.1  # in posterior sds: the finite difference that measures leverage


@dataclass(frozen=True)
class TrainingData:
    """One task's runs, and the posterior of its k parents at those points."""

    t: np.ndarray  # (n, d) coordinates
    y: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) variances in the units of y; NaN where they are to be learned
    parent_means: np.ndarray  # (k, n)
    parent_covariance: np.ndarray  # (k, k, n, n)
    parent_errors: np.ndarray  # (k, n) their leave-one-out residuals at shared points
    box_cox: BoxCoxParameterisation | None = None  # None if no warp may be learned
    level_counts: np.ndarray | None = None  # see `Runs`

    @cached_property
    def max_degrees(self) -> np.ndarray:
        """Each input's degrees of freedom (d,), which leave one grid level for validation."""
        counts = np.inf if self.level_counts is None else self.level_counts[: self.t.shape[1]]
        return np.zeros(self.t.shape[1]) + counts - 2

    @cached_property
    def learns_noise(self) -> np.ndarray:
        return np.isnan(self.noise)

    @cached_property
    def known_noise(self) -> np.ndarray:
        return np.nan_to_num(self.noise)


class NormalPrior:
    """A normal prior on one structure's hyperparameters, packed into a vector.

    `groups` maps a name to the means, the sd of a shared effect, and each entry's separate sd.
    """

    def __init__(self, groups: dict[str, tuple[np.ndarray, float, float]]) -> None:
        self.mean = np.concatenate([mean for mean, _, _ in groups.values()])
        self.slices: dict[str, slice] = {}
        self.precision = np.zeros((len(self.mean),) * 2)
        self.low, self.high, self.scale_mask = np.zeros((3, len(self.mean)))
        self.log_determinant = 0.0  # of the covariance
        span = slice(0, 0)
        for name, (mean, shared_sd, separate_sd) in groups.items():
            self.slices[name] = span = slice(span.stop, span.stop + len(mean))
            total = separate_sd**2 + len(mean) * shared_sd**2
            self.precision[span, span] = (np.eye(len(mean)) - shared_sd**2 / total) / separate_sd**2
            radius = constants.BOUND_SDS * math.hypot(shared_sd, separate_sd)
            bounds = (mean - radius, mean + radius)
            self.low[span], self.high[span] = constants.POWER_BOUNDS if name == "power" else bounds
            self.log_determinant += math.log(total) + (len(mean) - 1) * math.log(separate_sd**2)
            self.scale_mask[span] = name in SCALE_NAMES

    def fix_entries(self, name: str, indices: np.ndarray | slice, value: float = 0.0) -> None:
        """Set both bounds of the entries `indices` of the group `name` to `value`."""
        if span := self.slices.get(name):
            self.low[span][indices] = self.high[span][indices] = value

    def pack_vector(self, parameters: Parameters) -> np.ndarray:
        """Return `parameters` as a vector, with the prior mean for missing groups."""
        vector = self.mean.copy()
        for name, span in self.slices.items():
            vector[span] = parameters.get(name, vector[span])
        return vector

    def unpack_vector(self, vector: np.ndarray) -> Parameters:
        return {name: vector[span] for name, span in self.slices.items()}

    def clip(self, vector: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(vector, self.low), self.high)

    def compute_penalty(self, vector: np.ndarray) -> float:
        return float(0.5 * (vector - self.mean) @ self.precision @ (vector - self.mean))


class REMLObjective:
    """The parts of the loss that depend only on the data and the structure of `model`."""

    def __init__(self, data: TrainingData, model: TaskModel, prior: NormalPrior) -> None:
        self.data = data
        self.model = model
        self.prior = prior
        terms = polynomials.evaluate_terms(model.inputs, model.terms, data.t)
        self.basis = np.column_stack([np.ones(len(terms)), terms])
        # The structure's negative log prior probability
        self.penalty = polynomials.compute_negative_log_prior(
            model.terms
        ) + polynomials.compute_negative_log_prior(model.noise_terms)
        self.penalty += constants.POLYNOMIAL_PENALTY * bool(len(model.terms))
        self.penalty += math.log(math.comb(len(model.inputs), len(model.axes)))
        self.has_free_scale = not (model.parents or data.known_noise.any())
        self.t = np.ascontiguousarray(data.t[:, model.axes])
        self.noise_basis = np.column_stack([self.basis[:, 0], model.compute_noise_basis(data.t)]).T

    @cached_property
    def _fixed_table(self) -> np.ndarray:
        warp, y = self.model.warp, self.data.y
        return np.array([[warp.forward(y)], [np.log(np.abs(warp.compute_derivative_at(y)))]])

    def apply_parameters(self, parameters: Parameters) -> tuple[TaskModel, np.ndarray]:
        """Return the model at `parameters`, and its table from `tabulate_warp`."""
        if self.data.box_cox and "power" in parameters:
            power, log_gap = float(parameters["power"][0]), parameters["gap"][0]
            warp, table = self.data.box_cox.tabulate_warp(self.data.y, power, log_gap)
            return self.model.replace_parameters(parameters, warp), table
        return self.model.replace_parameters(parameters, self.model.warp), self._fixed_table


def _factorise_qr(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and R, with arbitrary entries below R's diagonal. `np.linalg.qr` is far slower."""
    packed, reflections, _, _ = lapack.dgeqrf(columns)
    return lapack.dorgqr(packed, reflections)[0], packed[: columns.shape[1]]


def _compute_log_det(triangular: np.ndarray) -> float:
    return float(np.log(np.abs(triangular.diagonal())).sum())


class LikelihoodEvaluation:
    """The loss and the factorised covariance K at one vector of hyperparameters.

    With `rescale`, the scale of K is profiled out unless parents or known noise fix it.
    """

    def __init__(self, objective: REMLObjective, vector: np.ndarray, rescale: bool = True) -> None:
        data, prior = objective.data, objective.prior
        self.objective, self.vector = objective, vector.copy()
        model, self._table = objective.apply_parameters(prior.unpack_vector(self.vector))
        self.model = model
        self.z = self._table[0, 0]
        self._warped_t = model.input_warp(objective.t, slopes=True)
        self._components = model.components
        self._scale = 1.0  # the factor by which `_rescale` multiplied K
        self._grams = [
            kernel.compute_gram_matrix(*[self._warped_t[0] / kernel.length_scales] * 2, lower=True)
            for _, _, kernel in self._components
        ]
        self._factorise()
        columns = self.whiten(np.column_stack([self.z, objective.basis, data.parent_means.T]))
        # L^-1 H = basis_q @ basis_r
        self.basis_q, self.basis_r = _factorise_qr(columns[:, 1 : 2 + len(model.terms)])
        whitened, means = columns[:, 0], columns[:, 2 + len(model.terms) :]
        self._link_q, self.link_log_det = means, 0.0
        if model.parents:
            # The links are regression coefficients too, and use up degrees of freedom.
            whitened = whitened - means @ model.links
            means = constants.LINK_SD * self._project_out_basis(means)
            link_q, link_r = _factorise_qr(np.vstack([means, np.eye(means.shape[1])]))
            self._link_q = link_q[: len(whitened)]
            self.link_log_det = _compute_log_det(link_r)
        self.coefficients = lapack.dtrtrs(self.basis_r, whitened @ self.basis_q)[0]
        self._whitened = self._project_out_basis(whitened)  # its squared norm is r' P r
        if rescale and objective.has_free_scale:
            self._rescale()
        squares = self._whitened @ self._whitened + self.coefficients[1:] @ self.coefficients[1:]
        log_det = _compute_log_det(self.factor) + _compute_log_det(self.basis_r) + self.link_log_det
        self.likelihood_loss = float(log_det + squares / 2 + self._table[1, 0].sum())
        self.loss = self.likelihood_loss + prior.compute_penalty(self.vector) + objective.penalty

    def _project_out_basis(self, whitened: np.ndarray) -> np.ndarray:
        return whitened - self.basis_q @ (self.basis_q.T @ whitened)

    def compute_noise_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the learned and the known noise variances (n,), on the warped scale."""
        objective, parameters = self.objective, self.model.parameters
        known_noise = objective.data.known_noise
        if not objective.has_free_scale:
            known_noise = known_noise * np.exp(-2 * self._table[1, 0])
        if "noise" not in parameters:
            return np.zeros(len(known_noise)), known_noise
        weights = np.concatenate([parameters["noise"], parameters.get("noise_slope", ())])
        return np.exp(
            2 * weights @ objective.noise_basis
        ) * objective.data.learns_noise, known_noise

    def _factorise(self) -> None:
        model, data = self.model, self.objective.data
        diagonal = np.add(*self.compute_noise_variances())
        variances = [variance for _, variance, _ in self._components]
        for multiplier in _JITTERS:
            covariance, *addends = map(np.multiply, variances, self._grams, strict=True)
            for addend in addends:
                covariance += addend
            if model.parents:
                products = (model.links[:, None] * model.links).ravel()
                inherited = products @ data.parent_covariance.reshape(len(products), -1)
                covariance += inherited.reshape(covariance.shape)
            self.jitter = constants.JITTER * multiplier
            covariance.ravel()[:: len(covariance) + 1] += diagonal + self.jitter * sum(variances)
            self.factor, failed = lapack.dpotrf(covariance.T, lower=0, overwrite_a=1)
            if not failed:
                return
        raise np.linalg.LinAlgError("the covariance is not positive definite")

    def _rescale(self) -> None:
        """Minimise the loss by Newton's method in s, the log of a common factor on all sds."""
        prior = self.objective.prior
        chi_square = float(self._whitened @ self._whitened) + 1e-300
        dof = len(self.z) - len(self.coefficients)
        row = prior.scale_mask @ prior.precision
        prior_gradient = row @ (self.vector - prior.mean)
        prior_curvature = row @ prior.scale_mask
        s = 0.5 * math.log(chi_square / max(dof, 1))
        for _ in range(4):
            scaled_chi_square = chi_square * math.exp(-2 * s)
            gradient = dof - scaled_chi_square + prior_gradient + prior_curvature * s
            s -= max(min(gradient / (2 * scaled_chi_square + prior_curvature), 1), -1)
        min_shifts = (prior.low - self.vector)[prior.scale_mask > 0]
        s = max(s, min_shifts.min(), min_shifts[0] - 10)
        self.vector += s * prior.scale_mask  # the model's parameters are views of this vector
        self.model = self.model.replace_parameters(self.model.parameters, self.model.warp)
        self._scale = math.exp(2 * s)
        self.factor *= math.exp(s)
        self._whitened = self._whitened / math.exp(s)
        self.basis_r = self.basis_r / math.exp(s)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Return L^-1 columns, where K = L L'."""
        return blas.dtrsm(1.0, self.factor, columns, trans_a=1)

    def _unwhiten(self, columns: np.ndarray) -> np.ndarray:
        return blas.dtrsm(1.0, self.factor, columns)

    @cached_property
    def alpha(self) -> np.ndarray:
        return self._unwhiten(self._whitened[:, None])[:, 0]

    def compute_precision(self) -> np.ndarray:
        """Return the lower triangle of P, with the parents' means also projected out."""
        inverse, _ = lapack.dpotri(self.factor, lower=0)
        means = self._unwhiten(np.hstack([self.basis_q, self._link_q]))
        return blas.dsyrk(-1.0, means, 1.0, inverse, overwrite_c=1).T

    @cached_property
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The leave-one-out residuals (n,) and their variances (n,).

        See Dubrule (1983), and Rasmussen and Williams (2006), eq. 5.12.
        """
        inverse_factor, _ = lapack.dtrtri(self.factor, lower=0)
        diagonal = np.einsum("ij,ij->i", inverse_factor, inverse_factor)
        projected = diagonal - np.sum((inverse_factor @ self.basis_q) ** 2, axis=1)
        variance = 1 / np.maximum(projected, 1e-13 * diagonal)
        return self.alpha * variance, variance

    @property
    def noise_fraction(self) -> float:
        """The mean fraction of the leave-one-out variance that is learned noise."""
        return float(np.mean(self.compute_noise_variances()[0] / self.leave_one_out[1]))

    def compute_loo_residuals(self, values: np.ndarray) -> np.ndarray:
        """Return the leave-one-out residuals (n,) of other `values` at the same points."""
        whitened = self._project_out_basis(self.whiten(values[:, None]))
        return self._unwhiten(whitened)[:, 0] * self.leave_one_out[1]

    def compute_absolute_errors(self, residuals: np.ndarray) -> np.ndarray:
        """Return the sizes (n,) of the warped `residuals`, in the output's units."""
        return np.abs(self.objective.data.y - self.model.warp.inverse(self.z - residuals))

    def compute_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's gradient, and the average information plus the prior precision.

        See Rasmussen and Williams (2006), eq. 5.9, and Gilmour, Thompson and Cullis (1995).
        """
        objective, model, alpha = self.objective, self.model, self.alpha
        data, prior, slices = objective.data, objective.prior, objective.prior.slices
        precision = self.compute_precision()
        diagonal = precision.diagonal()
        # For each hyperparameter: trace(P dK), dK alpha, and dr.
        traces = np.zeros(len(self.vector))
        dk_alpha, dr = np.zeros((2, len(traces), len(alpha)))

        chain_factors = dict(zip(("bend", "growth"), model.compute_warp_derivatives(), strict=True))
        if "product_share" in slices:
            chain_factors["product_share"] = 1 / (1 + np.exp(model.parameters["product_share"]))
        for (form, variance, kernel), gram in zip(self._components, self._grams, strict=True):
            variance *= self._scale
            kernel_traces, products = kernel.compute_gradients(
                self._warped_t, gram, precision, alpha
            )
            names = f"{form}_length", f"{form}_share", f"{form}_smoothness", "bend", "growth"
            for index, name in enumerate(names):
                if span := slices.get(name):
                    count = span.stop - span.start
                    factor = variance * chain_factors.get(name, 1.0)
                    traces[span] += factor * kernel_traces[index, :count]
                    dk_alpha[span] += (factor * products[index, :count].T).T
            span = slices[f"{form}_amplitude"]
            overlap = 1 - self.jitter  # both triangles hold the diagonal
            trace = 2 * np.vdot(gram, precision) - overlap * diagonal.sum()
            traces[span] += 2 * variance * trace
            dk_alpha[span] += 2 * variance * (gram @ alpha + alpha @ gram - overlap * alpha)

        def set_diagonal_derivatives(first_name: str, dk_diagonals: np.ndarray) -> slice:
            span = slice(slices[first_name].start, slices[first_name].start + len(dk_diagonals))
            traces[span] = dk_diagonals @ diagonal
            dk_alpha[span] = dk_diagonals * alpha
            return span

        gradient = prior.precision @ (self.vector - prior.mean)
        learned, known_noise = self.compute_noise_variances()
        if "noise" in slices:  # and "noise_slope", which is next in the vector
            set_diagonal_derivatives("noise", 2 * learned * objective.noise_basis)
        if "power" in slices:  # and "gap", likewise
            span = set_diagonal_derivatives("power", -2 * known_noise * self._table[1, 1:])
            dr[span] = self._table[0, 1:]
            gradient[span] += self._table[1, 1:].sum(axis=1)
        if model.parents:
            count = len(model.parents)
            half_dk = model.links @ data.parent_covariance.reshape(count, count, -1)
            half_dk = half_dk.reshape(count, *precision.shape)
            symmetric = precision + precision.T
            symmetric.ravel()[:: len(symmetric) + 1] /= 2
            link_gradient = model.link_derivatives
            span = slices["link"]
            traces[span] = 2 * link_gradient * (half_dk.reshape(count, -1) @ symmetric.ravel())
            dk_alpha[span] = link_gradient[:, None] * (half_dk @ alpha + alpha @ half_dk)
            dr[span] = -link_gradient[:, None] * data.parent_means

        gradient += 0.5 * (traces - dk_alpha @ alpha) + dr @ alpha
        if len(model.terms):  # d beta = (H' K^-1 H)^-1 H' K^-1 (dr - dK alpha)
            beta = np.append(0, self.coefficients[1:])
            direction = self.basis_q @ lapack.dtrtrs(self.basis_r, beta, trans=1)[0][:, None]
            gradient += (dr - dk_alpha) @ self._unwhiten(direction)[:, 0]
        whitened = self._project_out_basis(self.whiten((dk_alpha / math.sqrt(2) - dr).T))
        return gradient, whitened.T @ whitened + prior.precision


@dataclass(frozen=True)
class LocalOptimum:
    evaluation: LikelihoodEvaluation
    hessian: np.ndarray  # approximate, at the start of the last step
    steps: int
    converged: bool

    @cached_property
    def evidence_loss(self) -> float:
        """The structure's negative log marginal likelihood, by Laplace's approximation."""
        evaluation = self.evaluation
        log_det = np.linalg.slogdet(self.hessian)[1] + evaluation.objective.prior.log_determinant
        return evaluation.loss + max(0.5 * log_det - evaluation.link_log_det, 0)

    @cached_property
    def optimism(self) -> float:
        """The factor by which leave-one-out residuals understate the errors at new points.

        The hyperparameters were fitted to the omitted run too. As in regression, that shrinks its
        residual by one minus its leverage: the variance of the standardised residual under the
        hyperparameters' posterior.
        """
        evaluation = self.evaluation
        residuals, variances = evaluation.leave_one_out
        if len(residuals) < 3:
            return 1.0
        eigenvalues, eigenvectors = np.linalg.eigh(self.hessian)
        eigenvectors *= np.sign(eigenvectors.sum(axis=0))
        # Eigenvectors are summed with random signs, which leaves the sum of squares unbiased.
        probe_count = min(constants.LEVERAGE_PROBES, len(eigenvalues))
        signs = np.random.RandomState(0).choice([-1.0, 1.0], len(eigenvalues))
        groups = (np.arange(len(signs)) % probe_count == np.arange(probe_count)[:, None]) * signs
        leverage = np.zeros(len(residuals))
        for direction in groups @ (eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-3))).T:
            vector = evaluation.vector + _PROBE_STEP * direction
            perturbed = LikelihoodEvaluation(evaluation.objective, vector, rescale=False)
            leverage += (perturbed.leave_one_out[0] - residuals) ** 2 / (_PROBE_STEP**2 * variances)
        shrinkage = 1 - np.mean(np.fmin(leverage, constants.MAX_LEVERAGE))
        # Each term was selected on these runs, and uses up one more degree of freedom.
        dof_fraction = 1 - len(evaluation.model.terms) / len(residuals)
        return float(shrinkage**-constants.LEVERAGE_POWER / dof_fraction)


def _solve_damped(matrix: np.ndarray, damping: float, vector: np.ndarray) -> np.ndarray:
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] += damping + 1e-12 * matrix.diagonal()
    _, solution, failed = lapack.dposv(shifted.T, vector, overwrite_a=1)
    return vector / (np.diag(matrix) + damping) if failed else solution


def minimise_loss(
    objective: REMLObjective, start: Parameters, max_steps: int, tolerance: float
) -> LocalOptimum:
    """Take damped Newton steps from `start`, until they gain less than `tolerance`."""
    prior, max_size = objective.prior, constants.MAX_STEP_SIZE
    evaluation = LikelihoodEvaluation(objective, prior.clip(prior.pack_vector(start)))
    hessian, damping, was_small_gain = prior.precision, 1.0, False
    for step in range(max_steps):
        gradient, hessian = evaluation.compute_derivatives()
        # A hyperparameter at an active bound is excluded from the step.
        vector = evaluation.vector
        is_free = np.where(gradient > 0, vector > prior.low, vector < prior.high)
        gradient = gradient * is_free
        system = hessian * (np.outer(is_free, is_free) | np.eye(len(is_free), dtype=bool))
        if 0.5 * gradient @ _solve_damped(system, 0, gradient) < tolerance:
            return LocalOptimum(evaluation, hessian, step, converged=True)
        gain = 0.0
        for _ in range(_MAX_BACKTRACKS):
            while np.abs(update := _solve_damped(system, damping, gradient)).max() > max_size:
                damping = 3 * damping + 0.1
            trial = LikelihoodEvaluation(objective, prior.clip(vector - update))
            if trial.loss < evaluation.loss:
                gain = evaluation.loss - trial.loss
                evaluation = trial
                damping *= 0.3 if gain > 0.25 * (gradient @ update) else 2.0
                break
            # Damping by the curvature along the failed step about halves that step.
            damping = 2 * damping + (update @ hessian @ update) / (update @ update + 1e-300)
        if gain < tolerance and (was_small_gain or not gain):
            return LocalOptimum(evaluation, hessian, step + 1, converged=True)
        was_small_gain = gain < tolerance
    return LocalOptimum(evaluation, hessian, max_steps, converged=False)
