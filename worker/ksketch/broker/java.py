"""Finds Java, and has Maven resolve jars once into the user's cache."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from ksketch.errors import MachineError

log = logging.getLogger(__name__)

OLDEST_JAVA = 17
COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
USE_COMPOSE = "Or run Kafka in Docker: `docker compose up kafka` in a checkout of ksketch."


class JavaUnavailable(MachineError):
    """This machine lacks the Java or the Maven that Kafka needs."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"{problem} {USE_COMPOSE}")


def cache_directory() -> Path:
    return Path(os.environ.get("KSKETCH_CACHE") or user_cache_path("ksketch")).absolute()


def find_java() -> str:
    """The `java` of JAVA_HOME, else the one on PATH, if it is new enough for Kafka."""
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=Path(home, "bin"))) or shutil.which("java")
    # macOS ships a `java` that only says that Java is missing.
    version = _major_version(java) if java else None
    if java is None or version is None:
        raise JavaUnavailable(
            f"Kafka needs Java {OLDEST_JAVA} or newer, and no working `java` is on PATH or in JAVA_HOME. "
            "Install it (apt install default-jre-headless, brew install openjdk)."
        )
    if version < OLDEST_JAVA:
        raise JavaUnavailable(
            f"Kafka needs Java {OLDEST_JAVA} or newer, but {java} is Java {version}. Point JAVA_HOME at a newer one."
        )
    return java


@cache
def _major_version(java: str) -> int | None:
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, errors="replace")
    found = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    return int(found[1]) if found else None


def class_path(artifacts: Sequence[str]) -> str:
    """A class path of these `group:artifact:version` and all they need. Blocks while they download."""
    pom = _pom(artifacts)
    root = cache_directory()
    jars = root / f"jars-{hashlib.sha256(pom.encode()).hexdigest()[:12]}"
    if not jars.is_dir():
        try:
            root.mkdir(parents=True, exist_ok=True)
            # One lock for all sets of jars: Maven's own repository is not safe for two writers.
            with FileLock(root / "maven.lock"):
                if not jars.is_dir():
                    log.info("Downloading %s with Maven into %s; this happens once.", artifacts[0], jars)
                    _download(pom, jars)
        except OSError as error:
            raise MachineError(
                f"Cannot keep Kafka's jars in {root}: {error.strerror}. "
                "Set KSKETCH_CACHE to a directory you can write to."
            ) from error
    return str(jars / "*")


def _download(pom: str, jars: Path) -> None:
    maven = shutil.which("mvn")
    if maven is None:
        raise JavaUnavailable(
            "Kafka's jars are downloaded once with Maven, and `mvn` is not on PATH. "
            "Install it (apt install maven, brew install maven)."
        )
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_text(pom)
        answer = subprocess.run(
            [maven, "-B", "-q", COPY_DEPENDENCIES, "-DincludeScope=runtime", "-DoutputDirectory=jars"],
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if answer.returncode != 0:
            lines = (answer.stdout + answer.stderr).strip().splitlines() or ["it gave no reason"]
            reason = next((line for line in lines if "ERROR" in line), lines[0])
            raise JavaUnavailable(
                f"Maven could not download Kafka: {reason}\nCheck the network and ~/.m2/settings.xml."
            )
        # The directory appears whole or not at all, so an interrupted download is simply repeated.
        Path(scratch, "jars").rename(jars)


def _pom(artifacts: Sequence[str]) -> str:
    entry = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
    dependencies = "".join(entry.format(*artifact.split(":")) for artifact in artifacts)
    return (
        "<project><modelVersion>4.0.0</modelVersion>"
        "<groupId>ksketch</groupId><artifactId>jars</artifactId><version>1</version>"
        f"<dependencies>{dependencies}</dependencies></project>"
    )
