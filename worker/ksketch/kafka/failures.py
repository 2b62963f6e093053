"""Tells the Kafka errors that pass by themselves from those that the user must fix, and words the latter."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import AccessError, ClusterError, KsketchError, LostStateError
from ksketch.kafka.connection import Connection

_ACL_ADVICE = "docs/security.md lists the ACLs that a job needs."


class StoppedError(Exception):
    """A wait was given up because the worker is stopping."""


class RestartError(Exception):
    """The stage's Kafka clients cannot go on. New ones resume from the last commit."""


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
        return AccessError(
            f"Kafka at {connection.bootstrap} refused the credentials: {detail}. "
            "Check sasl.mechanism, sasl.username and sasl.password."
        )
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
