"""Stands for confluent_kafka.Producer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition, murmur2

from harness.model.client import FOREVER, Client, failure, seconds_of
from harness.model.cluster import Cluster
from harness.model.coordinator import FencedError, Transaction
from harness.model.faults import Fault
from harness.model.groups import Group, Membership
from harness.model.log import Log, Record

OnDelivery = Callable[[KafkaError | None, Record], None]

_LINGER_SECONDS = 0.02
_EARLY_SEND_CHANCE = 0.1
_BATCH_OVERHEAD = 70
_LONGEST_TRANSACTION_TIMEOUT = 900.0


@dataclass
class _Unfinished:
    """A call that timed out, and goes on in the background."""

    name: str
    done_at: float
    error: KafkaException | None = None


class Producer(Client):
    def __init__(self, cluster: Cluster, settings: dict[str, Any]) -> None:
        super().__init__(cluster, settings)
        name = settings.get("transactional.id")
        self._id = None if name is None else cluster.transactional_id(name)
        self._epoch: int | None = None
        self._in_transaction = self._broker_knows = False
        self._error: KafkaError | None = None
        """One that needs an abort, or that is fatal."""
        self._unfinished: _Unfinished | None = None
        self._queue: list[tuple[Record, OnDelivery | None]] = []
        self._reports: list[tuple[OnDelivery, KafkaError | None, Record]] = []

    def __len__(self) -> int:
        return len(self._queue) + len(self._reports)

    def __bool__(self) -> bool:
        return True

    # Records

    def produce(
        self,
        topic: str,
        value: bytes | str | None = None,
        key: bytes | str | None = None,
        partition: int = -1,
        on_delivery: OnDelivery | None = None,
        timestamp: int = 0,
        headers: Any = None,
    ) -> None:
        fault = self._call("produce")
        if self._error is not None and self._error.fatal():
            raise failure(KafkaError._FATAL)
        if self._id is not None and (self._error is not None or self._unfinished or not self._in_transaction):
            raise failure(KafkaError._STATE)
        key, value = _as_bytes(key), _as_bytes(value)
        if partition < 0 and topic in self._cluster.topics:
            count = len(self._cluster.topics[topic].logs)
            partition = self._dice.randrange(count) if key is None else murmur2(key, count)
        if headers:
            headers = [
                (name, _as_bytes(data)) for name, data in (headers.items() if type(headers) is dict else headers)
            ]
        record = Record((topic, partition), key, value, headers, timestamp or self._cluster.clock.now())
        on_delivery = on_delivery or self._settings.get("on_delivery")
        if fault is Fault.REFUSAL:
            self._refuse(record, on_delivery, KafkaError._MSG_TIMED_OUT)
            return
        if not self._queue:
            self._scheduler.later(_LINGER_SECONDS, self._send_in_background)
        self._queue.append((record, on_delivery))
        if self._dice.random() < _EARLY_SEND_CHANCE:
            # Partitions are sent independently, so a crash can leave a later record written and an earlier one not.
            self._send(lambda each: (each.topic(), each.partition()) == (topic, partition))
            self._scheduler.wait(self._cluster.latency())

    def poll(self, timeout: float | None = None) -> int:
        self._call("poll")
        if not self._reports and timeout != 0:
            self._scheduler.wait(_LINGER_SECONDS if self._queue else seconds_of(timeout))
        return self._serve_reports()

    def flush(self, timeout: float | None = None) -> int:
        waiting = len(self._queue)
        if self._call("flush", is_request=True) is Fault.TIMEOUT and waiting and seconds_of(timeout) < FOREVER:
            self._scheduler.wait(seconds_of(timeout))
            return waiting
        self._send()
        self._serve_reports()
        return 0

    def purge(self, **_: bool) -> None:
        self._call("purge")
        self._queue = []

    def close(self) -> None:
        self.flush()

    def _send_in_background(self) -> None:
        if self._process.paused:
            self._scheduler.later(self._process.resumes_at - self._scheduler.now + 1e-3, self._send_in_background)
        elif not self._process.dead:
            self._send()

    def _send(self, chosen: Callable[[Record], bool] | None = None) -> None:
        queue, self._queue = self._queue, []
        for record, on_delivery in queue:
            if chosen is not None and not chosen(record):
                self._queue.append((record, on_delivery))
            elif refusal := self._append(record):
                self._refuse(record, on_delivery, refusal)
            elif on_delivery is not None and not self._settings.get("delivery.report.only.error"):
                self._reports.append((on_delivery, None, record))

    def _append(self, record: Record) -> int | None:
        """The error code, if the record is refused."""
        if self._error is not None:
            return KafkaError._PURGE_QUEUE
        if (topic := self._cluster.topics.get(record.topic())) is None:
            return KafkaError.UNKNOWN_TOPIC_OR_PART
        if not 0 <= record.partition() < len(topic.logs):
            return KafkaError._UNKNOWN_PARTITION
        if len(record) + len(record.key() or b"") + _BATCH_OVERHEAD > int(topic.setting("max.message.bytes")):
            return KafkaError.MSG_SIZE_TOO_LARGE
        if record.key() is None and "compact" in topic.setting("cleanup.policy"):
            return KafkaError.INVALID_RECORD
        if self._id is not None:
            try:
                record.transaction = self._include(topic.logs[record.partition()])
            except KafkaException:
                return KafkaError._FENCED
        self._cluster.append(record)
        return None

    def _refuse(self, record: Record, on_delivery: OnDelivery | None, code: int) -> None:
        if self._id is not None and self._error is None:
            self._fail(code, txn_requires_abort=True)
        if on_delivery is not None:
            self._reports.append((on_delivery, KafkaError(code), record.failed(KafkaError(code))))

    def _serve_reports(self) -> int:
        reports, self._reports = self._reports, []
        for on_delivery, error, record in reports:
            on_delivery(error, record)
        return len(reports)

    # Transactions

    def init_transactions(self, timeout: float | None = None) -> None:
        transaction_timeout = int(self._settings.get("transaction.timeout.ms", 60_000)) / 1000

        def initialise() -> None:
            if transaction_timeout > _LONGEST_TRANSACTION_TIMEOUT:
                raise self._fail(KafkaError.INVALID_TRANSACTION_TIMEOUT, fatal=True)
            self._epoch = self._id.initialise(transaction_timeout)

        self._finish("init_transactions", self._start("init_transactions"), timeout, initialise)

    def begin_transaction(self) -> None:
        self._start("begin_transaction", is_request=False)
        self._raise_error()
        if self._epoch is None or self._in_transaction:
            raise failure(KafkaError._STATE)
        self._in_transaction, self._broker_knows = True, False

    def send_offsets_to_transaction(
        self, positions: list[TopicPartition], membership: Membership, timeout: float | None = None
    ) -> None:
        fault = self._start("send_offsets_to_transaction")
        self._require_transaction()
        if fault is Fault.ABORT:
            raise self._fail(KafkaError.UNKNOWN_PRODUCER_ID, txn_requires_abort=True)
        positions = [each for each in positions if each.offset >= 0]
        if positions and (fault not in (Fault.TIMEOUT, Fault.HANG) or self._dice.random() < 0.5):
            group = self._cluster.group(membership.group)
            transaction = self._include(group)
            if refusal := group.refusal(membership, transactional=True):
                raise self._fail(refusal, txn_requires_abort=True)
            if any((each.topic, each.partition) not in self._cluster.logs for each in positions):
                self._time_out(timeout, retriable=True)
            group.commit(positions, transaction)
            transaction.offsets += [(group.name, (each.topic, each.partition), each.offset) for each in positions]
        if fault is Fault.HANG:
            self._scheduler.wait(FOREVER)
        if fault is Fault.TIMEOUT:
            self._time_out(timeout, retriable=True)

    def commit_transaction(self, timeout: float | None = None) -> None:
        fault = self._start("commit_transaction")
        if self._unfinished is None:
            self._send()
            self._serve_reports()
            self._require_transaction()
            # Others run between the last record and the decision.
            self._scheduler.wait(self._cluster.latency())
            if fault is Fault.ABORT:
                raise self._fail(KafkaError.UNKNOWN_PRODUCER_ID, txn_requires_abort=True)
        if fault is Fault.UNKNOWN_OUTCOME:
            if self._unfinished is None and self._dice.random() < 0.7:
                self._in_background("commit_transaction", 2 * self._dice.random() ** 2, lambda: self._end(commit=True))
            raise self._fail(KafkaError._FATAL, fatal=True)
        self._finish("commit_transaction", fault, timeout, lambda: self._end(commit=True))

    def abort_transaction(self, timeout: float | None = None) -> None:
        fault = self._start("abort_transaction")
        if self._unfinished is None and not self._in_transaction:
            raise failure(KafkaError._STATE)
        self._queue = []
        self._serve_reports()
        self._finish("abort_transaction", fault, timeout, lambda: self._end(commit=False))
        self._error = None

    def _start(self, name: str, is_request: bool = True) -> Fault | None:
        fault = self._call(name, is_request)
        if self._error is not None and self._error.fatal():
            raise KafkaException(self._error)
        if self._unfinished is not None and self._unfinished.name != name:
            raise failure(KafkaError._CONFLICT, retriable=True)
        return fault

    def _finish(self, name: str, fault: Fault | None, timeout: float | None, effect: Callable[[], None]) -> None:
        seconds = seconds_of(timeout)
        if self._unfinished is None:
            if fault is not Fault.TIMEOUT:
                return effect()
            self._in_background(name, min(seconds, 5) * 1.5 * self._dice.random() ** 2, effect)
        unfinished = self._unfinished
        if seconds < FOREVER and (fault is Fault.TIMEOUT or unfinished.done_at > self._scheduler.now + seconds):
            self._time_out(timeout, retriable=True)
        self._scheduler.wait(max(0.0, unfinished.done_at - self._scheduler.now) + 1e-3)
        self._unfinished = None
        if unfinished.error is not None:
            raise unfinished.error

    def _in_background(self, name: str, seconds: float, effect: Callable[[], None]) -> None:
        """The request is on its way, and arrives even if the process dies."""
        self._unfinished = unfinished = _Unfinished(name, self._scheduler.now + seconds)

        def arrive() -> None:
            try:
                effect()
            except KafkaException as error:
                unfinished.error = error

        self._scheduler.later(seconds, arrive)

    def _include(self, place: Log | Group) -> Transaction:
        try:
            transaction = self._id.include(self._epoch, place)
        except FencedError:
            raise self._fail(KafkaError._FENCED, fatal=True) from None
        self._broker_knows = True
        return transaction

    def _end(self, commit: bool) -> None:
        try:
            if self._broker_knows:
                self._id.end(self._epoch, commit)
        except FencedError:
            raise self._fail(KafkaError._FENCED, fatal=True) from None
        self._in_transaction = False

    def _require_transaction(self) -> None:
        self._raise_error()
        if not self._in_transaction:
            raise failure(KafkaError._STATE)

    def _raise_error(self) -> None:
        if self._error is not None:
            raise KafkaException(self._error)

    def _fail(self, code: int, **kinds: bool) -> KafkaException:
        error = failure(code, **kinds)
        self._error = error.args[0]
        return error

    def _label(self) -> str:
        # An id's last part may be random.
        return "producer" if self._id is None else f"producer {self._settings['transactional.id'].rpartition('-')[0]}"


def _as_bytes(data: bytes | str | None) -> bytes | None:
    return data.encode() if isinstance(data, str) else data
