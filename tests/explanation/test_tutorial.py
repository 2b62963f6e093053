"""The tutorial's commands, run by a shell, print what the page says."""

import os
import re
import subprocess
import sys
from functools import partial

import pytest

from harness.scenario import CHECKOUT


def steps(page):
    """Each command, with its here-document, and the output printed under it. None for one that stays running."""
    for kind, block in re.findall(r"```(console|sh)\n(.*?)```", page, re.DOTALL):
        if kind == "sh":
            yield block.strip(), None
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, end, output = step.partition("\nEND\n" if "<<'END'" in step else "\n")
            yield command + end, output


def is_as_printed(printed, output):
    """`...` stands for any lines. A record's partition and offset differ from run to run."""
    printed, output = (re.sub(r":\d+@\d+ ", ":P@O ", text) for text in (printed, output))
    lines = (r"(?:.*\n)*" if line == "..." else re.escape(line) + r" *\n" for line in printed.splitlines())
    return re.fullmatch("".join(lines), output) is not None


def stop(process):
    process.terminate()
    process.communicate(timeout=60)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_tutorial_runs_as_printed(own_kafka, tmp_path, request):
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    environment = os.environ | {"PATH": path, "KAFKA_BOOTSTRAP": own_kafka().bootstrap}
    all_steps, differences = list(steps((CHECKOUT / "docs" / "tutorial.md").read_text())), []
    assert len(all_steps) >= 10
    for command, printed in all_steps:
        shell = ["bash", "-o", "pipefail", "-c", command]
        if command == "ksketch broker":
            continue
        if printed is None:
            alerter = subprocess.Popen(shell, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True)
            request.addfinalizer(partial(stop, alerter))
            assert any("FIRING" in line for line in alerter.stderr)
            continue
        done = subprocess.run(shell, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, command + done.stderr
        if not is_as_printed(printed, done.stdout):
            differences.append(f"$ {command}{done.stdout}")
    assert not differences, "\n".join(differences)
