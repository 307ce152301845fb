"""The file in a campaign's directory that caches the fits of the outputs that do not steer."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from redouble.orchestrator.models.factory import FittedData
from redouble.orchestrator.models.groups import OutputGroup
from redouble.orchestrator.storage.files import write_atomically

_FITS_FILE = "fits.json"


def read_cached_groups(data: FittedData) -> list[OutputGroup] | None:
    """Return None if the file is absent, unreadable, or of other runs or settings."""
    if data.directory is not None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            document = json.loads((data.directory / _FITS_FILE).read_bytes())
            if document["runs"] == _compute_digest(data):
                return [OutputGroup.from_dict(data, group) for group in document["blocks"]]
    return None


def write_cached_groups(data: FittedData, groups: Iterable[OutputGroup]) -> None:
    assert data.directory is not None
    fits = [{"columns": g.columns, "hyperparameters": g.hyperparameters} for g in groups]
    content = json.dumps({"runs": _compute_digest(data), "blocks": fits}).encode()
    with suppress(OSError):  # a reader may lack write permission
        write_atomically(data.directory / _FITS_FILE, content)


def _compute_digest(data: FittedData) -> str:
    digest = hashlib.sha256()
    digest.update(f"{data.manifest.id} {data.settings!r} {data.steering_columns}".encode())
    for runs in data.runs:
        for array in (runs.indices, runs.values, runs.extra_x, runs.deviations):
            digest.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
