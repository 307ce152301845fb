"""The result of a calibration."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from rich.console import Console
from scipy.special import ndtr

from redouble.gp.display import Summarised, Summary, format_interval
from redouble.orchestrator.data.tables.reading import TableSource
from redouble.orchestrator.display.artifacts import ReportArtifacts
from redouble.orchestrator.display.terminal import Terminal
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.goals.calibration import diagnostics as checks
from redouble.orchestrator.goals.calibration import goodness_of_fit as fitting
from redouble.orchestrator.goals.calibration import tempering
from redouble.orchestrator.goals.calibration.likelihood import Comparison, Likelihood
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.sampler import Convergence
from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.inputs.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_EVALUATIONS = 1_000_000
_PARTICLE_COUNT = 1024
_MANY_RUNS, MANY_MEASUREMENTS = 256, 1000  # above either, predictions are slow: halve the particles
_MAX_SUBSET, _MAX_ENTRIES = 2000, 2**22  # samples that are predicted; and those times measurements


class ConvergenceError(CampaignError):
    """The chains do not represent the posterior, so it has no intervals."""


def calibrate_models(
    models: ModelSet,
    task: int,
    table: TableSource,
    rng: np.random.Generator,
    *,
    covariance: Any,
    progress: bool,
    max_evaluations: int,
    **options: Any,
) -> Posterior:
    """See `Surrogate.calibrate`."""
    measurements = Measurements.read(table, covariance, inputs=models.data.manifest.input_names)
    likelihood = Likelihood.from_models(models, task, measurements, **options)
    return calibrate(likelihood, rng, models.data, progress, max_evaluations)


def calibrate(
    likelihood: Likelihood,
    rng: np.random.Generator,
    data: FittedData | None = None,
    progress: bool = False,
    max_evaluations: int = MAX_EVALUATIONS,
) -> Posterior:
    """Sample the posterior of a surrogate of `data`. Raises ConvergenceError."""
    if not likelihood.is_feasible:
        raise ConvergenceError(checks.INFEASIBLE_MESSAGE)
    run_count = sum(len(runs.values) for runs in data.runs) if data else 0
    is_slow = run_count > _MANY_RUNS or len(likelihood.measurements) > MANY_MEASUREMENTS
    particle_count = _PARTICLE_COUNT // 2 if is_slow else _PARTICLE_COUNT
    with _show_progress(progress) as show:
        ensemble = tempering.temper_ensemble(likelihood, particle_count, rng, show)
        ensemble = tempering.scale_rejected_errors(ensemble, rng, show)
        chains, convergence = ensemble.sampler.run_chains(ensemble.path[-1], max_evaluations)
        if not convergence.converged:
            raise ConvergenceError(convergence.describe_failure())
        return build_posterior(ensemble, ndtr(chains), convergence, rng, data)


@contextmanager
def _show_progress(enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yield a callback that updates a status line on stderr, or occasionally logs a line there."""
    console = Console(stderr=True, quiet=not enabled, highlight=False)
    if enabled and (console.is_terminal or console.is_jupyter):
        with console.status("Calibrating") as status:
            yield lambda text: status.update(f"Calibrating: {text}")
        return
    with Terminal(enabled=enabled).show_activity("calibrating") as activity:
        yield lambda text: setattr(activity, "text", f"calibrating: {text}")


