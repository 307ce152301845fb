"""The transformed Gram matrix as a function of the hyperparameters, and its adjoint."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from redouble.gp.compiled.threads import run_jobs, run_sweep
from redouble.gp.kernels.product import ORDER_COUNT
from redouble.gp.solvers.base import Covariance
from redouble.gp.solvers.fast import factor, sweeps
from redouble.gp.solvers.fast.factor import Blocks, LDLFactor, PackedBlocks, Vectors
from redouble.gp.solvers.fast.space import SpectralSpace, allocate_aligned
from redouble.gp.solvers.fast.sweeps import BLOCK, tabulate_kernels

_MAX_TABLE_BYTES = 12 * 2**20  # beyond the cache, reading is no quicker than computing
_TRANSFORM_WORK_DIVISOR = 4  # a transform is one job, so only long ones are worth a thread


class KernelColumns:
    """Q0 between task a's points and task b's first point, and its spectrum, for each block (a, b).

    The columns are concatenated, each padded to a multiple of BLOCK, for one compiled loop.
    All diagonal blocks use the first task's column: a prefix's spectrum is the folded spectrum.
    """

    def __init__(self, space: SpectralSpace, tasks: Sequence[int], sizes: Sequence[int]) -> None:
        self._space, self._task_count = space, len(tasks)
        self.spectra = PackedBlocks(sizes, space.dtype)
        self._spans, starts, self._length = {}, [], 0
        for a, b in self.spectra.blocks:
            if a < b or a == 0:
                self._spans[a, b] = np.s_[:, self._length : self._length + sizes[a]]
                starts.append(space.compute_block_starts(tasks[a], tasks[b], sizes[a]))
                self._length += BLOCK * len(starts[-1])
        origin = np.zeros((1, space.design.dimension), dtype=np.int64)
        self._sequence = (space.is_net, space.first_block, np.concatenate(starts), origin)
        self._table = np.empty((0, 0, 0))
        self._work = self._length * space.design.dimension
        self._values, self._adjoint = (allocate_aligned(1, self._length) for _ in range(2))
        self._transforms = [
            partial(space.transform, self._values[span], self.spectra.blocks[pair])
            for pair, span in self._spans.items()
        ]

    def precompute_table(self) -> None:
        """Tabulate up to `_MAX_TABLE_BYTES` of kernel values, to speed up repeated evaluation."""
        block_count, dimension = self._sequence[2].shape
        block_count = min(block_count, _MAX_TABLE_BYTES // (8 * ORDER_COUNT * BLOCK * dimension))
        table = allocate_aligned(block_count * dimension, ORDER_COUNT * BLOCK)
        self._table = table.reshape(block_count, dimension, ORDER_COUNT * BLOCK)
        tabulate_kernels(self._sequence, self._table)

    @property
    def variance(self) -> float:
        """Q0(x, x)."""
        return float(self._values[0, 0])

    def evaluate(self, weights: np.ndarray) -> None:
        arrays = (self._table, weights, self._values)
        run_sweep(partial(sweeps.evaluate_segments, self._sequence, *arrays), self._work)
        run_jobs(self._transforms, self._length // _TRANSFORM_WORK_DIVISOR)
        for a in range(1, self._task_count):
            factor.fold(self.spectra.blocks[a, a], self.spectra.blocks[a - 1, a - 1], 1.0, 0.0)

    def compute_gradient(
        self, weights: np.ndarray, d_spectra: Blocks, d_variance: float
    ) -> np.ndarray:
        """Return d loss / d `weights` (d, 4). `d_spectra[0, 0]` must sum all diagonal blocks."""
        jobs = [
            partial(self._space.adjoint_transform, d_spectra[pair], self._adjoint[span])
            for pair, span in self._spans.items()
        ]
        run_jobs(jobs, self._length // _TRANSFORM_WORK_DIVISOR)
        self._adjoint[0, 0] += d_variance
        gradients = np.zeros((-(-self._length // sweeps.SEGMENT), *weights.shape))
        arrays = (self._table, weights, self._values, self._adjoint, gradients)
        run_sweep(partial(sweeps.differentiate_segments, self._sequence, *arrays), self._work)
        return gradients.sum(axis=0)


class BlockTerms(NamedTuple):
    """Block (a, b) is scales[a, b] times its spectrum, plus constants[a, b] at frequency zero,
    plus noise[a] if a == b. A loss's gradient with respect to these, for a <= b, has the same type.
    """

    scales: np.ndarray
    constants: np.ndarray
    noise: np.ndarray


class SpectralGram:
    """R (Q0 + 1) / Q0(x, x) + noise, on the tasks whose size is not zero, largest first.

    The kernel is eq. (3.1) of Sorokin et al., and its transform their Theorem 3.1. Dividing by
    Q0(x, x) makes R the covariance about the task means for any weights, which conditions the loss.
    """

    def __init__(self, space: SpectralSpace, sizes: Sequence[int]) -> None:
        self.space = space
        self.tasks = sorted((t for t, n in enumerate(sizes) if n), key=lambda t: -sizes[t])
        self.sizes = [sizes[task] for task in self.tasks]
        # Above the rounding error of the eigenvalues, as a fraction of the prior variance.
        self.nugget = 4 * np.finfo(float).eps * (max(sizes) + 16)
        self._order = np.array(self.tasks, dtype=int)
        self._pairs = np.ix_(self._order, self._order)
        self._sqrt_sizes = np.sqrt(np.outer(self.sizes, self.sizes))
        lengths = np.maximum.outer(self.sizes, self.sizes)
        np.fill_diagonal(lengths, max(sizes))
        self._scales = self._sqrt_sizes / lengths

    @cached_property
    def factor(self) -> LDLFactor:
        return LDLFactor(self.sizes, self.space.dtype)

    @cached_property
    def columns(self) -> KernelColumns:
        return KernelColumns(self.space, self.tasks, self.sizes)

    def evaluate(self, covariance: Covariance) -> BlockTerms:
        """Update the spectra of `columns`, and return the blocks' coefficients."""
        self.columns.evaluate(covariance.kernel)
        tasks = covariance.tasks[self._pairs]
        noise = covariance.noise[self._order] + self.nugget * tasks.diagonal()
        tasks /= self.columns.variance
        return BlockTerms(tasks * self._scales, tasks * self._sqrt_sizes, noise)

    def compute_gradient(
        self, covariance: Covariance, d_terms: BlockTerms, d_spectra: Blocks
    ) -> Covariance:
        """Apply the adjoint of `evaluate`, and return the gradient with respect to `covariance`."""
        variance = self.columns.variance
        upper = d_terms.scales * self._scales + d_terms.constants * self._sqrt_sizes
        upper /= 2 * variance
        d_tasks, d_noise = np.zeros(covariance.tasks.shape), np.zeros(covariance.noise.shape)
        d_tasks[self._pairs], d_noise[self._order] = upper + upper.T, d_terms.noise
        d_variance = -np.vdot(d_tasks, covariance.tasks) / variance
        d_tasks.flat[:: len(d_noise) + 1] += self.nugget * d_noise
        d_weights = self.columns.compute_gradient(covariance.kernel, d_spectra, d_variance)
        return Covariance(d_weights, d_tasks, d_noise)

    def decompose(self, covariance: Covariance, *, with_constant: bool = True) -> float:
        """Assemble and factorise the matrix, and return its log-determinant."""
        if not self.tasks:
            return 0.0
        self._terms = terms = self.evaluate(covariance)
        for (a, b), block in self.factor.blocks.items():
            noise = terms.noise[a] if a == b else 0.0
            factor.fold(block, self.columns.spectra.blocks[a, b], terms.scales[a, b], noise)
            block[0, 0] += with_constant * terms.constants[a, b]
        return self.factor.decompose()

    def backpropagate(self, adjoint: Blocks, covariance: Covariance) -> Covariance:
        """Return the gradient of a loss whose differential is trace(adjoint dK).

        Call `decompose` first. `adjoint` is overwritten.
        """
        d_terms = BlockTerms(*map(np.zeros_like, self._terms))
        for (a, b), block in reversed(adjoint.items()):
            multiplicity, spectrum = 1 if a == b else 2, self.columns.spectra.blocks[a, b]
            d_terms.scales[a, b] = multiplicity * factor.compute_row_dots([block], [spectrum], 1)[0]
            d_terms.constants[a, b] = multiplicity * block[0, 0].real
            if a == b:
                d_terms.noise[a] = block.real.sum()
            block *= multiplicity * self._terms.scales[a, b]
            if a == b < len(self.tasks) - 1:
                factor.add_tiled(block, adjoint[a + 1, a + 1])
        return self.compute_gradient(covariance, d_terms, adjoint)

    def transform(self, vectors: Vectors) -> Vectors:
        """Return the unitary transform of each task's (rows, n) values."""
        spectra = [self.space.transform(rows) for rows in vectors]
        for spectrum, n in zip(spectra, self.sizes, strict=True):
            spectrum *= n**-0.5
        return spectra

    def inverse_transform(self, spectra: Vectors) -> Vectors:
        """Invert `transform`. `spectra` may be overwritten."""
        return [
            self.space.adjoint_transform(spectrum).real * n**-0.5
            for spectrum, n in zip(spectra, self.sizes, strict=True)
        ]
