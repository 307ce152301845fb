"""A campaign's fitted model, in physical units and by name."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from redouble.gp.display import Summarised, Summary
from redouble.gp.results import Integral, Prediction
from redouble.orchestrator.data.importing.simulator_inference import InputSelection
from redouble.orchestrator.data.importing.sources import RunSources
from redouble.orchestrator.data.tables.points import convert_points
from redouble.orchestrator.data.tables.reading import TableSource
from redouble.orchestrator.display import effects
from redouble.orchestrator.display.text import format_event, format_names, tabulate_inputs
from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.goals.probability.importance_sampling import (
    Probability,
    Quantile,
    estimate_probability,
    estimate_quantile,
)
from redouble.orchestrator.models.archive import read_models, write_models
from redouble.orchestrator.models.conditional import ConditionalIntegral
from redouble.orchestrator.models.distribution_shift import (
    require_resolved_tail,
    shift_distribution,
)
from redouble.orchestrator.models.factory import FittedData, Model
from redouble.orchestrator.models.from_table import fit_table
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.predictions import JointPrediction
from redouble.orchestrator.models.queries import PointQuery
from redouble.orchestrator.models.response import Limit, Response
from redouble.orchestrator.models.sensitivity import compute_sensitivity
from redouble.orchestrator.models.serving import build_statistic_simulator
from redouble.orchestrator.models.validation import build_error_table, build_validation_table
from redouble.orchestrator.runs import BoolArray, FloatArray, list_columns, map_columns
from redouble.simulators.base import Simulator
from redouble.simulators.inputs import Inputs
from redouble.simulators.outputs import Curve

if TYPE_CHECKING:
    import umbridge
    from matplotlib.figure import Figure

    from redouble.orchestrator.goals.calibration.posterior import Posterior
    from redouble.orchestrator.goals.optimum.result import Optimum

type Points = ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]

_PLOTS = ("slices", "effects", "validation", "curve", "sensitivity")


class Surrogate(Summarised):
    """Predicts a campaign's outputs. Get one from `Result.surrogate`, `fit` or `load`.

    Wherever a method takes an `output`, it is the name of an output, of a curve, or of one entry of
    a curve. For a curve, results have a last axis of its n entries. At a point outside the
    inputs' ranges or requirements, a prediction is NaN, with an `OutsideRangeWarning`. Where runs
    are expected to fail, the mean is an extrapolation, with that warning and an infinite variance.

    Attributes:
        inputs, tasks, outputs: the simulator's. `outputs` has every entry of every curve.
        units: the unit of each input, output and coordinate that has one, by name.
        default_task, default_output: the campaign's target, and its first steering output.
    """

    def __init__(self, data: FittedData | ModelSet) -> None:
        self.models = data if isinstance(data, ModelSet) else ModelSet(data)
        self.data = data = self.models.data
        self.inputs = data.manifest.inputs
        self.tasks = data.manifest.tasks
        self.outputs = data.outputs
        self.units = data.stated_units
        self.default_task = self.tasks[data.default_task]
        self.default_output = next(iter(data.steering_outputs))

    @property
    def curves(self) -> dict[str, Curve]:
        """The outputs that are curves, by name. Each has its coordinates in `at`."""
        return self.data.curves

    @classmethod
    def fit(
        cls,
        runs: RunSources,
        inputs: InputSelection | None = None,
        outputs: Sequence[str] | None = None,
        *,
        tasks: Sequence[str] | None = None,
        own_rows: bool = False,
        failure_values: Sequence[float] = (),
        valid_values: Sequence[float] = (),
    ) -> Surrogate:
        """Fit a surrogate to runs that you already have, with no simulator and no campaign.

        Nothing is written to disk. For a report and an MLflow run as well, use `Campaign.fit`.

        Args:
            runs: a table, a file, a campaign's directory, or a list of these. A table has a column
                for each input and output, `task` if there are several, and optionally `NAME_sd`
                for an output's standard error.
            inputs: the inputs' names, or a range or distribution for each name. A range that is
                not given, or is None, is the data's. By default, every column that is no output.
            outputs: the outputs' names, the default one first. By default, every column that is
                no input or, if neither is given, those that have an `_sd` column.
            tasks: the tasks from coarse to fine; by default, in their order in the table.
            own_rows: whether the table's rows are the inputs' distribution. Otherwise the inputs
                are independent, unless `inputs` is an `Inputs` that says how they are not.
            failure_values: outputs that mean a failed run, such as -999.
            valid_values: outputs that look like such a code, but are results.

        Returns:
            The surrogate. A column that is not used, or a run that is suspect, draws a warning.

        Example:
            >>> import numpy as np
            >>> radius = np.linspace(1, 2, 12)
            >>> runs = {"radius": radius, "area": np.pi * radius**2}
            >>> surrogate = Surrogate.fit(runs, outputs=["area"])
            >>> surrogate.mean({"radius": 1.5}).round(2)
            array([7.07])
        """
        models, messages = fit_table(
            runs, inputs, outputs, tasks, own_rows, failure_values, valid_values
        )
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return cls(models)

    @property
    def model(self) -> Model:
        """The default output's Gaussian process, on the unit cube and with tasks by position."""
        return cast(Model, self.models.get_model(self.get_columns(None)))

    def predict(
        self, x: Points, task: str | None = None, *, output: str | None = None
    ) -> Prediction:
        """Predict the mean, the variance and the interval of one output or curve.

        An output that did not steer the campaign is fitted on first use.

        Args:
            x: (m, d) points in physical units, or a table of the inputs by name.
            task: by default the campaign's target.
            output: by default the one that steered the campaign.

        Returns:
            A prediction whose arrays are (m,), or (m, n) for a curve.
        """
        return self._build_query(x, task, self.get_columns(output)).predict()

    def predict_all(
        self, x: Points, task: str | None = None, *, outputs: str | Sequence[str] | None = None
    ) -> JointPrediction:
        """Predict many outputs at once, which is far quicker than one at a time.

        Args:
            x, task: as for `predict`.
            outputs: the names of outputs or curves; by default all, in the order of `outputs`.

        Returns:
            A prediction whose `mean`, `variance` and `interval()` are (m, p), with a column for
            each output or entry. Its `covariance` (m, p, p) is that between them at each point.

        Example:
            >>> import numpy as np
            >>> side = np.linspace(1, 2, 12)
            >>> runs = {"side": side, "area": side**2, "volume": side**3}
            >>> surrogate = Surrogate.fit(runs, inputs=["side"])
            >>> surrogate.predict_all({"side": 1.2}).mean.round(2)
            array([[1.44, 1.73]])
        """
        all_columns = range(len(self.outputs))
        columns = all_columns if outputs is None else list_columns(outputs, self.outputs)
        if not columns:
            raise CampaignError("`outputs` must name at least one output or curve.")
        return self._build_query(x, task, columns).predict_jointly()

    def mean(self, x: Points, task: str | None = None, *, output: str | None = None) -> FloatArray:
        """Return only the mean of `predict`, which is quicker.

        Args:
            x, task, output: as for `predict`.

        Returns:
            (m,) values, or (m, n) for a curve.
        """
        return self._build_query(x, task, self.get_columns(output)).predict_mean()

    def gradient(
        self, x: Points, task: str | None = None, *, output: str | None = None
    ) -> FloatArray:
        """Return the exact derivatives of `mean` with respect to the inputs, in physical units.

        The paper's model has none. Where it was selected, they are those of the default model.

        Args:
            x, task, output: as for `predict`.

        Returns:
            (m, d) derivatives, or (m, d, n) for a curve. Those by an integer or a categorical input
            are NaN.

        Raises:
            CampaignError: the campaign's model is of the kind "paper" or "dense".

        Example:
            >>> import numpy as np
            >>> side = np.linspace(1, 2, 12)
            >>> surrogate = Surrogate.fit({"side": side, "area": side**2}, outputs=["area"])
            >>> surrogate.gradient({"side": 1.5}).round(2)
            array([[3.]])
        """
        if not self.data.is_auto:
            raise CampaignError(
                "Only the smooth model has a gradient, and this one is of the kind "
                f"{self.data.settings.kind!r}. "
                "Surrogate.fit(directory) fits the smooth one to a campaign's runs."
            )
        models, columns = self.models, self.get_columns(output)
        if not self.data.is_smooth and columns == self.get_columns(None):
            models = models.default_models
        return self._build_query(x, task, columns).compute_gradient(models)

    def sensitivity(self, task: str | None = None, *, output: str | None = None) -> pd.DataFrame:
        """Apportion the output's variance among the inputs: Sobol' indices, or Shapley effects.

        Args:
            task, output: as for `predict`.

        Returns:
            The columns `input`, `first_order` and `total`, and the ends of their intervals, as in
            `total_low` and `total_high`, which include the surrogate's error. A curve has a row for
            each input and entry, with the entry's coordinate in `at`. Dependent inputs have the
            column `shapley` in place of the two indices.
        """
        model = self.models.get_averaged_view(self.get_columns(output))
        curve = self.get_curve(output)
        table = {"input": np.repeat(self.inputs.names, len(curve) if curve else 1)}
        if curve:
            table["at"] = np.tile(curve.at, len(self.inputs))
        columns = compute_sensitivity(model, self.get_task_index(task), self.inputs.distribution)[0]
        return pd.DataFrame(table | {name: values.ravel() for name, values in columns.items()})

    def main_effects(
        self,
        inputs: Sequence[str] | None = None,
        task: str | None = None,
        *,
        output: str | None = None,
    ) -> pd.DataFrame:
        """Return the output's mean as a function of each input, averaged over the other inputs.

        Args:
            inputs: the inputs' names; by default all.
            task: by default the campaign's target.
            output: by default the one that steered the campaign.

        Returns:
            The columns `input`, `value` and `mean`, with up to 21 values of each continuous input.
            The average is over the points at which runs succeed, and NaN if there is none.
        """
        name = self._require_scalar(output, "A main effect")
        mean = partial(self.predict_masked_mean, task=task, output=name)
        columns = effects.get_input_columns(self.inputs, inputs)
        return effects.compute_main_effects(mean, self.inputs, columns)

    def cross_validate(self, *, output: str | None = None) -> pd.DataFrame:
        """Return each run with its leave-one-out prediction.

        Args:
            output: by default the one that steered the campaign.

        Returns:
            The columns `task`, `index`, `actual`, `predicted`, and `low` and `high` for the 95%
            interval. A curve has a row for each run and entry, with the entry's coordinate in `at`.
            Of a large campaign, it holds only some of the runs, or some of the entries.
        """
        columns = np.atleast_1d(self.get_columns(output)).tolist()
        return build_validation_table(self.models, columns, self.get_curve(output))

    def output_errors(self, task: str | None = None) -> pd.DataFrame:
        """Return each output's error under leave-one-out cross-validation.

        Args:
            task: by default the campaign's target.

        Returns:
            A row for each output and entry. `error` is the root mean square error in the output's
            units, `spread_error` is that over the output's standard deviation, and `coverage` is
            the fraction of the runs that lie inside their 95% interval.
        """
        return build_error_table(self.models, self.get_task_index(task))

    def plot(
        self,
        kind: str = "slices",
        *,
        inputs: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        task: str | None = None,
        output: str | None = None,
    ) -> "Figure":
        """Draw the surrogate.

        Args:
            kind: "slices" for the mean and its 95% interval along each input, with the others held
                fixed; "effects" for `main_effects`; "validation" for `cross_validate`; or
                "sensitivity". For a curve, the first two draw it at three values of each input,
                and "curve" draws it at one point, with its interval, among the runs.
            inputs: those to draw; by default the twelve along which the output varies most.
            at: the values at which slices and curves hold the inputs; by default their medians.
            task: by default the campaign's target.
            output: by default the one that steered the campaign.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes.
        """
        from redouble.orchestrator.display.surrogate import SurrogatePlotter  # loads matplotlib

        get_index("plot", kind, _PLOTS)
        effects.get_input_columns(self.inputs, list(at or ()))
        medians = self.inputs.values_at(self.inputs.find_typical_point())
        (point,) = convert_points(medians | dict(at or {}), self.inputs)
        if at:
            self.models.domain.require_inside(point)
        runs = self.data.runs[self.get_task_index(task)].values[:, self.get_columns(output)]
        name = output or self.default_output
        plots = SurrogatePlotter(self, task or self.default_task, name, inputs, point)
        if curve := self.get_curve(output):
            return plots.plot_curve(kind, curve, runs, is_median=not at)
        return plots.plot_scalar(kind)

    def under(self, other: "Inputs | Posterior | TableSource") -> Surrogate:
        """Return the same fit under another distribution of the inputs, with no new run.

        Its means, probabilities, quantiles and sensitivities are about that distribution, and its
        predictions are this surrogate's. It warns if the distribution lies where runs are sparse.

        Args:
            other: an `Inputs` of the same names, a table or file of samples, or a `Posterior`.

        Returns:
            The surrogate.

        Raises:
            CampaignError: more than 0.01% of `other` is outside the ranges or requirements.

        Example:
            >>> import numpy as np
            >>> load = np.linspace(0, 10, 12)
            >>> surrogate = Surrogate.fit({"load": load, "stress": load**2}, outputs=["stress"])
            >>> round(surrogate.under(Inputs({"load": (8, 10)})).probability(above=81).mean, 2)
            0.5
        """
        models, messages = shift_distribution(self.models, other)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return Surrogate(models)

    def integral(self, task: str | None = None, *, output: str | None = None) -> Integral:
        """Estimate the output's mean over the inputs' distribution.

        Args:
            task, output: as for `predict`.

        Returns:
            `mean`, `variance` and `interval(level)`, which include the surrogate's error. If runs
            fail in a region, they are for the rest, and `success_probability` is that of the rest.
        """
        task_index, columns = self.get_task_index(task), self.get_columns(output)
        unit = float(self.data.units[np.min(columns)])
        integral = self.models.integrate(columns, np.eye(len(self.tasks))[task_index].tolist())
        moments = integral.mean * unit, integral.variance * unit * unit
        success = self.models.estimate_success(columns, [task_index])
        return ConditionalIntegral(*moments, success) if success else Integral(*moments)

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        task: str | None = None,
        output: str | None = None,
        seed: int = 0,
    ) -> Probability:
        """Estimate the probability, over the inputs, that an output is beyond a limit.

        Args:
            above, below: the limit; give one of them.
            task, output: by default the campaign's target and steering output.
            seed: fixes the sampling.

        Returns:
            `mean`, and `interval(level)`, which includes the surrogate's error.

        Example:
            >>> import numpy as np
            >>> load = np.linspace(0, 10, 12)
            >>> surrogate = Surrogate.fit({"load": load, "stress": load**2}, outputs=["stress"])
            >>> round(surrogate.probability(above=81).mean, 2)
            0.1
        """
        limit = Limit.from_bounds(above, below)
        estimate = estimate_probability(self.build_response(task, output), limit, _create_rng(seed))
        # The points outside the domain may all lie on either side of the limit.
        outside_probability = require_resolved_tail(self.models, estimate.mean)
        shifts = outside_probability * np.sign(estimate.draws - estimate.mean)
        draws = (estimate.draws + shifts).clip(0, 1)
        return replace(estimate, subject=format_event(estimate.subject, self.units), draws=draws)

    def quantile(
        self, level: float, *, task: str | None = None, output: str | None = None, seed: int = 0
    ) -> Quantile:
        """Estimate the value that an output stays below with a given probability.

        Args:
            level: that probability, such as 0.99.
            task, output, seed: as for `probability`.

        Returns:
            `mean`, and `interval(level)`, which includes the surrogate's error.
        """
        estimate = estimate_quantile(self.build_response(task, output), level, _create_rng(seed))
        require_resolved_tail(self.models, level)
        subject = self.units.format_heading(output or self.default_output, estimate.subject)
        return replace(estimate, subject=subject)

    def calibrate(
        self,
        measurements: TableSource,
        *,
        covariance: Any = None,
        correlated: bool = False,
        normalisation: Any = None,
        discrepancy: Any = None,
        fixed: Mapping[str, Any] | None = None,
        task: str | None = None,
        seed: int = 0,
        max_evaluations: int = 1_000_000,
        progress: bool = True,
    ) -> "Posterior":
        """Sample the inputs' posterior given measurements, with their distribution as the prior.

        Args:
            measurements: a table or a file with a row for each: the `output` that was measured,
                its `value`, and its standard error `sd`, which is inferred if it is absent. `at`
                places one along a curve. A column named as an input gives each row's condition.
                A unit, in the heading or in a column `unit`, must be the one that the runs state.
            covariance: the (n, n) covariance of their errors, or its file, in place of `sd`.
            correlated: whether always to infer how the errors are correlated along a curve.
                Otherwise that is inferred if the residuals show it.
            normalisation: infers one factor on all predictions. It is the factor's relative
                standard error, such as 0.1, or its range or distribution.
            discrepancy: the simulator's own error, as a fraction of each prediction. A number is
                taken as known. True infers it, and so does a range or a distribution.
            fixed: the inputs that are known, with their values.
            task: by default the campaign's target.
            seed: fixes the samples.
            max_evaluations: about how many predictions the sampler may make before it stops.
            progress: whether to report on stderr.

        Returns:
            The posterior. Print it, and read its `warnings`.

        Example:
            >>> import numpy as np
            >>> load = np.linspace(0, 10, 12)
            >>> surrogate = Surrogate.fit({"load": load, "stress": load**2}, outputs=["stress"])
            >>> posterior = surrogate.calibrate({"output": "stress", "value": 49, "sd": 1.4})
            >>> posterior.samples["load"].agg(["mean", "std"]).round(1).tolist()
            [7.0, 0.1]
        """
        from redouble.orchestrator.goals.calibration.posterior import calibrate_models

        return calibrate_models(
            self.models,
            self.get_task_index(task),
            measurements,
            _create_rng(seed),
            covariance=covariance,
            correlated=correlated,
            fixed=fixed,
            normalisation=normalisation,
            discrepancy=discrepancy,
            progress=progress,
            max_evaluations=max_evaluations,
        )

    def optimum(
        self,
        *,
        minimise: str | None = None,
        maximise: str | None = None,
        constraints: Mapping[str, Mapping[str, float]] | None = None,
        choose: str | Sequence[str] | None = None,
        task: str | None = None,
        seed: int = 0,
    ) -> "Optimum":
        """Find the design that is predicted to be best. No run has confirmed it.

        Args:
            minimise, maximise: the output that is the objective; give one of them.
            constraints: limits on outputs, as in {"stress": {"below": 250}}. Each has `below`,
                `above` or both, and may have the `probability` with which it must hold.
            choose: the inputs that you set; by default all. The others keep their distributions,
                and the objective and any limit without a probability are then of a mean.
            task: by default the campaign's target.
            seed: fixes the search.

        Returns:
            The optimum. It keeps inside each limit by two standard deviations of the surrogate's
            error. Print it, and read its `warnings`.

        Example:
            >>> import numpy as np
            >>> side = np.linspace(1, 2, 12)
            >>> runs = {"side": side, "area": side**2, "volume": side**3}
            >>> surrogate = Surrogate.fit(runs, inputs=["side"])
            >>> best = surrogate.optimum(minimise="area", constraints={"volume": {"above": 3.375}})
            >>> round(best.inputs["side"], 2), best.is_run
            (1.5, False)
        """
        from redouble.orchestrator.goals.optimum.problem import OptimisationProblem
        from redouble.orchestrator.goals.optimum.result import predict_optimum

        problem = OptimisationProblem.from_settings(minimise, maximise, constraints, choose)
        for probability_level in filter(None, (limit.probability for limit in problem.constraints)):
            require_resolved_tail(self.models, probability_level)
        return predict_optimum(self.models, problem, self.get_task_index(task), _create_rng(seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NumPy archive, without pickle, that holds the runs and every output's fit.

        Args:
            path: the file. Outputs that have not been fitted yet are fitted first.
        """
        write_models(self.models, path)

    def export(
        self, path: str | os.PathLike[str], *, outputs: str | Sequence[str] | None = None
    ) -> None:
        """Write a Python file that predicts as this surrogate does, and needs only NumPy.

        Args:
            path: the file, such as "drag.py". Its `predict` gives the mean and the interval.
            outputs: the names of outputs or curves; by default all.

        Raises:
            CampaignError: the model is too large, or of a kind that needs Redouble's solvers.
        """
        from redouble.orchestrator.models.export.standalone import write_standalone  # loads Numba

        write_standalone(self.models, path, outputs)

    def as_umbridge(self, name: str = "forward", *, statistic: str = "mean") -> "umbridge.Model":
        """Return the surrogate as a `umbridge.Model`, which answers as `redouble serve` does.

        Args:
            name: the model's name.
            statistic: "mean" or "variance", of every output; or "outside_range", which is 1 at a
                point outside the ranges or requirements, where the other two raise ValueError.
                "variance" also raises it where runs are expected to fail.

        Returns:
            A model with one input vector and one output vector. Its config may name the "task".
        """
        from redouble.simulators.umbridge.adapter import SimulatorModel

        return SimulatorModel(self.as_simulator(statistic), name, self.default_task)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Surrogate:
        """Read a saved surrogate. It predicts the same values, and fits no output again.

        Args:
            path: the file that `save` wrote.

        Returns:
            The surrogate.
        """
        return cls(read_models(path))

    def _build_summary(self) -> Summary:
        counts = (np.isfinite(runs.values).any(axis=1).sum() for runs in self.data.runs)
        task_counts = zip(self.tasks, counts, strict=True)
        rows = [
            ("outputs", format_names([self.units.format_heading(name) for name in self.outputs])),
            ("runs", format_names([f"{task} {count:,}" for task, count in task_counts])),
        ]
        title = f"Surrogate of {self.default_output!r}, for the task {self.default_task!r}"
        return Summary(title, rows, tabulate_inputs(self.inputs, self.units))

    def get_fingerprint_roots(self) -> dict[str, Any]:
        """Return what a fingerprint records of a surrogate that a simulator calls.

        :meta private:
        """
        return {"runs": [runs.values for runs in self.data.runs], "points": self.data.points}

    def as_simulator(self, statistic: str) -> Simulator:
        """Return a simulator of a `statistic` of `as_umbridge`.

        :meta private:
        """
        return build_statistic_simulator(self.models, statistic)

    def find_failures(
        self, points: FloatArray, task: str | None, outputs: str | Sequence[str]
    ) -> BoolArray:
        """Return (m, `outputs`) flags of the physical `points` where `task` is expected to fail.

        :meta private:
        """
        return self._build_query(points, task, list_columns(outputs, self.outputs)).find_failures()

    def predict_masked_mean(self, x: FloatArray, task: str | None, output: str) -> FloatArray:
        """Return `mean(x, task, output=output)`, masked where runs are expected to fail.

        :meta private:
        """
        return self._build_query(x, task, self.get_columns(output)).predict_masked_mean()

    def build_response(self, task: str | None = None, output: str | None = None) -> Response:
        """Return a scalar `output` of one `task`, for a probability or a quantile.

        :meta private:
        """
        column = self.get_columns(self._require_scalar(output, "A probability or a quantile"))
        return Response.from_models(self.models, cast(int, column), self.get_task_index(task))

    def parse_points(self, x: Any) -> FloatArray:
        """Return the (m, d) physical points of the `x` of `predict`.

        :meta private:
        """
        return convert_points(x, self.inputs, self.units)

    def get_task_index(self, task: str | None) -> int:
        """Return the index of `task`, by default the campaign's target.

        :meta private:
        """
        return get_index("task", self.default_task if task is None else task, self.tasks)

    def get_columns(self, output: str | None) -> int | range:
        """Return the column of `output`, by default the steering one, or the columns of a curve.

        :meta private:
        """
        if output is None:
            return self.data.steering_outputs[self.default_output]
        if not isinstance(output, str):
            raise CampaignError(
                f"`output` must be one name, not {output!r}. Use predict_all for many."
            )
        return map_columns(output, self.outputs)[output]

    def get_curve(self, output: str | None) -> Curve | None:
        """Return the curve that `output` names, or None for a scalar output.

        :meta private:
        """
        is_curve = isinstance(self.get_columns(output), range)
        return self.curves[output or self.default_output] if is_curve else None

    def _build_query(self, x: Any, task: str | None, columns: int | Sequence[int]) -> PointQuery:
        return PointQuery(self.models, self.parse_points(x), columns, self.get_task_index(task))

    def _require_scalar(self, output: str | None, subject: str) -> str:
        if curve := self.get_curve(output):
            raise CampaignError(
                f"{subject} is of one number, and {curve.name!r} is a curve. Name one of its "
                f"entries, as in output={curve.entries[0]!r}."
            )
        return output or self.default_output


def _create_rng(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise CampaignError(f"The seed must be a whole number from 0, not {seed!r}.")
    return np.random.default_rng(seed)
