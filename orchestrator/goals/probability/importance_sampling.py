"""Probabilities and quantiles of an output, with intervals that include the surrogate's error.

Subset simulation (Au and Beck, 2001) locates the region beyond a limit. Importance sampling from a
mixture fitted there estimates its probability under the surrogate's median. Joint posterior draws,
at the points that may be misclassified, give the error of that estimate. Inputs with a small
finite support are enumerated instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from redouble.gp.display import Summarised, Summary, format_estimate
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.gaussian_mixture import resample_systematically
from redouble.orchestrator.goals.probability import subset_simulation
from redouble.orchestrator.goals.probability.subset_simulation import MIN_PROBABILITY, to_uniforms
from redouble.orchestrator.models.failures import FailureRegion
from redouble.orchestrator.models.response import Limit, Response
from redouble.orchestrator.runs import FloatArray, SuccessProbability
from redouble.simulators.inputs.distribution import Distribution

_REPLICATES, _MIN_POINTS, _MAX_POINTS = 8, 512, 2**14  # Sobol' points, in each replicate
PRECISION = 0.004  # relative; more points are added until this is met, or does not matter
_UNCERTAIN_POINTS, _DRAWS = 512, 1000
_MIN_TAIL_PROBES = 32  # with fewer beyond a quantile, it needs importance sampling


@dataclass(frozen=True)
class _Estimate(Summarised):
    mean: float
    subject: str
    draws: FloatArray = field(compare=False)
    warnings: tuple[str, ...] = ()
    success_probability: SuccessProbability | None = None
    # (2, draws) the answer over all inputs, if every failed run lay on one side or on the other
    _bounds: FloatArray | None = field(default=None, compare=False, repr=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval, which includes the surrogate's error and the sampling's.

        If runs fail in a region, it is for all inputs, and allows any outcome in that region.

        Args:
            level: the probability that the interval contains the true value.

        Returns:
            Its lower and upper ends.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}.")
        lower, upper = (self.draws, self.draws) if self._bounds is None else self._bounds
        method = "linear" if self._bounds is None else "nearest"  # a bound may be infinite
        low = np.quantile(lower, 0.5 - level / 2, method=method)  # type: ignore[call-overload]
        high = np.quantile(upper, 0.5 + level / 2, method=method)  # type: ignore[call-overload]
        return min(float(low), self.mean), max(float(high), self.mean)

    @property
    def where_runs_succeed(self) -> Self:
        """The same estimate, with an interval for the region in which runs succeed alone."""
        return replace(self, _bounds=None)

    def __float__(self) -> float:
        return self.mean

    def _build_summary(self) -> Summary:
        conditional, success = self.where_runs_succeed.interval(), self.success_probability
        text = describe_estimate(self.mean, conditional, self.interval(), success)
        return Summary(f"{self.subject} = {text}", warnings=self.warnings)


def describe_estimate(
    mean: float, interval: Sequence[float], bounds: Sequence[float], p: SuccessProbability | None
) -> str:
    """Format `mean` and its `interval`; if runs fail, add `p` and the `bounds` over all inputs."""
    text = format_estimate(mean, *interval)
    if p is None:
        return text
    return f"{text} {p.describe()}; over all inputs, from {bounds[0]:.3g} to {bounds[1]:.3g}"


@dataclass(frozen=True)
class Probability(_Estimate):
    """The chance that an output is beyond a limit, when the inputs follow their distributions.

    Attributes:
        mean: the estimate; if runs fail in a region, given that the run succeeds.
        success_probability: that of the region where runs succeed, or None if that is everywhere.
        subject: the event, as text.
        draws: (1000,) values that the probability could have, given the surrogate's error.
        warnings: the caveats of the estimate, as sentences.
    """


@dataclass(frozen=True)
class Quantile(_Estimate):
    """The value that an output stays below with a given probability.

    Attributes:
        mean: the estimate, in the output's units; if runs fail in a region, for the rest.
        success_probability: as for a probability.
        subject: which quantile it is, as text.
        draws: (1000,) values that the quantile could have, given the surrogate's error.
        warnings: the caveats of the estimate, as sentences.
    """


def estimate_probability(response: Response, limit: Limit, rng: np.random.Generator) -> Probability:
    sampler = ImportanceSampler.from_limit(response, limit, rng)
    estimate = sampler.estimate_probability(limit)
    if response.runs is not None and response.is_extrapolation(limit.value):
        # With n runs on one side only, the other side's probability is Beta(1, n).
        others = rng.beta(1, max(np.isfinite(response.runs).sum(), 1), _DRAWS)
        draws = _merge_draws(estimate.draws, others if estimate.mean < 0.5 else 1 - others)
        estimate = replace(estimate, draws=draws)
    return sampler.add_failure_bounds(estimate, limit)


def _merge_draws(draws: FloatArray, others: FloatArray) -> FloatArray:
    """Return draws whose central intervals contain those of both `draws` and `others`."""
    ordered, half = np.sort([draws, others], axis=1), len(draws) // 2
    return np.append(ordered.min(axis=0)[:half], ordered.max(axis=0)[half:])


def _extrapolate_quantile(runs: FloatArray, mass: float, rng: np.random.Generator) -> FloatArray:
    """Return draws of the value with `mass` above it, if the largest runs' tail is exponential."""
    ordered = np.sort(runs[np.isfinite(runs)])[::-1]
    count = min(int(np.sqrt(len(ordered))) + 1, len(ordered) - 1)
    scales = np.sum(ordered[:count] - ordered[count]) / rng.gamma(count, size=_DRAWS)
    return ordered[count] + scales * max(np.log(count / len(ordered) / mass), 0)


