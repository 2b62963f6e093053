"""The benchmarks are too long for CI, but they must still start."""

import subprocess
import sys

import pytest

from harness.scenario import CHECKOUT


@pytest.mark.parametrize("module", ["worker", "worker.written", "reliability.soak"])
def test_a_benchmark_lists_its_options(module):
    command = [sys.executable, "-m", f"benchmarks.{module}", "--help"]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert "--help" in done.stdout, done.stderr
