"""One input's distribution, and its map to and from the unit interval."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from redouble.simulators.errors import SetupError, create_unknown_error, require_known
from redouble.simulators.text import is_numeral

# A quantile may be infinite at 0 and 1, so u is clipped by the first of these that gives finite
# quantiles: for a few families, scipy's root finder fails far out in the tails.
_TAIL_MASSES = (2.0**-30, 2.0**-22, 2.0**-14)
_MIN_TAIL_MASS = 2.0**-53  # that float64 can subtract from 1
_MAX_UNRESOLVED_FRACTION = 1e-3  # of the interquartile range

_SLOPE_MASS = 0.05  # the probability mass over which the CDF's slope beyond a bound is estimated
MAX_INTEGER = 2**48  # its cell on the unit cube is still many floats wide

_NATIVE_FAMILY_KEYS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "truncatednormal": ("mean", "sd", "low", "high"),
    "lognormal": ("log_mean", "log_sd"),
    "integer": ("low", "high"),
    "categorical": ("values",),
}
_DISCRETE_HINT = (
    'A discrete input is { distribution = "integer", low = 2, high = 6 } or '
    '{ distribution = "categorical", values = ["a", "b"] }.'
)


def validate_names(kind: str, names: Iterable[str]) -> tuple[str, ...]:
    """Return one or more distinct, printable names. A single string is one name."""
    if not isinstance(names, Iterable):
        raise SetupError(f"The {kind}s must be a list of names, not {names!r}.")
    checked = (names,) if isinstance(names, str) else tuple(names)
    if not checked:
        raise SetupError(f"A simulator needs at least one {kind}.")
    unique: set[str] = set()
    for name in checked:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise SetupError(f"Each {kind} name must be printable text, not {name!r}.")
        if name in unique:
            raise SetupError(f"The {kind} name {name!r} is used twice.")
        unique.add(name)
    return checked


@dataclass(frozen=True)
class Marginal:
    """One input's distribution, as JSON-serialisable data.

    `family` is that of scipy.stats, or else "uniform" and "integer" with `low` and `high`, or
    "categorical" with `values`.
    """

    family: str
    parameters: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        # Omits the frozen distribution, so that an actor need not import scipy.stats.
        return Marginal, (self.family, self.parameters)

    @property
    def value_count(self) -> int:
        """The number of integers or categories; zero for a continuous input."""
        if self.family not in ("integer", "categorical"):
            return 0
        low, high = self.support
        return int(high - low) + 1

    @cached_property
    def frozen(self) -> Any:
        """The frozen scipy.stats distribution."""
        from scipy import stats

        if self.family == "uniform":
            low, high = self.support
            return stats.uniform(low, high - low)
        if self.value_count:
            return stats.randint(self.support[0], self.support[1] + 1)
        if self.family == "histogram":
            parameters = dict(self.parameters)
            bins = (np.array(parameters.pop("heights")), np.array(parameters.pop("edges")))
            return stats.rv_histogram(bins, density=True)(**parameters)
        return getattr(stats, self.family)(**self.parameters)

    @cached_property
    def tail_mass(self) -> float:
        """The probability mass excluded at each end; zero if the distribution is invalid."""
        for tail in _TAIL_MASSES:
            with suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
                low, high = self.frozen.ppf([tail, 1 - tail])
                if -math.inf < low < high < math.inf:
                    return tail
        return 0

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "categorical":
            return 0, len(self.parameters["values"]) - 1
        if self.family in ("uniform", "integer"):
            return self.parameters["low"], self.parameters["high"]
        low, high = self.frozen.support()
        return float(low), float(high)

    @cached_property
    def resolved_range(self) -> tuple[float, float]:
        """The support, without a tail in which `to_unit` cannot tell distinct values apart."""
        if self.value_count or self.family in ("uniform", "loguniform"):
            return self.support
        limits = self.frozen.ppf([self.tail_mass, 1 - self.tail_mass])
        if self.family != "lognorm":  # on its logarithmic scale, zero is infinitely far away
            with suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
                quantiles = self.frozen.ppf([_MIN_TAIL_MASS, 0.25, 0.75, 1 - _MIN_TAIL_MASS])
                distances = np.abs(quantiles[[0, 3]] - self.support)
                is_resolved = distances <= _MAX_UNRESOLVED_FRACTION * np.ptp(quantiles[1:3])
                limits = np.where(is_resolved, self.support, limits)
        return float(limits[0]), float(limits[1])

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The open intervals between a histogram's nonempty bins, where `to_unit` is constant."""
        if self.family != "histogram":
            return []
        parameters = self.parameters
        edges = parameters["loc"] + parameters["scale"] * np.array(parameters["edges"])
        bins = np.flatnonzero(parameters["heights"]).tolist()
        return [(edges[i + 1], edges[j]) for i, j in pairwise(bins) if j > i + 1]

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        low, high = self.support
        if self.family == "uniform":
            return np.clip(low + u * (high - low), low, high)
        if self.value_count:
            return np.clip(low + np.floor(u * self.value_count), low, high)
        return np.clip(self.frozen.ppf(np.clip(u, self.tail_mass, 1 - self.tail_mass)), low, high)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Return the CDF at `x`, extrapolated beyond the support."""
        low, high = self.support
        if self.family == "uniform":
            return (x - low) / (high - low)
        if self.value_count:
            return (x - low + 0.5) / self.value_count
        u = np.clip(self.frozen.cdf(x), 0, 1)
        for end, face, is_outside in ((low, 0, x < low), (high, 1, x > high)):
            if not is_outside.any():
                continue
            with np.errstate(divide="ignore", invalid="ignore"):
                if self.family == "loguniform" and not self.parameters["loc"]:
                    extended = np.log(np.maximum(x, 0) / low) / math.log(high / low)
                else:
                    width = abs(self.frozen.ppf(abs(face - _SLOPE_MASS)) - end)
                    extended = face + _SLOPE_MASS * (x - end) / width
            u = np.where(is_outside, extended, u)
        return u

    def to_table(self) -> dict[str, Any]:
        """Return the table that `parse_marginal` reads. Infinity is text, as JSON has none."""
        return {"distribution": self.family} | {
            key: str(value) if value in (math.inf, -math.inf) else value
            for key, value in self.parameters.items()
        }


def parse_marginal(spec: Any) -> Marginal:
    """Read an input's distribution, in any of the forms that `Inputs` takes."""
    if isinstance(spec, range):
        if spec.step != 1:
            raise SetupError(f"integers must follow one another, but {spec} has a step.")
        return _parse_native_family("integer", {"low": spec.start, "high": spec.stop - 1})
    # Quoted numbers are more likely a mistyped range than labels.
    if isinstance(spec, list | tuple) and any(
        isinstance(item, str) and not is_numeral(item) and item not in ("inf", "-inf")
        for item in spec
    ):
        return _parse_labels(spec)
    if isinstance(spec, Mapping):
        return _parse_table(dict(spec))
    if isinstance(spec, list | tuple | np.ndarray) and len(spec) == 2:
        return _parse_native_family("uniform", {"low": spec[0], "high": spec[1]})
    if hasattr(spec, "cdf"):
        return _convert_scipy(spec)
    raise SetupError(
        f"expected a (low, high) pair, a distribution or labels, not {spec!r}. {_DISCRETE_HINT}"
    )


