"""One task's runs of one output, and the subsets of them that fits use."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from redouble.gp.ensemble import constants
from redouble.gp.ensemble.grid_levels import find_grid_levels
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.sensitivity import sample_sobol_points
from redouble.gp.solvers.base import label_rows

_MANTISSA_BITS = 36
_RANGE_BITS = 30
_MAX_MOMENT_ERROR = 3.0  # in standard errors, between the first runs' moments and all the runs'


def _sample_farthest_points(x: np.ndarray, count: int, min_distance: float = 0.0) -> np.ndarray:
    """Return the rows of up to `count` points of `x`, by farthest-point sampling."""
    rows = [0]
    squares = np.full(len(x), np.inf)
    while len(rows) < count:
        np.minimum(squares, cdist(x[rows[-1:]], x, "sqeuclidean")[0], out=squares)
        if squares.max() < min_distance**2:
            break
        rows.append(int(squares.argmax()))
    return np.unique(rows)


def _round_mantissas(values: np.ndarray, bits: int) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits)


@dataclass(frozen=True)
class Runs:
    """One task's runs, in order of observation."""

    inputs: Domain
    x: np.ndarray  # (n, d)
    y: np.ndarray  # (n,) NaN where a run failed
    noise: np.ndarray  # (n,) variances; NaN where they are to be learned
    may_be_grid: bool = True  # False for an optimiser's runs, which repeat levels at the bounds

    @cached_property
    def t(self) -> np.ndarray:
        """The coordinates, (n, d)."""
        return self.inputs.transform(self.x)

    @cached_property
    def original_rows(self) -> np.ndarray:
        """The row of each run's first exact duplicate, which may be its own row, (n,).

        A duplicate adds no information, unless it has a positive known noise variance.
        """
        noise_ids = np.where(self.noise > 0, np.arange(len(self.y)), -1)
        keys = np.column_stack([self.t, np.nan_to_num(self.y), np.isnan(self.y), noise_ids])
        labels = label_rows(keys)
        return np.unique(labels, return_index=True)[1][labels]

    @cached_property
    def usable_rows(self) -> np.ndarray:
        """The rows of the successful runs, without exact duplicates."""
        return np.flatnonzero(~np.isnan(self.y) & (self.original_rows == np.arange(len(self.y))))

    @cached_property
    def levels(self) -> dict[int, np.ndarray]:
        """The distinct coordinates of each input on which the runs form a grid."""
        cells = [marginal.cells for marginal in self.inputs.marginals]
        return find_grid_levels(self.t[self.usable_rows], cells) if self.may_be_grid else {}

    @cached_property
    def level_counts(self) -> np.ndarray:
        """(d + 1,), infinite for an input without grid levels and for a parent's mean."""
        counts = np.full(len(self.inputs) + 1, np.inf)
        counts[list(self.levels)] = [len(values) for values in self.levels.values()]
        return counts

    @property
    def varies(self) -> bool:
        return bool(len(self.usable_rows) and np.ptp(self.y[self.usable_rows]) > 0)

    def mask_rows(self, rows: Iterable[int]) -> Runs:
        """Return the runs with `rows` and their exact duplicates marked as failed."""
        if not (masked := list(rows)):
            return self
        return replace(self, y=np.where(np.isin(self.original_rows, masked), np.nan, self.y))

    def thin_clusters(self, rows: np.ndarray) -> np.ndarray:
        """Thin `rows` to half a Sobol' design's spacing, if that removes most of them."""
        x, first_rows = np.unique(self.t[rows], axis=0, return_index=True)
        if len(x) < 2 * constants.MIN_SEARCH_RUNS:
            return rows
        even = self.inputs.transform(sample_sobol_points(x.shape[1], 1 << len(x).bit_length()))[
            : len(x)
        ]
        distances = cdist(even, even)
        spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
        retained = _sample_farthest_points(x, len(x), spacing / 2)
        is_clustered = constants.MIN_SEARCH_RUNS <= len(retained) < len(x) / 2
        return np.sort(rows[first_rows[retained]]) if is_clustered else rows

    def choose_subset(self, max_count: int) -> np.ndarray:
        """Return the rows of up to `max_count` usable runs that represent all of them.

        The first runs are best for a Sobol' sequence. For a sorted table, a fixed random subset
        replaces them, with a quarter from farthest-point sampling so that no cluster dominates. If
        the subset's values are constant, some runs with other values are added.
        """
        usable = self.usable_rows
        if len(usable) <= max_count:
            return usable
        chosen = usable[:max_count]
        x = self.x[usable]
        moments = np.hstack([x, (x - x.mean(axis=0)) ** 2])
        errors = np.abs(moments[:max_count].mean(axis=0) - moments.mean(axis=0))
        if np.any(errors > _MAX_MOMENT_ERROR * moments.std(axis=0) / np.sqrt(max_count) + 1e-12):
            shuffled = np.random.RandomState(0).permutation(usable)
            farthest = shuffled[_sample_farthest_points(self.x[shuffled], max_count // 4)]
            chosen = np.sort([*farthest, *shuffled[~np.isin(shuffled, farthest)]][:max_count])
        if not np.ptp(self.y[chosen]):
            differing = usable[self.y[usable] != self.y[chosen[0]]]
            chosen = np.union1d(chosen, differing[: max_count // 8])
        return chosen

    def round_values(self) -> Runs:
        """Return the runs without the values' last digits, which depend on the user's units.

        A difference of one bit can lead the optimiser to another local optimum.
        """
        if not self.varies:
            return self
        y = self.y[self.usable_rows]
        bits = max(_MANTISSA_BITS, _RANGE_BITS + math.frexp(np.abs(y).max() / np.ptp(y))[1])
        noise = _round_mantissas(self.noise, _RANGE_BITS)
        return replace(self, y=_round_mantissas(self.y, bits), noise=noise)

    def select_rows(self, rows: np.ndarray) -> Runs:
        return replace(self, x=self.x[rows], y=self.y[rows], noise=self.noise[rows])

    def compute_checksum(self, rows: np.ndarray) -> int:
        table = np.column_stack([self.x[rows], self.y[rows], self.noise[rows]])
        return zlib.crc32(np.nan_to_num(table + 0.0, nan=-1).tobytes())
