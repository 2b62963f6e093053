"""`ksketch run`."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ksketch.cli.common import JobFile, log_to_stderr, on_stop_signal
from ksketch.errors import InputError, KsketchError, UsageError

if TYPE_CHECKING:
    from ksketch.job import Job
    from ksketch.operations.progress import Positions
    from ksketch.runner.worker import Role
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
    workers: Annotated[int, typer.Option(min=1, max=512, help="Run this many worker processes.")] = 1,
    http: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve /metrics, /healthz and /readyz. Each worker takes one port."),
    ] = None,
    log_format: Annotated[Literal["text", "json"], typer.Option()] = "text",
    supervised: Annotated[bool, typer.Option("--supervised", hidden=True)] = False,
) -> None:
    """Run a worker. Start as many as the topic needs."""
    from ksketch.inspection.metric_warnings import metric_warnings
    from ksketch.job import load_job

    log_to_stderr(as_json=log_format == "json", beside_bar=until_end)
    with_bar = until_end and not supervised and log_format == "text"
    try:
        job = load_job(job_file)
        if role != "merge":
            job.require_transform()
        if not supervised:
            for warning in metric_warnings(job):
                log.warning("%s", warning)
        if file is not None:
            if role != "both" or workers > 1 or http:
                raise UsageError("--file runs both stages in one process. Remove --role, --workers and --http.")
            _summarise_file(job, file)
        elif workers > 1:
            flags = ["--role", role, "--log-format", log_format, *["--until-end"] * until_end]
            with _progress(job, with_bar, dict):
                _supervise([str(job_file.absolute()), *flags], workers, http, until_end)
        else:
            _work(job, role, until_end, http, supervised, with_bar)
    except KsketchError as error:
        if log_format != "json":
            raise
        log.error("%s", error)
        raise typer.Exit(1) from None


@contextmanager
def _progress(job: "Job", wanted: bool, own_positions: "Positions") -> Iterator[None]:
    from ksketch.operations.progress import reporting_progress
    from ksketch.terminal.progress import progress_bar

    with progress_bar() as show, reporting_progress(job, show, own_positions) if wanted and show else nullcontext():
        yield


def _work(job: "Job", role: "Role", until_end: bool, http: str | None, supervised: bool, with_bar: bool) -> None:
    from ksketch.operations.supervisor import stop_with_supervisor
    from ksketch.runner.worker import Worker

    # All that was imported lives until the end. Full collections, and the exit, need not walk through it.
    gc.freeze()
    # A commit's cells are many objects that all go at once, and are in no cycle. Collecting them is in vain.
    gc.set_threshold(20_000, 20)

    def positions() -> dict[tuple[str, int], int]:
        cursors = dict(worker.sketch.stage.cursors) if worker.sketch else {}
        return {name: cursor.offset for name, cursor in cursors.items()}

    worker = Worker(job, role, until_end)
    on_stop_signal(worker.stop)
    if supervised:
        stop_with_supervisor(worker.stop)
    with ExitStack() as cleanup:
        if http:
            from ksketch.operations.endpoints import parse_address, serving

            cleanup.enter_context(serving(worker, *parse_address(http)))
        cleanup.enter_context(_progress(job, with_bar, positions))
        worker.run()
    if worker.sketch:
        _log_ledger(worker.sketch.ledger)
    if until_end and not worker.reached_end:
        raise KsketchError("Stopped before the end of the input. Run it again to go on.")


def _supervise(arguments: list[str], workers: int, http: str | None, until_end: bool) -> None:
    from ksketch.operations.supervisor import Supervisor

    commands = [[sys.executable, "-m", "ksketch", "run", *arguments, "--supervised"] for _ in range(workers)]
    if http:
        from ksketch.operations.endpoints import parse_address

        host, port = parse_address(http)
        commands = [[*command, "--http", f"{host}:{port + index}"] for index, command in enumerate(commands)]
    supervisor = Supervisor(commands, until_end)
    on_stop_signal(supervisor.stop)
    raise typer.Exit(supervisor.run())


def _summarise_file(job: "Job", path: str) -> None:
    from ksketch.files.reader import as_read_from_file, read_payloads
    from ksketch.runner.local import LocalRun

    job = as_read_from_file(job, path).model_copy(update={"output": job.output.model_copy(update={"format": "json"})})
    local = LocalRun(job)
    for write in local.summarise_payloads(read_payloads(path, job.input, job.paths(), progress=True)):
        if write.topic == job.summary_topic and write.value:
            sys.stdout.buffer.write(write.value + b"\n")
    sys.stdout.flush()
    _log_ledger(local.ledger)
    if local.ledger.read and local.ledger.dead_lettered == local.ledger.read:
        raise InputError(f"No record of {path} could be read. The warning above gives the cause.")


def _log_ledger(ledger: "Ledger") -> None:
    log.info(
        "Read %d records: %d summarised, %d filtered out, %d tombstones, %d dead letters",
        *(ledger.read, ledger.summarised, ledger.filtered, ledger.tombstones, ledger.dead_lettered),
    )
