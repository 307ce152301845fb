"""Groups of components whose runs fall into regimes.

When a whole curve switches, every component jumps at the same boundary, but only the large ones
show a gap in their values. So each group inherits the regimes and the gates of the previous one,
and its own `ranges` apply only to the splits that it adds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from redouble.gp.ensemble.gate import Gate, blend, compute_weight
from redouble.gp.ensemble.hyperparameters import MixtureFit
from redouble.gp.ensemble.regime_detection import RegimeFit, partition_runs
from redouble.gp.ensemble.regimes import RegimeModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.linalg import map_chunks
from redouble.gp.multioutput.group import Group, GroupData
from redouble.gp.multioutput.shared_kernel import SharedKernelFit
from redouble.gp.results import FitReport, merge_reports

type AnyGroup = Group | RegimeGroup


def fit_by_regime(
    fit: Callable[[Sequence[Runs]], tuple[SharedKernelFit, FitReport]],
    runs: Sequence[Runs],
    previous: AnyGroup | None,
) -> tuple[SharedKernelFit, FitReport]:
    """Call `fit` on the pooled `runs` in each regime of the `previous` group, and join the fits."""
    if not isinstance(previous, RegimeGroup):
        return fit(runs)
    outcomes = [fit_by_regime(fit, _mask_runs(runs, group), group) for group in previous.groups]
    fitted = replace(previous.fitted, fits=[kernel.fitted for kernel, _ in outcomes])
    return SharedKernelFit(fitted), merge_reports([report for _, report in outcomes], 0.0)


def build_group(
    kernel: SharedKernelFit, data: GroupData, previous: AnyGroup | None, *, rescale: bool = False
) -> AnyGroup:
    """Return the group that follows `previous`. `rescale` is as for `Group`."""
    fitted, runs = kernel.fitted, data.runs
    if isinstance(fitted, MixtureFit):
        return Group(fitted, data, kernel.noise_factor, rescale)
    parents: Sequence[AnyGroup | None]
    if isinstance(previous, RegimeGroup):
        parents, gate = previous.groups, previous.mixture.gate
        partition = [_mask_runs(runs, group) for group in previous.groups]
    else:
        parents, partition = (None, None), partition_runs(runs, fitted.ranges)
        labels = [
            np.where(value_range is None, np.nan, ~np.isnan(second.y))
            for value_range, second in zip(fitted.ranges, partition[1], strict=True)
        ]
        gate = Gate(runs, labels, fitted.gate_parameters)
    groups = [
        build_group(
            SharedKernelFit(fit), replace(data, runs=subset, noise=None), parent, rescale=rescale
        )
        for fit, subset, parent in zip(fitted.fits, partition, parents, strict=True)
    ]
    model = RegimeModel(runs, fitted.ranges, [group.mixture for group in groups], gate)
    fits = [group.kernel.fitted for group in groups]
    fitted = RegimeFit(fitted.ranges, fits, gate.boundary.parameters)
    return RegimeGroup(SharedKernelFit(fitted), fitted, model, groups, data.scores, data.weights)


def _mask_runs(runs: Sequence[Runs], group: AnyGroup) -> list[Runs]:
    """Return `runs` with NaN for the values outside the regime of `group`."""
    return [
        replace(task_runs, y=np.where(np.isnan(regime_runs.y), np.nan, task_runs.y))
        for task_runs, regime_runs in zip(runs, group.mixture.runs, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class RegimeGroup:
    """Blends the `groups` of two regimes by the gate of `mixture`, with the methods of `Group`."""

    kernel: SharedKernelFit
    fitted: RegimeFit
    mixture: RegimeModel
    groups: Sequence[AnyGroup]
    scores: Sequence[np.ndarray]
    weights: np.ndarray

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        weight = map_chunks(lambda x: self.mixture.gate.predict_weight(x, task), x)
        return blend(weight[:, None], *(group.mean(x, task) for group in self.groups))

    def predict(self, x: np.ndarray, task: int, source: int) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(x, source), self.mixture.predict(x, task).variance

    def gradient(self, x: np.ndarray, task: int) -> np.ndarray:
        jump = self.groups[1].mean(x, task) - self.groups[0].mean(x, task)
        gradients = [group.gradient(x, task) for group in self.groups]
        return self.mixture.gate.blend_gradients(x, task, jump, gradients)

    def compute_exact_integrals(self, task: int) -> None:
        """Return None, since the gate has no closed form."""

    def compute_residuals(self, task: int) -> tuple[np.ndarray, np.ndarray]:
        """Blend the regimes' leave-one-out residuals, and their errors at each other's runs."""
        runs, parts = self.mixture.runs[task], []
        for group in self.groups:
            residuals = group.compute_residuals(task)[0]
            errors = self.scores[task] - group.mean(runs.x, task)
            parts.append(np.where(np.isnan(residuals), errors, residuals))
        gate = np.where(np.isnan(runs.y), np.nan, self.mixture.gate.predict_leave_one_out(task))
        weight = compute_weight(gate)[:, None]
        return blend(weight, *parts), self.mixture.cross_validate(task).variance

    def find_outliers(self, task: int) -> np.ndarray:
        return np.union1d(*(group.find_outliers(task) for group in self.groups))