def estimate_quantile(response: Response, level: float, rng: np.random.Generator) -> Quantile:
    if not isinstance(level, Real) or not 1e-8 <= level <= 1 - 1e-8:
        raise CampaignError(f"A quantile's level must be from 1e-8 to 1 - 1e-8, not {level!r}.")
    subject = f"The {level:.12g} quantile of {response.name}"
    values, runs = _sample_quantile(response, level, rng), response.runs
    if runs is not None and response.is_extrapolation(values[0]) and np.isfinite(runs).sum() > 2:
        sign = 1.0 if level > 0.5 else -1.0
        draws = _extrapolate_quantile(sign * runs, min(level, 1 - level), rng)
        values[1:] = _merge_draws(values[1:], sign * draws)
    estimate = Quantile(float(values[0]), subject, values[1:], _list_warnings(response, values[0]))
    if not (region := response.failure_region):
        return estimate
    (points, weights), success = region.probes, region.success_probability
    medians = response.predict_bands(points)[0]

    def read_quantiles(levels: FloatArray | float) -> FloatArray:
        return np.quantile(medians, np.clip(levels, 0, 1), weights=weights, method="inverted_cdf")

    def sample_bound(bound_level: float) -> FloatArray:
        if min(bound_level, 1 - bound_level) * len(points) < _MIN_TAIL_PROBES:
            return _sample_quantile(response, bound_level, rng)[1:]
        return read_quantiles(bound_level) + values[1:] - values[0]

    # The uncertain boundary moves the level at which the surrogate's quantile is to be read.
    shifts = _compute_boundary_sd(region, medians <= values[0]) * rng.standard_normal(_DRAWS)
    draws = values[1:] + read_quantiles(level + shifts) - read_quantiles(level)
    levels = 1 - (1 - level) / max(success.low, 1e-300), level / max(success.low, 1e-300)
    bounds = np.array(list(map(sample_bound, levels)))
    bounds = np.array([np.minimum(bounds[0], draws), np.maximum(bounds[1], draws)])
    return replace(estimate, draws=draws, success_probability=success, _bounds=bounds)


def _compute_boundary_sd(region: FailureRegion, is_event: np.ndarray) -> float:
    """Return the sd of P(event | success) from the failure region's boundary, given its probes."""
    weights = region.probes[1]
    deviations = (is_event - np.average(is_event, weights=weights)) / weights.mean()
    return float(np.sqrt(region.compute_variance(deviations, with_quadrature=False)))


