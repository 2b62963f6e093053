"""Puts in order, as they come, the records that one key has in several partitions and in the live topic."""

from collections import OrderedDict, deque

import msgspec
from confluent_kafka import Message

from ksketch.kafka.offsets import Partition
from ksketch.subscriber.survey import Rank, partition_of

_KEYS_REMEMBERED = 200_000
_BYTES_REMEMBERED = 16 * 2**20
# A key is removed from all of its partitions at once, but their tombstones are read one by one.
_SECONDS_BETWEEN_TOMBSTONES = 1.0


class Update(msgspec.Struct, gc=False):
    topic: str
    key: bytes
    value: bytes | None
    """None takes back all that was given of the key. A revision goes down only after that."""
    is_behind: bool = False
    """A whole record that is older than the live draft that was given."""


class _Copy(msgspec.Struct, eq=False, gc=False):
    """A key's newest record in one partition."""

    partition: Partition
    rank: Rank
    published: int
    value: bytes | None
    """None once it is forgotten."""


class _Key(msgspec.Struct, gc=False):
    copies: tuple[_Copy, ...] = ()
    live: _Copy | None = None
    removed_at: int = -1
    given: _Copy | None = None
    given_live: _Copy | None = None

    def standing(self) -> tuple[_Copy | None, _Copy | None]:
        """The whole record that counts, and the live draft if it is ahead of that."""
        usable = [each for each in self.copies if each.value or each is self.given]
        whole, live = max(usable, key=lambda each: (each.rank, each.published), default=None), self.live
        if live is None or not (live.value or live is self.given_live):
            return whole, None
        # Revisions start again after a removal, so only its time tells a live draft from before.
        is_stale = live.published <= self.removed_at or (whole is not None and live.published < whole.published)
        return whole, None if is_stale or (whole is not None and live.rank <= whole.rank) else live


class Revisions:
    """Whoever keeps the last update of each key has what `Survey` would find.

    It remembers the most recent keys, and the most recent values to fall back on, since partitions are read
    only a little out of step.
    """

    def __init__(self, topic: str, live_topic: str | None) -> None:
        self._topic, self._live_topic = topic, live_topic
        self._keys: OrderedDict[int, _Key] = OrderedDict()
        self._partitions: dict[Partition, Partition] = {}
        self._with_values: deque[_Copy] = deque()
        self._size = 0
        self._unsettled: dict[bytes, float] = {}

    def knows(self, key: bytes | None) -> bool:
        return hash(key) in self._keys

    def take(self, message: Message, rank: Rank | None, now: float) -> list[Update]:
        """A tombstone has no rank."""
        key, partition, published = message.key() or b"", partition_of(message), message.timestamp()[1]
        partition = self._partitions.setdefault(partition, partition)
        is_new, is_live, known = not self.knows(key), partition[0] == self._live_topic, self._recall(key)
        copy = None if rank is None else self._remember(_Copy(partition, rank, published, message.value()))
        if is_live:
            known.live = copy
        else:
            elsewhere = tuple(each for each in known.copies if each.partition != partition)
            known.copies = (copy, *elsewhere) if copy else elsewhere
        if copy is None:
            known.removed_at = max(known.removed_at, published)
            if is_new and not is_live:
                return [Update(self._topic, key, None)]
            if known.standing()[0] not in (None, known.given):
                self._unsettled.setdefault(key, now)
                return []
        return self._updates(key, known)

    def settle(self, now: float) -> list[Update]:
        """Falls back on the records that a tombstone in another partition has left."""
        due = [key for key, since in self._unsettled.items() if now - since >= _SECONDS_BETWEEN_TOMBSTONES]
        updates = []
        for key in due:
            del self._unsettled[key]
            if known := self._keys.get(hash(key)):
                updates += self._updates(key, known)
            else:
                updates.append(Update(self._topic, key, None))
        return updates

    def _updates(self, key: bytes, known: _Key) -> list[Update]:
        (whole, live), given, given_live = known.standing(), known.given, known.given_live
        updates = []
        if _goes_down(given, whole) or _goes_down(given_live, live or whole):
            updates.append(Update(self._topic, key, None))
            given = given_live = None
        if whole and whole.value and whole is not given and not _is_twin(whole, given):
            updates.append(Update(whole.partition[0], key, whole.value, live is not None and live is given_live))
        if live and live.value and live is not given_live:
            updates.append(Update(live.partition[0], key, live.value))
        known.given, known.given_live = whole, live
        if whole and whole.rank.final and known.live and known.live.published <= whole.published:
            known.live = None
        return updates

    def _recall(self, key: bytes) -> _Key:
        known = self._keys.setdefault(hash(key), _Key())
        self._keys.move_to_end(hash(key))
        if len(self._keys) > _KEYS_REMEMBERED:
            self._keys.popitem(last=False)
        return known

    def _remember(self, copy: _Copy) -> _Copy:
        while self._size > _BYTES_REMEMBERED:
            oldest = self._with_values.popleft()
            self._size, oldest.value = self._size - len(oldest.value or b""), None
        self._with_values.append(copy)
        self._size += len(copy.value or b"")
        return copy


def _goes_down(given: _Copy | None, standing: _Copy | None) -> bool:
    return given is not None and (standing is None or standing.rank < given.rank)


def _is_twin(copy: _Copy, given: _Copy | None) -> bool:
    """An all-time summary is written to two topics."""
    return given is not None and copy.partition != given.partition and copy.value == given.value
