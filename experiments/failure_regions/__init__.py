"""How often an integral's claim is true, on generated simulators that fail in a region."""

import argparse
from collections.abc import Callable
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import qmc

from experiments.formatting import format_table
from redouble import Campaign, FunctionSimulator

_SHAPES = ("half-space", "ball", "wavy", "shell")
_TOLERANCE = 0.02
_REFERENCE_POINTS = 2**18


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments failure-regions", description=__doc__
    )
    parser.add_argument("--seeds", type=int, default=5, help="simulators of each shape")
    seed_count = parser.parse_args(argv).seeds
    rows = []
    for shape in _SHAPES:
        trials = np.array([_run_trial(shape, seed) for seed in range(seed_count)])
        rows.append([shape, seed_count, *trials[:, :3].sum(axis=0), np.median(trials[:, 3])])
    headings = ["within the tolerance", "mean in its interval", "probability in its interval"]
    print(format_table(["region", "campaigns", *headings, "median runs"], rows))


def _generate_boundary(
    shape: str, dimension: int, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function of (m, d) points that is highest where runs fail."""
    direction, centre = rng.normal(size=dimension), rng.random(2)
    direction, frequencies = direction / np.linalg.norm(direction), 4 * rng.normal(size=2)
    return {
        "half-space": lambda x: x @ direction,
        "ball": lambda x: -np.square(x[:, :2] - centre).sum(axis=1),
        "wavy": lambda x: x @ direction + 0.3 * np.sin(x[:, :2] @ frequencies),
        "shell": lambda x: np.abs(x[:, :2] - 0.5).max(axis=1) + 0.2 * x[:, 0],
    }[shape]


def _run_trial(shape: str, seed: int) -> tuple[bool, bool, bool, int]:
    rng = np.random.default_rng([_SHAPES.index(shape), seed])
    dimension = int(rng.integers(2, 7))
    boundary, gradient = _generate_boundary(shape, dimension, rng), rng.normal(size=dimension)
    points = qmc.Sobol(dimension, seed=rng).random(_REFERENCE_POINTS)
    success_probability = rng.uniform(0.7, 0.95)
    limit = np.quantile(boundary(points), success_probability)

    def simulate(x: np.ndarray) -> np.ndarray:
        values = np.exp(2 * (x - 0.5) @ gradient / np.linalg.norm(gradient))
        return np.where(boundary(x) < limit, values, np.nan)

    inputs = {f"x{index}": (0, 1) for index in range(dimension)}
    with TemporaryDirectory() as directory:
        result = Campaign(
            FunctionSimulator(simulate, inputs=inputs, vectorised=True),
            directory=directory,
            goal="integral",
            tolerance=_TOLERANCE,
            seed=seed,
            workers=0,
            tracking=False,
            progress=False,
        ).run()
        integral, exact = result.integral, np.nanmean(simulate(points))
        assert integral is not None
        (low, high), success = integral.interval(), integral.success_probability
        return (
            abs(integral.mean / exact - 1) <= _TOLERANCE,
            low <= exact <= high,
            success is not None and success.low <= success_probability <= success.high,
            len(result.samples),
        )
