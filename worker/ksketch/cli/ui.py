"""`ksketch ui`."""

import gc
import threading
from typing import Annotated

import typer

from ksketch.cli.common import JobFile, log_to_stderr, on_stop_signal
from ksketch.dashboard import USUAL_PORT


def ui(
    job_file: JobFile,
    port: Annotated[int, typer.Option(min=0, max=65535)] = USUAL_PORT,
    host: Annotated[str, typer.Option(help="The address to listen on. The dashboard has no login.")] = "127.0.0.1",
    allow_host: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A host name to answer to.")] = None,
    max_series: Annotated[int, typer.Option(min=0, help="The most series that /metrics exports.")] = 10_000,
    memory: Annotated[int, typer.Option(min=1, metavar="MB", help="For summaries. Others are read on demand.")] = 512,
) -> None:
    """Show a job's summaries live in a browser, and export them to Prometheus."""
    from ksketch.dashboard.server import Dashboard
    from ksketch.job import load_job

    # All that was imported lives until the end, so the collections during a sort need not walk through it.
    gc.freeze()
    log_to_stderr()
    stopping = threading.Event()
    on_stop_signal(stopping.set)
    with Dashboard(load_job(job_file), memory * 10**6, max_series, allow_host or ()).serving(host, port) as url:
        print(f"The dashboard is at {url}", flush=True)
        stopping.wait()
