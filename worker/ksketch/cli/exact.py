"""`ksketch exact`."""

import json
from typing import Annotated, Literal

import typer

from ksketch.cli.common import From, JobFile, To, parse_moment
from ksketch.core.paths import check_path_with_elements
from ksketch.errors import UsageError


def exact(
    job_file: JobFile,
    field: Annotated[str, typer.Option(help="The field's path, or a derived field.", show_default=False)],
    quantile: Annotated[list[float] | None, typer.Option(min=0, max=1, help="From 0 to 1. Repeatable.")] = None,
    top: Annotated[int | None, typer.Option(min=1, max=10_000, help="Count the most frequent values.")] = None,
    start: From = None,
    end: To = None,
    format: Annotated[Literal["text", "json"], typer.Option()] = "text",
) -> None:
    """The true quantiles, or most frequent values, of a field, by two passes over the input."""
    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.subscriber.flat import as_text
    from ksketch.verification.exact import Exact

    if bool(quantile) == bool(top):
        raise UsageError("Ask for either --quantile Q or --top N.")
    try:
        check_path_with_elements(field)
    except ValueError as error:
        raise UsageError(f"--field: {error}.") from None
    job = load_job(job_file)
    with explained(Connection.of(job)):
        passes = Exact(job, field, parse_moment(start), parse_moment(end))
        answers = passes.heavy_hitters(top) if top else passes.quantiles(quantile or [])
    if not answers or answers[0]["value"] is None:
        raise UsageError(f"No event has a usable {field!r}. Check the field's path and the time range.")
    for answer in answers:
        if format == "json":
            print(json.dumps(answer))
        elif top:
            print(
                f"{answer['value']:>12,}  {as_text(answer['item'])}"
                + "  (others may be more frequent)" * (not answer["certain"])
            )
        else:
            print(f"Quantile {answer['quantile']} of {answer['count']:,} values: {answer['value']}")
