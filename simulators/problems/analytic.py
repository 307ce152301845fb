"""The four analytic benchmark problems. A run takes microseconds, so the costs are nominal."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from redouble.simulators.base import Simulator

_TEST_SIZE = 1024
_TEST_SEED = 20_251

QuadratureRule = tuple[np.ndarray, np.ndarray]  # nodes, and weights that sum to one


class Analytic(Simulator):
    """A vectorised formula with one output, cheap enough to have its own test set."""

    vectorised = True

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        points = self._read_task_points(x, task)
        return self._compute_values(points, self._get_task_index(task))[:, None]

    def identity(self) -> dict[str, Any]:
        return {"problem": self.name}

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray]:
        return self._test_points.copy(), self.evaluate(self._test_points, task)

    @cached_property
    def _test_points(self) -> np.ndarray:
        from scipy.stats import qmc

        sobol = qmc.Sobol(len(self.inputs), seed=_TEST_SEED)
        return self.inputs.from_unit(sobol.random(_TEST_SIZE))

    def _compute_values(self, x: np.ndarray, level: int) -> np.ndarray:
        """Return the (m,) values at the (m, d) points `x`, for the task with index `level`."""
        raise NotImplementedError

    def _integrate_on_grid(self, rules: Sequence[QuadratureRule], task: str) -> float:
        nodes, weights = zip(*rules, strict=True)
        x = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(rules))
        return float(reduce(np.multiply.outer, weights).ravel() @ self.evaluate(x, task)[:, 0])


class Rosenbrock(Analytic):
    def __init__(self) -> None:
        super().__init__(
            inputs={"x1": (-2.048, 2.048), "x2": (-2.048, 2.048)},
            tasks=("low", "medium", "high"),
            costs=(1, 4, 16),
            outputs=("y",),
        )

    def _compute_values(self, x: np.ndarray, level: int) -> np.ndarray:
        x1, x2 = x.T
        valley = (x2 - x1**2) ** 2
        if level == 1:
            return 50 * valley + (2 + x1) ** 2 - 80 - 0.25 * x1 * x2
        high = 100 * valley + (1 - x1) ** 2
        return high if level == 2 else (high - 4 - 0.5 * (x1 + x2)) / (10 + 0.25 * (x1 + x2))

    def reference_integral(self, task: str) -> float:
        rules = [_build_uniform_rule(low, high, 16) for low, high in self.inputs.bounds]
        return self._integrate_on_grid(rules, task)


class Ackley(Analytic):
    _HALF_WIDTH = 32.768
    _FREQUENCIES = (0.0, 2 * math.pi)

    def __init__(self) -> None:
        super().__init__(
            inputs={f"x{j}": (-self._HALF_WIDTH, self._HALF_WIDTH) for j in range(1, 5)},
            tasks=("low", "high"),
            costs=(1, 10),
            outputs=("y",),
        )

    def _compute_values(self, x: np.ndarray, level: int) -> np.ndarray:
        radial = np.exp(-0.2 * np.sqrt(np.mean(x**2, axis=1)))
        periodic = np.exp(np.mean(np.cos(self._FREQUENCIES[level] * x), axis=1))
        return 20 + math.e - 20 * radial - periodic

    def reference_integral(self, task: str) -> float:
        d, width = len(self.inputs), self._HALF_WIDTH
        frequency = self._FREQUENCIES[self._get_task_index(task)]

        # exp(-a r) is the mean of exp(-(a r / 2 s)^2) over s with density 2 exp(-s^2) / sqrt(pi),
        # and that Gaussian factorises over the inputs.
        def radial_integrand(s: float) -> float:
            upper = 0.2 * width / (2 * s * math.sqrt(d))
            per_input = math.sqrt(math.pi) * math.erf(upper) / (2 * upper)
            return 2 * math.exp(-s * s) / math.sqrt(math.pi) * per_input**d

        periodic = _integrate(lambda z: math.exp(math.cos(frequency * z) / d), width) / width
        return 20 + math.e - 20 * _integrate(radial_integrand, 8) - periodic**d


class Borehole(Analytic):
    _WELL_RADIUS = (0.10, 0.0161812)
    _LOG_INFLUENCE_RADIUS = (7.71, 1.0056)

    def __init__(self) -> None:
        (mean, sd), (log_mean, log_sd) = self._WELL_RADIUS, self._LOG_INFLUENCE_RADIUS
        super().__init__(
            inputs={
                "r_w": {"distribution": "normal", "mean": mean, "sd": sd},
                "r": {"distribution": "lognormal", "log_mean": log_mean, "log_sd": log_sd},
                "T_u": (63070, 115600),
                "H_u": (990, 1110),
                "T_l": (63.1, 116),
                "H_l": (700, 820),
                "L": (1120, 1680),
                "K_w": (9855, 12045),
            },
            tasks=("low", "high"),
            costs=(1, 10),
            outputs=("flow",),
        )

    def _compute_values(self, x: np.ndarray, level: int) -> np.ndarray:
        r_w, r, t_u, h_u, t_l, h_l, length, k_w = x.T
        c1, c2 = ((5, 1.5), (2, 1))[level]
        log_ratio = np.log(r / r_w)
        resistance = c2 + 2 * length * t_u / (log_ratio * r_w**2 * k_w) + t_u / t_l
        return c1 * math.pi * t_u * (h_u - h_l) / (log_ratio * resistance)

    def reference_integral(self, task: str) -> float:
        log_radii, weights = _build_normal_rule(*self._LOG_INFLUENCE_RADIUS, 5)
        # The flow is linear in the two heads, so one node is exact for each.
        counts = (4, 1, 7, 1, 7, 5)
        ranges = zip(self.inputs.bounds[2:], counts, strict=True)
        uniform = [_build_uniform_rule(low, high, count) for (low, high), count in ranges]
        normal = [_build_normal_rule(*self._WELL_RADIUS, 10), (np.exp(log_radii), weights)]
        return self._integrate_on_grid(normal + uniform, task)


class Elliptic(Analytic):
    # From scrambled Sobol' points, with standard errors under 1e-7; see docs/reference/problems.md.
    _MEANS = (0.1550249, 0.1573468, 0.1578460)

    def __init__(self) -> None:
        standard = {"distribution": "normal", "mean": 0, "sd": 1}
        super().__init__(
            inputs={f"z{j}": standard for j in range(1, 17)},
            tasks=("coarse", "medium", "fine"),
            costs=(1, 2, 4),
            outputs=("peak",),
        )

    def _compute_values(self, x: np.ndarray, level: int) -> np.ndarray:
        cells = 4 * 2**level
        midpoints = (np.arange(cells) + 0.5) / cells
        modes = np.arange(1, x.shape[1] + 1)[:, None]
        # einsum, unlike BLAS, gives a point the same last digit in a batch of any size.
        log_conductivity = np.einsum("mj,jc->mc", x, np.sin(np.pi * modes * midpoints) / modes)
        resistance = np.exp(-log_conductivity)
        # The tridiagonal system in closed form: the flux falls by one cell's width per cell.
        inflow = np.sum(resistance * midpoints, axis=1) / np.sum(resistance, axis=1)
        return np.cumsum((inflow[:, None] - midpoints) * resistance, axis=1).max(axis=1) / cells

    def reference_integral(self, task: str) -> float:
        return self._MEANS[self._get_task_index(task)]


def _build_uniform_rule(low: float, high: float, count: int) -> QuadratureRule:
    nodes, weights = leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def _build_normal_rule(mean: float, sd: float, count: int) -> QuadratureRule:
    nodes, weights = hermegauss(count)
    return mean + sd * nodes, weights / weights.sum()


def _integrate(integrand: Callable[[float], float], upper: float) -> float:
    from scipy.integrate import quad

    return quad(integrand, 0, upper, epsabs=0, epsrel=1e-12, limit=500)[0]