def _parse_table(table: dict[str, Any]) -> Marginal:
    family = str(table.pop("distribution", "uniform"))
    native_name = family.lower().replace("-", "").replace("_", "").replace(" ", "")
    # Two native family names are also scipy's, so the keys select the parser.
    is_scipy = family in ("uniform", "loguniform") and table.keys() & {"loc", "scale", "a", "b"}
    if native_name in _NATIVE_FAMILY_KEYS and not is_scipy:
        return _parse_native_family(native_name, table)
    return _parse_scipy_family(family, table)


def _parse_native_family(family: str, table: dict[str, Any]) -> Marginal:
    if family == "truncatednormal":
        table = {"low": -math.inf, "high": math.inf} | table
    _check_keys(family, table, required=_NATIVE_FAMILY_KEYS[family])
    if family == "categorical":
        return _parse_labels(table["values"])
    values = {key: _parse_number(key, value) for key, value in table.items()}
    for key, value in values.items():
        if math.isinf(value) and not (family == "truncatednormal" and key in ("low", "high")):
            raise SetupError(f"{key} must be finite, not {value}.")
        if key in ("sd", "log_sd") and value <= 0:
            raise SetupError(f"{key} must be positive, not {value:g}.")
    low, high = values.get("low", -math.inf), values.get("high", math.inf)
    if not low < high:
        raise SetupError(f"the range from {low:g} to {high:g} is empty; low must be below high.")
    if family == "integer":
        if not all(end.is_integer() and abs(end) <= MAX_INTEGER for end in (low, high)):
            raise SetupError(f"low and high must be whole numbers within 2^48, not {low}, {high}.")
        return Marginal("integer", {"low": int(low), "high": int(high)})
    if family == "uniform":
        if math.isinf(high - low):
            raise SetupError(f"the range from {low:g} to {high:g} is too wide for float64.")
        return Marginal("uniform", {"low": low, "high": high})
    if family == "loguniform":
        if low <= 0:
            raise SetupError(f"a log-uniform range must be positive, but low is {low:g}.")
        return _parse_scipy_family("loguniform", {"a": low, "b": high})
    if family == "lognormal":
        if abs(values["log_mean"]) > 700:
            raise SetupError(f"log_mean is the mean of the logarithm, not {values['log_mean']:g}.")
        median = math.exp(values["log_mean"])
        return _parse_scipy_family("lognorm", {"s": values["log_sd"], "scale": median})
    mean, sd = values["mean"], values["sd"]
    if family == "normal":
        return Marginal("norm", {"loc": mean, "scale": sd})
    ends = {"a": (low - mean) / sd, "b": (high - mean) / sd}
    return _parse_scipy_family("truncnorm", ends | {"loc": mean, "scale": sd})


