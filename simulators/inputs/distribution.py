"""The joint distribution of the inputs.

A model sees only the unit cube of `Inputs.to_unit`, whose points are called u here. A distribution
is defined on that cube, and maps uniform points v, such as those of a Sobol' sequence, to draws u.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from redouble.simulators.errors import SetupError
from redouble.simulators.inputs.additive import build_cost_table
from redouble.simulators.inputs.envelope import Envelope, build_envelopes
from redouble.simulators.inputs.marginals import Marginal, from_unit, parse_marginal, to_unit
from redouble.simulators.inputs.requirements import Inequality, Requirement

# The minimum acceptance rate of rejection sampling. Below it, draws come from the feasible region's
# envelope. The run points of stored campaigns depend on this value.
MIN_ACCEPTANCE = 1e-3
MAX_SAMPLES = 2**17

_SOBOL_SEED = 20_250_101
_PILOT_DRAWS = 2**14
_ACCEPTANCE_DRAWS = 2**19
_MAX_BATCH_SIZE = 2**16
_MAX_REDRAWS = 2000
_LOW_ACCEPTANCE = 0.02  # below it, the envelope gives the volume and the conditional draws
_REDRAW_ATTEMPTS = 32  # in multiples of the mean number that an unconditional draw needs
_NEIGHBOUR_COUNT = 8
_EPSILON = 2.0**-53

PointSequence = Callable[[int, int], np.ndarray]  # (start, stop) to those uniform points


def _to_scores(u: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(np.clip(u, _EPSILON, 1 - _EPSILON))


def _from_scores(z: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(z)


class Distribution(ABC):
    """The distribution of d inputs, on the unit cube."""

    dimension: int
    is_uniform = False  # whether it is uniform on the cube, as a model's own integrals assume
    is_independent = False
    is_restricted = False  # whether some draws are infeasible
    rows: np.ndarray | None = None  # (n, d) its equally likely points, if it is a table

    @abstractmethod
    def draw(self, v: np.ndarray) -> np.ndarray:
        """Map (m, d) uniform points `v` to (m, d) draws, which may be infeasible."""

    def map_to_uniform(self, u: np.ndarray) -> np.ndarray:
        """Invert `draw`."""
        raise SetupError("A table of samples has no density, so it cannot be a prior.")

    def compute_log_density(self, u: np.ndarray) -> np.ndarray:
        """Return the (m,) log density, up to a constant."""
        raise SetupError(
            "A table of samples has no density, so it cannot be a prior. To add measurements to a "
            "posterior, calibrate against the old and the new ones together."
        )

    def is_feasible(self, u: np.ndarray) -> np.ndarray:
        """Return (m,) flags: whether `u` satisfies every requirement."""
        return np.ones(len(u), dtype=bool)

    def is_accepted(self, v: np.ndarray) -> np.ndarray:
        """Return (m,) flags: whether the draws of `v` are feasible."""
        return self.is_feasible(self.draw(v)) if self.is_restricted else np.ones(len(v), dtype=bool)

    @abstractmethod
    def draw_conditional(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return `u`, with the inputs outside the (d,) mask `is_fixed` drawn given the others."""

    def sample_points(self, count: int) -> np.ndarray:
        """Return (count, d) deterministic, feasible points that cover the distribution evenly."""
        return self.draw(self.sample_uniforms(count))

    def sample_uniforms(self, count: int) -> np.ndarray:
        """Return the uniform points v of `sample_points`."""
        return self._take_accepted(self._generate_sobol, count)

    def draw_run_points(
        self, sequence: PointSequence, reserve: PointSequence, start: int, stop: int
    ) -> np.ndarray:
        """Return the draws of `sequence`, with infeasible ones replaced in turn from `reserve`."""
        if not self.is_restricted:
            return self.draw(sequence(start, stop))
        u = self.draw(sequence(0, stop))
        is_rejected = ~self.is_feasible(u)
        u[is_rejected] = self.draw(self._take_accepted(reserve, int(is_rejected.sum())))
        return u[start:]

    @cached_property
    def acceptance_rate(self) -> float:
        """The fraction of draws that are feasible."""
        return self._estimate_acceptance(_ACCEPTANCE_DRAWS) if self.is_restricted else 1.0

    def _estimate_acceptance(self, count: int) -> float:
        size = min(count, _MAX_BATCH_SIZE)
        batches = (self._generate_sobol(start, start + size) for start in range(0, count, size))
        return float(np.mean([self.is_accepted(v).mean() for v in batches]))

    def _generate_sobol(self, start: int, stop: int) -> np.ndarray:
        from scipy.stats import qmc  # slow to import, and a worker never needs it

        engine = qmc.Sobol(self.dimension, seed=_SOBOL_SEED)
        if start:
            return engine.fast_forward(start).random(stop - start)
        return engine.random(1 << max(stop - 1, 0).bit_length())[:stop]

    def _take_accepted(self, sequence: PointSequence, count: int) -> np.ndarray:
        """Return the first `count` points of `sequence` whose draws are feasible."""
        if not self.is_restricted:
            return sequence(0, count)
        batches, start = [np.empty((0, self.dimension))], 0
        while sum(map(len, batches)) < count:
            stop = start + min(max(start, 2 * count), _MAX_BATCH_SIZE)
            v = sequence(start, stop)
            batches.append(v[self.is_accepted(v)])
            start = stop
        return np.vstack(batches)[:count]


