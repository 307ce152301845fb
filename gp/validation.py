"""Validates users' arguments, and rejects computations that would not fit in memory."""

import operator
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

_ROUNDING_TOLERANCE = 1e-12
_UNCHECKED_BYTES = 2**26  # below which the available memory is not checked
EXTRAPOLATION_MARGIN = 0.25  # beyond the unit cube, up to which SmoothMTGP predicts


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int from `low` to `high`, both inclusive."""
    limits = f"of at least {low}" if high is None else f"from {low} to {high}"
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or number < low or (high is not None and number > high):
        raise ValueError(f"{name} must be an integer {limits}, not {value!r}.")
    return number


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_vector(
    name: str, values: Any, length: int | None, low: float = -1e300, high: float = 1e300
) -> np.ndarray:
    """Return a JSON list as a vector. It must have `length` entries from `low` to `high`."""
    vector = np.array(values, dtype=float)
    if vector.shape != (vector.size if length is None else length,):
        raise ValueError(f"{name} must be a list of {length} numbers")
    if not np.all((vector >= low) & (vector <= high)):
        raise ValueError(f"{name} must lie between {low:g} and {high:g}")
    return vector


def to_real_array(name: str, value: ArrayLike) -> np.ndarray:
    """Return a float64 copy, in which masked entries are NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it holds complex numbers")
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.array(np.asarray(value, dtype=np.float64), order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def check_points(
    name: str, value: ArrayLike, dimension: int, margins: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return (m, dimension) points, which may exceed the unit cube by each input's margin.

    A vector is one point, or m points if `dimension` is 1.
    """
    x = to_real_array(name, value)
    if x.ndim < 2 and (dimension == 1 or x.size in (0, dimension)):
        x = x.reshape(-1, dimension)
    if x.ndim != 2 or x.shape[1] != dimension:
        raise ValueError(f"{name} must have shape (m, {dimension}), not {x.shape}.")
    outside = ~((x >= -margins - _ROUNDING_TOLERANCE) & (x <= 1 + margins + _ROUNDING_TOLERANCE))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise ValueError(
            f"{name} must lie in the unit cube, but {name}[{row}, {column}] is {x[row, column]}."
        )
    return np.clip(x, 0 - margins, 1 + margins, out=x)


def check_task_noise(noise: Any, tasks: int) -> np.ndarray:
    """Return (tasks,) variances, which are NaN where the noise is to be learned."""
    entries = [noise] * tasks if np.ndim(noise) == 0 else list(noise)
    variances = to_real_array(
        "noise", [0.0 if variance is None else variance for variance in entries]
    )
    if variances.shape != (tasks,) or not np.all(np.isfinite(variances) & (variances >= 0)):
        raise ValueError(
            f"noise must be None, a variance of at least 0, or {tasks} of those, not {noise!r}."
        )
    variances[[variance is None for variance in entries]] = np.nan
    return variances


def check_run_noise(noise: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """Return the (n, 1 or outputs) variances of values of `shape`, with NaN where unknown."""
    variances = to_real_array("noise", np.nan if noise is None else noise)
    if variances.shape not in ((), shape[:1], shape):
        raise ValueError(f"noise must have shape {shape[:1]}, like y, not {variances.shape}.")
    if np.any((variances < 0) | np.isinf(variances)):
        raise ValueError("noise must hold finite variances of at least 0, or NaN where unknown.")
    return variances if variances.ndim == 2 else np.full(shape[0], variances)[:, None]


def check_value_counts(name: str, counts: Any, dimension: int) -> dict[int, int]:
    """Return a mapping from each input's index to its number of values."""
    if not isinstance(counts, Mapping | None):
        raise ValueError(f"{name} must map positions to numbers of values, not {counts!r}.")
    return {
        check_integer(f"A position in {name}", j, 0, dimension - 1): check_integer(
            f"{name}[{j}]", k, 1
        )
        for j, k in (counts or {}).items()
    }


def _read_cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of the process's cgroup and its parents, as Slurm or Docker sets."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(name.lstrip("/"))
            for directory in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int(Path("/sys/fs/cgroup", controllers, directory, file).read_text())


def _measure_available_bytes() -> int:
    used, free = psutil.Process().memory_info().rss, psutil.virtual_memory().available
    return min([free, *(limit - used for limit in _read_cgroup_limits())])


class TooLargeError(MemoryError, ValueError):
    """Both a lack of memory and a bad argument, so that either handler catches it."""


def require_memory(size: int, subject: str, advice: str = "") -> None:
    if size > _UNCHECKED_BYTES and size > (available := _measure_available_bytes()):
        raise TooLargeError(
            f"{subject} needs about {size / 2**30:.1f} GiB of memory, and "
            f"{max(available, 0) / 2**30:.1f} GiB is available. {advice}".strip()
        )
