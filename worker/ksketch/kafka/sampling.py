"""Reads some of a topic's records without joining a group or committing."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from confluent_kafka import KafkaError, Message, TopicPartition

from ksketch.kafka.connection import Connection
from ksketch.kafka.expansion import fit_fetches
from ksketch.kafka.failures import raise_if_denied
from ksketch.kafka.fetching import Fetching
from ksketch.kafka.offsets import Offsets, all_partitions

_SECONDS = 5.0
_MOST_BYTES = 64 * 2**20


def newest_records(connection: Connection, topics: Mapping[str, int], count: int) -> list[Message]:
    """About `count` records from the ends of all partitions, or fewer large ones. `topics` has partition counts."""
    partitions = all_partitions(topics)
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
    unread = {partition for partition in partitions if starts[partition] < ends[partition]}
    if not unread:
        return []
    each = -(-count // len(unread))
    ranges = {name: (max(starts[name], ends[name] - each), ends[name]) for name in unread}
    # These may be other topics than the input, so what is learned of them must not reach the worker's consumer.
    connection = replace(connection, learned=replace(connection.learned))
    fit_fetches(connection, ranges)
    records, room, fetching = [], _MOST_BYTES, Fetching(count, connection.clock.monotonic())
    with closing(connection.input_reader({"auto.offset.reset": "earliest"})) as consumer:
        consumer.assign([TopicPartition(*name, start) for name, (start, _) in ranges.items()])
        deadline = connection.clock.monotonic() + _SECONDS
        while unread and room > 0 and connection.clock.monotonic() < deadline:
            messages = consumer.consume(fetching.poll_size, 0.1)
            fetching.on_poll(messages, 0)
            for message in messages:
                name, error = (message.topic() or "", message.partition() or 0), message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise_if_denied(connection, error, name[0])
                elif error is not None or (message.offset() or 0) >= ends[name]:
                    unread.discard(name)
                else:
                    records.append(message)
                    room -= len(message.value() or b"")
    return records
