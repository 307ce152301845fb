"""The settings of the calibration goal. They hold values, so the journal needs no other file."""

import zlib
from typing import TYPE_CHECKING, Any

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.schema import GoalSettings
from redouble.orchestrator.settings import define_setting

if TYPE_CHECKING:
    from redouble.simulators.inputs import Inputs

_OPTION_TEXT = "a calibration's [option](../how-to/calibration.md#options), for "


class CalibrationSettings(GoalSettings):
    description = (
        '[`"calibration"`](../how-to/calibration.md): the inputs that explain measurements, where '
        "`tolerance` is in posterior standard deviations"
    )
    sort_order = 3
    default_tolerance = 0.2
    file_keys = ("measurements", "covariance")

    measurements: dict[str, list[Any]] | None = define_setting(
        None,
        "a calibration's table or file, as for `Surrogate.calibrate`. In a campaign file, the path "
        "is relative to that file",
    )
    covariance: list[list[float]] | None = define_setting(
        None, "the covariance of the measurements' errors: a matrix, or a file likewise"
    )
    correlated: bool | None = define_setting(
        None,
        "whether always to infer how the measurements' errors are correlated along a curve, and "
        "not only if the residuals show it",
        default_text="`false`",
    )
    normalisation: Any = define_setting(None, _OPTION_TEXT + "a factor on every prediction")
    discrepancy: Any = define_setting(None, _OPTION_TEXT + "the simulator's own error")
    fixed: dict[str, Any] | None = define_setting(None, _OPTION_TEXT + "inputs with known values")

    @classmethod
    def resolve_values(cls, values: dict[str, Any], inputs: Inputs) -> dict[str, Any]:
        from redouble.orchestrator.goals.calibration.measurements import Measurements
        from redouble.orchestrator.goals.calibration.parameters import (
            CalibrationParameters,
            build_error_model,
        )

        resolved, fixed, covariance = dict(values), values.get("fixed"), values.get("covariance")
        factors = {key: values.get(key) for key in ("normalisation", "discrepancy")}
        has_priors = bool(values.keys() & {*factors, "fixed"})
        if (table := values.get("measurements")) is not None:
            measurements = Measurements.read(table, covariance, inputs=inputs.names)
            resolved["measurements"], matrix = measurements.to_columns(), measurements.covariance
            resolved["covariance"] = None if matrix is None else matrix.tolist()
            options = factors | {"fixed": fixed, "correlated": values.get("correlated")}
            _, parameters = build_error_model(measurements, inputs, (), **options)
        elif covariance is not None:
            raise CampaignError("A covariance needs `measurements`.")
        elif has_priors:
            parameters = CalibrationParameters(inputs, fixed, **factors)
        if has_priors:
            priors = parameters.priors.to_spec()
            for key, value in factors.items():
                if not isinstance(value, bool | int | float | None):
                    resolved[key] = priors.get(key) or float(value)
            resolved["fixed"] = parameters.fixed or None
        return resolved

    def to_params(self) -> dict[str, Any]:
        """A table is too long for a parameter, so a checksum identifies it."""
        params = self.model_dump(exclude_defaults=True, exclude=set(self.file_keys))
        for key in self.file_keys:
            if table := getattr(self, key):
                row_count = len(table["value"] if isinstance(table, dict) else table)
                params[key] = f"{row_count} rows, checksum {zlib.crc32(repr(table).encode()):08x}"
        return params


SETTINGS = CalibrationSettings
