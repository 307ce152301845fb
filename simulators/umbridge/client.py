"""A UM-Bridge model as a simulator, whether it is on servers or is a Python object."""

import math
import random
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from redouble.simulators.base import (
    Resources,
    RunContext,
    Simulator,
    Tasks,
    parse_task_settings,
    require_positive,
)
from redouble.simulators.errors import (
    EvaluationError,
    SetupError,
    SimulatorWarning,
    Unavailable,
    create_unknown_error,
)
from redouble.simulators.inputs import Inputs
from redouble.simulators.outputs import Outputs
from redouble.simulators.umbridge.timeouts import evaluate_with_timeout
from redouble.simulators.umbridge.transport import (
    BackgroundRequest,
    DisconnectedError,
    RemoteServer,
    UnreachableError,
)

if TYPE_CHECKING:
    import umbridge

_INITIAL_BACKOFF, _MAX_BACKOFF = 0.1, 10.0  # seconds
_COOLDOWN_SECONDS = 30  # for this long, a server that was down is tried last
_MAX_DISCONNECTS = 3  # after this many, the point itself probably crashes the server
_MAX_QUERY_SECONDS = 0.5  # a slower size query has probably run as a queued job
_MAX_OVERRUN_FACTOR = 10  # times the timeout: how long a timed-out run may block the next
_CLIENT_CPUS = 0.01  # an actor that only waits for a server needs no core of its own


