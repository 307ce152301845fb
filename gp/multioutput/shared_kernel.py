"""Fits a group's kernel to its pooled score, as an output of the default model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from redouble.gp.ensemble.hyperparameters import MixtureFit
from redouble.gp.ensemble.posterior import Chain, LatentPosterior
from redouble.gp.ensemble.regime_detection import (
    AnyFit,
    RegimeFit,
    fit_output,
    partition_runs,
    propose_ranges,
)
from redouble.gp.ensemble.regimes import Range
from redouble.gp.ensemble.search import OptimiserOptions
from redouble.gp.ensemble.task_model import TaskModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.linalg import factorise_with_jitter
from redouble.gp.multioutput import constants
from redouble.gp.results import FitReport

_JITTER = 1e-13


@dataclass(frozen=True)
class SharedKernelFit:
    fitted: AnyFit
    noise_factor: float = 1.0  # multiplies the variances that follow from the standard errors


def get_chain(fitted: MixtureFit) -> Chain:
    """Return the chain of the first member, which is the only member of a shared kernel."""
    return fitted.members[0].chain if fitted.members else {}


def compute_task_scales(chain: Chain, task_count: int) -> np.ndarray:
    """Return the (T,) divisors of each task's values, from the linear warps of `chain`."""
    scales = np.ones(task_count)
    scales[list(chain)] = [
        model.warp.compute_derivative(np.zeros(1))[0] for model in chain.values()
    ]
    return scales


def _move_terms_to_prior(model: TaskModel) -> TaskModel:
    """Move the polynomial coefficients into the prior, since each component has its own."""
    variances = model.term_variances + model.coefficients**2
    jitter = max(model.jitter, _JITTER * float(variances.sum()) / model.variance)
    return replace(
        model, coefficients=0 * model.coefficients, term_variances=variances, jitter=jitter
    )


def _scale_noise(model: TaskModel, factor: float) -> TaskModel:
    if "noise" not in model.parameters:
        return model
    log_sd = model.parameters["noise"] + math.log(factor) / 2
    return replace(model, parameters=model.parameters | {"noise": log_sd})


def _select_runs(runs: Runs, rows: np.ndarray) -> Runs:
    y = np.full(len(runs.y), np.nan)
    y[rows] = runs.y[rows]
    return replace(runs, y=y)


def fit_shared_kernel(
    runs: Sequence[Runs],
    given_noise: Sequence[np.ndarray] | None,
    options: OptimiserOptions,
    *,
    is_shared: bool,
    may_split: bool = False,
    warp: str | None = None,
    max_runs: int | None = None,
) -> tuple[SharedKernelFit, FitReport]:
    """Fit `runs`, whose noise is to be learned, on up to `max_runs` of each task.

    The variances `given_noise` (n,) are known only up to a factor, since standard errors do not
    give the correlation between outputs. Without them, a kernel that `may_split` gets regimes as a
    scalar output does. One that `is_shared` by several components gets none, and keeps one member.
    """
    training_runs = list(runs)
    for task, variances in enumerate(given_noise or ()):
        if np.any(is_positive := variances > 0):
            is_noisy = variances > constants.MAX_NOISE_RATIO * np.median(variances[is_positive])
            training_runs[task] = _select_runs(runs[task], np.flatnonzero(~is_noisy))
    is_scalar = given_noise is None and not is_shared
    may_split = may_split and is_scalar and any(propose_ranges(runs))
    if max_runs and not may_split:  # a regime's range must hold all its runs
        training_runs = [_select_runs(part, part.choose_subset(max_runs)) for part in training_runs]
    limits = {} if may_split else {"max_splits": 0}
    fitted, _, report = fit_output(training_runs, 1.0, warp, replace(options), None, **limits)
    if isinstance(fitted, RegimeFit) or not fitted.members or is_scalar:
        return SharedKernelFit(_prepare_fit(fitted, runs)), report
    fitted = _select_member(fitted, is_shared=is_shared)
    if given_noise is None:
        return SharedKernelFit(fitted), report
    chain = get_chain(fitted)
    learned_factor, given_factor = _fit_noise_factors(
        chain, fitted.mask_outliers(runs), given_noise
    )
    chain = {task: _scale_noise(model, learned_factor) for task, model in chain.items()}
    member = replace(fitted.members[0], chain=chain)
    return SharedKernelFit(replace(fitted, members=[member]), given_factor), report


