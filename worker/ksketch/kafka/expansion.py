"""Finds input that grows so much when decompressed that even a small fetch would fill the memory.

zstd can do that. A fetch cannot be taken back, so a few records of a backlog are looked at first.
"""

import logging
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from itertools import cycle

from confluent_kafka import KafkaException, TopicPartition

from ksketch.core.spans import Span
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition
from ksketch.kafka.range_reader import find_leaders

_HARMLESS_BACKLOG = 200
"""So few records fit in memory, however they were compressed."""
_PLACES = (0, 0.25, 0.5, 0.75, 1)
_POLL_SECONDS, _ASK_SECONDS = 0.5, 1.0
_SMALLEST_RECORD, _BYTES_TRIED, _HUGE_RATIO = 8 * 2**10, 64 * 2**10, 100
_ONE_BATCH_AT_A_TIME = {
    "fetch.max.bytes": 1000,
    "queued.min.messages": 1,
    "fetch.wait.max.ms": 1,
    "isolation.level": "read_uncommitted",
}

log = logging.getLogger("ksketch.kafka")


def fit_fetches_to_backlog(connection: Connection, partitions: list[Partition]) -> None:
    """To what the job's group has yet to read. The sketch stage reports any fault of Kafka's itself."""
    with suppress(KafkaException), Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        with suppress(KafkaException):
            for name, (offset, _) in offsets.committed(partitions, _ASK_SECONDS).items():
                starts[name] = max(offset, starts[name])
        fit_fetches(connection, {name: (starts[name], ends[name]) for name in partitions})


def fit_fetches(connection: Connection, unread: Mapping[Partition, Span]) -> None:
    """Call it before making the clients that are to read these ranges."""
    backlogs = {name: (start, end) for name, (start, end) in sorted(unread.items()) if start < end}
    if connection.has_stated_fetch_size or sum(end - start for start, end in backlogs.values()) <= _HARMLESS_BACKLOG:
        return
    # The reader that follows reports an outage itself.
    with suppress(KafkaException):
        if any(map(_is_mostly_repetition, list(_some_values(connection, backlogs)))):
            connection.fetch_least()
            log.info("The input's records compress hugely, so fetch.max.bytes is %d", connection.input_fetch_bytes)


def _is_mostly_repetition(start_of_value: bytes) -> bool:
    size = len(start_of_value)
    return size >= _SMALLEST_RECORD and len(zlib.compress(start_of_value)) * _HUGE_RATIO < size


def _some_values(connection: Connection, backlogs: dict[Partition, Span]) -> Iterator[bytes]:
    """The start of each. The partitions take turns, longest backlog first."""
    longest = sorted(backlogs, key=lambda name: backlogs[name][0] - backlogs[name][1])[: len(_PLACES)]
    with closing(connection.reader(_ONE_BATCH_AT_A_TIME)) as consumer:
        for place, name in zip(_PLACES, cycle(longest)):
            start, end = backlogs[name]
            consumer.assign([TopicPartition(*name, start + int(place * (end - 1 - start)))])
            find_leaders(consumer, [name[0]])
            for message in consumer.consume(1, _POLL_SECONDS):
                if message.error() is None:
                    yield (message.value() or b"")[:_BYTES_TRIED]
