"""Pairs a design with its kernel and its transform. Nets and lattices differ only here."""

from functools import lru_cache

import numpy as np
import scipy.fft

from redouble.gp.compiled.simd import LANES, ONE_BITS
from redouble.gp.design import DIGIT_MASK, Design, SobolDesign, generate_unshifted_digits, to_digits
from redouble.gp.kernels.product import spread_digits
from redouble.gp.solvers.fast.sweeps import BLOCK, fill_columns
from redouble.gp.solvers.fast.walsh import apply_walsh_transform


@lru_cache(maxsize=8)
def _compute_bit_reversal(n: int) -> np.ndarray:
    order = np.zeros(1, dtype=np.intp)
    while len(order) < n:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


def allocate_aligned(rows: int, n: int, dtype: type = float) -> np.ndarray:
    """Return zeros (rows, n) that start on a cache line, so that no vector load straddles two."""
    size = rows * n * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    offset = -raw.__array_interface__["data"][0] % 64
    return raw[offset : offset + size].view(dtype).reshape(rows, n)


def pad_length(n: int) -> int:
    """Return the allocated length of a kernel column: the compiled loops write whole vectors."""
    return max(n, LANES)


def _build_first_block(digits: np.ndarray) -> np.ndarray:
    """Return the `first_block` table of `sweeps` for the `digits` of up to BLOCK points."""
    count, dimension = digits.shape
    table = allocate_aligned(2 * dimension, BLOCK, np.int64).reshape(2, dimension, BLOCK)
    table[:, :, :count] = digits.T, spread_digits(digits.T)
    table |= ONE_BITS
    return table


class SpectralSpace:
    """Kernel columns and transforms for up to `max_size` points of each task."""

    def __init__(self, design: Design, max_size: int) -> None:
        self.design = design
        self.is_net = isinstance(design, SobolDesign)
        self.dtype = float if self.is_net else complex
        self.shifts = to_digits(design.shifts)
        self._starts = generate_unshifted_digits(design, max(1, max_size // BLOCK), stride=BLOCK)
        self.first_block = _build_first_block(generate_unshifted_digits(design, BLOCK))

    def compute_origins(self, task: int, digits: np.ndarray) -> np.ndarray:
        """Return the shift of `task` minus each of the points `digits` (m, d)."""
        shift = self.shifts[task]
        return shift ^ digits if self.is_net else (shift - digits) & DIGIT_MASK

    def compute_block_starts(self, task: int, other: int, n: int) -> np.ndarray:
        """Return the first point of each block of `n` points of `task`, minus `other`'s shift."""
        starts = self._starts[: max(1, n // BLOCK)]
        origin = self.compute_origins(task, self.shifts[other])
        return starts ^ origin if self.is_net else (starts + origin) & DIGIT_MASK

    def compute_columns(self, origins: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
        """Return Q0 at the first `n` points, (m, pad_length(n))."""
        out = np.empty((len(origins), pad_length(n)))
        fill_columns((self.is_net, self.first_block, self._starts, origins), weights, out, 0, n)
        return out

    def compute_kernel(
        self, digits: np.ndarray, others: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return Q0 (m, other m) between arbitrary points, with `others` as the first block."""
        out = np.empty((len(digits), len(others)))
        origins = digits if self.is_net else -digits & DIGIT_MASK
        block = np.empty((len(digits), BLOCK))
        for start in range(0, len(others), BLOCK):
            chunk = others[start : start + BLOCK]
            sequence = (self.is_net, _build_first_block(chunk), self._starts, origins)
            fill_columns(sequence, weights, block, 0, BLOCK)
            out[:, start : start + BLOCK] = block[:, : len(chunk)]
        return out

    def transform(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return sqrt(n) V^H times each of the real `rows` (Sorokin et al., Theorem 3.1)."""
        out = np.empty(rows.shape, self.dtype) if out is None else out
        if self.is_net:
            apply_walsh_transform(np.ascontiguousarray(rows), out)
        else:
            out[:] = scipy.fft.fft(rows.take(_compute_bit_reversal(rows.shape[1]), axis=1))
        return out

    def adjoint_transform(self, spectra: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Apply the adjoint of `transform`. `spectra` may be overwritten.

        On a lattice the result is complex, and `out` takes its real part.
        """
        if self.is_net:
            out = spectra if out is None else out
            apply_walsh_transform(spectra, out)
            return out
        values = scipy.fft.ifft(spectra, norm="forward", overwrite_x=True)
        values = values.take(_compute_bit_reversal(spectra.shape[1]), axis=1)
        if out is not None:
            out[:] = values.real
        return values
