"""`ksketch query`."""

import csv
import logging
import sys
from typing import Annotated, Any, Literal

import typer

from ksketch.cli.common import From, JobFile, To, log_to_stderr, parse_moment

log = logging.getLogger("ksketch")


def query(
    job_file: JobFile,
    summary: Annotated[str, typer.Argument(help="The summary to roll up.", show_default=False)],
    start: From = None,
    end: To = None,
    by: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="Keep this group field apart. Repeatable.")
    ] = None,
    format: Annotated[Literal["table", "json", "csv"], typer.Option()] = "table",
) -> None:
    """Merge published sketches over a time range and over groups."""
    import msgspec

    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.subscriber.flat import csv_cell, flatten
    from ksketch.subscriber.query import Query
    from ksketch.subscriber.rollup import partial_metrics

    log_to_stderr()
    job, fields = load_job(job_file), [field for each in by or () for field in each.split(",")]
    asked = Query(job, summary, fields, parse_moment(start), parse_moment(end))
    with explained(Connection.of(job)):
        rollups = asked.run()
    for warning in asked.warnings:
        log.warning("%s", warning)
    if not rollups:
        log.warning("%s", asked.why_empty())
    if lacking := sum(rollup.without_sketch for rollup in rollups):
        log.warning("%d sketches were not published, so their events count as missing: see output.sketches", lacking)
    else:
        for warning in partial_metrics(rollups):
            log.warning("%s", warning)
    if format == "json":
        sys.stdout.buffer.writelines(msgspec.json.encode(rollup.record()) + b"\n" for rollup in rollups)
        return
    rows = [flatten(rollup.record(with_sketches=False), fields) for rollup in rollups]
    if rows and format == "csv":
        table = [[name for name, _ in rows[0]], *([value for _, value in row] for row in rows)]
        csv.writer(sys.stdout, lineterminator="\n").writerows(map(csv_cell, row) for row in table)
    elif rows:
        _print_table(rows)


def _print_table(rows: list[list[tuple[str, Any]]]) -> None:
    """Bounds stand beside their estimate. One row is printed downwards."""
    from ksketch.subscriber.flat import as_text
    from ksketch.terminal.plain_table import aligned

    cells = [_with_bounds(row) for row in rows]
    headings = [as_text(name) for name in cells[0]]
    if len(cells) == 1:
        table = [[heading, text] for heading, text in zip(headings, cells[0].values(), strict=True)]
    else:
        table = [headings, *(list(row.values()) for row in cells)]
    print("\n".join(aligned(table)))


def _with_bounds(row: list[tuple[str, Any]]) -> dict[str, str]:
    """The row's text by column, where the bounds have joined their estimate."""
    from ksketch.terminal.plain_table import number

    cells: dict[str, str] = {}
    values = dict(row)
    for name, value in row:
        if name.rpartition(".")[0] in cells and name.endswith((".lower", ".upper")):
            continue
        lower, upper = values.get(f"{name}.lower"), values.get(f"{name}.upper")
        cells[name] = number(value)
        if lower is None or lower == upper == value:
            continue
        cells[name] += f" [{number(lower)}]" if lower == upper else f" [{number(lower)}..{number(upper)}]"
    return cells