class UMBridgeSimulator(Simulator):
    """Evaluates a UM-Bridge model at one URL, at several that serve it, or with no server.

    The inputs fill the model's input vectors in order, with a category as its index from 0.
    The model's output vectors are joined.

    Args:
        url: The server, as `http://HOST:PORT`, or several. Or a `umbridge.Model` object, which the
            workers call themselves, or its class, which each of them builds with no arguments.
        inputs: An `Inputs`, or the map from names to ranges and distributions that it takes.
        model: The model's name on the server.
        tasks: Names, cheapest first, or a map from each name to the config of its requests.
        costs: The cost of one run of each task, in any unit. By default, its measured seconds.
        outputs: A name for each number that the model gives, or a `Curve` for a vector of them.
        timeout: The maximum seconds for one run, not counting its time in the server's queue.
        patience: The seconds to wait for a server that is down.
        max_in_flight: The maximum number of concurrent requests; by default one for each URL.
        name: The default name of its campaigns. By default, the model's.
        resources: What one run of a `umbridge.Model` needs, for all tasks or by task.
        units: Labels for inputs, outputs and curves' coordinates, by name, as for `Simulator`.

    Example:
        >>> simulator = UMBridgeSimulator(
        ...     "http://localhost:4242",
        ...     inputs={"angle": (0, 12)},
        ...     tasks={"coarse": {"level": 0}, "fine": {"level": 2}},
        ... )
        >>> simulator.tasks
        ('coarse', 'fine')
    """

    def __init__(
        self,
        url: "str | Sequence[str] | umbridge.Model | type[umbridge.Model]",
        *,
        inputs: Inputs | Mapping[str, Any],
        model: str = "forward",
        tasks: Tasks = ("default",),
        costs: Sequence[float] | Mapping[str, float] | None = None,
        outputs: Outputs | None = None,
        timeout: float | None = None,
        patience: float = 120,
        max_in_flight: int | None = None,
        name: str | None = None,
        resources: Resources | Mapping[str, Resources] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._configs, self._local = parse_task_settings(tasks), None
        if not isinstance(url, Iterable):
            # Imported lazily: a client of a server does not need the `umbridge` package.
            from redouble.simulators.umbridge.local import LocalModel

            local = LocalModel(url)
            url, model, self._local = local.url or (), local.name, None if local.url else local
        if self._local and timeout is not None:
            raise SetupError(
                "With no server, the timeout is the campaign's: Campaign(timeout=...)."
            )
        if resources and not self._local:
            raise SetupError("A server makes these runs, so they take no resources here.")
        super().__init__(
            inputs=inputs,
            tasks=tuple(self._configs),
            costs=costs,
            outputs=outputs,
            resources=resources if self._local else Resources(cpus=_CLIENT_CPUS),
            name=name or model,
            units=units,
        )
        require_positive(timeout=timeout, patience=patience, max_in_flight=max_in_flight)
        self._servers = list(map(RemoteServer.from_url, [url] if isinstance(url, str) else url))
        if not self._servers and not self._local:
            raise SetupError("A UM-Bridge simulator needs at least one URL.")
        self.max_concurrency = max_in_flight or len(self._servers) or None
        self._model, self._timeout, self._patience = model, timeout, patience
        self._sizes: dict[str, tuple[list[int], list[int]]] = {}  # by task: inputs, outputs
        self._may_queue = (max_in_flight or 0) > len(self._servers)
        self._avoid_until: dict[RemoteServer, float] = {}

    def check(self) -> None:
        # The sizes are pickled with the simulator: a load balancer may submit a job for each query.
        if self._sizes:
            return
        try:
            if self._local:
                get_sizes = self._local.get_sizes
                all_sizes = [{task: get_sizes(self._configs[task]) for task in self.tasks}]
            else:
                all_sizes = [self._query_sizes(server) for server in self._servers]
        except (UnreachableError, DisconnectedError) as error:
            raise SetupError(f"{error}. Is the UM-Bridge server running?") from None
        except EvaluationError as error:
            raise SetupError(f"Cannot query the UM-Bridge model. {error}") from None
        first, *others = all_sizes
        for server, sizes in zip(self._servers[1:], others, strict=True):
            if sizes != first:
                raise SetupError(
                    f"{self._servers[0].url} and {server.url} differ on the input and output "
                    f"sizes of {self._model!r}: {first} and {sizes}."
                )
        output_count = len(self.outputs) if self.outputs else sum(first[self.tasks[0]][1])
        counts = {"input": len(self.inputs), "output": output_count}
        for task, task_sizes in first.items():
            for (kind, expected), vector_sizes in zip(counts.items(), task_sizes, strict=True):
                if sum(vector_sizes) != expected or not expected:
                    raise SetupError(
                        f"For task {task!r}, model {self._model!r} has {kind} sizes "
                        f"{vector_sizes}, {sum(vector_sizes)} in all, but the campaign has "
                        f"{expected} {kind}s."
                    )
        self._sizes = first

    def evaluate(self, x: ArrayLike, task: str) -> np.ndarray:
        return self._run_standalone(self._evaluate_points, x, task)

    def run(self, x: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        return self._evaluate_points(self._read_task_points(x, task), task, context)

    def identity(self) -> dict[str, Any]:
        return {"kind": "umbridge", "model": self._model, "config": self._configs}

    def get_fingerprint_roots(self) -> dict[str, Any]:
        return {"model": self._local.definition} if self._local else {}

    def _query_sizes(self, server: RemoteServer) -> dict[str, tuple[list[int], list[int]]]:
        models = server.request_json("Info", None, self._patience).get("models")
        if not isinstance(models, list):
            raise SetupError(f"{server.url} is not a UM-Bridge server: /Info lists no models.")
        if self._model not in models:
            raise create_unknown_error("model", self._model, map(str, models), server.url)
        is_queued = False

        def send_query(endpoint: str, **body: Any) -> dict[str, Any]:
            """Return the reply. The server is up, so a slow reply was queued by a load balancer."""
            nonlocal is_queued
            request = BackgroundRequest(server, endpoint, {"name": self._model, **body})
            is_queued |= not request.wait(min(_MAX_QUERY_SECONDS, self._timeout or math.inf))
            if not request.wait(self._patience):
                notice = f"Still waiting for {server.url}/{endpoint}, which may be a queued job."
                warnings.warn(notice, SimulatorWarning, stacklevel=2)
            return request.future.result()

        def query_sizes(kind: str, config: dict[str, Any]) -> list[int]:
            reply = send_query(f"{kind.title()}Sizes", config=config)
            sizes = reply.get(f"{kind}Sizes")
            if not (isinstance(sizes, list) and all(type(n) is int and n >= 0 for n in sizes)):
                raise SetupError(f"{server.url} gave {sizes!r:.200} as the {kind} sizes.")
            return sizes

        sizes = {
            task: (query_sizes("input", config), query_sizes("output", config))
            for task, config in self._configs.items()
        }
        if is_queued:
            self._may_queue = True  # and /ModelInfo would queue four more jobs
            return sizes
        support = send_query("ModelInfo").get("support")
        if not (isinstance(support, dict) and support.get("Evaluate")):
            raise SetupError(f"Model {self._model!r} at {server.url} does not support Evaluate.")
        return sizes

    def _evaluate_points(self, points: np.ndarray, task: str, context: RunContext) -> np.ndarray:
        self.check()
        input_sizes, output_sizes = self._sizes[task]
        discrete = self.inputs.integers | self.inputs.categories
        source = "The model" if self._local else "The server"
        y = np.empty((len(points), sum(output_sizes)))
        for row, point in enumerate(points.tolist()):
            values = (int(value) if j in discrete else value for j, value in enumerate(point))
            vectors = [list(islice(values, size)) for size in input_sizes]
            if self._local:
                outputs = self._local.evaluate(vectors, self._configs[task])
            else:
                request = {"name": self._model, "input": vectors, "config": self._configs[task]}
                outputs = self._send_with_retries(request, context).get("output")
            y[row] = _join_vectors(outputs, output_sizes, source)
            if len(invalid := np.flatnonzero(~np.isfinite(y[row]))):
                label = "NaN" if np.isnan(y[row, invalid[0]]) else "infinity"
                output = repr(self.outputs[invalid[0]]) if self.outputs else invalid[0]
                cause = f"{source} returned {label} as output {output}."
                if len(invalid) == len(y[row]):
                    raise EvaluationError(cause)
                y[row, invalid], context.missing[int(context.indices[row])] = np.nan, cause
        return y

    def _send_once(
        self, server: RemoteServer, request: dict[str, Any], context: RunContext
    ) -> dict[str, Any]:
        if self._timeout is None:
            return server.request_json("Evaluate", request, None)
        probe_body = {"name": self._model, "config": request["config"]}
        send_probe = partial(BackgroundRequest, server, "InputSizes", probe_body)
        runs_ahead = _MAX_OVERRUN_FACTOR + (self.max_concurrency or 1)
        return evaluate_with_timeout(
            server,
            request,
            timeout=self._timeout,
            queue_timeout=self._patience + runs_ahead * self._timeout,
            directory=context.directory,
            send_probe=send_probe if self._may_queue else None,
        )

    def _send_with_retries(self, request: dict[str, Any], context: RunContext) -> dict[str, Any]:
        """Try the slot's server and then the others, and repeat with exponential backoff."""
        start = context.slot % len(self._servers)
        servers = self._servers[start:] + self._servers[:start]
        backoff, disconnects, deadline = _INITIAL_BACKOFF, 0, time.monotonic() + self._patience
        while True:
            now = time.monotonic()
            for server in sorted(servers, key=lambda other: self._avoid_until.get(other, 0) > now):
                sent_at = time.monotonic()
                try:
                    if disconnects:
                        _require_alive(server)
                    return self._send_once(server, request, context)
                except UnreachableError as error:
                    cause = str(error)
                except DisconnectedError as error:
                    cause, disconnects = str(error), disconnects + 1
                    deadline += time.monotonic() - sent_at  # computing time is not downtime
                    if disconnects == _MAX_DISCONNECTS:
                        message = f"{error}, {disconnects} times at this point."
                        raise EvaluationError(message) from None
                self._avoid_until[server] = time.monotonic() + _COOLDOWN_SECONDS
            if (remaining := deadline - time.monotonic()) <= 0:
                raise Unavailable(f"{cause}. Waited {self._patience:g} s for a server.")
            time.sleep(min(remaining, backoff * random.uniform(0.5, 1)))
            backoff = min(2 * backoff, _MAX_BACKOFF)


def _require_alive(server: RemoteServer) -> None:
    """Query /Info: Docker's port forwarder accepts, then drops, connections during a restart."""
    try:
        server.request_json("Info", None, _COOLDOWN_SECONDS)
    except (DisconnectedError, EvaluationError) as error:
        raise UnreachableError(str(error).rstrip(".")) from None


def _join_vectors(vectors: Any, sizes: list[int], source: str) -> list[float]:
    if isinstance(vectors, list) and all(isinstance(vector, list) for vector in vectors):
        # The C++ server writes null for NaN.
        values = [math.nan if value is None else value for vector in vectors for value in vector]
        if list(map(len, vectors)) == sizes and all(type(v) in (int, float) for v in values):
            return values
    raise EvaluationError(
        f"{source} returned {vectors!r:.200}, not vectors of numbers of the sizes {sizes}."
    )
