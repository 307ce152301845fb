"""The prediction of an objective or a constraint, as a function of the design.

A response is an output's average over scenarios. For a mean they are space-filling. For a chance
constraint they lie at the constrained quantile Q of g(x, s): its gradient is
dQ/dx = E[dg/dx | g = Q] (Hong, 2009), so their average approximates Q near that design.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from redouble.gp.results import Prediction
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.optimum.censored_constraints import fit_margin
from redouble.orchestrator.goals.optimum.problem import Constraint, Objective, OptimisationProblem
from redouble.orchestrator.goals.optimum.run_statistics import FailureBand, estimate_spread
from redouble.orchestrator.goals.optimum.space import DesignSpace
from redouble.orchestrator.models.censoring import Plateaus
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray

COARSE_SCENARIOS = 8  # for a search over many designs, and for covariances
_SCORES = np.linspace(-4.5, 4.5, 13)  # the normal scores at which quantiles are tabulated
_MIN_SD_FRACTION = 1e-12  # of the output's spread
_TAIL_SAMPLES = 512  # beyond a quantile, which fixes its probability to 4%
_MAX_SAMPLES = 2**20
_PILOT_SAMPLES = 1024
_SCREENING_FACTOR = 8  # every sample is kept in this multiple of the tail probability
_THINNING = 32  # of the other samples
_QUANTILE_SCENARIOS = 32
_SAMPLING_CAUTION = 1.645  # standard errors, for 95% on one side


@dataclass(frozen=True)
class RobustResponse:
    """Values are `criterion.sign` x output, in the model's unit, so lower is better."""

    criterion: Objective | Constraint
    model: FittedModel
    task: int
    unit: float
    spread: float  # a robust sd of the output
    space: DesignSpace
    scenarios: FloatArray
    offset: float = 0.0
    is_noisy: bool = False  # if False, the model's fitted noise counts as prediction error
    plateaus: Plateaus | None = None  # of a constrained output, beyond which `model` continues
    caution: float = 0.0  # the sds by which a constraint must hold

    @property
    def limit(self) -> float:
        return self.criterion.sign * (self.criterion.limit or 0) / self.unit

    def get_run_values(self, data: FittedData) -> FloatArray:
        """Return the (n,) results of the task's runs, with the response's sign and unit."""
        y = data.runs[self.task].values[:, data.outputs.index(self.criterion.output)]
        return self.criterion.sign * y / self.unit

    def to_physical(self, value: float) -> float:
        value = self.criterion.sign * self.unit * value
        return float(self.plateaus.snap_values(np.asarray(value)) if self.plateaus else value)

    def predict(self, designs: FloatArray, score: float = 0.0) -> FloatArray:
        """Return the (m,) values that are `score` sds worse than the mean."""
        points = self.space.build_points(designs, self.scenarios)
        if not score:
            return self._average_scenarios(self.criterion.sign * self.model.mean(points, self.task))
        table = self._tabulate_quantiles(
            self.model.predict(points, self.task), np.array([abs(score)])
        )
        return self._average_scenarios(table[0 if score < 0 else -1])

    def compute_excess(self, designs: FloatArray) -> FloatArray:
        """Return the (m,) constraint values, with `caution`. Positive values are violations."""
        return self.predict(designs, self.caution) - self.limit

    def predict_slack(
        self, designs: FloatArray, threshold: float, sd_factor: FloatArray | float = 1.0
    ) -> tuple[FloatArray, FloatArray]:
        """Return the (m,) means, and sds x `sd_factor`, of `threshold` minus the response.

        These normals match the predicted probability of a positive slack. A warp's long tail on
        the optimal side would otherwise attract every run to the cube's corners.
        """
        prediction = self.model.predict(self.space.build_points(designs, self.scenarios), self.task)
        table = self._average_scenarios(self._tabulate_quantiles(prediction, _SCORES[_SCORES > 0]))
        below = np.clip((table < threshold).sum(axis=0) - 1, 0, len(_SCORES) - 2)
        low, high = (table[below + step, np.arange(len(designs))] for step in (0, 1))
        sd = np.maximum((high - low) / (_SCORES[1] - _SCORES[0]), _MIN_SD_FRACTION * self.spread)
        slack, centre = threshold - (low - _SCORES[below] * sd), threshold - table[len(table) // 2]
        # In a long tail, the secant from the centre to the threshold is the smaller slope.
        is_long = (slack < centre) & (centre < 0)
        sd[is_long] *= centre[is_long] / slack[is_long]
        return np.where(is_long, centre, slack), sd_factor * sd

    def compute_correlation(self, designs: FloatArray) -> FloatArray:
        """Return the (m, m) covariance of the errors, divided by the sds of `predict_slack`.

        The diagonal is below 1 by the noise, and by the error that cancels over the scenarios.
        """
        scenarios = self.scenarios[:COARSE_SCENARIOS]
        points = self.space.build_points(designs, scenarios)
        covariance = self.covariance(points, self.task, points, self.task)
        variance = np.maximum(self.model.predict(points, self.task).variance, np.diag(covariance))
        shape = len(designs), len(scenarios)
        sd = np.sqrt(variance).reshape(shape).mean(axis=1)
        with np.errstate(all="ignore"):
            correlation = covariance.reshape(shape * 2).mean(axis=(1, 3)) / sd / sd[:, None]
        return np.nan_to_num(correlation).clip(-1, 1)

    def covariance(self, x: FloatArray, task: int, other_x: FloatArray, other: int) -> FloatArray:
        """Return the latent covariance. A model adds noise at equal points, so perturb them."""
        other_x = self.space.perturb_points(other_x) if self.is_noisy else other_x
        return self.model.covariance(x, task, other_x, other)

    def compute_sd_fraction(self, design: FloatArray) -> float:
        """Return the fraction of the predicted sd at `design` that is the response's error."""
        return float(np.sqrt(max(self.compute_correlation(design[None]).item(), 0)))

    def coarsen(self, design: FloatArray) -> RobustResponse:
        """Return an approximation with `COARSE_SCENARIOS` scenarios that is exact at `design`."""
        if len(self.scenarios) <= COARSE_SCENARIOS:
            return self
        coarse = replace(self, scenarios=self.scenarios[:COARSE_SCENARIOS])
        return coarse.shift_through(design, self.predict(design[None]).item())

    def shift_through(self, design: FloatArray, value: float) -> RobustResponse:
        return replace(self, offset=self.offset + value - self.predict(design[None]).item())

    def _tabulate_quantiles(self, prediction: Prediction, scores: FloatArray) -> FloatArray:
        """Return the quantiles at -`scores`, 0 and `scores`, ascending and centred on the mean."""
        median = prediction.interval(1e-12)[0]
        lows, highs = zip(*(prediction.interval(2 * ndtr(z) - 1) for z in scores), strict=True)
        table = np.array([*lows[::-1], median, *highs]) + (prediction.mean - median)
        return table if self.criterion.sign > 0 else -table[::-1]

    def _average_scenarios(self, values: FloatArray) -> FloatArray:
        by_design = values.reshape(*values.shape[:-1], -1, len(self.scenarios))
        return by_design.mean(axis=-1) + self.offset


def build_responses(
    models: ModelSet, problem: OptimisationProblem, task: int, space: DesignSpace
) -> Iterator[RobustResponse]:
    """Yield the mean over the uncertain inputs of the objective, and then of each constraint."""
    data = models.data
    criteria: list[Objective | Constraint] = [problem.objective, *problem.constraints]
    for criterion in criteria:
        column = data.outputs.index(criterion.output)
        if not any(np.isfinite(runs.values[:, column]).any() for runs in data.runs):
            raise CampaignError(f"No run has given the output {criterion.output!r}.")
        model, unit = models.get_model(column), float(data.units[column])
        spread = estimate_spread(data, column, task)
        mean = RobustResponse(criterion, model, task, unit, spread, space, space.scenarios)
        plateaus = None if criterion.limit is None else Plateaus.from_runs(data, task, column)
        if plateaus is not None and plateaus.steps is None:
            mean = replace(mean, model=fit_margin(data, column, plateaus), plateaus=plateaus)
        yield mean


@dataclass(frozen=True)
class FailureClearance(RobustResponse):
    """A constraint that holds where a design is outside `band` in most scenarios."""

    band: FailureBand = field(kw_only=True)

    def predict(self, designs: FloatArray, score: float = 0.0) -> FloatArray:
        points = self.space.build_points(designs, self.scenarios)
        return self._average_scenarios(self.band.compute_depth(points, self.task))


class QuantileEstimator:
    """Estimates the quantile of a chance constraint, and the scenarios at that quantile."""

    def __init__(self, mean: RobustResponse) -> None:
        self._mean = mean
        self._tail_mass = 1 - (mean.criterion.probability or 0)
        count = 2 ** int(np.ceil(np.log2(_TAIL_SAMPLES / self._tail_mass)))
        self._samples = mean.space.sample_points(min(max(count, 8 * _PILOT_SAMPLES), _MAX_SAMPLES))

    def localise(self, design: FloatArray, *, is_cautious: bool = True) -> RobustResponse:
        """Return the quantile as a response that is accurate near `design`.

        If `is_cautious`, it is moved outwards by `_SAMPLING_CAUTION` standard errors.
        """
        rows, weights = self._screen_samples(design)
        values = self._predict_samples(design, rows)
        order = np.argsort(-values, kind="stable")
        masses = weights[order] / len(self._samples)
        cumulative = np.cumsum(masses)
        index = int(np.searchsorted(cumulative, self._tail_mass))
        if is_cautious:
            error = np.sqrt(np.sum(masses[: index + 1] ** 2))
            index = int(np.searchsorted(cumulative, self._tail_mass - _SAMPLING_CAUTION * error))
        nearest = np.argsort(np.abs(np.arange(len(order)) - index), kind="stable")
        scenarios = self._samples[rows[order[nearest[:_QUANTILE_SCENARIOS]]]]
        return replace(self._mean, scenarios=scenarios).shift_through(design, values[order[index]])

    def _screen_samples(self, design: FloatArray) -> tuple[np.ndarray, FloatArray]:
        """Return rows and weights: all samples near a quadratic fit's tail, and a thinned rest."""
        count = len(self._samples)
        tail_count = int(_SCREENING_FACTOR * self._tail_mass * count)
        if 2 * tail_count >= count:
            return np.arange(count), np.ones(count)
        pilot = np.arange(_PILOT_SAMPLES)
        coefficients = np.linalg.lstsq(
            self._quadratic_terms[pilot], self._predict_samples(design, pilot), rcond=None
        )[0]
        weights = np.zeros(count)
        weights[: count // _THINNING] = _THINNING
        weights[np.argpartition(self._quadratic_terms @ -coefficients, tail_count)[:tail_count]] = 1
        rows = np.flatnonzero(weights)
        return rows, weights[rows]

    @cached_property
    def _quadratic_terms(self) -> FloatArray:
        z = ndtri(self._samples[:, self._mean.space.uncertain].clip(1e-12, 1 - 1e-12))
        return np.column_stack([np.ones(len(z)), z, z**2])

    def _predict_samples(self, design: FloatArray, rows: np.ndarray) -> FloatArray:
        points = self._mean.space.build_points(design[None], self._samples[rows])
        return self._mean.criterion.sign * self._mean.model.mean(points, self._mean.task)
