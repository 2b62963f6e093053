"""librdkafka's built-in cluster. It speaks Kafka's protocol on loopback, but gives none of its guarantees."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

_TIMEOUT = 10.0


@contextmanager
def builtin_cluster(topics: Iterable[str]) -> Iterator[str]:
    """The address of a cluster with these topics. It lives inside a client, and ends with it."""
    host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    try:
        # It has no admin calls, and makes a topic when a producer asks about it.
        for topic in topics:
            host.list_topics(topic, timeout=_TIMEOUT)
        (broker,) = host.list_topics(timeout=_TIMEOUT).brokers.values()
        yield f"{broker.host}:{broker.port}"
    finally:
        host.close()
