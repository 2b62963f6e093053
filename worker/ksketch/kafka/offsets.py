"""Asks Kafka about offsets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Self, TypeVar

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, TopicPartition

from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import raise_if_denied
from ksketch.wire.bookmarks import Bookmark, read_bookmark

T = TypeVar("T")
Partition = tuple[str, int]
Committed = dict[Partition, tuple[int, Bookmark | None]]

TIMEOUT = 10.0


def all_partitions(counts: Mapping[str, int]) -> list[Partition]:
    return [(topic, index) for topic, count in counts.items() for index in range(count)]


def read_committed(
    connection: Connection, consumer: Consumer, partitions: Iterable[Partition], timeout: float
) -> Committed:
    """The offset and bookmark of those partitions that the consumer's group has committed.

    A `read_committed` consumer waits for transactions that hold offsets.
    """
    asked = [TopicPartition(*partition) for partition in partitions]
    answers = _checked(connection, consumer.committed(asked, timeout=timeout)) if asked else []
    return {
        (answer.topic, answer.partition): (answer.offset, read_bookmark(answer.metadata))
        for answer in answers
        if answer.offset >= 0
    }


class Offsets:
    """For one thread. It never waits for a transaction, and its ends are the true high watermarks."""

    def __init__(self, connection: Connection, group: str | None = None) -> None:
        self._connection, self._clock = connection, connection.clock
        self._settings = {"group.id": group or connection.name, "isolation.level": "read_uncommitted"}
        self._consumer = connection.reader(self._settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._consumer.close()

    def starts(self, partitions: Iterable[Partition], timeout: float = TIMEOUT) -> dict[Partition, int]:
        return self.at_time(partitions, OFFSET_BEGINNING, timeout)

    def ends(self, partitions: Iterable[Partition], timeout: float = TIMEOUT) -> dict[Partition, int]:
        return self.at_time(partitions, OFFSET_END, timeout)

    def at_time(self, partitions: Iterable[Partition], moment: int, timeout: float = TIMEOUT) -> dict[Partition, int]:
        """The first offset whose Kafka timestamp is at least `moment`; negative where there is none."""
        asked = [TopicPartition(*partition, moment) for partition in partitions]
        answers = (
            self._ask(lambda c: _checked(self._connection, c.offsets_for_times(asked, timeout)), timeout)
            if asked
            else []
        )
        return {(answer.topic, answer.partition): answer.offset for answer in answers}

    def committed(self, partitions: Iterable[Partition], timeout: float = TIMEOUT) -> Committed:
        asked = list(partitions)
        return self._ask(lambda consumer: read_committed(self._connection, consumer, asked, timeout), timeout)

    def _ask(self, question: Callable[[Consumer], T], timeout: float) -> T:
        """Outlasts a leader or coordinator that is moving. A consumer that reads nothing keeps stale ones."""
        deadline = self._clock.monotonic() + timeout
        while True:
            try:
                return question(self._consumer)
            except KafkaException as error:
                raise_if_denied(self._connection, error.args[0])
                self._consumer.close()
                self._consumer = self._connection.reader(self._settings)
                if self._clock.monotonic() > deadline:
                    raise
                self._clock.sleep(0.2)


def _checked(connection: Connection, answers: list[TopicPartition]) -> list[TopicPartition]:
    for answer in answers:
        if answer.error is not None:
            raise_if_denied(connection, answer.error, answer.topic)
            raise KafkaException(answer.error)
    return answers
