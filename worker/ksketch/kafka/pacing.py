"""Keeps a worker's input partitions level in event time while it reads a backlog.

Left alone, some partitions can get far ahead: they are sparser, or librdkafka's fetches fill up before the others'
turn. Every window between the slowest and the fastest then stays open, and takes memory.
"""

import math
from collections.abc import Mapping
from statistics import median_low

from confluent_kafka import Consumer, TopicPartition

from ksketch.job import Job
from ksketch.kafka.clock import Clock
from ksketch.kafka.offsets import Partition
from ksketch.stages.sketch.intake import Cursor

# A pause drops what was fetched ahead, so it must not come often. A late resume lets the slowest race ahead in turn.
_PAUSE_EVERY, _RESUME_EVERY = 2.0, 0.02
_BACKLOG = 10_000


class Pacing:
    def __init__(self, job: Job, clock: Clock) -> None:
        self._clock = clock
        self._lead = min((each.window.size for each in job.summaries.values() if each.window), default=math.inf) / 2
        self._reached: dict[Partition, int] = {}
        self.paused: set[Partition] = set()
        self._pause_at = self._resume_at = 0.0

    def remember(self, cursors: Mapping[Partition, Cursor]) -> None:
        for name, cursor in cursors.items():
            if moments := cursor.timestamps():
                self._reached[name] = median_low(moments)

    def step(self, consumer: Consumer, cursors: Mapping[Partition, Cursor], nothing_came: bool) -> None:
        """When nothing comes, the slow partitions are held up by something else, and the rest may as well go on."""
        now = self._clock.monotonic()
        if nothing_came:
            self.resume_all(consumer)
        elif now >= self._pause_at:
            self._pause_at = now + _PAUSE_EVERY
            self._change(consumer, self._ahead(consumer, cursors))
        elif self.paused and now >= self._resume_at:
            self._resume_at = now + _RESUME_EVERY
            self._change(consumer, self.paused & self._ahead(consumer, cursors))

    def resume_all(self, consumer: Consumer) -> None:
        self._change(consumer, set())

    def forget(self) -> None:
        """After an assignment nothing is paused, and the partitions need a while to show how they stand."""
        self.paused, self._pause_at = set(), self._clock.monotonic() + _PAUSE_EVERY

    def _ahead(self, consumer: Consumer, cursors: Mapping[Partition, Cursor]) -> set[Partition]:
        if self._lead == math.inf:
            return set()
        self.remember(cursors)
        behind = [
            self._reached.get(name, -math.inf)
            for name, cursor in cursors.items()
            if consumer.get_watermark_offsets(TopicPartition(*name), cached=True)[1] - cursor.offset > _BACKLOG
        ]
        slowest = min(behind, default=math.inf)
        return {name for name in cursors if self._reached.get(name, -math.inf) > slowest + self._lead}

    def _change(self, consumer: Consumer, paused: set[Partition]) -> None:
        if to_pause := paused - self.paused:
            consumer.pause([TopicPartition(*name) for name in to_pause])
        if to_resume := self.paused - paused:
            consumer.resume([TopicPartition(*name) for name in to_resume])
        self.paused = paused
