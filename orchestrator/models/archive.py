"""A surrogate's file: one NumPy archive, without pickle, that holds the runs and every fit."""

import json
import os
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.factory import (
    FittedData,
    choose_model_class,
    infer_legacy_class,
    migrate_legacy_fit,
)
from redouble.orchestrator.models.groups import OutputGroup
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.runs import Observations
from redouble.orchestrator.settings import ModelSettings
from redouble.orchestrator.storage.files import open_atomically
from redouble.orchestrator.storage.manifest import FORMAT_VERSION, Manifest
from redouble.simulators.inputs.units import Units


def write_models(models: ModelSet, path: str | os.PathLike[str]) -> None:
    """Fit the outputs that have no fit yet, and write the archive atomically."""
    data = models.data
    models.fit_missing()
    arrays: dict[str, Any] = {
        f"{name}_{task}": array
        for task, runs in enumerate(data.runs)
        for name, array in vars(runs).items()
        if array is not None
    }
    for index, group in enumerate(models.groups):
        if group.is_reduced:
            arrays |= {f"basis_{index}/{key}": array for key, array in group.basis.arrays().items()}
    header = {
        "format_version": FORMAT_VERSION,
        "manifest": json.loads(data.manifest.to_json()),
        "settings": data.settings.model_dump(),
        "outputs": data.outputs,
        "units": data.stated_units,
        "steering": list(data.steering_outputs),
        "default_task": data.default_task,
        "leader": data.selected_model,
        "models_failures": data.models_failures,
        "model_class": choose_model_class(data, data.steering_column),
        "blocks": [group.to_dict() for group in models.groups],
    }
    with open_atomically(Path(path)) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_models(path: str | os.PathLike[str]) -> ModelSet:
    try:
        with np.load(path, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise CampaignError(f"{path} was saved by a newer Redouble. Upgrade it.")
            manifest = Manifest.model_validate(header["manifest"])
            outputs = header["outputs"]
            # Format version 1 has one steering output, and only that output's hyperparameters.
            data = FittedData(
                manifest=manifest,
                settings=ModelSettings.model_validate(header["settings"]),
                outputs=tuple(outputs),
                stated_units=Units(header.get("units", {})),
                steering=tuple(header.get("steering") or [outputs[header["steering_column"]]]),
                default_task=header["default_task"],
                hyperparameters=header.get("hyperparameters"),
                selected_model=header.get("leader"),
                models_failures=header.get("models_failures", False),
                model_class=header.get("model_class") or infer_legacy_class(header),
                runs=[_read_runs(archive, manifest, task) for task in range(len(manifest.tasks))],
            )
            groups = [
                OutputGroup.from_dict(data, group, _read_basis(archive, index))
                for index, group in enumerate(header.get("blocks", ()))
            ]
    except (OSError, ValueError, LookupError, TypeError, EOFError, BadZipFile) as error:
        raise CampaignError(f"Cannot read {path} as a saved surrogate: {error}") from None
    return ModelSet(migrate_legacy_fit(data), groups)


def _read_basis(archive: Any, index: int) -> dict[str, np.ndarray]:
    prefix = f"basis_{index}/"
    return {name.removeprefix(prefix): archive[name] for name in archive if name.startswith(prefix)}


def _read_runs(archive: Any, manifest: Manifest, task: int) -> Observations:
    values = archive[f"values_{task}"]
    # In format version 1 the runs are the start of the sequence, and only their values are stored.
    return Observations(
        indices=archive.get(f"indices_{task}", np.arange(len(values))),
        values=values,
        extra_x=archive.get(f"extra_x_{task}", np.empty((0, len(manifest.input_spec)))),
        deviations=archive.get(f"deviations_{task}"),
        failed_x=archive.get(f"failed_x_{task}"),
        has_failed=archive.get(f"has_failed_{task}"),
    )
