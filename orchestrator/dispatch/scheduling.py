"""The order in which points are dispatched, the size of each chunk, and retries."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from redouble.orchestrator.dispatch.evaluator import (
    SLICE_SECONDS,
    SLOW_SECONDS,
    Chunk,
    Outcome,
    count_points,
    create_failure,
)
from redouble.orchestrator.runs import Evaluations, FloatArray, IndexArray, Request
from redouble.orchestrator.settings import Execution
from redouble.simulators.errors import NO_RETRY

_MAX_CHUNK_SIZE = 8192
_INITIAL_VECTORISED_SIZE = 64
# A vectorised call may last this many times the shortest seen, to spread its fixed cost.
_AMORTISATION = 4
_HISTORY_LENGTH = 1024
_MIN_HISTORY = 16
_TAIL_PER_WORKER = 4
_MAX_VALUES_SHOWN = 8  # in the cause of a run with unusable outputs
# Each crash costs a new process, so a call that crashed is split finely, not in halves.
_CRASH_SPLIT_COUNT = 256


class ChunkSizer:
    """Estimates one task's run time, and sizes its chunks to amortise the overhead of a call."""

    def __init__(self, *, vectorised: bool, timeout: float | None) -> None:
        self.seconds_per_point: float | None = None
        self._vectorised = vectorised
        self._max_call_seconds = (timeout or math.inf) / 2
        self._min_call_seconds = math.inf

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        seconds = sum(float(outcome.seconds.sum()) for outcome in outcomes)
        latest = seconds / count_points(outcomes)
        if not self._vectorised:
            # Rise at once and decay slowly, since points wait behind a slow one in their chunk.
            self.seconds_per_point = max(latest, (self.seconds_per_point or 0) / 2)
        elif all(outcome.error is None for outcome in outcomes):
            self.seconds_per_point = latest
            self._min_call_seconds = min(self._min_call_seconds, seconds)

    @property
    def chunk_size(self) -> int:
        if self.seconds_per_point is None:
            return _INITIAL_VECTORISED_SIZE if self._vectorised else 1
        duration = SLICE_SECONDS / 2
        if self._vectorised and math.isfinite(self._min_call_seconds):
            duration = max(duration, _AMORTISATION * self._min_call_seconds)
        elif not self._vectorised and self.seconds_per_point > SLOW_SECONDS:
            return 1
        size = min(duration, self._max_call_seconds) / max(self.seconds_per_point, 1e-9)
        return max(1, min(int(size), _MAX_CHUNK_SIZE))


