"""Transforms points on the unit cube to the coordinates in which a simulator is smooth.

A simulator is smooth in its physical inputs, and so on the cube it is steep wherever they have
tails. Each input gets a coordinate of about zero mean and unit variance, on one of these scales:

    uniform    linear in x; also for a log-uniform input, an integer or a category
    normal     the normal score of x: for a normal, log-normal or heavy-tailed input
    physical   linear in the input's own value
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr, ndtri

from redouble.gp.ensemble import constants
from redouble.gp.tracing import Tracer

HALF_WIDTH = math.sqrt(3)  # of a uniform coordinate, which then has variance 1
_MAX_SUPPORT_SDS = 7.0  # of a bounded input; it defines the physical scale of saved models
_EPSILON = 2.0**-53
_NODE_COUNT = 512  # of the quadrature rule for one input
_NODES_PER_PANEL = 8
_MAX_SCORE = 8.0


@cache
def _build_uniform_rule() -> tuple[np.ndarray, np.ndarray]:
    panels = _NODE_COUNT // _NODES_PER_PANEL
    nodes, weights = legendre.leggauss(_NODES_PER_PANEL)
    x = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return x.ravel(), np.tile(weights / (2 * panels), panels)


@cache
def _build_normal_rule() -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-_MAX_SCORE, _MAX_SCORE, _NODE_COUNT)
    density = np.exp(-0.5 * scores**2)
    return ndtr(scores), density / density.sum()


def _choose_scale(distribution: Any) -> str:
    x = ndtr(np.linspace(-3.7, 3.7, 15))
    physical = np.asarray(distribution.ppf(x), dtype=float)
    shifted = physical - distribution.support()[0]
    for scale, linear in (("uniform", x), ("normal", ndtri(x))):
        for values in (physical, *(np.log(v) for v in (physical, shifted) if 0 < v[0] < np.inf)):
            span = np.ptp(values)
            if not span > 0 or np.corrcoef((values - values[0]) / span, linear)[0, 1] > 1 - 1e-12:
                return scale
    is_light_tailed = np.ptp(physical) < constants.HEAVY_TAIL_RATIO * (physical[9] - physical[5])
    return "physical" if is_light_tailed or np.isfinite(distribution.support()).all() else "normal"


@dataclass(frozen=True)
class Axis:
    """One input. `cells` counts the values of an integer or a category, and is otherwise 0."""

    scale: str = "uniform"
    distribution: Any = None
    cells: int = 0
    is_categorical: bool = False

    @cached_property
    def _standardisation(self) -> tuple[float, float, bool]:
        """The centre and unit of a physical scale, and whether its ends are at +-HALF_WIDTH."""
        x, weights = _build_normal_rule()
        values = self.distribution.ppf(x)
        low, high = self.distribution.support()
        mean = weights @ values
        span = np.ptp(values)
        sd = span * math.sqrt(weights @ ((values - mean) / span) ** 2)
        if high - low < _MAX_SUPPORT_SDS * sd:
            return (low + high) / 2, (high - low) / (2 * HALF_WIDTH), True
        return mean, sd, False

    @property
    def is_bounded(self) -> bool:
        return self.scale == "uniform" or (self.scale == "physical" and self._standardisation[2])

    @property
    def has_ends(self) -> bool:
        if self.scale == "physical":
            return bool(np.isfinite(self.distribution.support()).all())
        return self.scale == "uniform" and not self.is_categorical

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinates of `x`. Beyond [0, 1], a bounded input is extended linearly."""
        if self.cells:
            cell = np.floor(x * self.cells) - (x == 1)
            x = (cell + 0.5) / self.cells
        if self.scale == "uniform":
            return (2 * x - 1) * HALF_WIDTH
        inside = np.clip(x, _EPSILON, 1 - _EPSILON)
        if self.scale == "normal":
            return ndtri(inside)
        centre, unit, _ = self._standardisation
        low, high = self.distribution.support()
        values = self.distribution.ppf(inside)
        if np.isfinite(high - low):
            values = np.where((x < 0) | (x > 1), low + x * (high - low), values)
        return (values - centre) / unit

    def differentiate(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `transform` at `x`."""
        if self.scale == "uniform":
            return np.full_like(x, 0 if self.cells else 2 * HALF_WIDTH)
        inside = np.clip(x, _EPSILON, 1 - _EPSILON)
        if self.scale == "normal":
            return math.sqrt(2 * math.pi) * np.exp(0.5 * ndtri(inside) ** 2)
        density = self.distribution.pdf(self.distribution.ppf(inside))
        return 1 / np.maximum(density * self._standardisation[1], _EPSILON)

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, as coordinates, and weights of a quadrature over this input's distribution."""
        if 0 < self.cells <= 4 * _NODE_COUNT:
            x, weights = (np.arange(self.cells) + 0.5) / self.cells, np.ones(self.cells)
        else:
            x, weights = _build_uniform_rule() if self.scale == "uniform" else _build_normal_rule()
        return self.transform(x), weights / weights.sum()

    @cached_property
    def recurrence(self) -> np.ndarray:
        """(a_k, b_k) of the orthonormal polynomials: b_k p_(k+1) = (t - a_k) p_k - b_(k-1) p_(k-1).

        There is a row for each degree that a polynomial term may have in this input.
        """
        max_degree = constants.MAX_DEGREE if self.is_bounded else constants.MAX_UNBOUNDED_DEGREE
        if self.cells:
            max_degree = 0 if self.is_categorical else min(max_degree, self.cells - 1)
        t, weights = self.rule
        rows = np.empty((max_degree, 2))
        previous, current, b = np.zeros_like(t), np.ones_like(t), 0.0
        for degree in range(max_degree):
            a = weights @ (t * current**2)
            unnormalised = (t - a) * current - b * previous
            b = math.sqrt(weights @ unnormalised**2)
            rows[degree] = a, b
            previous, current = current, unnormalised / b
        return rows

    def list_polynomials(self, t: np.ndarray, degree: int) -> list[np.ndarray]:
        """Return the (m,) values at `t` of each orthonormal polynomial up to `degree`."""
        values: list[Any] = [0.0, np.ones_like(t)]
        previous_b = 0.0
        for a, b in self.recurrence[:degree]:
            values.append(((t - a) * values[-1] - previous_b * values[-2]) / b)
            previous_b = b
        return values[1:]

    def evaluate_polynomials(
        self, t: np.ndarray, degree: int, *, derivative: bool = False
    ) -> np.ndarray:
        """Return `list_polynomials`, or their derivatives, as a (degree + 1, m) array."""
        values = self.list_polynomials(t, degree)
        if not derivative:
            return np.array(values)
        derivatives: list[Any] = [0.0, np.zeros_like(t)]
        previous_b = 0.0
        for value, (a, b) in zip(values, self.recurrence[:degree], strict=False):
            numerator = value + (t - a) * derivatives[-1] - previous_b * derivatives[-2]
            derivatives.append(numerator / b)
            previous_b = b
        return np.array(derivatives[1:])


_STANDARD_MARGINALS = {scale: Axis(scale) for scale in ("uniform", "normal")}


@dataclass(frozen=True)
class Domain:
    """All the inputs of a model."""

    marginals: tuple[Axis, ...]

    @classmethod
    def build(
        cls,
        dimension: int,
        distributions: Sequence[Any] | None = None,
        integers: Mapping[int, int] | None = None,
        categories: Mapping[int, int] | None = None,
        scales: Sequence[str] | None = None,
    ) -> Domain:
        """Build a domain with a saved model's `scales`, or else with those of `distributions`."""
        integers, categories, marginals = integers or {}, categories or {}, []
        for axis in range(dimension):
            if axis in integers or axis in categories:
                cells = integers.get(axis) or categories[axis]
                marginals.append(Axis(cells=cells, is_categorical=axis in categories))
            elif distributions is None:
                marginals.append(_STANDARD_MARGINALS["uniform"])
            else:
                scale = _choose_scale(distributions[axis]) if scales is None else scales[axis]
                marginals.append(_STANDARD_MARGINALS.get(scale) or Axis(scale, distributions[axis]))
        return cls(tuple(marginals))

    def __len__(self) -> int:
        return len(self.marginals)

    @property
    def scales(self) -> list[str]:
        return [marginal.scale for marginal in self.marginals]

    @cached_property
    def with_parent(self) -> Domain:
        """The domain with one more coordinate, for a parent task's standardised prediction."""
        return Domain((*self.marginals, _STANDARD_MARGINALS["normal"]))

    @cached_property
    def is_bounded(self) -> np.ndarray:
        return np.array([marginal.is_bounded for marginal in self.marginals])

    @cached_property
    def distance_caps(self) -> np.ndarray:
        """The squared distance between any two values of a category; infinite for other inputs."""
        caps = (12 / axis.cells**2 if axis.is_categorical else np.inf for axis in self.marginals)
        return np.fromiter(caps, float)

    @cached_property
    def warp_masks(self) -> np.ndarray:
        """The (2, d) indicators of the inputs whose warp may have a bend, and a growth."""
        is_ordered = np.array([not marginal.is_categorical for marginal in self.marginals])
        return np.array([self.is_bounded & is_ordered, is_ordered], dtype=float)

    @cached_property
    def max_degrees(self) -> np.ndarray:
        """The (d,) highest degree that a polynomial term may have in each input."""
        return np.array([len(marginal.recurrence) for marginal in self.marginals])

    @cached_property
    def _nonuniform_axes(self) -> list[int]:
        uniform = _STANDARD_MARGINALS["uniform"]
        return [axis for axis, marginal in enumerate(self.marginals) if marginal is not uniform]

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return the (m, d) coordinates of the unit points `x` (m, d)."""
        if isinstance(x, Tracer):
            return x.record_coordinates(self)
        t = (2 * x - 1) * HALF_WIDTH
        for axis in self._nonuniform_axes:
            t[:, axis] = self.marginals[axis].transform(x[:, axis])
        return t

    def differentiate(self, x: np.ndarray) -> np.ndarray:
        """Return the (m, d) derivative of each coordinate by its own input."""
        pairs = zip(self.marginals, x.T, strict=True)
        return np.column_stack([marginal.differentiate(column) for marginal, column in pairs])
