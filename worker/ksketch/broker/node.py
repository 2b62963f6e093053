"""One Kafka server process, and its data."""

import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from ksketch.broker.java import USE_COMPOSE
from ksketch.broker.ports import HOST, is_free
from ksketch.broker.tether import Tether
from ksketch.errors import KsketchError, MachineError

START_TIMEOUT = 180.0
STOP_TIMEOUT = 30.0
STARTED = "Kafka Server started"
LOGGING = [
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
]


class Node:
    """A broker and controller. Its data and ports stay the same through `stop`, `kill` and `start`."""

    def __init__(self, node_id: int, directory: Path, ports: Mapping[str, int], java: Sequence[str]) -> None:
        self.id = node_id
        self.ports = dict(ports)
        self.data = directory / "data"
        self.log = directory / "server.log"
        self._properties = directory / "server.properties"
        self._java = [*java, *LOGGING]
        self._process: subprocess.Popen[bytes] | None = None
        self._tether: Tether | None = None
        self._log_start = 0

    def address(self, listener: str = "PLAINTEXT") -> str:
        return f"{HOST}:{self.ports[listener]}"

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def configure(self, properties: Mapping[str, object]) -> None:
        self._properties.parent.mkdir(parents=True, exist_ok=True)
        lines = (f"{name}={_property_value(value)}\n" for name, value in properties.items())
        self._properties.write_text("".join(lines), encoding="ascii")

    def check_ports(self) -> None:
        for port in self.ports.values():
            if not is_free(port):
                raise MachineError(
                    f"Cannot listen on {HOST}:{port}: the port is in use or reserved. "
                    f"Stop what uses it, or choose another with --port. {USE_COMPOSE}"
                )

    def format(self, cluster_id: str, options: Sequence[str]) -> None:
        """Prepares the data directory, unless it already holds a broker's data."""
        if (self.data / "meta.properties").exists():
            return
        command = ["format", "--cluster-id", cluster_id, "--config", str(self._properties), *options]
        status = self._spawn("kafka.tools.StorageTool", *command).wait()
        self.kill()
        if status != 0:
            raise self.failure("could not format its data directory")

    def start(self, wait: bool = True) -> None:
        if not self.running:
            self.kill()
            self.check_ports()
            self._spawn("kafka.Kafka", str(self._properties))
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while STARTED not in self._output():
            if not self.running:
                raise self.failure("stopped while starting")
            if time.monotonic() > deadline:
                raise self.failure(f"did not start within {START_TIMEOUT:.0f} s")
            time.sleep(0.1)

    def stop(self) -> None:
        """Shuts down cleanly. A node that cannot, such as the last of a cluster, is killed."""
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(STOP_TIMEOUT)
            except subprocess.TimeoutExpired:
                pass
            finally:
                self.kill()

    def kill(self) -> None:
        """Ends the process as a crash would."""
        if self._process:
            self._process.kill()
            self._process.wait()
        if self._tether:
            self._tether.release()
        self._process = self._tether = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def failure(self, what: str) -> KsketchError:
        """An error that quotes the end of the server's log, less its stack frames."""
        lines = [line for line in self._output().splitlines() if line and not line.startswith("\t")]
        return MachineError("\n  ".join([f"Kafka {what}. Its log ends:", *lines[-6:]]))

    def _spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            # In a session of its own, so that Ctrl-C reaches only us and we choose how it stops.
            self._process = subprocess.Popen(
                [*self._java, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._tether = Tether(self._process.pid)
        return self._process

    def _output(self) -> str:
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")


def _property_value(value: object) -> str:
    """Java reads a properties file as Latin-1, with backslash escapes in UTF-16 units."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    units = memoryview(text.encode("utf-16")).cast("H")[1:]
    return "".join(chr(unit) if 32 <= unit < 127 and unit != 92 else f"\\u{unit:04x}" for unit in units)
