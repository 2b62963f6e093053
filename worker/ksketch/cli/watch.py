"""`ksketch watch`."""

from typing import Annotated

import typer

from ksketch.cli.common import JobFile, log_to_stderr, on_stop_signal


def watch(
    job_file: JobFile,
    summary: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this summary. Repeatable.")] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=VALUE", help="Only these groups; * and ? are wildcards. Repeatable."),
    ] = None,
    metric: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this metric. Repeatable.")] = None,
    sort: Annotated[
        str, typer.Option(metavar="NAME", help="What puts a group at the top of the table, such as latency.p99.")
    ] = "count",
    lines: Annotated[bool, typer.Option("--lines", help="Print lines in place of tables, as when piped.")] = False,
    until_end: Annotated[bool, typer.Option("--until-end", help="Show what is published now, and exit.")] = False,
) -> None:
    """Show a job's summaries live."""
    from ksketch.job import load_job
    from ksketch.terminal.choice import Choice
    from ksketch.terminal.watching import Watch, has_screen

    choice = Choice(load_job(job_file), summary or (), group or (), metric or (), sort)
    screen = has_screen() and not lines
    if not screen:
        log_to_stderr()
    watching = Watch(choice, screen, until_end)
    on_stop_signal(watching.stop)
    watching.run()
