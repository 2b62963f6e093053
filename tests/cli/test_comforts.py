"""Help, completion and progress."""

import io
import shlex
import sys

import pytest
import typer.main

import ksketch
from harness.jobs import job_text
from harness.scenario import wait_for
from ksketch.cli import app
from ksketch.cli.examples import EXAMPLES
from ksketch.operations.progress import reporting_progress
from ksketch.subscriber.query import Query
from ksketch.terminal.progress import progress_bar
from tests.support.commands import invoke


def test_each_example_parses_and_help_shows_it():
    commands = typer.main.get_command(app).commands
    for name, examples in EXAMPLES.items():
        for example in examples:
            command, *arguments = shlex.split(example.partition(" > ")[0])
            assert command == name
            commands[name].make_context(name, arguments)
    assert "ksketch peek --file access.log" in invoke("peek", "-h").stdout


@pytest.mark.parametrize(
    ("typed", "offered"), [("qu", ["query"]), ("query JOB ", ["pages"]), ("query JOB pages --by u", ["user.id"])]
)
def test_completion_offers_the_names_of_the_job_file(tmp_path, typed, offered):
    (tmp_path / "job.yaml").write_text(job_text({"pages": {"group_by": ["page", "user.id"]}, "$(true)": {}}))
    words = f"ksketch {typed}".replace("JOB", str(tmp_path / "job.yaml"))
    shell = {"_KSKETCH_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    assert invoke(env=shell).stdout.split() == offered


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_is_drawn_only_on_a_terminal(monkeypatch, is_terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("ksketch.terminal.progress._QUIET_SECONDS", 0)
    with progress_bar() as show:
        if show:
            show("Reading", 1, 4)
    assert "25%" in stream.getvalue() if is_terminal else not stream.getvalue()


def test_a_run_and_a_query_tell_how_far_they_are(scenario):
    scenario.define({"s": {}})
    scenario.create_topic(2)
    scenario.produce([{}] * 100)
    shown, positions = [], {}
    with reporting_progress(scenario.job, lambda *report: shown.append(report), lambda: dict(positions)):
        wait_for(lambda: ("Reading 100 offsets", 0, 100) in shown)
        positions[scenario.topic, 1] = 30
        wait_for(lambda: shown[-1][1] == 30)
        ksketch.Worker(scenario.job, until_end=True).run()
        wait_for(lambda: shown[-1][0] == "Publishing")
    Query(scenario.job, "s").run(lambda *report: shown.append(report))
    assert shown[-1][0] == "Reading" and shown[-1][1] < shown[-1][2]