def _parse_labels(labels: Any) -> Marginal:
    if not isinstance(labels, list | tuple | np.ndarray) or len(labels) < 2:
        raise SetupError(f"a categorical input needs a list of two or more labels, not {labels!r}.")
    if not all(isinstance(label, str) for label in labels):
        raise SetupError(f"labels are text, so write each of {reprlib.repr(labels)} in quotes.")
    return Marginal("categorical", {"values": list(map(str, validate_names("category", labels)))})


def _parse_scipy_family(family: str, table: dict[str, Any]) -> Marginal:
    from scipy import stats

    generator = getattr(stats, family, None)
    if family == "histogram":
        shapes = ["heights", "edges"]
    elif isinstance(generator, stats.rv_continuous):
        shapes = _get_shape_names(generator)
    elif family == "randint":
        table = {"loc": 0} | table
        _check_keys(family, table, required=("low", "high", "loc"))
        low, high, shift = (_parse_number(key, table[key]) for key in ("low", "high", "loc"))
        return _parse_native_family("integer", {"low": low + shift, "high": high + shift - 1})
    elif isinstance(generator, stats.rv_discrete):
        raise SetupError(f"{family} is discrete, with unequal probabilities. {_DISCRETE_HINT}")
    else:
        names = [key for key, item in vars(stats).items() if isinstance(item, stats.rv_continuous)]
        raise create_unknown_error("distribution", family, [*_NATIVE_FAMILY_KEYS, *names])
    table = {"loc": 0.0, "scale": 1.0} | table
    keys = (*shapes, "loc", "scale")
    _check_keys(family, table, required=keys)
    parsers = dict.fromkeys(("heights", "edges"), _parse_numbers)
    parameters: dict[str, Any] = {k: parsers.get(k, _parse_number)(k, table[k]) for k in keys}
    if family == "uniform":
        low = parameters["loc"]
        return _parse_native_family(family, {"low": low, "high": low + parameters["scale"]})
    marginal = Marginal(family, parameters)
    if not marginal.tail_mass:
        text = ", ".join(f"{key}={value}" for key, value in parameters.items())
        raise SetupError(f"{family}({text}) is not a valid distribution with finite quantiles.")
    return marginal