def _select_member(fitted: MixtureFit, *, is_shared: bool) -> MixtureFit:
    """Return the fit with only the member that has the most weight."""
    part = max(fitted.members, key=lambda part: part.weights.sum())
    chain = part.chain
    if is_shared:
        chain = {task: _move_terms_to_prior(model) for task, model in chain.items()}
    weights = np.isin(np.arange(len(part.weights)), list(chain)) * 1.0
    return replace(fitted, members=[replace(part, weights=weights, chain=chain)])


def _prepare_fit(fitted: AnyFit, runs: Sequence[Runs]) -> AnyFit:
    """Return the fit with finite ranges, and without the members that have no weight."""
    if isinstance(fitted, RegimeFit):
        ranges = list(map(_compute_midpoint_range, runs, fitted.ranges, strict=True))
        pairs = zip(fitted.fits, partition_runs(runs, ranges), strict=True)
        fits = [_prepare_fit(fit, regime_runs) for fit, regime_runs in pairs]
        return replace(fitted, ranges=ranges, fits=fits)
    return replace(fitted, members=[part for part in fitted.members if part.weights.any()])


def _compute_midpoint_range(runs: Runs, value_range: Range | None) -> Range | None:
    """Return finite ends, midway between the regime's values and the nearest others.

    A pooled score is recomputed when a campaign is opened, and rounding must not change a run's
    regime. Finite ends also disable clipping, which does not carry over to the components.
    """
    if value_range is None:
        return None
    y = runs.y[runs.usable_rows]
    below, above = y[y < value_range[0]], y[y > value_range[1]]
    inside = np.setdiff1d(y, np.append(below, above))
    low = below.max(initial=y.min() - np.ptp(y)) + inside[0]
    high = above.min(initial=y.max() + np.ptp(y)) + inside[-1]
    return float(low / 2), float(high / 2)


def _fit_noise_factors(
    chain: Chain, runs: Sequence[Runs], given_noise: Sequence[np.ndarray]
) -> tuple[float, float]:
    """Return the MAP factors on the learned and on the given noise, with the kernel fixed."""
    from scipy.optimize import minimize

    process = LatentPosterior(chain, runs)
    scales = compute_task_scales(chain, len(runs))
    rows = {
        task: runs[task].choose_subset(constants.MAX_NOISE_RUNS // len(chain)) for task in chain
    }
    x = np.concatenate([runs[task].x[rows[task]] for task in chain])
    tasks = np.concatenate([np.full(len(rows[task]), task) for task in chain])
    z, learned, known_variances = np.zeros((3, len(x)))
    for task, model in chain.items():
        is_in_task = tasks == task
        z[is_in_task] = model.warp.forward(runs[task].y[rows[task]])
        z[is_in_task] -= process.kernel.compute_prior_mean(x[is_in_task], task)
        learned[is_in_task] = process.predict_noise(x[is_in_task], task)
        known_variances[is_in_task] = given_noise[task][rows[task]] / scales[task] ** 2
    gram = process.kernel(x, tasks, x, tasks)
    gram += gram.diagonal().max() * ((tasks[:, None] == tasks) + 1e-12 * np.eye(len(x)))
    means, sds = np.transpose(constants.NOISE_PRIOR)

    def compute_loss(logs: np.ndarray) -> float:
        root = factorise_with_jitter(gram + np.diag(np.exp(logs) @ [learned, known_variances]))
        whitened = solve_triangular(root, z, lower=True, check_finite=False)
        prior = np.sum(((logs - means) / sds) ** 2)
        return float(np.log(root.diagonal()).sum() + (whitened @ whitened + prior) / 2)

    options = {"initial_simplex": [[0, -2], [-2, 0], [-1, 0.5]], "xatol": 0.3, "fatol": 0.5}
    logs = minimize(compute_loss, means, method="Nelder-Mead", options=options | {"maxfev": 40}).x
    return math.exp(logs[0]), math.exp(logs[1])
