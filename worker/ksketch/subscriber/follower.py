"""Follows topics of summaries, and gives only the records that count."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from confluent_kafka import Message

from ksketch.kafka.offsets import Partition
from ksketch.subscriber.feed import Skipping
from ksketch.subscriber.revisions import Revisions, Update
from ksketch.subscriber.survey import Survey, Void, partition_of, rank_of
from ksketch.wire.summary_key import window_in

T = TypeVar("T")
_BYTES_READ_ONCE = 16 * 2**20


class Source(Protocol):
    @property
    def caught_up(self) -> bool: ...

    @property
    def has_given_past(self) -> bool: ...

    def poll_messages(self, seconds: float) -> list[Message]: ...

    def rewind(self) -> None: ...


class Follower:
    """It surveys the past before it gives any of it, so it gives nothing that was already removed or replaced.

    A long past is thus read twice. What comes later is put in order as it comes.
    """

    def __init__(self, source: Source, topics: Sequence[str], live_topic: str | None) -> None:
        """`topics` hold whole records of the same keys. The records of any further topic pass as they are."""
        self._source, self._topics, self._live_topic = source, topics, live_topic
        self._revisions, self._skipping = Revisions(topics[0], live_topic), Skipping()
        self._survey: Survey | None = Survey()
        self._surveyed: list[Message] = []
        self._surveyed_bytes = 0
        self._void = Void()
        self._held: dict[tuple[Partition, bytes | None], Message] | None = {}
        """Until it has caught up: the newest live drafts, most of which are out of date by then, and the outranked."""
        self._positions: dict[Partition, int] = {}

    @property
    def caught_up(self) -> bool:
        return self._held is None and self._source.caught_up

    def poll(self, seconds: float) -> list[Update]:
        has_no_past = self._survey is not None and self._source.has_given_past
        messages = [] if has_no_past else self._source.poll_messages(seconds)
        if self._survey is not None:
            messages = self._go_on_surveying(self._survey, messages)
        now = time.monotonic()
        updates = [update for message in messages if self._is_due(message) for update in self._take(message, now)]
        if self._survey is None and self._held is not None and self._source.caught_up:
            for message in self._held.values():
                if message.topic() == self._live_topic or self._revisions.knows(message.key()):
                    updates += self._take(message, now)
            self._held, self._void, now = None, Void(), math.inf
        return updates + self._revisions.settle(now)

    def decoded(self, update: Update, decode: Callable[[bytes], T | None]) -> T | None:
        """None for a removal, or for what is not a summary."""
        return self._skipping.decoded(update.topic, update.value, decode)

    def _go_on_surveying(self, survey: Survey, messages: list[Message]) -> list[Message]:
        """In the end it returns the whole past, if that is short."""
        for message in messages:
            value = message.value()
            self._surveyed_bytes += len(message.key() or b"") + len(value or b"")
            rank = rank_of(value) if value else None
            if (rank or value is None) and message.topic() in self._topics and window_in(message.key()):
                survey.note(message, rank)
        is_short = self._surveyed_bytes <= _BYTES_READ_ONCE
        self._surveyed = self._surveyed + messages if is_short else []
        if not self._source.has_given_past:
            return []
        survey.conclude(self._void)
        past, self._surveyed, self._survey = self._surveyed, [], None
        if not is_short:
            self._source.rewind()
        return past

    def _is_due(self, message: Message) -> bool:
        partition, offset = partition_of(message), message.offset() or 0
        if self._held is None:
            if offset < self._positions.get(partition, 0):
                # The topic was deleted and made again, so its revisions start over.
                self._revisions, self._positions = Revisions(self._topics[0], self._live_topic), {}
        elif partition[0] == self._live_topic or (partition, offset) in self._void.outranked:
            self._held[partition, message.key()] = message
            return False
        self._positions[partition] = offset
        return not self._void.has(message)

    def _take(self, message: Message, now: float) -> list[Update]:
        topic, key, value = message.topic() or "", message.key() or b"", message.value()
        if (topic in self._topics or topic == self._live_topic) and window_in(key):
            rank = rank_of(value) if value else None
            if rank or value is None:
                return self._revisions.take(message, rank, now)
        return [Update(topic, key, value)]
