"""`ksketch dead-letters`, `replay`, `rebuild`, `drop` and `repair`."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ksketch.cli.common import From, JobFile, To, log_to_stderr, parse_moment, wrapped
from ksketch.core.text import printable

if TYPE_CHECKING:
    from ksketch.job import Job
    from ksketch.kafka.connection import Connection

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
SummaryName = Annotated[str, typer.Argument(metavar="SUMMARY", help="The summary's name.", show_default=False)]


@contextmanager
def connected(job_file: Path) -> Iterator[tuple["Job", "Connection"]]:
    import logging

    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.recovery.stopped_job import for_commands

    job = load_job(job_file)
    log_to_stderr()
    logging.getLogger("ksketch").setLevel(logging.WARNING)
    with explained(connection := for_commands(Connection.of(job))):
        try:
            yield job, connection
        except KeyboardInterrupt:
            print("\nInterrupted. Nothing is lost or counted twice. To finish, run the command again.", file=sys.stderr)
            raise


def say(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        print(wrapped(printable(paragraph), ""), flush=True)


def dead_letters(
    job_file: JobFile,
    examples: Annotated[int, typer.Option(min=0, max=1000, help="How many to show of each reason.")] = 3,
    format: Annotated[Literal["text", "json"], typer.Option()] = "text",
) -> None:
    """List the records that the job could not read, by reason."""
    from ksketch.kafka.admin import Admin
    from ksketch.recovery.dead_letters import describe, list_dead_letters
    from ksketch.recovery.stopped_job import require_has_run

    with connected(job_file) as (job, connection):
        require_has_run(admin := Admin(connection), job)
        reasons = list_dead_letters(admin, job, examples)
    listed = {"count": sum(each.count for each in reasons), "reasons": list(map(asdict, reasons))}
    print(json.dumps(listed) if format == "json" else "\n".join(describe(reasons)))


def replay(job_file: JobFile) -> None:
    """Count the dead letters that the job can now read, exactly once. Workers can keep running."""
    from ksketch.recovery.replay import replay as replay_letters

    with connected(job_file) as (job, connection):
        done = replay_letters(job, connection)
    total = done.summarised + done.filtered
    say(f"Replayed {total:,} dead letter(s): {done.summarised:,} summarised, {done.filtered:,} filtered out.")
    if done.left:
        reason, count = done.left.most_common(1)[0]
        say(f"{done.left.total():,} still cannot be read, and stay. The commonest reason, for {count:,}: {reason}.")


def rebuild(
    job_file: JobFile,
    summary: SummaryName,
    start: From = None,
    end: To = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace windows even if some of their input is gone.")
    ] = False,
    yes: Yes = False,
) -> None:
    """Count a summary's windows again from the input, and replace them. It also fills a new summary's past.

    With no --from it starts as early as the input is whole. Windows that are still open need the workers stopped.
    """
    from rich.console import Console
    from rich.progress import Progress

    from ksketch.kafka.admin import Admin
    from ksketch.recovery.rebuild import Rebuild
    from ksketch.recovery.stopped_job import require_sound
    from ksketch.recovery.wording import describe_span

    with connected(job_file) as (job, connection):
        asked = Rebuild(job, summary, connection, parse_moment(start), parse_moment(end), force)
        require_sound(Admin(connection), job)
        with asked as planned:
            span = describe_span(planned.span)
            say(f"This replaces {summary} {span}, and reads {planned.offsets_to_read:,} input offsets.")
            if planned.beside_workers and end is None:
                say("Later windows, or their hours and days, are still open. To rebuild those too, stop the workers.")
            _ask_on_a_terminal(yes)
            console = Console(stderr=True)
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("Reading the input", total=planned.offsets_to_read)
                done = planned.carry_out(lambda count: bar.advance(task, count))
    say(f"Rebuilt {done.windows:,} window(s), from {done.events_before:,} events to {done.events_after:,}.")
    if done.dead_letters:
        say(f"The input has {done.dead_letters:,} dead letter(s), which were left out. `ksketch replay` counts those.")


def drop(job_file: JobFile, summary: SummaryName, yes: Yes = False) -> None:
    """Forget one summary's state, to free its memory or to redefine it. Stop the workers first."""
    from ksketch.recovery.drop import Drop

    with connected(job_file) as (job, connection):
        planned = Drop(job, summary, connection)
        if not planned.is_stored:
            return say(f"The job has no state for {summary}.")
        if planned.is_all_time:
            say(f"This forgets the state of {summary}, and deletes its all-time totals.")
        else:
            say(f"This forgets the state of {summary}. Its windows keep what they have counted.")
        _ask_on_a_terminal(yes)
        say(f"Forgot {planned.carry_out():,} open group(s).")
    if summary in job.summaries:
        say("The job file still has it, so it starts afresh. `ksketch rebuild` counts its past again.")


def repair(job_file: JobFile, yes: Yes = False) -> None:
    """Say what stops the job, and mend it. Its summaries are kept."""
    from ksketch.errors import StateError
    from ksketch.recovery.repair import Repair

    with connected(job_file) as (job, connection):
        found = Repair(job, connection)
        say(*found.faults, *found.remarks)
        if found.faults:
            if not yes:
                typer.confirm("Go on?", abort=True)
            say(*found.carry_out(), "The job is repaired. Start its workers.")
        elif not found.for_the_user:
            say("Nothing that is stored stops the job. `ksketch check` looks at the job file and the cluster.")
    if found.for_the_user:
        raise StateError("\n".join(found.for_the_user))


def _ask_on_a_terminal(yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm("Go on?", abort=True)
