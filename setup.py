"""Compiles every module whose first line is a `# cython:` directive. The rest is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCE_ROOTS = ["sketches", "worker"]
CORES = os.cpu_count() or 1
# Debug information doubles the time an install takes.
COMPILER_FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0"]
COMPILER_FLAGS += os.environ.get("KSKETCH_CFLAGS", "").split()
# Introspectable functions and generated pickling would swell the C of every module.
DIRECTIVES = {"language_level": 3, "binding": False, "auto_pickle": False}
# This form of a signature in a docstring is the one that help() and inspect.signature read.
DIRECTIVES |= {"embedsignature": True, "embedsignature.format": "clinic"}


def compiled_modules() -> list[Extension]:
    headers = [path.as_posix() for root in SOURCE_ROOTS for path in sorted(Path(root).rglob("*.h"))]
    return [
        Extension(
            ".".join(path.relative_to(root).with_suffix("").parts),
            [path.as_posix()],
            include_dirs=SOURCE_ROOTS,
            depends=headers,
            extra_compile_args=COMPILER_FLAGS,
        )
        for root in SOURCE_ROOTS
        for path in sorted(Path(root).rglob("*.py"))
        if path.read_bytes().startswith(b"# cython:")
    ]


if __name__ == "__main__":
    if sys.byteorder != "little":
        sys.exit("ksketch reads and writes sketches as little-endian words, so it cannot run on this processor.")
    # scripts/setup compiles them itself, while pip installs the rest.
    modules = [] if os.environ.get("KSKETCH_SKIP_COMPILING") else compiled_modules()
    setup(
        ext_modules=cythonize(
            modules,
            build_dir="build/cython",
            include_path=SOURCE_ROOTS,
            compiler_directives=DIRECTIVES,
            nthreads=CORES if sys.platform == "linux" else 0,
        ),
        options={"build_ext": {"parallel": CORES}},
    )
