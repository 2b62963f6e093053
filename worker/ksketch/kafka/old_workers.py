"""Keeps this worker from starting beside those of the first release, which cannot read what it writes."""

import logging
from collections.abc import Callable

from confluent_kafka import KafkaException

from ksketch.errors import StateError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import FORMAT_MARK, member_id
from ksketch.kafka.sampling import newest_records
from ksketch.wire.versions import V1

_LOOK_SECONDS = 0.5
_MARGIN_SECONDS = 5.0
# Transaction markers and aborted records take offsets too.
_NEWEST_OFFSETS = 64

log = logging.getLogger("ksketch.kafka")


def wait_for_old_workers(admin: Admin, job: Job, stopping: Callable[[], bool]) -> None:
    """Waits as long as a worker that was killed stays in its groups, and raises if any is still there."""
    clock = admin.connection.clock
    seconds = admin.connection.session_timeout / 1000 + _MARGIN_SECONDS
    deadline, announced = clock.monotonic() + seconds, False
    while not stopping() and (count := count_old_workers(admin, job)):
        if clock.monotonic() > deadline:
            raise StateError(f"{old_workers_problem(job, count)} This worker has written nothing.")
        if not announced:
            log.warning("Workers of an older ksketch seem to run this job. Waiting %d s for them to leave", seconds)
            announced = True
        clock.sleep(_LOOK_SECONDS)


def old_workers_problem(job: Job, count: int) -> str:
    return (
        f"The job {job.name!r} has {count} running worker(s) of an older ksketch, which cannot read what this version "
        "writes. Stop all of them, and then start the new ones: the job goes on from where it stopped. "
        "See docs/upgrading.md."
    )


def count_old_workers(admin: Admin, job: Job) -> int:
    """A member's client id tells its version. Where the job file sets that id, the newest partials tell."""
    try:
        members = admin.client_ids([job.name, job.merge_group])
    except KafkaException as error:
        log.warning(
            "Cannot see whether workers of an older ksketch run this job: %s. If any do, they will exit with an "
            "error, and nothing is lost",
            admin.connection.redact(error.args[0].str()),
        )
        return 0
    sketching, merging = members[job.name], members[job.merge_group]
    old = max(sketching.count(member_id(job.name, "sketch")), merging.count(member_id(job.name, "merge")))
    # A sketch stage commits as soon as it has partitions. A merge stage can idle, so its silence proves nothing.
    unknown = [client for client in sketching if not client.endswith(FORMAT_MARK)]
    return old or (len(unknown) if unknown and _newest_partials_are_old(admin, job) else 0)


def _newest_partials_are_old(admin: Admin, job: Job) -> bool:
    partitions = admin.partition_counts([job.partials_topic])
    records = newest_records(admin.connection, dict.fromkeys(partitions, 1), _NEWEST_OFFSETS)
    return bool(records) and all((record.value() or b"").startswith(V1) for record in records)
