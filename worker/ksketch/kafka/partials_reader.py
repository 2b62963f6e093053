"""Reads the partials topic outside the merge stage, to learn how far the sketch stage has got."""

from collections.abc import Callable
from contextlib import closing, suppress

from ksketch.errors import AccessError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import RangeReader
from ksketch.kafka.state_reader import last_checkpoint, last_checkpoints
from ksketch.stages.merge.inputs import record_inputs
from ksketch.wire.partials import Assembler, Batch, is_foreign
from ksketch.wire.state import Checkpoint, known_inputs


def read_batches(
    connection: Connection, job: Job, index: int, first: int, take: Callable[[int, Batch], None], wait: bool = True
) -> None:
    """Gives each batch that is left from an offset on, after the offset of its last piece."""
    partition = (job.partials_topic, index)
    with Offsets(connection) as offsets:
        start, end = offsets.starts([partition])[partition], offsets.ends([partition])[partition]
    assembler = Assembler(f"the topic {job.partials_topic!r}, partition {index}")
    with closing(RangeReader(connection, jumps=False)) as reader:
        for message in reader.read_to_ends({partition: (max(first, start), end)}, wait):
            offset, value = message.offset() or 0, message.value()
            if not is_foreign(value) and (batch := assembler.add(offset, value)) is not None:
                take(offset, batch)


def read_sent(connection: Connection, job: Job, wait: bool = True) -> Checkpoint:
    """Partition 0's checkpoint, with the inputs and definitions that it will have once its partials are merged.

    Every commit of the sketch stage has a batch there. So this is all that was ever committed, whatever has become
    of the group's offsets.
    """
    sent = last_checkpoint(connection, job.state_topic, wait)

    def take(offset: int, batch: Batch) -> None:
        if offset >= sent.applied_offset:
            record_inputs(sent, batch)
            sent.definitions |= batch.definitions
            for progress in batch.progress:
                known = sent.inputs[progress.topic][progress.partition]
                known.recent = progress.recent or known.recent

    read_batches(
        connection, job, 0, sent.resume_offset if sent.merged_offset is None else sent.merged_offset, take, wait
    )
    return sent


def only_silence_expired(connection: Connection, job: Job, index: int, checkpoint: Checkpoint, partitions: int) -> bool:
    """Whether the batches that a partition lost past its checkpoint covered no input, so that it can go on."""
    reached: dict[Partition, int] = {}
    replays = 0
    for other in last_checkpoints(connection, job.state_topic, partitions, wait=True):
        replays = max(replays, other.replay.commits if other.replay else 0)
        for name, known in known_inputs(other).items():
            reached[name] = max(known.offset, reached.get(name, 0))
    # Offsets first: every batch that they cover is then in the topic, unless it has expired.
    with Offsets(connection) as offsets:
        committed = offsets.committed(all_partitions(Admin(connection).input_topics(job)), timeout=30)
    reached |= {name: offset for name, (offset, bookmark) in committed.items() if bookmark}
    with suppress(AccessError), Offsets(connection, job.replay_group) as offsets:
        for _, bookmark in offsets.committed([(job.dead_letter_topic, 0)], timeout=30).values():
            replays = max(replays, bookmark.replay.commits if bookmark and bookmark.replay else 0)
    resumed: dict[Partition, int] = {}
    first_replays: list[int] = []

    def take(_: int, batch: Batch) -> None:
        if batch.replay:
            first_replays.append(batch.replay.commits - 1)
        for progress in batch.progress:
            resumed.setdefault((progress.topic, progress.partition), progress.start_offset - progress.skipped)

    read_batches(connection, job, index, 0, take)
    if min([replays, *first_replays]) > (checkpoint.replay.commits if checkpoint.replay else 0):
        return False
    held = {name: known.offset for name, known in known_inputs(checkpoint).items()}
    return all(offset <= held.get(name, 0) for name, offset in (reached | resumed).items())
