"""Probabilities of an output that is clipped at a ceiling, against its formula."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from redouble import Curve, Surrogate

CURVE = Curve("v", np.array([1.0, 1.5, 2.0]))


def simulate(x):
    return np.minimum(CURVE.at * (x[:, :1] + 0.3 * np.sin(3 * x[:, 1:])), 1)


@pytest.mark.parametrize("is_curve", [False, True])
def test_probability_is_exact_below_ceiling_and_zero_above(is_curve):
    x = qmc.Sobol(2, seed=0).random(32)
    table = pd.DataFrame(np.hstack([x, simulate(x)]), columns=["a", "b", *CURVE.entries])
    name = CURVE.entries[1]
    if not is_curve:
        table, name = table[["a", "b"]].assign(y=table[name]), "y"
    surrogate = Surrogate.fit(table, {"a": (0, 1), "b": (0, 1)})
    values = simulate(qmc.Sobol(2, seed=1).random(2**14))[:, 1]
    for limit in (0.98, 1):
        estimate = surrogate.probability(below=limit, output=name)
        assert estimate.mean == pytest.approx(np.mean(values < limit), abs=0.01)
        assert np.ptp(estimate.interval()) < 0.05
    assert surrogate.probability(above=1, output=name).mean == 0
