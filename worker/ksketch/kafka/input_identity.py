"""Whether the input is the one that the job has been counting."""

import logging
from contextlib import closing, suppress

from ksketch.core.spans import Span
from ksketch.errors import KsketchError, StateError, UnavailableError
from ksketch.job import Job
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Partition
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.state import Checkpoint, InputState

_RECORDS_COMPARED = 64

log = logging.getLogger("ksketch.kafka")


def recreated(topic: str) -> KsketchError:
    return StateError(
        f"The input topic {topic!r} was deleted and created again, so its offsets no longer mean what they did. "
        "Stop all workers and run `ksketch repair`. It keeps the summaries, and goes on from the new topic's start."
    )


def truncated(partition: Partition, offset: int, end: int) -> KsketchError:
    return StateError(
        f"The job has read {partition[0]!r} partition {partition[1]} up to offset {offset}, but it now ends at {end}: "
        "the topic was recreated or lost records. Stop all workers and run `ksketch repair`, which keeps the summaries."
    )


def has_other_records(connection: Connection, job: Job, partition: Partition, known: InputState, start: int) -> bool:
    """For a topic whose id is not stored: whether the records before the job's offset are not those that it read."""
    first = max(start, known.first_offset, known.offset - _RECORDS_COMPARED)
    moments = last_timestamps(connection, job, partition, (first, known.offset))
    return bool(moments and known.recent) and set(moments).isdisjoint(known.recent)


def last_timestamps(connection: Connection, job: Job, partition: Partition, offsets: Span) -> list[int]:
    """The event times of the last few records in a range of offsets."""
    stage = SketchStage(job.model_copy(update={"summaries": {}}), Layout())
    stage.assign(*partition, offsets[0], 0)
    with closing(RangeReader(connection)) as reader, suppress(OffsetsGoneError, UnavailableError):
        stage.add(list(reader.read({partition: [offsets]})))
    moments: list[int] = stage.cursors[partition].timestamps()
    return moments


def check_inputs(job: Job, sent: Checkpoint) -> None:
    """Two job files with one name and different inputs would add up in the same summaries."""
    wanted = set(job.input.topics)
    stored = set(sent.input_topics)
    if not stored and sent.topics:
        # The first release stored only the topics that it found.
        is_same = all(map(job.reads, sent.topics)) and set(job.input.named_topics) <= sent.topics.keys()
        stored = wanted if is_same else set(sent.topics)
    if stored and stored not in (wanted, set(job.input.was or ())):
        refuse_other_inputs(job, sorted(stored))


def assigned_topics(admin: Admin, group: str) -> list[str]:
    """What the group's members are reading."""
    members = admin.client.describe_consumer_groups([group], request_timeout=TIMEOUT)[group].result().members
    return sorted(
        {each.topic for member in members if member.assignment for each in member.assignment.topic_partitions}
    )


def refuse_other_inputs(job: Job, others: list[str]) -> None:
    """Raises, or only warns if the job file allows a change."""
    problem = (
        f"The job {job.name!r} has been reading {', '.join(others)}, but this job file reads "
        f"{', '.join(job.input.topics)}. Both would add up in the same summaries. If this is another job, give it "
        f"another name. If it is an edit, say so under `input`, with `was: {others}`"
    )
    if job.input.require_same:
        raise StateError(f"{problem}.")
    log.warning("%s", problem)
