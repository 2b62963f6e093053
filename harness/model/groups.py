"""Consumer groups: their offsets, and the classic protocol with a cooperative assignor."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

from confluent_kafka import KafkaError

from harness.model.coordinator import Transaction
from harness.model.log import Partition
from harness.model.scheduler import Process, Signal

if TYPE_CHECKING:
    from harness.model.cluster import Cluster

NO_GENERATION = -1


class Commit(NamedTuple):
    offset: int
    metadata: str | None
    order: int
    """Of two commits, the one that was written later wins, even if its transaction ends first."""


@dataclass(frozen=True)
class Membership:
    """What `consumer_group_metadata` gives."""

    group: str
    member_id: str = ""
    generation: int = NO_GENERATION


class Member:
    """A consumer's part in its group. Its fields are what the consumer believes, which may be out of date."""

    def __init__(self, process: Process, settings: dict[str, Any], news: Signal) -> None:
        self.process, self.news, self.client_id = process, news, settings.get("client.id", "rdkafka")
        self.session = int(settings.get("session.timeout.ms", 45_000)) / 1000
        self.heartbeat = int(settings.get("heartbeat.interval.ms", 3000)) / 1000
        self.longest_poll_gap = int(settings.get("max.poll.interval.ms", 300_000)) / 1000
        self.polled_at = process.scheduler.now
        self.topics: list[str] = []
        self.id, self.generation = "", NO_GENERATION
        self.owned: list[Partition] = []
        self.callbacks: deque[tuple[str, list[Partition]]] = deque()
        """Each stays here until it has returned."""
        self.syncing = False
        self.must_rejoin = False

    @property
    def can_rejoin(self) -> bool:
        """librdkafka rejoins by itself, but not before the application has served its callbacks."""
        return not (self.callbacks or self.syncing or self.process.dead or self.process.paused)


