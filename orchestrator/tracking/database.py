"""The embedded store: one SQLite file, with its artifacts in a directory beside it."""

import fcntl
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from glob import escape
from itertools import count
from pathlib import Path
from uuid import uuid4

from alembic.script import ScriptDirectory

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.tracking.library import mlflow
from redouble.orchestrator.tracking.location import Location

_ARTIFACT_DIRECTORY = "mlartifacts"
EXPERIMENT = "redouble"
# The second tag makes the UI open on the table of runs, and not on LLM traces.
EXPERIMENT_TAGS = {"redouble": "true", "mlflow.experimentKind": "custom_model_development"}
_ARTIFACT_COLUMNS = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("experiments", "artifact_location"),
)


def get_artifact_root(database: Path) -> str:
    return database.resolve().with_name(_ARTIFACT_DIRECTORY).as_uri()


def prepare_database(
    database: Path, scratch: Path, notify: Callable[[str], None] = lambda _: None
) -> None:
    """Create the store if it is new, migrate it, or update its artifact paths if it was moved."""
    if not database.exists():
        _create_database(database, scratch)
        return
    if _find_foreign_schema(database):
        with _lock_database(database):
            if schema := _find_foreign_schema(database):
                notify(_replace_schema(database, schema, scratch))
    if database.resolve().with_name(_ARTIFACT_DIRECTORY).is_dir():
        # The database may be read-only, or belong to another user.
        with _connect(database) as connection, suppress(sqlite3.Error), connection:
            _relocate_artifacts(connection, get_artifact_root(database))


def list_backup_campaigns(database: Path) -> list[Path]:
    """Return the campaign directories that the store's backups name, and those beside the store."""
    directories = []
    for backup in database.parent.glob(f"{escape(database.name)}.*.backup"):
        directories += sorted(database.parent.iterdir())
        with suppress(sqlite3.Error), _connect(backup) as connection:
            sources = connection.execute("SELECT value FROM tags WHERE key = 'mlflow.source.name'")
            directories += [Path(source) for (source,) in sources]
    return list(dict.fromkeys(directories))


def _connect(database: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(database, timeout=20))


def _find_foreign_schema(database: Path) -> str | None:
    """Return the store's schema version, or None if it is this MLflow's or the store is empty."""
    with _connect(database) as connection:
        # This raises for a damaged file, which MLflow would retry for minutes.
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        if not {"alembic_version", "runs"} <= tables:
            return None
        (schema,) = connection.execute("SELECT max(version_num) FROM alembic_version").fetchone()
    migrations = ScriptDirectory(Path(mlflow.__file__).parent / "store" / "db_migrations")
    return None if schema in migrations.get_heads() else str(schema)


@contextmanager
def _lock_database(database: Path) -> Iterator[None]:
    with database.with_name(f".{database.name}.lock").open("a") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _replace_schema(database: Path, schema: str, scratch: Path) -> str:
    """Back up the store, replace it in one transaction, and return a message for the user."""
    replacement = _migrate_copy(database, scratch)
    outcome = "It has been migrated"
    if replacement is None:
        if _has_foreign_runs(database):
            raise CampaignError(
                f"MLflow {mlflow.__version__} cannot migrate that store (schema {schema:.32}), "
                "and it holds runs that Redouble cannot rebuild, so name another store"
            )
        replacement = _build_empty_store(database, scratch)
        outcome = "It could not be migrated, so `redouble ui` fills a new one from the journals"
    names = (database.with_name(f"{database.name}.{number}.backup") for number in count(1))
    backup = next(name for name in names if not name.exists())
    temporary = backup.with_name(f".{backup.name}.part")
    temporary.unlink(missing_ok=True)
    _copy_database(database, temporary)
    temporary.rename(backup)
    _copy_database(replacement, database)
    return f"Another version of MLflow wrote {database}. {outcome}. The old store is {backup.name}."


def _migrate_copy(database: Path, scratch: Path) -> Path | None:
    """Return a copy in this MLflow's schema, or None if the schema is newer or migration fails."""
    from mlflow.db import commands

    copy = scratch / f"{uuid4().hex}.db"
    _copy_database(database, copy)
    logging.getLogger("alembic").setLevel(logging.WARNING)
    try:
        commands.main(["upgrade", Location.from_database(copy).uri], standalone_mode=False)
    except Exception:  # a migration may raise anything
        return None
    return copy


def _has_foreign_runs(database: Path) -> bool:
    tagged = "SELECT run_uuid FROM tags WHERE key LIKE 'mlflow.redouble.%'"
    with _connect(database) as connection:
        untagged = connection.execute(f"SELECT 1 FROM runs WHERE run_uuid NOT IN ({tagged})")
        return untagged.fetchone() is not None


def _copy_database(source: Path, target: Path) -> None:
    """Copy through SQLite, which is safe while other processes have either file open."""
    with _connect(source) as old, _connect(target) as new:
        old.backup(new)


def _build_empty_store(database: Path, scratch: Path) -> Path:
    empty_store = scratch / f"{uuid4().hex}.db"
    client = mlflow.MlflowClient(Location.from_database(empty_store).uri)
    client.create_experiment(EXPERIMENT, get_artifact_root(database), EXPERIMENT_TAGS)
    return empty_store


def _create_database(database: Path, scratch: Path) -> None:
    # A race or a kill corrupts MLflow's migrations, so the complete store is published atomically.
    database.parent.mkdir(parents=True, exist_ok=True)
    empty_store = _build_empty_store(database, scratch)
    temporary = database.with_name(f".{empty_store.name}.part")
    try:
        shutil.copyfile(empty_store, temporary)
        try:
            os.link(temporary, database)
        except OSError:  # another campaign was first, or the file system has no links
            if not database.exists():
                temporary.rename(database)
    finally:
        temporary.unlink(missing_ok=True)


def _relocate_artifacts(connection: sqlite3.Connection, root: str) -> None:
    """MLflow stores absolute paths, which break when campaigns/ is copied off a cluster."""
    moved = connection.execute(
        "SELECT experiment_id, artifact_location FROM experiments JOIN experiment_tags "
        "USING (experiment_id) WHERE key = 'redouble' AND artifact_location != ? "
        "AND artifact_location LIKE 'file:%'",
        [root],
    ).fetchall()
    for experiment, old_root in moved:
        for table, column in _ARTIFACT_COLUMNS:
            connection.execute(
                f"UPDATE {table} SET {column} = replace({column}, ?, ?) WHERE experiment_id = ?",
                [old_root, root, experiment],
            )
