"""Every test problem by name: as a simulator for campaigns, and on the unit cube for models."""

import argparse
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from experiments.problems import deceptive, families, irregular, one_task, public, two_fidelity
from redouble import FastMTGP, Simulator, SobolDesign, load

# No constant or choice of the model, the planner or the stopping rule may be set on these.
HELD_OUT = frozenset(
    name
    for module in (one_task, two_fidelity, irregular, families, public, deceptive)
    for name in module.HELD_OUT
)


@cache
def load_simulator(name: str, qgp_tables: Path | None = None) -> Simulator:
    if name in irregular.FUNCTIONS or name in irregular.HELD_OUT:
        return irregular.build_simulator(name)
    if name in families.NAMES:
        return families.build_simulator(name)
    if name in deceptive.NAMES:
        return deceptive.build_simulator(name)
    if name in public.NAMES:
        return public.build_simulator(name)
    if name in two_fidelity.FUNCTIONS:
        return two_fidelity.build_simulator(name)
    if name in one_task.TUNING + one_task.HELD_OUT:
        return one_task.build_simulator(name)
    return load(name, data=qgp_tables) if name == "qgp" else load(name)


def add_selection_arguments(
    parser: argparse.ArgumentParser, names: Collection[str], seed_count: int
) -> None:
    """Add the flags with which every study selects its problems and seeds."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--set",
        choices=("tuning", "held-out", "all"),
        default="tuning",
        help="the default excludes the held-out problems",
    )
    group.add_argument(
        "--problems", nargs="+", choices=names, metavar="NAME", help=", ".join(names)
    )
    parser.add_argument(
        "--seeds", type=int, default=seed_count, help=f"how many; {seed_count} by default"
    )


def select_problems(arguments: argparse.Namespace, names: Collection[str]) -> list[str]:
    """Return the `names` that `--set` or `--problems` selects, with held-out problems last."""
    if arguments.problems:
        names = [name for name in names if name in arguments.problems]
    elif arguments.set != "all":
        names = [name for name in names if (name in HELD_OUT) == (arguments.set == "held-out")]
    return sorted(names, key=HELD_OUT.__contains__)


def format_label(name: str) -> str:
    return f"{name} (held out)" if name in HELD_OUT else name


@dataclass(frozen=True)
class UnitProblem:
    """A simulator's steering output on the unit cube, with tasks given by index."""

    simulator: Simulator

    @property
    def distributions(self) -> tuple[Any, ...]:
        return self.simulator.inputs.distributions

    @property
    def integral(self) -> float | None:
        """The reference integral of the last task."""
        return self.simulator.reference_integral(self.simulator.tasks[-1])

    @cached_property
    def test_sets(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The (m, d) test points and (m,) true values of each task that is a target."""
        simulator, test_sets = self.simulator, {}
        for task in simulator.defaults.get("targets", simulator.tasks[-1:]):
            if test_set := simulator.test_set(task):
                x, y = simulator.inputs.to_unit(test_set[0]), test_set[1][:, self._column]
                test_sets[simulator.tasks.index(task)] = x, y
        return test_sets

    def evaluate(self, x: np.ndarray, task: int) -> np.ndarray:
        physical = self.simulator.inputs.from_unit(x)
        return self.simulator.evaluate(physical, self.simulator.tasks[task])[:, self._column]

    def sample_runs(
        self, sizes: Sequence[int], seed: int, *, nested: bool = False, scramble: bool = False
    ) -> tuple[SobolDesign, list[np.ndarray]]:
        """Return a design and its values on the last `len(sizes)` tasks.

        `nested` gives all tasks the same shift, as a campaign for an integral does.
        """
        dimension, task_count = len(self.distributions), len(sizes)
        shifts = self.get_shifts(seed)[-task_count:]
        design = SobolDesign(
            dimension,
            task_count,
            shifts=shifts[[0] * task_count] if nested else shifts,
            scramble=seed if scramble else None,
        )
        return design, [
            self.evaluate(design.points(t, 0, n), t - task_count) for t, n in enumerate(sizes)
        ]

    def get_shifts(self, seed: int) -> np.ndarray:
        shape = len(self.distributions), len(self.simulator.tasks)
        return (self.simulator.recorded_design() or SobolDesign(*shape, seed=seed)).shifts

    def build_default_model(self, design: SobolDesign, values: list[np.ndarray]) -> FastMTGP:
        """Return the unfitted model that a campaign would build."""
        model = FastMTGP(design, trend="auto", warp="auto", distributions=self.distributions)
        for task, y in enumerate(values):
            model.observe(task, y)
        return model

    @property
    def _column(self) -> int:
        outputs, steering = self.simulator.outputs, self.simulator.steering_output
        return outputs.index(steering) if outputs and steering else 0


@cache
def load_problem(name: str, qgp_tables: Path | None = None) -> UnitProblem:
    return UnitProblem(load_simulator(name, qgp_tables))
