"""The Pareto frontier of error against effort, which is cost or time."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray


def is_on_frontier(effort: ArrayLike, error: ArrayLike) -> NDArray[np.bool_]:
    """Return an (n,) mask of the non-dominated points. A point with a NaN is never included."""
    efforts, errors = np.asarray(effort, dtype=float), np.asarray(error, dtype=float)
    finite_rows = np.flatnonzero(np.isfinite(efforts) & np.isfinite(errors))
    mask = np.zeros(len(efforts), dtype=bool)
    best = (np.nan, np.inf)
    for row in finite_rows[np.lexsort((errors[finite_rows], efforts[finite_rows]))]:
        point = (efforts[row], errors[row])
        if errors[row] < best[1] or point == best:
            mask[row], best = True, point
    return mask


def mark_frontiers(rounds: pd.DataFrame) -> pd.DataFrame:
    """Return `rounds` with columns that flag the error-cost and error-time frontiers.

    `frontier_of` names the error used: "true_error" if every round has one, and otherwise "error".
    """
    column = "true_error" if rounds["true_error"].notna().all() else "error"
    return rounds.assign(
        frontier_of=column,
        on_cost_frontier=is_on_frontier(rounds["cost"], rounds[column]),
        on_time_frontier=is_on_frontier(rounds["wall_seconds"], rounds[column]),
    )
