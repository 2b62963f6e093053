"""The installed package, away from the checkout. Each case compiles it anew, from what is committed."""

import json
import subprocess
import sys

import pytest

from harness.scenario import CHECKOUT
from tests.support.demo import assert_every_request_is_shown

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]


def run(folder, *command):
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    """Built from the source distribution, so that a file missing from either shows."""
    run(folder, "git", "clone", CHECKOUT, "clone")
    run(folder, sys.executable, "-m", "venv", "builder")
    run(folder, folder / "builder/bin/pip", "install", "build")
    run(folder, folder / "builder/bin/python", "-m", "build", "--outdir", "dist", "clone")
    (built,) = folder.glob("dist/*.whl")
    return built


def git_url(folder):
    return f"git+{CHECKOUT.as_uri()}@{run(CHECKOUT, 'git', 'rev-parse', 'HEAD').strip()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_and_a_worker_run(source, scenario, tmp_path):
    commands = tmp_path / "venv/bin"
    run(tmp_path, sys.executable, "-m", "venv", "venv")
    run(tmp_path, commands / "pip", "install", source(tmp_path))

    module = run(tmp_path, commands / "python", "-c", "import streamsketch.kll as kll; print(kll.__file__)").strip()
    assert module.startswith(str(tmp_path / "venv"))
    assert module.endswith(".so")
    assert assert_every_request_is_shown(run(tmp_path, commands / "ksketch", "demo", "--seconds", 20)) == 40_000

    scenario.define({"all": {"metrics": {"users": {"type": "distinct", "field": "user"}}}})
    scenario.create_topic(3)
    events = [{"user": index % 7} for index in range(1000)]
    scenario.produce(events)
    run(tmp_path, commands / "ksketch", "run", scenario.job_file, "--until-end")
    assert "count=1,000  users=7" in run(tmp_path, commands / "ksketch", "watch", scenario.job_file, "--until-end")

    (tmp_path / "events.jsonl").write_text("".join(f"{json.dumps(event)}\n" for event in events))
    printed = run(tmp_path, commands / "ksketch", "run", scenario.job_file, "--file", "events.jsonl")
    assert json.loads(printed)["count"] == 1000
