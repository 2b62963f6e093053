"""`ksketch status`."""

import json
from typing import Annotated, Literal

import typer

from ksketch.cli.common import JobFile


def status(job_file: JobFile, format: Annotated[Literal["text", "json"], typer.Option()] = "text") -> None:
    """Show the job's lag, watermark, record ledger, topics and alerts."""
    from ksketch.alerts import describe_alerts, read_alerts
    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.operations.status import describe, describe_topics, read_status, read_topics

    job = load_job(job_file)
    with explained(Connection.of(job)):
        found = read_status(job) | {"topics": read_topics(job), "alerts": read_alerts(job)}
    has_windows = any(summary.window for summary in job.summaries.values())
    lines = [*describe(found, has_windows), *describe_topics(found["topics"]), *describe_alerts(found["alerts"])]
    print(json.dumps(found) if format == "json" else "\n".join(lines))
