"""Follows a summary topic from its start."""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained, raise_if_denied
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.retry import Retry
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.wire.summary import VERSION, SummaryDict

T = TypeVar("T")
_BATCH = 500
_decode_dict, _decode_counts = decoder(SummaryDict), decoder(CountsRecord)

log = logging.getLogger("ksketch")


class Feed:
    """Joins no group and commits nothing. It waits for a topic that does not exist yet."""

    def __init__(self, connection: Connection, topic: str, from_start: bool = True) -> None:
        self._connection, self._topic, self._from_start = connection, topic, from_start
        self._retry = Retry(connection)
        with explained(connection):
            self._admin = Admin(connection)
        self._consumer = connection.reader({"error_cb": self._on_error, "auto.offset.reset": "earliest"})
        self._partitions = 0
        self._ends: dict[Partition, int] = {}
        self._at_end: set[int | None] = set()
        self._warned = False
        with explained(connection):
            self._assign()
        # All that is in a topic made later is new.
        self._from_start = True

    @classmethod
    def of(cls, job: Job) -> "Feed":
        return cls(Connection.of(job), job.summary_topic)

    @property
    def caught_up(self) -> bool:
        """Whether every partition has been read to its end once."""
        return 0 < self._partitions == len(self._at_end)

    def require_topic(self) -> None:
        if not self._partitions:
            raise ClusterError(f"The topic {self._topic!r} does not exist. Start the job: `ksketch run`.")

    def poll(self, seconds: float) -> list[SummaryDict]:
        records = (self.decoded(message.value(), _as_dict) for message in self.poll_messages(seconds))
        return [record for record in records if record]

    def read_to_end(self) -> Iterator[Message]:
        """Every record committed by now, also those behind a transaction that is still open."""
        self.require_topic()
        while not self.caught_up:
            yield from self.poll_messages(0.02)

    def poll_messages(self, seconds: float) -> list[Message]:
        if not self._partitions:
            try:
                self._assign()
            except KafkaException as error:
                self._on_error(error.args[0])
            if not self._partitions:
                self._retry.report(f"read {self._topic}", "it does not exist. `ksketch run` creates it")
        messages = []
        for message in self._consumer.consume(_BATCH, seconds):
            if (problem := message.error()) is None:
                messages.append(message)
            elif problem.code() != KafkaError._PARTITION_EOF:
                self._on_error(problem)
            elif (message.offset() or 0) >= self._ends[message.topic() or "", message.partition() or 0]:
                self._at_end.add(message.partition())
        return messages

    def close(self) -> None:
        self._consumer.close()

    def _assign(self) -> None:
        if partitions := all_partitions(self._admin.partition_counts([self._topic], 2)):
            with Offsets(self._connection) as offsets:
                self._ends = offsets.ends(partitions)
            starts = dict.fromkeys(partitions, OFFSET_BEGINNING) if self._from_start else self._ends
            self._consumer.assign([TopicPartition(*name, offset) for name, offset in starts.items()])
            self._partitions = len(partitions)

    def decoded(self, value: bytes | None, decode: Callable[[bytes], T | None]) -> T | None:
        """None for a tombstone, or for what is not a summary."""
        record = decode(value) if value else None
        if value and record is None and not self._warned:
            self._warned = True
            log.warning("Skipping records of %s that are not summaries of version %d", self._topic, VERSION)
        return record

    def _on_error(self, error: KafkaError) -> None:
        raise_if_denied(self._connection, error, self._topic)
        self._retry.report(f"reach Kafka at {self._connection.bootstrap}", error.str())


def _as_dict(value: bytes) -> SummaryDict | None:
    return _decode_dict(value) if _decode_counts(value) else None
