"""Runs a chunk of points, in an actor or in the driver."""

import sys
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from redouble.orchestrator.dispatch.resources import count_oom_kills
from redouble.orchestrator.runs import FloatArray, IndexArray
from redouble.simulators.base import RunContext, Simulator, default_to_fork
from redouble.simulators.errors import EvaluationError, Unavailable
from redouble.simulators.executable.secrets import find_secrets, redact_text
from redouble.simulators.introspection.fingerprint import find_dependencies
from redouble.simulators.introspection.random_streams import RandomStreams, hash_global_states

# A chunk ends after the first evaluation that is slow, or that ends past the time slice, so an
# expensive result never waits for the rest of its chunk.
SLOW_SECONDS = 0.005
SLICE_SECONDS = 0.05
OOM_MESSAGE = "It probably ran out of memory: the kernel killed a process for that during the run."
_MAX_CAUSE_LENGTH = 4000
_OWN_PATHS = [str(Path(__file__).parents[2] / name) for name in ("simulators", "orchestrator")]
_LIBRARY_PATHS = (f"{sys.prefix}/lib", f"{sys.base_prefix}/lib", "<frozen", *_OWN_PATHS)


class Chunk(NamedTuple):
    """Points of one task, for one call to one worker."""

    task: int
    indices: IndexArray  # (m,)
    x: FloatArray  # (m, d)
    slot: int = 0


class Outcome(NamedTuple):
    """The result of one attempt at each of k consecutive points of a chunk."""

    outputs: FloatArray  # (k, outputs), or (k, 0) with an error
    seconds: FloatArray  # (k,)
    error: str | None = None
    unavailable: bool = False  # the error is not the points' fault
    gaps: Sequence[str] = ()  # empty, or for each point why some of its outputs are NaN

    def select_points(self, mask: np.ndarray) -> Outcome:
        """Return a copy with the points for which the (k,) boolean `mask` is true."""
        gaps = list(compress(self.gaps, mask))
        return self._replace(outputs=self.outputs[mask], seconds=self.seconds[mask], gaps=gaps)


def create_failure(cause: str, seconds: float, n: int = 1, *, unavailable: bool = False) -> Outcome:
    return Outcome(np.empty((n, 0)), np.full(n, seconds / n), cause, unavailable)


def count_points(outcomes: Iterable[Outcome]) -> int:
    return sum(len(outcome.seconds) for outcome in outcomes)