class JointDistribution(Distribution):
    """The marginals that define the cube, with a Gaussian copula, truncated by requirements."""

    def __init__(
        self,
        marginals: Sequence[Marginal],
        correlation: np.ndarray | None,  # (d, d) of the normal scores
        requirements: Sequence[Requirement],
    ) -> None:
        self.dimension = len(marginals)
        self._marginals = marginals
        self._requirements = requirements
        self.is_restricted = bool(requirements)
        self.is_uniform = self.is_independent = correlation is None and not requirements
        correlation = np.eye(self.dimension) if correlation is None else correlation
        self._correlated = np.flatnonzero(np.count_nonzero(correlation, axis=0) > 1)
        self._correlation = correlation[np.ix_(self._correlated, self._correlated)]
        self._cholesky = np.linalg.cholesky(self._correlation)
        self._is_thin = False
        self._cube_acceptance = self._estimate_acceptance(_PILOT_DRAWS) if requirements else 1.0
        if self._cube_acceptance < MIN_ACCEPTANCE:
            self._is_thin = self._envelopes is not None
            if not self._is_thin or self._estimate_acceptance(_PILOT_DRAWS) < MIN_ACCEPTANCE:
                self._reject_thin_region()

    def __getstate__(self) -> dict[str, Any]:
        # The envelopes take megabytes, and a worker never draws.
        return {name: value for name, value in vars(self).items() if name != "_envelopes"}

    @cached_property
    def _envelopes(self) -> tuple[Envelope, Envelope] | None:
        """The fine and the coarse envelope, or None if the region is large or has none."""
        if self._cube_acceptance >= _LOW_ACCEPTANCE:
            return None
        return _build_cached_envelopes(
            json.dumps([marginal.to_table() for marginal in self._marginals]),
            tuple(item for rule in self._requirements for item in rule.list_inequalities()),
            tuple(self._correlated.tolist()),
            repr([rule.text for rule in self._requirements]),
        )

    def _reject_thin_region(self) -> None:
        x = from_unit(self._marginals, self.draw(self._generate_sobol(0, _PILOT_DRAWS)))
        is_satisfied = np.array([rule.is_satisfied(x) for rule in self._requirements])
        strictest = self._requirements[int(is_satisfied.sum(axis=1).argmin())]
        raise SetupError(
            f"The requirements leave a region that is empty, or too thin to sample: they hold at "
            f"{is_satisfied.all(axis=0).sum()} of {_PILOT_DRAWS:,} points, and must at "
            f"{MIN_ACCEPTANCE:.1%} of them. The strictest is {strictest.text!r:.120}. Write it as "
            "a sum with one uncorrelated input in each term, narrow the ranges, or make a "
            "difference between two inputs an input of its own."
        )

    def draw(self, v: np.ndarray) -> np.ndarray:
        if self._is_thin and self._envelopes:
            v = self._envelopes[0].draw(v)
        return self._mix_scores(v, self._cholesky)

    def map_to_uniform(self, u: np.ndarray) -> np.ndarray:
        v = self._mix_scores(u, np.linalg.inv(self._cholesky))
        return self._envelopes[0].map_to_uniform(v) if self._is_thin and self._envelopes else v

    @cached_property
    def acceptance_rate(self) -> float:
        if self._is_thin or not self._envelopes:
            return super().acceptance_rate
        return self._envelopes[0].volume * self._measure_acceptance(self._envelopes[0], 2**17)

    def list_feasible_points(self, max_count: int) -> np.ndarray | None:
        """Return the (k, d) cell centres of inputs that are all discrete, in lexicographic order.

        Return None if that takes more than `max_count` candidates.
        """
        counts = [marginal.value_count for marginal in self._marginals]
        if math.prod(counts) <= max_count:
            points = (np.indices(counts).reshape(len(counts), -1).T + 0.5) / counts
            return points[self.is_feasible(points)]
        cells = self._envelopes[0].list_points(counts, max_count) if self._envelopes else None
        if cells is None:
            return None
        cells = cells[self.is_feasible(cells)]
        return cells[np.lexsort(cells.T[::-1])]

    def _measure_acceptance(self, envelope: Envelope, count: int) -> float:
        u = self._mix_scores(envelope.draw(self._generate_sobol(0, count)), self._cholesky)
        return float(self.is_feasible(u).mean())

    def _mix_scores(self, points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        if not len(self._correlated):
            return points
        scores, mixed = _to_scores(points[:, self._correlated]), points.copy()
        # Not by BLAS, whose rounding would depend on how many points there are.
        mixed[:, self._correlated] = _from_scores(np.einsum("ij,mj->mi", matrix, scores))
        return mixed

    def compute_log_density(self, u: np.ndarray) -> np.ndarray:
        scores = _to_scores(u[:, self._correlated])
        whitened = scores @ np.linalg.inv(self._cholesky).T
        return np.where(self.is_feasible(u), 0.5 * np.sum(scores**2 - whitened**2, axis=1), -np.inf)

    def is_feasible(self, u: np.ndarray) -> np.ndarray:
        if not self._requirements:
            return super().is_feasible(u)
        x = from_unit(self._marginals, u)
        return np.all([rule.is_satisfied(x) for rule in self._requirements], axis=0)

    def draw_conditional(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self._envelopes:
            envelope, size = self._envelopes[1], self._envelopes[1].batch_size
            batches = (slice(i, i + size) for i in range(0, len(u), size))
            return np.vstack([self._draw_within(envelope, u[b], is_fixed, v[b]) for b in batches])
        drawn, rng = self._condition_copula(u, is_fixed, v), np.random.default_rng(0)
        rejected = np.flatnonzero(~self.is_feasible(drawn))
        for _ in range(_MAX_REDRAWS):
            if not len(rejected):
                break
            v = rng.random(u[rejected].shape)
            drawn[rejected] = self._condition_copula(u[rejected], is_fixed, v)
            rejected = rejected[~self.is_feasible(drawn[rejected])]
        drawn[rejected] = u[rejected]  # their conditional region has almost no volume
        return drawn

    @cached_property
    def _max_redraw_attempts(self) -> float:
        assert self._envelopes is not None
        acceptance = self._measure_acceptance(self._envelopes[1], _PILOT_DRAWS)
        return _REDRAW_ATTEMPTS / max(acceptance, MIN_ACCEPTANCE)

    def _draw_within(
        self, envelope: Envelope, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray
    ) -> np.ndarray:
        """Draw by rejection. A row with no accepted draw has almost no volume, and is unchanged."""
        sample_rows = envelope.create_conditional_sampler(u, is_fixed)
        drawn, is_pending = u.copy(), np.ones(len(u), dtype=bool)
        rng, rows, attempts = np.random.default_rng(0), np.arange(len(u)), 0
        while len(rows) and attempts < self._max_redraw_attempts:
            candidates = self._condition_copula(u[rows], is_fixed, sample_rows(rows, v))
            accepted = np.flatnonzero(self.is_feasible(candidates))
            completed, first = np.unique(rows[accepted], return_index=True)
            drawn[completed], is_pending[completed] = candidates[accepted[first]], False
            repeats = max(min(4 * attempts, len(u) // max(is_pending.sum(), 1)), 1)
            rows, attempts = np.repeat(np.flatnonzero(is_pending), repeats), attempts + repeats
            v = rng.random((len(rows), self.dimension))
        return drawn

    def _condition_copula(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        drawn, is_given = np.where(is_fixed, u, v), is_fixed[self._correlated]
        if not is_given.all():
            cross = self._correlation[np.ix_(is_given, ~is_given)]
            weights = np.linalg.solve(self._correlation[np.ix_(is_given, is_given)], cross)
            covariance = self._correlation[np.ix_(~is_given, ~is_given)] - cross.T @ weights
            scores = _to_scores(drawn[:, self._correlated])
            noise = scores[:, ~is_given] @ np.linalg.cholesky(covariance).T
            free = scores[:, is_given] @ weights + noise
            drawn[:, self._correlated[~is_given]] = _from_scores(free)
        return drawn


@lru_cache(maxsize=4)
def _build_cached_envelopes(
    marginals_json: str,
    inequalities: tuple[Inequality, ...],
    excluded: tuple[int, ...],
    _texts: str,
) -> tuple[Envelope, Envelope] | None:
    """Build the envelopes. `_texts` is in the cache key, as index 1 equals the constant 1.0."""
    marginals = [parse_marginal(table) for table in json.loads(marginals_json)]
    table = build_cost_table(marginals, inequalities, excluded)
    return None if table is None else build_envelopes(table)


class EmpiricalDistribution(Distribution):
    """The uniform distribution on (n, d) `rows`, which are on the cube of `marginals`."""

    rows: np.ndarray

    def __init__(self, rows: np.ndarray, marginals: Sequence[Marginal]) -> None:
        self.dimension = rows.shape[1]
        self.rows = rows[_order_stratified(rows)]
        self._is_discrete = np.array([marginal.value_count > 0 for marginal in marginals])

    @cached_property
    def unique_rows(self) -> np.ndarray:
        return self.rows[np.sort(np.unique(self.rows, axis=0, return_index=True)[1])]

    def draw(self, v: np.ndarray) -> np.ndarray:
        return self.rows[np.minimum(v[:, 0] * len(self.rows), len(self.rows) - 1).astype(int)]

    def sample_points(self, count: int) -> np.ndarray:
        return self.rows[np.arange(count) % len(self.rows)]

    def draw_run_points(
        self, sequence: PointSequence, reserve: PointSequence, start: int, stop: int
    ) -> np.ndarray:
        return self.unique_rows[np.arange(start, stop) % len(self.unique_rows)]

    def draw_conditional(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Take a neighbouring row, and shift it to the fixed values by linear regression."""
        from scipy.spatial import KDTree

        rows, rng = self.unique_rows, np.random.default_rng(0)
        if not is_fixed.any() or len(rows) < 3:
            return np.where(is_fixed, u, self.draw(v))
        sds = rows[:, is_fixed].std(axis=0) + _EPSILON

        def standardise(points: np.ndarray) -> np.ndarray:  # the jitter breaks ties at random
            return points[:, is_fixed] / sds + 1e-6 * rng.random((len(points), len(sds)))

        count = min(_NEIGHBOUR_COUNT, len(rows) - 1)
        neighbours = KDTree(standardise(rows)).query(standardise(u), count + 1)[1]
        ranks = 1 + (v[:, 0] * count).astype(int) % count  # rank 0 may be the point itself
        others = rows[neighbours[np.arange(len(u)), ranks]]
        centred = rows - rows.mean(axis=0)
        weights = np.linalg.lstsq(centred[:, is_fixed], centred, rcond=None)[0] * ~self._is_discrete
        shifted = others + (u - others)[:, is_fixed] @ weights
        return np.where(is_fixed, u, shifted.clip(rows.min(axis=0), rows.max(axis=0)))


def _order_stratified(rows: np.ndarray) -> np.ndarray:
    """Return an order in which the first 2^k rows come from 2^k cells of equal row count."""
    rng, cells = np.random.RandomState(0), np.zeros(len(rows), dtype=np.int64)
    for level in range(max(len(rows) - 1, 1).bit_length()):
        order = np.lexsort([rows[:, level % rows.shape[1]], cells])
        counts = np.bincount(cells, minlength=2**level)
        ranks = np.arange(len(rows)) - (np.cumsum(counts) - counts)[cells[order]]
        is_upper = 2 * ranks >= counts[cells[order]]
        cells[order] += (is_upper ^ rng.randint(2, size=2**level)[cells[order]]) << level
    return np.argsort(cells, kind="stable")


@dataclass(eq=False)
class TransformedDistribution(Distribution):
    """The distribution `inner` on the cube of `inner_marginals`, mapped to that of `marginals`."""

    inner: Distribution
    inner_marginals: Sequence[Marginal]
    marginals: Sequence[Marginal]
    unit_limits: Any  # the lowest and the highest coordinates of a draw

    def __post_init__(self) -> None:
        self.dimension = self.inner.dimension
        self.is_independent = self.inner.is_independent
        self.is_restricted = self.inner.is_restricted

    def _from_inner(self, u: np.ndarray) -> np.ndarray:
        return to_unit(self.marginals, from_unit(self.inner_marginals, u))

    def _to_inner(self, u: np.ndarray) -> np.ndarray:
        return to_unit(self.inner_marginals, from_unit(self.marginals, u))

    def draw(self, v: np.ndarray) -> np.ndarray:
        return self._from_inner(self.inner.draw(v)).clip(*self.unit_limits)

    def is_accepted(self, v: np.ndarray) -> np.ndarray:
        return self.inner.is_accepted(v)

    def map_to_uniform(self, u: np.ndarray) -> np.ndarray:
        return self.inner.map_to_uniform(self._to_inner(u).clip(0, 1))

    def is_feasible(self, u: np.ndarray) -> np.ndarray:
        inner = self._to_inner(u)
        is_inside = (np.abs(inner - 0.5) <= 0.5 + 1e-9).all(axis=1)
        return self.inner.is_feasible(inner.clip(0, 1)) & is_inside

    def compute_log_density(self, u: np.ndarray) -> np.ndarray:
        total = self.inner.compute_log_density(self._to_inner(u).clip(0, 1))
        columns = from_unit(self.marginals, u).T
        for inner, outer, x in zip(self.inner_marginals, self.marginals, columns, strict=True):
            if not outer.value_count:
                total = total + inner.frozen.logpdf(x) - outer.frozen.logpdf(x)
        return np.where(self.is_feasible(u), total, -np.inf)

    def draw_conditional(self, u: np.ndarray, is_fixed: np.ndarray, v: np.ndarray) -> np.ndarray:
        drawn = self.inner.draw_conditional(self._to_inner(u).clip(0, 1), is_fixed, v)
        return np.where(is_fixed, u, self._from_inner(drawn).clip(*self.unit_limits))
