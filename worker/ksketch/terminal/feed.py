"""Follows a job's summary topic from its start."""

import logging
import threading

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, TopicPartition

from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.kafka.clients import reader
from ksketch.kafka.cluster import Cluster
from ksketch.kafka.failures import explained, raise_if_denied
from ksketch.kafka.waiting import Patience
from ksketch.terminal.readings import Record
from ksketch.wire.summary import VERSION

_BATCH = 2000

log = logging.getLogger("ksketch")


class Feed:
    """Joins no group and commits nothing. It waits for a topic that does not exist yet."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._patience = Patience(job, threading.Event())
        with explained(job):
            self._cluster = Cluster(job)
        self._consumer = reader(job, {"error_cb": self._on_error, "auto.offset.reset": "earliest"})
        self._partitions = 0
        self._at_end: set[int | None] = set()
        self._warned = False

    @property
    def caught_up(self) -> bool:
        """Whether every partition has been read to its end once."""
        return 0 < self._partitions == len(self._at_end)

    def require_topic(self) -> None:
        with explained(self._job):
            self._assign()
        if not self._partitions:
            raise KsketchError(f"The topic {self._job.summary_topic!r} does not exist. Start the job: `ksketch run`.")

    def poll(self, seconds: float) -> list[Record]:
        if not self._partitions:
            try:
                self._assign()
            except KafkaException as error:
                self._on_error(error.args[0])
            if not self._partitions:
                self._patience.report(f"read {self._job.summary_topic}", "it does not exist. `ksketch run` creates it")
        records = []
        for message in self._consumer.consume(_BATCH, seconds):
            if (problem := message.error()) is None:
                records += self._decode(message.value())
            elif problem.code() == KafkaError._PARTITION_EOF:
                self._at_end.add(message.partition())
            else:
                self._on_error(problem)
        return records

    def close(self) -> None:
        self._consumer.close()

    def _assign(self) -> None:
        topic = self._job.summary_topic
        self._partitions = self._cluster.partition_counts([topic], 2).get(topic, 0)
        self._consumer.assign([TopicPartition(topic, index, OFFSET_BEGINNING) for index in range(self._partitions)])

    def _decode(self, value: bytes | None) -> list[Record]:
        if not value:
            return []
        try:
            record = msgspec.json.decode(value) if value.startswith(b"{") else msgspec.msgpack.decode(value)
        except (msgspec.DecodeError, UnicodeDecodeError):
            record = None
        if isinstance(record, dict) and record.get("version") == VERSION and "metrics" in record:
            return [record]
        if not self._warned:
            self._warned = True
            log.warning("Skipping records of %s that are not summaries of version %d", self._job.summary_topic, VERSION)
        return []

    def _on_error(self, error: KafkaError) -> None:
        raise_if_denied(self._job, error, self._job.summary_topic)
        self._patience.report(f"reach Kafka at {self._job.bootstrap}", error.str())
