"""The evidence for each level of a chosen categorical input, and the runs that it still needs.

The shared model transfers information between levels, so a flat level can make it overconfident in
a level with few runs. It is therefore trusted only if its leave-one-out errors in that level are
small. For any other level, a model of that level's runs alone must rule out a gain too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from redouble.orchestrator.goals.optimum.incumbent import Incumbent
from redouble.orchestrator.goals.optimum.robust_response import RobustResponse
from redouble.orchestrator.goals.optimum.run_statistics import is_successful
from redouble.orchestrator.goals.optimum.search import maximise_acquisition, thin_designs
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import FloatArray, list_columns

_MAX_SWITCH_VALUES = 3  # an integer input with no more values counts as a category
_CANDIDATE_COUNT = 512
_SEPARATION = 0.5  # between runs that count, as a fraction of the level's RMS pairwise distance
_UNTRUSTED_RUN_FACTOR = 2
# A run's gap is its distance from the best value, or from a limit. The RMS held-out error may be a
# fraction of the smallest gap, clipped to a range of fractions of the RMS gap.
_MAX_ERROR_PER_GAP = 0.25
_MAX_ERROR_RANGE = (0.01, 0.1)
_RISK = 0.025  # that a design is feasible and gains more than its bound
_TRUSTED_RADIUS = 0.05  # around a run, within which the level's own variance is ignored
_REPEAT_RADIUS = 1e-5
_NOISE_PROBES = 16


class CategoryLevel:
    """One value of one chosen input. `failed` are the target task's (k, d) failed points."""

    def __init__(
        self, incumbent: Incumbent, column: int, index: int, failed: FloatArray, seed: int
    ) -> None:
        self._incumbent, self._column, self._seed = incumbent, column, seed
        space = incumbent.space
        self._min_run_count = len(space.inputs) + 1  # a linear fit in the level has a residual
        self._coordinate = (index + 0.5) / space.cell_counts[column]
        is_fixed = np.equal(space.chosen, column)
        low, high = (np.where(is_fixed, self._coordinate, end) for end in (0, 1))
        self._space, name = space.create_subspace(low, high), space.inputs.names[column]
        self.name = f"{name} = {space.decode_design(self._space.project(incumbent.design))[name]}"
        candidates = space.sample_points(_CANDIDATE_COUNT).copy()
        candidates[:, column] = self._coordinate
        self.candidates = candidates[space.is_allowed(candidates[:, space.chosen])]
        variance = self.candidates.var(axis=0).sum() if len(self.candidates) else 0
        self._separation = max(_SEPARATION * np.sqrt(2 * variance), _REPEAT_RADIUS)
        data = incumbent.models.data
        points = space.centre_cells(data.points[incumbent.task])
        columns = list_columns(incumbent.problem.outputs, data.outputs)
        has_result = is_successful(data, columns, incumbent.task)
        self._rows = np.flatnonzero(has_result & self.contains(points))
        self._results = points[self._rows]
        failed = space.centre_cells(failed)
        self._attempts = np.vstack([self._results, failed[self.contains(failed)]])
        self._responses = [q for q in incumbent.responses if q is not incumbent.failure]

    def contains(self, points: FloatArray) -> np.ndarray:
        """Return (m,) whether the centred (m, d) `points` have this level."""
        return np.isclose(points[:, self._column], self._coordinate, rtol=0, atol=1e-9)

    def is_uncovered(self, points: FloatArray, planned: FloatArray) -> np.ndarray:
        """Return (m,) whether each point would count towards the quota, after `planned` runs."""
        run_points = np.vstack([self._attempts, planned[self.contains(planned)]])
        quota = self._min_run_count * (1 if self._is_trusted else _UNTRUSTED_RUN_FACTOR)
        if len(thin_designs(run_points, self._separation, quota)) >= quota:
            return np.zeros(len(points), dtype=bool)
        distances = cdist(points, run_points).min(axis=1, initial=np.inf)
        return self.contains(points) & (distances > self._separation)

    @cached_property
    def lacks_runs(self) -> bool:
        return bool(self.is_uncovered(self.candidates, self.candidates[:0]).any())

    @property
    def gain(self) -> float:
        """The level model's bound on the gain or, without a safe incumbent, on feasibility."""
        return float(self._ranked_designs[1].max(initial=0))

    def list_promising_points(self, min_gain: float) -> FloatArray:
        """Return (m, d) well separated points whose `gain` exceeds `min_gain`, the best first."""
        designs, gains = self._ranked_designs
        designs = designs[gains > min_gain]
        designs = designs[thin_designs(designs, _TRUSTED_RADIUS, _CANDIDATE_COUNT)]
        points = np.random.default_rng(self._seed).choice(self._space.scenarios, len(designs))
        points[:, self._space.chosen] = designs
        return points

    @cached_property
    def _is_trusted(self) -> bool:
        """Whether the shared model predicts the level's separated runs when each is held out."""
        incumbent = self._incumbent
        rows = self._rows[thin_designs(self._results, self._separation, len(self._rows))]
        if len(rows) < self._min_run_count:
            return False
        for response in self._responses:
            held_out = response.criterion.sign * response.model.cross_validate(incumbent.task).mean
            if rows.max() >= len(held_out):
                return False
            values = response.get_run_values(incumbent.models.data)[rows]
            gaps = values - (incumbent.value if response is incumbent.objective else response.limit)
            error, typical_gap = np.sqrt(np.square([values - held_out[rows], gaps]).mean(axis=1))
            max_error = _MAX_ERROR_PER_GAP * np.abs(gaps).min()
            if not error <= np.clip(max_error, *np.multiply(_MAX_ERROR_RANGE, typical_gap)):
                return False
        return True

    def _fit_level_responses(self) -> list[RobustResponse]:
        data = self._incumbent.models.data
        runs = []
        for task_runs, points in zip(data.runs, data.points, strict=True):
            is_inside = self.contains(self._space.centre_cells(points))[:, None]
            runs.append(replace(task_runs, values=np.where(is_inside, task_runs.values, np.nan)))
        data = replace(data, runs=runs, hyperparameters=None, selected_model=None, directory=None)
        models = ModelSet(data)
        return [
            replace(q, model=models.get_model(data.outputs.index(q.criterion.output)))
            for q in self._responses
        ]

    @cached_property
    def _ranked_designs(self) -> tuple[FloatArray, FloatArray]:
        """(m, c) designs in descending order of their (m,) gains under the level's own model."""
        incumbent, space = self._incumbent, self._space
        probes = self.candidates[:_NOISE_PROBES, space.chosen]
        if self.lacks_runs or self._is_trusted or not (len(self._rows) and len(probes)):
            return probes[:0], np.zeros(0)
        run_designs = self._attempts[:, space.chosen]
        objective, *constraints = (q.coarsen(probes[0]) for q in self._fit_level_responses())
        best_value = incumbent.value
        if incumbent.row is None and (space.project(incumbent.design) == incumbent.design).all():
            best_value = objective.predict(
                incumbent.design[None]
            ).item()  # the two models differ by noise
        error_fractions = {
            q.criterion: np.sqrt(np.median(np.diag(q.compute_correlation(probes)).clip(0)))
            for q in (objective, *constraints)
        }

        def compute_gains(designs: FloatArray) -> FloatArray:
            distances = cdist(designs, run_designs).min(axis=1)

            def predict_slack(q: RobustResponse, threshold: float) -> tuple[FloatArray, FloatArray]:
                sd_factors = error_fractions[q.criterion] * (distances > _TRUSTED_RADIUS)
                slack, sd = q.predict_slack(designs, threshold, sd_factors)
                return slack, np.maximum(sd, 1e-12 * q.spread)

            feasibility = ((distances > _REPEAT_RADIUS) | bool(space.uncertain)).astype(float)
            if incumbent.failure:
                feasibility *= incumbent.failure.coarsen(probes[0]).predict(designs) < 0
            for constraint in constraints:
                feasibility *= ndtr(np.divide(*predict_slack(constraint, constraint.limit)))
            if not incumbent.is_safe:
                return feasibility
            gains, sd = predict_slack(objective, best_value)
            scores = -ndtri(_RISK / np.maximum(feasibility, 2 * _RISK))
            return np.where(feasibility > 2 * _RISK, gains + scores * sd, -np.inf)

        starts = space.project(np.vstack([incumbent.design, run_designs]))
        rng = np.random.default_rng(self._seed)
        designs = maximise_acquisition(compute_gains, space, starts, rng)
        return designs, compute_gains(designs) if len(designs) else np.zeros(0)


