"""A simulator made of formulas, whose true errors a study can measure."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from redouble import Simulator

Formula = Callable[[np.ndarray], np.ndarray]  # from (m, d) points in physical units to (m,) values

_REFERENCE_SEED = 2**31
_REFERENCE_CHUNKS, _CHUNK_SIZE = 32, 2**15


class FormulaSimulator(Simulator):
    """One task, or a coarse one and a fine one that costs ten times as much.

    Args:
        formulas: one for each task, the fine one last.
        inputs: a range or a frozen scipy.stats distribution for each input.
        test_points: how many random points the test set has.
    """

    vectorised = True

    def __init__(
        self, formulas: Sequence[Formula], inputs: Sequence[Any], test_points: int = 2048
    ) -> None:
        super().__init__(
            inputs={f"x{j}": marginal for j, marginal in enumerate(inputs, 1)},
            tasks=("coarse", "fine")[-len(formulas) :],
            costs=(1, 10)[: len(formulas)],
        )
        self._formulas = dict(zip(self.tasks, formulas, strict=True))
        unit = np.random.default_rng(_REFERENCE_SEED).random((test_points, len(inputs)))
        self._test_points = self.inputs.from_unit(unit)
        self._integral = cache(self._integrate)

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._formulas[task](np.array(x, dtype=float, ndmin=2))[:, None]

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray]:
        return self._test_points, self.evaluate(self._test_points, task)

    def reference_integral(self, task: str) -> float:
        """Return the mean over 2^20 scrambled Sobol' points."""
        return self._integral(task)

    def _integrate(self, task: str) -> float:
        sequence = qmc.Sobol(len(self.inputs), bits=52, seed=_REFERENCE_SEED)
        chunks = (
            self.inputs.from_unit(sequence.random(_CHUNK_SIZE)) for _ in range(_REFERENCE_CHUNKS)
        )
        return float(np.mean([self.evaluate(x, task).mean() for x in chunks]))
