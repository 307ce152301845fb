"""Seeded smooth functions on the unit cube, each with one irregularity typical of simulators.

A member's name, such as "kink 2", determines it. The dimension, the smooth base and whether the
irregularity is axis-aligned cycle with the member index; the rest is random.
"""

from collections.abc import Callable
from dataclasses import dataclass
from zlib import crc32

import numpy as np
from scipy.special import expit

from experiments.problems.formula import Formula, FormulaSimulator

_MEMBER_COUNT = 3  # of each family; the last is held out
_REFERENCE_POINTS = 4096


def _draw_waves(rng: np.random.Generator, dimension: int) -> Formula:
    frequencies = rng.normal(size=(dimension, 3)) * 3.5 / np.sqrt(dimension)
    phases = rng.uniform(0, 2 * np.pi, 3)
    return lambda x: np.cos(x @ frequencies + phases) @ [1.0, 0.6, 0.3]


def _draw_power_law(rng: np.random.Generator, dimension: int) -> Formula:
    offsets = rng.uniform(0.7, 2, dimension)
    powers = rng.uniform(-1.5, 2, (dimension, 2))
    return lambda x: np.exp(np.log(1 + x / offsets) @ powers) @ [1.0, 0.5]


def _draw_bowl(rng: np.random.Generator, dimension: int) -> Formula:
    centre = rng.random(dimension)
    axes = rng.normal(size=(dimension, dimension)) / np.sqrt(dimension)
    slope = rng.normal(size=dimension) / 4
    return lambda x: np.sum(((x - centre) @ axes) ** 2, axis=1) + x @ slope


def _draw_hills(rng: np.random.Generator, dimension: int) -> Formula:
    centres = rng.random((2, 1, dimension))
    widths = rng.uniform(0.3, 0.8, (2, 1, dimension)) * np.sqrt(dimension)
    return lambda x: [1.0, -0.6] @ (1 / (1 + np.sum(((x - centres) / widths) ** 2, axis=2)))


def _draw_saturation(rng: np.random.Generator, dimension: int) -> Formula:
    weights = rng.normal(size=(dimension, 2)) * 3 / np.sqrt(dimension)
    return lambda x: np.prod(0.3 + expit((x - 0.5) @ weights), axis=1)


@dataclass(frozen=True)
class FeatureSampler:
    """Draws the random parameters of an irregularity."""

    rng: np.random.Generator
    reference_points: np.ndarray  # random points, for scales and quantiles
    is_axis_aligned: bool

    def standardise(self, formula: Formula) -> Formula:
        values = formula(self.reference_points)
        mean, sd = values.mean(), values.std()
        return lambda x: (formula(x) - mean) / sd

    def draw_distance(self, low: float = 0.3, high: float = 0.7) -> Formula:
        """Return the signed distance in sds to a random plane at a quantile in [`low`, `high`]."""
        dimension = self.reference_points.shape[1]
        normal = self.rng.choice([-1, 1], dimension) * self.rng.uniform(0.3, 1, dimension)
        if self.is_axis_aligned:
            normal *= np.arange(dimension) == self.rng.integers(dimension)
        height = self.standardise(lambda x: x @ normal)
        level = np.quantile(height(self.reference_points), self.rng.uniform(low, high))
        return lambda x: height(x) - level

    def draw_amplitude(self, low: float, high: float) -> float:
        """Return a value with a magnitude in [`low`, `high`] and a random sign."""
        return float(self.rng.choice([-1, 1]) * self.rng.uniform(low, high))


def _add_kink(base: Formula, sampler: FeatureSampler) -> Formula:
    distance, slope = sampler.draw_distance(), sampler.draw_amplitude(1, 3)
    return lambda x: base(x) + slope * np.maximum(distance(x), 0)


def _add_jump(base: Formula, sampler: FeatureSampler) -> Formula:
    distance, step = sampler.draw_distance(), sampler.draw_amplitude(0.7, 2)
    return lambda x: base(x) + step * (distance(x) > 0)


def _add_ridge(base: Formula, sampler: FeatureSampler) -> Formula:
    """Add a resonance peak."""
    distance, height, width = (
        sampler.draw_distance(),
        sampler.draw_amplitude(1.5, 3),
        sampler.rng.uniform(0.15, 0.35),
    )
    return lambda x: base(x) + height / (1 + (distance(x) / width) ** 2)


def _add_ceiling(base: Formula, sampler: FeatureSampler) -> Formula:
    """Clip from above. The edge is a curved contour, only roughly parallel to the drawn plane."""
    distance = sampler.draw_distance()
    unclipped = sampler.standardise(lambda x: base(x) + distance(x))
    limit = np.quantile(unclipped(sampler.reference_points), sampler.rng.uniform(0.55, 0.8))
    return lambda x: np.minimum(unclipped(x), limit)


def _add_runaway(base: Formula, sampler: FeatureSampler) -> Formula:
    """Add exponential growth, which exceeds the base's sd in the last 3 to 8% of the cube."""
    distance = sampler.draw_distance(0.92, 0.97)
    rate = np.log(sampler.rng.uniform(8, 30)) / np.quantile(
        distance(sampler.reference_points), 0.999
    )
    return lambda x: base(x) + np.exp(rate * distance(x))


def _add_remeshing(base: Formula, sampler: FeatureSampler) -> Formula:
    """Add mesh noise: a new offset wherever one of three lengths needs another element."""
    lengths = [sampler.draw_distance() for _ in range(3)]
    elements = sampler.rng.uniform(2, 8, 3)  # for each sd of a length
    offsets = sampler.rng.normal(size=(64,) * 3) * sampler.rng.uniform(0.01, 0.05)

    def evaluate_remeshed(x: np.ndarray) -> np.ndarray:
        counts = np.floor(elements[:, None] * [length(x) for length in lengths]).astype(int)
        return base(x) + offsets[tuple(counts % len(offsets))]

    return evaluate_remeshed


BASES = (_draw_waves, _draw_power_law, _draw_bowl, _draw_hills, _draw_saturation)
IRREGULARITIES: dict[str, Callable[[Formula, FeatureSampler], Formula]] = {
    "kink": _add_kink,
    "jump": _add_jump,
    "ridge": _add_ridge,
    "ceiling": _add_ceiling,
    "runaway": _add_runaway,
    "remeshing": _add_remeshing,
}
NAMES = tuple(
    f"{kind} {member}" for kind in IRREGULARITIES for member in range(1, _MEMBER_COUNT + 1)
)
HELD_OUT = NAMES[_MEMBER_COUNT - 1 :: _MEMBER_COUNT]


def build_simulator(name: str) -> FormulaSimulator:
    """Return the family member `name`, which need not be in `NAMES`."""
    kind, member = name.split()
    family_index, member_index = list(IRREGULARITIES).index(kind), int(member) - 1
    dimension = 2 + (family_index + 2 * member_index) % 5
    rng = np.random.default_rng(crc32(name.encode()))
    reference = rng.random((_REFERENCE_POINTS, dimension))
    sampler = FeatureSampler(rng, reference, is_axis_aligned=(family_index + member_index) % 3 == 1)
    base = sampler.standardise(
        BASES[(2 * family_index + member_index) % len(BASES)](rng, dimension)
    )
    return FormulaSimulator([IRREGULARITIES[kind](base, sampler)], [(0, 1)] * dimension)
