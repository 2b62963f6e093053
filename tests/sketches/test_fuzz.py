"""The fuzzer, on a build of streamsketch under AddressSanitizer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def sanitised(tmp_path_factory):
    """The environment in which Python uses that build."""
    runtime = subprocess.run(["cc", "-print-file-name=libasan.so"], capture_output=True, text=True).stdout.strip()
    if not os.path.isabs(runtime):
        pytest.skip("The C compiler has no AddressSanitizer runtime.")
    folder = tmp_path_factory.mktemp("asan")
    shutil.copytree(CHECKOUT / "sketches", folder / "sketches", ignore=shutil.ignore_patterns("*.so", "*.egg-info"))
    shutil.copy(CHECKOUT / "setup.py", folder)
    # Cython then translates only what has changed since the checkout was built.
    if (CHECKOUT / "build/cython/sketches").is_dir():
        shutil.copytree(CHECKOUT / "build/cython/sketches", folder / "build/cython/sketches")
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", "sketches"]
    flags = {"KSKETCH_CFLAGS": "-O0 -fsanitize=address", "LDFLAGS": "-fsanitize=address"}
    subprocess.run(build, cwd=folder, env=os.environ | flags, check=True, capture_output=True)
    assert b"__asan_report" in next(folder.glob("sketches/streamsketch/quantiles/kll*.so")).read_bytes()
    options = "detect_leaks=0:max_allocation_size_mb=256"
    paths = os.pathsep.join([str(folder / "sketches"), str(CHECKOUT)])
    return os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": options, "PYTHONMALLOC": "malloc", "PYTHONPATH": paths}


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("rounds", "seed"), [(20_000, 1), pytest.param(500_000, 2, marks=pytest.mark.slow)])
def test_damaged_bytes_cause_no_crash_and_no_huge_allocation(sanitised, rounds, seed):
    command = [sys.executable, "-m", "tests.sketches.fuzz", str(rounds), str(seed)]
    done = subprocess.run(command, env=sanitised, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
    module, loaded = done.stdout.split()
    assert "asan" in module and rounds / 20 < int(loaded) < rounds * 0.8
