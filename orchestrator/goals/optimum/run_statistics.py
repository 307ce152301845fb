"""Statistics of the runs: the outputs' spread, the failure region, and the test for noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import redouble
from redouble.orchestrator.goals.optimum.problem import OptimisationProblem
from redouble.orchestrator.goals.optimum.space import DesignSpace
from redouble.orchestrator.models.discrete import has_noise
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray, list_columns

REPLICATE_STEP = 1e-7  # on the cube; over it, a smooth output changes by far less than _MIN_NOISE
_MIN_NOISE = 1e-4  # of the output's spread
_NEGLIGIBLE_PER_GAIN = 0.1  # noise, as a fraction of the allowed gain
_NEGLIGIBLE_PER_GAP = 0.01  # noise, as a fraction of the best runs' range or of a jump
_BEST_RUN_COUNT = 8  # which define that range
_CHUNK_ROWS = 128
_DEPTH_PER_DISTANCE = 10.0  # converts a distance on the cube to about the classifier's scores
_MAX_LABELS = 256  # per class and task; the latest runs are kept, being nearest the search


def estimate_spread(data: FittedData, column: int, task: int) -> float:
    """Return a positive sd from the median absolute deviation, in the model's unit.

    Adaptive runs cluster at one value, so only the sequence's runs count if there are enough.
    """
    runs = data.runs[task]
    y = runs.values[:, column] / data.units[column]
    sequence_y = y[: len(y) - len(runs.extra_x)]
    y = sequence_y if np.isfinite(sequence_y).sum() >= 4 else y
    if not len(y := y[np.isfinite(y)]):
        return 1.0
    return float(np.median(np.abs(y - np.median(y))) / ndtri(0.75) or np.ptp(y) or abs(y[0]) or 1)


def is_successful(data: FittedData, columns: Sequence[int], task: int) -> np.ndarray:
    return np.asarray(np.isfinite(data.runs[task].values[:, columns]).all(axis=1))


def fit_failure_model(
    data: FittedData, columns: Sequence[int], failed: Sequence[FloatArray]
) -> FittedModel:
    """Return a model of 1 at each task's (k, d) `failed` points and -1 at its successful runs."""
    inputs = data.manifest.inputs
    # Without a search's warp, the two labels become regimes with a classifier.
    model = redouble.SmoothMTGP(
        len(inputs), len(failed), warp=None, integers=inputs.integers, categories=inputs.categories
    )
    for task, x in enumerate(failed):
        successes = data.points[task][is_successful(data, columns, task)][-_MAX_LABELS:]
        failures = x[-_MAX_LABELS:]
        if len(labels := np.repeat([-1.0, 1.0], [len(successes), len(failures)])):
            model.observe(task, labels, np.vstack([successes, failures]).clip(0, 1))
    model.fit()
    return model


class FailureBand:
    """The region where success is uncertain, given each task's (k, d) `failed` points.

    That is where the classifier's latent function is within `caution` sds of the boundary, and
    around each failed point as far as the nearest result. The classifier smooths a small or wavy
    region away, and a search ends exactly where it does so.
    """

    def __init__(
        self, data: FittedData, columns: Sequence[int], failed: Sequence[FloatArray], caution: float
    ) -> None:
        from redouble.gp.ensemble.boundary import Boundary
        from redouble.gp.ensemble.inputs import Domain

        inputs = data.manifest.sampling_inputs
        self._space = DesignSpace(inputs, [])
        self._caution = caution
        self._results = [
            self._space.centre_cells(x[is_successful(data, columns, task)].clip(0, 1))
            for task, x in enumerate(data.points)
        ]
        self._failed = [self._space.centre_cells(x.clip(0, 1)) for x in failed]
        groups = [*self._results, *self._failed]
        labels, tasks = np.divmod(np.repeat(range(len(groups)), [*map(len, groups)]), len(failed))
        domain = Domain.build(len(inputs), inputs.distributions, inputs.integers, inputs.categories)
        self._boundary = Boundary(domain, np.vstack(groups), tasks, labels > 0)

    def compute_depth(self, points: FloatArray, task: int) -> FloatArray:
        """Return (m,) values in [-1, 1] that are positive inside the band, and -1 at a result."""
        boundary, results, failed = self._boundary, self._results[task], self._failed[task]
        # The correlation with a perturbed point is the latent function's fraction of the variance.
        latent_fractions = [
            np.diag(boundary.compute_correlation(x, task, self._space.perturb_points(x), task))
            for x in np.split(points, range(_CHUNK_ROWS, len(points), _CHUNK_ROWS))
        ]
        margins = self._caution * np.sqrt(np.concatenate(latent_fractions).clip(0))
        depths = boundary.predict_scores(points, task) + margins
        if not len(results):
            return depths.clip(-1, 1)
        tree = KDTree(results)
        radii = tree.query(failed)[0]
        overlaps = (radii - cdist(points, failed)).max(axis=1, initial=-1)
        depths = np.maximum(depths, _DEPTH_PER_DISTANCE * overlaps)
        return np.where(tree.query(points)[0] < REPLICATE_STEP, -1, depths.clip(-1, 1))


