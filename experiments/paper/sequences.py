"""Evaluates each sequence once, on Ray actors and into a journal, and reads its prefixes back."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from experiments.paper.plan import PlannedFit, PointSet, SequenceName, compute_sequence_lengths
from redouble import CampaignError, LatticeDesign, Simulator, SobolDesign
from redouble.gp.design import design_from_dict
from redouble.orchestrator.dispatch.pool import Pool
from redouble.orchestrator.runs import Evaluations, Request
from redouble.orchestrator.storage.files import write_atomically
from redouble.orchestrator.storage.journal import JournalReader, JournalWriter, encode_line
from redouble.orchestrator.storage.samples import Status, TaskSamples

_TEST_SEED = 1_000


@dataclass(frozen=True)
class ScoringSet:
    x: np.ndarray  # (m, d), on the unit cube
    y: np.ndarray  # (m,)


class _SequenceJournal:
    """The finished runs of one sequence, by task and index."""

    def __init__(self, path: Path, simulator: Simulator) -> None:
        self._path = path
        shape = (len(simulator.inputs), len(simulator.outputs or ()))
        self.samples = [TaskSamples(*shape) for _ in simulator.tasks]
        reader = JournalReader(path)
        for record in reader:
            if isinstance(record, Evaluations):
                self.samples[record.task].add(record)
        self._intact_bytes = reader.intact_bytes

    def find_missing_indices(self, task: int, n: int) -> np.ndarray:
        self.samples[task].grow(n)
        return np.flatnonzero(self.samples[task].status[:n] != Status.OK)

    def evaluate_requests(
        self, pool: Pool, requests: Sequence[Request], is_out_of_time: Callable[[], bool]
    ) -> None:
        errors: list[str] = []
        with closing(JournalWriter(self._path, self._intact_bytes)) as writer:
            for blocks in pool.evaluate(requests):
                writer.append(
                    b"".join(encode_line(block, 0.0) for block in blocks), force_sync=False
                )
                errors += [error for block in blocks for error in block.errors.values()]
                if errors or writer.last_error or is_out_of_time():
                    pool.drain()
            writer.append(b"", force_sync=True)
        if writer.last_error:
            raise CampaignError(f"Cannot write {self._path}: {writer.last_error.strerror}.")
        if errors:
            raise CampaignError(f"A run for {self._path} failed; run again to retry: {errors[0]}")


class ProblemData:
    """One problem's sequences and test points, kept in `directory`."""

    def __init__(self, simulator: Simulator, directory: Path) -> None:
        self.simulator = simulator
        self.directory = directory
        self._journal = cache(self._open_journal)

    def find_missing_runs(self, fits: Sequence[PlannedFit]) -> dict[str, list[Request]]:
        """Return the runs that `fits` need and the journals lack, by journal stem."""
        missing = {
            stem: self._build_requests(stem, x)
            for stem, x in self._list_required_points(fits).items()
        }
        return {stem: requests for stem, requests in missing.items() if requests}

    def evaluate(
        self, pool: Pool, stem: str, requests: Sequence[Request], is_out_of_time: Callable[[], bool]
    ) -> None:
        """Make one journal's missing runs."""
        try:
            self._journal(stem).evaluate_requests(pool, requests, is_out_of_time)
        finally:
            self._journal.cache_clear()  # fits read what is on disk

    def load_design(self, name: SequenceName) -> SobolDesign | LatticeDesign:
        """Load the design, which is stored on first use to survive changes in random streams."""
        path = self.directory / f"{_get_stem(name)}.json"
        if not path.exists():
            self.directory.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps(self._create_design(name).to_dict()).encode())
        return design_from_dict(json.loads(path.read_bytes()))

    def read_values(self, name: SequenceName, task: int, n: int) -> np.ndarray:
        """Return the (n,) steering output at the first `n` points of `task`."""
        return self._read_finished(_get_stem(name), task, n).outputs[:n, self._column]

    def load_test_set(self, task: int, count: int) -> ScoringSet:
        """Return the problem's own test set if it has one, or else the study's test runs."""
        if (test_set := self.simulator.test_set(self.simulator.tasks[task])) is None:
            samples = self._read_finished("test", task, count)
            test_set = samples.x, samples.outputs
        x, outputs = test_set
        return ScoringSet(self.simulator.inputs.to_unit(x[:count]), outputs[:count, self._column])

    @cached_property
    def _column(self) -> int:
        outputs, steering = self.simulator.outputs, self.simulator.steering_output
        return outputs.index(steering) if outputs and steering else 0

    def _open_journal(self, stem: str) -> _SequenceJournal:
        return _SequenceJournal(self.directory / f"{stem}.log", self.simulator)

    def _read_finished(self, stem: str, task: int, n: int) -> TaskSamples:
        if missing := len(self._journal(stem).find_missing_indices(task, n)):
            raise CampaignError(
                f"{self.directory / stem}.log lacks {missing} runs: finish the evaluate stage."
            )
        return self._journal(stem).samples[task]

    def _create_design(self, name: SequenceName) -> SobolDesign | LatticeDesign:
        shape = (len(self.simulator.inputs), len(self.simulator.tasks))
        if recorded := self.simulator.recorded_design():
            return SobolDesign(*shape, shifts=recorded.shifts)
        if name.points is PointSet.NET:
            return SobolDesign(*shape, seed=name.trial)
        return LatticeDesign(*shape, seed=name.trial, tent=name.points is PointSet.TENT_LATTICE)

    def _list_required_points(self, fits: Sequence[PlannedFit]) -> dict[str, dict[int, np.ndarray]]:
        """Return unit-cube points, by journal stem and task."""
        required = {}
        last_task = len(self.simulator.tasks) - 1
        if self.simulator.test_set(self.simulator.tasks[last_task]) is None:
            # Scrambled: a mere shift of the training net would sit at one offset from all of it.
            sobol = qmc.Sobol(len(self.simulator.inputs), seed=_TEST_SEED)
            required["test"] = {last_task: sobol.random(max(fit.test_points for fit in fits))}
        for name, sizes in compute_sequence_lengths(fits).items():
            design = self.load_design(name)
            required[_get_stem(name)] = {
                task: design.points(task, 0, n) for task, n in enumerate(sizes)
            }
        return required

    def _build_requests(self, stem: str, points: Mapping[int, np.ndarray]) -> list[Request]:
        requests = []
        for task, x in points.items():
            if len(indices := self._journal(stem).find_missing_indices(task, len(x))):
                requests.append(Request(task, indices, self.simulator.inputs.from_unit(x[indices])))
        return requests


def _get_stem(name: SequenceName) -> str:
    # The published tables hold one design, which every trial shares.
    return f"{name.points}-{0 if name.problem == 'qgp' else name.trial}"
