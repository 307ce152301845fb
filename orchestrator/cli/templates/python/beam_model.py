"""A cantilever under a load at its tip. Put your own model here."""

import numpy as np


def simulate(x: np.ndarray, task: str, cells: int) -> dict[str, float]:
    """One run. `x` holds the inputs in the campaign file's order; `cells` is a task's value."""
    length, height, load, modulus = x
    inertia = 0.05 * height**3 / 12
    arms = length * (np.arange(cells) + 0.5) / cells
    return {
        "deflection": load * length * np.mean(arms**2) / (modulus * inertia),
        "stress": load * arms[-1] * height / (2 * inertia),
    }
