"""Reads the state topic."""

import logging
from collections.abc import Callable, Mapping
from contextlib import closing

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import LostStateError
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import raise_if_denied
from ksketch.kafka.offsets import TIMEOUT, Offsets
from ksketch.kafka.range_reader import find_leaders
from ksketch.wire.state import Checkpoint, StateLog, is_foreign
from ksketch.wire.versions import unreadable

_FIRST_LOOK_BACK = 64
_POLL_SECONDS = 0.02

log = logging.getLogger("ksketch.kafka")


def read_state(
    connection: Connection, topic: str, logs: Mapping[int, StateLog], check_stop: Callable[[], None] = lambda: None
) -> None:
    """Reads whole partitions into their logs, waiting for open transactions that hide committed records."""
    partitions = [(topic, index) for index in logs]
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
    ranges = {index: (starts[topic, index], ends[topic, index]) for index in logs}
    foreign: list[str] = []
    read_to_ends(connection, topic, ranges, lambda each: _take(logs[each.partition() or 0], each, foreign), check_stop)
    if foreign:
        log.warning("Skipped %d record(s) that another program wrote, such as %s", len(foreign), foreign[0])


def last_checkpoint(connection: Connection, topic: str, index: int = 0, wait: bool = False) -> Checkpoint | None:
    """A merge partition's newest checkpoint. It is last in each commit, so only the tail is read.

    Unless it is to `wait`, it takes the newest that no open transaction hides.
    """
    partition = (topic, index)
    with Offsets(connection) as offsets:
        start, end = offsets.starts([partition])[partition], offsets.ends([partition])[partition]
    look_back = _FIRST_LOOK_BACK
    while True:
        state_log, first = StateLog(0), max(start, end - look_back)
        tail: list[Message] = []
        read_to_ends(connection, topic, {index: (first, end)}, tail.append, wait=wait)
        for message in tail:
            _take(state_log, message, [])
        if checkpoint := state_log.take_checkpoint():
            return checkpoint
        if first == start:
            return None
        look_back *= 8


def last_checkpoints(connection: Connection, topic: str, partitions: int, wait: bool = False) -> list[Checkpoint]:
    return [last_checkpoint(connection, topic, index, wait) or Checkpoint() for index in range(partitions)]


def place_of(message: Message) -> str:
    return f"the topic {message.topic()!r}, partition {message.partition()}, offset {message.offset()}"


def read_to_ends(
    connection: Connection,
    topic: str,
    ranges: dict[int, tuple[int, int]],
    take: Callable[[Message], None],
    check_stop: Callable[[], None] = lambda: None,
    wait: bool = True,
) -> None:
    """Reads each partition from a start to at least an end, and stops only between transactions.

    Unless it is to `wait`, it also stops where an open transaction begins.
    """
    unread = {index: span for index, span in ranges.items() if span[0] < span[1]}
    if not unread:
        return
    with closing(connection.reader({"fetch.wait.max.ms": 20})) as consumer:
        if not wait:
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
            if silent > (6 if wait else 1) * TIMEOUT:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{topic} cannot be read to its end"))
            for message in messages:
                index, error = message.partition() or 0, message.error()
                if error is None:
                    take(message)
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise_if_denied(connection, error, topic)
                    raise KafkaException(error)
                # The end of what is readable is short of the true end while a transaction is open.
                elif index in unread and (message.offset() or 0) >= unread[index][1]:
                    del unread[index]


def _take(state_log: StateLog, message: Message, foreign: list[str]) -> None:
    try:
        state_log.read(message.key(), message.value())
    except LostStateError:
        if not is_foreign(message.key()):
            raise unreadable(place_of(message)) from None
        foreign.append(place_of(message))
