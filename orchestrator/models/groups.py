"""Partitions a campaign's outputs into groups, each of which has one model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from redouble.gp.results import FitReport
from redouble.orchestrator.models.averages import OnDesign
from redouble.orchestrator.models.factory import (
    FittedData,
    Model,
    build_model,
    build_reduced_model,
    has_default_model,
)
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.models.registration import CurveModel, RegisteredOutputs, detect_landmark
from redouble.orchestrator.models.view import ModelAdapter
from redouble.orchestrator.runs import IndexArray, get_curve_columns
from redouble.simulators.outputs import Curve

if TYPE_CHECKING:
    from redouble.gp.multioutput.model import ReducedMTGP

_MAX_SEPARATE_SCALARS = 12  # their fits take about as long as that of a reduced basis
_MAX_SEPARATE_ENTRIES = 4  # of one curve
_MAX_SEPARATE_UNRELATED = 32
_MIN_EXPLAINED_FRACTION = 0.99  # of related outputs' variance, by half as many components
_MAX_SEPARATE_PAPER_OUTPUTS = 8

type Columns = tuple[int, ...]


@dataclass
class OutputGroup:
    """Some outputs and their shared model, which is built on first use."""

    data: FittedData
    columns: Columns
    hyperparameters: Mapping[str, Any] | None = None  # None until it is fitted
    arrays: Mapping[str, np.ndarray] | None = None  # of a reduced basis that was saved

    @classmethod
    def from_dict(cls, data: FittedData, document: Mapping[str, Any], arrays: Any = None) -> Self:
        return cls(data, tuple(document["columns"]), document["hyperparameters"], arrays)

    def to_dict(self) -> dict[str, Any]:
        if self.data.needs_refit and self.columns == self.data.steering_columns:
            self.outputs.mean(np.zeros((1, self.model.dimension)))  # triggers the fit
        if self.hyperparameters and "model" in vars(self):
            self.hyperparameters = self.model.hyperparameters()
        return {"columns": list(self.columns), "hyperparameters": self.hyperparameters}

    @property
    def is_scalar(self) -> bool:
        return len(self.columns) == 1

    @property
    def is_reduced(self) -> bool:
        return not self.is_scalar and has_default_model(self.data, self.columns[0])

    @property
    def is_empty(self) -> bool:
        return not _has_values(self.data, self.columns)

    @cached_property
    def model(self) -> Model | ReducedMTGP | CurveModel:
        data, columns = self.data, list(self.columns)
        model: Any
        if not self.is_reduced:
            model = build_model(data, columns[0] if self.is_scalar else columns)
        elif curve := _find_long_curves(data, columns).get(self.columns):
            model = CurveModel(data, curve, columns)
        else:
            model = build_reduced_model(data, columns)
        if self.hyperparameters is not None:
            model.restore(self.hyperparameters, *([self.arrays] if self.is_reduced else []))
        return model

    @property
    def basis(self) -> ReducedMTGP | CurveModel:
        """The model of a group that `is_reduced`."""
        return cast("ReducedMTGP | CurveModel", self.model)

    @property
    def outputs(self) -> FittedModel:
        """The posterior of all the group's outputs."""
        if self.is_reduced:
            return self.basis.outputs
        manifest, model = self.data.manifest, cast(Model, self.model)
        if not manifest.dependence or has_default_model(self.data, self.columns[0]):
            return model
        adapter = ModelAdapter(model, np.arange(len(self.columns)), is_scalar=self.is_scalar)
        return OnDesign([adapter], manifest.sampling_inputs.distribution, is_scalar=self.is_scalar)

    def build_adapter(self, columns: IndexArray, *, extrapolate: bool) -> ModelAdapter:
        """Return the adapter of those `columns` that are in this group.

        With `extrapolate`, a curve that ends is continued linearly.
        """
        view_indices = np.flatnonzero(np.isin(columns, self.columns))
        if self.is_scalar:
            return ModelAdapter(self.outputs, view_indices, is_scalar=True)
        indices = np.searchsorted(self.columns, columns[view_indices]).tolist()
        if not self.is_reduced:
            return ModelAdapter(self.outputs, view_indices, indices)
        model = self.basis.outputs
        if extrapolate and isinstance(model, RegisteredOutputs):
            model = model.extrapolated
        is_whole = indices == list(range(len(self.columns)))
        return ModelAdapter(model if is_whole else model.select(indices), view_indices)

    def fit(self) -> FitReport:
        options = self.data.settings.model_dump(include={"max_steps"}, exclude_none=True)
        report = self.model.fit(**options)
        self.hyperparameters = self.model.hyperparameters()
        return report

    def find_outliers(self, task: int) -> list[int]:
        """Return the rows of the task's runs that a default model treats as outliers."""
        if self.is_reduced and self.hyperparameters is None:
            self.fit()  # records the fit, which the first prediction would otherwise repeat
        model = self.basis.outputs if self.is_reduced else cast(Model, self.model)
        return model.list_outliers(task)


