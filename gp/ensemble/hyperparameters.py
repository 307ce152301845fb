"""The fitted hyperparameters of one output, their JSON form, and the functions that fit them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from redouble.gp.design import Design
from redouble.gp.ensemble.fast import FastLatent
from redouble.gp.ensemble.fitting import FittedChains, fit_tasks, order_tasks
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.member import Member
from redouble.gp.ensemble.mixture import MixtureOptions, OutputModel
from redouble.gp.ensemble.posterior import LatentPosterior
from redouble.gp.ensemble.search import OptimiserOptions, compute_error_score
from redouble.gp.ensemble.task_model import TaskModel
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.ensemble.variance_scaling import Latent, VarianceScaling
from redouble.gp.ensemble.warp import BoxCoxParameterisation
from redouble.gp.protocol import Options
from redouble.gp.results import FitReport, StopReason
from redouble.gp.transforms import Warp, build_linear_warp
from redouble.gp.validation import check_vector


@dataclass(frozen=True)
class MemberFit:
    """One member of the ensemble: a chain of task models, or else the fast model."""

    weights: np.ndarray  # (T,) its ensemble weight in each task
    scaling: VarianceScaling
    chain: Mapping[int, TaskModel] = field(default_factory=dict)
    beam: int = 0
    fast: Mapping[str, Any] | None = None  # the fast model's hyperparameters
    fast_warps: Mapping[int, Warp] = field(default_factory=dict)

    @property
    def warps(self) -> Mapping[int, Warp]:
        return self.fast_warps or {task: model.warp for task, model in self.chain.items()}

    def build_latent(self, runs: Sequence[Runs], design: Design | None, options: Options) -> Latent:
        if self.fast is None:
            return LatentPosterior(self.chain, runs)
        assert design is not None
        return FastLatent(design, options, runs, self.fast_warps, self.fast)

    def to_dict(self) -> dict[str, Any]:
        common = {"weights": self.weights.tolist(), "calibration": self.scaling.to_dict()}
        if self.fast is None:
            tasks = [{"task": task, **model.to_dict()} for task, model in self.chain.items()]
            return common | {"beam": self.beam, "tasks": tasks}
        tasks = [{"task": task, "warp": warp.to_dict()} for task, warp in self.fast_warps.items()]
        return common | {"fast": self.fast, "tasks": tasks}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], inputs: Domain, task_count: int) -> MemberFit:
        weights = check_vector("weights", document["weights"], task_count, 0, 1)
        member = cls(weights, VarianceScaling.from_dict(document["calibration"], task_count))
        entries = document["tasks"]
        order = check_vector("task", [entry["task"] for entry in entries], None, 0, task_count - 1)
        pairs = list(zip(order.astype(int).tolist(), entries, strict=True))
        if "fast" in document:
            warps = {task: Warp.from_dict(entry["warp"]) for task, entry in pairs}
            return replace(member, fast=dict(document["fast"]), fast_warps=warps)
        chain: dict[int, TaskModel] = {}
        for task, entry in pairs:
            model = TaskModel.from_dict(entry, inputs)
            if not set(model.parents) <= set(chain):
                raise ValueError(f"task {task} precedes one of its parents {model.parents}")
            chain[task] = model
        return replace(member, chain=chain, beam=int(document["beam"]))


@dataclass(frozen=True)
class MixtureFit:
    """All that is needed, besides the runs, to rebuild an output's model without optimisation."""

    unit: float  # the model is of the output divided by this
    members: Sequence[MemberFit]
    outliers: Sequence[Sequence[tuple[int, float]]]  # each task's (row, value) pairs
    pilot_checksums: Mapping[int, int]
    options: MixtureOptions = field(default_factory=MixtureOptions)

    def get_outlier_rows(self, runs: Sequence[Runs]) -> list[list[int]]:
        """Return the rows of each task's outliers whose values are unchanged in `runs`."""
        return [
            [row for row, value in pairs if row < len(task_runs.y) and task_runs.y[row] == value]
            for pairs, task_runs in zip(self.outliers, runs, strict=True)
        ]

    def mask_outliers(self, runs: Sequence[Runs]) -> list[Runs]:
        return list(map(Runs.mask_rows, runs, self.get_outlier_rows(runs), strict=True))

    def covers_tasks(self, runs: Sequence[Runs]) -> bool:
        """Return whether exactly the tasks that need a model have one."""
        fitted_tasks = set(self.members[0].warps) if self.members else set()
        return fitted_tasks == set(order_tasks(self.mask_outliers(runs)))

    def build_model(
        self, runs: Sequence[Runs], design: Design | None, options: Options
    ) -> OutputModel:
        inliers = self.mask_outliers(runs)
        latents = [
            member.build_latent(inliers, design, options) if member.weights.any() else None
            for member in self.members
        ]
        return self.join_members(runs, latents)

    def join_members(self, runs: Sequence[Runs], latents: Sequence[Latent | None]) -> OutputModel:
        """Build the model from each member's posterior, which is None if it has no weight."""
        members = [
            (member.weights, Member(latent, member.scaling))
            for member, latent in zip(self.members, latents, strict=True)
            if latent
        ]
        return OutputModel(runs, self.unit, members, self.options)

    def describe(self) -> list[str]:
        """Return phrases that describe the main member of the last modelled task."""
        if not self.members:
            return ["no warp", "constant"]
        task = max(self.members[0].warps)
        member = max(self.members, key=lambda other: (bool(other.chain), other.weights[task]))
        fast_weight = sum(other.weights[task] for other in self.members if other.fast)
        warp, model = member.warps[task], member.chain.get(task)
        power = "log warp" if abs(warp.power) < 0.05 else f"warp of power {warp.power:.2g}"
        phrases = ["no warp" if warp.is_linear or abs(warp.power - 1) < 0.05 else power]
        if model is None:
            return [*phrases, "fast model"]
        dimension = len(model.inputs) - model.nonlinear
        active_count = np.sum(np.union1d(model.axes, model.term_axes) < dimension)
        outlier_count = sum(map(len, self.outliers))
        features = {
            f"{active_count} of {dimension} inputs": active_count < dimension,
            f"{len(model.terms)} polynomial term{'s' * (len(model.terms) > 1)}": len(model.terms),
            "non-linear link between tasks": any(m.nonlinear for m in member.chain.values()),
            f"{fast_weight:.0%} fast model": fast_weight,
            "kinks or jumps": any(m.networks for fit in self.members for m in fit.chain.values()),
            "varying noise": len(model.noise_terms),
            f"{outlier_count} lone run{'s' * (outlier_count > 1)}": outlier_count,
        }
        return [*phrases, *filter(features.get, features)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "unit": self.unit,
            "parts": [member.to_dict() for member in self.members],
            "wild": [[list(run) for run in runs] for runs in self.outliers],
            "pilots": [list(pair) for pair in self.pilot_checksums.items()],
            "version": 3 if all(self.options) else 2,
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], inputs: Domain, task_count: int) -> MixtureFit:
        unit = float(document["unit"])
        outliers = [[(int(row), float(value)) for row, value in runs] for runs in document["wild"]]
        if len(outliers) != task_count:
            raise ValueError(f"they are for {len(outliers)} tasks, not {task_count}")
        if not 0 < abs(unit) < math.inf:
            raise ValueError(f"unit={unit} is not finite and non-zero")
        members = [MemberFit.from_dict(entry, inputs, task_count) for entry in document["parts"]]
        checksums = {int(task): int(checksum) for task, checksum in document["pilots"]}
        is_current = document.get("version", 2) != 2
        return cls(unit, members, outliers, checksums, MixtureOptions(is_current, is_current))


