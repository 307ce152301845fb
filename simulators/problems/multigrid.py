"""Multigrid-preconditioned conjugate gradients for an affine family of nine-point stencils."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from threadpoolctl import ThreadpoolController

from redouble.simulators.errors import EvaluationError

_COARSEST_CELLS = 32
_ENERGY_TOLERANCE = 1e-14  # relative; it is the relative error of load @ u
_MAX_ITERATIONS = 1000
_DAMPING = 1.7  # Jacobi on absolute row sums converges for any factor under 2


class AffineMultigrid:
    """Solves (A_0 + sum of y_k A_k) u = load on the inner nodes of a square grid.

    Galerkin coarsening is linear, so each coarse matrix is affine in y too and is built once.
    """

    def __init__(self, matrices: Sequence[sparse.csr_array], cells: int) -> None:
        self._grids = [_Grid(matrices, cells)]
        self._transfers = []
        self._threads = ThreadpoolController()
        while cells % 2 == 0 and cells > _COARSEST_CELLS:
            cells //= 2
            prolongation = _build_prolongation(cells)
            restriction = prolongation.T.tocsr()
            matrices = [restriction @ matrix @ prolongation for matrix in matrices]
            self._grids.append(_Grid(matrices, cells))
            self._transfers.append((prolongation, restriction))

    def compute_compliance(self, y: np.ndarray, load: np.ndarray) -> float:
        """Return `load @ u`. Its error is quadratic in that of u, so few iterations suffice."""
        # BLAS threads gain nothing at this size, and on a busy machine cost a hundredfold.
        with self._threads.limit(limits=1):
            return self._run_conjugate_gradients(self._build_cycle(y), load)

    @staticmethod
    def _run_conjugate_gradients(cycle: _VCycle, load: np.ndarray) -> float:
        matrix, residual = cycle.matrices[0], load.copy()
        direction = cycle.apply(residual)
        energy, compliance = residual @ direction, 0.0
        for _ in range(_MAX_ITERATIONS):
            product = matrix @ direction
            step = energy / (direction @ product)
            compliance += step * energy
            residual -= step * product
            preconditioned = cycle.apply(residual)
            previous, energy = energy, residual @ preconditioned
            if energy <= _ENERGY_TOLERANCE * compliance:
                return compliance
            direction = preconditioned + (energy / previous) * direction
        raise EvaluationError(f"The solver did not converge in {_MAX_ITERATIONS} iterations.")

    def _build_cycle(self, y: np.ndarray) -> _VCycle:
        matrices = [grid.assemble_matrix(y) for grid in self._grids]
        weights = [_DAMPING / np.abs(matrix.data).sum(axis=0) for matrix in matrices[:-1]]
        coarsest = matrices[-1]
        upper = coarsest.offsets >= 0
        bands = np.zeros((coarsest.offsets.max() + 1, coarsest.shape[0]))
        bands[-1 - coarsest.offsets[upper]] = coarsest.data[upper]
        return _VCycle(matrices, weights, self._transfers, cholesky_banded(bands))


class _Grid:
    """One grid's matrices, stored by diagonals so that a product needs no indices."""

    def __init__(self, matrices: Sequence[sparse.csr_array], cells: int) -> None:
        side = cells - 1
        self._size = side * side
        self._offsets = np.add.outer([-side, 0, side], [-1, 0, 1]).ravel()
        self._constant = np.zeros(9 * self._size)
        indices, values = self._index_entries(matrices[0])
        self._constant[indices] = values
        self._terms = [self._index_entries(matrix) for matrix in matrices[1:]]

    def assemble_matrix(self, y: np.ndarray) -> sparse.dia_array:
        diagonals = self._constant.copy()
        for coefficient, (indices, values) in zip(y, self._terms, strict=True):
            diagonals[indices] += coefficient * values
        shape = (self._size, self._size)
        return sparse.dia_array((diagonals.reshape(9, -1), self._offsets), shape=shape)

    def _index_entries(self, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        entries = matrix.tocoo()
        diagonal = np.searchsorted(self._offsets, entries.col - entries.row)
        return diagonal * self._size + entries.col, entries.data


@dataclass(frozen=True)
class _VCycle:
    matrices: list[sparse.dia_array]
    weights: list[np.ndarray]
    transfers: list[tuple[sparse.csr_array, sparse.csr_array]]
    coarsest_factor: np.ndarray

    def apply(self, residual: np.ndarray, level: int = 0) -> np.ndarray:
        if level == len(self.transfers):
            return cho_solve_banded((self.coarsest_factor, False), residual, check_finite=False)
        matrix, weight = self.matrices[level], self.weights[level]
        prolongation, restriction = self.transfers[level]
        u = weight * residual
        u += prolongation @ self.apply(restriction @ (residual - matrix @ u), level + 1)
        u += weight * (residual - matrix @ u)
        return u


def _build_prolongation(coarse_cells: int) -> sparse.csr_array:
    """Return the bilinear interpolation to the inner nodes of the grid with half the spacing."""
    size = 2 * coarse_cells - 1
    hats = sparse.diags_array([0.5, 1, 0.5], offsets=(-1, 0, 1), shape=(size, size), format="csc")
    return sparse.kron(hats[:, 1::2], hats[:, 1::2], format="csr")