def build_groups(data: FittedData, columns: Sequence[int]) -> list[OutputGroup]:
    """Return unfitted groups that cover `columns`."""
    return [OutputGroup(data, subset) for subset in _partition_columns(data, columns)]


def _partition_columns(data: FittedData, columns: Sequence[int]) -> list[Columns]:
    singletons: list[Columns] = [(column,) for column in columns]
    if len(columns) < 2:
        return singletons
    if not has_default_model(data, columns[0]):
        if len(data.outputs) <= _MAX_SEPARATE_PAPER_OUTPUTS:
            return singletons
        # These models drop a whole run for one missing value, so they group outputs by NaN pattern.
        is_missing = np.concatenate([np.isnan(runs.values) for runs in data.runs])
        patterns: dict[bytes, list[int]] = {}
        for column in columns:
            patterns.setdefault(is_missing[:, column].tobytes(), []).append(column)
        return list(map(tuple, patterns.values()))
    curves = _find_long_curves(data, columns)
    if aligned := [span for span, curve in curves.items() if detect_landmark(data, curve, span)]:
        return [*_partition_columns(data, sorted(set(columns).difference(*aligned))), *aligned]
    lengths = {column: len(data.curve_by_column.get(column, ())) for column in columns}
    separate = [column for column in columns if lengths[column] <= _MAX_SEPARATE_ENTRIES]
    if len(separate) > _MAX_SEPARATE_UNRELATED or (
        len(separate) > _MAX_SEPARATE_SCALARS and not _are_unrelated(data, separate)
    ):
        separate = []
    pooled = tuple(sorted(set(columns) - set(separate)))
    if not _has_values(data, pooled):
        return singletons
    return [*((column,) for column in separate), pooled]


def _has_values(data: FittedData, columns: Sequence[int]) -> bool:
    return any(np.isfinite(runs.values[:, list(columns)]).any() for runs in data.runs)


def _find_long_curves(data: FittedData, columns: Sequence[int]) -> dict[Columns, Curve]:
    """Return the curves within `columns` that are long enough for a basis, by their columns."""
    return {
        span: curve
        for curve in data.curves.values()
        if len(span := tuple(get_curve_columns(curve, data.outputs))) > _MAX_SEPARATE_ENTRIES
        and set(span) <= set(columns)
    }


def _are_unrelated(data: FittedData, columns: Sequence[int]) -> bool:
    """Return whether PCA would hardly compress these outputs. Ranks make it invariant to warps."""
    values = np.concatenate([runs.values[:, list(columns)] for runs in data.runs])
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 2:
        return False
    ranks = [np.unique(column, return_inverse=True)[1] for column in values.T]
    explained = np.cumsum(np.linalg.eigvalsh(np.cov(ranks))[::-1])
    return bool(explained[len(columns) // 2] < _MIN_EXPLAINED_FRACTION * explained[-1])
