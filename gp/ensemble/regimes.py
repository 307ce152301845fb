"""An output with two regimes: a model of each, and a gate that chooses between them.

Every result follows from one predictive distribution. With the probability q(x) that the gate
gives, the output is the second model's. Otherwise it is the first model's, clipped at the nearest
value of the second regime. docs/methods/regimes.md has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.special import ndtr

from redouble.gp.ensemble import quadrature
from redouble.gp.ensemble.boundary import PSEUDO_RUNS
from redouble.gp.ensemble.gate import Gate, blend, compute_weight
from redouble.gp.ensemble.mixture import OutputModel, Points, Predictive
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.linalg import compute_pivoted_root, map_chunks
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.transforms import CLIP_SCORE, compute_clip_factor

_BOUNDARY_RATE = 0.7  # the uncertain band narrows as this power of the run count
_PROBE_COUNT = 512
_MIN_NODES, _MAX_NODES, _NODES_PER_RUN, _REPLICATES = 2**13, 2**16, 64, 8

type AnyModel = OutputModel | RegimeModel
type Range = tuple[float, float]

UNBOUNDED: Range = (-np.inf, np.inf)


def get_first_range(second_range: Range | None) -> Range:
    """Return the values to which the first regime is clipped, given those of the second."""
    low, high = second_range or UNBOUNDED
    if np.isfinite(low) == np.isfinite(high):
        return UNBOUNDED
    return (-np.inf, low) if np.isfinite(low) else (high, np.inf)


@dataclass(frozen=True)
class RegimeComponent:
    """One regime's prediction at m points, in the user's units."""

    predictive: Predictive
    limits: Range
    probability: np.ndarray  # (m,)

    @cached_property
    def mean(self) -> np.ndarray:
        return np.clip(self.predictive.mean, *self.limits)

    def quantile(self, score: float) -> np.ndarray:
        return np.clip(self.predictive.quantile(score), *self.limits)

    @cached_property
    def clip_factor(self) -> np.ndarray | float:
        """The factor by which clipping narrows the distribution."""
        if self.limits == UNBOUNDED:
            return 1.0
        ends = self.predictive.quantile(-CLIP_SCORE), self.predictive.quantile(CLIP_SCORE)
        return compute_clip_factor(ends, *self.limits)

    @cached_property
    def weight(self) -> np.ndarray:
        return compute_weight(self.probability)

    def apply_weight(self, values: np.ndarray) -> np.ndarray:
        """Return `weight` * `values`, which is 0 where the weight is 0, even for NaN values."""
        with np.errstate(invalid="ignore"):
            return np.where(self.weight == 0, 0, self.weight * values)


@dataclass(frozen=True)
class RegimePredictive:
    """A `Predictive`. The components' probabilities add up to 1."""

    components: Sequence[RegimeComponent]

    @cached_property
    def mean(self) -> np.ndarray:
        return reduce(np.add, [regime.apply_weight(regime.mean) for regime in self.components])

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            terms = [
                regime.apply_weight(
                    regime.clip_factor**2 * regime.predictive.variance
                    + (regime.mean - self.mean) ** 2
                )
                for regime in self.components
            ]
        return reduce(np.add, terms)

    def quantile(self, score: float) -> np.ndarray:
        """Return the outermost quantile of the regimes that are more probable than the tail."""
        side, tail = np.where(score < 0, -1.0, 1.0), ndtr(-abs(score))
        ends = [
            np.where(regime.probability < tail, -np.inf, side * regime.quantile(score))
            for regime in self.components
        ]
        return side * reduce(np.maximum, ends)


