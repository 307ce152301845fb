"""Makes one fit, times it and scores it. Each record is a file, so a study resumes anywhere."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from pydantic import BaseModel, ValidationError

import redouble
from experiments.paper.plan import MULTI_TARGET_PROBLEMS, Method, PlannedFit
from experiments.paper.sequences import ProblemData
from redouble import CampaignError
from redouble.orchestrator.storage.files import write_atomically


class TaskScore(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """A model's errors on one task."""

    task: int
    l2_error: float  # relative, on the test points
    cubature_error: float | None  # absolute; None where the true mean is not known
    predictions: list[float] | None  # at the test points, where a figure draws them


class FitRecord(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    format_version: Literal[1] = 1
    steps: int
    seconds: float  # of the optimisation alone
    scores: list[TaskScore]


class FitRecords:
    """A directory of fit records. Several processes may write to it concurrently."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def __contains__(self, fit: PlannedFit) -> bool:
        return self._get_path(fit).exists()

    def read(self, fit: PlannedFit) -> FitRecord:
        path = self._get_path(fit)
        try:
            return FitRecord.model_validate_json(path.read_bytes())
        except ValidationError:
            raise CampaignError(f"{path} is damaged. Delete it, and the fit is redone.") from None

    def write(self, fit: PlannedFit, measurement: FitRecord) -> None:
        path = self._get_path(fit)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, measurement.model_dump_json().encode())

    def delete(self, fit: PlannedFit) -> None:
        self._get_path(fit).unlink(missing_ok=True)

    def _get_path(self, fit: PlannedFit) -> Path:
        sizes = "-".join(map(str, fit.sizes))
        limit = f"or{fit.cg_seconds}s" if fit.cg_seconds else ""
        name = f"n{sizes}_steps{fit.steps}{limit}_test{fit.test_points}_trial{fit.trial}.json"
        return self._directory / fit.problem / fit.method / name


_WARM_UP_SIZE = 32


class _BenchmarkModel(Protocol):
    """A model under test. `task` is an index into the fit's own tasks."""

    def optimise(self) -> int:
        """Fit, and return the number of steps taken."""

    def mean(self, x: np.ndarray, task: int) -> np.ndarray: ...

    def integrate(self, task: int, test_predictions: np.ndarray) -> float: ...


class _RedoubleModel:
    def __init__(self, fit: PlannedFit, data: ProblemData) -> None:
        design = data.load_design(fit.sequence)
        if not fit.multitask:
            design = redouble.SobolDesign(design.dimension, shifts=design.shifts[fit.tasks])
        self._fit = fit
        self._model: redouble.FastMTGP | redouble.DenseMTGP
        if fit.method is Method.CHOLESKY_SE:
            self._model = redouble.DenseMTGP(design, kernel="se")
        elif fit.method is Method.DEFAULT:
            marginals = data.simulator.inputs.distributions
            self._model = redouble.FastMTGP(
                design, trend="auto", warp="auto", distributions=marginals
            )
        else:
            loss = "gcv" if fit.method is Method.FAST_DSI_GCV else "mle"
            self._model = redouble.FastMTGP(design, loss=loss)
        for index, task in enumerate(fit.tasks):
            self._model.observe(index, data.read_values(fit.sequence, task, fit.sizes[task]))

    def optimise(self) -> int:
        if self._fit.method is Method.DEFAULT:  # stops by its own rule, as in a campaign
            return self._model.fit().steps
        return self._model.fit(max_steps=self._fit.steps, tolerance=0).steps

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._model.mean(x, task)

    def integrate(self, task: int, test_predictions: np.ndarray) -> float:
        return float(self._model.integrate(np.eye(len(self._fit.tasks))[task]).mean)


class _GPyTorchModel:
    def __init__(self, fit: PlannedFit, data: ProblemData) -> None:
        from experiments.peers.gpytorch_peer import GPyTorchGP

        design = data.load_design(fit.sequence)
        self._fit = fit
        self._model = GPyTorchGP(
            [design.points(task, 0, fit.sizes[task]) for task in fit.tasks],
            [data.read_values(fit.sequence, task, fit.sizes[task]) for task in fit.tasks],
            seed=fit.trial,
        )

    def optimise(self) -> int:
        return self._model.fit(self._fit.steps, seconds=self._fit.cg_seconds)

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._model.mean(x, task)

    def integrate(self, task: int, test_predictions: np.ndarray) -> float:
        return float(test_predictions.mean())  # as in the paper: GPyTorch has no cubature


def measure_fit(fit: PlannedFit, data: ProblemData) -> FitRecord:
    """Fit and score a model. The time covers only the optimisation, not loading or predicting."""
    model = _build_model(fit, data)
    start = time.perf_counter()
    steps = model.optimise()
    seconds = time.perf_counter() - start
    scores = [_score_task(model, fit, data, task) for task in fit.targets]
    return FitRecord(steps=steps, seconds=seconds, scores=scores)


def warm_up(fit: PlannedFit, data: ProblemData) -> None:
    """Run a small fit of the same kind, to exclude imports and compilation from the timings."""
    sizes = tuple(min(n, _WARM_UP_SIZE) for n in fit.sizes)
    _build_model(replace(fit, sizes=sizes, steps=2), data).optimise()


def compute_relative_l2_error(predicted: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Return the relative L2 error over the last axis."""
    return np.linalg.norm(predicted - actual, axis=-1) / np.linalg.norm(actual, axis=-1)


def _build_model(fit: PlannedFit, data: ProblemData) -> _BenchmarkModel:
    return _GPyTorchModel(fit, data) if fit.method is Method.CG_SE else _RedoubleModel(fit, data)


def _score_task(model: _BenchmarkModel, fit: PlannedFit, data: ProblemData, task: int) -> TaskScore:
    index, test = fit.tasks.index(task), data.load_test_set(task, fit.test_points)
    predicted = model.mean(test.x, index)
    exact = data.simulator.reference_integral(data.simulator.tasks[task])
    return TaskScore(
        task=task,
        l2_error=float(compute_relative_l2_error(predicted, test.y)),
        cubature_error=None if exact is None else abs(model.integrate(index, predicted) - exact),
        predictions=predicted.tolist() if fit.problem in MULTI_TARGET_PROBLEMS else None,
    )
