"""Sends one request to one UM-Bridge server. The `umbridge` package's client has no timeouts.

Each request uses a new urllib3 connection, without a pool. So there are no retries, redirects or
proxies, and a failure to connect is distinct from a failure after the request was sent.
"""

import json
import re
import socket
import threading
from concurrent.futures import Future, wait
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any, Self
from urllib.parse import quote, urlsplit

from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import HTTPError

from redouble.simulators.errors import EvaluationError, SetupError

_CONNECT_TIMEOUT_SECONDS = 10
_MAX_REPLY_BYTES = 64 * 2**20
_BUSY_STATUSES = (429, 502, 503)
# Python servers write nan and inf, which is not JSON.
_NOT_FINITE = re.compile(r"(?<=[\[,])\s*(-?)(nan|inf)(?=\s*[,\]])", re.IGNORECASE)
# TCP keep-alive detects within minutes a host that fails during a request that may take hours.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 20, "TCP_KEEPCNT": 6}
_SOCKET_OPTIONS = [
    *HTTPConnection.default_socket_options,
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *(
        (socket.IPPROTO_TCP, getattr(socket, option), value)
        for option, value in _KEEP_ALIVE.items()
        if hasattr(socket, option)
    ),
]


class UnreachableError(Exception):
    """The server did not accept the request, so a retry is safe."""


class DisconnectedError(Exception):
    """The connection broke while the server was processing the request."""


@dataclass(frozen=True)
class RemoteServer:
    url: str

    @classmethod
    def from_url(cls, url: str) -> Self:
        try:
            parts = urlsplit(url.strip())
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except AttributeError, ValueError:
            is_valid = False
        if not is_valid or re.search(r"[\s?#]", url.strip()):
            raise SetupError(f"{url!r} is not a URL of the form http://HOST:PORT.")
        if "@" in parts.netloc:
            raise SetupError("A UM-Bridge URL cannot hold a user name or a password.")
        return cls(url.strip().rstrip("/"))

    def request_json(self, endpoint: str, body: Any, timeout: float | None) -> dict[str, Any]:
        """POST `body`, or GET if it is None. Raise EvaluationError for an invalid reply."""
        status, text, exception = self._fetch_reply(endpoint, body, timeout)
        if status in _BUSY_STATUSES:
            raise UnreachableError(f"{self.url} answered HTTP {status}")
        try:
            reply = json.loads(_NOT_FINITE.sub(_convert_non_finite, text))
        except ValueError, RecursionError:
            reply = None
        if isinstance(reply, dict) and (error := reply.get("error")):
            if isinstance(error, dict):
                error = f"{error.get('type')}: {error.get('message')}"
            raise EvaluationError(f"{self.url} reported an error. {str(error)[:2000]}")
        if exception:  # from the C++ server
            raise EvaluationError(f"{self.url} reported an error. {exception[:2000]}")
        excerpt = " ".join(text[:200].split())
        if status != 200:
            # If the model raises, the Python server returns HTTP 500 and only logs the cause.
            hint = " The server's log may have the cause." if status >= 500 else ""
            raise EvaluationError(f"{self.url}/{endpoint} gave HTTP {status}: {excerpt!r}.{hint}")
        if not isinstance(reply, dict):
            raise EvaluationError(f"{self.url}/{endpoint} returned invalid JSON: {excerpt!r}.")
        return reply

    def _fetch_reply(self, endpoint: str, body: Any, timeout: float | None) -> tuple[int, str, str]:
        """Return the HTTP status, the reply's text and its EXCEPTION_WHAT header."""
        parts = urlsplit(self.url)
        connection_class = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        connection = connection_class(
            parts.netloc, timeout=_CONNECT_TIMEOUT_SECONDS, socket_options=_SOCKET_OPTIONS
        )
        with closing(connection):
            try:
                connection.connect()
            except (HTTPError, OSError, ValueError) as error:
                raise UnreachableError(self._describe_error("cannot be reached", error)) from None
            connection.timeout = timeout
            try:
                connection.request(
                    "GET" if body is None else "POST",
                    f"{quote(parts.path, safe='/%')}/{endpoint}",
                    None if body is None else json.dumps(body).encode(),
                    {"Content-Type": "application/json"},
                    preload_content=False,
                )
                with connection.getresponse() as response:
                    content = response.read(_MAX_REPLY_BYTES + 1)
            except (HTTPError, HTTPException, OSError) as error:
                # The socket's timeout has no errno; the kernel's, on a dead host, has one.
                if isinstance(cause := error.__cause__ or error, TimeoutError) and not cause.errno:
                    raise EvaluationError(f"{self.url} timed out after {timeout:g} s.") from None
                message = self._describe_error("dropped the connection", error)
                raise DisconnectedError(message) from None
        if len(content) > _MAX_REPLY_BYTES:
            raise EvaluationError(f"{self.url} sent a reply of over 64 MiB.")
        exception = response.headers.get("EXCEPTION_WHAT", "").encode("latin-1")
        return response.status, content.decode(errors="replace"), exception.decode(errors="replace")

    def _describe_error(self, summary: str, error: Exception) -> str:
        cause = error.__cause__ or error  # urllib3 wraps the system's error
        return f"{self.url} {summary}: {getattr(cause, 'strerror', None) or str(cause)[:200]}"


class BackgroundRequest:
    """A request without a timeout, which a background thread sends."""

    def __init__(self, server: RemoteServer, endpoint: str, body: Any) -> None:
        self.server, self.body = server, body
        self.future: Future[dict[str, Any]] = Future()
        # An executor would join its threads at exit, and so wait for an abandoned run.
        threading.Thread(target=self._send_request, args=[endpoint], daemon=True).start()

    def wait(self, timeout: float | None) -> bool:
        """Return whether the request has ended, after at most `timeout` seconds."""
        return bool(wait([self.future], timeout).done)

    def _send_request(self, endpoint: str) -> None:
        try:
            self.future.set_result(self.server.request_json(endpoint, self.body, None))
        except Exception as error:
            self.future.set_exception(error)


def _convert_non_finite(match: re.Match[str]) -> str:
    return "NaN" if match[2].lower() == "nan" else f"{match[1]}Infinity"
