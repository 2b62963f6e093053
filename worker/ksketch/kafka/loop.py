"""The transactional loop: consume, apply, commit. It drives either stage, through the states in loop_states.py."""

import logging
import threading
from collections.abc import Callable, Iterator

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import UnavailableError
from ksketch.kafka.allocator import release_free_memory
from ksketch.kafka.driver import Driver
from ksketch.kafka.failures import RestartError, StoppedError, raise_if_denied, raise_if_id_is_taken
from ksketch.kafka.fetching import Fetching
from ksketch.kafka.loop_states import CAN_COMMIT, ENDED, IN_GROUP, MUST_REWIND, TRANSITIONS, Event, State
from ksketch.kafka.offsets import Partition
from ksketch.kafka.transactions import AbortedError, TooLargeError, Transactions
from ksketch.stages.outputs import Write
from ksketch.stages.policy import CommitPolicy

JOIN_SECONDS = 30
_POLL_SECONDS = 0.05
_PAUSE_SECONDS = 0.5
_CELLS_WORTH_A_TRIM = 2000
_TIMEOUT_MARGIN = 3
_LONGEST_TRANSACTION = 300_000

log = logging.getLogger("ksketch.kafka")


def run_stage(driver: Driver, turn: threading.Lock) -> None:
    """Blocks until `driver.stopping` is set, and outlasts every fault that passes by itself."""
    connection = driver.connection
    try:
        while not driver.stopping.is_set():
            try:
                Loop(driver, turn).run()
            except TooLargeError as error:
                driver.topics.lower_record_size(error.topic)
            except (RestartError, KafkaException) as error:
                cause = error.args[0]
                if isinstance(cause, KafkaError):
                    raise_if_denied(connection, cause, group=driver.group)
                    cause = cause.str()
                raise_if_id_is_taken(connection, cause, driver.retry.failing_for)
                log.warning("The %s stage resumes from its last commit: %s", driver.role, connection.redact(cause))
                driver.retry.back_off(_PAUSE_SECONDS)
    except StoppedError:
        pass
    finally:
        driver.close()


