"""One `FittedModel` of any selection of outputs, whichever models predict them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from redouble.gp.results import Integral, Prediction
from redouble.gp.sensitivity import Sensitivity
from redouble.orchestrator.models.predictions import Component, JointPrediction, join_predictions
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray, IndexArray


@dataclass(frozen=True)
class ModelAdapter:
    """Gives a model's results an output axis that holds only the selected outputs."""

    model: FittedModel
    view_indices: IndexArray  # of the selected outputs, among the view's
    model_indices: list[int] | None = None  # among the model's; None selects all, in order
    is_scalar: bool = False  # whether the model's results lack the axis

    def select_values(self, values: Any) -> FloatArray:
        values = np.asarray(values)[..., None] if self.is_scalar else values
        return values if self.model_indices is None else values[..., self.model_indices]

    def select_components(self, prediction: Prediction) -> list[Component]:
        if self.model_indices is None:
            return [(prediction, self.view_indices)]
        outputs = map(prediction.output, self.model_indices)
        return list(zip(outputs, self.view_indices[:, None], strict=True))


class OutputView:
    """A `FittedModel` that joins the outputs of its `adapters`, and drops the axis if `is_scalar`.

    Attributes:
        scalar_model: the one model, if both it and the view are scalar, and otherwise None.
    """

    def __init__(self, adapters: Sequence[ModelAdapter], *, is_scalar: bool) -> None:
        self.adapters, self.is_scalar = adapters, is_scalar
        self._models = [adapter.model for adapter in adapters]
        self.output_count = sum(len(adapter.view_indices) for adapter in adapters)
        first = self._models[0]
        self.scalar_model = first if is_scalar and adapters[0].is_scalar else None
        self.dimension = first.dimension
        self.tasks = first.tasks
        self.sizes = first.sizes

    def _map_points(self, x: FloatArray) -> FloatArray:
        """Return the models' coordinates of (m, d) unit points. A subclass may override it."""
        return x

    def _join_values(self, results: Iterable[Any]) -> Any:
        """Join one result of each model along the output axis."""
        if self.scalar_model:
            return next(iter(results))
        arrays = list(map(ModelAdapter.select_values, self.adapters, results, strict=True))
        joined = np.empty((*arrays[0].shape[:-1], self.output_count))
        for adapter, array in zip(self.adapters, arrays, strict=True):
            joined[..., adapter.view_indices] = array
        return joined[..., 0][()] if self.is_scalar else joined

    def _join_predictions(self, predict: Callable[[FittedModel], Prediction]) -> JointPrediction:
        components = [
            component
            for adapter in self.adapters
            for component in adapter.select_components(predict(adapter.model))
        ]
        return join_predictions(components, self.output_count)

    def _select_prediction(self, predict: Callable[[FittedModel], Prediction]) -> Prediction:
        if self.scalar_model:
            return predict(self.scalar_model)
        joint = self._join_predictions(predict)
        return joint.output(0) if self.is_scalar else joint

    def predict(self, x: FloatArray, task: int | None = None) -> Prediction:
        return self._select_prediction(lambda model: model.predict(self._map_points(x), task))

    def predict_jointly(self, x: FloatArray, task: int | None = None) -> JointPrediction:
        """As `predict`, but with an output axis even if the view is scalar."""
        return self._join_predictions(lambda model: model.predict(self._map_points(x), task))

    def predict_partial_variance(
        self, x: FloatArray, task: int, indices: Sequence[int]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the (m, p) mean, and the variance of only the outputs at `indices`."""
        from redouble.gp.multioutput.model import ReducedOutputs

        if len(self._models) == 1 and isinstance(model := self._models[0], ReducedOutputs):
            return model.predict_partial_variance(x, task, indices)
        prediction = self.predict_jointly(x, task)
        return prediction.mean, prediction.variance[:, indices]

    def cross_validate(self, task: int | None = None) -> Prediction:
        return self._select_prediction(lambda model: model.cross_validate(task))

    def mean(self, x: FloatArray, task: int | None = None) -> FloatArray:
        return self._join_values(model.mean(self._map_points(x), task) for model in self._models)

    def gradient(self, x: FloatArray, task: int | None = None) -> FloatArray:
        x = self._map_points(x)
        return self._join_values(model.gradient(x, task) for model in self._models)

    def covariance(
        self, x: FloatArray, task: int, other_x: FloatArray, other_task: int
    ) -> FloatArray:
        arguments = self._map_points(x), task, self._map_points(other_x), other_task
        return self._join_values(model.covariance(*arguments) for model in self._models)

    def integrate(self, weights: Sequence[float]) -> Integral:
        integrals = [model.integrate(weights) for model in self._models]
        return Integral(
            self._join_values(integral.mean for integral in integrals),
            self._join_values(integral.variance for integral in integrals),
        )

    def sensitivity(self, task: int | None = None) -> Sensitivity:
        results = [model.sensitivity(task) for model in self._models]
        return Sensitivity(
            self._join_values(result.first_order for result in results),
            self._join_values(result.total for result in results),
        )

    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> Any:
        return self._join_values(model.future_mean_variance(task, sizes) for model in self._models)

    def future_integral_variance(self, weights: Sequence[float], sizes: Sequence[int]) -> Any:
        variances = (model.future_integral_variance(weights, sizes) for model in self._models)
        return self._join_values(variances)

    @property
    def noise_variance(self) -> FloatArray:
        return self._join_values(model.noise_variance for model in self._models)

    @property
    def task_correlation(self) -> FloatArray:
        return np.mean([model.task_correlation for model in self._models], axis=0)

    @property
    def description(self) -> str:
        if len(self._models) > 1:
            return f"{len(self._models)} models of {self.output_count} outputs"
        return self._models[0].description
