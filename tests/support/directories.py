"""Campaign directories for tests that need no fit."""

import numpy as np

from redouble.orchestrator.runs import Evaluations
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.manifest import create_manifest
from redouble.orchestrator.storage.store import open_store
from support.campaigns import create_beam_simulator


def open_beam_store(directory, notify=lambda _: None):
    return open_store(
        directory,
        create=lambda: create_manifest("beam", create_beam_simulator(), Settings()),
        notify=notify,
    )


def build_evaluations(indices, task=0, errors=None):
    """Return evaluations whose output is ten times their index."""
    indices = np.array(indices, dtype=np.int64)
    x = np.column_stack([indices + 0.1, indices + 0.2])
    return Evaluations(task, indices, x, 10.0 * indices[:, None], np.ones(len(x)), errors or {})


def read_all_files(directory):
    """Return the bytes of every file under `directory`, by path."""
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
