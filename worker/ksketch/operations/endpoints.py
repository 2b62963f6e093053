"""Serves /metrics, /healthz and /readyz."""

import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from ksketch.errors import MachineError, UsageError
from ksketch.operations.metrics import WorkerCollector
from ksketch.runner.worker import Worker


class _Handler(WSGIRequestHandler):
    timeout = 30

    def log_message(self, *_: Any) -> None:
        """Probes come every few seconds."""


def parse_address(address: str) -> tuple[str, int]:
    """A bare port means loopback."""
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise UsageError(f"{address!r} is not an address. Give PORT or HOST:PORT, such as 9100 or 0.0.0.0:9100.")
    return host.strip("[]") or "127.0.0.1", int(port)


@contextmanager
def serving(worker: Worker, host: str, port: int) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(WorkerCollector(worker))
    ProcessCollector(registry=registry)
    metrics = make_wsgi_app(registry)

    def application(environ: dict[str, Any], respond: Any) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == "/metrics":
            return list(metrics(environ, respond))
        healthy = {"/healthz": worker.live, "/readyz": worker.ready}.get(path)
        status = "404 Not Found" if healthy is None else "200 OK" if healthy else "503 Service Unavailable"
        respond(status, [("Content-Type", "text/plain")])
        return [status[4:].encode() + b"\n"]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, application, Server, _Handler)
    except OSError as error:
        raise MachineError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --http address."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
