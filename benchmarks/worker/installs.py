"""Installs the peers into the user's cache, apart from ksketch's own dependencies."""

import hashlib
import subprocess
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

from benchmarks.worker.bench import BenchmarkError, say
from ksketch.broker.cluster import KAFKA_VERSION, SLF4J_SIMPLE
from ksketch.broker.java import cache_directory, class_path, find_java

PEERS = Path(__file__).parent / "peers"
FAUST = ("faust-streaming==0.15.3", "aiokafka==0.14.0", "uvloop==0.24.0")
QUIX = ("quixstreams==3.28.1",)
STREAMS = (
    f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}",
    "org.apache.datasketches:datasketches-java:6.2.0",
    "com.fasterxml.jackson.core:jackson-databind:2.21.7",
    SLF4J_SIMPLE,
    "org.apache.avro:avro:1.12.0",
)
# The collector with the best throughput, and a heap chosen for the job rather than a quarter of the machine.
STREAMS_JVM = ("-XX:+UseParallelGC", "-Xmx512m")
STREAMS_JVM_FOR_MANY_GROUPS = ("-XX:+UseParallelGC", "-Xmx2g")


@cache
def python_peer(script: str, requirements: tuple[str, ...] = ()) -> list[str]:
    """With requirements, the script gets a virtual environment of its own."""
    if not requirements:
        return [sys.executable, str(PEERS / script)]
    wanted = [*requirements, *(f"{name}=={version(name)}" for name in ("datasketches", "orjson"))]
    home = _home(" ".join([sys.version, *wanted]))
    if not (home / "ready").exists():
        say(f"Installing {requirements[0]} into {home} ...")
        _run(sys.executable, "-m", "venv", "--clear", str(home))
        _run(str(home / "bin" / "pip"), "install", "--quiet", *wanted)
        (home / "ready").touch()
    return [str(home / "bin" / "python"), str(PEERS / script)]


@cache
def streams_peer(options: tuple[str, ...]) -> list[str]:
    java, jars = find_java(), class_path(STREAMS)
    sources = sorted(PEERS.glob("streams/*.java"))
    classes = _home(jars + "".join(source.read_text() for source in sources))
    if not (classes / "ready").exists():
        say("Compiling the Kafka Streams peer ...")
        javac = Path(java).resolve().with_name("javac")
        if not javac.exists():
            raise BenchmarkError("The Kafka Streams peer needs a JDK (apt install default-jdk-headless).")
        _run(str(javac), "-cp", jars, "-d", str(classes), *map(str, sources))
        (classes / "ready").touch()
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return [java, *options, quiet, "-cp", f"{classes}:{jars}", "StandardJob"]


def _home(contents: str) -> Path:
    return cache_directory() / "peers" / hashlib.sha256(contents.encode()).hexdigest()[:12]


def _run(*command: str) -> None:
    answer = subprocess.run(command, capture_output=True, text=True)
    if answer.returncode != 0:
        raise BenchmarkError(f"{' '.join(command)} failed:\n{answer.stdout}{answer.stderr}")
