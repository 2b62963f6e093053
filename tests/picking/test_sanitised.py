"""The other tests of this folder, on a build of the scanner and the pickers under AddressSanitizer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
MODULES = ["scanner", "record_fields", "time_reader", "picking/*", "transcoding/*"]


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_no_picker_reads_or_writes_out_of_bounds(tmp_path):
    runtime = subprocess.run(["cc", "-print-file-name=libasan.so"], capture_output=True, text=True).stdout.strip()
    if not os.path.isabs(runtime):
        pytest.skip("The C compiler has no AddressSanitizer runtime.")
    for folder in ("sketches", "worker", "build/cython"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.egg-info"))
    shutil.copy(CHECKOUT / "setup.py", tmp_path)
    for module in MODULES:
        for built in (tmp_path / "worker/ksketch/decoding").glob(f"{module}.*.so"):
            built.unlink()
    # Only those are compiled again: setup.py looks for a module's first line.
    for source in [*tmp_path.glob("sketches/**/*.py"), *tmp_path.glob("worker/**/*.py")]:
        if any(source.parent.glob(f"{source.stem}.*.so")):
            source.write_text("")
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", "worker"]
    flags = {"KSKETCH_CFLAGS": "-O0 -fsanitize=address", "LDFLAGS": "-fsanitize=address"}
    subprocess.run(build, cwd=tmp_path, env=os.environ | flags, check=True, capture_output=True)

    paths = os.pathsep.join([str(tmp_path / "worker"), str(CHECKOUT)])
    options = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc", "PYTHONPATH": paths}
    where = [sys.executable, "-c", "import ksketch.decoding.picking.avro as module; print(module.__file__)"]
    loaded = subprocess.run(where, env=os.environ | options, capture_output=True, text=True, check=True).stdout
    assert b"__asan_report" in Path(loaded.strip()).read_bytes()
    tests = [sys.executable, "-m", "pytest", "-qxs", "-n0", "tests/picking"]
    done = subprocess.run(tests, cwd=CHECKOUT, env=os.environ | options, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-5000:]