@dataclass(frozen=True)
class NoiseVerdict:
    is_noisy: bool | None  # whether noise matters to the answer; None if nothing tells
    cause: str = ""  # the evidence of noise, as a clause
    replicated_rows: Sequence[
        int
    ] = ()  # while undecided, one run of each group at nearly one point


def detect_noise(
    models: ModelSet,
    problem: OptimisationProblem,
    task: int,
    compute_allowed_gain: Callable[[float, float, float], float] = lambda *_: 0.0,
    *,
    is_seeded: bool = False,
) -> NoiseVerdict:
    """Return whether the runs have noise that is large enough to affect which one is best.

    `compute_allowed_gain` takes the objective's best value and spread, in the model's unit, and
    that unit.
    """
    data = models.data
    columns = list_columns(problem.outputs, data.outputs)
    runs, units = data.runs[task], data.units[columns]
    rows = np.flatnonzero(is_successful(data, columns, task))
    if (is_noisy := has_noise(data, task)) is False or not len(rows):
        return NoiseVerdict(is_noisy)
    y = runs.values[rows][:, columns] / units
    points = DesignSpace(data.manifest.inputs, []).centre_cells(data.points[task][rows])
    first, second = KDTree(points).query_pairs(2 * REPLICATE_STEP, output_type="ndarray").T
    ranked, gaps = _rank_runs(problem, y, units, np.setdiff1d(np.arange(len(y)), second))
    spreads = np.array([estimate_spread(data, column, task) for column in columns])
    allowed = compute_allowed_gain(y[ranked[0], 0], spreads[0], units[0])
    negligible = max(_NEGLIGIBLE_PER_GAIN * allowed / spreads[0], _MIN_NOISE) * spreads
    stated = _get_stated_noise(data, columns, task) / units
    if (stated > negligible).any():
        return NoiseVerdict(True, "their noise is stated")

    changes = np.abs(y[first] - y[second])
    is_large = changes > np.maximum(negligible, _NEGLIGIBLE_PER_GAP * gaps)
    # A large change is a jump only if the other pairs' changes are negligible beside it.
    jumps = np.where(is_large, changes, np.inf).min(axis=0, initial=np.inf)
    is_comparable = changes > np.maximum(_NEGLIGIBLE_PER_GAP * jumps, _MIN_NOISE * spreads)
    differs = (is_large | is_comparable).any(axis=1)
    if (differs & (points[first] == points[second]).all(axis=1)).any():
        return NoiseVerdict(True, "runs at one point differ")
    groups = np.arange(len(y))
    np.minimum.at(groups, second, first)
    replicated_rows = rows[np.unique(groups[first])].tolist()
    differing_count = len(np.unique(groups[first[differs]]))
    agreeing_count = len(replicated_rows) - differing_count
    # One pair may straddle a jump, or agree by chance, so it takes two unless it agrees closely.
    if differing_count >= max(agreeing_count, 2):
        return NoiseVerdict(True, "runs at nearly one point differ")
    agrees_closely = len(changes) and (changes <= _MIN_NOISE * spreads).all()
    if agreeing_count >= 2 or agrees_closely or (stated.any() and not differing_count):
        return NoiseVerdict(False)
    if not is_seeded:
        return NoiseVerdict(None, replicated_rows=replicated_rows)
    best = ranked[:_BEST_RUN_COUNT]
    # A held-out error includes the noise, and so bounds it.
    held_out = np.transpose([models.get_model(c).cross_validate(task).mean for c in columns])
    is_testable = len(ranked) > len(best) and rows[best].max() < len(held_out)
    if is_testable and (np.abs(held_out[rows[best]] - y[best]) <= negligible).all():
        return NoiseVerdict(False)
    return NoiseVerdict(True, "the simulator takes a seed")


def _rank_runs(
    problem: OptimisationProblem, y: FloatArray, units: FloatArray, rows: np.ndarray
) -> tuple[np.ndarray, FloatArray]:
    """Return `rows` of the (n, outputs) `y` with the best feasible first, and each output's gap.

    The objective's gap is the range of the best runs, and a limit's is the best run's slack.
    """
    is_infeasible, slacks = np.zeros(len(y), dtype=bool), []
    for constraint in problem.constraints:
        column = problem.outputs.index(constraint.output)
        slack = constraint.sign * (constraint.limit / units[column] - y[:, column])
        is_infeasible |= slack < 0
        slacks.append((column, slack))
    rows = rows[np.lexsort([problem.objective.sign * y[rows, 0], is_infeasible[rows]])]
    best, gaps = rows[:_BEST_RUN_COUNT], np.full(y.shape[1], np.inf)
    gaps[0] = 0 if is_infeasible[best].any() else np.ptp(y[best, 0])
    for column, slack in slacks:
        gaps[column] = min(gaps[column], abs(slack[rows[0]]))
    return rows, gaps


def _get_stated_noise(data: FittedData, columns: Sequence[int], task: int) -> FloatArray:
    """Return each column's largest stated standard deviation, in physical units; 0 if none is."""
    stated, deviations = data.settings.noise, data.runs[task].deviations
    variance = stated.get(data.manifest.tasks[task]) if isinstance(stated, dict) else stated
    if deviations is None:
        return np.full(len(columns), np.sqrt(variance or 0))
    return np.fmax.reduce(deviations[:, columns], initial=np.sqrt(variance or 0))
