"""Follows topics of summaries."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import ClusterError
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained, raise_if_denied
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import find_leaders
from ksketch.kafka.retry import Retry
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.wire.summary import VERSION, SummaryDict

T = TypeVar("T")
_BATCH = 500
_LOOK_AGAIN_SECONDS = 5.0
_decode_dict, _decode_counts = decoder(SummaryDict), decoder(CountsRecord)

log = logging.getLogger("ksketch")


def missing_topic(topic: str) -> ClusterError:
    return ClusterError(f"The topic {topic!r} does not exist. Start the job: `ksketch run`.")


def as_dict(value: bytes) -> SummaryDict | None:
    return _decode_dict(value) if _decode_counts(value) else None


class Skipping:
    """Decodes records, and warns once of those that are not summaries."""

    def __init__(self) -> None:
        self._warned = False

    def decoded(self, topic: str | None, value: bytes | None, decode: Callable[[bytes], T | None]) -> T | None:
        """None for a tombstone, or for what is not a summary."""
        record = decode(value) if value else None
        if value and record is None and not self._warned:
            self._warned = True
            log.warning("Skipping records of %s that are not summaries of version %d", topic, VERSION)
        return record


class Feed:
    """Joins no group and commits nothing. It waits for a topic that does not exist yet, and finds new partitions."""

    def __init__(
        self,
        connection: Connection,
        topic: str,
        from_start: bool = True,
        others: Sequence[str] = (),
        starts: Mapping[Partition, int] | None = None,
    ) -> None:
        """It follows `others` too, if they exist and may be read. `starts` goes before `from_start`."""
        self._connection, self._topic, self._others, self._from_start = connection, topic, others, from_start
        self._starts, self._retry = dict(starts or {}), Retry(connection)
        with explained(connection):
            self._admin = Admin(connection)
        self._consumer = connection.reader({"error_cb": self._on_error, "auto.offset.reset": "earliest"})
        self._ends: dict[Partition, int] = {}
        self._behind: set[Partition] = set()
        self._with_past: set[Partition] = set()
        self._looked_at = 0.0
        with explained(connection):
            self._assign()
        # All that is in a partition made later is new.
        self._from_start = True

    @property
    def caught_up(self) -> bool:
        """Whether every partition has been read to its end once."""
        return self._has_topic and not self._behind

    @property
    def has_given_past(self) -> bool:
        """Unlike `caught_up`, this does not wait for a topic, nor for an open transaction."""
        return not self._with_past

    def rewind(self) -> None:
        # Unlike a seek, this is safe while records that were fetched ahead are waiting.
        self._consumer.incremental_unassign([TopicPartition(*name) for name in self._ends])
        self._start_reading(list(self._ends))

    def require_topic(self) -> None:
        if not self._has_topic:
            raise missing_topic(self._topic)

    def poll_messages(self, seconds: float) -> list[Message]:
        if not self._has_topic or time.monotonic() - self._looked_at > _LOOK_AGAIN_SECONDS:
            try:
                self._assign()
            except KafkaException as error:
                self._on_error(error.args[0])
            if not self._has_topic:
                self._retry.report(f"read {self._topic}", "it does not exist. `ksketch run` creates it")
        messages = []
        for message in self._consumer.consume(_BATCH, seconds):
            if (problem := message.error()) is None:
                messages.append(message)
            elif problem.code() != KafkaError._PARTITION_EOF:
                self._on_error(problem, message.topic())
            else:
                self._with_past.discard(name := (message.topic() or "", message.partition() or 0))
                if (message.offset() or 0) >= self._ends[name]:
                    self._behind.discard(name)
        return messages

    def close(self) -> None:
        self._consumer.close()

    @property
    def _has_topic(self) -> bool:
        return (self._topic, 0) in self._ends

    def _assign(self) -> None:
        self._looked_at = time.monotonic()
        counts = self._admin.partition_counts([self._topic], 2) | self._admin.counts_if_allowed(self._others, 2)
        present = all_partitions(counts)
        if partitions := [name for name in present if name not in self._ends]:
            with Offsets(self._connection) as offsets:
                ends = offsets.ends(partitions)
            usual = dict.fromkeys(partitions, OFFSET_BEGINNING) if self._from_start else ends
            self._starts, self._ends = usual | self._starts, self._ends | ends
            self._start_reading(partitions)

    def _start_reading(self, partitions: list[Partition]) -> None:
        self._consumer.incremental_assign([TopicPartition(*name, self._starts[name]) for name in partitions])
        find_leaders(self._consumer, {topic for topic, _ in partitions})
        behind = {name for name in partitions if self._starts[name] < self._ends[name]}
        self._behind |= behind
        self._with_past |= behind

    def _on_error(self, error: KafkaError, topic: str | None = None) -> None:
        raise_if_denied(self._connection, error, topic or self._topic)
        self._retry.report(f"reach Kafka at {self._connection.bootstrap}", error.str())
