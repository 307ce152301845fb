from pathlib import Path

import pytest

from redouble import CampaignError
from redouble.orchestrator.tracking.location import (
    LINK_FILE,
    Location,
    resolve_location,
    strip_credentials,
    write_link,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("http://ada:s3cret@127.0.0.1:1/mlflow", "http://127.0.0.1:1/mlflow"),
        ("postgresql://ada:s3@c/r#et@127.0.0.1/runs", "postgresql://127.0.0.1/runs"),
        ("mysql://127.0.0.1/db?password=s3cret&ssl=1", "mysql://127.0.0.1/db?ssl=1"),
        ("http://127.0.0.1:1?access_token=s3cret", "http://127.0.0.1:1"),
        ("sqlite:////home/ada@lab/mlflow.db", "sqlite:////home/ada@lab/mlflow.db"),
        ("to http://ada:s3cret@127.0.0.1/api failed", "to http://127.0.0.1/api failed"),
    ],
)
def test_credentials_are_stripped(text, expected):
    assert strip_credentials(text) == expected


def test_precedence_is_option_then_environment_then_link(tmp_path, monkeypatch):
    assert resolve_location(tmp_path).database == tmp_path / "campaigns" / "mlflow.db"
    write_link(tmp_path, Location("http://127.0.0.1:1"))
    assert resolve_location(tmp_path).uri == "http://127.0.0.1:1"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:2")
    assert resolve_location(tmp_path).uri == "http://127.0.0.1:2"
    assert resolve_location(tmp_path, "other.db") == resolve_location(
        tmp_path, "sqlite:///other.db"
    )
    assert resolve_location(tmp_path, "other.db").database == tmp_path / "other.db"


def test_linked_store_is_found_after_a_move(tmp_path):
    campaign = tmp_path / "old" / "beam"
    campaign.mkdir(parents=True)
    (tmp_path / "old" / "runs.db").touch()
    write_link(campaign, Location.from_database(Path("old/runs.db")))
    moved = campaign.rename(tmp_path / "beam")
    assert resolve_location(moved).database == tmp_path / "old" / "runs.db"
    moved.rename(campaign)
    (tmp_path / "old").rename(tmp_path / "new")
    assert resolve_location(tmp_path / "new" / "beam").database == tmp_path / "new" / "runs.db"


def test_corrupt_link_falls_back_to_the_default_store(tmp_path):
    (tmp_path / LINK_FILE).write_bytes(b"\xff{")
    assert resolve_location(tmp_path).database == tmp_path / "campaigns" / "mlflow.db"


@pytest.mark.parametrize("uri", ["localhost:5000", "mlruns", "file:///tmp/mlruns"])
def test_unsupported_uri_is_rejected(uri):
    with pytest.raises(CampaignError, match=uri):
        resolve_location(None, uri)