class RegimeModel:
    """Mirrors `OutputModel`. `ranges` are each task's range of values in the second regime."""

    def __init__(
        self,
        runs: Sequence[Runs],
        ranges: Sequence[Range | None],
        models: Sequence[AnyModel],
        gate: Gate,
    ) -> None:
        self.runs, self.models, self.gate = runs, models, gate
        self.unit: float = models[0].unit
        self.counts = np.array([len(task_runs.usable_rows) for task_runs in runs])
        self._limits = [(get_first_range(value_range), UNBOUNDED) for value_range in ranges]
        self._node_values: dict[int, tuple[np.ndarray, list[np.ndarray]]] = {}
        self._integrals: dict[int, tuple[float, np.ndarray]] = {}
        self._mean_variances: dict[int, np.ndarray] = {}

    def get_limits(self, task: int) -> list[Range]:
        """Return each regime's clipping limits, in the user's units."""
        limits = (self.unit * np.array(self._limits[task])).tolist()
        return [(min(ends), max(ends)) for ends in limits]

    def _predict_means(self, x: np.ndarray, task: int) -> list[np.ndarray]:
        """Return each regime's clipped (m,) mean."""
        pairs = zip(self.models, self._limits[task], strict=True)
        return [np.clip(model.mean(x, task), *limits) for model, limits in pairs]

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        return map_chunks(
            lambda x: blend(self.gate.predict_weight(x, task), *self._predict_means(x, task)), x
        )

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        def compute_gradient(x: np.ndarray) -> np.ndarray:
            first, second = self._predict_means(x, task)
            gradients = [model.gradient(x, task) for model in self.models]
            gradients[0] *= ~np.isin(first, self._limits[task][0])[:, None]  # 0 where clipped
            return self.gate.blend_gradients(x, task, second - first, gradients)

        return map_chunks(compute_gradient, x)

    def predict(self, x: np.ndarray, task: int) -> RegimePredictive:
        probability = self.gate.predict_probability(x, task)
        parts = zip(self.models, self.get_limits(task), (1 - probability, probability), strict=True)
        return RegimePredictive(
            [RegimeComponent(model.predict(x, task), limits, p) for model, limits, p in parts]
        )

    def cross_validate(self, task: int) -> RegimePredictive:
        """Cross-validate each regime's model on its own runs, and predict the other runs."""
        runs, components = self.runs[task], []
        q = np.where(np.isnan(runs.y), np.nan, self.gate.predict_leave_one_out(task))
        parts = zip(self.models, self.get_limits(task), (1 - q, q), strict=True)
        for model, limits, probability in parts:
            is_held_out = ~np.isnan(model.runs[task].y)
            is_held_out &= model.counts[task] > 1  # a single run has no others to be predicted from
            components += [
                RegimeComponent(model.cross_validate(task), limits, probability * is_held_out),
                RegimeComponent(model.predict(runs.x, task), limits, probability * ~is_held_out),
            ]
        return RegimePredictive(components)

    def _compute_factors(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (3, m) factors on the errors of each regime's model, and the gate's sd."""
        first, second = self.predict(x, task).components
        gap = second.mean / self.unit - first.mean / self.unit
        factors = (np.sqrt(regime.weight) * regime.clip_factor for regime in (first, second))
        return np.array([*factors, np.sqrt(first.weight * second.weight) * gap])

    def _compute_covariances(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        """Return the (3, m, other m) parts of the covariance: each regime's, and the gate's."""
        parts = [model.covariance(x, task, other_x, other_task) for model in self.models]
        parts.append(np.zeros_like(parts[0]))
        if self.gate.is_active(task) and self.gate.is_active(other_task):
            correlation = self.gate.boundary.compute_correlation(x, task, other_x, other_task)
            parts[2] = np.arcsin(correlation) * 2 / np.pi  # that of two normal variables' signs
        factors = self._compute_factors(x, task)
        is_same = x is other_x and task == other_task
        other_factors = factors if is_same else self._compute_factors(other_x, other_task)
        return factors[:, :, None] * np.array(parts) * other_factors[:, None]

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray:
        return self._compute_covariances(x, task, other_x, other_task).sum(axis=0)

    def sample(
        self, x: np.ndarray, task: int, size: int, random: np.random.Generator
    ) -> np.ndarray:
        first, second = (model.sample(x, task, size, random) for model in self.models)
        first = np.clip(first, *self._limits[task][0])
        if not (self.gate.is_active(task) and len(x)):
            return first
        root = compute_pivoted_root(self.gate.boundary.compute_correlation(x, task, x, task))
        uniforms = ndtr(random.standard_normal((size, root.shape[1])) @ root.T)
        return np.where(uniforms < self.gate.predict_weight(x, task), second, first)

    def _get_run_fractions(self, task: int) -> np.ndarray:
        counts = np.array([model.counts[task] for model in self.models])
        return counts / counts.sum() if counts.any() else np.array([1.0, 0.0])

    def noise_variance(self, task: int) -> float:
        variances = [model.noise_variance(task) for model in self.models]
        return float(self._get_run_fractions(task) @ variances)

    def _split_added(self, added: np.ndarray) -> np.ndarray:
        """Return how many of the (T,) added runs each regime can expect, (2, T)."""
        fractions = np.transpose([self._get_run_fractions(task) for task in range(len(added))])
        return np.ceil(fractions * added).astype(int)

    def _compute_gate_decay(self, task: int, added: np.ndarray) -> float:
        """Return the fraction of the uncertain band that remains after `added` runs.

        The tasks may or may not share a boundary, so other tasks' runs count half, in logarithms.
        """
        is_active = np.array([self.gate.is_active(index) for index in range(len(added))])
        pooled = 1 + is_active @ added / max(is_active @ self.counts, 1)
        growth = 1 + added[task] / max(self.counts[task], 1)
        return float(np.sqrt(growth * pooled) ** -_BOUNDARY_RATE)

    def _compute_decays(self, task: int, added: np.ndarray, *, of_integral: bool) -> np.ndarray:
        """Return the (3,) fraction of each part of a variance that remains after `added` runs."""

        def compute_variance(model: AnyModel, added: np.ndarray) -> float:
            if of_integral:
                return float(model.integral_covariance([task], added)[0, 0])
            return model.future_mean_variance(task, added, None)

        if not added.any():
            return np.ones(3)
        decays = [
            compute_variance(model, counts) / max(compute_variance(model, 0 * counts), 1e-300)
            for model, counts in zip(self.models, self._split_added(added), strict=True)
        ]
        return np.array([*decays, self._compute_gate_decay(task, added) ** (1 + of_integral)])

    def future_variance(
        self, x: np.ndarray, task: int, added: np.ndarray, points: Points | None
    ) -> np.ndarray:
        regime_counts = self._split_added(added) if points is None else [added, added]
        pairs = zip(self.models, regime_counts, strict=True)
        variances = [model.future_variance(x, task, counts, points) for model, counts in pairs]
        variances.append(np.full(len(x), self._compute_gate_decay(task, added)))
        return np.sum(self._compute_factors(x, task) ** 2 * variances, axis=0)

    def future_mean_variance(self, task: int, added: np.ndarray, points: Points | None) -> float:
        if task not in self._mean_variances:
            x = sample_sobol_points(len(self.runs[task].inputs), _PROBE_COUNT)
            variances = [model.future_variance(x, task, 0 * added, None) for model in self.models]
            averages = np.mean(self._compute_factors(x, task)[:2] ** 2 * variances, axis=1)
            self._mean_variances[task] = np.append(averages, self._measure_band(task)[0])
        decays = self._compute_decays(task, added, of_integral=False)
        return float(self._mean_variances[task] @ decays)

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        count = np.clip(_NODES_PER_RUN * self.counts.max(), _MIN_NODES, _MAX_NODES)
        return quadrature.sample_nodes(self.runs[0].inputs, 1 << int(count - 1).bit_length())

    def _evaluate_nodes(self, task: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the second regime's (m,) weight and each regime's (m,) mean at `_nodes`."""
        if task not in self._node_values:
            x = self._nodes[0]
            weight = self.gate.predict_weight(x, task)
            self._node_values[task] = weight, self._predict_means(x, task)
        return self._node_values[task]

    def _measure_band(self, task: int) -> tuple[float, float]:
        """Return the gate's mean variance, and the mean squared gap across its uncertain band."""
        weight, (first, second) = self._evaluate_nodes(task)
        uncertainty = self._nodes[1] * weight * (1 - weight)
        total = float(uncertainty @ (second - first) ** 2)
        return total / len(weight), total / max(uncertainty.sum(), 1e-300)

    def _compute_integral(self, task: int) -> tuple[float, np.ndarray]:
        """Return the mean, and the (3,) variances from each regime's model and from the gate."""
        if task not in self._integrals:
            weight, (first, second) = self._evaluate_nodes(task)
            values, node_weights = blend(weight, first, second), self._nodes[1]
            centre = np.median(values)
            blocks = ((values - centre) * node_weights).reshape(_REPLICATES, -1).mean(axis=1)
            x = sample_sobol_points(len(self.runs[task].inputs), _PROBE_COUNT)
            count = max(self.counts[task], 1)
            covariances = self._compute_covariances(x, task, x, task)
            pointwise = np.einsum("kii->k", covariances) / _PROBE_COUNT
            variances = np.maximum(covariances.mean(axis=(1, 2)) - pointwise / _PROBE_COUNT, 0)
            variances += pointwise / max(_PROBE_COUNT, 4 * count)
            band_variance, square_gap = self._measure_band(task)
            band_variance = max(band_variance, square_gap * self.gate.compute_brier_score(task))
            variances[2] = (band_variance + PSEUDO_RUNS * square_gap / count) / count
            variances[2] += blocks.var(ddof=1) / _REPLICATES
            self._integrals[task] = float(centre + blocks.mean()), variances
        return self._integrals[task]

    def integral_means(self, tasks: Sequence[int]) -> np.ndarray:
        return np.array([self._compute_integral(task)[0] for task in tasks])

    def integral_covariance(
        self, tasks: Sequence[int], added: np.ndarray, points: Points | None = None
    ) -> np.ndarray:
        """Return a diagonal matrix: different tasks' errors are assumed to be independent."""
        decays = {task: self._compute_decays(task, added, of_integral=True) for task in tasks}
        return np.diag([self._compute_integral(task)[1] @ decays[task] for task in tasks])

    def find_outliers(self, task: int) -> np.ndarray:
        return np.union1d(*(model.find_outliers(task) for model in self.models))
