"""Limit states and calibration problems whose cheap formulas give reference answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr

from experiments.problems import one_task
from redouble import Inputs, Prediction, Simulator
from redouble.orchestrator.goals.calibration.likelihood import (
    CalibrationParameters,
    FactoredPrediction,
    Likelihood,
)
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.sampler import TemperedSMCSampler
from redouble.orchestrator.goals.probability.importance_sampling import ImportanceSampler, Limit
from redouble.orchestrator.models.response import Response

Formula = Callable[[np.ndarray], np.ndarray]  # from (m, d) points to (m,) or (m, outputs) values

HELD_OUT = ("speed reducer", "pipe crack", "aquifer", "aquifer, two tasks")
CHEAP_COST = 0.05
_PUBLISHED = {
    "FourBranch": ("FourBranch", {}),
    "oscillator": ("UndampedOscillator", {"input_id": "Echard2013-1"}),
    "speed reducer": ("RSSpeedReducerShaft", {}),
    "pipe crack": ("RSCircularPipeCrack", {}),
}


class InferenceSimulator(Simulator):
    """A fine task of cost 1, optionally preceded by a coarse task."""

    vectorised = True

    def __init__(
        self, formulas: Sequence[Formula], inputs: Mapping[str, Any], output_count: int
    ) -> None:
        super().__init__(
            inputs=inputs,
            tasks=("coarse", "fine")[-len(formulas) :],
            costs=(CHEAP_COST, 1)[-len(formulas) :],
            outputs=[f"y{i}" for i in range(output_count)],
        )
        self._formulas = dict(zip(self.tasks, formulas, strict=True))

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        points = np.array(x, dtype=float, ndmin=2)
        return self._formulas[task](points).reshape(len(points), -1)

    def evaluate_unit(self, u: np.ndarray) -> np.ndarray:
        return self.evaluate(self.inputs.from_unit(u), "fine")


@dataclass(frozen=True)
class LimitState:
    """A reliability problem, whose failure event is an output below zero."""

    simulator: InferenceSimulator

    @property
    def goal(self) -> dict[str, Any]:
        return {"goal": "probability", "below": 0}

    def compute_reference(self) -> list[float]:
        """Return the probability, by importance sampling of the formula."""
        exact = SimpleNamespace(
            dimension=len(self.simulator.inputs),
            predict=lambda u, task: Prediction(
                self.simulator.evaluate_unit(u)[:, 0], np.zeros(len(u))
            ),
        )
        response = Response("y", exact, 0)
        return [
            ImportanceSampler.from_limit(
                response, Limit(-1, 0), np.random.default_rng(0), 1e-4
            ).mass
        ]


@dataclass(frozen=True)
class CalibrationProblem:
    """The measurements are the fine task at `truth`, with errors drawn once."""

    simulator: InferenceSimulator
    truth: Sequence[float]
    relative_sd: float  # relative to each value, and to a tenth of the largest value

    @property
    def goal(self) -> dict[str, Any]:
        exact = self.simulator.evaluate(self.truth, "fine")[0]
        sd = self.relative_sd * np.hypot(exact, 0.1 * np.abs(exact).max())
        values = np.random.default_rng(0).normal(exact, sd)
        table = {"output": self.simulator.outputs, "value": values, "sd": sd}
        return {"goal": "calibration", "measurements": table}

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood with the exact formula instead of a surrogate."""

        def predict(u: np.ndarray) -> Any:
            y = self.simulator.evaluate_unit(u)
            return SimpleNamespace(mean=y, variance=0 * y, factor=np.empty((*y.shape, 0)))

        return build_likelihood(predict, self.goal["measurements"], self.simulator.inputs)

    def compute_reference(self) -> list[float]:
        """Return the posterior means, followed by the posterior sds."""
        x = sample_posterior(self.likelihood, particle_count=4096)
        return [*x.mean(axis=0), *x.std(axis=0)]


def build_likelihood(
    predict: Callable[[np.ndarray], FactoredPrediction], table: Any, inputs: Inputs
) -> Likelihood:
    """Return the likelihood of `table`, whose outputs `predict` gives in order at unit points."""
    measurements = Measurements.read(table)
    return Likelihood(
        predict,
        measurements,
        measurements.match_outputs(measurements.outputs),
        CalibrationParameters(inputs),
    )


def sample_posterior(likelihood: Likelihood, particle_count: int) -> np.ndarray:
    """Return (m, d) converged posterior samples, in the inputs' units."""
    inputs = likelihood.parameters.inputs
    sampler = TemperedSMCSampler(likelihood, len(inputs), np.random.default_rng(0))
    chains, convergence = sampler.run_chains(
        sampler.run_tempering(particle_count)[-1], 1000 * particle_count
    )
    if not convergence.converged:
        raise RuntimeError(f"The sampler did not converge: {convergence}.")
    return inputs.from_unit(ndtr(chains.reshape(-1, len(inputs))))


