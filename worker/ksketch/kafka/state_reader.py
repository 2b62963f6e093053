"""Reads the state topic."""

from collections.abc import Callable, Mapping
from contextlib import closing

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import raise_if_denied
from ksketch.kafka.offsets import TIMEOUT, Offsets
from ksketch.kafka.range_reader import find_leaders
from ksketch.wire.state import Checkpoint, StateLog

_FIRST_LOOK_BACK = 64
_POLL_SECONDS = 0.02


def read_state(
    connection: Connection, topic: str, logs: Mapping[int, StateLog], check_stop: Callable[[], None]
) -> None:
    """Reads whole partitions into their logs, waiting for open transactions that hide committed records."""
    partitions = [(topic, index) for index in logs]
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
    ranges = {index: (starts[topic, index], ends[topic, index]) for index in logs}
    _read(connection, topic, logs, ranges, check_stop)


def last_checkpoint(connection: Connection, topic: str, index: int = 0) -> Checkpoint | None:
    """A merge partition's newest readable checkpoint. It is last in each commit, so only the tail is read."""
    partition = (topic, index)
    with Offsets(connection) as offsets:
        start, end = offsets.starts([partition])[partition], offsets.ends([partition])[partition]
    look_back = _FIRST_LOOK_BACK
    while True:
        log = StateLog(0)
        first = max(start, end - look_back)
        _read(connection, topic, {index: log}, {index: (first, end)}, lambda: None, past_open_transactions=False)
        if checkpoint := log.take_checkpoint():
            return checkpoint
        if first == start:
            return None
        look_back *= 8


def _read(
    connection: Connection,
    topic: str,
    logs: Mapping[int, StateLog],
    ranges: dict[int, tuple[int, int]],
    check_stop: Callable[[], None],
    past_open_transactions: bool = True,
) -> None:
    unread = {index: span for index, span in ranges.items() if span[0] < span[1]}
    if not unread:
        return
    with closing(connection.reader({"fetch.wait.max.ms": 20})) as consumer:
        if not past_open_transactions:
            for index, (start, _) in list(unread.items()):
                _, stable = consumer.get_watermark_offsets(TopicPartition(topic, index), TIMEOUT)
                unread[index] = (start, stable)
            unread = {index: span for index, span in unread.items() if span[0] < span[1]}
        consumer.assign([TopicPartition(topic, index, start) for index, (start, _) in unread.items()])
        find_leaders(consumer, [topic])
        silent = 0.0
        while unread:
            check_stop()
            messages = consumer.consume(2000, _POLL_SECONDS)
            silent = 0 if messages else silent + _POLL_SECONDS
            if silent > (6 if past_open_transactions else 1) * TIMEOUT:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the state topic cannot be read to its end"))
            for message in messages:
                index, error = message.partition() or 0, message.error()
                if error is None:
                    logs[index].read(message.key(), message.value())
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise_if_denied(connection, error, topic)
                    raise KafkaException(error)
                # The end of what is readable is short of the true end while a transaction is open.
                elif index in unread and (message.offset() or 0) >= unread[index][1]:
                    del unread[index]
