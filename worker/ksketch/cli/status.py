"""`ksketch status`."""

import json
from typing import Annotated, Literal

import typer

from ksketch.cli.common import JobFile


def status(job_file: JobFile, format: Annotated[Literal["text", "json"], typer.Option()] = "text") -> None:
    """Show the job's lag, watermark and record ledger."""
    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.operations.status import describe, read_status

    job = load_job(job_file)
    with explained(Connection.of(job)):
        found = read_status(job)
    has_windows = any(summary.window for summary in job.summaries.values())
    print(json.dumps(found) if format == "json" else "\n".join(describe(found, has_windows)))
