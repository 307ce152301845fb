"""Seeded problems that mislead a regular design, or a local search for the nearest failure.

A member's name, such as "ripple 2", determines it, as in `families`.
"""

from zlib import crc32

import numpy as np
from scipy import stats

from experiments.problems.formula import FormulaSimulator

_KINDS = ("ripple", "parity", "modes", "grid")
_MEMBER_COUNT = 3  # of each kind; the last is held out
NAMES = tuple(f"{kind} {member}" for kind in _KINDS for member in range(1, _MEMBER_COUNT + 1))
HELD_OUT = NAMES[_MEMBER_COUNT - 1 :: _MEMBER_COUNT]


def build_simulator(name: str) -> FormulaSimulator:
    kind, member = name.split()
    rng = np.random.default_rng(crc32(name.encode()))
    dimension = 1 + int(member)
    slopes = rng.uniform(0.3, 1, dimension)
    amplitude = rng.uniform(0.05, 0.2)
    phase = rng.uniform(0, 2 * np.pi)
    cube = [(0, 1)] * dimension
    if kind == "ripple":  # of 16, 32 or 64 periods along the first input
        rate = 2 * np.pi * 2 ** (3 + int(member))
        return FormulaSimulator(
            [lambda x: np.exp(x @ slopes) * (1 + amplitude * np.cos(rate * x[:, 0] + phase))], cube
        )
    if kind == "parity":
        return FormulaSimulator(
            [
                lambda x: (
                    (1 + x[:, 1:] @ slopes[1:]) * np.sqrt(x[:, 0]) * (1 + amplitude * (x[:, 0] % 2))
                )
            ],
            [range(1, 2 ** (4 + int(member)) + 1), *cube[1:]],
        )
    if kind == "modes":  # the likelier failure mode is steeper, so it is far lower at the origin
        directions = np.linalg.qr(rng.normal(size=(dimension, 2)))[0]
        distances = rng.uniform([4, 2.5], [5, 3.5])
        return FormulaSimulator(
            [lambda x: np.max((x @ directions - distances) * [amplitude, 2], axis=1)],
            [stats.norm()] * dimension,
        )
    # A resonance in the first input, which `table` samples on a few levels.
    return FormulaSimulator(
        [lambda x: np.exp(x @ slopes) / np.hypot(1 - (0.6 + x[:, 0]) ** 2, 0.4 + amplitude)], cube
    )


def build_grid_runs(name: str) -> dict[str, np.ndarray] | None:
    """Return the full-grid runs from which a campaign starts, or None unless `name` is a grid."""
    if not name.startswith("grid"):
        return None
    simulator = build_simulator(name)
    dimension = len(simulator.inputs)
    levels = np.linspace(0, 1, 5 if dimension == 2 else 3)
    x = np.stack(np.meshgrid(*[levels] * dimension), axis=-1).reshape(-1, dimension)
    return simulator.inputs.decode(x) | {"y": simulator.evaluate(x, "fine")[:, 0]}
