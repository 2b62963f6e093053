"""The sole right to write for one of the job's groups, which Kafka enforces as it does for a worker."""

import threading
from collections.abc import Sequence
from typing import Self

from confluent_kafka import OFFSET_END, Consumer, KafkaError, TopicPartition

from ksketch.errors import ClusterError, UsageError
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import transactional_settings
from ksketch.kafka.failures import RestartError, StoppedError, raise_if_denied
from ksketch.kafka.offsets import Committed, Partition, read_committed
from ksketch.kafka.retry import Retry
from ksketch.kafka.topics import Topics
from ksketch.kafka.transactions import AbortedError, TooLargeError, Transactions
from ksketch.stages.outputs import Write

AGAIN = "Nothing is counted twice. Run the command again."

_POLL_SECONDS = 0.05
_JOIN_SECONDS = 30
_ATTEMPTS = 5
_BYTES_PER_MILLISECOND = 2000
_WRITE_OVERHEAD = 200
_LONGEST_TRANSACTION = 600_000


class Lease:
    """It joins the group and holds all partitions of a topic, but reads none. If it loses one, nothing commits."""

    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        group: str,
        partitions: list[Partition],
        rival: str,
        stopping: threading.Event | None = None,
    ) -> None:
        """`rival` says who else may be in the group, and what to do about it.

        With `stopping`, it stands by for as long as a rival is there, and raises StoppedError once that is set.
        """
        self._connection, self._topics, self._group, self._rival = connection, topics, group, rival
        self._clock, self._retry = connection.clock, Retry(connection)
        self._stands_by, self._retry.stopping = stopping is not None, stopping or self._retry.stopping
        self._wanted, self._held = set(partitions), set[Partition]()
        self._was_broken = False
        self._failure: KafkaError | None = None
        self._producer: tuple[Transactions, int] | None = None
        self._consumer = connection.member("merge", group, self._on_error)

    def __enter__(self) -> Self:
        try:
            self._join()
        except BaseException:
            self._consumer.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()

    def committed(self) -> Committed:
        """It waits for a transaction that the last holder left open."""
        doing = f"read the offsets of the group {self._group}, which an open transaction may be holding"
        return self._retry.until_done(doing, lambda: read_committed(self._connection, self._consumer, self._wanted, 3))

    def renew(self) -> None:
        """Call it every few minutes at least."""
        self._poll(0)
        if self._was_broken and self._stands_by:
            raise UsageError(f"This copy lost its place in the group {self._group}.")
        if self._was_broken:
            raise UsageError(f"The command lost its place in the group {self._group}, and stopped. {AGAIN}")

    def commit(self, writes: Sequence[Write], positions: list[TopicPartition]) -> None:
        """All of it, or nothing."""
        size = sum(_WRITE_OVERHEAD + len(write.value or b"") for write in writes)
        timeout = min(self._connection.transaction_timeout + size // _BYTES_PER_MILLISECOND, _LONGEST_TRANSACTION)
        problem = ""
        for _ in range(_ATTEMPTS):
            self.renew()
            try:
                transactions = self._transactions(timeout)
                transactions.begin(positions, self._consumer)
                transactions.write(writes)
                return transactions.commit()
            except TooLargeError as error:
                raise ClusterError(
                    f"The topic {error.topic!r} refused a record. Raise its max.message.bytes."
                ) from None
            except RestartError as error:
                problem = str(error)
                break
            except AbortedError as error:
                self._producer, problem = None, str(error)
                self._clock.sleep(1)
        raise ClusterError(f"Kafka did not confirm a commit: {self._connection.redact(problem).rstrip('.')}. {AGAIN}")

    def _transactions(self, timeout: int) -> Transactions:
        if self._producer is None or self._producer[1] < timeout:
            # Rounded up, so that commits of about one size share a producer.
            timeout = timeout + timeout // 4
            settings = transactional_settings(self._topics, "recovery", timeout)
            settings["compression.type"] = self._topics.job.output.compression
            self._producer = Transactions(self._connection, settings, self._retry, self._clock), timeout
        return self._producer[0]

    def _join(self) -> None:
        topics = sorted({topic for topic, _ in self._wanted})
        self._consumer.subscribe(topics, self._on_assign, self._on_release, self._on_release)
        patience = _JOIN_SECONDS + self._connection.session_timeout / 1000
        deadline = self._clock.monotonic() + patience
        while not self._held >= self._wanted:
            if self._retry.stopping.is_set():
                raise StoppedError
            if self._clock.monotonic() > deadline:
                if not (self._stands_by and self._is_beside_a_rival()):
                    raise UsageError(f"Could not take over the group {self._group}: {self._rival}")
                deadline = self._clock.monotonic() + patience
            self._poll(_POLL_SECONDS)
        self._was_broken = False

    def _is_beside_a_rival(self) -> bool:
        members = Admin(self._connection).client_ids([self._group])[self._group]
        return bool(self._consumer.memberid()) and len(members) > 1

    def _poll(self, seconds: float) -> None:
        for message in self._consumer.consume(100, seconds):
            if (error := message.error()) is not None:
                raise_if_denied(self._connection, error, message.topic(), self._group)
        if self._failure is not None:
            raise_if_denied(self._connection, self._failure, group=self._group)

    def _on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        consumer.incremental_assign([TopicPartition(each.topic, each.partition, OFFSET_END) for each in assigned])
        self._held.update((each.topic, each.partition) for each in assigned)

    def _on_release(self, _: Consumer, released: list[TopicPartition]) -> None:
        self._held.difference_update((each.topic, each.partition) for each in released)
        self._was_broken |= bool(released)

    def _on_error(self, error: KafkaError) -> None:
        self._failure = error
