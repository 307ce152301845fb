"""UM-Bridge servers on loopback: the `umbridge` package's, and one with scripted replies."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_STOCK_SERVER = """
import functools, os, sys, threading, time
import umbridge
from aiohttp import web

class Model(umbridge.Model):
    active = 0
    lock = threading.Lock()

    def get_input_sizes(self, config):
        print("sizes", flush=True)
        return [2, 1]

    def get_output_sizes(self, config):
        return [1, 2]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a, b), (c,) = parameters
        with self.lock:
            Model.active += 1
            print("evaluate", Model.active, flush=True)
        time.sleep(c if "input is seconds" in config else config.get("sleep", 0))
        with self.lock:
            Model.active -= 1
        if "raise" in config:
            raise RuntimeError("diverged")
        if "short" in config:
            return [[1.0]]
        return [[a + b * float(config.get("scale", 1))], [c, a * c]]

# serve_models binds every interface unless it is stopped from doing so.
web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None, reuse_port=True)
umbridge.serve_models(
    [Model("forward")], port=int(sys.argv[1]), max_workers=int(sys.argv[3]),
    error_checks=sys.argv[2] == "True"
)
"""


@contextmanager
def reserve_port():
    """Yield a port that refuses connections until a server binds it with SO_REUSEPORT."""
    with socket.socket() as reservation:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        reservation.bind(("127.0.0.1", 0))
        yield reservation.getsockname()[1]


class StockServer:
    """The `umbridge` package's server, in a process of its own."""

    def __init__(self, port, log, *, error_checks=False, workers=8):
        self.url = f"http://127.0.0.1:{port}"
        self._port, self._log, self._error_checks = port, log, error_checks
        self._workers = workers

    def start(self):
        command = [sys.executable, "-c", _STOCK_SERVER, str(self._port), str(self._error_checks)]
        command.append(str(self._workers))
        with self._log.open("a") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=subprocess.DEVNULL)
        while self._process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self._port)) == 0:
                    return
            time.sleep(0.05)
        raise RuntimeError("The UM-Bridge server did not start.")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def read_events(self, kind):
        return [line for line in self._log.read_text().splitlines() if line.startswith(kind)]


@contextmanager
def run_stock_server(log, **options):
    with reserve_port() as port:
        server = StockServer(port, log, **options)
        server.start()
        try:
            yield server
        finally:
            server.kill()


@contextmanager
def serve_in_thread(server):
    thread = threading.Thread(target=server.serve_forever)
    with server:
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def run_scripted_server(replies, on_request=lambda path: None):
    """Serve a one-input model that answers each /Evaluate with the next of `replies`.

    A reply is (status, text, *headers), or None to close the connection. `on_request` is called
    with each request's path.
    """
    fixed_replies = {
        "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
        "/ModelInfo": {"support": {"Evaluate": True}},
        "/InputSizes": {"inputSizes": [1]},
        "/OutputSizes": {"outputSizes": [1]},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            on_request(self.path)
            reply = (
                (200, json.dumps(fixed_replies[self.path]))
                if self.path in fixed_replies
                else replies.pop(0)
            )
            if reply is not None:
                self.send_response(reply[0])
                for header in reply[2:]:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(reply[1].encode())

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.serve_forever = partial(server.serve_forever, poll_interval=0.01)
    with serve_in_thread(server):
        yield f"http://127.0.0.1:{server.server_port}"