class Group:
    def __init__(self, cluster: "Cluster", name: str) -> None:
        self.name = name
        self.members: dict[str, Member] = {}
        self.generation = 0
        self.offsets: dict[Partition, Commit] = {}
        self.pending: dict[Transaction, dict[Partition, Commit]] = {}
        self.settled = Signal(cluster.scheduler)
        """Notified when pending offsets are committed or dropped."""
        self.used_at = cluster.scheduler.now
        self._cluster, self._scheduler, self._dice = cluster, cluster.scheduler, cluster.dice
        self._numbers = count(1)
        self._preparing = self._all_were_told = self._reshuffle = False

    @property
    def exists(self) -> bool:
        return bool(self.generation or self.members or self.offsets or self.pending)

    # Offsets

    def refusal(self, membership: Membership, transactional: bool) -> int | None:
        """The error code, if this sender may not commit."""
        if not membership.member_id and membership.generation == NO_GENERATION:
            return None if transactional or not self.members else KafkaError.UNKNOWN_MEMBER_ID
        if membership.member_id not in self.members:
            return KafkaError.UNKNOWN_MEMBER_ID
        return None if membership.generation == self.generation else KafkaError.ILLEGAL_GENERATION

    def commit(self, positions: list[Any], transaction: Transaction | None = None) -> None:
        """Takes TopicPartitions."""
        target = self.offsets if transaction is None else self.pending.setdefault(transaction, {})
        for each in positions:
            target[each.topic, each.partition] = Commit(each.offset, each.metadata or None, next(self._numbers))
        self.used_at = self._scheduler.now

    def mark(self, transaction: Transaction) -> None:
        for name, commit in self.pending.pop(transaction, {}).items():
            if transaction.committed and (name not in self.offsets or self.offsets[name].order < commit.order):
                self.offsets[name] = commit
        self.settled.notify()

    def is_stable(self, partitions: list[Partition]) -> bool:
        return not any(name in held for held in self.pending.values() for name in partitions)

    def forget(self, topic: str | None = None) -> None:
        """The offsets of one topic, or else the whole group."""
        for offsets in (self.offsets, *self.pending.values()):
            for name in [name for name in offsets if topic in (None, name[0])]:
                del offsets[name]
        if topic is None:
            self.generation, self.pending = 0, {}
        self.settled.notify()

    # Members

    def join(self, member: Member) -> None:
        if not member.id:
            member.id = f"{member.client_id}-{next(self._numbers)}"
            self.members[member.id] = member
            self._scheduler.later(member.longest_poll_gap, partial(self._watch_polling, member, member.id))
        self.rebalance()

    def leave(self, member: Member) -> None:
        if self.members.pop(member.id, None):
            self.used_at = self._scheduler.now
            self.rebalance()
            self._complete_if_ready()

    def expel(self, member: Member) -> None:
        """The member goes on as a zombie until its next heartbeat."""
        if member.id in self.members:
            self.leave(member)
            self._tell(member, self._dice.random() * member.heartbeat, partial(self._on_expelled, member, member.id))

    def on_stall(self, member: Member, seconds: float) -> None:
        if member.id not in self.members:
            return
        if seconds >= member.session:
            self._scheduler.later(member.session, partial(self._expire, member, member.id))
        if not member.process.dead:
            self._scheduler.later(seconds + 1e-3, self._complete_if_ready)

    def on_callbacks_served(self, member: Member) -> None:
        if member.must_rejoin:
            member.must_rejoin = False
            if not member.id or member.id in self.members:
                self.join(member)
        self._complete_if_ready()

    def rebalance(self, reshuffle: bool = False) -> None:
        """With `reshuffle` the assignor moves partitions that it could have left alone."""
        self._reshuffle |= reshuffle
        if self._preparing or not self.members:
            return
        self._preparing, self._all_were_told = True, False
        members = self.members.values()
        self._scheduler.later(self._dice.random() * max(each.heartbeat for each in members), self._on_all_told)

    def _tell(self, member: Member, seconds: float, news: Any) -> None:
        def arrive() -> None:
            if member.process.paused:
                self._tell(member, member.process.resumes_at - self._scheduler.now + self._dice.random() / 20, news)
            elif not member.process.dead:
                news()
                member.news.notify()

        self._scheduler.later(seconds, arrive)

    def _expire(self, member: Member, member_id: str) -> None:
        if member.id == member_id:
            self.expel(member)

    def _watch_polling(self, member: Member, member_id: str) -> None:
        if member_id not in self.members:
            return
        if (left := member.polled_at + member.longest_poll_gap - self._scheduler.now) > 0:
            self._scheduler.later(left + 1e-3, partial(self._watch_polling, member, member_id))
        else:
            self.expel(member)

    def _on_expelled(self, member: Member, member_id: str) -> None:
        if member.id != member_id or not member.topics:
            return
        member.id, member.generation, member.syncing = "", NO_GENERATION, False
        if member.owned or member.callbacks:
            member.callbacks.append(("lost", []))
            member.must_rejoin = True
        else:
            self.join(member)

    def _on_all_told(self) -> None:
        self._all_were_told = True
        self._complete_if_ready()

    def _complete_if_ready(self) -> None:
        if not (self._preparing and self._all_were_told and all(each.can_rejoin for each in self.members.values())):
            return
        self._preparing, self.generation = False, self.generation + 1
        taken = {name for member in self.members.values() for name in member.owned}
        for member, share in self._shares().items():
            revoked = [name for name in member.owned if name not in share]
            # A partition that has an owner is only revoked in this round, and is assigned in the next.
            added = [name for name in share if name not in taken]
            member.syncing = True
            news = partial(self._on_synced, member, member.id, self.generation, revoked, added)
            self._tell(member, self._dice.random() / 30, news)

    def _on_synced(
        self, member: Member, member_id: str, generation: int, revoked: list[Partition], added: list[Partition]
    ) -> None:
        if member.id != member_id:
            return
        member.generation, member.syncing = generation, False
        if revoked:
            member.callbacks.append(("revoke", revoked))
            member.must_rejoin = True
        member.callbacks.append(("assign", sorted(added)))

    def _shares(self) -> dict[Member, list[Partition]]:
        """Balanced, and as sticky as that allows."""
        members = list(self.members.values())
        self._dice.shuffle(members)
        readers = {
            name: [member for member in members if name[0] in member.topics]
            for name in self._cluster.partitions_of(sorted({topic for member in members for topic in member.topics}))
        }
        fewest, extra = divmod(len(readers), len(members) or 1)
        shares: dict[Member, list[Partition]] = {}
        for rank, member in enumerate(sorted(members, key=lambda member: -len(member.owned))):
            kept = [name for name in member.owned if member in readers.get(name, ())]
            self._dice.shuffle(kept)
            quota = fewest + (rank < extra)
            shares[member] = kept[: self._dice.randint(0, quota) if self._reshuffle else quota]
        kept_by_anyone = {name for share in shares.values() for name in share}
        for name, candidates in readers.items():
            if name not in kept_by_anyone:
                if self._reshuffle:
                    candidates = [member for member in candidates if name not in member.owned] or candidates
                shares[min(candidates, key=lambda member: len(shares[member]))].append(name)
        self._reshuffle = False
        return shares
