"""Real servers that ksketch reads from, on loopback: a schema registry, PostgreSQL, and Kafka Connect with Debezium."""

import json
import os
import shutil
import subprocess
import tarfile
import tempfile
import time
import urllib.request
import zipfile
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from ksketch.broker.java import COPY_DEPENDENCIES, JavaUnavailable, cache_directory, class_path, find_java
from ksketch.broker.ports import HOST, free_port
from ksketch.broker.tether import Tether

APICURIO_VERSION = "2.3.1.Final"
CONNECT = [f"org.apache.kafka:connect-{part}:4.2.1" for part in ("runtime", "json", "transforms")]
AVRO_CONVERTER = "io.apicurio.registry.utils.converter.AvroConverter"
DEBEZIUM = "io.debezium:debezium-connector-postgres:3.7.1.Final"
# The JSON Schema serialiser is not needed, and depends on a library that Maven Central lacks.
# Kafka Connect brings its own, newer Kafka.
_CONVERTERS_POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>ksketch</groupId><artifactId>jars</artifactId><version>1</version>
<dependencies><dependency>
  <groupId>io.apicurio</groupId><artifactId>apicurio-registry-utils-converter</artifactId>
  <version>{APICURIO_VERSION}</version>
  <exclusions><exclusion>
    <groupId>io.apicurio</groupId><artifactId>apicurio-registry-serdes-jsonschema-serde</artifactId>
  </exclusion><exclusion>
    <groupId>org.apache.kafka</groupId><artifactId>*</artifactId>
  </exclusion></exclusions>
</dependency></dependencies></project>"""
# These servers live for seconds, so a quick start matters more than top speed.
CHEAP_JVM = ["-XX:TieredStopAtLevel=1", "-Xshare:auto", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx512m"]
_PATIENCE_SECONDS = 240


@contextmanager
def apicurio():
    """An empty Apicurio Registry. Gives the URL of its Confluent-compatible API."""
    port = free_port()
    url = f"http://{HOST}:{port}/apis/ccompat/v6"
    settings = {
        "quarkus.http.host": HOST,
        "quarkus.http.port": port,
        "quarkus.log.level": "WARN",
        # Its database fails when two requests write at once, as parallel tests do.
        "quarkus.thread-pool.max-threads": 1,
        "registry.disable.apis": "/ui/.*",
    }
    command = [find_java(), *CHEAP_JVM, *(f"-D{name}={value}" for name, value in settings.items())]
    with serving([*command, "-jar", _apicurio_jar()], lambda: answers(f"{url}/subjects")):
        yield url


class Postgres:
    def __init__(self, programs, port):
        self.port = port
        self._psql = [programs / "psql", "-h", HOST, "-p", str(port), "-U", "postgres", "-XqAt", "-vON_ERROR_STOP=1"]

    def execute(self, sql):
        """Each statement is a transaction. Gives the rows, as lists of text."""
        done = subprocess.run(self._psql, input=sql, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return [line.split("|") for line in done.stdout.splitlines()]

    def is_up(self):
        return subprocess.run([*self._psql, "-c", "select 1"], capture_output=True).returncode == 0


@contextmanager
def postgres():
    """An empty database that logical replication can follow."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        raise RuntimeError("PostgreSQL is not installed (apt install postgresql, brew install postgresql).")
    programs, port = Path(found).resolve().parent, free_port()
    # PostgreSQL refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        initdb = [programs / "initdb", "-D", folder, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(initdb, user=user, cwd=folder, check=True, capture_output=True)
        settings = [f"listen_addresses={HOST}", f"port={port}", "unix_socket_directories=", "wal_level=logical"]
        command = [programs / "postgres", "-D", folder, "-F", *(f"--{setting}" for setting in settings)]
        database = Postgres(programs, port)
        with serving(command, database.is_up, user=user, cwd=folder):
            yield database


