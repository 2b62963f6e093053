"""Topics, their partitions and their records."""

from bisect import bisect_left
from typing import TYPE_CHECKING

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, TIMESTAMP_CREATE_TIME, KafkaError, Uuid

from harness.model.scheduler import Signal

if TYPE_CHECKING:
    from harness.model.coordinator import Transaction

Partition = tuple[str, int]
Headers = list[tuple[str, bytes | None]]

DEFAULT_CONFIG = {
    "cleanup.policy": "delete",
    "retention.ms": "604800000",
    "retention.bytes": "-1",
    "delete.retention.ms": "86400000",
    "segment.ms": "604800000",
    "segment.bytes": "1073741824",
    "max.message.bytes": "1048588",
    "message.timestamp.type": "CreateTime",
}


class Record:
    """Reads as a confluent_kafka.Message. Like one, it may be an event, which has an error."""

    __slots__ = ("_error", "_headers", "_key", "_name", "_timestamp", "_value", "at", "transaction")

    def __init__(
        self,
        name: Partition,
        key: bytes | None = None,
        value: bytes | None = None,
        headers: Headers | None = None,
        timestamp: int = -1,
        at: int = -1,
        error: KafkaError | None = None,
    ) -> None:
        self._name, self._key, self._value, self._headers = name, key, value, headers
        self._timestamp, self.at, self._error = timestamp, at, error
        self.transaction: Transaction | None = None

    @property
    def aborted(self) -> bool:
        return self.transaction is not None and self.transaction.committed is False

    def failed(self, error: KafkaError) -> "Record":
        return Record(self._name, self._key, self._value, error=error)

    def error(self) -> KafkaError | None:
        return self._error

    def topic(self) -> str:
        return self._name[0]

    def partition(self) -> int:
        return self._name[1]

    def offset(self) -> int:
        return self.at

    def key(self) -> bytes | None:
        return self._key

    def value(self) -> bytes | None:
        return self._value

    def headers(self) -> Headers | None:
        return list(self._headers) if self._headers else None

    def timestamp(self) -> tuple[int, int]:
        return TIMESTAMP_CREATE_TIME, self._timestamp

    def __len__(self) -> int:
        return len(self._value or b"")


class Log:
    """One partition. A transaction's marker takes an offset, and is not among the records."""

    def __init__(self) -> None:
        self.start = self.end = 0
        self.stable = 0
        """The last stable offset: where the oldest transaction starts that has no marker yet, or else the end."""
        self.records: list[Record] = []
        self.readers: dict[Signal, bool] = {}
        """With whether each reads committed records only."""
        self._offsets: list[int] = []
        self._open: dict[Transaction, int] = {}

    def append(self, record: Record) -> None:
        record.at = self.end
        if record.transaction is not None:
            self._open.setdefault(record.transaction, self.end)
        self.records.append(record)
        self._offsets.append(self.end)
        self._grow()

    def mark(self, transaction: "Transaction") -> None:
        self._open.pop(transaction, None)
        self._grow()

    def read(self, position: int, most: int, committed_only: bool) -> tuple[list[Record], int]:
        """Records, and the position after them."""
        limit = self.stable if committed_only else self.end
        found: list[Record] = []
        for index in range(bisect_left(self._offsets, position), bisect_left(self._offsets, limit)):
            record = self.records[index]
            if not (committed_only and record.aborted):
                found.append(record)
                if len(found) == most:
                    return found, record.at + 1
        return found, max(position, limit)

    def offset_at(self, moment: int, committed_only: bool) -> int:
        """As ListOffsets answers. `moment` is a timestamp, OFFSET_BEGINNING or OFFSET_END."""
        end = self.stable if committed_only else self.end
        if moment < 0:
            return self.start if moment == OFFSET_BEGINNING else end
        return next((each.at for each in self.records if each.timestamp()[1] >= moment and each.at < end), OFFSET_END)

    def delete_before(self, offset: int) -> None:
        self.start = max(self.start, offset)
        self.stable = max(self.stable, self.start)
        self._keep([record for record in self.records if record.at >= offset])

    def expire(self, written_before: int) -> None:
        kept = (record.at for record in self.records if record.timestamp()[1] >= written_before)
        self.delete_before(next(kept, self.end))

    def compact(self, before: int, tombstones_before: int) -> None:
        """Below an offset, keeps only the newest committed record of each key."""
        before = min(before, self.stable)
        newest = {record.key(): record for record in self.records if record.at < before and not record.aborted}

        def stays(record: Record) -> bool:
            is_old_tombstone = record.value() is None and record.timestamp()[1] < tombstones_before
            return newest.get(record.key()) is record and not is_old_tombstone

        self._keep([record for record in self.records if record.at >= before or stays(record)])

    def _keep(self, records: list[Record]) -> None:
        self.records, self._offsets = records, [record.at for record in records]

    def _grow(self) -> None:
        self.end += 1
        was_stable, self.stable = self.stable, max(self.start, next(iter(self._open.values()), self.end))
        for reader, committed_only in self.readers.items():
            if self.stable != was_stable or not committed_only:
                reader.notify()


class Topic:
    def __init__(self, topic_id: Uuid, config: dict[str, str]) -> None:
        self.id = topic_id
        self.overrides = dict(config)
        self.logs: list[Log] = []

    @property
    def config(self) -> dict[str, str]:
        return DEFAULT_CONFIG | self.overrides

    def setting(self, key: str) -> str:
        return self.overrides.get(key) or DEFAULT_CONFIG[key]
