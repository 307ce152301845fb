"""One output's model: a weighted mixture of a few members, or a constant for a trivial task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from redouble.gp.ensemble.fast import FastLatent
from redouble.gp.ensemble.lookahead import Lookahead
from redouble.gp.ensemble.member import Member, WarpedNormal
from redouble.gp.ensemble.outlier_correction import OutlierCorrection
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.ensemble.variance_scaling import compute_student_factor
from redouble.gp.linalg import compute_pivoted_root, map_chunks
from redouble.gp.results import Prediction, compute_half_width

Points = Sequence[np.ndarray]  # of future runs, (k, d) for each task


class Predictive(Protocol):
    """One output's predictive distribution at m points, in the user's units."""

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def variance(self) -> np.ndarray: ...

    def quantile(self, score: float) -> np.ndarray:
        """Return the (m,) quantiles at the probability Phi(`score`)."""


@dataclass(frozen=True)
class MixturePredictive:
    """A `Predictive` that averages its components' means, variances and quantiles."""

    unit: float
    components: Sequence[tuple[float, WarpedNormal]]  # with their weights
    offset: np.ndarray  # (m,) added to the mean
    extra_variance: np.ndarray  # (m,) such as that between the means (law of total variance)

    @property
    def mean(self) -> np.ndarray:
        return self.unit * sum((w * normal.mean for w, normal in self.components), self.offset)

    @property
    def variance(self) -> np.ndarray:
        total = sum((w * normal.variance for w, normal in self.components), self.extra_variance)
        return scale_variance(total, self.unit)

    def quantile(self, score: float) -> np.ndarray:
        score *= np.sign(self.unit)
        median, quantile = (
            sum((w * normal.quantile(z) for w, normal in self.components), self.offset)
            for z in (0, score)
        )
        distance = np.hypot(quantile - median, score * np.sqrt(self.extra_variance))
        return self.unit * (median + np.sign(score) * distance)


def scale_variance(variance: np.ndarray | float, unit: float) -> np.ndarray:
    """Return `variance` * `unit`^2: infinite for an sd above about 1e154, and 0 below 1e-162."""
    with np.errstate(over="ignore", under="ignore"):
        return np.multiply(variance, unit) * unit


@dataclass(frozen=True)
class SkewedPrediction(Prediction):
    """A prediction whose intervals follow the output's warp, even if the variance overflows."""

    predictives: Sequence[Predictive]  # one for each output
    columns: int | slice  # 0 if there is no output axis

    @classmethod
    def stack(cls, predictives: Sequence[Predictive]) -> SkewedPrediction:
        mean = np.column_stack([output.mean for output in predictives])
        variance = np.column_stack([output.variance for output in predictives])
        return cls(mean, variance, predictives, slice(None))

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        score = compute_half_width(1.0, level)
        low, high = (
            np.column_stack([output.quantile(z) for output in self.predictives])[:, self.columns]
            for z in (-score, score)
        )
        return low, high

    def output(self, column: int) -> SkewedPrediction:
        moments = self.mean[:, column], self.variance[:, column]
        return SkewedPrediction(*moments, [self.predictives[column]], 0)


class MixtureOptions(NamedTuple):
    """A fit that was saved in format version 2 has neither, so that it predicts as it did."""

    corrects_outliers: bool = True  # the mean passes through the runs that the members omit
    adds_disagreement: bool = True  # the variance includes that between the members' means


