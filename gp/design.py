"""Extensible point sequences: common generators, and one random shift for each task."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from redouble.gp.validation import check_integer, to_real_array

__all__ = ["LatticeDesign", "SobolDesign", "design_from_dict"]

# A coordinate is an integer of this many binary digits, which a float64 holds exactly.
DIGITS = 52
DIGIT_MASK = 2**DIGITS - 1

_SOBOL_DIGITS = 32
_SOBOL_TABLE = "digital_net_b2/generating_matrices/joe_kuo.6.21201.npy"
_SCREENED_LOG2_SIZES = range(3, 9)  # 8 to 256 points; on more, a digit of low depth is rare
_SCREENED_DIGITS = 20  # no oscillation or integer input has a finer resolution
_DRAW_COUNT = 6  # many more make the digits alike, and the net as regular as a lattice
_LATTICE_DIGITS = 20
_LATTICE_TABLE = "lattice/generating_vectors/kuo.lattice-33002-1024-1048576.9125.npy"


def to_digits(x: np.ndarray) -> np.ndarray:
    """Return the leading `DIGITS` bits of `x` in [0, 1] as integers; 1 is rounded down."""
    return np.minimum(np.ldexp(x, DIGITS).astype(np.int64), DIGIT_MASK)


def _load_qmcpy_table(name: str) -> np.ndarray | None:
    """Memory-map a data file of QMCPy, or return None. Importing QMCPy would take seconds."""
    spec = find_spec("qmcpy")
    if spec is None or spec.origin is None:
        return None
    path = Path(spec.origin).parent / "discrete_distribution" / name
    return np.load(path, mmap_mode="r") if path.is_file() else None


def _compute_depths(patterns: np.ndarray, m: int) -> np.ndarray:
    """Return the fewest leading digits, over all inputs, that XOR to each m-bit pattern."""
    all_patterns = np.arange(2**m)
    depths, spans = np.where(all_patterns > 0, m, 0), np.zeros((len(patterns), 1), dtype=np.int64)
    for digit in range(m):
        spans = np.hstack([spans, spans ^ patterns[:, digit, None] % 2**m])
        np.minimum.at(depths, spans.ravel(), digit + 1)
    for _ in range(m.bit_length()):
        depths = np.min(depths + depths[all_patterns[:, None] ^ all_patterns], axis=1)
    return depths


def _scramble_generators(generators: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Apply the linear scramble of Matoušek (1998): add to each digit a random sum of earlier ones.

    On few points, such a digit may be constant, or equal another input's leading digit, which
    aliases an oscillation or a parity to a constant or a step. So each digit is the deepest of
    `_DRAW_COUNT` draws, judged both alone and XORed with the previous digit.
    """
    positions, columns = np.arange(DIGITS)[::-1, None], np.arange(generators.shape[1])
    # Bit j of a digit's pattern says whether bit j of the point's index flips that digit.
    unscrambled = (generators[:, None] >> positions & 1) @ (1 << columns)
    depths = {m: _compute_depths(unscrambled, m) for m in _SCREENED_LOG2_SIZES}
    patterns, inputs = unscrambled.copy(), np.arange(len(unscrambled))
    for digit in range(1, DIGITS):
        count = _DRAW_COUNT if digit < _SCREENED_DIGITS else 1
        sums = rng.integers(2, size=(len(unscrambled), count, digit)) * unscrambled[:, None, :digit]
        draws = unscrambled[:, digit, None] ^ np.bitwise_xor.reduce(sums, axis=2)
        pairs = np.stack([draws, draws ^ patterns[:, digit - 1, None]])
        penalties = sum(0.5 ** depths[m][pairs % 2**m] for m in _SCREENED_LOG2_SIZES)
        patterns[:, digit] = draws[inputs, np.sum(penalties, axis=0).argmin(axis=1)]
    return np.sum((patterns[:, :, None] >> columns & 1) << positions, axis=1)


