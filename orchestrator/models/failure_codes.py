"""Finds output values that may mark a failed run, such as -999, and asks the user about them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from redouble.orchestrator.runs import FloatArray, Observations

_MIN_OTHER_RUNS = 2
_MIN_RUNS_FOR_A_CONSTANT = 6  # other runs, before a repeated value can be called far from them
_CONSTANT_GAP = 20  # times the range of the other values
_INTEGER_LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2**63)


class FailureCode(NamedTuple):
    """A value of one output that may be a sentinel for a failed run."""

    task: int
    column: int
    value: float
    rows: np.ndarray  # the runs that gave it
    other_values: FloatArray
    # "conventional" is such as -999 or 1e30. The others are repeated and far from the rest, and a
    # "constant" may as well be a regime of the simulator.
    kind: str

    def describe(self, outputs: Sequence[str], tasks: Sequence[str]) -> str:
        count, others = len(self.rows), self.other_values
        task_text = f" of task {tasks[self.task]!r}" * (len(tasks) > 1)
        value = f"{self.value:.15g}"
        return (
            f"The output {outputs[self.column]!r} is exactly {value} in {count} "
            f"run{'s' * (count > 1)}{task_text}, and from {others.min():.4g} to {others.max():.4g} "
            f"in the others. If {value} marks a failed run, set failure_values = [{value}]. If it "
            f"is a result, set valid_values = [{value}]."
        )


def find_failure_codes(
    runs: Sequence[Observations], valid_values: Sequence[float] = ()
) -> Iterator[FailureCode]:
    """Yield each task's codes. `runs` has an entry for each task."""
    for task, observations in enumerate(runs):
        values = observations.values
        for column in _find_candidate_columns(values) if len(values) else ():
            y = values[:, column]
            for value, others, kind in _find_in_column(y[np.isfinite(y)]):
                if value not in valid_values:
                    yield FailureCode(task, column, value, np.flatnonzero(y == value), others, kind)


def _find_candidate_columns(values: FloatArray) -> list[int]:
    """Return the columns that have a conventional code or a repeated extreme value."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    is_repeated = np.any([(values == extreme).sum(axis=0) > 1 for extreme in extremes], axis=0)
    return np.flatnonzero(is_repeated | _is_conventional(values).any(axis=0)).tolist()


def _is_conventional(values: FloatArray) -> np.ndarray:
    """Flag each value that is all nines, a large power of ten, or a numeric type's limit."""
    magnitudes = np.abs(values)
    with np.errstate(all="ignore"):
        power = 10.0 ** np.round(np.log10(magnitudes))
        shortfall = 1 - magnitudes / power  # 0.001 for 999, and for 99.9
        digits = -np.log10(shortfall)
        is_nines = (np.abs(digits - np.round(digits)) < 1e-6) & (digits > 1.5) & (magnitudes >= 99)
        is_power = (np.abs(shortfall) < 1e-7) & ((magnitudes > 9e5) | (values < -999))
    return (
        is_nines
        | is_power
        | np.isin(magnitudes, _INTEGER_LIMITS)
        | (magnitudes >= 1e29) & (magnitudes < np.inf)
    )


def _find_in_column(y: FloatArray) -> Iterator[tuple[float, FloatArray, str]]:
    is_conventional = _is_conventional(y)
    if len(others := y[~is_conventional]) >= _MIN_OTHER_RUNS:
        is_continuous = np.mean(others != np.round(others)) > 0.5
        for value, count in zip(*np.unique(y[is_conventional], return_counts=True), strict=True):
            gap = _measure_gap(value, others)
            if abs(value) >= 1e29 and abs(value) < 1e6 * np.abs(others).max():
                continue  # the output itself is that large
            is_far = gap > np.ptp(others) * (1 if is_continuous else _CONSTANT_GAP)
            is_clipped = 0 < gap < np.ptp(others) / np.sqrt(len(others))
            if is_far or (count > 1 and is_continuous and not is_clipped):
                yield float(value), others, "conventional"
    for value in {y.min(), y.max()} - set(y[is_conventional].tolist()) if len(y) else ():
        others = y[y != value]
        if len(y) - len(others) > 1 and len(others) >= _MIN_RUNS_FOR_A_CONSTANT:
            gap, width = _measure_gap(value, others), np.ptp(others)
            is_varied = len(set(others.tolist())) > len(others) / 2
            if value < 0 <= others.min() and value == round(value) and is_varied and gap > 1:
                yield float(value), others, "negative"
            elif gap >= _CONSTANT_GAP * width > 0:
                yield float(value), others, "constant"


def _measure_gap(value: float, others: FloatArray) -> float:
    return max(value - float(others.max()), float(others.min()) - value)
