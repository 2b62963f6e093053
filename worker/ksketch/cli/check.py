"""`ksketch check`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ksketch.cli.common import JobFile, wrapped
from ksketch.core.text import printable
from ksketch.errors import UsageError

if TYPE_CHECKING:
    from ksketch.inspection.remark import Remark
    from ksketch.job import Job

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}
_MARGIN = 8
_SLOWEST, _FASTEST = 0.001, 1_000_000_000


def check(
    job_file: JobFile,
    offline: Annotated[bool, typer.Option("--offline", help="Check the job file alone, without Kafka.")] = False,
    file: Annotated[
        str | None, typer.Option(help="Check against this file (- for standard input) in place of Kafka.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="Predict for this many records a second, not for the input's own rate.")
    ] = None,
) -> None:
    """Validate the job file, the cluster and the fields, and predict the memory and the bytes written."""
    from ksketch.job import load_job

    if rate is not None and not _SLOWEST <= rate <= _FASTEST:
        raise UsageError(f"--rate is a number of records a second, from {_SLOWEST} to {_FASTEST:,}.")
    if rate is not None and offline and file is None:
        raise UsageError("--rate needs records to measure. Remove --offline, or add --file.")
    failed = False
    for level, text in _remarks(load_job(job_file), offline, file, rate):
        if level == "row":
            typer.echo(" " * (_MARGIN + 2) + printable(text))
        else:
            line = wrapped(printable(text), level.ljust(_MARGIN))
            typer.echo(typer.style(level, fg=_COLOURS[level]) + line.removeprefix(level))
        failed |= level == "error"
    raise typer.Exit(int(failed))


def _remarks(job: "Job", offline: bool, file: str | None, rate: float | None) -> Iterator["Remark"]:
    from ksketch.alerts.checking import check_alerts
    from ksketch.inspection.metric_warnings import metric_warnings
    from ksketch.inspection.remark import Remark
    from ksketch.inspection.report import check_offline, check_with_cluster, check_with_file
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained

    yield Remark("ok", f"The job file of {job.name} is valid.")
    yield from (Remark("warning", text) for text in metric_warnings(job))
    with explained(Connection.of(job)):
        yield from check_alerts(job, with_cluster=file is None and not offline)
    if file is not None:
        yield from check_with_file(job, file, rate)
    elif offline:
        yield from check_offline(job)
    else:
        with explained(Connection.of(job)):
            yield from check_with_cluster(job, rate)
