"""One stage's transactional producer."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import JobFileError
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection, Settings
from ksketch.kafka.failures import RestartError, StoppedError, raise_if_denied
from ksketch.kafka.retry import Retry
from ksketch.stages.outputs import Write

_CALL_TIMEOUT = 2.0
_STOP_GRACE = 8.0
_HUNG = 10.0
_GIVE_UP = 60.0
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class AbortedError(Exception):
    """The transaction did not commit and never will."""


class TooLargeError(Exception):
    """A topic takes less than the layout allows."""

    def __init__(self, topic: str) -> None:
        self.topic = topic


class Transactions:
    """Has an id of its own, and is not used again after a commit that failed.

    Some brokers can lose an abort's markers (KAFKA-20734). A later commit under the same id would then
    make the aborted records visible.
    """

    def __init__(self, connection: Connection, settings: Settings, retry: Retry, clock: Clock) -> None:
        """The `transactional.id` in `settings` is how its own id starts."""
        self._connection, self._retry, self._clock = connection, retry, clock
        self._failed: Message | None = None
        own = {
            "transactional.id": f"{settings['transactional.id']}-{uuid.uuid4().hex}",
            "delivery.report.only.error": True,
            "on_delivery": self._on_failure,
            "error_cb": lambda _: None,
            # Going back to the bootstrap servers can strand a transaction. A new producer does that instead.
            "metadata.recovery.strategy": "none",
        }
        self._producer = connection.writer(settings | own)
        try:
            self._repeat("start transactions", self._producer.init_transactions)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
                raise JobFileError("transaction.timeout.ms is above the broker's maximum. Lower it.") from None
            raise

    def begin(self, offsets: list[TopicPartition], consumer: Consumer) -> None:
        """Opens a transaction with the offsets, whose group metadata fences a worker that lost its partitions.

        A new owner waits for a transaction that holds offsets, so sending them first is safe. It is also
        what a rebalance refuses, and so far nothing is used up: the stage can simply try again.
        """
        with self._aborting_on_failure():
            self._producer.begin_transaction()
            self._send_offsets(offsets, consumer)

    def write(self, writes: Iterable[Write]) -> None:
        with self._aborting_on_failure():
            for write in writes:
                self._produce(write)

    def commit(self) -> None:
        with self._aborting_on_failure():
            self._repeat("commit", self._producer.commit_transaction)

    @contextmanager
    def _aborting_on_failure(self) -> Iterator[None]:
        """Raises AbortedError if nothing was committed, and RestartError if that is not known."""
        try:
            yield
        except KafkaException as failure:
            error = failure.args[0]
            self._abort()
            if (failed := self._failed) is not None and (cause := failed.error()) is not None:
                raise_if_denied(self._connection, cause, failed.topic())
                if cause.code() in _TOO_LARGE:
                    raise TooLargeError(failed.topic() or "") from None
            raise_if_denied(self._connection, error)
            raise AbortedError(error.str()) from None
        except (RestartError, StoppedError):
            raise
        except Exception:
            # Readers would otherwise wait for the transaction to time out.
            self._abort()
            raise

    def _send_offsets(self, offsets: list[TopicPartition], consumer: Consumer) -> None:
        membership = consumer.consumer_group_metadata()
        # The broker takes offsets with no member id from anyone, and librdkafka clears the id on expulsion.
        if not consumer.memberid():
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_MEMBER_ID, "no longer a member of the group"))
        send = self._producer.send_offsets_to_transaction

        def send_or_abandon(timeout: float) -> None:
            # When the group's coordinator goes away, librdkafka ignores the timeout and can hang for good.
            # The transaction left behind is never committed, and times out.
            if not self._clock.returns_within(_HUNG, lambda: send(offsets, membership, timeout)):
                raise RestartError("the group's coordinator does not answer")

        self._repeat("commit offsets", send_or_abandon)

    def _produce(self, write: Write) -> None:
        while True:
            try:
                if write.headers is None:
                    self._producer.produce(write.topic, write.value, write.key, write.partition)
                else:
                    self._producer.produce(
                        *(write.topic, write.value, write.key, write.partition),
                        headers=write.headers,
                        timestamp=write.timestamp,
                    )
                return
            except BufferError:
                self._producer.poll(0.005)

    def _abort(self) -> None:
        try:
            self._repeat("abort", self._producer.abort_transaction)
        except KafkaException as error:
            raise_if_denied(self._connection, error.args[0])
            raise RestartError(error.args[0].str()) from None

    def _repeat(self, doing: str, call: Callable[[float], None]) -> None:
        """A call that timed out goes on in the background, and only the same call may follow it."""
        started = self._clock.monotonic()
        while True:
            try:
                return call(_CALL_TIMEOUT)
            except KafkaException as failure:
                # A conflict with a call that has already failed is marked retriable, but never clears.
                if not failure.args[0].retriable() or failure.args[0].code() == KafkaError._CONFLICT:
                    raise
                if self._clock.monotonic() - started > _GIVE_UP:
                    raise RestartError(failure.args[0].str()) from None
                if self._clock.monotonic() - started > 2 * _CALL_TIMEOUT:
                    self._retry.report(doing, failure.args[0].str())
            if self._retry.stopping.is_set() and self._clock.monotonic() - started > _STOP_GRACE:
                raise StoppedError
            self._clock.sleep(0.05)

    def _on_failure(self, error: KafkaError | None, message: Message) -> None:
        if error is not None and self._failed is None:
            self._failed = message
