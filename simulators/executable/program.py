"""The base of simulators that run programs: each run has a directory, a seed and a timeout."""

import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.base import Resources, RunContext, Simulator, require_positive
from redouble.simulators.errors import EvaluationError, Unavailable
from redouble.simulators.introspection.parts import Fingerprint


@dataclass(frozen=True)
class ProgramRun:
    """One evaluation, about to run in its own empty directory."""

    inputs: Mapping[str, float | int | str]
    task: str
    index: int
    seed: int
    cpus: int
    directory: Path
    deadline: float | None  # on the monotonic clock
    campaign_directory: Path | None = None  # None unless this worker can access it
    errors: list[str] = field(default_factory=list)  # why some outputs are missing

    @property
    def remaining_seconds(self) -> float | None:
        return None if self.deadline is None else self.deadline - time.monotonic()


class ProgramSimulator(Simulator):
    """A subclass defines `_execute`. A run with a missing output keeps its directory."""

    outputs: tuple[str, ...]
    _checked_programs: Fingerprint | None = None

    def __init__(
        self,
        *,
        timeout: float | None,
        keep_runs: bool,
        scratch: str | os.PathLike[str] | None,
        base: str | os.PathLike[str] | None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(timeout=timeout)
        self._timeout = timeout
        self._keep_runs = keep_runs
        self._scratch = scratch
        self._base = Path(base or ".").absolute()

    def check(self) -> None:
        self._checked_programs = self._describe_programs()

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._run_standalone(self.run, x, task)

    def run(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        points, rows = self._read_task_points(x, task), []
        for point, index in zip(points, context.indices.tolist(), strict=True):
            if context.directory is not None:
                self._verify_programs()
            run = self.prepare_run(point, task, index, context)
            rows.append(self.complete_run(run, context))
            # A curve that ends early is common, and its recorded cause is sufficient.
            if not self._keep_runs and not self._has_missing_output(rows[-1]):
                shutil.rmtree(run.directory, ignore_errors=True)
        return np.array(rows).reshape(-1, len(self.outputs))

    def _execute(self, run: ProgramRun) -> ArrayLike:
        raise NotImplementedError

    def _describe_programs(self) -> Fingerprint:
        """Return the files that each run reads from their own location, and not from a copy."""
        return {}

    def _verify_programs(self) -> None:
        """Raise Unavailable if a script or a program was modified while the campaign is running."""
        expected = self._checked_programs or {}
        for name, part in self._describe_programs().items() if expected else ():
            if part.kind == "code" and part.is_different_from(expected.get(name, part)):
                raise Unavailable(f"{part.label.replace('the', 'The', 1)} has changed. Restore it.")

    def prepare_run(
        self,
        point: np.ndarray,
        task: str,
        index: int,
        context: RunContext,
        *,
        directory: Path | None = None,
    ) -> ProgramRun:
        """Set up a run at `point` (d,), by default in a new directory, and start its timeout.

        :meta private:
        """
        campaign = context.directory
        return ProgramRun(
            inputs=self.inputs.values_at(point),
            task=task,
            index=index,
            seed=self._derive_run_seed(task, index, context),
            cpus=self._count_cpus(task),
            directory=directory or self._create_directory(task, index, context),
            deadline=None if self._timeout is None else time.monotonic() + self._timeout,
            campaign_directory=campaign if campaign is not None and campaign.is_dir() else None,
        )

    def _count_cpus(self, task: str) -> int:
        return max(1, int(self.resources.get(task, Resources()).cpus))

    def complete_run(self, run: ProgramRun, context: RunContext) -> np.ndarray:
        """Execute `run` and return its (outputs,) row, without deleting its directory.

        :meta private:
        """
        location = f"The run is kept in {run.directory} on {socket.gethostname()}."
        try:
            values = np.array(self._execute(run), dtype=float)
            is_invalid = ~np.isfinite(values) | np.isin(values, context.failure_values)
            for k in () if run.errors else np.flatnonzero(is_invalid)[:3]:
                run.errors.append(f"The output {self.outputs[k]!r} is {values[k]}.")
            if is_invalid.all():
                raise EvaluationError(" ".join(run.errors[:3]))
        except EvaluationError as error:
            raise type(error)(f"{error} {location}") from None
        except OSError as error:
            raise Unavailable(f"Cannot set up the run: {error}. {location}") from None
        values[is_invalid] = np.nan
        if run.errors:
            sentences = run.errors[:3] + [location] * self._has_missing_output(values)
            context.missing[run.index] = " ".join(sentences)
        return values

    def preview_run(self, run: ProgramRun, max_lines: int) -> list[str]:
        """Return lines that show the commands of `run`, and up to `max_lines` of each template.

        :meta private:
        """
        return []

    def locate_outputs(self, run: ProgramRun) -> dict[str, list[str]]:
        """Return, for each output of the completed `run`, the lines that it was read from.

        :meta private:
        """
        return {}

    def _has_missing_output(self, row: np.ndarray) -> bool:
        is_missing = np.isnan(row)
        for curve in self.curves.values() if is_missing.any() else ():
            columns = curve.columns(self.outputs)
            is_missing[columns] = is_missing[columns].all()
        return bool(is_missing.any())

    def _create_directory(self, task: str, index: int, context: RunContext) -> Path:
        parent = None
        if self._scratch is not None:
            # Expanded on the worker, where $TMPDIR may name a node's own disk.
            parent = self._base / os.path.expanduser(os.path.expandvars(self._scratch))
        elif context.directory is not None and context.directory.is_dir():
            parent = context.directory.absolute() / "runs"
        try:
            if parent is not None:
                parent.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=f"{make_file_label(task)}-{index}-", dir=parent))
        except OSError as error:
            raise Unavailable(f"Cannot create the run's directory: {error}.") from None


def make_file_label(task: str) -> str:
    """Return the name `task` in a form that is safe in a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", task)[:40]
