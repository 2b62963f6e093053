"""ksketch as it would be with a contributor's files added."""

import os
import shutil
from pathlib import Path

import ksketch

PACKAGE = Path(ksketch.__file__).parent


def extended(folder, files):
    """The environment for a process that runs a copy of the package, with these texts at these paths in it."""
    copy = shutil.copytree(PACKAGE, folder / "extended" / "ksketch", ignore=shutil.ignore_patterns("*.c"))
    for path, text in files.items():
        (copy / path).write_text(text)
    return os.environ | {"PYTHONPATH": str(copy.parent)}
