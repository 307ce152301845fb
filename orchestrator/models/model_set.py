"""The models of all of a campaign's outputs, each of which is fitted on first use."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from redouble.gp.results import FitReport, Integral, merge_reports
from redouble.orchestrator.models.averages import AveragedView, OnDesign
from redouble.orchestrator.models.conditional import ConditionalView, estimate_gap_sd
from redouble.orchestrator.models.discrete import get_exhaustive_values
from redouble.orchestrator.models.domain import OutputRegions, PredictionDomain
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.failures import FailureModel
from redouble.orchestrator.models.fit_cache import read_cached_groups, write_cached_groups
from redouble.orchestrator.models.groups import Columns, OutputGroup, build_groups
from redouble.orchestrator.models.landmarks import End
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.models.registration import RegisteredOutputs
from redouble.orchestrator.models.view import OutputView
from redouble.orchestrator.runs import SuccessProbability
from redouble.simulators.inputs import Inputs

_MAX_CACHED_VIEWS = 16  # each may hold a copy of a reduced basis


class ModelSet:
    """The groups of all of a surrogate's outputs. `groups` are ones that are already fitted.

    Steering outputs never share a group with others, so a round fits only what its goal needs.
    Wherever a method takes `columns`, an integer selects one output, with no output axis.
    """

    def __init__(self, data: FittedData, groups: Sequence[OutputGroup] = ()) -> None:
        self.data = data
        self._views: dict[Any, OutputView] = {}
        self._averaged_views: dict[Any, OutputView] = {}
        self._failure_models: dict[Columns, FailureModel] = {}
        self._isolated_models: dict[int, ModelSet] = {}
        if (manifest := data.manifest).under:
            # The extrapolation limits depend on the runs, so the manifest's cache is filled here.
            shifted, limits = Inputs(manifest.under), self.domain.unit_limits
            vars(manifest)["inputs"] = manifest.sampling_inputs.with_distribution(shifted, limits)
        steering, hyperparameters = set(data.steering_columns), data.hyperparameters
        if groups:
            self.steering_groups = [group for group in groups if group.columns[0] in steering]
            self.other_groups = [group for group in groups if group.columns[0] not in steering]
        elif len(steering) == 1:
            self.steering_groups = [OutputGroup(data, data.steering_columns, hyperparameters)]
        elif hyperparameters is not None:
            documents = hyperparameters["blocks"]
            self.steering_groups = [OutputGroup.from_dict(data, fit) for fit in documents]
        else:
            self.steering_groups = build_groups(data, data.steering_columns)

    @cached_property
    def other_groups(self) -> list[OutputGroup]:
        """The groups of the outputs that do not steer, with any fits that the directory caches."""
        columns = sorted(set(range(len(self.data.outputs))) - set(self.data.steering_columns))
        cached = read_cached_groups(self.data) if columns else None
        return cached or build_groups(self.data, columns)

    @property
    def groups(self) -> list[OutputGroup]:
        return self.steering_groups + self.other_groups

    @cached_property
    def domain(self) -> PredictionDomain:
        return PredictionDomain(self.data)

    @cached_property
    def output_regions(self) -> OutputRegions:
        return OutputRegions(self.data, self.get_failure_model, self.find_ends)

    @cached_property
    def default_models(self) -> ModelSet:
        """The default models of the same runs, for use where the paper's model was selected."""
        data = replace(self.data, selected_model=None, hyperparameters=None, directory=None)
        return ModelSet(data)

    def get_isolated_model(self, column: int) -> ModelSet:
        """Return a default model of one output alone, which may have regimes, as column 0."""
        if column not in self._isolated_models:
            self._isolated_models[column] = ModelSet(self.data.isolate_column(column))
        return self._isolated_models[column]

    def find_groups(self, columns: set[int]) -> list[OutputGroup]:
        """Return the groups that hold any of `columns`."""
        groups = self.steering_groups if columns <= set(self.data.steering_columns) else self.groups
        return [group for group in groups if not columns.isdisjoint(group.columns)]

    def fit_steering(self) -> FitReport:
        """Fit the steering outputs, with a warm start for each group that has no reduced basis."""
        start_time = time.perf_counter()
        warm_starts = {group.columns: group.hyperparameters for group in self.steering_groups}
        self.steering_groups = build_groups(self.data, self.data.steering_columns)
        self._views.clear()
        self._averaged_views.clear()
        for group in self.steering_groups:
            if not group.is_reduced:
                group.hyperparameters = warm_starts.get(group.columns)
        reports = [group.fit() for group in self.steering_groups]
        seconds = time.perf_counter() - start_time
        return merge_reports(reports, seconds) if len(reports) > 1 else reports[0]

    def get_steering_hyperparameters(self) -> dict[str, Any]:
        """Return the hyperparameters that a round's journal record stores."""
        if len(self.data.steering_columns) == 1:
            return self.steering_groups[0].model.hyperparameters()
        return {"blocks": [group.to_dict() for group in self.steering_groups]}

    def find_unfitted_groups(self, columns: Iterable[int] | None = None) -> list[OutputGroup]:
        """Return the groups of `columns`, by default all, that have values but no fit."""
        groups = self.find_groups(
            set(range(len(self.data.outputs)) if columns is None else columns)
        )
        return [group for group in groups if group.hyperparameters is None and not group.is_empty]

    def fit_missing(self, columns: Iterable[int] | None = None) -> None:
        """Fit the groups of `columns` that have no fit, and update the directory's cache."""
        groups = self.find_unfitted_groups(columns)
        for group in groups:
            group.fit()
        if groups and self.data.directory is not None:
            write_cached_groups(self.data, self.other_groups)

    def get_view(self, columns: int | Sequence[int], *, extrapolate: bool = False) -> OutputView:
        """Return the view of `columns`. If `extrapolate`, a curve continues past its end."""
        key = _build_key(columns), extrapolate
        if key not in self._views:
            indices = np.array(columns, dtype=int, ndmin=1)
            self.fit_missing(indices.tolist())
            evictable = [key for key, view in self._views.items() if not view.scalar_model]
            if len(evictable) >= _MAX_CACHED_VIEWS:
                del self._views[evictable[0]]
            groups = self.find_groups(set(indices.tolist()))
            adapters = [group.build_adapter(indices, extrapolate=extrapolate) for group in groups]
            self._views[key] = OutputView(adapters, is_scalar=isinstance(columns, int))
        return self._views[key]

    def get_model(self, columns: int | Sequence[int]) -> FittedModel:
        """Return the `gp` model of an output that has a group to itself, or else the view."""
        view = self.get_view(columns)
        return view.scalar_model or view

    def get_averaged_view(self, columns: int | Sequence[int]) -> OutputView:
        """Return a view whose averages are over the inputs' distribution, given success."""
        if (key := _build_key(columns)) not in self._averaged_views:
            view, manifest = self.get_view(columns), self.data.manifest
            distribution = manifest.inputs.distribution
            # The unit cube of a model on the design maps to the distribution of its runs.
            is_on_design = isinstance(view.scalar_model, OnDesign)
            is_run_distribution = not (manifest.under or manifest.inputs.require)
            if not (is_run_distribution if is_on_design else distribution.is_uniform):
                view = AveragedView(view, distribution, is_sample=bool(manifest.under))
            failures, tasks = self.get_failure_model(columns), range(len(manifest.tasks))
            gap_sds = [estimate_gap_sd(failures, self.output_regions, columns, t) for t in tasks]
            if any(failures.has_failures(task) or np.any(gap_sds[task]) for task in tasks):
                view = ConditionalView(view, failures, gap_sds)
            self._averaged_views[key] = view
        return self._averaged_views[key]

    def integrate(self, columns: int | Sequence[int], weights: Sequence[float]) -> Integral:
        """Integrate the averaged view. If every point has a run, the mean is that of the runs.

        The variance stays the model's, because one run per point cannot rule out noise.
        """
        integral = self.get_averaged_view(columns).integrate(weights)
        tasks = np.flatnonzero(weights).tolist()
        means = np.array(integral.mean, ndmin=1)
        for index, column in enumerate(np.atleast_1d(columns).tolist()):
            values = [get_exhaustive_values(self.data, task, column) for task in tasks]
            if all(task_values is not None for task_values in values):
                task_means = np.mean(np.array(values) / self.data.units[column], axis=1)
                means[index] = np.take(weights, tasks) @ task_means
        return Integral(means if np.ndim(integral.mean) else means.item(), integral.variance)

    def find_ends(self, columns: Sequence[int]) -> list[End]:
        """Return the end landmark of each curve in `columns` that has one."""
        self.fit_missing(columns)
        models = [group.outputs for group in self.find_groups(set(columns)) if group.is_reduced]
        landmarks = [model.landmark for model in models if isinstance(model, RegisteredOutputs)]
        return [landmark for landmark in landmarks if isinstance(landmark, End)]

    def get_failure_model(self, columns: int | Sequence[int]) -> FailureModel:
        """Return the model of where runs give none of these outputs. It is fitted on first use."""
        key = tuple(np.atleast_1d(np.asarray(columns)).tolist())
        return self._failure_models.setdefault(key, FailureModel(self.data, key))

    def estimate_success(
        self, columns: int | Sequence[int], tasks: Sequence[int]
    ) -> SuccessProbability | None:
        """Return the lowest among the tasks, or None if no task has a failure region."""
        return self.get_failure_model(columns).estimate_success(tasks)


def _build_key(columns: int | Sequence[int]) -> int | range | Columns:
    return columns if isinstance(columns, int | range) else tuple(columns)