class RunOrder:
    """Learns how one task's run time depends on its inputs, to end a batch on short runs."""

    def __init__(self) -> None:
        self._runs: deque[tuple[FloatArray, float]] = deque(maxlen=_HISTORY_LENGTH)
        self._has_failures = False

    def observe(self, block: Evaluations) -> None:
        self._has_failures |= bool(block.errors)
        slow = block.seconds > SLOW_SECONDS
        self._runs.extend(zip(block.x[slow], block.seconds[slow], strict=True))

    def order_rows(self, x: FloatArray, worker_count: int) -> IndexArray:
        """Return the rows of `x` (m, d) in sequence order, but with the fastest moved to the end.

        Most stay in order, and all do once a run has failed, so that the finished part of a batch
        is an unbiased sample for the ETA and the failure rate.
        """
        rows = np.arange(len(x))
        tail = min(_TAIL_PER_WORKER * worker_count, len(x) // 2)
        if self._has_failures or len(self._runs) < _MIN_HISTORY or worker_count < 2 or not tail:
            return rows
        fastest = np.argsort(self._predict_log_seconds(x))[:tail]
        return np.concatenate([np.delete(rows, fastest), fastest[::-1]])

    def _predict_log_seconds(self, x: FloatArray) -> FloatArray:
        """Predict by ridge regression on each input's rank and its square, up to a constant."""
        train_x, seconds = map(np.array, zip(*self._runs, strict=True))

        def compute_features(points: FloatArray) -> FloatArray:
            columns = zip(np.sort(train_x, axis=0).T, points.T, strict=True)
            ranks = np.column_stack([np.searchsorted(*pair) for pair in columns])
            centred = 2 * ranks / len(train_x) - 1
            return np.hstack([centred, centred**2 - 1 / 3])

        basis, target = compute_features(train_x), np.log(seconds)
        gram = basis.T @ basis + np.eye(basis.shape[1])
        return compute_features(x) @ np.linalg.solve(gram, basis.T @ (target - target.mean()))


class Backlog:
    """The queue of a request's rows. It turns attempts at them into final `Evaluations`."""

    def __init__(
        self, request: Request, order: IndexArray, execution: Execution, sizer: ChunkSizer
    ) -> None:
        n = len(request.indices)
        self.task = request.task
        self.sizer = sizer
        self.waiting_count = 0
        self.unfinished_count = n  # waiting or in flight
        self._is_final = np.zeros(n, dtype=bool)
        self._request = request
        self._execution = execution
        self._queue: deque[tuple[IndexArray, int]] = deque()  # rows, and their max chunk size
        self._attempts = np.zeros(n, dtype=np.int64)
        self._seconds = np.zeros(n)
        self.requeue(order)

    def __len__(self) -> int:
        return len(self._is_final)

    def get_unfinished_indices(self) -> IndexArray:
        return self._request.indices[~self._is_final]

    def remove_indices(self, indices: Sequence[int]) -> dict[int, IndexArray]:
        """Dequeue `indices`, before any `take_rows`, and return the (1,) row of each one found."""
        rows = np.flatnonzero(np.isin(self._request.indices, indices))
        if len(rows):
            order, _ = self._queue.pop()
            self.waiting_count = 0
            self.requeue(order[~np.isin(order, rows)])
        return {int(self._request.indices[row]): np.array([row]) for row in rows}

    def take_rows(self, worker_count: int) -> IndexArray:
        """Dequeue the rows of the next chunk, at most 1 / `worker_count` of the request."""
        rows, max_size = self._queue.popleft()
        size = min(self.sizer.chunk_size, max_size, math.ceil(len(self) / worker_count))
        if size < len(rows):
            self._queue.appendleft((rows[size:], max_size))
        self.waiting_count -= len(rows[:size])
        return rows[:size]

    def build_chunk(self, rows: IndexArray, slot: int = 0) -> Chunk:
        return Chunk(self.task, self._request.indices[rows], self._request.x[rows], slot)

    def requeue(self, rows: IndexArray, *, max_size: int | None = None) -> None:
        """Return `rows` to the front of the queue, without counting an attempt."""
        if len(rows):
            self._queue.appendleft((rows, max_size or len(rows)))
            self.waiting_count += len(rows)

    def record_outcomes(self, rows: IndexArray, outcomes: Sequence[Outcome]) -> list[Evaluations]:
        """Record `outcomes` for the first of `rows`. Requeue the other rows, and those to retry."""
        final, retry_rows = [], []
        for outcome in outcomes:
            outcome_rows, rows = rows[: len(outcome.seconds)], rows[len(outcome.seconds) :]
            if outcome.unavailable:
                retry_rows.append(outcome_rows)
                continue
            self._attempts[outcome_rows] += 1
            self._seconds[outcome_rows] += outcome.seconds
            failed = self._has_failed(outcome)
            retry = failed & (self._attempts[outcome_rows] <= self._execution.retries)
            retry &= NO_RETRY not in (outcome.error or "")
            retry_rows.append(outcome_rows[retry])
            if not retry.all():
                final.append(self._finalise(outcome_rows[~retry], outcome.select_points(~retry)))
        self.requeue(np.concatenate([*retry_rows, rows]))
        return final

    def list_successes(self, rows: IndexArray, outcomes: Sequence[Outcome]) -> list[Evaluations]:
        """Return the successful runs as `record_outcomes` would, without recording anything."""
        blocks = []
        for outcome in outcomes:
            outcome_rows, rows = np.split(rows, [len(outcome.seconds)])
            if (succeeded := ~self._has_failed(outcome)).any():
                seconds = (self._seconds[outcome_rows] + outcome.seconds)[succeeded]
                successes = outcome.select_points(succeeded)
                blocks.append(self._build_block(outcome_rows[succeeded], successes, seconds))
        return blocks

    def record_crash(
        self, rows: IndexArray, cause: str, seconds: float, is_certain: bool
    ) -> list[Evaluations]:
        """Record that a worker died during `rows`; `is_certain` if one of them was the cause."""
        if len(rows) > 1:
            self.requeue(rows, max_size=math.ceil(len(rows) / _CRASH_SPLIT_COUNT))
            return []
        self._attempts[rows] += 1
        self._seconds[rows] += seconds
        # Another process may have killed the worker, so one such death never fails a point.
        if self._attempts[rows[0]] <= max(self._execution.retries, 0 if is_certain else 1):
            self.requeue(rows)
            return []
        return [self._finalise(rows, create_failure(cause, seconds))]

    def _is_unusable(self, outputs: FloatArray) -> np.ndarray:
        unusable = ~np.isfinite(outputs)
        for value in self._execution.failure_values:
            unusable |= outputs == value
        return unusable

    def _has_failed(self, outcome: Outcome) -> np.ndarray:
        """Return a mask of points with no required output or, if none is named, any one missing."""
        if outcome.error is not None:
            return np.ones(len(outcome.seconds), dtype=bool)
        unusable, required = self._is_unusable(outcome.outputs), self._request.required
        if required is None:
            return np.any(unusable, axis=1)
        present = [column for column in required if column < unusable.shape[1]]
        return np.all(unusable[:, present or slice(None)], axis=1)

    def _finalise(self, rows: IndexArray, outcome: Outcome) -> Evaluations:
        self._is_final[rows] = True
        self.unfinished_count -= len(rows)
        return self._build_block(rows, outcome, self._seconds[rows])

    def _build_block(self, rows: IndexArray, outcome: Outcome, seconds: FloatArray) -> Evaluations:
        """Build a block. A failed run keeps its usable outputs, which may have cost hours."""
        indices, outputs = self._request.indices[rows], outcome.outputs
        unusable, failed = self._is_unusable(outputs), self._has_failed(outcome)
        errors: dict[int, str] = {}
        missing: dict[int, str] = {}
        for row in np.flatnonzero(failed | unusable.any(axis=1)).tolist():
            gap = outcome.gaps[row] if outcome.gaps else None
            cause = outcome.error or gap or self._describe_values(outputs[row])
            (errors if failed[row] else missing)[int(indices[row])] = cause
        outputs[unusable] = np.nan
        x = self._request.x[rows]
        return Evaluations(self.task, indices, x, outputs, seconds, errors, missing)

    def _describe_values(self, values: FloatArray) -> str:
        if np.isnan(values).any():
            label = "NaN"
        elif np.isinf(values).any():
            label = "infinity"
        else:
            declared = next(value for value in self._execution.failure_values if value in values)
            label = f"the failure value {declared:g}"
        if len(values) > _MAX_VALUES_SHOWN:
            count = self._is_unusable(values).sum()
            return f"returned {label} in {count:,} of {len(values):,} outputs"
        return f"returned {label}" + (f" in {values.tolist()}" if len(values) > 1 else "")
