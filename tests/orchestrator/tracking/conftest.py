import shutil

import pytest

from redouble.orchestrator.tracking.database import prepare_database
from redouble.orchestrator.tracking.location import Location
from redouble.orchestrator.tracking.store import RunStore


@pytest.fixture(autouse=True)
def _isolated_environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME", raising=False)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    directory = tmp_path_factory.mktemp("empty")
    prepare_database(directory / "mlflow.db", directory)
    return directory / "mlflow.db"


@pytest.fixture
def store(empty_database, tmp_path):
    """The default store of the working directory. Copying one is quicker than migrating."""
    (tmp_path / "campaigns" / "mlartifacts").mkdir(parents=True)
    database = shutil.copy(empty_database, tmp_path / "campaigns" / "mlflow.db")
    return RunStore(Location.from_database(database), tmp_path)
