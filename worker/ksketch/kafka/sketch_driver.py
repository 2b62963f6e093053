"""The sketch stage on Kafka: where each input partition starts, and what is committed for it."""

import math
from collections.abc import Iterator
from dataclasses import replace

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.decoding.fields import FieldWatch
from ksketch.job import Job
from ksketch.kafka import direct
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import Driver
from ksketch.kafka.fetching import USUAL_POLL
from ksketch.kafka.first_records import FirstRecords
from ksketch.kafka.offsets import Partition, all_partitions
from ksketch.kafka.pacing import Pacing
from ksketch.kafka.resuming import Resuming
from ksketch.kafka.stalls import Stalls
from ksketch.kafka.topics import Topics
from ksketch.stages.outputs import Write
from ksketch.stages.policy import MOST_SKETCH_CELLS, SKETCH_LIMITS, Load, is_backlog
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Bookmark, Ledger

_MEASURE_BACKLOG_EVERY = 0.1
_LARGEST_POLL = 2000


def largest_poll(job: Job, reads_directly: bool) -> int:
    """A step of the loop costs as much as dozens of records, so large polls are cheaper.

    But limits are checked, and callbacks served, only between steps. So a poll is larger than usual only if it runs
    no function of the user's, and its records make at most half of the cells that a commit may have.
    """
    if not reads_directly or job.input.transform:
        return USUAL_POLL
    cells = sum(summary.window.overlap if summary.window else 1 for summary in job.summaries.values())
    return max(USUAL_POLL, min(_LARGEST_POLL, MOST_SKETCH_CELLS // 2 // cells))


class SketchDriver(Driver):
    role = "sketch"
    limits = SKETCH_LIMITS

    def __init__(self, topics: Topics, connection: Connection, clock: Clock, until_end: bool) -> None:
        super().__init__(topics, topics.job.name, connection, clock)
        self.batch_size = largest_poll(self.job, reads_directly=not direct.obstacle(connection.settings))
        self.stage = SketchStage(self.job, topics.layout)
        self.ledger = Ledger()
        """What this process has committed."""
        self.ends_at_start = self.offsets.ends(all_partitions(topics.inputs), timeout=30)
        self._goal = self.ends_at_start if until_end else {}
        self._backlog, self._backlog_measured_at = False, -math.inf
        self._pacing = Pacing(self.job, clock)
        self._stalls = Stalls(clock.monotonic())
        self._fields = FieldWatch(self.job)
        self._first_records = FirstRecords(topics, connection)
        self._resuming = Resuming(topics, connection, self.offsets, self.ends_at_start)
        self._bookmarks: dict[Partition, Bookmark] = {}

    def subscription(self) -> list[str]:
        return list(self.topics.inputs)

    def start(self, consumer: Consumer, partitions: list[Partition]) -> dict[Partition, int]:
        committed = self.last_commit(consumer, partitions)
        found = self.retry.until_done("find where to resume", lambda: self._resuming.find(partitions, committed))
        for name, each in found.items():
            self._bookmarks[name] = each.bookmark
            self.stage.assign(*name, each.offset, self.clock.now(), each.skipped, each.bookmark.ledger)
        return {name: each.offset for name, each in found.items()}

    def release(self, consumer: Consumer, partitions: list[Partition]) -> None:
        self.stage.release(partitions)

    def on_resumed(self) -> None:
        self._pacing.forget()

    def reset(self) -> None:
        self._stalls = Stalls(self.clock.monotonic())
        self.stage = SketchStage(self.job, self.topics.layout)

    def apply(self, messages: list[Message]) -> None:
        self.stage.add(messages, self._on_event)
        if self._fields.watching:
            self._fields.add(messages)

    def after_poll(self, consumer: Consumer, count: int) -> None:
        cursors, now = self.stage.cursors, self.clock.monotonic()
        if cursors:
            self._pacing.step(consumer, self.stage, nothing_came=not count)
        if self._stalls.is_due(now):
            self._stalls.look(consumer, self.read_up_to(), self._pacing.paused, now)
        if count < USUAL_POLL and not self._pacing.is_in_rounds:
            self._backlog, self._backlog_measured_at = False, -math.inf
        elif now - self._backlog_measured_at >= _MEASURE_BACKLOG_EVERY:
            read = sum(cursor.offset - cursor.committed_offset for cursor in cursors.values())
            self._backlog, self._backlog_measured_at = is_backlog(read, self.unread(consumer)), now

    def load(self) -> Load:
        load = self.stage.load()
        load.backlog, load.ending = self._backlog, self._goal_waits_for_commit()
        load.in_round, load.round_has_ended = self._pacing.is_in_rounds, self._pacing.round_has_ended
        return load

    def read_up_to(self) -> dict[Partition, int]:
        return {name: cursor.offset for name, cursor in self.stage.cursors.items()}

    def writes(self) -> Iterator[Write]:
        self._first_records.before_commit(self.stage, self.offsets)
        cursors = self.stage.cursors.items()
        read_from = {topic for (topic, _), each in cursors if each.offset != each.committed_offset}
        self.retry.until_done("check the input topics", lambda: self._resuming.before_commit(read_from))
        self.stage.input_ids = {
            topic: self._resuming.input_ids[topic]
            for topic, _ in self.stage.cursors
            if topic in self._resuming.input_ids
        }
        now = self.clock.now()
        silent = self.stage.silent(now)
        try:
            # Asked afresh: a stalled fetch, or an open transaction, also looks like silence.
            ends = self.offsets.ends(silent, timeout=1)
        except KafkaException:
            ends = {}
        # However little of a round is left, a commit that it has forced is soon followed by the next.
        backlog = self._backlog or (self._pacing.is_in_rounds and self.limits.is_full(self.stage.load()))
        return self.stage.commit(now, self.topics.inputs, ends, backlog)

    def positions(self) -> list[TopicPartition]:
        positions = []
        for name, cursor in self.stage.cursors.items():
            bookmark = replace(self._bookmarks[name], identities=self.topics.identities, ledger=self.stage.total(name))
            positions.append(TopicPartition(*name, cursor.offset, bookmark.to_text()))
        return positions

    def committed(self) -> None:
        self._fields.report()
        self._pacing.on_commit(self.stage.cursors)
        self.ledger = sum(self.stage.settle().values(), self.ledger)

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
