"""The options of a model, and the two protocols behind it: a fitter and its posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from redouble.gp import validation
from redouble.gp.results import FitReport, Integrals, Prediction

Sizes = tuple[int, ...]
FutureRuns = Sizes | list[np.ndarray]  # each task's size, or its new points (k, d)

# The warps for optimisation, with the sign of the optimum: -1 minimum, 1 maximum, 0 neither.
SEARCH_WARPS: dict[str | None, int] = {"likeliest": 0, "least": -1, "greatest": 1}


class Fitter(Protocol):
    """Holds the hyperparameters, and computes the posterior that they give."""

    def set_values(self, values: Sequence[np.ndarray]) -> None:
        """Set each task's (n, outputs) `values`, with NaN for failed runs. Do not optimise.

        This is called before any method but `restore`, and again whenever runs are added.
        """

    def fit(self, max_steps: int, tolerance: float) -> FitReport: ...

    def hyperparameters(self) -> dict[str, Any]: ...

    def restore(self, hyperparameters: Mapping[str, Any]) -> None:
        """Raise KeyError, TypeError or ValueError if `hyperparameters` are another model's."""

    @property
    def posterior(self) -> FittedPosterior:
        """The posterior of the current runs and hyperparameters, replaced if either changes."""

    @property
    def description(self) -> str: ...


class FittedPosterior(Protocol):
    """Arguments are already checked. Results are in user units, with a last axis of outputs."""

    def mean(self, x: np.ndarray, task: int) -> np.ndarray: ...

    def predict(self, x: np.ndarray, task: int) -> Prediction: ...

    def covariance(
        self, x: np.ndarray, task: int, other_x: np.ndarray, other_task: int
    ) -> np.ndarray: ...

    def compute_integral_mean(self, weights: np.ndarray) -> np.ndarray: ...

    def integrals(self) -> Integrals: ...

    def future_variance(self, x: np.ndarray, task: int, sizes: Sizes) -> np.ndarray: ...

    def future_integral_variance(self, weights: np.ndarray, sizes: Sizes) -> np.ndarray: ...

    def future_mean_variance(self, task: int, sizes: Sizes) -> np.ndarray: ...

    def cross_validate(self, task: int) -> Prediction: ...

    @property
    def task_correlation(self) -> np.ndarray:
        """(T, T), common to the outputs."""

    @property
    def noise_variance(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Options:
    noise: np.ndarray  # (T,) variances in the user's units; NaN where they are learned
    rank: int | None = None
    loss: str = "mle"
    smoothness: int | None = None
    trend: Any = None
    warp: str | None = None  # "auto", "log" or None
    warp_name: str | None = None  # as the user gave it, and as it is saved
    ranks_by_evidence: bool = False  # only smooth fits compete, and not on their holdout errors
    detects_regimes: bool = True
    detects_grids: bool = True
    optimum_sign: int = 0  # -1 or 1 if no warp may stretch the lowest or the highest values
    distributions: Sequence[Any] | None = None  # frozen scipy.stats distributions
    integers: Mapping[int, int] | None = None  # an input's number of values, by its index
    categories: Mapping[int, int] | None = None

    @classmethod
    def from_arguments(
        cls, tasks: int, noise: Any, *, rank: Any = None, warp: Any = None, **options: Any
    ) -> Self:
        """Validate the public arguments that the models share. Other `options` are not checked."""
        validation.check_choice("warp", warp, (None, "auto", "log", *SEARCH_WARPS))
        is_search = warp in SEARCH_WARPS
        # Errors far from an optimum do not matter, and its runs on the faces resemble a grid.
        return cls(
            noise=validation.check_task_noise(noise, tasks),
            rank=None if rank is None else validation.check_integer("rank", rank, 0, tasks),
            warp="auto" if is_search else warp,
            warp_name=warp,
            ranks_by_evidence=is_search,
            detects_regimes=not is_search,
            detects_grids=not is_search,
            optimum_sign=SEARCH_WARPS.get(warp, 0),
            **options,
        )

    def serialise_arguments(self, *names: str) -> dict[str, Any]:
        """Return the public arguments `names` as JSON values."""
        noise = [None if np.isnan(variance) else variance for variance in self.noise.tolist()]
        arguments = vars(self) | {"noise": noise, "warp": self.warp_name}
        return {name: arguments[name] for name in names}
