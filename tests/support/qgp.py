"""The directories of the published QGP tables and the J/psi runs, which may be absent."""

import os
from pathlib import Path

import pytest

_DEFAULT_DIRECTORY = Path(__file__).parents[3] / "shared" / "qgp"
QGP = Path(os.environ.get("REDOUBLE_QGP_DATA") or _DEFAULT_DIRECTORY).absolute()
needs_qgp = pytest.mark.skipif(
    not QGP.is_dir(), reason="set REDOUBLE_QGP_DATA to the published tables"
)
JPSI = QGP.with_name("jpsi")
needs_jpsi = pytest.mark.skipif(
    not JPSI.is_dir(), reason="put the J/psi runs in jpsi, beside the QGP tables"
)
