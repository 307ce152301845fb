"""The paper's model: a product kernel on a net or lattice, fitted by likelihood or GCV."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from redouble.gp.design import Design, SobolDesign
from redouble.gp.kernels.product import ORDER_COUNT
from redouble.gp.kernels.stationary import expand_task_covariance
from redouble.gp.protocol import Options, Sizes
from redouble.gp.separable.fitter import Problem, SeparableFitter
from redouble.gp.separable.parameters import KernelRange
from redouble.gp.solvers.base import Covariance, Loss, Solution
from redouble.gp.solvers.cholesky import CholeskySolver
from redouble.gp.solvers.fast.factor import Vectors
from redouble.gp.solvers.fast.gram import SpectralGram
from redouble.gp.solvers.fast.losses import FusedLikelihood, GCVLoss, MarginalLikelihood
from redouble.gp.solvers.fast.solver import FastSolver, build_gram, to_rows
from redouble.gp.solvers.fast.system import FailedRuns, KrigingSystem
from redouble.gp.tracing import NotExportableError, trace_like

if TYPE_CHECKING:
    from redouble.gp.separable.rprop import Minimum

# The exact likelihood takes one more right-hand side for each failed run, at every step.
_ALWAYS_EXACT_FAILURES = 8
_MAX_EXACT_ENTRIES = 2**18
_IMPUTATION_ROUNDS = (False, False, True, True)  # whether to impute by samples, or by means
_SAMPLE_PAIRS = 2  # of antithetic samples


def _build_weight_range(dimension: int, smoothness: int | None) -> KernelRange:
    is_used = np.ones((dimension, ORDER_COUNT), dtype=bool)
    if smoothness is not None:
        is_used &= np.arange(1, ORDER_COUNT + 1) == smoothness
    # The four kernels sum to less than 10, so the product stays below e^300.
    high = float(np.log(np.expm1(min(300 / dimension, 12)) / 10))
    start = np.full(is_used.shape, np.log(0.5 / dimension))
    return KernelRange(start, -30.0, high, is_used)


@dataclass(frozen=True)
class _TracedWalshKernel:
    """The paper's kernel on a net, for a Cholesky solver at traced points."""

    prior: Covariance
    peak: float  # Q0 at distance zero

    def __call__(self, x: Any, tasks: np.ndarray, other_x: Any, other_tasks: np.ndarray) -> Any:
        covariance = trace_like(self.prior.tasks / self.peak, x)
        values = x.record("walsh", x, other_x, self.prior.kernel)
        return values * expand_task_covariance(covariance, tasks, other_tasks)

    def diagonal(self, x: Any, tasks: np.ndarray) -> np.ndarray:
        return self.prior.tasks[tasks, tasks]


