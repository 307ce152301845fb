"""Serves simulators over UM-Bridge.

The `umbridge` package's own server binds every interface and writes NaN as invalid JSON.
"""

import json
import socket
import threading
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import uvicorn
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route, Router

from redouble.simulators.base import Simulator
from redouble.simulators.errors import (
    EvaluationError,
    OutsideDomainError,
    SetupError,
    Unavailable,
    create_unknown_error,
)
from redouble.simulators.umbridge.adapter import SimulatorModel

_MAX_REQUEST_BYTES = 2**20
_ENDPOINTS = ("/ModelInfo", "/InputSizes", "/OutputSizes", "/Evaluate")
_DERIVATIVES = ("Gradient", "ApplyJacobian", "ApplyHessian")


class ProtocolError(Exception):
    """An error reply, with one of the protocol's error types."""

    def __init__(self, error_type: str, message: object, status: int = 400) -> None:
        self.status = status
        self.body = {"error": {"type": error_type, "message": str(message)}}


class ModelServer:
    """Serves each simulator under its key, as a `SimulatorModel`.

    Port 0 selects a free port. Evaluations are serialised: a simulator need not be thread-safe.
    """

    def __init__(
        self,
        models: Mapping[str, Simulator],
        *,
        host: str = "127.0.0.1",
        port: int = 4242,
        default_task: str | None = None,
    ) -> None:
        self._models = {name: SimulatorModel(models[name], name, default_task) for name in models}
        self._evaluation_lock = threading.Lock()
        self._listener = _create_listener(host, port)
        self.server_address = self._listener.getsockname()
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"
        app = Router([Route("/{path:path}", self._respond, methods=["GET", "POST"])])
        # Only errors are logged, since a sampler may send millions of requests.
        config = uvicorn.Config(
            app, ws="none", log_config=None, log_level="error", timeout_keep_alive=600
        )
        self._uvicorn = uvicorn.Server(config)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.shutdown()
        self._listener.close()

    def serve_forever(self) -> None:
        """Serve until `shutdown` is called, or until this thread is interrupted."""
        # In the main thread, uvicorn would handle Ctrl-C and wait for the running evaluation.
        sockets = [self._listener.dup()]  # uvicorn closes them
        thread = threading.Thread(target=self._uvicorn.run, args=[sockets], daemon=True)
        thread.start()
        thread.join()

    def shutdown(self) -> None:
        self._uvicorn.should_exit = True

    async def _respond(self, request: Request) -> Response:
        path = "/" + request.path_params["path"].strip("/")
        try:
            body = await _read_json(request)
            if path == "/Evaluate":
                reply = await run_in_threadpool(self.handle_request, path, body)
            else:  # must not wait for a thread behind queued evaluations
                reply = self.handle_request(path, body)
        except ProtocolError as error:
            headers = {"Connection": "close"}  # the request's body may be unread
            return Response(json.dumps(error.body), error.status, headers, "application/json")
        return Response(json.dumps(reply), media_type="application/json")

    def handle_request(self, path: str, body: Any) -> dict[str, Any]:
        if path == "/Info":
            return {"protocolVersion": 1.0, "models": list(self._models)}
        if path not in _ENDPOINTS:
            status = 400 if path[1:] in _DERIVATIVES else 404
            raise ProtocolError("UnsupportedFeature", f"{path[:80]} is not supported.", status)
        if not isinstance(body, dict) or not isinstance(name := body.get("name"), str):
            raise ProtocolError("InvalidInput", 'The request must be a JSON object with a "name".')
        if name not in self._models:
            cause = create_unknown_error("model", name[:200], self._models)
            raise ProtocolError("ModelNotFound", cause)
        model, config = self._models[name], body.get("config")
        if path == "/ModelInfo":
            return {"support": {"Evaluate": True} | dict.fromkeys(_DERIVATIVES, False)}
        try:
            task = model.parse_task(config)
            if path == "/InputSizes":
                return {"inputSizes": model.get_input_sizes(config)}
            if path == "/OutputSizes":
                return {"outputSizes": model.get_output_sizes(config)}
            x = model.parse_point(body.get("input"))
        except SetupError as error:
            raise ProtocolError("InvalidInput", error) from None
        return {"output": self._evaluate(model.simulator, x, task)}

    def _evaluate(self, simulator: Simulator, x: np.ndarray, task: str) -> list[list[float]]:
        try:
            with self._evaluation_lock:
                y = simulator.evaluate(x, task)
        except OutsideDomainError as error:
            raise ProtocolError("InvalidInput", error) from None
        except Exception as error:
            cause = error if isinstance(error, EvaluationError) else repr(error)
            status = 503 if isinstance(error, Unavailable) else 500
            raise ProtocolError("InvalidOutput", cause, status) from None
        if not np.isfinite(y).all():
            raise ProtocolError("InvalidOutput", f"The output is not finite: {y[0].tolist()}", 500)
        return y.tolist()


def _create_listener(host: str, port: int) -> socket.socket:
    # asyncio disables Nagle's algorithm, which delays each keep-alive reply by 40 ms, only on
    # sockets with an explicit IPPROTO_TCP. `socket.create_server` does not set it.
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.socket(family, proto=socket.IPPROTO_TCP) as listener:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((host, port))
            listener.listen()
            return listener.dup()
    except (OSError, OverflowError, TypeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SetupError(f"Cannot listen on {host}, port {port}: {reason}.") from None


async def _read_json(request: Request) -> Any:
    if "Origin" in request.headers:  # any web page can make a browser post to loopback
        raise ProtocolError("InvalidInput", "Requests from web pages are refused.", 403)
    if "Transfer-Encoding" in request.headers:
        raise ProtocolError("InvalidInput", "The request needs a Content-Length.", 411)
    if int(request.headers.get("Content-Length", 0)) > _MAX_REQUEST_BYTES:
        raise ProtocolError("InvalidInput", "The request is over the limit of 1 MiB.", 413)
    try:
        return json.loads(await request.body() or "null")
    except (ValueError, RecursionError, ClientDisconnect) as error:
        raise ProtocolError("InvalidInput", f"The request is not valid JSON: {error}") from None
