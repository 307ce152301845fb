"""A surrogate's response along each input: main effects, and slices through one point."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from redouble.gp.results import Prediction
from redouble.gp.sensitivity import sample_sobol_points
from redouble.orchestrator.errors import get_index
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs

_EFFECT_STEPS = 21
_SLICE_STEPS = 101
_MAX_PREDICTIONS = 2**17
_SAMPLE_COUNT_BOUNDS = (2**6, 2**9)
_CURVE_SAMPLE_COUNT = 2**7
_QUANTILE_SAMPLE_COUNT = 2**12
_CURVE_QUANTILES = (0.05, 0.5, 0.95)
_MAX_CURVE_CATEGORIES = 7

CurveFamilies = dict[str, dict[str, FloatArray]]  # by input name, then by formatted value


def get_input_columns(inputs: Inputs, names: Sequence[str] | None) -> list[int]:
    """Return the column indices of the inputs in `names`, by default of all inputs."""
    requested = [names] if isinstance(names, str) else names or inputs.names
    return [get_index("input", name, inputs.names) for name in dict.fromkeys(requested)]


def compute_main_effects(
    mean: Callable[[FloatArray], FloatArray], inputs: Inputs, columns: Sequence[int]
) -> pd.DataFrame:
    """Return the main effect E[f | x_j] of each input j, averaged over the other inputs.

    Args:
        mean: maps (m, d) physical points to (m,) outputs. Masked outputs are not averaged.
        inputs: the d inputs.
        columns: the indices of the inputs to vary.

    Returns:
        The columns `input`, `value` and `mean`. An input's values are about equally probable.
    """
    budget = 2 ** int(np.log2(max(_MAX_PREDICTIONS / (_EFFECT_STEPS * len(columns)), 1)))
    count = int(np.clip(budget, *_SAMPLE_COUNT_BOUNDS))
    frames = []
    for column in columns:
        sweep = _build_sweep(inputs, column, inputs.find_typical_point(), _EFFECT_STEPS)
        x = np.vstack([_sample_conditional(inputs, column, row[column], count) for row in sweep])
        means = np.ma.filled(mean(x).reshape(len(sweep), -1).mean(axis=1), np.nan)
        frames.append(_build_table(inputs, column, sweep, mean=means))
    return pd.concat(frames, ignore_index=True)


def compute_slices(
    predict: Callable[[FloatArray], Prediction],
    inputs: Inputs,
    columns: Sequence[int],
    point: FloatArray,
) -> pd.DataFrame:
    """Return a table like `compute_main_effects`, with the other inputs fixed at the (d,) `point`.

    The extra columns `low` and `high` are the bounds of the 95% interval.
    """
    frames = []
    for column in columns:
        sweep = _build_sweep(inputs, column, point, _SLICE_STEPS)
        prediction = predict(sweep)
        low, high = prediction.interval(0.95)
        frames.append(_build_table(inputs, column, sweep, mean=prediction.mean, low=low, high=high))
    return pd.concat(frames, ignore_index=True)


def select_top_inputs(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the rows of the `count` inputs along which the mean varies most, in table order."""
    return table[table["input"].isin(compute_ranges(table).nlargest(count).index)]


def compute_ranges(table: pd.DataFrame) -> pd.Series:
    """Return the range of the mean along each input, ignoring NaN (a violated requirement)."""
    means = table.groupby("input")["mean"]
    return (means.max() - means.min()).fillna(0)


def compute_curve_slices(
    predict: Callable[[FloatArray], Prediction],
    inputs: Inputs,
    columns: Sequence[int],
    point: FloatArray,
) -> CurveFamilies:
    """Return a curve's mean and 95% bounds (3, n) at some values of each input, through `point`."""

    def evaluate(column: int, value: float) -> FloatArray:
        prediction = predict(np.where(np.arange(len(point)) == column, value, point)[None])
        return np.vstack([prediction.mean, *prediction.interval(0.95)])

    return _build_families(evaluate, inputs, columns)


