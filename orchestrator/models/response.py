"""One scalar output of one task, as probabilities, quantiles and acquisition functions use it."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from scipy.special import ndtr

from redouble.gp.models import Model, SmoothMTGP
from redouble.gp.protocol import SEARCH_WARPS
from redouble.gp.results import Prediction
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.censoring import Plateaus, fit_signed_distance
from redouble.orchestrator.models.discrete import get_exhaustive_values, list_points
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.failures import FailureRegion
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.protocol import FittedModel
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs import Inputs
from redouble.simulators.inputs.distribution import Distribution, EmpiricalDistribution

_BAND_SDS = 2.0  # at which a skewed prediction's interval is evaluated
_HUGE_OFFSET = 1e290
_CONFIDENT_SDS = 4.0  # beyond which the model rules a value out
_BRACKETING_RUNS = 2  # on each side
_EXACT_FIT_TOLERANCE = 1e-6  # relative to the values' sd
_MAX_COMPARED_RUNS = 1024
_LIMIT_CLEARANCE = 1e-9  # of the runs' range
_MAX_SCORE = 3.0  # beyond which a regime's probability is not resolved
_SCORES = np.linspace(0, _MAX_SCORE, 13)[1:]


@dataclass(frozen=True)
class Limit:
    """The event that sign x output > sign x value."""

    sign: float
    value: float

    @classmethod
    def from_bounds(cls, above: float | None, below: float | None) -> Self:
        if (above is None) == (below is None):
            raise CampaignError("A probability needs one limit: give either `above` or `below`.")
        value = below if above is None else above
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise CampaignError(f"The limit must be a finite number, not {value!r}.")
        return cls(-1.0 if above is None else 1.0, float(value))

    def format_event(self, output: str) -> str:
        return f"P({output} {'>' if self.sign > 0 else '<'} {self.value:.12g})"


@dataclass(frozen=True)
class Response:
    name: str
    model: FittedModel
    task: int
    unit: float = 1.0  # of the model's values
    runs: FloatArray | None = None  # (n,) the task's observed values, NaN where runs failed
    points: FloatArray | None = None  # (k, d) the whole support of the inputs, if it is small
    exact_values: FloatArray | None = None  # (k,) at `points`, if each has a noise-free run
    run_points: FloatArray | None = None  # (n, d)
    plateaus: Plateaus | None = None
    source: tuple[FittedData, int] | None = None  # the runs, and the output's column among them
    offset: float = 0.0  # added to the model's values, after the unit
    shared_error: float = 0.0  # the sd of one error that all points share, in the model's unit
    failure_region: FailureRegion | None = None
    has_regimes: bool = False  # whether a prediction can have two modes, one for each regime

    @classmethod
    def from_models(cls, models: ModelSet, column: int, task: int) -> Self:
        data, model, unit = models.data, models.get_model(column), models.data.units[column]
        plateaus = Plateaus.from_runs(data, task, column)
        has_steps = plateaus is not None and plateaus.steps is not None
        is_off_net = isinstance(model, SmoothMTGP) and model.design is None
        if plateaus and not has_steps and (not is_off_net or data.settings.warp in SEARCH_WARPS):
            isolated = models.get_isolated_model(column)
            model, unit = isolated.get_model(0), isolated.data.units[0]
        return cls(
            data.outputs[column],
            model,
            task,
            float(unit),
            runs=data.runs[task].values[:, column],
            points=list_points(data.manifest.inputs),
            exact_values=get_exhaustive_values(data, task, column),
            run_points=data.points[task],
            plateaus=plateaus,
            source=(data, column),
            failure_region=models.get_failure_model(column).get_region(task),
            has_regimes=isinstance(model, Model) and model.has_regimes and not has_steps,
        )

    def adapt_to_limit(self, limit: Limit) -> Response:
        """Return a response that crosses `limit` where the output does, and never equals it."""
        sign, threshold, plateaus = limit.sign, limit.sign * limit.value, self.plateaus
        if plateaus and plateaus.steps is None:
            low, high = sorted(sign * np.array([plateaus.floor, plateaus.ceiling]))
            if not low <= threshold < high:  # no point, or every point, is beyond such a limit
                return replace(self, offset=sign * _HUGE_OFFSET * (-1 if threshold >= high else 1))
        if self.runs is None:
            return self
        if self.has_regimes:  # a value on the limit is not beyond it
            span = np.nanmax(self.runs) - np.nanmin(self.runs)
            shift = max(_LIMIT_CLEARANCE * span, 2 * np.spacing(abs(limit.value)))
            return replace(self, offset=-sign * shift)
        if not (plateaus and self.source):
            return self
        if plateaus.steps is None:
            y = sign * self.runs
            lower, upper = y[y <= threshold], y[y > threshold]
            is_at_edge = (lower == low).all() or (upper == high).all()
            can_fit_step = is_at_edge and len(lower) and len(upper)
            return self._fit_step(limit, threshold) if can_fit_step else self
        steps = sign * plateaus.steps
        if steps.min() <= threshold < steps.max():
            return self._fit_step(limit, steps[steps <= threshold].max())
        # The first step that no run has shown is taken to be as high as the smallest observed one.
        half_step = np.diff(plateaus.steps).min() / 2
        if threshold >= steps.max():
            return replace(self, offset=sign * min(threshold - (steps.max() + half_step), 0))
        return replace(self, offset=sign * max(threshold - (steps.min() - half_step), 0))

    def _fit_step(self, limit: Limit, threshold: float) -> Response:
        """Return the response of the signed distance to where sign x output leaves `threshold`.

        The imputed distances have correlated errors, so the model's variance is too small. The edge
        is known about as well as the nearest few runs bracket it, unless the fit is exact.
        """
        assert self.runs is not None and self.run_points is not None and self.source
        model = fit_signed_distance(*self.source, limit.sign * np.nextafter(threshold, np.inf))
        response = replace(self, model=model, unit=abs(limit.value) or 1.0, offset=limit.value)
        has_value = np.isfinite(self.runs)
        values = model.mean(self.run_points[has_value].clip(0, 1), self.task)
        errors = model.cross_validate(self.task).mean[: len(has_value)][has_value] - values
        if np.nanstd(errors) < _EXACT_FIT_TOLERANCE * values.std():
            return response
        sides = (np.sort(np.abs(values[side])) for side in (values > 0, values <= 0))
        gap = max(float(side[:_BRACKETING_RUNS].mean()) for side in sides if len(side))
        return replace(response, shared_error=gap)

    @cached_property
    def distribution(self) -> Distribution:
        if self.source:
            return self.source[0].manifest.inputs.distribution
        return Inputs({f"x{j}": (0, 1) for j in range(self.dimension)}).distribution

    @property
    def sample_size(self) -> int | None:
        """The number of distinct `points`, if they are only a sample of the distribution."""
        is_shifted = self.source and self.source[0].manifest.under
        if is_shifted and isinstance(self.distribution, EmpiricalDistribution):
            return len(self.distribution.unique_rows)
        return None

    @property
    def dimension(self) -> int:
        return self.model.dimension

    def is_extrapolation(self, value: float) -> bool:
        """Return whether all the runs lie on one side of `value`, while other points may not."""
        if self.runs is None or self.exact_values is not None:
            return False
        if self.plateaus and (self.plateaus.snap_values(np.array([value])) != value).item():
            return False
        values = self.runs[~np.isnan(self.runs)]
        return not (len(values) and values.min() <= value <= values.max() and np.ptp(values) > 0)

    def count_contradictions(self, limit: Limit) -> int:
        """Return the number of runs on a side of `limit` that the model rules out for them."""
        if self.runs is None or self.run_points is None or self.exact_values is not None:
            return 0
        if self.source and self.source[0].settings.noise:
            return 0
        u = self.run_points
        is_comparable = np.isfinite(self.runs) & ((u >= 0) & (u <= 1)).all(axis=1)
        if self.source and (sd := self.source[0].runs[self.task].deviations) is not None:
            is_comparable &= ~(sd[:, self.source[1]] > 0)
        is_comparable &= self.distribution.is_feasible(u.clip(0, 1))
        rows = np.flatnonzero(is_comparable)[: self.model.sizes[self.task]][-_MAX_COMPARED_RUNS:]
        median, down, up = self.predict_bands(u[rows], limit.sign)
        threshold = limit.sign * limit.value
        is_beyond = limit.sign * self.runs[rows] > threshold
        low, high = median - _CONFIDENT_SDS * down, median + _CONFIDENT_SDS * up
        gaps = np.where(is_beyond, threshold - high, low - threshold)
        return int(np.sum(gaps > 1e-9 * np.abs(median)))

    def is_within_noise(self, value: float) -> bool:
        """Return whether the model's noise could carry one of the `exact_values` across `value`."""
        if self.exact_values is None:
            return False
        gaps = np.abs(self.exact_values - value)
        noise = self.unit * np.sqrt(self.model.noise_variance[self.task])
        return bool(((gaps > 0) & (gaps < _BAND_SDS * noise)).any())

    def predict_bands(
        self, u: FloatArray, sign: float = 1.0, threshold: float = np.inf
    ) -> FloatArray:
        """Return (3, m): the median of sign x output, and its sds downwards and upwards.

        With two modes, the sd towards `threshold` reproduces the probability of crossing it.
        """
        prediction, scale = self.model.predict(u, self.task), sign * self.unit
        low, high = np.sort(scale * np.array(prediction.interval(2 * ndtr(_BAND_SDS) - 1)), axis=0)
        median = scale * prediction.interval(1e-12)[0]
        if not np.isfinite(median).all():
            raise CampaignError(f"The surrogate's predictions of {self.name!r} are not finite.")
        sds = np.array([median - low, high - median]) / _BAND_SDS
        sds = np.hypot(sds, scale * self.shared_error)
        if self.has_regimes and np.isfinite(threshold):
            level = threshold - sign * self.offset
            scores = _find_crossing_scores(prediction, level / scale)
            towards = (median <= level).astype(int), np.arange(len(u))
            crossing = np.abs(median - level) / scores
            unresolved = np.minimum(sds[towards], crossing)
            sds[towards] = np.where(scores < _MAX_SCORE, crossing, unresolved)
        return np.vstack([median + sign * self.offset, sds.clip(0, np.finfo(float).max / 64)])

    def compute_correlation(self, u: FloatArray, tasks: list[int]) -> FloatArray:
        """Return the errors' correlation at m points for each of `tasks`, (tasks x m, tasks x m).

        The diagonal is below 1 by the fraction of the variance that is noise.
        """
        blocks = {(a, b): self.model.covariance(u, a, u, b) for a in tasks for b in tasks if a <= b}
        rows = [[blocks[a, b] if a <= b else blocks[b, a].T for b in tasks] for a in tasks]
        variance = np.concatenate([self.model.predict(u, task).variance for task in tasks])
        joint, variance = np.block(rows) + self.shared_error**2, variance + self.shared_error**2
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.maximum(variance, np.diag(joint)))
            return np.nan_to_num(joint / sd / sd[:, None]).clip(-1, 1)


def _find_crossing_scores(prediction: Prediction, value: float) -> FloatArray:
    """Return the (m,) normal scores at which the intervals first pass `value`, or `_MAX_SCORE`."""
    scores = np.full(len(prediction.mean), _MAX_SCORE)
    for score in _SCORES[::-1]:
        low, high = prediction.interval(2 * ndtr(score) - 1)
        scores[(low < value) & (value < high)] = score - _SCORES[0] / 2
    return scores
