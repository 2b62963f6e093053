"""The merge stage on Kafka: restoring partitions, and checking that nothing of them was lost."""

import math
from collections import Counter
from collections.abc import Iterator

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection, Settings
from ksketch.kafka.driver import Driver
from ksketch.kafka.failures import lost_topic
from ksketch.kafka.merge_notices import MergeNotices
from ksketch.kafka.offsets import Partition
from ksketch.kafka.partials_reader import only_silence_expired
from ksketch.kafka.state_reader import place_of, read_state
from ksketch.kafka.topics import Topics
from ksketch.stages.merge.partition import MergePartition
from ksketch.stages.merge.stage import MergeStage
from ksketch.stages.outputs import Write
from ksketch.stages.policy import LONGEST_HAND_OVER, MERGE_LIMITS, Load
from ksketch.wire.bookmarks import Bookmark
from ksketch.wire.partials import is_foreign
from ksketch.wire.state import StateLog


class MergeDriver(Driver):
    role = "merge"
    # One record can complete a batch that fills a commit.
    batch_size = 1
    limits = MERGE_LIMITS

    def __init__(self, topics: Topics, connection: Connection, clock: Clock) -> None:
        super().__init__(topics, topics.job.merge_group, connection, clock)
        self.stage = MergeStage(self.job, topics.layout)
        self.events: Counter[str] = Counter()
        """What this process has committed: published, late, closed_early and overflow."""
        self._now = clock.now()
        self.ending = False
        """Set, from any thread, when the worker is waiting for the last partials to be published."""
        self._drained = False
        self._hand_over_by = math.inf
        self._notices = MergeNotices(self.job, clock)

    def subscription(self) -> list[str]:
        return [self.job.partials_topic]

    def start(self, consumer: Consumer, partitions: list[Partition]) -> dict[Partition, int]:
        job = self.job
        committed = self.last_commit(consumer, partitions)
        logs = self.retry.until_done("restore the state", lambda: self._restore(partitions))
        starts = self.retry.until_done("read offsets", lambda: self.offsets.starts(partitions))
        ends = self.retry.until_done("read offsets", lambda: self.offsets.ends(partitions))
        offsets = {}
        for partition in partitions:
            restored = self.stage.assign(partition[1], logs.pop(partition[1]), self.clock.now())
            offset, bookmark = committed.get(partition, (0, None))
            if bookmark and offset > restored.checkpoint.applied_offset:
                raise lost_topic(job.state_topic, "has lost records")
            self.topics.require_same(restored.checkpoint.identities)
            restored.checkpoint.identities = self.topics.identities
            if restored.checkpoint.applied_offset > ends[partition]:
                raise lost_topic(job.partials_topic, "has lost records")
            if restored.position < starts[partition]:
                self._require_nothing_expired(partition[1], restored)
                restored.advance_to(starts[partition])
            offsets[partition] = restored.position
            self.health.replaying |= restored.replaying
        return offsets

    def before_release(self, partitions: list[Partition]) -> None:
        """Stores every cell, so that the next owner has nothing to replay. A worker that stops also drafts them."""
        stopping = self.stopping.is_set()
        if stopping:
            self.ending = self._drained = True
        # The last worker finishes, since the job may stay down until the partials have expired.
        is_last = stopping and len(self.stage.partitions) == self.topics.layout.partitions
        self._hand_over_by = math.inf if is_last else self.clock.monotonic() + LONGEST_HAND_OVER
        self.stage.hand_over(index for _, index in partitions)

    def after_poll(self, consumer: Consumer, count: int) -> None:
        self._drained = count < self.batch_size
        self.health.replaying = any(partition.replaying for partition in self.stage.partitions.values())

    def release(self, consumer: Consumer, partitions: list[Partition]) -> None:
        self.stage.release(index for _, index in partitions)
        self._hand_over_by = math.inf

    def reset(self) -> None:
        self.stage = MergeStage(self.job, self.topics.layout)

    def apply(self, messages: list[Message]) -> None:
        for message in messages:
            error, partition = message.error(), self.stage.partitions.get(message.partition() or 0)
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                self.on_error(error, message.topic())
            elif partition is not None and error is not None:
                partition.advance_to(message.offset() or 0)
            elif partition is not None and is_foreign(message.value()):
                self._notices.on_foreign(place_of(message))
                partition.advance_to((message.offset() or 0) + 1)
            elif partition is not None:
                self.stage.add(message.partition() or 0, message.offset() or 0, message.value(), self.clock.now())

    def load(self) -> Load:
        # The next commit must cover what this load does, so it is made as of the same moment.
        self._now = self.clock.now()
        # Drafts made while partials still wait would only have to be made again.
        self.stage.ending, self.stage.flushing = self.ending, self.ending and self._drained
        if self.clock.monotonic() > self._hand_over_by:
            self.stage.flushing = False
            self.stage.hand_over([])
        load = self.stage.load(self._now)
        load.ending = self.ending
        return load

    def producer_settings(self) -> Settings:
        return super().producer_settings() | {"compression.type": self.job.output.compression}

    def read_up_to(self) -> dict[Partition, int]:
        return {(self.job.partials_topic, index): each.position for index, each in self.stage.partitions.items()}

    def writes(self) -> Iterator[Write]:
        return self.stage.commit(self._now)

    def positions(self) -> list[TopicPartition]:
        positions = []
        for index in self.stage.next_to_commit(self._now):
            partition = self.stage.partitions[index]
            bookmark = Bookmark(self.topics.identities, drafted=partition.drafted_offset)
            positions.append(
                TopicPartition(self.job.partials_topic, index, partition.merged_offset, bookmark.to_text())
            )
        return positions

    def committed(self) -> None:
        self.events = self.events + self.stage.budget.events
        self.stage.budget.events.clear()
        self._notices.on_commit(self.events, self.stage)

    def _require_nothing_expired(self, index: int, restored: MergePartition) -> None:
        def check() -> bool:
            partitions = self.topics.layout.partitions
            return only_silence_expired(self.connection, self.job, index, restored.checkpoint, partitions)

        if restored.replaying or not self.retry.until_done("read the partials", check):
            raise lost_topic(self.job.partials_topic, "has lost records that the job still needs")

    def _restore(self, partitions: list[Partition]) -> dict[int, StateLog]:
        logs = {index: StateLog(self.topics.layout.state_size) for _, index in partitions}
        read_state(self.connection, self.job.state_topic, logs, self._while_restoring)
        return logs

    def _while_restoring(self) -> None:
        self.health.stepped_at = self.clock.monotonic()
        self.retry.pause(0)
