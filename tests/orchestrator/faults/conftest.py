import pytest

from support.workspace import Workspace


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    return Workspace(tmp_path_factory.mktemp("undisturbed")).open_campaign().run()


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))  # where results are rescued to
    return Workspace(tmp_path / "Größe (copy 2)")