class FastFitter(SeparableFitter):
    def __init__(self, design: Design, options: Options) -> None:
        weights = _build_weight_range(design.dimension, options.smoothness)
        super().__init__(design.dimension, options, weights)
        self._design = design

    @property
    def description(self) -> str:
        order = self._options.smoothness
        family = "Walsh" if isinstance(self._design, SobolDesign) else "Bernoulli"
        smoothness = "adaptive" if order is None else f"order-{order}"
        return f"{smoothness} {family} kernel, constant means"

    def _find_failures(self) -> list[np.ndarray]:
        return [np.flatnonzero(np.isnan(y[:, 0])) for y in self._values]

    def _build_solver(self, covariance: Covariance, sizes: Sizes, tracer: Any = None) -> FastSolver:
        return FastSolver(
            self._design, covariance, sizes, self._find_failures(), self._options.loss
        )

    def _trace_solver(
        self, covariance: Covariance, sizes: Sizes, solution: Solution, tracer: Any
    ) -> tuple[CholeskySolver, Solution]:
        """Solve the same system densely, since an exported predictor has no fast transforms."""
        if not isinstance(self._design, SobolDesign):
            raise NotExportableError("the paper's model on a lattice needs Redouble's own solver")
        gram = build_gram(self._design, sizes, 1)
        origin = np.zeros((1, self._dimension), dtype=np.int64)
        peak = gram.space.compute_columns(origin, covariance.kernel, 1)[0, 0]
        kernel: Any = _TracedWalshKernel(covariance, peak)
        noise = self._compute_noise(covariance, sizes, gram.nugget)
        points = [self._design.points(task, 0, n) for task, n in enumerate(sizes)]
        coefficients = [
            solution.coefficients[gram.tasks.index(task)].T[np.flatnonzero(~np.isinf(noise[task]))]
            for task in sorted(gram.tasks)
        ]
        dense_solution = replace(solution, coefficients=[np.concatenate(coefficients)])
        return CholeskySolver(kernel, points, noise, tracer), dense_solution

    def _build_loss(self, problem: Problem, gram: SpectralGram, values: Vectors) -> Loss:
        if self._options.loss == "gcv":
            return GCVLoss(gram, values)
        likelihood = FusedLikelihood if FusedLikelihood.supports(gram) else MarginalLikelihood
        return likelihood(gram, values, problem.has_free_scale)

    def _optimise(self, problem: Problem, start: np.ndarray, max_steps: int) -> Minimum:
        gram = build_gram(self._design, problem.sizes, problem.values[0].shape[1])
        gram.columns.precompute_table()
        values, failed = to_rows(problem.values, gram.tasks), self._find_failures()
        failures = FailedRuns([failed[task] for task in gram.tasks], gram.sizes)
        if not failures.count:
            return self._minimise(
                self._build_loss(problem, gram, values), problem, start, max_steps
            )
        max_exact = max(_ALWAYS_EXACT_FAILURES, _MAX_EXACT_ENTRIES // sum(gram.sizes))
        if self._options.loss == "gcv" or failures.count > max_exact:
            return self._optimise_by_imputation(problem, gram, start, max_steps)
        # The products are small, and BLAS threads would only wait for each other.
        with threadpool_limits(1, "blas"):
            loss = MarginalLikelihood(gram, values, problem.has_free_scale, failures)
            return self._minimise(loss, problem, start, max_steps)

    def _optimise_by_imputation(
        self, problem: Problem, gram: SpectralGram, start: np.ndarray, max_steps: int
    ) -> Minimum:
        """Minimise by Monte Carlo EM (Wei and Tanner, 1990), with the failed runs as missing data.

        The first rounds impute means, because samples from a poor start are far too rough. So do
        all rounds of GCV, whose variances are too inaccurate to sample from.
        """
        steps, rounds = 0, _IMPUTATION_ROUNDS[:max_steps]
        for index, sample in enumerate(rounds):
            values = self._impute(problem, gram, start, sample and self._options.loss == "mle")
            loss = self._build_loss(problem, gram, values)
            round_steps = (max_steps - steps) // (len(rounds) - index)
            minimum = self._minimise(loss, problem, start, round_steps)
            start, steps = minimum.vector, steps + minimum.steps
        return replace(minimum, steps=steps)

    def _impute(
        self, problem: Problem, gram: SpectralGram, vector: np.ndarray, sample: bool
    ) -> Vectors:
        covariance = self._parameters.build_covariance(vector, problem.known_noise)
        system = KrigingSystem(gram, covariance, self._find_failures())
        means = system.impute(to_rows(problem.values, gram.tasks))
        if not sample:
            return means
        output_count, failure_count = len(means[0]), system.failures.count
        variances = np.ones(output_count)
        if problem.has_free_scale:
            variances = system.solve(means)[2] / (sum(gram.sizes) - failure_count)
        pair_count = max(1, _SAMPLE_PAIRS // output_count)
        normal = np.random.RandomState(0).standard_normal(
            (pair_count * output_count, failure_count)
        )
        normal *= np.tile(np.sqrt(variances), pair_count)[:, None]
        return [
            np.tile(mean, (2 * pair_count, 1)) + np.vstack([residuals, -residuals])
            for mean, residuals in zip(means, system.sample_failed_residuals(normal), strict=True)
        ]
