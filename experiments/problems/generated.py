"""Seeded random simulators: a smooth base with up to two irregular features.

The seed decides everything about a case, including its runs. docs/benchmarks/guarantees.md lists
the traits and how often each is drawn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

from experiments.problems.families import BASES, IRREGULARITIES, FeatureSampler
from experiments.problems.formula import Formula
from redouble import Inputs, SobolDesign

_REFERENCE_POINTS = 4096
_MAX_DIMENSION, _MAX_ACTIVE_INPUTS = 20, 8
_MAX_NORMAL_SCORE = 4  # beyond which the power-law base has a pole
_RUN_COUNTS = (32, 64, 128)
_CHEAP_RUN_COUNT = 128
_CURVE_TIMES = np.linspace(0, 1, 16)
_FEATURE_COUNT_PROBABILITIES = (0.15, 0.65, 0.2)
_BOUNDARY_PROBABILITIES = {"straight": 0.5, "wavy": 0.35, "scattered": 0.15}
_TRAIT_PROBABILITIES = {
    "discrete inputs": 0.15,
    "normal inputs": 0.15,
    "noise": 0.12,
    "curve": 0.06,
    "cheap task": 0.15,
    "offset": 0.25,
    "extreme scale": 0.15,
}


@dataclass(frozen=True)
class BoundarySampler(FeatureSampler):
    """A sampler whose boundaries may also be wavy, or scattered into many patches."""

    boundary: str = "straight"

    def draw_distance(self, low: float = 0.1, high: float = 0.9) -> Formula:
        plane, dimension = super().draw_distance(), self.reference_points.shape[1]
        amplitude, frequency = {"straight": (0, 0), "wavy": (0.6, 7), "scattered": (4, 25)}[
            self.boundary
        ]
        frequencies = self.rng.normal(size=(dimension, 2)) * frequency / np.sqrt(dimension)
        phases = self.rng.uniform(0, 2 * np.pi, 2)
        height = self.standardise(
            lambda x: plane(x) + amplitude * np.sin(x @ frequencies + phases).mean(axis=1)
        )
        level = np.quantile(height(self.reference_points), self.rng.uniform(low, high))
        return lambda x: height(x) - level


def _draw_base(sampler: FeatureSampler) -> Formula:
    base = BASES[sampler.rng.integers(len(BASES))]
    return sampler.standardise(base(sampler.rng, sampler.reference_points.shape[1]))


def _add_regime(base: Formula, sampler: FeatureSampler) -> Formula:
    """Switch to another smooth function beyond a boundary, with its own level and amplitude."""
    distance, regime = sampler.draw_distance(), _draw_base(sampler)
    level = sampler.rng.choice([-1, 1]) * 10 ** sampler.rng.uniform(0, 2)
    amplitude = 10 ** sampler.rng.uniform(-1, 0.5)
    return lambda x: np.where(distance(x) > 0, level + amplitude * regime(x), base(x))


def _add_constant(
    base: Formula, sampler: FeatureSampler, log_range: tuple[float, float] = (-0.5, 0.7)
) -> Formula:
    distance = sampler.draw_distance(0.4, 0.95)
    value = sampler.rng.choice([-1, 1]) * 10 ** sampler.rng.uniform(*log_range)
    return lambda x: np.where(distance(x) > 0, value, base(x))


def _add_heavy_tail(base: Formula, sampler: FeatureSampler) -> Formula:
    rate, standard = sampler.rng.uniform(0.7, 2), sampler.standardise(base)
    return lambda x: np.exp(rate * standard(x).clip(max=4))


def _add_capped_runaway(base: Formula, sampler: FeatureSampler) -> Formula:
    """Add exponential growth towards a corner, which saturates before the corner."""
    distance = sampler.draw_distance(0.8, 0.95)
    cap = sampler.rng.uniform(1.5, 3)
    rate = cap / (
        np.quantile(distance(sampler.reference_points), sampler.rng.uniform(0.96, 0.99)) or 1
    )
    return lambda x: base(x) + np.exp(np.minimum(rate * distance(x), cap))


_FEATURES: dict[str, Callable[[Formula, FeatureSampler], Formula]] = {
    **IRREGULARITIES,
    "regime": _add_regime,
    "constant": _add_constant,
    "sentinel": partial(_add_constant, log_range=(1, 4)),
    "heavy tail": _add_heavy_tail,
    "capped runaway": _add_capped_runaway,
}


@dataclass
class GeneratedCase:
    """One simulator, with runs to fit it to. Points are (m, d) on the unit cube."""

    seed: int
    traits: list[str] = field(init=False)
    inputs: Inputs = field(init=False)
    run_counts: dict[str, int] = field(init=False)  # by task, the fine one last
    noise_sd: float = field(init=False)

    def __post_init__(self) -> None:
        rng = np.random.default_rng([self.seed, 0])
        self.traits = [name for name, p in _TRAIT_PROBABILITIES.items() if rng.random() < p]
        dimension = int((_MAX_DIMENSION + 1) ** rng.random() ** 0.75)
        self.inputs = self._draw_inputs(dimension, rng)
        self._active = rng.permutation(dimension)[: rng.integers(4, _MAX_ACTIVE_INPUTS + 1)]
        reference = self._compute_arguments(rng.random((_REFERENCE_POINTS, dimension)))
        boundary = str(
            rng.choice(list(_BOUNDARY_PROBABILITIES), p=list(_BOUNDARY_PROBABILITIES.values()))
        )
        sampler = BoundarySampler(rng, reference, rng.random() < 0.25, boundary)
        smooth, self._bias, self._rate = (_draw_base(sampler) for _ in range(3))
        self._formula = smooth
        count = rng.choice(len(_FEATURE_COUNT_PROBABILITIES), p=_FEATURE_COUNT_PROBABILITIES)
        features = rng.choice(list(_FEATURES), count, replace=False).tolist()
        for name in features:
            self._formula = _FEATURES[name](self._formula, sampler)
        self.traits += [*features, boundary] if features else ["smooth"]
        self._cheap_formula = self._formula if rng.random() < 0.6 else smooth
        self._bias_size = 10 ** rng.uniform(-1.3, 0)
        self._offset = 10 ** rng.uniform(1, 6) * ("offset" in self.traits)
        self._scale = 10 ** (rng.uniform(-30, 30) * ("extreme scale" in self.traits))
        self.noise_sd = self._scale * 10 ** rng.uniform(-2, -0.4) * ("noise" in self.traits)
        self.run_counts = {"fine": int(rng.choice(_RUN_COUNTS))}
        if "cheap task" in self.traits:
            self.run_counts = {"coarse": _CHEAP_RUN_COUNT, "fine": self.run_counts["fine"] // 2}

    def _draw_inputs(self, dimension: int, rng: np.random.Generator) -> Inputs:
        marginal: Any = stats.norm() if "normal inputs" in self.traits else (0, 1)
        marginals = [marginal] * dimension
        if "discrete inputs" in self.traits:  # the first input stays continuous
            labels = list("abcde"[: rng.integers(2, 6)])
            discrete = [range(rng.integers(3, 12)), labels]
            marginals[1:3] = [discrete[index] for index in rng.permutation(2)[: dimension - 1]]
        return Inputs({f"x{index}": marginal for index, marginal in enumerate(marginals)})

    def _compute_arguments(self, u: np.ndarray) -> np.ndarray:
        """Return the active inputs, each with about the mean and the sd of a uniform one."""
        arguments = self.inputs.to_unit(self.inputs.from_unit(u))
        for index in np.flatnonzero(np.isinf(self.inputs.bounds).any(axis=1)):
            scores = ndtri(u[:, index]).clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
            arguments[:, index] = 0.5 + scores / np.sqrt(12)
        return arguments[:, self._active]

    def evaluate(self, u: np.ndarray, task: str = "fine") -> np.ndarray:
        """Return the (m, p) outputs without noise. p is 1 unless the output is a curve."""
        x = self._compute_arguments(u)
        y = self._formula(x)
        if task == "coarse":
            y = 0.85 * self._cheap_formula(x) + self._bias_size * self._bias(x)
        y = y[:, None]
        if "curve" in self.traits:
            phases = (5 + self._rate(x)[:, None]) * _CURVE_TIMES
            y = y * np.exp(-_CURVE_TIMES) + np.sin(phases)
        return self._scale * (self._offset + y)

    def add_noise(self, y: np.ndarray, stream: int) -> np.ndarray:
        return y + self.noise_sd * np.random.default_rng([self.seed, 1, stream]).normal(
            size=y.shape
        )

    @cached_property
    def runs(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each task's (n, d) points and (n, p) outputs."""
        design = SobolDesign(len(self.inputs), len(self.run_counts), seed=self.seed)
        runs = {}
        for index, (task, count) in enumerate(self.run_counts.items()):
            u = design.points(index, 0, count)
            runs[task] = u, self.add_noise(self.evaluate(u, task), 1 + index)
        return runs

    @property
    def output_names(self) -> list[str]:
        is_curve = "curve" in self.traits
        return [f"y[{time:.3g}]" for time in _CURVE_TIMES] if is_curve else ["y"]
