"""One small problem that can have any of the features, and its answers by direct summation.

It is a decay, 1 + (1 + b / 2) exp(-(1 / 2 + a) t / 2). Its outputs are its values at some times t.
"""

import numpy as np
import pandas as pd
from scipy import stats

from redouble import Curve, FunctionSimulator, Inputs

COSTS = {"coarse": 0.25, "fine": 1.0}
NOISE = 0.002  # about a hundredth of the output's spread
MEASUREMENT_ERROR = 0.04
FAILS_ABOVE = 0.88  # in a
TIME = 2  # of the first output, and of the entry that a probability is of

_METALS = {"steel": 0.6, "brass": 0.0, "lead": 1.0, "zinc": 0.35}
_STEPS = 8  # of a, where it is an integer
_CORRELATION = 0.5
_INPUTS = {
    "continuous": {"a": (0, 1), "b": (0, 1)},
    "unbounded": {"a": (0, 1), "b": stats.norm(0.5, 0.25)},
    "integer": {"a": (0, 1), "b": range(5)},
    "categorical": {"a": (0, 1), "b": list(_METALS)},
    "finite": {"a": range(_STEPS + 1), "b": list(_METALS)},
    "dependent": Inputs(
        {"a": (0, 1), "b": (0, 1)}, correlations=[("a", "b", _CORRELATION)], require=["a + b < 1.7"]
    ),
}
_TIMES = {
    "scalar": {"y": TIME},
    "several": {"y": TIME, "z": 1},
    "curve": {f"y[{t}]": t for t in range(6)},
}
_NODE_COUNT = 120  # along each continuous input
_MAX_CALLS = 1000


def evaluate_decay(a, b, t):
    return 1 + (1 + b / 2) * np.exp(-(0.5 + a) * t / 2)


class RunawayError(BaseException):
    """Raised after too many runs. A campaign would record an Exception as a failed run."""


