"""`ksketch send`."""

from typing import Annotated

import typer

from ksketch.cli.common import JobFile, log_to_stderr
from ksketch.errors import UsageError


def send(
    job_file: JobFile,
    file: Annotated[str, typer.Argument(help="The file to load, or - for standard input.", show_default=False)],
    topic: Annotated[str | None, typer.Option(help="Send here, not to the job's first input topic.")] = None,
) -> None:
    """Load a file into the job's input topic."""
    from ksketch.decoding.formats import file_encoder
    from ksketch.files.reader import holds_csv, read_payloads
    from ksketch.job import load_job
    from ksketch.kafka import sending

    log_to_stderr()
    job = load_job(job_file)
    encode = file_encoder(job.input.format)
    if encode is None:
        raise UsageError(
            f"`send` cannot write {job.input.format}, which the job reads. Try the file with "
            "`ksketch run --file`, or send it with a job whose input.format is json."
        )
    from_csv = holds_csv(file, job.input)
    payloads = read_payloads(file, job.input, job.paths(), progress=True)
    sent = sending.send(job, map(encode, payloads), topic, from_csv)
    print(f"Sent {sent:,} records to {topic or job.input.named_topics[0]}.")
