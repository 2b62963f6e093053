"""`ksketch run`."""

import logging
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ksketch.cli.common import JobFile, log_to_stderr, on_stop_signal
from ksketch.errors import KsketchError

if TYPE_CHECKING:
    from ksketch.job import Job
    from ksketch.wire.bookmarks import Ledger

log = logging.getLogger("ksketch")


def run(
    job_file: JobFile,
    until_end: Annotated[
        bool, typer.Option("--until-end", help="Exit once all input present now is in published summaries.")
    ] = False,
    file: Annotated[
        str | None,
        typer.Option(help="Read this file (- for standard input) in place of Kafka, and print JSON lines."),
    ] = None,
    role: Annotated[Literal["both", "sketch", "merge"], typer.Option(help="The stages to run.")] = "both",
) -> None:
    """Run a worker. Start as many as the topic needs."""
    from ksketch.job import load_job

    log_to_stderr()
    job = load_job(job_file)
    if file is not None:
        if role != "both":
            raise KsketchError("--file runs both stages. Remove --role.")
        _summarise_file(job, file)
        return

    from ksketch.runner.worker import Worker

    worker = Worker(job, role, until_end)
    on_stop_signal(worker.stop)
    worker.run()
    if worker.sketch:
        _log_ledger(worker.sketch.ledger)
    if until_end and not worker.reached_end:
        raise KsketchError("Stopped before the end of the input. Run it again to go on.")


def _summarise_file(job: "Job", path: str) -> None:
    from ksketch.files.reader import read_payloads
    from ksketch.runner.local import LocalRun

    job = job.model_copy(update={"output": job.output.model_copy(update={"format": "json"})})
    local = LocalRun(job)
    for write in local.summarise_payloads(read_payloads(path)):
        if write.topic == job.summary_topic and write.value:
            sys.stdout.buffer.write(write.value + b"\n")
    sys.stdout.flush()
    _log_ledger(local.ledger)
    if local.ledger.read and local.ledger.dead_lettered == local.ledger.read:
        raise KsketchError(f"No record of {path} could be read. The warning above gives the cause.")


def _log_ledger(ledger: "Ledger") -> None:
    log.info(
        "Read %d records: %d summarised, %d filtered out, %d tombstones, %d dead letters",
        *(ledger.read, ledger.summarised, ledger.filtered, ledger.tombstones, ledger.dead_lettered),
    )
