"""surmise's PCGP emulator, with its defaults."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PcgpPrediction:
    """A prediction of p outputs at m points. The covariance is F F', with diagonal `variance`."""

    mean: np.ndarray  # (m, p)
    variance: np.ndarray  # (m, p)
    factor: np.ndarray  # (m, p, k), the F


def fit_pcgp(u: np.ndarray, outputs: np.ndarray) -> Callable[[np.ndarray], PcgpPrediction]:
    """Fit (n, d) points `u` and untransformed (n, p) `outputs`, and return a predictor."""
    import surmise

    surmise.set_RNG(np.random.default_rng(0))
    columns = np.arange(outputs.shape[1], dtype=float)[:, None]
    emulator = surmise.emulator(x=columns, theta=u, f=outputs.T, method="PCGP")

    def predict(points: np.ndarray) -> PcgpPrediction:
        prediction = emulator.predict(x=columns, theta=points)
        return PcgpPrediction(
            prediction.mean().T, prediction.var().T, prediction.covxhalf().swapaxes(0, 1)
        )

    return predict