class Design(ABC):
    """Point i of a task is the group sum of its shift and the generators that i's bits select."""

    kind: ClassVar[str]
    _max_dimension: ClassVar[int]
    tent = False

    def __init__(
        self,
        dimension: int,
        tasks: int = 1,
        *,
        seed: int | None = None,
        shifts: ArrayLike | None = None,
    ) -> None:
        dimension = check_integer("dimension", dimension, 1, self._max_dimension)
        shape = (check_integer("tasks", tasks, 1), dimension)
        if shifts is None:
            rng = np.random.default_rng(None if seed is None else check_integer("seed", seed, 0))
            shifts = rng.random(shape)
        elif seed is not None:
            raise ValueError("Give a seed or shifts, not both.")
        elif np.shape(shifts) != shape:
            raise ValueError(f"shifts must have shape {shape}, not {np.shape(shifts)}.")
        self._initialise(self._load_generators(dimension), shifts)

    def _initialise(self, generators: np.ndarray, shifts: ArrayLike) -> None:
        unit_shifts = to_real_array("shifts", shifts)
        if not np.all((unit_shifts >= 0) & (unit_shifts <= 1)):
            raise ValueError("shifts must lie in the unit cube.")
        self._generators = generators  # (d, log2 of max_points)
        self._shifts = to_digits(unit_shifts)

    @staticmethod
    @abstractmethod
    def _load_generators(dimension: int) -> np.ndarray: ...

    @staticmethod
    @abstractmethod
    def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Apply the group operation to digits."""

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return int(self._shifts.shape[1])

    @property
    def tasks(self) -> int:
        """The number of tasks."""
        return len(self._shifts)

    @property
    def shifts(self) -> np.ndarray:
        """Each task's shift, (tasks, dimension)."""
        return np.ldexp(self._shifts, -DIGITS)

    @property
    def max_points(self) -> int:
        """The length of each task's sequence."""
        return 1 << self._generators.shape[1]

    def points(self, task: int, start: int, stop: int) -> np.ndarray:
        """Return consecutive points of one task's sequence.

        Args:
            task: the task's index, from 0.
            start: the index of the first point.
            stop: one more than the index of the last point, and at most `max_points`.

        Returns:
            (stop - start, dimension) points in the unit cube.
        """
        x = generate_shifted_points(self, task, start, stop)
        return 1 - np.abs(2 * x - 1) if self.tent else x

    def to_dict(self) -> dict[str, Any]:
        """Describe the design.

        Returns:
            The JSON-serialisable definition of the points, which `design_from_dict` reads.
        """
        return {
            "kind": self.kind,
            "tent": self.tent,
            "shifts": self.shifts.tolist(),
            "generators": self._generators.tolist(),
        }

    @classmethod
    def _from_dict(cls, document: Mapping[str, Any]) -> Self:
        generators = np.array(document["generators"], dtype=np.int64)
        shifts = np.array(document["shifts"], dtype=float)
        if generators.ndim != 2 or shifts.shape[1:] != generators.shape[:1]:
            raise ValueError("its shifts do not match its generators")
        if np.any(generators >> DIGITS) or not 0 < generators.shape[1] <= DIGITS:
            raise ValueError("its generators are out of range")
        design = cls.__new__(cls)
        design._initialise(generators, shifts)
        design.tent = bool(document["tent"])
        return design

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self._shifts.tobytes())

    def __repr__(self) -> str:
        tent = ", tent=True" if self.tent else ""
        return f"{type(self).__name__}(dimension={self.dimension}, tasks={self.tasks}{tent})"


class SobolDesign(Design):
    """Sobol' points in natural order, with one digital shift for each task.

    Unscrambled points are evenly spaced along each input, so an oscillation of 2^k periods, or an
    integer's parity, can be equal at all of them. A scramble, common to all tasks, prevents that.

    Args:
        dimension: the number of inputs, at most 21,201.
        tasks: the number of tasks.
        seed: draws the shifts. Without a seed or shifts, they differ each time.
        shifts: (tasks, dimension) in the unit cube, in place of a seed.
        scramble: a seed for the scramble. By default the sequence is not scrambled.

    Example:
        >>> design = SobolDesign(2, shifts=[[0, 0]])
        >>> design.points(0, 0, 4).tolist()
        [[0.0, 0.0], [0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """

    kind = "sobol"
    _max_dimension = 21201

    def __init__(
        self,
        dimension: int,
        tasks: int = 1,
        *,
        seed: int | None = None,
        shifts: ArrayLike | None = None,
        scramble: int | None = None,
    ) -> None:
        super().__init__(dimension, tasks, seed=seed, shifts=shifts)
        if scramble is not None:
            rng = np.random.default_rng([check_integer("scramble", scramble, 0), 1])
            self._generators = _scramble_generators(self._generators, rng)

    @staticmethod
    def _load_generators(dimension: int) -> np.ndarray:
        table = _load_qmcpy_table(_SOBOL_TABLE)
        if table is None:
            from qmcpy import DigitalNetB2

            table = DigitalNetB2(dimension, randomize="FALSE", t=_SOBOL_DIGITS).gen_mats[0]
        return np.array(table[:dimension], dtype=np.int64) << (DIGITS - _SOBOL_DIGITS)

    @staticmethod
    def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left ^ right  # Sorokin et al., Definition 2.2


