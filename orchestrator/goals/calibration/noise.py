"""The measurements' errors: their size where no sd is given, and their correlation.

A measurement whose prediction is m has its given variance, or else sd^2 + (relative_sd m)^2. Along
a curve, the fraction `correlated_share` of that has the correlation exp(-distance /
correlation_length). On a `logarithmic` curve, the distance is that of the coordinate's logarithm.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.calibration.measurements import MIN_COUNT_FOR_SD, Measurements
from redouble.orchestrator.runs import FloatArray

_RELATIVE_RANGE = (1e-4, 3.0)
_MIN_LENGTH_RATIO = 0.25  # of the typical spacing
MIN_COORDINATE_COUNT = 3
_NUGGET_FRACTION = 1e-9  # keeps repeats at one coordinate from making the covariance singular


@dataclass(frozen=True)
class ErrorCovariance:
    """The covariance of n errors at m points. See `kalman` for the correlated part."""

    variances: FloatArray  # (m, n) the total
    diagonal: FloatArray  # (m, n) their independent part
    markov_terms: tuple[np.ndarray, ...] = ()  # the loadings, lengths, order, gaps and curves

    def add_diagonal(self, variances: FloatArray) -> ErrorCovariance:
        total = self.variances + variances
        diagonal = self.diagonal + variances if self.markov_terms else total
        return ErrorCovariance(total, diagonal, self.markov_terms)

    def whiten(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return L^-1 values (m, n, k), where L L' is the covariance, and its log determinant."""
        variances = self.diagonal
        if self.markov_terms:
            values, variances = self._run_filter(values, solve=False)
        return values / np.sqrt(variances)[:, :, None], np.log(variances).sum(axis=1)

    def solve(self, values: FloatArray) -> FloatArray:
        """Return the covariance's inverse times (m, n, k) values."""
        if not self.markov_terms:
            return values / self.diagonal[:, :, None]
        return self._run_filter(values, solve=True)[0]

    def _run_filter(self, values: FloatArray, *, solve: bool) -> tuple[FloatArray, FloatArray]:
        from redouble.orchestrator.goals.calibration.kalman import run_kalman_filter  # loads Numba

        arrays = (values, self.diagonal, *self.markov_terms)
        return run_kalman_filter(*(np.require(x, requirements=["C", "W"]) for x in arrays), solve)


class NoiseModel:
    """Variances are in multiples of the square of `scales`, the given sd or the output's size."""

    def __init__(
        self,
        measurements: Measurements,
        correlated: bool = False,
        logarithmic: Container[str] = (),
        sd_factor: float = 1.0,
    ) -> None:
        self.logarithmic = logarithmic
        self.sd_factor = sd_factor  # on every given sd
        self.scales = sd_factor * measurements.sd
        self.priors: dict[str, Any] = {}  # of the parameters to infer
        self._inferred_rows: dict[str, np.ndarray | slice] = {}
        self._correlated_rows: dict[str, np.ndarray | slice] = {}
        for name, rows in measurements.rows_by_output.items():
            if (is_missing := np.isnan(measurements.sd[rows])).any():
                stated_sd = measurements.sd[rows[~is_missing]]
                self._add_sd_priors(name, rows[is_missing], measurements.values[rows], stated_sd)
        if correlated:
            self._add_correlation_priors(measurements)

    @property
    def is_inferred(self) -> bool:
        """Whether the sd of some measurements is inferred."""
        return bool(self._inferred_rows)

    @property
    def is_correlated(self) -> bool:
        return bool(self._correlated_rows)

    def compute_variances(self, means: FloatArray, values: Mapping[str, FloatArray]) -> FloatArray:
        """Return (m, n), from the predictions over `scales` and each parameter's (m, 1) values."""
        variances = np.ones(means.shape)
        for name, rows in self._inferred_rows.items():
            part = values[f"{name}_relative_sd"] * means[:, rows]
            part *= part
            part += (values[f"{name}_sd"] / self.scales[rows][0]) ** 2
            variances[:, rows] = part
        return variances

    def build_covariance(
        self, variances: FloatArray, values: Mapping[str, FloatArray]
    ) -> ErrorCovariance:
        if not self._correlated_rows:
            return ErrorCovariance(variances, variances)
        shared = np.zeros(variances.shape)
        for name, rows in self._correlated_rows.items():
            fraction = values[f"{name}_correlated_share"] * (1 - _NUGGET_FRACTION)
            shared[:, rows] = fraction * variances[:, rows]
        lengths = [values[f"{name}_correlation_length"] for name in self._correlated_rows]
        markov_terms = np.sqrt(shared), np.hstack(lengths), *self._layout
        return ErrorCovariance(variances, variances - shared, markov_terms)

    def _add_sd_priors(
        self, name: str, rows: np.ndarray, values: FloatArray, stated_sd: FloatArray
    ) -> None:
        """Infer the sd of `rows`, which have none. `values` and `stated_sd` are the output's."""
        sizes = np.abs(np.append(values[values != 0], stated_sd.max(initial=0) or []))
        if not len(sizes):
            raise CampaignError(f"Every measurement of {name!r} is zero, so give their `sd`.")
        low, high = _RELATIVE_RANGE
        # One or two measurements cannot show that they are more precise than all the others.
        minimum_sd = stated_sd.min() if len(rows) < MIN_COUNT_FOR_SD else low * np.median(sizes)
        self._inferred_rows[name] = _to_slice(rows)
        self.scales[rows] = sizes.max()
        self.priors[f"{name}_sd"] = _build_log_uniform(minimum_sd, high * sizes.max())
        self.priors[f"{name}_relative_sd"] = _build_log_uniform(low, high)

    def _add_correlation_priors(self, measurements: Measurements) -> None:
        if measurements.correlation is not None:
            raise CampaignError(
                "A `covariance` states how the errors are correlated, so `correlated` cannot also "
                "infer that. Give only one of them."
            )
        order: list[np.ndarray] = []
        gaps: list[FloatArray] = []
        curves: list[int] = []
        for name, series in measurements.series.items():
            at = [measurements.coordinates[rows] for rows in series]
            at = list(map(np.log, at)) if name in self.logarithmic else at
            if max(len(np.unique(x)) for x in at) < MIN_COORDINATE_COUNT:
                continue
            steps = np.concatenate([np.diff(x) for x in at])
            shortest = _MIN_LENGTH_RATIO * np.median(steps[steps > 0])
            longest = float(max(map(np.ptp, at)))
            self.priors[f"{name}_correlation_length"] = _build_log_uniform(shortest, longest)
            self.priors[f"{name}_correlated_share"] = (0.0, 1.0)
            order += series
            gaps += [np.diff(x, prepend=-np.inf) for x in at]
            curves += [len(self._correlated_rows)] * sum(map(len, series))
            self._correlated_rows[name] = _to_slice(np.sort(np.concatenate(series)))
        if not order:
            raise CampaignError(
                "`correlated` is about errors along a curve, but no output is measured at "
                f"{MIN_COORDINATE_COUNT} or more values of `at` under one condition."
            )
        others = np.setdiff1d(np.arange(len(measurements)), np.concatenate(order))
        self._layout = (
            np.concatenate([*order, others]),
            np.concatenate([*gaps, np.full(len(others), np.inf)]),
            np.array(curves + [0] * len(others)),
        )


def _build_log_uniform(low: float, high: float) -> dict[str, Any]:
    return {"distribution": "loguniform", "low": float(low), "high": float(high)}


def _to_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Return increasing `rows` as a slice if they are contiguous, to avoid a copy at each use."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
