"""Rprop (Riedmiller and Braun, 1993) in torch, with bounds and early stopping."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from redouble.gp.results import StopReason

INITIAL_STEP = 0.1
STEP_RANGE = (1e-9, 1.0)
_SHRINK_FACTOR, _GROWTH_FACTOR = 0.5, 1.2

_PATIENCE = 12  # steps over which the loss must improve
_MAX_BACKTRACKS = 30


@dataclass(frozen=True)
class Minimum:
    vector: np.ndarray
    loss: float
    steps: int
    stop_reason: StopReason


class Rprop:
    """The update of `torch.optim.Rprop`, on tensors that share their memory with arrays.

    That class takes seconds to import its compiler hooks, and longer for one update than a whole
    loss and gradient takes here.
    """

    def __init__(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.vector, self.gradient = start.copy(), np.zeros_like(start)
        self.previous, self.step_sizes = np.zeros_like(start), np.full_like(start, INITIAL_STEP)
        arrays = (self.vector, self.gradient, self.previous, self.step_sizes, low, high)
        self._tensors = [torch.from_numpy(array) for array in arrays]
        self._rates = torch.from_numpy(np.array([1.0, _GROWTH_FACTOR, _SHRINK_FACTOR]))

    def step(self) -> None:
        """Move `vector` against the signs of `gradient`."""
        vector, gradient, previous, step_sizes, low, high = self._tensors
        agreement = torch.mul(gradient, previous).sign_().long()
        step_sizes.mul_(self._rates.take(agreement)).clamp_(*STEP_RANGE)
        torch.mul(gradient, agreement.ge_(0), out=previous)
        vector.addcmul_(previous.sign(), step_sizes, value=-1).clamp_(low, high)

    def backtrack(self, vector: np.ndarray) -> None:
        self.vector[:], self.previous[:] = vector, 0
        self.step_sizes *= _SHRINK_FACTOR

    def is_leaving_plateau(self) -> bool:
        """Return whether a coordinate with long steps has a growing gradient of constant sign."""
        is_same_sign = self.gradient * self.previous > 0
        is_growing = np.abs(self.gradient) > 1.5 * np.abs(self.previous)
        return bool(np.any(is_same_sign & is_growing & (self.step_sizes > 0.5 * STEP_RANGE[1])))


def minimise(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    max_steps: int,
    tolerance: float,
) -> Minimum:
    """Return the best iterate. A step is one call of `function` and one update.

    It has converged once `_PATIENCE` steps improve the loss by less than `tolerance`. If the loss
    or the gradient is not finite, it backtracks to the best iterate and takes shorter steps.
    """
    optimiser = Rprop(start, *bounds)
    best, best_loss, backtracks = start, np.inf, 0
    history: list[float] = []
    for step in range(1, max_steps + 1):
        loss, optimiser.gradient[:] = function(optimiser.vector)
        if not np.isfinite(loss + optimiser.gradient.sum()):
            backtracks += 1
            if not history or backtracks > _MAX_BACKTRACKS:
                return Minimum(best, best_loss, step, "numerical_limit")
            optimiser.backtrack(best)
            continue
        if loss < best_loss:
            best, best_loss, backtracks = optimiser.vector.copy(), loss, 0
        history.append(best_loss)
        has_stalled = len(history) > _PATIENCE and history[-_PATIENCE - 1] - best_loss < tolerance
        if has_stalled and loss - best_loss < tolerance and not optimiser.is_leaving_plateau():
            return Minimum(best, best_loss, step, "converged")
        optimiser.step()
    return Minimum(best, best_loss, max_steps, "max_steps")
