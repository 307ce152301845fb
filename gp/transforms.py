"""Monotone maps between an output y and the value z that a process models. All can be traced.

They compose as predictions: the `base` of a `TransformedPrediction` may itself be transformed.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
from scipy.special import ndtr

from redouble.gp.results import Prediction

type Columns = np.ndarray | slice | int

TINY = 1e-150  # keeps a power's 0 / 0 at its limit, the logarithm
CLIP_SCORE = 2.0  # the normal score of the interval whose clipped width scales a variance
_CLIP_LEVEL = 2 * float(ndtr(CLIP_SCORE)) - 1
_MAX_EXTENSION = 30.0  # in e-folds of h
_MAX_POWER_DECAY = 8.0  # in e-folds of h^power
_WARP_KEYS = ("edge", "unit", "power", "low", "high", "centre", "spread")  # in saved files


class Transform(Protocol):
    """An elementwise map. Its parameters broadcast against values with a last axis of outputs."""

    def forward(self, y: np.ndarray) -> np.ndarray: ...

    def inverse(self, z: np.ndarray) -> np.ndarray: ...

    def compute_derivative(self, z: np.ndarray) -> Any:
        """Return dy / dz, the derivative of `inverse`."""

    def select(self, columns: Columns) -> Self:
        """Return the transform of the outputs `columns`."""
        return type(self)(*(values[..., columns] for values in vars(self).values()))


@dataclass(frozen=True)
class Affine(Transform):
    """y = offset + scale z. A `scale` of 0 marks a constant output, whose z is 0."""

    offset: Any
    scale: Any

    def forward(self, y: np.ndarray) -> np.ndarray:
        return divide_or_zero(y - self.offset, self.scale)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * z

    def compute_derivative(self, z: np.ndarray) -> Any:
        return self.scale


@dataclass(frozen=True)
class Clipping(Transform):
    """y is z clipped to `limits`: (2, p) floors and ceilings, or None if all are infinite."""

    limits: np.ndarray | None = None

    def forward(self, y: np.ndarray) -> np.ndarray:
        return y

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return z if self.limits is None else np.clip(z, *self.limits)

    def compute_derivative(self, z: np.ndarray) -> Any:
        return 1.0 if self.limits is None else (self.limits[0] < z) & (z < self.limits[1])

    def select(self, columns: Columns) -> Self:
        is_unbounded = self.limits is None or np.isinf(self.limits[:, columns]).all()
        return type(self)() if is_unbounded else super().select(columns)

    def clip_prediction[P: Prediction](self, base: P) -> P | TransformedPrediction:
        """Return `base` clipped, with its errors scaled by `compute_clip_factor`."""
        if self.limits is None:
            return base
        scale = compute_clip_factor(base.interval(_CLIP_LEVEL), *self.limits)
        moments = self.inverse(base.mean), scale**2 * base.variance
        return TransformedPrediction(*moments, base, self, scale)


@dataclass(frozen=True)
class Warp(Transform):
    """z = (b(h) - centre) / spread, with the shifted value h = (y - shift) / unit.

    b is the Box-Cox transform for h from `low` to `high`, and is extrapolated linearly beyond
    them, so that the warp is a bijection of the real line. With `low == high == 1`, b(h) = h.
    `unit` is negative if `shift` lies above the values. For many outputs, each field is (p,).
    """

    shift: Any = 0.0
    unit: Any = 1.0
    power: Any = 1.0
    low: Any = 1.0
    high: Any = 1.0
    centre: Any = 0.0
    spread: Any = 1.0

    def to_dict(self) -> dict[str, Any]:
        return dict(zip(_WARP_KEYS, astuple(self), strict=True))

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Warp:
        warp = cls(*(float(document[key]) for key in _WARP_KEYS))
        is_finite = np.isfinite(astuple(warp)).all()
        if not (is_finite and warp.unit and warp.spread > 0 and 0 < warp.low <= warp.high):
            raise ValueError(f"{document} is not a warp")
        return warp

    @property
    def is_linear(self) -> bool:
        is_equal = self.low == self.high
        return bool(is_equal.all() if isinstance(is_equal, np.ndarray) else is_equal)

    def _apply_box_cox(self, h: np.ndarray | float) -> np.ndarray:
        return apply_box_cox(h, self.power) + (self.low == self.high)

    def forward(self, y: np.ndarray) -> np.ndarray:
        h = (y / 2 - self.shift / 2) / self.unit * 2  # the difference itself could overflow
        if not self.is_linear:
            clipped = _clip(h, self.low, self.high)
            h = self._apply_box_cox(clipped) + clipped ** (self.power - 1) * (h - clipped)
        return (h - self.centre) / self.spread

    def _invert_box_cox(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return h clipped to [`low`, `high`], and the excess of b beyond that range."""
        b, power = self.centre + self.spread * z, self.power + TINY
        clipped = _clip(b, self._apply_box_cox(self.low), self._apply_box_cox(self.high))
        log_h = np.log1p(np.maximum(power * clipped, 2.0**-53 - 1)) / power
        return _clip(np.exp(log_h), self.low, self.high), b - clipped

    def inverse(self, z: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return self.shift + self.unit * (self.centre + self.spread * z)
        h, excess = self._invert_box_cox(z)
        return self.shift + self.unit * (h + excess * h ** (1 - self.power))

    def compute_quantile(self, centre: np.ndarray, deviation: np.ndarray, score: Any) -> np.ndarray:
        """Return the quantile of y at a normal `score`, if z is normal with these moments."""
        return self.inverse(centre + score * np.sign(self.unit) * deviation)

    def compute_derivative(self, z: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return self.unit * self.spread * np.ones_like(z)
        return self.unit * self.spread * self._invert_box_cox(z)[0] ** (1 - self.power)

    def compute_derivative_at(self, y: np.ndarray) -> np.ndarray:
        """Return dy / dz at the output values `y`."""
        h = np.clip((y - self.shift) / self.unit, self.low, self.high)
        return self.unit * self.spread * h ** (1 - self.power)

    def compute_errors(self, y: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Return the `residuals` of `y` on the warped scale as errors in the output's units."""
        return y - self.inverse(self.forward(y) - residuals)

    def standardise(self, y: np.ndarray) -> Warp:
        """Return a copy whose `centre` and `spread` give `forward(y)` mean 0 and variance 1."""
        b = replace(self, centre=0.0, spread=1.0).forward(y)
        return replace(self, centre=float(b.mean()), spread=float(b.std()) or 1.0)

    def trim_to(self, y: np.ndarray) -> Warp:
        """Return a copy whose Box-Cox range does not exceed the range of `y`."""
        h = np.clip((y - self.shift) / self.unit, self.low, self.high)
        low, high = float(h.min()), float(h.max())
        return replace(self, low=low, high=high) if low < high else self

    def extend_range(self, y: np.ndarray, residuals: np.ndarray) -> Warp:
        """Return a copy whose Box-Cox range extends beyond `y` as far as the fit is reliable.

        The inverse multiplies an error by its derivative. So its steep side becomes linear where
        a typical leave-one-out residual, of `residuals` (n,), would span the range of `y`.
        """
        if self.is_linear:
            return self
        residuals = np.nan_to_num(residuals, nan=1)
        if self.power > 1:  # the steep side is at h = 0, so the range starts one error above 0
            low = (self.power * self.spread * np.median(np.abs(residuals))) ** (1 / self.power)
            return replace(self, low=max(self.low, min(float(low), self.high / 2)))
        errors = self.compute_errors(y, residuals) / (y.std() or 1)
        gain = np.abs(self.compute_derivative_at(y)).max() / (np.ptp(y) or 1)
        squares = np.mean((gain * residuals) ** 2), np.mean(np.minimum(np.abs(errors), 1) ** 2)
        growth = max(-0.5 * math.log(max(*squares, TINY)), 0)  # of the derivative, in e-folds
        # Where h^power nears 0, it is lost to rounding.
        below = min(_MAX_EXTENSION, _MAX_POWER_DECAY / max(abs(self.power), TINY))
        above = min(below, growth / max(1 - self.power, TINY))
        return replace(self, low=self.low / math.exp(below), high=self.high * math.exp(above))


@dataclass(frozen=True)
class TransformedPrediction(Prediction):
    """The posterior of `transform.inverse` of `base`.

    The interval is the image of `base.interval`, so it holds even if `variance` overflows.
    """

    base: Any = field(repr=False)
    transform: Transform = field(repr=False)
    # Multiplies the errors of `base`. None stands for the derivative at its mean.
    error_scale: Any = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        first, second = map(self.transform.inverse, self.base.interval(level))
        return np.minimum(first, second), np.maximum(first, second)  # a warp may decrease

    @property
    def factor(self) -> np.ndarray:
        """A new array F (m, p, k), such that F F' is the covariance between different outputs."""
        factor, scale = self.base.factor, self.error_scale
        scale = self.transform.compute_derivative(self.base.mean) if scale is None else scale
        return np.multiply(factor, np.column_stack([scale])[:, :, None], out=factor)

    def output(self, column: int) -> Prediction:
        moments = self.mean[:, column], self.variance[:, column]
        scale = None if self.error_scale is None else self.error_scale[:, column]
        transform = self.transform.select(column)
        return TransformedPrediction(*moments, self.base.output(column), transform, scale)


def build_linear_warp(y: np.ndarray) -> Warp:
    """Return the warp that only standardises `y`, which may be constant."""
    median = float(np.median(y))
    return Warp(median, float(np.abs(y - median).max()) or abs(median) or 1.0).standardise(y)


def apply_box_cox(h: Any, power: Any) -> np.ndarray:
    """Return (h^power - 1) / power, which is log h at the power 0 (Box and Cox, 1964)."""
    power = power + TINY
    return np.expm1(power * np.log(h)) / power


def compute_clip_factor(ends: tuple[np.ndarray, np.ndarray], floor: Any, ceiling: Any) -> Any:
    """Return the factor by which clipping narrows a distribution, and so scales its errors.

    `ends` are the distribution's quantiles at the normal scores -CLIP_SCORE and CLIP_SCORE.
    """
    low, high = ends
    with np.errstate(invalid="ignore"):
        width = _clip(high, floor, ceiling) - _clip(low, floor, ceiling)
        ratio = width / np.maximum(high - low, 1e-300)
    return np.where(np.logical_and(floor <= low, high <= ceiling), 1.0, ratio)


def divide_or_zero(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return `values / scale`, or 0 where `scale` is 0. NaN values stay NaN."""
    return values / np.where(scale > 0, scale, np.inf)


def _clip(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    return np.minimum(np.maximum(values, low), high)  # on a few values, far faster than np.clip
