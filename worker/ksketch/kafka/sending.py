"""Loads records into a job's input topic."""

from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from ksketch.errors import ClusterError, InputError, KsketchError, UsageError
from ksketch.job import Job
from ksketch.job.input import CSV_HEADER
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained, fall_back_from, raise_if_denied
from ksketch.kafka.topics import create_input_topics


def send(job: Job, payloads: Iterable[bytes], topic: str | None = None, from_csv: bool = False) -> int:
    """Spreads the payloads evenly over the topic's partitions, and returns how many the broker took."""
    if topic is None and not job.input.named_topics:
        raise UsageError("The job's input is a pattern, so it names no topic to send to. Name one with --topic.")
    topic = topic or job.input.named_topics[0]
    connection = Connection.of(job)
    with explained(connection):
        admin = Admin(connection)
        create_input_topics(admin, [topic], job.output.replication)
        partitions = admin.partition_counts([topic])[topic]
    sender, queued = _Sender(connection, topic, {CSV_HEADER: b"1"} if from_csv else {}), 0
    failures = sender.failures
    try:
        for payload in payloads:
            sender.produce(payload, queued % partitions)
            queued += 1
            if failures:
                break
    except KafkaException as error:
        sender.flush()
        raise _refusal(connection, topic, error.args[0], f"record {queued + 1:,}", queued - len(failures)) from None
    except KsketchError as error:
        sender.flush()
        raise InputError(f"{error} {queued - len(failures):,} records before that were sent.") from None
    sender.flush()
    if failures:
        raise _refusal(connection, topic, failures[0], f"{len(failures):,} records", queued - len(failures))
    return queued


class _Sender:
    """Sends again, with another compression, the records that Kafka refuses for theirs."""

    def __init__(self, connection: Connection, topic: str, headers: dict[str, Any]) -> None:
        self.failures: list[KafkaError] = []
        self._connection, self._topic, self._headers = connection, topic, headers
        self._again: list[Message] = []
        self._open()

    def produce(self, payload: bytes | None, partition: int) -> None:
        if self._again:
            self.flush()
        self._queue(payload, partition)

    def flush(self) -> None:
        self._producer.flush()
        while self._again:
            refused, self._again = self._again, []
            self._open()
            for message in refused:
                self._queue(message.value(), message.partition() or 0)
            self._producer.flush()

    def _open(self) -> None:
        settings = {"on_delivery": self._on_failure, "delivery.report.only.error": True, "message.timeout.ms": 30_000}
        self._codec = self._connection.codec_for(None)
        self._producer = self._connection.writer({**settings, "error_cb": lambda _: None})

    def _queue(self, payload: bytes | None, partition: int) -> None:
        while True:
            try:
                return self._producer.produce(self._topic, payload, partition=partition, headers=self._headers)
            except BufferError:
                self._producer.poll(0.01)

    def _on_failure(self, error: KafkaError, message: Message) -> None:
        if fall_back_from(self._connection, self._codec, error):
            self._again.append(message)
        else:
            self.failures.append(error)


def _refusal(connection: Connection, topic: str, error: KafkaError, what: str, sent: int) -> KsketchError:
    raise_if_denied(connection, error, topic)
    advice = " Raise the topic's max.message.bytes, and message.max.bytes under 'kafka'."
    return ClusterError(
        f"Could not send {what} to {topic!r}: {connection.redact(error.str())}. {sent:,} records were sent."
        + (advice if error.code() == KafkaError.MSG_SIZE_TOO_LARGE else "")
    )
