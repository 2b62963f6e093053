"""`ksketch reset`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ksketch.cli.common import JobFile
from ksketch.cli.recovery import Yes, connected, say

if TYPE_CHECKING:
    from ksketch.job import Job
    from ksketch.kafka.connection import Connection


def reset(
    job_file: JobFile,
    yes: Yes = False,
    keep_summaries: Annotated[
        bool, typer.Option("--keep-summaries", help="Make only the partials and the state anew, and go on from here.")
    ] = False,
) -> None:
    """Delete the job's offsets, state and summaries, so that it starts afresh. The input is kept."""
    with connected(job_file) as (job, connection):
        (_reset_state if keep_summaries else _reset_all)(job, connection, yes)
    print(f"The job {job.name} is reset.")


def _reset_all(job: "Job", connection: "Connection", yes: bool) -> None:
    from ksketch.recovery.reset import Reset

    plan = Reset(job, connection)
    groups = f"{', '.join(plan.groups[:-1])} and {plan.groups[-1]}"
    print(f"On {job.bootstrap}, this deletes:\n  the consumer groups {groups}")
    for topic in plan.topics:
        print(f"  the topic {topic}")
    if plan.is_shared:
        print(f"  the job's summaries in {job.summary_topic}")
    print("Summaries of input that Kafka no longer holds cannot be made again. --keep-summaries would keep them.")
    if not yes:
        typer.confirm("Go on?", abort=True)
    plan.carry_out()


def _reset_state(job: "Job", connection: "Connection", yes: bool) -> None:
    from ksketch.kafka.admin import Admin
    from ksketch.recovery.new_state import make_state_anew
    from ksketch.recovery.stopped_job import require_has_run, require_no_workers

    admin = Admin(connection)
    require_has_run(admin, job)
    require_no_workers(admin, job)
    say(
        f"On {job.bootstrap}, this deletes {job.partials_topic} and {job.state_topic}, and makes them anew with "
        f"{job.output.partitions} partition(s). The summaries, the ledger and the job's place in the input are kept."
    )
    if not yes:
        typer.confirm("Go on?", abort=True)
    say(*make_state_anew(job, connection))
