"""Jobs for tests, and running them with no broker."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from harness import forked
from ksketch.job import parse_job
from ksketch.runner.local import LocalRun

KSKETCH = [sys.executable, "-m", "ksketch"]
_LONGEST_COMMAND = 200


def job_text(summaries, **sections):
    sections["input"] = {"topics": ["in"], **sections.get("input", {})}
    return yaml.safe_dump({"name": "test", "summaries": summaries, **sections}, sort_keys=False)


def make_job(summaries, **sections):
    return parse_job(job_text(summaries, **sections))


def payload(event):
    """Bytes and None stand for themselves."""
    return event if event is None or isinstance(event, bytes) else json.dumps(event).encode()


def strict_json(data):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(data, parse_constant=refuse)


def run_locally(job, events):
    """The summary records, the dead letters and the ledger."""
    run = LocalRun(job)
    writes = list(run.summarise_payloads(map(payload, events)))
    summaries = [strict_json(write.value) for write in writes if write.topic == job.summary_topic]
    return summaries, [write for write in writes if write.topic == job.dead_letter_topic], run.ledger


def ksketch(*arguments, **options):
    """Runs a command to its end. No command may ever show a traceback."""
    if options or not forked.allowed:
        command = [*KSKETCH, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_LONGEST_COMMAND, **options)
    else:
        done = _run_forked(arguments)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def _run_forked(arguments):
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        command = forked.ForkedCommand(arguments, stdout, stderr, Path.cwd())
        try:
            status = command.wait(_LONGEST_COMMAND)
        finally:
            command.kill()
        return subprocess.CompletedProcess(command.args, status, stdout.read_text(), stderr.read_text())