def _convert_scipy(spec: Any) -> Marginal:
    from scipy import stats

    generator = getattr(spec, "dist", spec)
    is_histogram = isinstance(generator, stats.rv_histogram)
    if not is_histogram and not (
        isinstance(generator, stats.rv_continuous | stats.rv_discrete)
        and type(generator) is type(getattr(stats, generator.name, None))
    ):
        raise SetupError(
            f"a {type(generator).__name__} cannot be saved with the campaign. Use one of the "
            "frozen scipy.stats families, as in scipy.stats.norm(10, 2), or a "
            "scipy.stats.rv_histogram."
        )
    names = (*_get_shape_names(generator), "loc", "scale")
    table = dict(zip(names, getattr(spec, "args", ()), strict=False)) | getattr(spec, "kwds", {})
    if is_histogram:
        return _parse_scipy_family("histogram", _get_histogram_bins(generator) | table)
    return _parse_scipy_family(generator.name, table)


def _get_histogram_bins(histogram: Any) -> dict[str, np.ndarray]:
    """SciPy has no public accessor for the edges, so verify them against its pdf and cdf."""
    with suppress(AttributeError, TypeError, ValueError):
        edges = np.array(histogram._hbins, dtype=float)
        heights = histogram.pdf(edges[:-1] + np.diff(edges) / 2)
        mass = heights * np.diff(edges)
        if np.allclose(histogram.cdf(edges[1:]), np.cumsum(mass)) and np.isclose(mass.sum(), 1):
            return {"heights": heights, "edges": edges}
    raise SetupError(
        "this version of SciPy hides a histogram's bins. Give them as "
        '{"distribution": "histogram", "edges": [...], "heights": [...]}.'
    )


def _get_shape_names(generator: Any) -> list[str]:
    return (generator.shapes or "").replace(",", " ").split()


def _check_keys(family: str, table: Mapping[str, Any], *, required: Sequence[str]) -> None:
    require_known("key", table, required, f"a {family} distribution")
    if missing := [key for key in required if key not in table]:
        raise SetupError(f"a {family} distribution needs {' and '.join(missing)}.")


def _parse_number(key: str, value: Any) -> float:
    if isinstance(value, str) and value in ("inf", "-inf"):
        return float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise SetupError(f"{key} must be a number, not {value!r}.")
    return float(value)


def _parse_numbers(key: str, values: Any) -> list[float]:
    if not isinstance(values, list | tuple | np.ndarray):
        raise SetupError(f"{key} must be a list of numbers, not {values!r}.")
    return [_parse_number(key, value) for value in values]


def parse_input(name: str, spec: Any) -> Marginal:
    try:
        return parse_marginal(spec)
    except SetupError as error:
        raise SetupError(f"Input {name!r}: {error}") from None


def from_unit(marginals: Sequence[Marginal], u: np.ndarray) -> np.ndarray:
    """Map (..., d) points of the unit cube to physical units."""
    return np.stack([marginals[j].from_unit(u[..., j]) for j in range(len(marginals))], axis=-1)


def to_unit(marginals: Sequence[Marginal], x: np.ndarray) -> np.ndarray:
    """Map (..., d) physical points to the unit cube, or beyond [0, 1] outside a support."""
    return np.stack([marginals[j].to_unit(x[..., j]) for j in range(len(marginals))], axis=-1)


def infer_support(name: str, cells: np.ndarray) -> Any:
    """Return the range, or the labels, that a column of samples spans."""
    if cells.dtype.kind not in "fiu":
        return sorted(set(map(str, cells.tolist())))
    if not (len(cells) and np.isfinite(cells).all()):
        raise SetupError(f"The samples of {name!r} must all be finite numbers.")
    low, high = cells.min().item(), cells.max().item()
    if cells.dtype.kind != "f":
        return range(low, max(high, low + 1) + 1)
    return low, high if high > low else low + 1e-6 * (abs(low) or 1)
