"""Computes the coherent cross-section from the amplitudes that subnucleondiffraction prints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from redouble.simulators.errors import EvaluationError

_NANOBARNS = 1e7 * 0.197327**2  # in one GeV^-2


@dataclass(frozen=True)
class ImpactGrid:
    """Midpoints in the impact parameter b, up to `max_impact` in 1/GeV, and equal angles."""

    max_impact: float
    impact_steps: int
    angle_steps: int

    @property
    def impacts(self) -> np.ndarray:
        """The impact parameter b of each printed row."""
        midpoints = (np.arange(self.impact_steps) + 0.5) * self.max_impact / self.impact_steps
        return np.repeat(midpoints, self.angle_steps)

    def parse_amplitudes(self, stdout: str) -> np.ndarray:
        """Return the complex transverse amplitude of one proton at each grid point."""
        rows = [line.split() for line in stdout.splitlines() if line.strip()[:1] not in ("", "#")]
        try:
            table = np.array(rows, dtype=float).reshape(len(self.impacts), 6)
        except ValueError:
            raise EvaluationError(
                f"subnucleondiffraction printed {len(rows)} rows, not {len(self.impacts)} rows of "
                "six numbers."
            ) from None
        if not np.isfinite(table).all():
            raise EvaluationError("subnucleondiffraction printed NaN or infinity as an amplitude.")
        if not np.allclose(table[:, 0], self.impacts, rtol=0, atol=1e-4):
            raise EvaluationError("subnucleondiffraction used unexpected impact parameters.")
        return table[:, 2] + 1j * table[:, 3]

    def compute_cross_section(self, protons: Sequence[np.ndarray]) -> float:
        """Return the coherent cross-section in nb: the amplitudes are averaged, then squared."""
        cell_area = (self.max_impact / self.impact_steps) * (2 * math.pi / self.angle_steps)
        integral = np.abs(np.mean(protons, axis=0)) ** 2 @ self.impacts * cell_area
        return float(_NANOBARNS / (16 * math.pi**2) * integral)
