"""Tells the Kafka errors that pass by themselves from those that the user must fix, and words the latter."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import AccessError, ClusterError, JobFileError, KsketchError, LostStateError
from ksketch.kafka.connection import Connection
from ksketch.kafka.tokens import PROVIDER

_ACL_ADVICE = "docs/security.md lists the ACLs that a job needs."
_ANSWERS_TO_A_CODEC = (KafkaError.UNSUPPORTED_COMPRESSION_TYPE, KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT)
_NO_TRANSACTIONS = "The cluster must support transactions and record headers: see docs/managed-kafka.md."
# Sending the same again would get the same answer.
_PERMANENT = {
    KafkaError.INVALID_RECORD: "Check that the topic has the cleanup.policy that docs/security.md gives it, that "
    "it validates no schema, and that it allows the records' timestamps.",
    KafkaError.INVALID_TIMESTAMP: "Check this machine's clock, and the topic's message.timestamp settings.",
    KafkaError.POLICY_VIOLATION: "Ask the cluster's owner which rule or quota it breaks.",
    KafkaError.TOPIC_EXCEPTION: "Check the topic's name, and that it is not read-only.",
    KafkaError.INVALID_REQUIRED_ACKS: "The cluster must allow acks=all.",
    KafkaError.OFFSET_METADATA_TOO_LARGE: "Raise the brokers' offset.metadata.max.bytes.",
    KafkaError.INVALID_COMMIT_OFFSET_SIZE: "Raise max.message.bytes of __consumer_offsets, or add workers.",
    KafkaError.UNSUPPORTED_VERSION: _NO_TRANSACTIONS,
    KafkaError._UNSUPPORTED_FEATURE: _NO_TRANSACTIONS,
    **dict.fromkeys(_ANSWERS_TO_A_CODEC, "Set compression.type under 'kafka' to one that it takes, such as gzip."),
}
_ID_RELEASE_MARGIN = 15


class StoppedError(Exception):
    """A wait was given up because the worker is stopping."""


class RestartError(Exception):
    """The stage's Kafka clients cannot go on. New ones resume from the last commit."""


class RefusedError(ClusterError):
    """Kafka refuses a write, and always will."""


def raise_if_denied(
    connection: Connection, error: KafkaError, topic: str | None = None, group: str | None = None
) -> None:
    """Raises KsketchError for a missing ACL."""
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        what = f"the topic {topic!r}" if topic else f"one of the topics {', '.join(connection.topics)}"
    elif error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
        what = f"the consumer group {group!r}" if group else f"the groups that start with {connection.name!r}"
    elif error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
        what = f"transactional ids that start with '{connection.name}-'"
    elif error.code() == KafkaError.CLUSTER_AUTHORIZATION_FAILED:
        what = "a cluster operation"
    else:
        return
    raise AccessError(f"Kafka at {connection.bootstrap} denies access to {what}. Grant it: {_ACL_ADVICE}")


def raise_if_permanent(connection: Connection, error: KafkaError, topic: str | None = None) -> None:
    """For a write or a transaction that failed. Raises KsketchError unless trying again may help."""
    raise_if_denied(connection, error, topic)
    if advice := _PERMANENT.get(error.code()):
        what = f"the records for the topic {topic!r}" if topic else "the job's writes"
        problem = connection.redact(error.str()).rstrip(".")
        raise RefusedError(f"Kafka at {connection.bootstrap} refuses {what}: {problem}. {advice} Nothing is lost.")


def fall_back_from(connection: Connection, codec: str, error: KafkaError) -> bool:
    """Whether the error is about this compression, and the connection's next writers will use another."""
    return error.code() in _ANSWERS_TO_A_CODEC and connection.give_up_codec(codec)


def raise_if_id_is_taken(connection: Connection, problem: str, failing_for: float) -> None:
    """For two workers with one group.instance.id. librdkafka tells the cause of a fatal error only in its text."""
    fenced = KafkaError(KafkaError.FENCED_INSTANCE_ID).str() in problem
    # The newer protocol turns the newcomer away, also while a worker that was killed is still in the group.
    held = KafkaError(KafkaError.UNRELEASED_INSTANCE_ID).str() in problem
    if fenced or (held and failing_for > connection.session_timeout / 1000 + _ID_RELEASE_MARGIN):
        raise JobFileError(
            f"{connection.place('group.instance.id')}: another worker runs with the group.instance.id "
            f"{connection.settings.get('group.instance.id')!r}, so this one stops. Nothing is lost. Give each worker "
            "its own, such as ${HOSTNAME} with one worker to a host, or remove the setting."
        )


@contextmanager
def explained(connection: Connection) -> Iterator[None]:
    """For commands that do not wait out an outage: turns any Kafka error into a KsketchError."""
    try:
        yield
    except KafkaException as error:
        raise_if_denied(connection, error.args[0])
        raise ClusterError(
            f"A request to Kafka at {connection.bootstrap} failed: {connection.redact(error.args[0].str())}. "
            "Check that the brokers are up, and that this machine can reach the addresses they advertise."
        ) from None


def connection_failure(connection: Connection, errors: list[KafkaError]) -> KsketchError:
    """Why no broker answered, from the errors that the client reported meanwhile."""
    by_code = {error.code(): connection.redact(error.str()).rstrip(".") for error in errors}
    if detail := by_code.get(KafkaError._AUTHENTICATION):
        advice = "Check sasl.mechanism, sasl.username and sasl.password."
        if PROVIDER in connection.settings:
            advice = f"Check that the identity behind {PROVIDER} may connect, and that the port takes tokens."
        return AccessError(f"Kafka at {connection.bootstrap} refused the credentials: {detail}. {advice}")
    if detail := by_code.get(KafkaError._SSL):
        return ClusterError(
            f"TLS with Kafka at {connection.bootstrap} failed: {detail}. Check security.protocol and ssl.ca.location."
        )
    detail = by_code.get(KafkaError._RESOLVE) or by_code.get(KafkaError._TRANSPORT) or "no answer"
    if "refused" in detail or KafkaError._RESOLVE in by_code:
        advice = "Check bootstrap.servers, or start a local broker with `ksketch broker`."
    else:
        advice = "Check bootstrap.servers, and whether the broker needs TLS or SASL (security.protocol)."
    return ClusterError(f"Cannot reach Kafka at {connection.bootstrap}: {detail}. {advice}")


def lost_topic(topic: str, what_happened: str) -> KsketchError:
    return LostStateError(
        f"The internal topic {topic!r} {what_happened}, so the job cannot go on. Stop all workers and run "
        "`ksketch repair` on the job file. It keeps the summaries, and counts again what the input still holds."
    )
