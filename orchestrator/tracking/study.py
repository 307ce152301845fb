"""A study in MLflow: one parent run across resumes, with a child run for each case."""

import hashlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import orjson
import pandas as pd

from redouble.orchestrator.data.tables.writing import encode_csv
from redouble.orchestrator.tracking.content import sanitise_name
from redouble.orchestrator.tracking.location import describe_cause, resolve_location, write_link
from redouble.orchestrator.tracking.store import (
    DESCRIPTION_TAG,
    PARENT_TAG,
    MetricPoint,
    RunStore,
    make_hidden_tag,
)

_STUDY_TAG = make_hidden_tag("study")
_CASE_TAG = make_hidden_tag("case")
_CONTENT_TAG = make_hidden_tag("content")


class StudyRun:
    """A context manager. The same `directory` continues the same parent run.

    The store's first error is reported through `notify` and disables logging, so the caller must
    keep its own results, and log them all again when it resumes.
    """

    def __init__(
        self,
        name: str,
        directory: Path,
        tracking: bool | str = True,
        *,
        description: str = "",
        notify: Callable[[str], None],
    ) -> None:
        self._name = name
        self._directory = Path(os.path.abspath(directory))
        self._description = description
        self._notify = notify
        uri = tracking if isinstance(tracking, str) else None
        self._location = resolve_location(directory, uri)
        self._is_logging = bool(tracking)

    def __enter__(self) -> Self:
        self._set_status("RUNNING")
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        has_failed = isinstance(error, Exception)
        self._set_status("FINISHED" if error is None else "FAILED" if has_failed else "KILLED")

    def log_case(
        self,
        name: str,
        *,
        params: Mapping[str, object],
        metrics: Mapping[str, Sequence[float]],
        steps: Sequence[int] | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:
        """Log a finished child run. It replaces a run called `name` unless the content is equal.

        Each metric has a value per step, and steps count from 0 by default. NaN is left out.
        """
        if not self._is_logging:
            return
        now = round(time.time() * 1000)
        points = [
            MetricPoint("/".join(map(sanitise_name, key.split("/"))), float(value), now, int(step))
            for key, values in metrics.items()
            for step, value in zip(
                range(len(values)) if steps is None else steps, values, strict=True
            )
            if math.isfinite(value)
        ]
        texts = {sanitise_name(key): str(value) for key, value in params.items()}
        csv = b"" if table is None else encode_csv(table)
        rows = [(point.key, point.value, point.step) for point in points]
        content = _compute_digest(orjson.dumps([texts, rows]) + csv)
        with self._disable_on_error():
            client = self._store.client
            keys = {PARENT_TAG: self._parent.info.run_id, _CASE_TAG: _compute_digest(name.encode())}
            for run in self._store.find_runs(keys):
                if run.data.tags.get(_CONTENT_TAG) == content:
                    return
                client.delete_run(run.info.run_id)
            run = client.create_run(self._store.experiment_id, now, keys, name)
            if csv:
                client.log_text(run.info.run_id, csv.decode(), "table.csv")
            client.set_terminated(run.info.run_id)
            self._store.log(run, points=points, params=texts, tags={_CONTENT_TAG: content})

    def log_summary(
        self, params: Mapping[str, object], metrics: Mapping[tuple[str, ...], float]
    ) -> None:
        """Log to the parent run. `params` become tags, since MLflow cannot overwrite a param."""
        if self._is_logging:
            now = round(time.time() * 1000)
            points = [
                MetricPoint("/".join(map(sanitise_name, key)), float(value), now, 0)
                for key, value in metrics.items()
                if math.isfinite(value)
            ]
            with self._disable_on_error():
                tags = {sanitise_name(key): str(value)[:500] for key, value in params.items()}
                self._store.log(self._parent, points=points, tags=tags)

    def log_files(self, paths: Sequence[Path]) -> None:
        """Log `paths` as artifacts of the parent run, replacing those with the same names."""
        if self._is_logging:
            with self._disable_on_error():
                for path in paths:
                    self._store.client.log_artifact(self._parent.info.run_id, str(path))

    @cached_property
    def _store(self) -> RunStore:
        with TemporaryDirectory(prefix="redouble-") as scratch:
            return RunStore(self._location, Path(scratch), self._notify)

    @cached_property
    def _parent(self) -> Any:
        store = self._store
        keys = {_STUDY_TAG: _compute_digest(os.fsencode(self._directory.resolve()))}
        run = next(iter(store.find_runs(keys)), None) or store.client.create_run(
            store.experiment_id, tags=keys, run_name=self._name
        )
        store.log(run, tags={DESCRIPTION_TAG: self._description})
        self._directory.mkdir(parents=True, exist_ok=True)
        write_link(self._directory, self._location, store.experiment_id, run.info.run_id)
        return run

    def _set_status(self, status: str) -> None:
        if self._is_logging:
            with self._disable_on_error():
                client, run_id = self._store.client, self._parent.info.run_id
                if status == "RUNNING":
                    client.update_run(run_id, status)
                else:
                    client.set_terminated(run_id, status)

    @contextmanager
    def _disable_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._is_logging = False
            self._notify(
                f"Cannot log to MLflow at {self._location} ({describe_cause(error)}). "
                "The work goes on; run it again to fill MLflow in."
            )


def _compute_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
