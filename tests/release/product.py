"""The ksketch under test, reached only as a user reaches it: today's, or the release."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from harness.release import release_python

PROBE = Path(__file__).with_name("probe.py")


@dataclass(frozen=True)
class Product:
    python: str = sys.executable

    @classmethod
    def released(cls):
        return cls(release_python())

    @property
    def command(self):
        return [str(Path(self.python).with_name("ksketch"))]

    def run(self, *arguments, typed=""):
        return _run([*self.command, *arguments], typed)

    def output(self, *arguments):
        return _output([*self.command, *arguments])

    def json_lines(self, *arguments):
        return [json.loads(line) for line in self.output(*arguments).splitlines()]

    def probe(self, *arguments):
        return json.loads(_output([self.python, "-P", PROBE, *arguments]))


def _run(command, typed=""):
    done = subprocess.run(list(map(str, command)), input=typed, capture_output=True, text=True, timeout=200)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def _output(command):
    done = _run(command)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
