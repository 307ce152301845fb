"""The interface of a fitted model, which goals and reports use whatever the model's class."""

from collections.abc import Sequence
from typing import Any, Protocol

from redouble.gp.results import Integral, Prediction
from redouble.gp.sensitivity import Sensitivity
from redouble.orchestrator.runs import FloatArray


class FittedModel(Protocol):
    """A posterior of p outputs. Each result has a last axis of outputs, unless the model is scalar.

    Points are (m, d) on the unit cube, and tasks are indices. Values are in `FittedData.units`.
    Integrals and averages are over the cube, unless the model comes from
    `ModelSet.get_averaged_view`. Joint samples follow from `predict` and `covariance`.
    """

    @property
    def dimension(self) -> int: ...

    @property
    def tasks(self) -> int: ...

    @property
    def sizes(self) -> tuple[int, ...]: ...

    @property
    def noise_variance(self) -> FloatArray: ...

    @property
    def task_correlation(self) -> FloatArray: ...

    @property
    def description(self) -> str: ...

    def mean(self, x: FloatArray, task: int | None = None) -> FloatArray: ...

    def predict(self, x: FloatArray, task: int | None = None) -> Prediction: ...

    def gradient(self, x: FloatArray, task: int | None = None) -> FloatArray: ...

    def covariance(
        self, x: FloatArray, task: int, other_x: FloatArray, other_task: int
    ) -> FloatArray: ...

    def cross_validate(self, task: int | None = None) -> Prediction: ...

    def integrate(self, weights: Sequence[float]) -> Integral: ...

    def sensitivity(self, task: int | None = None) -> Sensitivity: ...

    def future_mean_variance(self, task: int, sizes: Sequence[int]) -> Any: ...

    def future_integral_variance(self, weights: Sequence[float], sizes: Sequence[int]) -> Any: ...
