"""`ksketch alert`."""

import threading
import time
from typing import Annotated, Literal

import typer

from ksketch.cli.common import JobFile, log_to_stderr, on_stop_signal
from ksketch.core.text import printable
from ksketch.errors import UsageError


def alert(
    job_file: JobFile,
    test: Annotated[
        bool, typer.Option("--test", help="Send each receiver a made-up alert and its resolution, and exit.")
    ] = False,
    log_format: Annotated[Literal["text", "json"], typer.Option()] = "text",
) -> None:
    """Watch the job's alerts, publish their events, and call its receivers. Further copies stand by."""
    from ksketch.alerts.checking import require_receivers, try_receivers
    from ksketch.alerts.service import run_alerts
    from ksketch.job import load_job

    log_to_stderr(as_json=log_format == "json")
    job = load_job(job_file)
    if not test:
        stopping = threading.Event()
        on_stop_signal(stopping.set)
        run_alerts(job, stopping)
        return
    require_receivers(job)
    if not job.receivers:
        raise UsageError("The job has no `receivers` to test. docs/alerts.md says how to add one.")
    failed = False
    for name, failure in try_receivers(job, time.time_ns() // 1_000_000):
        print(printable(f"{name}: {failure.problem if failure else 'delivered'}."), flush=True)
        failed |= failure is not None
    raise typer.Exit(int(failed))
