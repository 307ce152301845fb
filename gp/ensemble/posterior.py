"""The joint Gaussian process of the tasks' warped outputs, conditioned on the runs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from redouble.gp.ensemble import constants, polynomials
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.networks import Networks
from redouble.gp.ensemble.task_model import TaskModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.kernels.base import SumKernel
from redouble.gp.linalg import Indices, add_block, map_chunks
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.solvers.base import Solution, label_rows
from redouble.gp.solvers.cholesky import CholeskySolver
from redouble.gp.solvers.patches.solver import PatchSolver
from redouble.gp.tracing import get_value, is_traced, trace_like
from redouble.gp.transforms import Warp

Chain = Mapping[int, TaskModel]  # by task, each after its parents
type Parents = Mapping[int, LatentPosterior]  # of the tasks before each non-linearly linked task

_MAX_CACHED_POINTS = 512
_MIN_SCALE = 1e-6  # relative to the largest, so that distinct points keep distinct coordinates
_MAX_PARENT_RUNS = 2048  # that predict a non-linear link's parent; it defines saved models
_MAX_NODES = 2**15
_NODE_COUNT = 1024  # for integrals without a closed form: of a non-linear link, or of networks
_MAX_ROUNDING_ERROR = 1e-13  # of a standardised mean, at which finite differences still work
_MAX_LONGDOUBLE_WORK = 2**16  # points times runs times inputs


def build_solver(
    kernel: TaskKernel, points: Sequence[np.ndarray], noise: Sequence[np.ndarray]
) -> CholeskySolver | PatchSolver:
    is_small = sum(map(len, points)) <= constants.DENSE_RUNS
    return (CholeskySolver if is_small else PatchSolver)(kernel, points, noise)


@dataclass(frozen=True)
class _Features:
    """The arguments of one source's kernel k_s, at the m points whose tasks depend on it."""

    rows: Indices  # of those points
    loads: np.ndarray  # (m,)
    scaled: list[np.ndarray]  # (m, a) for each of the source's `parts`
    terms: np.ndarray  # (m, k)


