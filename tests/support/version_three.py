"""The simulator of the fixtures of format version 3."""

import numpy as np
from scipy import stats

from redouble import FunctionSimulator, Inputs

INPUTS = Inputs(
    {"inner": (1, 3), "outer": (2, 4), "load": stats.norm(10, 2), "wind": stats.gumbel_r(5, 1)},
    correlations=[("load", "wind", 0.5)],
    require=["outer - inner >= 0.2"],
)


def tube(x):
    """It yields past a stress of 4, and cannot be run with the widest bores."""
    inner, outer, load, wind = x
    area = outer**2 - inner**2
    stress = (load + wind) / area
    return (np.nan, np.nan) if inner > 2.8 else (area, min(stress, 4 + 0.2 * (stress - 4)))


def create_simulator():
    units = {"inner": "mm", "outer": "mm", "stress": "MPa"}
    return FunctionSimulator(
        tube, inputs=INPUTS, outputs=["area", "stress"], costs=[1], units=units
    )