def _load_limit_state(name: str) -> LimitState:
    import uqtestfuns

    class_name, options = _PUBLISHED[name.removesuffix(", two tasks")]
    function = getattr(uqtestfuns, class_name)(**options)
    marginals = enumerate(function.prob_input.marginals, 1)
    inputs = {f"x{j}": one_task.convert_marginal(marginal) for j, marginal in marginals}

    def evaluate_coarse(x: np.ndarray) -> np.ndarray:
        return 0.9 * function(x) + 0.3 * np.sin(0.6 * x[:, 0]) + 0.1 * x[:, 1] - 0.2

    return LimitState(
        InferenceSimulator([evaluate_coarse, function][-1 - (name not in _PUBLISHED) :], inputs, 1)
    )


def _simulate_epidemic(x: np.ndarray, steps: int = 4) -> np.ndarray:
    """Return the reported cases in each of ten weeks of an SIR epidemic, by the midpoint rule."""
    contact, recovery, seeded, reported = x.T
    state, h, cases = np.array([np.zeros(len(x)), np.log(seeded)]), 7 / steps, []

    def compute_derivative(log_state: np.ndarray) -> np.ndarray:  # log S and log I
        return np.array(
            [-contact * np.exp(log_state[1]), contact * np.exp(log_state[0]) - recovery]
        )

    for _ in range(10):
        susceptible = np.exp(state[0])
        for _ in range(steps):
            state = np.minimum(
                state
                + h * compute_derivative(np.minimum(state + h / 2 * compute_derivative(state), 0)),
                0,
            )
        cases.append(1e5 * reported * (susceptible - np.exp(state[0])))
    return np.column_stack(cases)


def _simulate_dose(x: np.ndarray) -> np.ndarray:
    """Return a drug's concentration after a dose. The two rates are exchangeable."""
    absorption, elimination, volume = x.T[:, :, None]
    hours, gap = np.array([0.5, 1, 2, 3, 5, 8, 12, 18]), absorption - elimination + 1e-12
    return 100 * absorption / volume * np.exp(-elimination * hours) * -np.expm1(-gap * hours) / gap


def _simulate_aquifer(x: np.ndarray, cells: int = 120) -> np.ndarray:
    """Return the head at 11 wells and the outflow of a strip with eight log-conductivity modes."""
    s, orders = (np.arange(cells) + 0.5) / cells, np.arange(8)
    resistance = np.exp(-(x / (1 + orders / 2)) @ np.cos(np.pi * np.outer(orders, s)))
    inflow = (resistance @ s - cells) / resistance.sum(axis=1)  # so that the far head is 1
    head = np.cumsum(resistance * (inflow[:, None] - s), axis=1) / -cells
    return np.column_stack([head[:, cells // 12 - 1 : -1 : cells // 12], 1 - inflow])


def _build_log_uniform(low: float, high: float) -> Any:
    return stats.loguniform(low, high)


@cache
def load_inference_problem(name: str) -> LimitState | CalibrationProblem:
    tasks = slice(-1 - name.endswith(", two tasks"), None)
    match name.removesuffix(", two tasks"):
        case "epidemic":
            inputs = {
                "contact": (0.2, 0.6),
                "recovery": (0.05, 0.2),
                "seeded": _build_log_uniform(1e-5, 1e-2),
                "reported": (0.1, 1),
            }
            formulas = [lambda x: _simulate_epidemic(x, steps=2), _simulate_epidemic][tasks]
            return CalibrationProblem(
                InferenceSimulator(formulas, inputs, 10), [0.33, 0.12, 4e-4, 0.4], 0.05
            )
        case "dose":
            rates = _build_log_uniform(0.05, 3)
            inputs = {
                "absorption": rates,
                "elimination": rates,
                "volume": _build_log_uniform(1, 50),
            }
            return CalibrationProblem(
                InferenceSimulator([_simulate_dose], inputs, 8), [0.9, 0.2, 14], 0.03
            )
        case "aquifer":
            inputs = {f"mode{k}": stats.norm() for k in range(8)}
            truth = [0.4, -0.9, 0.7, 1.1, -0.5, 0.2, -1.2, 0.6]
            formulas = [lambda x: _simulate_aquifer(x, cells=12), _simulate_aquifer][tasks]
            return CalibrationProblem(InferenceSimulator(formulas, inputs, 12), truth, 0.02)
    return _load_limit_state(name)


NAMES = (
    *_PUBLISHED,
    "FourBranch, two tasks",
    *("epidemic", "dose", "aquifer", "epidemic, two tasks", "aquifer, two tasks"),
)
