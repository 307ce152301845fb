"""The simulator of the fixtures of format version 4. Its code is part of their fingerprint."""

import numpy as np

from redouble import FunctionSimulator

MATERIAL = {"modulus": 200.0, "weights": np.linspace(0.1, 0.3, 3)}


def create_simulator(limit=0.8):
    def compute_strain(x):
        if x[0] > limit:
            return np.nan
        return (x[0] + MATERIAL["weights"].sum() * x[1]) / MATERIAL["modulus"]

    return FunctionSimulator(compute_strain, inputs={"a": (0, 1), "b": (0, 1)}, costs=[1])
