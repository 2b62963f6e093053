"""Loads records into a job's input topic."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, KafkaException, Message

from ksketch.errors import ClusterError, InputError, KsketchError, UsageError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained, raise_if_denied
from ksketch.kafka.topics import create_input_topics


def send(job: Job, payloads: Iterable[bytes], topic: str | None = None) -> int:
    """Spreads the payloads evenly over the topic's partitions, and returns how many the broker took."""
    if topic is None and not job.input.named_topics:
        raise UsageError("The job's input is a pattern, so it names no topic to send to. Name one with --topic.")
    topic = topic or job.input.named_topics[0]
    connection = Connection.of(job)
    with explained(connection):
        admin = Admin(connection)
        create_input_topics(admin, [topic], job.output.replication)
        partitions = admin.partition_counts([topic])[topic]
    failures: list[KafkaError] = []

    def on_failure(error: KafkaError, _: Message) -> None:
        failures.append(error)

    settings = {"on_delivery": on_failure, "delivery.report.only.error": True, "message.timeout.ms": 30_000}
    producer = connection.writer({**settings, "error_cb": lambda _: None})
    queued = 0
    try:
        for payload in payloads:
            while not failures:
                try:
                    producer.produce(topic, payload, partition=queued % partitions)
                    break
                except BufferError:
                    producer.poll(0.01)
            if failures:
                break
            queued += 1
    except KafkaException as error:
        producer.flush()
        raise _refusal(connection, topic, error.args[0], f"record {queued + 1:,}", queued - len(failures)) from None
    except KsketchError as error:
        producer.flush()
        raise InputError(f"{error} {queued - len(failures):,} records before that were sent.") from None
    producer.flush()
    if failures:
        raise _refusal(connection, topic, failures[0], f"{len(failures):,} records", queued - len(failures))
    return queued


def _refusal(connection: Connection, topic: str, error: KafkaError, what: str, sent: int) -> KsketchError:
    raise_if_denied(connection, error, topic)
    advice = " Raise the topic's max.message.bytes, and message.max.bytes under 'kafka'."
    return ClusterError(
        f"Could not send {what} to {topic!r}: {connection.redact(error.str())}. {sent:,} records were sent."
        + (advice if error.code() == KafkaError.MSG_SIZE_TOO_LARGE else "")
    )