class Problem:
    """`case` has a value for each column of the table of features."""

    def __init__(self, case):
        self.case = case
        inputs = _INPUTS[case["inputs"]]
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        self.tasks = list(COSTS)[-case["tasks"] :]
        self.times = _TIMES[case["outputs"]]
        self.calls = []  # the task and inputs of each run
        self.before_run = lambda: None
        self._rng = np.random.default_rng(0)
        midpoints = [(np.arange(n) + 0.5) / n for n in self._count_nodes()]
        # Equally likely points, over which the answers are summed.
        self.nodes = self.map_points(np.stack(np.meshgrid(*midpoints), axis=-1).reshape(-1, 2))

    def map_points(self, unit):
        if self.case["inputs"] == "dependent":
            rho = 2 * np.sin(np.pi * _CORRELATION / 6)  # of the normal scores of uniform inputs
            scores = stats.norm.ppf(unit) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
            unit = stats.norm.cdf(scores)
            unit = unit[unit.sum(axis=1) < 1.7]
        return pd.DataFrame(self.inputs.decode(self.inputs.from_unit(unit)))

    def encode_points(self, points):
        """Return the formula's `a` and `b` for a table of inputs."""
        kind = self.case["inputs"]
        a = np.asarray(points["a"], dtype=float) / (_STEPS if kind == "finite" else 1)
        b = np.array([_METALS.get(level, level) for level in points["b"]], dtype=float)
        return a, b / (4 if kind == "integer" else 1)

    def evaluate_exact(self, points, times):
        """Return the fine task's values (m, times), without noise or failures."""
        a, b = self.encode_points(points)
        return evaluate_decay(a[:, None], b[:, None], np.array(list(times)))

    def is_failure(self, points):
        return (self.encode_points(points)[0] > FAILS_ABOVE) & (self.case["runs"] == "failing")

    def run(self, task, a, b, seed=None):
        """Return one run's outputs, which are NaN if it fails."""
        self.before_run()
        self.calls.append((task, a, b))
        if len(self.calls) > _MAX_CALLS:
            raise RunawayError
        point = {"a": [a], "b": [b]}
        (y,) = self.evaluate_exact(point, self.times.values())
        if task == "coarse":
            y = 0.9 * y + 0.05 * self.encode_points(point)[0]
        if self.case["runs"] == "noisy":
            rng = self._rng if seed is None else np.random.default_rng(seed)
            y = y + NOISE * rng.standard_normal(len(y))
        return y * np.nan if self.is_failure(point) else y

    def create_simulator(self):
        def simulate(x, task):
            return self.run(task, *x)

        def simulate_seeded(x, task, seed):
            return self.run(task, *x, seed)

        is_curve = self.case["outputs"] == "curve"
        return FunctionSimulator(
            simulate_seeded if self.case["runs"] == "noisy" else simulate,
            inputs=self.inputs,
            tasks=self.tasks,
            costs=[COSTS[task] for task in self.tasks],
            outputs=[Curve("y", at=list(self.times.values()))] if is_curve else list(self.times),
            units={"a": "kg/s", "y": "mol"} if self.case["units"] else None,
        )

    def fill_results(self, table):
        """Return `table`, which has tasks and inputs, with the results filled in."""
        values = np.array([self.run(*row) for row in table[["task", "a", "b"]].to_numpy()])
        table = table.assign(**dict(zip(self.times, values.T, strict=True)))
        if self.case["sd"]:
            sd = NOISE if self.case["runs"] == "noisy" else 1e-6
            table = table.assign(**{f"{name}_sd": sd for name in self.times})
        return table.assign(status=np.where(np.isnan(values[:, 0]), "failed", "ok"))

    def sample_runs(self):
        points = self.map_points(self._rng.random((10, 2))).drop_duplicates()
        points = points[~self.is_failure(points)]
        return self.fill_results(points.assign(task=np.resize(self.tasks[::-1], len(points))))

    def find_threshold(self):
        """Return a threshold that about a quarter of the values exceed, in the widest gap among
        them.
        """
        values = np.sort(self.evaluate_exact(self.nodes, [TIME])[:, 0])
        candidates = values[int(0.7 * len(values)) : int(0.8 * len(values))]
        widest = np.diff(candidates).argmax()
        return float(candidates[widest : widest + 2].mean())

    def create_measurements(self):
        times = [1, 2, 4] if self.case["outputs"] == "curve" else list(self.times.values())
        table = {"value": evaluate_decay(0.4, 0.6, np.array(times)), "sd": MEASUREMENT_ERROR}
        if self.case["outputs"] == "curve":
            return pd.DataFrame({"output": "y", "at": times} | table), times
        return pd.DataFrame({"output": list(self.times)} | table), times

    def get_optimum_options(self):
        """Minimise the value at TIME, with a lower bound on that at time 1, or else at TIME."""
        names = {time: name for name, time in self.times.items()}
        time, lower_bound = self._get_constraint()
        options = {"minimise": names[TIME], "constraints": {names[time]: {"above": lower_bound}}}
        return options | ({"choose": "a"} if self.case["inputs"] == "unbounded" else {})

    def evaluate_designs(self, designs):
        """Return the objective and the violation, averaged over b if `designs` lacks it."""
        time, lower_bound = self._get_constraint()
        points = designs
        if "b" not in designs:
            points = designs.merge(self.nodes[["b"]].drop_duplicates(), how="cross")
        values = self.evaluate_exact(points, [TIME, time]).reshape(len(designs), -1, 2).mean(axis=1)
        return values[:, 0], lower_bound - values[:, 1]

    def _get_constraint(self):
        return (TIME, 1.4) if self.case["outputs"] == "scalar" else (1, 1.7)

    def compute_posterior_moments(self):
        """Return the posterior mean and standard deviation of `a`."""
        table, times = self.create_measurements()
        residuals = (
            self.evaluate_exact(self.nodes, times) - table["value"].to_numpy()
        ) / MEASUREMENT_ERROR
        weights = np.exp(-0.5 * (residuals**2).sum(axis=1))
        mean = np.average(self.nodes["a"], weights=weights)
        return mean, np.sqrt(np.average((self.nodes["a"] - mean) ** 2, weights=weights))

    def _count_nodes(self):
        counts = self.inputs.integers | self.inputs.categories
        return [counts.get(j, _NODE_COUNT) for j in range(len(self.inputs))]
