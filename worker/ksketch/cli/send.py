"""`ksketch send`."""

from typing import Annotated

import typer

from ksketch.cli.common import JobFile, log_to_stderr


def send(
    job_file: JobFile,
    file: Annotated[str, typer.Argument(help="The file to load, or - for standard input.", show_default=False)],
    topic: Annotated[str | None, typer.Option(help="Send here, not to the job's first input topic.")] = None,
) -> None:
    """Load a file into the job's input topic."""
    from ksketch.files.reader import read_payloads
    from ksketch.job import load_job
    from ksketch.kafka import sending

    log_to_stderr()
    job = load_job(job_file)
    sent = sending.send(job, read_payloads(file), topic)
    print(f"Sent {sent:,} records to {topic or job.input.named_topics[0]}.")