class TaskKernel(SumKernel):
    """The sum over the source tasks s of loads[a, s] loads[b, s] k_s(x, x').

    k_s is the kernel of task s's process and polynomial terms. The loads follow from the links of
    the autoregressive model (Kennedy and O'Hagan, 2000). `counts` (T,) are the tasks' run counts.
    """

    def __init__(
        self, chain: Chain, inputs: Domain, counts: Sequence[int], parents: Parents
    ) -> None:
        self.chain, self.inputs, self._counts, self._parents = chain, inputs, counts, parents
        self.loadings = np.tile(np.eye(len(counts)), (2, 1))
        for task, model in chain.items():
            self.loadings[task] += model.links @ self.loadings[list(model.parents)]
        self._task_loads = self.loadings[: len(counts)]
        self._corner, self._sides, self.volume = np.zeros(len(inputs)), np.ones(len(inputs)), 1.0
        # Saves transforming a solver's runs at each call, and new points again in `diagonal`.
        self._feature_cache: dict[str, tuple[tuple[bytes, bytes], dict[int, _Features]]] = {}

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return self.inputs.transform(x.astype(float, copy=False)).astype(x.dtype, copy=False)

    def compute_inputs(self, source: int, x: np.ndarray, t: np.ndarray | None = None) -> np.ndarray:
        """Return the kernel inputs of task `source`. Pass `t` to reuse the transformed `x` (m, d).

        A non-linear link appends the parent's posterior mean to `t` (Perdikaris and others, 2017).
        """
        model, t = self.chain[source], self._transform(x) if t is None else t
        if not model.nonlinear:
            return t
        return np.column_stack([t, self._parents[source].mean(x.astype(float), model.parents[0])])

    def _iterate_sources(
        self, x: np.ndarray, tasks: np.ndarray
    ) -> Iterator[tuple[int, Indices, np.ndarray, np.ndarray]]:
        """Yield each source, the rows with non-zero loads, those loads, and the kernel inputs."""
        t = self._transform(x)
        for source in self.chain:
            loads = self.loadings[tasks, source]
            if len(indices := loads.nonzero()[0]) == 0:
                continue
            rows: Indices = indices
            if len(indices) == len(tasks):
                rows = slice(None)
            elif indices[-1] - indices[0] + 1 == len(indices):
                rows = slice(indices[0], indices[-1] + 1)
            yield source, rows, loads[rows], self.compute_inputs(source, x[rows], t[rows])

    def _compute_features(self, x: np.ndarray, tasks: np.ndarray) -> dict[int, _Features]:
        features = {}
        for source, rows, loads, t in self._iterate_sources(get_value(x), tasks):
            model, t = self.chain[source], trace_like(t, x)
            scaled = [part.scale_inputs(t) for _, _, part in model.components]
            terms = polynomials.evaluate_terms(model.inputs, model.terms, t)
            features[source] = _Features(rows, loads, scaled, terms)
        return features

    def _get_features(self, x: np.ndarray, tasks: np.ndarray, role: str) -> dict[int, _Features]:
        """Return the features by source. The cache has one entry for each `role`."""
        if is_traced(x) or (role == "points" and len(x) > _MAX_CACHED_POINTS):
            return self._compute_features(x, tasks)
        entry, key = self._feature_cache.get(role), (x.tobytes(), tasks.tobytes())
        if entry is None or entry[0] != key:
            self._feature_cache[role] = entry = key, self._compute_features(x, tasks)
        return entry[1]

    def __call__(
        self, x: np.ndarray, tasks: np.ndarray, other_x: np.ndarray, other_tasks: np.ndarray
    ) -> np.ndarray:
        """Return the (m, other m) covariances, in the precision of `x`."""
        columns = self._get_features(other_x, other_tasks, "runs")
        is_symmetric = x is other_x and tasks is other_tasks
        rows = columns if is_symmetric else self._get_features(x, tasks, "points")
        total, shape = None, (len(tasks), len(other_tasks))
        for source in filter(columns.__contains__, rows):
            model, a, b = self.chain[source], rows[source], columns[source]
            block = (a.terms * model.term_variances) @ b.terms.T if len(model.terms) else None
            for (_, variance, part), u, v in zip(model.components, a.scaled, b.scaled, strict=True):
                if x.dtype == np.float64:
                    gram = part.compute_gram_matrix(u, v)
                else:
                    gram = part.compute_gram_matrix_longdouble(u, v)
                gram *= variance
                block = gram if block is None else np.add(block, gram, out=block)
            assert block is not None
            if (a.loads != 1).any():
                block *= a.loads[:, None]
            if (b.loads != 1).any():
                block *= b.loads
            total = add_block(total, block, a.rows, b.rows, shape)
        return np.zeros(shape, dtype=x.dtype) if total is None else total

    def diagonal(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        total = np.zeros(len(x))
        for source, features in self._get_features(x, tasks, "points").items():
            model, loads = self.chain[source], features.loads
            variance = loads**2 * (model.variance + features.terms**2 @ model.term_variances)
            if len(loads) == len(tasks):  # always so for traced points
                total += variance
            else:
                total[features.rows] += variance
        return total

    @cached_property
    def _scales(self) -> np.ndarray:
        """The (d,) relative inverse length scales of the runs' covariance."""
        squares = np.zeros(len(self.inputs) + 1)
        for source, model in self.chain.items():
            weight = self._counts @ self._task_loads[:, source] ** 2
            for _, variance, part in model.components:
                squares[model.axes] += weight * variance * part.relevance
        return np.maximum(np.sqrt(squares[:-1] / (squares[:-1].max() or 1)), _MIN_SCALE)

    def compute_coordinates(self, x: np.ndarray) -> np.ndarray:
        return self._transform(x) * self._scales

    def differentiate_coordinates(self, x: np.ndarray) -> np.ndarray:
        return self.inputs.differentiate(x) * self._scales

    def _apply_chain_rule(self, source: int, x: np.ndarray, by_t: np.ndarray) -> np.ndarray:
        """Convert a gradient by the kernel inputs of `source` to the (m, d) gradient by `x`."""
        by_x = by_t[:, : x.shape[1]] * self.inputs.differentiate(x)
        if (model := self.chain[source]).nonlinear:
            by_x += by_t[:, -1:] * self._parents[source].gradient(x, model.parents[0])
        return by_x

    def gradient(
        self,
        x: np.ndarray,
        task: int,
        other_x: np.ndarray,
        other_tasks: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        run_features = self._get_features(other_x, other_tasks, "runs")
        total = np.zeros((*x.shape, coefficients.shape[1]))
        for source, _, loads, t in self._iterate_sources(x, np.full(len(x), task)):
            if source not in run_features:
                continue
            model, runs = self.chain[source], run_features[source]
            for column, weights in enumerate(loads[0] * runs.loads * coefficients[runs.rows].T):
                term_weights = model.term_variances * (weights @ runs.terms)
                by_t = polynomials.compute_gradient(model.inputs, model.terms, term_weights, t)
                for (_, variance, part), scaled in zip(model.components, runs.scaled, strict=True):
                    by_t[:, model.axes] += variance * part.gradient(t, scaled, weights)
                total[:, :, column] += self._apply_chain_rule(source, x, by_t)
        return total

    def restrict_to_box(self, low: np.ndarray, high: np.ndarray) -> TaskKernel:
        """Keep each input's quadrature nodes inside the box, so that cells' integrals add up."""
        box, marginals = copy(self), tuple(map(copy, self.inputs.marginals))
        box._feature_cache = dict(self._feature_cache)
        box._corner, box._sides = np.zeros((2, len(low)))
        for axis, marginal in enumerate(self.inputs.marginals):
            t, weights = marginal.rule
            z = t * self._scales[axis]
            inside = (low[axis] <= z) & (z < high[axis])
            box._corner[axis], box._sides[axis] = weights @ (z < low[axis]), weights @ inside
            rule = t[inside], weights[inside] / box._sides[axis]
            # Preset both cached properties, so that the polynomials do not follow the new rule.
            vars(marginals[axis]).update(recurrence=marginal.recurrence, rule=rule)
        inputs, box.volume = Domain(marginals), float(box._sides.prod())
        box.chain = {
            source: replace(model, inputs=inputs.with_parent if model.nonlinear else inputs)
            for source, model in self.chain.items()
        }
        return box

    def _average_terms(self, source: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the terms' (k,) means over the box, and a non-linear link's quadrature nodes."""
        if (model := self.chain[source]).nonlinear:
            x = self._corner + self._sides * sample_sobol_points(len(self.inputs), _NODE_COUNT)
            nodes = self.compute_inputs(source, x)
            return polynomials.evaluate_terms(model.inputs, model.terms, nodes).mean(axis=0), nodes
        means = np.ones(len(model.terms))
        for axis in np.flatnonzero(model.terms.any(axis=0)):
            marginal, degrees = model.inputs.marginals[axis], model.terms[:, axis]
            t, weights = marginal.rule
            means *= (marginal.evaluate_polynomials(t, degrees.max()) @ weights)[degrees]
        return means, None

    def integrate(self, x: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self._counts), len(x)))
        for source, runs in self._get_features(x, tasks, "runs").items():
            model, (term_means, nodes) = self.chain[source], self._average_terms(source)
            means = runs.terms @ (model.term_variances * term_means)
            for (_, variance, part), scaled in zip(model.components, runs.scaled, strict=True):
                means += variance * part.integrate(scaled, nodes)
            total[:, runs.rows] += np.outer(self._task_loads[:, source], runs.loads * means)
        return self.volume * total

    def integrate_twice(self) -> np.ndarray:
        means = np.zeros(len(self._counts))
        for source, model in self.chain.items():
            term_means, nodes = self._average_terms(source)
            means[source] = model.term_variances @ term_means**2
            for _, variance, part in model.components:
                means[source] += variance * part.integrate_twice(nodes)
        return self.volume**2 * (self._task_loads * means) @ self._task_loads.T

    def _iterate_mean_sources(self, task: int) -> Iterator[tuple[int, float, TaskModel]]:
        """Yield each source of `task` that has a prior mean, with its load and model."""
        for source, model in self.chain.items():
            if self.loadings[task, source] and (len(model.terms) or model.networks):
                yield source, self.loadings[task, source], model

    def compute_prior_mean(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) sum of the polynomials, whose integral is zero, and of the networks."""
        total = np.zeros(len(x), dtype=x.dtype)
        for source, load, model in self._iterate_mean_sources(task):
            total += load * model.compute_prior_mean(self.compute_inputs(source, x))
        return total

    def compute_prior_moments(self, x: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (m,) prior mean and variance between the networks, from one evaluation."""
        mean, variance = np.zeros((2, len(x)))
        for source, load, model in self._iterate_mean_sources(task):
            t = self.compute_inputs(source, x)
            if len(model.terms):
                terms = polynomials.evaluate_terms(model.inputs, model.terms, t)
                mean += load * (terms @ model.coefficients)
            if model.networks:
                values = model.networks.evaluate(model.warp_inputs(t)).T
                count = len(model.networks.weights)
                average = values.sum(axis=1) / count
                mean += load * average
                variance += load**2 / (count - 1) * ((values - average[:, None]) ** 2).sum(axis=1)
        return mean, variance

    def compute_prior_gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        total = np.zeros(x.shape)
        for source, load, model in self._iterate_mean_sources(task):
            by_t = model.compute_prior_gradient(self.compute_inputs(source, x))
            total += load * self._apply_chain_rule(source, x, by_t)
        return total

    def iterate_networks(
        self, x: np.ndarray, task: int
    ) -> Iterator[tuple[float, Networks, np.ndarray]]:
        """Yield the load, the networks and their inputs at `x`, for each source of `task`."""
        for source, load, model in self._iterate_mean_sources(task):
            if model.networks:
                yield load, model.networks, model.warp_inputs(self.compute_inputs(source, x))


class LatentPosterior:
    """A `Latent`. Learned noise counts as part of a prediction's variance; given noise does not."""

    def __init__(self, chain: Chain, runs: Sequence[Runs]) -> None:
        self.chain, self.runs, self.inputs = chain, runs, runs[0].inputs
        self._parents: dict[int, LatentPosterior] = {}
        for index, (task, model) in enumerate(chain.items()):
            if model.nonlinear:
                preceding = LatentPosterior(dict(list(chain.items())[:index]), runs)
                self._parents[task] = preceding.subsample(_MAX_PARENT_RUNS)
        self._loo_cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.warps: Mapping[int, Warp] = {task: model.warp for task, model in chain.items()}
        self._rows = [runs[t].usable_rows if t in chain else np.arange(0) for t in range(len(runs))]
        self.points = [runs[task].x[rows] for task, rows in enumerate(self._rows)]
        self.kernel = TaskKernel(chain, self.inputs, list(map(len, self.points)), self._parents)

    def subsample(self, max_runs: int) -> LatentPosterior:
        """Return the posterior given at most `max_runs` runs of each task."""
        if all(len(rows) <= max_runs for rows in self._rows):
            return self
        return LatentPosterior(
            self.chain, [runs.select_rows(runs.choose_subset(max_runs)) for runs in self.runs]
        )

    def _compute_jitter(self, task: int) -> float:
        loads, sources = self.kernel.loadings[task], self.chain.items()
        return sum(loads[s] ** 2 * model.jitter * model.variance for s, model in sources)

    def predict_noise(self, x: np.ndarray, task: int) -> np.ndarray:
        model = self.chain[task]
        return model.compute_noise_variance(
            self.kernel.compute_inputs(task, x) if len(model.noise_terms) else x
        )

    def compute_nugget(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) variance that is independent between points: learned noise and jitter."""
        return self.predict_noise(x, task) + self._compute_jitter(task)

    @cached_property
    def noise(self) -> list[np.ndarray]:
        """Each task's (n,) noise variances at `points`, on the warped scale and with the jitter."""
        variances = [np.zeros(0)] * len(self.runs)
        for task, warp in self.warps.items():
            runs, rows = self.runs[task], self._rows[task]
            stated = runs.noise[rows] / warp.compute_derivative_at(runs.y[rows]) ** 2
            noise = np.where(np.isnan(stated), self.predict_noise(self.points[task], task), stated)
            variances[task] = noise + self._compute_jitter(task)
        return variances

    @cached_property
    def solver(self) -> CholeskySolver | PatchSolver:
        return build_solver(self.kernel, self.points, self.noise)

    def get_solver(self, x: np.ndarray) -> CholeskySolver | PatchSolver:
        """Return the solver that predicts at `x`: for traced points, one with traced factors."""
        if is_traced(x):
            return CholeskySolver(self.kernel, self.points, self.noise, tracer=x)
        return self.solver

    def _solve(self, transform: Callable[[int, np.ndarray], np.ndarray]) -> Solution:
        """Return the solution for the values `transform(task, y)` of each task's runs."""
        values = [np.zeros((0, 1))] * len(self.runs)
        for task in self.chain:
            values[task] = transform(task, self.runs[task].y[self._rows[task]])[:, None]
        return self.solver.solve(values)

    @cached_property
    def _solution(self) -> Solution:
        def compute_targets(task: int, y: np.ndarray) -> np.ndarray:
            prior_mean = map_chunks(
                partial(self.kernel.compute_prior_mean, task=task), self.points[task]
            )
            return self.warps[task].forward(y) - prior_mean

        return self._solve(compute_targets)

    @cached_property
    def _rounding_error(self) -> float:
        """An estimate of the mean's error from cancellation between its terms, in float64."""
        variance = max(model.variance for model in self.chain.values())
        return float(2.0**-53 * variance * max(map(np.linalg.norm, self._solution.coefficients)))

    def _needs_longdouble(self, x: np.ndarray) -> bool:
        """Return whether `x` may be a finite-difference stencil that float64 would spoil."""
        if is_traced(x):
            return False
        is_cheap = x.size * sum(map(len, self.points)) <= _MAX_LONGDOUBLE_WORK
        is_stencil = len(x) == 1 or (len(x) <= 2 * x.shape[1] + 1 and is_cheap)
        return is_stencil and self._rounding_error > _MAX_ROUNDING_ERROR

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        if self._needs_longdouble(x):
            x = x.astype(np.longdouble)
        mean = self.get_solver(x).mean(self._solution, x, task)[:, 0]
        return (mean + self.kernel.compute_prior_mean(x, task)).astype(float)

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        gradient = self.solver.gradient(self._solution, x, task)[:, :, 0]
        return gradient + self.kernel.compute_prior_gradient(x, task)

    def iterate_nonlinear_links(self, task: int) -> Iterator[tuple[float, LatentPosterior, int]]:
        """Yield the factor, posterior and parent of each non-linear link that `task` depends on.

        The kernel treats the parent's mean as exact, so factor * its error is added independently.
        """
        for source, posterior in self._parents.items():
            if factor := abs(self.kernel.loadings[task, source]) * self.chain[source].extra_slope:
                yield factor, posterior, self.chain[source].parents[0]

    def compute_network_root(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return D (k, m). D' D is the networks' covariance, large where a kink is ill located."""
        sources = self.kernel.iterate_networks(x, task)
        roots = [load * networks.compute_root(inputs) for load, networks, inputs in sources]
        return np.vstack([np.zeros((0, len(x))), *roots])

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        total = self.solver.variance(x, task) + self._compute_extra_variance(x, task)
        return total + np.sum(self.compute_network_root(x, task) ** 2, axis=0)

    def _compute_extra_variance(self, x: np.ndarray, task: int) -> np.ndarray:
        total = self.compute_nugget(x, task)
        for factor, posterior, parent in self.iterate_nonlinear_links(task):
            total += factor**2 * posterior.get_solver(x).variance(x, parent)
        return total

    def predict_moments(self, x: np.ndarray, task: int) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(solver := self.get_solver(x), CholeskySolver):
            return self.mean(x, task), self.variance(x, task)
        mean, variance = solver.predict_moments(self._solution, x, task)
        prior_mean, network_variance = self.kernel.compute_prior_moments(x, task)
        mean = self.mean(x, task) if self._needs_longdouble(x) else mean[:, 0] + prior_mean
        return mean, variance + self._compute_extra_variance(x, task) + network_variance

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        covariance = self.solver.covariance(x, task, other_x, other_task)
        if task == other_task:
            root, other_root = (self.compute_network_root(points, task) for points in (x, other_x))
            covariance += root.T @ other_root
            for factor, posterior, parent in self.iterate_nonlinear_links(task):
                covariance += factor**2 * posterior.solver.covariance(x, parent, other_x, parent)
            labels = label_rows(self.inputs.transform(np.vstack([x, other_x])))
            is_same_point = labels[: len(x), None] == labels[len(x) :]
            covariance += is_same_point * self.compute_nugget(x, task)[:, None]
        return covariance

    def predict_jointly(self, x: np.ndarray, tasks: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means (k, m) and covariances (k, k, m, m) of `tasks`, without their noise."""
        covariance = np.empty((len(tasks), len(tasks), len(x), len(x)))
        for a, b in np.transpose(np.tril_indices(len(tasks))).tolist():
            covariance[a, b] = self.solver.covariance(x, tasks[a], x, tasks[b])
            covariance[b, a] = covariance[a, b].T
        for a, task in enumerate(tasks):  # the jitter also covers the covariances' rounding errors
            covariance[a, a] += self._compute_jitter(task) * np.eye(len(x))
        return np.array([self.mean(x, task) for task in tasks]), covariance

    @property
    def max_nodes(self) -> int:
        return max(_MAX_NODES, sum(map(len, self.points)))

    def get_optimism(self, task: int) -> float:
        return self.chain[task].optimism

    def compute_residuals(self, solution: Solution, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the held-out residuals (n, outputs) and variances (n,) at the task's `points`.

        All runs at a point are left out together, and on a grid all runs on a level. A new point
        lies between the levels of every input, so those residuals are summed over the inputs.
        """
        residuals, variances = self.solver.leave_one_out(solution, task, whole_points=True)
        levels = {axis: t for axis, t in self.runs[task].levels.items() if len(t) > 2}
        if not levels or not isinstance(self.solver, CholeskySolver):
            return residuals, variances
        t = self.inputs.transform(np.concatenate(self.points))
        in_task = np.repeat(np.arange(len(self.points)), list(map(len, self.points))) == task
        labels = (np.unique(t[:, axis], return_inverse=True)[1] for axis in levels)
        by_axis = zip(levels, self.solver.leave_groups_out(solution, labels), strict=True)
        residual_sums, variance_sums = np.zeros_like(residuals), np.zeros_like(variances)
        for axis, (level_residuals, level_variances) in by_axis:
            is_inner = np.isin(t[in_task, axis], levels[axis][1:-1])  # the ends need extrapolation
            residual_sums += is_inner[:, None] * level_residuals[in_task]
            variance_sums += is_inner * level_variances[in_task]
        is_summed = variance_sums > 0
        residuals = np.where(is_summed[:, None], residual_sums, residuals)
        return residuals, np.where(is_summed, variance_sums, variances)

    def leave_one_out(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        runs = self.runs[task]
        if task not in self._loo_cache:
            residuals, variances = np.full((2, len(runs.y)), np.nan)
            if len(self.points[task]) > 1:
                solver_residuals, solver_variances = self.compute_residuals(self._solution, task)
                rows = self._rows[task][: len(solver_variances)]
                residuals[rows], variances[rows] = solver_residuals[:, 0], solver_variances
            for load, networks, inputs in self.kernel.iterate_networks(runs.x, task):
                shifts, shift_variances = networks.leave_one_out(inputs)
                residuals += load * shifts
                variances += load**2 * shift_variances
            for factor, posterior, parent in self.iterate_nonlinear_links(task):
                shifts, shift_variances = posterior.compute_loo_shifts(runs.x, parent)
                residuals = np.copysign(np.hypot(residuals, factor * shifts), residuals)
                variances += factor**2 * shift_variances
            self._loo_cache[task] = residuals, variances
        residuals, variances = self._loo_cache[task]
        return residuals[runs.original_rows], variances[runs.original_rows]  # copies

    def compute_loo_shifts(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the mean's decrease at `x` without the task's runs there, and its variance."""
        runs = self.runs[task]
        labels, run_labels = np.split(
            label_rows(np.vstack([x, runs.x[runs.usable_rows]])), [len(x)]
        )
        by_label = np.zeros((2, len(labels) + len(run_labels)))
        if np.isin(labels, run_labels).any():
            residuals, variances = self.leave_one_out(task)
            residuals -= self.warps[task].forward(runs.y) - self.mean(runs.x, task)
            variances = np.maximum(variances - self.predict_noise(runs.x, task), 0)
            by_label[:, run_labels] = np.nan_to_num([residuals, variances])[:, runs.usable_rows]
        return by_label[:, labels]  # (2, m)

    def _list_sources(self, task: int) -> list[TaskModel]:
        return [model for source, model in self.chain.items() if self.kernel.loadings[task, source]]

    def has_exact_integral(self, task: int) -> bool:
        return not any(model.nonlinear or model.networks for model in self._list_sources(task))

    @cached_property
    def integrals(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = self.solver.integral_covariance()
        for task in self.chain:  # rounding must not undercut the variance from the jitter alone
            floor = self._compute_jitter(task) / len(self.points[task])
            links = self.iterate_nonlinear_links(task)
            extra = sum(factor**2 * parent.integrals[1][p, p] for factor, parent, p in links)
            root = self.compute_network_root(
                sample_sobol_points(len(self.inputs), _NODE_COUNT), task
            )
            extra += np.sum(root.mean(axis=1) ** 2)
            covariance[task, task] = max(covariance[task, task], floor) + extra
        return self.solver.integral_means(self._solution)[:, 0], covariance

    def build_controls(self, task: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        """Use the same process on the unwarped values, whose mean is close to the output's."""
        if any(model.nonlinear for model in self._list_sources(task)):
            return []
        solution = self._solve(
            lambda index, y: y / self.warps[index].compute_derivative(np.zeros(1))
        )
        integral = self.solver.integral_means(solution)[task, 0]
        return [lambda x: self.solver.mean(solution, x, task)[:, 0] - integral]
