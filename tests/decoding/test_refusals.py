"""Input that would take hours or gigabytes is settled within a cap on CPU time and memory.

The caps are far above what is needed, and are no measure of speed. A process of its own bears them.
"""

import subprocess
import sys

from harness.scenario import CHECKOUT
from tests.decoding.hard_inputs import CASES


def test_each_is_settled_within_the_caps():
    command = [sys.executable, "-m", "tests.decoding.hard_inputs"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=CHECKOUT)
    assert done.returncode == 0, f"after {done.stdout.splitlines()[-1:]}: {done.stderr[-2000:]}"
    outcomes = dict(line.split(": ", 1) for line in done.stdout.splitlines())
    assert {name: outcomes[name] for name, (_, expected) in CASES.items() if expected not in outcomes[name]} == {}
