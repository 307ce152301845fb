"""The points at which a surrogate predicts.

Outside the ranges or requirements, a prediction is NaN. Where runs fail, its variance is infinite.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from redouble.gp.validation import EXTRAPOLATION_MARGIN
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.failures import FailureModel, FailureRegion
from redouble.orchestrator.runs import BoolArray, FloatArray
from redouble.simulators.inputs.requirements import Requirement

FAILURE_COLUMN = "expected_to_fail"  # of a table of predictions
# The paper's model works on the unit cube, where it cannot resolve the tails of an unbounded input.
_PAPER_TAIL_PROBABILITY = 1e-6
_MARGIN_SPACING_COUNT = 8  # an inferred range is extended by this many of its outermost spacings
_MIN_PRINTED_DIGITS = 4
_ROUNDING_TOLERANCE = 1e-6  # relative; several float32 operations
_MAX_ROUNDING_FRACTION = 1e-3  # of a range's width
_MAX_CURVE_CLASSIFIERS = 8  # each takes one fit


class PredictionDomain:
    """The inputs' ranges and requirements, restricted to where the model can predict.

    Attributes:
        ranges: (d, 2) finite limits. Those that were inferred from a table have a margin, in which
            the model extrapolates. An unbounded input's are far quantiles.
    """

    def __init__(self, data: FittedData) -> None:
        self._inputs = inputs = data.manifest.sampling_inputs
        marginals = inputs.marginals
        self.ranges = np.array([marginal.resolved_range for marginal in marginals], dtype=float)
        if data.is_smooth:
            for index, values in _find_range_sources(data).items():
                self.ranges[index] = _extend_range(self.ranges[index], values)
        else:
            for index, side in np.argwhere(np.isinf(inputs.bounds)):
                probability = abs(side - _PAPER_TAIL_PROBABILITY)
                self.ranges[index, side] = inputs.distributions[index].ppf(probability)
        self._is_continuous = np.array([not marginal.value_count for marginal in marginals])
        self.tolerant_ranges = self.ranges.copy()
        for index in np.flatnonzero(self._is_continuous).tolist():
            self.tolerant_ranges[index] = _add_rounding_tolerance(self.ranges[index])
        # (2, d): the cube's faces, or beyond them for a range with a margin.
        low, high = inputs.to_unit(self.ranges.T, clip=False)
        self.unit_limits = np.array(
            [low.clip(-EXTRAPOLATION_MARGIN, 0), high.clip(1, 1 + EXTRAPOLATION_MARGIN)]
        )

    def map_to_unit(self, points: FloatArray) -> FloatArray:
        """Return the model's (m, d) coordinates. The caller must mask those outside the domain."""
        return self._inputs.to_unit(points, clip=False).clip(*self.unit_limits)

    def check_conditions(self, points: Any) -> Iterator[tuple[str, Any]]:
        """Yield the text of each condition's violation, and (m,) flags of where it is satisfied.

        `points` needs only columns that take NumPy's ufuncs, so an exported program can record it.
        """
        for index, marginal in enumerate(self._inputs.marginals):
            column, (low, high) = points[:, index], self.tolerant_ranges[index]
            yield self.describe_range(index), np.logical_and(column >= low, column <= high)
            for gap in marginal.gaps:
                is_valid = np.logical_or(column <= gap[0], column >= gap[1])
                yield self.describe_gap(index, gap), is_valid
        for requirement in self._inputs.requirements:
            text = f"inputs that violate the requirement {requirement.text!r}"
            yield text, self._check_requirement(requirement, points)

    def describe_range(self, index: int) -> str:
        low, high = self.ranges[index]
        return f"{self._inputs.names[index]!r} outside its range [{low:.7g}, {high:.7g}]"

    def describe_gap(self, index: int, gap: tuple[float, float]) -> str:
        return f"{self._inputs.names[index]!r} in the empty bins from {gap[0]:.7g} to {gap[1]:.7g}"

    def _check_requirement(self, requirement: Requirement, points: Any) -> Any:
        """Flag where it holds, also after a change of one input that rounding could explain."""
        flags = [requirement.is_satisfied(points)]
        for index in np.flatnonzero(self._is_continuous).tolist():
            max_step = _MAX_ROUNDING_FRACTION * np.ptp(self.ranges[index])
            step = np.minimum(abs(points[:, index]) * 10.0 ** (1 - _MIN_PRINTED_DIGITS), max_step)
            for signed_step in (step, -step):
                shifted: Any = _ShiftedPoints(points, index, signed_step)
                flags.append(requirement.is_satisfied(shifted))
        return reduce(np.logical_or, flags)

    def find_outside(self, points: FloatArray) -> BoolArray:
        """Return (m,) flags of the (m, d) points that are outside the domain."""
        return ~np.all([flags for _, flags in self.check_conditions(points)], axis=0)

    def count_violations(self, points: FloatArray) -> Counter[str]:
        """Count the points that violate each condition, by its text. Zeros are omitted."""
        conditions = self.check_conditions(points)
        return +Counter({text: int(np.sum(~flags)) for text, flags in conditions})

    def require_inside(
        self, point: FloatArray, error_type: type[Exception] = CampaignError
    ) -> None:
        """Raise `error_type` if the (d,) point is outside the domain."""
        if violations := self.count_violations(point[None]):
            values = self._inputs.values_at(point).items()
            point_text = ", ".join(f"{name} = {value}" for name, value in values)
            raise error_type(
                f"The surrogate cannot predict at {point_text:.600}: the point has "
                f"{', and '.join(violations)}."
            )