class Loop:
    """One consumer and one producer, from joining the group to leaving it.

    Whatever goes wrong, the answer is the same: forget all that is not committed, and read it again.

    Its clients come from `driver.connection` and its time from `driver.clock`, so a test can `step` it with no broker.
    It holds `turn`, which the worker's two stages share, while it computes.
    """

    def __init__(self, driver: Driver, turn: threading.Lock) -> None:
        self.state = State.JOINING
        self._driver, self._clock, self._turn = driver, driver.clock, turn
        self._policy = CommitPolicy(driver.job.output.every / 1000, driver.limits)
        self._owned: set[Partition] = set()
        self._subscription: list[str] = []
        self._held: list[Message] = []
        self._fetching = Fetching(driver.batch_size, self._clock.monotonic())
        self._callback_failure: Exception | None = None
        driver.reset()
        self._transactions = self._new_producer()
        self._consumer = driver.connection.member(driver.role, driver.group, self._deferring(driver.on_error))
        self._in_group_at = self._clock.monotonic()

    def run(self) -> None:
        try:
            while not self._driver.stopping.is_set():
                self.step()
            self._commit_before_release(sorted(self._owned))
        finally:
            self.close()

    def step(self) -> None:
        """Polls once, applies what came, and commits if the policy says so."""
        try:
            self._driver.on_step(self._consumer)
            self._subscribe()
            self._require_membership()
            asked = self._fetching.poll_size
            messages = self._poll(asked)
            if self.state in MUST_REWIND:
                self._rewind()
                return
            self._apply(messages)
            drained = len(messages) < asked
            due = self._owned and self._policy.decide(self._clock.monotonic(), self._driver.load(), drained)
            if due and not self._commit():
                self._driver.retry.back_off(_POLL_SECONDS)
            self._fetch_more_if_starved()
        except Exception:
            self._on(Event.FAILED)
            raise

    def close(self) -> None:
        """Leaves the group, and commits nothing."""
        self._on(Event.CLOSED)
        self._driver.health.partitions = 0
        self._consumer.close()

    def _on(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state][event]
        self._driver.health.joined = self.state in IN_GROUP
        self._driver.retry.input_is_held = self.state is State.WAITING

    def _subscribe(self) -> None:
        wanted = self._driver.subscription()
        if wanted and wanted != self._subscription:
            self._subscription = wanted
            callbacks = map(self._deferring, (self._on_assign, self._on_revoke, self._on_lost))
            self._consumer.subscribe(wanted, *callbacks)

    def _require_membership(self) -> None:
        """After a broker's crash a rebalance can hang for minutes. With no partitions, leaving costs nothing."""
        if self.state is State.JOINING and not self._driver.connection.has_classic_groups:
            # Under the newer protocol nothing tells a member with no partitions that it has joined.
            self._on(Event.ASSIGNED)
        now = self._clock.monotonic()
        if self.state in IN_GROUP or not self._subscription:
            self._in_group_at = now
        elif now - self._in_group_at > JOIN_SECONDS:
            raise RestartError(f"it could not join the group {self._driver.group} for {JOIN_SECONDS} s")

    def _poll(self, count: int) -> list[Message]:
        """While records are held it gives those again. It still polls, or Kafka would take the worker for dead."""
        waiting, started = self.state is State.WAITING, self._clock.monotonic()
        if waiting:
            self._consumer.pause(_partitions(self._owned))
        messages = self._consumer.consume(count, _POLL_SECONDS)
        if self._callback_failure is not None:
            raise self._callback_failure
        if not waiting:
            self._fetching.on_poll(messages, self._clock.monotonic() - started)
            return messages
        # Any record among these is fetched again when the wait ends.
        for message in messages:
            if (error := message.error()) is not None and error.code() != KafkaError._PARTITION_EOF:
                self._driver.on_error(error, message.topic())
        return self._held

    def _resume(self) -> None:
        """Resumes every partition, paused or not. Each callback of a rebalance must call it.

        librdkafka pauses them all by itself before such a callback. That can overtake a resume of ours, which it then
        drops without an error, so that the partition stays paused.
        """
        if self._owned:
            self._consumer.resume(_partitions(self._owned))
        self._driver.on_resumed()

    def _fetch_more_if_starved(self) -> None:
        """Only a new consumer can fetch more at once. The merge stage reads our own records, and needs none."""
        driver, connection = self._driver, self._driver.connection
        starved = self._fetching.is_starved(self._clock.monotonic(), driver.health.lag, connection.input_fetch_bytes)
        if starved and driver.role == "sketch" and connection.fetch_more():
            self._commit_before_release(sorted(self._owned))
            raise RestartError(f"its input comes too slowly, so fetch.max.bytes is now {connection.input_fetch_bytes}")

    def _apply(self, messages: list[Message]) -> None:
        driver = self._driver
        try:
            if messages:
                asked_at = self._clock.monotonic()
                with self._turn:
                    self._policy.on_wait(self._clock.monotonic() - asked_at)
                    driver.apply(messages)
        except UnavailableError as error:
            self._held = messages
            self._on(Event.INPUT_UNAVAILABLE)
            driver.retry.report("decode", str(error))
            self._clock.sleep(_PAUSE_SECONDS, unless=driver.stopping)
        else:
            if self.state is State.WAITING:
                self._resume()
                for partition, offset in driver.read_up_to().items():
                    self._consumer.seek(TopicPartition(*partition, offset))
            self._held = []
            self._on(Event.APPLIED)
            driver.after_poll(self._consumer, len(messages))

    def _deferring(self, callback: Callable[..., None]) -> Callable[..., None]:
        """An exception that leaves a callback would destroy the batch being consumed. `_poll` raises it instead."""

        def call(*arguments: object) -> None:
            if self.state in ENDED:
                return
            try:
                callback(*arguments)
            except Exception as error:
                self._callback_failure = error
                self._on(Event.FAILED)

        return call

    def _on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if not self._driver.stopping.is_set():
            self._resume()
            consumer.incremental_assign(self._start(_names(assigned)))
            self._on(Event.ASSIGNED)

    def _on_revoke(self, _: Consumer, revoked: list[TopicPartition]) -> None:
        self._commit_before_release(_names(revoked))
        self._release(_names(revoked))

    def _on_lost(self, _: Consumer, lost: list[TopicPartition]) -> None:
        log.warning("The %s stage lost its partitions, and drops what it had not committed", self._driver.role)
        self._on(Event.LOST)
        self._release(_names(lost))

    def _start(self, partitions: list[Partition]) -> list[TopicPartition]:
        if not partitions:
            return []
        health, started = self._driver.health, self._clock.monotonic()
        health.starting = True
        try:
            offsets = self._driver.start(self._consumer, partitions)
        finally:
            health.starting = False
        self._owned.update(partitions)
        self._policy.on_assignment(self._clock.monotonic())
        health.partitions, health.restore_seconds = len(self._owned), self._clock.monotonic() - started
        log.info(
            "The %s stage took %d partitions in %.1f s, and has %d",
            *(self._driver.role, len(partitions), health.restore_seconds, health.partitions),
        )
        return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]

    def _release(self, partitions: list[Partition]) -> None:
        # Held records would be out of place if their partition came back, and a pause would outlast its loss.
        self._held = []
        self._resume()
        self._owned.difference_update(partitions)
        self._driver.release(self._consumer, partitions)
        self._driver.health.partitions = len(self._owned)

    def _rewind(self) -> None:
        self._resume()
        self._driver.reset()
        for position in self._start(sorted(self._owned)):
            self._consumer.seek(position)
        self._on(Event.REWOUND)

    def _commit_before_release(self, partitions: list[Partition]) -> None:
        """Leaves nothing uncommitted in memory. A commit that is put off twice is given up."""
        self._driver.before_release(partitions)
        failures = 0
        while self._owned and self.state in CAN_COMMIT and self._driver.load().changed:
            if not self._commit():
                failures += 1
                self._clock.sleep(_POLL_SECONDS, unless=self._driver.stopping)
            if failures > 1 and self.state in CAN_COMMIT:
                self._on(Event.COMMIT_ABORTED)

    def _commit(self) -> bool:
        driver, begun = self._driver, False
        try:
            # The turn comes first, so that waiting for it does not use up the transaction's time.
            with self._turn:
                started, cells = self._clock.monotonic(), driver.load().cells
                writes = driver.writes()
                self._transactions.begin(driver.positions(), self._consumer)
                begun = True
                self._transactions.write(self._timed(writes))
            self._transactions.commit()
        except AbortedError as error:
            raise_if_id_is_taken(driver.connection, str(error), driver.retry.failing_for)
            if begun:
                log.warning("A commit of the %s stage was aborted, and will be redone: %s", driver.role, error)
                self._on(Event.COMMIT_ABORTED)
            else:
                log.info("A commit of the %s stage is put off: %s", driver.role, error)
            driver.health.failed_commits += 1
            self._transactions = self._new_producer()
            return False
        driver.committed()
        driver.retry.on_commit()
        if cells >= _CELLS_WORTH_A_TRIM:
            release_free_memory()
        driver.health.commits += 1
        ended = self._clock.monotonic()
        driver.health.commit_seconds += ended - started
        self._policy.on_commit(ended, took=ended - started)
        return True

    def _timed(self, writes: Iterator[Write]) -> Iterator[Write]:
        """On a slow machine a large commit could time out again and again. Later producers get longer."""
        driver, started = self._driver, self._clock.monotonic()
        try:
            yield from writes
        finally:
            needed = min(round(_TIMEOUT_MARGIN * 1000 * (self._clock.monotonic() - started)), _LONGEST_TRANSACTION)
            driver.transaction_timeout = max(needed, driver.transaction_timeout)

    def _new_producer(self) -> Transactions:
        driver = self._driver
        return Transactions(driver.connection, driver.producer_settings(), driver.retry, self._clock)


def _partitions(names: set[Partition]) -> list[TopicPartition]:
    return [TopicPartition(*name) for name in sorted(names)]


def _names(partitions: list[TopicPartition]) -> list[Partition]:
    return [(each.topic, each.partition) for each in partitions]