def _sample_quantile(response: Response, level: float, rng: np.random.Generator) -> FloatArray:
    """Return the estimate and then its draws. A level outside (0, 1) gives infinities."""
    sign = 1.0 if level > 0.5 else -1.0
    if not 0 < level < 1:
        return np.full(1 + _DRAWS, sign * np.inf)
    mass = min(level, 1 - level)
    sampler = sample_tail(response, sign, rng, mass=mass)
    draws = sampler.sample_thresholds(mass)
    estimate = (
        np.quantile(draws, 0.5, method="nearest") if response.has_regimes else sampler.threshold
    )
    values = sign * np.append(estimate, draws)
    return response.plateaus.snap_values(values) if response.plateaus else values


def _list_warnings(response: Response, value: float) -> tuple[str, ...]:
    if response.is_within_noise(value):
        return (
            f"Each point's run of {response.name!r} is counted as exact, though the runs scatter "
            f"enough for some to have crossed {value:.4g} by chance. If they are noisy, the "
            "interval is too narrow.",
        )
    text = f"No run of {response.name!r} has passed {value:.4g}, so this is an extrapolation."
    return (text,) if response.is_extrapolation(value) else ()


@dataclass(eq=False)
class ImportanceSampler:
    """Importance-weighted points that measure where sign x output is above a threshold."""

    response: Response
    sign: float
    threshold: float
    z: FloatArray | None  # (n, d) normal scores; None if the points are the `response`'s own
    bands: FloatArray  # (3, n) the median of sign x output, and its sds below and above
    success: FloatArray  # (n,) the probability that a run succeeds
    weights: FloatArray  # (n,)
    mass: float  # of the points whose median is above `threshold`
    sampling_error: float  # the standard error of `mass`
    rng: np.random.Generator  # continues the stream that drew the points

    def get_points(self, rows: np.ndarray) -> FloatArray:
        """Return the points of `rows`, on the unit cube."""
        if self.z is not None:
            return self.response.distribution.draw(to_uniforms(self.z[rows]))
        assert self.response.points is not None
        return self.response.points[rows]

    @staticmethod
    def from_limit(
        response: Response, limit: Limit, rng: np.random.Generator, precision: float = PRECISION
    ) -> ImportanceSampler:
        """Sample the rarer side of `limit`."""
        response = response.adapt_to_limit(limit)
        median = np.median(response.predict_bands(response.distribution.sample_points(255))[0])
        sign = limit.sign if median == limit.value else float(np.sign(limit.value - median))
        threshold = sign * limit.value
        if sign != limit.sign:  # a value on the limit is not beyond it, so it belongs to this side
            threshold = float(np.nextafter(threshold, -np.inf))
        return sample_tail(response, sign, rng, threshold=threshold, precision=precision)

    def compute_misclassification_probability(self, sd_factor: float = 1.0) -> FloatArray:
        """Return (n,) Phi(-U), the probability that the median misclassifies each point.

        U is the learning function of Echard, Gayton and Lemaire (2011).
        """
        median, lower_sd, upper_sd = self.bands
        sd = sd_factor * np.where(median > self.threshold, lower_sd, upper_sd)
        with np.errstate(all="ignore"):
            return ndtr(-np.where(sd > 0, np.abs(median - self.threshold) / sd, np.inf))

    def select_uncertain_points(
        self, count: int, rng: np.random.Generator, sd_factor: float = 1.0
    ) -> tuple[np.ndarray, FloatArray]:
        """Return up to `count` rows, with weights that represent all the uncertain points."""
        risks = self.compute_misclassification_probability(sd_factor)
        if not (self.weights @ risks) > 0:
            return np.empty(0, dtype=int), np.empty(0)
        # Half are drawn by misclassified mass, which the bulk can dominate, and half unweighted.
        inclusion = (self.weights * risks / (self.weights @ risks) + risks / risks.sum()) / 2
        order = rng.permutation(len(inclusion))
        rows = np.unique(order[resample_systematically(inclusion[order], count, rng)])
        return rows, self.weights[rows] / np.minimum(count * inclusion[rows], 1)

    def estimate_probability(self, limit: Limit) -> Probability:
        """Return the probability of `limit`, which must be the sampler's own."""
        medians, weights, values = self._draw_jointly(sd_factor=1.0)
        changes = (values > self.threshold) @ weights - (medians > self.threshold) @ weights
        mean, draws = self.mass, (self.mass + changes + self._sampling_errors).clip(0, 1)
        # A median would never lie in a regime that is always the less likely.
        if self.response.has_regimes:
            mean = float(draws.mean())
        if mean < MIN_PROBABILITY and self.response.exact_values is None:
            draws = draws + np.linspace(0, MIN_PROBABILITY, len(draws))
        if self.sign != limit.sign:
            mean, draws = 1 - mean, 1 - draws
        event = limit.format_event(self.response.name)
        return Probability(mean, event, draws, _list_warnings(self.response, limit.value))

    def add_failure_bounds(self, estimate: Probability, limit: Limit) -> Probability:
        """Return `estimate` with the bounds that the failure region implies, if there is one."""
        if not (region := self.response.failure_region):
            return estimate
        success = region.success_probability
        # The region's boundary is uncertain both inside the tail and outside it.
        is_beyond = self.bands[0] > self.threshold
        uncertainty = float(self.weights @ (is_beyond * (1 - self.success))) * success.mean
        tail_sd = region.compute_band_sd(uncertainty)
        total_sd = max(success.high - success.mean, success.mean - success.low) / ndtri(0.975)
        errors = self.rng.standard_normal((2, _DRAWS)) * [[tail_sd], [total_sd]]
        joint = estimate.draws * success.mean
        medians = self.response.predict_bands(region.probes[0], self.sign)[0]
        # The second term covers a tail that the probes do not resolve.
        sd = max(_compute_boundary_sd(region, medians > self.threshold), tail_sd / success.mean)
        draws = (estimate.draws + sd * self.rng.standard_normal(_DRAWS)).clip(0, 1)
        if self.sign != limit.sign:  # the tail is the event's complement
            errors = errors[::-1]
        bounds = np.array([joint + errors[0], joint + 1 - success.mean + errors[1]]).clip(0, 1)
        return replace(estimate, draws=draws, success_probability=success, _bounds=bounds)

    def sample_thresholds(self, target_mass: float) -> FloatArray:
        """Return, for each joint draw, the threshold that has `target_mass` above it."""
        medians, weights, values = self._draw_jointly(sd_factor=2.0)
        grid = np.unique(np.concatenate([self.bands[0], values.max(axis=0), values.min(axis=0)]))
        # The mass of the median above each value of the grid, without the points that are drawn.
        indices = np.searchsorted(grid, np.append(self.bands[0], medians))
        others = np.bincount(indices, np.append(self.weights, -weights), len(grid))
        others = others[::-1].cumsum()[::-1] - others
        low, high = np.zeros(_DRAWS, dtype=int), np.full(_DRAWS, len(grid) - 1)
        while (low < high).any():
            middle = (low + high) // 2
            mass = others[middle] + (values > grid[middle, None]) @ weights + self._sampling_errors
            is_low = (mass > target_mass) & (low < high)
            low, high = np.where(is_low, middle + 1, low), np.where(is_low, high, middle)
        return grid[low]

    @cached_property
    def _sampling_errors(self) -> FloatArray:
        return self.sampling_error * self.rng.standard_t(_REPLICATES - 1, _DRAWS)

    def _draw_jointly(self, sd_factor: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the medians, the weights and (draws, m) joint draws at m uncertain points."""
        rows, weights = self.select_uncertain_points(_UNCERTAIN_POINTS, self.rng, sd_factor)
        median, lower_sd, upper_sd = self.bands[:, rows]
        if not len(rows):
            return median, weights, np.empty((_DRAWS, 0))
        correlation = self.response.compute_correlation(self.get_points(rows), [self.response.task])
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-6]
        root /= np.linalg.norm(root, axis=1, keepdims=True)  # restores the unit variances
        errors = self.rng.standard_normal((_DRAWS, root.shape[1])) @ root.T
        return median, weights, median + errors * np.where(errors > 0, upper_sd, lower_sd)


def sample_tail(
    response: Response,
    sign: float,
    rng: np.random.Generator,
    *,
    threshold: float = np.inf,
    mass: float | None = None,
    precision: float = PRECISION,
) -> ImportanceSampler:
    """Sample the tail above `threshold`, or the one of probability `mass`, to a relative error."""
    if response.points is not None:
        return _enumerate_tail(response, sign, rng, threshold, mass)
    from scipy.stats import qmc  # slow to load

    proposal, threshold = subset_simulation.fit_proposal(response, sign, rng, threshold, mass)
    d, region = response.dimension, response.failure_region
    engines = [qmc.Sobol(1 + d, seed=rng) for _ in range(_REPLICATES)]
    z, bands, count = np.empty((0, d)), np.empty((3, 0)), _MIN_POINTS
    ratios, success = np.empty(0), np.empty(0)
    while True:
        u = np.stack([engine.random(count) for engine in engines], axis=1)
        new_z = proposal.from_unit(u.reshape(-1, 1 + d))
        log_ratios = -0.5 * (new_z**2).sum(axis=1) - proposal.compute_log_density(new_z)
        z, ratios = np.vstack([z, new_z]), np.append(ratios, np.exp(log_ratios))
        new_bands = subset_simulation.predict_bands(response, new_z, sign, threshold)
        bands = np.hstack([bands, new_bands])
        points = response.distribution.draw(to_uniforms(new_z)) if region else new_z
        success = np.append(success, _predict_success(response, points))
        weights = ratios / len(ratios) / response.distribution.acceptance_rate
        weights *= success / (region.success_probability.mean if region else 1.0)
        if mass is not None:
            threshold = _find_threshold(bands[0], weights, mass)
        beyond, count = weights * (bands[0] > threshold), len(ratios) // _REPLICATES
        replicates = beyond.reshape(-1, _REPLICATES).sum(axis=0)
        estimate, error = float(beyond.sum()), float(replicates.std(ddof=1) * np.sqrt(_REPLICATES))
        sampler = ImportanceSampler(
            response, sign, threshold, z, bands, success, weights, estimate, error, rng
        )
        misclassified_mass = float(weights @ sampler.compute_misclassification_probability())
        if error <= max(precision * estimate, 0.1 * misclassified_mass) or count >= _MAX_POINTS:
            return sampler


def _enumerate_tail(
    response: Response, sign: float, rng: np.random.Generator, threshold: float, mass: float | None
) -> ImportanceSampler:
    """Return the exact sampler of inputs whose support is `response.points`."""
    points = response.points
    assert points is not None
    success = _predict_success(response, points)
    weights = success / success.sum()
    if response.exact_values is None:
        bands = response.predict_bands(points, sign, threshold)
    else:
        bands = np.vstack([sign * response.exact_values, np.zeros((2, len(points)))])
    if mass is not None:
        threshold = _find_threshold(bands[0], weights, mass)
    estimate, size = float(np.average(bands[0] > threshold, weights=success)), response.sample_size
    error = np.sqrt(max(estimate * (1 - estimate), 1 / size) / size) if size else 0
    return ImportanceSampler(
        response, sign, threshold, None, bands, success, weights, estimate, error, rng
    )


def _predict_success(response: Response, points: FloatArray) -> FloatArray:
    region = response.failure_region
    return region.predict_success_probability(points) if region else np.ones(len(points))


def _find_threshold(values: FloatArray, weights: FloatArray, mass: float) -> float:
    """Return the element of the (n,) `values` that has the weight `mass` above it."""
    order = np.argsort(-values)
    index = np.searchsorted(weights[order].cumsum(), mass)
    return float(values[order[min(int(index), len(order) - 1)]])


def sample_ball(
    distribution: Distribution, mass: float, count: int, rng: np.random.Generator
) -> FloatArray:
    """Return unit points, uniform in a ball of normal scores that leaves out `mass` / 10."""
    if distribution.rows is not None:
        return rng.permutation(distribution.rows)[:count]
    d, draw_count = distribution.dimension, int(count / distribution.acceptance_rate)
    radius = -ndtri(0.1 * np.clip(mass, 1e-7, 0.5))
    # In high dimensions nearly all the mass is in a shell, which then only has to be stretched.
    radius = max(radius, np.sqrt(d + radius**2 / 2))
    z = rng.standard_normal((draw_count, d))
    lengths = radius * rng.random((draw_count, 1)) ** (1 / d)
    v = to_uniforms(z * lengths / np.linalg.norm(z, axis=1, keepdims=True))
    # A feasible region near the centre accepts few of those points, so samples fill up the count.
    v = np.vstack([v[distribution.is_accepted(v)], distribution.sample_uniforms(count)])
    return distribution.draw(v[:count])
