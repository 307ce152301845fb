"""The acquisition function, and a pool of candidates with joint draws of their improvement.

For a gain G ~ N(m, s^2) and z = m / s, the expected improvement is E max(G, 0) = s h(z), where
h(z) = phi(z) + z Phi(z) (Jones, Schonlau and Welch, 1998). It is multiplied by the probability of
feasibility (Gardner et al., 2014), and computed as a logarithm (Ament et al., 2023).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from redouble.orchestrator.goals.optimum import search
from redouble.orchestrator.goals.optimum.incumbent import Incumbent
from redouble.orchestrator.goals.optimum.robust_response import RobustResponse
from redouble.orchestrator.runs import FloatArray

_DRAWS = 1024
_POOL_SPACINGS = ((0.2, 64), (0.05, 64), (0.01, 32), (0.002, 32))  # distances and counts
_START_RUNS = 4  # the best runs, from which the search also starts
_TRACED_LEVELS = 3  # discrete combinations at which the constraint boundary is traced
_MIN_SD_FRACTION = 1e-6  # of a predicted sd that is not noise
_FAILURE_PENALTY = 1e100  # on the log improvement, where a run is more likely to fail than not


@dataclass(frozen=True)
class ConstrainedLogEI:
    """The acquisition function: log expected improvement plus log probability of feasibility.

    While the incumbent is not safe, it is the second term alone.
    """

    incumbent: Incumbent
    objective: RobustResponse
    constraints: list[RobustResponse]  # in the order of `incumbent.constraints`
    margin: float  # the minimum gain that counts as an improvement
    sd_factor: float  # above 1 for exploration

    def __call__(self, designs: FloatArray) -> FloatArray:
        """Return the (m,) values at (m, c) designs."""
        incumbent, total = self.incumbent, np.zeros(len(designs))
        if incumbent.is_safe:
            threshold = incumbent.value - self.margin
            gain, sd = self.objective.predict_slack(designs, threshold, self.sd_factor)
            total += np.log(sd) + compute_log_h(gain / sd)
        for constraint, original in zip(self.constraints, incumbent.constraints, strict=True):
            slack, sd = constraint.predict_slack(designs, constraint.limit, self.sd_factor)
            penalty = _FAILURE_PENALTY * (original is incumbent.failure) * (slack < 0)
            total += log_ndtr(slack / sd) - penalty
        return total


@dataclass(frozen=True, eq=False)
class CandidatePool:
    """P designs with joint draws of their improvement. The first is the incumbent."""

    designs: FloatArray  # (P, c)
    correlation: FloatArray  # (P, P) of the objective's errors
    log_improvements: FloatArray  # (P,) `ConstrainedLogEI`, under the joint errors
    # (draws, P) over the incumbent, and 0 where a constraint is violated. While the incumbent is
    # not safe, 1 where the constraints hold.
    gains: FloatArray
    weights: FloatArray  # (1 + constraints, P) each response's variance of the log improvement

    @property
    def mean_gain(self) -> float:
        """The mean of the largest gain; without a safe incumbent, P(any design is feasible)."""
        return float(self.gains.max(axis=1).mean())

    @property
    def gain_bound(self) -> float:
        return float(np.quantile(self.gains.max(axis=1), 0.95))


def build_candidate_pool(
    incumbent: Incumbent,
    rng: np.random.Generator,
    margin: float,
    sd_factor: float = 1.0,
    min_size: int = 0,
) -> CandidatePool:
    """Maximise `ConstrainedLogEI`, and draw jointly at about `min_size` or more designs."""
    objective, *constraints = (q.coarsen(incumbent.design) for q in incumbent.responses)
    acquisition = ConstrainedLogEI(incumbent, objective, constraints, margin, sd_factor)
    designs = _select_candidates(acquisition, rng, min_size)
    correlation = incumbent.objective.compute_correlation(designs)
    log_improvements, gains = np.zeros(len(designs)), np.ones((_DRAWS, len(designs)))
    weights = np.zeros((1 + len(constraints), len(designs)))
    if incumbent.is_safe:
        gain, sd = incumbent.objective.predict_slack(designs, incumbent.value, sd_factor)
        errors = _factorise(correlation) * sd[:, None]
        if incumbent.row is None:  # the incumbent's value is then uncertain too
            errors -= errors[0]
        gain[0] = 0
        sd = np.maximum(np.linalg.norm(errors, axis=1), _MIN_SD_FRACTION * sd)
        z = (gain - margin) / sd
        log_improvements += np.log(sd) + compute_log_h(z)
        gains = np.maximum(gain + rng.standard_normal(gains.shape) @ errors.T, 0)
        gains[:, 0] = 0
        z = z.clip(-10, None)
        weights[0] = np.exp(2 * (log_ndtr(z) - compute_log_h(z)))
    for index, constraint in enumerate(incumbent.constraints, 1):
        slack, sd = constraint.predict_slack(designs, constraint.limit, sd_factor)
        errors = _factorise(constraint.compute_correlation(designs)) * sd[:, None]
        z = slack / np.maximum(np.linalg.norm(errors, axis=1), _MIN_SD_FRACTION * sd)
        log_improvements += log_ndtr(z)
        gains *= slack + rng.standard_normal(gains.shape) @ errors.T >= 0
        if constraint is incumbent.failure:
            log_improvements -= _FAILURE_PENALTY * (slack < 0)
            gains *= slack >= 0
        z = z.clip(-10, 10)
        weights[index] = np.exp(2 * (_compute_log_density(z) - log_ndtr(z)))
    return CandidatePool(designs, correlation, log_improvements, gains, weights)


def _select_candidates(
    acquisition: ConstrainedLogEI, rng: np.random.Generator, min_size: int
) -> FloatArray:
    """Return the incumbent, and designs with a high acquisition value at several spacings."""
    incumbent = acquisition.incumbent
    space, design = incumbent.space, incumbent.design
    boundary = _trace_boundary(incumbent, design)
    if not space.is_continuous.all():
        levels = search.refine_levels(acquisition.objective, acquisition.constraints, design)
        traces = (_trace_boundary(incumbent, start) for start in levels[:_TRACED_LEVELS])
        boundary = np.vstack([boundary, levels, *traces])
    starts = np.vstack([boundary, incumbent.run_designs[incumbent.ranked_runs[:_START_RUNS]]])
    ranked = search.maximise_acquisition(acquisition, space, space.project(starts), rng)
    scale = max(0.375 if space.uncertain else 1, min_size / 64)
    rows = [
        row for r, n in _POOL_SPACINGS for row in search.thin_designs(ranked, r, int(scale * n))
    ]
    designs = np.vstack([boundary[space.is_allowed(boundary)], ranked[rows]])
    return np.vstack([incumbent.design, np.unique(designs, axis=0)])


def _trace_boundary(incumbent: Incumbent, start: FloatArray) -> FloatArray:
    """Return designs on the line through the optima under tightened and relaxed constraints."""
    tightened = [
        replace(
            q, caution=q.compute_sd_fraction(incumbent.design) if incumbent.row is None else 1.0
        )
        for q in incumbent.constraints
    ]
    cautious = search.refine_locally(incumbent.objective, tightened, start)
    if not tightened:
        return cautious[None]
    relaxed = [replace(q, caution=-q.caution) for q in tightened]
    step = search.refine_locally(incumbent.objective, relaxed, cautious) - cautious
    return incumbent.space.project(cautious + np.linspace(-1, 2, 13)[:, None] * step)


def compute_log_h(z: FloatArray) -> FloatArray:
    """Return log(phi(z) + z Phi(z)), which stays finite for very negative `z`."""
    near = z.clip(-1, 1e100)
    far = -z.clip(-1e100, -1)
    # h(-t) = phi(t) (1 - t R(t)) with Mills's ratio R, and the bracket tends to 1 / t^2.
    bracket = np.where(far < 1e3, 1 - far * np.sqrt(np.pi / 2) * erfcx(far / np.sqrt(2)), far**-2)
    direct = np.log(np.exp(_compute_log_density(near)) + near * ndtr(near))
    return np.where(z > -1, direct, _compute_log_density(far) + np.log(bracket))


def _compute_log_density(z: FloatArray) -> FloatArray:
    return -0.5 * (z**2 + np.log(2 * np.pi))


def _factorise(correlation: FloatArray) -> FloatArray:
    """Return R with R R' = `correlation`. If rounding made that indefinite, keep its diagonal."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(values.clip(0))
    lengths = np.linalg.norm(root, axis=1).clip(1e-300)
    return root * (np.sqrt(np.diag(correlation).clip(0)) / lengths)[:, None]
