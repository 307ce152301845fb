"""A model for a constraint on a censored output, such as an overflow that must be zero.

The search follows a constraint's gradient, which is zero on a floor or a ceiling. So the censored
runs get imputed values beyond it, and the model crosses the limit at the plateau's edge.
"""

import numpy as np

from redouble.orchestrator.models.censoring import (
    IMPUTED_MARGIN_SDS,
    Plateaus,
    compute_distances,
    fit_values,
)
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.protocol import FittedModel

_MIN_EXTRA_RUNS = 3  # off the plateau, beyond one for each input, to extrapolate from


def fit_margin(data: FittedData, column: int, plateaus: Plateaus) -> FittedModel:
    """Return a model of the output in its unit, continued beyond its floor and ceiling."""
    outputs = [runs.values[:, column] / data.units[column] for runs in data.runs]
    ends = np.array([plateaus.floor, plateaus.ceiling]) / data.units[column]
    values = [np.where(np.isin(y, ends), np.nan, y) for y in outputs]
    min_count = len(data.manifest.inputs) + _MIN_EXTRA_RUNS
    can_extrapolate = [np.isfinite(y).sum() >= min_count for y in values]
    deviations = [np.nan * y for y in outputs]
    unclipped = fit_values(data, values, deviations) if any(can_extrapolate) else None
    values, deviations = ([array.copy() for array in arrays] for arrays in (values, deviations))
    for task, (x, y) in enumerate(zip(data.points, outputs, strict=True)):
        for side, end in zip((-1, 1), ends, strict=True):
            is_tied, is_other = y == end, np.isfinite(y) & (y != end)
            if not (is_tied.any() and is_other.any()):
                continue
            # Each uncensored run gives a slope: |y - end| over its distance to a censored run.
            slopes = np.abs(y[is_other] - end) / compute_distances(x[is_other], x[is_tied])
            depths = np.median(slopes) * compute_distances(x[is_tied], x[is_other])
            if unclipped and can_extrapolate[task]:
                prediction = unclipped.predict(x[is_tied].clip(0, 1), task)
                predicted_depths = side * (prediction.mean - end)
                is_clear = predicted_depths > np.sqrt(prediction.variance)
                depths = np.where(is_clear, predicted_depths, depths)
            values[task][is_tied] = end + side * depths
            deviations[task][is_tied] = depths / IMPUTED_MARGIN_SDS
    return fit_values(data, values, deviations)
