"""`ksketch explain`."""

import sys
from typing import Annotated, Literal

import typer

from ksketch.cli.common import JobFile, To, log_to_stderr, parse_moment, split_fields
from ksketch.cli.completion import group_fields, summary_names
from ksketch.errors import UsageError


def explain(
    job_file: JobFile,
    summary: Annotated[
        str, typer.Argument(help="The summary to look into.", show_default=False, autocompletion=summary_names)
    ],
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="The metric that changed. By default, the count of events.")
    ] = None,
    start: Annotated[
        str, typer.Option("--from", metavar="TIME", help="ISO 8601, in UTC unless stated, or how long ago.")
    ] = "15m",
    end: To = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Compare with this much earlier, such as 1d, not with just before."),
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELD", help="Keep only this group field apart. Repeatable.", autocompletion=group_fields
        ),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=VALUE", help="Only these groups; * and ? are wildcards. Repeatable."),
    ] = None,
    least_change: Annotated[
        float, typer.Option(metavar="SHARE", help="How far values must move to matter. Counts and shares: twice that.")
    ] = 0.25,
    limit: Annotated[int, typer.Option(min=1, help="The most groups, and the most items, to list.")] = 10,
    format: Annotated[Literal["text", "json"], typer.Option()] = "text",
) -> None:
    """Say what changed in a range against the time before: which groups, items and records."""
    import msgspec

    from ksketch import explanation
    from ksketch.core.options import parse_duration
    from ksketch.job import load_job
    from ksketch.terminal.progress import progress_bar

    log_to_stderr(beside_bar=True)
    try:
        earlier = None if against is None else parse_duration(against)
    except ValueError:
        raise UsageError(f"--against takes a length such as 1h, 1d or 7d, not {against!r}.") from None
    job = load_job(job_file)
    with progress_bar() as progress:
        found = explanation.explain(
            job,
            summary,
            metric,
            parse_moment(start) or 0,
            parse_moment(end),
            against=earlier,
            by=split_fields(by),
            groups=group or (),
            least_change=least_change,
            limit=limit,
            progress=progress,
        )
    if format == "json":
        sys.stdout.buffer.write(msgspec.json.encode(found) + b"\n")
    else:
        print(explanation.as_text(found))
