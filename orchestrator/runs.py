"""Runs as they pass between the workers, the journal and the model.

A run is a task, a point and its outputs. Its index is its position in the task's sequence. Runs
off the sequence, from a user's table or a focused batch, are numbered from FIRST_EXTRA_INDEX.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from redouble.orchestrator.errors import build_name_error
from redouble.simulators.outputs import Curve, infer_curves

BoolArray = NDArray[np.bool_]
FloatArray = NDArray[np.float64]
IndexArray = NDArray[np.int64]

FIRST_EXTRA_INDEX = 100_000_000  # beyond the longest sequence


@lru_cache(maxsize=4)
def get_curves(outputs: tuple[str, ...]) -> Mapping[str, Curve]:
    """Return the curves among the outputs, by name."""
    return infer_curves(outputs)


def get_curve_columns(curve: Curve, outputs: Sequence[str]) -> range:
    return range(len(outputs))[curve.columns(outputs)]


def to_names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return one name, several or none as a tuple without duplicates."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))


def map_columns(names: str | Sequence[str], outputs: tuple[str, ...]) -> dict[str, int | range]:
    """Map each name to its output's column, or to the columns of its curve."""
    column_by_name = {name: column for column, name in enumerate(outputs)}
    curves = get_curves(outputs)
    columns: dict[str, int | range] = {}
    for name in to_names(names):
        if name in column_by_name:
            columns[name] = column_by_name[name]
        elif name in curves:
            columns[name] = get_curve_columns(curves[name], outputs)
        elif len(entries := [entry for entry in outputs if entry.startswith(f"{name}[")]) == 1:
            columns[name] = column_by_name[entries[0]]  # a curve of one entry
        else:
            raise build_name_error("output", name, [*curves, *outputs])
    return columns


def list_columns(names: str | Sequence[str], outputs: tuple[str, ...]) -> list[int]:
    """Return the columns of the named outputs in order, with each curve expanded."""
    selections = map_columns(names, outputs).values()
    return [column for span in selections for column in ([span] if isinstance(span, int) else span)]


@dataclass(frozen=True)
class Request:
    """Points of one task that need evaluating."""

    task: int
    indices: IndexArray  # (m,)
    x: FloatArray  # (m, d), physical units
    expected_seconds: float | None = None  # per evaluation, if earlier runs give an estimate
    required: tuple[int, ...] | None = None  # a run fails if it gives none of these outputs


@dataclass(frozen=True)
class Evaluations:
    """Final outcomes at some points of one task."""

    task: int
    indices: IndexArray  # (m,)
    x: FloatArray  # (m, d), physical units
    outputs: FloatArray  # (m, outputs), NaN where missing; (m, 0) is allowed if all failed
    seconds: FloatArray  # (m,) simulator time, retries included
    errors: Mapping[int, str] = field(default_factory=dict)  # cause by index, if failed
    missing: Mapping[int, str] = field(default_factory=dict)  # why a successful run lacks outputs
    deviations: FloatArray | None = None  # (m, outputs) standard errors, NaN where not known
    origin: str | None = None  # the source of runs that this campaign did not make
    source_rows: IndexArray | None = None  # (m,) their rows in that table, where it numbers them
    replaces: bool = False  # a correction of earlier outcomes, which costs nothing

    def select(self, mask: BoolArray) -> Evaluations:
        """Return the rows where the (m,) `mask` is true."""
        indices = self.indices[mask]
        retained = indices.tolist()
        return replace(
            self,
            indices=indices,
            x=self.x[mask],
            outputs=self.outputs[mask],
            seconds=self.seconds[mask],
            errors={index: self.errors[index] for index in retained if index in self.errors},
            missing={index: self.missing[index] for index in self.missing.keys() & retained},
            deviations=None if self.deviations is None else self.deviations[mask],
            source_rows=None if self.source_rows is None else self.source_rows[mask],
        )


@dataclass(frozen=True)
class SuccessProbability:
    """The probability of the region of the inputs in which runs succeed, with its 95% interval."""

    mean: float
    low: float
    high: float

    def describe(self) -> str:
        return (
            f"where runs succeed, which is {self.mean:.1%} of the inputs' probability "
            f"({self.low:.1%} to {self.high:.1%})"
        )


@dataclass(frozen=True)
class Observations:
    """One task's runs in the form that a model takes, in order of index."""

    indices: IndexArray  # (n,)
    values: FloatArray  # (n, outputs), NaN where there is no result
    extra_x: FloatArray  # (k, d) physical points of the last k runs, which are off the sequence
    deviations: FloatArray | None = None  # (n, outputs)
    failed_x: FloatArray | None = None  # physical points off the sequence, where runs failed
    has_failed: BoolArray | None = None  # (n, outputs) a run was made, and gave no value

    @property
    def net_size(self) -> int:
        """The number of leading runs that form a net: a power of two of the sequence, or 0."""
        prefix_length = int(np.count_nonzero(self.indices == np.arange(len(self.indices))))
        return 1 << prefix_length.bit_length() >> 1

    @property
    def is_net(self) -> bool:
        return self.net_size == len(self.indices)
