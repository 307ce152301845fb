"""Detects the floors and ceilings at which curves saturate."""

import numpy as np

from redouble.gp.ensemble.constants import MIN_TIE_RATIO
from redouble.gp.multioutput.run_table import RunTable
from redouble.gp.transforms import Clipping


def detect_clipping(table: RunTable, curves: np.ndarray, task: int) -> Clipping:
    """`curves` (p,) has each output's curve index. A curve with standard errors has no bounds."""
    rows = table.tasks == task
    x, y = table.x[rows], table.y[rows]
    limits = np.array([-_find_ceilings(x, -y, curves), _find_ceilings(x, y, curves)])
    if table.sds is not None:
        is_noisy = np.bincount(curves, (table.sds[rows] > 0).any(axis=0)) > 0
        limits[:, is_noisy[curves]] = [[-np.inf], [np.inf]]
    return Clipping(limits).select(slice(None))


def _find_ceilings(x: np.ndarray, y: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Return (p,) the maximum of each output's curve if some entry saturates there, or infinity."""
    maxima = np.full(curves.max() + 1, -np.inf)
    np.fmax.at(maxima, curves, np.fmax.reduce(y, initial=-np.inf))
    is_tied, is_below = y == maxima[curves], y < maxima[curves]
    # An entry with one value in all runs, such as an initial condition, is no evidence of a bound.
    is_candidate = (is_tied.sum(axis=0) >= MIN_TIE_RATIO) & is_below.any(axis=0)
    ceilings = np.full(len(maxima), np.inf)
    if is_candidate.any():
        x, rows = np.unique(x, axis=0, return_index=True)
        for curve in np.unique(curves[is_candidate]).tolist():
            is_entry = curves == curve
            is_binary = not np.ptp(y[:, is_entry][is_below[:, is_entry]])
            columns = np.flatnonzero(is_candidate & is_entry)
            if any(_is_saturated(x, y[rows, j], maxima[curve], is_binary) for j in columns):
                ceilings[curve] = maxima[curve]
    return ceilings[curves]


def _is_saturated(x: np.ndarray, y: np.ndarray, maximum: float, is_binary: bool) -> bool:
    """Return whether more values `y` equal `maximum` than rounding or the design explains.

    The points `x` are distinct. `is_binary` says that the whole curve has only two values.
    """
    tied = x[y == maximum]
    if len(tied) < MIN_TIE_RATIO or np.any(np.ptp(x, axis=0)[np.ptp(tied, axis=0) == 0]):
        return False  # the ties lie on one level of an input, as on a face of a grid
    counts = np.unique(y[y < maximum], return_counts=True)[1]
    if len(counts) < MIN_TIE_RATIO:  # too few values to show the usual number of ties
        return is_binary
    return bool(len(tied) >= MIN_TIE_RATIO * max(np.median(counts), counts[-1]))