def build_posterior(
    ensemble: tempering.TemperedEnsemble,
    chains: FloatArray,
    convergence: Convergence,
    rng: np.random.Generator,
    data: FittedData | None = None,
) -> Posterior:
    """Find the best point and the predictions for (chain, draw, parameters) unit samples."""
    likelihood, u = ensemble.likelihood, chains.reshape(-1, chains.shape[2])
    subset = rng.permutation(u)[: min(_MAX_SUBSET, _MAX_ENTRIES // len(likelihood.measurements))]
    best = fitting.find_best_point(likelihood, subset, rng)
    predictions = _tabulate_predictions(likelihood, subset, best, rng)
    fit = ensemble.rejected_fit or fitting.compute_goodness_of_fit(likelihood, subset, best)
    diagnostics = checks.diagnose_posterior(likelihood, u, subset, best, fit, predictions)
    return Posterior(likelihood, chains, best, convergence, predictions, fit, diagnostics, data)


class Posterior(Summarised):
    """What measurements say about a simulator's inputs. Get one from `Surrogate.calibrate`.

    Attributes:
        samples: a DataFrame of equally weighted samples. It has a column for each input that
            is no condition, and for each inferred normalisation, discrepancy or error parameter.
        chains: the inferred parameters' samples by name, each (chain, draw), as ArviZ reads them.
            A category is its position among the labels.
        summary: a row for each inferred parameter but the categories: mean, sd, the 5%, 50% and
            95% quantiles, the best point, and `surrogate_share`, the share of the variance that
            is due to the surrogate's error.
        best: every column's value at the point that fits the measurements best.
        goodness_of_fit: `chi_square`, `degrees_of_freedom`, `p_value` and `plain_chi_square`.
        predictions: a row for each measurement, with quantiles of the calibrated model there,
            the best point's prediction, and its `pull`, the residual over the whole error.
        convergence: `converged`, `r_hat`, `effective_samples` and `evaluations`.
        warnings: what a reader of the numbers must know, as sentences.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        unit_chains: FloatArray,  # (chain, draw, parameters) on the unit cube
        unit_best: FloatArray,  # (parameters,)
        convergence: Convergence,
        predictions: pd.DataFrame,
        goodness_of_fit: fitting.GoodnessOfFit,
        diagnostics: checks.PosteriorDiagnostics,
        data: FittedData | None,
    ) -> None:
        self.convergence, self.predictions = convergence, predictions
        self.goodness_of_fit, self.diagnostics = goodness_of_fit, diagnostics
        self._parameters = parameters = likelihood.parameters
        self._measurements, self._curves = likelihood.measurements, data.curves if data else {}
        self.priors, self.units = parameters.priors, data.stated_units if data else Units()
        self._x = self.priors.from_unit(unit_chains.reshape(-1, len(parameters)))
        self._best = self.priors.from_unit(unit_best)
        names = dict.fromkeys([*parameters.inputs.names, *self.priors.names])
        columns = [name for name in names if name not in parameters.conditions]
        self.samples = pd.DataFrame(self.priors.decode(self._x) | parameters.fixed)[columns]
        chains = self._x.T.reshape(-1, *unit_chains.shape[:2])
        self.chains = dict(zip(self.priors.names, chains, strict=True))
        values = self.priors.values_at(self._best) | parameters.fixed
        self.best = {name: values[name] for name in columns}

    @cached_property
    def summary(self) -> pd.DataFrame:
        x = self._x
        size = np.abs(x).max(axis=0).clip(1e-300)  # a square could overflow
        columns = {"mean": x.mean(axis=0), "sd": (x / size).std(axis=0) * size}
        columns |= {f"{q}%": np.percentile(x, q, axis=0) for q in (5, 50, 95)}
        columns |= {"best": self._best, "surrogate_share": self.diagnostics.shift.fractions}
        frame = pd.DataFrame(columns, index=pd.Index(self.priors.names, name="parameter"))
        return frame.drop(index=list(self.priors.labels))

    @property
    def warnings(self) -> list[str]:
        return list(self.diagnostics.warnings)

    def plot(self, parameters: list[str] | None = None) -> "Figure":
        """A corner plot: each parameter's posterior beside its prior, and each pair's.

        Args:
            parameters: which to show; by default all or, of more than 12, those that the data move.

        Returns:
            The matplotlib figure.
        """
        from redouble.orchestrator.goals.calibration.plots import plot_corner

        return plot_corner(self.priors, self._x, self._best, self.units, parameters)

    def plot_predictions(self) -> "Figure":
        """The calibrated model's 90% bands over the measurements, with the pulls beneath."""
        from redouble.orchestrator.goals.calibration.plots import plot_predictive_bands

        measured = self._measurements
        panels = list(measured.groups)  # a curve has a panel for each setting
        for row in np.flatnonzero(~np.isnan(measured.at)).tolist() if measured.conditions else ():
            panels[row] += f": {measured.format_setting(row)}"
        table = self.predictions.assign(group=panels)
        return plot_predictive_bands(table, self.units, self._curves)

    def get_input_samples(self) -> pd.DataFrame:
        """Return the samples of the simulator's inputs, for use as their distribution.

        :meta private:
        """
        names = self._parameters.inputs.names
        return self.samples[[name for name in names if name in self.samples]]

    def _format_rows(self) -> list[list[str]]:
        """Return `summary` as text under a header, with the digits that the intervals support."""
        rows = [["parameter", "median", "90% interval", "best point", "surrogate's share"]]
        for j, name in enumerate(self.priors.names):
            if name in self.priors.labels:
                top = self.samples[name].value_counts(normalize=True).head(3)
                spread = ", ".join(f"{label} {mass:.0%}" for label, mass in top.items())
                texts = [str(top.index[0]), spread, str(self.best[name])]
            else:
                middle, low, high, best = self.summary.loc[name, ["50%", "5%", "95%", "best"]]
                if j in self.priors.integers:
                    texts = [f"{middle:.0f}", f"{low:.0f} to {high:.0f}", f"{best:.0f}"]
                else:
                    median, lower, upper = format_interval(middle, low, high)
                    texts = [median, f"{lower} to {upper}", format_interval(best, low, high)[0]]
            fraction = self.diagnostics.shift.fractions[j]
            rows.append([self.units.format_heading(name), *texts, f"{fraction:.0%}"])
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Return the main results as JSON types."""
        return {
            "parameters": self.summary.to_dict(orient="index"),
            "best": self.best,
            "goodness_of_fit": vars(self.goodness_of_fit),
            "convergence": {"converged": self.convergence.converged, **vars(self.convergence)},
            "warnings": self.warnings,
        }

    def _build_summary(self) -> Summary:
        return self.build_summary()

    def build_summary(self) -> Summary:
        """Return the facts and the table of the text form and the report.

        :meta private:
        """
        n = len(self.predictions)
        conditions, fixed = self._parameters.conditions, self._parameters.fixed
        facts = [
            ("best fit", str(self.goodness_of_fit)),
            ("sampler", f"converged: {self.convergence}"),
        ]
        if self.diagnostics.is_sd_inferred:
            facts.append(("errors", "their size is inferred, so the chi-square is no test"))
        if self.diagnostics.is_constrained:
            facts.append(("restricted", "to where runs succeed, since they fail in a region"))
        if conditions:
            count = self._parameters.setting_count
            facts.append(("conditions", f"{count} of {', '.join(conditions)}"))
        if fixed:
            facts.append(("held fixed", ", ".join(f"{k} = {v}" for k, v in fixed.items())))
        title = f"Posterior from {n} measurement{'s' * (n != 1)}"
        return Summary(title, facts, self._format_rows(), self.warnings)

    def build_artifacts(self) -> ReportArtifacts:
        """Return the figures and tables at the top of the report.

        :meta private:
        """
        shape = next(iter(self.chains.values())).shape
        index = pd.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        samples = self.samples.set_axis(index).reset_index(allow_duplicates=True)
        bands = (
            "The calibrated model over the measurements. Its band holds the uncertainty of the "
            "inputs, the surrogate's error and any discrepancy. A pull is the measured value less "
            "the best point's, over the whole standard error; 95% should lie in the grey strip."
        )
        corner = (
            "The posterior of each parameter, with its median and 68% interval, and of each pair. "
            "Where a posterior follows its dashed prior, the measurements say nothing. Of more "
            "than twelve parameters, only those that the data move are drawn."
        )
        return ReportArtifacts(
            figures={
                "posterior_predictions": (bands, self.plot_predictions()),
                "posterior": (corner, self.plot()),
            },
            tables={
                "posterior_summary": self.summary.reset_index(),
                "posterior_predictions": self.predictions,
                "posterior_samples": samples,
            },
        )


def _tabulate_predictions(
    likelihood: Likelihood, u: FloatArray, best: FloatArray, rng: np.random.Generator
) -> pd.DataFrame:
    def draw_predictions(comparison: Comparison) -> FloatArray:
        variance = comparison.compute_surrogate_variance()
        errors = np.sqrt(variance + comparison.discrepancy) * rng.standard_normal(variance.shape)
        return np.stack([errors - comparison.residuals, variance], axis=1)

    measured, scales = likelihood.measurements, likelihood.noise.scales
    at_best = likelihood.compare(best)
    draws, variances = likelihood.map_comparisons(u, draw_predictions).transpose(1, 0, 2)
    bands = measured.values + scales * np.percentile(draws, (5, 50, 95), axis=0)
    total_sd = np.sqrt(at_best.noise + at_best.compute_surrogate_variance() + at_best.discrepancy)
    return pd.DataFrame(measured.to_columns()).assign(
        at=measured.at,
        sd=scales * np.sqrt(at_best.noise[0]),
        **dict(zip(("5%", "50%", "95%"), bands, strict=True)),
        surrogate_sd=scales * np.sqrt(variances.mean(axis=0)),
        best=measured.values - scales * at_best.residuals[0],
        pull=at_best.residuals[0] / total_sd[0],
    )
