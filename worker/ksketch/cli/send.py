"""`ksketch send`."""

from typing import Annotated

import typer

from ksketch.cli.common import JobFile, log_to_stderr
from ksketch.errors import BadRecordError, UsageError


def send(
    job_file: JobFile,
    file: Annotated[str, typer.Argument(help="The file to load, or - for standard input.", show_default=False)],
    topic: Annotated[str | None, typer.Option(help="Send here, not to the job's first input topic.")] = None,
) -> None:
    """Load a file into the job's input topic."""
    import msgspec

    from ksketch.core.values import plain
    from ksketch.decoding.json_text import decode_json
    from ksketch.files.reader import read_payloads
    from ksketch.job import load_job
    from ksketch.kafka import sending

    def as_msgpack(payload: bytes) -> bytes:
        try:
            return msgspec.msgpack.encode(plain(decode_json(payload)))
        except (BadRecordError, OverflowError, RecursionError):
            return payload

    log_to_stderr()
    job = load_job(job_file)
    if job.input.format in ("avro", "protobuf"):
        raise UsageError(
            f"`send` writes JSON, text or msgpack, but the job reads {job.input.format}. Try the file with "
            "`ksketch run --file`, or send it with a job whose input.format is json."
        )
    payloads = read_payloads(file, job, progress=True)
    sent = sending.send(job, map(as_msgpack, payloads) if job.input.format == "msgpack" else payloads, topic)
    print(f"Sent {sent:,} records to {topic or job.input.named_topics[0]}.")
