"""A public simulator with fixed input ranges, and one of its outputs as a test problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.problems.cached import CachedRuns, get_cache_directory
from redouble import Simulator

_TEST_POINTS = 400
_TEST_SEED = 2**31


class Range(NamedTuple):
    low: float
    high: float
    log: bool = False

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        if self.log:
            return self.low * (self.high / self.low) ** u
        return self.low + (self.high - self.low) * u


@dataclass(frozen=True)
class PublicStudy:
    name: str  # its first word is the simulator's
    run: Callable[..., Sequence[float]]  # takes the inputs by name, and `cheap` if it has that task
    inputs: Mapping[str, Range]
    outputs: tuple[str, ...]
    cost_ratio: float | None = None  # of a fine run to a cheap one; None without a cheap task

    @property
    def simulator(self) -> str:
        return self.name.split()[0]

    def evaluate(self, unit: ArrayLike, task: str) -> np.ndarray:
        """Return the (m, outputs) values at (m, d) points of the unit cube."""
        columns = zip(self.inputs.values(), np.atleast_2d(unit).T, strict=True)
        return self._runs.evaluate(
            np.column_stack([bounds.from_unit(u) for bounds, u in columns]), task
        )

    @cached_property
    def _runs(self) -> CachedRuns:
        file = f"{self.name.replace(' ', '-')}.sqlite"
        return CachedRuns(get_cache_directory() / "runs" / file, self._solve)

    def _solve(self, point: np.ndarray, task: str) -> Sequence[float]:
        inputs = dict(zip(self.inputs, point.tolist(), strict=True))
        options = {"cheap": task == "cheap"} if self.cost_ratio else {}
        try:
            values = self.run(**inputs, **options)
        except (ModuleNotFoundError, FileNotFoundError) as error:
            raise SystemExit(
                f"A run of {self.name} is not in {get_cache_directory()}, and cannot be made: "
                f"{error}. It needs `pip install '.[real]'`, and ccx and ngspice on PATH."
            ) from None
        if not np.isfinite(values).all():
            raise RuntimeError(f"The {task} task of {self.name} gave {values} at {inputs}.")
        return values


class StudyOutput(Simulator):
    """Its inputs are fractions of the study's ranges, so that every model has the same scales."""

    vectorised = True

    def __init__(self, study: PublicStudy, output: str) -> None:
        super().__init__(
            inputs=dict.fromkeys(study.inputs, (0, 1)),
            tasks=("cheap", "fine") if study.cost_ratio else ("fine",),
            costs=(1, study.cost_ratio) if study.cost_ratio else (1,),
        )
        self._study = study
        self._column = study.outputs.index(output)

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._study.evaluate(x, task)[:, [self._column]]

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray] | None:
        return self._test_set if task == "fine" else None

    @cached_property
    def _test_set(self) -> tuple[np.ndarray, np.ndarray]:
        x = np.random.default_rng(_TEST_SEED).random((_TEST_POINTS, len(self.inputs)))
        return x, self.evaluate(x, "fine")
