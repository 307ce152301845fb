"""The parameters that a calibration infers, and their priors."""

from collections.abc import Container, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.goals.calibration.noise import NoiseModel
from redouble.orchestrator.runs import FloatArray
from redouble.simulators.errors import SetupError
from redouble.simulators.inputs import Inputs

NORMALISATION, DISCREPANCY = "normalisation", "discrepancy"
_MAX_PARAMETERS = 100


class CalibrationParameters:
    """The free inputs, then the normalisation, the discrepancy and the noise parameters, if any.

    An input is free unless it is `fixed`, or `conditions` gives its value in each measured setting.
    """

    def __init__(
        self,
        inputs: Inputs,
        fixed: Mapping[str, Any] | None = None,
        normalisation: Any = None,
        discrepancy: Any = None,
        *,
        conditions: Mapping[str, Sequence[Any]] | None = None,
        noise_priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(fixed, Mapping | None):
            raise CampaignError(f"`fixed` must map inputs to their values, not be {fixed!r}.")
        self.inputs, self.fixed, self.conditions = inputs, dict(fixed or {}), dict(conditions or {})
        self.factor_options = normalisation, discrepancy
        self.setting_count = max(map(len, self.conditions.values()), default=1)
        self._template = np.zeros((self.setting_count, len(inputs)))  # unit points; 0 where free
        for name, value in self.fixed.items():
            j = get_index("input", name, inputs.names)
            self.fixed[name], self._template[:, j] = _encode_value(inputs, name, value)
        for name, values in self.conditions.items():
            context = f"The measurements give {name!r} in a column"
            if name in self.fixed:
                raise CampaignError(f"{context}, so it cannot also be fixed.")
            try:
                u = {x: _encode_value(inputs, name, x)[1] for x in dict.fromkeys(values)}
            except CampaignError as error:
                raise CampaignError(f"{context}. {error}") from None
            self._template[:, inputs.names.index(name)] = [u[x] for x in values]
        constants = self.fixed.keys() | self.conditions.keys()
        self._is_free = np.array([name not in constants for name in inputs.names])
        spec = {name: x for name, x in inputs.to_marginal_spec().items() if name not in constants}
        factors = _parse_normalisation(normalisation) | _parse_discrepancy(discrepancy)
        self._fixed_discrepancy = 0.0 if DISCREPANCY in factors else float(discrepancy or 0)
        for name in factors.keys() & set(inputs.names):
            raise CampaignError(f"The option {name!r} cannot be used beside an input of that name.")
        for name in set(noise_priors or ()) & set(inputs.names):
            raise CampaignError(f"The noise parameter {name!r} has an input's name. Rename that.")
        factors |= noise_priors or {}
        if not 0 < len(spec | factors) <= _MAX_PARAMETERS:
            raise CampaignError(
                f"A calibration infers from 1 to {_MAX_PARAMETERS} parameters, and this one has "
                f"{len(spec | factors)}. Change which inputs are fixed"
                + (", or give more outputs an sd." if noise_priors else ".")
            )
        try:
            self.priors = Inputs(spec | factors)
        except SetupError as error:
            raise CampaignError(str(error).replace("Input", "The option", 1)) from None
        self._factors = {name: Inputs({name: prior}) for name, prior in factors.items()}
        for name, prior in self._factors.items():
            if prior.bounds[0, 0] < 0:
                raise CampaignError(f"The prior of the {name} must not reach below zero.")

    def __len__(self) -> int:
        return len(self.priors)

    def draw_restricted_prior(self, count: int, rng: np.random.Generator) -> FloatArray | None:
        """Return (count, parameters) unit points that meet the inputs' requirements, if any."""
        distribution, is_free = self.inputs.distribution, self._is_free
        if not distribution.is_restricted:
            return None
        x = rng.permutation(distribution.sample_points(count))
        if not is_free.all():
            x = np.where(is_free, x, self._template[np.arange(count) % self.setting_count])
            x = distribution.draw_conditional(x, ~is_free, rng.random(x.shape))
        return np.hstack([x[:, is_free], rng.random((count, len(self._factors)))])

    def compute_log_prior(self, u: FloatArray) -> FloatArray:
        """Return (m,) values up to a constant. They are equal if the inputs are independent."""
        densities = self.inputs.distribution.compute_log_density(self.to_model_points(u))
        return densities.reshape(len(u), -1).mean(axis=1)  # the prior counts once for all settings

    def to_model_points(self, u: FloatArray) -> FloatArray:
        """Map (m, parameters) unit points to the surrogate's (m x settings, d) unit points."""
        x = np.tile(self._template, (len(u), 1, 1))
        x[:, :, self._is_free] = u[:, None, : len(self) - len(self._factors)]
        return x.reshape(-1, len(self.inputs))

    def get_factors(self, u: FloatArray) -> dict[str, FloatArray]:
        """Return the normalisation, the discrepancy and the noise parameters, each (m, 1)."""
        defaults = {NORMALISATION: 1.0, DISCREPANCY: self._fixed_discrepancy}
        return {name: np.full((len(u), 1), value) for name, value in defaults.items()} | {
            name: prior.from_unit(u[:, [self.priors.names.index(name)]])
            for name, prior in self._factors.items()
        }


def build_error_model(
    measurements: Measurements,
    inputs: Inputs,
    logarithmic: Container[str] = (),
    *,
    correlated: Any = False,
    **options: Any,
) -> tuple[NoiseModel, CalibrationParameters]:
    """Return the noise model and the `CalibrationParameters`, which take `options`."""
    if not isinstance(correlated, bool | np.bool_ | None):
        raise CampaignError(f"`correlated` must be true or false, not {correlated!r}.")
    noise = NoiseModel(measurements, bool(correlated), logarithmic)
    options |= {"conditions": measurements.settings, "noise_priors": noise.priors}
    parameters = CalibrationParameters(inputs, **options)
    if DISCREPANCY in parameters.priors.names and np.isnan(measurements.sd).all():
        raise CampaignError(
            "With no `sd`, the inferred errors already hold the simulator's own, and the two "
            "cannot be told apart. Leave out `discrepancy`, or give the measurements an sd."
        )
    return noise, parameters


def _encode_value(inputs: Inputs, name: str, value: Any) -> tuple[Any, float]:
    """Return the input's `value` as a Python number or label, and its unit coordinate."""
    single, context = Inputs({name: inputs.to_spec()[name]}), f"Cannot hold {name!r} at {value!r}"
    try:
        x = single.encode(name, [value]).reshape(1, 1)
    except (SetupError, ValueError) as error:
        raise CampaignError(f"{context}: {error}") from None
    low, high = single.marginals[0].resolved_range
    if not (low <= x.item() <= high and np.isfinite(x.item())):
        raise CampaignError(f"{context}: its range is from {low:g} to {high:g}.")
    return single.values_at(x[0])[name], single.to_unit(x).item()


def _parse_normalisation(option: Any) -> dict[str, Any]:
    """Return the prior by name, or nothing if the normalisation is not inferred."""
    if option is None or option is False:
        return {}
    if not isinstance(option, Real):
        return {NORMALISATION: option}
    if not 0 < float(option) < 1:
        raise CampaignError(
            "The normalisation is a relative standard error between 0 and 1, such as 0.1, or a "
            f"range or distribution of the factor, such as (0.5, 2). It cannot be {option!r}."
        )
    return {NORMALISATION: {"distribution": "lognormal", "log_mean": 0.0, "log_sd": float(option)}}


def _parse_discrepancy(option: Any) -> dict[str, Any]:
    """Return the prior by name, or nothing if the discrepancy is not inferred."""
    option = (0.0, 1.0) if option is True else option
    if isinstance(option, Real) and not 0 <= float(option) <= 1:
        raise CampaignError(
            "The discrepancy is a share of each prediction from 0 to 1, such as 0.1, or a range "
            f"or distribution of that share, or true. It cannot be {option!r}."
        )
    return {} if isinstance(option, Real | None) else {DISCREPANCY: option}
