"""Published functions of one task, as the package UQTestFuns defines them."""

from typing import Any

import numpy as np
from scipy import stats

from experiments.problems.formula import FormulaSimulator

TUNING = (
    *("Piston", "OTLCircuit", "RobotArm", "Ishigami", "Welch20D", "DetteExp", "DetteCurved"),
    *("Franke1", "Sulfur", "UndampedOscillator", "SolarCell", "Alemazkoor20D", "SobolG"),
    *("GenzProductPeak", "GenzCornerPeak"),
)
HELD_OUT = (
    *("Piston20D", "WingWeight", "Friedman10D", "Dette8D", "Flood", "DampedOscillator"),
    *("McLainS2", "GenzOscillatory"),
)
_DIMENSIONS = {"SobolG": 6, "GenzProductPeak": 5, "GenzOscillatory": 6, "GenzCornerPeak": 4}
_BINS = 1024


def build_simulator(name: str) -> FormulaSimulator:
    import uqtestfuns

    dimension = [_DIMENSIONS[name]] if name in _DIMENSIONS else []
    function = getattr(uqtestfuns, name)(*dimension)
    return FormulaSimulator([function], [*map(convert_marginal, function.prob_input.marginals)])


def convert_marginal(marginal: Any) -> Any:
    """Convert a UQTestFuns `marginal` to the form in which a user declares it to Redouble."""
    match marginal.distribution, marginal.parameters.tolist():
        case "uniform", [low, high]:
            return low, high
        case "normal", [mean, sd]:
            return stats.norm(mean, sd)
        case "lognormal", [log_mean, log_sd]:
            return stats.lognorm(log_sd, scale=np.exp(log_mean))
        case "trunc-normal", [mean, sd, low, high]:
            return {"distribution": "truncated-normal", "mean": mean, "sd": sd} | {
                end: value for end, value in (("low", low), ("high", high)) if np.isfinite(value)
            }
        case "triangular", [low, high, mode]:
            return stats.triang((mode - low) / (high - low), low, high - low)
    # SciPy has no truncated Gumbel distribution.
    edges = np.linspace(marginal.lower, marginal.upper, _BINS + 1)
    return stats.rv_histogram((np.diff(marginal.cdf(edges)), edges), density=False)
