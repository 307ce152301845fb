"""The data of a campaign's models, and the Gaussian processes that its settings specify."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import redouble
from redouble.orchestrator.runs import (
    FloatArray,
    Observations,
    get_curve_columns,
    get_curves,
    map_columns,
)
from redouble.orchestrator.settings import ModelClass, ModelSettings
from redouble.orchestrator.storage.manifest import Manifest
from redouble.simulators.inputs.units import Units
from redouble.simulators.outputs import Curve

if TYPE_CHECKING:
    from redouble.gp.multioutput.model import ReducedMTGP

type Model = redouble.SmoothMTGP | redouble.FastMTGP | redouble.DenseMTGP

# A variance is a square, which float64 cannot hold for values beyond about 1e+-150. So values
# beyond 2**+-256 are modelled in a unit that is a power of 2**128, which changes no digit.
_MAX_UNSCALED_EXPONENT = 256
_UNIT_EXPONENT_STEP = 128
_MAX_UNIT_EXPONENT = 896


@dataclass(frozen=True)
class FittedData:
    """The runs, settings and hyperparameters from which a surrogate is rebuilt."""

    manifest: Manifest
    settings: ModelSettings
    outputs: tuple[str, ...]
    steering: tuple[str, ...]  # the outputs and curves that the goal is about; if empty, the first
    default_task: int
    runs: Sequence[Observations]  # by task
    hyperparameters: dict[str, Any] | None = None  # of the steering outputs
    selected_model: str | None = None  # "paper" if that model was selected for the steering output
    directory: Path | None = None  # where the fits of the other outputs may be cached
    model_class: ModelClass | None = None  # recorded with a fit; else see `choose_model_class`
    stated_units: Units = field(default_factory=Units)  # by the simulator, or by users' tables
    valid_values: Sequence[float] = ()  # results that the user has confirmed, so never outliers
    models_failures: bool = True  # false for a fit of format 3 or earlier, to keep its answers
    needs_refit: bool = False  # whether the model discards `hyperparameters`, and fits on first use

    @cached_property
    def curves(self) -> dict[str, Curve]:
        curves = {name: copy(curve) for name, curve in get_curves(self.outputs).items()}
        for name in curves.keys() & self.manifest.curve_axes.keys():
            curves[name].along, curves[name].log = self.manifest.curve_axes[name]
        return curves

    @cached_property
    def curve_by_column(self) -> dict[int, range]:
        """For each entry of a curve, the columns of that whole curve."""
        curves = (get_curve_columns(curve, self.outputs) for curve in self.curves.values())
        return {column: columns for columns in curves for column in columns}

    @cached_property
    def steering_outputs(self) -> dict[str, int | range]:
        """The column of each steering output, or the columns if it is a curve."""
        return map_columns(self.steering or self.outputs[0], self.outputs)

    @cached_property
    def steering_columns(self) -> tuple[int, ...]:
        return tuple(np.unique(np.hstack(list(self.steering_outputs.values()))).tolist())

    @property
    def steering_column(self) -> int:
        """The column of the first steering output, or of its first entry."""
        return int(np.min(next(iter(self.steering_outputs.values()))))

    @cached_property
    def points(self) -> list[FloatArray]:
        """Each task's (n, d) points on the unit cube, or beyond it if outside a range."""
        points = []
        for task, runs in enumerate(self.runs):
            indices = runs.indices[: len(runs.indices) - len(runs.extra_x)]
            extra = self.manifest.inputs.to_unit(runs.extra_x, clip=False)
            points.append(np.concatenate([self.manifest.get_unit_points(task, indices), extra]))
        return points

    @cached_property
    def units(self) -> FloatArray:
        """(outputs,) divisors of the outputs before they are modelled, nearly always 1."""
        task_maxima = [np.fmax.reduce(np.abs(runs.values), initial=0) for runs in self.runs]
        maxima = np.fmax.reduce(task_maxima)
        for curve in get_curves(self.outputs).values():
            maxima[curve.columns(self.outputs)] = maxima[curve.columns(self.outputs)].max()
        exponents = np.frexp(maxima)[1]
        rounded = np.round(exponents / _UNIT_EXPONENT_STEP) * _UNIT_EXPONENT_STEP
        units = 2.0 ** rounded.clip(-_MAX_UNIT_EXPONENT, _MAX_UNIT_EXPONENT)
        return np.where(np.abs(exponents) > _MAX_UNSCALED_EXPONENT, units, 1.0)

    @property
    def is_auto(self) -> bool:
        """Whether the settings leave the choice of the model's class to the campaign."""
        return self.settings.kind == "auto"

    @property
    def is_smooth(self) -> bool:
        """Whether the steering outputs have the default model, which takes runs at any points."""
        return self.is_auto and self.selected_model != "paper"

    @property
    def is_net(self) -> bool:
        """Whether the paper's model can use every run: nets of independent continuous inputs."""
        inputs = self.manifest.inputs
        are_nets = all(runs.is_net and runs.deviations is None for runs in self.runs)
        return are_nets and not (self.manifest.dependence or inputs.integers or inputs.categories)

    def get_scaled_values(self, task: int, columns: int | Sequence[int]) -> FloatArray:
        """Return the task's (n,) or (n, p) values in the models' `units`."""
        return self.runs[task].values[:, columns] / self.units[columns]

    def with_scalar_output(
        self, values: Sequence[FloatArray], sds: Sequence[Any], settings: ModelSettings
    ) -> FittedData:
        """Return unfitted data of one output "y", with each task's (n,) values and sds, or None."""
        runs = [
            replace(task_runs, values=y[:, None], deviations=None if sd is None else sd[:, None])
            for task_runs, y, sd in zip(self.runs, values, sds, strict=True)
        ]
        return FittedData(self.manifest, settings, ("y",), ("y",), self.default_task, runs)

    def isolate_column(self, column: int) -> FittedData:
        """Return unfitted data of this output alone, for the default model."""
        return self.with_scalar_output(
            [runs.values[:, column] for runs in self.runs],
            [None if runs.deviations is None else runs.deviations[:, column] for runs in self.runs],
            ModelSettings(noise=self.settings.noise),
        )


