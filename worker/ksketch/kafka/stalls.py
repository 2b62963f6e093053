"""Notices an input partition that the consumer has silently stopped fetching.

The loop prevents the one known cause, a resume that meets a rebalance. Nothing would report another, and a new consumer
mends it.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from ksketch.kafka.failures import RestartError
from ksketch.kafka.offsets import Partition

LOOK_EVERY = 15.0
_LOOKS_UNTIL_STALLED = 2


class Stalls:
    def __init__(self, now: float) -> None:
        self._look_at = now + LOOK_EVERY
        self._offsets: dict[Partition, int] = {}
        self._ends: dict[Partition, int] = {}
        self._strikes: dict[Partition, int] = {}

    def is_due(self, now: float) -> bool:
        return now >= self._look_at

    def look(
        self, consumer: Consumer, offsets: Mapping[Partition, int], paused: Collection[Partition], now: float
    ) -> None:
        """Raises RestartError for a partition that stands still before its end, while all the others keep up."""
        self._look_at = now + LOOK_EVERY
        still = {name for name, offset in offsets.items() if offset == self._offsets.get(name) and name not in paused}
        behind = {name for name, offset in offsets.items() if offset < self._ends.get(name, 0)}
        self._strikes = {name: self._strikes.get(name, 0) + 1 for name in behind} if behind <= still else {}
        self._offsets, self._ends = dict(offsets), _readable_ends(consumer, offsets) if still else {}
        for name, strikes in sorted(self._strikes.items()):
            if strikes >= _LOOKS_UNTIL_STALLED and name in self._ends:
                raise RestartError(f"no record of {name[0]} partition {name[1]} comes, although some are waiting")


def _readable_ends(consumer: Consumer, partitions: Collection[Partition]) -> dict[Partition, int]:
    """Each is short of any open transaction. None are known in an outage, which is no stall."""
    with suppress(KafkaException):
        answers = consumer.offsets_for_times([TopicPartition(*name, OFFSET_END) for name in partitions], 1)
        return {(each.topic, each.partition): each.offset for each in answers if each.error is None}
    return {}
