"""The paper's model as fastgps implements it, on the points of a Redouble design."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import fastgps
import numpy as np
import qmcpy
import torch

from redouble import SobolDesign
from redouble.gp.design import DIGITS, to_digits

_CHUNK_ENTRIES = 2**22  # points x observations x inputs in one call, to bound its memory


@contextmanager
def _use_double_precision() -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_default_dtype(previous)


def _build_sequence(shift: np.ndarray) -> Any:
    sequence = qmcpy.DigitalNetB2(len(shift), randomize="DS", t=DIGITS, seed=0)
    sequence.rshift = to_digits(shift).astype(np.uint64)[None]
    return sequence


class FastgpsPeer:
    """The adaptive digitally shift-invariant kernel, with a full-rank task covariance.

    `values` holds each task's (n,) outputs at the design's first n points. Other settings are
    the defaults of fastgps.
    """

    def __init__(self, design: SobolDesign, values: Sequence[np.ndarray]) -> None:
        self._run_count = sum(map(len, values))
        self._chunk_size = max(1, _CHUNK_ENTRIES // (self._run_count * design.dimension))
        with _use_double_precision():
            kernel = qmcpy.KernelDigShiftInvarCombined(design.dimension, t=DIGITS, torchify=True)
            sequences = [_build_sequence(shift) for shift in design.shifts]
            if design.tasks > 1:
                kernel = qmcpy.KernelMultiTask(kernel, design.tasks, rank_factor=design.tasks)
            self.model = fastgps.FastGPDigitalNetB2(kernel, sequences)
            for task, y in enumerate(values):
                x = self.model.get_x_next(len(y), task=task).numpy()
                if not np.array_equal(x, design.points(task, 0, len(y))):
                    raise RuntimeError("fastgps did not take the design's points.")
                self.model.add_y_next(torch.tensor(y), task=task)

    def fit(self, steps: int | None = None) -> float:
        """Run exactly `steps` steps, or stop by the default rule. Returns the seconds taken."""
        start = time.perf_counter()
        self._fit(steps, store_hists=False)
        return time.perf_counter() - start

    def fit_for_loss(self, steps: int) -> float:
        """Fit, and return the minimum loss in Redouble's convention: r' K^-1 r + log det K."""
        negative_log_likelihood = float(self._fit(steps, store_hists=True)["best_loss"][-1])
        return 2 * negative_log_likelihood - self._run_count * np.log(2 * np.pi)

    def _fit(self, steps: int | None, store_hists: bool) -> Any:
        stop_options = (
            {} if steps is None else {"iterations": steps, "stop_crit_wait_iterations": steps + 1}
        )
        with _use_double_precision():
            return self.model.fit(verbose=0, store_hists=store_hists, **stop_options)

    def _predict_in_chunks(self, method: Any, x: np.ndarray, task: int) -> np.ndarray:
        with _use_double_precision():
            chunks = torch.tensor(x).split(self._chunk_size)
            return torch.cat([method(chunk, task=task) for chunk in chunks]).numpy()

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the posterior mean (m,) at (m, d) points of the unit cube."""
        return self._predict_in_chunks(self.model.post_mean, x, task)

    def variance(self, x: np.ndarray, task: int) -> np.ndarray:
        return self._predict_in_chunks(self.model.post_var, x, task)