def describe_violations(counts: Mapping[str, int], point_count: int) -> str:
    """Return the warning for the result of `count_violations`. An exported predictor shares it."""
    sentences = (f"{n} of {point_count} points have {text}." for text, n in counts.items() if n)
    return f"{' '.join(sentences)} Their predictions are NaN."


def describe_failures(failure_count: int, point_count: int) -> str:
    """Return the warning for points in a failure region. An exported predictor shares it."""
    return (
        f"{failure_count} of {point_count} points are where runs are expected to fail. "
        "Their means are extrapolations, and their intervals are infinite."
    )


def find_unbounded(high: FloatArray) -> BoolArray:
    """Return (m,) flags of the rows that have an infinite upper limit in `high`, (m,) or (m, p)."""
    return np.isposinf(np.column_stack([high])).any(axis=1)


class OutputRegions:
    """The failure region of each output. Outputs that the same runs lack share one classifier.

    A curve's entry has its own region, which includes where the curve ends before that entry. If
    `find_ends` has a model of the curve's end, every entry has the region of the whole curve.
    Of very many regions, neighbouring entries share that of the one with the most gaps.
    """

    def __init__(
        self,
        data: FittedData,
        get_failure_model: Callable[[Sequence[int]], FailureModel],
        find_ends: Callable[[Sequence[int]], Sequence[object]],
    ) -> None:
        self._data, self._get_failure_model, self._find_ends = data, get_failure_model, find_ends
        self._models_by_column: dict[int, FailureModel] = {}
        self._models_by_pattern: dict[bytes, FailureModel] = {}

    def get_regions(self, columns: Iterable[int], task: int) -> dict[FailureRegion, list[int]]:
        """Return each region of these outputs, with the indices into `columns` that it covers."""
        runs = self._data.runs[task]
        regions: dict[FailureRegion, list[int]] = {}
        if runs.has_failed is not None or runs.failed_x is not None:
            for index, column in enumerate(columns):
                if column not in self._models_by_column:
                    self._assign_models(self._data.curve_by_column.get(column, [column]))
                if region := self._models_by_column[column].get_region(task):
                    regions.setdefault(region, []).append(index)
        return regions

    def has_region(self, columns: Sequence[int]) -> bool:
        """Return whether any of these outputs has a failure region, for any task."""
        return any(self.get_regions(columns, task) for task in range(len(self._data.runs)))

    def find_failures(self, u: FloatArray, columns: Sequence[int], task: int) -> BoolArray:
        """Return (m, len(columns)) flags of where runs are expected to fail, at unit points."""
        is_failure = np.zeros((len(u), len(columns)), dtype=bool)
        for region, indices in self.get_regions(columns, task).items() if len(u) else ():
            is_failure[:, indices] = region.predict_failure(u)[:, None]
        return is_failure

    def _assign_models(self, columns: Sequence[int]) -> None:
        """Assign a failure model to each of `columns`, which are one curve or one scalar output."""
        sources = [[column] for column in columns]
        patterns = list(map(self._encode_pattern, sources))
        count = len(set(patterns))
        if count > 1 and self._find_ends(columns):
            sources = [list(columns)] * len(columns)
            patterns = [self._encode_pattern(columns)] * len(columns)
        elif count > _MAX_CURVE_CLASSIFIERS:
            values = np.vstack([runs.values[:, columns] for runs in self._data.runs])
            gap_counts = np.isnan(values).sum(axis=0)
            for group in np.array_split(np.arange(len(columns)), _MAX_CURVE_CLASSIFIERS):
                worst = group[gap_counts[group].argmax()]
                for index in group:
                    sources[index], patterns[index] = sources[worst], patterns[worst]
        for column, source, pattern in zip(columns, sources, patterns, strict=True):
            if pattern not in self._models_by_pattern:
                self._models_by_pattern[pattern] = self._get_failure_model(source)
            self._models_by_column[column] = self._models_by_pattern[pattern]

    def _encode_pattern(self, columns: Sequence[int]) -> bytes:
        """Return a key of which runs gave some of these outputs, and which failed to give any."""
        flags = [np.isfinite(runs.values[:, columns]).any(axis=1) for runs in self._data.runs]
        failures = (runs.has_failed for runs in self._data.runs if runs.has_failed is not None)
        flags += [has_failed[:, columns].all(axis=1) for has_failed in failures]
        return np.concatenate(flags).tobytes()


