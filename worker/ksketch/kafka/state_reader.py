"""Reads the state topic."""

import logging
from collections.abc import Callable, Mapping
from contextlib import closing

from confluent_kafka import Message

from ksketch.errors import LostStateError
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import RangeReader
from ksketch.wire.state import Checkpoint, StateLog, is_foreign
from ksketch.wire.versions import unreadable

_FIRST_LOOK_BACK = 64

log = logging.getLogger("ksketch.kafka")


def read_state(
    connection: Connection, topic: str, logs: Mapping[int, StateLog], check_stop: Callable[[], None] = lambda: None
) -> None:
    """Reads whole partitions into their logs, waiting for open transactions that hide committed records."""
    partitions = [(topic, index) for index in logs]
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
    ranges = {name: (starts[name], ends[name]) for name in partitions}
    foreign: list[str] = []
    with closing(RangeReader(connection, jumps=False)) as reader:
        for message in reader.read_to_ends(ranges, on_poll=check_stop):
            _take(logs[message.partition() or 0], message, foreign)
    if foreign:
        log.warning("Skipped %d record(s) that another program wrote, such as %s", len(foreign), foreign[0])


def last_checkpoint(connection: Connection, topic: str, wait: bool = False) -> Checkpoint:
    """That of merge partition 0."""
    return last_checkpoints(connection, topic, 1, wait)[0]


def last_checkpoints(connection: Connection, topic: str, partitions: int, wait: bool = False) -> list[Checkpoint]:
    """Each merge partition's newest, or an empty one. Unless it is to `wait`, the newest that no transaction hides."""
    names = all_partitions({topic: partitions})
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(names), offsets.ends(names)
    with closing(RangeReader(connection, jumps=False)) as reader:
        return [_checkpoint_in_tail(reader, name, starts[name], ends[name], wait) for name in names]


def _checkpoint_in_tail(reader: RangeReader, partition: Partition, start: int, end: int, wait: bool) -> Checkpoint:
    """It is last in each commit."""
    look_back = _FIRST_LOOK_BACK
    while True:
        state_log, first = StateLog(0), max(start, end - look_back)
        for message in reader.read_to_ends({partition: (first, end)}, wait):
            _take(state_log, message, [])
        if (checkpoint := state_log.take_checkpoint()) or first == start:
            return checkpoint or Checkpoint()
        look_back *= 8


def place_of(message: Message) -> str:
    return f"the topic {message.topic()!r}, partition {message.partition()}, offset {message.offset()}"


def _take(state_log: StateLog, message: Message, foreign: list[str]) -> None:
    try:
        state_log.read(message.key(), message.value())
    except LostStateError:
        if not is_foreign(message.key()):
            raise unreadable(place_of(message)) from None
        foreign.append(place_of(message))
