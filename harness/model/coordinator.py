"""The transaction coordinator."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from harness.model.log import Log, Partition, Record

if TYPE_CHECKING:
    from harness.model.cluster import Cluster
    from harness.model.groups import Group

_TIMEOUT_CHECK_SECONDS = 1.0


class FencedError(Exception):
    """The producer's epoch is no longer the newest of its transactional id."""


@dataclass(eq=False)
class Transaction:
    id: str
    committed: bool | None = None
    """None until it is decided. Readers learn the outcome later, from the markers."""
    records: list[Record] = field(default_factory=list)
    offsets: list[tuple[str, Partition, int]] = field(default_factory=list)
    unmarked: dict["Log | Group", None] = field(default_factory=dict)


class TransactionalId:
    def __init__(self, cluster: "Cluster", name: str) -> None:
        self._cluster, self._name = cluster, name
        self._epoch, self._timeout = 0, 0.0
        self._newest = Transaction(name, committed=False)

    def initialise(self, timeout: float) -> int:
        """Fences whoever had the id, and aborts what they left open. Returns the new epoch."""
        self._fence(self._newest)
        self._write_markers(self._newest)
        self._epoch, self._timeout = self._epoch + 1, timeout
        return self._epoch

    def include(self, epoch: int, place: "Log | Group") -> Transaction:
        """Adds a partition or a group to the open transaction. The first one opens it."""
        self._require(epoch)
        if self._newest.committed is not None:
            # A real producer is held up until they are written.
            self._write_markers(self._newest)
            self._newest = Transaction(self._name)
            noticed_after = self._timeout + self._cluster.dice.random() * _TIMEOUT_CHECK_SECONDS
            self._cluster.scheduler.later(noticed_after, partial(self._fence, self._newest))
        self._newest.unmarked[place] = None
        return self._newest

    def end(self, epoch: int, commit: bool) -> None:
        self._require(epoch)
        self._decide(self._newest, commit)

    def _require(self, epoch: int) -> None:
        if epoch != self._epoch:
            raise FencedError

    def _fence(self, transaction: Transaction) -> None:
        if transaction.committed is None:
            self._epoch += 1
            self._decide(transaction, commit=False)

    def _decide(self, transaction: Transaction, commit: bool) -> None:
        if transaction.committed is not None:
            return
        cluster, transaction.committed = self._cluster, commit
        if commit:
            cluster.journal += transaction.records
            cluster.offsets_journal += transaction.offsets
        transaction.records = []
        if longest := cluster.faults.marker_delay():
            for place in transaction.unmarked:
                cluster.scheduler.later(longest * cluster.dice.random() ** 3, partial(self._mark, transaction, place))
        else:
            cluster.scheduler.later(cluster.latency(), partial(self._write_markers, transaction))

    def _write_markers(self, transaction: Transaction) -> None:
        for place in list(transaction.unmarked):
            self._mark(transaction, place)

    def _mark(self, transaction: Transaction, place: "Log | Group") -> None:
        if place in transaction.unmarked:
            del transaction.unmarked[place]
            place.mark(transaction)
