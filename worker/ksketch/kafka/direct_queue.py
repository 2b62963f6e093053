# cython: boundscheck=False, wraparound=False
"""A queue of our own in a confluent-kafka consumer, read through librdkafka's public batch API.

The compiled module is also the librdkafka plugin through which it learns the consumer's handle.
"""

import math
import os
import time
from typing import TYPE_CHECKING

import cython
from confluent_kafka import KafkaError, KafkaException, cimpl, libversion
from cython.cimports.ksketch.decoding.record_batch import Entry, RecordBatch

if TYPE_CHECKING:  # The compiler has these from direct_queue.pxd.
    from cython.cimports.ksketch.kafka.direct_queue import (
        AT_ONCE,
        KafkaMessage,
        KeptError,
        Messages,
        find_functions,
        rd_kafka_conf_destroy,
        rd_kafka_conf_new,
        rd_kafka_conf_set,
        rd_kafka_consume_batch_queue,
        rd_kafka_header_get_all,
        rd_kafka_message_destroy,
        rd_kafka_message_errstr,
        rd_kafka_message_headers,
        rd_kafka_message_leader_epoch,
        rd_kafka_message_timestamp,
        rd_kafka_queue_destroy,
        rd_kafka_queue_forward,
        rd_kafka_queue_get_partition,
        rd_kafka_queue_new,
        rd_kafka_topic_name,
        take_errors,
        take_newest_client,
    )

# Versions whose source shows that a value points into the record as it was fetched. Read it before adding one.
_VALUES_LIE_IN_THEIR_RECORDS = cython.declare(cython.bint, libversion()[0].startswith("2.16."))


def can_be_plugin(path: str) -> bool:
    """Whether librdkafka has all that is needed, and loads this module from `path`. Ask before anything else."""
    library: bytes = os.fsencode(cimpl.__file__)
    # The setting is text, and a list that is split at semicolons.
    if not path.isprintable() or ";" in path or not find_functions(library):
        return False
    plugin: bytes = path.encode()
    problem = cython.declare(cython.char[512])
    settings: cython.p_void = rd_kafka_conf_new()
    refused: cython.bint = rd_kafka_conf_set(settings, b"plugin.library.paths", plugin, problem, cython.sizeof(problem))
    rd_kafka_conf_destroy(settings)
    return not refused


def client_errors() -> list[KafkaError]:
    """What this thread's consumer would have told its `error_cb` since the last call."""
    errors: cython.pointer[KeptError] = cython.NULL
    count: cython.int = take_errors(cython.address(errors))
    return [KafkaError(errors[index].code, text(errors[index].reason)) for index in range(count)]


@cython.final
@cython.cclass
class DirectQueue:
    """In the consumer that this thread has just made with the plugin. Close it first, or the consumer never closes."""

    client: cython.p_void
    queue: cython.p_void

    def __init__(self) -> None:
        self.client = take_newest_client()
        if not self.client:
            raise RuntimeError("no consumer has been made with the plugin")
        self.queue = rd_kafka_queue_new(self.client)

    def __dealloc__(self) -> None:
        if self.queue:
            rd_kafka_queue_destroy(self.queue)

    def close(self) -> None:
        """Drops what waits in the queue, and all that comes later."""
        if self.queue:
            rd_kafka_queue_destroy(self.queue)
            self.queue = cython.NULL

    def receive(self, topic: str, partition: int) -> None:
        """The partition's records and events come here, until it is unassigned."""
        name: bytes = topic.encode()
        source: cython.p_void = (
            rd_kafka_queue_get_partition(self.client, name, partition) if self.queue else cython.NULL
        )
        if source:
            rd_kafka_queue_forward(source, self.queue)
            rd_kafka_queue_destroy(source)

    def take(self, most: cython.Py_ssize_t, timeout: float) -> RecordBatch:
        """Waits until there are so many, or the time is up. No message of librdkafka's outlives the call."""
        batch: RecordBatch = RecordBatch()
        deadline = time.monotonic() + timeout
        while batch.count < most:
            wanted: cython.Py_ssize_t = min(most - batch.count, AT_ONCE)
            if self.take_some(batch, wanted, most, max(0, math.ceil(1000 * (deadline - time.monotonic())))) < wanted:
                break
        return batch

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_some(
        self, batch: RecordBatch, wanted: cython.Py_ssize_t, most: cython.Py_ssize_t, timeout_ms: cython.int
    ) -> cython.Py_ssize_t:
        if not self.queue:
            raise RuntimeError("Consumer closed")
        messages = cython.declare(Messages)
        count: cython.Py_ssize_t
        index: cython.Py_ssize_t
        with cython.nogil:  # type: ignore[attr-defined]
            count = rd_kafka_consume_batch_queue(self.queue, timeout_ms, messages, wanted)
        if count < 0:
            raise KafkaException(KafkaError(KafkaError._FAIL, "the queue of records cannot be read"))
        try:
            if count and not batch.count:
                size: cython.Py_ssize_t = 0
                for index in range(count):
                    size += messages[index].value_size + messages[index].key_size
                batch.reserve(most, size * most // count if count == wanted else size)
            copy_records(messages, count, batch)
        finally:
            for index in range(count):
                rd_kafka_message_destroy(messages[index])
        return count


@cython.cfunc
@cython.exceptval(-1, check=False)
def copy_records(
    messages: cython.pointer[cython.pointer[KafkaMessage]], count: cython.Py_ssize_t, batch: RecordBatch
) -> cython.int:
    index: cython.Py_ssize_t
    timestamp_type: cython.int = 0
    for index in range(count):
        message: cython.pointer[KafkaMessage] = messages[index]
        if index == 0 or message.topic != messages[index - 1].topic:
            batch.topics.append(text(rd_kafka_topic_name(message.topic)) if message.topic else None)
        entry: cython.pointer[Entry] = batch.append(message.value, message.value_size, message.key, message.key_size)
        entry.partition, entry.offset = message.partition, message.offset
        entry.timestamp = rd_kafka_message_timestamp(message, cython.address(timestamp_type))
        entry.timestamp_type = timestamp_type
        if message.error:
            entry.is_error = True
            batch.errors[batch.count - 1] = KafkaError(message.error, text(rd_kafka_message_errstr(message)))
        elif may_have_headers(message):
            copy_headers(message, batch)
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def may_have_headers(message: cython.pointer[KafkaMessage]) -> cython.bint:
    """Asking librdkafka sets up a parser, even for none. In a record, their number follows the value.

    Records in the formats from before Kafka 0.11 end with the value, and have no leader epoch.
    """
    if _VALUES_LIE_IN_THEIR_RECORDS and message.value_size and rd_kafka_message_leader_epoch(message) >= 0:
        return cython.cast(cython.p_uchar, message.value)[message.value_size] != 0
    return True


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def copy_headers(message: cython.pointer[KafkaMessage], batch: RecordBatch) -> cython.int:
    headers: cython.p_void = cython.NULL
    if rd_kafka_message_headers(message, cython.address(headers)):
        return 0
    name: cython.p_const_char = cython.NULL
    value: cython.p_const_void = cython.NULL
    size: cython.size_t = 0
    index: cython.size_t = 0
    while not rd_kafka_header_get_all(
        headers, index, cython.address(name), cython.address(value), cython.address(size)
    ):
        batch.add_header(name, value, size)
        index += 1
    return 0


@cython.cfunc
def text(characters: cython.p_const_char) -> str:
    spelt: bytes = characters
    return spelt.decode("utf-8", "replace")