class Connect:
    def __init__(self, url):
        self._url = url

    def add(self, settings):
        call(f"{self._url}/connectors", {"name": settings["name"], "config": settings})

    def failures(self):
        """The stack trace of each task that has failed."""
        connectors = call(f"{self._url}/connectors?expand=status").values()
        return [task["trace"] for each in connectors for task in each["status"]["tasks"] if task["state"] == "FAILED"]


@contextmanager
def kafka_connect(bootstrap, folder):
    """One worker, with Debezium and Apicurio's Avro converter installed."""
    (plugins := folder / "plugins").mkdir()
    (plugins / "debezium").symlink_to(Path(class_path([DEBEZIUM])).parent)
    (plugins / "apicurio").symlink_to(_apicurio_converters())
    url = f"http://{HOST}:{free_port()}"
    worker = {
        "bootstrap.servers": bootstrap,
        "listeners": url,
        "plugin.path": plugins,
        "plugin.discovery": "service_load",
        "offset.storage.file.filename": folder / "connect-offsets",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
    }
    (file := folder / "connect.properties").write_text("".join(f"{name}={value}\n" for name, value in worker.items()))
    jars = class_path([*CONNECT, "org.slf4j:slf4j-simple:1.7.36"])
    command = [find_java(), *CHEAP_JVM, "-cp", jars, "org.apache.kafka.connect.cli.ConnectStandalone", file]
    with serving(command, lambda: answers(f"{url}/health"), folder / "connect.log"):
        yield Connect(url)


@contextmanager
def serving(command, is_up, log_path=None, **options):
    with open(log_path, "w+b") if log_path else tempfile.TemporaryFile() as log:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)
        tether = Tether(server.pid)
        try:
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not is_up():
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start: {log.read()[-3000:].decode(errors='replace')}")
                time.sleep(0.25)
            yield
        finally:
            server.terminate()
            try:
                server.wait(10)
            except subprocess.TimeoutExpired:
                server.kill()
                server.wait()
            tether.release()


def call(url, body=None):
    """A GET, or with a body a POST, in JSON."""
    request = urllib.request.Request(url, body and json.dumps(body).encode(), {"Content-Type": "application/json"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as response:
        return json.load(response)


def answers(url):
    try:
        call(url)
    except OSError:
        return False
    return True


def _apicurio_jar():
    def unpack(scratch):
        artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{APICURIO_VERSION}:tar.gz:all"
        _maven(scratch, COPY_DEPENDENCIES.removesuffix("-dependencies"), artifact, "-DoutputDirectory=.")
        with tarfile.open(next(scratch.glob("*.tar.gz"))) as archive:
            archive.extractall(scratch / "made", filter="data")

    return next(cached(f"apicurio-{APICURIO_VERSION}", unpack).glob("*-runner.jar"))


def _apicurio_converters():
    def copy(scratch):
        (scratch / "pom.xml").write_text(_CONVERTERS_POM)
        _maven(scratch, COPY_DEPENDENCIES, "-DincludeScope=runtime", "-DoutputDirectory=made")
        # This version is older than the manifests by which Connect finds its plugins without a slow scan.
        with zipfile.ZipFile(scratch / "made" / "manifest.jar", "w") as jar:
            jar.writestr("META-INF/services/org.apache.kafka.connect.storage.Converter", AVRO_CONVERTER)

    return cached(f"apicurio-converters-{APICURIO_VERSION}", copy)


def cached(name, make):
    """A folder beside Kafka's jars. The first time, `make` is given a scratch folder, and leaves it there as `made`."""
    root = cache_directory()
    if not (root / name).is_dir():
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / "maven.lock"), tempfile.TemporaryDirectory(dir=root) as scratch:
            if not (root / name).is_dir():
                make(Path(scratch))
                Path(scratch, "made").rename(root / name)
    return root / name


def _maven(folder, *arguments):
    if not (maven := shutil.which("mvn")):
        raise JavaUnavailable("Apicurio Registry is downloaded with Maven, and `mvn` is not on PATH.")
    command = [maven, "-B", "-q", *arguments]
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Maven could not download Apicurio Registry: {done.stdout[-2000:]}")
