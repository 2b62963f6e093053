"""A KRaft cluster of one or more nodes."""

import base64
import os
import shutil
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

from ksketch.broker.java import class_path, find_java
from ksketch.broker.node import Node
from ksketch.broker.ports import HOST, free_port
from ksketch.errors import MachineError

# Not newer: 4.4.0 can lose transaction markers when it restarts after a crash (KAFKA-20734).
KAFKA_VERSION = "4.2.2"
SLF4J_SIMPLE = "org.slf4j:slf4j-simple:1.7.36"
ARTIFACTS = [f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}", SLF4J_SIMPLE]
# The quick compiler alone and the simplest collector: the least CPU for a short life.
QUICK_START = ("-Xms128m", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")


def server_defaults(nodes: int) -> dict[str, object]:
    """Kafka's own defaults, except where they assume three large brokers or make a trial wait."""
    replicas, in_sync = min(nodes, 3), 2 if nodes >= 3 else 1
    return {
        "default.replication.factor": replicas,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": replicas,
        "offsets.topic.num.partitions": 3,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": in_sync,
        "transaction.state.log.num.partitions": 3,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "share.coordinator.state.topic.replication.factor": replicas,
        "share.coordinator.state.topic.min.isr": in_sync,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "log.cleaner.dedupe.buffer.size": 16 << 20,
    }


class LocalKafka:
    """Apache Kafka on loopback. It never outlives the process that started it.

        with LocalKafka(nodes=3) as kafka:
            producer = Producer({"bootstrap.servers": kafka.bootstrap})
            kafka.nodes[0].kill()
            kafka.nodes[0].start()

    Args:
        nodes: How many servers. Each is a broker and a controller, and its id is its index.
        port: The first node's PLAINTEXT port. Every other port is chosen freely.
        directory: Where data and logs are kept. Without it they are temporary.
        properties: Server properties, over the defaults.
        listeners: More listeners, as name and protocol: `{"SECURE": "SASL_SSL"}`. Nodes talk to
            each other over PLAINTEXT, so an authorizer needs `super.users=User:ANONYMOUS`.
        format_options: More arguments for `kafka-storage format`, such as `--add-scram`.
        java_options: The JVM's options.
        plugins: Jars or folders of classes, such as a topic policy. They go before Kafka's own.
    """

    def __init__(
        self,
        nodes: int = 1,
        *,
        port: int | None = None,
        directory: Path | None = None,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        java_options: Sequence[str] = QUICK_START,
        plugins: Sequence[Path] = (),
    ) -> None:
        java = [find_java(), *java_options, "-cp", os.pathsep.join([*map(str, plugins), class_path(ARTIFACTS)])]
        self._temporary = directory is None
        self.directory = (directory or Path(tempfile.mkdtemp(prefix="ksketch-kafka-"))).absolute()
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._properties = {**server_defaults(nodes), **(properties or {})}
        self._format_options = format_options
        self.nodes = [
            Node(i, self.directory / f"node-{i}", {name: free_port() for name in self._protocols}, java)
            for i in range(nodes)
        ]
        if port is not None:
            self.nodes[0].ports["PLAINTEXT"] = port

    @property
    def bootstrap(self) -> str:
        return self.address("PLAINTEXT")

    def address(self, listener: str) -> str:
        return ",".join(node.address(listener) for node in self.nodes)

    def start(self) -> None:
        """Starts the nodes that are not running, and blocks until all serve clients."""
        stopped = [node for node in self.nodes if not node.running]
        for node in stopped:
            node.check_ports()
            self._configure(node)
        # Hexadecimal digits keep the id from starting with a dash, which would read as a flag.
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().hex[:16].encode()).decode().rstrip("=")
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda node: node.format(cluster_id, self._format_options), stopped))
        for node in stopped:
            node.start(wait=False)
        for node in stopped:
            node.wait_until_ready()

    def stop(self) -> None:
        """Shuts every node down cleanly. The data stays for the next `start`."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(Node.stop, self.nodes))

    def kill(self) -> None:
        """Crashes every node. The data stays for the next `start`."""
        for node in self.nodes:
            node.kill()

    def restart(self) -> None:
        self.stop()
        self.start()

    def close(self) -> None:
        """Ends the cluster for good: cleanly if its data is kept, else at once."""
        if self._temporary:
            self.kill()
            shutil.rmtree(self.directory, ignore_errors=True)
        else:
            self.stop()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _configure(self, node: Node) -> None:
        properties = {
            "node.id": node.id,
            "process.roles": "broker,controller",
            "log.dirs": node.data,
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(f"{n.id}@{n.address('CONTROLLER')}" for n in self.nodes),
            "inter.broker.listener.name": "PLAINTEXT",
            "listeners": ",".join(f"{name}://{HOST}:{port}" for name, port in node.ports.items()),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
        }
        try:
            node.configure(properties | self._properties)
        except OSError as error:
            raise MachineError(
                f"Cannot keep Kafka's data in {self.directory}: {error.strerror}. Choose another directory."
            ) from error