def _get_output_settings(data: FittedData, column: int) -> ModelSettings:
    """Return one output's settings. A fixed noise or warp applies only to steering outputs."""
    changes: dict[str, Any] = {"kind": "paper"} if data.selected_model == "paper" else {}
    if column not in data.steering_columns:
        changes = {"noise": None, "warp": "auto"}
    elif column != data.steering_column and data.settings.warp in ("least", "greatest"):
        changes = {"warp": "likeliest"}  # an optimum's constraint
    return data.settings.model_copy(update=changes)


def has_default_model(data: FittedData, column: int) -> bool:
    return _get_output_settings(data, column).kind == "auto"


def choose_model_class(data: FittedData, column: int) -> ModelClass:
    """Return the class of an output's model: the recorded one, or else the choice for a new fit."""
    if (kind := _get_output_settings(data, column).kind) != "auto":
        return kind
    if data.model_class in ("smooth", "smooth-net"):
        return data.model_class
    return "smooth-net" if data.selected_model == "paper" or data.is_net else "smooth"


def infer_legacy_class(hyperparameters: Mapping[str, Any]) -> ModelClass | None:
    """Infer the class of a fit from release 0.1 or 0.2, which recorded none.

    Only a fit with the paper's model among its members needs the nets. Any other predicts the same
    with either smooth class, and gives None.
    """
    if "blocks" in hyperparameters:
        fits = (block["hyperparameters"] or {} for block in hyperparameters["blocks"])
        return next(filter(None, map(infer_legacy_class, fits)), None)
    outputs = hyperparameters["outputs"] if hyperparameters.get("model") == "smooth" else ()
    has_paper_member = any("fast" in member for output in outputs for member in output["parts"])
    return "smooth-net" if has_paper_member else None


def migrate_legacy_fit(data: FittedData) -> FittedData:
    """Translate a fit of release 0.1 into plain options. Return any other `data` unchanged.

    The paper's model is selected if it had most of the weight. Otherwise the fit is repeated.
    """
    saved = data.hyperparameters or {}
    if saved.get("version") != 1:
        return data
    fast = saved.get("fast") if data.is_auto else None
    if not fast or any(saved["log"]) or np.min(fast["share"]) <= 0.5:
        return replace(data, needs_refit=True)
    return replace(data, selected_model="paper", hyperparameters=fast["hyperparameters"])