def choose_unit(values: np.ndarray, previous: float | None) -> float:
    """Return a typical magnitude with the first value's sign, or `previous` if within 2^32 of it.

    The fit is then invariant to the output's scale, and no square overflows or underflows.
    """
    values = values[np.nan_to_num(values) != 0]
    if not len(values):
        return 1.0
    sizes = np.sort(np.abs(values))
    size = float(max(sizes[len(sizes) // 2], sizes[-1] * 2.0**-400))
    if previous and abs(math.log2(abs(previous)) - math.log2(size)) < 32:
        return previous
    return math.copysign(size, values[0])


class FitOutcome(NamedTuple):
    fitted: MixtureFit
    model: OutputModel
    report: FitReport  # without its time


def fit_smooth(
    runs: Sequence[Runs],
    unit: float,
    warp: str | None,
    optimiser: OptimiserOptions,
    previous: MixtureFit | None,
) -> FitOutcome:
    warm_start = None
    if previous and (smooth := [member for member in previous.members if member.chain]):
        chains, beams = [member.chain for member in smooth], [member.beam for member in smooth]
        rows, checksums = previous.get_outlier_rows(runs), dict(previous.pilot_checksums)
        warm_start = FittedChains(chains, beams, np.zeros(0), rows, checksums)
    fit = fit_tasks([task_runs.round_values() for task_runs in runs], warp, optimiser, warm_start)
    inliers = list(map(Runs.mask_rows, runs, fit.outlier_rows, strict=True))
    members, latents = [], []
    for chain, beam, weights in zip(fit.chains, fit.beams, fit.weights, strict=True):
        latents.append(latent := LatentPosterior(chain, inliers) if weights.any() else None)
        scaling = (
            VarianceScaling.estimate(latent, runs)
            if latent
            else VarianceScaling.build_identity(len(runs))
        )
        members.append(MemberFit(weights, scaling, chain, beam))
    reason: StopReason = "converged" if fit.converged else "max_steps"
    report = FitReport(optimiser.step_count, fit.loss, 0.0, reason if members else "nothing_to_fit")
    outliers = [[(i, float(r.y[i])) for i in fit.outlier_rows[task]] for task, r in enumerate(runs)]
    fitted = MixtureFit(unit, members, outliers, fit.pilot_checksums)
    return FitOutcome(fitted, fitted.join_members(runs, latents), report)


def fit_fast(
    runs: Sequence[Runs],
    unit: float,
    design: Design,
    options: Options,
    limits: tuple[int, float],
    previous: MixtureFit | None,
) -> FitOutcome:
    """Fit the fast model to the output or to its logarithm, as `options.warp` allows."""
    order = order_tasks(runs)
    if not order:  # then neither model has anything to fit
        return fit_smooth(runs, unit, None, OptimiserOptions(*limits), None)
    y = np.concatenate([runs[task].y[runs[task].usable_rows] for task in order])
    warps = [BoxCoxParameterisation.from_values(y, logarithm=True).build_warp(y)] * bool(
        options.warp
    )
    members = [member for member in (previous.members if previous else ()) if member.fast]
    starts = {all(warp.is_linear for warp in m.warps.values()): m.fast for m in members}
    attempts = []
    for warp in warps + [build_linear_warp(y)] * (options.warp != "log"):
        start = starts.get(warp.is_linear)
        latent = FastLatent(design, options, runs, dict.fromkeys(order, warp), start)
        report = latent.fitter.fit(*limits)
        residuals = np.concatenate([latent.leave_one_out(t)[0][runs[t].usable_rows] for t in order])
        warp = warp.extend_range(y, residuals)
        latent.warps = dict.fromkeys(order, warp)
        attempts.append((compute_error_score(warp.compute_errors(y, residuals)), latent, report))
    _, latent, report = min(attempts, key=lambda attempt: attempt[0])
    weights = np.isin(np.arange(len(runs)), order) * 1.0
    scaling, fast = VarianceScaling.estimate(latent, runs), latent.fitter.hyperparameters()
    member = MemberFit(weights, scaling, fast=fast, fast_warps=latent.warps)
    fitted = MixtureFit(unit, [member], [[] for _ in runs], {})
    return FitOutcome(fitted, fitted.join_members(runs, [latent]), report)
