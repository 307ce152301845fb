"""Problems with known optima. Each function returns the objective, then constraints g <= 0."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats

from redouble import FunctionSimulator, Inputs

CHEAP_COST = 0.1


@dataclass(frozen=True)
class DesignProblem:
    name: str
    function: Callable[..., Sequence[float]]
    ranges: Sequence[tuple[float, float]]
    published_minimum: float  # the tests compare it with `find_minimum`
    max_runs: int  # the budget of each search
    is_smooth: bool = True  # with one optimum, or several that are equal, and no kink
    is_held_out: bool = False  # from every choice of a constant or a method

    @cached_property
    def outputs(self) -> list[str]:
        count = len(self.function(*np.mean(self.ranges, axis=1)))
        return ["f", *(f"g{k}" for k in range(1, count))]

    @property
    def goal(self) -> dict[str, Any]:
        constraints = {name: {"below": 0.0} for name in self.outputs[1:]}
        return {"goal": "optimum", "minimise": "f", "constraints": constraints}

    def find_minimum(self) -> float:
        """Return the constrained minimum of the formula, by multi-start SLSQP."""
        constraints = optimize.NonlinearConstraint(lambda x: self.function(*x)[1:], -np.inf, 0)
        low, high = np.transpose(self.ranges)
        minimisers = (
            optimize.minimize(
                lambda x: self.function(*x)[0] / abs(self.published_minimum),
                low + (high - low) * start,
                method="SLSQP",
                bounds=self.ranges,
                constraints=[constraints] if self.outputs[1:] else [],
                tol=1e-12,
            ).x
            for start in stats.qmc.Sobol(len(low), seed=0).random(32)
        )
        values = [self.function(*x) for x in minimisers]
        return float(min(y[0] for y in values if max(y[1:], default=0) < 1e-7))

    def build_simulator(self, cheap: str | None = None) -> FunctionSimulator:
        """Return the simulator, with a cheap task if `cheap` is "useful" or "useless"."""
        low, high = np.transpose(self.ranges)
        points = low + (high - low) * stats.qmc.Sobol(len(low), seed=0).random(64)
        quartiles = np.quantile([self.function(*x) for x in points], [0.25, 0.75], axis=0)
        spreads = quartiles[1] - quartiles[0]

        def simulate(x: np.ndarray, task: str) -> np.ndarray:
            if task == "fine":
                return np.array(self.function(*x))
            u = (x - low) / (high - low)
            if cheap == "useful":  # a wrong scale, and a tilt that moves the optimum
                return 0.85 * np.array(self.function(*x)) + 0.2 * spreads * (u[0] - u[-1] ** 2)
            return spreads * np.sin(7 * u.sum() + np.arange(len(spreads))) * np.cos(5 * u[0])

        return FunctionSimulator(
            simulate,
            inputs={f"x{j}": bounds for j, bounds in enumerate(self.ranges)},
            outputs=self.outputs,
            tasks=["cheap", "fine"] if cheap else ["fine"],
            costs=[CHEAP_COST, 1] if cheap else [1],
        )


def _evaluate_branin(a: float, b: float) -> list[float]:
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return [valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10]


def _evaluate_goldstein_price(a: float, b: float) -> list[float]:
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return [first * (30 + (2 * a - 3 * b) ** 2 * second)]


def _evaluate_camel(a: float, b: float) -> list[float]:
    return [(4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2]


def _sum_gaussians(x: Sequence[float], widths: Any, centres: Any) -> list[float]:
    squares = np.sum(np.array(widths) * (np.array(x) - 1e-4 * np.array(centres)) ** 2, axis=1)
    return [-np.dot([1, 1.2, 3, 3.2], np.exp(-squares))]


def _evaluate_hartmann3(*x: float) -> list[float]:
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _sum_gaussians(x, [[3, 10, 30], [0.1, 10, 35]] * 2, centres)


def _evaluate_hartmann6(*x: float) -> list[float]:
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _sum_gaussians(x, widths, centres)


def _evaluate_spring(wire: float, coil: float, turns: float) -> list[float]:
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]


def _evaluate_truss(outer: float, middle: float) -> list[float]:
    """Evaluate a three-bar truss. The constraints of the other two bars are never active."""
    stress = 2 * (np.sqrt(2) * outer + middle) / (np.sqrt(2) * outer**2 + 2 * outer * middle)
    return [100 * (2 * np.sqrt(2) * outer + middle), stress - 2]


def _evaluate_stepped_beam(*sides: float) -> list[float]:
    return [0.0624 * sum(sides), np.dot([61, 37, 19, 7, 1], np.array(sides) ** -3) - 1]


def _evaluate_tube(diameter: float, wall: float) -> list[float]:
    """Evaluate a tubular column that must neither yield nor buckle."""
    buckling = 8 * 2500 * 250**2 / (np.pi**3 * 0.85e6 * diameter * wall * (diameter**2 + wall**2))
    return [9.82 * diameter * wall + 2 * diameter, 5 / (np.pi * diameter * wall) - 1, buckling - 1]


def _evaluate_gramacy(a: float, b: float) -> list[float]:
    wave = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return [a + b, wave, a**2 + b**2 - 1.5]


def _evaluate_styblinski_tang(*x: float) -> list[float]:
    return [sum(value**4 - 16 * value**2 + 5 * value for value in x) / 2]


def _evaluate_charalambous(a: float, b: float) -> list[float]:
    """Evaluate Charalambous and Bandler's function, whose optimum lies on a kink."""
    return [max(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a))]