def build_model(data: FittedData, columns: int | list[int]) -> Model:
    """Return an unfitted model that has observed one output, or a list of them."""
    model, unit = _create_model(data, int(np.min(columns))), data.units[columns]
    for task, runs in enumerate(data.runs):
        y = data.get_scaled_values(task, columns)
        if isinstance(model, redouble.SmoothMTGP) and model.design is None:
            noise = None if runs.deviations is None else (runs.deviations[:, columns] / unit) ** 2
            if len(y):
                model.observe(task, y, data.points[task], noise=noise)
        elif runs.net_size:  # a model on the design takes only a whole net
            if data.manifest.dependence:  # a run that replaces a rejected point is off the net
                net = data.manifest.design.points(task, 0, runs.net_size)
                y[: runs.net_size][~data.manifest.sampling_inputs.distribution.is_accepted(net)] = (
                    np.nan
                )
            model.observe(task, y[: runs.net_size])
    return model


def build_reduced_model(
    data: FittedData,
    columns: list[int],
    resample: Callable[[int, FloatArray], FloatArray] = lambda task, values: values,
) -> ReducedMTGP:
    """Return an unfitted model that has observed many related outputs.

    `resample` may map a task's (n, p) values, and their errors, to (n, q) along the outputs.
    """
    from redouble.gp.multioutput.model import ReducedMTGP

    settings = _get_output_settings(data, columns[0])
    noise = _get_fixed_noise(data, settings, columns[0]) or [None] * len(data.runs)
    values, deviations = [], []
    for task, (runs, variance) in enumerate(zip(data.runs, noise, strict=True)):
        values.append(resample(task, data.get_scaled_values(task, columns)))
        sd = None
        if runs.deviations is not None:
            sd = np.abs(resample(task, runs.deviations[:, columns] / data.units[columns]))
        if variance:
            fixed_sd = np.full(values[task].shape, np.sqrt(variance))
            sd = fixed_sd if sd is None else np.where(np.isnan(sd), fixed_sd, sd)
        deviations.append(sd)
    labels = [data.curve_by_column.get(column, [column])[0] for column in columns]
    curves = labels if len(set(labels)) > 1 else None
    options = _get_smooth_options(data, settings)
    return ReducedMTGP(data.points, values, deviations, curves=curves, **options)


def _get_smooth_options(data: FittedData, settings: ModelSettings) -> dict[str, Any]:
    inputs = data.manifest.inputs
    return {
        "warp": None if settings.warp == "none" else settings.warp,
        "distributions": inputs.distributions,
        "integers": inputs.integers,
        "categories": inputs.categories,
    }


def _get_fixed_noise(
    data: FittedData, settings: ModelSettings, column: int
) -> list[float | None] | None:
    """Return each task's noise variance in the model's unit, or None where it is to be learned."""
    if (noise := settings.noise) is None:
        return None
    tasks, unit = data.manifest.tasks, float(data.units[column])
    variances = noise if isinstance(noise, dict) else dict.fromkeys(tasks, noise)
    return [variances[task] / unit / unit if task in variances else None for task in tasks]


def _create_model(data: FittedData, column: int) -> Model:
    settings, design = _get_output_settings(data, column), data.manifest.design
    model_class, noise = choose_model_class(data, column), _get_fixed_noise(data, settings, column)
    if model_class == "dense":
        return redouble.DenseMTGP(design, noise=noise, rank=settings.rank, kernel=settings.kernel)
    if model_class == "paper":
        options = settings.model_dump(include={"loss", "rank", "smoothness"})
        return redouble.FastMTGP(design, noise=noise, **options)
    options = _get_smooth_options(data, settings)
    options["design"] = design if model_class == "smooth-net" else None
    return redouble.SmoothMTGP(design.dimension, design.tasks, noise=noise, **options)


def load_fitting_libraries() -> None:
    """Import and initialise Numba, SciPy and torch, which would add seconds to the first fit."""
    for module in ("redouble.gp.models", "redouble.gp.separable.rprop"):
        import_module(module)
    import_module("redouble.gp.ensemble.kernel_jit").compute_level_weights(np.ones(1), np.ones(1))
