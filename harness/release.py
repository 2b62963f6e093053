"""The release, installed from the git history, to run beside today's code."""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from filelock import FileLock

from ksketch.broker.java import cache_directory

COMMIT = "d31b608"
CHECKOUT = Path(__file__).parents[1]


class ReleaseUnavailable(Exception):
    """The release could not be installed."""


def release_command() -> list[str]:
    """The release's `ksketch`. The first call on a machine compiles it, which takes a few minutes."""
    return [str(_folder() / ".venv" / "bin" / "ksketch")]


def release_python() -> str:
    """A Python that imports the release."""
    return str(_folder() / ".venv" / "bin" / "python")


@cache
def _folder() -> Path:
    if built := os.environ.get("KSKETCH_RELEASE"):
        if not Path(built, ".venv", "bin", "ksketch").exists():
            raise ReleaseUnavailable(f"KSKETCH_RELEASE is {built}, which is not set up. Run scripts/setup faust there.")
        return Path(built).absolute()
    folder = cache_directory() / f"release-{COMMIT}-{sys.implementation.cache_tag}"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "install.lock"):
        if not (folder / "ready").exists():
            _install(folder)
            (folder / "ready").touch()
    return folder


def _install(folder: Path) -> None:
    """With the release's own script, and so with the versions that it pinned."""
    print(f"Installing the release {COMMIT} into {folder} ...", file=sys.stderr)
    with tempfile.NamedTemporaryFile(suffix=".tar") as archive:
        _run(
            ["git", "-C", str(CHECKOUT), "archive", "--output", archive.name, COMMIT],
            f"The commit {COMMIT} is not in this checkout's history. In a shallow clone, run `git fetch --unshallow`.",
        )
        _run(["tar", "-xf", archive.name, "-C", str(folder)], f"Cannot unpack the release into {folder}.")
    _run([str(folder / "scripts" / "setup"), "faust"], f"The release did not build in {folder}.")


def _run(command: list[str], problem: str) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHON": sys.executable})
    except OSError as error:
        raise ReleaseUnavailable(f"Cannot run {command[0]}: {error.strerror}.") from None
    if done.returncode != 0:
        raise ReleaseUnavailable(f"{problem}\n{done.stdout}{done.stderr}")