PROBLEMS = (
    DesignProblem("Branin", _evaluate_branin, [(-5, 10), (0, 15)], 0.397887, 40),
    DesignProblem("Hartmann 3", _evaluate_hartmann3, [(0, 1)] * 3, -3.86278, 40),
    DesignProblem("spring", _evaluate_spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], 0.0126652, 40),
    DesignProblem("truss", _evaluate_truss, [(0.1, 1)] * 2, 263.8958, 30),
    DesignProblem("camel", _evaluate_camel, [(-3, 3), (-2, 2)], -1.031628, 50, is_held_out=True),
    DesignProblem(
        "stepped beam", _evaluate_stepped_beam, [(1, 10)] * 5, 1.339956, 50, is_held_out=True
    ),
    DesignProblem("tube", _evaluate_tube, [(2, 14), (0.2, 0.8)], 26.5313, 30, is_held_out=True),
    DesignProblem(
        "Goldstein-Price", _evaluate_goldstein_price, [(-2, 2)] * 2, 3, 50, is_smooth=False
    ),
    DesignProblem("Hartmann 6", _evaluate_hartmann6, [(0, 1)] * 6, -3.32237, 60, is_smooth=False),
    DesignProblem("Gramacy", _evaluate_gramacy, [(0, 1)] * 2, 0.5998, 40, is_smooth=False),
    DesignProblem("kink", _evaluate_charalambous, [(-1, 3)] * 2, 1.9522245, 40, is_smooth=False),
    DesignProblem(
        "Styblinski-Tang", _evaluate_styblinski_tang, [(-5, 5)] * 3, -117.4985, 60, False, True
    ),
)


@dataclass(frozen=True)
class UncertainProblem:
    """The first two inputs are design variables. Each constraint needs `reliability_index`."""

    name: str
    function: Callable[..., Sequence[Any]]
    inputs: Mapping[str, Any]
    reliability_index: float
    published_minimum: float
    correlations: Sequence[tuple[str, str, float]] = ()

    def build_simulator(self) -> FunctionSimulator:
        inputs = Inputs(self.inputs, correlations=self.correlations)
        return FunctionSimulator(
            lambda x: self.function(*x), inputs=inputs, outputs=self._outputs, costs=[1]
        )

    @property
    def goal(self) -> dict[str, Any]:
        constraint = {"below": 0.0, "probability": float(stats.norm.cdf(self.reliability_index))}
        return {
            "goal": "optimum",
            "minimise": "f",
            "constraints": dict.fromkeys(self._outputs[1:], constraint),
            "choose": list(self.inputs)[:2],
        }

    def compute_reliability_index(self, design: Sequence[float]) -> float:
        """Return the minimum reliability index over the constraints, by direct sampling."""
        constraints = self.function(*design, *self._samples)[1:]
        return float(stats.norm.isf(max(np.mean(values > 0) for values in constraints)))

    @property
    def _outputs(self) -> list[str]:
        count = len(self.function(*np.ones(len(self.inputs))))
        return ["f", *(f"g{k}" for k in range(1, count))]

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        """Only normal inputs are correlated here, so their scores have the same correlation."""
        names = list(self.inputs)[2:]
        matrix = np.eye(len(names))
        for *pair, value in self.correlations:
            j, k = map(names.index, pair)
            matrix[j, k] = matrix[k, j] = value
        scores = stats.qmc.MultivariateNormalQMC(np.zeros(len(names)), matrix, seed=1).random(2**21)
        pairs = zip(names, scores.T, strict=True)
        return [self.inputs[name].ppf(stats.norm.cdf(z)) for name, z in pairs]


def _evaluate_short_column(
    width: Any, depth: Any, force: Any, moment: Any, strength: Any
) -> list[Any]:
    area = width * depth
    return [area, 4 * moment / (area * depth * strength) + (force / (area * strength)) ** 2 - 1]


def _evaluate_cantilever(
    width: Any, depth: Any, strength: Any, modulus: Any, x: Any, y: Any
) -> list[Any]:
    stress = 600 * (y / depth + x / width) / (width * depth)
    deflection = 4e6 / (modulus * width * depth) * np.hypot(y / depth**2, x / width**2)
    return [width * depth, stress / strength - 1, deflection / 2.2535 - 1]


_LOG_SD = np.sqrt(np.log(1.01))  # of a strength of 5 +- 0.5
UNCERTAIN_PROBLEMS = (
    UncertainProblem(
        "short column",
        _evaluate_short_column,
        {
            "width": (5, 15),
            "depth": (15, 25),
            "force": stats.norm(500, 100),
            "moment": stats.norm(2000, 400),
            "strength": stats.lognorm(_LOG_SD, scale=5 / np.sqrt(1.01)),
        },
        2.5,
        216.7,
        [("force", "moment", 0.5)],
    ),
    UncertainProblem(
        "cantilever",
        _evaluate_cantilever,
        {
            "width": (1, 4),
            "depth": (1, 4),
            "strength": stats.norm(40_000, 2000),
            "modulus": stats.norm(2.9e7, 1.45e6),
            "x": stats.norm(500, 100),
            "y": stats.norm(1000, 100),
        },
        3.0,
        9.52,
    ),
)
