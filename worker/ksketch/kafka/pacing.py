"""Keeps a worker's input partitions level in event time while it reads a backlog.

Left alone, some partitions can get far ahead: they are sparser, or librdkafka's fetches fill up before the others'
turn. Every window between the slowest and the fastest then stays open, and takes memory.
"""

import math
from collections.abc import Mapping
from functools import partial
from statistics import median_low

from confluent_kafka import Consumer, TopicPartition

from ksketch.job import Job
from ksketch.kafka.clock import Clock
from ksketch.kafka.offsets import Partition
from ksketch.kafka.rounds import BEGIN_AT, Rounds
from ksketch.stages.sketch.intake import Cursor
from ksketch.stages.sketch.stage import SketchStage

# A pause drops what was fetched ahead, so it must not come often. A late resume lets the slowest race ahead in turn.
_PAUSE_EVERY, _RESUME_EVERY = 2.0, 0.02
_BACKLOG = 10_000
_EMPTY_POLLS_IN_A_ROUND = 10
"""A pause can empty the queue, so a round outlasts this many in a row."""
_PATIENCE = 5.0
"""Seconds for which paused partitions wait for others that all stand still."""


class Pacing:
    """With few cells it looks now and then. With many, it goes by `Rounds`."""

    def __init__(self, job: Job, clock: Clock) -> None:
        self.paused: set[Partition] = set()
        self._clock = clock
        self._lead = min((each.window.size for each in job.summaries.values() if each.window), default=math.inf) / 2
        self._reached: dict[Partition, int] = {}
        self._reached_at: dict[Partition, int] = {}
        """The offsets that `_reached` is for."""
        self._pause_at = self._resume_at = self._rounds_at = self._patient_until = 0.0
        self._awaited: dict[Partition, int] = {}
        self._stuck: dict[Partition, int] = {}
        """Nobody waits for these while they stay at these offsets."""
        self._rounds: Rounds | None = None
        self._cells = self._empty_polls = 0

    @property
    def is_in_rounds(self) -> bool:
        return self._rounds is not None

    @property
    def round_has_ended(self) -> bool:
        """Whether this is the moment to commit."""
        return self._rounds is not None and self._rounds.commit_is_due

    def step(self, consumer: Consumer, stage: SketchStage, nothing_came: bool) -> None:
        """When nothing comes, the slow partitions are held up by something else, and the rest may as well go on."""
        now, cursors = self._clock.monotonic(), stage.cursors
        self._cells, self._empty_polls = stage.finest_cells(), self._empty_polls + 1 if nothing_came else 0
        if now >= self._patient_until:
            self._patient_until = now + _PATIENCE
            self._note_stuck(consumer, cursors)
        may_begin = self._rounds is None and self._cells >= BEGIN_AT and len(cursors) > 1 and now >= self._rounds_at
        if may_begin and stage.finest_window and any(self._has_backlog(consumer, cursors, name) for name in cursors):
            self._rounds = Rounds(stage.finest_window, stage.finest_panes())
        if self._rounds is not None:
            self._step_round(self._rounds, consumer, cursors)
        elif nothing_came:
            self.resume_all(consumer)
        elif now >= self._pause_at:
            self._pause_at = now + _PAUSE_EVERY
            self._change(consumer, self._ahead(consumer, cursors))
        elif self.paused and now >= self._resume_at:
            self._resume_at = now + _RESUME_EVERY
            self._change(consumer, self.paused & self._ahead(consumer, cursors))

    def on_commit(self, cursors: Mapping[Partition, Cursor]) -> None:
        """Before the cursors are settled."""
        self._positions(cursors)
        if self._rounds is not None:
            self._rounds.on_commit(self._cells)

    def resume_all(self, consumer: Consumer) -> None:
        self._change(consumer, set())

    def forget(self) -> None:
        """After an assignment nothing is paused, and the partitions need a while to show how they stand."""
        self.paused, self._pause_at, self._rounds = set(), self._clock.monotonic() + _PAUSE_EVERY, None

    def _note_stuck(self, consumer: Consumer, cursors: Mapping[Partition, Cursor]) -> None:
        """An open transaction or a stalled fetch can hide a backlog, while a trickle elsewhere fills every poll."""
        read = cursors.keys() - self.paused if self.paused else ()
        awaited = {name: cursors[name].offset for name in read if self._has_backlog(consumer, cursors, name)}
        if awaited == self._awaited:
            self._stuck |= awaited
        self._awaited = awaited

    def _step_round(self, rounds: Rounds, consumer: Consumer, cursors: Mapping[Partition, Cursor]) -> None:
        ahead = rounds.ahead(self._positions(cursors), partial(self._has_backlog, consumer, cursors), self._cells)
        if rounds.is_over or self._empty_polls > _EMPTY_POLLS_IN_A_ROUND:
            self._rounds, ahead = None, set()
            self._rounds_at = self._pause_at = self._clock.monotonic() + _PAUSE_EVERY
        self._change(consumer, ahead)

    def _ahead(self, consumer: Consumer, cursors: Mapping[Partition, Cursor]) -> set[Partition]:
        if self._lead == math.inf:
            return set()
        reached = self._positions(cursors)
        behind = [moment for name, moment in reached.items() if self._has_backlog(consumer, cursors, name)]
        slowest = min(behind, default=math.inf)
        return {name for name, moment in reached.items() if moment > slowest + self._lead}

    def _positions(self, cursors: Mapping[Partition, Cursor]) -> dict[Partition, float]:
        """In event time. -inf for a partition that has had no record."""
        for name, cursor in cursors.items():
            if cursor.offset != self._reached_at.get(name) and (moments := cursor.timestamps()):
                self._reached[name], self._reached_at[name] = median_low(moments), cursor.offset
        return {name: self._reached.get(name, -math.inf) for name in cursors}

    def _has_backlog(self, consumer: Consumer, cursors: Mapping[Partition, Cursor], name: Partition) -> bool:
        offset, end = cursors[name].offset, consumer.get_watermark_offsets(TopicPartition(*name), cached=True)[1]
        return bool(end - offset > _BACKLOG) and offset != self._stuck.get(name)

    def _change(self, consumer: Consumer, paused: set[Partition]) -> None:
        if to_pause := paused - self.paused:
            consumer.pause([TopicPartition(*name) for name in to_pause])
        if to_resume := self.paused - paused:
            consumer.resume([TopicPartition(*name) for name in to_resume])
        self.paused = paused
