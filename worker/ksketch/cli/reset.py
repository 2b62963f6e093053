"""`ksketch reset`."""

from typing import Annotated

import typer

from ksketch.cli.common import JobFile


def reset(job_file: JobFile, yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False) -> None:
    """Delete the job's offsets, state and summaries, so that it starts afresh. The input is kept."""
    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.operations.reset import Reset

    job = load_job(job_file)
    with explained(Connection.of(job)):
        plan = Reset(job)
        print(f"On {job.bootstrap}, this deletes:\n  the consumer groups {job.name} and {job.merge_group}")
        for topic in plan.topics:
            print(f"  the topic {topic}")
        if plan.shared_partitions:
            print(f"  the job's summaries in {job.summary_topic}")
        print("Summaries of input that Kafka no longer holds cannot be made again.")
        if not yes:
            typer.confirm("Go on?", abort=True)
        plan.carry_out()
    print(f"The job {job.name} is reset.")
