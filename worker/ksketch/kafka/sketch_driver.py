"""The sketch stage on Kafka: where each input partition starts, and what is committed for it."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.decoding.fields import FieldWatch
from ksketch.errors import StateError
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import Driver
from ksketch.kafka.first_records import FirstRecords
from ksketch.kafka.offsets import Partition, all_partitions
from ksketch.kafka.pacing import Pacing
from ksketch.kafka.state_reader import last_checkpoint
from ksketch.kafka.topics import Topics
from ksketch.stages.outputs import Write
from ksketch.stages.policy import SKETCH_LIMITS, Load, is_backlog
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Bookmark, Ledger
from ksketch.wire.state import Checkpoint

_MEASURE_BACKLOG_EVERY = 0.1

log = logging.getLogger("ksketch.kafka")


class SketchDriver(Driver):
    role = "sketch"
    # Small enough to stay in the processor's cache, and never to set off the garbage collector.
    batch_size = 500
    limits = SKETCH_LIMITS

    def __init__(self, topics: Topics, connection: Connection, clock: Clock, until_end: bool) -> None:
        super().__init__(topics, topics.job.name, connection, clock)
        self.stage = SketchStage(self.job, topics.layout)
        self.ledger = Ledger()
        """What this process has committed."""
        self.ends_at_start = self.offsets.ends(all_partitions(topics.inputs), timeout=30)
        self._goal = self.ends_at_start if until_end else {}
        self._consumer: Consumer | None = None
        self._backlog, self._backlog_measured_at = False, -math.inf
        self._pacing = Pacing(self.job, clock)
        self._fields = FieldWatch(self.job)
        self._first_records = FirstRecords(topics, connection)
        self._totals: dict[Partition, Ledger] = {}

    def subscription(self) -> list[str]:
        return list(self.topics.inputs)

    def start(self, consumer: Consumer, partitions: list[Partition]) -> dict[Partition, int]:
        if consumer is self._consumer:
            self._pacing.resume_all(consumer)
        self._pacing.forget()
        self._consumer = consumer
        committed = self.last_commit(consumer, partitions)
        starts = self.retry.until_done("read offsets", lambda: self.offsets.starts(partitions))
        ends = self.retry.until_done("read offsets", lambda: self.offsets.ends(partitions))
        checkpoint = Checkpoint()
        if not all(committed.get(partition, (0, None))[1] for partition in partitions):
            checkpoint = (
                self.retry.until_done("read the state", lambda: last_checkpoint(self.connection, self.job.state_topic))
                or checkpoint
            )
        offsets = {}
        for partition in partitions:
            offset, bookmark = committed.get(partition, (None, None))
            counted = offset if bookmark else self._counted_through(partition, offset, checkpoint)
            if offset is None:
                offset = self._first_offset(partition, starts[partition], ends[partition], checkpoint)
            if offset > ends[partition]:
                raise StateError(
                    f"The job has read {partition[0]!r} partition {partition[1]} up to offset {offset}, but it now "
                    f"ends at {ends[partition]}: the topic was recreated or lost records. Run `ksketch reset`."
                )
            offsets[partition] = offset = max(offset, starts[partition])
            skipped = 0 if counted is None else offset - counted
            if skipped:
                log.error(
                    "%d offsets of %s partition %d (%d to %d) were deleted or skipped before the job read them. "
                    "Summaries lack those records. Raise the topic's retention or add workers",
                    *(skipped, *partition, counted, offset - 1),
                )
            self._totals[partition] = bookmark.ledger if bookmark else Ledger()
            self.stage.assign(*partition, offset, self.clock.now(), skipped)
        return offsets

    def release(self, consumer: Consumer, partitions: list[Partition]) -> None:
        if partitions:
            # A pause would outlast the loss of its partition.
            with suppress(RuntimeError, KafkaException):
                self._pacing.resume_all(consumer)
        self.stage.release(partitions)

    def reset(self) -> None:
        self.stage = SketchStage(self.job, self.topics.layout)

    def apply(self, messages: list[Message]) -> None:
        self.stage.add(messages, self._on_event)
        if self._fields.watching:
            self._fields.add(messages)

    def after_poll(self, consumer: Consumer, count: int) -> None:
        cursors, now = self.stage.cursors, self.clock.monotonic()
        if cursors:
            self._pacing.step(consumer, cursors, nothing_came=not count)
        if count < self.batch_size:
            self._backlog, self._backlog_measured_at = False, -math.inf
        elif now - self._backlog_measured_at >= _MEASURE_BACKLOG_EVERY:
            read = sum(cursor.offset - cursor.committed_offset for cursor in cursors.values())
            self._backlog, self._backlog_measured_at = is_backlog(read, self.unread(consumer)), now

    def load(self) -> Load:
        load = self.stage.load()
        load.backlog, load.ending = self._backlog, self._goal_waits_for_commit()
        return load

    def read_up_to(self) -> dict[Partition, int]:
        return {name: cursor.offset for name, cursor in self.stage.cursors.items()}

    def writes(self) -> Iterator[Write]:
        self._first_records.before_commit(self.stage, self.offsets)
        now = self.clock.now()
        silent = self.stage.silent(now)
        try:
            # Asked afresh: a stalled fetch, or an open transaction, also looks like silence.
            ends = self.offsets.ends(silent, timeout=1)
        except KafkaException:
            ends = {}
        return self.stage.commit(now, self.topics.inputs, ends, self._backlog)

    def positions(self) -> list[TopicPartition]:
        return [
            TopicPartition(
                *name, cursor.offset, Bookmark(self.topics.identities, self._totals[name] + cursor.ledger()).to_text()
            )
            for name, cursor in self.stage.cursors.items()
        ]

    def committed(self) -> None:
        self._fields.report()
        self._pacing.remember(self.stage.cursors)
        for name, ledger in self.stage.settle().items():
            self._totals[name] += ledger
            self.ledger += ledger

    def _goal_waits_for_commit(self) -> bool:
        """Whether all that `until_end` asks for has been read, but not all of it committed."""
        goal, cursors = self._goal, self.stage.cursors.items()
        if not goal or any(cursor.offset < goal.get(name, 0) for name, cursor in cursors):
            return False
        return any(cursor.committed_offset < goal.get(name, 0) for name, cursor in cursors)

    def _on_event(self, message: Message) -> None:
        error = message.error()
        if error is not None and error.code() == KafkaError._PARTITION_EOF:
            # Transaction markers and aborted records take offsets, but are never delivered.
            self.stage.advance(message.topic() or "", message.partition() or 0, message.offset() or 0)
        elif error is not None:
            self.on_error(error, message.topic())

    def _counted_through(self, partition: Partition, offset: int | None, checkpoint: Checkpoint) -> int | None:
        """For a partition with no commit of ours: how far the state has it. Refuses to count records again."""
        topic, index = partition
        known = checkpoint.inputs.get(topic, {}).get(index)
        if known is None or (offset is None and known.offset == known.first_offset):
            return None
        if offset is None or offset < known.offset:
            raise StateError(
                f"The job has counted {topic!r} partition {index} up to offset {known.offset}, but its consumer "
                f"group has {'no offset' if offset is None else f'offset {offset}'} there: the offsets expired or "
                f"were reset, or the topic was recreated. To go on, set the offsets of the group {self.group!r} "
                "with kafka-consumer-groups. To count again from the start, run `ksketch reset`."
            )
        return known.offset

    def _first_offset(self, partition: Partition, start: int, end: int, checkpoint: Checkpoint) -> int:
        topic, index = partition
        if (moment := self.job.input.start_time) is not None:
            found = self.retry.until_done("read offsets", lambda: self.offsets.at_time([partition], moment))
            return found[partition] if found[partition] >= 0 else end
        # All that is in a partition added since the job began is new.
        added_since = checkpoint.first_topics and index >= checkpoint.first_topics.get(topic, 0)
        if self.job.input.start == "earliest" or added_since:
            return start
        # The end when the worker started, so that neither a slow join nor a rewind skips records.
        return self.ends_at_start.get(partition, start)
