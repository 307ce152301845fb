"""Fits each output of a `SmoothMTGP`, or of a `FastMTGP` that has a trend or a warp."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from redouble.gp.compiled.blas import limit_blas_threads
from redouble.gp.design import Design
from redouble.gp.ensemble import constants, outliers
from redouble.gp.ensemble.hyperparameters import MixtureFit, choose_unit, fit_fast
from redouble.gp.ensemble.inputs import Domain
from redouble.gp.ensemble.outputs import EnsemblePosterior
from redouble.gp.ensemble.regime_detection import AnyFit, RegimeFit, fit_output, read_fit
from redouble.gp.ensemble.regimes import AnyModel
from redouble.gp.ensemble.search import OptimiserOptions
from redouble.gp.ensemble.training_data import Runs
from redouble.gp.protocol import Options
from redouble.gp.results import FitReport, merge_reports
from redouble.gp.separable.fast import FastFitter

VERSION = 4  # 3 added the rough form and networks to version 2, and 4 added regimes
_DEFAULT_LIMITS = (400, 1e-3)  # those of `Model.fit`

# A task's first n points (n, d), and their known variances, (n, 1 or outputs), NaN where unknown.
RunsGetter = Callable[[int, int], tuple[np.ndarray, np.ndarray]]


class EnsembleFitter:
    """Fits one model for each output, on demand if a prediction precedes the first fit."""

    def __init__(
        self, dimension: int, options: Options, get_runs: RunsGetter, design: Design | None = None
    ) -> None:
        self._options = options
        self._get_runs = get_runs
        self._design = design
        self._dimension = dimension
        self._inputs = self._build_domain(None)
        self._values: Sequence[np.ndarray] = [np.empty((0, 1))] * len(options.noise)
        self._fitted: dict[int, AnyFit] = {}
        self._models: dict[int, AnyModel] = {}

    def _build_domain(self, scales: Sequence[str] | None) -> Domain:
        options = self._options
        return Domain.build(
            self._dimension, options.distributions, options.integers, options.categories, scales
        )

    @property
    def can_lie_outside(self) -> np.ndarray:
        """Whether each input is defined outside [0, 1], (d,)."""
        return np.array([marginal.has_ends for marginal in self._inputs.marginals])

    def set_values(self, values: Sequence[np.ndarray]) -> None:
        self._values = values
        self._clear_models()

    @property
    def _outputs(self) -> range:
        return range(self._values[0].shape[1])

    def _build_runs(self, output: int, unit: float) -> list[Runs]:
        runs = []
        for task, y in enumerate(self._values):
            x, noise = self._get_runs(task, len(y))
            noise = noise[:, min(output, noise.shape[1] - 1)]
            noise = np.where(np.isnan(noise), self._options.noise[task], noise)
            values, noise = y[:, output] / unit, noise / unit / unit
            runs.append(Runs(self._inputs, x, values, noise, self._options.detects_grids))
        return runs

    def _fit(self, output: int, max_steps: int, tolerance: float) -> FitReport:
        previous, options = self._fitted.get(output), self._options
        values = np.concatenate([y[:, output] for y in self._values])
        unit = choose_unit(values, previous.unit if previous else None)
        runs = self._build_runs(output, unit)
        outcome: tuple[AnyFit, AnyModel, FitReport]
        if self._design and options.trend is None:
            assert not isinstance(previous, RegimeFit)
            outcome = fit_fast(runs, unit, self._design, options, (max_steps, tolerance), previous)
        else:
            optimiser = OptimiserOptions.from_limits(max_steps, tolerance)
            optimiser.ranks_by_evidence = options.ranks_by_evidence
            optimiser.sought_side = options.optimum_sign * np.sign(unit)
            max_splits = constants.MAX_SPLITS if options.detects_regimes else 0
            outcome = fit_output(runs, unit, options.warp, optimiser, previous, max_splits)
        self._fitted[output], self._models[output], report = outcome
        return report

    def _get_model(self, output: int) -> AnyModel:
        if output not in self._models:
            fitted = self._fitted.get(output)
            runs = self._build_runs(output, fitted.unit) if fitted else []
            if fitted and fitted.covers_tasks(runs):
                self._models[output] = fitted.build_model(runs, self._design, self._options)
            else:
                self._fit(output, *_DEFAULT_LIMITS)
        return self._models[output]

    @cached_property
    @limit_blas_threads
    def posterior(self) -> EnsemblePosterior:
        known_noise = self._options.noise.copy()
        for task, y in enumerate(self._values):
            if not np.isnan(self._get_runs(task, len(y))[1]).all():
                known_noise[task] = np.nan
        models = [self._get_model(output) for output in self._outputs]
        sizes = tuple(map(len, self._values))
        return EnsemblePosterior(models, self._dimension, sizes, known_noise, self._design)

    def _clear_models(self) -> None:
        self._models = {}
        vars(self).pop("posterior", None)

    @limit_blas_threads
    def fit(self, max_steps: int, tolerance: float) -> FitReport:
        start_time = time.perf_counter()
        vars(self).pop("posterior", None)
        reports = [self._fit(output, max_steps, tolerance) for output in self._outputs]
        return merge_reports(reports, time.perf_counter() - start_time)

    def hyperparameters(self) -> dict[str, Any]:
        options = self._options
        return {
            "version": VERSION,
            "model": "fast" if options.trend is None else "smooth",
            "warp": options.warp_name,
            "scales": self._inputs.scales,
            "outputs": [self._fitted[output].to_dict() for output in sorted(self._fitted)],
        }

    def restore(self, hyperparameters: Mapping[str, Any]) -> None:
        if (version := hyperparameters["version"]) not in range(1, VERSION + 1):
            raise ValueError(f"their version is {version!r}, not {VERSION}")
        read = self._read_version_1 if version == 1 else self._read_fits
        self._inputs, fits = read(hyperparameters)
        self._fitted = dict(enumerate(fits))
        self._clear_models()

    def _read_fits(self, document: Mapping[str, Any]) -> tuple[Domain, list[AnyFit]]:
        current = self.hyperparameters()
        for key, option in (("model", "trend"), ("warp", "warp")):
            if (saved := document[key]) != current[key]:
                raise ValueError(f"`{option}` differs: {key} is {saved!r}, not {current[key]!r}")
        scales = list(document["scales"])
        if len(scales) != self._dimension or not set(scales) <= {"uniform", "normal", "physical"}:
            raise ValueError(f"scales={scales} does not describe {self._dimension} inputs")
        inputs = self._build_domain(scales)
        if inputs.scales != scales:
            raise ValueError(f"scales={scales}, but `distributions` requires {inputs.scales}")
        fits = [read_fit(entry, inputs, len(self._options.noise)) for entry in document["outputs"]]
        for member in (m for fit in fits if isinstance(fit, MixtureFit) for m in fit.members):
            if member.fast is not None and self._design is not None:
                options = Options(self._options.noise) if self._options.trend else self._options
                FastFitter(self._design, options).restore(member.fast)  # only to validate them
        return inputs, fits

    def _read_version_1(self, document: Mapping[str, Any]) -> tuple[Domain, list[AnyFit]]:
        """Discard the fits, which are another kernel's. The model is fitted again on demand."""
        if not document["log"]:
            return self._inputs, []
        if (document["smooth"] is None) != (self._options.trend is None):
            raise ValueError(f"they were not saved with trend={self._options.trend!r}")
        warnings.warn(
            "This model was fitted by Redouble 0.1. It is fitted again to the same runs, so its "
            "predictions change, and are usually more accurate. Fit and save it to keep the new "
            "fit.",
            stacklevel=4,
        )
        # That release had no physical scale, and its choice suits the functions that it fitted.
        scales = ["uniform" if bounded else "normal" for bounded in self._inputs.is_bounded]
        return self._build_domain(scales), []

    @limit_blas_threads
    def list_outliers(self, task: int) -> list[int]:
        """Return the rows of the task's runs that are outliers in any output."""
        rows = set()
        for output in self._outputs:
            if output in self._fitted or self._may_have_outliers(output, task):
                rows.update(self._get_model(output).find_outliers(task).tolist())
        return sorted(rows)

    def _may_have_outliers(self, output: int, task: int) -> bool:
        runs = self._build_runs(output, choose_unit(self._values[task][:, output], None))[task]
        if len(runs.usable_rows) < constants.RUNS_PER_OUTLIER or not runs.varies:
            return False
        optimiser = OptimiserOptions.from_limits(*_DEFAULT_LIMITS)
        return bool(outliers.screen_outliers(runs, self._options.warp, optimiser))

    @property
    @limit_blas_threads
    def description(self) -> str:
        for output in self._outputs:
            self._get_model(output)
        descriptions = [self._fitted[output].describe() for output in self._outputs]
        if len(descriptions) == 1:
            return ", ".join(descriptions[0])
        warps = [phrases[0] for phrases in descriptions if phrases[0] != "no warp"]
        kind = "log warp" if set(warps) == {"log warp"} else "warp"
        return f"{kind} on {len(warps)} of {len(descriptions)}, a model for each output"