class OutputModel:
    """`runs` and all results but a `MixturePredictive`'s are in multiples of `unit`.

    Each of `members` has a weight for each task, (T,). A task whose runs are all equal is that
    constant. A task without runs is predicted by its source, which is the nearest task with runs,
    with the variance of the source's values added.
    """

    def __init__(
        self,
        runs: Sequence[Runs],
        unit: float,
        members: Sequence[tuple[np.ndarray, Member]],
        options: MixtureOptions,
    ) -> None:
        self.runs, self.unit, self.members, self._options = runs, unit, members, options
        self.counts = np.array([np.sum(~np.isnan(task_runs.y)) for task_runs in runs])
        tasks = sources = np.arange(len(runs))
        if len(observed := np.flatnonzero(self.counts)):
            sources = observed[np.abs(tasks[:, None] - observed).argmin(axis=1)]
        self._sources: list[int] = sources.tolist()
        # Each task's members of non-zero weight, with their weights.
        self._active = [[(float(w[s]), member) for w, member in members if w[s]] for s in sources]
        self._disagreement_factors: dict[int, float] = {}
        constants = [self._compute_constants(task) for task in range(len(runs))]
        self._offsets, self._variances = np.transpose(constants)

    def _compute_constants(self, task: int) -> tuple[float, float]:
        """Return the constants that are added to the members' mean and variance."""
        runs = self.runs[self._sources[task]]
        y, noise = runs.y[runs.usable_rows], runs.noise[runs.usable_rows]
        if not len(y):
            return (np.nan, np.nan) if any(len(other.y) for other in self.runs) else (0.0, 1.0)
        prior_variance = float(np.var(y) or y[0] ** 2 or 1)
        if self._active[task]:
            return 0.0, 0.0 if self.counts[task] else prior_variance
        if self.counts[task] < 2:
            return y[0], prior_variance
        return y[0], 1 / np.sum(1 / noise) if np.all(noise > 0) else 0.0

    def _get_training_runs(self, task: int) -> Runs:
        """Return the task's runs as the members see them: with NaN at the outliers."""
        return (self._active[task][0][1].latent if self._active[task] else self).runs[task]

    def find_corrected_runs(self, task: int) -> np.ndarray:
        """Return the indices of the outliers that the mean passes through, without repeats."""
        indices = np.setdiff1d(
            self.runs[task].usable_rows, self._get_training_runs(task).usable_rows
        )
        return indices if self._options.corrects_outliers else indices[:0]

    def find_outliers(self, task: int) -> np.ndarray:
        """Return the indices of the runs that the members omit, and of their exact repeats."""
        is_omitted = np.isnan(self._get_training_runs(task).y)
        return np.flatnonzero(is_omitted & ~np.isnan(self.runs[task].y))

    @cached_property
    def _corrections(self) -> list[OutlierCorrection]:
        corrections = []
        for task in self._sources:
            runs, rows = self.runs[task], self.find_corrected_runs(task)
            mean = self._predict_uncorrected(runs.x[rows], task) if len(rows) else 0
            corrections.append(OutlierCorrection.from_runs(runs, rows, runs.y[rows] - mean))
        return corrections

    def _predict_uncorrected(self, x: np.ndarray, task: int) -> np.ndarray:
        means = (w * member.mean(x, self._sources[task]) for w, member in self._active[task])
        return sum(means, np.full(len(x), self._offsets[task]))

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        correction = self._corrections[task]
        return map_chunks(lambda x: self._predict_uncorrected(x, task) + correction.mean(x), x)

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        """Omit a `FastLatent` member, as in a fit from release 0.2, since it has no gradient."""
        active = self._active[task]
        active = [pair for pair in active if isinstance(pair[1].latent, LatentPosterior)] or active
        total = sum(weight for weight, _ in active)

        def compute_gradient(x: np.ndarray) -> np.ndarray:
            terms = (w / total * member.gradient(x, self._sources[task]) for w, member in active)
            return sum(terms, self._corrections[task].gradient(x))

        return map_chunks(compute_gradient, x)

    def _mix_members(
        self, task: int, count: int, predict: Callable[[Member], WarpedNormal]
    ) -> MixturePredictive:
        components = [(weight, predict(member)) for weight, member in self._active[task]]
        offset, variance = (np.full(count, c[task]) for c in (self._offsets, self._variances))
        if len(components) > 1 and self._options.adds_disagreement:
            mean = sum(w * normal.mean for w, normal in components)
            variance = sum((w * (normal.mean - mean) ** 2 for w, normal in components), variance)
        return MixturePredictive(self.unit, components, offset, variance)

    def predict(self, x: np.ndarray, task: int) -> MixturePredictive:
        source, correction = self._sources[task], self._corrections[task]
        mixture = self._mix_members(task, len(x), lambda member: member.predict(x, source))
        if not len(correction.centres):
            return mixture
        variance = mixture.extra_variance + correction.variance(x)
        return replace(mixture, offset=mixture.offset + correction.mean(x), extra_variance=variance)

    def cross_validate(self, task: int) -> MixturePredictive:
        y = self.runs[task].y
        if not self.counts[task]:
            return MixturePredictive(self.unit, [], y, y)  # all NaN
        mixture = self._mix_members(task, len(y), lambda member: member.cross_validate(task, y))
        nan_mask = np.where(np.isnan(y) | (self.counts[task] < 2), np.nan, 0)
        stated_noise = 0 if mixture.components else np.nan_to_num(self.runs[task].noise)
        variance = mixture.extra_variance + nan_mask + stated_noise
        return replace(mixture, offset=mixture.offset + nan_mask, extra_variance=variance)

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        total = np.full((len(x), len(other_x)), self._variances[task] * (task == other_task))
        if task == other_task:
            correction = self._corrections[task]
            total += correction.compute_root(x) @ correction.compute_root(other_x).T
        a, b = self._sources[task], self._sources[other_task]
        for weights, member in self.members:
            if weights[a] * weights[b]:
                total += np.sqrt(weights[a] * weights[b]) * member.covariance(x, a, other_x, b)
        return total + self._compute_disagreement(x, a).T @ self._compute_disagreement(other_x, b)

    def _compute_disagreement(self, x: np.ndarray, source: int) -> np.ndarray:
        """Return D (members, m), where D' D is the covariance between the members' means."""
        weights = np.array([task_weights[source] for task_weights, _ in self.members])
        means = np.zeros((len(weights), len(x)))
        if np.count_nonzero(weights) > 1 and self._options.adds_disagreement:
            means[weights != 0] = [member.mean(x, source) for _, member in self._active[source]]
        return np.sqrt(weights)[:, None] * (means - weights @ means)

    def sample(
        self, x: np.ndarray, task: int, size: int, random: np.random.Generator
    ) -> np.ndarray:
        """Return (size, m) draws. Each is from one member, which is chosen by its weight."""
        source, active, sd = self._sources[task], self._active[task], np.sqrt(self._variances[task])
        draws = self.mean(x, task) + sd * random.standard_normal((size, 1))
        if not active or not len(x):
            return draws
        root = self._corrections[task].compute_root(x)
        draws += random.standard_normal((size, root.shape[1])) @ root.T
        mean = self._predict_uncorrected(x, task) - self._offsets[task]
        choices = random.choice(len(active), size, p=[weight for weight, _ in active])
        for index, (_, member) in enumerate(active):
            if count := int(np.sum(choices == index)):
                normal = member.predict(x, source)
                root = compute_pivoted_root(member.compute_latent_covariance(x, source, x, source))
                z = normal.latent_mean + random.standard_normal((count, root.shape[1])) @ root.T
                draws[choices == index] += normal.warp.inverse(z) - mean
        return draws

    def noise_variance(self, task: int) -> float:
        """Return the mean over the runs of the stated noise variance, or else the learned one."""
        source = self._sources[task]
        learned = sum(w * member.compute_averages(source).noise for w, member in self._active[task])
        stated = self.runs[source].noise[self.runs[source].usable_rows]
        return float(np.mean(np.nan_to_num(stated, nan=learned))) if len(stated) else 0.0

    @cached_property
    def _lookaheads(self) -> dict[Member, Lookahead | FastLatent]:
        lookaheads: dict[Member, Lookahead | FastLatent] = {}
        for _, member in self.members:
            if isinstance(latent := member.latent, LatentPosterior):
                lookaheads[member] = Lookahead(latent, member.scaling.noise_fraction)
            else:
                assert isinstance(latent, FastLatent)
                lookaheads[member] = latent
        return lookaheads

    def _compute_decays(self, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (T,) remaining fractions of the Student factor, and of constant variances."""
        student_decays = [
            compute_student_factor(n + k) / compute_student_factor(n) if n and k else 1
            for n, k in zip(self.counts, added, strict=True)
        ]
        return np.array(student_decays), 1 / (1 + added / np.maximum(self.counts, 1))

    def future_variance(
        self, x: np.ndarray, task: int, added: np.ndarray, points: Points | None
    ) -> np.ndarray:
        """Return the (m,) variance after `added` (T,) runs, at `points` or else evenly spread."""
        source, (current, future) = self._sources[task], np.zeros((2, len(x)))
        for weight, member in self._active[task]:
            variance = weight * member.predict(x, source).variance
            current += variance
            if isinstance(lookahead := self._lookaheads[member], Lookahead) and points is not None:
                latent_variance = lookahead.variance(x, source, added, points)
                future += weight * member.predict(x, source, latent_variance).variance
            else:
                future += variance * lookahead.predict_decays(added)[0, source]
        # The disagreement is assumed to fall in proportion to the members' variances.
        disagreement = np.sum(self._compute_disagreement(x, source) ** 2, axis=0)
        future *= 1 + disagreement / np.maximum(current, 1e-300)
        extra_variance = self._variances[task] + self._corrections[task].variance(x)
        student_decays, extra_decays = self._compute_decays(added)
        return future * student_decays[source] + extra_variance * extra_decays[task]

    def future_mean_variance(self, task: int, added: np.ndarray, points: Points | None) -> float:
        source, active = self._sources[task], self._active[task]
        if active and points is not None:
            x, weights = active[0][1].probes
            return float(weights @ self.future_variance(x, task, added, points))
        variances = {member: w * member.compute_averages(source).variance for w, member in active}
        if len(active) > 1 and task not in self._disagreement_factors:
            x, weights = active[0][1].probes
            disagreement = np.sum(self._compute_disagreement(x, source) ** 2, axis=0) @ weights
            factor = 1 + disagreement / max(sum(variances.values()), 1e-300)
            self._disagreement_factors[task] = float(factor)
        future = self._disagreement_factors.get(task, 1.0) * sum(
            variance * self._lookaheads[member].predict_decays(added)[0, source]
            for member, variance in variances.items()
        )
        extra_variance = self._variances[task] + self._corrections[task].averages[1]
        student_decays, extra_decays = self._compute_decays(added)
        return float(future * student_decays[source] + extra_variance * extra_decays[task])

    def _integrate_members(self, task: int) -> float:
        return sum(w * member.integrate(self._sources[task])[0] for w, member in self._active[task])

    def integral_means(self, tasks: Sequence[int]) -> np.ndarray:
        """Return the integrals of only these `tasks`, since a warped task needs a quadrature."""
        means = [self._integrate_members(t) + self._corrections[t].averages[0] for t in tasks]
        return self._offsets[tasks] + means

    def integral_covariance(
        self, tasks: Sequence[int], added: np.ndarray, points: Points | None = None
    ) -> np.ndarray:
        sources = [self._sources[task] for task in tasks]
        student_decays, extra_decays = self._compute_decays(added)
        total = np.diag((self._variances * extra_decays)[tasks])
        mixture_means = [self._integrate_members(task) for task in tasks]
        for weights, member in self.members:
            if not weights[sources].any():
                continue
            if isinstance(lookahead := self._lookaheads[member], Lookahead) and points is not None:
                decays = lookahead.predict_integral_decays(points)
            else:
                decays = lookahead.predict_decays(added)[1]
            decays = (weights * decays * student_decays)[sources]
            integrals = [member.integrate(s) if weights[s] else (0, 0, 0) for s in sources]
            means, factors, quadrature_variances = np.transpose(integrals)
            roots = factors * np.sqrt(decays)
            offsets = (means - mixture_means) * np.sqrt(decays) * self._options.adds_disagreement
            total += np.outer(offsets, offsets)
            total += np.outer(roots, roots) * member.latent.integrals[1][np.ix_(sources, sources)]
            total += np.diag(weights[sources] * decays * quadrature_variances)
        return total
