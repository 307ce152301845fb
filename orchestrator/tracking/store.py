"""An open MLflow store. It uses its own client, and never MLflow's active run."""

import os
import posixpath
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from redouble.orchestrator.tracking.database import (
    EXPERIMENT,
    EXPERIMENT_TAGS,
    get_artifact_root,
    prepare_database,
)
from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import DEFAULT_DATABASE, Location

DESCRIPTION_TAG = "mlflow.note.content"
PARENT_TAG = "mlflow.parentRunId"
SOURCE_TAG = "mlflow.source.name"
_MAX_PARAM_LENGTH, _MAX_TAG_LENGTH = 6000, 8000  # MLflow's limits


def make_hidden_tag(name: str) -> str:
    """Return the key of an internal tag. The UI hides keys that start with "mlflow."."""
    return f"mlflow.redouble.{name}"


def to_milliseconds(time: datetime) -> int:
    return round(time.timestamp() * 1000)


class MetricPoint(NamedTuple):
    """One value of a metric. MLflow drops a repeat only if all four fields are the same."""

    key: str
    value: float
    timestamp: int
    step: int


class RunStore:
    """The experiment that Redouble logs to. `scratch` is a directory for temporary files.

    `notify` receives messages for the user, such as that the store was migrated.
    """

    def __init__(
        self, location: Location, scratch: Path, notify: Callable[[str], None] = lambda _: None
    ) -> None:
        self.location = location
        if location.database is not None:
            prepare_database(location.database, scratch, notify)
        self.client = mlflow.MlflowClient(location.uri)
        self.experiment_id = self._open_experiment()

    def find_runs(self, tags: Mapping[str, str], *, status: str | None = None) -> list[Any]:
        """Return the runs with `tags`, oldest first. The values must contain no quotes."""
        clauses = [f"tags.`{key}` = '{value}'" for key, value in tags.items()]
        clauses += [f"attributes.status = '{status}'"] if status else []
        return self.client.search_runs(
            [self.experiment_id], " AND ".join(clauses), order_by=["attributes.start_time ASC"]
        )

    def has_run(self, run_id: str) -> bool:
        """Whether the store holds the run, even as a deleted one."""
        try:
            return self.client.get_run(run_id) is not None
        except mlflow.MlflowException:
            return False

    def log(
        self,
        run: Any,
        *,
        points: Iterable[MetricPoint] = (),
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> None:
        """Log to `run`, skipping the params and tags that it already has. Tags are logged last."""
        entities, run_id = mlflow.entities, run.info.run_id
        metrics = [entities.Metric(*point) for point in points]
        new_params = [
            entities.Param(key, value[:_MAX_PARAM_LENGTH])
            for key, value in (params or {}).items()
            if key not in run.data.params
        ]
        new_tags = [
            entities.RunTag(key, value[:_MAX_TAG_LENGTH])
            for key, value in (tags or {}).items()
            if run.data.tags.get(key) != value[:_MAX_TAG_LENGTH]
        ]
        if metrics or new_params:
            self.client.log_batch(run_id, metrics=metrics, params=new_params, synchronous=True)
        if new_tags:
            self.client.log_batch(run_id, tags=new_tags, synchronous=True)

    def delete_artifacts(self, run: Any, paths: set[str]) -> None:
        """Delete those of `paths` that the run has."""
        repositories = mlflow.store.artifact.artifact_repository_registry
        repository = repositories.get_artifact_repository(run.info.artifact_uri, self.location.uri)
        for directory in {posixpath.dirname(path) for path in paths}:
            existing = {artifact.path for artifact in repository.list_artifacts(directory)}
            for path in paths & existing:
                repository.delete_artifacts(path)

    def _open_experiment(self) -> str:
        name = base_name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or EXPERIMENT
        suffixes = count(2)
        while (experiment := self._get_or_create_experiment(name)).lifecycle_stage != "active":
            name = f"{base_name}-{next(suffixes)}"  # a deleted experiment keeps its name
        return experiment.experiment_id

    def _get_or_create_experiment(self, name: str) -> Any:
        if experiment := self.client.get_experiment_by_name(name):
            return experiment
        is_direct = self.location.database or self.location.uri.startswith(
            ("postgresql", "mysql", "mssql")
        )
        root = get_artifact_root(self.location.database or DEFAULT_DATABASE) if is_direct else None
        try:
            return self.client.get_experiment(
                self.client.create_experiment(name, root, EXPERIMENT_TAGS)
            )
        except mlflow.MlflowException:
            if experiment := self.client.get_experiment_by_name(name):  # another campaign was first
                return experiment
            raise
