"""Replays the published tables of the quark-gluon plasma study."""

import io
from os import PathLike
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.base import RecordedDesign, Simulator
from redouble.simulators.errors import EvaluationError, SetupError
from redouble.simulators.text import read_text

RANGES = {
    "BG": (1, 10),
    "BGq": (0.05, 3),
    "nCQP": (0, 10),
    "sigma": (0, 1.5),
    "QsmuRatio": (0.05, 1.5),
    "m_jimwlk": (0.2, 2),
    "Lambda_QCD": (0, 0.28),
    "UVdamp": (0, 1),
    "omega": (0, 10),
}
REGULATORS = {"m0.5": 0.5, "m1.0": 1.0, "m1.5": 1.5}  # GeV, by task

# The tables do not say at which energies the other forty columns are.
_OUTPUTS = (
    *(f"sigma_{energy}GeV" for energy in (50.4, 73.1, 129.9, 193.3, 391.2)),
    *(f"sigma_column{column}" for column in range(5, 45)),
)
_TRAIN_SIZE, _TEST_SIZE = 1024, 256
_MATCH_TOLERANCE = 1e-9  # on the unit cube: far above rounding, far below the points' spacing
_SOURCE = "the directory docs/examples/papers/fmtgps of github.com/alegresor/fastgps"


class QGPTables(Simulator):
    """The coherent J/psi cross-section in nb at 45 energies, at the recorded points only."""

    vectorised = True
    steering_output = _OUTPUTS[4]

    def __init__(self, *, data: str | PathLike[str] | None = None) -> None:
        super().__init__(
            inputs=RANGES, tasks=tuple(REGULATORS), costs=(1, 1, 1), outputs=_OUTPUTS, name="qgp"
        )
        if data is None:
            raise SetupError(
                f"qgp replays published tables: download the MTGP_*.csv files from {_SOURCE}, "
                "and name their directory with --data (`data` in Python or a campaign file)."
            )
        # The tasks are peers, not fidelities, so all are targets.
        self.defaults = {
            "policy": "double-all",
            "tolerance": 0,
            "targets": self.tasks,
            "stop_on_noise": False,
        }
        directory = Path(data).expanduser()
        self._x, self._y = (
            [_read_table(directory, variable, level, width) for level in range(len(self.tasks))]
            for variable, width in (("x", 1 + len(RANGES)), ("y", len(_OUTPUTS)))
        )
        for level, regulator in enumerate(REGULATORS.values()):
            if np.any(self._x[level][:, 0] != regulator):
                raise SetupError(f"{directory}/MTGP_*_x{level}_*.csv must have m = {regulator}.")
            self._x[level] = self._x[level][:, 1:]

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        from scipy.spatial import KDTree

        points, level = self._read_task_points(x, task), self._get_task_index(task)
        widths = np.ptp(self.inputs.bounds, axis=1)
        distances, rows = KDTree(self._x[level] / widths).query(points / widths, p=np.inf)
        if np.any(is_missing := distances > _MATCH_TOLERANCE):
            raise EvaluationError(
                f"The published tables have no run of task {task} at "
                f"{points[is_missing][0].tolist()}; a replay answers only the recorded points."
            )
        return self._y[level][rows]

    def identity(self) -> dict[str, Any]:
        checksum = crc32(np.hstack(self._x + self._y).astype("<f8").tobytes())
        return {"problem": self.name, "tables": f"{checksum:08x}"}

    def recorded_design(self) -> RecordedDesign:
        # An unshifted net starts at zero, so each task's first point is its shift.
        shifts = self.inputs.to_unit([x[0] for x in self._x])
        return RecordedDesign(shifts, (_TRAIN_SIZE,) * len(self.tasks))

    def test_set(self, task: str) -> tuple[np.ndarray, np.ndarray]:
        level = self._get_task_index(task)
        return self._x[level][_TRAIN_SIZE:].copy(), self._y[level][_TRAIN_SIZE:].copy()


def _read_table(directory: Path, variable: str, level: int, width: int) -> np.ndarray:
    """Return the training rows of one table, followed by its test rows."""
    parts = []
    for row_count, split in ((_TRAIN_SIZE, "train"), (_TEST_SIZE, "test")):
        path = directory / f"MTGP_{row_count}_{variable}{level}_{split}.csv"
        if not path.is_file():
            raise SetupError(f"{path} does not exist. The qgp tables are in {_SOURCE}.")
        text = read_text(path, max_bytes=2**24)
        try:
            table = np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2)
        except ValueError as error:
            raise SetupError(f"{path} is not the published table: {error}") from None
        if table.shape != (row_count, width) or not np.isfinite(table).all():
            raise SetupError(
                f"{path} is not the published table: it should hold {row_count} rows of {width} "
                f"finite numbers, and has {table.shape[0]} rows of {table.shape[1]}."
            )
        parts.append(table)
    return np.vstack(parts)
