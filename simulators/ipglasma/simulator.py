"""The coherent J/psi cross-section of the proton, from the real programs."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from redouble.simulators.base import (
    MAX_SEED,
    Resources,
    Tasks,
    parse_task_settings,
    require_positive,
)
from redouble.simulators.errors import EvaluationError, SetupError
from redouble.simulators.executable.dependencies import describe_files, describe_run_files
from redouble.simulators.executable.process import (
    find_program,
    quote_log_tail,
    require_program,
    run_program,
)
from redouble.simulators.executable.program import ProgramRun, ProgramSimulator
from redouble.simulators.executable.reading import read_output
from redouble.simulators.executable.templates import RunFiles, Value
from redouble.simulators.inputs import Inputs
from redouble.simulators.introspection.parts import Fingerprint
from redouble.simulators.ipglasma.cross_section import ImpactGrid
from redouble.simulators.ipglasma.deck import REQUIRED_VALUES, Deck
from redouble.simulators.problems.qgp import RANGES, REGULATORS

PathText = str | os.PathLike[str]

_JPSI_MASS = 3.1  # GeV
_MIN_INTEGRATION_POINTS = 60_000
_SATURATION_TABLE = "qs2Adj_vs_Tp_vs_Y_200.in"
_WAVE_FUNCTION = "gauss-boosted.dat"

# The inputs whose names in the published tables are not their keys in the deck.
_DECK_KEYS = {
    "nCQP": "useConstituentQuarkProton",
    "sigma": "smearingWidth",
    "Lambda_QCD": "Lambda_QCD_jimwlk",
}
# Values at which IP-Glasma silently gives a wrong result.
_SINGULAR_VALUES = {
    "omega": (0.0, "makes the proton's shape singular"),
    "BGq": (0.09, "takes the logarithm of zero for the hot spots' width"),
    "Lambda_QCD_jimwlk": (0.0, "turns the evolution off"),
}
_SINGULAR_TOLERANCE = 1e-9


class IPGlasmaSimulator(ProgramSimulator):
    """Runs IP-Glasma `events` times per point, and subnucleondiffraction on each proton.

    Args:
        ipglasma: The IP-Glasma program.
        subnucleondiffraction: The diffraction program.
        deck: An input deck of IP-Glasma, which gives every key that is not set for a run.
        events: Runs of IP-Glasma for each point. Each gives two protons.
        energy: The photon-proton energy W, in GeV.
        saturation_table: IP-Glasma's table; by default found beside the deck or the program.
        wave_function: The J/psi wave function's file; by default found in the same way.
        integration_points: Monte Carlo points for each amplitude.
        max_impact: The largest impact parameter, in 1/GeV.
        impact_steps: The number of impact parameters.
        angle_steps: The number of angles.
        inputs: By default the nine of the published study. Any key of the deck can be one.
        tasks: By default the study's three regulators, or a map from names to the deck's values.
        costs: The cost of one point of each task. By default, its measured seconds.
        resources: What one point needs, for all tasks or by task.
        timeout: The maximum seconds for one point.
        keep_runs: Whether a successful run keeps its directory.
        scratch: The parent of the runs' directories. By default, they are in the campaign's.
        base: Where relative paths start. By default, the current directory.
        units: Labels for the inputs and the output, by name, as for `Simulator`.
    """

    takes_run_seed = True

    def __init__(
        self,
        *,
        ipglasma: PathText,
        subnucleondiffraction: PathText,
        deck: PathText,
        events: int,
        energy: float = 391.2,
        saturation_table: PathText | None = None,
        wave_function: PathText | None = None,
        integration_points: int = _MIN_INTEGRATION_POINTS,
        max_impact: float = 12,
        impact_steps: int = 8,
        angle_steps: int = 4,
        inputs: Inputs | Mapping[str, Any] = RANGES,
        tasks: Tasks | None = None,
        costs: Sequence[float] | Mapping[str, float] | None = None,
        resources: Resources | Mapping[str, Resources] | None = None,
        timeout: float | None = None,
        keep_runs: bool = False,
        scratch: PathText | None = None,
        base: PathText | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._values = {
            task: ({"m": REGULATORS[task]} if task in REGULATORS else {}) | values
            for task, values in parse_task_settings(tasks or tuple(REGULATORS)).items()
        }
        super().__init__(
            inputs=inputs,
            tasks=tuple(self._values),
            costs=costs,
            outputs=("cross_section",),
            resources=resources,
            name="ipglasma",
            units=units,
            timeout=timeout,
            keep_runs=keep_runs,
            scratch=scratch,
            base=base,
        )
        self._grid = ImpactGrid(float(max_impact), impact_steps, angle_steps)
        require_positive(events=events, energy=energy, **asdict(self._grid))
        if integration_points < _MIN_INTEGRATION_POINTS:
            raise SetupError(
                f"integration_points must be at least {_MIN_INTEGRATION_POINTS}: with fewer, "
                "subnucleondiffraction crashes or prints NaN."
            )
        if set(self.tasks) <= set(REGULATORS):
            self.defaults = {"targets": self.tasks}  # peers, not fidelities
        self._events, self._energy, self._points = events, energy, integration_points
        self._x = (_JPSI_MASS / energy) ** 2
        self._ipglasma = find_program(os.fspath(ipglasma), self._base)
        self._diffraction = find_program(os.fspath(subnucleondiffraction), self._base)
        self.check()
        deck = self._base / Path(deck).expanduser()
        self._deck = Deck(deck)
        self._check_decks()
        table_name = self._deck.get_value("NucleusQsTableFileName")
        if not saturation_table:
            saturation_table = _find_file(table_name, "saturation_table", deck, self._ipglasma)
        if not wave_function:
            wave_function = _find_file(_WAVE_FUNCTION, "wave_function", deck, self._diffraction)
        copies = {_SATURATION_TABLE: saturation_table, _WAVE_FUNCTION: wave_function}
        self._files = RunFiles(self._base, copies=copies)

    def check(self) -> None:
        require_program(self._ipglasma)
        require_program(self._diffraction)
        super().check()

    def identity(self) -> dict[str, Any]:
        # The deck sets the lattice and the physics, so results from two decks must not mix.
        lines = sorted(self._deck.render(self._get_run_values(seed=0)).splitlines())
        return {
            "kind": "ipglasma",
            "values": self._values,
            "energy": self._energy,
            "events": self._events,
            "deck checksum": f"{crc32(' '.join(lines).encode()):08x}",
            **asdict(self._grid),
        }

    def get_fingerprint_roots(self) -> dict[str, Any]:
        return describe_run_files(self._files) | self._describe_programs()

    def _describe_programs(self) -> Fingerprint:
        return describe_files(map(Path, filter(os.path.isabs, (self._ipglasma, self._diffraction))))

    def _get_run_values(self, seed: int) -> dict[str, Value]:
        return {
            "seed": seed,
            "x_projectile_jimwlk": self._x,
            "x_target_jimwlk": self._x,
            "NucleusQsTableFileName": _SATURATION_TABLE,
        }

    def _check_decks(self) -> None:
        medians = self.inputs.from_unit(np.full(len(self.inputs), 0.5))
        varied = _map_to_deck_keys(self.inputs.values_at(medians))
        reserved = {**REQUIRED_VALUES, **self._get_run_values(seed=1)}
        for task, values in self._values.items():
            if not values and len(self.tasks) > 1:
                raise SetupError(f"Task {task!r} needs values, as in: values = {{ m = 0.5 }}")
            changes = _map_to_deck_keys(values)
            for key in changes.keys() & varied.keys():
                raise SetupError(f"{key!r} is both an input and a value of task {task!r}.")
            for key in (changes | varied).keys() & reserved.keys():
                raise SetupError(f"The deck's {key} is set for each run, and cannot be chosen.")
            self._deck.render(changes | varied | reserved)
            self._deck.check_step_count(self._x, changes | varied)
            fixed = {key: changes.get(key, self._deck.get_value(key)) for key in _SINGULAR_VALUES}
            fixed = {key: value for key, value in fixed.items() if key not in varied}
            if message := _describe_singularity(fixed):
                raise SetupError(f"In task {task!r}, {message}")

    def _execute(self, run: ProgramRun) -> list[float]:
        changes = _map_to_deck_keys({**self._values[run.task], **run.inputs})
        if message := _describe_singularity(changes):
            raise EvaluationError(f"At this point, {message}")
        self._files.write(run.directory, {})
        protons, states = [], np.random.SeedSequence(run.seed).generate_state(self._events)
        for event, state in enumerate(states):
            deck = self._deck.render(changes | self._get_run_values(1 + int(state) % MAX_SEED))
            for side, path in enumerate(self._compute_wilson_lines(run, f"event{event}", deck)):
                protons.append(self._compute_amplitudes(run, f"event{event}-proton{side}", path))
                path.unlink()  # 75 MB each at the production size
        return [self._grid.compute_cross_section(protons)]

    def _compute_wilson_lines(self, run: ProgramRun, label: str, deck: str) -> list[Path]:
        (run.directory / f"{label}.deck").write_text(deck, encoding="utf-8")
        # IP-Glasma exits with 1 on both success and failure, so its files are checked instead.
        stdout = self._run_step(run, label, [self._ipglasma, f"{label}.deck"], exit_codes=(0, 1))
        paths = sorted(run.directory.glob("Final_x_*_V-*"))
        if len(paths) != 2:
            tail = quote_log_tail(run.directory / f"{label}-stderr.log", stdout)
            raise EvaluationError(f"ipglasma wrote {len(paths)} Wilson-line files, not 2.{tail}")
        if len(sizes := {path.stat().st_size for path in paths}) > 1 or 0 in sizes:
            raise EvaluationError("ipglasma left a Wilson-line file unfinished.")
        return paths

    def _compute_amplitudes(self, run: ProgramRun, label: str, wilson_lines: Path) -> np.ndarray:
        options = {
            "-wavef": "boostedgaussian",
            "-wavef_file": _WAVE_FUNCTION,
            "-Q2": 0,
            "-xp": self._x,
            "-mcintpoints": self._points,
            "-maxb": self._grid.max_impact,
            "-nbperp": self._grid.impact_steps,
            "-ntheta": self._grid.angle_steps,
        }
        command = [self._diffraction, "-dipole", "1", "ipglasma_binary", wilson_lines.name]
        command += [str(word) for pair in options.items() for word in pair]
        stdout = self._run_step(run, label, [*command, "-totalcrosssections"], exit_codes=(0,))
        return self._grid.parse_amplitudes(read_output(stdout))

    def _run_step(
        self, run: ProgramRun, label: str, command: list[str], exit_codes: tuple[int, ...]
    ) -> Path:
        return run_program(
            command,
            run.directory,
            # The integrator, Cuba, would otherwise fork a process for every idle core.
            environment={"OMP_NUM_THREADS": str(run.cpus), "CUBACORES": "0"},
            timeout=run.remaining_seconds,
            exit_codes=exit_codes,
            log_prefix=f"{label}-",
        )


def _map_to_deck_keys(values: Mapping[str, Value]) -> dict[str, Value]:
    return {_DECK_KEYS.get(name, name): value for name, value in values.items()}


def _describe_singularity(values: Mapping[str, Value]) -> str | None:
    for key, (singular, effect) in _SINGULAR_VALUES.items():
        try:
            is_singular = key in values and abs(float(values[key]) - singular) < _SINGULAR_TOLERANCE
        except ValueError:
            return f"{key} must be a number, not {values[key]!r}."
        if is_singular:
            return f"{key} = {singular:g} {effect}, and IP-Glasma would not report it."
    return None


def _find_file(name: str, key: str, deck: Path, program: str) -> Path:
    """Search the deck's directory, then the program's parents up to the root of its source tree."""
    parents = Path(shutil.which(program) or program).resolve().parents
    for directory in (deck.parent, *parents[:3]):
        if (directory / name).is_file():
            return directory / name
    raise SetupError(f"{name} is not beside {deck} or {program}. Give its path as {key}.")
