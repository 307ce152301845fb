"""A surrogate as an MLflow model. Logged models name this module, so it must not move."""

import sys
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from redouble.orchestrator.models.domain import FAILURE_COLUMN, find_unbounded
from redouble.orchestrator.surrogate import Surrogate

if TYPE_CHECKING:
    from redouble.orchestrator.tracking.store import RunStore

MODEL_NAME = "surrogate"
_DATA_FILE = "surrogate.npz"
_COLUMNS = ("mean", "variance", "low", "high")
_OUTSIDE_COLUMN = "outside_range"  # explains a row of NaN; the warning is only in the server's log


class PyfuncModel:
    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._has_failure_region = _has_failure_region(surrogate)

    def get_raw_model(self) -> Surrogate:
        return self._surrogate

    def predict(self, points: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        options = params or {}
        prediction = self._surrogate.predict(
            points, options.get("task"), output=options.get("output")
        )
        columns = (prediction.mean, prediction.variance, *prediction.interval(0.95))
        # A curve has an array in each cell, so that there is still a row for each point.
        cells = (list(values) if values.ndim > 1 else values for values in columns)
        table = pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)), index=points.index)
        table[_OUTSIDE_COLUMN] = self._surrogate.models.domain.find_outside(
            self._surrogate.parse_points(points)
        )
        if self._has_failure_region:
            table[FAILURE_COLUMN] = find_unbounded(columns[_COLUMNS.index("high")])
        return table


def _has_failure_region(surrogate: Surrogate) -> bool:
    return surrogate.models.output_regions.has_region(range(len(surrogate.outputs)))


def _load_pyfunc(path: str) -> PyfuncModel:
    """The entry point that `mlflow.pyfunc.load_model` calls."""
    return PyfuncModel(Surrogate.load(path))


def save_model(surrogate: Surrogate, directory: Path, run_id: str) -> None:
    """Write the model's files directly, since MLflow's `save_model` would infer requirements."""
    # Imported lazily, so that loading a model does not change the user's MLflow settings.
    from redouble.orchestrator.tracking.library import mlflow

    types, inputs = mlflow.types, surrogate.inputs
    dtypes = dict.fromkeys(inputs.integers, "long") | dict.fromkeys(inputs.categories, "string")
    is_curve = surrogate.default_output in surrogate.curves
    output_dtype = types.schema.Array(types.DataType.double) if is_curve else "double"
    flags = [_OUTSIDE_COLUMN, *([FAILURE_COLUMN] if _has_failure_region(surrogate) else [])]
    signature = mlflow.models.ModelSignature(
        inputs=types.Schema(
            [types.ColSpec(dtypes.get(j, "double"), name) for j, name in enumerate(inputs.names)]
        ),
        outputs=types.Schema(
            [types.ColSpec(output_dtype, name) for name in _COLUMNS]
            + [types.ColSpec("boolean", name) for name in flags]
        ),
        params=types.ParamSchema(
            [
                types.ParamSpec("task", "string", surrogate.default_task),
                types.ParamSpec("output", "string", surrogate.default_output),
            ]
        ),
    )
    model = mlflow.models.Model(run_id=run_id, signature=signature)
    mlflow.pyfunc.add_to_model(model, __name__, data=_DATA_FILE, python_env="python_env.yaml")
    model.save(directory / "MLmodel")
    surrogate.save(directory / _DATA_FILE)
    (directory / "requirements.txt").write_text(f"redouble=={version('redouble')}\n")
    python = ".".join(map(str, sys.version_info[:3]))
    (directory / "python_env.yaml").write_text(
        f"python: {python}\nbuild_dependencies: [pip]\ndependencies: [-r requirements.txt]\n"
    )


def log_model(store: RunStore, run: Any, directory: Path, *, step: int) -> bool:
    """Log a new model, so that a registered model never changes. `runs:/` names the newest.

    Return False for an MLflow 2 server, where the model replaces the run's previous model.
    """
    from redouble.orchestrator.tracking.library import mlflow

    client, info = store.client, run.info
    try:
        # An interrupted upload leaves a pending model, which is reused.
        pending = client.search_logged_models(
            [info.experiment_id], f"source_run_id = '{info.run_id}' AND status = 'PENDING'"
        )
    except mlflow.MlflowException as error:
        if error.error_code != "ENDPOINT_NOT_FOUND":
            raise
        client.log_artifacts(info.run_id, str(directory), MODEL_NAME)
        return False
    model = next(iter(pending), None) or client.create_logged_model(
        info.experiment_id, MODEL_NAME, info.run_id
    )
    client.log_model_artifacts(model.model_id, str(directory))
    client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(info.run_id, [mlflow.entities.LoggedModelOutput(model.model_id, step)])
    return True
