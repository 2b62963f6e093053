"""`ksketch query`."""

import logging
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ksketch.cli.common import From, JobFile, To, log_to_stderr, split_fields
from ksketch.cli.completion import group_fields, summary_names
from ksketch.errors import UsageError

if TYPE_CHECKING:
    from ksketch.subscriber.catalog import Progress
    from ksketch.subscriber.question import Question
    from ksketch.subscriber.rows import Rows

log = logging.getLogger("ksketch")


def query(
    job_file: JobFile,
    summary: Annotated[
        str, typer.Argument(help="The summary to roll up.", show_default=False, autocompletion=summary_names)
    ],
    start: From = None,
    end: To = None,
    every: Annotated[
        str | None, typer.Option(metavar="STEP", help="Give a time series, with a row for each step, such as 5m.")
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD", help="Keep this group field apart. Repeatable.", autocompletion=group_fields),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=VALUE", help="Only these groups; * and ? are wildcards. Repeatable."),
    ] = None,
    quantile: Annotated[
        list[float] | None, typer.Option(metavar="Q", help="Also give this quantile, from 0 to 1. Repeatable.")
    ] = None,
    below: Annotated[
        list[str] | None,
        typer.Option(metavar="VALUE", help="Also give the share of values below this, or METRIC=VALUE. Repeatable."),
    ] = None,
    sort: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Highest first, such as latency.p99. Add :asc to reverse. Repeatable."),
    ] = None,
    format: Annotated[Literal["table", "json", "csv", "parquet"], typer.Option()] = "table",
) -> None:
    """Merge published sketches over a time range and over groups."""
    from ksketch.job import load_job
    from ksketch.subscriber.question import Question
    from ksketch.subscriber.rows import require
    from ksketch.terminal.progress import progress_bar

    log_to_stderr(beside_bar=True)
    if format == "parquet":
        if sys.stdout.isatty():
            raise UsageError("Parquet is not text. Send it to a file: add > rows.parquet")
        require("pyarrow")
    fields = split_fields(by)
    options = (fields, group or (), quantile or (), below or (), sort or ())
    question = Question(load_job(job_file), summary, start, end, every, *options)
    with progress_bar() as progress:
        if format == "parquet" or (every and format != "table"):
            write: Callable[[], None] = partial(_write_rows, question.rows(progress), format)
        else:
            write = _answer_by_record(question, fields, format, progress)
    for warning in question.warnings:
        log.warning("%s", warning)
    write()


def _answer_by_record(
    question: "Question", fields: list[str], format: str, progress: "Progress | None"
) -> Callable[[], None]:
    """Returns what prints the answer."""
    import msgspec

    from ksketch.subscriber.flat import flatten
    from ksketch.terminal.answer_table import print_rows_as_csv, print_table

    if format == "json":
        lines = question.records(lambda record: msgspec.json.encode(record) + b"\n", True, progress)
        return partial(sys.stdout.buffer.writelines, lines)
    rows = question.records(lambda record: flatten(record, fields), False, progress)
    return partial(print_rows_as_csv if format == "csv" else print_table, rows)


def _write_rows(rows: "Rows", format: str) -> None:
    import msgspec

    from ksketch.terminal.answer_table import print_csv

    if format == "json":
        sys.stdout.buffer.writelines(msgspec.json.encode(row) + b"\n" for row in rows)
    elif format == "csv":
        print_csv([rows.columns])
        print_csv(row.values() for row in rows)
    else:
        import pyarrow.parquet

        pyarrow.parquet.write_table(rows.to_arrow(), sys.stdout.buffer)
