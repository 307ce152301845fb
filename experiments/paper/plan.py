"""The study's methods and fits, and which of them each preset makes.

docs/benchmarks/paper.md says what the reduced preset leaves out.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from itertools import product

PROBLEMS = ("rosenbrock", "ackley", "borehole", "elliptic", "cookie", "qgp")
PAPER_STEPS = 100
# These are scored on every task; the others on the last.
MULTI_TARGET_PROBLEMS = ("rosenbrock", "qgp")

Sizes = tuple[int, ...]


class PointSet(StrEnum):
    NET = "net"
    LATTICE = "lattice"
    TENT_LATTICE = "tent-lattice"


class Method(StrEnum):
    FAST_DSI = "fast-dsi"
    CHOLESKY_SE = "cholesky-se"
    CG_SE = "cg-se"
    DEFAULT = "default"
    FAST_DSI_GCV = "fast-dsi-gcv"
    FAST_SI = "fast-si"
    FAST_SI_TENT = "fast-si-tent"

    @property
    def label(self) -> str:
        return _LABELS[self]

    @property
    def points(self) -> PointSet:
        lattices = {Method.FAST_SI: PointSet.LATTICE, Method.FAST_SI_TENT: PointSet.TENT_LATTICE}
        return lattices.get(self, PointSet.NET)


PAPER_METHODS = (Method.FAST_DSI, Method.CHOLESKY_SE, Method.CG_SE)
VARIANTS = (Method.FAST_DSI_GCV, Method.FAST_SI, Method.FAST_SI_TENT)
_LABELS = {
    Method.FAST_DSI: "fast DSI",
    Method.CHOLESKY_SE: "Cholesky SE",
    Method.CG_SE: "CG SE (GPyTorch)",
    Method.DEFAULT: "campaign default",
    Method.FAST_DSI_GCV: "fast DSI, GCV",
    Method.FAST_SI: "fast SI, lattice",
    Method.FAST_SI_TENT: "fast SI, tent lattice",
}


@dataclass(frozen=True)
class SequenceName:
    """One trial's points of one problem, on all its tasks. Fits use prefixes of it."""

    problem: str
    points: PointSet
    trial: int


@dataclass(frozen=True)
class PlannedFit:
    """One model on one data set. A single-task fit has size 0 for every other task."""

    problem: str
    method: Method
    sizes: Sizes
    trial: int
    steps: int
    test_points: int
    cg_seconds: int | None = None  # time limit of a CG fit, whose cost is unpredictable

    def __str__(self) -> str:
        return f"{self.problem}, {self.method.label}, n = {self.sizes}, trial {self.trial}"

    @property
    def sequence(self) -> SequenceName:
        return SequenceName(self.problem, self.method.points, self.trial)

    @property
    def tasks(self) -> list[int]:
        """The tasks that the model sees."""
        return [task for task, n in enumerate(self.sizes) if n]

    @property
    def multitask(self) -> bool:
        return len(self.tasks) > 1

    @property
    def targets(self) -> list[int]:
        """The tasks that it is scored on."""
        return self.tasks if self.problem in MULTI_TARGET_PROBLEMS else self.tasks[-1:]


def get_single_task_sizes(sizes: Sizes, task: int) -> Sizes:
    """Return the sizes of the single-task fit that has the same runs of `task`."""
    return tuple(n if other == task else 0 for other, n in enumerate(sizes))


def compute_sequence_lengths(fits: Iterable[PlannedFit]) -> dict[SequenceName, Sizes]:
    """Return the number of points per task that `fits` need from each sequence."""
    lengths: dict[SequenceName, Sizes] = {}
    for fit in fits:
        lengths[fit.sequence] = tuple(
            map(max, lengths.get(fit.sequence, fit.sizes), fit.sizes, strict=True)
        )
    return lengths


