"""A campaign's state, replayed from its journal."""

import gc
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.runs import (
    FIRST_EXTRA_INDEX,
    Evaluations,
    FloatArray,
    IndexArray,
    Observations,
    Request,
    list_columns,
    map_columns,
    to_names,
)
from redouble.orchestrator.storage.journal import JOURNAL_FILE, JournalReader
from redouble.orchestrator.storage.manifest import Manifest, read_manifest
from redouble.orchestrator.storage.records import (
    CLAIM_REASONS,
    UNCHECKED_CLAIM,
    Deferred,
    Fingerprinted,
    ImportedFailures,
    OutputParsing,
    Planned,
    Record,
    Retracted,
    Round,
    Started,
    Stopped,
    Submitted,
)
from redouble.orchestrator.storage.samples import Status, TaskSamples
from redouble.simulators.introspection.parts import Fingerprint


def generate_output_names(width: int) -> tuple[str, ...]:
    return ("y",) if width == 1 else tuple(f"y{column}" for column in range(width))


class CampaignState:
    """The result of applying records in order. Reading it is safe beside a live driver."""

    def __init__(self, directory: Path, manifest: Manifest) -> None:
        self.directory = directory
        self.manifest = manifest
        self.outputs: tuple[str, ...] = manifest.outputs or ()
        self.samples = [
            TaskSamples(len(manifest.input_names), len(self.outputs)) for _ in manifest.tasks
        ]
        self.starts: list[Started] = []
        self.rounds: list[Round] = []
        self.open_plan: Planned | None = None  # planned, and not yet fitted
        self.round_starts: list[Started | None] = []  # the settings of each round's fit
        self.refit_reason: str | None = None  # what has changed the runs outside a planned round
        self.is_corrected = False  # a result was replaced or retracted since the last fit
        self.output_parsing: dict[str, Any] = {}  # how an executable's outputs are parsed
        self.stale: set[tuple[int, int]] = set()  # task and index of runs read in an earlier way
        self.fingerprint: Fingerprint = {}  # of the simulator that makes the runs
        self.claimed_round = 0  # the last one after which a tolerance was claimed with no caveat
        self.batches = 0  # rounds that added points
        self.jobs: dict[tuple[int, int], Submitted] = {}  # by task and index, until an outcome
        self.stopped: Stopped | None = None  # None while running, and after a kill
        self.wall_seconds = 0.0
        self.journal_bytes = 0

    @classmethod
    def read(cls, directory: Path) -> CampaignState:
        state = cls(directory, read_manifest(directory))
        state.apply_new_records()
        return state

    def apply_new_records(self) -> None:
        """Apply the records that the journal holds beyond `journal_bytes`."""
        reader = JournalReader(self.directory / JOURNAL_FILE, self.journal_bytes)
        # Parsing creates millions of lists and no cycles, so garbage collection wastes seconds.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            for record in reader:
                self.apply(record)
        finally:
            if was_enabled:
                gc.enable()
        self.journal_bytes = reader.intact_bytes
        self.wall_seconds = max(self.wall_seconds, reader.wall_seconds)

    def apply(self, record: Record) -> None:
        match record:
            case Evaluations():
                if not self.outputs and np.isfinite(record.outputs).any():
                    self.outputs = generate_output_names(record.outputs.shape[1])
                    for samples in self.samples:
                        samples.set_width(len(self.outputs))
                self.samples[record.task].add(record)
                for index in record.indices.tolist() if self.jobs else ():
                    self.jobs.pop((record.task, index), None)
                if record.replaces:
                    self.stale -= {(record.task, index) for index in record.indices.tolist()}
                    self.refit_reason, self.is_corrected = "a corrected run", True
                elif record.origin is not None:
                    self.refit_reason = "existing runs"
                elif self._is_late(record):
                    self.refit_reason = "late results"
            case Submitted():
                self.jobs[record.task, record.index] = record
            case Retracted():
                self.samples[record.task].retract(record.index)
                self.refit_reason, self.is_corrected = "a corrected run", True
                self.stale.discard((record.task, record.index))
            case OutputParsing():
                self.output_parsing = record.readings
                self.stale.update(record.stale)
            case Fingerprinted():
                self.fingerprint = record.parts
            case ImportedFailures():
                for samples, x in zip(self.samples, record.x, strict=True):
                    samples.imported_failures = x
                self.refit_reason = "existing runs"
            case Deferred():
                for samples in self.samples:
                    samples.defer_pending()
            case Started():
                self.starts.append(record)
                self.stopped = None
            case Planned():
                self.open_plan, self.stopped = record, None
                self._grow(record.sizes, record.skipped)
                self.batches += bool(record.focused)
                for points in record.focused:
                    self.samples[points.task].add_focused(points.first_index, np.array(points.x))
                if record.retry_failed:
                    for samples in self.samples:
                        samples.retract_failures()
            case Round():
                if record.outcomes is None:
                    record = record.model_copy(update={"outcomes": self.outcomes})
                self.rounds.append(record)
                self.open_plan, self.refit_reason, self.is_corrected = None, None, False
                self.round_starts.append(self.starts[-1] if self.starts else None)
                self._grow(record.sizes)
            case Stopped():
                self.stopped = record
                if record.reason in CLAIM_REASONS and not record.message.endswith(UNCHECKED_CLAIM):
                    self.claimed_round = len(self.rounds)

    @property
    def fitted_start(self) -> Started | None:
        """The settings of the last fit."""
        return self.round_starts[-1] if self.round_starts else None

    @property
    def start(self) -> Started:
        """The settings of the latest start or resume."""
        if not self.starts:
            raise CampaignError(f"The campaign in {self.directory} has not started yet.")
        return self.starts[-1]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The planned length of each task's sequence, pending points included."""
        return tuple(samples.size for samples in self.samples)

    @property
    def outcomes(self) -> tuple[int, ...]:
        return tuple(samples.outcome_count for samples in self.samples)

    @property
    def finished_counts(self) -> tuple[int, ...]:
        """Runs that have an outcome, whatever their origin."""
        return tuple(int(samples.is_finished.sum()) for samples in self.samples)

    @property
    def imported_counts(self) -> tuple[int, ...]:
        masks = (samples.is_finished & samples.is_imported for samples in self.samples)
        return tuple(int(mask.sum()) for mask in masks)

    @property
    def deferred_counts(self) -> tuple[int, ...]:
        return tuple(len(samples.get_indices(Status.DEFERRED)) for samples in self.samples)

    @property
    def failures(self) -> tuple[int, ...]:
        return tuple(len(samples.errors) for samples in self.samples)

    @property
    def pending_counts(self) -> tuple[int, ...]:
        return tuple(len(samples.get_indices(Status.PENDING)) for samples in self.samples)

    @property
    def simulator_seconds(self) -> float:
        return sum(samples.total_seconds for samples in self.samples)

    @property
    def cost(self) -> float:
        """What was spent: in the units of the given costs, or else in simulator seconds."""
        if self.start.costs is None:
            return self.simulator_seconds
        pairs = zip(self.start.costs, self.samples, strict=True)
        return sum(cost * samples.run_count for cost, samples in pairs)

    @property
    def unit_costs(self) -> tuple[float, ...] | None:
        """The cost of one evaluation per task, or None before every task has been timed."""
        if self.start.costs is not None:
            return self.start.costs
        measured = [samples.compute_mean_seconds() for samples in self.samples]
        costs = tuple(max(seconds, 1e-9) for seconds in measured if seconds is not None)
        return costs if len(costs) == len(measured) else None

    @property
    def is_replay(self) -> bool:
        """Whether the simulator is a recorded table, which has only its own points."""
        max_size = min(self.start.settings.max_samples, self.manifest.design.max_points)
        is_short = min(self.start.size_limits) < max_size and not self.manifest.dependence
        return self.start.replay or is_short  # version 1 has no `replay`

    def get_steering_names(self, start: Started) -> tuple[str, ...]:
        """Return the goal's outputs and curves; none if the outputs have no names yet."""
        return to_names(start.steering_output) or self.outputs[:1]

    def get_required_columns(self, start: Started) -> tuple[int, ...]:
        """Return the steering outputs' columns. A run with no value in any of them has failed."""
        names = self.get_steering_names(start)
        if self.outputs:
            return tuple(list_columns(names, self.outputs))
        # Before the first result fixes the names, "y3" can only mean the fourth output.
        return tuple(int(name[1:]) if name[1:].isdecimal() else 0 for name in names or ["y"])

    def find_missing_output(self, task: int) -> str | None:
        """Return a steering output for which no run of `task` has a value, or None."""
        names, values = self.get_steering_names(self.start), self.samples[task].outputs
        if not self.outputs:
            return names[0] if names else "y"
        columns = map_columns(names, self.outputs).items()
        missing = (name for name, column in columns if not np.isfinite(values[:, column]).any())
        return next(missing, None)

    def get_points(self, task: int, indices: IndexArray) -> FloatArray:
        """Return the (m, d) physical points of the runs `indices` of `task`."""
        samples, x = self.samples[task], np.empty((len(indices), len(self.manifest.input_names)))
        extra = indices >= FIRST_EXTRA_INDEX
        x[extra] = samples.x[samples.get_rows(indices[extra])]
        unit_x = self.manifest.get_unit_points(task, indices[~extra])
        x[~extra] = self.manifest.inputs.from_unit(unit_x)
        return x

    def list_pending(self) -> list[Request]:
        """Return the requests for the planned points that have no outcome yet."""
        required = self.get_required_columns(self.start) if self.starts else None
        requests = []
        for task, samples in enumerate(self.samples):
            if len(indices := samples.get_indices(Status.PENDING)):
                x, seconds = self.get_points(task, indices), samples.compute_mean_seconds()
                requests.append(Request(task, indices, x, seconds, required))
        return requests

    def build_observations(self, summary: Round | None = None) -> list[Observations]:
        """Return each task's runs: those that the round `summary` was fitted on, or else all."""
        sizes = summary.sizes if summary else self.sizes
        outcomes = (summary and summary.outcomes) or self.outcomes
        tasks = zip(self.samples, sizes, outcomes, strict=True)
        return [samples.build_observations(size, count) for samples, size, count in tasks]

    def _is_late(self, record: Evaluations) -> bool:
        """Return whether `record` has planned runs that arrived after their round's fit."""
        samples, fitted = self.samples[record.task], self.rounds and self.rounds[-1].outcomes
        if self.open_plan or (fitted and samples.outcome_count <= fitted[record.task]):
            return False
        return bool(((record.indices < samples.size) | (record.indices >= FIRST_EXTRA_INDEX)).any())

    def _grow(self, sizes: tuple[int, ...], skipped: Sequence[tuple[int, int]] = ()) -> None:
        self.batches += sizes != self.sizes
        for task, (samples, size) in enumerate(zip(self.samples, sizes, strict=True)):
            samples.grow(size, [index for owner, index in skipped if owner == task])
