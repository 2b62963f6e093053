"""One stage's transactional producer."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from ksketch.errors import JobFileError
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection, Settings
from ksketch.kafka.failures import RestartError, StoppedError, fall_back_from, raise_if_denied, raise_if_permanent
from ksketch.kafka.retry import Retry
from ksketch.stages.outputs import Write

_CALL_TIMEOUT = 2.0
_STOP_GRACE = 8.0
_HUNG = 10.0
_GIVE_UP = 60.0
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_BYSTANDERS = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT, KafkaError._INVALID_DIFFERENT_RECORD)
"""The errors of records that failed because another did."""


class AbortedError(Exception):
    """The transaction did not commit and never will."""


class TooLargeError(Exception):
    """A topic takes less than the layout allows."""

    def __init__(self, topic: str) -> None:
        self.topic = topic


def transactional_writer(
    connection: Connection, settings: Settings, on_failure: Callable[[KafkaError | None, Message], None]
) -> Producer:
    own = {
        "transactional.id": f"{settings['transactional.id']}-{uuid.uuid4().hex}",
        "delivery.report.only.error": True,
        "on_delivery": on_failure,
        "error_cb": lambda _: None,
        # Going back to the bootstrap servers can strand a transaction. A new producer does that instead.
        "metadata.recovery.strategy": "none",
    }
    return connection.writer(settings | own)


class Transactions:
    """Has an id of its own, and is not used again after a commit that failed.

    Some brokers can lose an abort's markers (KAFKA-20734). A later commit under the same id would then
    make the aborted records visible.
    """

    def __init__(self, connection: Connection, settings: Settings, retry: Retry, clock: Clock) -> None:
        """The `transactional.id` in `settings` is how its own id starts."""
        self._connection, self._retry, self._clock = connection, retry, clock
        self._failed: Message | None = None
        # Asked first: if the other stage gives a codec up meanwhile, a refusal must not be blamed on the next one.
        self._codec = connection.codec_for(settings.get("compression.type"))
        self._producer = transactional_writer(connection, settings, self._on_failure)
        try:
            self._repeat("start transactions", self._producer.init_transactions)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
                raise JobFileError("transaction.timeout.ms is above the broker's maximum. Lower it.") from None
            self._judge(error.args[0])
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
        """Raises AbortedError if nothing was committed, and RestartError if that is not known.

        A refusal that would only be repeated is a KsketchError.
        """
        try:
            yield
        except KafkaException as failure:
            error = failure.args[0]
            try:
                self._abort()
            finally:
                # Also if the abort fails, or new clients would meet the same refusal for ever.
                self._judge(error)
            raise_if_denied(self._connection, error)
            raise AbortedError(error.str()) from None
        except (RestartError, StoppedError):
            raise
        except Exception:
            # Readers would otherwise wait for the transaction to time out.
            self._abort()
            raise

    def _judge(self, error: KafkaError) -> None:
        """Raises if the same transaction would fail again. A record's own error says more than the transaction's."""
        topic = None
        if self._failed is not None:
            error, topic = self._failed.error() or error, self._failed.topic()
        if error.code() in _TOO_LARGE and topic:
            raise TooLargeError(topic) from None
        # librdkafka also says this of a broker that has just gone down.
        if error.code() == KafkaError._UNSUPPORTED_FEATURE and not self._retry.is_stalled:
            return
        if not fall_back_from(self._connection, self._codec, error):
            raise_if_permanent(self._connection, error, topic)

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
            except KafkaException as error:
                if error.args[0].code() in _TOO_LARGE:
                    raise TooLargeError(write.topic) from None
                raise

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
        if error is not None and error.code() not in _BYSTANDERS and self._failed is None:
            self._failed = message