ROSENBROCK_SIZES = (2**15, 2**14, 2**13)
QGP_SIZES = (2**10,) * 3
_ROSENBROCK_STEPS = 217
_TRIALS = 5
_REDUCED_TRIALS = 3
_CG_SECONDS = 24
_TEST_POINTS = 1024
_MAX_DEFAULT_N = 2**14  # in the reduced preset; a larger fit of several tasks takes minutes
_MAX_N = {Method.CHOLESKY_SE: 2048, Method.CG_SE: 4096}
_DENSE = tuple(_MAX_N)
_FAST = (Method.FAST_DSI,)
_DEFAULT = (Method.DEFAULT,)
_LATTICES = (Method.FAST_SI, Method.FAST_SI_TENT)


def _build_grid(exponents: Iterable[int], tasks: int) -> list[Sizes]:
    return list(product([2**exponent for exponent in exponents], repeat=tasks))


def _plan_fits(
    problem: str,
    methods: Iterable[Method],
    grid: Iterable[Sizes],
    *,
    trials: int,
    steps: int = PAPER_STEPS,
    test_points: int = _TEST_POINTS,
) -> Iterator[PlannedFit]:
    """Yield multitask fits and, for the paper's methods, their single-task counterparts."""
    for method, sizes, trial in product(methods, grid, range(trials)):
        multitask = PlannedFit(problem, method, sizes, trial, steps, test_points)
        targets = multitask.targets if method in PAPER_METHODS else []
        for fit in (
            multitask,
            *(replace(multitask, sizes=get_single_task_sizes(sizes, t)) for t in targets),
        ):
            # The paper sets its limits for the benchmarks; QGP compares all methods at N = 3072.
            if problem == "qgp" or sum(fit.sizes) <= _MAX_N.get(method, sum(fit.sizes)):
                yield fit


def _plan_full() -> Iterator[PlannedFit]:
    yield from _plan_fits(
        "rosenbrock", Method, [ROSENBROCK_SIZES], trials=_TRIALS, steps=_ROSENBROCK_STEPS
    )
    yield from _plan_fits("ackley", Method, _build_grid(range(5, 16), 2), trials=_TRIALS)
    yield from _plan_fits("borehole", Method, _build_grid(range(5, 16), 2), trials=_TRIALS)
    yield from _plan_fits("elliptic", Method, _build_grid(range(5, 14, 2), 3), trials=_TRIALS)
    yield from _plan_fits("cookie", Method, _build_grid(range(5, 14, 2), 4), trials=_TRIALS)
    net_methods = (*PAPER_METHODS, Method.DEFAULT, Method.FAST_DSI_GCV)
    yield from _plan_fits("qgp", net_methods, [QGP_SIZES], trials=_TRIALS)


# The reduced preset's sizes. Every method runs the first two, and the fast ones the third as well.
_SMALL: dict[str, list[Sizes]] = {
    "ackley": [(32, 32), (128, 32), (128, 128)],
    "borehole": _build_grid((6, 8), 2),
    "elliptic": [(32, 32, 32), (128, 32, 32), (128, 128, 128)],
    "cookie": [(32, 32, 32, 32), (128, 128, 32, 32), (128, 128, 128, 128)],
}
_MEDIUM: dict[str, list[Sizes]] = {
    "ackley": [(512, 512)],
    "borehole": [(1024, 64), (1024, 1024), (2048, 2048)],
    "elliptic": [(512, 512, 512)],
    "cookie": [(512, 512, 512, 512)],
    "qgp": [QGP_SIZES],
}
_LARGE: dict[str, list[Sizes]] = {
    "ackley": [(2048, 512), (8192, 8192), (32768, 32768)],
    "borehole": [(8192, 8192), (32768, 32768)],
    "elliptic": [(2048, 512, 128), (8192, 8192, 8192)],
    "cookie": [(2048, 512, 128, 32), (8192, 2048, 2048, 2048)],
}


