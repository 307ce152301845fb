"""Cookies in the oven: heat conduction through eight discs of uncertain conductivity."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy import sparse

from redouble.simulators.base import RunContext, Simulator
from redouble.simulators.errors import EvaluationError
from redouble.simulators.problems.multigrid import AffineMultigrid

_FIDELITIES = {f"fidelity{level}": level for level in (1, 2, 3, 4)}
_PUBLISHED_MEAN = 0.064202367186117  # of fidelity 4, from the UM-Bridge benchmarks
SOURCE = 100.0  # on the square [0.4, 0.6]^2
_RADIUS = 0.13
_CENTRES = [(x, y) for y in (0.2, 0.5, 0.8) for x in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]
_GAUSS_POINTS = 5  # per side of a cell; the published values depend on it


class Cookie(Simulator):
    """Solves the problem locally or, given one or more `url`, on UM-Bridge servers."""

    def __init__(self, *, url: str | Sequence[str] | None = None) -> None:
        super().__init__(
            inputs={f"y{disc}": (-0.99, -0.2) for disc in range(1, 9)},
            tasks=tuple(_FIDELITIES),
            costs=(1, 3, 9, 16),  # in proportion to the measured seconds of a solve
            outputs=("temperature",),
        )
        self.defaults = {"tolerance": 1e-3}
        self._server = None
        if url is not None:
            from redouble.simulators.umbridge.client import UMBridgeSimulator

            self._server = UMBridgeSimulator(
                url,
                model="forward",
                inputs=self.inputs,
                tasks={task: {"Fidelity": level} for task, level in _FIDELITIES.items()},
                outputs=self.outputs,
            )
            self.max_concurrency = self._server.max_concurrency
            self.resources = self._server.resources

    def check(self) -> None:
        if self._server:
            self._server.check()

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        if self._server:
            return self._server.evaluate(x, task)
        points = self._read_task_points(x, task)
        if not np.all(np.isfinite(points) & (points > -1)):
            raise EvaluationError("Each input must be above -1: a conductivity is 1 + y.")
        solver, load = _build_solver(100 * _FIDELITIES[task])
        return np.reshape([solver.compute_compliance(y, load) / SOURCE for y in points], (-1, 1))

    def run(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        return self._server.run(x, task, context) if self._server else self.evaluate(x, task)

    def identity(self) -> dict[str, Any]:
        return {"problem": self.name}

    def reference_integral(self, task: str) -> float | None:
        return _PUBLISHED_MEAN if self._get_task_index(task) == len(self.tasks) - 1 else None


@cache
def _build_solver(cell_count: int) -> tuple[AffineMultigrid, np.ndarray]:
    """Return the solver and the load. They are cached per process, and never pickled."""
    matrices, load = assemble_system(cell_count)
    return AffineMultigrid(matrices, cell_count), load


def assemble_system(cell_count: int) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Return nine stiffness matrices and the load, on the (cell_count - 1)^2 inner nodes.

    The system is (A_0 + sum of y_k A_k) u = load, and the output is load @ u / SOURCE.
    `cell_count` is a multiple of five, so that the source covers whole cells.
    """
    shape = (cell_count - 1, cell_count - 1)
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=shape)
    mass = sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=(-1, 0, 1), shape=shape)
    laplacian = sparse.kron(stiffness, mass, "csr") + sparse.kron(mass, stiffness, "csr")

    source_widths = np.zeros(cell_count)
    source_widths[2 * cell_count // 5 : 3 * cell_count // 5] = 1 / cell_count
    node_weights = (source_widths[:-1] + source_widths[1:]) / 2
    load = SOURCE * np.outer(node_weights, node_weights).ravel()
    return [laplacian, *(_assemble_disc_matrix(cell_count, *centre) for centre in _CENTRES)], load


def _assemble_disc_matrix(cell_count: int, centre_x: float, centre_y: float) -> sparse.csr_array:
    nodes, weights = leggauss(_GAUSS_POINTS)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # The four shape functions' gradients at each Gauss point. The cell's size cancels in 2-D.
    basis = np.stack([1 - nodes, nodes], axis=1)
    derivative = np.broadcast_to([-1.0, 1.0], basis.shape)
    gradients = np.stack([np.kron(basis, derivative), np.kron(derivative, basis)])
    point_matrices = np.einsum("p,dpa,dpb->pab", np.kron(weights, weights), gradients, gradients)

    def find_nearby_cells(centre: float) -> tuple[np.ndarray, np.ndarray]:
        first, last = int((centre - _RADIUS) * cell_count), int((centre + _RADIUS) * cell_count)
        index = np.arange(first, last + 1)
        return index, ((index[:, None] + nodes) / cell_count - centre) ** 2

    (rows, dy2), (columns, dx2) = find_nearby_cells(centre_y), find_nearby_cells(centre_x)
    is_inside = dy2[:, None, :, None] + dx2[None, :, None, :] < _RADIUS**2
    cell_matrices = is_inside.reshape(-1, _GAUSS_POINTS**2) @ point_matrices.reshape(-1, 16)

    # No disc touches the boundary, so all of its nodes are inner ones.
    side = cell_count - 1
    corners = np.add.outer((rows - 1) * side, columns - 1).reshape(-1, 1)
    corners = corners + np.array([0, 1, side, side + 1])
    indices = (np.repeat(corners, 4, axis=1).ravel(), np.tile(corners, 4).ravel())
    matrix = sparse.coo_array((cell_matrices.ravel(), indices), shape=(side**2, side**2)).tocsr()
    matrix.eliminate_zeros()
    return matrix
