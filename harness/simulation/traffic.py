"""The input of an episode, and the truth about it."""

from dataclasses import dataclass
from enum import Enum
from random import Random

import msgspec

from harness.model.cluster import Cluster
from harness.model.log import Record
from harness.model.producer import Producer
from harness.simulation.plan import DAY, HOUR, INPUT, Plan

GROUPS = "abcd"
LARGEST_USUAL_RECORD = 100
_BITS_PER_GROUP = 9
_MARK_SHIFT = _BITS_PER_GROUP * len(GROUPS)
_LATE_CHANCE, _LARGE_CHANCE, _TRANSACTION_CHANCE = 0.12, 0.15, 0.15
_MOST_EVENTS = 950
"""More could carry from one group's bits into the next, or past what a double holds exactly."""


class Kind(Enum):
    EVENT = "summarised"
    UNWANTED = "filtered"
    TOMBSTONE = "tombstones"
    JUNK = "dead_lettered"


_KINDS = [Kind.EVENT] * 16 + [Kind.TOMBSTONE, Kind.JUNK]


@dataclass(slots=True, eq=False)
class Sent:
    kind: Kind
    time: int
    group: str
    value: int
    is_large: bool = False
    is_ahead: bool = False
    record: Record | None = None


def value_of(group: str, mark: int) -> int:
    """Any sum of these tells how many of each group it holds, even in an overflow. The marks tell which ones."""
    return (mark << _MARK_SHIFT) + (1 << _BITS_PER_GROUP * GROUPS.index(group))


def counts_in(total: int) -> dict[str, int]:
    counts = {
        group: total >> _BITS_PER_GROUP * index & (1 << _BITS_PER_GROUP) - 1 for index, group in enumerate(GROUPS)
    }
    return {group: count for group, count in counts.items() if count}


class Traffic:
    """Some of it comes in transactions, which stay open for a while and may be aborted."""

    def __init__(self, cluster: Cluster, plan: Plan, dice: Random) -> None:
        self.sent: list[Sent] = []
        """What is committed, or will be."""
        self._cluster, self._plan, self._dice = cluster, plan, dice
        # Old events start just before a midnight, so that a day soon closes.
        self.time = cluster.clock.now() if plan.is_live else cluster.clock.now() // DAY * DAY - 9 * DAY - HOUR
        self._plain = Producer(cluster, {})
        self._transactional = Producer(cluster, {"transactional.id": "traffic-", "transaction.timeout.ms": 900_000})
        self._transactional.init_transactions()
        self._will_commit: bool | None = None
        self._events = 0

    def open(self) -> None:
        """A job whose first records are all junk would rightly stop."""
        for partition in range(len(self._cluster.topics[INPUT].logs)):
            self.send(self.draw(Kind.EVENT), partition)
        self._plain.flush()

    def burst(self) -> None:
        dice, plan = self._dice, self._plan
        self.end_transaction()
        self.time = self._cluster.clock.now() if plan.is_live else self.time + dice.randrange(plan.unit)
        if dice.random() < _TRANSACTION_CHANCE:
            self._will_commit = dice.random() < 0.5
            self._transactional.begin_transaction()
        for _ in range(dice.randrange(8) if self._events < _MOST_EVENTS else 0):
            self.send(self.draw(dice.choice([*_KINDS, Kind.UNWANTED] if plan.filters else _KINDS)))
        self._producer.flush()

    def pad(self, count: int) -> None:
        """Fills each partition with so many tombstones."""
        for partition in range(len(self._cluster.topics[INPUT].logs)):
            for _ in range(count):
                self.send(self.draw(Kind.TOMBSTONE), partition)

    def send_ahead(self, count: int, by: int) -> None:
        for _ in range(count):
            sent = self.draw(Kind.EVENT)
            sent.time, sent.is_ahead = sent.time + by, True
            self.send(sent, 0)
        self._plain.flush()

    def end_transaction(self) -> None:
        if self._will_commit is not None:
            (self._transactional.commit_transaction if self._will_commit else self._transactional.abort_transaction)()
        self._will_commit = None

    def draw(self, kind: Kind) -> Sent:
        dice, unit = self._dice, self._plan.unit
        delay = dice.randrange(16 * unit if dice.random() < _LATE_CHANCE else unit // 8)
        group = dice.choice(GROUPS)
        return Sent(kind, self.time - delay, group, value_of(group, dice.randrange(128)), dice.random() < _LARGE_CHANCE)

    def send(self, sent: Sent, partition: int = -1) -> None:
        def on_delivery(error: object, record: Record) -> None:
            assert error is None, error
            sent.record = record

        self._producer.produce(INPUT, _payload(sent), None, partition, on_delivery)
        if self._will_commit is not False:
            self.sent.append(sent)
            self._events += sent.kind is Kind.EVENT

    @property
    def _producer(self) -> Producer:
        return self._plain if self._will_commit is None else self._transactional


def _payload(sent: Sent) -> bytes | None:
    if sent.kind is Kind.TOMBSTONE:
        return None
    event = {"time": sent.time, "group": sent.group, "value": sent.value, "wanted": sent.kind is not Kind.UNWANTED}
    text = msgspec.json.encode(event | {"note": "x" * LARGEST_USUAL_RECORD} if sent.is_large else event)
    return text[:-1] if sent.kind is Kind.JUNK else text
