"""Resolves a campaign's MLflow store, and formats its URI and errors without credentials."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self
from urllib.parse import unquote

from pydantic import BaseModel, ValidationError

from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.storage.files import write_atomically

DEFAULT_DATABASE = Path("campaigns", "mlflow.db")
LINK_FILE = "mlflow.json"
URI_VARIABLE = "MLFLOW_TRACKING_URI"

_SQLITE = "sqlite:///"
_USER_INFO = re.compile(r"(?<=://)[^/\s]\S*@")
_SECRET_FIELD = re.compile(r"(?i)(?<=[?&])[\w-]*(pass|pwd|token|secret|key)[\w-]*=[^&\s]*&?")
_MAX_CAUSE_LENGTH = 240


def strip_credentials(text: str) -> str:
    """Return `text` without the user, password and secret query fields of its URIs."""
    return _SECRET_FIELD.sub("", _USER_INFO.sub("", text)).rstrip("?&")


@dataclass(frozen=True, repr=False)
class Location:
    """A store's URI. `str` leaves its credentials out."""

    uri: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse a URI, or the path of a SQLite file."""
        if text.startswith(_SQLITE):
            return cls.from_database(Path(unquote(text.removeprefix(_SQLITE).partition("?")[0])))
        if "://" not in text and Path(text).suffix in (".db", ".sqlite", ".sqlite3"):
            return cls.from_database(Path(text))
        return cls(text)

    @classmethod
    def from_database(cls, path: Path) -> Self:
        absolute = os.path.abspath(os.path.expanduser(path))
        return cls(_SQLITE + absolute.replace("%", "%25").replace("?", "%3F"))

    @property
    def database(self) -> Path | None:
        """The file of an embedded store; None for one that is reached over the network."""
        is_embedded = self.uri.startswith(_SQLITE)
        return Path(unquote(self.uri.removeprefix(_SQLITE))) if is_embedded else None

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    def __str__(self) -> str:
        return strip_credentials(self.uri)


class Link(BaseModel):
    """The content of mlflow.json."""

    format_version: Literal[1] = 1
    uri: str
    relative_database: str | None = None  # finds a store that moved with the campaign
    experiment_id: str | None = None
    run_id: str | None = None


def read_link(directory: Path) -> Link | None:
    """Return None if the file is missing or corrupt: the campaign's id also identifies the run."""
    try:
        return Link.model_validate_json((directory / LINK_FILE).read_bytes())
    except OSError, ValidationError:
        return None


def write_link(
    directory: Path, location: Location, experiment_id: str | None = None, run_id: str | None = None
) -> None:
    database = location.database
    link = Link(
        uri=str(location),
        relative_database=os.path.relpath(database, directory) if database else None,
        experiment_id=experiment_id,
        run_id=run_id,
    )
    if link != read_link(directory):
        with suppress(OSError):  # a colleague's campaign may be read-only
            write_atomically(directory / LINK_FILE, link.model_dump_json(indent=2).encode())


def resolve_location(directory: Path | None, uri: str | None = None) -> Location:
    """Return the store at `uri`, else the environment's, else the campaign's, else the default."""
    if uri:
        location = Location.parse(uri)
        if uri.startswith("file:") or not ("://" in location.uri or uri == "databricks"):
            raise CampaignError(
                f"{str(location)!r} is not a tracking URI that MLflow can use. Give a server such "
                "as http://localhost:5000, or a database such as sqlite:///campaigns/mlflow.db."
            )
        return location
    if from_environment := os.environ.get(URI_VARIABLE):
        return Location.parse(from_environment)
    return (directory and read_location(directory)) or Location.from_database(DEFAULT_DATABASE)


def read_location(directory: Path) -> Location | None:
    """Return the store that a campaign last logged to, or None if its file does not exist."""
    if (link := read_link(directory)) is None:
        return None
    location = Location.parse(link.uri)
    if location.database is None:
        return location
    candidates = (directory / (link.relative_database or ""), location.database)
    database = next((path for path in candidates if path.is_file()), None)
    return Location.from_database(database) if database else None


def build_page_url(server: str, experiment_id: str | None = None, run_id: str | None = None) -> str:
    """Return the URL of a run's page, or of an experiment's table of runs."""
    if experiment_id is None:
        return server
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs/{run_id or ''}".rstrip("/")


def describe_cause(error: BaseException) -> str:
    """Return a one-line cause, preferring a system error at the root of the exception chain."""
    reason = str(error) or type(error).__name__
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, CampaignError):
        if isinstance(cause, TimeoutError):
            reason = "timed out"
        elif isinstance(cause, OSError) and isinstance(cause.strerror, str):
            reason = cause.strerror
        elif isinstance(cause, ConnectionError):
            reason = str(cause)
        cause = cause.__cause__ or cause.__context__
    return strip_credentials(reason.strip().partition("\n")[0])[:_MAX_CAUSE_LENGTH].rstrip(".")


@contextmanager
def translate_errors(location: Location) -> Iterator[None]:
    """Convert any exception to CampaignError, since MLflow propagates those of many libraries."""
    try:
        yield
    except CampaignError:
        raise
    except Exception as error:
        raise CampaignError(f"Cannot use MLflow at {location}: {describe_cause(error)}.") from None
