"""Deletes topics and groups. One that is gone already is no error."""

from concurrent.futures import Future

from confluent_kafka import KafkaError

from ksketch.kafka.admin import TIMEOUT, Admin

_ALREADY_GONE = (KafkaError.GROUP_ID_NOT_FOUND, KafkaError.UNKNOWN_TOPIC_OR_PART)


def delete_topics(admin: Admin, topics: list[str]) -> None:
    clock = admin.connection.clock
    _wait(admin.client.delete_topics(topics, request_timeout=3 * TIMEOUT) if topics else {})
    deadline = clock.monotonic() + TIMEOUT
    while admin.partition_counts(topics) and clock.monotonic() < deadline:
        clock.sleep(0.1)


def delete_groups(admin: Admin, groups: list[str]) -> None:
    _wait(admin.client.delete_consumer_groups(groups, request_timeout=3 * TIMEOUT))


def _wait(futures: dict[str, Future[None]]) -> None:
    for future in futures.values():
        if (failure := future.exception()) is not None and failure.args[0].code() not in _ALREADY_GONE:
            raise failure
