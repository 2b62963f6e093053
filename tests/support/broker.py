"""The one Kafka broker that a test run shares, started when a test first asks for it."""

import json
import os
import socket
import socketserver
import threading
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

from ksketch.broker import JavaUnavailable, LocalKafka
from ksketch.broker.cluster import KAFKA_VERSION, server_defaults
from ksketch.broker.ports import HOST, free_port

DOCKER_SOCKETS = ["/var/run/docker.sock", "~/.docker/run/docker.sock"]


def docker_runs():
    if not os.environ.get("DOCKER_HOST") and not any(Path(p).expanduser().exists() for p in DOCKER_SOCKETS):
        return False
    import docker

    try:
        return docker.from_env(timeout=5).ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def container_kafka():
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    port = free_port()
    properties = server_defaults(nodes=1) | {
        "node.id": 0,
        "process.roles": "broker,controller",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": "0@localhost:9093",
        "listeners": f"PLAINTEXT://:{port},CONTROLLER://:9093",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
    }
    container = DockerContainer(f"apache/kafka:{KAFKA_VERSION}")
    # with_bind_ports() would publish on every interface.
    container.ports[f"{port}/tcp"] = (HOST, port)
    for name, value in properties.items():
        container.with_env("KAFKA_" + name.upper().replace(".", "_"), str(value))
    with container.waiting_for(LogMessageWaitStrategy("Kafka Server started")):
        yield f"{HOST}:{port}"


class SharedBroker:
    """Lives in pytest's main process, which outlasts the xdist workers. They `ask` it over loopback."""

    def __init__(self):
        self._cleanup = ExitStack()
        self._server = socketserver.TCPServer((HOST, 0), self._reply)
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        self._cleanup.close()

    def _reply(self, connection, *_):
        connection.sendall(json.dumps(self._answer).encode())

    @cached_property
    def _answer(self):
        try:
            return {"bootstrap": os.environ.get("KSKETCH_TEST_BOOTSTRAP") or self._start()}
        except JavaUnavailable as error:
            return {"skip": f"No Kafka: KSKETCH_TEST_BOOTSTRAP is unset and Docker is not running. {error}"}
        except Exception as error:
            return {"fail": f"The tests' Kafka did not start: {error}"}

    def _start(self):
        if docker_runs():
            return self._cleanup.enter_context(container_kafka())
        return self._cleanup.enter_context(LocalKafka()).bootstrap


def ask(port):
    """Blocks until the broker is up. The answer has one of `bootstrap`, `skip` and `fail`."""
    with socket.create_connection((HOST, port)) as connection, connection.makefile() as reply:
        return json.load(reply)