def compute_curve_effects(
    mean: Callable[[FloatArray], FloatArray], inputs: Inputs, columns: Sequence[int]
) -> CurveFamilies:
    """Return a curve's mean (1, n) at a few values of each input, averaged over the others."""

    def evaluate(column: int, value: float) -> FloatArray:
        x = _sample_conditional(inputs, column, value, _CURVE_SAMPLE_COUNT)
        return np.ma.filled(mean(x).mean(axis=0, keepdims=True), np.nan)

    return _build_families(evaluate, inputs, columns)


def select_top_families(families: CurveFamilies, count: int) -> CurveFamilies:
    """Return the families of the `count` inputs that change the curve most, in input order."""
    ranges = {
        name: np.nansum(np.ptp([lines[0] for lines in family.values()], axis=0))
        for name, family in families.items()
    }
    top_names = sorted(ranges, key=ranges.__getitem__)[-count:]
    return {name: family for name, family in families.items() if name in top_names}


def _sample_conditional(inputs: Inputs, column: int, value: float, count: int) -> FloatArray:
    """Return (count, d) points drawn conditionally on input `column` being equal to `value`."""
    is_fixed, v = np.arange(len(inputs)) == column, sample_sobol_points(len(inputs), count)
    x = np.where(is_fixed, value, inputs.from_unit(inputs.distribution.sample_points(count)))
    u = inputs.distribution.draw_conditional(inputs.to_unit(x), is_fixed, v)
    is_feasible = inputs.distribution.is_feasible(u)
    if is_feasible.any():  # a redraw can fail in a thin region
        u = np.resize(u[is_feasible], u.shape)
    return np.where(is_fixed, value, inputs.from_unit(u))


def _compute_quantiles(inputs: Inputs, column: int, levels: FloatArray) -> FloatArray:
    """Return (m, d) points whose input `column` is at the (m,) quantile `levels`.

    For a categorical input, `levels` are unit-interval coordinates of its categories.
    """
    if not (inputs.distribution.is_uniform or column in inputs.categories):
        levels = np.quantile(
            inputs.distribution.sample_points(_QUANTILE_SAMPLE_COUNT)[:, column], levels
        )
    return inputs.from_unit(np.outer(levels, np.ones(len(inputs))))


def _build_families(
    evaluate: Callable[[int, float], FloatArray], inputs: Inputs, columns: Sequence[int]
) -> CurveFamilies:
    families: CurveFamilies = {}
    for column in columns:
        name, count = inputs.names[column], inputs.categories.get(column)
        levels = (np.arange(count) + 0.5) / count if count else np.array(_CURVE_QUANTILES)
        x = _compute_quantiles(inputs, column, levels[:_MAX_CURVE_CATEGORIES])
        values = inputs.decode(x)[name]
        for digits in (4, 6, 9, 12):  # a narrow range needs more digits for distinct labels
            labels = [value if count else f"{value:.{digits}g}" for value in values]
            if len(set(labels)) == len(set(values)):
                break
        curves = (evaluate(column, value) for value in x[:, column])
        families[name] = dict(zip(labels, curves, strict=True))
    return families


def _build_sweep(inputs: Inputs, column: int, point: FloatArray, steps: int) -> FloatArray:
    """Return (m, d) copies of `point` in which input `column` sweeps its quantiles."""
    count = inputs.categories.get(column) or min(inputs.integers.get(column, steps), steps)
    unit = np.full((count, len(inputs)), 0.5)
    unit[:, column] = (np.arange(count) + 0.5) / count
    if column not in inputs.categories and column not in inputs.integers:  # include finite bounds
        is_finite = np.isfinite(inputs.bounds[column])
        unit[[0, -1], column] = np.where(is_finite, [0, 1], unit[[0, -1], column])
    sweep = np.tile(point, (count, 1))
    sweep[:, column] = _compute_quantiles(inputs, column, unit[:, column])[:, column]
    return sweep


def _build_table(
    inputs: Inputs, column: int, sweep: FloatArray, **values: FloatArray
) -> pd.DataFrame:
    name = inputs.names[column]
    input_values = pd.Series(inputs.decode(sweep)[name].tolist(), dtype=object)
    return pd.DataFrame({"input": name, "value": input_values, **values})
