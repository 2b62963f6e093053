"""The broker: its topics, groups and transactional ids, and the cleaning that it does in the background."""

from collections.abc import Callable, Iterable
from random import Random

from confluent_kafka import Uuid

from harness.model.coordinator import TransactionalId
from harness.model.faults import Faults
from harness.model.groups import Group
from harness.model.log import Log, Partition, Record, Topic
from harness.model.scheduler import Process, Scheduler, VirtualClock

START = 1_800_000_000.0
_METADATA_SECONDS = 5.0


class Cluster:
    def __init__(self, seed: int = 0, now: float = START) -> None:
        self.dice = Random(seed)
        self.scheduler = Scheduler(now)
        self.clock = VirtualClock(self.scheduler)
        self.faults = Faults(self.dice)
        self.topics: dict[str, Topic] = {}
        self.logs: dict[Partition, Log] = {}
        self.groups: dict[str, Group] = {}
        self.journal: list[Record] = []
        """Every record that was ever committed, in that order. No cleaning touches it."""
        self.offsets_journal: list[tuple[str, Partition, int]] = []
        """The same of the offsets in transactions, each with its group."""
        self.offsets_retention = 7 * 86_400.0
        self.shortest_idle_poll = 0.0
        """A poll that finds nothing lasts at least this long. Raising it spares many steps in which nothing happens."""
        self.calls = 0
        self.trace: Callable[[str], None] | None = None
        self._transactional_ids: dict[str, TransactionalId] = {}

    def latency(self) -> float:
        return 0.0005 + 0.02 * self.dice.random() ** 4

    def process(self, name: str) -> Process:
        return Process(self.scheduler, name)

    def group(self, name: str) -> Group:
        if name not in self.groups:
            self.groups[name] = Group(self, name)
        return self.groups[name]

    def transactional_id(self, name: str) -> TransactionalId:
        if name not in self._transactional_ids:
            self._transactional_ids[name] = TransactionalId(self, name)
        return self._transactional_ids[name]

    def partitions_of(self, topics: Iterable[str]) -> list[Partition]:
        present = [topic for topic in topics if topic in self.topics]
        return [(topic, index) for topic in present for index in range(len(self.topics[topic].logs))]

    def create_topic(self, name: str, partitions: int, config: dict[str, str] | None = None) -> None:
        self.topics[name] = Topic(Uuid(1 + self.dice.getrandbits(62), self.dice.getrandbits(62)), config or {})
        self.add_partitions(name, partitions)

    def add_partitions(self, name: str, total: int) -> None:
        logs = self.topics[name].logs
        while len(logs) < total:
            self.logs[name, len(logs)] = log = Log()
            logs.append(log)
        self._tell_subscribers(name)

    def delete_topic(self, name: str) -> None:
        for index in range(len(self.topics.pop(name).logs)):
            for reader in self.logs.pop((name, index)).readers:
                reader.notify()
        for group in self.groups.values():
            group.forget(name)
        self._tell_subscribers(name)

    def append(self, record: Record) -> None:
        self.logs[record.topic(), record.partition()].append(record)
        (self.journal if record.transaction is None else record.transaction.records).append(record)

    def clean(self, name: str, partly: bool = False) -> None:
        """Applies a topic's retention and compaction. `partly` leaves a tail uncompacted, as an open segment is."""
        topic, now = self.topics[name], self.clock.now()
        policy, retention = topic.setting("cleanup.policy"), int(topic.setting("retention.ms"))
        for log in topic.logs:
            if "delete" in policy and retention >= 0:
                log.expire(now - retention)
            if "compact" in policy:
                before = self.dice.randint(log.start, log.end) if partly else log.end
                log.compact(before, now - int(topic.setting("delete.retention.ms")))

    def expire_offsets(self) -> None:
        for group in self.groups.values():
            if not group.members and not group.pending and self.scheduler.now - group.used_at > self.offsets_retention:
                group.forget()

    def _tell_subscribers(self, topic: str) -> None:
        for group in self.groups.values():
            if any(topic in member.topics for member in group.members.values()):
                self.scheduler.later(self.dice.random() * _METADATA_SECONDS, group.rebalance)