class _ShiftedPoints:
    """A view of points in which `step` is added to the column `index`."""

    def __init__(self, points: Any, index: int, step: Any) -> None:
        self._points, self._index, self._step = points, index, step

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, key: tuple[slice, int]) -> Any:
        return self._points[key] + self._step if key[1] == self._index else self._points[key]


def _find_range_sources(data: FittedData) -> dict[int, FloatArray]:
    """Return the distinct values of each input whose range was inferred from samples or a table.

    The manifest does not record that origin, but such a range ends exactly at one of the values.
    """
    inputs = data.manifest.sampling_inputs
    rows = inputs.sample_rows
    if rows is None:
        if any(len(runs.extra_x) < len(runs.indices) for runs in data.runs):
            return {}
        rows = np.vstack([runs.extra_x for runs in data.runs])
    return {
        index: np.unique(rows[:, index])
        for index, marginal in enumerate(inputs.marginals)
        if marginal.family == "uniform" and np.isin(marginal.support, rows[:, index]).any()
    }


def _extend_range(limits: FloatArray, values: FloatArray) -> FloatArray:
    """Extend `limits` so that another draw from the source of sorted `values` is rarely outside."""
    count = min(_MARGIN_SPACING_COUNT, len(values) - 1)
    low, high = 2 * values[[0, -1]] - values[[count, -1 - count]]
    margins = EXTRAPOLATION_MARGIN * np.ptp(limits) * np.eye(2)
    return np.clip([low, high], limits - margins[0], limits + margins[1])


def _add_rounding_tolerance(limits: FloatArray) -> FloatArray:
    """Widen `limits` to include their own values after printing, or conversion to float32."""
    width, signs = np.ptp(limits), np.array([-1, 1])
    errors = [_ROUNDING_TOLERANCE * np.where(limits == 0, width, np.abs(limits))]
    for digit_count in range(_MIN_PRINTED_DIGITS, 8):
        rounded = np.array([float(f"{limit:.{digit_count}g}") for limit in limits])
        errors.append(signs * (rounded - limits) + errors[0])
    return limits + signs * np.minimum(np.max(errors, axis=0), _MAX_ROUNDING_FRACTION * width)