class LatticeDesign(Design):
    """A rank-1 lattice in radical-inverse order, with one shift modulo 1 for each task.

    Its kernels are periodic. For a function that is not, `tent=True` folds the points by
    x -> 1 - |2x - 1|, which keeps them uniform and makes the function periodic on the lattice.

    Args:
        dimension: the number of inputs, at most 9,125.
        tasks: the number of tasks.
        seed: draws the shifts. Without a seed or shifts, they differ each time.
        shifts: (tasks, dimension) in the unit cube, in place of a seed.
        tent: whether to fold the points.

    Example:
        >>> LatticeDesign(3, tasks=2, seed=1, tent=True).points(1, 8, 16).shape
        (8, 3)
    """

    kind = "lattice"
    _max_dimension = 9125

    def __init__(
        self,
        dimension: int,
        tasks: int = 1,
        *,
        seed: int | None = None,
        shifts: ArrayLike | None = None,
        tent: bool = False,
    ) -> None:
        super().__init__(dimension, tasks, seed=seed, shifts=shifts)
        self.tent = bool(tent)

    @staticmethod
    def _load_generators(dimension: int) -> np.ndarray:
        table = _load_qmcpy_table(_LATTICE_TABLE)
        if table is None:
            from qmcpy import Lattice

            table = Lattice(dimension, randomize="FALSE").gen_vec[0]
        vector = np.array(table[:dimension], dtype=np.int64)[:, None]
        positions = np.arange(1, _LATTICE_DIGITS + 1)
        return (vector % 2**positions) << (DIGITS - positions)

    @staticmethod
    def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left + right) & DIGIT_MASK  # Sorokin et al., Definition 2.1


def generate_unshifted_digits(design: Design, count: int, *, stride: int = 1) -> np.ndarray:
    """Return the digits (count, d) of points 0, stride, 2 stride...; `stride` is a power of two."""
    digits = np.zeros((1, design.dimension), dtype=np.int64)
    for generator in design._generators.T[stride.bit_length() - 1 :]:
        if len(digits) >= count:
            break
        digits = np.concatenate([digits, design._add(digits, generator)])
    return digits[:count]


def generate_shifted_points(design: Design, task: int, start: int, stop: int) -> np.ndarray:
    """Return the points (stop - start, d) of `task` before any tent transform."""
    task = check_integer("task", task, 0, design.tasks - 1)
    start = check_integer("start", start, 0, design.max_points)
    stop = check_integer("stop", stop, start, design.max_points)
    # Each aligned block of the sequence is the first block, shifted by its own first point.
    block_size = 1 << max(stop - start - 1, 0).bit_length()
    first_block = generate_unshifted_digits(design, block_size)
    x = np.empty((stop - start, design.dimension))
    for block_start in range(start - start % block_size, stop, block_size):
        origin = design._shifts[task]
        for bit in range(block_start.bit_length()):
            if block_start >> bit & 1:
                origin = design._add(origin, design._generators[:, bit])
        low, high = max(start, block_start), min(stop, block_start + block_size)
        digits = first_block[low - block_start : high - block_start]
        x[low - start : high - start] = design._add(digits, origin)
    x *= 2.0**-DIGITS
    return x


def design_from_dict(document: Mapping[str, Any]) -> SobolDesign | LatticeDesign:
    """Rebuild a design, whatever version of QMCPy is installed.

    Args:
        document: the result of a design's `to_dict`.

    Returns:
        A design with the same points.
    """
    try:
        for design_class in (SobolDesign, LatticeDesign):
            if document["kind"] == design_class.kind:
                return design_class._from_dict(document)
        raise ValueError(f"its kind is {document['kind']!r}")
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"This does not describe a design: {error}.") from None
