"""The learned parameterisation of the output warp of Box and Cox (1964), and its derivatives."""

import math
from dataclasses import dataclass

import numpy as np

from redouble.gp.compiled.jit import compiled
from redouble.gp.ensemble import constants
from redouble.gp.transforms import TINY, Warp, build_linear_warp


@compiled
def _tabulate_box_cox(
    shifted: np.ndarray, power: float, low: float, unit: float
) -> tuple[np.ndarray, float, float]:
    """Return the table of `tabulate_warp`, and the mean and sd of the transformed values."""
    table = np.empty((2, 3, len(shifted)))
    z, jacobian = table[0], table[1]
    for run, value in enumerate(shifted):
        log = math.log(value)
        expm1 = math.expm1((power + TINY) * log)
        z[0, run] = expm1 / (power + TINY)
        z[1, run] = log**2 * (0.5 + power * log / 3)
        if abs(power) > 1e-5:
            z[1, run] = (log * (1 + expm1) - z[0, run]) / power
        z[2, run] = (1 + expm1) * low / value
        jacobian[0, run], jacobian[1, run] = (1 - power) * log, -log
        jacobian[2, run] = (1 - power) * low / value
    means = np.zeros(3)
    sd = 0.0
    for run in range(len(shifted)):
        for part in range(3):
            means[part] += z[part, run] / len(shifted)
    for run in range(len(shifted)):
        sd += (z[0, run] - means[0]) ** 2 / len(shifted)
    sd = max(math.sqrt(sd), TINY)
    for part in range(3):
        mean, d_log_sd = means[part], 0.0
        for run in range(len(shifted)):
            z[part, run] = (z[part, run] - mean) / sd
            d_log_sd += z[0, run] * z[part, run] / len(shifted)
        for run in range(len(shifted)):
            jacobian[part, run] += d_log_sd if part else math.log(unit * sd)
            z[part, run] -= d_log_sd * z[0, run] if part else 0.0
    return table, means[0], sd


@dataclass(frozen=True)
class BoxCoxParameterisation:
    """Box-Cox warps of y - shift, by their power and the log gap between the shift and the data."""

    sign: float  # 1 if the shift is below the values, else -1
    extreme: float  # the value nearest to the shift
    span: float  # the values' range
    gap: float  # the prior median of the distance between `extreme` and the shift

    @classmethod
    def from_values(cls, y: np.ndarray, *, logarithm: bool = False) -> BoxCoxParameterisation:
        """Centre the shift's prior at zero if possible, and otherwise opposite the longer tail.

        With `logarithm`, it stays at zero however distant the values are. `y` must not be constant.
        """
        skew = float(np.mean(build_linear_warp(y).forward(y) ** 3))
        sign = math.copysign(1, y[np.abs(y).argmax()])
        if (sign * y).min() < 0 or (sign * skew < -constants.MAX_OPPOSITE_SKEW and not logarithm):
            sign = math.copysign(1, skew)
        extreme = float((sign * y).min())
        shifted = sign * y - extreme
        span = float(shifted.max())
        median = float(np.median(shifted[shifted > 0]))
        gap = extreme if extreme > 0 else constants.PRIOR_GAP_RATIO * median
        if not logarithm:
            gap = min(gap, constants.MAX_GAP_RATIO * span)
        return cls(sign, sign * extreme, span, max(gap, 1e-12 * abs(extreme), 1e-60 * span))

    def build_warp(self, y: np.ndarray, power: float = 0.0, log_gap: float = 0.0) -> Warp:
        """Return the warp that standardises `y`, which is a subset of the values."""
        return self.tabulate_warp(y, power, log_gap)[0]

    def tabulate_warp(self, y: np.ndarray, power: float, log_gap: float) -> tuple[Warp, np.ndarray]:
        """Return the warp, and a table (2, 3, n) of z and log |dy / dz|.

        Along its second axis are the value and the derivatives by `power` and by `log_gap`.
        """
        shift = self.extreme - self.sign * self.gap * math.exp(log_gap)
        gap = max(abs(self.extreme - shift), 1e-15 * abs(shift))
        unit = math.sqrt(gap) * math.sqrt(gap + self.span)
        low, high = gap / unit, (gap + self.span) / unit
        shifted = np.abs(y - self.extreme) / unit + low
        table, mean, sd = _tabulate_box_cox(shifted, power, low, unit)
        return Warp(shift, self.sign * unit, power, low, high, mean, sd), table
