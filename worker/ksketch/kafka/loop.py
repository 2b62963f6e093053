"""The transactional loop: consume, apply, commit. It drives either stage."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import ClusterError, UnavailableError
from ksketch.kafka.allocator import release_free_memory
from ksketch.kafka.clients import group_member, redact
from ksketch.kafka.driver import Driver
from ksketch.kafka.failures import RestartError, StoppedError, raise_if_denied
from ksketch.kafka.offsets import Partition
from ksketch.kafka.transactions import AbortedError, TooLargeError, Transactions
from ksketch.stages.outputs import Write

_POLL_SECONDS = 0.05
_JOIN_SECONDS = 30
_SMALLEST_RECORD_SIZE = 20_000
# While catching up, a commit may wait this long for each cell that it would write: about ten times what one costs.
_WAIT_PER_CELL, _LONGEST_WAIT = 0.001, 20.0
_MANY_CELLS = 2000
_LONGEST_TRANSACTION = 300_000

log = logging.getLogger("ksketch.kafka")


def run_stage(driver: Driver) -> None:
    """Blocks until `driver.stopping` is set, and outlasts every fault that passes by itself."""
    try:
        while not driver.stopping.is_set():
            try:
                Loop(driver).run()
            except TooLargeError as error:
                _lower_record_size(driver, error.topic)
            except (RestartError, KafkaException) as error:
                cause = error.args[0]
                if isinstance(cause, KafkaError):
                    raise_if_denied(driver.job, cause, group=driver.group)
                    cause = cause.str()
                log.warning("The %s stage resumes from its last commit: %s", driver.role, redact(driver.job, cause))
                driver.patience.pause(0.5)
    except StoppedError:
        pass
    finally:
        driver.offsets.close()


class Loop:
    """One consumer and one producer, from joining the group to leaving it.

    Whatever goes wrong, the answer is the same: forget all that is not committed, and read it again.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._owned: set[Partition] = set()
        self._subscription: list[str] = []
        self._held: list[Message] = []
        self._must_rewind = False
        self._failure: Exception | None = None
        self._due_at = 0.0
        self._committed_at = -math.inf
        driver.reset()
        self._transactions = self._new_producer()
        on_error = self._deferring(driver.on_error)
        self._consumer: Consumer = group_member(driver.job, driver.role, driver.group, on_error)
        self._member_at = time.monotonic()

    def run(self) -> None:
        try:
            while not self._driver.stopping.is_set():
                self.step()
            self._commit_changes()
        except Exception as error:
            self._failure = error
            raise
        finally:
            self._owned.clear()
            self._driver.health.joined = False
            self._consumer.close()

    def step(self) -> None:
        driver = self._driver
        stepped_at, driver.health.stepped_at = driver.health.stepped_at, time.monotonic()
        if int(stepped_at) != int(driver.health.stepped_at):
            driver.measure_lag(self._consumer)
        self._subscribe()
        self._require_membership()
        messages = self._held or self._consumer.consume(driver.batch_size, _POLL_SECONDS)
        self._held = []
        if self._failure is not None:
            raise self._failure
        if self._must_rewind:
            # The messages were fetched from before the rewind.
            self._rewind()
            return
        try:
            driver.apply(messages)
        except UnavailableError as error:
            self._held = messages
            driver.patience.report("decode", str(error))
            driver.stopping.wait(0.5)
        if self._owned and driver.wants_commit(self._is_due()):
            self._commit()

    def _is_due(self) -> bool:
        """A commit costs much the same however many records it covers, so a backlog clears sooner with fewer."""
        now = time.monotonic() - self._driver.waited
        if now >= self._due_at:
            due_by = self._committed_at + min(_LONGEST_WAIT, _WAIT_PER_CELL * self._driver.changed_cells)
            if now < due_by and self._driver.catching_up:
                self._due_at = min(now + 10 * _POLL_SECONDS, due_by)
        return now >= self._due_at

    def _new_producer(self) -> Transactions:
        driver = self._driver
        return Transactions(
            driver.job, driver.topics.layout, driver.role, driver.patience, driver.least_transaction_timeout
        )

    def _require_membership(self) -> None:
        """After a broker's crash a rebalance can hang for minutes. With no partitions, leaving costs nothing."""
        # Under the newer protocol nothing tells a member with no partitions that it has joined.
        self._driver.health.joined |= self._driver.job.kafka.get("group.protocol") == "consumer"
        if self._driver.health.joined or not self._subscription:
            self._member_at = time.monotonic()
        elif time.monotonic() - self._member_at > _JOIN_SECONDS and not self._owned:
            raise RestartError(f"it could not join the group {self._driver.group} for {_JOIN_SECONDS} s")

    def _subscribe(self) -> None:
        wanted = self._driver.subscription()
        if wanted and wanted != self._subscription:
            self._subscription = wanted
            callbacks = map(self._deferring, (self._on_assign, self._on_revoke, self._on_lost))
            self._consumer.subscribe(wanted, *callbacks)

    def _deferring(self, callback: Callable[..., None]) -> Callable[..., None]:
        """An exception that leaves a callback would destroy the batch being consumed. `step` raises it instead."""

        def call(*arguments: object) -> None:
            try:
                if self._failure is None:
                    callback(*arguments)
            except Exception as error:
                self._failure = error

        return call

    def _on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if not self._driver.stopping.is_set():
            consumer.incremental_assign(self._start([(each.topic, each.partition) for each in assigned]))
            self._driver.health.joined = True

    def _on_revoke(self, _: Consumer, revoked: list[TopicPartition]) -> None:
        self._commit_changes()
        self._release(revoked)

    def _on_lost(self, _: Consumer, lost: list[TopicPartition]) -> None:
        log.warning("The %s stage lost its partitions, and drops what it had not committed", self._driver.role)
        self._must_rewind = True
        self._driver.health.joined = False
        self._release(lost)

    def _start(self, partitions: list[Partition]) -> list[TopicPartition]:
        if not partitions:
            return []
        health, started = self._driver.health, time.monotonic()
        health.restoring = True
        try:
            offsets = self._driver.start(self._consumer, partitions)
        finally:
            health.restoring = False
        self._owned.update(partitions)
        # The partitions have waited already, so their first commit comes sooner.
        self._due_at = time.monotonic() + self._driver.job.output.every / 4000
        health.partitions, health.restore_seconds = len(self._owned), time.monotonic() - started
        log.info(
            "The %s stage took %d partitions in %.1f s, and has %d",
            *(self._driver.role, len(partitions), health.restore_seconds, health.partitions),
        )
        return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]

    def _release(self, released: list[TopicPartition]) -> None:
        partitions = [(each.topic, each.partition) for each in released]
        self._owned.difference_update(partitions)
        self._driver.release(partitions)
        self._driver.health.partitions = len(self._owned)

    def _rewind(self) -> None:
        self._must_rewind = False
        self._driver.reset()
        for position in self._start(sorted(self._owned)):
            self._consumer.seek(position)

    def _commit_changes(self) -> None:
        """Leaves nothing uncommitted in memory, for a partition is about to go."""
        failures = 0
        while self._owned and not self._must_rewind and self._driver.changed:
            failures += not self._commit()
            self._must_rewind |= failures > 1

    def _commit(self) -> bool:
        driver, begun = self._driver, False
        try:
            # The turn comes first, so that waiting for it does not use up the transaction's time.
            with driver.turn:
                started, cells = time.monotonic(), driver.changed_cells
                writes = driver.writes()
                self._transactions.begin(driver.positions(), self._consumer)
                begun = True
                self._transactions.write(self._timed(writes))
            self._transactions.commit()
        except AbortedError as error:
            if begun:
                log.warning("A commit of the %s stage was aborted, and will be redone: %s", driver.role, error)
                self._must_rewind, self._held = True, []
            else:
                log.info("A commit of the %s stage is put off: %s", driver.role, error)
            driver.health.failed_commits += 1
            driver.stopping.wait(_POLL_SECONDS)
            self._transactions = self._new_producer()
            return False
        driver.committed()
        if cells >= _MANY_CELLS:
            release_free_memory()
        driver.health.commits += 1
        driver.health.commit_seconds += time.monotonic() - started
        self._committed_at, driver.waited = time.monotonic(), 0.0
        self._due_at = self._committed_at + driver.job.output.every / 1000
        return True

    def _timed(self, writes: Iterator[Write]) -> Iterator[Write]:
        """On a slow machine a large commit could time out again and again. Later producers get longer."""
        started = time.monotonic()
        try:
            yield from writes
        finally:
            needed = min(round(3000 * (time.monotonic() - started)), _LONGEST_TRANSACTION)
            self._driver.least_transaction_timeout = max(needed, self._driver.least_transaction_timeout)


def _lower_record_size(driver: Driver, topic: str) -> None:
    """The topic's limit could not be read, or was lowered since."""
    job, layout = driver.job, driver.topics.layout
    name = {
        job.partials_topic: "partials_size",
        job.state_topic: "state_size",
        job.summary_topic: "summary_size",
        job.dead_letter_topic: "dead_letter_size",
    }[topic]
    size = getattr(layout, name) // 2
    if size < _SMALLEST_RECORD_SIZE:
        raise ClusterError(f"The topic {topic!r} refuses records of {2 * size:,} bytes. Raise its max.message.bytes.")
    log.warning("The topic %s refused a record as too large. Keeping records under %d bytes", topic, size)
    driver.topics.layout = replace(layout, **{name: size})
