"""`ksketch check`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ksketch.cli.common import JobFile
from ksketch.core.text import printable

if TYPE_CHECKING:
    from ksketch.inspection.report import Remark
    from ksketch.job import Job

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


def check(
    job_file: JobFile,
    offline: Annotated[bool, typer.Option("--offline", help="Check the job file alone, without Kafka.")] = False,
) -> None:
    """Validate the job file, the cluster and the fields, and show the memory per group."""
    from ksketch.job import load_job

    failed = False
    for level, text in _remarks(load_job(job_file), offline):
        typer.echo(f"{typer.style(level.ljust(7), fg=_COLOURS[level])} {printable(text)}")
        failed |= level == "error"
    raise typer.Exit(int(failed))


def _remarks(job: "Job", offline: bool) -> Iterator["Remark"]:
    from ksketch.decoding.fields import Findings
    from ksketch.inspection.metric_warnings import metric_warnings
    from ksketch.inspection.report import Remark, check_sizes, check_with_cluster
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.kafka.topics import layout_for

    yield Remark("ok", f"The job file of {job.name} is valid.")
    yield from (Remark("warning", text) for text in metric_warnings(job))
    if offline:
        yield from check_sizes(job, Findings(), layout_for(job, job.output.partitions, {}))
    else:
        with explained(Connection.of(job)):
            yield from check_with_cluster(job)