def _plan_reduced() -> Iterator[PlannedFit]:
    yield from _plan_reduced_dense()
    yield from _plan_reduced_fast()


def _plan_reduced_dense() -> Iterator[PlannedFit]:
    for problem, grid in _SMALL.items():
        yield from _plan_fits(problem, _DENSE, grid, trials=_REDUCED_TRIALS)
    for problem, grid in _MEDIUM.items():
        for fit in _plan_fits(problem, _DENSE, grid, trials=1):
            if fit.sizes in ((0, 1024), (0, 2048)):
                continue
            # One iterative fit runs all its steps, to show what the late ones cost.
            if fit.method is Method.CG_SE and fit.sizes not in ((1024, 64), (0, 64)):
                yield replace(fit, cg_seconds=_CG_SECONDS)
            else:
                yield fit


def _plan_reduced_fast() -> Iterator[PlannedFit]:
    plan_trials = partial(_plan_fits, trials=_REDUCED_TRIALS)
    yield from plan_trials("rosenbrock", _FAST, [ROSENBROCK_SIZES], steps=_ROSENBROCK_STEPS)
    yield from plan_trials("ackley", _FAST, _build_grid(range(5, 16, 2), 2))
    yield from plan_trials("borehole", _FAST, _build_grid(range(5, 16), 2))
    yield from plan_trials("elliptic", _FAST, _filter_descending(_build_grid(range(5, 14, 2), 3)))
    cookie = _filter_descending(_build_grid(range(5, 14, 2), 4))
    yield from plan_trials("cookie", _FAST, [sizes for sizes in cookie if sizes[1] <= 2048])
    yield from plan_trials("qgp", (*_FAST, Method.FAST_DSI_GCV), [QGP_SIZES])
    yield from _plan_fits("qgp", _DEFAULT, [QGP_SIZES], trials=1)
    for problem in _SMALL:
        grid = _SMALL[problem] + _MEDIUM[problem] + _LARGE[problem]
        yield from plan_trials(problem, [Method.FAST_DSI_GCV], grid)
        yield from plan_trials(problem, _DEFAULT, _SMALL[problem])
        affordable = [sizes for sizes in _LARGE[problem] if sum(sizes) <= _MAX_DEFAULT_N]
        yield from _plan_fits(problem, _DEFAULT, _MEDIUM[problem] + affordable, trials=1)
        # Lattices need simulator runs of their own.
        yield from plan_trials(problem, _LATTICES, _SMALL[problem] if problem == "cookie" else grid)


def _filter_descending(grid: Iterable[Sizes]) -> list[Sizes]:
    """Return the sizes at which no task has more runs than a cheaper task."""
    return [sizes for sizes in grid if list(sizes) == sorted(sizes, reverse=True)]


def _plan_tiny() -> Iterator[PlannedFit]:
    grids: dict[str, list[Sizes]] = {
        "rosenbrock": [(64, 32, 16)],
        "ackley": [(32, 16)],
        "borehole": [(16, 16), (32, 16), (32, 32)],
        "elliptic": [(32, 16, 16)],
        "cookie": [(8, 8, 4, 4)],
    }
    for problem, grid in grids.items():
        methods = (*PAPER_METHODS, *_DEFAULT) if problem == "cookie" else Method
        yield from _plan_fits(problem, methods, grid, trials=1, steps=5, test_points=32)
    net_methods = (*PAPER_METHODS, *_DEFAULT)
    yield from _plan_fits("qgp", net_methods, [(32, 32, 32)], trials=2, steps=5, test_points=32)


PRESETS: dict[str, Callable[[], Iterator[PlannedFit]]] = {
    "tiny": _plan_tiny,
    "reduced": _plan_reduced,
    "full": _plan_full,
}


def list_preset_fits(name: str) -> list[PlannedFit]:
    """Return the distinct fits of the preset `name`."""
    return list(dict.fromkeys(PRESETS[name]()))