def list_levels(
    incumbent: Incumbent, failed: FloatArray, rng: np.random.Generator
) -> list[CategoryLevel]:
    """Return every level of the chosen categories, given the target's (k, d) `failed` points."""
    space = incumbent.space
    return [
        CategoryLevel(incumbent, column, index, failed, int(rng.integers(2**32)))
        for column in space.chosen
        if (count := space.cell_counts[column]) > 1
        and (column in space.inputs.categories or count <= _MAX_SWITCH_VALUES)
        for index in range(count)
    ]


def propose_covering_points(
    levels: Sequence[CategoryLevel], rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Yield (d,) points until each level has its quota. Each serves as many levels as it can."""
    if not (levels := [level for level in levels if level.lacks_runs]):
        return
    candidates = rng.permutation(np.vstack([level.candidates for level in levels]))
    planned = candidates[:0]
    while (counts := np.sum([c.is_uncovered(candidates, planned) for c in levels], axis=0)).any():
        planned = np.vstack([planned, candidates[counts.argmax()]])
        yield planned[-1]


def propose_promising_points(
    levels: Sequence[CategoryLevel], min_gain: float
) -> Iterator[FloatArray]:
    """Yield (d,) points where a level's own model allows `min_gain`, from each level in turn."""
    ranked = sorted(levels, key=lambda level: -level.gain)
    points = [level.list_promising_points(min_gain) for level in ranked]
    for rank in range(max(map(len, points), default=0)):
        yield from (level_points[rank] for level_points in points if rank < len(level_points))