def skip_points(n: int, outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Return `outcomes` without their first `n` points."""
    remaining = []
    for outcome in outcomes:
        if n < len(outcome.seconds):
            outputs, seconds, error, unavailable, gaps = outcome
            remaining.append(Outcome(outputs[n:], seconds[n:], error, unavailable, gaps[n:]))
        n = max(n - len(outcome.seconds), 0)
    return remaining


def merge_outcomes(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Concatenate adjacent outcomes of one kind, which are then sent and journalled much faster."""

    def get_kind(outcome: Outcome) -> tuple[int, str | None, bool, bool]:
        return outcome.outputs.shape[1], outcome.error, outcome.unavailable, bool(outcome.gaps)

    merged = []
    for (_, error, unavailable, _), group in groupby(outcomes, get_kind):
        outputs, seconds, _, _, gaps = zip(*group, strict=True)
        arrays = np.concatenate(outputs), np.concatenate(seconds)
        merged.append(Outcome(*arrays, error, unavailable, list(chain.from_iterable(gaps))))
    return merged


@dataclass(frozen=True)
class Evaluator:
    """A simulator, with the campaign settings that its runs need."""

    simulator: Simulator
    seed: int
    directory: Path
    failure_values: tuple[float, ...]
    random_digests: tuple[bytes, ...] = field(default_factory=hash_global_states)

    @default_to_fork()
    def run(
        self, chunk: Chunk, started: float, on_outcome: Callable[[Outcome], bool] = lambda _: True
    ) -> list[Outcome]:
        """Evaluate the first points of `chunk`: at least one, and all of them if they are fast.

        `started` is on the monotonic clock. `on_outcome` is called with each outcome immediately,
        and ends the chunk by returning False.
        """
        with self._random_streams.isolate():
            return self._run_points(chunk, started, on_outcome)

    @cached_property
    def _random_streams(self) -> RandomStreams:
        """Computed in each process, since a worker has its own copies of the generators."""
        dependencies = find_dependencies(self.simulator, is_hashed=False)
        return RandomStreams(dependencies.random_generators, self.random_digests)

    @cached_property
    def _secrets(self) -> dict[str, str]:
        return find_secrets(self.simulator.program_environment)

    def _run_points(
        self, chunk: Chunk, started: float, on_outcome: Callable[[Outcome], bool]
    ) -> list[Outcome]:
        outcomes = []
        offset, total, oom_kills = 0, len(chunk.indices), count_oom_kills()
        step = total if self.simulator.vectorised else 1
        while offset < total:
            step = min(step, total - offset)
            outcome = self._run_attempt(chunk, slice(offset, offset + step))
            if outcome.error is not None and not outcome.unavailable and step > 1:
                step //= 2  # bisect to find the point that fails a vectorised call
                continue
            if outcome.error is not None and count_oom_kills() > oom_kills:
                outcome = outcome._replace(error=f"{outcome.error} {OOM_MESSAGE}")
            outcomes.append(outcome)
            offset += step
            if not on_outcome(outcome) or outcome.unavailable or outcome.seconds[0] > SLOW_SECONDS:
                break
            if time.monotonic() > started + SLICE_SECONDS:
                break
            if self.simulator.vectorised:
                step *= 2
        return merge_outcomes(outcomes)

    def _run_attempt(self, chunk: Chunk, rows: slice) -> Outcome:
        x = chunk.x[rows].copy()  # the simulator may write to it
        context = RunContext(
            chunk.indices[rows], self.seed, self.directory, chunk.slot, self.failure_values
        )
        self._random_streams.start_run(self.seed, int(chunk.task), int(context.indices[0]))
        started = time.perf_counter()
        try:
            result = self.simulator.run(x, self.simulator.tasks[chunk.task], context)
            seconds = time.perf_counter() - started
            y = self.simulator.output_row_reader.read_rows(
                result, len(x)
            )  # a subclass may define `run`
            durations = np.array([seconds]) if len(x) == 1 else np.full(len(x), seconds / len(x))
            if not context.missing:
                return Outcome(y, durations)
            gaps = [context.missing.get(index, "") for index in context.indices.tolist()]
            gaps = [gap and _sanitise_cause(gap, self._secrets) for gap in gaps]
            return Outcome(y, durations, gaps=gaps)
        except (Exception, SystemExit) as error:
            cause, seconds = describe_error(error, self._secrets), time.perf_counter() - started
            unavailable = isinstance(error, Unavailable)
            return create_failure(cause, seconds, len(x), unavailable=unavailable)


def describe_error(error: BaseException, secrets: Mapping[str, str] | None = None) -> str:
    """Return `error` as a cause to record, with the line of the user's code that raised it."""
    if isinstance(error, EvaluationError) and str(error):
        cause = str(error)
    else:
        cause = "".join(traceback.format_exception_only(error)).strip()
        locations = [
            f" (line {line} of {frame.f_code.co_filename})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if not frame.f_code.co_filename.startswith(_LIBRARY_PATHS)
        ]
        cause += locations[-1] if locations else ""
    return _sanitise_cause(cause, find_secrets({}) if secrets is None else secrets)


def _sanitise_cause(cause: str, secrets: Mapping[str, str]) -> str:
    cause = redact_text(cause, secrets)
    if len(cause) > _MAX_CAUSE_LENGTH:
        cause = f"{cause[: _MAX_CAUSE_LENGTH // 2]} ... {cause[-_MAX_CAUSE_LENGTH // 2 :]}"
    return cause.encode(errors="backslashreplace").decode()  # JSON cannot hold lone surrogates
